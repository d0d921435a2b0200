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


def resolve_seed(random_seed: Seed) -> int:
    """An integer that reproduces the run, and can be saved with it."""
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
    """Independent of other purposes' streams, and of `default_rng(seed)`, which may have made the data."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode())))


def batches(count: int, item_size: int, budget: int = CACHE_SIZED) -> Iterator[slice]:
    """Cut `count` items into slices that hold about `budget` numbers each."""
    step = max(1, budget // max(item_size, 1))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def cholesky_or_nan(matrices: Array) -> Array:
    """Lower Cholesky factors of a stack, with NaN for each matrix that has none."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.stack([cholesky_or_nan(matrix) for matrix in matrices])


def log_det(matrices: Array) -> Array:
    """Log-determinants of a stack; minus infinity where one is not positive definite."""
    diagonal = np.diagonal(cholesky_or_nan(matrices), axis1=-2, axis2=-1)
    return nan_to_impossible(2 * np.log(diagonal).sum(axis=-1))


def nan_to_impossible(log_density: Array) -> Array:
    return np.where(np.isnan(log_density), -np.inf, log_density)


def whole(steps: Array) -> Array:
    """Rounded away from zero, so that a discrete value always moves."""
    return np.copysign(np.ceil(np.abs(steps)), steps)


def row_dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def generic_direction(size: int) -> Array:
    """A fixed vector with entries in [-1, 1] and no pattern, so that no model's symmetry can hide it."""
    return np.cos(np.arange(size) ** 2)


def are_the_same(first: Any, second: Any) -> bool:
    """Up to rounding that is small beside their spread, or to single precision if one is kept in it."""
    a, b = (np.ravel(values).astype(float) for values in (first, second))
    if a.size != b.size:
        return False
    spread = np.ptp(finite) if (finite := a[np.isfinite(a)]).size else 0.0
    pairs = ((a, b), (a.astype(np.float32), b), (a, b.astype(np.float32)))
    return any(np.allclose(u, v, 1e-12, 1e-5 * spread, equal_nan=True) for u, v in pairs)
