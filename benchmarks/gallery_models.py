"""Times a cold `check` of every model in the gallery, beside the posterior predictive check."""

from __future__ import annotations

import statistics
from functools import cache

from benchmarks.checks import Timing, time_check
from benchmarks.cold import cold
from benchmarks.phases import PROFILE, longest
from benchmarks.posterior_predictive import cold_usual_check, compared
from validation import gallery
from validation.tables import Rows

TIMEOUT_RATIO = 2
"""The usual check is stopped once it has taken so many times as long as `check`."""
_N_LISTED = 5


@cache
def _measured() -> dict[str, tuple[Timing, float | None]]:
    """Return each model's timing, and the seconds of its usual check unless that was stopped."""
    runs = {}
    for name, declare in gallery.MODELS.items():
        timing = cold(time_check, declare)
        usual = cold_usual_check(declare, TIMEOUT_RATIO * timing.seconds)
        runs[name] = timing, usual
        print(name, timing, usual, flush=True)
    return runs


def _ratio(timing: Timing, usual: float | None) -> float:
    """Return the time of `check` over that of the usual check, or zero if that was stopped."""
    return timing.seconds / usual if usual else 0.0


def summary() -> Rows:
    """Summarise the times of all the models in one row."""
    runs = _measured().values()
    seconds = [timing.seconds for timing, _ in runs]
    ratios = [_ratio(timing, usual) for timing, usual in runs]
    return [
        {
            "models": len(runs),
            "median (s)": f"{statistics.median(seconds):.1f}",
            "longest (s)": f"{max(seconds):.1f}",
            "ratio under 0.5": sum(ratio < 1 / TIMEOUT_RATIO for ratio in ratios),
            "ratio over 1": sum(ratio > 1 for ratio in ratios),
            "warned": sum(not timing.is_clean for timing, _ in runs),
        }
    ]


def slowest() -> Rows:
    """List the longest runs, and all others that take over half of the usual check's time."""
    runs = _measured()
    longest_first = sorted(runs, key=lambda name: -runs[name][0].seconds)
    rows = []
    for position, name in enumerate(longest_first):
        timing, usual = runs[name]
        if position < _N_LISTED or _ratio(timing, usual) >= 1 / TIMEOUT_RATIO:
            times = compared(timing.seconds, usual, TIMEOUT_RATIO * timing.seconds)
            rows.append({"model": name, **times, PROFILE: longest(timing.phases)})
    return rows


TABLES = {"catalogue": summary, "slowest": slowest}
