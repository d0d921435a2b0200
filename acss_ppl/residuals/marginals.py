"""What the fitted model expects of each entry of the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from pymc.distributions.moments.means import mean as analytic_mean

from acss_ppl.arrays import Array
from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.residuals.innovations import dependent_scorer
from acss_ppl.residuals.quantiles import Fitted, independent_scorer
from acss_ppl.residuals.scores import Scorer, scores_among, scores_from_cdf, spread
from acss_ppl.structure.kinds import (
    Family,
    fixed_values,
    has_tested_parent,
    is_dependent,
    read_family,
)

__all__ = [
    "Marginals",
    "gaussian_marginals",
    "model_marginals",
    "scores_from_cdf",
    "simulated_marginals",
    "spread",
]

_STANDARD_ERRORS = 6
"""A formula for the mean that is further than this from the draws' mean is not believed."""


@dataclass(frozen=True)
class Marginals:
    mean: Array
    scale: Array
    normal_scores: Scorer
    """Maps data to residuals that are independent standard normals under the fit.

    They are randomised where the data are discrete.
    """
    families: Callable[[], tuple[Family, ...]] = tuple
    """One for each tested variable, where a model says."""
    mean_error: Array | float = 0.0
    """The variance of `mean`, where it is an average of draws."""


def gaussian_marginals(mean: Array, scale: Array) -> Marginals:
    return Marginals(mean, scale, lambda x: (x - mean) / scale)


def simulated_marginals(draws: Array, jitter: Array) -> Marginals:
    scale = spread(draws)
    return Marginals(
        draws.mean(axis=0), scale, scores_among(draws, jitter), mean_error=scale**2 / len(draws)
    )


def model_marginals(likelihood: Likelihood, theta: Array, draws: Array, jitter: Array) -> Marginals:
    """PyMC's own formulas where it has them and `draws` bear them out, and `draws` otherwise."""
    variables = [
        Fitted(likelihood, block, rv, theta, draws, jitter[block.span])
        for block, rv in zip(likelihood.layout.blocks, likelihood.graphs.random, strict=True)
    ]
    mean, scale = draws.mean(axis=0), spread(draws)
    mean_error = scale**2 / len(draws)
    for variable in variables:
        span = variable.block.span
        exact = _exact_mean(variable)
        if exact is not None and _agrees(exact, mean[span], mean_error[span]):
            mean[span] = exact
            mean_error[span] = 0

    @cache
    def readings() -> list[tuple[Family, Scorer]]:
        return [_reading(variable) for variable in variables]

    def normal_scores(x: Array) -> Array:
        parts = [scorer(x) for _, scorer in readings()]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def families() -> tuple[Family, ...]:
        return tuple(family for family, _ in readings())

    return Marginals(mean, scale, normal_scores, families, mean_error)


def _exact_mean(variable: Fitted) -> Array | None:
    found = fixed_values(
        variable.likelihood,
        f"mean {variable.block.name}",
        lambda: [analytic_mean(variable.rv).ravel()],
        variable.theta,
    )
    is_usable = found and found[0].size == variable.block.size and np.isfinite(found[0]).all()
    return found[0] if found and is_usable else None


def _agrees(exact: Array, simulated: Array, variance: Array) -> bool:
    return bool(np.median((exact - simulated) ** 2 / variance) < _STANDARD_ERRORS**2)


def _reading(variable: Fitted) -> tuple[Family, Scorer]:
    likelihood, block, rv = variable.likelihood, variable.block, variable.rv
    family = read_family(likelihood, block, rv, variable.theta, variable.own_draws)
    if is_dependent(likelihood, block, rv):
        scorer = dependent_scorer(variable, family.time_axis)
        is_conditional = True
    else:
        scorer = independent_scorer(variable)
        is_conditional = has_tested_parent(likelihood, rv)
    if scorer is not None:
        return replace(family, is_conditional=is_conditional), scorer
    among = scores_among(variable.own_draws, variable.jitter)
    return family, lambda x: among(x[:, block.span])
