"""Array types and the few numerical helpers that several layers share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None

# Batches of about this many numbers keep a tape's temporaries in the processor's cache.
CACHE_SIZED = 1 << 16

_ROUND_OFF = 1e-12
"""Relative to a value: what a few thousand operations in double precision may lose."""
_SHARE_OF_RANGE = 1e-5
"""Relative to the data's range: what writing them to text with six digits may lose."""


def resolve_seed(random_seed: Seed) -> int:
    """Return an integer that reproduces the run, and can be saved with it."""
    if (
        isinstance(random_seed, int | np.integer)
        and not isinstance(random_seed, bool)
        and random_seed >= 0
    ):
        return int(random_seed)
    if random_seed is None or isinstance(random_seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(random_seed).integers(1 << 63))
    raise ValueError(
        "random_seed must be a non-negative integer, a NumPy Generator or None; "
        f"got {random_seed!r}."
    )


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Return the generator that this seed has for one purpose, such as "pilot".

    It is independent of those for other purposes, and of `default_rng(seed)`, which may have made the data.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode())))


def batches(count: int, item_size: int, budget: int = CACHE_SIZED) -> Iterator[slice]:
    """Cut `count` items into slices that hold about `budget` numbers each."""
    step = max(1, budget // max(item_size, 1))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def cholesky_or_nan(matrices: Array) -> Array:
    """Return the lower Cholesky factors of matrices of shape (..., d, d), with NaN where there is none."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.stack([cholesky_or_nan(matrix) for matrix in matrices])


def log_det(matrices: Array) -> Array:
    """Return log det A = 2 Σᵢ log Lᵢᵢ, where A = LLᵀ, for each matrix; −∞ if A is not positive definite."""
    diagonal = np.diagonal(cholesky_or_nan(matrices), axis1=-2, axis2=-1)
    return nan_to_impossible(2 * np.log(diagonal).sum(axis=-1))


def nan_to_impossible(log_density: Array) -> Array:
    """Replace NaN by −∞, so that a point where a density cannot be evaluated is never accepted."""
    return np.where(np.isnan(log_density), -np.inf, log_density)


def whole(steps: Array) -> Array:
    """Round steps away from zero, so that a discrete value always moves."""
    return np.copysign(np.ceil(np.abs(steps)), steps)


def row_dot(a: Array, b: Array) -> Array:
    """Return Σᵢ aᵢbᵢ over the last axis. The other axes broadcast."""
    return np.einsum("...i,...i->...", a, b)


def generic_direction(size: int) -> Array:
    """Return the fixed vector (cos i²), which has no pattern that a model's symmetry could share."""
    return np.cos(np.arange(size) ** 2)


def are_the_same(first: Any, second: Any) -> bool:
    """Tell whether two arrays hold the same data, whatever their shapes.

    They may differ by rounding that is small beside their range, or by one being kept in single precision.
    """
    a = np.ravel(first).astype(float)
    b = np.ravel(second).astype(float)
    if a.size != b.size:
        return False
    finite = a[np.isfinite(a)]
    tolerance = _SHARE_OF_RANGE * np.ptp(finite) if finite.size else 0.0
    pairs = ((a, b), (a.astype(np.float32), b), (a, b.astype(np.float32)))
    return any(
        np.allclose(left, right, rtol=_ROUND_OFF, atol=tolerance, equal_nan=True)
        for left, right in pairs
    )
