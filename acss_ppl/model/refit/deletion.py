"""How the top-level estimates move when rows are left out: by one Newton step, or by a refit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.differences import CentralDifferences
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.refit.impact import natural_scale
from acss_ppl.model.structure.hierarchy import Hierarchy

_STEP, _SETTLED, _MOST_STEPS = 1e-2, 1e-4, 50
"""The first is in standard errors, and the second in their squares."""
_MOST_LEVERAGE = 0.9
"""Beyond it one step says nothing, and only a refit will do."""


@dataclass(frozen=True, eq=False)
class Without:
    """A fit to some of the rows."""

    kept: Array
    theta: Array
    covariance: Array
    """Of the free entries of θ."""


def _for_each(thetas: Array, data: Array) -> Array:
    return np.array(np.broadcast_to(thetas, (len(data), thetas.shape[1])))


class Deletion:
    """Beside latent values the positive parameters are held, since a joint mode would wreck a scale."""

    def __init__(
        self, hierarchy: Hierarchy, loss: Loss, theta: Array, x: Array, integrates: bool
    ) -> None:
        self.likelihood = likelihood = hierarchy.likelihood
        self._loss, self.x = loss, x
        is_latent = hierarchy.is_latent & integrates
        is_held = likelihood.is_discrete.copy()
        for parameter in likelihood.parameters if is_latent.any() else ():
            is_held[parameter.indices] |= parameter.is_transformed & ~is_latent[parameter.indices]
        self.free, top = np.flatnonzero(~is_held), np.flatnonzero(~is_latent)
        self._names = [p.name for p in likelihood.parameters if p.start in top]
        (self.whole,) = self.refitted(np.ones((1, likelihood.layout.n_rows), bool), theta)
        labels, slopes = natural_scale(hierarchy, self.whole.theta, top)
        jacobian = np.zeros((len(labels), theta.size))
        jacobian[:, top] = slopes
        self._moves = np.any(jacobian[:, self.free] != 0, axis=1)
        self._jacobian = jacobian[self._moves][:, self.free]
        self.labels = [label for label, moves in zip(labels, self._moves, strict=True) if moves]
        self.estimates, self.errors = self.estimates_of(self.whole), self.errors_of(self.whole)
        is_bounded = {p.name: p.is_transformed for p in likelihood.parameters}
        self.has_a_sign = np.array(
            [not is_bounded[name] for name in self._names for _ in hierarchy.labels_of(name)]
        )[self._moves]

    def estimates_of(self, fit: Without) -> Array:
        found = self.likelihood.natural(fit.theta)
        return np.concatenate([found[name].ravel() for name in self._names])[self._moves]

    def errors_of(self, fit: Without) -> Array:
        return np.sqrt(np.sum(self._jacobian @ fit.covariance * self._jacobian, axis=1))

    def shifts_of(self, fit: Without) -> Array:
        return (self.estimates_of(fit) - self.estimates) / self.errors

    def refitted(self, kept: Array, start: Array) -> list[Without]:
        """By Newton's method, for each row of `kept`."""
        thetas, x = (
            np.tile(start, (len(kept), 1)),
            np.broadcast_to(self.x, (len(kept), self.x.size)),
        )
        covariances, live = (
            np.empty((len(kept), self.free.size, self.free.size)),
            np.arange(len(kept)),
        )
        for turn in range(_MOST_STEPS):
            if turn % 2 == 0:  # Most fits settle in one step, and the old Hessian can tell that.
                covariances[live] = self._inverses(
                    self._loss.hessian(thetas[live], x[live], kept[live])
                )
            thetas[live], has_moved = self._stepped(
                thetas[live], x[live], kept[live], covariances[live]
            )
            if not (live := live[has_moved]).size:
                break
        return [Without(*each) for each in zip(kept, thetas, covariances, strict=True)]

    def _inverses(self, hessians: Array) -> Array:
        return positive_inverse(np.nan_to_num(hessians[:, self.free][..., self.free]))

    def expected(self, thetas: Array, data: Array) -> Without:
        """The whole fit, but with the mean curvature of `data` that were simulated at `thetas`."""
        hessians = self._loss.hessian(_for_each(thetas, data), data)
        return replace(self.whole, covariance=self._inverses(hessians.mean(0, keepdims=True))[0])

    def modes_of(self, data: Array, starts: Array, like: Without) -> Array:
        """Of data sets whose curvature is `like` that fit's."""
        thetas, live = _for_each(starts, data), np.arange(len(data))
        for _ in range(_MOST_STEPS // 8):
            thetas[live], has_moved = self._stepped(thetas[live], data[live], None, like.covariance)
            if not (live := live[has_moved]).size:
                break
        return thetas

    def _stepped(
        self, thetas: Array, x: Array, kept: Array | None, covariances: Array
    ) -> tuple[Array, Array]:
        values, scores = self._loss.value_and_score(thetas, x, kept)
        steps, has_moved = np.zeros(thetas.shape), np.zeros(len(thetas), bool)
        steps[:, self.free] = -(covariances @ scores[:, self.free, None])[..., 0]
        live = np.flatnonzero(-np.sum(steps * scores, axis=1) > _SETTLED)
        for share in 0.3 ** np.arange(8):
            if not live.size:
                break
            trials = thetas[live] + share * steps[live]
            found = self._loss.value_and_score(
                trials, x[live], None if kept is None else kept[live]
            )[0]
            is_better = found < values[live]
            thetas[live[is_better]], has_moved[live[is_better]] = trials[is_better], True
            live = live[~is_better]
        return thetas, has_moved

    def _derivatives(self, thetas: Array, data: Array, directions: Array) -> tuple[Array, Array]:
        """The slopes and curvatures of each row's loss, of shape (data sets, directions, rows).

        `thetas` has a row for each data set, or one for all.
        """
        differences = CentralDifferences(self._in_theta(directions), _STEP)
        points = differences.points(thetas, with_centre=True)
        (terms,) = self.likelihood.rows.batched((len(points), len(data)), theta=points, x=data)
        slopes = -differences.slopes(terms).swapaxes(0, 1)
        curvatures = -differences.curvatures(terms).swapaxes(0, 1)
        for each in (slopes, curvatures):
            each[~np.isfinite(each)] = 0
        return slopes, curvatures

    def _directions(self, fit: Without) -> Array:
        """How the free entries move as each estimate moves by one standard deviation."""
        return self._jacobian @ fit.covariance / self.errors_of(fit)[:, None]

    def share_of_the_priors(self, fit: Without) -> Array:
        """In each estimate's precision."""
        directions = self._in_theta(self._directions(fit))
        no_rows = np.zeros((1, fit.kept.size), bool)
        (products,) = self._loss.hessian_times(directions, fit.theta[None], self.x[None], no_rows)
        return np.nan_to_num(np.sum(products * directions, axis=1))

    def _in_theta(self, directions: Array) -> Array:
        whole = np.zeros((len(directions), self.whole.theta.size))
        whole[:, self.free] = directions
        return whole

    def one_step(
        self, thetas: Array, data: Array, fit: Without, leverage: Array
    ) -> tuple[Array, Array]:
        """Shifts, of shape (data sets, estimates, rows), and the share of each estimate's precision
        that the rows give. A row's hold on a scale is not its leverage, but grows with its residual.
        """
        errors = self.errors_of(fit)[:, None]
        slopes, curvatures = self._derivatives(thetas, data, self._directions(fit))
        holds = np.where(self.has_a_sign[:, None], leverage, curvatures.clip(0, _MOST_LEVERAGE))
        steps = slopes * (errors / self.errors[:, None] * fit.kept) / (1 - holds)
        return steps, curvatures @ fit.kept.astype(float)

    def leverage(self, thetas: Array, data: Array, fit: Without) -> Array:
        """Each row's share of the information, summed over directions and averaged over `data`."""
        sizes = np.sqrt(np.diag(fit.covariance))
        values, axes = np.linalg.eigh(fit.covariance / np.outer(sizes, sizes))
        directions, total = (sizes[:, None] * axes * np.sqrt(values.clip(0))).T, 0.0
        for part in batches(len(directions), 2 * len(data) * fit.kept.size, 1 << 21):
            total += self._derivatives(thetas, data, directions[part])[1].sum(axis=1).mean(axis=0)
        return np.clip(total * fit.kept, 0, _MOST_LEVERAGE)
