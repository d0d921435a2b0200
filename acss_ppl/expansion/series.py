"""The order of rows in time, for autoregressive errors: which row comes before each, and how long before.

It is a function of the model's containers, so new rows get their own. A row that lies beyond the end of
its series' data starts from the last error that was observed there. That makes its draws a forecast.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.expansion.distribution import SERIES, Distribution
from acss_ppl.expansion.response import Response
from acss_ppl.model.autoregression import error_of
from acss_ppl.model.design.columns import codes_of
from acss_ppl.model.design.expressions import LOOKUP_TABLE, Expression, Lookup, Value
from acss_ppl.model.design.terms import Term
from acss_ppl.model.design.variables import Time
from acss_ppl.model.families import MEAN

_MIN_SHARE_OF_NEIGHBOURS = 0.6
"""Where fewer gaps are one step of time's grid, as between visits, every gap counts as one step."""


@dataclass(frozen=True, eq=False)
class Series:
    """The series of one term `ar(t, g)`, with what was frozen from the data."""

    time: Expression
    group: Expression | None
    step: float | None
    """The step of time's grid; None if each gap counts as one step."""
    last_times: Array
    """For each series, its last time in the data."""
    last_rows: Array
    """For each series, its last row in the data."""

    @classmethod
    def of(cls, term: Term, response: Response) -> Series:
        """Return a term's series. Raise `ValueError` if two rows of one have the same time."""
        (component,) = term.components
        design = response.design
        time = design.by_name[component.variable]
        group = codes_of(design.by_name[component.within]) if component.within else None
        codes = np.zeros(design.size, int) if group is None else group(design.values)
        order = np.lexsort([time.values, codes])
        is_same = np.diff(codes[order]) == 0
        gaps = np.diff(time.values[order])[is_same]
        if (
            term.parameter != MEAN
            or term.group
            or time.is_factor
            or not gaps.size
            or not gaps.all()
        ):
            raise ValueError(
                f"The term {term.formula!r} must stand in the mean, and needs numeric times that differ "
                "within each series. Name the series as in ar(t, g)."
            )
        step = Time("", time.values).grid_step
        if step is not None and np.mean(gaps < 1.5 * step) < _MIN_SHARE_OF_NEIGHBOURS:
            step = None
        last_rows = np.zeros(codes.max() + 1, int)
        last_rows[codes[order]] = order
        return cls(Value(time.name), group, step, 1.0 * time.values[last_rows], last_rows)

    def codes(self, values: Mapping[str, Any], xp: ModuleType) -> Any:
        """Return the index of each row's series. `xp` is `numpy`, or for graphs `pytensor.tensor`."""
        if self.group is None:
            return xp.zeros_like(self.time(values, xp)).astype("int64")
        return self.group(values, xp).astype("int64")

    def predecessors(self, values: Mapping[str, Any], xp: ModuleType = np) -> tuple[Any, Any]:
        """Return the index of each row's predecessor, or −1, and the number of steps since then.

        A forecast's first row has −1, and counts its steps from the end of the data. Any other row with no
        predecessor has 0 steps.
        """
        times = self.time(values, xp).astype("float64")
        codes = self.codes(values, xp)
        by_time = xp.argsort(times)
        order = by_time[xp.argsort(codes[by_time], kind="stable")]
        # For each row, the row before it when sorted by series and time. The very first gets itself.
        before = xp.concatenate([order[:1], order[:-1]])[xp.argsort(order)]
        # Codes never fall in that order, so ≥ means the same series.
        is_follower = (codes[before] >= codes) & (times[before] < times)
        last_times = Lookup(Value(""), self.last_times)({"": codes}, xp)
        is_forecast = times > last_times
        starts_a_forecast = is_forecast & ~(is_follower & is_forecast[before])
        elapsed = times - xp.where(starts_a_forecast, last_times, times[before])
        steps = xp.ones_like(times) if self.step is None else xp.round(elapsed / self.step)
        gaps = xp.where(is_follower | starts_a_forecast, xp.maximum(steps, 1.0), 0.0)
        return xp.where(is_follower & ~starts_a_forecast, before, -1), gaps


def with_series(
    distribution: Distribution, term: Term, response: Response, variables: Mapping[str, Graph]
) -> Distribution:
    """Return a distribution that has a correlation, with the arguments that lay its rows out in time."""
    assert response.y is not None
    series = Series.of(term, response)
    previous, gaps = series.predecessors(variables, pt)
    location = pt.broadcast_to(
        _at_the_present_data(distribution.parameters[MEAN]), response.y.shape
    )
    rows = series.last_rows
    last_errors = error_of(distribution.family, pt.constant(response.y[rows]), location[rows])
    starts = last_errors[series.codes(variables, pt)]
    return replace(distribution, fixed=dict(zip(SERIES, (previous, gaps, starts), strict=True)))


def _at_the_present_data(graph: Graph) -> Graph:
    """Return a graph with each container fixed at its value now. Its random variables stay the same."""
    random = [v for v in ancestors([graph]) if v.owner and hasattr(v.owner.op, "ndim_supp")]
    frozen = {
        v: v.type.filter_variable(pt.constant(v.get_value(), name=LOOKUP_TABLE))
        for v in ancestors([graph], blockers=random)
        if isinstance(v, SharedVariable) and isinstance(v.type, pt.TensorType)
    }
    return graph_replace(graph, frozen | {v: v for v in random}, strict=False) if frozen else graph
