"""The file format: an overview at the root, and the whole record in the group ``record``."""

import io
import itertools
import json
from collections.abc import Callable
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from projsel._version import __version__
from projsel.errors import InputError
from projsel.storage.codec import Decoder, Encoder
from projsel.storage.files import HDF5_SIGNATURE, FilePath, readable, replacing, writable
from projsel.storage.records import Record

FORMAT_VERSION = 3
MIGRATIONS: dict[int, Callable[[list[dict[str, Any]]], list[dict[str, Any]]]] = {
    # Format 2 only adds fields, with defaults. A reader of format 1 would ignore them, and so take
    # censored times for exact ones, or scores of whole levels for those of rows.
    1: lambda records: records,
    # So does format 3. A reader of format 2 would take a prior on contrasts for one on dummy
    # columns, and score weighted rows by K-fold refits that had seen some of their copies.
    2: lambda records: records,
}
"""By version, what rewrites its stored records as those of the next."""

_LARGE = 100_000


def _add_variable(group: h5netcdf.Group, kind: str, arrays: list[np.ndarray]) -> None:
    """Store arrays end to end. Small ones are written together, and large ones without a copy."""
    if not (length := sum(array.size for array in arrays)):
        return
    group.dimensions[f"n_{kind}"] = length
    packing = {} if kind == "float64" else {"compression": "gzip"}
    variable = group.create_variable(kind, (f"n_{kind}",), kind, fletcher32=True, **packing)
    start = 0
    for is_large, run in itertools.groupby(arrays, lambda array: array.size > _LARGE):
        for values in run if is_large else [np.concatenate([*run], dtype=kind, casting="unsafe")]:
            variable[start : start + values.size] = values.astype(kind, copy=False)
            start += values.size


def write(record: Record, overview: xr.Dataset, path: FilePath) -> None:
    """Save a record, atomically."""
    encoder = Encoder()
    encoder.encode(record)
    parts = {
        **encoder.arrays,
        "uint8": [np.frombuffer(json.dumps(encoder.records).encode(), "uint8")],
    }
    marks = {"projsel_format": FORMAT_VERSION, "projsel_version": __version__}
    overview = overview.assign_attrs(marks, projsel_type=type(record).__name__)
    writable(path)
    # HDF5 crashes the process when a write fails, so it only ever writes to memory.
    image = io.BytesIO()
    overview.to_netcdf(image, engine="h5netcdf")  # type: ignore[call-overload]
    with h5netcdf.File(image, "a") as file:
        group = file.create_group("record")
        for kind, arrays in parts.items():
            _add_variable(group, kind, arrays)
    with replacing(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def read(path: FilePath) -> list[Record]:
    """Return a file's records; the last is the one that was saved."""
    source = readable(path)
    foreign = InputError(f"{source} is not a projsel file. load reads only what .save wrote.")
    with source.open("rb") as file:
        if not HDF5_SIGNATURE.startswith(file.read(len(HDF5_SIGNATURE))):
            raise foreign
    try:
        with h5netcdf.File(source, "r") as file:
            if "projsel_format" not in file.attrs:
                raise foreign
            if (version := int(file.attrs["projsel_format"])) > FORMAT_VERSION:
                raise InputError(
                    f"{source} has format version {version}, from a newer projsel; this one reads "
                    f"up to version {FORMAT_VERSION}. Upgrade projsel."
                )
            arrays = {kind: np.empty(0, kind) for kind in Encoder().arrays}
            arrays |= {kind: values[...] for kind, values in file["record"].variables.items()}
        stored = json.loads(arrays["uint8"].tobytes())
        for step in range(version, FORMAT_VERSION):
            stored = MIGRATIONS[step](stored)
        return Decoder(stored, arrays).records
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{source} is truncated or damaged ({type(error).__name__}: {error}). "
            "Copy it again, or save it again."
        ) from error
