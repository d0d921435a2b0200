"""Every model of the gallery: a cold `check` beside the usual one."""

from __future__ import annotations

import statistics
from functools import cache

from benchmarks.checks import Timing, time_check
from benchmarks.cold import cold
from benchmarks.phases import PROFILE, longest
from benchmarks.posterior_predictive import cold_usual_check, compared
from validation import gallery
from validation.tables import Rows

PATIENCE = 2
"""The usual check is stopped once it has taken so many times as long."""
_N_LISTED = 5


@cache
def _measured() -> dict[str, tuple[Timing, float | None]]:
    found = {}
    for name, declare in gallery.MODELS.items():
        ours = cold(time_check, declare)
        found[name] = ours, cold_usual_check(declare, PATIENCE * ours.seconds)
        print(name, *found[name], flush=True)
    return found


def _ratio(ours: Timing, usual: float | None) -> float:
    """Zero where the usual check was stopped."""
    return ours.seconds / usual if usual else 0.0


def summary() -> Rows:
    runs = _measured().values()
    seconds, ratios = [ours.seconds for ours, _ in runs], [_ratio(*run) for run in runs]
    return [
        {
            "models": len(runs),
            "median (s)": f"{statistics.median(seconds):.1f}",
            "longest (s)": f"{max(seconds):.1f}",
            "ratio under 0.5": sum(ratio < 1 / PATIENCE for ratio in ratios),
            "ratio over 1": sum(ratio > 1 for ratio in ratios),
            "warned": sum(not ours.is_clean for ours, _ in runs),
        }
    ]


def slowest() -> Rows:
    """The longest runs, and all others that take over half of the usual check's time."""
    runs = _measured()
    names = sorted(runs, key=lambda name: -runs[name][0].seconds)
    return [
        {"model": name}
        | compared(ours.seconds, usual, PATIENCE * ours.seconds)
        | {PROFILE: longest(ours.phases)}
        for place, name in enumerate(names)
        for ours, usual in [runs[name]]
        if place < _N_LISTED or _ratio(ours, usual) >= 1 / PATIENCE
    ]


TABLES = {"catalogue": summary, "slowest": slowest}
