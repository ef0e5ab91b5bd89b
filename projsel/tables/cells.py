"""From columns of text to numbers, missing values and words."""

import contextlib
import re
import unicodedata
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from projsel.design.frames import level_name
from projsel.errors import InputError

# Among words the case counts: Na is sodium, and Null a genotype.
MISSING = ["NA", "na", "N/A", "n/a", "N.A.", "n.a.", "NaN", "nan", "NULL", "null", "<NA>", "\\N"]
MISSING += ["#N/A", "#NA", "#NULL!"]
_MISSING_AMONG_CODES = [*map(str.lower, MISSING), "-", "--", "–", "—", ".", "?", "missing", "n.a"]
_MISSING_AMONG_NUMBERS = [*_MISSING_AMONG_CODES, "none", "nil", "nd"]
_GAPS = " \u00a0\u2009\u202f'’"
_BLANKS = " \t\n\r\u00a0\u2009\u202f\u3000\u200b\ufeff"
_HEAD = 20
_NO_TEXT = pa.scalar(None, pa.string())


def _number_pattern(mark: str, grouping: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}{_GAPS}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return rf"(?i)^[-+−]?(?:{digits}(?:e[+-]?[0-9]+)?|inf)$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy(text: str) -> str:
    """Return text with single spaces and composed accents, so that what reads alike is alike."""
    return " ".join(unicodedata.normalize("NFC", text.replace("\u200b", "")).split())


def _blanked(text: pa.Array, keys: pa.Array, marks: Collection[str]) -> pa.Array:
    is_mark = pc.is_in(keys, pa.array(marks, pa.string()))
    return pc.if_else(is_mark, _NO_TEXT, text) if is_mark.true_count else text


def _replaced(text: pa.Array, changes: dict[str, str]) -> pa.Array:
    characters = bytes(text.buffers()[2] or b"")  # to search these is far quicker than to replace
    for old, new in changes.items():
        text = pc.replace_substring(text, old, new) if old.encode() in characters else text
    return text


