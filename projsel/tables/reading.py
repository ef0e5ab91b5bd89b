"""Read the table in a file, and give the columns that are used their types."""

from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd

from projsel.design.frames import level_name
from projsel.errors import InputError, listing, warn
from projsel.storage.files import FilePath, readable
from projsel.tables import formats
from projsel.tables.cells import TextColumn, tidy
from projsel.tables.encoding import decode
from projsel.tables.grid import Grid, find_header, fold, header_and_body
from projsel.tables.options import ReadOptions, Roles, Table
from projsel.tables.summaries import check_summaries
from projsel.tables.text import NO_DELIMITER, split


def _name_columns(
    header: list[str], roles: Roles, notes: list[str]
) -> tuple[list[str], dict[str, int]]:
    """Return the names, spelt as the formula spells them, and the places of those in use."""
    names, wanted, alike = list(map(tidy, header)), set(roles.wanted), defaultdict(list)
    for place, name in enumerate(names):
        alike[fold(name)].append(place)
    used: dict[str, int] = {}
    for name in dict.fromkeys([*roles.wanted, *filter(None, names if roles.uses_all else ())]):
        same = [place for place in alike[fold(name)] if names[place] == name]
        free = [place for place in alike[fold(name)] if names[place] not in wanted]
        if len(places := same or (free if name in wanted else [])) > 1:
            raise InputError(f"Two columns could be {name!r}. Rename one of them.")
        if places and not same:
            notes.append(f"Took the column {names[places[0]]!r} for {name!r}.")
            names[places[0]] = name
        used |= dict.fromkeys([name] * len(places), *places)
    return names, used


def _table(
    written: pd.DataFrame, names: list[str], typed: dict[str, object], notes: list[str]
) -> Table:
    """Join the typed columns to the others, which only error messages look at."""
    own = dict(zip(names, (column.array for _, column in written.items()), strict=True)) | typed
    frame = pd.DataFrame({name: own[name] for name in own if name}, written.index)
    return Table(frame, notes, written.set_axis(names, axis=1))


def _from_grid(grid: Grid, roles: Roles, options: ReadOptions, notes: list[str]) -> Table:
    header, body = header_and_body(grid, roles.wanted, notes)
    names, used = _name_columns(header, roles, notes)

    @cache
    def column_at(place: int) -> TextColumn:
        stored = None if body.stored is None else body.stored[:, place]
        return TextColumn(body.cells[place], stored, options.na, names[place] in roles.labels)

    @cache
    def shared_mark() -> str | None:
        """A column that is not measured may hold codes or dates, such as 1.2024, so it counts
        only for the mark that usually goes with the delimiter."""
        usual, seen = {{";": ",", ",": "."}.get(body.delimiter)}, set()
        for place, name in enumerate(names):
            marks = column_at(place).marks or set()
            seen |= marks if name in used and name not in roles.labels else marks & usual
        return seen.pop() if len(seen) == 1 else None

    def mark_of(column: TextColumn) -> str | None:
        if options.decimal or len(column.marks or ()) == 1:
            return options.decimal or min(column.marks or "")
        mark = shared_mark() if column.is_unsettled or column.marks else None
        # Where commas part the cells, a point is a decimal one.
        return mark or ("." if body.delimiter == "," and not column.has_commas else None)

    typed: dict[str, object] = {}
    measured: dict[int, np.ndarray] = {}
    for name, place in used.items():
        column, numbers = column_at(place), None
        try:
            if column.marks is not None:
                numbers = column.numbers(mark := mark_of(column), name, body.lines)
                notes += ["Numbers have decimal commas."] * (mark == ",")
        except InputError:
            if not column.is_label:
                raise
        if numbers is None:
            typed[name] = column.words().array
            if taken := column.taken_for_missing:
                notes.append(f"Took {listing(taken)} in {name!r} for missing; --na '' keeps it.")
        elif column.is_label or column.merges_codes(numbers):
            typed[name] = column.codes(numbers)
        else:
            typed[name] = measured[place] = numbers
            for example in column.padded:
                warn(
                    f"{name!r} is read as numbers, but has {example!r}. For codes, write C({name})."
                )

    others = (place for place in range(len(names)) if place not in measured)
    worded = [place for place in others if place < 3 or names[place] in used]
    matrix = np.array(list(measured.values()), float).reshape(len(measured), len(body.lines))
    check_summaries(body, matrix.T, worded)
    kept = [place for place, name in enumerate(names) if name or not column_at(place).is_empty]
    written = body.cells.select(kept).to_pandas(types_mapper=pd.ArrowDtype)
    written.index = pd.Index(body.lines, name="line")
    return _table(written, [names[place] for place in kept], typed, list(dict.fromkeys(notes)))


