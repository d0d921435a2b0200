"""What the fitted model expects of each entry of the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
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


@dataclass(frozen=True, eq=False)
class Marginals:
    mean: Array
    scale: Array
    scorer: Scorer
    families: Callable[[], tuple[Family, ...]] = tuple
    """One for each tested variable, where a model says."""
    mean_error: Array | float = 0.0
    """The variance of `location`, where it is an average of draws."""
    uncensored_mean: Array | None = None

    @property
    def location(self) -> Array:
        """The fitted values along which statistics look. A limit may be drawn, so they read none."""
        return self.mean if self.uncensored_mean is None else self.uncensored_mean

    def stack(self, x: Array) -> ResidualArrays:
        return ResidualArrays(x, *_ends(self.scorer(x)))

    def normal_scores(self, x: Array) -> Array:
        """Independent standard normals under the fit."""
        return point_scores(self.stack(x))


def _ends(scores: Array) -> tuple[Array, Array | None]:
    return (scores, None) if scores.ndim == 2 else (scores[0], scores[1])


def _side_by_side(parts: list[Array]) -> Array:
    if len(parts) == 1:
        return parts[0]
    if any(part.ndim == 3 for part in parts):
        parts = [np.broadcast_to(part, (2, *part.shape[-2:])) for part in parts]
    return np.concatenate(parts, axis=-1)


def point_scores(stack: ResidualArrays) -> Array:
    """Each discrete value placed within its jump, by one fixed scatter that no seed changes."""
    return placed(stack.low, stack.high, stream(0, "jitter").random((1, stack.x.shape[1])))


def gaussian_marginals(mean: Array, scale: Array) -> Marginals:
    return Marginals(mean, scale, lambda x: (x - mean) / scale)


def simulated_marginals(draws: Array) -> Marginals:
    scale = spread(draws)
    return Marginals(
        draws.mean(axis=0), scale, scores_among(draws), mean_error=scale**2 / len(draws)
    )


class ModelMarginals:
    """PyMC's own formulas where it has them and `draws` bear them out, and `draws` otherwise."""

    def __init__(self, likelihood: Likelihood, theta: Array, draws: Array) -> None:
        self._likelihood = likelihood
        self._variables = [
            variable_of(Fitted(likelihood, block, rv, theta, draws))
            for block, rv in zip(likelihood.layout.blocks, likelihood.graphs.random, strict=True)
        ]

    @cached_property
    def at_the_fit(self) -> Marginals:
        def gathered(name: str) -> Array:
            return np.concatenate([getattr(variable, name) for variable in self._variables])

        return Marginals(
            gathered("mean"),
            gathered("scale"),
            lambda x: _side_by_side([variable.scorer(x) for variable in self._variables]),
            lambda: tuple(variable.family for variable in self._variables),
            gathered("location_error"),
            gathered("location"),
        )

    @property
    def follows_any_fit(self) -> bool:
        """Whether every residual can be taken at another θ. Those learnt from draws cannot."""
        return all(variable.scorer_at is not None for variable in self._variables)

    def stack_at(self, thetas: Array, x: Array) -> ResidualArrays:
        """Each data set at its own θ, as far as the residuals can follow."""
        variables = self._variables
        scores = [v.scorer(x) if v.scorer_at is None else v.scorer_at(thetas, x) for v in variables]
        zeros = {v.name: v.zeros_at(thetas, x) for v in variables}
        shares = {v.name: v.probabilities_at(thetas) for v in variables}
        return replace(
            ResidualArrays(x, *_ends(_side_by_side(scores))),
            location=_side_by_side([v.location_at(thetas) for v in variables]),
            scale=_side_by_side([v.scale_at(thetas) for v in variables]),
            zeros={name: found for name, found in zeros.items() if found is not None},
            probabilities={name: found for name, found in shares.items() if found is not None},
        )

    def mean_at(self, theta: Array) -> Array:
        """With no formula, the mean of draws from one fixed stream, so that it moves with θ alone."""
        exact = [variable.mean_at(theta) for variable in self._variables]
        mean = self.at_the_fit.mean.copy()
        if any(part is None for part in exact) and self._likelihood.simulator.exists:
            count = int(np.clip(_NUMBERS_FOR_A_MEAN // mean.size, 40, 2000))
            mean = self._likelihood.simulator.at(theta)(stream(0, "means"), count).mean(axis=0)
        for block, part in zip(self._likelihood.layout.blocks, exact, strict=True):
            if part is not None:
                mean[block.span] = part
        return mean
