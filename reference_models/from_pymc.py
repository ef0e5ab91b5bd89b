"""Take a reference's draws from a hand-written PyMC model."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from projsel.arrays import Floats
from projsel.errors import InputError, nearest
from projsel.families import Family
from projsel.families.latent import Latent
from projsel.reference_models.compat import group_of, has_group
from projsel.reference_models.diagnostics import diagnose
from projsel.reference_models.record import Reference


def posterior_draws(model: Any, posterior: xr.Dataset, name: str) -> Floats:
    """Return a variable as (chain, draw, ...), computing it if it was not stored."""
    computable = [variable.name for variable in getattr(model, "deterministics", [])]
    if name not in posterior:
        if name not in computable:
            known = [*map(str, posterior.data_vars), *computable]
            raise InputError(
                f"The posterior has no variable {name!r}. {nearest(name, known)} A quantity that "
                "the model does not name can be wrapped in pm.Deterministic."
            )
        import pymc as pm

        posterior = pm.compute_deterministics(
            posterior, var_names=[name], model=model, progressbar=False
        )
    return posterior[name].transpose("chain", "draw", ...).to_numpy()


def with_parameters(family: Any, model: Any, posterior: xr.Dataset) -> str | Family:
    """Look up the draws of a latent family's parameters, if it only names them."""
    if not isinstance(family, Latent) or isinstance(family.parameters, dict):
        return family
    names = [family.parameters] if isinstance(family.parameters, str) else family.parameters
    draws = {name: np.concatenate(posterior_draws(model, posterior, name)) for name in names}
    return Latent(**family.functions, parameters=draws)


def with_diagnostics(reference: Reference, idata: Any) -> Reference:
    """Judge draws whose sampler's statistics are in ``idata``."""
    statistics = group_of(idata, "sample_stats") if has_group(idata, "sample_stats") else {}
    shape = (reference.n_chains, reference.n_draws // reference.n_chains)
    kept = {
        name: statistics[name].to_numpy()
        for name in ("diverging", "energy")
        if name in statistics and statistics[name].shape == shape
    }
    n_divergences = int(statistics["diverging"].sum()) if "diverging" in statistics else 0
    found = diagnose(reference.linpred, reference.dispersion, reference.n_chains, n_divergences)
    return replace(reference, diagnostics=found, sample_statistics=kept)
