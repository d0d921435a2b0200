"""Checkpoints for the studies, and the thresholds that they are held to."""

from __future__ import annotations

import itertools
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
from validation.tables import ROOT, source_digest

OUTPUT = ROOT / "output" / "validation" / source_digest()
"""So a study resumes only on the code that began it."""
SEED = 2026
CONFIDENCE = 0.95
"""With which a study must rule out a plainly wrong rate."""
_PLAINLY_WRONG = 1.5
"""Times a limit's odds. For a limit of 0.07 that is 0.10, twice the nominal level."""
POWER_COUNT = 200
"""For a power that is far from its limit. The standard error is at most 0.035."""
missed: list[str] = []
undecided: list[str] = []
"""Rates that neither miss their limit nor rule out a plainly wrong one: too few replicates."""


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


def plainly_above(limit: float) -> float:
    return _PLAINLY_WRONG * limit / (1 + (_PLAINLY_WRONG - 1) * limit)


def upper_bound(events: int, count: int) -> float:
    """Clopper and Pearson's, one-sided."""
    return float(stats.beta.ppf(CONFIDENCE, events + 1, count - events)) if events < count else 1.0


def replicates_for(rate: float, limit: float) -> int:
    """So many, in fifties, leave a true `rate` undecided against `limit` under once in 1,000."""
    if rate > limit:  # The limit is a least power.
        return replicates_for(1 - rate, 1 - limit)
    for count in itertools.count(50, 50):
        unlucky = int(stats.binom.isf(FALSE_ALARM_RATE, count, rate))
        if upper_bound(unlucky, count) < plainly_above(limit):
            break
    return count


LEVEL_LIMIT = 0.07
"""For a test at 0.05."""
LEVEL_COUNT = replicates_for(0.05, LEVEL_LIMIT)


def _judge(claim: str, events: int, count: int, limit: float) -> None:
    """Not being significantly over a limit shows nothing, if the study could not have seen it."""
    if stats.binom.sf(events - 1, count, limit) <= FALSE_ALARM_RATE:
        missed.append(claim)
    elif upper_bound(events, count) >= plainly_above(limit):
        undecided.append(claim)


def at_most(name: str, rate: float, limit: float, count: int) -> float:
    claim = f"{name}: {rate:.3f} of {count} replicates, against at most {limit}"
    _judge(claim, round(rate * count), count, limit)
    return float(rate)


def at_least(name: str, rate: float, limit: float, count: int) -> float:
    claim = f"{name}: {rate:.3f} of {count} replicates, against at least {limit}"
    _judge(claim, count - round(rate * count), count, 1 - limit)
    return float(rate)
