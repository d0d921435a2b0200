"""Each model's least loss on many data sets, from which `compare` takes its statistic.

For a model with top-level parameters φ and q latent values u, that is

    min over φ of −log ∫ p(x | φ, u) p(u | φ) p(φ) du,

with the integral by `laplace.py`. The difference between two models is the alternative's gain in log
posterior density. The alternative has no fit that the copies are conditioned on, so its starts and
its preconditioner are found on pilot data sets, and never on the data.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction
from acss_ppl.model.likelihood.starts import best_start, other_starts
from acss_ppl.model.reading.declaration import starting_values
from acss_ppl.model.refit.refit import Refit, Refitted
from acss_ppl.model.structure.hierarchy import Hierarchy

_PATIENCE = 60
"""The refits are the whole statistic here, so they get this many times the work that `check` allows."""
_N_PILOTS = 8
_MAX_STARTS = 4
_MAX_ROUNDS = 6
_NEGLIGIBLE_FALL = 0.05
"""A fall in the pilots' median loss that is not worth another round."""
_DISTINCT_MINIMA = 0.2
"""Two fits of one data set whose losses differ by more have found different minima."""
_JITTER = 0.05
"""Added to the starts, since a mixture's components would never part if they began alike."""


class BestFit:
    """One model's least loss, by a rule that is made from pilot data sets alone.

    `starts`, of shape (k, d), are guesses at θ, and `pilot` holds data sets like those to come.
    """

    def __init__(self, hierarchy: Hierarchy, starts: Array, pilot: Array) -> None:
        self._hierarchy = hierarchy
        self._loss = hierarchy.likelihood.loss(priors=True)
        thetas, pilot = self._pair_with_starts(starts, pilot)
        thetas = self._fit_pilots(thetas, pilot)
        self.refit = self._refit_about(thetas, pilot)
        self._starts = self._distinct_starts(thetas, pilot)

    def __call__(self, x: Array) -> Refitted:
        """Return each data set's least loss over the starts. The result holds no θ."""
        fits = [self.refit(x, start) for start in self._starts]
        least = np.fmin.reduce([fit.loss for fit in fits])
        has_converged = [fit.converged & (fit.loss <= least + _DISTINCT_MINIMA) for fit in fits]
        # The (q/2) log 2π that `laplace` leaves out, and which differs between models.
        normal_constant = self.refit.n_integrated * np.log(2 * np.pi) / 2
        return Refitted(None, least - normal_constant, fits[0].summary, np.any(has_converged, 0))

    def theta_for(self, x: Array) -> Array:
        """Return the best θ for one data set."""
        fits = (self.refit(x[None], start[None]) for start in self._starts)
        best = min(fits, key=lambda fit: fit.loss[0])
        assert best.theta is not None
        return best.theta[0]

    def _pair_with_starts(self, starts: Array, pilot: Array) -> tuple[Array, Array]:
        """Return the best start for each of a few pilot data sets, and those data sets."""
        tiled = (np.tile(start, (len(pilot), 1)) for start in starts)
        losses = np.array([self._loss.value_and_score(thetas, pilot)[0] for thetas in tiled])
        # This model may rule out some of the other's data, as a log-normal does a normal's.
        is_possible = np.isfinite(losses).any(axis=0)
        if is_possible.any():
            pilot = pilot[is_possible]
            losses = losses[:, is_possible]
        return starts[losses.argmin(axis=0)[:_N_PILOTS]], pilot[:_N_PILOTS]

    def _fit_pilots(self, thetas: Array, pilot: Array) -> Array:
        """Fit the pilots in rounds, each preconditioned at the last one's end, until that gains nothing."""
        last_loss = np.inf
        for _ in range(_MAX_ROUNDS):
            fits = self._refit_about(thetas, pilot)(pilot, thetas)
            assert fits.theta is not None
            thetas = fits.theta
            loss = np.median(fits.loss)
            if not loss < last_loss - _NEGLIGIBLE_FALL:
                break
            last_loss = loss
        return thetas

    def _refit_about(self, thetas: Array, pilot: Array) -> Refit:
        return Refit(
            self._hierarchy, self._loss, thetas, pilot, integrates=True, patience=_PATIENCE
        )

    def _distinct_starts(self, thetas: Array, pilot: Array) -> Array:
        """Return several starts only where they lead to several minima, as a mixture's do."""
        starts = thetas[:_MAX_STARTS]
        fits = self.refit(np.tile(pilot, (len(starts), 1)), starts.repeat(len(pilot), axis=0))
        with np.errstate(invalid="ignore"):
            ranges = np.ptp(fits.loss.reshape(len(starts), -1), axis=0)
        return starts if np.any(ranges > _DISTINCT_MINIMA) else starts[:1]


def guesses(rival: Hierarchy, fitted: dict[str, Array], pilot: Array) -> Array:
    """Return two starts for the model `rival`, of shape (2, d).

    One is the centre of its priors. The other takes the first model's `fitted` values wherever a
    parameter has the same name and shape. An `initval` is passed over, since one that was made from
    the data would suit them and no copy.
    """
    likelihood = rival.likelihood
    loss = likelihood.loss(priors=True)
    variables = list(likelihood.graphs.sources.values())
    centres = starting_values(likelihood.source.model, variables, with_initvals=False)
    centre = np.concatenate([value.ravel() for value in centres])
    centre = np.nan_to_num(centre, posinf=0, neginf=0)

    def least_loss(points: Array) -> Array:
        return np.array([np.fmin.reduce(loss.at(point, pilot[:_N_PILOTS])[0]) for point in points])

    if not np.isfinite(least_loss(centre[None])[0]):
        centre = best_start(least_loss, other_starts(centre, likelihood.parameters))
    values = likelihood.natural(centre)
    for name in values.keys() & fitted.keys():
        if np.shape(fitted[name]) == values[name].shape:
            values[name] = fitted[name]
    (borrowed,) = rival.theta_of({name: np.asarray(value)[None] for name, value in values.items()})
    starts = np.array([centre, np.where(np.isfinite(borrowed), borrowed, centre)])
    return starts + _JITTER * generic_direction(centre.size) * ~likelihood.is_discrete
