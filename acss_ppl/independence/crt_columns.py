"""Tests each column of a table against y, given all the others."""

from __future__ import annotations

import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import stats

from acss_ppl.arrays import Array, Seed, resolve_seed, stream
from acss_ppl.errors import AcssWarning, require_choice, require_count, warn
from acss_ppl.independence.crt import crt
from acss_ppl.parallel import single_threaded_blas
from acss_ppl.tables import as_design, as_frame, require_aligned

_FEWEST_NUMBERS_FOR_WORKERS = 200_000


def crt_columns(
    table: Any,
    y: Any,
    *,
    adjust: str = "holm",
    unlabelled: Any = None,
    cores: int | None = None,
    random_seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Run `crt` with each column as x and the rest as z.

    Parameters
    ----------
    adjust
        "holm" bounds the chance of any false rejection; "bh" and "by" bound the false discovery
        rate, "by" under any dependence.
    unlabelled
        Further rows of the table that have no y.
    options
        Passed on to `crt`.

    Returns
    -------
    A row for each column: `statistic`, `pvalue`, `adjusted_pvalue` and `warning`. A column with
    more than two categories is conditioned on but not tested; its p-value is NaN.
    """
    require_choice("adjust", adjust, ("holm", "bh", "by"))
    if cores is not None:
        require_count("cores", cores)
    require_aligned(table=table, y=y)
    frame, seed = as_frame(table, "table"), resolve_seed(random_seed)
    as_design(frame, True, "table")
    if frame.columns.has_duplicates:
        raise ValueError(
            f"The table has two columns named {frame.columns[frame.columns.duplicated()][0]!r}."
        )
    more = None if unlabelled is None else as_frame(unlabelled, "unlabelled")
    if more is not None and set(more.columns) != set(frame.columns):
        raise ValueError("unlabelled must have the same columns as the table.")
    # Starting processes takes seconds, which a small table would not repay.
    n_jobs = cores or (
        joblib.cpu_count() if frame.size * frame.shape[1] > _FEWEST_NUMBERS_FOR_WORKERS else 1
    )
    rows = joblib.Parallel(n_jobs)(
        joblib.delayed(_one)(
            frame, name, np.asarray(y), more, resolve_seed(stream(seed, f"column {k}")), options
        )
        for k, name in enumerate(frame.columns)
    )
    results = pd.DataFrame(rows, index=frame.columns, columns=["statistic", "pvalue", "warning"])
    tested = results["pvalue"].dropna()
    results.insert(
        2, "adjusted_pvalue", pd.Series(_adjusted(tested.to_numpy(), adjust), tested.index)
    )
    warn(f"Column {name!r}: {text}" for name, text in results["warning"].items() if text)
    return results


def _one(
    frame: pd.DataFrame,
    name: Any,
    y: Array,
    more: pd.DataFrame | None,
    seed: int,
    options: dict[str, Any],
) -> tuple[float, float, str]:
    x = frame[name]
    if x.nunique() == 1:
        return np.nan, np.nan, "Not tested: it is the intercept."
    if x.nunique() > 2 and not pd.api.types.is_numeric_dtype(x):
        return (
            np.nan,
            np.nan,
            "Not tested: it has more than two categories. Give crt a PyMC model for it.",
        )
    options = options | {"progressbar": False}
    unlabelled = None if more is None else (more[name], more.drop(columns=name))
    with warnings.catch_warnings(), single_threaded_blas():
        warnings.simplefilter("ignore", AcssWarning)
        result = crt(
            x,
            y,
            frame.drop(columns=name),
            unlabelled=unlabelled,
            random_seed=seed,
            cores=1,
            **options,
        )
    return result.statistic, result.pvalue, " ".join(result.warnings)


def _adjusted(pvalues: Array, method: str) -> Array:
    if method != "holm":
        return stats.false_discovery_control(pvalues, method=method)
    order, adjusted = np.argsort(pvalues), np.empty(pvalues.size)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(pvalues.size, 0, -1))
    return np.minimum(adjusted, 1)
