"""A loss whose derivatives are differences, wherever PyTensor has none or gives NaN.

They are too rough for a conditional density, and good enough to refit data sets and to rank them.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.differences import CentralDifferences
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.loss import Loss, cost_of
from acss_ppl.model.reading.layout import discrete_entries

_FOR_A_SCORE, _FOR_A_HESSIAN = 1e-5, 1e-4
"""Steps on the unconstrained scale."""


class DifferencedLoss(Loss):
    @cached_property
    def _values(self) -> Tape:
        return self.inputs.lower([pt.switch(self.inputs.graphs.valid, self.value, np.inf)])

    @cached_property
    def _has_score(self) -> bool:
        return can_be_lowered(self, "first_order")

    @cached_property
    def _free(self) -> Array:
        return np.flatnonzero(~discrete_entries(self.inputs.graphs.parameters))

    @property
    def cost(self) -> int:
        return (
            super().cost if self._has_score else (1 + 2 * self._free.size) * cost_of(self._values)
        )

    @property
    def product_cost(self) -> int:
        return 2 * self.cost

    def _differenced(
        self, theta: Array, x: Array, kept: Array | None, prior_weight: float
    ) -> tuple[Array, Array]:
        """`theta` has one row for each data set, or one for all."""
        size, tape = theta.shape[1], self._values
        differences = CentralDifferences(np.eye(size)[self._free], _FOR_A_SCORE)
        n_points = 1 + 2 * self._free.size
        values, scores = np.empty((n_points, len(x))), np.zeros((len(x), size))
        for part in batches(len(x), n_points * tape.width, 1 << 20):
            centres = theta if len(theta) == 1 else theta[part]
            (values[:, part],) = tape(
                theta=differences.points(centres, with_centre=True),
                x=x[part],
                kept=self._all_rows if kept is None else kept[part],
                prior_weight=np.asarray(prior_weight),
            )
        scores[:, self._free] = differences.slopes(values).T
        return np.where(np.isnan(values[0]), np.inf, values[0]), scores

    def value_and_score(
        self, theta: Array, x: Array, kept: Array | None = None, prior_weight: float = 1.0
    ) -> tuple[Array, Array]:
        values, scores = np.full(len(x), np.inf), np.full(theta.shape, np.nan)
        if self._has_score:
            values, scores = super().value_and_score(theta, x, kept, prior_weight)
        if (lost := ~np.isfinite(scores).all(axis=1)).any():
            values[lost], scores[lost] = self._differenced(
                theta[lost], x[lost], None if kept is None else kept[lost], prior_weight
            )
        return np.where(np.isfinite(scores).all(axis=1), values, np.inf), scores

    def at(self, theta: Array, x: Array) -> tuple[Array, Array]:
        if self._has_score:
            values, scores = super().at(theta, x)
            if np.isfinite(scores).all():
                return values, scores
        return self._differenced(theta[None], x, None, 1.0)

    def hessian_times(
        self,
        directions: Array,
        theta: Array,
        x: Array,
        kept: Array | None = None,
        prior_weight: float = 1.0,
    ) -> Array:
        moves = np.zeros(directions.shape)
        moves[:, self._free] = directions[:, self._free]
        steps = _FOR_A_HESSIAN / np.maximum(np.abs(moves).max(axis=1), 1e-300)
        differences = CentralDifferences(moves, steps)
        points = differences.points(theta)
        scores = self.value_and_score(
            points.reshape(-1, theta.shape[1]),
            np.tile(x, (len(points), 1)),
            None if kept is None else np.tile(kept, (len(points), 1)),
            prior_weight,
        )[1].reshape(points.shape)
        return differences.slopes(scores).swapaxes(0, 1)


def can_be_lowered(loss: Loss, derivative: str) -> bool:
    try:
        getattr(loss, derivative)
    except Exception:  # An operation's own gradient may fail in any way.
        return False
    return True
