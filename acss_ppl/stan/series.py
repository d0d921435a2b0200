"""Declares a random variable whose distribution reads its own earlier entries.

Suppose that only the location reads them, as μₜ = c + ρ₁ yₜ₋₁ + … + ρₚ yₜ₋ₚ, and that nothing else
changes with t after the first p rows. The variable is then a `pm.RandomWalk` if p = 1 and ρ₁ = 1, and
otherwise a `pm.AR` if it is normal. Any other series is a `pm.CustomDist`, with a vectorised log
density, and a `scan` to draw from.

`ZERO` and `ONE` are the nodes of those numbers. `distribution.rank` is the number of axes of one row,
`base.location` the position of the argument that only shifts it, and `origin` Stan's value for PyMC's
zero, such as 1 for categories.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import detached
from acss_ppl.stan.memory import table_by_step
from acss_ppl.stan.nodes import ONE, ZERO, ScalarGraph
from acss_ppl.stan.row_distributions import Declaration, RowDistribution, declare
from acss_ppl.stan.scans import Scan, ScanWriter
from acss_ppl.stan.writer import GraphWriter

_MAX_AR_ORDER = 24
"""Two years of monthly lags. A series with longer ones is still read, as a `pm.CustomDist`."""
_LINEAR_OPERATIONS = ("add", "sub", "neg", "mul", "div", "sum", "inner")

_Coefficients = dict[int, Array]
"""The nodes of the coefficient of each lag in a linear function, and under lag 0 its intercept."""


class Series:
    """A variate whose rows have an order in which each reads only earlier ones.

    Parameters
    ----------
    time_axis
        The axis of time among the rows, or None if they are in order when flattened.
    latest_time
        For every node the time, from 1, of the latest row that it reads, or 0 if it reads none.
    """

    def __init__(
        self,
        dag: ScalarGraph,
        variate: Array,
        distribution: RowDistribution,
        time_axis: int | None,
        latest_time: Array,
    ) -> None:
        self._dag = dag
        self._variate = variate
        self._distribution = distribution
        self._time_axis = time_axis
        self._latest_time = latest_time
        self._rows_shape = variate.shape[: variate.ndim - distribution.rank]

    @classmethod
    def find(cls, dag: ScalarGraph, variate: Array, distribution: RowDistribution) -> Series | None:
        """Return the series along the last axis that can be time, or None if there is no such order."""
        shape = variate.shape[: variate.ndim - distribution.rank]
        for axis in (*reversed(range(len(shape))), None):
            if axis is None:
                times = 1 + np.arange(math.prod(shape)).reshape(shape)
            else:
                times = 1 + np.indices(shape)[axis]
            latest = dag.latest_time(variate, times.reshape(shape + (1,) * distribution.rank))
            if all(
                np.all(latest[nodes].reshape(*shape, -1) < times[..., None])
                for nodes in distribution.all_nodes()
            ):
                return cls(dag, variate, distribution, axis, latest)
        return None

    def declaration(self, writer: GraphWriter, model: pm.Model) -> Declaration:
        """Return the most specific PyMC distribution that fits the series."""
        return self._declare_linear(writer) or self._declare_general(writer, model)

    def _reads_past(self, nodes: Array) -> bool:
        return bool(self._latest_time[nodes].any())

    def _time_first(self, nodes: Array) -> Array:
        """Arrange the rows of `nodes` with the time step on the first axis."""
        if self._time_axis is None:
            return nodes.reshape(-1, *nodes.shape[len(self._rows_shape) :])
        return np.moveaxis(nodes, self._time_axis, 0)

    # Random walks and autoregressions

    def _declare_linear(self, writer: GraphWriter) -> Declaration | None:
        """Declare a series whose mean is linear in its past as `pm.RandomWalk` or `pm.AR`; else None."""
        slopes = self._autoregression(writer)
        if slopes is None:
            return None
        distribution = self._distribution
        order = len(slopes) - 1
        batch_shape = self._rows_shape[:-1]
        # Row p stands for all the later ones, whose other arguments are the same.
        step = distribution.map(lambda nodes: nodes[..., order])

        def dist(part: RowDistribution, shape: tuple[int, ...]) -> Graph:
            return declare(self._dag, part, writer.with_core).dist(shape=shape)

        if order == 1 and np.all(slopes[1] == ONE):
            assert distribution.base.location is not None
            initial = dist(distribution.map(lambda nodes: nodes[..., 0]), batch_shape)
            innovation = dist(
                step.with_argument(distribution.base.location, slopes[0]), batch_shape
            )
            return Declaration(pm.RandomWalk, {"init_dist": initial, "innovation_dist": innovation})
        if distribution.family != "normal":
            return None
        first_rows = distribution.map(lambda nodes: nodes[..., :order])
        keywords = {
            "rho": writer.with_core(np.stack(slopes, -1), 1),
            "sigma": writer.graph(step.arguments[1]),
            "init_dist": dist(first_rows, (*batch_shape, order)),
            "constant": True,
            "ar_order": order,
        }
        return Declaration(pm.AR, keywords)

    def _autoregression(self, writer: GraphWriter) -> list[Array] | None:
        """Return the nodes of c, ρ₁, …, ρₚ, or None if the series has not that form."""
        distribution = self._distribution
        is_time_last = self._time_axis == len(self._rows_shape) - 1
        if distribution.form != "plain" or distribution.has_limits or not is_time_last:
            return None
        position = distribution.base.location
        # A `shift` moves angles to within ±π.
        if position is None or distribution.shift:
            return None
        others = list(distribution.arguments)
        location = others.pop(position)
        n_steps = self._rows_shape[-1]
        reads_past = self._latest_time[location].reshape(-1, n_steps).any(axis=0)
        # p is the number of first rows whose location reads no earlier one.
        order = int(reads_past.argmax())
        if not reads_past.any() or order > _MAX_AR_ORDER:
            return None

        coefficients = self._coefficients(location[..., order:], np.arange(order, n_steps) + 1)
        if coefficients is None or max(coefficients) > order or any(map(self._reads_past, others)):
            return None
        must_be_constant = [*coefficients.values(), *(nodes[..., order:] for nodes in others)]
        # The writer leaves out, or gives length one to, an axis along which nothing changes.
        if any(writer.graph(nodes).type.shape[-1:] not in ((), (1,)) for nodes in must_be_constant):
            return None
        zeros = np.full(self._rows_shape[:-1], ZERO)
        return [
            coefficients[lag][..., 0] if lag in coefficients else zeros for lag in range(order + 1)
        ]

    def _coefficients(self, nodes: Array, times: Array) -> _Coefficients | None:
        """Return nodes at these times as a linear function of the lags, or None if they are not one."""
        dag = self._dag
        if not self._reads_past(nodes):
            return {0: nodes}
        lags = times - self._latest_time[nodes]
        lag = int(lags.flat[0])
        if np.ptp(lags) == 0 and np.array_equal(nodes, self._variate[..., times - 1 - lag]):
            return {lag: np.full(nodes.shape, ONE)}
        name = dag.operation_name(nodes)
        if name not in _LINEAR_OPERATIONS or dag.in_recursion(nodes).any():
            return None

        inputs = dag.inputs(nodes)
        if name in ("mul", "div"):
            return self._scaled(name, inputs[0], inputs[1], times)
        if name == "inner":
            pairs = zip(np.moveaxis(inputs[0], -1, 0), np.moveaxis(inputs[1], -1, 0), strict=True)
            addends = [self._scaled("mul", left, right, times) for left, right in pairs]
        elif name == "sum":
            addends = [self._coefficients(x, times) for x in np.moveaxis(inputs[0], -1, 0)]
        else:
            addends = [self._coefficients(x, times) for x in inputs]
        return self._summed(addends, negates_last=name in ("neg", "sub"))

    def _summed(
        self, addends: list[_Coefficients | None], negates_last: bool
    ) -> _Coefficients | None:
        """Add linear forms, or subtract the last if `negates_last`. Return None if any is None."""
        total: _Coefficients = {}
        for count, addend in enumerate(addends, 1):
            if addend is None:
                return None
            for lag, slope in addend.items():
                if negates_last and count == len(addends):
                    slope = self._dag.apply("neg", slope)
                total[lag] = self._dag.apply("add", total[lag], slope) if lag in total else slope
        return total

    def _scaled(self, name: str, left: Array, right: Array, times: Array) -> _Coefficients | None:
        """Return the coefficients of a product or a quotient, in which only one factor reads the past."""
        is_swapped = name == "mul" and self._reads_past(right)
        varying, factor = (right, left) if is_swapped else (left, right)
        coefficients = None if self._reads_past(factor) else self._coefficients(varying, times)
        if coefficients is None:
            return None
        scaled = {}
        for lag, slope in coefficients.items():
            is_times_one = name == "mul" and np.all(slope == ONE)
            scaled[lag] = factor if is_times_one else self._dag.apply(name, slope, factor)
        return scaled

    # Any other series

    def _declare_general(self, writer: GraphWriter, model: pm.Model) -> Declaration:
        """Declare any series as a CustomDist, with a vectorised density and a `scan` that simulates it."""
        distribution = self._distribution
        shape = self._variate.shape
        value = pt.tensor(
            dtype="int64" if distribution.base.is_discrete else "float64", shape=shape
        )
        log_density = self._log_density(writer, value)
        scan = self._simulation(writer)
        upstream = ancestors(scan.inputs, blockers=model.basic_RVs)
        scan_parents = [graph for graph in upstream if graph in model.basic_RVs]
        parents = list(dict.fromkeys([*parents_of(log_density, value, model), *scan_parents]))
        in_time_order = self._time_first(np.arange(math.prod(shape)).reshape(shape))
        n_drawn = in_time_order[0].size
        positions = in_time_order.ravel()

        def dist(*arguments: Graph) -> Graph:
            # PyMC passes the size as a last argument. It is fixed, and so is dropped.
            actual = dict(zip(parents, arguments, strict=False))
            inputs = detached(scan.inputs, {rv: actual[rv] for rv in scan_parents})
            draws = scan.build(inputs)[:, :n_drawn].ravel()
            if np.any(positions != np.arange(positions.size)):
                draws = draws[np.argsort(positions)]
            return (draws.reshape(shape) - distribution.origin).astype(value.dtype)

        start = pt.zeros(shape, value.dtype) + _interior_point(distribution.base.support)
        return custom_dist(log_density, value, parents, distribution.rank).with_keywords(
            dist=dist, support_point=lambda *_: start.astype(value.dtype)
        )

    def _log_density(self, writer: GraphWriter, value: Graph) -> Graph:
        """Return each row's log density given the earlier rows, as a function of `value`."""
        origin = self._distribution.origin
        given_value = writer.with_values(self._variate, value + origin if origin else value)
        rv = declare(self._dag, self._distribution, given_value.with_core).dist()
        log_density = pm.logp(rv, value, warn_rvs=False)
        if log_density.type.shape == self._rows_shape:
            return log_density
        return pt.broadcast_to(log_density, self._rows_shape)

    def _simulation(self, writer: GraphWriter) -> Scan:
        """Return a scan that draws the rows in order. They are the first columns of its state."""
        dag = self._dag
        distribution = self._distribution.map(self._time_first)
        drawn = self._time_first(self._variate)
        scan_writer = ScanWriter(
            dag, self._states(drawn), write_outside=writer.full, n_drawn=drawn[0].size
        )

        # `declare` asks for its arguments in a fixed order. They are written now, and replayed later.
        arguments: list[Graph] = []

        def record(nodes: Array, _rank: int) -> Graph:
            arguments.append(scan_writer.graph(nodes))
            return arguments[-1]

        def draw(step_arguments: list[Graph]) -> Graph:
            remaining = iter(step_arguments)
            rv = declare(dag, distribution, lambda *_: next(remaining)).dist(shape=drawn.shape[1:])
            return rv + distribution.origin if distribution.origin else rv

        declare(dag, distribution, record)
        return scan_writer.finish(arguments, draw)

    def _states(self, drawn: Array) -> Array:
        """Return the scan's table of nodes, of shape (steps, width), from `drawn` with time first.

        Row t starts with step t's draws, since `ScanWriter` takes the first columns as the random ones.
        Then come the nodes of any recursion on them, such as a GARCH's variance, each in the row of the
        latest draw that it reads. Steps with fewer such nodes are padded on the right with −1.
        """
        table = drawn.reshape(len(drawn), -1)
        is_used = self._dag.ancestors(*self._distribution.all_nodes())
        # Each is a table of the nodes that a loop passes on, with a row for each iteration and −1 as
        # padding.
        recursions = [state[state >= 0] for state in self._dag.recursions]
        carried = np.concatenate([np.zeros(0, int), *recursions])
        # A node that reads no draw is no part of the state, and is written outside the scan.
        carried = carried[is_used[carried] & (self._latest_time[carried] > 0)]
        if not carried.size:
            return table
        return np.hstack(
            [table, table_by_step(carried, self._latest_time[carried] - 1, len(table))]
        )


