"""Runs the PyTensor operations that have no primitive.

Where NumPy has a function that takes leading axes, the whole batch is one call. Any other operation
runs by PyTensor's own `perform`, once for each data set.
"""

from __future__ import annotations

import importlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Argmax
from pytensor.tensor.sort import SortOp

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import Det, MatrixInverse, Solve, core_node
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.engine.tape.nodes import Node, Shape, Step

Perform = Callable[..., list[Any]]
"""Maps one value for each input of an operation, with no batch axes, to one for each output."""


def batched_step(op: Any, args: list[Node]) -> Step | None:
    """Return a NumPy function of the batched values of all `args` that computes `op`, if there is one."""
    rank = len(args[0].shape)
    if isinstance(op, Det):
        return np.linalg.det
    if isinstance(op, MatrixInverse):
        return _inverse
    if isinstance(op, Solve) and op.assume_a == "gen":
        if op.b_ndim == 1:
            return lambda a, b: (_inverse(a) @ b[..., None])[..., 0]
        return lambda a, b: _inverse(a) @ b
    if isinstance(op, Argmax) and op.axis is not None and len(op.axis) == 1:
        return lambda a: a.argmax(axis=op.axis[0] - rank).astype(float)
    if isinstance(op, SortOp) and (len(args) == 1 or args[1].is_constant):
        axis = int(op.axis if len(args) == 1 else args[1].attr) % rank - rank
        return lambda a, *_: np.sort(a, axis=axis)
    return None


def _inverse(matrices: Array) -> Array:
    """Return the inverses of a stack, with NaN for each matrix that has none."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.stack([_inverse(matrix) for matrix in matrices])


def performer(apply: Apply) -> Perform:
    """Return `apply` as a function of unbatched values. It casts a tape's floats back to integers."""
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
    """Return `apply` as a compiled PyTensor function that threads may share.

    Given a `mode`, it uses no C compiler.
    """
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


def ufunc_of(scalar: Any) -> Callable[..., Array]:
    """Return PyTensor's own NumPy function for a scalar operation, or else its Python one, looped."""
    spec = getattr(scalar, "nfunc_spec", None)
    if spec is None:
        return np.vectorize(scalar.impl, otypes=[float])
    module, _, name = spec[0].rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), name)


def typed(value: Any, variable: Any) -> Any:
    """Return `value` with the dtype that PyTensor expects for `variable`."""
    if not hasattr(variable.type, "dtype"):
        return value
    array = np.asarray(value, dtype=variable.type.dtype)
    return array if hasattr(variable.type, "broadcastable") else array[()]


def as_tape_value(value: Any) -> Array:
    """Return `value` as an array of floats, unless it is boolean."""
    array = np.asarray(value)
    return array if array.dtype == bool else array.astype(float, copy=False)


def to_batch(values: Sequence[Array], ranks: Sequence[int], batch: Shape) -> list[Array]:
    """Return each value with the leading axes `batch`, before its own last `rank` axes."""
    return [
        np.broadcast_to(value, batch + value.shape[value.ndim - rank :])
        for value, rank in zip(values, ranks, strict=True)
    ]


def per_item(perform: Perform, ranks: Sequence[int], output: int) -> Step:
    """Return the step that gives one output of `perform`, by a loop over its arguments' batch axes."""

    def run(*values: Array) -> Array:
        leads = (v.shape[: v.ndim - rank] for v, rank in zip(values, ranks, strict=True))
        batch = np.broadcast_shapes(*leads)
        batched = to_batch(values, ranks, batch)
        results = [perform(*(v[item] for v in batched))[output] for item in np.ndindex(batch)]
        items = as_tape_value(results)
        return items.reshape(batch + items.shape[1:])

    return run
