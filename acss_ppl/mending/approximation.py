"""The approximate posterior of an expansion that has not been built. `fitting.py` finds its mode.

The unknowns ψ are the free entries of θ, followed by the new coefficients β. Row i has the predictors
ηᵢ(θ) + Xᵢβ. With W the rows' negative second derivatives and P the priors' precision, the Hessian is taken
as H = [J X]ᵀ W [J X] + P, and Laplace's formula gives

    log evidence ≈ log p(y, ψ̂) − ½ log det H + a constant.

Where there are group effects, a joint mode would overfit them and shrink the residual scale. So each row's
log density is averaged over its effects' posterior variance vᵢ, as in Gaussian variational approximation
(Ormerod and Wand, 2012, *JCGS* 21), and the spread of new effects is set by MacKay's fixed point.
These figures only rank: a step that is taken gets its gain from the model that is built.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from acss_ppl.base.arrays import Array
from acss_ppl.mending.linearization import Linearization
from acss_ppl.mending.numeric import NumericExpansion, with_the_previous_mean
from acss_ppl.mending.predictors import (
    Block,
    Coordinate,
    weighted_product,
)
from acss_ppl.mending.rows import PREVIOUS_MEAN, derivatives
from acss_ppl.model.families import MEAN

_STEP = 3e-4
"""The step of a finite difference in a predictor, in units of its standard error from one row."""
_STEP_ACROSS_A_KINK = 0.3
"""The same for the mean of a Laplace distribution, whose log density has a kink."""
_NODES = np.array([0.0, -np.sqrt(3), np.sqrt(3)])
"""The nodes of the three-point Gauss-Hermite rule for a standard normal."""
_WEIGHTS = np.array([4, 1, 1]) / 6
"""The weights of that rule."""


@dataclass(eq=False)
class ApproximateFit:
    """A normal approximation to the posterior of ψ under one expansion. `fit` makes one."""

    numeric: NumericExpansion
    linearization: Linearization
    psi: Array
    """The mode, or during the search the present point."""
    spreads: dict[str, float]
    """By name, the standard deviation of each set of new group effects."""
    kept: Array
    """Whether each row counts in the likelihood, of shape (N,)."""
    variances: Array | None = None
    """Each row's posterior variance vᵢ from its group effects; None if it is not used."""
    log_evidence: float = -np.inf
    covariance: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """The inverse of H at the mode."""
    _bases: dict[Coordinate, Array] = field(default_factory=dict)
    """The cache of `basis_of`."""

    @property
    def n_free(self) -> int:
        """The number of free entries of θ, which come first in ψ."""
        return self.linearization.free.size

    @property
    def theta(self) -> Array:
        """The whole of θ, with its free entries taken from ψ."""
        return self.linearization.whole(self.psi[: self.n_free])

    @property
    def beta(self) -> Array:
        """The new coefficients, which come last in ψ."""
        return self.psi[self.n_free :]

    @cached_property
    def _data(self) -> tuple[dict[str, Array], Array | None]:
        """The rows' data and their predecessors, as `NumericExpansion.data_at` gives them at θ₀."""
        return self.numeric.data_at(self.linearization.theta)

    @cached_property
    def _new_blocks(self) -> list[Block]:
        """The columns X, indexed into ψ, with the dense blocks of each coordinate merged into one."""
        blocks = [
            Block(b.coordinate, b.matrix, self.n_free + b.indices) for b in self.numeric.blocks
        ]
        merged = [block for block in blocks if sparse.issparse(block.matrix)]
        for coordinate in dict.fromkeys(block.coordinate for block in blocks):
            if dense := [
                b for b in blocks if b.coordinate == coordinate and not sparse.issparse(b.matrix)
            ]:
                matrix: Array = np.hstack([block.matrix for block in dense])
                merged.append(Block(coordinate, matrix, np.concatenate([b.indices for b in dense])))
        return merged

    def with_autoregression(self, blocks: Sequence[Block]) -> list[Block]:
        """Return the blocks, and for autoregressive errors also the mean's for the row before."""
        previous = self._data[1]
        if previous is None:
            return list(blocks)
        of_the_mean = (block for block in blocks if block.coordinate == (MEAN, 0))
        return [
            *blocks,
            *(Block((PREVIOUS_MEAN, 0), b.matrix[previous], b.indices) for b in of_the_mean),
        ]

    def blocks_at(self, psi: Array) -> list[Block]:
        """Return [J X], the Jacobian of the predictors in ψ, as blocks."""
        return self.with_autoregression(
            [*self.linearization.blocks(psi[: self.n_free]), *self._new_blocks]
        )

    def predictors_at(self, psi: Array) -> Array:
        """Return η(θ) + Xβ at ψ, of shape (N, coordinates)."""
        numeric = self.numeric
        of_the_user = numeric.user_predictors(self.linearization.whole(psi[: self.n_free]))
        predictors = numeric.predictors(of_the_user, psi[self.n_free :], numeric.blocks)
        return with_the_previous_mean(predictors, numeric.rows, self._data[1])

    def log_densities(self, predictors: Array) -> Array:
        """Return each row's log density, averaged over its group effects; zero for a row that is not kept.

        `predictors` has shape (..., N, coordinates), and the result (..., N).
        """
        rows = self.numeric.rows
        data, _ = self._data
        if self.variances is None:
            return np.where(self.kept, rows.log_density(predictors, data), 0.0)
        # A new first axis runs over the quadrature's nodes, which move only the mean's predictor.
        nodes = np.repeat(predictors[None], _NODES.size, axis=0)
        moves = np.multiply.outer(_NODES, np.sqrt(self.variances))
        batch_axes = [1] * (predictors.ndim - 2)
        nodes[..., rows.coordinates.index((MEAN, 0))] += moves.reshape(
            -1, *batch_axes, len(self.kept)
        )
        averages = np.tensordot(_WEIGHTS, rows.log_density(nodes, data), 1)
        return np.where(self.kept, averages, 0.0)

    @cached_property
    def _steps(self) -> dict[Coordinate, float]:
        """The step of a finite difference in each coordinate."""
        coordinates = self.numeric.rows.coordinates
        link = self.numeric.specification.response.links.get(MEAN)
        has_units = (MEAN, 0) in coordinates and link not in (None, "softmax")
        unit = self._unit_of_the_mean() if has_units else 1.0
        steps = {MEAN: unit * self._relative_step_of_the_mean, PREVIOUS_MEAN: unit * _STEP}
        return {coordinate: steps.get(coordinate[0], _STEP) for coordinate in coordinates}

    def _unit_of_the_mean(self) -> float:
        """Return the standard error of the mean's predictor from one row, or its prior's unit if less."""
        unit = self.numeric.specification.unit_of(MEAN)
        position = [self.numeric.rows.coordinates.index((MEAN, 0))]
        step = np.array([self._relative_step_of_the_mean * unit])
        _, _, second = derivatives(self.log_densities, self.predictors_at(self.psi), position, step)
        finite = second[np.isfinite(second)]
        information = np.mean(np.abs(finite)) if finite.size else 0
        return min(unit, information**-0.5) if information > 0 else unit

    @property
    def _relative_step_of_the_mean(self) -> float:
        has_a_kink = self.numeric.specification.family.name == "Laplace"
        return _STEP_ACROSS_A_KINK if has_a_kink else _STEP

    def derivatives_at(self, psi: Array, coordinates: Sequence[Coordinate]) -> RowDerivatives:
        """Return the rows' log densities at ψ, and their derivatives in these coordinates."""
        positions = [self.numeric.rows.coordinates.index(coordinate) for coordinate in coordinates]
        steps = np.array([self._steps[coordinate] for coordinate in coordinates])
        values, slopes, second = derivatives(
            self.log_densities, self.predictors_at(psi), positions, steps
        )
        return RowDerivatives(list(coordinates), values, slopes, -second)

    def prior_of_beta(self) -> tuple[Array, Array]:
        """Return the prior mean and standard deviation of each new coefficient."""
        means, sds = np.zeros((2, self.numeric.size))
        for coefficients in self.numeric.coefficients:
            span = self.numeric.slices[coefficients.name]
            means[span] = coefficients.prior_mean
            sds[span] = self.spreads.get(coefficients.name, coefficients.prior_sd)
        return means, sds

    @cached_property
    def at_the_mode(self) -> tuple[RowDerivatives, list[Block]]:
        """The rows' derivatives in every coordinate, and [J X]. It is cached: ask only once ψ is final."""
        return self.derivatives_at(self.psi, self.numeric.rows.coordinates), self.blocks_at(
            self.psi
        )

    def basis_of(self, coordinate: Coordinate) -> Array:
        """Return an orthonormal basis, of shape (N, rank), for a coordinate's top-level columns of [J X]."""
        if coordinate in self._bases:
            return self._bases[coordinate]
        equivalent = [coordinate]
        linked_role = self.numeric.user_predictors.response.linked_role
        if coordinate[0] == MEAN and linked_role != MEAN:
            # The mean of ordinal data moves all the thresholds alike.
            equivalent.append((linked_role, 0))
        # The positions in ψ of the latent values, which follow the top-level parameters.
        latent = range(self.linearization.top.size, self.n_free)
        _, blocks = self.at_the_mode
        of_the_top = [
            b for b in blocks if b.coordinate in equivalent and b.indices[0] not in latent
        ]
        dense = [block.matrix for block in of_the_top if not sparse.issparse(block.matrix)]
        columns = np.column_stack([np.zeros((len(self.kept), 0)), *dense])
        unit_columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        self._bases[coordinate] = linalg.orth(unit_columns, 1e-7) if dense else columns
        return self._bases[coordinate]


