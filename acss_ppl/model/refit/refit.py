"""One rule that takes any data set to its own best parameters.

The rule is made from the model and from pilot draws, so it is the same for the data and each copy. It
need not converge for a test to be valid: the nearer it comes, the less the seed matters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.engine.optimize import Evaluate, quasi_newton
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.refit.banded import Band
from acss_ppl.model.refit.laplace import MarginalLoss, marginal_hessian
from acss_ppl.model.refit.search import Search
from acss_ppl.model.residuals.quantiles import LARGE
from acss_ppl.model.structure.hierarchy import Hierarchy

_MOST_WORK = 1_000_000
"""The arithmetic of one step for one data set. A refit of 499 then takes at most a few seconds."""
_WORK_A_VALUE = 300
"""A gradient that costs more for each value and parameter factors matrices, as a GP's does."""
_MOST_FOR_A_HESSIAN = 600
_PILOTS_FOR_A_HESSIAN, _PILOTS_FOR_A_VARIANCE, _PROBES = 6, 40, 8
_MOST_SUMMARIES, _FEW_BESIDE_MANY = 60, 8
_NEAR_ENOUGH, _NEAR_ENOUGH_WITH_LATENTS = 1e-4, 2e-3
"""Squared distances in standard errors. The second moves a p-value by far less than 499 copies do."""
_MOST_STEPS = 40
PATIENCE_FOR_ONE = 200
"""One data set can have the work that hundreds of copies would share."""
_MOST_SEARCHES = 3
"""Search and descent take turns, for each data set until its search finds nothing new."""


@dataclass(frozen=True, eq=False)
class Refitted:
    """One row for each data set."""

    theta: Array | None
    """None where a refit costs too much."""
    loss: Array
    """Minus the log posterior there, with any latent values integrated out if that was affordable."""
    summary: Array
    """What each says of the top-level parameters: their estimates, or the score of those held."""


