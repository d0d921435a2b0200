"""Builds the path of each kind of kernel from what the pilot measures.

Misfit puts the data where the pilot never went. There the tuned step may diverge, and the determinant
may be so large that no long move is kept. So a path has a core of tuned rounds, and short moves at
both its ends that carry the data out of such a place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers import pilot
from acss_ppl.conditioning.samplers.chain import (
    Confined,
    Kernel,
    Path,
    on_cores,
    symmetric_composition,
)
from acss_ppl.conditioning.samplers.metropolis import Propose, RowDensity, RowMetropolis
from acss_ppl.conditioning.samplers.nuts import Engine, Nuts
from acss_ppl.conditioning.samplers.proposals import SymmetricMoves, jumps, redraws
from acss_ppl.conditioning.samplers.tails import TailSteps

_FEWEST_ROUNDS_FOR_OUTLIERS = 7
"""So many rounds of Metropolis bring a gross outlier in."""
_MOST_ROUNDS_OF_SHORT_TREES = 10
"""A path that needs more rounds than this gets deeper trees, and redraws around them."""
_SHORT_STEP_DIVISORS = (8, 3)
"""NUTS's short moves divide the tuned step size by these."""
_SHORT_MOVE_DEPTH = 3
_SHORT_WALK_SHARES = (0.1, 0.3)
"""Metropolis's short moves change these shares of the rows."""


@dataclass(frozen=True)
class Tuned:
    """A frozen path, and what its pilot left."""

    path: Path
    core: Path
    """The path without the short moves at its ends, which only misfit needs."""
    draws: Array
    """The pilot's draws, of shape (chains, draws, n)."""
    settings: dict[str, float]
    """What a result reports of the path."""
    divergent_share: float = 0.0
    """The share of the pilot's NUTS transitions that diverged."""


def nuts_path(
    engine: Engine,
    n_rounds: int | None,
    rng: np.random.Generator,
    cores: int = 1,
    max_work: float = np.inf,
) -> Tuned:
    """Tune a path of NUTS transitions. Raise `TooSlow` if it would take over `max_work` operations."""
    density = engine.coordinates.density

    def measure(kernel: Kernel, x: Array) -> pilot.Measured:
        return pilot.measure(density, on_cores(kernel, cores), x, rng)

    x, step_size = pilot.warm_up_nuts(engine, rng, cores, max_work)
    kernel: Kernel = Nuts.for_half_an_orbit(engine, step_size)
    measured = measure(kernel, x)
    if measured.n_rounds > _MOST_ROUNDS_OF_SHORT_TREES:
        kernel = Nuts(engine, step_size)
        if density.likelihood.has_independent_rows:
            # NUTS cannot carry a row across the gap between a mixture's modes; a redraw can.
            sweeps, _ = row_kernels(density, rng)
            kernel = symmetric_composition(sweeps, kernel)
        measured = measure(kernel, measured.draws[:, -1])
    n_rounds = n_rounds or measured.n_rounds
    if pilot.path_work(engine, measured.stats, n_rounds) > max_work:
        raise pilot.TooSlow

    short_moves = _short_nuts_moves(engine, step_size, measured.draws)
    tuned = _with_short_moves(density, short_moves, kernel, n_rounds, measured.draws)
    return replace(
        tuned,
        settings={"step_size": step_size} | tuned.settings,
        divergent_share=float(measured.stats["divergences"].mean()),
    )


def metropolis_path(
    target: Target,
    kernel: Kernel,
    short_moves: list[Kernel],
    n_rounds: int | None,
    rng: np.random.Generator,
) -> Tuned:
    """Tune the length of a path of a Metropolis kernel."""
    measured = pilot.measure(target, kernel, pilot.warm_up(target, kernel, rng), rng)
    length = measured.n_rounds
    if not _is_binary(target):
        # The pilot meets no outlier, and one comes in only by many small steps. Yes/no data have none.
        length = max(length, _FEWEST_ROUNDS_FOR_OUTLIERS)
    return _with_short_moves(target, short_moves, kernel, n_rounds or length, measured.draws)


