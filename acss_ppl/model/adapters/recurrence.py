"""Simulates a model whose own draws read the data, as one-step predictions do.

Given the data x and random numbers ε, such a model draws x′ = g(x, ε). That is no copy, since each x′ₜ
follows the data's past and not its own. But if x′ₜ reads only earlier steps, the fixed point

    x = g(x, ε)

is a data set that was drawn a step at a time. Iterating g with ε held fixed settles at least one more
step in each round. If g(x, ε) = A x + e(ε) is linear, the fixed point is (I − A)⁻¹ e(ε), with no rounds.
Data sets are flat, of shape (n,). The model is a black box, so its form is found by probing it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction, stream
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.model.adapters.interface import AtDraw
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.reading.layout import Layout

DrawGiven = Callable[[Array], Draw]
"""It maps one data set x to the function that draws g(x, ε)."""

_N_PROBES = 3
"""The number of other data sets on which a property of g is tried."""
_NUMBERS_PROBED = 5000
"""A yes or no changes only now and then when its chance does, so small data get more draws in a probe."""
_MAX_DRAWS_PROBED = 200
_N_CUTS = 6
"""The number of times at which the draws are tested for reading later steps."""
_ROUND_OFF = 1e-9
"""Draws from the same random numbers that differ by less than this share count as unchanged."""
_LINEARITY_TOLERANCE = 1e-7
"""As a share of the draws' range, the most by which a linear g may miss."""
_MAX_ENTRIES_SOLVED = 4000
"""The longest linear series that is solved directly, since A is held as one square matrix."""
_SUMMARIES = (
    "The replicates use summaries of the data, such as their mean. Those stayed at the data's "
    "values, as a prior that is scaled to the data would."
)


class ReadsLaterRows(ModelError):
    """A draw reads the data of its own step or of a later one, so no order of drawing exists."""


def closed(given: DrawGiven, layout: Layout, observed: Array) -> AtDraw:
    """Return a simulator of whole data sets, each of which follows its own past."""
    n_steps = steps_of(given, layout, observed)
    if n_steps == 1:
        return AtDraw(given(observed))
    if n_steps is None:
        return AtDraw(given(observed), uses_summaries=True, notes=(_SUMMARIES,))
    draws = given(observed)(stream(0, "other data"), _N_PROBES)
    linear = _linear(given, observed, draws)
    if linear is not None:
        return linear
    return AtDraw(partial(_step_by_step, given, observed, n_steps), is_series=True)


def steps_of(given: DrawGiven, layout: Layout, observed: Array) -> int | None:
    """Return in how many steps a data set is drawn, which is 1 if the draws ignore the data.

    Return None if they read only summaries of the data. Raise `ReadsLaterRows` if they read rows
    other than earlier ones.
    """
    count = int(np.clip(_NUMBERS_PROBED // observed.size, _N_PROBES, _MAX_DRAWS_PROBED))
    draw = given(observed)
    baseline = draw(stream(0, "probe"), count)
    others = draw(stream(0, "other data"), count)

    def changes_no_draw(x: Array, entries: Array | slice = slice(None)) -> bool:
        draws = given(x)(stream(0, "probe"), count)
        return np.allclose(
            draws[:, entries], baseline[:, entries], rtol=_ROUND_OFF, atol=0, equal_nan=True
        )

    if not np.isfinite(others).all() or all(map(changes_no_draw, others[:_N_PROBES])):
        return 1

    # For each entry, a possible value that differs from the data's, if any was drawn.
    different = others[np.argmax(others != observed, axis=0), np.arange(observed.size)]
    shapes = [block.shape or (1,) for block in layout.blocks]
    for axis in range(max(map(len, shapes))):  # Time may be any of them.
        times = np.concatenate([np.indices(s)[min(axis, len(s) - 1)].ravel() for s in shapes])
        cuts = np.unique(np.linspace(0, times.max(), _N_CUTS).astype(int))
        # Changing the data from time t on must change no draw up to time t.
        if all(
            changes_no_draw(np.where(times >= t, different, observed), times <= t) for t in cuts
        ):
            return int(times.max()) + 1

    # Summaries ignore the rows' order. One shuffle is not enough, as it may leave short data alike.
    rng = stream(0, "shuffle")
    variables = [observed[block.span].reshape(block.shape or 1) for block in layout.blocks]
    shuffled = (
        np.concatenate([rng.permutation(values).ravel() for values in variables])
        for _ in range(_N_PROBES)
    )
    if all(map(changes_no_draw, shuffled)):
        return None
    raise ReadsLaterRows(
        f"Draws of {listed(layout.names)} read the data of the same or of later rows, so they "
        "describe no way of generating data. A row may depend only on earlier ones."
    )


def _one_draw(given: DrawGiven, x: Array, seed: int) -> Array:
    """Return g(x, ε), with the random numbers ε of this seed."""
    stop_if_cancelled()
    return given(x)(stream(seed, "step"), 1)[0]


def _step_by_step(
    given: DrawGiven, start: Array, n_steps: int, rng: np.random.Generator, count: int
) -> Array:
    """Return `count` fixed points of g. After `n_steps` rounds nothing of `start` is left in them."""
    data_sets = np.tile(start, (count, 1))
    seeds = rng.integers(1 << 62, size=count).tolist()
    for x, seed in zip(data_sets, seeds, strict=True):
        for _ in range(n_steps):
            redrawn = _one_draw(given, x, seed)
            if np.array_equal(x, redrawn):
                break
            x[:] = redrawn
    return data_sets


def _linear(given: DrawGiven, observed: Array, draws: Array) -> AtDraw | None:
    """Return the simulator (I − A)⁻¹ e(ε) if g is linear, and else None. `draws` give the steps' scale."""
    if observed.size > _MAX_ENTRIES_SOLVED or not np.any(draws % 1):
        return None
    spread = np.ptp(draws, axis=0)

    def change(step: Array, seed: int) -> Array:
        return _one_draw(given, observed + step, seed) - _one_draw(given, observed, seed)

    def are_close(a: Array, b: Array) -> bool:
        return bool(np.all(np.abs(a - b) <= _LINEARITY_TOLERANCE * spread.max()))

    # Twice the step must bring twice the change, also under other random numbers.
    step = spread * np.abs(generic_direction(spread.size))
    response = change(step, 0)
    if not are_close(2 * response, change(2 * step, 1)):
        return None

    whitener = np.eye(observed.size)  # It becomes I − A, a column at a time.
    baseline = _one_draw(given, observed, 0)
    for k in np.flatnonzero(spread):  # A value that the model repeats, such as the first, stays.
        moved = observed + spread * (np.arange(spread.size) == k)
        whitener[:, k] -= (_one_draw(given, moved, 0) - baseline) / spread[k]
    if not are_close(step - whitener @ step, response):
        return None
    inverse = np.linalg.inv(whitener)
    draw = given(observed)

    def simulate(rng: np.random.Generator, count: int) -> Array:
        return observed + (spread > 0) * ((draw(rng, count) - observed) @ inverse.T)

    return AtDraw(simulate, innovations=lambda x: x @ whitener.T, is_series=True)
