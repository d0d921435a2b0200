"""Times the *usual check*, against which every timing of a model is set.

That check is `pm.sample` with two chains, followed by `pm.sample_posterior_predictive`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import arviz  # noqa: F401  Times are taken after imports, and PyMC 6 imports these lazily.
import numba  # noqa: F401
import pymc as pm

from acss_ppl.model.reading.source import as_source
from benchmarks.cold import CORES, cold, give_up_after, timed


def usual_check(model: Any, cores: int = CORES) -> tuple[float, Any]:
    """Run the usual check, and return the seconds of `pm.sample` alone and its posterior."""
    with as_source(model).model:
        seconds, trace = timed(pm.sample, chains=2, cores=cores, random_seed=1, progressbar=False)
        pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    return seconds, trace


def _time_usual_check(declare: Callable[[], Any], timeout: float) -> float:
    model = as_source(declare()).model
    give_up_after(timeout)
    return timed(usual_check, model)[0]


def cold_usual_check(declare: Callable[[], Any], timeout: float) -> float | None:
    """Return the seconds of a cold usual check, or None if it takes longer than `timeout`."""
    return cold(_time_usual_check, declare, timeout)


def compared(seconds: float, usual: float | None, timeout: float = 0.0) -> dict[str, str]:
    """Return a table's columns for both times and their ratio. `usual` is None after a timeout."""
    return {
        "aCSS (s)": f"{seconds:.2f}",
        "posterior predictive (s)": f"{usual:.1f}" if usual else f"over {timeout:.0f}",
        "ratio": f"{seconds / usual:.2f}" if usual else f"under {seconds / timeout:.2f}",
    }


def diagnostics(is_clean: bool) -> dict[str, str]:
    """Return a table's column that says whether the timed call gave a warning."""
    return {"diagnostics": "clean" if is_clean else "warned"}


def ample_timeout(seconds: float) -> float:
    """Return a timeout that is enough to show a ratio of a quarter, and to let quick runs finish."""
    return max(20.0, 4 * seconds)
