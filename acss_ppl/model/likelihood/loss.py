"""The loss L(θ; x) = −log f(x; θ) + R(θ), with its score ∇L and Hessian ∇²L, over batches.

R is zero, or minus the log prior with the model's Potentials. The "score" is the gradient of the loss
in θ, so its sign is opposite to that of Fisher's score. This is the paper's L without its noise term;
see docs/technical/method.md.

For a batch of m pairs (θ, x), with d parameters and n data entries in r rows:

    theta         (m, d)   the parameters, on the unconstrained scale
    x             (m, n)   the data sets
    kept          (m, r)   marks the rows whose log-likelihood counts; None for all of them
    prior_weight  ()       multiplies R
    directions    (k, d)   the vectors v of Hessian-vector products ∇²L v
"""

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

_FEWEST_THINNED = 1000
"""The fit to this many rows is near enough to the whole data's for Newton's method to finish quickly."""
_THINNED_A_PARAMETER = 50
"""A model with many parameters needs more rows than that: this many for each."""
_WORTH_THINNING = 4
"""A preliminary fit pays only if it leaves out at least three rows in four."""
_COST_OF_A_CALL = 2_000_000
"""The cost charged for an operation that takes one data set at a time, such as an ODE solver."""
_SCORE_ROUND_OFF = 1e-11
"""Relative to the scores' size: differences of scores that agree this well count as equal."""


