"""CSV whose text cannot become a spreadsheet formula."""

import re
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@")
_NUMBER = re.compile(r"[+-]?[0-9]+([.,][0-9]+)?([eE][+-]?[0-9]+)?")


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    risky = cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky else cell


def to_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV, with an apostrophe before any text that a spreadsheet would run."""
    return (
        table.astype(object)
        .map(_inert)
        .rename(columns=_inert)
        .to_csv(index=False, lineterminator="\n")
    )
