"""The pilot: short chains that measure a step size, a path's length and its cost.

They start from data simulated at θ̂ and never see the observed data X. So what they measure is fixed
given what is conditioned on, and a path that is tuned by it leaves X and its copies exchangeable.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.chain import Kernel, Stats, accept_or_stay, joined, on_cores
from acss_ppl.conditioning.samplers.coordinates import Coordinates
from acss_ppl.conditioning.samplers.nuts import Engine, Nuts
from acss_ppl.conditioning.samplers.resemblance import Residuals, autocorrelation

N_CHAINS = 8
_WARM_UP = 12
"""The fewest rounds in which NUTS adapts. A kernel with nothing to adapt gets half as many."""
_RECORDED = 10
"""The rounds that are measured."""

_TARGET_ACCEPTANCE = 0.8
_LONGEST_STEP = 1.5
"""The leapfrog is unstable on a standard normal from 2 on."""
_FEWEST_SIGN_CHANGES = 3
"""The step size has settled once the acceptance rate has crossed its target so often."""
_N_STEP_SIZES_AVERAGED = 5

_AUTOCORRELATION_LEFT = 0.12
"""After one path. A copy is two paths from the data, so about the square remains."""
_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 40

_REFUSED_SHARE_LEFT = 0.15
"""The share of copies that may be refused on every lap, well under the 25% that draws a warning."""
_MOST_LAPS = 40
_USUAL_QUANTILE = 0.95
"""A data set is unusual beyond this quantile of the largest coordinate, or of the determinant."""


class TooSlow(Exception):
    """The pilot shows that a path would take more work than the caller allows."""


@dataclass(frozen=True)
class Measured:
    """What the pilot's recorded rounds of one kernel showed."""

    draws: Array
    """Shape (chains, draws, n)."""
    n_rounds: int
    """The number of rounds that forget a start."""
    stats: Stats
    """The kernel's statistics, for every chain and round."""


def warm_up(target: Target, kernel: Kernel, rng: np.random.Generator) -> Array:
    """Return the chains' states after a few runs of a kernel that has nothing to adapt."""
    x = target.starts(N_CHAINS)
    for _ in range(_WARM_UP // 2):
        x, _stats = kernel(x, rng)
    return x


def warm_up_nuts(
    engine: Engine, rng: np.random.Generator, cores: int, max_work: float = np.inf
) -> tuple[Array, float]:
    """Return the chains' states, and a step size that meets the target acceptance rate.

    The log step size follows a stochastic approximation whose gain falls only when the error changes
    sign (Kesten, 1958, *Annals of Mathematical Statistics* 29). Raise `TooSlow` once the step size
    has crossed its target twice, if even the shortest path would then take over `max_work`.
    """
    x = engine.coordinates.density.starts(N_CHAINS)
    step_size = _first_step_size(engine)
    step_sizes = []
    n_sign_changes = 0
    last_error = 0.0
    for _ in range(8 * _WARM_UP):
        x, stats = on_cores(Nuts.for_half_an_orbit(engine, step_size), cores)(x, rng)
        error = stats["acceptance_rate"].mean() - _TARGET_ACCEPTANCE
        n_sign_changes += int(error * last_error < 0)
        last_error = error
        if n_sign_changes >= 2 and path_work(engine, stats, _FEWEST_ROUNDS) > max_work:
            raise TooSlow
        factor = math.exp(2 * error / (1 + n_sign_changes) ** 0.7)
        step_size = min(step_size * factor, _LONGEST_STEP)
        step_sizes.append(step_size)
        has_settled = n_sign_changes >= _FEWEST_SIGN_CHANGES or step_size == _LONGEST_STEP
        if has_settled and len(step_sizes) >= _WARM_UP:
            break
    return x, float(np.exp(np.mean(np.log(step_sizes[-_N_STEP_SIZES_AVERAGED:]))))


def path_work(engine: Engine, stats: Stats, n_rounds: int) -> float:
    """Return the arithmetic operations of `n_rounds` transitions like those that gave `stats`."""
    return float(n_rounds * stats["n_steps"].mean() * engine.work_a_leapfrog)


def measure(target: Target, kernel: Kernel, x: Array, rng: np.random.Generator) -> Measured:
    """Run the warmed-up chains `x` on, and measure how fast the kernel mixes."""
    deferred = target.deferred_logp(x)
    states = []
    stats_by_round = []
    for _ in range(_RECORDED):
        x, deferred, stats = accept_or_stay(target, kernel, x, deferred, rng)
        states.append(x)
        stats_by_round.append(stats)
    draws = np.stack(states, axis=1)
    return Measured(draws, rounds_to_forget(target, draws, _FEWEST_ROUNDS), joined(stats_by_round))


def rounds_to_forget(target: Target, draws: Array, lag: int) -> int:
    """Return how many rounds forget a start, if the autocorrelation at `lag` decays geometrically.

    The answer is never less than `lag`.
    """
    at_lag = float(np.clip(autocorrelation(Residuals(target)(draws), lag), 1e-6, 1 - 1e-6))
    needed = math.ceil(lag * math.log(_AUTOCORRELATION_LEFT) / math.log(at_lag))
    return int(np.clip(needed, lag, _MOST_ROUNDS))


def laps_needed(target: Target, draws: Array) -> int:
    """Return how often to run a path so that most copies move at least once.

    Which rows get trimmed is often a close call, so a fresh solve may refuse most paths.
    """
    if not target.is_restricted:
        return 1
    # Every fourth draw of each chain, from the last one back.
    points = draws[:, ::-4].reshape(-1, draws.shape[-1])
    refused_share = np.clip(1 - np.mean(target.solver_returns(points)), _REFUSED_SHARE_LEFT, 0.99)
    return min(math.ceil(math.log(_REFUSED_SHARE_LEFT) / math.log(refused_share)), _MOST_LAPS)


def unusual_region(coordinates: Coordinates, draws: Array) -> Callable[[Array, Array], Array]:
    """Return a test of which data sets lie where the pilot hardly went, for a `Confined` round."""

    def extremes(x: Array, deferred: Array) -> Array:
        return np.column_stack([np.abs(coordinates.from_data(x)).max(axis=1), deferred])

    points = draws[:, ::2].reshape(-1, draws.shape[-1])
    usual = extremes(points, coordinates.density.deferred_logp(points))
    limits = np.quantile(usual, _USUAL_QUANTILE, axis=0, method="higher")
    return lambda x, deferred: np.asarray((extremes(x, deferred) > limits).any(axis=1))


def _first_step_size(engine: Engine) -> float:
    """Guess from the gradient factor, which is the density's stiffest part, and from the dimension."""
    density = engine.coordinates.density
    residuals = density.residual(density.starts(20))
    stiffness = np.median(np.abs(residuals - np.median(residuals, axis=0)), axis=0).max()
    if not np.isfinite(stiffness):
        raise ModelError(
            "The score is not finite on data from the fitted model, so no chain can draw copies. "
            "Check that the logp is a density of the observed values, and stable in its tails."
        )
    return min(1 / (1 + 1.5 * stiffness), 1.5 * engine.coordinates.size**-0.25)
