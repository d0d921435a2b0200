"""Which panels a report shows, and in what order."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from acss_ppl.base.errors import listed
from acss_ppl.checks.evidence import Evidence
from acss_ppl.results.display import plot_label
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.plots import basics, panels

Panel = Callable[[Any], None]
_WIDTH = 5.2
_TITLE_WIDTH = 52


def of_all(findings: Findings) -> Any:
    # Flags that one panel shows, such as tails and skew, share it.
    flagged: dict[object, list[Row]] = {}
    for row in findings.flags:
        panel = row.check and panels.panel_for(row.check)
        key = (row.check.subject, panel) if row.check and panel in panels.SHARED else row
        flagged.setdefault(key, []).append(row)
    drawn: list[Panel] = [partial(_draw, findings, rows) for rows in flagged.values()]
    subjects = list(findings.subjects.values())
    for subject in [*subjects, *(evidence.subject for evidence in findings.levels.values())]:
        for panel in panels.overview_of(subject):
            if (subject, panel) not in flagged:
                drawn.append(partial(_draw_overview, findings, panel, subject))
    axes = basics.new_axes(-(-len(drawn) // 2), 2, _WIDTH)
    for draw, ax in zip(drawn, axes.flat, strict=False):
        draw(ax)
    return with_one_legend(axes, len(drawn))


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


def row_named(findings: Findings, label: str, absorbed: Sequence[str]) -> Row:
    by_label = {row.label: row for row in findings.rows}
    if label not in by_label:
        reason = (
            "was left out, because the fit absorbs it" if label in absorbed else "is no row of it"
        )
        raise ValueError(f"This report can plot {listed(by_label)}; {label!r} {reason}.")
    return by_label[label]


def of_one(findings: Findings, row: Row, ax: Any) -> Any:
    ax = basics.new_axes(width=_WIDTH)[0, 0] if ax is None else ax
    _draw(findings, [row], ax)
    return ax


def of_failure() -> Any:
    axes = basics.new_axes(1, 2, _WIDTH)
    for ax in axes.flat:
        ax.set_axis_off()
    axes[0, 0].set_title("The fit failed, so nothing was tested.")
    return axes


def weights_of_copies(findings: Findings, evidence: Evidence) -> Any:
    count = len(evidence.x)
    is_a_level = evidence.subject.family.kind == "latent"
    return np.ones(count) if is_a_level else np.maximum(findings.weights[:count], 1e-300)


def _draw(findings: Findings, rows: list[Row], ax: Any) -> None:
    row = rows[0]
    if row.check is None or panels.panel_for(row.check) is None:
        basics.plot_histogram(ax, row.observed, row.ranking.values[1:], row.ranking.weights[1:])
        ax.set(xlabel=plot_label(row.label))
        ax.legend(frameon=False)
    else:
        evidence = findings.evidence[row.check.subject]
        panel = panels.panel_for(row.check)
        assert panel is not None
        weights = weights_of_copies(findings, evidence)
        panel(panels.Canvas(ax, evidence, weights, row.check, findings.judged_on(row)))
    title = ", ".join(f"{each.label} (p = {each.ranking.pvalue:.2g})" for each in rows)
    if (cause := findings.flags.get(row)) is not None:
        title += f": follows from {cause.label}"
    lines = [textwrap.fill(text, _TITLE_WIDTH) for text in (title, findings.size(row)) if text]
    ax.set_title(plot_label("\n".join(lines)), fontsize="medium")


def _draw_overview(findings: Findings, panel: Any, subject: Any, ax: Any) -> None:
    evidence = findings.evidence[subject]
    panel(panels.Canvas(ax, evidence, weights_of_copies(findings, evidence), None, evidence))
    ax.set_title(f"{plot_label(subject.name)}: {ax.get_title()}", fontsize="medium")
