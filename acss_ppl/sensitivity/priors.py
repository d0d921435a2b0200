"""The pull of each prior: how far it moves its estimate, in that estimate's standard deviations.

The pull is (φ̂ − φ̃) / sd, where φ̂ is the mode on the user's scale and φ̃ the estimate with that prior
flattened. For a normal mean with n observations of mean ȳ and unit variance, and a N(0, s²) prior, it is
(n / (n + s⁻²) − 1) ȳ √(n + s⁻²).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.sensitivity.estimates import Unavailable
from acss_ppl.sensitivity.flattening import FlattenedFits, Mode

MIN_PULL = 0.5
"""In standard errors. The study `noise` shows that a fit may be moved so far at no cost in level."""
MIN_LOSS_IF_UNBOUNDED = 2.0
"""In log-likelihood. With less, the data do not tell the estimate from its limit at the 5% level."""


class _Pull(NamedTuple):
    size: float
    chi_square: float
    matters: bool
    is_at_a_bound: bool = False


def prior_pulls(
    hierarchy: Hierarchy, theta: Array, x: Array, separated: dict[int, float]
) -> pd.DataFrame:
    """Return each top-level parameter's `pull`, and the `pvalue` of a conflict with its prior.

    `theta` is the data's best fit. `separated` maps the position in θ of each coefficient that the data
    send to ±∞ to that sign. A pull is infinite where only the prior keeps the estimate finite.
    `attrs["matter"]` names those worth a mention, and `attrs["at_a_bound"]` those that the data would put
    beyond a bound of their prior.
    """
    mode = Mode(hierarchy, theta, x)
    if not mode.places.size:
        raise Unavailable("the model has no continuous top-level parameter")
    if not mode.converged:
        raise Unavailable("the search for the posterior's mode did not converge")
    fits = FlattenedFits(mode)
    # A prior that was not flattened is flat already, unless there were too many.
    pulls = dict.fromkeys(mode.places.tolist(), _Pull(0.0, np.nan, matters=False))
    pulls |= dict.fromkeys(fits.skipped.tolist(), _Pull(np.nan, np.nan, matters=False))
    pulls |= {int(position): _pull(fits, k) for k, position in enumerate(fits.places)}
    for position in separated.keys() & pulls.keys():
        pulls[position] = _Pull(
            -separated[position] * np.inf, pulls[position].chi_square, matters=True
        )

    labels = pd.Index([mode.label(position) for position in pulls], name="parameter")
    sizes, chi_squares, matters, is_at_a_bound = map(np.array, zip(*pulls.values(), strict=True))
    table = pd.DataFrame({"pull": sizes, "pvalue": special.chdtrc(1, chi_squares)}, labels)
    table.attrs["matter"] = tuple(labels[matters])
    table.attrs["at_a_bound"] = tuple(labels[is_at_a_bound])
    return table


def _pull(fits: FlattenedFits, k: int) -> _Pull:
    """Return the k-th flattened prior's pull: (estimate with it − estimate without) / standard error.

    With it come the χ² of the conflict and whether the pull is notable. The pull is infinite if the data
    set no limit, and NaN if the fit without the prior failed.

    A fit *runs off* if, without the prior, it heads for an end of the estimate's range. It is *unbounded*
    if that end is infinite; a scale that heads for zero runs off, but has a finite pull.
    """
    position = fits.places[k]
    chi_square = fits.chi_squares[k]
    # Both are whole θs. The first keeps all priors, but drops the Jacobian of this entry's transform, so
    # that it is the mode on the user's scale. That is why each k has its own.
    with_prior, without_prior = fits.mode.values(position, fits.natural_modes[k], fits.thetas[k])
    if (beyond := fits.beyond_bound(k)) is not None:
        # The posterior piles up at the bound, so its own spread is no measure of the data's precision.
        size = (with_prior - beyond.estimate) / beyond.error
        return _Pull(
            size, np.fmax(chi_square, beyond.chi_square), abs(size) >= MIN_PULL, is_at_a_bound=True
        )
    if fits.is_unbounded(k):
        # Without the prior the estimate is at its limit, ±∞, so the difference is ∓∞.
        return _Pull(-fits.limit(k), chi_square, fits.losses[k] > MIN_LOSS_IF_UNBOUNDED)
    if not (fits.converged[k] or fits.runs_off[k]):
        return _Pull(np.nan, np.nan, matters=False)
    size = (with_prior - without_prior) / fits.mode.error(position)
    # `losses` is the log-likelihood that the prior costs. A move of z standard errors costs z²/2.
    min_loss = MIN_LOSS_IF_UNBOUNDED if fits.runs_off[k] else MIN_PULL**2 / 2
    return _Pull(size, chi_square, abs(size) >= MIN_PULL and fits.losses[k] > min_loss)
