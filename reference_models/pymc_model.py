"""The reference written plainly in PyMC: the same posterior that ``whitened`` reparameterises."""

from typing import Any

import numpy as np

from projsel.design import Design
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.prior import (
    SD_DEGREES,
    SLAB_DEGREES,
    Prior,
    ScaledPrior,
    scale_prior,
)


def _population(pm: Any, prior: ScaledPrior) -> Any:
    shrunk = np.flatnonzero(np.isnan(prior.fixed_sd))
    sd = pm.math.constant(np.nan_to_num(prior.fixed_sd))
    if len(shrunk):
        overall = pm.HalfCauchy("global_scale", prior.global_scale)
        spike = overall * pm.HalfCauchy("local_scale", 1.0, shape=len(shrunk))
        half = SLAB_DEGREES / 2
        slab = pm.InverseGamma("slab_variance", half, half * prior.slab_scale**2)
        sd = sd[shrunk].set(spike / pm.math.sqrt(1 + spike**2 / slab))
    return pm.Deterministic("population", sd * pm.Normal("population_z", shape=len(prior.fixed_sd)))


def _block(pm: Any, name: str, levels: int, size: int, scale: float, lkj: float) -> Any:
    standard = pm.Normal(f"{name}_z", shape=(levels, size))
    if size == 1:
        return standard * pm.HalfStudentT(f"{name}_sd", SD_DEGREES, scale)
    sd = pm.HalfStudentT.dist(SD_DEGREES, scale, shape=size)
    root, _, _ = pm.LKJCholeskyCov(f"{name}_root", n=size, eta=lkj, sd_dist=sd)
    return standard @ root.T


def build_pymc_model(design: Design, prior: Prior) -> Any:
    """Return the model, non-centred, with its coefficients on standardised columns."""
    import pymc as pm

    conditional, family = Conditional.of(design), design.family
    layout, scaled = conditional.layout, scale_prior(prior, conditional.layout)
    structure, (y, trials, weights, offset) = layout.structure, design.observations
    first_dense = structure.n_coefficients - structure.dense.shape[1]
    with pm.Model(coords={"row": np.arange(len(y))}) as model:
        linpred = pm.math.constant(offset + scaled.centre)
        if structure.n_fixed:
            linpred += structure.dense[:, -structure.n_fixed :] @ _population(pm, scaled)
        for (c, first, size), scale in zip(structure.blocks, scaled.block_scales, strict=True):
            (start, levels, _, column), component = structure.components[c], layout.components[c]
            assert component is not None
            name = component.label.replace("/", "∕").replace("::", ":").strip(":")
            name += f"_{first + 1}" if first else ""
            effects = _block(pm, name, int(levels), int(size), scale, scaled.lkj)
            if c < structure.codes.shape[1]:
                values = structure.values[:, column + first : column + first + size]
                linpred += (effects[structure.codes[:, c]] * values).sum(axis=1)
            else:
                linpred += structure.dense[:, start - first_dense :][:, :levels] @ effects[:, 0]
        linpred = pm.Deterministic("linpred", linpred, dims="row")

        dispersion = None
        if family.is_linear:
            dispersion = pm.HalfStudentT("sigma", SD_DEGREES, scaled.dispersion_scale)
        elif family.dispersion_name:
            median = np.log(scaled.dispersion_scale)
            dispersion = pm.LogNormal(family.dispersion_name, median, scaled.log_dispersion_sd)
        distribution, parameters = family.distribution(pm, linpred, dispersion, trials)
        observed = np.round(y * trials) if family.has_trials else y
        distribution("response", **parameters, observed=observed, dims="row")
        if (weights != 1).any():
            each = pm.logp(distribution.dist(**parameters), observed)
            pm.Potential("weights", ((weights - 1) * each).sum())
    return model
