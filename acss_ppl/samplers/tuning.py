"""The pilot. It starts from data simulated at θ̂ and never sees X, so what it tunes is fixed for X."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.density.fitted import FittedDensity
from acss_ppl.density.target import Target
from acss_ppl.samplers.chain import Confined, Kernel, Path, accept_or_stay, on_cores, sandwich
from acss_ppl.samplers.coordinates import Coordinates
from acss_ppl.samplers.metropolis import RowMetropolis
from acss_ppl.samplers.nuts import Engine, Nuts
from acss_ppl.samplers.redraws import RedrawSweeps
from acss_ppl.samplers.resemblance import Residuals, memory_by_lag

_N_CHAINS = 8
_WARM_UP, _RECORDED = 12, 10
_TARGET_ACCEPTANCE = 0.8
_MEMORY_LEFT = 0.12
"""Of a start, after one path. A copy is two paths from the data, so about the square remains."""
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 40
_FEWEST_FOR_OUTLIERS = 7
"""Rounds of small steps that bring a gross outlier in."""
_LEFT_REFUSED, _MOST_LAPS = 0.15, 40
"""The share of copies that may be refused on every lap, well under the 25% that draws a warning."""
_USUAL = 0.95
"""Short moves are made beyond this quantile of the largest coordinate, or of the determinant."""
_SLOW = 10
"""A path that needs more rounds than this gets deeper trees, and redraws around them."""
_HALF_AN_ORBIT = 2.8
"""A little under π, the time in which a standard normal's dynamics reach the far side."""
_LONGEST_STEP = 1.5
"""The leapfrog is unstable on a standard normal from 2 on."""


@dataclass(frozen=True)
class Tuned:
    path: Path
    core: Path
    """The path without the short moves at its ends, which only misfit needs."""
    draws: Array
    """The pilot's draws, of shape (chains, draws, n)."""
    settings: dict[str, float]


def tune_nuts(
    target: Target, engine: Engine, n_rounds: int | None, rng: np.random.Generator, cores: int = 1
) -> Tuned:
    x, step_size, tried = target.starts(_N_CHAINS), _first_step_size(engine), []
    turns, last_error = 0, 0.0
    for _ in range(8 * _WARM_UP):
        x, stats = on_cores(Nuts(engine, step_size, _depth(step_size)), cores)(x, rng)
        error = stats["acceptance_rate"].mean() - _TARGET_ACCEPTANCE
        # Kesten's rule: the gain falls only once the error has changed sign.
        turns += int(error * last_error < 0)
        step_size, last_error = (
            min(step_size * math.exp(2 * error / (1 + turns) ** 0.7), _LONGEST_STEP),
            error,
        )
        tried.append(step_size)
        if len(tried) >= _WARM_UP and (turns >= 3 or step_size == _LONGEST_STEP):
            break
    step_size = float(np.exp(np.mean(np.log(tried[-5:]))))
    kernel: Kernel = Nuts(engine, step_size, _depth(step_size))
    draws, length = _measure(target, on_cores(kernel, cores), x, rng)
    if length > _SLOW:
        kernel, density = Nuts(engine, step_size), engine.coordinates.density
        if density.likelihood.has_independent_rows:
            # NUTS cannot carry a row across the gap between a mixture's modes; a redraw can.
            kernel = sandwich(RowMetropolis(density, rng), kernel)
        draws, length = _measure(target, on_cores(kernel, cores), draws[:, -1], rng)
    careful: list[Kernel] = [Nuts(engine, step_size / divisor, max_depth=3) for divisor in (8, 3)]
    ends = _only_where_unusual(careful, engine.coordinates, draws)
    return _tuned(target, ends, kernel, n_rounds or length, draws, step_size=step_size)


def _depth(step_size: float) -> int:
    """Near a standard normal, half an orbit forgets the start; NUTS would often double that."""
    return int(np.clip(np.ceil(np.log2(_HALF_AN_ORBIT / step_size + 1)), 3, Nuts.max_depth))


def _only_where_unusual(
    careful: list[Kernel], coordinates: Coordinates, draws: Array
) -> Sequence[Kernel | Confined]:
    """Where the pilot went, the tuned step works. Among bounds, short moves help everywhere."""
    density, points = coordinates.density, draws[:, ::2].reshape(-1, draws.shape[-1])
    if density.is_restricted:
        return careful

    def signs(x: Array, deferred: Array) -> Array:
        return np.column_stack([np.abs(coordinates.from_data(x)).max(axis=1), deferred])

    usual = signs(points, density.deferred_logp(points))
    limits = np.quantile(usual, _USUAL, axis=0, method="higher")

    def is_unusual(x: Array, deferred: Array) -> Array:
        return np.asarray((signs(x, deferred) > limits).any(axis=1))

    return [Confined(kernel, is_unusual) for kernel in careful]


