"""One rule that takes any data set to its own best parameters.

Split θ, of shape (d,), into top-level parameters φ and latent values u. For each of m data sets x, of
shape (m, n), the rule is the first of these that the model allows and the budget of work affords:

    no latent values       argmin over φ of L(φ; x)
    latents integrated     argmin over φ of the marginal loss in `laplace.py`, with u at its mode
    top level held         argmin over u of L(φ₀, u; x), with φ₀ from the start
    nothing moves          θ stays at the start

Entries with no gradient are set by `DiscreteSearch`, in turn with that minimisation.

The rule is made from the model and from pilot draws, so it is the same function of the data and of
each copy. That, and not convergence, is what makes a rank test valid; the nearer it comes, the less
the seed matters. A search that fails is restarted once. If it fails again, its data set keeps the
lowest point and is marked as not converged. No data set is dropped.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.engine.optimize import Evaluate, Minimum, Status, quasi_newton
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.refit.banded import Band
from acss_ppl.model.refit.laplace import MarginalLoss, marginal_hessian
from acss_ppl.model.refit.preconditioning import (
    MAX_DENSE_SIZE,
    N_PILOTS_FOR_A_HESSIAN,
    Pilot,
    Preconditioner,
)
from acss_ppl.model.refit.search import DiscreteSearch
from acss_ppl.model.residuals.quantiles import LARGE
from acss_ppl.model.structure.hierarchy import Hierarchy

PATIENCE_FOR_ONE = 200
"""One data set can have the work that hundreds of copies would share."""
_MAX_WORK = 1_000_000
"""The arithmetic of one step for one data set. A refit of 499 then takes at most a few seconds."""
_WORK_A_VALUE = 300
"""A gradient that costs more for each value and parameter factors matrices, as a GP's does."""
_MAX_SUMMARIES = 60
"""With more top-level parameters than this, statistics are regressed on none."""
_FEW_BESIDE_MANY = 8
"""A latent variable with under one in this many of the latent values may act as a parameter."""
_JOINT_TOLERANCE = 1e-4
"""A squared distance in standard errors, for each latent value if there are any."""
_MARGINAL_TOLERANCE = 2e-3
"""A squared distance in standard errors. It moves a p-value by far less than 499 copies do."""
_NEAR_MISS = 0.1
"""A search that ends this near, a third of a standard error, has met only its gradient's error."""
_MAX_STEPS = 40
_MAX_ALTERNATIONS = 3
"""Of the discrete search and the minimisation. A data set stops once its search changes nothing."""


@dataclass(frozen=True, eq=False)
class Refitted:
    """The refits of m data sets."""

    theta: Array | None
    """Of shape (m, d); None where a refit costs too much."""
    loss: Array
    """Minus the log posterior there, with any latent values integrated out if that was affordable."""
    summary: Array
    """What each data set says of the top-level parameters: their estimates, or their score if held."""
    converged: Array
    """False for each data set whose search ended away from a minimum."""


