"""Operations with no primitive that NumPy can still run on a whole batch at once."""

from __future__ import annotations

from typing import Any

import numpy as np
from pytensor.tensor.math import Argmax
from pytensor.tensor.sort import SortOp

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import Det, MatrixInverse, Solve
from acss_ppl.engine.tape.nodes import Node, Step


def batched_step(op: Any, args: list[Node]) -> Step | None:
    """A function of the batched values of all `args`, if there is one."""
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
    """NaN for each matrix that has none."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.stack([_inverse(matrix) for matrix in matrices])
