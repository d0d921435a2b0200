"""The pilot. It starts from data simulated at θ̂ and never sees X, so what it measures is fixed for X."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.chain import Kernel, accept_or_stay, on_cores
from acss_ppl.conditioning.samplers.coordinates import Coordinates
from acss_ppl.conditioning.samplers.nuts import Engine, Nuts
from acss_ppl.conditioning.samplers.resemblance import Residuals, memory_by_lag

N_CHAINS = 8
_WARM_UP, _RECORDED = 12, 10
_TARGET_ACCEPTANCE = 0.8
_LONGEST_STEP = 1.5
"""The leapfrog is unstable on a standard normal from 2 on."""
_MEMORY_LEFT = 0.12
"""Of a start, after one path. A copy is two paths from the data, so about the square remains."""
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 40
_LEFT_REFUSED, _MOST_LAPS = 0.15, 40
"""The share of copies that may be refused on every lap, well under the 25% that draws a warning."""
_USUAL = 0.95
"""A data set is unusual beyond this quantile of the largest coordinate, or of the determinant."""


def warm_up(target: Target, kernel: Kernel, rng: np.random.Generator) -> Array:
    """The chains' states, for a kernel that has nothing to adapt."""
    x = target.starts(N_CHAINS)
    for _ in range(_WARM_UP // 2):
        x = kernel(x, rng)[0]
    return x


def warm_up_nuts(engine: Engine, rng: np.random.Generator, cores: int) -> tuple[Array, float]:
    """The chains' states, and the step size."""
    x, step_size = engine.coordinates.density.starts(N_CHAINS), _first_step_size(engine)
    turns, last_error, tried = 0, 0.0, []
    for _ in range(8 * _WARM_UP):
        x, stats = on_cores(Nuts.for_half_an_orbit(engine, step_size), cores)(x, rng)
        error = stats["acceptance_rate"].mean() - _TARGET_ACCEPTANCE
        # Kesten's rule: the gain falls only once the error has changed sign.
        turns += int(error * last_error < 0)
        step_size = min(step_size * math.exp(2 * error / (1 + turns) ** 0.7), _LONGEST_STEP)
        last_error = error
        tried.append(step_size)
        if len(tried) >= _WARM_UP and (turns >= 3 or step_size == _LONGEST_STEP):
            break
    return x, float(np.exp(np.mean(np.log(tried[-5:]))))


def _first_step_size(engine: Engine) -> float:
    """The gradient factor is the stiffest part: its width sets the scale."""
    density = engine.coordinates.density
    residuals = density.residual(density.starts(20))
    width = np.median(np.abs(residuals - np.median(residuals, axis=0)), axis=0).max()
    if not np.isfinite(width):
        raise ModelError(
            "The score is not finite on data from the fitted model, so no chain can draw copies. "
            "Check that the logp is a density of the observed values, and stable in its tails."
        )
    return min(1 / (1 + 1.5 * width), 1.5 * engine.coordinates.size**-0.25)


def run_on(target: Target, kernel: Kernel, x: Array, rng: np.random.Generator) -> tuple[Array, int]:
    """Draws, of shape (chains, draws, n), and how many rounds it takes to forget a start."""
    current, draws = target.deferred_logp(x), []
    for _ in range(_RECORDED):
        x, current, _stats = accept_or_stay(target, kernel, x, current, rng)
        draws.append(x)
    chains = np.stack(draws, axis=1)
    return chains, rounds_to_forget(target, chains, _FEWEST_ROUNDS)


def rounds_to_forget(target: Target, chains: Array, lag: int) -> int:
    """Judged from draws `lag` rounds apart, and never fewer than that."""
    memory = float(np.clip(memory_by_lag(Residuals(target)(chains), lag), 1e-6, 1 - 1e-6))
    needed = math.ceil(lag * math.log(_MEMORY_LEFT) / math.log(memory))
    return int(np.clip(needed, lag, _MOST_ROUNDS))


def laps_needed(target: Target, draws: Array) -> int:
    """Which rows get trimmed is often a close call, so a fresh solve may refuse most paths."""
    if not target.is_restricted:
        return 1
    refused = 1 - np.mean(target.solver_returns(draws[:, ::-4].reshape(-1, draws.shape[-1])))
    needed = math.log(_LEFT_REFUSED) / math.log(np.clip(refused, _LEFT_REFUSED, 0.99))
    return min(math.ceil(needed), _MOST_LAPS)


def unusual_region(coordinates: Coordinates, draws: Array) -> Callable[[Array, Array], Array]:
    """Tells, from data sets and their deferred factors, which lie where the pilot hardly went."""
    points = draws[:, ::2].reshape(-1, draws.shape[-1])

    def signs(x: Array, deferred: Array) -> Array:
        return np.column_stack([np.abs(coordinates.from_data(x)).max(axis=1), deferred])

    usual = signs(points, coordinates.density.deferred_logp(points))
    limits = np.quantile(usual, _USUAL, axis=0, method="higher")
    return lambda x, deferred: np.asarray((signs(x, deferred) > limits).any(axis=1))
