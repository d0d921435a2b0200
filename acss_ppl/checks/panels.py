"""Panels that several checks share, or that a report shows whatever is flagged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import ALL, MOST_BARS, Canvas, plot_label
from acss_ppl.checks.local_means import LocalMeans
from acss_ppl.checks.response import FITTED
from acss_ppl.checks.survival import curves_of
from acss_ppl.model.design.variables import Grouping
from acss_ppl.model.residuals import pit_intervals
from acss_ppl.model.residuals.angles import wrapped

_MOST_QUANTILES = 200
_MOST_TICKS = 25


def normal_quantiles(n: int) -> Array:
    """Return Blom's approximation to the expected order statistics of n standard normals."""
    return special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))


def quantiles(canvas: Canvas) -> None:
    """Draw the residuals against normal quantiles."""
    residuals = canvas.residuals
    n = canvas.response.size
    expected = normal_quantiles(n)
    # Evenly spaced on the axis, so that every value in the tails is shown.
    spaced = expected.searchsorted(np.linspace(expected[0], expected[-1], _MOST_QUANTILES))
    shown = np.arange(n) if n <= _MOST_QUANTILES else np.unique(np.minimum(spaced, n - 1))
    if residuals.pit_intervals is None:
        curves = np.sort(residuals.scores, axis=1)[:, shown]
    else:
        shares = special.ndtr(expected[shown])
        curves = np.array(
            [
                np.interp(shares, distribution, pit_intervals.GRID)
                for distribution in residuals.distribution
            ]
        )
    canvas.ribbon(expected[shown], [curves], style=".")
    if canvas.response.family.kind == "latent":
        scores = residuals.scores[0]
        for entry in np.argsort(-np.abs(scores))[:2]:
            canvas.name(
                canvas.response.label_of(entry),
                expected[np.sum(scores < scores[entry])],
                scores[entry],
            )
    canvas.finish("normal quantile", "residual", "Residuals' distribution")


def rootogram(canvas: Canvas) -> None:
    """Draw the square root of the frequency of each count."""
    x = canvas.residuals.x
    # The bins treat the data as any copy. The least value has its own, and the last takes in all beyond.
    low, high = np.quantile(x, [0.0005, 0.998], method="nearest")
    width = np.ceil((high - low + 1) / MOST_BARS)
    bins = np.ceil((np.clip(x, low, high) - low) / width).astype(int)
    counts = np.array([np.bincount(row, minlength=bins.max() + 1) for row in bins])
    canvas.bars(low + width * np.arange(bins.max() + 1), [np.sqrt(counts)])
    canvas.whole_ticks()
    steps = f", in steps of {width:g} after {low:g}" if width > 1 else ""
    canvas.finish(f"value{steps} (the last bar has all from {high:g})", "√ frequency", "Rootogram")


@dataclass(frozen=True)
class View:
    """Residuals along one predictor. With `weights` they are averaged on the data's own scale."""

    name: str
    along: Array
    residuals: Array
    weights: Array
    of: str = ""
    """The column or category that the residuals are of, if there are several."""
    is_share: bool = False
    """Whether they are of a yes/no event, so that local means are drawn as shares."""
    is_fine: bool = False
    """Whether to use enough knots to show a wiggle."""


def draw_along(
    canvas: Canvas, views: Sequence[View], shown: int, ylabel: str, title: str = ""
) -> None:
    """Draw the local means of `views[shown]`, with a band that allows for the choice among all views."""
    means = [LocalMeans(np.atleast_2d(view.along), view.weights, view.is_fine) for view in views]
    curves = [
        mean(view.residuals, 1 / np.maximum(view.weights, 1e-300) if view.is_share else 1.0)
        for mean, view in zip(means, views, strict=True)
    ]
    view = views[shown]
    mean = means[shown]
    along = np.atleast_2d(views[shown].along)[0]
    counts = mean.totals((view.weights > 0)[None] / np.maximum(view.weights, 1e-300))[0]
    # The least half-width of the band, which shrinks as the standard error of a local mean does.
    least = (0.1 if view.is_share else 0.5) / np.sqrt(np.maximum(counts, 1))
    draw = canvas.bars if mean.is_discrete else canvas.ribbon
    draw(mean.knots, curves, shown=shown, only=mean.is_filled, least=least)
    if np.array_equal(np.unique(along), [0, 1]):
        canvas.ax.set_xticks([0, 1])
    time = canvas.response.design.time
    is_a_date = time is not None and bool(time.unit) and view.name == time.name
    if view.is_share:
        ylabel = "observed share less fitted"
    else:
        canvas.cloud(along[view.weights > 0], view.residuals[0, view.weights > 0])
    xlabel = f"{view.name}, in {time.unit} since 1970" if time and is_a_date else view.name
    canvas.finish(xlabel, f"{ylabel}\n{view.of}" if view.of else ylabel, title)


