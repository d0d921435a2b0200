"""Values, and above all the labels of tables, keep their types through a file's encoding."""

import datetime as dt
import json
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

from acss_ppl.base.errors import NoVerdict
from acss_ppl.results.files.values import decode, encode

LABELS = [
    0, "0", 2**70, 1.5, np.inf, True, None, pd.NA, pd.NaT, b"\x00", "nul \0 \udc80", NoVerdict("why"),
    ("a", 1), ("a", (2, dt.date(2020, 1, 1))), Decimal("1.10"), Fraction(1, 3), 1 + 2j, UUID(int=5),
    dt.date(1066, 10, 14), dt.time(8, 30), dt.timedelta(days=-2, microseconds=1),
    dt.datetime(1500, 1, 1, 12), dt.datetime(2020, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo")),
    pd.Timestamp("2020-01-01 00:00:00.000000001"), pd.Timestamp("2020-06-01", tz="+05:30"),
    pd.Timedelta(1, "ns"), pd.Period("2020Q2"), pd.Interval(0, 1.5, "left"),
    np.datetime64("1000-01-01"), np.timedelta64(3, "h"),
]  # fmt: skip
INDEXES = {
    "mixed": pd.Index(LABELS, dtype=object, name=("a", 1)),
    "tuples": pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
    "text as objects": pd.Index(["a", "b"], dtype=object),
    "text": pd.Index(["a", None, "a"], name="site"),
    "range": pd.RangeIndex(10, 2, -3, name=0),
    "integers": pd.Index(np.array([2**63 + 1, 1], np.uint64)),
    "nullable": pd.Index([1, None], dtype="Int32"),
    "booleans": pd.Index([True, False]),
    "dates": pd.DatetimeIndex(np.array(["1500-01-01", "NaT"], "M8[s]")),
    "clock change": pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Paris"),
    "durations": pd.to_timedelta([1, 2], "D"),
    "periods": pd.period_range("2020-01", periods=3, freq="M"),
    "intervals": pd.interval_range(0, 3),
    "categories": pd.CategoricalIndex(["low", None], categories=["low", "high"], ordered=True),
    "bins": pd.CategoricalIndex(pd.cut([1, 5], [0, 2, 9])),
    "levels": pd.MultiIndex.from_product(
        [[2, 1], pd.date_range("2020", periods=2)], names=["a", 1]
    ),
    "one level": pd.MultiIndex.from_tuples([("a",), ("b",)]),
    "empty": pd.Index([], name="parameter"),
}


def round_trip(value):
    header, buffers = encode({"value": value})
    json.loads(header, parse_constant=pytest.fail)  # NaN and Infinity are not JSON.
    return decode(header, buffers)["value"]


@pytest.mark.parametrize("label", LABELS, ids=ascii)
def test_a_label_keeps_its_value_and_its_type(label):
    opened = round_trip(label)
    assert (type(opened), str(opened)) == (type(label), str(label))


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_an_index_comes_back_as_row_labels_as_column_labels_and_as_a_column(index):
    frame = pd.DataFrame({"number": np.arange(len(index)), 7: np.nan}, index)
    transposed = frame.T
    frame["label"] = pd.Series(index.to_flat_index(), dtype=index.dtype).array
    frame.attrs = {"allows_for": ("site",)}
    for table in (frame, transposed):
        opened = round_trip(table)
        pd.testing.assert_frame_equal(
            opened, table, check_index_type=True, check_column_type=True, check_freq=False
        )
        assert opened.attrs == table.attrs
        assert list(map(type, opened.index)) == list(map(type, table.index))
    pd.testing.assert_series_equal(round_trip(frame[7]), frame[7], check_freq=False)


def test_arrays_keep_their_dtypes_and_shapes():
    arrays = [
        np.arange(6.0).reshape(2, 3).T, np.ones((3, 0)), np.array(2.5), np.float32([np.nan]),
        np.array([[True], [False]]), np.arange(4), np.array(["2020"], "M8[D]"), np.array(["a", "bc"]),
    ]  # fmt: skip
    for opened, array in zip(round_trip(arrays), arrays, strict=True):
        np.testing.assert_array_equal(opened, array, strict=True)


@pytest.mark.parametrize(
    "mapping", [{"$type": "tuple", "items": [1]}, {1: "a", "1": "b", (1, 2): None}]
)
def test_any_key_of_a_dict_stays_a_key(mapping):
    assert round_trip(mapping) == mapping


def test_times_in_a_zone_with_no_name_stay_the_same_moments():
    times = pd.date_range("2020", periods=2, tz=dateutil.tz.tzoffset("local", 3600))
    assert round_trip(times).tolist() == times.tolist()


def test_an_unknown_type_is_text_as_a_label_and_is_refused_elsewhere():
    class Site:
        def __str__(self):
            return "a site"

    assert round_trip(pd.Index([Site(), 1])).tolist() == ["a site", 1]
    with pytest.raises(TypeError, match="type Site cannot be saved"):
        round_trip(Site())
