"""Checkpoints for the studies, and the thresholds that they are held to."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from scipy import stats

import acss_ppl as acss
from acss_ppl.arrays import Array
from acss_ppl.results.atomic import replace_atomically
from validation.oracle import FALSE_ALARM_RATE

OUTPUT = Path(__file__).parents[1] / "output" / "validation"
SEED = 2026
missed: list[str] = []


def _path(name: str, suffix: str) -> Path:
    OUTPUT.mkdir(parents=True, exist_ok=True)
    return OUTPUT / (re.sub(r"[^\w.]+", "-", name) + suffix)


def calibrated(name: str, model: Any, statistic: Any, n_replicates: int, **options: Any) -> Any:
    return acss.calibrate(
        model,
        statistic,
        n_replicates=n_replicates,
        checkpoint=_path(name, ".json"),
        random_seed=SEED,
        progressbar=False,
        **options,
    )


def remembered(name: str, compute: Callable[[], Any]) -> Array:
    path = _path(name, ".npy")
    if not path.exists():
        values = np.asarray(compute())

        def write(temporary: Path) -> None:
            with temporary.open("wb") as file:
                np.save(file, values)

        replace_atomically(path, write)
    return np.load(path)


def replicated(name: str, replicate: Callable[[int], Any], count: int) -> Array:
    """For studies that `calibrate` cannot run: the outcomes of replicates 0, 1, ..., on all cores."""

    def quietly(number: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", acss.AcssWarning)
            return replicate(number)

    return remembered(
        name,
        lambda: joblib.Parallel(-1)(joblib.delayed(quietly)(number) for number in range(count)),
    )


def require(name: str, holds: bool) -> None:
    if not holds:
        missed.append(name)


def at_most(name: str, rate: float, limit: float, count: int) -> float:
    """Missed only if a true rate of `limit` would give this less than once in 1,000."""
    require(
        f"{name}: {rate:.3f} is above {limit}",
        stats.binom.sf(round(rate * count) - 1, count, limit) > FALSE_ALARM_RATE,
    )
    return float(rate)


def at_least(name: str, rate: float, limit: float, count: int) -> float:
    require(
        f"{name}: {rate:.3f} is below {limit}",
        stats.binom.cdf(round(rate * count), count, limit) > FALSE_ALARM_RATE,
    )
    return float(rate)
