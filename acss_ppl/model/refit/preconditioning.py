"""Rough Hessians of a loss, from pilot data sets, that precondition every refit.

A pilot is a set of pairs (θᵢ, xᵢ) with xᵢ simulated at θᵢ. The mean of ∇²L(θᵢ; xᵢ) estimates the
information. It owes nothing to the data under test, so it serves them and their copies alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.residuals.quantiles import LARGE

MAX_DENSE_SIZE = 600
"""With more entries in θ than this, no whole Hessian is formed."""
N_PILOTS_FOR_A_HESSIAN = 6
_N_PILOTS_FOR_A_VARIANCE = 40
_N_PROBES = 8
_KINK_RATIO = 3
"""A score whose variance is this many times its curvature has information that the Hessian misses."""


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """A rough Hessian of d variables: its diagonal, and its inverse if that was affordable."""

    diagonal: Array
    inverse: Array | None = None

    @classmethod
    def from_hessian(cls, hessian: Array) -> Preconditioner:
        """Return the preconditioner of a symmetric (d, d) matrix, which need not be definite."""
        return cls(np.abs(np.diag(hessian)), positive_inverse(hessian[None])[0])

    def solve(self, gradients: Array) -> Array:
        """Multiply gradients, of shape (k, d), by the inverse Hessian."""
        return self.solve_diagonal(gradients) if self.inverse is None else gradients @ self.inverse

    def solve_diagonal(self, gradients: Array) -> Array:
        """Divide gradients by the Hessian's diagonal, which is safe where the Hessian is singular."""
        return gradients / np.where(self.diagonal > 0, self.diagonal, 1.0)


class Pilot:
    """Data sets `x`, of shape (m, n), that were simulated at `thetas`, of shape (m, d).

    `is_regular` says that the likelihood has no kink, jump or moving support.
    """

    def __init__(self, loss: Loss, thetas: Array, x: Array, is_regular: bool) -> None:
        self.thetas = np.array(thetas[:_N_PILOTS_FOR_A_VARIANCE])
        self.x = x[:_N_PILOTS_FOR_A_VARIANCE]
        self._loss = loss
        self._is_regular = is_regular
        self._preconditioners: dict[bytes, Preconditioner] = {}

    @cached_property
    def hessians(self) -> Array:
        """The Hessians of the first few data sets, of shape (k, d, d). Long data need fewer."""
        count = 1 + min(N_PILOTS_FOR_A_HESSIAN - 1, LARGE // self.x.shape[1])
        hessians = self._loss.hessian(self.thetas[:count], self.x[:count])
        return np.nan_to_num(hessians, posinf=0, neginf=0)

    def preconditioner(self, free: Array) -> Preconditioner:
        """Return the preconditioner for a joint fit of the entries `free` of θ."""
        key = free.tobytes()
        if key not in self._preconditioners:
            self._preconditioners[key] = self._new_preconditioner(free)
        return self._preconditioners[key]

    def _new_preconditioner(self, free: Array) -> Preconditioner:
        """Approximate the loss's Hessian in the coordinates `free`, by its mean over the pilot data sets.

        A large model gets only a diagonal. Where a kink hides the curvature, the score's variance takes its
        place.
        """
        if free.size == 0:
            return Preconditioner(np.zeros(0))
        if self.thetas.shape[1] > MAX_DENSE_SIZE:
            return Preconditioner(np.fmax(self._probed_diagonal(free), self._score_variances(free)))
        hessian = self.hessians.mean(axis=0)[np.ix_(free, free)]
        variances = np.zeros(free.size) if self._is_regular else self._score_variances(free)
        at_a_kink = np.flatnonzero(variances > _KINK_RATIO * np.diag(hessian))
        hessian[at_a_kink, at_a_kink] = variances[at_a_kink]
        return Preconditioner.from_hessian(hessian)

    def _score_variances(self, free: Array) -> Array:
        _, scores = self._loss.value_and_score(self.thetas, self.x)
        return np.nan_to_num(scores[:, free], posinf=0, neginf=0).var(axis=0)

    def _probed_diagonal(self, free: Array) -> Array:
        """Estimate |diag H| by the mean of v ∘ Hv over random vectors v of signs."""
        signs = np.zeros((_N_PROBES, self.thetas.shape[1]))
        signs[:, free] = stream(0, "probes").choice([-1.0, 1.0], (_N_PROBES, free.size))
        (products,) = self._loss.hessian_times(signs, self.thetas[:1], self.x[:1])
        return np.abs(np.mean(signs * products, axis=0))[free]
