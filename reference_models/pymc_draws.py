"""Convert between a reference's draws and those of its PyMC model's free variables.

A block's effects are ``z Lᵀ``, with ``L`` the Cholesky factor of their covariance. A population
coefficient is ``z`` times its prior standard deviation, which the horseshoe's scales determine.
"""

import numpy as np
import xarray as xr

from projsel.arrays import Floats, as_floats
from projsel.design import Design
from projsel.mixed import Estimates, Layout
from projsel.mixed.estimates import mixed
from projsel.mixed.layout import from_data_scale
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.parameters import category_suffixes, of_one_predictor
from projsel.reference_models.prior import ChosenPrior, ScaledPrior, scale_prior
from projsel.reference_models.pymc_model import covariance_blocks, fixed_horseshoe, variable_names
from projsel.reference_models.record import Reference

_TINY = 1e-300


def _flat(posterior: xr.Dataset, name: str) -> Floats:
    return np.concatenate(posterior[name].transpose("chain", "draw", ...).to_numpy())


def _fixed_sd(prior: ScaledPrior, horseshoe: dict[str, Floats], n_draws: int) -> Floats:
    sd = np.tile(prior.fixed_sd, (n_draws, 1))
    if horseshoe:
        spike = horseshoe["global_scale"][:, None] * horseshoe["local_scale"]
        slab = horseshoe["slab_variance"][:, None]
        sd[:, np.isnan(prior.fixed_sd)] = spike / np.sqrt(1 + spike**2 / slab)
    return sd


def _in_turn(parts: list[Floats]) -> Floats:
    """Lay each linear predictor's draws out as records hold them: draw by draw, each in turn."""
    return np.stack(parts, axis=1).reshape(-1, *parts[0].shape[1:])


def _horseshoe(
    prior: ScaledPrior, posterior: xr.Dataset, names: dict[str, str]
) -> dict[str, Floats]:
    of_columns = prior.local_scales[prior.local_scales >= 0]
    if not len(of_columns):
        return {}
    return {
        "global_scale": _flat(posterior, names["global_scale"]),
        "local_scale": _flat(posterior, names["term_scale"])[:, of_columns],
        "slab_variance": _flat(posterior, names["slab_variance"]),
    }


def _part(
    conditional: Conditional, prior: ScaledPrior, posterior: xr.Dataset, index: int
) -> tuple[Floats, Floats, dict[str, Floats]]:
    """Return one part's coefficients, their prior covariances and the horseshoe's scales."""
    layout, table = conditional.layout, conditional.structure.components
    suffixes = category_suffixes(layout.design.family)
    suffix, of_scales = suffixes[index], suffixes[prior.scale_set(index)]
    n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    width = max(table[:, 2].max(), 1)
    coefficients = np.zeros((n_draws, layout.structure.n_coefficients))
    covariance = np.zeros((n_draws, len(table), width, width))
    blocks = (covariance_blocks(layout, each) for each in (suffix, of_scales))
    for block, scaled_by in zip(*blocks, strict=True):
        root, packed = (
            np.zeros((n_draws, block.size, block.size)),
            _flat(posterior, scaled_by.scale),
        )
        root[:, *np.tril_indices(block.size)] = packed.reshape(n_draws, -1)
        start, n_levels, n_effects, _ = table[block.component]
        places = start + np.arange(n_levels * n_effects).reshape(n_levels, -1)[:, block.effects]
        coefficients[:, places] = _flat(posterior, block.standard) @ root.mT
        covariance[:, block.component, block.effects, block.effects] = root @ root.mT
    horseshoe = _horseshoe(prior, posterior, variable_names(layout.design, of_scales))
    if n_fixed := layout.structure.n_fixed:
        sd = _fixed_sd(prior, horseshoe, n_draws)
        standard = _flat(posterior, variable_names(layout.design, suffix)["population_z"])
        coefficients[:, -n_fixed:] = sd * standard
        covariance[:, -n_fixed:, 0, 0] = sd**2
    return coefficients, covariance, horseshoe


def _dispersion(design: Design, posterior: xr.Dataset) -> Floats | None:
    family = design.family
    if family.has_thresholds:
        gaps = np.ones((posterior.sizes["chain"] * posterior.sizes["draw"], 0))
        if family.n_free:
            gaps = _flat(posterior, variable_names(design)["threshold_gap"])
        return family.from_free(np.log(gaps))
    named = {name: _flat(posterior, name) for name in family.dispersion_names}
    return family.joined(named) if named else None


