"""Newton's method on the face where a solution lies, and the test that it is a strict minimum.

A face is given by the coordinates that may move, the penalty's smooth part there, and the active
constraints. Every estimator ends here, and gets the U and C of its conditional density.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array
from acss_ppl.base.matrices import unit_diagonal
from acss_ppl.conditioning.estimators.solvers.objective import Objective

Constraints = Callable[[Array], tuple[Array, Array, Array]]
"""θ ↦ values (r,), gradients (r, d) and Hessians (r, d, d)."""

_MAX_STEPS = 12
_SINGULAR = 1e-13


@dataclass(frozen=True)
class Face:
    free: Array
    penalty: Callable[[Array], tuple[Array, Array]] | None = None
    """θ ↦ the penalty's gradient (d,) and Hessian (d, d)."""
    constraints: Constraints | None = None


@dataclass(frozen=True)
class Stationary:
    theta: Array
    basis: Array
    """U: columns that span the directions in which the solution can move."""
    curvature: Array
    """C: what the penalty and the constraints add to the Hessian."""
    weakest: Array | None = None
    """Where the point is no strict minimum: the direction in which it fails."""


def settle(objective: Objective, theta: Array, face: Face) -> Stationary:
    """Converge to machine precision from a point near a solution, for one data set."""
    free, size = face.free, theta.size
    theta, previous, last_decrement = theta.copy(), None, np.inf
    basis, curvature = np.zeros((size, 0)), np.zeros((size, size))
    if free.size == 0:
        return Stationary(theta, basis, curvature)
    with np.errstate(all="ignore"):
        for attempt in range(_MAX_STEPS):
            value, score = (part[0] for part in objective.value_and_score(theta[None]))
            hessian = objective.hessian(theta[None], free)[0]
            if not (np.isfinite(value) and np.isfinite(hessian).all()):
                return Stationary(theta, basis, curvature, np.abs(theta))
            pull, curvature = face.penalty(theta) if face.penalty else (0.0, np.zeros((size, size)))
            score, scales = (score + pull)[free], unit_diagonal(hessian)[1]
            span, restoring = np.diag(1 / scales), np.zeros(free.size)
            if face.constraints:
                span, restoring, bend = _linearised(face.constraints, theta, free, score, scales)
                curvature = curvature + bend
            total = hessian + curvature[np.ix_(free, free)]
            basis = np.zeros((size, span.shape[1]))
            basis[free] = span
            reduced, units = unit_diagonal(span.T @ total @ span)
            if not np.isfinite(reduced).all():
                return Stationary(theta, basis, curvature, np.abs(theta))
            values, vectors = np.linalg.eigh(reduced)
            if values.size and values[0] < _SINGULAR:
                return Stationary(
                    theta,
                    basis,
                    curvature,
                    _embed(scales * (span @ (vectors[:, 0] / units)), free, size),
                )
            root = span / units @ vectors / np.sqrt(values)
            whitened = root.T @ (score + total @ restoring)
            decrement = whitened @ whitened + np.sum((restoring * scales) ** 2)
            if (
                previous is not None
                and decrement < 1e-10
                and (
                    decrement < 1e-24 or decrement > last_decrement / 4 or attempt == _MAX_STEPS - 1
                )
            ):
                # Estimates that run off to infinity also have a vanishing decrement, but the
                # curvature there keeps changing from one step to the next.
                if np.abs(root.T @ (total - previous) @ root).max(initial=0) < 0.05:
                    return Stationary(theta, basis, curvature)
                break
            step = restoring - root @ whitened
            theta[free] += step
            previous, last_decrement = total, decrement
    return Stationary(theta, basis, curvature, _embed(step, free, size))


def _embed(values: Array, free: Array, size: int) -> Array:
    out = np.zeros(size)
    out[free] = values
    return out


def _linearised(
    constraints: Constraints, theta: Array, free: Array, score: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """The null space of the gradients, the step back to the constraints, and Σ λ ∇²G."""
    values, gradients, hessians = constraints(theta)
    scaled = gradients[:, free] / scales
    norms = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
    # The pseudo-inverse lets constraints be redundant.
    inverse = linalg.pinv(scaled / norms[:, None], rtol=1e-10) / norms
    span = linalg.null_space(scaled / norms[:, None], rcond=1e-10) / scales[:, None]
    multipliers = -inverse.T @ (score / scales)
    return span, -(inverse @ values) / scales, np.tensordot(multipliers, hessians, 1)
