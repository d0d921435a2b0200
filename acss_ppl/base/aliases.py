"""The types of what users pass, for annotations. A polars column or frame counts as array-like.

Aliases that name an optional library are strings, so that nothing imports it to read them.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import arviz as az
    import xarray as xr

ColumnLike: TypeAlias = ArrayLike | pd.Series | str
"""One value for each row; or, for a Bambi model, the name of a column in its data."""
TableLike: TypeAlias = ColumnLike | pd.DataFrame | Mapping[str, ColumnLike] | Sequence[str]
"""One or more columns."""
DataLike: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""One data set: an array, or arrays by name if several variables are observed."""
GroupsLike: TypeAlias = Sequence[Hashable] | Sequence[Sequence[int]] | np.ndarray
"""Groups of coefficients: a label for each coefficient, or a list of positions for each group."""
FilePath: TypeAlias = str | os.PathLike[str]

ArvizData: TypeAlias = "az.InferenceData | xr.DataTree"
"""What `pm.sample` returns: the first under ArviZ 0, and the second under ArviZ 1."""
PosteriorDraws: TypeAlias = "ArvizData | Mapping[str, ArrayLike] | FilePath | Sequence[FilePath]"
"""A fit: ArviZ data or draws by name; for a Stan program, also CmdStanPy's fit or its CSV files."""
PosteriorLike: TypeAlias = "PosteriorDraws | Callable[[Any, np.random.Generator], PosteriorDraws]"
"""A fit; or, for a `Simulated` model, a function of `(data, rng)` that returns one."""