def _tidied(values: pd.Series, na: set[str]) -> pd.Series:
    """Give typed values the care that cells of text get, keeping a factor's order."""
    is_factor = isinstance(values.dtype, pd.CategoricalDtype)
    levels = list(values.cat.categories) if is_factor else []
    if not is_factor and (values.dtype.kind in "OU" or len(na) > 1):
        levels = [each for each in pd.unique(values.dropna()) if values.dtype.kind in "iufOU"]
    clean = {each: tidy(each) if isinstance(each, str) else each for each in levels}
    clean = {each: new for each, new in clean.items() if level_name(new) not in na}
    if list(clean.values()) == levels:
        return values
    mapped = values.astype(object).map(clean)
    order = list(dict.fromkeys(clean.values()))
    return mapped.astype(pd.CategoricalDtype(order, values.cat.ordered)) if is_factor else mapped


def _from_frame(raw: bytes, form: str, roles: Roles, options: ReadOptions) -> Table:
    frame, labels = formats.read_frame(raw, form, options)
    notes = [f"Read as {form}."]
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    elif frame.index.name is None and frame.index.inferred_type == "string":
        frame = frame.reset_index(names="")
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    names, used = _name_columns(list(map(str, frame.columns)), roles, notes)
    typed: dict[str, object] = {}
    for name, place in used.items():
        values = _tidied(frame.iloc[:, place], na := {"", *(options.na or ())})
        if values.name in labels and not options.codes:
            values = _tidied(formats.with_labels(values, labels[str(values.name)]), na)
        typed[name] = values.array
    return _table(frame, names, typed, notes)


def _without_empty_rows(grid: Grid) -> Grid:
    return grid.without([""] * grid.cells.num_columns)


def _sheet(raw: bytes, form: str, roles: Roles, chosen: str | None) -> tuple[Grid, str]:
    grids = {name: _without_empty_rows(g) for name, g in formats.read_sheets(raw, form).items()}
    scores = {name: find_header(g, roles.wanted)[1] for name, g in grids.items() if len(g.lines)}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    chosen = formats.pick(best if best and chosen is None else list(grids), chosen)
    return grids[chosen], f"Read the sheet {chosen!r}."


def _delimited(raw: bytes, roles: Roles, options: ReadOptions) -> tuple[Grid, str]:
    text, encoding = decode(raw, options.encoding)
    header = text[:1000].lstrip().partition("\n")[0].strip('"')
    if options.delimiter is None and {fold(header)} == set(map(fold, roles.wanted)):
        grid, how = split(text, NO_DELIMITER)._replace(delimiter=","), "in one column"
    else:
        how = f"split at {(grid := split(text, options.delimiter)).delimiter!r}"
    return _without_empty_rows(grid), f"Read as {encoding} text, {how}."


def read_table(path: FilePath, roles: Roles, options: ReadOptions) -> Table:
    """Read a table, of whatever format its content shows."""
    raw, form = readable(path).read_bytes(), "archive"
    try:
        raw, form = formats.unpack(raw, options.sheet)
        if form == "text":
            grid, how = _delimited(raw, roles, options)
        elif form in formats.WORKBOOKS:
            grid, how = _sheet(raw, form, roles, options.sheet)
        else:
            return _from_frame(raw, form, roles, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{path} is a damaged {form} file, or holds no table: {error}") from error
    return _from_grid(grid, roles, options, [how])
