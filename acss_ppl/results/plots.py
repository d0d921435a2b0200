"""Plots. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from acss_ppl.arrays import Array
from acss_ppl.results.display import plot_label
from acss_ppl.statistics.context import Evidence

COPIES, DATA = "#8fb3d9", "#b2182b"
_MOST_POINTS = 2000
_MOST_BARS = 60


def new_axes(rows: int = 1, columns: int = 1, width: float = 6.0) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(
        rows, columns, figsize=(width * columns, 3.6 * rows), layout="constrained", squeeze=False
    )[1]


def plot_null(result: Any, ax: Any = None) -> Any:
    ax = new_axes()[0, 0] if ax is None else ax
    values = result.null_distribution
    if result.null_law is not None:
        grid = np.linspace(result.null_law.ppf(0.0005), result.null_law.ppf(0.9995), 200)
        ax.fill_between(grid, result.null_law.pdf(grid), color=COPIES, label="null distribution")
    elif values.size:
        is_count = np.all(values % 1 == 0) and np.ptp(values) < _MOST_BARS
        bins = np.arange(values.min() - 0.5, values.max() + 1) if is_count else 30
        weights = np.exp(result.log_weights - max(result.log_weights.max(), -700))
        ax.hist(
            values,
            bins=bins,
            weights=weights,
            color=COPIES,
            edgecolor="white",
            linewidth=0.4,
            label="copies",
        )
    ax.axvline(result.statistic, color=DATA, linewidth=2, label="observed")
    doubt = " (see warnings)" if result.warnings else ""
    ax.set(
        xlabel=plot_label(result.statistic_name),
        yticks=[],
        title=f"p = {result.pvalue:.3g}, {result.alternative}{doubt}",
    )
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.legend(frameon=False)
    return ax


def _envelope(curves: Array, weights: Array) -> Array:
    """A pointwise 95% band from the copies, which are all rows but the first."""
    return np.quantile(
        curves[1:], [0.025, 0.5, 0.975], axis=0, weights=weights[1:] + 1e-300, method="inverted_cdf"
    )


def plot_qq(ax: Any, evidence: Evidence, weights: Array) -> None:
    n = evidence.x.shape[1]
    shown = np.unique(np.linspace(0, n - 1, _MOST_POINTS).round().astype(int))
    expected, curves = special.ndtri((shown + 0.5) / n), np.sort(evidence.scores, axis=1)[:, shown]
    low, _, high = _envelope(curves, weights)
    ax.fill_between(expected, low, high, color=COPIES, label="95% of copies")
    ax.plot(expected, curves[0], ".", color=DATA, markersize=4, label="observed")
    ax.set(xlabel="normal quantile", ylabel="residual", title="Residuals' distribution")
    ax.legend(frameon=False)


def plot_rootogram(ax: Any, evidence: Evidence, weights: Array) -> None:
    low, high = (
        min(evidence.x[0].min(), np.quantile(evidence.x, 0.001)),
        max(evidence.x[0].max(), np.quantile(evidence.x, 0.999)),
    )
    width = np.ceil((high - low + 1) / _MOST_BARS)
    edges = np.arange(np.floor(low) - 0.5, high + width, width)
    roots = np.sqrt([np.histogram(row, edges)[0] for row in evidence.x])
    bottom, _, top = _envelope(roots, weights)
    centres = edges[:-1] + width / 2
    ax.bar(centres, top - bottom, 0.8 * width, bottom, color=COPIES, label="95% of copies")
    ax.plot(centres, roots[0], "o", color=DATA, markersize=4, label="observed", clip_on=False)
    ax.set(xlabel="value", ylabel="√ frequency", title="Rootogram")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)


def plot_residuals(ax: Any, evidence: Evidence, weights: Array) -> None:
    varies = np.ptp(evidence.fitted) > 1e-9 * np.abs(evidence.fitted).max()
    position = evidence.fitted if varies else np.arange(evidence.fitted.size)
    bins = (
        (stats.rankdata(position, method="min") - 1)
        * min(8, max(position.size // 10, 1))
        // position.size
    )
    members = [bins == label for label in np.unique(bins)]
    centres = [position[inside].mean() for inside in members]
    means = np.stack([evidence.scores[:, inside].mean(axis=1) for inside in members], axis=1)
    low, _, high = _envelope(means, weights)
    every = max(1, position.size // _MOST_POINTS)
    ax.plot(position[::every], evidence.scores[0, ::every], ".", color="0.55", markersize=3)
    ax.fill_between(centres, low, high, color=COPIES, alpha=0.8, label="local mean, 95% of copies")
    ax.plot(centres, means[0], "o-", color=DATA, markersize=3, label="local mean, observed")
    ax.set(
        xlabel="fitted mean" if varies else "row",
        ylabel="residual",
        title="Residuals against fit" if varies else "Residuals by row",
    )
    ax.legend(frameon=False, fontsize="small")


def plot_pvalues(pvalues: Array, ax: Any = None, label: str = "p-values") -> Any:
    """Their distribution function, over the band that holds 95% of uniform samples at each point."""
    ax = new_axes(width=4.2)[0, 0] if ax is None else ax
    grid, count = np.linspace(0, 1, 201), len(pvalues)
    if not ax.lines:
        ax.fill_between(
            grid,
            *np.array(stats.binom.interval(0.95, count, grid)) / count,
            color=COPIES,
            label="if calibrated (95%)",
        )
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
