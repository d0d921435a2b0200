"""Which panels a report shows, and in what order."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from acss_ppl.checks.battery.calibration import calibration_curve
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
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.plots import basics

_WIDTH = 5.2
_TITLE_WIDTH = 52


def of_all(findings: Findings) -> Any:
    flagged = by_view(findings)
    drawn: list[Callable[[Any], None]] = [
        partial(draw, findings, rows) for rows in flagged.values()
    ]
    for response in [
        *findings.responses.values(),
        *(each.response for each in findings.levels.values()),
    ]:
        for panel in _overview_of(response, next(iter(findings.flags), None), findings):
            if (response, panel) not in flagged:
                drawn.append(partial(_draw_overview, findings, panel, response))
    axes = basics.new_axes(-(-len(drawn) // 2), 2, _WIDTH)
    for each, ax in zip(drawn, axes.flat, strict=False):
        each(ax)
    return with_one_legend(axes, len(drawn))


def by_view(findings: Findings) -> dict[object, list[Row]]:
    """The flags that are printed. Those that one panel shows, such as tails and skew, share it."""
    found: dict[object, list[Row]] = {}
    for row in (row for row in findings.flags if findings.is_printed(row.label)):
        view = row.check and row.check.panel and row.check.view(findings.judged_on(row))
        found.setdefault((row.check.response, view) if row.check and view else row, []).append(row)
    return found


def _overview_of(response: CheckedResponse, first: Row | None, findings: Findings) -> list[Panel]:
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


def first_panel(findings: Findings) -> bytes | None:
    """As a PNG, made without pyplot so that no notebook shows it twice."""
    from matplotlib.figure import Figure

    for rows in by_view(findings).values():
        figure, file = Figure((_WIDTH, 3.6), layout="constrained"), io.BytesIO()
        draw(findings, rows, figure.subplots())
        figure.savefig(file, format="png", dpi=90)
        return file.getvalue()
    return None


def with_one_legend(axes: Any, count: int) -> Any:
    """Above the first `count` panels, where it hides no point. The other axes are hidden."""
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
    ax = basics.new_axes(width=_WIDTH)[0, 0] if ax is None else ax
    if isinstance(row, Row):
        draw(findings, [row], ax)
    else:
        _draw_overview(findings, row, findings.whole, ax)
    return ax


def of_failure() -> Any:
    axes = basics.new_axes(1, 2, _WIDTH)
    for ax in axes.flat:
        ax.set_axis_off()
    axes[0, 0].set_title("The fit failed, so nothing was tested.")
    return axes


def weights_of_copies(findings: Findings, residuals: ResponseResiduals) -> Any:
    count = len(residuals.x)
    is_a_level = residuals.response.family.kind == "latent"
    return np.ones(count) if is_a_level else np.maximum(findings.weights[:count], 1e-300)


def draw(findings: Findings, rows: list[Row], ax: Any) -> None:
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
    title = ", ".join(f"{each.label} (p = {each.ranking.pvalue:.2g})" for each in rows)
    cause, *others = {findings.flags.get(each) for each in rows}
    if cause is not None and not others:
        title += f": follows from {cause.label}"
    lines = [textwrap.fill(text, _TITLE_WIDTH) for text in (title, findings.size(row)) if text]
    ax.set_title(plot_label("\n".join(lines)), fontsize="medium")


def _draw_overview(findings: Findings, panel: Any, response: Any, ax: Any) -> None:
    residuals = findings.residuals[response]
    panel(Canvas(ax, residuals, weights_of_copies(findings, residuals), residuals))
    whose = f"{plot_label(response.name)}: " if response.name else ""
    ax.set_title(whose + ax.get_title(), fontsize="medium")
