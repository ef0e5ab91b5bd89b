"""From cells of text to numbers, missing values and words."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pandas as pd

from projsel.errors import InputError

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#na", "<na>", "\\n", "#null!"}
_MISSING_AMONG_NUMBERS = {"-", "--", "–", "—", ".", "?", "none", "nil", "missing", "n.a", "nd"}
_TRUTH = {"true": True, "false": False}


class Roles(NamedTuple):
    """The columns that matter. ``labels`` only name levels, so 1.1 and 1.10 differ in them."""

    wanted: Sequence[str]
    labels: Collection[str] = ()
    uses_all: bool = False

    def uses(self, name: str) -> bool:
        return self.uses_all or name in self.wanted


def _number_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '’][0-9]{{3}})+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?|inf)", re.I
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def clean(cell: Any) -> Any:
    """Trim a cell, and return ``None`` for the usual spellings of a missing value."""
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    text = " ".join(cell.replace("\u200b", "").split())
    return None if text.lower() in _MISSING else re.sub("^−", "-", text)


def _marks(cell: Any) -> str:
    """Return the decimal marks under which a cell is a number."""
    return "".join(m for m, number in _NUMBER.items() if number.fullmatch(cell))


def _evidence(column: Sequence[Any]) -> set[str] | None:
    """Return the marks that a column's cells insist on, or ``None`` if it is not numeric."""
    texts = {cell for cell in column if isinstance(cell, str)}
    found = {_marks(text) for text in texts if text.lower() not in _MISSING_AMONG_NUMBERS}
    return None if "" in found else found - {".,"}


def _as_numbers(name: str, column: Sequence[Any], lines: Sequence[int], mark: str | None) -> list:
    numbers = []
    for line, cell in zip(lines, column, strict=True):
        if isinstance(cell, str) and cell.lower() in _MISSING_AMONG_NUMBERS:
            cell = None
        if isinstance(cell, str):
            if mark not in tuple(_marks(cell)) and (mark or re.search("[.,]", cell)):
                raise InputError(
                    f"Line {line}, column {name!r}: it is not clear whether {cell!r} has a decimal "
                    "mark or a thousands separator. Say which mark is the decimal one with "
                    "--decimal . or --decimal , and write the whole column that way."
                )
            plain = re.sub(f"[ '’{'.' if mark == ',' else ','}]", "", cell).replace(",", ".")
            cell = int(plain) if re.fullmatch(r"[+-]?[0-9]{1,18}", plain) else float(plain)
        numbers.append(cell)
    return numbers


def _would_lose_levels(column: Sequence[Any]) -> bool:
    """Say whether ids such as 01 and 1, or very long ones, would merge as numbers."""
    texts = {cell for cell in column if isinstance(cell, str)}
    if not all(text.isascii() and text.isdigit() for text in texts):
        return False
    return len(set(map(int, texts))) < len(texts) or any(len(text) > 18 for text in texts)


def _merges_labels(cells: Sequence[Any], values: Sequence[Any]) -> bool:
    written = {str(cell) for cell, value in zip(cells, values, strict=True) if value is not None}
    return len(set(values) - {None}) < len(written)


def _shared_mark(evidence: dict[str, set[str] | None], roles: Roles, delimiter: str) -> str | None:
    """Return the file's decimal mark. A column that is not used may hold codes or dates, such as
    1.2024, so it counts only for the mark that usually goes with the delimiter."""
    usual, seen = {{";": ",", ",": "."}.get(delimiter)}, set()
    for name, marks in evidence.items():
        counts = roles.uses(name) and name not in roles.labels
        seen |= (marks or set()) if counts else (marks or set()) & usual
    return seen.pop() if len(seen) == 1 else None


def convert(
    columns: dict[str, list[Any]],
    lines: Sequence[int],
    roles: Roles,
    decimal: str | None,
    delimiter: str,
) -> tuple[pd.DataFrame, str | None]:
    """Return typed columns, and the decimal mark."""
    evidence = {name: _evidence(column) for name, column in columns.items()}
    shared, typed = decimal or _shared_mark(evidence, roles, delimiter), dict(columns)
    for name, column in columns.items():
        words = {str(cell).lower() for cell in column if cell is not None}
        if words and words <= _TRUTH.keys():
            typed[name] = [None if cell is None else _TRUTH[str(cell).lower()] for cell in column]
        elif (own := evidence[name]) is not None and not _would_lose_levels(column):
            mark = decimal or (next(iter(own)) if len(own) == 1 else shared)
            if mark is None and delimiter == "," and not any("," in word for word in words):
                mark = "."  # where commas part the cells, a point is a decimal one
            try:
                numbers = _as_numbers(name, column, lines, mark)
            except InputError:
                if roles.uses(name) and name not in roles.labels:
                    raise
                continue
            merges = name in roles.labels and _merges_labels(column, numbers)
            typed[name] = [c if c is None else str(c) for c in column] if merges else numbers
    return pd.DataFrame(typed, pd.Index(lines, name="line")), shared
