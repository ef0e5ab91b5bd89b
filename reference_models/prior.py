"""The priors of a reference model."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from projsel.arrays import Floats
from projsel.design import FixedTerm, GroupTerm
from projsel.errors import InputError, check_choice, nearest
from projsel.mixed import Layout

SD_DEGREES = 3.0  # of the half-Student-t priors on standard deviations
SLAB_DEGREES = 4.0


@dataclass(frozen=True)
class Prior:
    """Priors for ``fit_reference``.

    Scales apply to standardised predictors. They are in standard deviations of the response for
    a Gaussian family, and in units of the linear predictor under a log, logit or similar link.

    Parameters
    ----------
    coefficients
        ``"horseshoe"`` (regularised) or ``"normal"``, for the population coefficients.
    scale
        The standard deviation of the normal prior, or the scale of the horseshoe's slab.
    n_relevant
        A guess at the number of coefficients that matter: a third of them by default, at most 10.
    global_scale
        The horseshoe's global scale, in place of ``n_relevant``.
    term_scales
        Normal priors for particular terms, as label to standard deviation.
    intercept_scale
        The standard deviation of the intercept about the link of the mean response.
    group_scale, smooth_scale, sigma_scale
        Scales of the half-Student-t(3) priors on those standard deviations.
    log_dispersion_scale
        The standard deviation of the log of any other family's dispersion.
    lkj
        The LKJ shape for group correlations; 1 is uniform.

    Examples
    --------
    >>> prior = Prior("horseshoe", global_scale=0.01, term_scales={"dose": 1.0})
    """

    coefficients: str = "horseshoe"
    scale: float = field(default=2.5, kw_only=True)
    n_relevant: float | None = field(default=None, kw_only=True)
    global_scale: float | None = field(default=None, kw_only=True)
    term_scales: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    intercept_scale: float = field(default=2.5, kw_only=True)
    group_scale: float = field(default=1.0, kw_only=True)
    smooth_scale: float = field(default=1.0, kw_only=True)
    sigma_scale: float = field(default=1.0, kw_only=True)
    log_dispersion_scale: float = field(default=2.5, kw_only=True)
    lkj: float = field(default=2.0, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("prior", self.coefficients, ("horseshoe", "normal"))
        scales = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        for name, value in (dict(scales.pop("term_scales")) | scales).items():
            optional = value is None and name in ("n_relevant", "global_scale")
            if not optional and not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
                raise InputError(f"The prior's {name} must be a positive number, not {value!r}.")
        if self.n_relevant is not None and self.global_scale is not None:
            raise InputError("n_relevant and global_scale set the same thing. Keep one.")


def as_prior(prior: Prior | str | Mapping) -> Prior:
    """Accept a ``Prior``, the name of one, or a dict of its options."""
    if isinstance(prior, Mapping):
        known = [each.name for each in fields(Prior)]
        for name in prior.keys() - set(known):
            raise InputError(f"A prior has no option {name!r}. {nearest(name, known)}")
        return Prior(**prior)
    return prior if isinstance(prior, Prior) else Prior(prior)


class ScaledPrior(NamedTuple):
    """A prior in the units of one model's linear predictor."""

    block_scales: Floats  # for each covariance block of the layout
    fixed_sd: Floats  # for each fixed column; NaN under the horseshoe
    global_scale: float
    slab_scale: float
    lkj: float
    centre: float  # the intercept's mean
    dispersion_scale: float  # of sigma's half-t; for other families, the log-normal's median
    log_dispersion_sd: float


def _null_dispersion(layout: Layout, linpred: Floats) -> float:
    family, (y, trials, weights, _) = layout.design.family, layout.design.observations

    def loss(log_dispersion: float) -> float:
        return -float(weights @ family.log_density(y, linpred, np.exp(log_dispersion), trials))

    bounds = (-5, 4) if not family.is_scaled else (-30, 30)
    return float(np.exp(minimize_scalar(loss, bounds=bounds).x))


def scale_prior(prior: Prior, layout: Layout) -> ScaledPrior:
    """Put a prior on the scale of the data."""
    design, weights = layout.design, layout.problem.weights
    family, (y, _, _, offset) = design.family, design.observations
    mean = np.average(family.mean(family.start(y)) if np.ptp(y) == 0 else y, weights=weights)
    centre = float(family.linpred(np.array(mean)) - np.average(offset, weights=weights))
    centre *= design.intercept
    unit = 1.0
    if family.link not in ("log", "logit", "probit", "cloglog"):
        unit = np.sqrt(np.average((family.start(y) - offset - centre) ** 2, weights=weights))
        if unit <= 1e-14 * abs(centre):
            raise InputError(f"The response {design.response.label!r} is constant.")

    dispersion_scale, noise = prior.sigma_scale * unit, unit
    if not family.is_linear:
        null = family.linpred(np.full(len(y), mean))
        dispersion_scale = _null_dispersion(layout, null) if family.dispersion_name else np.nan
        spread = np.sqrt(family.variance(np.array(mean), dispersion_scale))
        # Precise counts would otherwise make a prior that expects no effect of any size.
        noise = max(float(spread / abs(family.mean_slope(null[:1])[0])), unit)

    chosen = {}
    for text, scale in prior.term_scales.items():
        for label in design.resolve(text):
            if not isinstance(design.by_label[label], FixedTerm):
                raise InputError(f"term_scales is for population terms, and {label!r} is not one.")
            chosen[label] = scale
    default = np.nan if prior.coefficients == "horseshoe" else prior.scale
    fixed = [t for t in design.terms if isinstance(t, FixedTerm)]
    scales = [chosen.get(term.label, default) for term in fixed for _ in term.names()]
    fixed_sd = unit * np.array([prior.intercept_scale] * design.intercept + scales)

    n_shrunk = int(np.isnan(fixed_sd).sum())
    n_relevant = prior.n_relevant or min(n_shrunk / 3, 10)
    if n_shrunk and n_relevant >= n_shrunk:
        raise InputError(f"n_relevant must be below the number of coefficients, {n_shrunk}.")
    sparsity = n_relevant / (n_shrunk - n_relevant) if n_shrunk else 1.0
    global_scale = sparsity * noise / np.sqrt(weights.sum())  # Piironen and Vehtari (2017)

    components = [layout.components[index] for index in layout.structure.blocks[:, 0]]
    grouped = [each is not None and isinstance(each.terms[0], GroupTerm) for each in components]
    return ScaledPrior(
        unit * np.where(grouped, prior.group_scale, prior.smooth_scale),
        fixed_sd,
        float(unit * prior.global_scale if prior.global_scale else global_scale),
        float(unit * prior.scale),
        float(prior.lkj),
        centre,
        float(dispersion_scale),
        float(prior.log_dispersion_scale),
    )
