"""``fit_mixed`` and the ``MixedFit`` that users hold: frequentist GLMMs and GAMMs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from projsel.arrays import Floats
from projsel.design import build_design
from projsel.design.in_words import outcome_in_words
from projsel.errors import InputError, check_choice, listing, warn
from projsel.families.latent import Latent
from projsel.mixed.fitted import Fitted, fit_layout
from projsel.mixed.layout import Layout, lay_out


@dataclass(frozen=True, eq=False, repr=False)
class MixedFit:
    """A model fitted by maximum likelihood or REML. ``fit_mixed`` makes it."""

    _fitted: Fitted

    @property
    def method(self) -> str:
        """``"ML"`` or ``"REML"``."""
        return self._fitted.method

    @property
    def formula(self) -> str:
        """The model's formula, written out."""
        return self._fitted.design.formula_of(self.terms)

    @property
    def terms(self) -> list[str]:
        """The labels of the model's terms."""
        return self._fitted.terms

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached its tolerance."""
        return self._fitted.converged

    @property
    def loglik(self) -> float:
        """The log-likelihood: restricted under REML, and Laplace's for a GLMM."""
        return self._fitted.loglik

    @property
    def dispersion(self) -> float | None:
        """The family's sigma, alpha or shape, if it has one; the first of ``parameters``."""
        return self._fitted.dispersion

    @property
    def parameters(self) -> pd.Series:
        """The family's own parameters by name, such as thresholds, or sigma and nu."""
        family, dispersion = self._fitted.design.family, self._fitted.maximum.dispersion
        values = np.ravel(dispersion)[: len(family.dispersion_names)] - self._absorbed
        return pd.Series(values, list(family.dispersion_names), float, "estimate")

    @property
    def _n_hidden(self) -> int:
        """1 where thresholds take the intercept's place."""
        return int(self._fitted.design.family.has_thresholds)

    @property
    def _absorbed(self) -> float:
        return float(self._fitted.estimates.fixed[0, : self._n_hidden].sum())

    @property
    def fitted(self) -> Floats:
        """Each row's mean (per trial), with the group effects at their modes."""
        return np.asarray(self.predict())

    @property
    def coef(self) -> pd.Series:
        """The population coefficients; NaN for a column that earlier ones span."""
        return self._fitted.coef.iloc[self._n_hidden :]

    @property
    def coef_covariance(self) -> pd.DataFrame:
        """The covariance of ``coef``; in a GLMM it allows for the estimated group covariances."""
        own, names = slice(self._n_hidden, None), self.coef.index
        return pd.DataFrame(self._fitted.coef_covariance[own, own], names, names)

    @property
    def group_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, its levels' conditional modes."""
        groups = self._fitted.estimates.groups.items()
        return {name: pd.DataFrame(g.values[0], g.levels, g.effects) for name, g in groups}

    @property
    def group_covariance(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance of its effects."""
        groups = self._fitted.estimates.groups.items()
        return {name: pd.DataFrame(g.covariance[0], g.effects, g.effects) for name, g in groups}

    @property
    def edf(self) -> float:
        """The effective degrees of freedom: the trace of the hat matrix."""
        return self._fitted.edf

    @property
    def aic(self) -> float:
        """The marginal AIC."""
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """The marginal BIC."""
        return self._fitted.bic

    @property
    def caic(self) -> float:
        """The conditional AIC, which judges predictions for the groups that were observed.

        It is -2 times the log-likelihood given the group effects and smooths, plus twice the
        degrees of freedom. Those are Greven and Kneib's, which allow for the estimated
        variances, and 1 for a dispersion. A variance estimated as zero adds nothing. Outside the
        Gaussian family they are those of the working linear model at the fit, an approximation.
        With no group term or smooth, a maximum likelihood fit's ``caic`` is its ``aic``.
        """
        return self._fitted.caic

    def _linpred(self, newdata: Any, groups: bool) -> Floats:
        design, estimates = self._fitted.design, self._fitted.estimates
        if newdata is None and groups:
            return self._fitted.optimum.linpred
        estimates = estimates if groups else estimates.without_groups()
        frame = None if newdata is None else design.new_frame(newdata, estimates.nodes(design))
        return estimates.linpred(design, frame)[0]

    def linpred(self, newdata: Any = None, *, groups: bool = True) -> Floats:
        """Return the linear predictor, offset included; the options are those of ``predict``."""
        return self._linpred(newdata, groups) - self._absorbed

    def predict(
        self, newdata: Any = None, *, groups: bool = True, kind: str = "mean"
    ) -> Floats | pd.DataFrame:
        """Predict new rows, or the data's own; an unseen group level gets no group effect.

        Parameters
        ----------
        groups
            False sets every group effect to zero, so the grouping columns are not needed.
        kind
            ``"mean"``, or ``"probability"`` for an ordinal response.

        Returns
        -------
        numpy.ndarray or pandas.DataFrame
            Each row's mean per trial, or a column of probabilities for each category.
        """
        family, dispersion = self._fitted.design.family, self._fitted.maximum.dispersion
        check_choice("kind", kind, ("mean", "probability")[: 1 + family.has_levels])
        linpred = family.checked_linpred(self._linpred(newdata, groups))
        if kind == "mean":
            return family.expected(linpred, dispersion)
        categories = pd.Index(family.labels, name="category")
        return pd.DataFrame(family.probabilities(linpred, dispersion), columns=categories)

    def summary(self) -> pd.DataFrame:
        """Return the population coefficients and any thresholds, with their standard errors."""
        errors = pd.Series(np.sqrt(np.diag(self.coef_covariance)), self.coef.index)
        table = pd.DataFrame({"estimate": self.coef, "se": errors.mask(self.coef.isna())})
        if not self._n_hidden:
            return table
        thresholds = {"estimate": self.parameters, "se": self._fitted.threshold_errors}
        return pd.concat([table, pd.DataFrame(thresholds)])

    def __repr__(self) -> str:
        design = self._fitted.design
        family = design.family
        lines = [
            f"MixedFit: {self.formula}",
            f"{family.name} ({family.link}), {self.method}, log-likelihood {self.loglik:.2f}",
            outcome_in_words(design),
            self.summary().to_string(),
        ]
        for name, covariance in self.group_covariance.items():
            spreads = zip(covariance.index, np.sqrt(np.diag(covariance)), strict=True)
            lines += [f"sd({effect} | {name}) = {sd:.4g}" for effect, sd in spreads]
        if not family.has_thresholds:
            lines += [f"{name} = {value:.4g}" for name, value in self.parameters.items()]
        return "\n".join(lines)


def fitted_of(fit: MixedFit) -> Fitted:
    """Return the record behind a user's fit."""
    return fit._fitted


def _check_identified(layout: Layout) -> None:
    n_rows = np.count_nonzero(layout.problem.weights)
    family, observed = layout.design.family, layout.design.observations
    if family.has_levels and (
        empty := set(range(len(family.levels))) - set(observed.y[observed.weights > 0])
    ):
        raise InputError(
            f"The response {layout.design.response.label!r} has only rows of weight 0 in the "
            f"category {listing(family.levels[code] for code in empty)}. Merge it with another."
        )
    has_noise = family.is_continuous and family.n_free > 0
    if has_noise and layout.structure.n_fixed >= layout.problem.count:
        raise InputError(
            f"The model has {layout.structure.n_fixed} free coefficients for "
            f"{layout.problem.count:g} observations, which leaves nothing to estimate the "
            "dispersion from. Drop terms, or use fit_reference, whose priors allow it."
        )
    _, levels, _, _ = layout.structure.components[0]
    lead = layout.components[0]
    if lead and family.for_projection.is_linear and levels >= max(n_rows, layout.problem.count):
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

    Returns
    -------
    MixedFit
        The estimates, their standard errors, information criteria and predictions. Outside the
        Gaussian family, group effects and smooths are integrated out by Laplace's approximation.

    References
    ----------
    Bates, Mächler, Bolker and Walker (2015). Fitting linear mixed-effects models using lme4.
    Journal of Statistical Software, 67(1).

    Examples
    --------
    >>> fit = fit_mixed("y ~ x + (1 | g)", data, method="REML")
    >>> list(fit.coef.index)
    ['Intercept', 'x']
    >>> fit_mixed("count ~ x", data, "hurdle_poisson").parameters.index[0]
    'zero_probability'
    """
    check_choice("method", method := str(method).upper(), ("ML", "REML"))
    design = build_design(
        formula, data, family, link=link, weights=weights, trials=trials, missing=missing
    )
    if isinstance(design.family, Latent):
        raise InputError("fit_mixed needs one of projsel's own families, not a latent one.")
    if design.family.predictor_shape:
        raise InputError(
            f"fit_mixed takes families with one linear predictor, not {design.family.name!r}. "
            "Use fit_reference, and select(...).infer() for tests of whole terms."
        )
    if method == "REML" and not design.family.is_linear:
        raise InputError(
            "REML is for Gaussian models with the identity link and no censoring; "
            f'use method="ML" with {family!r}.'
        )
    layout = lay_out(design)
    _check_identified(layout)
    if layout.aliased:
        warn(f"Left out {listing(layout.aliased)}: earlier columns already span them.")
    fitted = fit_layout(layout, design.observations.y, method)
    fit = MixedFit(fitted)
    if fitted.is_separated:
        warn(
            f"There is separation along {listing(fitted.separation.columns)}: the likelihood never "
            "falls as some fitted means go to the edge of their range, so these have no finite "
            "estimate. Merge levels or drop terms; the priors of fit_reference avoid this."
        )
    elif not fit.converged:
        advice = "Simplify its group terms."
        if np.isfinite(design.family.linpred_range).any():
            advice = f"The {design.family.link} link can put the maximum on the edge of its range."
        elif not len(layout.structure.blocks):
            advice = "Drop terms, or use fit_reference, whose priors steady it."
        warn(f"The fit of {fit.formula} did not converge. {advice}")
    return fit
