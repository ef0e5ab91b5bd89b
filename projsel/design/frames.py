"""Take in a table, and decide what kind of values a column holds."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from projsel.design.suspects import stray_words as stray_words
from projsel.errors import InputError, check_choice, nearest, warn

_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+([.,][0-9]+)?")


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame with text for column names, from pandas, polars or a dict."""
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):
        data = data.collect()
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except (TypeError, ValueError) as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    elif hasattr(data, "get_columns"):
        kinds = {column.name: str(column.dtype) for column in data.get_columns()}
        data = data.to_pandas()
        for name, kind in kinds.items():
            if kind.startswith("Enum"):
                data[name] = data[name].cat.as_ordered()
            elif kind.startswith("Categorical"):  # polars lists its categories as it met them
                categories = sorted(data[name].cat.categories)
                data[name] = data[name].cat.reorder_categories(categories, ordered=False)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            "The data must be a pandas or polars frame, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    return data.rename(columns=str)


def select_columns(frame: pd.DataFrame, names: Sequence[str], what: str = "data") -> pd.DataFrame:
    """Return the named columns, refusing any that is absent or repeated."""
    repeated = set(frame.columns[frame.columns.duplicated()])
    for name in names:
        if name not in frame.columns:
            raise InputError(f"The {what} have no column {name!r}. {nearest(name, frame.columns)}")
        if name in repeated:
            raise InputError(f"The {what} have two columns named {name!r}. Rename one of them.")
    if not len(frame):
        raise InputError(f"The {what} have no rows.")
    chosen = frame[list(names)].copy()
    for name, kind in zip(names, [dtype.kind for dtype in chosen.dtypes], strict=True):
        if kind == "O":
            chosen[name] = _unboxed(chosen[name])
    return chosen


def _unboxed(values: pd.Series) -> Any:
    """Give a column of objects the type that its values have."""
    if isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype):
        return values
    kinds = set(map(type, values.dropna()))
    if kinds & {Decimal, Fraction}:
        return [None if pd.isna(value) else _plain_number(value) for value in values]
    return values.astype("boolean") if kinds and kinds <= {bool, np.bool_} else values


def _plain_number(value: Any) -> Any:
    """Convert a database's decimals, which no array and no saved file holds."""
    if not isinstance(value, Decimal | Fraction):
        return value
    return int(value) if float(value).is_integer() else float(value)


def complete_rows(
    frame: pd.DataFrame, missing: str, fix: str = 'or pass missing="drop"'
) -> pd.DataFrame:
    """Refuse missing values, or drop their rows and say how many went."""
    check_choice("missing", missing, ("error", "drop"))
    absent = frame.isna()
    rows = absent.any(axis=1).to_numpy()
    if not rows.any():
        return frame
    counts = ", ".join(f"{name!r} ({count})" for name, count in absent.sum().items() if count)
    if missing == "error":
        raise InputError(
            f"Missing values in {counts}, first in row {frame.index[rows].tolist()[0]!r}. "
            f"Fill them in, {fix}."
        )
    if rows.all():
        raise InputError(f"Every row has a missing value, in {counts}. Leave out such columns.")
    warn(f"Dropped {rows.sum()} of {len(rows)} rows for missing values in {counts}.")
    return frame[~rows]


def is_numeric(values: pd.Series) -> bool:
    """Say whether a column holds numbers; True and False are levels."""
    if values.dtype == object:
        return all(isinstance(v, numbers.Number) and not isinstance(v, bool) for v in values)
    return values.dtype.kind in "iuf"


def level_name(value: Any) -> str:
    """Name a level, so that 3, 3.0 and "3" are one level in old and new data."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if float(value).is_integer():
        return str(int(value))
    single = np.float32(np.clip(value, -1e38, 1e38))  # its 0.1 is one level in any precision
    return str(single) if float(single) == value and len(str(single)) <= 8 else str(float(value))


def level_codes(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each row's code and the names of the levels in use, in their natural order."""
    try:
        codes, distinct = pd.factorize(values, sort=True)
    except TypeError:
        raise InputError(
            f"{values.name!r} holds values that cannot be levels, such as lists or a mix of "
            "types. Convert the column to numbers or text."
        ) from None
    if (codes < 0).any():
        raise InputError("A factor made by an expression is undefined in some rows. Correct them.")
    if distinct.dtype.kind == "O":  # a list is far quicker to walk than an Arrow array
        distinct = distinct.astype(object)
    merged, names = pd.factorize(np.array(list(map(level_name, distinct)), dtype=object))
    return merged[codes].astype(np.int64), list(names)


def _as_number(name: str) -> Decimal | None:
    return Decimal(name.replace(",", ".")) if _PLAIN_NUMBER.fullmatch(name) else None


def has_order(values: pd.Series) -> bool:
    """Say whether the order that ``level_codes`` gives a column is a meaningful one.

    An unordered categorical may list its categories by spelling, or as they were met. So its list
    counts only where the categories are themselves numbers or times, and rise.
    """
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return is_numeric(values) or values.dtype.kind in "bmM"
    if values.cat.ordered:
        return True
    categories = values.cat.categories
    if has_order(categories.to_series()):
        return bool(categories.is_monotonic_increasing)
    written = [_as_number(level_name(each)) for each in categories]  # as R's factor() holds numbers
    return all(a is not None and b is not None and a < b for a, b in pairwise(written))


def as_spelt_in(known: Iterable[str], names: Sequence[str]) -> list[str]:
    """Spell the names of numbers as the one known level of that value: 501 as "00501"."""
    known = set(known)
    if not known or known.issuperset(names):
        return list(names)
    by_value: dict[Decimal | None, list[str]] = {}
    for level in known:
        by_value.setdefault(_as_number(level), []).append(level)
    only = {value: own[0] for value, own in by_value.items() if value is not None and len(own) == 1}
    return [
        name if name in known or (value := _as_number(name)) is None else only.get(value, name)
        for name in names
    ]
