"""``load``."""

from importlib import import_module
from typing import Any

from projsel.archive import Saveable
from projsel.archive.netcdf import read
from projsel.design import Design
from projsel.errors import InputError
from projsel.families.base import known_families
from projsel.families.latent import Latent
from projsel.files import FilePath

_HOMES_OF_RECORDS = (
    "selection",
    "inference.post_caic",
    "inference.bootstrap",
    "inference.confidence",
)


def load(path: FilePath, *, family: Latent | None = None) -> Any:
    """Read what ``.save`` wrote: a reference, folds, a selection, a projection or an inference.

    No code is run from the file. Its formula may call only projsel's own functions.

    Parameters
    ----------
    family
        For a result with a latent family, whose functions a file cannot hold: a ``Latent`` to
        take them from. Its parameters' draws are in the file.

    Examples
    --------
    >>> sel.save("selection.nc")  # doctest: +SKIP
    >>> load("selection.nc").project()  # doctest: +SKIP
    """
    known_families()
    for home in _HOMES_OF_RECORDS:
        import_module(f"projsel.{home}")
    records = read(path)
    if not records or not isinstance(records[-1], Saveable):
        raise InputError(f"{path} is damaged: it holds no result.")
    latent = [record for record in records if isinstance(record, Latent)]
    if family is not None and not (latent and isinstance(family, Latent)):
        raise InputError("family= takes a Latent, for a result that was saved with one.")
    for record in latent if family else ():
        record.functions.update(family.functions if family else {})
    for design in records:
        if isinstance(design, Design):  # evaluating it refuses any function that is not ours
            design.response.observations(design.data, design.family)
            for term in design.terms:
                design.matrix(term)
    return records[-1]
