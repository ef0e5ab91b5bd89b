"""Frequentist fits of GLMMs and GAMMs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from projsel.arrays import Floats
from projsel.design import Design, build_design
from projsel.errors import InputError, check_choice, listing, warn
from projsel.families.latent import Latent
from projsel.mixed.conditional_aic import degrees_of_freedom, gaussian_caic
from projsel.mixed.estimates import Estimates
from projsel.mixed.layout import Layout, lay_out
from projsel.mixed.likelihood import Maximum, maximise
from projsel.mixed.sensitivity import fit_many
from projsel.runtime.threads import single_threaded_blas
from projsel.solver import System, working_values


@dataclass(frozen=True, eq=False, repr=False)
class MixedFit:
    """A model fitted by maximum likelihood or REML. ``fit_mixed`` makes it."""

    _layout: Layout
    _maximum: Maximum
    method: str
    _y: Floats

    @property
    def _design(self) -> Design:
        return self._layout.design

    @cached_property
    def _estimates(self) -> Estimates:
        optimum = self._maximum.optimum
        covariance = optimum.scale * optimum.covariance
        return self._layout.estimates(optimum.coefficients[None], covariance[None])

    @cached_property
    def _weights(self) -> Floats:
        """The IRLS weights at the fit."""
        problem, y = self._layout.problem, self._y
        linpred, shape = self._maximum.optimum.linpred, self._maximum.dispersion
        return working_values(problem.family, y, linpred, problem.weights, shape)[1]

    @cached_property
    def _system(self) -> System:
        return System(self._layout.structure, self._weights, self._maximum.optimum.covariance)

    @property
    def _is_separated(self) -> bool:
        columns, prior = self._layout.fixed_columns, self._layout.problem.weights
        if self._design.family.is_scaled or not (self._weights < 1e-10 * prior).any():
            return False
        # A far row that is predicted well has no weight either, but leaves the others theirs.
        information = np.linalg.eigvalsh(columns.T * self._weights @ columns) / prior.sum()
        return bool(information.min(initial=np.inf) < 1e-7)

    @property
    def formula(self) -> str:
        """The model's formula, written out."""
        return self._design.formula_of(self.terms)

    @property
    def terms(self) -> list[str]:
        """The labels of the model's terms."""
        return [term.label for term in self._layout.terms]

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached its tolerance."""
        return self._maximum.optimum.converged

    @property
    def loglik(self) -> float:
        """The log-likelihood: restricted under REML, and Laplace's for a GLMM."""
        return float(self._maximum.loglik)

    @property
    def dispersion(self) -> float | None:
        """The family's sigma, alpha or shape, if it has one."""
        return float(self._maximum.dispersion) if self._design.family.dispersion_name else None

    @property
    def fitted(self) -> Floats:
        """Each row's mean (per trial), with the group effects at their modes."""
        return self._design.family.mean(self._maximum.optimum.linpred)

    @property
    def coef(self) -> pd.Series:
        """The population coefficients; NaN for a column that earlier ones span."""
        coef = pd.Series(self._estimates.fixed[0], self._layout.fixed_names, name="estimate")
        return coef.mask(coef.index.isin(self._layout.aliased))

    @property
    def coef_covariance(self) -> pd.DataFrame:
        """The covariance of ``coef``, with the variance parameters taken as known."""
        back, names = self._layout.fixed_to_data_scale, self._layout.fixed_names
        covariance = self._maximum.optimum.scale * back @ self._system.fixed_covariance() @ back.T
        return pd.DataFrame(covariance, names, names)

    @property
    def group_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, its levels' conditional modes."""
        groups = self._estimates.groups.items()
        return {name: pd.DataFrame(g.values[0], g.levels, g.effects) for name, g in groups}

    @property
    def group_covariance(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance of its effects."""
        groups = self._estimates.groups.items()
        return {name: pd.DataFrame(g.covariance[0], g.effects, g.effects) for name, g in groups}

    @cached_property
    def edf(self) -> float:
        """The effective degrees of freedom: the trace of the hat matrix."""
        return float(self._weights @ self._system.row_variances())

    @property
    def _n_parameters(self) -> int:
        structure = self._layout.structure
        sizes = structure.blocks[:, 2]
        return structure.n_fixed + int(sizes @ (sizes + 1)) // 2 + (self.dispersion is not None)

    @property
    def aic(self) -> float:
        """The marginal AIC."""
        return -2 * self.loglik + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """The marginal BIC."""
        return -2 * self.loglik + float(np.log(self._layout.problem.count)) * self._n_parameters

    @cached_property
    def caic(self) -> float:
        """The conditional AIC, which judges predictions for the groups that were observed.

        It is -2 times the log-likelihood given the group effects and smooths, plus twice the
        degrees of freedom. Those are Greven and Kneib's, which allow for the estimated
        variances, and 1 for a dispersion. A variance estimated as zero adds nothing. Outside the
        Gaussian family they are those of the working linear model at the fit, an approximation.
        With no group term or smooth, a maximum likelihood fit's ``caic`` is its ``aic``.
        """
        layout, optimum, family = self._layout, self._maximum.optimum, self._design.family
        observations, shape = self._design.observations, self._maximum.dispersion
        df, start = float(layout.structure.n_fixed), optimum.covariance
        if len(layout.structure.blocks) and family.is_linear:
            fits = fit_many(layout, self._y[None], reml=self.method == "REML", start=start)
            return float(gaussian_caic(fits, layout.problem.count)[0])
        if len(layout.structure.blocks):
            _, weights, scores = working_values(
                family, self._y, optimum.linpred, layout.problem.weights, shape
            )
            working = optimum.linpred + scores / np.where(weights > 0, weights, 1.0)
            fits = fit_many(
                layout, working[None], reml=False, weights=weights, scale=optimum.scale, start=start
            )
            df = float(degrees_of_freedom(fits)[0])
        densities = family.log_density(self._y, optimum.linpred, shape, observations.trials)
        return float(2 * (df + (self.dispersion is not None) - observations.weights @ densities))

    def predict(self, newdata: Any = None) -> Floats:
        """Return the mean for new rows; an unseen group level gets no group effect."""
        if newdata is None:
            return self.fitted
        frame = self._design.new_frame(newdata, self._estimates.nodes(self._design))
        return self._design.family.mean(self._estimates.linpred(self._design, frame)[0])

    def summary(self) -> pd.DataFrame:
        """Return the population coefficients with their standard errors."""
        errors = pd.Series(np.sqrt(np.diag(self.coef_covariance)), self.coef.index)
        return pd.DataFrame({"estimate": self.coef, "se": errors.mask(self.coef.isna())})

    def __repr__(self) -> str:
        family = self._design.family
        lines = [
            f"MixedFit: {self.formula}",
            f"{family.name} ({family.link}), {self.method}, log-likelihood {self.loglik:.2f}",
            self.summary().to_string(),
        ]
        for name, covariance in self.group_covariance.items():
            spreads = zip(covariance.index, np.sqrt(np.diag(covariance)), strict=True)
            lines += [f"sd({effect} | {name}) = {sd:.4g}" for effect, sd in spreads]
        if self.dispersion is not None:
            lines.append(f"{family.dispersion_name} = {self.dispersion:.4g}")
        return "\n".join(lines)


def fit_layout(layout: Layout, y: Floats, method: str = "ML") -> MixedFit:
    """Fit a laid-out model to the responses ``y``, without warnings."""
    with single_threaded_blas:
        return MixedFit(layout, maximise(layout, y, reml=method == "REML"), method, y)


def _check_identified(layout: Layout) -> None:
    n_rows = np.count_nonzero(layout.problem.weights)
    if layout.design.family.is_scaled and layout.structure.n_fixed >= layout.problem.count:
        raise InputError(
            f"The model has {layout.structure.n_fixed} free coefficients for "
            f"{layout.problem.count:g} observations, which leaves nothing to estimate the "
            "dispersion from. Drop terms, or use fit_reference, whose priors allow it."
        )
    _, levels, _, _ = layout.structure.components[0]
    lead = layout.components[0]
    if lead and layout.design.family.is_linear and levels >= max(n_rows, layout.problem.count):
        raise InputError(
            f"The factor {lead.label!r} has a level for every row, so its variance cannot be "
            "told from the residual's. Remove it from the formula."
        )


def fit_mixed(
    formula: str,
    data: Any,
    family: str = "gaussian",
    *,
    method: str = "ML",
    link: str | None = None,
    weights: Any = None,
    trials: Any = None,
    missing: str = "error",
) -> MixedFit:
    """Fit a GLM, GLMM or GAMM by maximum likelihood.

    Parameters
    ----------
    formula, data, family, link, weights, trials, missing
        As for ``fit_reference``.
    method
        ``"ML"``, or ``"REML"`` for a Gaussian response.

    Examples
    --------
    >>> fit = fit_mixed("y ~ x + (1 | g)", data, method="REML")  # doctest: +SKIP
    >>> fit.coef, fit.loglik  # doctest: +SKIP
    """
    check_choice("method", method := str(method).upper(), ("ML", "REML"))
    design = build_design(
        formula, data, family, link=link, weights=weights, trials=trials, missing=missing
    )
    if isinstance(design.family, Latent):
        raise InputError("fit_mixed needs one of projsel's own families, not a latent one.")
    if method == "REML" and not design.family.is_linear:
        raise InputError(f'REML is for Gaussian models; use method="ML" with {family!r}.')
    layout = lay_out(design)
    _check_identified(layout)
    if layout.aliased:
        warn(f"Left out {listing(layout.aliased)}: earlier columns already span them.")
    fit = fit_layout(layout, design.observations.y, method)
    if not fit.converged:
        warn(f"The fit of {fit.formula} did not converge. Simplify its group terms.")
    elif fit._is_separated:
        warn(
            "Some fitted means are on the edge of their range, as under separation, so some "
            "coefficients have no finite estimate. The priors of fit_reference avoid this."
        )
    return fit
