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
from acss_ppl.regression.covariates import read_covariates
from acss_ppl.tables import Table, read_table, require_aligned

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
    frame = read_table(table, "table")
    require_aligned(table=frame, y=read_table(y, "y"))
    seed = resolve_seed(random_seed)
    read_covariates(frame, True)
    names = pd.Index(frame.names)
    if names.has_duplicates:
        raise ValueError(f"The table has two columns named {names[names.duplicated()][0]!r}.")
    more = None if unlabelled is None else read_table(unlabelled, "unlabelled")
    if more is not None and set(more.names) != set(names):
        raise ValueError("unlabelled must have the same columns as the table.")
    # Starting processes takes seconds, which a small table would not repay.
    n_jobs = cores or (
        joblib.cpu_count() if len(frame) * len(names) ** 2 > _FEWEST_NUMBERS_FOR_WORKERS else 1
    )
    rows = joblib.Parallel(n_jobs)(
        joblib.delayed(_one)(
            frame, name, np.asarray(y), more, resolve_seed(stream(seed, f"column {k}")), options
        )
        for k, name in enumerate(names)
    )
    results = pd.DataFrame(rows, index=names, columns=["statistic", "pvalue", "warning"])
    tested = results["pvalue"].dropna()
    results.insert(
        2, "adjusted_pvalue", pd.Series(_adjusted(tested.to_numpy(), adjust), tested.index)
    )
    warn(f"Column {name!r}: {text}" for name, text in results["warning"].items() if text)
    return results


def _one(
    frame: Table,
    name: Any,
    y: Array,
    more: Table | None,
    seed: int,
    options: dict[str, Any],
) -> tuple[float, float, str]:
    x = frame.columns[frame.names.index(name)]
    if len(x.categories()[1]) == 1:
        return np.nan, np.nan, "Not tested: it is the intercept."
    if len(x.categories()[1]) > 2 and x.is_categorical:
        return (
            np.nan,
            np.nan,
            "Not tested: it has more than two categories. Give crt a PyMC model for it.",
        )
    options = options | {"progressbar": False}
    unlabelled = (
        None
        if more is None
        else (more.columns[more.names.index(name)], more.without(more.names.index(name)))
    )
    with warnings.catch_warnings(), single_threaded_blas():
        warnings.simplefilter("ignore", AcssWarning)
        result = crt(
            x,
            y,
            frame.without(frame.names.index(name)),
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