class Refit:
    """The rule for one model and one loss.

    Parameters
    ----------
    pilot_thetas, pilot
        Values of θ, and a data set simulated at each. They must not depend on the data under test,
        except through what the copies are conditioned on.
    integrates
        Whether latent values are integrated out. If not, they count as top-level parameters.
    patience
        Multiplies the work allowed.

    Attributes
    ----------
    moves
        Whether any minimisation is affordable.
    holds_the_top
        Whether the top-level parameters stay at their start.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        loss: Loss,
        pilot_thetas: Array,
        pilot: Array,
        *,
        integrates: bool,
        patience: float = 1,
    ) -> None:
        likelihood = hierarchy.likelihood
        irregularity = likelihood.irregularity.kind if likelihood.irregularity else None
        self._loss = loss
        self._size = likelihood.start.size
        self._pilot = Pilot(loss, pilot_thetas, pilot, is_regular=irregularity is None)
        self._may_stop_at_a_kink = irregularity in ("kink", "hinge", "support")
        self._is_transformed = np.concatenate(
            [np.full(p.indices.size, p.is_transformed) for p in likelihood.parameters]
        )
        self._search = DiscreteSearch(hierarchy, self._pilot.thetas, self._pilot.x)

        is_latent = hierarchy.is_latent if integrates else np.zeros(self._size, bool)
        # Positions in θ of u and of φ. Entries with no gradient (`is_held`) are in neither.
        self._latent = np.flatnonzero(is_latent & ~self._search.is_held)
        self._top = np.flatnonzero(~is_latent & ~self._search.is_held)
        self.moves = self._is_affordable(likelihood, patience)

        # The pattern of the latent values' Hessian; None unless they are integrated out.
        self._band: Band | None = None
        self._has_promoted_latents = False
        if self.moves and irregularity not in ("kink", "support"):
            budget = patience * _MAX_WORK
            self._band = self._affordable_band(self._top, self._latent, budget)
            if self._band is None:
                self._promote_small_latents(hierarchy, 2 * budget)
        self.holds_the_top = not self.moves or (self._latent.size > 0 and self._band is None)

    def __call__(self, x: Array, starts: Array) -> Refitted:
        """Refit the data sets `x`, from one θ or from one for each: its own latent values, say."""
        converged = np.ones(len(x), bool)
        if not self.moves and starts.ndim == 1:
            losses, scores = self._loss.at(starts, x)
            return Refitted(None, losses, self._summary(scores), converged)
        thetas = np.array(np.broadcast_to(starts, (len(x), self._size)))
        losses = np.zeros(len(x))
        free = self._latent if self._latent.size else self._top
        active = np.arange(len(x) if self.moves else 0)
        with np.errstate(all="ignore"):
            for alternation in range(_MAX_ALTERNATIONS):
                searched = self._search(thetas[active], x[active]) if active.size else thetas[:0]
                has_changed = np.any(searched != thetas[active], axis=1) | (alternation == 0)
                active = active[has_changed]
                if active.size == 0:
                    break
                minimum = self._minimize(x[active], searched[has_changed], free)
                thetas[active] = minimum.points
                losses[active] = minimum.values
                converged[active] = minimum.converged
        summary = self._loss.value_and_score(thetas, x)[1] if self.holds_the_top else thetas
        return Refitted(thetas, losses, self._summary(summary), converged)

    def top_level_minimum(self, x: Array, starts: Array, offset: Evaluate | None = None) -> Minimum:
        """Minimise the loss plus `offset` over the top-level parameters, for each data set.

        `offset` is given whole θs, and the result's points are whole θs. Latent values that cannot be
        integrated out stay as they start.
        """
        return self._minimize(x, starts, self._top, offset)

    def covariance(self, theta: Array, x: Array) -> Array:
        """Return the normal approximation's covariance of the entries that `is_top` marks.

        It is the inverse Hessian at `theta` for the one data set `x`. Where latent values are
        integrated out, it is that of the marginal loss averaged over the pilot instead.
        """
        if self._band is not None:
            return self._marginal_covariance
        if self._size > MAX_DENSE_SIZE:
            directions = np.eye(self._size)[self._top]
            rows = self._loss.hessian_times(directions, theta[None], x[None])
        else:
            rows = self._loss.hessian(theta[None], x[None])[:, self._top]
        return positive_inverse(np.nan_to_num(rows[..., self._top]))[0]

    @property
    def is_top(self) -> Array:
        """Which entries of θ `top_level_minimum` moves."""
        return np.isin(np.arange(self._size), self._top)

    @property
    def n_integrated(self) -> int:
        """The number of latent values that are integrated out."""
        return 0 if self._band is None else self._latent.size

    def profile_path(self, x: Array, starts: Array) -> tuple[Array, Array, Array] | None:
        """Return the profile path φ ↦ (φ, û(φ)) of each data set, at the φ of its start.

        The three arrays are the point on the path, of shape (m, d); its derivatives in φ, of shape
        (m, p, d); and the covariance of φ. It is None unless all latent values are integrated out.
        """
        top = self._top
        is_partial = top.size + self._latent.size < self._size or self._has_promoted_latents
        if self._band is None or is_partial:
            return None
        marginal = MarginalLoss(self._loss, self._band, top, x, starts)
        # The call finds û, and leaves it and its derivatives in the two attributes that are read below.
        marginal(np.arange(len(x)), starts[:, top])
        derivatives = np.zeros((len(x), top.size, self._size))
        derivatives[:, np.arange(top.size), top] = 1
        derivatives[:, :, self._band.places] = marginal.mode_derivatives.swapaxes(0, 1)
        return marginal.best, derivatives, self._marginal_covariance

    def _summary(self, vectors: Array) -> Array:
        """Return the finite top-level entries of each row of `vectors`; none if there are too many."""
        top = self._top if self._top.size <= _MAX_SUMMARIES else self._top[:0]
        return np.nan_to_num(vectors[:, top], posinf=0, neginf=0)

    def _minimize(
        self, x: Array, starts: Array, free: Array, offset: Evaluate | None = None
    ) -> Minimum:
        """Minimise the marginal loss if there is one, and else the loss in the entries `free`."""
        if self._band is not None:
            return self._minimize_marginal(self._band, x, starts, offset)
        return self._minimize_joint(x, starts, free, offset)

    def _minimize_joint(
        self, x: Array, starts: Array, free: Array, offset: Evaluate | None
    ) -> Minimum:
        """Minimise each data set's loss plus `offset` over the coordinates `free`, integrating nothing out.

        `x` has shape (m, n), and `starts` has (m, d). The minimum's points are whole θ vectors. The
        tolerance grows with the number of free latent values.
        """

        def evaluate(items: Array, points: Array) -> tuple[Array, Array]:
            thetas = starts[items]
            thetas[:, free] = points
            values, scores = self._loss.value_and_score(thetas, x[items])
            if offset is not None:
                offsets, offset_scores = offset(items, thetas)
                values = values + offsets
                scores = scores + offset_scores
            return values, scores[:, free]

        n_latent = int(np.isin(free, self._latent).sum())
        tolerance = _JOINT_TOLERANCE * max(1, n_latent)
        preconditioner = self._pilot.preconditioner(free)
        minimum = self._descend(evaluate, starts, free, preconditioner, tolerance)
        thetas = starts.copy()
        thetas[:, free] = minimum.points
        return replace(minimum, points=thetas)

    def _minimize_marginal(
        self, band: Band, x: Array, starts: Array, offset: Evaluate | None
    ) -> Minimum:
        """Minimise each data set's Laplace loss plus `offset` over the top-level parameters.

        `band` describes the latent values' Hessian. The minimum's points are whole θ vectors, and a data
        set whose latent values missed their mode counts as stalled.
        """
        marginal = MarginalLoss(self._loss, band, top=self._top, x=x, starts=starts, offset=offset)
        preconditioner = self._marginal_preconditioner
        minimum = self._descend(marginal, starts, self._top, preconditioner, _MARGINAL_TOLERANCE)
        minimum.status[minimum.converged & ~marginal.is_at_mode] = Status.STALLED
        return replace(minimum, points=marginal.best)

    def _descend(
        self,
        evaluate: Evaluate,
        starts: Array,
        free: Array,
        preconditioner: Preconditioner,
        tolerance: float,
    ) -> Minimum:
        """Run L-BFGS in the entries `free`, and once more for each data set on which it fails.

        The usual cause is a pilot's Hessian that is nearly singular, or unlike this data set's. So
        the second run goes on from where the first ended, with only that Hessian's diagonal.
        """
        first = quasi_newton(
            evaluate,
            starts[:, free],
            preconditioner.solve,
            tolerance=tolerance,
            max_steps=_MAX_STEPS,
            is_log_scale=self._is_transformed[free],
        )
        self._accept_near_misses(first, tolerance)
        failed = np.flatnonzero(~first.converged & np.isfinite(first.values))
        if failed.size == 0 or preconditioner.inverse is None:
            return first
        second = quasi_newton(
            lambda items, points: evaluate(failed[items], points),
            first.points[failed],
            preconditioner.solve_diagonal,
            tolerance=tolerance,
            max_steps=_MAX_STEPS,
            is_log_scale=self._is_transformed[free],
        )
        self._accept_near_misses(second, tolerance)
        first.put(failed, second)
        return first

    def _accept_near_misses(self, minimum: Minimum, tolerance: float) -> None:
        """Mark as converged the searches that ended as near a minimum as a gradient can tell.

        It changes `minimum.status` in place. `decrements` are squared distances in standard errors.
        """
        is_near = minimum.decrements <= tolerance + _NEAR_MISS
        # At a kink or at the support's edge the gradient does not vanish, and every search stalls.
        is_at_a_kink = (minimum.status == Status.STALLED) & self._may_stop_at_a_kink
        minimum.status[is_near | is_at_a_kink] = Status.CONVERGED

    def _is_affordable(self, likelihood: Likelihood, patience: float) -> bool:
        """Tell whether refitting every copy fits the budget of work, which `patience` multiplies."""
        budget = patience * _MAX_WORK
        n_values = likelihood.layout.size
        if self._latent.size:
            return self._loss.cost <= budget + _WORK_A_VALUE * (n_values + self._size)
        # On many rows every statistic is linear in θ, and the score then does as well as a refit.
        return self._loss.cost <= budget and n_values < patience * LARGE

    def _affordable_band(self, top: Array, latent: Array, budget: float) -> Band | None:
        """Return the band of these latent values, if a step on their marginal loss fits the budget."""
        if latent.size == 0 or top.size == 0 or self._size > MAX_DENSE_SIZE:
            return None
        product_cost = self._loss.product_cost
        if 2 * top.size * product_cost > budget:
            return None
        is_nonzero = np.abs(self._pilot.hessians).sum(axis=0) > 0
        band = Band(self._loss, latent, is_nonzero[np.ix_(latent, latent)])
        hessian_cost = len(band.directions) * product_cost + latent.size * band.width**2
        # A step takes about two Hessians to find the mode, and one for each entry of the gradient.
        step_cost = (top.size + 2) * hessian_cost + top.size * product_cost
        return band if step_cost <= budget else None

    def _promote_small_latents(self, hierarchy: Hierarchy, budget: float) -> None:
        """Treat small latent variables as parameters, if the rest can then be integrated out.

        A test's few items beside its many takers are an example. Their own prior stays at the draw,
        since a mode would shrink its scale to nothing. This is worth more work than usual, because a
        joint mode of products is slow and far off.
        """
        is_small = np.zeros(self._size, bool)
        is_parent = np.zeros(self._size, bool)
        for variable in hierarchy.latents.values():
            if _FEW_BESIDE_MANY * variable.parameter.indices.size < self._latent.size:
                is_small[variable.parameter.indices] = True
                for name in variable.parents:
                    is_parent[hierarchy.likelihood.parameter(name).indices] = True
        promoted = self._latent[is_small[self._latent]]
        top = np.union1d(self._top[~is_parent[self._top]], promoted)
        latent = np.setdiff1d(self._latent, promoted)
        self._band = self._affordable_band(top, latent, budget) if promoted.size else None
        if self._band is not None:
            self._top = top
            self._latent = latent
            self._has_promoted_latents = True

    @cached_property
    def _marginal_preconditioner(self) -> Preconditioner:
        """From the marginal loss's Hessian, by differences of a fifth of a standard error."""
        assert self._band is not None
        top = self._top
        pilot = self._pilot
        affordable = min(1, _MAX_WORK / (len(self._band.directions) * self._loss.product_cost))
        count = max(2, int(affordable * N_PILOTS_FOR_A_HESSIAN))
        errors = 1 / np.sqrt(np.abs(pilot.hessians[:, top, top]).mean(axis=0) + 1e-300)
        steps = 0.2 * np.minimum(errors, 1 + np.abs(pilot.thetas[0, top]))
        hessian = marginal_hessian(
            self._loss,
            self._band,
            top=top,
            x=pilot.x[:count],
            starts=pilot.thetas[:count],
            steps=steps,
        )
        return Preconditioner.from_hessian(hessian)

    @property
    def _marginal_covariance(self) -> Array:
        inverse = self._marginal_preconditioner.inverse
        assert inverse is not None
        return inverse
