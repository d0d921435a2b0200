"""The plots of a mend: its intervals, its focus under each model, and its curves."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.checks.canvas import COPIES, DATA, plot_label
from acss_ppl.results.comparison import Curve
from acss_ppl.results.plots.basics import new_axes

MAX_MODELS = 20


def _mark_zero(ax: Any) -> None:
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color="0.6", linewidth=1, linestyle=":")


def plot_intervals(figure: Any, rows: Sequence[tuple[str, pd.Series]]) -> Any:
    """Draw each quantity on a scale of its own, before and after, and return the axes."""
    axes = figure.subplots(max(len(rows), 1), squeeze=False)[:, 0]
    if not rows:
        axes[0].set_axis_off()
        axes[0].set_title("No estimate keeps its meaning.")
        return axes
    for ax, (label, row) in zip(axes, rows, strict=True):
        for height, when, colour in ((1, "before", "0.5"), (0, "after", DATA)):
            ax.plot(
                [row[f"{when} low"], row[f"{when} high"]], [height] * 2, color=colour, linewidth=3
            )
            ax.plot(row[when], height, "o", color=colour, label=f"{when}, with its 95% interval")
        if np.isfinite(row["robust low"]):
            ends = [row["robust low"], row["robust high"]]
            ax.plot(ends, [0, 0], "|-", color=DATA, linewidth=1, label="robust interval")
        _mark_zero(ax)
        ax.set(ylim=(-0.7, 1.7), yticks=[])
        ax.set_ylabel(plot_label(textwrap.fill(label, 22)), rotation=0, ha="right", va="center")
        ax.spines[["left", "right", "top"]].set_visible(False)
    handles, labels = axes[-1].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper center", ncols=3, frameon=False, fontsize="small"
    )
    return axes


def plot_sensitivity(figure: Any, table: pd.DataFrame, title: str) -> Any:
    """Draw the focus under each model, in a column by evidence, and return the axes.

    Of many models, those are drawn that have most evidence or reach farthest.
    """
    is_own = table["formula"].isin(["your model", "the mended model"])
    farthest = [*table["low"].nsmallest(3).index, *table["high"].nlargest(3).index]
    shown = list(dict.fromkeys([*table.index[is_own], *farthest, *table.index]))[:MAX_MODELS]
    table = table.loc[sorted(shown)]
    ax = figure.subplots()
    for height, (position, row) in enumerate(table.iterrows()):
        colour = DATA if is_own[position] else "0.45"
        ax.plot([row["low"], row["high"]], [height] * 2, color=colour, linewidth=2)
        ax.plot(row["estimate"], height, "o", color=colour, markersize=5)
    labels = [
        f"{textwrap.shorten(f, 45)}  ({g:+.1f})"
        for f, g in zip(table["formula"], table["gain"], strict=True)
    ]
    ax.set_yticks(range(len(table)), [plot_label(label) for label in labels], fontsize="small")
    ax.invert_yaxis()
    _mark_zero(ax)
    ax.set_xlabel(plot_label(f"{title}, with its 95% interval"))
    ax.set_ylabel("model (gain in log evidence)")
    ax.spines[["right", "top"]].set_visible(False)
    return np.array([ax])


def plot_curve(name: str, curve: Curve) -> Any:
    """Draw a curve and its band over the data, and return the one axes."""
    ax = new_axes()[0, 0]
    ax.plot(
        curve.x,
        curve.points,
        ".",
        color="0.55",
        markersize=3,
        alpha=0.6,
        label="data, given the rest",
    )
    ax.fill_between(
        curve.grid, curve.low, curve.high, color=COPIES, alpha=0.7, lw=0, label="95% band"
    )
    ax.plot(curve.grid, curve.centre, color=DATA, label="mended model")
    ax.set(xlabel=plot_label(name), ylabel=plot_label(curve.label))
    ax.spines[["right", "top"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    return ax
