"""A model fitted to observed responses: the record that ``MixedFit`` shows and inference reads."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from projsel.arrays import Floats
from projsel.design import Design, Observations
from projsel.mixed.conditional_aic import degrees_of_freedom, gaussian_caic
from projsel.mixed.estimates import Estimates
from projsel.mixed.information import covariance_given_variances, laplace_covariance
from projsel.mixed.joint import RowSlopes
from projsel.mixed.laplace import Optimum
from projsel.mixed.layout import Layout
from projsel.mixed.likelihood import Maximum, maximise
from projsel.mixed.sensitivity import fit_many
from projsel.mixed.separation import Separation, find_separation
from projsel.runtime.threads import single_threaded_blas
from projsel.solver import System, Working, observed_working_model


@dataclass(frozen=True, eq=False)
class Fitted:
    """The maximum of a layout's likelihood for the responses ``y``, by ``"ML"`` or ``"REML"``."""

    layout: Layout
    maximum: Maximum
    method: str
    y: Floats

    @property
    def optimum(self) -> Optimum:
        return self.maximum.optimum

    @property
    def design(self) -> Design:
        return self.layout.design

    @cached_property
    def observed(self) -> Observations:
        return replace(self.design.observations, y=self.y)

    @cached_property
    def estimates(self) -> Estimates:
        optimum = self.optimum
        covariance = optimum.scale * optimum.covariance
        return self.layout.estimates(optimum.coefficients[None], covariance[None])

    @cached_property
    def working(self) -> Working:
        """The linear model that IRLS fits at the optimum."""
        return observed_working_model(
            self.design.family, self.observed, self.optimum.linpred, self.maximum.dispersion
        )

    @property
    def weights(self) -> Floats:
        """The IRLS weights at the optimum."""
        return self.working.weight

    @property
    def working_response(self) -> Floats:
        """z = η + (y - μ) dη/dμ at the optimum, offset included."""
        return self.working.response

    @cached_property
    def system(self) -> System:
        return System(self.layout.structure, self.weights, self.optimum.covariance)

    @cached_property
    def joint_covariance(self) -> Floats:
        """The covariance of the solver's fixed coefficients and then the family's free parameters.

        It inverts the observed information, as ``clm`` and ``survreg`` do, and in a GLMM it allows
        for the estimated covariances; see ``information``. An exponential family's dispersion is
        orthogonal to the coefficients, and is left out. Its GLMs, GAMs and linear mixed models use
        the expected information, as ``glm``, ``gam`` and ``lmer`` do.
        """
        family, optimum, structure = self.design.family, self.optimum, self.layout.structure
        rows = RowSlopes(family, self.observed, optimum.linpred, self.maximum.dispersion)
        is_glmm = structure.codes.shape[1] > 0 and not family.is_linear
        with single_threaded_blas, np.errstate(all="ignore"):
            if is_glmm and (joint := laplace_covariance(self.layout, optimum, rows)) is not None:
                return joint
            if family.is_exponential:
                return optimum.scale * self.system.fixed_covariance()
            return covariance_given_variances(structure, rows, self.weights, optimum.covariance)

    @property
    def fixed_covariance(self) -> Floats:
        """The covariance of the solver's fixed coefficients, less any separated directions."""
        n_fixed = self.layout.structure.n_fixed
        return self.separation.projected(self.joint_covariance[:n_fixed, :n_fixed])

    @cached_property
    def _limit(self) -> "Fitted":
        """The fit whose information counts: under separation, that of the other rows."""
        separation = self.separation
        if separation.limit is self.layout:
            return self
        return fit_layout(separation.limit, self.y, self.method)

    @property
    def coef_covariance(self) -> Floats:
        """The covariance of ``coef``; NaN for a coefficient with no finite estimate."""
        infinite = self.separation.affects(self.layout.fixed_to_data_scale)
        if self.separation.is_complete:
            return np.full((len(infinite), len(infinite)), np.nan)
        back = self._limit.layout.fixed_to_data_scale
        covariance = back @ self._limit.fixed_covariance @ back.T
        return np.where(infinite | infinite[:, None], np.nan, covariance)

    @property
    def threshold_errors(self) -> Floats:
        """The standard errors of an ordinal model's thresholds, less its intercept."""
        if self.separation.affects(self.layout.fixed_to_data_scale[:1]).any():
            return np.full(len(self.maximum.dispersion), np.nan)
        fit = self._limit
        family, dispersion = fit.design.family, fit.maximum.dispersion
        steps = 1e-6 * np.eye(family.n_free)
        by_free = (family.stepped(dispersion, steps) - family.stepped(dispersion, -steps)) / 2e-6
        by_fixed = -np.outer(fit.layout.fixed_to_data_scale[0], np.ones(len(dispersion)))
        slopes = np.vstack([by_fixed, by_free])
        return np.sqrt(np.einsum("ak,ab,bk->k", slopes, fit.joint_covariance, slopes))

    @cached_property
    def separation(self) -> Separation:
        return find_separation(self.layout, self.observed)

    @property
    def is_separated(self) -> bool:
        """Whether some population coefficient has no finite estimate."""
        return bool(self.separation)

    @property
    def terms(self) -> list[str]:
        """The labels of the model's terms."""
        return [term.label for term in self.layout.terms]

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached its tolerance."""
        return self.optimum.converged

    @property
    def loglik(self) -> float:
        """The log-likelihood: restricted under REML, and Laplace's for a GLMM."""
        return float(self.maximum.loglik)

    @property
    def dispersion(self) -> float | None:
        """The first of the family's parameters, such as sigma, alpha or shape; no threshold."""
        family = self.design.family
        if not family.dispersion_name or family.has_thresholds:
            return None
        return float(family.split(self.maximum.dispersion)[0])

    @property
    def coef(self) -> pd.Series:
        """The population coefficients; NaN for a column that earlier ones span."""
        coef = pd.Series(self.estimates.fixed[0], self.layout.fixed_names, name="estimate")
        return coef.mask(coef.index.isin(self.layout.aliased))

    @cached_property
    def edf(self) -> float:
        """The effective degrees of freedom: the trace of the hat matrix."""
        return float(self.weights @ self.system.row_variances())

    @property
    def n_parameters(self) -> int:
        structure = self.layout.structure
        sizes = structure.blocks[:, 2]
        return structure.n_fixed + int(sizes @ (sizes + 1)) // 2 + self.design.family.n_free

    @property
    def aic(self) -> float:
        """The marginal AIC."""
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """The marginal BIC."""
        return -2 * self.loglik + float(np.log(self.layout.problem.count)) * self.n_parameters

    @cached_property
    def caic(self) -> float:
        """The conditional AIC; ``MixedFit.caic`` defines it."""
        layout, optimum, family = self.layout, self.optimum, self.design.family
        layout = layout if self.method == "REML" else layout.with_trends()[0]
        df, start = float(layout.structure.n_fixed), optimum.covariance
        if len(layout.structure.blocks) and family.is_linear:
            fits = fit_many(layout, self.y[None], reml=self.method == "REML", start=start)
            return float(gaussian_caic(fits, layout.problem.count)[0])
        if len(layout.structure.blocks):
            weights, working = self.weights, self.working_response
            fits = fit_many(
                layout, working[None], reml=False, weights=weights, scale=optimum.scale, start=start
            )
            df = float(degrees_of_freedom(fits)[0])
        densities = family.log_likelihood(self.observed, optimum.linpred, self.maximum.dispersion)
        return float(2 * (df + family.n_free - self.observed.total(densities)))


def fit_layout(layout: Layout, y: Floats, method: str = "ML") -> Fitted:
    """Fit a laid-out model to the responses ``y``, without warnings."""
    with single_threaded_blas:
        if method == "REML":
            return Fitted(layout, maximise(layout, y, reml=True), method, y)
        whole, shift = layout.with_trends()
        maximum = maximise(whole, y)
    first_fixed = layout.structure.n_coefficients - layout.structure.n_fixed
    coefficients = maximum.optimum.coefficients
    coefficients[first_fixed:] += coefficients[first_fixed - len(shift) : first_fixed] @ shift
    return Fitted(layout, maximum, method, y)
