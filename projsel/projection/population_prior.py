"""The prior that a submodel's parameters are drawn from, where its predictions leave them open."""

from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.mixed import Layout
from projsel.mixed.estimates import folded
from projsel.reference_models import Reference
from projsel.reference_models.columns import to_group_contrasts
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.prior import Prior, scale_prior
from projsel.solver.structure import BASELINE_CORRELATION, mixing_of_predictors


class PopulationPrior(NamedTuple):
    """``columns`` takes the solver's fixed coefficients to independent normal ones."""

    columns: Floats
    mean: Floats  # (linear predictors, those coefficients)
    variances: Floats  # (draws, those coefficients)
    block_scales: Floats  # of the half-t prior of each covariance block's standard deviations
    lkj: float
    codings: list[Floats]  # for each block: from the effects that those priors are on, to its own


def _codings(layout: Layout, exchangeable: bool = True) -> list[Floats]:
    structure = layout.structure
    whole: list[Floats] = [np.eye(width) for width in structure.components[:, 2]]
    for index in range(structure.codes.shape[1] * exchangeable):
        whole[index] = to_group_contrasts(layout, index)
    return [whole[c][at : at + size, at : at + size] for c, at, size in structure.blocks]


def _inherited(reference: Reference, layout: Layout, draws: Ints) -> PopulationPrior:
    """The reference's own prior at each draw's scales, with omitted terms projected on the rest."""
    assert reference.parameters is not None
    assert reference.fixed_prior_sd is not None
    model = Conditional.of_reference(reference)
    scaled = scale_prior(reference.prior, layout)
    by_draw = reference.fixed_prior_sd.reshape(reference.n_draws, -1)[draws]
    parameters = reference.parameters.take(draws)
    covariance = model.covariance_of(parameters, by_draw.reshape(parameters.fixed.shape))
    variances = covariance[:, len(model.layout.components) :, 0, 0]
    variances = variances.reshape(len(draws), parameters.n_predictors, -1).mean(axis=1)
    root = np.sqrt(layout.problem.weights)[:, None]
    every = model.layout.fixed_columns * root
    own = np.isin(model.layout.fixed_names, list(set(layout.fixed_names) - set(layout.aliased)))
    solved = np.linalg.lstsq(every[:, own], np.hstack([every, layout.fixed_columns * root]))[0]
    absorbed, columns = np.split(solved, [every.shape[1]], axis=1)
    mean = np.reshape(reference.prior_centre, (-1, 1)) * (np.arange(len(columns)) == 0)
    variances = variances @ absorbed.T**2 + (1e-6 * scaled.slab_scale) ** 2
    codings = _codings(layout, reference.prior.exchangeable)
    return PopulationPrior(columns, mean, variances, scaled.block_scales, scaled.lkj, codings)


def _default(reference: Reference, layout: Layout, draws: Ints) -> PopulationPrior:
    """The default normal prior, scaled by the draws since the response may be on another scale."""
    design, prior, n_fixed = reference.design, Prior("normal"), layout.structure.n_fixed
    family, linpred = design.family, folded(reference.linpred[draws[:20]]) - layout.problem.offset
    weights = layout.problem.weights
    linpred = linpred.reshape(-1, family.n_predictors, len(weights))
    centre = np.average(linpred.mean(axis=0), 1, weights)[:, None] * design.intercept
    mixing = mixing_of_predictors(family.n_predictors, BASELINE_CORRELATION)
    parts = np.linalg.solve(mixing, linpred - centre)
    spread = np.average((parts**2).mean(axis=(0, 1)), weights=weights)
    if family.link == "identity" and reference.dispersion is not None:
        spread += np.mean(family.split(reference.dispersion)[0] ** 2)
    has_units = family.link in ("identity", "inverse", "inverse_squared")
    unit = (np.sqrt(spread) or 1.0) if has_units else 1.0
    return PopulationPrior(
        np.eye(n_fixed),
        centre * (np.arange(n_fixed) == 0),
        np.full((len(draws), n_fixed), prior.scale**2 * max(unit**2, spread)),
        np.full(len(layout.structure.blocks), unit * prior.group_scale),
        prior.lkj,
        _codings(layout),
    )


def population_prior(reference: Reference, layout: Layout, draws: Ints) -> PopulationPrior:
    """Return the reference's prior for a submodel, or the default one if it came without."""
    is_known = reference.fixed_prior_sd is not None and "prior" in reference.settings
    return (_inherited if is_known else _default)(reference, layout, draws)
