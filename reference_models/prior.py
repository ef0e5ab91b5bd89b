"""The priors of a reference model."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints, as_floats
from projsel.design import Design, FixedTerm, GroupTerm
from projsel.errors import InputError, check_choice, nearest
from projsel.families.base import Dispersion
from projsel.mixed import Layout
from projsel.solver.structure import (
    BASELINE_CORRELATION,
    correlation_of_predictors,
    mixing_of_predictors,
)

SD_DEGREES = 3.0  # of the half-Student-t priors on standard deviations
SLAB_DEGREES = 4.0
_LARGEST_NULL_SHAPE = np.exp(4.0)  # counts without overdispersion would send it to infinity
PRIORS = ("auto", "horseshoe", "normal")


@dataclass(frozen=True)
class Prior:
    """Priors for ``fit_reference``.

    Scales apply to standardised predictors. They are in standard deviations of the response for
    a Gaussian family, and in units of the linear predictor under a log, logit or similar link.

    Parameters
    ----------
    coefficients
        ``"horseshoe"`` (regularised) or ``"normal"``, for the population coefficients. ``"auto"``
        takes the normal prior for a small design. It takes the horseshoe for any other, and
        whenever ``n_relevant`` or ``global_scale`` is set.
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
        The standard deviation of the log of any other family's sigma, shape or precision.
    lkj
        The LKJ shape for group correlations; 1 is uniform.

    Examples
    --------
    >>> prior = Prior("horseshoe", global_scale=0.01, term_scales={"dose": 1.0})
    """

    coefficients: str = "auto"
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
        check_choice("prior", self.coefficients, PRIORS)
        scales = {each.name: getattr(self, each.name) for each in fields(Prior)[1:]}
        for name, value in (dict(scales.pop("term_scales")) | scales).items():
            optional = value is None and name in ("n_relevant", "global_scale")
            if not optional and not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
                raise InputError(f"The prior's {name} must be a positive number, not {value!r}.")
        if self.n_relevant is not None and self.global_scale is not None:
            raise InputError("n_relevant and global_scale set the same thing. Keep one.")
        if self.coefficients == "auto" and (self.n_relevant or self.global_scale):
            object.__setattr__(self, "coefficients", "horseshoe")


def as_prior(prior: Prior | str | Mapping) -> Prior:
    """Accept a ``Prior``, the name of one, or a dict of its options."""
    if isinstance(prior, Mapping):
        known = [each.name for each in fields(Prior)]
        for name in prior.keys() - set(known):
            raise InputError(f"A prior has no option {name!r}. {nearest(name, known)}")
        return Prior(**prior)
    return prior if isinstance(prior, Prior) else Prior(prior)


@dataclass(frozen=True, kw_only=True)
class ChosenPrior(Prior):
    """The prior that a reference is sampled under, whose ``coefficients`` are never ``"auto"``."""

    forced: tuple[str, ...] = ()  # labels of the terms that are outside the horseshoe
    reason: str = ""  # why "auto" took these coefficients; empty if the user named them
    # Whether a term's levels, and a response's categories, are alike a priori. Files of formats 1
    # and 2 have an independent prior for each dummy column and each category but the first.
    exchangeable: bool = True

    def is_in_horseshoe(self, design: Design) -> dict[str, bool]:
        """Say, for each population term, whether the horseshoe shrinks it."""
        return {label: bool(np.isnan(sd)) for label, sd in _term_scales(self, design).items()}


def _term_scales(prior: ChosenPrior, design: Design) -> dict[str, float]:
    """Return the standard deviation of each population term's prior; NaN under the horseshoe."""
    usual = np.nan if prior.coefficients == "horseshoe" else prior.scale
    labels = (term.label for term in design.terms if isinstance(term, FixedTerm))
    scales = {label: prior.scale if label in prior.forced else usual for label in labels}
    for text, scale in prior.term_scales.items():
        for label in design.resolve(text):
            if label not in scales:
                raise InputError(f"term_scales is for population terms, and {label!r} is not one.")
            scales[label] = scale
    return scales


