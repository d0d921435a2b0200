"""Additive models: a spline basis for each covariate, fitted with a group penalty.

For the basis B, of shape (n, 1 + k), and a canonical family with the cumulant function a, the fit minimises

    1ᵀa(Bθ) − xᵀBθ + Σ_G ρ(‖θ_G‖) + a ridge term,

where each group G holds one covariate's splines. The first two terms are the paper's loss for a
generalized additive model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.splines import cubic_basis, cubic_derivative, quantile_knots
from acss_ppl.conditioning.estimators.penalties import Penalty
from acss_ppl.conditioning.estimators.shrinkage import GroupPenalty
from acss_ppl.conditioning.estimators.solvers.face import Stationary
from acss_ppl.conditioning.estimators.solvers.objective import Objective
from acss_ppl.conditioning.estimators.solvers.proximal import approach_in_stages, finish

FAMILIES = ("gaussian", "bernoulli", "poisson")
_SPANNED_BELOW = 1e-7
"""A column that keeps less of its norm than this has only rounding error left."""
_GAUSS_NEWTON_STEPS = 4


def spline_basis(z: Array, n_knots: int) -> tuple[Array, Array]:
    """Return B, a column of ones and then each covariate's cubic splines, and each spline's covariate.

    Each covariate's columns are centred and orthogonal with unit mean square, so a group's norm
    is the size of its function.
    """
    parts = []
    for column in z.T:
        splines = cubic_basis(column, quantile_knots(column, n_knots))
        parts.append(linalg.orth(splines - splines.mean(axis=0), rcond=1e-8) * np.sqrt(len(z)))
    covariate = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    return np.column_stack([np.ones(len(z)), *parts]), covariate


def default_n_knots(n_rows: int) -> int:
    """Return the number of knots, the two ends included: about n^(1/4) lie between them."""
    return round(n_rows**0.25) + 2


def curvature_basis(values: Array, n_knots: int | None = None) -> Array:
    """Return what a cubic spline adds to a straight line, as orthogonal columns of unit mean square.

    The square and the cube come first, so that a simple curve needs few of them. With two knots
    they are all that there is.
    """
    line = (values - values.mean()) / values.std()
    knots = quantile_knots(line, n_knots or default_n_knots(values.size))
    candidates = np.column_stack([line**2, line**3, cubic_basis(line, knots)])
    return new_directions(candidates, line[:, None])


def new_directions(candidates: Array, known: Array) -> Array:
    """Orthogonalise the columns of `candidates` in turn against a constant and those of `known`.

    The result has shape (n, k) and columns of unit mean square. A candidate that the columns before
    it already span is left out, as happens to splines in a variable with few distinct values.
    """
    n_rows = len(candidates)
    accepted: list[Array] = []
    n_known = 0
    for number, column in enumerate([np.ones(n_rows), *known.T, *candidates.T]):
        remainder = column.astype(float)
        for direction in accepted:
            remainder -= direction * (direction @ remainder)
        norm = np.linalg.norm(remainder)
        if norm > _SPANNED_BELOW * np.linalg.norm(column):
            accepted.append(remainder / norm)
        if number <= known.shape[1]:
            n_known = len(accepted)
    return np.column_stack(accepted)[:, n_known:] * np.sqrt(n_rows)


def single_index_slopes(columns: Array, y: Array, start: Array, is_in_index: Array) -> Array:
    """Return the β of y ≈ g(Zβ), where g is a cubic spline, by Gauss-Newton steps from `start`.

    `columns` is Z, of shape (n, d). Those outside `is_in_index` enter linearly, beside g.
    The length of β is arbitrary. A step that does not lower the sum of squares ends the search.
    """
    best = slopes = start
    least_squares = np.inf
    for _ in range(1 + _GAUSS_NEWTON_STEPS):
        index = columns @ slopes
        if not np.ptp(index):
            break
        knots = quantile_knots(index, default_n_knots(len(y)))
        splines = cubic_basis(index, knots)
        design = np.column_stack([splines, columns[:, ~is_in_index]])
        coefficients = np.linalg.lstsq(design, y)[0]
        residuals = y - design @ coefficients
        if not residuals @ residuals < least_squares:
            break
        best = slopes
        least_squares = residuals @ residuals
        derivative = cubic_derivative(index, knots, coefficients[: splines.shape[1]])
        # A step along β itself only rescales the index, so the step is taken across it.
        across = np.eye(slopes.size)[:, is_in_index] @ linalg.null_space(slopes[None, is_in_index])
        jacobian = np.column_stack([derivative[:, None] * (columns @ across), design])
        slopes = slopes + across @ np.linalg.lstsq(jacobian, residuals)[0][: across.shape[1]]
    return best


def cumulants(family: str, predictor: Array) -> tuple[Array, Array, Array]:
    """Return the cumulant function a(η), the mean a′(η) and the variance a″(η)."""
    if family == "gaussian":
        return predictor**2 / 2, predictor, np.ones_like(predictor)
    if family == "poisson":
        mean = np.exp(predictor)
        return mean, mean, mean
    mean = special.expit(predictor)
    return np.logaddexp(0, predictor), mean, mean * (1 - mean)


@dataclass(frozen=True)
class GlmLoss:
    """The loss 1ᵀa(Bθ) − xᵀBθ, which is defined even for noisy x outside the family's support.

    It has the methods of a model's `Loss` that the solvers call, for m pairs (θ, x). It has no prior and
    keeps all rows, so `kept` and `prior_weight` are ignored.
    """

    basis: Array
    family: str

    @property
    def hessian_cost(self) -> int:
        """The number of Hessian-vector products in one whole Hessian."""
        return self.basis.shape[1]

    def value_and_score(
        self, theta: Array, x: Array, kept: Array | None, prior_weight: float
    ) -> tuple[Array, Array]:
        """Return the loss, of shape (m,), and its gradient Bᵀ(a′(Bθ) − x)."""
        predictor = theta @ self.basis.T
        cumulant, mean, _ = cumulants(self.family, predictor)
        return cumulant.sum(axis=1) - row_dot(x, predictor), (mean - x) @ self.basis

    def hessian_times(
        self, directions: Array, theta: Array, x: Array, kept: Array | None, prior_weight: float
    ) -> Array:
        """Return Bᵀ diag(a″(Bθ)) B v for each θ and each direction v."""
        _, _, variance = cumulants(self.family, theta @ self.basis.T)
        return (directions @ self.basis.T * variance[:, None]) @ self.basis

    def hessian(self, theta: Array, x: Array, kept: Array | None, prior_weight: float) -> Array:
        """Return Bᵀ diag(a″(Bθ)) B for each θ."""
        return self.hessian_times(np.eye(self.hessian_cost), theta, x, kept, prior_weight)


def fit_additive(
    loss: GlmLoss, group: Array, x: Array, penalty: Penalty, ridge: float, near: Array | None
) -> Stationary:
    """Return a stationary point of the penalised loss. The intercept is not penalised.

    The search starts from `near`, or without one from the solution under the penalty's lasso.

    `group` has the covariate of each column of B but the first. The point is a strict minimum only if its
    `weakest` is None.
    """
    term = GroupPenalty(np.arange(1, group.size + 1), group, penalty, ridge=ridge)
    # A batch of one data set, with no noise in the gradient: x is noisy already.
    objective = Objective(loss, x[None], tilt=np.zeros((1, group.size + 1)))
    # Each spline has unit mean square, so under a Gaussian loss the curvature along it is n.
    curvatures = np.full(group.size, float(x.size))
    if near is None:
        start = np.zeros(group.size + 1)
        near = approach_in_stages(objective, start, term.with_its_lasso_first(), curvatures)[0]
    return finish(objective, near, term, curvatures)


def averaged_mean(loss: GlmLoss, theta: Array, sigma: float, ridge: float) -> Array:
    """Return each count's mean, averaged over the normal error that noise of size `sigma` leaves in the fit.

    The plain fit is too sure of itself where events are rare, and copies there would vary too little.
    """
    predictor = loss.basis @ theta
    columns = loss.basis[:, theta != 0]
    variance = cumulants(loss.family, predictor)[2]
    information = columns.T * (variance**2 / (variance + sigma**2)) @ columns
    covariance = np.linalg.inv(information + ridge * np.eye(len(information)))
    predictor_variance = row_dot(columns @ covariance, columns)
    if loss.family == "poisson":
        return np.exp(predictor + predictor_variance / 2)
    # The probit approximation.
    return special.expit(predictor / np.sqrt(1 + np.pi * predictor_variance / 8))