def _interior_point(support: tuple[float, float]) -> float:
    """Return 1 for a positive support, ½ for the unit interval, and otherwise 0."""
    lower, upper = support
    if lower != 0:
        return 0.0
    return 0.5 if upper == 1 else 1.0


def parents_of(log_density: Graph, value: Graph, model: pm.Model) -> list[Graph]:
    """Return the largest parts of a graph that read the model's variables or data, but not `value`."""
    named = {*model.basic_RVs, *model.data_vars}
    reads_value = {value}
    reads_model = set(named)
    parents = []
    for apply in toposort([log_density], blockers=named):
        is_tensor = all(isinstance(output, pt.TensorVariable) for output in apply.outputs)
        if reads_value.intersection(apply.inputs) or not is_tensor:  # A parent must be a tensor.
            reads_value.update(apply.outputs)
            parents += [x for x in apply.inputs if x in reads_model and x not in reads_value]
        elif reads_model.intersection(apply.inputs):
            reads_model.update(apply.outputs)
    return list(dict.fromkeys(parents))


def custom_dist(
    log_density: Graph, value: Graph, parents: Sequence[Graph], rank: int
) -> Declaration:
    """Return a `pm.CustomDist` whose log density is a graph of `value` and of `parents`.

    `rank` is the number of axes of one row: 0 or 1.
    """
    placeholders = [parent.type() for parent in parents]
    (template,) = detached([log_density], dict(zip(parents, placeholders, strict=True)))

    def logp(*arguments: Graph) -> Graph:
        actual = {}
        for placeholder, argument in zip([value, *placeholders], arguments, strict=False):
            # PyMC pads the parents with axes of length one.
            unpadded = argument[(0,) * (argument.ndim - placeholder.ndim)]
            actual[placeholder] = placeholder.type.filter_variable(
                unpadded.astype(placeholder.dtype)
            )
        return graph_replace(template, actual, strict=False)

    keywords = {"logp": logp, "dtype": value.dtype}
    if not rank:
        return Declaration(pm.CustomDist, keywords, parents)
    # Each parent is passed whole, and a further one of zeros tells PyMC the length of a row.
    cores = [",".join(f"a{k}_{axis}" for axis in range(x.ndim)) for k, x in enumerate(parents)]
    keywords["signature"] = "".join(f"({core})," for core in cores) + "(n)->(n)"
    return Declaration(pm.CustomDist, keywords, [*parents, np.zeros(value.type.shape[-1])])
