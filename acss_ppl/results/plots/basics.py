"""Plots. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import COPIES, DATA, MOST_BARS, plot_label
from acss_ppl.checks.envelope import global_envelope

_UNIFORM_SAMPLES = 2000
_MOST_INFLUENTIAL = 12


def new_axes(rows: int = 1, columns: int = 1, width: float = 6.0) -> Any:
    """Return a two-dimensional array of axes in a new figure, each `width` inches wide."""
    import matplotlib.pyplot as plt

    return plt.subplots(
        rows, columns, figsize=(width * columns, 3.6 * rows), layout="constrained", squeeze=False
    )[1]


def plot_histogram(ax: Any, observed: float, values: Array, weights: Array) -> None:
    """Draw a statistic's weighted values on the copies, and a line at its observed value."""
    if values.size:
        is_count = np.all(values % 1 == 0) and np.ptp(values) < MOST_BARS
        bins = np.arange(values.min() - 0.5, values.max() + 1) if is_count else 30
        ax.hist(values, bins, weights=weights, color=COPIES, ec="white", lw=0.4, label="copies")
    ax.axvline(observed, color=DATA, linewidth=2, label="observed")
    ax.set_yticks([])
    ax.spines[["left", "right", "top"]].set_visible(False)


def plot_null(result: Any, ax: Any = None) -> Any:
    """Draw a result's null distribution, and return the axes."""
    ax = new_axes()[0, 0] if ax is None else ax
    if result.closed_form_null is not None:
        grid = np.linspace(
            result.closed_form_null.ppf(0.0005), result.closed_form_null.ppf(0.9995), 200
        )
        ax.fill_between(
            grid, result.closed_form_null.pdf(grid), color=COPIES, label="null distribution"
        )
    # `initial` serves a closed form, which has no weights.
    weights = np.exp(result.log_weights - result.log_weights.max(initial=-700))
    plot_histogram(ax, result.statistic, result.null_distribution, weights)
    doubt = " (see warnings)" if result.warnings else ""
    verdict = f"p = {result.pvalue:.3g}, {result.alternative}"
    if np.isnan(result.pvalue):
        verdict = "no verdict"
    ax.set(xlabel=plot_label(result.statistic_name), title=verdict + doubt)
    ax.legend(frameon=False)
    return ax


def plot_pvalues(pvalues: Array, ax: Any = None, label: str = "p-values") -> Any:
    """Draw the p-values' distribution function, over a band that wholly holds 95% of uniform samples'."""
    ax = new_axes(width=4.2)[0, 0] if ax is None else ax
    grid = np.linspace(0, 1, 201)
    count = len(pvalues)
    # The band is drawn once, so that further calls can add curves to the same axes.
    if not ax.lines:
        cells = np.random.default_rng(0).multinomial(count, np.diff(grid), _UNIFORM_SAMPLES)
        curves = np.pad(cells.cumsum(axis=1), [(0, 0), (1, 0)]) / count
        band = global_envelope(curves, np.ones(len(curves)))
        ax.fill_between(grid, *band, color=COPIES, label="if calibrated (95%)")
    ax.step(
        [0, *np.sort(pvalues), 1],
        [0, *np.arange(1, count + 1) / count, 1],
        where="post",
        label=plot_label(label),
        color=None if ax.lines else DATA,
    )
    ax.set(xlabel="level", ylabel="rejection rate", xlim=(0, 1), ylim=(0, 1.01))
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_influence(table: Any, ax: Any = None) -> Any:
    """Draw the largest shifts. Those that a right model's copies seldom reach stand out."""
    if table.empty:
        raise ValueError(f"There is no influence to plot, because {table.attrs['reason']}.")
    ax = new_axes()[0, 0] if ax is None else ax
    top = table.iloc[:_MOST_INFLUENTIAL][::-1]
    labels = [
        plot_label(f"{row['kind']} {label}, on {row['parameter']}") for label, row in top.iterrows()
    ]
    for is_rare, colour, label in (
        (False, COPIES, "as in the copies"),
        (True, DATA, "beyond 95% of them"),
    ):
        if (places := np.flatnonzero((top["pvalue"] <= 0.05) == is_rare)).size:
            ax.barh(places, top["shift"].iloc[places], color=colour, label=label)
    ax.set_yticks(range(len(top)), labels)
    ax.set(xlabel="shift when left out (standard deviations)", title="What the estimates rest on")
    ax.spines[["right", "top"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    return ax
