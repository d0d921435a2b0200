"""What the cells of a column mean: numbers, times or labels."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")
_PRINTED_MISSING = frozenset({"", "nan", "NaN", "NaT", "<NA>"})
"""What a blank cell, or `astype(str)`, makes of a missing value. "NA" and "None" can be labels."""
_ISO_DATE = r"\d{4}-\d{2}(-\d{2}([T ].*)?)?"
_LOCAL_NUMBER = re.compile(
    r"[-+\N{MINUS SIGN}]?(\d*,\d+|\d{1,3}([.,'’\s]\d{2,3})*[.,'’\s]\d{3}([.,]\d+)?)([eE][-+]?\d+)?"
)
"""With a decimal comma, or with marks between the thousands."""


def find_missing(cells: Array) -> Array:
    """Return a mask of the cells that are missing or infinite."""
    if cells.dtype.kind in "biuf":
        return ~np.isfinite(cells)
    if cells.dtype.kind == "O":
        return np.fromiter(map(_is_missing, cells), bool, len(cells))
    return pd.isna(cells)


def _is_missing(cell: Any) -> bool:
    """Tell whether a table's cell is empty: None, NA, masked, not finite, or text that stands for NA."""
    if isinstance(cell, str):
        return cell.strip() in _PRINTED_MISSING
    if isinstance(cell, decimal.Decimal):
        return not cell.is_finite()
    if isinstance(cell, float | np.floating):
        return not np.isfinite(cell)
    return cell is np.ma.masked or pd.isna(cell) is True


def as_quantities(cells: Array) -> Array | None:
    """Convert the cells to a NumPy type that sorts exactly; None unless all are numbers, or all are times.

    No cell may be missing.
    """
    if cells.dtype.kind in "biufmM":
        return cells
    types = set(map(type, cells))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(cell_type, kinds) for cell_type in types)

    # NumPy registers its durations as integers, so they come before the numbers.
    if all_are(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(cells).to_numpy()
    if all_are(datetime.date, np.datetime64):
        return pd.to_datetime(cells, utc=True).tz_localize(None).to_numpy()
    if all_are(datetime.time):
        return pd.to_timedelta([cell.replace(tzinfo=None).isoformat() for cell in cells]).to_numpy()
    if all_are(pd.Period) and len({cell.freqstr for cell in cells}) == 1:
        return np.array([cell.ordinal for cell in cells])
    if all_are(numbers.Integral, np.bool_):
        integers = np.array([int(cell) for cell in cells])
        return integers if integers.dtype.kind in "iu" else integers.astype(float)
    if all_are(numbers.Real, decimal.Decimal, np.bool_):
        return cells.astype(float)
    return None


def parse_numbers(cells: Array) -> Array:
    """Return the number that each cell spells, or NaN where it spells no finite one."""
    parsed = pd.to_numeric(pd.Series(cells).astype(str).str.strip(), errors="coerce").to_numpy()
    return parsed if parsed.dtype.kind in "iu" else np.where(np.isfinite(parsed), parsed, np.nan)


def is_local_number(label: Any) -> bool:
    """Tell whether a label is a number in a local spelling, such as "1,5" or "1 234"."""
    return isinstance(label, str) and _LOCAL_NUMBER.fullmatch(label.strip()) is not None


def plain_spelling(label: str) -> str:
    """Return a form that labels share if they differ only by case, spaces or the encoding of accents."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def parse_text(cells: Array) -> Array | None:
    """Return the numbers or ISO dates that the cells spell, or None unless all of them do."""
    parsed = parse_numbers(cells)
    if not np.isnan(parsed).any():
        return parsed
    text = pd.Series(cells).astype(str).str.strip()
    if not text.str.fullmatch(_ISO_DATE).all():
        return None
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return None if dates.isna().any() else dates.dt.tz_localize(None).to_numpy()


def as_floats(quantities: Array) -> Array:
    """Convert quantities to floats: dates to days since 1970, and durations to days."""
    if quantities.dtype.kind not in "mM":
        return quantities.astype(float)
    if np.datetime_data(quantities.dtype)[0] in ("Y", "M"):
        quantities = quantities.astype(f"{quantities.dtype.kind}8[s]")
    return (quantities - _EPOCH if quantities.dtype.kind == "M" else quantities) / _DAY
