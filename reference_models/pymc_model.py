"""The reference written plainly in PyMC: the same posterior that ``whitened`` reparameterises.

Every coefficient is a standard normal, named ``*_z``, times its prior's scale, and multiplies a
standardised column. ``pymc_draws`` converts between these variables and a reference's draws.
Each category of a categorical response has its own set, with names that end in its ``suffix``.
Where the categories share their scales, those of the first are free and the others repeat them.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from projsel.arrays import Floats
from projsel.design import Design, FixedTerm, Observations
from projsel.mixed import Layout
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.parameters import category_suffixes, storable
from projsel.reference_models.prior import (
    SD_DEGREES,
    SLAB_DEGREES,
    ChosenPrior,
    ScaledPrior,
    scale_prior,
)
from projsel.reference_models.pymc_response import observe

if TYPE_CHECKING:
    from pymc import Model
    from pytensor.tensor import TensorVariable

    Scales = dict[str | int, TensorVariable]  # the horseshoe's by name, and the blocks' by number

_HORSESHOE = ("global_scale", "local_scale", "slab_variance", "term_scale")
_PLAIN_NAMES = (*_HORSESHOE, "population", "population_z", "linpred", "threshold_gap")


class CovarianceBlock(NamedTuple):
    """Effects of one component that share a covariance matrix, and their variables' names."""

    component: int
    effects: slice  # among those of each level
    n_levels: int
    standard: str
    scale: str  # a standard deviation, or the packed Cholesky factor of several effects

    @property
    def size(self) -> int:
        return self.effects.stop - self.effects.start


