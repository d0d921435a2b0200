"""Times `crt` and `crt_columns` with all defaults and on all cores."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import acss_ppl as acss
from benchmarks.cold import cold
from validation.independence_defaults import wide_table
from validation.tables import Rows

MAX_SECONDS_FOR_COLUMNS = 20.0


def _seconds(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", acss.AcssWarning)
        call()
    return time.perf_counter() - started


def timings() -> Rows:
    """Time `crt` on narrow, wide and tall tables, and `crt_columns` on a wide one."""
    rng = np.random.default_rng(0)
    table, y = wide_table(rng)
    wide = partial(acss.crt, y=y, z=table[:, 1:], random_seed=1, progressbar=False)
    narrow = partial(wide, z=table[:, 1:6])
    tall = rng.normal(size=(100_000, 12))
    on_tall = partial(acss.crt, tall[:, 0], tall[:, 1], tall[:, 2:], random_seed=1)
    wide(table[:, 0])  # Numba compiles on the first call after installing, for some ten seconds.
    jobs: dict[str, Callable[[], Any]] = {
        "`crt`, 100 × 5": partial(narrow, table[:, 0]),
        "`crt`, 100 × 5, counts": partial(narrow, rng.poisson(np.exp(table[:, 1]))),
        "`crt`, 100 × 5, yes/no": partial(narrow, table[:, 0] > 0),
        "`crt`, 100 × 199": partial(wide, table[:, 0]),
        "`crt`, 100 × 199, yes/no": partial(wide, table[:, 0] > 0),
        "`crt`, 100,000 × 10": on_tall,
        "the same with `check=False`": partial(on_tall, check=False),
    }
    rows: Rows = [{"call": name, "seconds": f"{_seconds(job):.2f}"} for name, job in jobs.items()]
    seconds = _seconds(partial(acss.crt_columns, table, y, random_seed=1, progressbar=False))
    if seconds > MAX_SECONDS_FOR_COLUMNS:
        warnings.warn(f"crt_columns took over {MAX_SECONDS_FOR_COLUMNS:g} s.", stacklevel=1)
    return [*rows, {"call": "`crt_columns`, 100 × 200", "seconds": f"{seconds:.2f}"}]


TABLES = {"crt-speed": partial(cold, timings)}
