"""Verifies that a candidate is a strict second-order stationary point (SSOSP), and makes it exact.

A solution lies on a face: some coordinates are free, the penalty is smooth in them, and some
constraints G(θ) = 0 are active. Let the columns of U, of shape (d, k), span the directions within the
face, and let C = ∇²(penalty) + Σ λᵢ ∇²Gᵢ with the Lagrange multipliers λ. The point is an SSOSP if

    Uᵀ(∇L + b + ∇(penalty)) = 0    and    Uᵀ(∇²L + C)U is positive definite.

These are the conditions of the paper's Definitions 2.3 (penalties), A.4 (constraints) and A.5 (ℓp
balls). Every estimator ends here, and its conditional density takes U and C from here.

This is no minimiser. It solves the first condition by full Newton steps from a point that is already
near, with no line search and no repair of the Hessian, so that a bad candidate fails.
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
"""θ ↦ the values (r,), gradients (r, d) and Hessians (r, d, d) of r constraints."""

_MAX_STEPS = 12
_MIN_EIGENVALUE = 1e-13
"""Of the reduced Hessian scaled to a unit diagonal. A smaller one is zero but for rounding."""
_STATIONARY_DECREMENT = 1e-10
"""An SSOSP's squared Newton decrement is below this: it is exact to 1e-5 standard errors."""
_EXACT_DECREMENT = 1e-24
"""Steps go on to this, or until rounding stops the decrement from falling fourfold."""
_MAX_HESSIAN_CHANGE = 0.05
"""Estimates that run off to infinity have a vanishing decrement too, but their Hessian changes by
more than this share at every step."""


@dataclass(frozen=True)
class Face:
    """The smooth problem that a solution solves, once its zeros and active constraints are known."""

    free: Array
    """The positions in θ that may move."""
    penalty: Callable[[Array], tuple[Array, Array]] | None = None
    """θ ↦ the penalty's gradient (d,) and Hessian (d, d)."""
    constraints: Constraints | None = None
    """The active constraints."""


@dataclass(frozen=True)
class Stationary:
    """A solution for one data set. It is an SSOSP exactly when `weakest` is None."""

    theta: Array
    basis: Array
    """U: columns that span the directions in which the solution can move."""
    curvature: Array
    """C: what the penalty and the constraints add to the Hessian."""
    weakest: Array | None = None
    """Where the point is no strict minimum: the direction in which it fails, or |θ| if none is known.
    A message names the variables with its largest entries, and nothing else uses its values."""


@dataclass(frozen=True)
class _Expansion:
    """The problem on a face, to second order about one point, in the f free coordinates."""

    gradient: Array
    hessian: Array
    """∇²L + C, of shape (f, f)."""
    curvature: Array
    """C, of shape (d, d)."""
    tangents: Array
    """The rows of U that are not zero, of shape (f, k)."""
    restoring_step: Array
    """The shortest step back to the linearised constraints."""
    scales: Array
    """√diag ∇²L, which turns a step into standard errors."""


@np.errstate(all="ignore")
def settle(objective: Objective, theta: Array, face: Face) -> Stationary:
    """Return the SSOSP next to `theta` for one data set, or a point with the direction that fails."""
    free = face.free
    size = theta.size
    theta = theta.copy()
    basis = np.zeros((size, 0))
    curvature = np.zeros((size, size))
    if free.size == 0:
        return Stationary(theta, basis, curvature)

    last_hessian = None
    last_decrement = np.inf
    for n_steps in range(1, _MAX_STEPS + 1):
        local = _expand(objective, theta, face)
        if local is None:
            return Stationary(theta, basis, curvature, np.abs(theta))
        basis = _embed(local.tangents, free, size)
        curvature = local.curvature

        reduced, units = unit_diagonal(local.tangents.T @ local.hessian @ local.tangents)
        if not np.isfinite(reduced).all():
            return Stationary(theta, basis, curvature, np.abs(theta))
        eigenvalues, eigenvectors = np.linalg.eigh(reduced)
        if eigenvalues.size and eigenvalues[0] < _MIN_EIGENVALUE:
            flattest = local.scales * (local.tangents @ (eigenvectors[:, 0] / units))
            return Stationary(theta, basis, curvature, _embed(flattest, free, size))

        # root rootᵀ = U (UᵀHU)⁻¹ Uᵀ, the inverse of the Hessian within the face.
        root = local.tangents / units @ eigenvectors / np.sqrt(eigenvalues)
        whitened = root.T @ (local.gradient + local.hessian @ local.restoring_step)
        decrement = whitened @ whitened + np.sum((local.restoring_step * local.scales) ** 2)
        is_at_rounding = decrement < _EXACT_DECREMENT or decrement > last_decrement / 4
        is_stationary = decrement < _STATIONARY_DECREMENT
        if last_hessian is not None and is_stationary and (is_at_rounding or n_steps == _MAX_STEPS):
            change = root.T @ (local.hessian - last_hessian) @ root
            if np.abs(change).max(initial=0) < _MAX_HESSIAN_CHANGE:
                return Stationary(theta, basis, curvature)
            break

        step = local.restoring_step - root @ whitened
        theta[free] += step
        last_hessian = local.hessian
        last_decrement = decrement
    return Stationary(theta, basis, curvature, _embed(step, free, size))


def _expand(objective: Objective, theta: Array, face: Face) -> _Expansion | None:
    """Return the expansion about `theta`, or None where the objective or its Hessian is not finite."""
    free = face.free
    (value,), (score,) = objective.value_and_score(theta[None])
    (hessian,) = objective.hessian(theta[None], free)
    if not (np.isfinite(value) and np.isfinite(hessian).all()):
        return None
    curvature = np.zeros((theta.size, theta.size))
    if face.penalty:
        penalty_gradient, curvature = face.penalty(theta)
        score = score + penalty_gradient
    gradient = score[free]
    _, scales = unit_diagonal(hessian)
    tangents = np.diag(1 / scales)
    restoring_step = np.zeros(free.size)
    if face.constraints:
        tangents, restoring_step, weighted_hessians = _linearise_constraints(
            face.constraints, theta, free, gradient, scales
        )
        curvature = curvature + weighted_hessians
    hessian = hessian + curvature[np.ix_(free, free)]
    return _Expansion(gradient, hessian, curvature, tangents, restoring_step, scales)


def _linearise_constraints(
    constraints: Constraints, theta: Array, free: Array, gradient: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """Return the null space of the constraints' gradients, the step back to G = 0, and Σ λᵢ ∇²Gᵢ."""
    values, gradients, hessians = constraints(theta)
    scaled = gradients[:, free] / scales
    norms = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
    normals = scaled / norms[:, None]
    # The pseudo-inverse lets constraints be redundant.
    inverse = linalg.pinv(normals, rtol=1e-10) / norms
    tangents = linalg.null_space(normals, rcond=1e-10) / scales[:, None]
    multipliers = -inverse.T @ (gradient / scales)
    return tangents, -(inverse @ values) / scales, np.tensordot(multipliers, hessians, 1)


def _embed(values: Array, free: Array, size: int) -> Array:
    """Return `size` rows of zeros, with `values` in the rows `free`."""
    embedded = np.zeros((size, *values.shape[1:]))
    embedded[free] = values
    return embedded