def _free_name(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _allowed(name: str) -> str:
    """Return a name that PyMC does not read as that of a nested model."""
    return re.sub(":+", ":", storable(name)).strip(":")


def _coefficient_names(design: Design) -> set[str]:
    return {name for term in design.terms if isinstance(term, FixedTerm) for name in term.names()}


def variable_names(design: Design, suffix: str = "") -> dict[str, str]:
    """Name the variables that every model may have; one that a coefficient took gains a ``_``."""
    taken = _coefficient_names(design)
    return {name: _free_name(name, taken) + _allowed(suffix) for name in _PLAIN_NAMES}


def covariance_blocks(layout: Layout, suffix: str = "") -> list[CovarianceBlock]:
    """Return the blocks of the group terms and smooths, in the solver's order."""
    taken = _coefficient_names(layout.design) | set(variable_names(layout.design).values())
    blocks = []
    for index, first, size in layout.structure.blocks.tolist():
        component = layout.components[index]
        assert component is not None
        stem = _allowed(component.label)
        stem += f"_{first + 1}" if first else ""
        standard = _free_name(f"{stem}_z", taken) + _allowed(suffix)
        scale = _free_name(f"{stem}_sd" if size == 1 else f"{stem}_root", taken) + _allowed(suffix)
        n_levels = int(layout.structure.components[index, 1])
        blocks.append(CovarianceBlock(index, slice(first, first + size), n_levels, standard, scale))
    return blocks


def fixed_horseshoe(prior: ChosenPrior, layout: Layout) -> dict[str, Floats]:
    """Return the horseshoe's scales at which it is the normal prior, if ``"auto"`` took that.

    So programs that read them find them under either prior. Each column's standard deviation,
    τλ / √(1 + τ²λ² / c²), is s at τ = √2 s, λ = 1 and c² = 2s².
    """
    shrunk = scale_prior(replace(prior, coefficients="horseshoe"), layout) if prior.reason else None
    if prior.coefficients != "normal" or shrunk is None or not np.isnan(shrunk.fixed_sd).any():
        return {}
    variance, local = np.array(2 * shrunk.slab_scale**2), np.ones(np.isnan(shrunk.fixed_sd).sum())
    return {"global_scale": np.sqrt(variance), "local_scale": local, "slab_variance": variance}


def _horseshoe(pm: ModuleType, prior: ScaledPrior, names: dict[str, str]) -> "Scales":
    of_columns, half = prior.local_scales[prior.local_scales >= 0], SLAB_DEGREES / 2
    if not len(of_columns):
        return {}
    of_terms = pm.HalfCauchy(names["term_scale"], 1.0, shape=int(of_columns.max()) + 1)
    return {
        "term_scale": of_terms,
        "global_scale": pm.HalfCauchy(names["global_scale"], prior.global_scale),
        "local_scale": pm.Deterministic(names["local_scale"], of_terms[of_columns]),
        "slab_variance": pm.InverseGamma(names["slab_variance"], half, half * prior.slab_scale**2),
    }


def _root(pm: ModuleType, block: CovarianceBlock, scale: float, lkj: float) -> "TensorVariable":
    """Return a block's standard deviation, or the packed Cholesky factor of its covariance."""
    if block.size == 1:
        return pm.HalfStudentT(block.scale, SD_DEGREES, scale)
    sd = pm.HalfStudentT.dist(SD_DEGREES, scale, shape=block.size)
    pm.LKJCholeskyCov(block.scale, n=block.size, eta=lkj, sd_dist=sd)
    return pm.modelcontext(None)[block.scale]


def _scales(
    pm: ModuleType, layout: Layout, prior: ScaledPrior, suffix: str, shared: "Scales"
) -> "Scales":
    """Declare one linear predictor's scales, as free variables or as copies of ``shared`` ones."""
    names, blocks = variable_names(layout.design, suffix), covariance_blocks(layout, suffix)
    if shared:
        named = names | {index: block.scale for index, block in enumerate(blocks)}
        return {key: pm.Deterministic(named[key], value) for key, value in shared.items()}
    pairs = enumerate(zip(blocks, prior.block_scales, strict=True))
    roots = {index: _root(pm, block, scale, prior.lkj) for index, (block, scale) in pairs}
    return _horseshoe(pm, prior, names) | roots


def _part(
    pm: ModuleType, layout: Layout, prior: ScaledPrior, suffix: str, scales: "Scales"
) -> tuple["TensorVariable", "TensorVariable"]:
    """Return a part's population coefficients, and what its other coefficients add to the rows."""
    structure, names = layout.structure, variable_names(layout.design, suffix)
    population = pm.math.constant(np.nan_to_num(prior.fixed_sd))
    if "global_scale" in scales:
        spike, slab = scales["global_scale"] * scales["local_scale"], scales["slab_variance"]
        shrunk = np.flatnonzero(np.isnan(prior.fixed_sd))
        population = population[shrunk].set(spike / pm.math.sqrt(1 + spike**2 / slab))
    if structure.n_fixed:
        population *= pm.Normal(names["population_z"], shape=structure.n_fixed)

    first_dense = structure.n_coefficients - structure.dense.shape[1]
    added = pm.math.constant(np.zeros(len(structure.dense)))
    for index, block in enumerate(covariance_blocks(layout, suffix)):
        start, _, _, column = structure.components[block.component]
        effects = pm.Normal(block.standard, shape=(block.n_levels, block.size))
        if block.size == 1:
            effects *= scales[index]
        else:
            effects @= pm.expand_packed_triangular(block.size, scales[index]).T
        if block.component < structure.codes.shape[1]:
            values = structure.values[:, column:][:, block.effects]
            added += (effects[structure.codes[:, block.component]] * values).sum(axis=1)
        else:
            added += structure.dense[:, start - first_dense :][:, : block.n_levels] @ effects[:, 0]
    return population, added


def _linpreds(pm: ModuleType, layout: Layout, prior: ScaledPrior) -> list["TensorVariable"]:
    """Mix parts that are independent a priori into the linear predictors."""
    design, suffixes = layout.design, category_suffixes(layout.design.family)
    scales: list[Scales] = []
    for k, suffix in enumerate(suffixes):
        shared = scales[prior.scale_set(k)] if prior.scale_set(k) < k else {}
        scales.append(_scales(pm, layout, prior, suffix, shared))
    parts = [_part(pm, layout, prior, *each) for each in zip(suffixes, scales, strict=True)]
    linpreds, centres = [], np.atleast_1d(prior.centre)
    for suffix, centre, weights in zip(suffixes, centres, prior.mixing, strict=True):
        population, linpred = (
            sum(weight * each for weight, each in zip(weights, field, strict=True) if weight)
            for field in zip(*parts, strict=True)
        )
        if layout.structure.n_fixed:
            name = variable_names(design, suffix)["population"]
            linpred += layout.fixed_columns @ pm.Deterministic(name, population)
        linpreds.append(centre + design.observations.offset + linpred)
    return linpreds


def _log_normal(pm: ModuleType, name: str, mean: Floats, sd: Floats) -> "TensorVariable":
    """Start at the median: ``pm.LogNormal`` starts at its mean, far out in a wide prior."""

    def law(mean: Floats, sd: Floats, size: object) -> "TensorVariable":
        return pm.LogNormal.dist(mean, sd, size=size)

    def median(variable: "TensorVariable", size: object, mean: Floats, sd: Floats) -> Floats:
        return pm.math.exp(mean)

    options = {"class_name": "LogNormal", "default_transform": pm.distributions.transforms.log}
    return pm.CustomDist(name, mean, sd, dist=law, support_point=median, **options)


def _dispersion(pm: ModuleType, design: Design, prior: ScaledPrior) -> "TensorVariable | None":
    """Give each of the family's parameters its prior, which is normal on its free scale."""
    import pytensor.tensor as pt

    family = design.family
    if family.is_linear:
        return pm.HalfStudentT("sigma", SD_DEGREES, np.exp(prior.free_mean[0]))
    if family.has_thresholds:
        if not family.n_free:
            return pt.zeros(1)
        gaps = _log_normal(
            pm, variable_names(design)["threshold_gap"], prior.free_mean, prior.free_sd
        )
        return family.from_free(pt.log(gaps), pt)
    # PyMC gives a logit-normal no transform of its own, so a sampler would step out of (0, 1).
    chance = partial(pm.LogitNormal, default_transform=pm.distributions.transforms.logodds)
    priors = zip(family.own_parameters, prior.free_mean, prior.free_sd, strict=True)
    parts = [
        (chance if parameter.is_probability else partial(_log_normal, pm))(parameter.name, mean, sd)
        for parameter, mean, sd in priors
    ]
    return pt.stack(parts) if family.dispersion_shape else next(iter(parts), None)


def build_pymc_model(
    design: Design, prior: ChosenPrior, *, observed: Observations | None = None
) -> "Model":
    """Return the model. With other ``observed`` responses or weights, the priors stay the same."""
    import pymc as pm

    layout = Conditional.of(design, prior.exchangeable).layout
    scaled = scale_prior(prior, layout)
    family = design.family
    coords: dict[str, Sequence] = {"row": range(len(design.data))}
    coords |= {"category": family.levels[1:]} if family.predictor_shape else {}
    with pm.Model(coords=coords, model=None) as model:
        for name, value in fixed_horseshoe(prior, layout).items():
            for suffix in category_suffixes(family):
                pm.Deterministic(variable_names(design, suffix)[name], pm.math.constant(value))
        each = _linpreds(pm, layout, scaled)
        stacked = pm.math.stack(each, axis=-1) if family.predictor_shape else each[0]
        linpred = pm.Deterministic(variable_names(design)["linpred"], stacked, dims=tuple(coords))
        dispersion = _dispersion(pm, design, scaled)
        observe(pm, family, observed or design.observations, linpred, dispersion)
    return model
