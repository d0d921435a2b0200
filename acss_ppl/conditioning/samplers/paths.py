"""The path that each kind of kernel makes, from what the pilot measures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers import pilot
from acss_ppl.conditioning.samplers.chain import Confined, Kernel, Path, on_cores, sandwich
from acss_ppl.conditioning.samplers.metropolis import Propose, RowDensity, RowMetropolis
from acss_ppl.conditioning.samplers.nuts import Engine, Nuts
from acss_ppl.conditioning.samplers.proposals import SymmetricMoves, jumps, redraws
from acss_ppl.conditioning.samplers.tails import TailSteps

_FEWEST_FOR_OUTLIERS = 7
"""Rounds of small steps that bring a gross outlier in."""
_SLOW = 10
"""A path that needs more rounds than this gets deeper trees, and redraws around them."""


@dataclass(frozen=True)
class Tuned:
    path: Path
    core: Path
    """The path without the short moves at its ends, which only misfit needs."""
    draws: Array
    """The pilot's draws, of shape (chains, draws, n)."""
    settings: dict[str, float]


def nuts_path(
    engine: Engine, n_rounds: int | None, rng: np.random.Generator, cores: int = 1
) -> Tuned:
    density = engine.coordinates.density
    x, step_size = pilot.warm_up_nuts(engine, rng, cores)
    kernel: Kernel = Nuts.for_half_an_orbit(engine, step_size)
    draws, length = pilot.run_on(density, on_cores(kernel, cores), x, rng)
    if length > _SLOW:
        kernel = Nuts(engine, step_size)
        if density.likelihood.has_independent_rows:
            # NUTS cannot carry a row across the gap between a mixture's modes; a redraw can.
            kernel = sandwich(row_kernels(density, rng)[0], kernel)
        draws, length = pilot.run_on(density, on_cores(kernel, cores), draws[:, -1], rng)
    short = [Nuts(engine, step_size / divisor, max_depth=3) for divisor in (8, 3)]
    ends: Sequence[Kernel | Confined] = short
    # Where the pilot went, the tuned step works. Among bounds, short moves help everywhere.
    if not density.is_restricted:
        is_unusual = pilot.unusual_region(engine.coordinates, draws)
        ends = [Confined(move, is_unusual) for move in short]
    return _tuned(density, ends, kernel, n_rounds or length, draws, step_size=step_size)


def row_kernels(density: FittedDensity, rng: np.random.Generator) -> tuple[Kernel, list[Kernel]]:
    """One of every kind of sweep, and the short ones that a varying determinant calls for."""
    rows, simulator = RowDensity(density), density.likelihood.simulator
    moves = SymmetricMoves(rows, rng)
    has_atoms = density.support.atoms.size > 0
    outer: Propose = moves.walk
    if simulator.is_fast or (simulator.exists and has_atoms):
        outer = redraws(density)
    elif has_atoms:
        outer = jumps(density)
    shares = () if density.has_constant_determinant else (0.1, 0.3)
    return (
        RowMetropolis(rows, [outer, moves.exchange, moves.walk, moves.exchange, outer]),
        [RowMetropolis(rows, [partial(moves.walk, share=share)]) for share in shares],
    )


def metropolis_path(
    target: Target,
    kernel: Kernel,
    short: list[Kernel],
    n_rounds: int | None,
    rng: np.random.Generator,
) -> Tuned:
    draws, length = pilot.run_on(target, kernel, pilot.warm_up(target, kernel, rng), rng)
    if not _is_binary(target):
        # The pilot meets no outlier, and one comes in only by many small steps. Yes/no data have none.
        length = max(length, _FEWEST_FOR_OUTLIERS)
    return _tuned(target, short, kernel, n_rounds or length, draws)


def redraws_path(
    density: FittedDensity, n_rounds: int | None, rng: np.random.Generator, cores: int = 1
) -> Tuned:
    """For many rows. The whole path is one round, so that the determinant is taken once."""
    rows, redraw = RowDensity(density), redraws(density)

    def sweeps(count: int, tails: TailSteps | None = None) -> Kernel:
        return RowMetropolis(rows, [redraw] * count, with_terms=False, at_each_end=tails)

    first = on_cores(sweeps(2), cores)(density.starts(pilot.N_CHAINS), rng)[0]
    chains = np.stack([first, on_cores(sweeps(1), cores)(first, rng)[0]], axis=1)
    length = n_rounds or pilot.rounds_to_forget(density, chains, lag=1)
    has_tails = not (_are_categories(density) or _is_binary(density))
    path = Path(density, [sweeps(length, TailSteps(rows) if has_tails else None)])
    return Tuned(path, Path(density, [sweeps(length)]), chains[:, 1:], {"n_rounds": length})


def _are_categories(density: FittedDensity) -> bool:
    """Whether the one variable's values pick their probabilities out of a table."""
    return len(density.layout.blocks) == 1 and any(
        node.op == "take" and "x" in node.args[1].inputs for node in density.likelihood.rows.nodes
    )


def _is_binary(target: Target) -> bool:
    """Whether a 2 is impossible."""
    point = target.starts(1)
    return bool(
        np.isin(point, (0, 1)).all()
        and target.guide_logp(np.where(target.moving, 2.0, point))[0] == -np.inf
    )


def _tuned(
    target: Target,
    short: Sequence[Kernel | Confined],
    kernel: Kernel,
    length: int,
    draws: Array,
    **settings: float,
) -> Tuned:
    """Misfit puts X where the pilot never went. There the tuned step may diverge, and the
    determinant may be so large that no long move is kept. Short moves at both ends carry X out.
    """
    core = [kernel] * length
    path = Path(target, [*short, *core, *reversed(short)], pilot.laps_needed(target, draws))
    return Tuned(path, Path(target, core), draws, settings | {"n_rounds": length})
