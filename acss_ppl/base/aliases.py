"""The types of what users pass, for annotations. A polars column or frame counts as array-like."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

ColumnLike: TypeAlias = ArrayLike | pd.Series | str
"""One value for each row; or, for a Bambi model, the name of a column in its data."""
TableLike: TypeAlias = ColumnLike | pd.DataFrame | Mapping[str, Any] | Sequence[str]
"""One or more columns."""
