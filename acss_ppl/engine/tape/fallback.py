"""Runs the PyTensor operations that have no primitive: random draws, and one item at a time."""

from __future__ import annotations

import importlib
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
from pymc.distributions.custom import CustomDistRV
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV
from pytensor.tensor.random.type import RandomType

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import core_node
from acss_ppl.base.parallel import pytensor_flags, stop_if_cancelled
from acss_ppl.engine.tape.nodes import Shape, Step

Perform = Callable[..., list[Any]]


@dataclass(frozen=True)
class RandomSource:
    """The value of a tape's `rng` input: each random step draws `batch` times."""

    rng: np.random.Generator
    batch: Shape = ()


def performer(apply: Apply) -> Perform:
    """`apply` as a function of unbatched values. Tapes hold integers as floats: cast them back."""
    run: Perform
    if isinstance(apply.op, Blockwise):
        core = core_node(apply)
        ranks = [variable.type.ndim for variable in core.inputs]
        steps = [per_item(performer(core), ranks, k) for k in range(len(core.outputs))]
        return lambda *values: [step(*values) for step in steps]
    if isinstance(apply.op, HasInnerGraph):
        run = compiled(apply, mode=None)
    else:

        def run(*values: Any) -> list[Any]:
            storage: list[list[Any]] = [[None] for _ in apply.outputs]
            apply.op.perform(apply, list(values), storage)
            return [cell[0] for cell in storage]

    return lambda *values: run(*map(typed, values, apply.inputs))


def compiled(apply: Apply, mode: str | None) -> Perform:
    inputs = [v if isinstance(v, Constant) else v.type() for v in apply.inputs]
    varying = [k for k, variable in enumerate(inputs) if not isinstance(variable, Constant)]
    with pytensor_flags(**({"mode": mode, "cxx": ""} if mode else {})):
        outputs = apply.op.make_node(*inputs).outputs
        function = pytensor.function(
            [inputs[k] for k in varying], outputs, on_unused_input="ignore"
        )
    lock = threading.Lock()  # A compiled function keeps its arguments in shared storage.

    def run(*values: Any) -> list[Any]:
        with lock:
            return function(*(values[k] for k in varying))

    return run


def loop_drawer(apply: Apply, ranks: Sequence[int], output: int) -> Step:
    """Draws of a variable that is simulated in a loop (AR, rejection), given its numeric inputs."""
    # A few hundred draws take less time in Python than the loop would take to compile.
    function = compiled(apply, mode="FAST_COMPILE")

    def run(source: RandomSource, *values: Array) -> Array:
        def draw(*numbers: Array) -> list[Any]:
            stop_if_cancelled()
            supply = iter(numbers)
            return function(
                *(
                    np.random.default_rng(source.rng.integers(1 << 62))
                    if isinstance(variable.type, RandomType)
                    else typed(next(supply), variable)
                    if hasattr(variable.type, "dtype")
                    else None
                    for variable in apply.inputs
                )
            )

        return per_item(draw, ranks, output)(*_spread(values, ranks, source.batch))

    return run


def ufunc_of(scalar: Any) -> Callable[..., Array]:
    """PyTensor's own NumPy function for a scalar operation, or else its Python one, looped."""
    spec = getattr(scalar, "nfunc_spec", None)
    if spec is None:
        return np.vectorize(scalar.impl, otypes=[float])
    module, _, name = spec[0].rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), name)


def typed(value: Any, variable: Any) -> Any:
    if not hasattr(variable.type, "dtype"):
        return value
    array = np.asarray(value, dtype=variable.type.dtype)
    return array if hasattr(variable.type, "broadcastable") else array[()]


def _as_tape_value(value: Any) -> Array:
    array = np.asarray(value)
    return array if array.dtype == bool else array.astype(float, copy=False)


def _spread(values: Sequence[Array], ranks: Sequence[int], batch: Shape) -> list[Array]:
    return [
        np.broadcast_to(value, batch + value.shape[value.ndim - rank :])
        for value, rank in zip(values, ranks, strict=True)
    ]


def per_item(perform: Perform, ranks: Sequence[int], output: int) -> Step:
    """One output of `perform`, looped over the batch axes of its arguments."""

    def run(*values: Array) -> Array:
        leads = (v.shape[: v.ndim - rank] for v, rank in zip(values, ranks, strict=True))
        batch = np.broadcast_shapes(*leads)
        spread = _spread(values, ranks, batch)
        items = _as_tape_value(
            [perform(*(v[i] for v in spread))[output] for i in np.ndindex(batch)]
        )
        return items.reshape(batch + items.shape[1:])

    return run


def drawer(apply: Apply, size: Shape, ranks: Sequence[int]) -> Step:
    """A random variable's draws, for parameters of the given ranks and `size` draws an item."""
    op: Any = apply.op
    variables = op.dist_params(apply)
    # A user's own random function need not accept extra leading axes.
    takes_batches = not isinstance(op, CustomDistRV)

    def draw(rng: np.random.Generator, values: Sequence[Array], shape: Shape) -> Array:
        if isinstance(op, CategoricalRV):  # PyTensor's own loops over the draws in Python.
            totals = values[0].cumsum(axis=-1)
            return np.sum(
                totals[..., :-1] <= rng.random((*shape, 1)) * totals[..., -1:], axis=-1, dtype=float
            )
        if isinstance(op, BernoulliRV):
            return _as_tape_value(1.0 * (rng.random(shape) < values[0]))
        return _as_tape_value(op.rng_fn(rng, *map(typed, values, variables), shape or None))

    def run(source: RandomSource, *values: Array) -> Array:
        batch = source.batch
        if takes_batches:
            padded = []
            for value, rank, core in zip(values, ranks, op.ndims_params, strict=True):
                lead, own = value.shape[: value.ndim - rank], value.shape[value.ndim - rank :]
                between = (1,) * (len(size) + core - rank)
                padded.append(value.reshape((1,) * (len(batch) - len(lead)) + lead + between + own))
            return draw(source.rng, padded, batch + size)
        spread = _spread(values, ranks, batch)
        items = np.array(
            [draw(source.rng, [v[i] for v in spread], size) for i in np.ndindex(batch)]
        )
        return items.reshape(batch + items.shape[1:])

    return run
