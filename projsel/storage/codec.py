"""Between a tree of records and plain JSON with flat arrays.

Decoding builds only registered records, containers, arrays and tables, and runs no code of theirs.
"""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from projsel.storage.records import Record

_STORED_AS = {"b": "int8", "i": "int64", "u": "int64", "f": "float64"}


class Encoder:
    """Collects ``records``, each stored once, and ``arrays``, by the type they are stored as."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.arrays: dict[str, list[np.ndarray]] = {kind: [] for kind in _STORED_AS.values()}
        self._lengths = dict.fromkeys(self.arrays, 0)
        self._seen: dict[int, tuple[Any, Any]] = {}  # holds the object, so its id stays its own

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | bool | int | float):
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._encode_object(value)
        return self._seen[id(value)][1]

    def _encode_object(self, value: Any) -> Any:
        if isinstance(value, Record) and dataclasses.is_dataclass(value):
            saved = (
                each.name for each in dataclasses.fields(value) if each.metadata.get("saved", True)
            )
            fields = {name: self.encode(getattr(value, name)) for name in saved}
            self.records.append({"type": type(value).__name__, "fields": fields})
            return {"record": len(self.records) - 1}
        if isinstance(value, pd.DataFrame):
            columns = [[str(name), self._column(column)] for name, column in value.items()]
            return {
                "table": columns,
                "index": self._column(value.index.to_flat_index().to_series()),
            }
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(k), self.encode(v)] for k, v in value.items()]}
        if isinstance(value, list | tuple):
            items = [self.encode(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        array = np.asarray(value)
        if array.dtype.kind not in _STORED_AS:
            raise TypeError(f"A {type(value).__name__} cannot be saved.")
        kind = _STORED_AS[array.dtype.kind]
        self.arrays[kind].append(array.ravel())
        start, self._lengths[kind] = self._lengths[kind], self._lengths[kind] + array.size
        return {"array": kind, "start": start, "shape": list(array.shape)}

    def _column(self, column: pd.Series) -> Any:
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = self._column(column.cat.categories.to_series())
            codes = self.encode(column.cat.codes.to_numpy())
            return {"codes": codes, "levels": levels, "ordered": bool(column.cat.ordered)}
        past_int64 = column.dtype.kind == "u" and column.max() >= 2**63
        if column.dtype.kind in _STORED_AS and not past_int64:
            return self.encode(np.array(column.tolist()) if column.hasnans else column.to_numpy())
        # Dates and the like only ever name levels, and do so by their text.
        plain = (numbers.Integral, float, np.bool_, np.floating, str)
        return [self.encode(each) if isinstance(each, plain) else str(each) for each in column]


class Decoder:
    """Rebuilds what an ``Encoder`` collected. Records refer only to earlier ones."""

    def __init__(self, records: list[dict[str, Any]], arrays: Mapping[str, np.ndarray]) -> None:
        self._arrays = arrays
        self.records: list[Record] = []
        for stored in records:
            self.records.append(self._record(Record._registry[stored["type"]], stored["fields"]))

    def _record(self, kind: Any, stored: dict[str, Any]) -> Record:
        record = object.__new__(kind)
        for field in dataclasses.fields(kind):
            if field.name in stored and field.metadata.get("saved", True):
                value = self.decode(stored[field.name])
            elif field.default_factory is not dataclasses.MISSING:
                value = field.default_factory()
            elif (value := field.default) is dataclasses.MISSING:
                raise KeyError(field.name)
            object.__setattr__(record, field.name, value)
        return record

    def decode(self, stored: Any) -> Any:
        match stored:
            case list():
                return [self.decode(item) for item in stored]
            case {"record": index}:
                return self.records[index]
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"array": kind, "start": start, "shape": shape}:
                flat = self._arrays[kind][start : start + int(np.prod(shape))]
                return flat.reshape(shape).astype(bool if kind == "int8" else kind, copy=False)
            case {"codes": codes, "levels": levels}:
                categories, ordered = pd.Index(self.decode(levels)), stored.get("ordered", False)
                return pd.Categorical.from_codes(self.decode(codes), categories, ordered)
            case {"table": columns, "index": index}:
                return pd.DataFrame(dict(self.decode(columns)), pd.Index(self.decode(index)))
            case dict():
                raise KeyError(next(iter(stored), None))
        return stored
