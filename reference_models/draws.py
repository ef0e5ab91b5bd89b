"""Check draws that come from outside."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from projsel.arrays import Floats
from projsel.design import Design
from projsel.design.frames import as_frame
from projsel.errors import InputError
from projsel.families.latent import Latent
from projsel.reference_models.record import Reference

MAX_CELLS = 500_000_000
"""The most rows times draws."""


def check_cells(n_rows: int, n_draws: int) -> None:
    """Refuse more rows times draws than a selection can hold."""
    if n_rows * n_draws > MAX_CELLS:
        raise InputError(
            f"{n_rows:,} rows times {n_draws:,} draws is past the limit of {MAX_CELLS:,}: a "
            f"selection would need about {24 * n_rows * n_draws / 2**30:.0f} GiB. "
            f"Use at most {MAX_CELLS // n_rows:,} draws."
        )


def by_chain(name: str, values: Floats, n_chains: int) -> xr.DataArray:
    """Label (draws, rows) as (chain, draw, row)."""
    values, dims = values.reshape(n_chains, -1, values.shape[-1]), ("chain", "draw", "row")
    coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
    return xr.DataArray(values, coords, dims, name)


def kept_rows(linpred: Any, design: Design, data: Any) -> Any:
    """Cut draws for all of the data's rows down to those that the design did not drop."""
    frame, kept = as_frame(data), design.data
    if len(frame) == len(kept) or _numbers("linpred", linpred, False).shape[-1:] != (len(frame),):
        return linpred
    if frame.index.is_unique:
        return np.asarray(linpred)[..., frame.index.get_indexer(kept.index)]
    complete = frame[frame.columns.intersection(kept.columns)].notna().all(axis=1)
    if complete.sum() != len(kept):
        raise InputError("The dropped rows cannot be told apart. Give the data a unique index.")
    return np.asarray(linpred)[..., complete.to_numpy()]


def _numbers(name: str, values: Any, finite: bool = True) -> Floats:
    try:
        numbers = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if finite and not np.isfinite(numbers).all():
        first = tuple(int(each) for each in np.argwhere(~np.isfinite(numbers))[0])
        raise InputError(f"{name} has missing or infinite values, first at {first}.")
    return numbers


def _dispersion(design: Design, dispersion: Any, shape: tuple[int, ...]) -> Floats | None:
    family, n_draws = design.family, int(np.prod(shape))
    if family.dispersion_name is None:
        if dispersion is not None:
            raise InputError(f"The {family.name} family has no dispersion. Leave it out.")
        return None
    if dispersion is None:
        raise InputError(
            f"The {family.name} family needs dispersion=: {family.dispersion_name} for each draw."
        )
    values = _numbers("dispersion", dispersion)
    if values.shape not in ((), shape, (*shape, 1), (n_draws,), (n_draws, 1)):
        raise InputError(
            f"dispersion has shape {values.shape}, but linpred has {n_draws} draws. "
            f"Give one {family.dispersion_name} for each draw."
        )
    if (values <= 0).any():
        raise InputError(f"dispersion is {family.dispersion_name}, and must be positive.")
    return np.broadcast_to(values.ravel(), n_draws).copy()


def reference_from_draws(design: Design, linpred: Any, dispersion: Any, source: str) -> Reference:
    """Wrap draws of shape (draws, rows) or (chains, draws, rows)."""
    n_rows, shape = len(design.data), tuple(getattr(linpred, "shape", ()))
    if shape and shape[-1] == n_rows:
        check_cells(n_rows, int(np.prod(shape[:-1])))
    values = _numbers("linpred", linpred)
    if values.ndim not in (2, 3) or values.shape[-1] != n_rows:
        hint = " Transpose it." if values.ndim == 2 and len(values) == n_rows else ""
        raise InputError(
            f"linpred has shape {values.shape}, but must be (draws, rows), "
            f"with the {n_rows} rows of the data.{hint}"
        )
    n_chains = len(values) if values.ndim == 3 else 1
    dispersion = _dispersion(design, dispersion, values.shape[:-1])
    values = values.reshape(-1, n_rows)
    if len(values) < 2:
        raise InputError(f"linpred has {len(values)} draws; a posterior needs at least 2.")
    if design.family.link.startswith("inverse") and values.min() <= 0:
        raise InputError(
            f"linpred must be positive under the {design.family.link} link, but reaches "
            f"{values.min():.3g}. Check the link."
        )
    if isinstance(design.family, Latent):
        if not isinstance(design.family.parameters, Mapping):
            raise InputError(
                "Only from_pymc looks parameters up by name. Give Latent a dict of their draws."
            )
        for name, parameter in design.family.parameters.items():
            if np.shape(parameter)[:1] != (len(values),):
                raise InputError(
                    f"The latent family's parameter {name!r} has shape {np.shape(parameter)}, "
                    f"but needs the {len(values)} draws on its first axis."
                )
    return Reference(design, values, dispersion, n_chains, source)
