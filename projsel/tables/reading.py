"""Find the table in a CSV, TSV, xlsx or Parquet file."""

import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from projsel.errors import InputError, listing, nearest
from projsel.files import FilePath, readable
from projsel.tables.cells import clean, convert
from projsel.tables.text import Rows, decode, split

_HEADER_WITHIN = 50
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.I)


class ReadOptions(NamedTuple):
    """What settles an ambiguous file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None


class Table(NamedTuple):
    """A frame indexed by line number, with sentences on how it was read."""

    frame: pd.DataFrame
    notes: list[str]


def _fold(name: object) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", str(name)).strip().casefold())


def _sheet_rows(raw: bytes, sheet: str | None, wanted: Sequence[str]) -> tuple[Rows, str]:
    sheets = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, na_filter=False)
    found = {
        str(name): [
            (i + 1, row) for i, row in enumerate(cells.to_numpy().tolist()) if any(map(str, row))
        ]
        for name, cells in sheets.items()
    }
    if sheet is None:
        scores = {name: _find_header(rows, wanted)[1] for name, rows in found.items() if rows}
        best = [name for name, score in scores.items() if score == max(scores.values())]
        if len(best) > 1:
            raise InputError(
                f"The sheets {listing(best)} could each be meant. Pick one with --sheet."
            )
        sheet = best[0] if best else next(iter(found))
    if sheet not in found:
        raise InputError(f"The workbook has no sheet {sheet!r}. {nearest(sheet, found)}")
    return found[sheet], sheet


def _filled(row: list) -> int:
    return sum(clean(cell) is not None for cell in row)


def _find_header(rows: Rows, wanted: Sequence[str]) -> tuple[int, int]:
    """Return the row that names most wanted columns, else the first full one, and that number."""
    names, top = set(map(_fold, wanted)), [row for _, row in rows[:_HEADER_WITHIN]]
    usual = Counter(map(_filled, top)).most_common(1)[0][0]
    scores = [(len(names & set(map(_fold, row))), _filled(row) >= usual - 1 > 0) for row in top]
    return scores.index(max(scores)), max(scores)[0]


def _body(header: list, rows: Rows, notes: list[str]) -> Rows:
    """Return the rows of data, without footnotes or repeats of the header."""
    rows, width = [(line, row) for line, row in rows if row != header], len(header)
    while rows and _filled(header) > 2 and _filled(rows[-1][1]) == 1 and " " in str(rows[-1][1][0]):
        notes.append(f"Skipped line {rows.pop()[0]}, a note under the table.")
    firsts = [str(row[0]).strip() for _, row in rows]
    if rows and _TOTAL.fullmatch(firsts[-1]) and firsts.count(firsts[-1]) == 1:
        raise InputError(f"Line {rows[-1][0]} is a row of totals, not an observation. Delete it.")
    for line, row in rows:
        if _filled(row[width:]):
            raise InputError(
                f"Line {line} has {len(row)} cells, but the header has {width}. Quote cells that "
                "hold the delimiter, or name it with --delimiter."
            )
    return [(line, [*row, *[None] * width][:width]) for line, row in rows]


def _match_names(names: list[str], wanted: Sequence[str], notes: list[str]) -> list[str]:
    """Spell columns as the formula does, where they differ only in case or spacing."""
    matched = [" ".join(name.split()) for name in names]
    for name in wanted:
        same = [i for i, own in enumerate(matched) if own == name]
        alike = [
            i for i, own in enumerate(matched) if _fold(own) == _fold(name) and own not in wanted
        ]
        if len(same or alike) > 1:
            raise InputError(f"Two columns could be {name!r}. Rename one of them.")
        if alike and not same:
            notes.append(f"Took the column {matched[alike[0]]!r} for {name!r}.")
            matched[alike[0]] = name
    return matched


def _from_rows(
    rows: Rows, wanted: Sequence[str], decimal: str | None, delimiter: str, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, InputError]]:
    if len(rows) < 2:
        raise InputError("The file needs a header and at least one row of data.")
    first = _find_header(rows, wanted)[0]
    if first:
        notes.append(f"The header is on line {rows[first][0]}; the lines above it were skipped.")
    header, rows = rows[first][1], rows[first + 1 :]
    numbered = all(str(row[0]) == str(i + 1) for i, (_, row) in enumerate(rows))
    if numbered and all(len(row) == len(header) + 1 and _filled(row[-1:]) for _, row in rows):
        header = ["", *header]  # R writes no name over its row numbers
    body = _body(header, rows, notes)
    names = _match_names([str(cell) for cell in header], wanted, notes)
    columns: dict[str, list] = {}
    for place, name in enumerate(names):
        if name in columns:
            raise InputError(f"Two columns are named {name!r}. Rename one of them.")
        if name:
            columns[name] = [clean(row[place]) for _, row in body]
    frame, mark, problems = convert(columns, [line for line, _ in body], decimal, delimiter)
    if mark == ",":
        notes.append("Numbers have decimal commas.")
    return frame, problems


def read_table(
    path: FilePath, wanted: Sequence[str], options: ReadOptions, *, uses_all: bool = False
) -> Table:
    """Read a table. ``wanted`` names the columns that matter, or with ``uses_all`` some of them."""
    raw = readable(path).read_bytes()
    try:
        if raw.startswith(b"PAR1"):
            frame, notes = pd.read_parquet(io.BytesIO(raw)), ["Read as Parquet."]
            frame = frame.reset_index(drop=not any(frame.index.names))
            names = _match_names(list(map(str, frame.columns)), wanted, notes)
            return Table(frame.set_axis(names, axis=1).set_axis(frame.index + 1), notes)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("Old .xls workbooks are not supported. Save it as .xlsx or CSV.")
        if raw.startswith(b"PK\x03\x04"):
            (rows, sheet), delimiter = _sheet_rows(raw, options.sheet, wanted), ""
            notes = [f"Read the sheet {sheet!r}."]
        else:
            text, encoding = decode(raw, options.encoding)
            rows, delimiter = split(text, options.delimiter)
            notes = [f"Read as {encoding} text, split at {delimiter!r}."]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, LookupError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged, or is no table: {error}") from None
    frame, problems = _from_rows(rows, wanted, options.decimal, delimiter, notes)
    for name, problem in problems.items():
        if uses_all or name in wanted:
            raise problem
    return Table(frame, notes)
