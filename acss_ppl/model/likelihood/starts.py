"""Other starting points, for a likelihood that is zero at the model's initial point.

If it is zero at all of them, the errors here name the data that are likely to be at fault.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.errors import ModelError
from acss_ppl.engine.graphs.graphs import array_of, read_by
from acss_ppl.model.reading.layout import Layout, Parameter

_DISTANCES = (1, 2, 4, 8, 16, 1e2, 1e4, 1e6)
"""The first few cover all sizes on a log scale, the others on a plain one."""
_N_DIRECTIONS = 12
_WRAPPED_BELOW = -1e6
"""A count this far below zero is no typing error."""


def other_starts(start: Array, parameters: Sequence[Parameter]) -> Array:
    """Return a fixed list of values of θ around `start`, one in each row.

    At each of several distances, every variable is moved alone, up and down, and then all are moved
    together in a few random directions. The entries of one variable always move alike.
    """
    alone = np.zeros((len(parameters), start.size))
    for row, parameter in zip(alone, parameters, strict=True):
        row[parameter.indices] = 1
    together = np.random.default_rng(0).normal(size=(_N_DIRECTIONS, len(parameters))) @ alone
    directions = np.vstack([alone, -alone, together, -together])
    points = start + np.concatenate([distance * directions for distance in _DISTANCES])
    is_discrete = np.array([parameter.is_discrete for parameter in parameters]) @ alone > 0
    return np.where(is_discrete, np.rint(points), points)


def best_start(loss_at: Callable[[Array], Array], candidates: Array) -> Array:
    """Return the row of `candidates` with the lowest finite loss. `loss_at` maps (k, d) to (k,)."""
    values = np.concatenate([loss_at(candidates[part]) for part in batches(len(candidates), 1, 16)])
    return candidates[np.where(np.isfinite(values), values, np.inf).argmin()]


def refuse_missing_constants(model: pm.Model) -> None:
    """Raise a `ModelError` if an array that the observed variables read, such as a predictor, holds NaN."""
    for variable in read_by(model.observed_RVs):
        values = array_of(variable)
        if values is None or not values.ndim or values.dtype.kind != "f":
            continue
        is_missing = np.isnan(values)
        if is_missing.any():
            subject = f"The predictor {variable.name!r}" if variable.name else "A predictor"
            raise ModelError(
                f"{subject} has {is_missing.sum()} missing (NaN) value(s); the first is in row "
                f"{np.argwhere(is_missing)[0, 0]}. Drop those rows from the response and all "
                "predictors, or give the predictor a distribution of its own with observed=."
            )


def refuse_impossible(layout: Layout, x: Array, flagged: Array) -> None:
    """Raise a `ModelError` if `flagged` marks any entry of x as outside the support at every θ tried."""
    for block in layout.blocks:
        values = x[block.span]
        positions = np.flatnonzero(flagged[block.span])
        if block.is_discrete and positions.size and -(2**31) <= values.min() < _WRAPPED_BELOW:
            raise ModelError(
                f"{block.name!r} has counts as low as {values.min():.0f}, which looks like an overflow: "
                "PyMC stores observed counts in 32 bits, so those above 2,147,483,647 wrap around. "
                "Model them as continuous, or count in larger units."
            )
        if positions.size:
            raise ModelError(
                f"{block.name!r} has {positions.size} value(s) outside the support of its "
                f"distribution; the first is {values[positions[0]]:g}, at position {positions[0]}. "
                "If such values are possible, the likelihood is zero wherever it was tried: look for an "
                "infinite predictor, rescale the data or give the parameters an initval=."
            )
