"""Recognise a model's levels in a file, whatever types its columns were read as."""

from typing import Any

import pandas as pd

from projsel.design.frames import level_name
from projsel.tables.cells import clean
from projsel.tables.reading import Table


def _plain(cell: Any) -> str | None:
    return None if (text := clean(cell)) is None else level_name(text).removesuffix(" 00:00:00")


def _level(cell: Any, value: Any, spellings: dict[str | None, str | None]) -> str | None:
    for key in (level_name(cell), _plain(cell), _plain(value)):
        if key in spellings:
            return spellings[key]
    return _plain(cell)


def with_known_levels(table: Table, known: pd.DataFrame) -> pd.DataFrame:
    """Return the frame, with each column that is text in ``known`` spelt as it is there."""
    frame = table.frame.copy()
    for name in known.columns.intersection(frame.columns):
        levels = list(known[name].unique())
        if not all(isinstance(level, str) for level in levels):
            continue
        spellings = {_plain(level): level for level in levels} | {None: None}
        spellings |= {level: level for level in levels}
        pairs = zip(table.written[name], frame[name], strict=True)
        frame[name] = [_level(cell, value, spellings) for cell, value in pairs]
    return frame
