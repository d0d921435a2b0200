"""Measures the Type I error of `check` on true models: of its joint p-value, and of its plots' bands.

Both tables come from the same reports. Two panels of each report are drawn, and a curve that leaves
its band counts as a rejection.
"""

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
_rng = np.random.default_rng(0)
Z = _rng.normal(size=(N, 2))
ETA = 0.5 + 0.4 * Z.sum(axis=1)
ALL_STRUCTURE = {
    "groups": np.arange(N) // 10,
    "order": np.arange(N) % 10,
    "locations": _rng.random((N, 2)),
}
TRUE_MODELS = {
    "normal, with groups, order and locations": Scenario(
        regression("normal", Z), lambda rng: rng.normal(ETA), ALL_STRUCTURE
    ),
    "gamma": Scenario(regression("gamma", Z), lambda rng: rng.gamma(3, np.exp(ETA))),
    "Poisson, with groups, order and locations": Scenario(
        regression("Poisson", Z), lambda rng: rng.poisson(np.exp(ETA)), ALL_STRUCTURE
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
    """Plot one row of the report, and return whether its curve leaves the band."""
    ax = _axes()
    for artist in [*ax.lines, *ax.collections, *ax.patches, *ax.texts]:
        artist.remove()
    ax.containers.clear()
    return OUTSIDE in report.plot(label, ax).get_legend_handles_labels()[1]


def _labels_by_panel(report: Report) -> dict[str, str]:
    """Return, for each kind of panel that the report has, the label of a row that draws it."""
    labels = {}
    for row in report.findings.rows:
        if row.check and (panel := row.check.panel):
            kind = row.check.name if panel == row.check.draw else panel.__name__
            labels[kind] = row.label
    return labels


def _outcome(scenario: Scenario, number: int) -> list[str]:
    """Return the joint p-value, and for each of two panels its kind and whether it leaves the band."""
    report = scenario.report(number, N_COPIES)
    labels = _labels_by_panel(report)
    outcome = [str(report.pvalue)]
    if not labels:
        return outcome + [""] * 4
    kinds = sorted(labels)
    for k in (0, 1):
        # The panels are taken in rotation, whatever the data show.
        kind = kinds[(2 * number + k) % len(kinds)]
        outcome += [kind, str(leaves_the_band(report, labels[kind]))]
    return outcome


def _outcomes(name: str) -> Array:
    return in_blocks(f"true {name}", partial(_outcome, TRUE_MODELS[name]), LEVEL_COUNT)


def joint_level() -> Rows:
    """Measure how often the joint test rejects each true model at 0.05, and all of them pooled."""
    rates = {}
    for name in TRUE_MODELS:
        pvalues = _outcomes(name)[:, 0].astype(float)
        rate = float(np.mean(pvalues <= 0.05))
        rates[name] = at_most(f"check, {name}", rate, LEVEL_LIMIT, LEVEL_COUNT)
    pooled = float(np.mean(list(rates.values())))
    rates["all"] = at_most("check, all", pooled, LEVEL_LIMIT, LEVEL_COUNT * len(TRUE_MODELS))
    return [{"model": name, "rejected": rate} for name, rate in rates.items()]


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
    """Measure how often a curve leaves its band, for each kind of panel and for all."""
    panels = np.concatenate([_outcomes(name)[:, 1:].reshape(-1, 2) for name in TRUE_MODELS])
    kinds = panels[:, 0]
    is_outside = panels[:, 1] == "True"
    masks = {title: kinds == kind for kind, title in _PANELS.items()}
    masks["all"] = kinds != ""
    rows = []
    for title, mask in masks.items():
        if count := int(mask.sum()):
            rate = at_most(f"band, {title}", np.mean(is_outside[mask]), LEVEL_LIMIT, count)
            rows.append({"panel": title, "plots": count, "curve leaves the band": rate})
    return rows


STUDIES = {
    "check": joint_level,
    "bands": bands,
    "flags": faults.flags,
    "loo-pit": loo_pit.beside_loo_pit,
}