def view_of(canvas: Canvas, name: str, along: Array, component: Any) -> View:
    """Return a component's residuals along one predictor."""
    is_share = component.categories is not None
    along = canvas.residuals.fitted_in(component) if name == FITTED else along
    return View(
        name,
        along,
        residuals=canvas.residuals.of(component),
        weights=component.weights,
        of=component.label,
        is_share=is_share,
    )


def along_the_fit(canvas: Canvas) -> None:
    """Draw the residuals along the fit; failing that along time, or the rows' positions."""
    response = canvas.response
    views = []
    for component in response.components:
        predictors = response.predictors(component.fitted)
        name = next((n for n in (FITTED, response.time_name) if n in predictors), "row")
        views.append(
            view_of(canvas, name, predictors.get(name, np.arange(response.size)), component)
        )
    title = "Residuals against fit" if views[0].name == FITTED else f"Residuals by {views[0].name}"
    draw_along(
        canvas, views, shown=0, ylabel="residual, and its local mean", title=plot_label(title)
    )


def kaplan_meier(canvas: Canvas) -> None:
    """Draw the data's survivor curve."""
    grid, curves = curves_of(canvas.residuals, ALL)
    canvas.ribbon(grid, [curves], style="-")
    canvas.ax.set_ylim(0, 1.02)
    canvas.finish(canvas.response.name or "time", "share with no event yet", "Kaplan-Meier curve")


def on_the_datas_scale(canvas: Canvas, name: str, along: Array) -> None:
    """Draw the data's local means, over the band of the copies'."""
    residuals = canvas.residuals
    response = canvas.response
    means = LocalMeans(along[None], np.ones(response.size))
    values = residuals.x
    if (
        "circular" in response.family.traits
    ):  # Each angle takes the turn that is nearest to the fit.
        values = response.fitted + wrapped(values - response.fitted)
    curves = means(values)
    least = (
        0.5
        * np.median(response.scale)
        / np.sqrt(np.maximum(means.totals(np.ones((1, response.size)))[0], 1))
    )
    (canvas.bars if means.is_discrete else canvas.ribbon)(
        means.knots, [curves], shown=0, only=means.is_filled, least=least
    )
    if response.family.kind != "binary":
        canvas.cloud(along, values[0])
    canvas.finish(
        name, f"{response.name or 'value'}, and its local mean", plot_label(f"Data along {name}")
    )


def by_label(
    canvas: Canvas,
    grouping: Grouping,
    values: Array,
    ylabel: str,
    title: str,
    named: Sequence[int] = (),
) -> None:
    """Draw each group's mean of `values`, which has a row for each data set. `named` is as in `in_order`."""
    used = np.flatnonzero(grouping.codes >= 0)
    codes, group_of_used, counts = np.unique(
        grouping.codes[used], return_inverse=True, return_counts=True
    )
    means = values @ sparse.csr_array(
        (1 / counts[group_of_used], (used, group_of_used)), (values.shape[1], codes.size)
    )
    least = 0.5 * values[1:].std(axis=0).mean() / np.sqrt(counts)
    in_order(
        canvas,
        [grouping.labels[code] for code in codes],
        [means],
        shown=0,
        least=least,
        named=named,
    )
    canvas.finish(f"{grouping.name}, in order", ylabel, plot_label(title))


def in_order(
    canvas: Canvas,
    labels: Sequence[str],
    curves: list[Array],
    shown: int,
    least: Any,
    named: Sequence[int] = (),
) -> None:
    """Draw groups from the lowest to the highest, with all their labels if there is room.

    If there is not, the groups at the positions `named` are labelled, or else the two at the ends.
    `curves`, `shown` and `least` are as in `Canvas.band`. The list's item `curves[shown]` is replaced by
    its sorted form.
    """
    order = np.argsort(curves[shown][0])
    curves[shown] = curves[shown][:, order]
    least = np.broadcast_to(least, order.shape)[order]
    x = np.arange(order.size)
    if order.size <= _MOST_TICKS:
        canvas.bars(x, curves, shown, least=least)
        canvas.ticks([labels[k] for k in order])
        return
    canvas.ribbon(x, curves, shown, least=least, style=".")
    canvas.ax.set_xticks([])
    for k in np.flatnonzero(np.isin(order, named)).tolist() if named else (0, order.size - 1):
        canvas.name(labels[order[k]], k, curves[shown][0, k])