def redraws_path(
    density: FittedDensity, n_rounds: int | None, rng: np.random.Generator, cores: int = 1
) -> Tuned:
    """Tune a path of redraws, for many rows. It is all one round, so the determinant is taken once."""
    rows = RowDensity(density)
    redraw = redraws(density)

    def sweeps(count: int, tails: TailSteps | None = None) -> Kernel:
        return RowMetropolis(rows, [redraw] * count, with_terms=False, at_each_end=tails)

    first, _ = on_cores(sweeps(2), cores)(density.starts(pilot.N_CHAINS), rng)
    second, _ = on_cores(sweeps(1), cores)(first, rng)
    draws = np.stack([first, second], axis=1)
    length = n_rounds or pilot.rounds_to_forget(density, draws, lag=1)
    has_tails = not (_is_categorical(density) or _is_binary(density))
    path = Path(density, [sweeps(length, TailSteps(rows) if has_tails else None)])
    return Tuned(path, Path(density, [sweeps(length)]), draws[:, 1:], {"n_rounds": length})


def row_kernels(density: FittedDensity, rng: np.random.Generator) -> tuple[Kernel, list[Kernel]]:
    """Return a kernel with every kind of sweep, and the short moves that a varying determinant needs."""
    rows = RowDensity(density)
    moves = SymmetricMoves(rows, rng)
    simulator = density.likelihood.simulator
    has_atoms = density.support.atoms.size > 0
    outer: Propose = moves.walk
    # A fast simulator needs no loop over the rows. Point masses make even a slow one worth it, since no
    # walk can enter or leave them.
    if simulator.is_fast or (simulator.exists and has_atoms):
        outer = redraws(density)
    elif has_atoms:
        outer = jumps(density)
    shares = () if density.has_constant_determinant else _SHORT_WALK_SHARES
    return (
        RowMetropolis(rows, [outer, moves.exchange, moves.walk, moves.exchange, outer]),
        [RowMetropolis(rows, [partial(moves.walk, share=share)]) for share in shares],
    )


def _short_nuts_moves(
    engine: Engine, step_size: float, draws: Array
) -> Sequence[Kernel | Confined]:
    """Return shallow NUTS kernels with fractions of the tuned `step_size`, for where it is too long.

    Unless the density has bounds, they act only outside the region that the pilot's `draws` cover.
    """
    moves = [Nuts(engine, step_size / by, _SHORT_MOVE_DEPTH) for by in _SHORT_STEP_DIVISORS]
    if engine.coordinates.density.is_restricted:  # Among bounds, short moves help everywhere.
        return moves
    # Where the pilot went, the tuned step works.
    is_unusual = pilot.unusual_region(engine.coordinates, draws)
    return [Confined(move, is_unusual) for move in moves]


def _with_short_moves(
    target: Target,
    short_moves: Sequence[Kernel | Confined],
    kernel: Kernel,
    n_rounds: int,
    draws: Array,
) -> Tuned:
    """Return the path of `n_rounds` of `kernel`, with `short_moves` before it and mirrored after it.

    A palindrome of reversible kernels is reversible. The pilot's `draws` decide the number of laps.
    """
    core = [kernel] * n_rounds
    rounds = [*short_moves, *core, *reversed(short_moves)]
    path = Path(target, rounds, pilot.laps_needed(target, draws))
    return Tuned(path, Path(target, core), draws, {"n_rounds": n_rounds})


def _is_categorical(density: FittedDensity) -> bool:
    """Whether the one variable's values pick their probabilities out of a table."""
    return len(density.layout.blocks) == 1 and any(
        node.op == "take" and "x" in node.args[1].inputs for node in density.likelihood.rows.nodes
    )


def _is_binary(target: Target) -> bool:
    """Whether a simulated data set holds only zeros and ones, and a 2 is impossible."""
    point = target.starts(1)
    return bool(
        np.isin(point, (0, 1)).all()
        and target.guide_logp(np.where(target.moving, 2.0, point))[0] == -np.inf
    )