class Loss:
    """The loss of one model, as graphs and as numbers. Each derivative is built on first use.

    Parameters
    ----------
    inputs
        The model's graphs and their symbolic inputs.
    priors
        The names of the variables whose priors enter R. With None, R is zero; with an empty set it
        still holds the Potentials.

    Attributes
    ----------
    log_likelihood, value
        The scalar graphs of log f(x; θ) and of L(θ; x).
    start
        The model's initial θ, of shape (d,).
    """

    def __init__(self, inputs: Inputs, priors: frozenset[str] | None) -> None:
        graphs = inputs.graphs
        self.inputs = inputs
        self.start = graphs.start
        self.has_priors = priors is not None
        self.log_likelihood: Graph = pt.switch(inputs.kept, graphs.rows, 0.0).sum() + graphs.held
        self.value: Graph = -self.log_likelihood
        if priors is not None:
            terms = [graph for name, graph in graphs.priors.items() if name in priors]
            self.value -= inputs.prior_weight * sum(terms, graphs.potentials)
        self._all_rows = np.ones(graphs.layout.n_rows, bool)
        # The bytes of the last θ that `at` was given, and the tape that is bound there.
        self._bound: tuple[bytes, Any] = (b"", None)

    @cached_property
    def score(self) -> Graph:
        """The graph of ∇L, of shape (d,)."""
        return gradient(self.value, self.inputs.graphs.theta)

    @cached_property
    def hessian_product(self) -> Graph:
        """The graph of ∇²L v, of shape (d,), where v is the input `direction`."""
        return gradient(pt.sum(self.score * self.inputs.direction), self.inputs.graphs.theta)

    @cached_property
    def first_order(self) -> Tape:
        """The tape of L, which is infinite outside the parameter space, and of ∇L."""
        value = pt.switch(self.inputs.graphs.valid, self.value, np.inf)
        return self.inputs.lower_derived("score", [value], lambda: [value, self.score])

    @cached_property
    def second_order(self) -> Tape:
        """The tape of ∇²L v, where v is the input `direction`."""
        return self.inputs.lower_derived("Hessian", [self.value], lambda: [self.hessian_product])

    @cached_property
    def likelihood_tape(self) -> Tape:
        """The tape of log f(x; θ), summed over the kept rows and the untested data."""
        return self.inputs.lower([self.log_likelihood])

    @cached_property
    def data_gradients(self) -> Tape:
        """The tape of two gradients in x, each of shape (n,): those of log f and of vᵀ∇L."""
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
        """Return L, of shape (m,), and ∇L, of shape (m, d). L is +∞ wherever either is not finite."""
        tape = self._score_of_all_rows if kept is None else self.first_order
        values = np.empty(len(theta))
        scores = np.empty(theta.shape)
        for part in batches(len(theta), tape.width):
            values[part], scores[part] = tape(
                theta=theta[part],
                x=x[part],
                kept=None if kept is None else kept[part],
                prior_weight=np.asarray(prior_weight),
            )
        is_finite = np.isfinite(values) & np.isfinite(scores).all(axis=1)
        return np.where(is_finite, values, np.inf), scores

    def at(self, theta: Array, x: Array) -> tuple[Array, Array]:
        """Return L and ∇L of m data sets at one θ, of shape (d,).

        What depends on θ alone is computed once, and kept for further calls at the same θ.
        """
        last_theta, tape = self._bound
        if last_theta != theta.tobytes():
            tape = self.first_order.bind(theta=theta, kept=self._all_rows, prior_weight=1.0)
            self._bound = (theta.tobytes(), tape)
        values = np.empty(len(x))
        scores = np.empty((len(x), theta.size))
        for part in batches(len(x), tape.width):
            values[part], scores[part] = tape(x=x[part])
        return values, scores

    @property
    def cost(self) -> int:
        """A rough count of the arithmetic in one data set's score."""
        return cost_of(self.first_order)

    @property
    def product_cost(self) -> int:
        """A rough count of the arithmetic in one Hessian-vector product."""
        return cost_of(self.second_order)

    def hessian_times(
        self,
        directions: Array,
        theta: Array,
        x: Array,
        kept: Array | None = None,
        prior_weight: float = 1.0,
    ) -> Array:
        """Return ∇²L v for each pair (θ, x) and each direction v, of shape (m, k, d)."""
        tape = self._products_of_all_rows if kept is None else self.second_order
        per_item = {"theta": theta, "x": x}
        if kept is not None:
            per_item["kept"] = kept
        return products(tape, directions, per_item, prior_weight=np.asarray(prior_weight))

    def hessian(
        self, theta: Array, x: Array, kept: Array | None = None, prior_weight: float = 1.0
    ) -> Array:
        """Return ∇²L for each pair (θ, x), of shape (m, d, d)."""
        return self.plan.hessians(lambda v: self.hessian_times(v, theta, x, kept, prior_weight))

    @cached_property
    def thinned(self) -> tuple[Loss, Array] | None:
        """The loss of every k-th row, and the positions in x of those rows' entries.

        Its minimum is a cheap start for the whole data's. It is None if the rows are few, if several
        variables are tested, or if the tapes cannot be rebuilt on fewer rows.
        """
        layout = self.inputs.graphs.layout
        every = layout.n_rows // max(_FEWEST_THINNED, _THINNED_A_PARAMETER * self.start.size)
        if every < _WORTH_THINNING or len(layout.blocks) > 1:
            return None
        kept = np.arange(layout.n_rows) % every == 0
        entries = np.flatnonzero(kept[layout.row_of_entry])
        theta = self.generic_points[:1]
        x = self.inputs.graphs.observed[None]
        try:
            subsample = self._on_every(every)
            _, score = subsample.value_and_score(theta, x[:, entries])
            hessian = subsample.hessian(theta, x[:, entries])
        except (NotImplementedError, ValueError, IndexError):
            return None

        # The rebuilt tapes must agree with the whole ones when those ignore the other rows.
        _, expected_score = self.value_and_score(theta, x, kept[None])
        expected_hessian = self.hessian(theta, x, kept[None])
        if np.allclose(score, expected_score) and np.allclose(hessian, expected_hessian):
            return subsample, entries
        return None

    def _on_every(self, every: int) -> Loss:
        """Return a copy whose cached tapes for all rows are rebuilt on every `every`-th row."""
        n_rows = self.inputs.graphs.layout.n_rows
        subsample = copy.copy(self)
        for name in ("_score_of_all_rows", "_products_of_all_rows"):
            vars(subsample)[name] = thinned(getattr(self, name), n_rows, every)
        vars(subsample)["plan"] = self.plan
        return subsample

    @cached_property
    def generic_points(self) -> Array:
        """Two values of θ near the start, in no special position, as an array of shape (2, d).

        The start itself often has zeros and equal entries, which would hide a model's structure. The
        steps from it shrink until the loss is finite and of the same order as at the start.
        """
        steps = np.random.default_rng(0).normal(size=(2, self.start.size)) / 4
        for parameter in self.inputs.graphs.parameters:
            steps[:, parameter.indices] *= not parameter.is_discrete
        x = np.tile(self.inputs.graphs.observed, (2, 1))
        (start_value,), _ = self.value_and_score(self.start[None], x[:1])
        largest_change = 10 * (abs(start_value) + x.shape[1])
        while np.abs(steps).max() > 1e-12:
            values, _ = self.value_and_score(self.start + steps, x)
            if not np.isfinite(start_value) or np.all(
                np.abs(values - start_value) < largest_change
            ):
                break
            steps /= 4
        return self.start + steps

    @cached_property
    def plan(self) -> HessianPlan:
        """Which columns of the Hessian can share one product, judged by its zeros at `generic_points`."""

        def probe() -> Array:
            x = np.tile(self.inputs.graphs.observed, (2, 1))
            return self.hessian_times(np.eye(self.start.size), self.generic_points, x)

        return HessianPlan(self.start.size, probe)

    @property
    def hessian_cost(self) -> int:
        """The number of Hessian-vector products in one whole Hessian."""
        return self.plan.n_products

    def is_canonical(self, x: Array, other: Array) -> bool:
        """Return whether the data enter L only through a term linear in θ, judged on two data sets.

        In a canonical exponential family L(θ; x) = A(θ) − θᵀT(x) + c(x). So ∇L(θ; x) − ∇L(θ; x′) is the
        same at every θ, which is tested at three. Data sets with equal scores prove nothing.
        """
        points = np.vstack([self.start, self.generic_points])
        _, scores = self.value_and_score(points, np.tile(x, (3, 1)))
        _, other_scores = self.value_and_score(points, np.tile(other, (3, 1)))
        gaps = scores - other_scores
        tolerance = _SCORE_ROUND_OFF * (np.abs(scores) + np.abs(other_scores)).max(axis=0) + 1e-300
        return bool(np.any(gaps != 0) and np.all(np.ptp(gaps, axis=0) <= tolerance))


def cost_of(tape: Tape) -> int:
    """Return a rough count of the arithmetic in one run of a tape, with the overhead of its loops."""
    return tape.cost + tape.looped_steps + _COST_OF_A_CALL * (not tape.is_batched)


def products(tape: Tape, directions: Array, per_item: dict[str, Array], **shared: Array) -> Array:
    """Run a tape of Hessian-vector products for m items and k directions, and return shape (m, k, d).

    `per_item` holds the inputs with one row for each item, which include "x"; `shared` holds the rest.
    Work that does not depend on the direction is done once for each item.
    """
    count = len(per_item["x"])
    results = np.empty((count, *directions.shape))
    for items in batches(count, tape.width * len(directions), 1 << 18):
        item_inputs = {name: values[items, None] for name, values in per_item.items()}
        for part in batches(len(directions), tape.width, 1 << 22):
            (results[items, part],) = tape(direction=directions[part], **item_inputs, **shared)
    return results
