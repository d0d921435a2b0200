"""One panel for each group of rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas, Panel, plot_label
from acss_ppl.checks.check import Check
from acss_ppl.checks.projection import Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.model.design.variables import Grouping
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.plots import basics
from acss_ppl.results.plots.figure import weights_of_copies, with_one_legend

_MOST_PANELS = 36
_MOST_A_ROW = 4
_WIDTH = 3.8
_FEWEST_ROWS = 3


def panels_of(
    findings: Findings,
    row: Row | None,
    panel: Panel | None,
    grouping_of: Callable[[CheckedResponse], Grouping],
) -> Any:
    """Draw the panel of a `row` for each group; or with no row, the `panel`. Return the axes."""
    response = findings.whole if row is None or row.check is None else row.check.response
    if row is not None and (
        not (row.check and row.check.panel) or response.family.kind == "latent"
    ):
        raise ValueError(
            f"{row.label!r} has no panel of the data's rows, so it cannot be drawn by group."
        )
    grouping = grouping_of(response)
    residuals = findings.residuals[response]
    codes = [code for code in np.unique(grouping.codes) if code >= 0]
    if len(codes) > _MOST_PANELS:
        raise ValueError(
            f"by has {len(codes)} groups, and at most {_MOST_PANELS} can be drawn. Merge the rare ones, "
            "or cut a number into ranges."
        )
    check = None if row is None else row.check
    along: tuple[str, ...] = ()
    if row and isinstance(check, Projection):
        along = check.tested_terms[check.worst(findings.judged_on(row))].names
    width = min(len(codes), _MOST_A_ROW)
    axes = basics.new_axes(-(-len(codes) // width), width, _WIDTH)
    for code, ax in zip(codes, axes.flat, strict=False):
        entries = np.flatnonzero(grouping.codes == code)
        part = _of_entries(residuals, entries)
        of_the_group = check and _again(check, part.response)
        if part.response.size < _FEWEST_ROWS or (check and not of_the_group):
            ax.text(0.5, 0.5, "nothing to show for these rows", ha="center", transform=ax.transAxes)
            ax.legend([], [])
        else:
            drawn = of_the_group.panel if of_the_group else panel
            assert drawn is not None
            drawn(
                Canvas(
                    ax,
                    residuals=part,
                    weights=weights_of_copies(findings, residuals),
                    judged_on=part,
                    along=along,
                    entries=entries,
                )
            )
        ax.set_title(plot_label(f"{grouping.name}: {grouping.labels[code]}"), fontsize="medium")
    low, high = np.array([ax.get_ylim() for ax in axes.flat[: len(codes)]]).T
    for ax in axes.flat:
        ax.set_ylim(low.min(), high.max())
    return with_one_legend(axes, len(codes))


def _again(check: Check, response: CheckedResponse) -> Check | None:
    """Set up the same check on one group's `response`; None if it has nothing to look at there."""
    try:
        prepared = type(check)(response)
    except ValueError:  # The group lacks what the statistic needs, such as several places.
        return None
    return None if prepared.is_empty else prepared


def _of_entries(residuals: ResponseResiduals, entries: Array) -> ResponseResiduals:
    """Restrict a response and all its data sets' residuals to `entries`, for one group's panel."""
    response = residuals.response
    arrays = residuals.arrays

    def taken(values: Array | None) -> Any:
        return None if values is None else values[entries]

    def of_data_sets(values: Array | None) -> Any:
        return None if values is None else values[:, response.span][:, entries]

    shares = response.family.probabilities
    # The probabilities have one row for each row of the data, which for a multinomial is several entries.
    rows = entries if shares is None else np.unique(entries // (response.size // len(shares)))
    position_of = np.full(response.size, -1)
    position_of[entries] = np.arange(entries.size)
    columns = {
        name: position_of[members][position_of[members] >= 0]
        for name, members in response.columns.items()
    }
    part = replace(
        response,
        family=replace(
            response.family,
            probabilities=None if shares is None else shares[rows],
            zero_chances=taken(response.family.zero_chances),
            covariance=None,
        ),
        span=slice(None),
        # Within a group no covariate's line has been fitted.
        design=replace(response.design.subset(entries), terms=()),
        label_of=lambda entry: response.label_of(entries[entry]),
        columns=columns if len({members.size for members in columns.values()}) == 1 else {},
        **{name: taken(getattr(response, name)) for name in ("fitted", "scale", "series")},
    )
    parts = (
        of_data_sets(getattr(arrays, name)) for name in ("x", "low", "high", "location", "scale")
    )
    probabilities = {k: v[:, rows] for k, v in arrays.probabilities.items() if k == response.name}
    return ResponseResiduals(
        part, replace(ResidualArrays(*parts), summary=arrays.summary, probabilities=probabilities)
    )
