"""Random steps of a tape.

A tape that draws has the input `rng`, whose value is a `RandomSource`. Each function here makes a
`Step` that takes that source and the variable's batched parameters, and returns draws of shape
(*source.batch, *the variable's shape).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.distributions.custom import CustomDistRV
from pytensor.graph.basic import Apply
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV
from pytensor.tensor.random.type import RandomType

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.engine.tape.fallback import as_tape_value, compiled, per_item, to_batch, typed
from acss_ppl.engine.tape.nodes import Shape, Step
from acss_ppl.engine.tape.tape import Tape


@dataclass(frozen=True)
class RandomSource:
    """The value of a tape's `rng` input: each random step draws `batch` times."""

    rng: np.random.Generator
    batch: Shape = ()


def drawer(apply: Apply, size: Shape, ranks: Sequence[int]) -> Step:
    """Return the step that draws a random variable, `size` times for each item of the batch.

    `ranks` holds the number of axes of each parameter, without batch axes.
    """
    op: Any = apply.op

    def all_at_once(source: RandomSource, *parameters: Array) -> Array:
        aligned = [
            _aligned(parameter, rank, len(source.batch), len(size) + core_rank)
            for parameter, rank, core_rank in zip(parameters, ranks, op.ndims_params, strict=True)
        ]
        return _draw(apply, source.rng, aligned, source.batch + size)

    def one_at_a_time(source: RandomSource, *parameters: Array) -> Array:
        batched = to_batch(parameters, ranks, source.batch)
        draws = np.array(
            [
                _draw(apply, source.rng, [parameter[item] for parameter in batched], size)
                for item in np.ndindex(source.batch)
            ]
        )
        return draws.reshape(source.batch + draws.shape[1:])

    # A user's own random function need not accept extra leading axes.
    return one_at_a_time if isinstance(op, CustomDistRV) else all_at_once


def _aligned(value: Array, rank: int, batch_rank: int, full_rank: int) -> Array:
    """Pad the batch axes of `value` to `batch_rank`, and its last `rank` axes to `full_rank`."""
    batch = value.shape[: value.ndim - rank]
    core = value.shape[value.ndim - rank :]
    return value.reshape(
        (1,) * (batch_rank - len(batch)) + batch + (1,) * (full_rank - rank) + core
    )


def _draw(
    apply: Apply, rng: np.random.Generator, parameters: Sequence[Array], shape: Shape
) -> Array:
    """Draw values of `shape` from the PyTensor random variable `apply`, given its `parameters`' values."""
    op: Any = apply.op
    if isinstance(op, CategoricalRV):  # PyTensor's own loops over the draws in Python.
        cumulative = parameters[0].cumsum(axis=-1)
        uniform = rng.random((*shape, 1)) * cumulative[..., -1:]
        return np.sum(cumulative[..., :-1] <= uniform, axis=-1, dtype=float)
    if isinstance(op, BernoulliRV):
        return as_tape_value(1.0 * (rng.random(shape) < parameters[0]))
    arguments = map(typed, parameters, op.dist_params(apply))
    return as_tape_value(op.rng_fn(rng, *arguments, shape or None))


def loop_drawer(apply: Apply, ranks: Sequence[int], output: int) -> Step:
    """Return the step that draws one output of a loop with no tape, by PyTensor, one item at a time.

    It takes the loop's numeric inputs, whose numbers of axes are `ranks`.
    """
    # A few hundred draws take less time in Python than the loop would take to compile.
    function = compiled(apply, mode="FAST_COMPILE")

    def run(source: RandomSource, *values: Array) -> Array:
        def draw(*numbers: Array) -> list[Any]:
            stop_if_cancelled()
            remaining = iter(numbers)
            arguments: list[Any] = []
            for variable in apply.inputs:
                if isinstance(variable.type, RandomType):
                    arguments.append(np.random.default_rng(source.rng.integers(1 << 62)))
                elif hasattr(variable.type, "dtype"):
                    arguments.append(typed(next(remaining), variable))
                else:
                    arguments.append(None)
            return function(*arguments)

        return per_item(draw, ranks, output)(*to_batch(values, ranks, source.batch))

    return run


def rejection_drawer(proposal: Tape, names: list[str], max_tries: int) -> Step:
    """Return the step that draws a truncated variable, by redrawing what falls outside its bounds.

    It takes the random source, the two bounds, and then the inputs `names` of the tape `proposal`.
    """

    def run(source: RandomSource, lower: Array, upper: Array, *values: Array) -> Array:
        inputs = dict(zip(names, values, strict=True), rng=source)
        (draws,) = proposal(**inputs)
        for _ in range(max_tries):
            stop_if_cancelled()
            is_outside = (draws < lower) | (draws > upper)
            if not is_outside.any():
                return draws
            draws = np.where(is_outside, proposal(**inputs)[0], draws)
        raise ModelError(
            f"A truncated variable gave no draw inside its bounds in {max_tries} tries. "
            "Give its parameters an initval= nearer the data, or raise its max_n_steps."
        )

    return run
