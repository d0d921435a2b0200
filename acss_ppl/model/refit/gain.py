"""How much better another model fits each of many data sets."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction
from acss_ppl.model.likelihood.starts import best_start, other_starts
from acss_ppl.model.reading.declaration import starting_values
from acss_ppl.model.refit.refit import Refit, Refitted
from acss_ppl.model.structure.hierarchy import Hierarchy

_PATIENCE = 60
_PILOTS, _MOST_STARTS, _MOST_ROUNDS = 8, 4, 6
_SETTLED = 0.05
"""A fall in the loss that is not worth another round or another start."""


class BestFit:
    """One model's least loss, by a rule that is made from pilot data sets alone."""

    def __init__(self, hierarchy: Hierarchy, starts: Array, pilot: Array) -> None:
        """`starts` are guesses at θ, and `pilot` holds data sets like those to come."""
        self._hierarchy, self._loss = hierarchy, hierarchy.likelihood.loss(priors=True)
        values = np.array(
            [self._loss.value_and_score(np.tile(s, (len(pilot), 1)), pilot)[0] for s in starts]
        )
        # This model may rule out some of the other's data, as a log-normal does a normal's.
        is_possible = np.isfinite(values).any(axis=0)
        if is_possible.any():
            pilot, values = pilot[is_possible], values[:, is_possible]
        pilot, thetas = pilot[:_PILOTS], starts[values.argmin(axis=0)[:_PILOTS]]
        before = np.inf
        for _ in range(_MOST_ROUNDS):
            found = self._refit_at(thetas, pilot)(pilot, thetas)
            assert found.theta is not None
            thetas, now = found.theta, np.median(found.loss)
            if not now < before - _SETTLED:
                break
            before = now
        self.refit = self._refit_at(thetas, pilot)
        self._starts = self._worth_trying(thetas, pilot)

    def _refit_at(self, thetas: Array, pilot: Array) -> Refit:
        return Refit(
            self._hierarchy, self._loss, thetas, pilot, integrates=True, patience=_PATIENCE
        )

    def _worth_trying(self, thetas: Array, pilot: Array) -> Array:
        """Several starts only where they lead to several minima, as a mixture's do."""
        starts = thetas[:_MOST_STARTS]
        losses = self.refit(
            np.tile(pilot, (len(starts), 1)), starts.repeat(len(pilot), axis=0)
        ).loss
        with np.errstate(invalid="ignore"):
            gaps = np.ptp(losses.reshape(len(starts), -1), axis=0)
        return starts if np.any(gaps > 4 * _SETTLED) else starts[:1]

    def theta_for(self, x: Array) -> Array:
        best = min(
            (self.refit(x[None], start[None]) for start in self._starts), key=lambda f: f.loss[0]
        )
        assert best.theta is not None
        return best.theta[0]

    def __call__(self, x: Array) -> Refitted:
        first, *others = (self.refit(x, start) for start in self._starts)
        least = np.fmin.reduce([found.loss for found in (first, *others)])
        return Refitted(
            None, least - self.refit.n_integrated * np.log(2 * np.pi) / 2, first.summary
        )


def guesses(rival: Hierarchy, fitted: dict[str, Array], pilot: Array) -> Array:
    """The centre of its priors, and that with the other model's values wherever a name is the same.

    An `initval` is passed over, since one that was made from the data would suit them and no copy.
    """
    likelihood = rival.likelihood
    free, loss = list(likelihood.graphs.sources.values()), likelihood.loss(priors=True)
    centres = starting_values(likelihood.source.model, free, with_initvals=False)
    start = np.nan_to_num(np.concatenate([each.ravel() for each in centres]), posinf=0, neginf=0)

    def least_loss(points: Array) -> Array:
        return np.array([np.fmin.reduce(loss.at(point, pilot[:_PILOTS])[0]) for point in points])

    if not np.isfinite(least_loss(start[None])[0]):
        start = best_start(least_loss, other_starts(start, likelihood.parameters))
    shared = {
        k: fitted[k] if np.shape(fitted.get(k, [[[]]])) == v.shape else v
        for k, v in likelihood.natural(start).items()
    }
    (borrowed,) = rival.theta_of({name: np.asarray(v)[None] for name, v in shared.items()})
    starts = np.array([start, np.where(np.isfinite(borrowed), borrowed, start)])
    # A mixture's components would never part if they began alike.
    return starts + 0.05 * generic_direction(start.size) * ~likelihood.is_discrete