def solver_draws(
    design: Design, prior: ChosenPrior, posterior: xr.Dataset
) -> tuple[Floats, Floats, Floats | None, dict[str, Floats]]:
    """Return the coefficients, their prior covariances, the dispersion and the horseshoe's scales.

    They are on the scale of ``Conditional.structure``, and the intercept lacks the prior's centre.
    All but the dispersion have a row for each linear predictor of each draw.
    """
    conditional = Conditional.of(design, prior.exchangeable)
    scaled = scale_prior(prior, conditional.layout)
    parts = [_part(conditional, scaled, posterior, k) for k in range(scaled.n_predictors)]
    coefficients, covariance, scales = map(list, zip(*parts, strict=True))
    return (
        mixed(scaled.mixing, _in_turn(coefficients)),
        _in_turn(covariance),
        _dispersion(design, posterior),
        {name: _in_turn([each[name] for each in scales]) for name in scales[0]},
    )


def _component_effects(layout: Layout, index: int, parameters: Estimates) -> Floats:
    component = layout.components[index]
    assert component is not None
    if component.label in parameters.smooths:
        values = parameters.smooths[component.label].values[:, :, None]
    else:
        values = parameters.groups[component.label].values
    return values @ from_data_scale(component.to_data_scale).T


def _cholesky(covariance: Floats) -> Floats:
    """Factorise each draw's covariance, even with a correlation that rounds to 1."""
    ridge = 1e-12 * np.einsum("saa->sa", covariance) + _TINY
    return np.linalg.cholesky(covariance + ridge[:, :, None] * np.eye(covariance.shape[1]))


def lacks_horseshoe(reference: Reference) -> bool:
    """Say whether the horseshoe's scales are needed, and missing as in the first format's files."""
    return not reference.horseshoe and any(
        reference.prior.is_in_horseshoe(reference.design).values()
    )


def _part_variables(
    reference: Reference, conditional: Conditional, prior: ScaledPrior, index: int
) -> dict[str, Floats]:
    """Return the variables of one of the parts that the linear predictors are mixed from."""
    assert reference.parameters is not None
    assert reference.fixed_prior_sd is not None
    layout, parameters = conditional.layout, reference.parameters
    suffix, own = (
        category_suffixes(layout.design.family)[index],
        slice(index, None, prior.n_predictors),
    )
    names, unmixing = (
        variable_names(reference.design, suffix),
        as_floats(np.linalg.inv(prior.mixing)),
    )
    horseshoe = {name: values[own] for name, values in reference.horseshoe.items()}
    draws = {names[name]: values for name, values in horseshoe.items()}
    if horseshoe:
        _, firsts = np.unique(prior.local_scales[prior.local_scales >= 0], return_index=True)
        draws[names["term_scale"]] = horseshoe["local_scale"][:, firsts]
    for name, value in fixed_horseshoe(reference.prior, layout).items():
        draws[names[name]] = np.full((reference.n_draws, *value.shape), value)
    if layout.structure.n_fixed:
        fixed = parameters.fixed @ from_data_scale(layout.fixed_to_data_scale).T
        fixed[:, 0] -= np.resize(prior.centre, len(fixed))
        sd = _fixed_sd(prior, horseshoe, reference.n_draws)
        standard = mixed(unmixing, fixed)[own] / np.maximum(sd, _TINY)
        constant = ~layout.fixed_to_data_scale.any(axis=0)  # such a column's is still its prior
        rng = np.random.default_rng([reference.settings["seed"], 5, index])
        standard[:, constant] = rng.standard_normal((len(standard), constant.sum()))
        draws[names["population_z"]] = standard
    covariance = conditional.covariance_of(
        of_one_predictor(parameters, index), reference.fixed_prior_sd[own]
    )
    for block in covariance_blocks(layout, suffix):
        root = _cholesky(covariance[:, block.component, block.effects, block.effects])
        effects = mixed(unmixing, _component_effects(layout, block.component, parameters))
        draws[block.standard] = as_floats(
            np.linalg.solve(root, effects[own, :, block.effects].mT).mT
        )
        packed = root[:, *np.tril_indices(block.size)]
        draws[block.scale] = packed[:, 0] if block.size == 1 else packed
    return draws


def model_variables(reference: Reference) -> xr.Dataset:
    """Return draws of those variables of the PyMC model that are not named parameters."""
    design, family = reference.design, reference.design.family
    conditional = Conditional.of_reference(reference)
    prior = scale_prior(reference.prior, conditional.layout)
    draws: dict[str, Floats] = {}
    for index in range(prior.n_predictors):
        draws |= _part_variables(reference, conditional, prior, index)
    if family.has_thresholds and family.n_free:
        gaps = np.exp(family.to_free(reference.dispersion))
        draws[variable_names(design)["threshold_gap"]] = gaps

    variables = {}
    for name, values in draws.items():
        dims = ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 1))]
        shaped = values.reshape(reference.n_chains, -1, *values.shape[1:])
        variables[name] = xr.DataArray(shaped, list(map(np.arange, shaped.shape)), dims)
    return xr.Dataset(variables)