class Refit:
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
        """`pilot` holds data sets drawn at `pilot_thetas`. Unless it `integrates` the latent values
        out, they count as parameters. `patience` multiplies the work allowed.
        """
        likelihood = hierarchy.likelihood
        self._loss, self._size = loss, likelihood.start.size
        self._thetas = np.array(pilot_thetas[:_PILOTS_FOR_A_VARIANCE])
        self._pilot = pilot[:_PILOTS_FOR_A_VARIANCE]
        self._preconditioners: dict[bytes, Callable[[Array], Array]] = {}
        self._is_transformed = np.concatenate(
            [np.full(p.indices.size, p.is_transformed) for p in likelihood.parameters]
        )
        kind = likelihood.irregularity.kind if likelihood.irregularity else None
        self._is_regular = kind is None
        has_no_slope = np.zeros(self._size, bool)
        if kind == "jump":
            slopes = likelihood.loss().value_and_score(self._thetas, self._pilot)[1]
            has_no_slope = np.count_nonzero(slopes, axis=0) == 0
        self._search = Search(hierarchy, self._thetas[0], has_no_slope)
        is_latent = hierarchy.is_latent if integrates else np.zeros(self._size, bool)
        self._latent = np.flatnonzero(is_latent & ~self._search.is_held)
        self._top = np.flatnonzero(~is_latent & ~self._search.is_held)

        budget, cost = patience * _MOST_WORK, loss.cost
        if self._latent.size:
            self.moves = cost <= budget + _WORK_A_VALUE * (likelihood.layout.size + self._size)
        else:  # On many rows every statistic is linear in θ, and the score then does as well.
            self.moves = cost <= budget and likelihood.layout.size < patience * LARGE
        is_smooth = kind not in ("kink", "support")
        self._band = self._affordable_band(budget) if self.moves and is_smooth else None
        self._has_few = self._band is None and self.moves and is_smooth
        if self._has_few:
            self._band = self._band_of_the_many(hierarchy, 2 * budget)
        self.holds_the_top = not self.moves or (self._latent.size > 0 and self._band is None)

    def __call__(self, x: Array, starts: Array) -> Refitted:
        """`starts` is one θ, or one for each data set: its own latent values, say."""
        if not self.moves and starts.ndim == 1:
            values, scores = self._loss.at(starts, x)
            return Refitted(None, values, self._of_the_top(scores))
        theta, values = np.array(np.broadcast_to(starts, (len(x), self._size))), np.zeros(len(x))
        descent = self._marginal if self._band else partial(self._joint, free=self._free)
        live = np.arange(len(x) * self.moves)
        with np.errstate(all="ignore"):
            for turn in range(_MOST_SEARCHES):
                found = self._search(theta[live], x[live]) if live.size else theta[live]
                has_moved = np.any(found != theta[live], axis=1) | (turn == 0)
                if (live := live[has_moved]).size == 0:
                    break
                theta[live], values[live] = descent(found[has_moved], x[live])
        summary = self._loss.value_and_score(theta, x)[1] if self.holds_the_top else theta
        return Refitted(theta, values, self._of_the_top(summary))

    def top_level(
        self, x: Array, starts: Array, offset: Evaluate | None = None
    ) -> tuple[Array, Array]:
        """The best top-level parameters, and the loss plus `offset` there. Latent values that cannot be
        integrated out stay as they start.
        """
        if self._band is not None:
            return self._marginal(starts, x, offset)
        return self._joint(starts.copy(), x, self._top, offset)

    def covariance(self, theta: Array, x: Array) -> Array:
        """Of the entries that `top_level` moves, by Laplace's approximation."""
        if self._band is not None:
            return self._inverse
        if self._size > _MOST_FOR_A_HESSIAN:
            directions = np.eye(self._size)[self._top]
            rows = self._loss.hessian_times(directions, theta[None], x[None])
        else:
            rows = self._loss.hessian(theta[None], x[None])[:, self._top]
        return positive_inverse(np.nan_to_num(rows[..., self._top]))[0]

    @property
    def is_top(self) -> Array:
        """Which entries of θ `top_level` moves."""
        return np.isin(np.arange(self._size), self._top)

    @property
    def n_integrated(self) -> int:
        return 0 if self._band is None else self._latent.size

    def ridge(self, x: Array, starts: Array) -> tuple[Array, Array, Array] | None:
        """With the top-level parameters held: each data set's mode, how that moves with each of them,
        and their covariance. None unless all the latent values are integrated out.
        """
        if self._band is None or self._top.size + self._latent.size < self._size or self._has_few:
            return None
        marginal = MarginalLoss(self._loss, self._band, self._top, x, starts)
        marginal(np.arange(len(x)), starts[:, self._top])
        directions = np.zeros((len(x), self._top.size, self._size))
        directions[:, np.arange(self._top.size), self._top] = 1
        directions[:, :, self._band.places] = marginal.mode_derivatives.swapaxes(0, 1)
        return marginal.best, directions, self._inverse

    def _of_the_top(self, vectors: Array) -> Array:
        top = self._top if self._top.size <= _MOST_SUMMARIES else self._top[:0]
        return np.nan_to_num(vectors[:, top], posinf=0, neginf=0)

    def _joint(
        self, theta: Array, x: Array, free: Array, offset: Evaluate | None = None
    ) -> tuple[Array, Array]:
        """The mode of the entries `free`, with the rest as they are."""

        def evaluate(items: Array, points: Array) -> tuple[Array, Array]:
            whole = theta[items]
            whole[:, free] = points
            values, scores = self._loss.value_and_score(whole, x[items])
            if offset is not None:
                more, slopes = offset(items, whole)
                values, scores = values + more, scores + slopes
            return values, scores[:, free]

        if (key := free.tobytes()) not in self._preconditioners:
            self._preconditioners[key] = self._preconditioner(free)

        tolerance = _NEAR_ENOUGH * max(1, int(np.isin(free, self._latent).sum()))
        minimum = quasi_newton(
            evaluate,
            theta[:, free],
            self._preconditioners[key],
            tolerance=tolerance,
            max_steps=_MOST_STEPS,
            is_log_scale=self._is_transformed[free],
        )
        theta[:, free] = minimum.points
        return theta, minimum.values

    def _marginal(
        self, theta: Array, x: Array, offset: Evaluate | None = None
    ) -> tuple[Array, Array]:
        assert self._band is not None
        marginal = MarginalLoss(self._loss, self._band, self._top, x, theta, offset)
        inverse = self._inverse
        minimum = quasi_newton(
            marginal,
            theta[:, self._top],
            lambda gradients: gradients @ inverse,
            tolerance=_NEAR_ENOUGH_WITH_LATENTS,
            max_steps=_MOST_STEPS,
            is_log_scale=self._is_transformed[self._top],
        )
        return marginal.best, minimum.values

    @property
    def _free(self) -> Array:
        """The latent values alone where there are any, and else all parameters."""
        return self._latent if self._latent.size else self._top

    @cached_property
    def _hessians(self) -> Array:
        few = slice(1 + min(_PILOTS_FOR_A_HESSIAN - 1, LARGE // self._pilot.shape[1]))
        hessians = self._loss.hessian(self._thetas[few], self._pilot[few])
        return np.nan_to_num(hessians, posinf=0, neginf=0)

    def _affordable_band(self, budget: float) -> Band | None:
        latent, n_top = self._latent, self._top.size
        if not (latent.size and n_top and self._size <= _MOST_FOR_A_HESSIAN):
            return None
        product = self._loss.product_cost
        if 2 * n_top * product > budget:
            return None
        band = Band(
            self._loss, latent, np.abs(self._hessians).sum(axis=0)[np.ix_(latent, latent)] > 0
        )
        # A step takes about two Hessians to find the mode, and one for each slope.
        hessian = len(band.directions) * product + latent.size * band.width**2
        return band if (n_top + 2) * hessian + n_top * product <= budget else None

    def _band_of_the_many(self, hierarchy: Hierarchy, budget: float) -> Band | None:
        """Beside many latent values a few act as parameters, as a test's items do beside its takers.

        Their own prior stays at the draw, since a mode would shrink its scale to nothing. This is
        worth more work than usual, because a joint mode of products is slow and far off.
        """
        likelihood, before = hierarchy.likelihood, (self._top, self._latent)
        is_few, is_above = np.zeros((2, self._size), bool)
        for latent in hierarchy.latents.values():
            if _FEW_BESIDE_MANY * latent.parameter.indices.size < self._latent.size:
                is_few[latent.parameter.indices] = True
                for name in latent.parents:
                    is_above[likelihood.parameter(name).indices] = True
        few = self._latent[is_few[self._latent]]
        self._top = np.union1d(self._top[~is_above[self._top]], few)
        self._latent = np.setdiff1d(self._latent, few)
        if not few.size or (band := self._affordable_band(budget)) is None:
            self._top, self._latent = before
            return None
        return band

    @cached_property
    def _inverse(self) -> Array:
        """Of the marginal loss's Hessian."""
        assert self._band is not None
        share = min(1, _MOST_WORK / (len(self._band.directions) * self._loss.product_cost))
        few, top = slice(max(2, int(share * _PILOTS_FOR_A_HESSIAN))), self._top
        errors = 1 / np.sqrt(np.abs(self._hessians[:, top, top]).mean(axis=0) + 1e-300)
        steps = 0.2 * np.minimum(errors, 1 + np.abs(self._thetas[0, top]))
        hessian = marginal_hessian(
            self._loss, self._band, top, self._pilot[few], self._thetas[few], steps
        )
        return positive_inverse(hessian[None])[0]

    def _preconditioner(self, free: Array) -> Callable[[Array], Array]:
        if free.size == 0:
            return lambda gradients: gradients
        variance = np.zeros(free.size)
        if not self._is_regular or self._size > _MOST_FOR_A_HESSIAN:
            scores = self._loss.value_and_score(self._thetas, self._pilot)[1][:, free]
            variance = np.nan_to_num(scores, posinf=0, neginf=0).var(axis=0)
        if self._size > _MOST_FOR_A_HESSIAN:
            signs = np.zeros((_PROBES, self._size))
            signs[:, free] = stream(0, "probes").choice([-1.0, 1.0], (_PROBES, free.size))
            products = self._loss.hessian_times(signs, self._thetas[:1], self._pilot[:1])[0]
            diagonal = np.fmax(np.abs(np.mean(signs * products, axis=0))[free], variance)
            return lambda gradients: gradients / np.where(diagonal > 0, diagonal, 1.0)
        hessian = self._hessians.mean(axis=0)[np.ix_(free, free)]
        # At a kink the Hessian misses the information, which the score's variance still shows.
        is_missed = np.flatnonzero(variance > 3 * np.diag(hessian))
        hessian[is_missed, is_missed] = variance[is_missed]
        inverse = positive_inverse(hessian[None])[0]
        return lambda gradients: gradients @ inverse