class ScaledPrior(NamedTuple):
    """A prior in the units of one model's linear predictor."""

    block_scales: Floats  # for each covariance block of the layout
    fixed_sd: Floats  # for each fixed column; NaN under the horseshoe
    local_scales: Ints  # for each fixed column, which of the horseshoe's it has; -1 for none
    global_scale: float
    slab_scale: float
    lkj: float
    centre: float | Floats  # the intercept's mean, for each linear predictor if there are several
    unit: float  # what the prior's scales are measured in
    # Of the normal priors on the family's free parameters. For a Gaussian response the mean is
    # instead the log scale of sigma's half-t.
    free_mean: Floats
    free_sd: Floats
    # Between the linear predictors of a categorical response. If it is not 0, they share scales.
    predictor_correlation: float

    @property
    def n_predictors(self) -> int:
        return np.size(self.centre)

    @property
    def mixing(self) -> Floats:
        """Takes linear predictors that are independent a priori to the model's."""
        return mixing_of_predictors(self.n_predictors, self.predictor_correlation)

    def scale_set(self, predictor: int) -> int:
        """Return which linear predictor's scales this one has."""
        return 0 if self.predictor_correlation else predictor


class _NullModel(NamedTuple):
    """About the fit without terms, which sets the priors' location and units."""

    centre: float | Floats
    dispersion: Dispersion
    unit: float
    noise: float  # one row's standard error, on the scale of the linear predictor


def _null_model(design: Design, predictor_correlation: float) -> _NullModel:
    family, observed = design.family, design.observations
    observed = observed.take(observed.prior_weights > 0)
    y, weights, offset = observed.y, observed.prior_weights, observed.offset
    has_units = family.link == "identity" and np.isinf(family.mean_range).all()
    if family.is_continuous and not family.is_exponential and np.ptp(y) == 0:
        raise InputError(f"The response {design.response.label!r} is constant.")

    centre, dispersion = family.rough_fit(observed)
    mean_offset = np.average(offset, weights=weights)
    if family.is_exponential and np.ptp(y) == 0:  # all successes, say: keep off the boundary
        centre = float(family.start(y)[0] - mean_offset)
    if family.n_free and family.is_exponential and not family.is_scaled:
        dispersion = min(dispersion, _LARGEST_NULL_SHAPE)
    null = np.full((1, *family.predictor_shape), centre + mean_offset)
    matrix = np.reshape(family.information(null, dispersion), (family.n_predictors, -1))
    information = matrix[0, 0]
    if predictor_correlation:  # the mean over contrasts, which is the same for any baseline
        correlation = correlation_of_predictors(len(matrix), predictor_correlation)
        information = np.vdot(matrix, correlation) / len(matrix)
    centre = centre * design.intercept

    unit = 1.0
    if family.is_linear or family.link.startswith("inverse"):
        unit = np.sqrt(np.average((family.start(y) - offset - centre) ** 2, weights=weights))
        if unit <= 1e-14 * abs(centre):
            raise InputError(f"The response {design.response.label!r} is constant.")
    elif has_units:
        unit = float(np.hypot(family.split(dispersion)[0], 0 if design.intercept else null[0]))
    # Precise counts would otherwise make a prior that expects no effect of any size.
    noise = unit if family.is_linear else max(information**-0.5, unit)
    return _NullModel(centre, dispersion, float(unit), float(noise))


def scale_prior(prior: ChosenPrior, layout: Layout) -> ScaledPrior:
    """Put a prior on the scale of the data. Rows of weight 0 have no say."""
    design, weights = layout.design, layout.problem.weights
    correlation = BASELINE_CORRELATION * (prior.exchangeable and design.family.n_predictors > 1)
    centre, dispersion, unit, noise = _null_model(design, correlation)
    if design.family.is_linear:
        dispersion = prior.sigma_scale * unit
    free_mean, free_sd = design.family.free_prior(dispersion, prior.log_dispersion_scale)

    scales = _term_scales(prior, design)
    widths = [int(design.intercept), *(len(design.by_label[label].names()) for label in scales)]
    fixed_sd = unit * np.repeat([prior.intercept_scale, *scales.values()], widths)
    owners = np.repeat(np.arange(len(widths)), widths) if prior.exchangeable else range(sum(widths))
    is_shrunk, local_scales = np.isnan(fixed_sd), np.full(len(fixed_sd), -1)
    local_scales[is_shrunk] = np.unique(np.array(owners)[is_shrunk], return_inverse=True)[1]

    n_shrunk = int(is_shrunk.sum())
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
        local_scales,
        float(unit * prior.global_scale if prior.global_scale else global_scale),
        float(unit * prior.scale),
        float(prior.lkj),
        centre,
        unit,
        as_floats(free_mean),
        as_floats(free_sd),
        correlation,
    )
