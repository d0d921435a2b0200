"""What the fitted model expects of each entry of the data, taken alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean as analytic_mean
from pymc.exceptions import UndefinedMomentException
from scipy import special

from acss_ppl.arrays import Array, batches
from acss_ppl.likelihood.derivatives import Graph
from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.tape import Tape

_SMALLEST_TAIL = 1e-15


@dataclass(frozen=True)
class Marginals:
    mean: Array
    scale: Array
    normal_scores: Callable[[Array], Array]
    """Maps data to residuals that are standard normal under the fit (randomised where discrete)."""


def gaussian_marginals(mean: Array, scale: Array) -> Marginals:
    return Marginals(mean, scale, lambda x: (x - mean) / scale)


def spread(draws: Array) -> Array:
    """Standard deviations, with a positive stand-in for an entry that never varied."""
    scale = draws.std(axis=0, ddof=1)
    return np.where(scale > 0, scale, 1 / np.sqrt(len(draws)))


def scores_from_cdf(below: Array, up_to: Array, jitter: Array) -> Array:
    """`jitter` places each entry within its jump. It is shared by the data and all copies."""
    return special.ndtri(
        np.clip(below + jitter * (up_to - below), _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)
    )


def simulated_marginals(draws: Array, jitter: Array, mean: Array | None = None) -> Marginals:
    """Marginals from draws alone. Beyond the draws, scores grow with the standardised distance."""
    centre, scale = draws.mean(axis=0) if mean is None else mean, spread(draws)
    lowest, highest = draws.min(axis=0), draws.max(axis=0)

    def normal_scores(x: Array) -> Array:
        below, up_to = np.zeros(x.shape), np.ones(x.shape)
        for draw in draws:
            below += draw < x
            up_to += draw <= x
        inside = scores_from_cdf(below / (len(draws) + 1), up_to / (len(draws) + 1), jitter)
        return inside + np.arcsinh((x - np.clip(x, lowest, highest)) / scale)

    return Marginals(centre, scale, normal_scores)


def model_marginals(likelihood: Likelihood, theta: Array, draws: Array, jitter: Array) -> Marginals:
    """PyMC's own mean and distribution function where it has them, and `draws` otherwise."""
    tape = _try_lowering(likelihood, "mean", lambda rvs: [analytic_mean(rv) for rv in rvs])
    mean = None if tape is None else tape(theta=theta)[0]
    usable = mean is not None and mean.shape == jitter.shape and np.isfinite(mean).all()
    simulated = simulated_marginals(draws, jitter, mean if usable else None)

    @cache
    def bound_cdf() -> Tape | None:
        log_cdf = _try_lowering(likelihood, "cdf", partial(_log_cdfs, likelihood))
        return None if log_cdf is None else log_cdf.bind(theta=theta)

    def normal_scores(x: Array) -> Array:
        log_cdf = bound_cdf()
        if log_cdf is None:
            return simulated.normal_scores(x)
        discrete, out = likelihood.layout.is_discrete, np.empty(x.shape)
        has_jumps = discrete.any() or likelihood.support.atoms.size
        for part in batches(len(x), x.shape[1]):
            below = up_to = np.exp(log_cdf(x=x[part])[0])
            if has_jumps:
                just_below = np.where(discrete, x[part] - 1, np.nextafter(x[part], -np.inf))
                below = np.nan_to_num(np.exp(log_cdf(x=just_below)[0]))
            out[part] = scores_from_cdf(below, up_to, jitter)
        return np.nan_to_num(out)

    return Marginals(simulated.mean, simulated.scale, normal_scores)


def _log_cdfs(likelihood: Likelihood, rvs: Sequence[Graph]) -> list[Graph]:
    if any(block.row_width > 1 for block in likelihood.layout.blocks):
        raise NotImplementedError
    return [
        pm.logcdf(rv, likelihood.graphs.x[block.span].reshape(block.shape), warn_rvs=False)
        for rv, block in zip(rvs, likelihood.layout.blocks, strict=True)
    ]


def _try_lowering(
    likelihood: Likelihood, key: str, build: Callable[[Sequence[Graph]], list[Graph]]
) -> Tape | None:
    if key not in likelihood.optional_tapes:
        try:
            flat = pt.concatenate([graph.ravel() for graph in build(likelihood.graphs.random)])
            tape = likelihood.inputs.lower([flat])
            likelihood.optional_tapes[key] = None if tape.depends_on("rng") else tape
        except (NotImplementedError, UndefinedMomentException):
            likelihood.optional_tapes[key] = None
    return likelihood.optional_tapes[key]
