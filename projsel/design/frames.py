"""Take in a table, and decide what kind of values a column holds."""

import numbers
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from projsel.errors import InputError, check_choice, listing, nearest, warn

_MOST_LEVELS_OF_NUMBERS = 10
_RARE_SHARE = 0.05
_DISGUISES = {
    "dates": r"\d{4}-\d\d-\d\d([ T][\d:.]+)?|\d\d?[./]\d\d?[./]\d{4}",
    "numbers with units": r"[+-]?(\d+[.,]\d+ ?|\d+ )[^\W\d]{1,4}",
    "numbers with brackets or a trailing minus": r"\([\d.,]+\)|[\d.,]+-",
}
_MARKS_OF_MISSING = ("", ".", "?", "-", "na", "n/a", "#n/a", "nan", "null")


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
        unordered = [c.name for c in data.get_columns() if str(c.dtype).startswith("Categorical")]
        data = data.to_pandas()
        for name in unordered:  # polars lists categories as it met them; an Enum has a real order
            data[name] = data[name].cat.reorder_categories(sorted(data[name].cat.categories))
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
    for name in names:
        if chosen[name].dtype.kind == "O":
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
    merged, names = pd.factorize(np.array([level_name(each) for each in distinct], dtype=object))
    return merged[codes].astype(np.int64), list(names)


def stray_words(values: pd.Series) -> str | None:
    """If a column of text is mostly numbers, say which values keep it from being numeric."""
    if values.dtype.kind not in "OU" or isinstance(values.dtype, pd.CategoricalDtype):
        return None
    text = values.astype(str).str.strip()
    parsed = pd.to_numeric(text.str.replace(r"[,%$€£]", "", regex=True), errors="coerce")
    words = text[parsed.isna().to_numpy()]
    for kind, pattern in _DISGUISES.items():
        if (found := words[words.str.fullmatch(pattern)]).nunique() > _MOST_LEVELS_OF_NUMBERS:
            return f"holds {kind}, such as {found.iloc[0]!r}"
    few_words = len(words) <= len(values) / 2 or words.nunique() <= 3
    fractional = bool((parsed.dropna() % 1 != 0).any()) and parsed.nunique() > 3
    rare = words.nunique() == 1 and len(words) <= max(1, _RARE_SHARE * len(values))
    gaps = len(words) > 0 and (rare or bool(words.str.lower().isin(_MARKS_OF_MISSING).all()))
    suspect = few_words and (fractional or (gaps and parsed.nunique() > 1))
    if not suspect and parsed.nunique() <= _MOST_LEVELS_OF_NUMBERS:
        return None
    if words.empty:
        return "holds numbers stored as text"
    first = words.index.tolist()[0]
    return f"holds numbers, but also {listing(words.unique().tolist(), 3)} (first in row {first!r})"
