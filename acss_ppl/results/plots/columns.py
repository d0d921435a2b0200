"""Panels along any column that the user names or passes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.tables import read_column
from acss_ppl.checks.canvas import ALL, Canvas, Panel, plot_label
from acss_ppl.checks.context import Given
from acss_ppl.checks.given import read_given
from acss_ppl.checks.panels import by_label, draw_along, on_the_datas_scale, view_of
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.model.design.variables import Grouping
from acss_ppl.model.reading.layout import Layout


def panel_along(
    column: Any, response: CheckedResponse, layout: Layout, frame: pd.DataFrame | None, scale: str
) -> Panel:
    """Return the panel of a column. Numbers get a curve, and labels a point for each group."""
    variable = _looked_up(column, response, layout, frame, "column")

    def draw(canvas: Canvas) -> None:
        entries = ALL if canvas.entries is None else canvas.entries
        residuals = canvas.residuals
        component = canvas.response.components[0]
        if isinstance(variable, Grouping):
            what = response.name or "value"
            values, what = (
                (residuals.x, what) if scale == "data" else (residuals.signals[0], "residual")
            )
            grouping = replace(variable, codes=variable.codes[entries])
            title = f"{'Data' if scale == 'data' else 'Residuals'} by {variable.name}"
            by_label(canvas, grouping, values, f"mean {what}", title)
        elif scale == "data":
            on_the_datas_scale(canvas, variable[0], variable[1][entries])
        else:
            view = view_of(canvas, variable[0], variable[1][entries], component)
            title = plot_label(f"Residuals along {variable[0]}")
            draw_along(canvas, [view], shown=0, ylabel="residual, and its local mean", title=title)

    return draw


def grouping_by(
    by: Any, layout: Layout, frame: pd.DataFrame | None, response: CheckedResponse
) -> Grouping:
    """Return the groups of rows that share a value of a column."""
    variable = _looked_up(by, response, layout, frame, "by")
    if isinstance(variable, Grouping):
        return variable
    values, codes = np.unique(variable[1], return_inverse=True)
    return Grouping(variable[0], codes, tuple(f"{value:.6g}" for value in values))


def names_in(response: CheckedResponse, frame: pd.DataFrame | None) -> list[str]:
    """Return the names of all the columns that can be plotted."""
    in_the_design = [*response.predictors(), *response.design.by_name]
    return list(dict.fromkeys([*in_the_design, *([] if frame is None else frame.columns)]))


def _looked_up(
    given: Any, response: CheckedResponse, layout: Layout, frame: pd.DataFrame | None, argument: str
) -> Grouping | tuple[str, Array]:
    """Return the column that a plot's `argument` names or holds: as a grouping, or as a name and numbers.

    A name is sought in the Bambi `frame`, and then among the response's own variables. Passed values are
    groups if they are labels, or if the argument is `by`.
    """
    if isinstance(given, str) and (frame is None or given not in frame):
        for grouping in (
            known_grouping
            for known_grouping in (*response.groupings, *response.factors)
            if known_grouping.name == given
        ):
            return grouping
        numbers = {c.name: c.values for c in response.design.covariates if not c.is_attribute}
        for factor in (c for c in response.design.covariates if c.is_factor and c.name == given):
            return factor.as_grouping()
        if given not in (columns := numbers | response.predictors()):
            known = names_in(response, frame)
            raise ValueError(
                f"{argument}={given!r} names none of {known}. Pass a value for each row instead."
            )
        return given, columns[given]
    try:
        (as_groups,) = read_given(
            Given(groups=given), layout, frame, latent_sizes=(), observed=None
        ).design.groupings
        column = read_column(
            given, "groups", frame=frame, shapes=[block.shape for block in layout.blocks]
        )
    except ValueError as error:
        raise ValueError(str(error).replace("groups", argument, 1)) from error
    as_groups = replace(as_groups, codes=as_groups.codes[response.span])
    if isinstance(given, str) and any(
        known_grouping.name == given for known_grouping in response.groupings
    ):
        return as_groups
    if column.is_categorical or argument == "by":
        return as_groups
    (covariate,) = read_given(
        Given(covariates=column), layout, frame, latent_sizes=(), observed=None
    ).design.covariates
    name = "the column" if column.name == "groups" else str(column.name)
    return name, covariate.values[response.span]
