"""Which panels a report shows, and in what order."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from acss_ppl.checks.battery.calibration import BinnedCalibration, calibration_curve
from acss_ppl.checks.canvas import Canvas, Panel, plot_label
from acss_ppl.checks.panels import (
    along_the_fit,
    kaplan_meier,
    on_the_datas_scale,
    quantiles,
    rootogram,
)
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import FITTED, CheckedResponse
from acss_ppl.checks.words import joined_by_and
from acss_ppl.results.display import PANEL_WIDTH, figure_html
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.plots import basics

_TITLE_WIDTH = 50
"""In characters. A longer line would reach into the next panel's title."""
_MAX_FLAGS_IN_A_TITLE = 2
_HEIGHT_WITH_A_LEGEND = 4.0


def of_all(findings: Findings) -> Any:
    """Draw a panel for each flag and then each variable's overview, with none twice. Return the axes."""
    flagged = by_view(findings)
    drawers: list[Callable[[Any], None]] = [
        partial(draw, findings, rows) for rows in flagged.values()
    ]
    first_flag = next(iter(findings.flags), None)
    latents = [latent.response for latent in findings.latent_residuals.values()]
    for response in [*findings.responses.values(), *latents]:
        for panel in _overview_of(response, first_flag, findings):
            if (response, _key_of(panel, findings.residuals[response])) not in flagged:
                drawers.append(partial(_draw_overview, findings, panel, response))
    axes = basics.new_axes(-(-len(drawers) // 2), 2, PANEL_WIDTH)
    for drawer, ax in zip(drawers, axes.flat, strict=False):
        drawer(ax)
    return with_one_legend(axes, len(drawers))


def by_view(findings: Findings) -> dict[object, list[Row]]:
    """Group the printed flags by their panel. Some share one, as tails and skew do."""
    groups: dict[object, list[Row]] = {}
    for row in (row for row in findings.flags if findings.is_printed(row.label)):
        key: object = row
        if row.check is not None and row.check.panel is not None:
            judged_on = findings.judged_on(row)
            key = (row.check.response, _key_of(row.check.view(judged_on), judged_on))
        groups.setdefault(key, []).append(row)
    return groups


def _key_of(view: object, judged_on: ResponseResiduals) -> object:
    """Tell calibration curves apart by their category, whichever flag or overview asks for one."""
    if view is not calibration_curve:
        return view
    return view, BinnedCalibration(judged_on.response).worst(judged_on)


def main_figure_html(findings: Findings, has_causes: bool) -> str:
    """Return a notebook's picture: of the first two findings, or else of the first variable's overview."""
    drawers: list[Callable[[Any], None]] = []
    if has_causes:
        leading = findings.leading_causes()
        groups = ([row for row in rows if row in leading] for rows in by_view(findings).values())
        drawers = [partial(draw, findings, rows) for rows in groups if rows]
    description = "The data beside the copies, for the first findings"
    if not drawers:
        response = next(iter(findings.responses.values()))
        panels = _overview_of(response, None, findings)
        drawers = [partial(_draw_overview, findings, panel, response) for panel in panels]
        description = "The residuals beside those of the copies"
    drawers = drawers[:2]

    def draw_all(figure: Any) -> None:
        axes = figure.subplots(1, len(drawers), squeeze=False)
        for drawer, ax in zip(drawers, axes.flat, strict=True):
            drawer(ax)
        with_one_legend(axes, len(drawers))

    return figure_html(draw_all, description, PANEL_WIDTH * len(drawers), _HEIGHT_WITH_A_LEGEND)


def _overview_of(response: CheckedResponse, first: Row | None, findings: Findings) -> list[Panel]:
    """Return the standard panels of a response: its distribution, and its residuals along the fit.

    Where it suits, a third shows the data along a covariate: that of the `first` flag, or else the first
    with over two values.
    """
    kind = response.family.kind
    if kind == "latent":
        return [quantiles]
    # Counts of very different sizes make a comb of a rootogram.
    has_bars = (
        response.is_discrete and np.ptp(response.fitted) <= response.size and kind != "multinomial"
    )
    shape = rootogram if has_bars else quantiles
    if response.category_components[0].categories is not None:
        shape = calibration_curve
    elif "survival" in response.family.traits:
        return [kaplan_meier, along_the_fit]
    columns = {k: v for k, v in response.predictors().items() if k != FITTED}
    if not columns or kind in ("categorical", "multinomial") or response.is_multivariate:
        return [shape, along_the_fit]
    flagged = "" if first is None else findings.where(first)
    name = (
        flagged
        if flagged in columns
        else max(columns, key=lambda k: np.unique(columns[k]).size > 2)
    )
    return [shape, along_the_fit, partial(on_the_datas_scale, name=name, along=columns[name])]


def with_one_legend(axes: Any, count: int) -> Any:
    """Put one legend above the first `count` panels, hide the other axes, and return them all."""
    for ax in axes.flat[count:]:
        ax.set_visible(False)
    handles: dict[str, Any] = {}
    for ax in axes.flat[:count]:
        shown, labels = ax.get_legend_handles_labels()
        handles |= dict(zip(labels, shown, strict=True))
        ax.get_legend().remove()
    ax.figure.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    return axes


def of_one(findings: Findings, row: Row | Panel, ax: Any) -> Any:
    """Draw one row or panel, on new axes if `ax` is None, and return the axes."""
    ax = basics.new_axes(width=PANEL_WIDTH)[0, 0] if ax is None else ax
    if isinstance(row, Row):
        draw(findings, [row], ax)
    else:
        _draw_overview(findings, row, findings.whole, ax)
    return ax


def of_failure() -> Any:
    """Return empty axes that say why there is nothing to draw."""
    axes = basics.new_axes(1, 2, PANEL_WIDTH)
    for ax in axes.flat:
        ax.set_axis_off()
    axes[0, 0].set_title("The fit failed, so nothing was tested.")
    return axes


def weights_of_copies(findings: Findings, residuals: ResponseResiduals) -> Any:
    """Return the weights of the data sets in these residuals."""
    count = len(residuals.x)
    is_latent = residuals.response.family.kind == "latent"
    return np.ones(count) if is_latent else np.maximum(findings.weights[:count], 1e-300)


def draw(findings: Findings, rows: list[Row], ax: Any) -> None:
    """Draw the panel that these rows share, under their p-values and the size of the first."""
    row = rows[0]
    if row.check is None or (panel := row.check.panel) is None:
        basics.plot_histogram(ax, row.observed, row.ranking.values[1:], row.ranking.weights[1:])
        ax.set(xlabel=plot_label(row.label))
        ax.legend(frameon=False)
    else:
        residuals = findings.residuals[row.check.response]
        panel(
            Canvas(ax, residuals, weights_of_copies(findings, residuals), findings.judged_on(row))
        )
    labels = [f"{shown.label} (p = {shown.ranking.pvalue:.2g})" for shown in rows]
    title = joined_by_and(labels, most=_MAX_FLAGS_IN_A_TITLE)
    # The title names a cause only if all these rows follow from the same one.
    cause, *other_causes = {findings.flags.get(shown) for shown in rows}
    if cause is not None and not other_causes:
        title += f": follows from {cause.label}"
    lines = [textwrap.fill(text, _TITLE_WIDTH) for text in (title, findings.size(row)) if text]
    ax.set_title(plot_label("\n".join(lines)), fontsize="medium")


def _draw_overview(findings: Findings, panel: Panel, response: CheckedResponse, ax: Any) -> None:
    residuals = findings.residuals[response]
    panel(Canvas(ax, residuals, weights_of_copies(findings, residuals), residuals))
    whose = f"{plot_label(response.name)}: " if response.name else ""
    ax.set_title(textwrap.fill(whose + ax.get_title(), _TITLE_WIDTH), fontsize="medium")