@dataclass(frozen=True, eq=False)
class RowDerivatives:
    """Each row's log density, with its derivatives in k coordinates of its predictors."""

    coordinates: list[Coordinate]
    values: Array
    """The log densities, of shape (N,)."""
    slopes: Array
    """Their first derivatives, of shape (k, N)."""
    weights: Array
    """Their negative second derivatives W, of shape (k, k, N)."""

    def score(self, blocks: Sequence[Block], size: int) -> Array:
        """Return the gradient of the log-likelihood in the blocks' coefficients."""
        score = np.zeros(size)
        for block in blocks:
            score[block.indices] += (
                block.matrix.T @ self.slopes[self.coordinates.index(block.coordinate)]
            )
        return score

    def information(
        self, first: Sequence[Block], second: Sequence[Block], shape: tuple[int, int]
    ) -> Array:
        """Return AᵀWB, of this `shape`, where A and B are the matrices that `first` and `second` make up."""
        information = np.zeros(shape)
        for i, one in enumerate(first):
            # With the same blocks on both sides the result is symmetric, so each pair is done once.
            for j, other in enumerate(second[: i + 1] if first is second else second):
                weights = self.weights[
                    self.coordinates.index(one.coordinate), self.coordinates.index(other.coordinate)
                ]
                product = weighted_product(one.matrix, weights, other.matrix)
                information[np.ix_(one.indices, other.indices)] += product
                if first is second and j < i:
                    information[np.ix_(other.indices, one.indices)] += product.T
        return information
