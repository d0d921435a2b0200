"""One panel for each group of rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.checks.check import Check
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.given import Given, Grouping, read_given
from acss_ppl.checks.subject import Subject
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.residuals.stack import Stack
from acss_ppl.results.display import plot_label
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.plots import basics, panels
from acss_ppl.results.plots.figure import weights_of_copies, with_one_legend

_MOST_PANELS, _MOST_A_ROW, _WIDTH, _FEWEST_ROWS = 36, 4, 3.8, 3


def panels_of(
    findings: Findings, row: Row | None, by: Any, layout: Layout, frame: pd.DataFrame | None
) -> Any:
    """With no `row`, the residuals along the fit."""
    subject = findings.whole if row is None or row.check is None else row.check.subject
    panel: panels.Panel | None = panels.along_the_fit
    if row is not None:
        panel = None if row.check is None else panels.panel_for(row.check)
    if panel is None or subject.family.kind == "latent":
        assert row is not None
        raise ValueError(
            f"{row.label!r} has no panel of the data's rows, so it cannot be drawn by group."
        )
    grouping, evidence = _grouping(by, subject, layout, frame), findings.evidence[subject]
    codes = [code for code in np.unique(grouping.codes) if code >= 0]
    if len(codes) > _MOST_PANELS:
        raise ValueError(
            f"by has {len(codes)} groups, and at most {_MOST_PANELS} can be drawn. Merge the rare ones, "
            "or cut a number into ranges."
        )
    check = None if row is None else row.check
    along: tuple[str, ...] = ()
    if row and check and panel in (panels.trend, panels.spread, panels.kaplan_meier_by_covariate):
        along = panels.Canvas(
            None, evidence, np.ones(1), check, findings.judged_on(row)
        ).place.names
    width = min(len(codes), _MOST_A_ROW)
    axes = basics.new_axes(-(-len(codes) // width), width, _WIDTH)
    for code, ax in zip(codes, axes.flat, strict=False):
        part = _of_entries(evidence, np.flatnonzero(grouping.codes == code))
        own = check and _again(check, part.subject)
        if part.subject.size < _FEWEST_ROWS or (check and not own):
            ax.text(0.5, 0.5, "nothing to show for these rows", ha="center", transform=ax.transAxes)
            ax.legend([], [])
        else:
            panel(panels.Canvas(ax, part, weights_of_copies(findings, evidence), own, part, along))
        ax.set_title(plot_label(f"{grouping.name}: {grouping.labels[code]}"), fontsize="medium")
    low, high = np.array([ax.get_ylim() for ax in axes.flat[: len(codes)]]).T
    for ax in axes.flat:
        ax.set_ylim(low.min(), high.max())
    return with_one_legend(axes, len(codes))


def _grouping(by: Any, subject: Subject, layout: Layout, frame: pd.DataFrame | None) -> Grouping:
    if isinstance(by, str) and (frame is None or by not in frame):
        for grouping in (each for each in subject.groupings if each.name == by):
            return grouping
        if by not in subject.covariates:
            known = [*(grouping.name for grouping in subject.groupings), *subject.covariates]
            raise ValueError(f"by={by!r} names none of {known}. Pass a label for each row instead.")
        values, codes = np.unique(subject.covariates[by], return_inverse=True)
        return Grouping(by, codes, tuple(f"{value:.4g}" for value in values))
    try:
        found = read_given(Given(groups=by), layout, frame, (), None).grouping
    except ValueError as error:
        raise ValueError(str(error).replace("groups", "by", 1)) from error
    assert found is not None
    return replace(found, codes=found.codes[subject.span])


def _again(check: Check, subject: Subject) -> Check | None:
    try:
        found = type(check)(subject)
    except ValueError:  # The group lacks what the statistic needs, such as several places.
        return None
    return None if found.is_empty else found


def _of_entries(evidence: Evidence, entries: Array) -> Evidence:
    subject, stack = evidence.subject, evidence.stack

    def taken(values: Array | None) -> Any:
        return None if values is None else values[entries]

    def of_stack(values: Array | None) -> Any:
        return None if values is None else values[:, subject.span][:, entries]

    shares = subject.family.probabilities
    rows = entries if shares is None else np.unique(entries // (subject.size // len(shares)))
    place = np.full(subject.size, -1)
    place[entries] = np.arange(entries.size)
    columns = {name: place[own][place[own] >= 0] for name, own in subject.columns.items()}
    part = replace(
        subject,
        family=replace(subject.family, probabilities=None if shares is None else shares[rows]),
        span=slice(None),
        covariates={name: values[entries] for name, values in subject.covariates.items()},
        label_of=lambda entry: subject.label_of(entries[entry]),
        groupings=tuple(replace(each, codes=each.codes[entries]) for each in subject.groupings),
        columns=columns if len({own.size for own in columns.values()}) == 1 else {},
        # Within a group no covariate's line has been fitted.
        known=subject.known[entries, :0],
        **{
            name: taken(getattr(subject, name))
            for name in ("fitted", "scale", "times", "series", "locations")
        },
    )
    arrays = (of_stack(getattr(stack, name)) for name in ("x", "low", "high", "location", "scale"))
    own = {k: v[:, rows] for k, v in stack.probabilities.items() if k == subject.name}
    return Evidence(part, replace(Stack(*arrays), summary=stack.summary, probabilities=own))
