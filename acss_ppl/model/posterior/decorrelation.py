"""A linear map for coefficients that are nearly collinear, such as those of a raw age and its square.

NUTS with a diagonal metric crawls along their ridge. With H the negative Hessian of the log posterior in
the coefficients β at the model's initial point, and L Lᵀ = H⁻¹, it samples z in β = β₀ + L z instead.
In a regression H is about XᵀWX wherever it is taken, so the point hardly matters.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.matrices import unit_diagonal
from acss_ppl.model.structure.hierarchy import Hierarchy

_MAX_COEFFICIENTS = 100
_ILL_CONDITIONED = 300
"""The condition number of H as a correlation matrix. A trajectory's length grows as its root."""
_NARROW = 1e-3
"""A coefficient this narrow, as one of an income is, needs the map to start in the right place."""
_SINGULAR = 1e10
"""Beyond this condition number H counts as singular, and no map is made."""
_STEP = 1e-7
"""Small enough for the coefficient of a column in the thousands."""


@dataclass(frozen=True, eq=False)
class Decorrelation:
    """The map β = centre + root · z, for the entries of θ at `places`."""

    places: Array
    centre: Array
    root: Array


def decorrelation_of(hierarchy: Hierarchy) -> Decorrelation | None:
    """Return the map for a model's unbounded top-level parameters, or None if they need none."""
    likelihood = hierarchy.likelihood
    unbounded = [
        p.indices for p in likelihood.parameters if not (p.is_transformed or p.is_discrete)
    ]
    places = np.concatenate([np.zeros(0, int), *unbounded])
    places = places[~hierarchy.is_latent[places]]
    if not likelihood.has_gradient or not 2 <= places.size <= _MAX_COEFFICIENTS:
        return None
    moves = np.zeros((places.size, likelihood.start.size))
    moves[np.arange(places.size), places] = _STEP
    thetas = likelihood.start + np.concatenate([moves, -moves])
    data = np.broadcast_to(likelihood.observed, (len(thetas), likelihood.observed.size))
    with np.errstate(all="ignore"):
        above, below = np.split(likelihood.loss(priors=True).value_and_score(thetas, data)[1], 2)
        hessian = (above - below)[:, places] / (2 * _STEP)
    if not np.isfinite(hessian).all() or np.diag(hessian).min() <= 0:
        return None
    correlations, scales = unit_diagonal((hessian + hessian.T) / 2)
    least, *_, largest = np.linalg.eigvalsh(correlations)
    is_needed = least < largest / _ILL_CONDITIONED or scales.max() > 1 / _NARROW
    if not is_needed or least < largest / _SINGULAR:
        return None
    root = np.linalg.cholesky(np.linalg.inv(correlations)) / scales[:, None]
    return Decorrelation(places, likelihood.start[places], root)