def _first_step_size(engine: Engine) -> float:
    """The gradient factor is the stiffest part: its width sets the scale."""
    density = engine.coordinates.density
    residuals = density.residual(density.starts(20))
    width = np.median(np.abs(residuals - np.median(residuals, axis=0)), axis=0).max()
    return min(1 / (1 + 1.5 * width), 1.5 * engine.coordinates.size**-0.25)


def tune_metropolis(
    target: Target,
    kernel: Kernel,
    careful: list[Kernel],
    n_rounds: int | None,
    rng: np.random.Generator,
) -> Tuned:
    x = target.starts(_N_CHAINS)
    for _ in range(_WARM_UP // 2):
        x = kernel(x, rng)[0]
    draws, length = _measure(target, kernel, x, rng)
    if not _is_binary(target):
        # The pilot meets no outlier, and one comes in only by many small steps. Yes/no data have none.
        length = max(length, _FEWEST_FOR_OUTLIERS)
    return _tuned(target, careful, kernel, n_rounds or length, draws)


def tune_redraws(
    target: FittedDensity, n_rounds: int | None, rng: np.random.Generator, cores: int = 1
) -> Tuned:
    """The whole path is one round, so that the determinant is taken once."""
    picks_by_value = any(
        node.op == "take" and "x" in node.args[1].inputs for node in target.likelihood.rows.nodes
    )
    are_categories = picks_by_value and len(target.layout.blocks) == 1
    sweeps = RedrawSweeps(target, has_tails=not (are_categories or _is_binary(target)))
    first = on_cores(partial(sweeps, n_redraws=2), cores)(target.starts(_N_CHAINS), rng)[0]
    chains = np.stack([first, on_cores(sweeps, cores)(first, rng)[0]], axis=1)
    length = n_rounds or _rounds_to_forget(target, chains, lag=1, fewest=1)
    core = partial(sweeps, n_redraws=length)
    path = Path(target, [partial(core, with_steps=True)])
    return Tuned(path, Path(target, [core]), chains[:, 1:], {"n_rounds": length})


def _is_binary(target: Target) -> bool:
    """Whether a 2 is impossible."""
    point = target.starts(1)
    return bool(
        np.isin(point, (0, 1)).all()
        and target.guide_logp(np.where(target.moving, 2.0, point))[0] == -np.inf
    )


def _tuned(
    target: Target,
    careful: Sequence[Kernel | Confined],
    kernel: Kernel,
    length: int,
    draws: Array,
    **settings: float,
) -> Tuned:
    """Misfit puts X where the pilot never went. There the tuned step may diverge, and the
    determinant may be so large that no long move is kept. Short moves at both ends carry X out.
    """
    core = [kernel] * length
    path = Path(target, [*careful, *core, *reversed(careful)], _laps(target, draws))
    return Tuned(path, Path(target, core), draws, settings | {"n_rounds": length})


def _laps(target: Target, draws: Array) -> int:
    """Which rows get trimmed is often a close call, so a fresh solve may refuse most paths."""
    if not target.is_restricted:
        return 1
    refused = 1 - np.mean(target.solver_returns(draws[:, ::-4].reshape(-1, draws.shape[-1])))
    needed = math.log(_LEFT_REFUSED) / math.log(np.clip(refused, _LEFT_REFUSED, 0.99))
    return min(math.ceil(needed), _MOST_LAPS)


def _measure(
    target: Target, kernel: Kernel, x: Array, rng: np.random.Generator
) -> tuple[Array, int]:
    """Run on, and find how many rounds it takes to forget a start."""
    current, draws = target.deferred_logp(x), []
    for _ in range(_RECORDED):
        x, current, _stats = accept_or_stay(target, kernel, x, current, rng)
        draws.append(x)
    chains = np.stack(draws, axis=1)
    return chains, _rounds_to_forget(target, chains, _FEWEST_ROUNDS, _FEWEST_ROUNDS)


def _rounds_to_forget(target: Target, chains: Array, lag: int, fewest: int) -> int:
    memory = float(np.clip(memory_by_lag(Residuals(target)(chains), lag), 1e-6, 1 - 1e-6))
    needed = math.ceil(lag * math.log(_MEMORY_LEFT) / math.log(memory))
    return int(np.clip(needed, fewest, _MOST_ROUNDS))
