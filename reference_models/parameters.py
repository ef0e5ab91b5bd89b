"""Parameters under readable names, for ArviZ."""

import itertools

import numpy as np
import xarray as xr

from projsel.arrays import Floats
from projsel.design import Design
from projsel.design.terms import INTERCEPT
from projsel.mixed import Estimates


def parameter_dataset(
    design: Design, estimates: Estimates, dispersion: Floats | None, n_chains: int
) -> xr.Dataset:
    """Name them as ``x``, ``x|g``, ``sd(x|g)``, ``cor(1, x|g)``, ``sd(s(x))`` and ``sigma``."""
    variables: dict[str, tuple] = {}
    coords: dict[str, object] = {"chain": np.arange(n_chains)}
    coords["draw"] = np.arange(len(estimates.fixed) // n_chains)
    reserved = {design.family.dispersion_name}

    def unique(name: str) -> str:
        name = name.replace("/", "∕")  # a DataTree reads a slash as a path
        while name in variables or name in coords or name in reserved:
            name += "_"
        return name

    def add(name: str, values: Floats, *dims: str) -> None:
        shaped = values.reshape(n_chains, -1, *values.shape[1:])
        variables[unique(name)] = (("chain", "draw", *dims), shaped)

    for name, values in zip(estimates.fixed_names, estimates.fixed.T, strict=True):
        add(name, values)
    for label, group in estimates.groups.items():
        effects = ["1" if effect == INTERCEPT else effect for effect in group.effects]
        sd = np.sqrt(np.maximum(np.einsum("saa->as", group.covariance), 0.0))
        coords[dim := unique(f"{label}_level")] = group.levels
        for index, effect in enumerate(effects):
            add(f"sd({effect}|{label})", sd[index])
            add(f"{effect}|{label}", group.values[:, :, index], dim)
        for a, b in itertools.combinations(range(len(effects)), 2):
            if group.covariance[:, a, b].any():
                correlation = group.covariance[:, a, b] / np.maximum(sd[a] * sd[b], 1e-300)
                add(f"cor({effects[a]}, {effects[b]}|{label})", np.clip(correlation, -1, 1))
    for label, smooth in estimates.smooths.items():
        add(f"sd({label})", smooth.sd)
        coords[dim := unique(f"{label}_basis")] = np.arange(1, smooth.values.shape[1] + 1)
        add(label, smooth.values, dim)
    if dispersion is not None and (name := design.family.dispersion_name or ""):
        reserved.clear()
        add(name, dispersion)
    return xr.Dataset(variables, coords)
