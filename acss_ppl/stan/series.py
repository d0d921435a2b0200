"""A variable whose law reads its own earlier entries: a random walk, an autoregression, or any other."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import detached
from acss_ppl.stan.laws import RowLaw, declaration
from acss_ppl.stan.memory import table_by_step
from acss_ppl.stan.nodes import ONE, ZERO, ScalarGraph
from acss_ppl.stan.scans import Stepper
from acss_ppl.stan.writer import Writer

Declaration = tuple[Any, dict[str, Any]]
_HIGHEST_ORDER = 24


class Series:
    """`axis` is that of time among the rows, or None if the rows are in order when flattened."""

    def __init__(
        self, nodes: ScalarGraph, variate: Array, law: RowLaw, axis: int | None, latest: Array
    ) -> None:
        self._dag, self._variate, self._law = nodes, variate, law
        self._axis, self._latest = axis, latest
        self._rows = variate.shape[: variate.ndim - law.rank]

    @classmethod
    def find(cls, nodes: ScalarGraph, variate: Array, law: RowLaw) -> Series | None:
        """None if there is no order in which each row reads only earlier ones."""
        rows = variate.shape[: variate.ndim - law.rank]
        for axis in (*reversed(range(len(rows))), None):
            flat = np.arange(math.prod(rows)).reshape(rows)
            times = 1 + (flat if axis is None else np.indices(rows)[axis])
            latest = nodes.latest_time(variate, times.reshape(rows + (1,) * law.rank))
            if all(np.all(latest[x].reshape(*rows, -1) < times[..., None]) for x in law.nodes()):
                return cls(nodes, variate, law, axis, latest)
        return None

    def _by_time(self, nodes: Array) -> Array:
        if self._axis is None:
            return nodes.reshape(-1, *nodes.shape[len(self._rows) :])
        return np.moveaxis(nodes, self._axis, 0)

    def declaration(self, writer: Writer, model: pm.Model) -> Declaration:
        return self._linear(writer) or self._general(writer, model)

    def _linear(self, writer: Writer) -> Declaration | None:
        law, nodes = self._law, self._dag
        if law.form != "plain" or law.has_limits or self._axis != len(self._rows) - 1:
            return None
        if (at := law.distribution.location) is None or law.shift:
            return None
        reads = self._latest[law.arguments[at]].reshape(-1, self._rows[-1]).any(axis=0)
        if not reads.any() or (order := int(reads.argmax())) > _HIGHEST_ORDER:
            return None
        first, later = law.map(lambda x: x[..., :order]), law.map(lambda x: x[..., order:])
        others = [x for k, x in enumerate(law.arguments) if k != at]
        line = self._line(later.arguments[at], np.arange(order, self._rows[-1]) + 1)
        if line is None or max(line) > order or any(self._latest[x].any() for x in others):
            return None
        steady = [*line.values(), *(x[..., order:] for x in others)]
        if any(writer.graph(x).type.shape[-1:] not in ((), (1,)) for x in steady):
            return None

        def dist(own: RowLaw, shape: tuple[int, ...]) -> Graph:
            kind, keywords = declaration(nodes, own, writer.shaped)
            return kind.dist(**keywords, shape=shape)

        zeros, outer = np.full(self._rows[:-1], ZERO), self._rows[:-1]
        slopes = [line[lag][..., 0] if lag in line else zeros for lag in range(order + 1)]
        step = later.map(lambda x: x[..., 0])
        if order == 1 and np.all(slopes[1] == ONE):
            step = replace(
                step, arguments=(*step.arguments[:at], slopes[0], *step.arguments[at + 1 :])
            )
            start = dist(first.map(lambda x: x[..., 0]), outer)
            return pm.RandomWalk, {"init_dist": start, "innovation_dist": dist(step, outer)}
        if law.family != "normal":
            return None
        return pm.AR, {
            "rho": writer.shaped(np.stack(slopes, -1), 1),
            "sigma": writer.graph(step.arguments[1]),
            "init_dist": dist(first, (*outer, order)),
            "constant": True,
            "ar_order": order,
        }

    def _line(self, own: Array, times: Array) -> dict[int, Array] | None:
        """The coefficient of each lag, and under 0 the intercept; None unless it is linear in them."""
        nodes, name = self._dag, self._dag.operation_name(own)
        if not self._latest[own].any():
            return {0: own}
        lags = times - self._latest[own]
        if np.ptp(lags) == 0 and np.array_equal(own, self._variate[..., times - 1 - lags.flat[0]]):
            return {int(lags.flat[0]): np.full(own.shape, ONE)}
        if (
            name not in ("add", "sub", "neg", "mul", "div", "sum", "inner")
            or nodes.in_recursion(own).any()
        ):
            return None
        inputs = nodes.inputs(own)
        if name in ("sum", "inner"):
            columns = [list(np.moveaxis(x, -1, 0)) for x in inputs]
            parts = [
                self._line(pair[0], times)
                if name == "sum"
                else self._scaled("mul", pair[0], pair[1], times)
                for pair in zip(*columns, strict=True)
            ]
        elif name in ("mul", "div"):
            return self._scaled(name, inputs[0], inputs[1], times)
        else:
            parts = [self._line(x, times) for x in inputs]
        found: dict[int, Array] = {}
        for k, part in enumerate(parts):
            if part is None:
                return None
            for lag, slope in part.items():
                slope = (
                    nodes.apply("neg", slope) if name == "neg" or (name == "sub" and k) else slope
                )
                found[lag] = nodes.apply("add", found[lag], slope) if lag in found else slope
        return found

    def _scaled(self, name: str, a: Array, b: Array, times: Array) -> dict[int, Array] | None:
        if name == "mul" and self._latest[b].any():
            a, b = b, a
        if self._latest[b].any() or (line := self._line(a, times)) is None:
            return None
        return {
            lag: b if name == "mul" and np.all(slope == ONE) else self._dag.apply(name, slope, b)
            for lag, slope in line.items()
        }

    def _general(self, writer: Writer, model: pm.Model) -> Declaration:
        nodes, law, shape = self._dag, self._law, self._variate.shape
        own = law.distribution
        value = pt.tensor(dtype="int64" if own.is_discrete else "float64", shape=shape)
        known = writer.given(self._variate, value + law.origin if law.origin else value)
        kind, keywords = declaration(nodes, law, known.shaped)
        term = pm.logp(kind.dist(**keywords), value, warn_rvs=False)
        term = term if term.type.shape == self._rows else pt.broadcast_to(term, self._rows)
        run, outer = self._simulation(writer)
        roots = [v for v in ancestors(outer, blockers=model.basic_RVs) if v in model.basic_RVs]
        parents = list(dict.fromkeys([*inputs_beside(term, value, model), *roots]))
        places = self._by_time(np.arange(math.prod(shape)).reshape(shape))

        def dist(*given: Graph) -> Graph:
            new = dict(zip(parents, given, strict=False))  # The last is the size, which is fixed.
            drawn = run(detached(outer, {rv: new[rv] for rv in roots}))[:, : places[0].size]
            drawn = drawn.ravel()
            if np.any(places.ravel() != np.arange(places.size)):
                drawn = drawn[np.argsort(places.ravel())]
            return (drawn.reshape(shape) - law.origin).astype(value.dtype)

        start = pt.zeros(shape, value.dtype) + int(own.support[0] == 0) / (
            1 + (own.support[1] == 1)
        )
        return pm.CustomDist, custom(term, value, parents, law.rank) | {
            "dist": dist,
            "support_point": lambda *_: start.astype(value.dtype),
        }

    def _simulation(self, writer: Writer) -> tuple[Callable[[list[Graph]], Graph], list[Graph]]:
        nodes, law, drawn = self._dag, self._law.map(self._by_time), self._by_time(self._variate)
        table = drawn.reshape(len(drawn), -1)
        used = nodes.ancestors(*law.nodes())
        states = np.concatenate([np.zeros(0, int), *(t[t >= 0] for t in nodes.recursions)])
        if (states := states[used[states] & (self._latest[states] > 0)]).size:
            table = np.hstack([table, table_by_step(states, self._latest[states] - 1, len(table))])
        stepper = Stepper(nodes, table, writer.whole, drawn[0].size)
        arguments: list[Graph] = []

        def note(own: Array, _: int) -> Graph:
            arguments.append(stepper.graph(own))
            return arguments[-1]

        declaration(nodes, law, note)

        def draw(given: list[Graph]) -> Graph:
            each = iter(given)
            kind, keywords = declaration(nodes, law, lambda *_: next(each))
            found = kind.dist(**keywords, shape=drawn.shape[1:])
            return found + law.origin if law.origin else found

        return stepper.scan(arguments, draw), stepper.outer()


def inputs_beside(term: Graph, value: Graph, model: pm.Model) -> list[Graph]:
    """The largest parts of a graph that read the model's variables or data, but not `value`."""
    named = {*model.basic_RVs, *model.data_vars}
    reads_value, reads_model, found = {value}, set(named), []
    for apply in toposort([term], blockers=named):
        is_tensor = all(isinstance(v, pt.TensorVariable) for v in apply.outputs)
        if reads_value.intersection(apply.inputs) or not is_tensor:
            reads_value.update(apply.outputs)
            found += [v for v in apply.inputs if v in reads_model and v not in reads_value]
        elif reads_model.intersection(apply.inputs):
            reads_model.update(apply.outputs)
    return list(dict.fromkeys(found))


def custom(term: Graph, value: Graph, parents: list[Graph], rank: int) -> dict[str, Any]:
    """CustomDist's keywords for a log density. Its positional arguments are under "parents"."""

    own = [parent.type() for parent in parents]
    (term,) = detached([term], dict(zip(parents, own, strict=True)))

    def logp(at: Graph, *given: Graph) -> Graph:
        # PyMC pads the parents with axes of length one.
        new = {
            old: old.type.filter_variable(v[(0,) * (v.ndim - old.ndim)].astype(old.dtype))
            for old, v in zip([value, *own], [at, *given], strict=False)
        }
        return graph_replace(term, new, strict=False)

    keywords = {"parents": parents, "logp": logp, "dtype": value.dtype}
    if rank:
        axes = (",".join(f"a{k}_{axis}" for axis in range(v.ndim)) for k, v in enumerate(parents))
        keywords["signature"] = "".join(f"({own})," for own in axes) + "(n)->(n)"
        keywords["parents"] = [*parents, np.zeros(value.type.shape[-1])]  # It gives a row's length.
    return keywords
