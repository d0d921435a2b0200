"""The user's model near one θ₀, in the form that ranks expansions of one response.

The predictors η(θ) are exact, and their Jacobian J serves for derivatives. The parameters that set the
spread of latent values stay at θ₀: a joint mode would shrink them to zero. So do any that no predictor
reads. The others are *free*.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from acss_ppl.base.arrays import Array, batches
from acss_ppl.engine.graphs.derivatives import gradient
from acss_ppl.engine.tape import Tape
from acss_ppl.mending.predictors import Block, OwnPredictors

MAX_LATENT_VALUES = 1500
"""A dense Hessian of more would take seconds to invert, so more are held where they are."""
_STEP = 1e-5
_NO_INFLUENCE = 1e-7
"""A smaller slope of a predictor is rounding error, as where a family's mean is αβ / α."""
_MAX_WORK_TO_REFRESH_LATENTS = 2e6


class Linearization:
    """A response's predictors and the rest of the log posterior, as functions of the free entries of θ.

    Attributes
    ----------
    top, latent
        The places in θ of the free top-level parameters and of the free latent values.
    free
        Both together, in the order of the vectors that the methods take.
    """

    def __init__(self, own: OwnPredictors, theta: Array) -> None:
        self.own = own
        self.theta = theta
        hierarchy = own.base
        is_continuous = ~hierarchy.likelihood.is_discrete
        latent = np.flatnonzero(hierarchy.is_latent & is_continuous)
        self.holds_latents = latent.size > MAX_LATENT_VALUES
        self.latent = latent[:0] if self.holds_latents else latent
        candidates = np.flatnonzero(~hierarchy.is_latent & is_continuous)
        slopes = self._slopes(theta, candidates)
        self.roles = {
            int(place): {
                key for (key, _), size in zip(own.slots, sizes, strict=True) if size > _NO_INFLUENCE
            }
            for place, sizes in zip(candidates, np.abs(slopes).max(axis=1), strict=True)
        }
        """For each top-level entry of θ, the predictors that it moves."""
        is_free = self._are_free(candidates, latent)
        self.top = candidates[is_free]
        self.free = np.concatenate([self.top, self.latent])
        self.top_positions = {int(place): k for k, place in enumerate(self.top)}
        self._top_slopes = slopes[is_free]
        self._latent_blocks = self._blocks_of_latents(theta)

    def _slopes(self, theta: Array, places: Array) -> Array:
        """Return ∂η/∂θ at these places, of shape (places, N, slots)."""
        steps = _STEP * (1 + np.abs(theta[places]))
        moves = np.zeros((places.size, theta.size))
        moves[np.arange(places.size), places] = steps
        if not places.size:
            return np.zeros((0, self.own.n_rows, len(self.own.slots)))
        with np.errstate(all="ignore"):
            changes = self.own(theta + moves) - self.own(theta - moves)
        return np.nan_to_num(changes / (2 * steps[:, None, None]), posinf=0, neginf=0)

    def _are_free(self, places: Array, latent: Array) -> Array:
        """Tell which top-level entries are coefficients, or the means of centred latent values."""
        moves_a_predictor = np.array([bool(self.roles[place]) for place in places], bool)
        without_latents = self.theta.copy()
        without_latents[latent] = 0
        is_free = moves_a_predictor.copy()
        if latent.size:
            is_free &= (
                np.abs(self._slopes(without_latents, places)).max(axis=(1, 2)) > _NO_INFLUENCE
            )
        for k in np.flatnonzero(~moves_a_predictor) if self.latent.size else ():
            axis = np.arange(self.theta.size) == places[k]
            _, scores = self._rest.batched((3,), theta=self.theta + np.outer([-0.5, 0, 0.5], axis))
            pulls_latents = np.abs(scores[2] - scores[0])[self.latent].max() > 0
            is_free[k] = pulls_latents and np.allclose(scores[0] + scores[2], 2 * scores[1])
        return is_free

    def _blocks_of_latents(self, theta: Array) -> list[Block]:
        own = self.own
        parts: list[list[sparse.csr_array]] = [[] for _ in own.slots]
        for part in batches(self.latent.size, own.n_rows * len(own.slots), 1 << 20):
            slopes = self._slopes(theta, self.latent[part])
            slopes[np.abs(slopes) < _NO_INFLUENCE * 1e-2] = 0
            for k, columns in enumerate(parts):
                columns.append(sparse.csr_array(slopes[..., k].T))
        places = self.top.size + np.arange(self.latent.size)
        blocks = []
        for slot, columns in zip(own.slots, parts, strict=True):
            if columns and (matrix := sparse.hstack(columns, format="csr")).nnz:
                is_dense = matrix.nnz > matrix.shape[0] * matrix.shape[1] / 5
                blocks.append(Block(slot, matrix.toarray() if is_dense else matrix, places))
        return blocks

    def slope_of_the_mean(self, place: int) -> Array:
        """Return how one free top-level entry moves the first number of the mean's predictor, by row."""
        slot = self.own.slots.index((self.own.response.linked_role, 0))
        return self._top_slopes[self.top_positions[place], :, slot]

    def whole(self, free: Array) -> Array:
        """Return θ with its free entries at these values."""
        theta = self.theta.copy()
        theta[self.free] = free
        return theta

    @cached_property
    def is_linear(self) -> bool:
        """Whether J is the same at another θ."""
        moved = self.theta.copy()
        moved[self.free] += (
            1e-2 * (1 + np.abs(moved[self.free])) * np.cos(np.arange(self.free.size))
        )
        sizes = np.abs(self._top_slopes).max(axis=(1, 2), keepdims=True, initial=0)
        return bool(
            np.all(np.abs(self._slopes(moved, self.top) - self._top_slopes) <= 1e-4 * sizes)
        )

    def blocks(self, free: Array) -> list[Block]:
        """Return J at these values, as blocks."""
        if self.is_linear:
            return self._linear_blocks
        theta = self.whole(free)
        is_cheap = self.latent.size * self.own.n_rows <= _MAX_WORK_TO_REFRESH_LATENTS
        of_latents = self._blocks_of_latents(theta) if is_cheap else self._latent_blocks
        return self._blocks_of_top(self._slopes(theta, self.top)) + of_latents

    @cached_property
    def _linear_blocks(self) -> list[Block]:
        return self._blocks_of_top(self._top_slopes) + self._latent_blocks

    def _blocks_of_top(self, slopes: Array) -> list[Block]:
        blocks = []
        for k, slot in enumerate(self.own.slots):
            places = np.flatnonzero(np.abs(slopes[..., k]).max(axis=1, initial=0) > _NO_INFLUENCE)
            if places.size:
                blocks.append(Block(slot, np.ascontiguousarray(slopes[places, :, k].T), places))
        return blocks

    @cached_property
    def _rest(self) -> Tape:
        """All of the log posterior but this response's rows, and its gradient."""
        likelihood = self.own.base.likelihood
        graphs, layout = likelihood.graphs, likelihood.layout
        terms = [graphs.held, graphs.potentials, *graphs.priors.values()]
        others = (b for b in layout.blocks if b.name != self.own.response.name)
        terms += [graphs.rows[layout.row_span(block)].sum() for block in others]
        total = pt.add(0 * graphs.theta[0], *terms)
        tape = likelihood.inputs.lower([total, gradient(total, graphs.theta)])
        return tape.bind(x=likelihood.observed)

    def log_prior(self, free: Array) -> tuple[float, Array]:
        """Return the rest of the log posterior, and its gradient in the free entries."""
        value, score = self._rest(theta=self.whole(free))
        return float(value), score[self.free]

    @cached_property
    def prior_precision(self) -> Array:
        """Minus that rest's Hessian at θ₀."""
        steps = _STEP * (1 + np.abs(self.theta[self.free]))
        moves = np.zeros((self.free.size, self.theta.size))
        moves[np.arange(self.free.size), self.free] = steps
        scores = np.zeros((2, *moves.shape))
        for part in batches(self.free.size, self._rest.width):
            points = self.theta + np.array([moves[part], -moves[part]])
            scores[:, part] = self._rest.batched(points.shape[:2], theta=points)[1]
        hessian = np.nan_to_num((scores[0] - scores[1])[:, self.free] / (2 * steps[:, None]))
        return -(hessian + hessian.T) / 2
