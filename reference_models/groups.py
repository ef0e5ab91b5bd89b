"""A reference's draws as ArviZ's groups, rebuilt from the record alone."""

import numpy as np
import xarray as xr

from projsel.families.latent import Latent
from projsel.reference_models.draws import by_chain
from projsel.reference_models.parameters import parameter_dataset
from projsel.reference_models.record import Reference


def posterior_of(reference: Reference) -> xr.Dataset:
    """Return the parameters or, if the record has none, the linear predictor and dispersion."""
    design, dispersion, n_chains = reference.design, reference.dispersion, reference.n_chains
    if reference.parameters is not None:
        return parameter_dataset(design, reference.parameters, dispersion, n_chains)
    posterior = by_chain("linpred", reference.linpred, n_chains).to_dataset()
    if dispersion is not None:
        name = design.family.dispersion_name
        posterior[name] = ("chain", "draw"), dispersion.reshape(n_chains, -1)
    return posterior


def likelihood_groups(reference: Reference) -> dict[str, xr.Dataset]:
    """Return the responses, and the log density of one copy of each row whatever its weight."""
    family, (y, trials, _, _) = reference.design.family, reference.design.observations
    observed = np.round(y * trials) if family.has_trials else y
    rows = {"row": np.arange(len(y))}
    groups = {"observed_data": xr.Dataset({"response": ("row", observed)}, rows)}
    if not isinstance(family, Latent):
        column = reference.dispersion_of((slice(None), None))
        densities = family.log_density(y, reference.linpred, column, trials)
    elif family.functions.get("log_likelihood"):
        densities = family.evaluate("log_likelihood", slice(None), y, reference.linpred)
    else:  # loaded from a file, which holds no functions
        return groups
    groups["log_likelihood"] = by_chain("response", densities, reference.n_chains).to_dataset()
    return groups


def all_groups(reference: Reference) -> dict[str, xr.Dataset]:
    """Return the posterior, the likelihood's groups and the sampler's statistics."""
    groups = {"posterior": posterior_of(reference), **likelihood_groups(reference)}
    if statistics := reference.sample_statistics:
        variables = {name: (("chain", "draw"), values) for name, values in statistics.items()}
        coords = {dim: groups["posterior"][dim] for dim in ("chain", "draw")}
        groups["sample_stats"] = xr.Dataset(variables, coords)
    return groups
