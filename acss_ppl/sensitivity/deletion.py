"""How the estimates move when rows are left out: by a refit, or by one Newton step.

Let Σ be the inverse Hessian of the loss at the fit, and aₖ the gradient of estimate k in θ. Along the
direction vₖ = Σ aₖ / √(aₖᵀ Σ aₖ), that estimate moves by one standard deviation and the rest of θ
follows at the least cost. If a set of rows has a loss with slope s along vₖ, leaving it out moves the
estimate by about

    s / (1 − h)   standard deviations,

where h is the set's leverage (Pregibon, 1981). For one row of a linear model with a known variance
that is exact. A set's loss includes the priors of the latent values that only it uses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.differences import CentralDifferences
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.engine.optimize import DenseHessian, Evaluate, Status, newton, quasi_newton
from acss_ppl.model.refit.residuals import FittedModel
from acss_ppl.sensitivity.estimates import MAX_SIZE, Estimates, Unavailable, require_smooth
from acss_ppl.sensitivity.latents import LatentTerms

MAX_LEVERAGE = 0.9
"""Beyond it one step says nothing, and only a refit will do."""
_MIN_ROWS = 4
_MAX_WORK = 2e9
"""Of one Hessian, in arithmetic operations."""
_DIFFERENCE_STEP = 1e-2
"""In standard deviations."""
_TOLERANCE = 1e-4
"""A fit has converged within a hundredth of a standard error, whose square this is."""
_TOLERANCE_WITHOUT_A_HESSIAN = 1e-8
"""A group's effect is far freer without its rows, so the whole fit's Hessian understates the way left."""
_MAX_STEPS = 50
_MAX_STEPS_FOR_A_COPY = 6


@dataclass(frozen=True, eq=False)
class SubsetFit:
    """A fit to some of the rows."""

    kept: Array
    """Marks those rows."""
    theta: Array
    covariance: Array
    """Of the free entries of θ."""
    converged: bool


class TermDerivatives(NamedTuple):
    """Of each term of the loss along some directions, of shape (data sets, directions, terms).

    The rows' terms come first, and then any of the latent values' priors.
    """

    slopes: Array
    curvatures: Array


class Deletion:
    """Fits of one model and data set, without chosen rows.

    Beside latent values the positive parameters are held at the fit, since a joint mode would wreck
    a scale. They get no estimate here.

    Attributes
    ----------
    free
        The positions in θ that a refit moves.
    whole
        The fit to all the rows.
    labels, estimates, errors
        The m top-level estimates in that fit, on the user's scale, and their standard deviations.
    has_a_sign
        Marks the estimates that are unbounded, as coefficients are and scales are not.
    """

    def __init__(self, model: FittedModel, theta: Array, x: Array) -> None:
        """`theta` is the best fit to the data `x`."""
        self.hierarchy = model.hierarchy
        self.likelihood = model.hierarchy.likelihood
        self.loss = model.loss
        self.x = x
        self.n_rows = self.likelihood.layout.n_rows
        self._is_latent = model.hierarchy.is_latent & model.integrates
        require_smooth(self.likelihood)
        if theta.size > MAX_SIZE or model.loss.cost * theta.size > _MAX_WORK:
            raise Unavailable("the model is too large")
        if self.n_rows < _MIN_ROWS:
            raise Unavailable("the density does not split into rows")
        self._top_level = Estimates(model.hierarchy, model.integrates)

        self.free = self._free_places()
        (self.whole,) = self.refit(np.ones((1, self.n_rows), bool), theta)
        jacobian = np.zeros((len(self._top_level.labels), theta.size))
        jacobian[:, self._top_level.places] = self._top_level.jacobian(self.whole.theta)
        self._is_refitted = np.any(jacobian[:, self.free] != 0, axis=1)
        if not self._is_refitted.any():
            raise Unavailable("its top-level parameters are all scales beside latent values")
        self._jacobian = jacobian[self._is_refitted][:, self.free]

        self.labels = [self._top_level.labels[k] for k in np.flatnonzero(self._is_refitted)]
        self.has_a_sign = self._top_level.is_unbounded[self._is_refitted]
        self.estimates = self.estimates_at(self.whole.theta)
        self.errors = self.errors_of(self.whole)

    def _free_places(self) -> Array:
        """Return the positions in θ that a refit moves.

        Discrete parameters are held. Beside latent values, so are bounded top-level ones, such as their
        scales.
        """
        is_held = self.likelihood.is_discrete.copy()
        if self._is_latent.any():
            for variable in self.likelihood.parameters:
                is_top_level = ~self._is_latent[variable.indices]
                is_held[variable.indices] |= variable.is_transformed & is_top_level
        return np.flatnonzero(~is_held)

    def estimates_at(self, theta: Array) -> Array:
        """Return the m estimates at this θ."""
        return self._top_level.at(theta)[self._is_refitted]

    def errors_of(self, fit: SubsetFit) -> Array:
        """Return the estimates' standard deviations in this fit, by the delta method at the whole."""
        return np.sqrt(np.sum(self._jacobian @ fit.covariance * self._jacobian, axis=1))

    def shifts_at(self, theta: Array) -> Array:
        """Return how far each estimate lies from that of the whole fit, in its standard deviations."""
        return (self.estimates_at(theta) - self.estimates) / self.errors

    def refit(self, kept: Array, start: Array) -> list[SubsetFit]:
        """Fit the data by Newton's method, once for each row of `kept`, of shape (fits, rows)."""
        starts = np.tile(start, (len(kept), 1))
        data = np.broadcast_to(self.x, (len(kept), self.x.size))

        def hessians(items: Array, points: Array) -> Array:
            thetas = self._with_free(starts[items], points)
            return self._free_block(self.loss.hessian(thetas, data[items], kept[items]))

        curvature = DenseHessian(hessians, (len(kept), self.free.size))
        minimum = newton(
            self._objective(starts, data, kept),
            starts[:, self.free],
            curvature,
            tolerance=_TOLERANCE,
            max_steps=_MAX_STEPS,
        )
        thetas = self._with_free(starts, minimum.points)
        # At a hinge the minimum has no zero gradient, and the search stalls there.
        converged = np.isin(minimum.status, [Status.CONVERGED, Status.STALLED])
        return list(map(SubsetFit, kept, thetas, curvature.inverses, converged))

    def refit_without_hessians(self, kept: Array) -> tuple[Array, Array]:
        """Return the θ of each fit as `refit` would, but from gradients alone, and which converged."""
        starts = np.tile(self.whole.theta, (len(kept), 1))
        data = np.broadcast_to(self.x, (len(kept), self.x.size))
        minimum = quasi_newton(
            self._objective(starts, data, kept),
            starts[:, self.free],
            lambda gradients: gradients @ self.whole.covariance,
            tolerance=_TOLERANCE_WITHOUT_A_HESSIAN,
            max_steps=_MAX_STEPS,
        )
        return self._with_free(starts, minimum.points), minimum.decrements <= _TOLERANCE

    def fit_copies(self, copies: Array, starts: Array, covariance: Array) -> Array:
        """Return the θ of each simulated data set, a few steps towards its mode.

        `starts` has a θ for each, or one for all. `covariance` is their rough inverse Hessian.
        """
        starts = np.broadcast_to(starts, (len(copies), starts.shape[1]))
        minimum = quasi_newton(
            self._objective(starts, copies, None),
            starts[:, self.free],
            lambda gradients: gradients @ covariance,
            tolerance=_TOLERANCE,
            max_steps=_MAX_STEPS_FOR_A_COPY,
        )
        return self._with_free(starts, minimum.points)

    def with_expected_information(self, thetas: Array, copies: Array) -> SubsetFit:
        """Return the whole fit, but with the mean Hessian of `copies` that were simulated at `thetas`."""
        thetas = np.broadcast_to(thetas, (len(copies), thetas.shape[1]))
        information = self.loss.hessian(thetas, copies).mean(axis=0, keepdims=True)
        return replace(self.whole, covariance=positive_inverse(self._free_block(information))[0])

    def _objective(self, starts: Array, data: Array, kept: Array | None) -> Evaluate:
        """Return the function that optimisers call: each fit's loss, and its gradient in the free parameters.

        Fit i uses the data set `data[i]` with the rows `kept[i]`, and holds the other parameters as in
        `starts[i]`.
        """

        def evaluate(items: Array, points: Array) -> tuple[Array, Array]:
            thetas = self._with_free(starts[items], points)
            rows = None if kept is None else kept[items]
            values, gradients = self.loss.value_and_score(thetas, data[items], rows)
            return values, gradients[:, self.free]

        return evaluate

    def _with_free(self, thetas: Array, points: Array) -> Array:
        thetas = np.array(thetas)
        thetas[:, self.free] = points
        return thetas

    def _free_block(self, hessians: Array) -> Array:
        return np.nan_to_num(hessians[:, self.free][..., self.free])

    def _in_theta(self, directions: Array) -> Array:
        """Pad directions in the free coordinates with zeros, to the length of θ."""
        return self._with_free(np.zeros((len(directions), self._is_latent.size)), directions)

    @cached_property
    def _latent_terms(self) -> LatentTerms | None:
        if not (self._is_latent.any() and self.hierarchy.groupings):
            return None
        return LatentTerms(self.hierarchy, list(self.hierarchy.groupings))

    def membership(self, set_of_row: Array) -> sparse.csr_array:
        """Return the 0-1 matrix, of shape (terms, sets), that adds up the terms of each set of rows.

        `set_of_row` has a code for each row, or -1 where it is in no set.
        """
        codes = set_of_row
        if self._latent_terms is not None:
            # Each latent value's prior term gets the code of the set that alone uses it, or -1.
            codes = np.append(codes, self._latent_terms.owners(set_of_row)[0])
        return sparse.csr_array((1.0 * (codes >= 0), (np.arange(codes.size), codes.clip(0))))

    @cached_property
    def _row_membership(self) -> sparse.csr_array:
        return self.membership(np.arange(self.n_rows))

    def _by_row(self, of_terms: Array) -> Array:
        """Sum the loss's terms, on the last axis, into the rows that they belong to."""
        if not self._is_of_one_row.any():
            return of_terms[..., : self.n_rows]
        return _summed(of_terms, self._row_membership)

    @cached_property
    def _is_of_one_row(self) -> Array:
        """Marks the free entries that are latent values of a single row."""
        if self._latent_terms is None:
            return np.zeros(self.free.size, bool)
        # For each entry of θ, the one row that uses it, or -1.
        return self._latent_terms.owners(np.arange(self.n_rows))[1][self.free] >= 0

    def _derivatives(self, thetas: Array, data: Array, directions: Array) -> TermDerivatives:
        """`thetas` has a row for each data set, or one for all."""
        differences = CentralDifferences(self._in_theta(directions), _DIFFERENCE_STEP)
        points = differences.points(thetas, with_centre=True)
        batch = (len(points), len(data))
        (terms,) = self.likelihood.rows.batched(batch, theta=points, x=data)
        if self._latent_terms is not None:
            priors = np.broadcast_to(self._latent_terms(points), (*batch, self._latent_terms.size))
            terms = np.concatenate([terms, priors], axis=-1)
        slopes = -differences.slopes(terms).swapaxes(0, 1)
        curvatures = -differences.curvatures(terms).swapaxes(0, 1)
        slopes[~np.isfinite(slopes)] = 0
        curvatures[~np.isfinite(curvatures)] = 0
        return TermDerivatives(slopes, curvatures)

    def _unit_directions(self, fit: SubsetFit) -> Array:
        """Return vₖ for each estimate, of shape (m, free entries)."""
        return self._jacobian @ fit.covariance / self.errors_of(fit)[:, None]

    def along_estimates(self, thetas: Array, data: Array, fit: SubsetFit) -> TermDerivatives:
        """Differentiate each term along each estimate's direction vₖ in `fit`."""
        return self._derivatives(thetas, data, self._unit_directions(fit))

    def row_steps(self, derivatives: TermDerivatives, leverage: Array) -> Array:
        """Return s / (1 − h) for each row, of shape (data sets, m, rows).

        A row's hold on a scale grows with its residual, so there its own curvature serves as h.
        """
        curvatures = self._by_row(derivatives.curvatures).clip(0, MAX_LEVERAGE)
        holds = np.where(self.has_a_sign[:, None], leverage, curvatures)
        return self._by_row(derivatives.slopes) / (1 - holds)

    def group_steps(
        self, derivatives: TermDerivatives, membership: sparse.csr_array
    ) -> tuple[Array, Array]:
        """Return s / (1 − h) for each group, and h, both of shape (data sets, m, groups).

        Here h is the group's share in the precision of that estimate.
        """
        leverage = _summed(derivatives.curvatures, membership).clip(0, MAX_LEVERAGE)
        return _summed(derivatives.slopes, membership) / (1 - leverage), leverage

    def row_steps_from(self, fit: SubsetFit) -> Array:
        """Return how leaving out one more row moves each estimate, of shape (m, rows).

        The unit is the estimate's standard deviation in the whole fit.
        """
        theta = fit.theta[None]
        x = self.x[None]
        derivatives = self.along_estimates(theta, x, fit)
        leverage = self.whole_leverage if fit is self.whole else self.leverage(theta, x, fit)
        (steps,) = self.row_steps(derivatives, leverage)
        return steps * (self.errors_of(fit) / self.errors)[:, None] * fit.kept

    @cached_property
    def whole_leverage(self) -> Array:
        """Each row's leverage in the fit to all the rows."""
        return self.leverage(self.whole.theta[None], self.x[None], self.whole)

    def share_of_the_priors(self, fit: SubsetFit) -> Array:
        """Return the share of each estimate's precision that comes from no row."""
        directions = self._in_theta(self._unit_directions(fit))
        no_rows = np.zeros((1, self.n_rows), bool)
        (products,) = self.loss.hessian_times(directions, fit.theta[None], self.x[None], no_rows)
        return np.nan_to_num(np.sum(products * directions, axis=1))

    def leverage(self, thetas: Array, data: Array, fit: SubsetFit) -> Array:
        """Return each row's leverage tr(Σ Hᵢ), averaged over the data sets.

        Hᵢ is the Hessian of the row's loss, with any latent values of its own profiled out. The trace
        is a sum of curvatures, along directions that make Σ the identity.
        """
        shared = np.flatnonzero(~self._is_of_one_row)
        sds = np.sqrt(np.diag(fit.covariance))[shared]
        correlations = fit.covariance[np.ix_(shared, shared)] / np.outer(sds, sds)
        eigenvalues, eigenvectors = np.linalg.eigh(correlations)
        roots = np.sqrt(eigenvalues.clip(0))
        directions = np.empty((shared.size, self.free.size))
        directions[:, shared] = (sds[:, None] * eigenvectors * roots).T
        # A row's own latent values follow by their regression on the shared entries.
        cross = fit.covariance[np.ix_(shared, self._is_of_one_row)] / sds[:, None]
        directions[:, self._is_of_one_row] = eigenvectors.T @ cross / roots[:, None].clip(1e-8)

        leverage = np.zeros(self.n_rows)
        for part in batches(len(directions), 2 * len(data) * self.n_rows, 1 << 21):
            curvatures = self._derivatives(thetas, data, directions[part]).curvatures
            leverage += self._by_row(curvatures.sum(axis=1).mean(axis=0))
        return np.clip(leverage * fit.kept, 0, MAX_LEVERAGE)

    def rows_using_each_estimate(self) -> Array:
        """Mark the rows whose likelihood depends on each estimate, in an array of shape (m, rows)."""
        axes = (self._jacobian != 0) * np.sqrt(np.diag(self.whole.covariance))
        marks = []
        for part in batches(len(axes), 2 * self.n_rows, 1 << 21):
            slopes, curvatures = self._derivatives(self.whole.theta[None], self.x[None], axes[part])
            marks.append(((slopes != 0) | (curvatures != 0))[0, :, : self.n_rows])
        return np.concatenate(marks)


def _summed(of_terms: Array, membership: sparse.csr_array) -> Array:
    """Sum the last axis of `of_terms` into units, by the 0-1 matrix `membership` of shape (terms, units)."""
    sums = of_terms.reshape(-1, of_terms.shape[-1]) @ membership
    return sums.reshape(*of_terms.shape[:-1], -1)
