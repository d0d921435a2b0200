"""What the fitted model expects of each of the n entries of x: its mean, its scale and its normal score.

`Marginals` holds those at one fit, and may come from a model, from draws alone, or from a Gaussian.
`ModelMarginals` also gives them at any other θ, so that each data set can be judged at its own refit.
The scores are defined in `scores.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array, stream
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.residuals.angles import variable_of
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.residuals.pit_intervals import placed
from acss_ppl.model.residuals.quantiles import Fitted
from acss_ppl.model.residuals.scores import Scorer, scores_among, spread
from acss_ppl.model.structure.kinds import Family

__all__ = ["Marginals", "ModelMarginals", "gaussian_marginals", "simulated_marginals", "spread"]

_NUMBERS_FOR_A_MEAN = 4_000_000
"""So many values are simulated for a mean that has no formula, within the next two limits."""
_MIN_DRAWS_FOR_A_MEAN = 40
_MAX_DRAWS_FOR_A_MEAN = 2000


@dataclass(frozen=True, eq=False)
class Marginals:
    """The distribution of each entry of x at one fit."""

    mean: Array
    """Shape (n,)."""
    scale: Array
    """The standard deviations, of shape (n,)."""
    scorer: Scorer
    families: Callable[[], tuple[Family, ...]] = tuple
    """It returns each tested variable's family, or nothing if no model tells them."""
    mean_error: Array | float = 0.0
    """The variance of `location`, where it is an average of draws."""
    uncensored_mean: Array | None = None
    """The mean before any censoring or truncation, where that is known."""

    @property
    def location(self) -> Array:
        """The fitted values along which statistics look. They ignore limits, which may be random draws."""
        return self.mean if self.uncensored_mean is None else self.uncensored_mean

    def residual_arrays(self, x: Array) -> ResidualArrays:
        """Return the residuals of the data sets `x`, of shape (m, n), at this fit."""
        return ResidualArrays(x, *_low_and_high(self.scorer(x)))

    def normal_scores(self, x: Array) -> Array:
        """Return one score for each entry of the data sets `x`. Under the fit they are standard normal."""
        return point_scores(self.residual_arrays(x))


def _low_and_high(scores: Array) -> tuple[Array, Array | None]:
    """Split a scorer's output into the ends of PIT intervals; plain scores have None for the upper."""
    return (scores, None) if scores.ndim == 2 else (scores[0], scores[1])


def _side_by_side(parts: list[Array]) -> Array:
    """Join the variables' arrays along the entries. Beside PIT intervals, a point becomes an interval."""
    if len(parts) == 1:
        return parts[0]
    if any(part.ndim == 3 for part in parts):
        parts = [np.broadcast_to(part, (2, *part.shape[-2:])) for part in parts]
    return np.concatenate(parts, axis=-1)


def point_scores(arrays: ResidualArrays) -> Array:
    """Return one score in each PIT interval, by a fixed jitter that is the same for every data set."""
    jitter = stream(0, "jitter").random((1, arrays.x.shape[1]))
    return placed(arrays.low, arrays.high, jitter)


def gaussian_marginals(mean: Array, scale: Array) -> Marginals:
    """Return the marginals of normal entries, whose scores are (x − mean) / scale."""
    return Marginals(mean, scale, lambda x: (x - mean) / scale)


def simulated_marginals(draws: Array) -> Marginals:
    """Return the marginals that k simulated data sets, of shape (k, n), estimate."""
    scale = spread(draws)
    return Marginals(
        draws.mean(axis=0), scale, scores_among(draws), mean_error=scale**2 / len(draws)
    )


class ModelMarginals:
    """A model's marginals, at its fit `theta` and at other values of θ.

    `draws` are data sets simulated at the fit. PyMC's own formulas are used where it has them and the
    draws bear them out. Elsewhere the draws themselves serve.
    """

    def __init__(self, likelihood: Likelihood, theta: Array, draws: Array) -> None:
        self._likelihood = likelihood
        self._variables = [
            variable_of(Fitted(likelihood, block, rv, theta, draws))
            for block, rv in zip(likelihood.layout.blocks, likelihood.graphs.random, strict=True)
        ]

    @cached_property
    def at_the_fit(self) -> Marginals:
        """The marginals of all the tested variables at the fit."""
        variables = self._variables
        return Marginals(
            mean=np.concatenate([variable.mean for variable in variables]),
            scale=np.concatenate([variable.scale for variable in variables]),
            scorer=lambda x: _side_by_side([variable.scorer(x) for variable in variables]),
            families=lambda: tuple(variable.family for variable in variables),
            mean_error=np.concatenate([variable.location_error for variable in variables]),
            uncensored_mean=np.concatenate([variable.location for variable in variables]),
        )

    @property
    def follows_any_fit(self) -> bool:
        """Whether every residual can be taken at another θ. Those learnt from draws cannot."""
        return all(variable.scorer_at is not None for variable in self._variables)

    def residual_arrays_at(self, thetas: Array, x: Array) -> ResidualArrays:
        """Return the residuals of m data sets, each at its own row of `thetas`.

        A variable whose scores were learnt from draws keeps those of the fit. The shapes are those of
        `ResidualArrays`. A chance of zero is a density, so it reads the other variables in `x`.
        """
        variables = self._variables
        scores = [
            variable.scorer(x) if variable.scorer_at is None else variable.scorer_at(thetas, x)
            for variable in variables
        ]
        zeros = {variable.name: variable.zeros_at(thetas, x) for variable in variables}
        probabilities = {variable.name: variable.probabilities_at(thetas) for variable in variables}
        low, high = _low_and_high(_side_by_side(scores))
        return ResidualArrays(
            x,
            low,
            high,
            location=_side_by_side([variable.location_at(thetas) for variable in variables]),
            scale=_side_by_side([variable.scale_at(thetas) for variable in variables]),
            zeros={name: array for name, array in zeros.items() if array is not None},
            probabilities={
                name: array for name, array in probabilities.items() if array is not None
            },
        )

    def mean_at(self, theta: Array) -> Array:
        """Return each entry's mean at θ, of shape (n,).

        With no formula it is a mean of draws from one fixed random stream, so that it moves with θ alone.
        """
        exact = [variable.mean_at(theta) for variable in self._variables]
        mean = self.at_the_fit.mean.copy()
        if any(part is None for part in exact) and self._likelihood.simulator.exists:
            count = _NUMBERS_FOR_A_MEAN // mean.size
            count = int(np.clip(count, _MIN_DRAWS_FOR_A_MEAN, _MAX_DRAWS_FOR_A_MEAN))
            mean = self._likelihood.simulator.at(theta)(stream(0, "means"), count).mean(axis=0)
        for block, part in zip(self._likelihood.layout.blocks, exact, strict=True):
            if part is not None:
                mean[block.span] = part
        return mean
