"""A document as strict JSON, with its arrays packed into one flat buffer for each dtype.

None, booleans, integers, finite floats, text, lists and dicts with text keys are written as JSON has them.
Any other value becomes an object whose key "$type" names one of the types in `_Decoder.tagged`. Decoding
makes nothing but those types, so a file cannot run code. A label of a type that is not among them, such as
an instance of a user's class, is saved as its text; any other such value is a `TypeError`.
"""

from __future__ import annotations

import datetime
import json
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoVerdict

Document = dict[str, Any]
Buffers = dict[str, Array]
"""By the name of a dtype, the flattened arrays of that dtype, end to end."""

_TYPE = "$type"
_SPELLED_AS_TEXT: dict[str, type] = {
    "no verdict": NoVerdict,
    "decimal": Decimal,
    "fraction": Fraction,
    "uuid": UUID,
    "complex": complex,
}
"""Types for which `kind(str(value))` gives the value back."""


def encode(document: Document) -> tuple[str, Buffers]:
    """Return the document's JSON text, and the buffers to which that text refers."""
    encoder = _Encoder()
    header = json.dumps(encoder.value(document), allow_nan=False, separators=(",", ":"))
    return header, {dtype: np.concatenate(parts) for dtype, parts in encoder.parts.items()}


def decode(header: str, buffers: Buffers) -> Document:
    """Undo `encode`. The document's arrays are views of the buffers."""
    return json.loads(header, object_hook=_Decoder(buffers))


def _tagged(type_name: str, **contents: Any) -> dict[str, Any]:
    """Return a JSON object that names the type which its `contents` encode."""
    return {_TYPE: type_name, **contents}


