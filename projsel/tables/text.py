"""From the bytes of a delimited file to rows of cells."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections import Counter

from projsel.errors import InputError

Rows = list[tuple[int, list]]
"""Each row with its line number."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;|, "  # where two split alike, a comma is likelier to be part of the cells
_SAMPLE = 200_000
_LINE_BREAK = re.compile(r"\r\n|\r|\n")
_END = "\uffff"  # a last line of our own, which an open quote swallows
NO_DELIMITER = "\x1f"


def _likely_encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return [encoding]
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 8:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    lenient = raw.decode("utf-8", "surrogateescape")
    stray = re.search("[\udc80-\udcff]", lenient)
    if stray and len(re.findall("[\x80-\ud7ff]", lenient)) >= len(
        re.findall("[\udc80-\udcff]", lenient)
    ):
        line = lenient.count("\n", 0, stray.start()) + 1
        raise InputError(
            f"Line {line} has a byte that is not UTF-8, in a file that otherwise is. Correct it, "
            "or name the encoding with --encoding."
        )
    return ["windows-1252" if stray else "utf-8"]


def decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text and its encoding."""
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    for tried in [encoding] if encoding else _likely_encodings(raw):
        try:
            text = raw.decode(tried).lstrip("\ufeff").rstrip("\x1a\0")
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"The encoding {tried!r} is not known.") from None
        if "\0" not in text:
            return unicodedata.normalize("NFC", text), tried
    raise InputError("This is not text in a known encoding. Name one with --encoding.")


def _parse(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num}: {error}. Is a quote left open?") from None
    return [(line, row) for line, row in rows if any(cell.strip() for cell in row)]


def _check_quotes(rows: Rows, delimiter: str) -> None:
    """Refuse a stray quote, which makes one cell of the rows up to the next or to the end."""
    n_delimiters = Counter(len(row) for _, row in rows[:-1] or rows).most_common(1)[0][0] - 1
    for line, row in rows:
        for cell in row:
            n_breaks = len(_LINE_BREAK.findall(cell))
            like_rows = cell.count(delimiter) == n_breaks * n_delimiters > 0
            like_rows &= n_breaks > 1 or cell.startswith((delimiter, "\r", "\n"))
            if like_rows or (n_breaks and cell.endswith(_END)):
                raise InputError(
                    f"Line {line - n_breaks} has a quote that takes the next lines into one cell. "
                    "Remove it, or close it."
                )


def split(text: str, delimiter: str | None) -> tuple[Rows, str]:
    """Return the rows that are not empty, and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # as Excel writes it
        text, delimiter = text[declared.end() :], delimiter or declared[1]

    def agreement(candidate: str) -> float:
        try:
            widths = Counter(len(row) for _, row in _parse(text[:_SAMPLE], candidate))
        except InputError:
            return 0.0
        width, count = widths.most_common(1)[0] if widths else (1, 0)
        return (
            round(count / max(widths.total(), 1), 1)
            * (width > 1)
            * (0.4 if candidate == " " else 1)
        )

    if delimiter is None:
        delimiter = max(_DELIMITERS, key=agreement)
        delimiter = delimiter if agreement(delimiter) else ","
    delimiter = {"tab": "\t", r"\t": "\t"}.get(delimiter, delimiter)
    if len(delimiter) != 1:
        raise InputError(f"--delimiter takes one character or 'tab', not {delimiter!r}.")
    rows = _parse(f"{text}\n{_END}", delimiter)
    _check_quotes(rows, delimiter)
    return rows[:-1], delimiter
