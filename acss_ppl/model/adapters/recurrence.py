"""Simulates a model whose own draws read the data, as one-step predictions do.

Such draws are no copies: each follows the data's past, and not its own. With the random numbers held
fixed, a data set that reproduces itself has been drawn a step at a time.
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
"""From one data set, the model's draws when it is given that data set."""
_PROBES, _NUMBERS_PROBED = 3, 5000
_LONGEST_SOLVED = 4000
"""Entries of a linear series, whose dependence is held as one square matrix."""
_SUMMARIES = (
    "The replicates use summaries of the data, such as their mean. Those stayed at the data's "
    "values, as a prior that is scaled to the data would."
)


class ReadsLaterRows(ModelError):
    pass


def closed(given: DrawGiven, layout: Layout, observed: Array) -> AtDraw:
    if (n_steps := steps_of(given, layout, observed)) == 1:
        return AtDraw(given(observed))
    if n_steps is None:
        return AtDraw(given(observed), uses_summaries=True, notes=(_SUMMARIES,))
    other = given(observed)(stream(0, "other data"), _PROBES)
    return _linear(given, observed, other) or AtDraw(
        partial(_step_by_step, given, observed, n_steps), is_series=True
    )


def steps_of(given: DrawGiven, layout: Layout, observed: Array) -> int | None:
    """In how many steps a data set is drawn; None if the draws read only summaries of the data."""
    # A yes or no changes only now and then when its chance does, so small data get more probes.
    draw, count = given(observed), int(np.clip(_NUMBERS_PROBED // observed.size, _PROBES, 200))
    own, other = (draw(stream(0, purpose), count) for purpose in ("probe", "other data"))

    def is_unmoved(x: Array, where: Array | slice = slice(None)) -> bool:
        found = given(x)(stream(0, "probe"), count)
        return np.allclose(found[:, where], own[:, where], rtol=1e-9, atol=0, equal_nan=True)

    if not np.isfinite(other).all() or all(map(is_unmoved, other[:_PROBES])):
        return 1
    unlike = other[np.argmax(other != observed, axis=0), np.arange(observed.size)]
    shapes = [block.shape or (1,) for block in layout.blocks]
    for axis in range(max(map(len, shapes))):  # Time may be any of them.
        times = np.concatenate([np.indices(s)[min(axis, len(s) - 1)].ravel() for s in shapes])
        cuts = np.unique(np.linspace(0, times.max(), 6).astype(int))
        if all(is_unmoved(np.where(times >= t, unlike, observed), times <= t) for t in cuts):
            return int(times.max()) + 1
    # One order is not enough: short data may read the same backwards.
    rng, parts = (
        stream(0, "shuffle"),
        [observed[b.span].reshape(b.shape or 1) for b in layout.blocks],
    )
    shuffled = (np.concatenate([rng.permutation(x).ravel() for x in parts]) for _ in range(_PROBES))
    if all(map(is_unmoved, shuffled)):
        return None
    raise ReadsLaterRows(
        f"Draws of {listed(layout.names)} read the data of the same or of later rows, so they "
        "describe no way of generating data. A row may depend only on earlier ones."
    )


def _one(given: DrawGiven, x: Array, seed: int) -> Array:
    stop_if_cancelled()
    return given(x)(stream(seed, "step"), 1)[0]


def _step_by_step(
    given: DrawGiven, start: Array, n_steps: int, rng: np.random.Generator, count: int
) -> Array:
    """Each round settles at least one more step, so the start is forgotten."""
    out = np.tile(start, (count, 1))
    for x, seed in zip(out, rng.integers(1 << 62, size=count).tolist(), strict=True):
        for _ in range(n_steps):
            if np.array_equal(x, found := _one(given, x, seed)):
                break
            x[:] = found
    return out


def _linear(given: DrawGiven, observed: Array, other: Array) -> AtDraw | None:
    """If a draw is A x plus a noise that does not depend on x, then (I − A)⁻¹ gives a whole copy."""
    spread = np.ptp(other, axis=0)
    if observed.size > _LONGEST_SOLVED or not np.any(other % 1):
        return None

    def change(step: Array, seed: int) -> Array:
        return _one(given, observed + step, seed) - _one(given, observed, seed)

    def are_close(a: Array, b: Array) -> bool:
        return bool(np.all(np.abs(a - b) <= 1e-7 * spread.max()))

    step = spread * np.abs(generic_direction(spread.size))
    if not are_close(2 * (moved := change(step, 0)), change(2 * step, 1)):
        return None
    whitener, base = np.eye(observed.size), _one(given, observed, 0)
    for k in np.flatnonzero(spread):  # A value that the model repeats, such as the first, stays.
        whitener[:, k] -= (
            _one(given, observed + spread * (np.arange(spread.size) == k), 0) - base
        ) / spread[k]
    if not are_close(step - whitener @ step, moved):
        return None
    inverse, draw = np.linalg.inv(whitener), given(observed)
    return AtDraw(
        lambda rng, count: observed + (spread > 0) * ((draw(rng, count) - observed) @ inverse.T),
        innovations=lambda x: x @ whitener.T,
        is_series=True,
    )
