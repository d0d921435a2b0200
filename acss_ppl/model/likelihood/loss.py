"""The loss L(θ; x) = −log f(x; θ) + R(θ), with its score and Hessian, over batches."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array, batches
from acss_ppl.engine.graphs.derivatives import Graph, gradient
from acss_ppl.engine.graphs.hessian import HessianPlan
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.thinning import thinned
from acss_ppl.model.reading.inputs import Inputs

_FEWEST_THINNED, _THINNED_A_PARAMETER = 1000, 50
"""Rows whose fit is near enough to the whole data's for Newton's method to finish in a few steps."""
_WORTH_THINNING = 4
_COST_OF_A_CALL = 2_000_000
"""Of an operation that runs for one data set at a time, such as the solver of an ODE."""


class Loss:
    """In every method `theta` and `x` hold one item a row, and `kept` picks the rows that count."""

    def __init__(self, inputs: Inputs, priors: frozenset[str] | None) -> None:
        graphs = inputs.graphs
        self.inputs, self.start, self.has_priors = inputs, graphs.start, priors is not None
        self.log_likelihood: Graph = pt.switch(inputs.kept, graphs.rows, 0.0).sum() + graphs.held
        self.value: Graph = -self.log_likelihood
        if priors is not None:
            terms = [graph for name, graph in graphs.priors.items() if name in priors]
            self.value -= inputs.prior_weight * sum(terms, graphs.potentials)
        self._all_rows = np.ones(graphs.layout.n_rows, bool)
        self._bound: tuple[bytes, Any] = b"", None

    @cached_property
    def score(self) -> Graph:
        return gradient(self.value, self.inputs.graphs.theta)

    @cached_property
    def hessian_product(self) -> Graph:
        return gradient(pt.sum(self.score * self.inputs.direction), self.inputs.graphs.theta)

    @cached_property
    def first_order(self) -> Tape:
        """Outputs: the loss, infinite outside the parameter space, and the score."""
        value = pt.switch(self.inputs.graphs.valid, self.value, np.inf)
        return self.inputs.lower_derived("score", [value], lambda: [value, self.score])

    @cached_property
    def second_order(self) -> Tape:
        return self.inputs.lower_derived("Hessian", [self.value], lambda: [self.hessian_product])

    @cached_property
    def likelihood_tape(self) -> Tape:
        return self.inputs.lower([self.log_likelihood])

    @cached_property
    def data_gradients(self) -> Tape:
        """Gradients in x of the log-likelihood, and of the score along `direction`."""
        terms = (self.log_likelihood, pt.sum(self.score * self.inputs.direction))
        return self.inputs.lower([gradient(term, self.inputs.graphs.x) for term in terms])

    @cached_property
    def _score_of_all_rows(self) -> Tape:
        return self.first_order.bind(kept=self._all_rows)

    @cached_property
    def _products_of_all_rows(self) -> Tape:
        return self.second_order.bind(kept=self._all_rows)

    def value_and_score(
        self, theta: Array, x: Array, kept: Array | None = None, prior_weight: float = 1.0
    ) -> tuple[Array, Array]:
        tape = self._score_of_all_rows if kept is None else self.first_order
        values, scores = np.empty(len(theta)), np.empty(theta.shape)
        for part in batches(len(theta), tape.width):
            values[part], scores[part] = tape(
                theta=theta[part],
                x=x[part],
                kept=None if kept is None else kept[part],
                prior_weight=np.asarray(prior_weight),
            )
        return np.where(
            np.isfinite(values) & np.isfinite(scores).all(axis=1), values, np.inf
        ), scores

    def at(self, theta: Array, x: Array) -> tuple[Array, Array]:
        """The loss and the score of many data sets at one θ, whose own work is done once."""
        key, tape = self._bound
        if key != theta.tobytes():
            tape = self.first_order.bind(theta=theta, kept=self._all_rows, prior_weight=1.0)
            self._bound = theta.tobytes(), tape
        values, scores = np.empty(len(x)), np.empty((len(x), theta.size))
        for part in batches(len(x), tape.width):
            values[part], scores[part] = tape(x=x[part])
        return values, scores

    @property
    def cost(self) -> int:
        """Of the score for one data set."""
        return cost_of(self.first_order)

    @property
    def product_cost(self) -> int:
        return cost_of(self.second_order)

    def hessian_times(
        self,
        directions: Array,
        theta: Array,
        x: Array,
        kept: Array | None = None,
        prior_weight: float = 1.0,
    ) -> Array:
        """Hessian-vector products, of shape (items, directions, d)."""
        tape = self._products_of_all_rows if kept is None else self.second_order
        per_item = {"theta": theta, "x": x} | ({} if kept is None else {"kept": kept})
        return products(tape, directions, per_item, prior_weight=np.asarray(prior_weight))

    def hessian(
        self, theta: Array, x: Array, kept: Array | None = None, prior_weight: float = 1.0
    ) -> Array:
        return self.plan.hessians(lambda v: self.hessian_times(v, theta, x, kept, prior_weight))

    @cached_property
    def thinned(self) -> tuple[Loss, Array] | None:
        """The loss of every k-th row and those rows' entries, where there are many and it can be had."""
        layout = self.inputs.graphs.layout
        every = layout.n_rows // max(_FEWEST_THINNED, _THINNED_A_PARAMETER * self.start.size)
        if every < _WORTH_THINNING or len(layout.blocks) > 1:
            return None
        kept = np.arange(layout.n_rows) % every == 0
        entries, small = np.flatnonzero(kept[layout.row_of_entry]), copy.copy(self)
        theta, x = self.generic_points[:1], self.inputs.graphs.observed[None]
        try:
            for name in ("_score_of_all_rows", "_products_of_all_rows"):
                vars(small)[name] = thinned(getattr(self, name), layout.n_rows, every)
            vars(small)["plan"] = self.plan
            found = (
                small.value_and_score(theta, x[:, entries])[1],
                small.hessian(theta, x[:, entries]),
            )
        except (NotImplementedError, ValueError, IndexError):
            return None
        wanted = self.value_and_score(theta, x, kept[None])[1], self.hessian(theta, x, kept[None])
        return (small, entries) if all(map(np.allclose, found, wanted)) else None

    @cached_property
    def generic_points(self) -> Array:
        """Parameter values near the start, in no special position, where the loss is finite."""
        steps = np.random.default_rng(0).normal(size=(2, self.start.size)) / 4
        for parameter in self.inputs.graphs.parameters:
            steps[:, parameter.indices] *= not parameter.is_discrete
        x = np.tile(self.inputs.graphs.observed, (2, 1))
        base = self.value_and_score(self.start[None], x[:1])[0][0]
        while np.abs(steps).max() > 1e-12:
            values = self.value_and_score(self.start + steps, x)[0]
            if not np.isfinite(base) or np.all(
                np.abs(values - base) < 10 * (abs(base) + x.shape[1])
            ):
                break
            steps /= 4
        return self.start + steps

    @cached_property
    def plan(self) -> HessianPlan:
        def probe() -> Array:
            x = np.tile(self.inputs.graphs.observed, (2, 1))
            return self.hessian_times(np.eye(self.start.size), self.generic_points, x)

        return HessianPlan(self.start.size, probe)

    @property
    def hessian_cost(self) -> int:
        return self.plan.n_products

    def is_canonical(self, x: Array, other: Array) -> bool:
        """Whether the data enter only through a term linear in θ, judged on two data sets."""
        points = np.vstack([self.start, self.generic_points])
        first, second = (
            self.value_and_score(points, np.tile(data, (3, 1)))[1] for data in (x, other)
        )
        gaps = first - second
        rounding = 1e-11 * (np.abs(first) + np.abs(second)).max(axis=0) + 1e-300
        return bool(np.any(gaps != 0) and np.all(np.ptp(gaps, axis=0) <= rounding))


def cost_of(tape: Tape) -> int:
    return tape.cost + tape.looped_steps + _COST_OF_A_CALL * (not tape.is_batched)


def products(tape: Tape, directions: Array, per_item: dict[str, Array], **shared: Array) -> Array:
    """Run `tape` for each item and direction. Work that no direction enters is done once an item."""
    count = len(per_item["x"])
    out = np.empty((count, *directions.shape))
    for items in batches(count, tape.width * len(directions), 1 << 18):
        given = {name: values[items, None] for name, values in per_item.items()}
        for some in batches(len(directions), tape.width, 1 << 22):
            (out[items, some],) = tape(direction=directions[some], **given, **shared)
    return out
