"""`mend` beside one `pm.sample` of the model that it returns, whose means also check its estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm

import acss_ppl as acss
from benchmarks.cold import CORES, cold, timed
from validation.analyses import ANALYSES
from validation.tables import Rows

NAMES = ("quine", "cbpp", "Prestige", "engel", "epil")


def mended(name: str, **options: Any) -> Any:
    """With its print, for which the estimates and their robust intervals are worked out."""
    analysis = ANALYSES[name]
    found = acss.mend(
        analysis.model(), **analysis.given(), random_seed=1, progressbar=False, **options
    )
    return found, str(found)


def _time_mend(name: str) -> tuple[float, Any]:
    return timed(mended, name, cores=CORES)


def _time_sampling(result: Any) -> tuple[float, float]:
    seconds, fit = timed(
        pm.sample, model=result.model, chains=4, cores=CORES, random_seed=1, progressbar=False
    )
    gaps = [
        abs(mean - float(fit.posterior[name].mean())) / float(fit.posterior[name].std())
        for name, mean in result.estimates["after"].items()
    ]
    return seconds, max(gaps, default=np.nan)


def mending() -> Rows:
    rows: Rows = []
    for name in NAMES:
        ours, (result, _) = cold(_time_mend, name)
        usual, gap = cold(_time_sampling, result)
        rows.append(
            {
                "data": f"`{ANALYSES[name].source}`",
                "changes": len(result.steps),
                "`mend` (s)": f"{ours:.1f}",
                "`pm.sample` (s)": f"{usual:.1f}",
                "ratio": ours / usual,
                "largest gap in a mean (sd)": "" if np.isnan(gap) else f"{gap:.2f}",
            }
        )
    return [
        *rows,
        {"data": "**median**", "ratio": float(np.median([row["ratio"] for row in rows]))},
    ]


TABLES = {"mend_speed": mending}
