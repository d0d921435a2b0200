"""A loss whose derivatives are finite differences, wherever PyTensor has none or gives NaN.

For the loss L of `loss.py`, the j-th unit vector eⱼ and a direction v,

    ∂L/∂θⱼ ≈ (L(θ + h eⱼ) − L(θ − h eⱼ)) / 2h,
    ∇²L v  ≈ (∇L(θ + h v) − ∇L(θ − h v)) / 2h.

Discrete parameters are never moved, and their derivatives are zero. Shapes are those of `loss.py`. The
results are too rough for a conditional density, and good enough to refit data sets and to rank them.
See Nocedal and Wright (2006), *Numerical Optimization*, section 8.1.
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

_SCORE_STEP = 1e-5
"""On the unconstrained scale. It is near the cube root of the machine precision, where a central
difference loses as much to truncation as to round-off."""
_HESSIAN_STEP = 1e-4
"""It is longer, because the scores that it differences may themselves be differences."""


class DifferencedLoss(Loss):
    """A `Loss` that uses exact scores where they exist and are finite, and differences elsewhere."""

    @cached_property
    def _value_tape(self) -> Tape:
        return self.inputs.lower([pt.switch(self.inputs.graphs.valid, self.value, np.inf)])

    @cached_property
    def _has_score(self) -> bool:
        return can_be_lowered(self, "first_order")

    @cached_property
    def _continuous(self) -> Array:
        """The positions in θ of the entries that have a derivative."""
        return np.flatnonzero(~discrete_entries(self.inputs.graphs.parameters))

    @property
    def cost(self) -> int:
        """A rough count of the arithmetic in one data set's score."""
        if self._has_score:
            return super().cost
        return (1 + 2 * self._continuous.size) * cost_of(self._value_tape)

    @property
    def product_cost(self) -> int:
        """A rough count of the arithmetic in one Hessian-vector product, which takes two scores."""
        return 2 * self.cost

    def _differenced(
        self, theta: Array, x: Array, kept: Array | None, prior_weight: float
    ) -> tuple[Array, Array]:
        """Return losses and differenced scores. `theta` has one row for each data set, or one for all."""
        n_parameters = theta.shape[1]
        tape = self._value_tape
        differences = CentralDifferences(np.eye(n_parameters)[self._continuous], _SCORE_STEP)
        n_points = 1 + 2 * self._continuous.size
        values = np.empty((n_points, len(x)))
        for part in batches(len(x), n_points * tape.width, 1 << 20):
            centres = theta if len(theta) == 1 else theta[part]
            (values[:, part],) = tape(
                theta=differences.points(centres, with_centre=True),
                x=x[part],
                kept=self._all_rows if kept is None else kept[part],
                prior_weight=np.asarray(prior_weight),
            )
        scores = np.zeros((len(x), n_parameters))
        scores[:, self._continuous] = differences.slopes(values).T
        return np.where(np.isnan(values[0]), np.inf, values[0]), scores

    def value_and_score(
        self, theta: Array, x: Array, kept: Array | None = None, prior_weight: float = 1.0
    ) -> tuple[Array, Array]:
        """Return L and ∇L of each pair (θ, x), differencing those with no finite exact score."""
        if self._has_score:
            values, scores = super().value_and_score(theta, x, kept, prior_weight)
        else:
            values = np.full(len(x), np.inf)
            scores = np.full(theta.shape, np.nan)
        has_failed = ~np.isfinite(scores).all(axis=1)
        if has_failed.any():
            failed_kept = None if kept is None else kept[has_failed]
            values[has_failed], scores[has_failed] = self._differenced(
                theta[has_failed], x[has_failed], failed_kept, prior_weight
            )
        return np.where(np.isfinite(scores).all(axis=1), values, np.inf), scores

    def at(self, theta: Array, x: Array) -> tuple[Array, Array]:
        """Return L and ∇L of many data sets at one θ. If any exact score fails, all are differenced."""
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
        """Return ∇²L v for k directions, of shape (m, k, d), from central differences of the score."""
        moves = np.zeros(directions.shape)
        moves[:, self._continuous] = directions[:, self._continuous]
        steps = _HESSIAN_STEP / np.maximum(np.abs(moves).max(axis=1), 1e-300)
        differences = CentralDifferences(moves, steps)
        points = differences.points(theta)
        _, scores = self.value_and_score(
            points.reshape(-1, theta.shape[1]),
            np.tile(x, (len(points), 1)),
            None if kept is None else np.tile(kept, (len(points), 1)),
            prior_weight,
        )
        return differences.slopes(scores.reshape(points.shape)).swapaxes(0, 1)


def can_be_lowered(loss: Loss, derivative: str) -> bool:
    """Return whether the tape `derivative` of a loss, "first_order" or "second_order", can be built."""
    try:
        getattr(loss, derivative)
    except Exception:  # An operation's own gradient may fail in any way.
        return False
    return True