class TextColumn:
    """A column's cells. ``stored`` are those that a workbook holds as numbers, and else NaN."""

    def __init__(
        self,
        cells: pa.ChunkedArray,
        stored: np.ndarray | None,
        na: Collection[str] | None,
        is_label: bool,
    ) -> None:
        self.trimmed = pc.utf8_trim(cells.combine_chunks(), _BLANKS)
        self.text = _blanked(self.trimmed, self.trimmed, ["", *(MISSING if na is None else na)])
        self.is_label = is_label
        self._gaps = _MISSING_AMONG_NUMBERS
        if is_label:
            self._gaps = _MISSING_AMONG_CODES if na is None else []
        self._stored = stored
        if stored is not None:
            self._stored = np.where(np.asarray(self.text.is_null()), np.nan, stored)

    def _without_gaps(self, rows: slice) -> pa.Array:
        text = _blanked(self.text[rows], pc.ascii_lower(self.text[rows]), self._gaps)
        if self._stored is None:
            return text
        return pc.if_else(np.isnan(self._stored[rows]), text, _NO_TEXT)

    @cached_property
    def _typed(self) -> pa.Array:
        """The cells that must be numbers if the column is numeric."""
        return self._without_gaps(slice(None))

    @cached_property
    def _opening(self) -> set[str]:
        """For each of the first cells, the decimal marks under which it is a number."""
        head = self._without_gaps(slice(_HEAD)).drop_null() or self._typed.drop_null()[:_HEAD]
        cells = head.to_pylist()
        return {"".join(m for m, p in _NUMBER.items() if re.match(p, cell)) for cell in cells}

    @cached_property
    def _fits(self) -> dict[str, np.ndarray]:
        found = {mark: pc.match_substring_regex(self._typed, p) for mark, p in _NUMBER.items()}
        return {mark: np.asarray(fits.fill_null(True)) for mark, fits in found.items()}

    @cached_property
    def _plain(self) -> pa.Array | None:
        """The numbers, if all are written plainly and with the first cells' mark."""
        changes = {".": "?", ",": "."} if "," in self._opening else {}
        for has_gaps in (True,) if self._stored is not None else (False, True):
            with contextlib.suppress(pa.ArrowInvalid):
                return _replaced(self._typed if has_gaps else self.text, changes).cast(pa.float64())
        return None

    @cached_property
    def marks(self) -> set[str] | None:
        """The decimal marks that some cell insists on; ``None`` if the column is not numeric."""
        seen = self._opening
        if "" in seen or (not seen and (self._stored is None or np.isnan(self._stored).all())):
            return None
        if self._plain is not None and (seen - {".,"} or not self._marked.any()):
            return seen - {".,"}
        point, comma = self._fits["."], self._fits[","]
        if not (point | comma).all():
            return None
        return {mark for mark, other in ((".", comma), (",", point)) if not other.all()}

    @cached_property
    def _marked(self) -> np.ndarray:
        return np.logical_or(*(self._has(mark) for mark in _NUMBER))

    def _has(self, mark: str) -> np.ndarray:
        if mark.encode() not in bytes(self.text.buffers()[2] or b""):
            return np.zeros(len(self.text), bool)
        return np.asarray(pc.match_substring(self._typed, mark).fill_null(False))

    @property
    def is_unsettled(self) -> bool:
        """Whether its numbers read differently under either decimal mark, as 1.200 does."""
        return self.marks == set() and bool(self._marked.any())

    @property
    def has_commas(self) -> bool:
        return bool(self._has(",").any())

    @cached_property
    def padded(self) -> list[str]:
        """The first whole number with a leading zero, if there is one."""
        zeros = self.text.filter(pc.ascii_is_decimal(self.text))
        zeros = zeros.filter(pc.starts_with(zeros, "0"))
        return zeros.filter(pc.not_equal(zeros, "0"))[:1].to_pylist()

    def numbers(self, mark: str | None, name: str, lines: np.ndarray) -> np.ndarray:
        """Return the numbers under a decimal mark, which may be unknown."""
        plain = self._plain
        if plain is None or (mark != ("," if "," in self._opening else ".") and self._marked.any()):
            for row in np.flatnonzero(~self._fits[mark] if mark else self._marked)[:1].tolist():
                raise InputError(
                    f"Line {lines[row]}, column {name!r}: it is not clear whether "
                    f"{self.text[row].as_py()!r} has a decimal mark or a thousands separator. Say "
                    "which mark is the decimal one with --decimal . or --decimal , and write the "
                    "whole column that way."
                )
            changes = dict.fromkeys(_GAPS + ("." if mark == "," else ","), "")
            text = _replaced(_replaced(self._typed, changes), {",": ".", "−": "-"})
            plain = text.cast(pa.float64())
        values = plain.to_numpy(zero_copy_only=False)
        if self._stored is not None:
            values = np.where(np.isnan(self._stored), values, self._stored)
        is_whole = (np.abs(values) < 2**53).all() and (values == np.trunc(values)).all()
        return values.astype(np.int64) if is_whole else values

    def words(self) -> pd.Series:
        """Return the cells as text, or as True and False if that is all they say."""
        coded = self.text.dictionary_encode()
        words: list[str] | list[bool] = list(map(tidy, coded.dictionary.to_pylist()))
        if all(word.lower() in ("true", "false") for word in map(str, words)):
            words = [str(word).lower() == "true" for word in words]
        return pa.array(words).take(coded.indices).to_pandas()

    def codes(self, numbers: np.ndarray) -> np.ndarray | pd.Categorical:
        """Return numbers that name levels: as written, in the order of their values."""
        coded = self.text.dictionary_encode()
        codes = coded.indices.fill_null(-1).to_numpy()
        values = np.zeros(len(coded.dictionary) + 1, numbers.dtype)
        values[codes] = numbers
        levels = pd.DataFrame({"value": values[:-1], "text": coded.dictionary.to_pylist()})
        factor = pd.Categorical.from_codes(codes, pd.Index(levels.text))
        levels = levels.dropna().sort_values(["value", "text"])
        texts = levels.text.str.replace(",", ".").str.replace(r"\.0+$", "", regex=True).tolist()
        if levels.value.is_unique and list(map(level_name, levels.value.tolist())) == texts:
            return numbers
        return factor.set_categories(pd.Index(levels.text), ordered=True)

    def merges_codes(self, numbers: np.ndarray) -> bool:
        """Say whether these are codes, such as 01 and 1, that would be one as numbers."""
        if not self.padded or not pc.all(pc.ascii_is_decimal(self.text)).as_py():
            return False
        return pd.Series(numbers).nunique() < pc.count_distinct(self.text).as_py()

    @property
    def is_empty(self) -> bool:
        return not pc.any(pc.not_equal(self.trimmed, "")).as_py()

    @property
    def taken_for_missing(self) -> list[str]:
        """The words that were read as missing values."""
        return list(filter(None, self.trimmed.filter(self.text.is_null()).unique().to_pylist()))
