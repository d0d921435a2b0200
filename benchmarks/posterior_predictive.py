"""The posterior predictive check, which every timing of a model is held against."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import arviz  # noqa: F401  Times are taken after imports, and PyMC 6 imports these lazily.
import numba  # noqa: F401
import pymc as pm

from acss_ppl.model.reading.source import as_source
from benchmarks.cold import CORES, cold, give_up_after, timed


def usual_check(model: Any, cores: int = CORES) -> tuple[float, Any]:
    """The seconds of `pm.sample` alone, and its posterior."""
    with as_source(model).model:
        seconds, trace = timed(pm.sample, chains=2, cores=cores, random_seed=1, progressbar=False)
        pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    return seconds, trace


def _time_it(declare: Callable[[], Any], patience: float) -> float:
    model = as_source(declare()).model
    give_up_after(patience)
    return timed(usual_check, model)[0]


def cold_usual_check(declare: Callable[[], Any], patience: float) -> float | None:
    """Its seconds, or None if they are more than `patience`."""
    return cold(_time_it, declare, patience)


def compared(ours: float, usual: float | None, patience: float = 0.0) -> dict[str, str]:
    return {
        "aCSS (s)": f"{ours:.2f}",
        "posterior predictive (s)": f"{usual:.1f}" if usual else f"over {patience:.0f}",
        "ratio": f"{ours / usual:.2f}" if usual else f"under {ours / patience:.2f}",
    }


def verdict(is_clean: bool) -> dict[str, str]:
    return {"diagnostics": "clean" if is_clean else "warned"}


def ample_patience(ours: float) -> float:
    """Enough to show a ratio of a quarter, and to let quick runs finish."""
    return max(20.0, 4 * ours)
