"""What a statistic may use besides the data: the fit, and the user's covariates, groups and order."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.checks.check import Check
from acss_ppl.checks.designs import axis_groupings, combined_design
from acss_ppl.checks.given import Given, GivenVariables, read_given
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.survival import is_censored
from acss_ppl.model.design.design import Design
from acss_ppl.model.design.variables import Grouping, Time
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.residuals.marginals import Marginals
from acss_ppl.model.structure.kinds import Family
from acss_ppl.model.structure.latent_variables import LatentVariable
from acss_ppl.model.structure.structure import Structure

__all__ = ["Context", "Given"]

_MOST_COLUMNS = 300
_FEWEST_ROWS = 8
"""A matrix with more columns, or fewer rows, has too little in each pair to correlate."""
_LEAST_PIT_INTERVAL = 1e-3
"""In normal scores. An exact value of a continuous variable has none, but for round-off."""


@dataclass(frozen=True, eq=False)
class Context:
    """The fit and the design that the data and all their copies share."""

    layout: Layout
    marginals: Marginals
    design: Design
    """The model's own, for all tested entries."""
    frame: pd.DataFrame | None = None
    """A Bambi model's data; None for any other model."""
    latent_sizes: tuple[int, ...] = ()
    """The lengths that a latent variable could have."""
    complete_labels: dict[str, pd.Index | None] = field(default_factory=dict)
    """Of variables with missing values, whose tested part has no dims."""
    observed: Array | None = None
    """Only to tell which of the user's columns were made from the data. No statistic may use it."""
    columns: GivenVariables = field(default_factory=GivenVariables)
    """What the user passed as `covariates=`, `groups=`, `order=` and `locations=`."""
    latent_variables: tuple[LatentVariable, ...] = ()
    has_fitted_effects: bool = False
    counts: Array | None = None
    """If the data came as a table of counts: for each entry, the count of its row there."""
    prepared: dict[object, Check] = field(default_factory=dict, init=False, repr=False)
    """The checks asked for by name, so that each batch of copies need not prepare them again."""

    @staticmethod
    def of(layout: Layout, marginals: Marginals, structure: Structure, observed: Array) -> Context:
        """Return the context of a fitted model, with none of the user's columns yet."""
        return Context(
            layout,
            marginals,
            design=structure.design or Design(layout.size),
            frame=structure.frame,
            latent_sizes=structure.latent_sizes,
            complete_labels=structure.complete_labels,
            observed=observed,
            latent_variables=structure.all_latent_variables,
            has_fitted_effects=structure.has_fitted_effects,
            counts=structure.counts,
        )

    def given(
        self, given: Given, of_the_data: Callable[[], ResidualArrays] | None = None
    ) -> Context:
        """Return it with the user's columns. Each argument that was given takes the place of any earlier one.

        `of_the_data` gives the data's own residuals, which show the rows that are censored.
        """
        columns = read_given(
            given,
            self.layout,
            frame=self.frame,
            latent_sizes=self.latent_sizes,
            observed=self.observed,
            latent_variables=self.latent_variables,
            known=[c.values for c in self.design.covariates if not c.is_attribute],
            counts=self.counts,
            is_censored=self._censoring_flags(of_the_data)
            if of_the_data and not given.is_empty
            else None,
        )
        return replace(self, columns=columns.over(self.columns, given))

    def _censoring_flags(self, of_the_data: Callable[[], ResidualArrays]) -> Array | None:
        """Return which of the observed entries are censored, or None if no variable can be.

        A column of the user's that repeats these flags was made from the response, and is left out.
        A continuous value is censored if it has a chance of its own. Every count has, so `is_censored` tells.
        """
        censored = [s for s in self.responses.values() if "censored" in s.family.traits]
        if not censored:
            return None
        arrays = of_the_data()
        flags = np.zeros(self.layout.size, bool)
        for response in censored:
            residuals = ResponseResiduals(response, arrays)
            if residuals.pit_intervals is not None and not response.is_discrete:
                flags[response.span] = (
                    residuals.pit_intervals.high[0] - residuals.pit_intervals.low[0]
                    > _LEAST_PIT_INTERVAL
                )
            else:
                flags[response.span] = is_censored(residuals)[0]
        return flags

    @cached_property
    def responses(self) -> dict[str, CheckedResponse]:
        """Each tested variable, by its name."""
        blocks = self.layout.blocks
        # A fit with no model behind it knows no families.
        families = self.marginals.families() or [
            Family("count" if block.is_discrete else "real") for block in blocks
        ]
        return {
            block.name: self._response(block, family)
            for block, family in zip(blocks, families, strict=True)
        }

    @cached_property
    def whole(self) -> CheckedResponse:
        """All tested variables as one. Those of one length are its columns."""
        if len(self.layout.blocks) == 1:
            return self.responses[self.layout.names[0]]
        pooled = self._response(Block("", (self.layout.size,)), Family())

        def label_of(entry: int) -> str:
            block = next(b for b in self.layout.blocks if entry < b.span.stop)
            return f"{self.responses[block.name].label_of(entry - block.start)} of {block.name}"

        return replace(pooled, columns=_paired(self.layout.blocks), label_of=label_of)

    def index_of(self, block: Block) -> pd.Index:
        """Return a label for each entry: a coordinate, a frame's index, or else a position."""
        if (complete := self.complete_labels.get(block.name)) is not None:
            return complete.delete(list(block.missing))
        shape = (block.size + len(block.missing),) if block.missing else block.shape or (1,)
        axes = [self._axis(block, axis, length) for axis, length in enumerate(shape)]
        index = (
            axes[0]
            if len(axes) == 1
            else pd.MultiIndex.from_product(
                [axis.to_flat_index() for axis in axes], names=[axis.name for axis in axes]
            )
        )
        return index.delete(list(block.missing))

    def _axis(self, block: Block, axis: int, length: int) -> pd.Index:
        """Return labels for one axis of a variable: its coordinates, the user's row index, or 0, 1, 2, …."""
        rows = self.columns.index if self.frame is None else self.frame.index
        has_rows = axis == 0 and rows is not None and len(rows) == length
        dim = block.dims[axis] if axis < len(block.dims) else None
        labels = self.layout.coords.get(dim or "", ())
        # Bambi's own coordinate only counts the rows.
        if len(labels) == length and not (has_rows and self.frame is not None):
            return pd.Index(labels, name=dim, tupleize_cols=False)
        return rows if has_rows else pd.RangeIndex(length, name=dim)

    def _response(self, block: Block, family: Family) -> CheckedResponse:
        """Gather all that the checks use of one tested variable: its fit, its design and its labels.

        Its fitted values count as varying if their variance is over twice their Monte Carlo variance, or if
        they are exact and hold fitted effects.
        """
        span = block.span
        fitted = self.marginals.location[span]
        error = np.broadcast_to(self.marginals.mean_error, self.layout.size)[span]
        design, _ = combined_design(
            self.design.subset(span), self.columns.design, self.latent_variables, span
        )
        axes = self._axes(block, design) if family.time_axis is None else []
        time, series = self._time(block, family, design.time)
        index = cache(lambda: self.index_of(block))
        return CheckedResponse(
            name=block.name,
            family=family,
            span=span,
            fitted=fitted,
            scale=self.marginals.scale[span],
            # An average of draws varies by chance even where the mean does not.
            fit_varies=family.time_axis is None
            and (
                bool(fitted.var() > 2 * error.mean())
                or (self.has_fitted_effects and not error.any())
            ),
            design=replace(design, groupings=(*design.groupings, *axes), time=time),
            label_of=lambda entry: _as_text(index()[entry]),
            series=series,
            columns=self._columns(block, family),
            has_fitted_effects=self.has_fitted_effects,
            is_multivariate=1 < block.row_width < block.size and family.time_axis is None,
        )

    def _axes(self, block: Block, design: Design) -> list[Grouping]:
        """Return an array's axes as groupings, with the user's own labels for its rows if there are any."""
        axes = axis_groupings(block, self.layout, design.groupings)
        if axes and np.array_equal(axes[0].codes, np.indices(block.shape)[0].ravel()):
            index = self._axis(block, 0, block.shape[0])
            axes[0] = replace(axes[0], labels=tuple(map(_as_text, index)))
        return axes

    @property
    def unseen(self) -> list[str]:
        """Notes on what no statistic can look at."""
        return [
            f"Correlation among the columns of {block.name!r} was not tested: that needs at least "
            f"{_FEWEST_ROWS} rows, and at most {_MOST_COLUMNS} columns."
            for block in self.layout.blocks
            if len(block.shape) == 2
            and min(block.shape) > 1
            and not self.responses[block.name].columns
        ]

    def _time(
        self, block: Block, family: Family, given: Time | None
    ) -> tuple[Time | None, Array | None]:
        """Return each entry's time, and a code for its series where there are several; None if unknown.

        The `given` time comes first, then the model's own time axis, and then the index of a latent
        series. If a matrix has one given time a row, its columns are the series.
        """
        entries = np.arange(block.size).reshape(block.shape)
        if given is not None:
            width = math.prod(block.shape[1:])
            by_row = width > 1 and not np.ptp(given.values.reshape(-1, width), axis=1).any()
            if by_row or family.time_axis is None:
                return given, entries.ravel() % width if by_row else None
        if family.time_axis is not None:
            steps = np.indices(block.shape)[family.time_axis].ravel()
            starts = entries.take([0], axis=family.time_axis)
            series = np.broadcast_to(starts, block.shape).ravel()
            return given or Time("time", 1.0 * steps), series
        for latent in self.latent_variables:
            used = latent.group_of_entry
            if latent.is_series and used is not None and used[block.span].min() >= 0:
                return Time("time", 1.0 * used[block.span]), None
        return None, None

    def _columns(self, block: Block, family: Family) -> dict[str, Array]:
        """Return the flat positions of each column of a matrix response, by label, for correlations.

        If time runs along the second axis, the series in the rows serve as columns. The result is empty if
        there are too many columns, or too few rows.
        """
        if len(block.shape) != 2:
            return {}
        axis = 0 if family.time_axis == 1 else 1
        count = block.shape[axis]
        if not 2 <= count <= _MOST_COLUMNS or block.size // count < _FEWEST_ROWS:
            return {}
        entries = np.moveaxis(np.arange(block.size).reshape(block.shape), axis, 0)
        labels = [_as_text(label) for label in self._axis(block, axis, count)]
        if len(set(labels)) < count:
            labels = [str(k) for k in range(count)]
        return dict(zip(labels, entries, strict=True))


def _paired(blocks: Sequence[Block]) -> dict[str, Array]:
    """Return the largest set of variables that have the same rows, with the rows that all of them have."""
    by_rows: dict[object, list[Block]] = {}
    for block in blocks:
        shape = (block.size + len(block.missing),) if block.missing else block.shape
        by_rows.setdefault(shape, []).append(block)
    alike = max(by_rows.values(), key=len)[:_MOST_COLUMNS]
    dims = next((block.dims for block in alike if any(block.dims)), ())
    alike = [block for block in alike if block.dims == dims or not any(block.dims)]
    places = [np.delete(np.arange(b.size + len(b.missing)), list(b.missing)) for b in alike]
    lacking = [row for block in alike for row in block.missing]
    columns = {
        block.name: block.start + np.flatnonzero(~np.isin(rows, lacking))
        for block, rows in zip(alike, places, strict=True)
    }
    is_enough = len(columns) > 1 and columns[alike[0].name].size >= _FEWEST_ROWS
    return columns if is_enough else {}


def _as_text(label: object) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_as_text, label))})"
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)
