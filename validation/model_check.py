"""`check` on true models: the level of its joint p-value, and of its plots' bands."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import signal, special

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import OUTSIDE
from acss_ppl.results.report import Report
from validation import faults, loo_pit
from validation.running import LEVEL_COUNT, LEVEL_LIMIT, at_most
from validation.scenarios import Scenario, first_order, in_blocks, regression, side_by_side
from validation.tables import Rows

N_COPIES = 39
N = 100
_design = np.random.default_rng(0)
Z = _design.normal(size=(N, 2))
ETA = 0.5 + 0.4 * Z.sum(axis=1)
EVERYTHING = {
    "groups": np.arange(N) // 10,
    "order": np.arange(N) % 10,
    "locations": _design.random((N, 2)),
}
TRUE_MODELS = {
    "normal, with groups, order and locations": Scenario(
        regression("normal", Z), lambda rng: rng.normal(ETA), EVERYTHING
    ),
    "gamma": Scenario(regression("gamma", Z), lambda rng: rng.gamma(3, np.exp(ETA))),
    "Poisson, with groups, order and locations": Scenario(
        regression("Poisson", Z), lambda rng: rng.poisson(np.exp(ETA)), EVERYTHING
    ),
    "logistic": Scenario(
        regression("logistic", Z), lambda rng: rng.binomial(1, special.expit(ETA))
    ),
    "AR(1)": Scenario(
        first_order, lambda rng: signal.lfilter([1], [1, -0.6], rng.normal(0, [2] + [1] * (N - 1)))
    ),
    "two variables": Scenario(
        side_by_side(Z[:50, :1]), lambda rng: {name: rng.normal(Z[:50, 0]) for name in "uv"}
    ),
}


@cache
def _axes() -> Any:
    return Figure().subplots()


def leaves_the_band(report: Report, label: str) -> bool:
    ax = _axes()
    for artist in [*ax.lines, *ax.collections, *ax.patches, *ax.texts]:
        artist.remove()
    ax.containers.clear()
    return OUTSIDE in report.plot(label, ax).get_legend_handles_labels()[1]


def _outcome(scenario: Scenario, number: int) -> list[str]:
    """The joint p-value; then a kind of panel, and whether its curve leaves the band, twice."""
    report = scenario.report(number, N_COPIES)
    kinds = {
        row.check.name if panel == row.check.draw else panel.__name__: row.label
        for row in report.findings.rows
        if row.check and (panel := row.check.panel)
    }
    # The panels take turns, whatever the data show.
    shown = [sorted(kinds)[(2 * number + k) % len(kinds)] for k in (0, 1)] if kinds else []
    drawn = [text for kind in shown for text in (kind, str(leaves_the_band(report, kinds[kind])))]
    return [str(report.pvalue), *(drawn or [""] * 4)]


def _outcomes(name: str) -> Array:
    return in_blocks(f"true {name}", partial(_outcome, TRUE_MODELS[name]), LEVEL_COUNT)


def joint_level() -> Rows:
    rates = {name: np.mean(_outcomes(name)[:, 0].astype(float) <= 0.05) for name in TRUE_MODELS}
    rows = [
        {
            "model": name,
            "rejected": at_most(f"check, {name}", float(rate), LEVEL_LIMIT, LEVEL_COUNT),
        }
        for name, rate in rates.items()
    ]
    pooled = at_most(
        "check, all", float(np.mean(list(rates.values()))), LEVEL_LIMIT, LEVEL_COUNT * len(rates)
    )
    return [*rows, {"model": "all", "rejected": pooled}]


_PANELS = {
    "quantiles": "QQ plot",
    "rootogram": "rootogram",
    "outliers": "outliers",
    "calibration_curve": "calibration curve",
    "trend": "mean along a covariate",
    "unequal_variance": "spread along a covariate",
    "group_means": "means by group",
    "group_variances": "spread by group",
    "autocorrelation": "by lag",
    "spatial": "by distance",
    "correlation": "one variable against another",
}


def bands() -> Rows:
    drawn = np.concatenate([_outcomes(name)[:, 1:].reshape(-1, 2) for name in TRUE_MODELS])
    chosen = {title: drawn[:, 0] == kind for kind, title in _PANELS.items()}
    chosen["all"] = drawn[:, 0] != ""
    return [
        {
            "panel": title,
            "plots": int(rows.sum()),
            "curve leaves the band": at_most(
                f"band, {title}", np.mean(drawn[rows, 1] == "True"), LEVEL_LIMIT, rows.sum()
            ),
        }
        for title, rows in chosen.items()
        if rows.any()
    ]


STUDIES = {
    "check": joint_level,
    "bands": bands,
    "flags": faults.flags,
    "loo-pit": loo_pit.beside_loo_pit,
}
