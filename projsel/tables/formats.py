"""Open archives, workbooks and the files of statistical packages, each by its own library."""

import bz2
import gzip
import io
import lzma
import re
import tempfile
import warnings
import zipfile
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from projsel.design.frames import has_order, level_name
from projsel.errors import InputError, listing, nearest, warn
from projsel.tables.grid import Grid, table_of
from projsel.tables.options import ReadOptions

_DECOMPRESS = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
    rb"\x28\xb5\x2f\xfd": lambda raw: pa.input_stream(pa.py_buffer(raw), "zstd").read(),
}
_SIGNATURES = {
    "xlsx": rb"PK\x03\x04.*workbook\.xml",
    "xlsb or ods": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1.*PAR1\Z|PAR1\x15",
    "Feather": rb"ARROW1\0|FEA1.*FEA1\Z",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "RDS": rb"X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n",
    "RData": rb"RD[XA][23]\n",
}
_NO_TABLES = {
    "HDF5 or netCDF": rb"\x89HDF|CDF[\x01\x02]",
    "a 7z, RAR or tar archive": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]",
    "a PDF": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3\0",
    "a pickle, which could run code": rb"\x80[\x02-\x05]",
    "JSON": rb'\s*(\[\s*)?\{\s*"',
    "HTML or XML": rb"(?i)\s*<(\?xml|!doctype|html|table)\b",
}
WORKBOOKS = ("xlsx", "xlsb or ods", "xls")


def pick(names: list[str], chosen: str | None) -> str:
    if chosen is None and len(names) != 1:
        raise InputError(f"It holds {listing(names) or 'no table'}. Pick a table with --sheet.")
    if chosen is not None and chosen not in names:
        raise InputError(f"It has no table {chosen!r}. {nearest(chosen, names)}")
    return chosen or names[0]


def unpack(raw: bytes, member: str | None) -> tuple[bytes, str]:
    """Return a file's content without its compression, and the name of its format."""
    for signature, decompress in _DECOMPRESS.items():
        raw = decompress(raw) if re.match(signature, raw) else raw
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__)|/$", name)]
        if not {"[Content_Types].xml", "mimetype"} & set(names):
            raw = archive.read(pick(names, member if len(names) > 1 else None))
    for name, signature in (_SIGNATURES | _NO_TABLES).items():
        if re.match(signature, raw, re.S):
            if name in _NO_TABLES:
                raise InputError(f"This is {name}. Save the table in it as CSV or Parquet.")
            return raw, name
    return raw, "text"


def _extra(module: str, form: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{form} files need the package {module}: pip install 'projsel[formats]'. "
            "Or save the table as CSV."
        ) from None


def _shown(value: object, number_format: str = "") -> str:
    """Return a workbook's cell as text; a format such as 00000 keeps an identifier's zeros."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return level_name(value).zfill(len(number_format) * (set(number_format) == {"0"}))
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _grid(rows: list[list[tuple[Any, str]]]) -> Grid:
    width = max(map(len, rows), default=0)
    rows = [row + [(None, "")] * (width - len(row)) for row in rows if width]
    stored = [[v if type(v) in (int, float) else np.nan for v, _ in row] for row in rows]
    cells = table_of([[_shown(*cell) for cell in row] for row in rows])
    return Grid(cells, np.arange(1, len(rows) + 1), stored=np.array(stored, float))


def read_sheets(raw: bytes, form: str) -> dict[str, Grid]:
    """Return each sheet's cells. One that holds an error, such as #DIV/0!, is empty."""
    if form != "xlsx":
        other = _extra("python_calamine", form).load_workbook(io.BytesIO(raw))
        values = {
            name: other.get_sheet_by_name(name).to_python(False) for name in other.sheet_names
        }
        return {n: _grid([[(v, "") for v in row] for row in rows]) for n, rows in values.items()}
    book = import_module("openpyxl").load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    grids = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers declare a wrong size
        grids[sheet.title] = _grid(
            [
                [(None if c.data_type == "e" else c.value, c.number_format or "") for c in row]
                for row in sheet.rows
            ]
        )
    return grids


class _Labelled(NamedTuple):
    """A column that R's haven took from Stata or SPSS."""

    codes: np.ndarray
    attributes: Mapping[str, Any]


def _read_r(raw: bytes, form: str, options: ReadOptions) -> pd.DataFrame:
    rdata = _extra("rdata", form)

    def to_frame(columns: dict[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
        labelled = {name: each for name, each in columns.items() if isinstance(each, _Labelled)}
        plain = columns | {name: each.codes for name, each in labelled.items()}
        frame = rdata.conversion.dataframe_constructor(plain, attributes)
        for name, each in labelled.items():
            if (labels := each.attributes.get("labels")) is not None:
                pairs = labels.to_series().items()
                frame.attrs[str(name)] = {code: str(label) for label, code in pairs}
        return frame

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s"),
        "haven_labelled": _Labelled,
        "data.frame": to_frame,
    }
    with warnings.catch_warnings(action="ignore"):  # of classes, such as a tibble's
        parsed = rdata.parser.parse_data(raw, extension=".rds" if form == "RDS" else ".rda")
        found = rdata.conversion.convert(parsed, constructors, default_encoding=options.encoding)
    held = found if isinstance(found, dict) else {options.sheet or "": found}
    tables = {str(name): each for name, each in held.items() if isinstance(each, pd.DataFrame)}
    return tables[pick(list(tables), options.sheet)]


ValueLabels = Mapping[str, Mapping[Any, str]]


def _read_labelled(raw: bytes, form: str, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    if form == "Stata":
        codes = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        try:
            named = pd.read_stata(io.BytesIO(raw)).select_dtypes("category")
        except ValueError:  # pandas refuses two codes with one label
            pass
        else:
            pairs = {name: set(zip(codes[name], named[name], strict=True)) for name in named}
            return codes, {
                str(name): {code: label for code, label in own if isinstance(label, str)}
                for name, own in pairs.items()
            }
    suffix = {"Stata": "dta", "SPSS": "sav", "SAS": "sas7bdat", "SAS transport": "xport"}[form]
    read = getattr(_extra("pyreadstat", form), f"read_{suffix}")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(raw)
        frame, about = read(str(path), encoding=encoding)
    return frame, about.variable_value_labels


def read_frame(raw: bytes, form: str, options: ReadOptions) -> tuple[pd.DataFrame, ValueLabels]:
    """Return a table whose columns have types of their own, and the labels of their values."""
    if form in ("Parquet", "Feather"):
        return (pd.read_parquet if form == "Parquet" else pd.read_feather)(io.BytesIO(raw)), {}
    if form in ("RDS", "RData"):
        frame = _read_r(raw, form, options)
        return frame, {str(name): labels for name, labels in frame.attrs.items()}
    return _read_labelled(raw, form, options.encoding)


def with_labels(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Return a factor in the order of its codes, if every code has a label."""
    codes = sorted(values.dropna().unique().tolist())
    named = {code: labels[code] for code in codes if code in labels}
    if named and len(named) == len(codes):
        levels = list(dict.fromkeys(named.values()))
        return values.map(named).astype(pd.CategoricalDtype(levels, has_order(values)))
    if named:
        warn(
            f"{values.name!r} is read by its codes, as only some have labels: "
            f"{listing([f'{level_name(code)} = {label}' for code, label in named.items()], 4)}. "
            "If one stands for a missing value, give it to --na."
        )
    return values