class _Encoder:
    """Turns values into what JSON can hold, and collects their arrays."""

    def __init__(self) -> None:
        self.parts: dict[str, list[Array]] = defaultdict(list)
        self._lengths: Counter[str] = Counter()

    def value(self, value: Any) -> Any:
        """Return any value of a document as strict JSON, with a tag on each type that JSON lacks."""
        if isinstance(value, list):
            return [self.value(item) for item in value]
        if isinstance(value, tuple):
            return _tagged("tuple", items=self.value(list(value)))
        if isinstance(value, Mapping):
            return self._mapping(value)
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, pd.DataFrame):
            return self._frame(value)
        if isinstance(value, pd.Series):
            column = self._column(value)
            index = self._index(value.index)
            return _tagged("series", values=column, index=index, name=self._label(value.name))
        if isinstance(value, pd.Index):
            return self._index(value)
        return self._scalar(value)

    def _label(self, label: Any) -> Any:
        """Encode a label as its own type if that can be saved, and else as text."""
        try:
            return self.value(label)
        except TypeError:
            return str(label)

    def _mapping(self, mapping: Mapping[Any, Any]) -> dict[str, Any]:
        if all(type(key) is str and key != _TYPE for key in mapping):
            return {key: self.value(item) for key, item in mapping.items()}
        return _tagged("mapping", items=self.value([list(pair) for pair in mapping.items()]))

    def _array(self, array: Array) -> dict[str, Any]:
        """Append an array of numbers or times to its dtype's buffer, and return a tag that points there.

        An array of labels is written in the JSON itself.
        """
        shape = list(array.shape)
        if array.dtype.kind not in "biufmM":
            items = [self._label(label) for label in array.ravel().tolist()]
            return _tagged("array of labels", items=items, dtype=array.dtype.str, shape=shape)
        numbers = array.ravel().view(np.int64) if array.dtype.kind in "mM" else array.ravel()
        buffer = numbers.dtype.name
        start = self._lengths[buffer]
        self.parts[buffer].append(numbers)
        self._lengths[buffer] += numbers.size
        return _tagged("array", buffer=buffer, start=start, dtype=array.dtype.name, shape=shape)

    def _frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Encode a data frame column by column, with its index, its columns' labels and its `attrs`."""
        return _tagged(
            "frame",
            values=[self._column(column) for _, column in frame.items()],
            index=self._index(frame.index),
            columns=self._index(frame.columns),
            attrs=self.value(frame.attrs),
        )

    def _index(self, index: pd.Index) -> dict[str, Any]:
        """Encode a pandas index: a range by its ends, a MultiIndex level by level, and any
        other by values.
        """
        if isinstance(index, pd.MultiIndex):
            levels = [self._index(index.get_level_values(k)) for k in range(index.nlevels)]
            return _tagged("multi-index", levels=levels)
        name = self._label(index.name)
        if isinstance(index, pd.RangeIndex):
            return _tagged("range", start=index.start, stop=index.stop, step=index.step, name=name)
        return _tagged("index", values=self._column(index), name=name)

    def _column(self, column: pd.Series | pd.Index) -> dict[str, Any]:
        """Encode the values of a series or an index, with their dtype."""
        dtype = column.dtype
        if isinstance(dtype, np.dtype):
            return self._array(column.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self._array(pd.Categorical(column).codes)
            categories = self._index(dtype.categories)
            return _tagged("categorical", codes=codes, categories=categories, ordered=dtype.ordered)
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = self._array(pd.DatetimeIndex(column).tz_convert(None).to_numpy())
            return _tagged("zoned times", utc=utc, zone=_name_of_zone(dtype.tz))
        items = [self._label(label) for label in column.tolist()]
        return _tagged("column", items=items, dtype=_name_of_dtype(dtype))

    def _scalar(self, value: Any) -> Any:
        """Encode one value: as itself if JSON can hold it, and else with a tag, as for NaN, NA and times."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            return _tagged("numpy time", count=int(value.astype(np.int64)), dtype=value.dtype.name)
        if isinstance(value, np.generic):
            value = value.item()
        for type_name, kind in _SPELLED_AS_TEXT.items():
            if isinstance(value, kind):
                return _tagged(type_name, text=str(value))
        if isinstance(value, float) and not math.isfinite(value):
            return _tagged("float", text=str(value))
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if value is pd.NA or value is pd.NaT:
            return _tagged("NA" if value is pd.NA else "NaT")
        if isinstance(value, bytes):
            return _tagged("bytes", hex=value.hex())
        if isinstance(value, pd.Interval):
            ends = self.value([value.left, value.right])
            return _tagged("interval", ends=ends, closed=value.closed)
        return self._time(value)

    def _time(self, value: Any) -> dict[str, Any]:
        """Encode a date, a time, a duration or a period with its type. Any other type raises `TypeError`."""
        if isinstance(value, datetime.datetime):
            type_name = "timestamp" if isinstance(value, pd.Timestamp) else "datetime"
            utc = self._scalar(pd.Timestamp(value).to_datetime64())
            return _tagged(type_name, utc=utc, zone=_name_of_zone(value.tzinfo))
        if isinstance(value, pd.Timedelta):
            return _tagged("pandas timedelta", duration=self._scalar(value.to_timedelta64()))
        if isinstance(value, datetime.timedelta):
            return _tagged("timedelta", parts=[value.days, value.seconds, value.microseconds])
        if isinstance(value, datetime.date):
            return _tagged("date", text=value.isoformat())
        if isinstance(value, datetime.time):
            return _tagged("time", text=value.isoformat())
        if isinstance(value, pd.Period):
            return _tagged("period", ordinal=value.ordinal, frequency=value.freqstr)
        raise TypeError(f"A value of type {type(value).__name__} cannot be saved.")


def _name_of_zone(zone: datetime.tzinfo | None) -> str | None:
    """Return a name by which pandas finds the zone. Times in a zone without one come back in UTC."""
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)


def _name_of_dtype(dtype: Any) -> str:
    """Return a name by which pandas finds the dtype. Values of one without come back as objects."""
    try:
        pd.api.types.pandas_dtype(str(dtype))
    except (TypeError, NotImplementedError):
        return "object"
    return str(dtype)


class _Decoder:
    """The `object_hook` of `json.loads`, which calls it on the innermost objects first."""

    def __init__(self, buffers: Buffers) -> None:
        self._buffers = buffers

    def __call__(self, saved: dict[str, Any]) -> Any:
        return self.tagged(saved[_TYPE], saved) if _TYPE in saved else saved

    def tagged(self, type_name: str, saved: dict[str, Any]) -> Any:
        """Make the value of this type from its saved parts, which are decoded already."""
        if type_name in _SPELLED_AS_TEXT:
            return _SPELLED_AS_TEXT[type_name](saved["text"])
        match type_name:
            case "tuple":
                return tuple(saved["items"])
            case "mapping":
                return dict(saved["items"])
            case "array":
                stop = saved["start"] + math.prod(saved["shape"])
                numbers = self._buffers[saved["buffer"]][saved["start"] : stop]
                return numbers.view(saved["dtype"]).reshape(saved["shape"])
            case "array of labels":
                return _objects(saved["items"]).astype(saved["dtype"]).reshape(saved["shape"])
            case "frame":
                return _frame(saved)
            case "series":
                values = saved["values"]
                return pd.Series(values, saved["index"], values.dtype, saved["name"])
            case "index":
                values = saved["values"]
                return pd.Index(values, values.dtype, name=saved["name"], tupleize_cols=False)
            case "multi-index":
                return pd.MultiIndex.from_arrays(saved["levels"])
            case "range":
                return pd.RangeIndex(
                    saved["start"], saved["stop"], saved["step"], name=saved["name"]
                )
            case "categorical":
                return pd.Categorical.from_codes(
                    saved["codes"], saved["categories"], saved["ordered"]
                )
            case "zoned times":
                return pd.DatetimeIndex(saved["utc"], tz="UTC").tz_convert(saved["zone"]).array
            case "column":
                return pd.array(_objects(saved["items"]), dtype=saved["dtype"])
            case "float":
                return float(saved["text"])
            case "NA":
                return pd.NA
            case "NaT":
                return pd.NaT
            case "bytes":
                return bytes.fromhex(saved["hex"])
            case "interval":
                return pd.Interval(*saved["ends"], closed=saved["closed"])
            case "numpy time":
                return np.int64(saved["count"]).view(saved["dtype"])
            case "timestamp":
                return _timestamp(saved)
            case "datetime":
                return _timestamp(saved).to_pydatetime()
            case "pandas timedelta":
                return pd.Timedelta(saved["duration"])
            case "timedelta":
                return datetime.timedelta(*saved["parts"])
            case "date":
                return datetime.date.fromisoformat(saved["text"])
            case "time":
                return datetime.time.fromisoformat(saved["text"])
            case "period":
                return pd.Period(ordinal=saved["ordinal"], freq=saved["frequency"])
        raise ValueError(f"A saved value has the unknown type {type_name!r}. Upgrade acss_ppl.")


def _objects(items: list[Any]) -> Array:
    """Return a vector of the items, also where they are tuples of one length."""
    return np.fromiter(items, dtype=object, count=len(items))


def _timestamp(saved: dict[str, Any]) -> pd.Timestamp:
    moment = pd.Timestamp(saved["utc"])
    return moment if saved["zone"] is None else moment.tz_localize("UTC").tz_convert(saved["zone"])


def _frame(saved: dict[str, Any]) -> pd.DataFrame:
    """Rebuild a data frame from its decoded columns, index, labels and `attrs`."""
    # The labels are set last, since pandas would align on them, and they may repeat.
    columns = {k: pd.Series(values, dtype=values.dtype) for k, values in enumerate(saved["values"])}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(saved["index"])))
    frame.index = saved["index"]
    frame.columns = saved["columns"]
    frame.attrs = saved["attrs"]
    return frame
