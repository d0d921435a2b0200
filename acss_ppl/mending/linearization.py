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
from acss_ppl.mending.predictors import Block, UserPredictors

MAX_LATENT_VALUES = 1500
"""A dense Hessian of more would take seconds to invert, so more are held where they are."""
_STEP = 1e-5
"""The step of a central difference in an entry of θ, relative to 1 + |θ|."""
_NO_INFLUENCE = 1e-7
"""A smaller slope of a predictor is rounding error, as where a family's mean is αβ / α."""
_MAX_WORK_TO_REFRESH_LATENTS = 2e6
"""The most latent values × rows for which their columns of J are worked out again at each θ."""


class Linearization:
    """A response's predictors and the rest of the log posterior, as functions of the free entries of θ.

    Attributes
    ----------
    top, latent
        The indices in θ of the free top-level parameters and of the free latent values.
    free
        Both together, in the order of the vectors that the methods take.
    top_positions
        For each index in `top`, its position there.
    holds_latents
        Whether the latent values are too many to be free, and so stay at θ₀.
    """

    def __init__(self, user_predictors: UserPredictors, theta: Array) -> None:
        self.user_predictors = user_predictors
        self.theta = theta
        hierarchy = user_predictors.base
        is_continuous = ~hierarchy.likelihood.is_discrete
        latent = np.flatnonzero(hierarchy.is_latent & is_continuous)
        self.holds_latents = latent.size > MAX_LATENT_VALUES
        self.latent = latent[:0] if self.holds_latents else latent
        candidates = np.flatnonzero(~hierarchy.is_latent & is_continuous)
        slopes = self._slopes(theta, candidates)
        self.roles: dict[int, set[str]] = {}
        """For each top-level entry of θ, the keys of the predictors that it moves."""
        keys = [key for key, _ in user_predictors.coordinates]
        for index, sizes in zip(candidates, np.abs(slopes).max(axis=1), strict=True):
            pairs = zip(keys, sizes, strict=True)
            self.roles[int(index)] = {key for key, size in pairs if size > _NO_INFLUENCE}
        is_free = self._are_free(candidates, latent)
        self.top = candidates[is_free]
        self.free = np.concatenate([self.top, self.latent])
        self.top_positions = {int(index): k for k, index in enumerate(self.top)}
        self._top_slopes = slopes[is_free]
        self._latent_blocks = self._blocks_of_latents(theta)

    def _slopes(self, theta: Array, indices: Array) -> Array:
        """Return ∂η/∂θ in the entries at `indices`, of shape (indices, N, coordinates)."""
        steps = _STEP * (1 + np.abs(theta[indices]))
        moves = np.zeros((indices.size, theta.size))
        moves[np.arange(indices.size), indices] = steps
        if not indices.size:
            return np.zeros((0, self.user_predictors.n_rows, len(self.user_predictors.coordinates)))
        with np.errstate(all="ignore"):
            changes = self.user_predictors(theta + moves) - self.user_predictors(theta - moves)
        return np.nan_to_num(changes / (2 * steps[:, None, None]), posinf=0, neginf=0)

    def _are_free(self, indices: Array, latent: Array) -> Array:
        """Tell which top-level entries are coefficients, or the means of centred latent values.

        A coefficient moves a predictor even with all latent values at zero, which a non-centred scale does
        not. A mean moves no predictor, but the prior's gradient is linear in it and moves the latent
        values'.
        """
        moves_a_predictor = np.array([bool(self.roles[index]) for index in indices], bool)
        without_latents = self.theta.copy()
        without_latents[latent] = 0
        is_free = moves_a_predictor.copy()
        if latent.size:
            is_free &= (
                np.abs(self._slopes(without_latents, indices)).max(axis=(1, 2)) > _NO_INFLUENCE
            )
        for k in np.flatnonzero(~moves_a_predictor) if self.latent.size else ():
            axis = np.arange(self.theta.size) == indices[k]
            _, scores = self._rest.batched((3,), theta=self.theta + np.outer([-0.5, 0, 0.5], axis))
            pulls_latents = np.abs(scores[2] - scores[0])[self.latent].max() > 0
            is_free[k] = pulls_latents and np.allclose(scores[0] + scores[2], 2 * scores[1])
        return is_free

    def _blocks_of_latents(self, theta: Array) -> list[Block]:
        """Return the free latent values' columns of J at θ. They are sparse unless over a fifth is filled."""
        user_predictors = self.user_predictors
        parts: list[list[sparse.csr_array]] = [[] for _ in user_predictors.coordinates]
        for part in batches(
            self.latent.size, user_predictors.n_rows * len(user_predictors.coordinates), 1 << 20
        ):
            slopes = self._slopes(theta, self.latent[part])
            # Rounding error would otherwise fill the sparse columns.
            slopes[np.abs(slopes) < _NO_INFLUENCE * 1e-2] = 0
            for k, columns in enumerate(parts):
                columns.append(sparse.csr_array(slopes[..., k].T))
        indices = self.top.size + np.arange(self.latent.size)
        blocks = []
        for coordinate, columns in zip(user_predictors.coordinates, parts, strict=True):
            if columns and (matrix := sparse.hstack(columns, format="csr")).nnz:
                is_dense = matrix.nnz > matrix.shape[0] * matrix.shape[1] / 5
                blocks.append(Block(coordinate, matrix.toarray() if is_dense else matrix, indices))
        return blocks

    def slope_of_the_mean(self, index: int) -> Array:
        """Return how one free top-level entry moves the first number of the mean's predictor, by row."""
        coordinate = self.user_predictors.coordinates.index(
            (self.user_predictors.response.linked_role, 0)
        )
        return self._top_slopes[self.top_positions[index], :, coordinate]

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
        """Return J = ∂η/∂θ as blocks, with the free entries of θ at these values."""
        if self.is_linear:
            return self._linear_blocks
        theta = self.whole(free)
        is_cheap = self.latent.size * self.user_predictors.n_rows <= _MAX_WORK_TO_REFRESH_LATENTS
        of_latents = self._blocks_of_latents(theta) if is_cheap else self._latent_blocks
        return self._blocks_of_top(self._slopes(theta, self.top)) + of_latents

    @cached_property
    def _linear_blocks(self) -> list[Block]:
        """The blocks of J at θ₀."""
        return self._blocks_of_top(self._top_slopes) + self._latent_blocks

    def _blocks_of_top(self, slopes: Array) -> list[Block]:
        """Return the top-level columns of J, from `slopes` of shape (top, N, coordinates)."""
        blocks = []
        for k, coordinate in enumerate(self.user_predictors.coordinates):
            indices = np.flatnonzero(np.abs(slopes[..., k]).max(axis=1, initial=0) > _NO_INFLUENCE)
            if indices.size:
                blocks.append(
                    Block(coordinate, np.ascontiguousarray(slopes[indices, :, k].T), indices)
                )
        return blocks

    @cached_property
    def _rest(self) -> Tape:
        """The tape from θ to all of the log posterior but this response's rows, and to its gradient."""
        likelihood = self.user_predictors.base.likelihood
        graphs = likelihood.graphs
        layout = likelihood.layout
        terms = [graphs.held, graphs.potentials, *graphs.priors.values()]
        others = (b for b in layout.blocks if b.name != self.user_predictors.response.name)
        terms += [graphs.rows[layout.row_span(block)].sum() for block in others]
        # The zero term keeps the sum a function of θ, so that it always has a gradient.
        total = pt.add(0 * graphs.theta[0], *terms)
        tape = likelihood.inputs.lower([total, gradient(total, graphs.theta)])
        return tape.bind(x=likelihood.observed)

    def log_prior(self, free: Array) -> tuple[float, Array]:
        """Return the rest of the log posterior, and its gradient in the free entries."""
        value, score = self._rest(theta=self.whole(free))
        return float(value), score[self.free]

    @cached_property
    def prior_precision(self) -> Array:
        """The negative Hessian of `log_prior` at θ₀, of shape (free, free)."""
        steps = _STEP * (1 + np.abs(self.theta[self.free]))
        moves = np.zeros((self.free.size, self.theta.size))
        moves[np.arange(self.free.size), self.free] = steps
        scores = np.zeros((2, *moves.shape))
        for part in batches(self.free.size, self._rest.width):
            points = self.theta + np.array([moves[part], -moves[part]])
            scores[:, part] = self._rest.batched(points.shape[:2], theta=points)[1]
        hessian = np.nan_to_num((scores[0] - scores[1])[:, self.free] / (2 * steps[:, None]))
        return -(hessian + hessian.T) / 2
