"""The log evidence of a model that has been built, by the Laplace routine that `compare` uses.

`Refit` minimises the loss L of the p top-level parameters, with the q latent values integrated out. With Σ
the inverse Hessian of that loss, log evidence = −L + ½ log det Σ + ½ (p + q) log 2π.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.matrices import unit_diagonal
from acss_ppl.model.refit.refit import Refit
from acss_ppl.model.structure.hierarchy import Hierarchy

_PATIENCE = 5000
"""One data set may have the work of so many copies."""
_MAX_ROUNDS = 6
"""The most times that the search starts again from its last point, with a new Hessian."""
_NEAR = 0.5
"""A squared distance in standard errors. A Hessian from so near the mode serves for the mode's."""


@dataclass(frozen=True, eq=False)
class Mode:
    """A model's best fit to its data."""

    hierarchy: Hierarchy
    theta: Array
    log_evidence: float
    """NaN where the likelihood has no Hessian, or its latent values are too many to integrate out."""
    refit: Refit

    @property
    def values(self) -> dict[str, Array]:
        """The value of each variable at the mode, by name, on the user's scale."""
        return self.hierarchy.likelihood.natural(self.theta)


def theta_near(hierarchy: Hierarchy, values: Mapping[str, Array]) -> Array:
    """Return θ with the variables at these values, and any others where the model starts them."""
    likelihood = hierarchy.likelihood
    natural = likelihood.natural(likelihood.start)
    for name in natural.keys() & values.keys():
        if np.size(values[name]) == natural[name].size:
            natural[name] = np.reshape(values[name], natural[name].shape)
    (theta,) = hierarchy.theta_of({name: value[None] for name, value in natural.items()})
    return np.where(np.isfinite(theta), theta, likelihood.start)


def mode_of(hierarchy: Hierarchy, start: Array) -> Mode | None:
    """Return the best fit from this start, or None if the search does not converge."""
    likelihood = hierarchy.likelihood
    loss = likelihood.loss(priors=True)
    x = likelihood.observed[None]
    theta = start
    for _ in range(_MAX_ROUNDS):
        refit = Refit(hierarchy, loss, theta[None], x, integrates=True, patience=_PATIENCE)
        fitted = refit(x, theta[None])
        if fitted.theta is None or not np.isfinite(fitted.loss[0]):
            return None
        move = (fitted.theta[0] - theta)[refit.is_top]
        theta = fitted.theta[0]
        # A hinge is a kink in the parameters alone. Unlike a kink that moves with the data, it is
        # allowed.
        is_smooth = likelihood.irregularity is None or likelihood.irregularity.kind == "hinge"
        # `holds_the_top` means that the refit could not afford to move the top-level parameters.
        if refit.holds_the_top or not is_smooth:
            return Mode(hierarchy, theta, np.nan, refit)
        covariance = refit.covariance(theta, x[0])
        scaled, scales = unit_diagonal(covariance)
        distance = move / scales @ np.linalg.lstsq(scaled, move / scales)[0]
        if fitted.converged[0] and (distance < _NEAR or not refit.n_integrated):
            log_det = np.linalg.slogdet(scaled)[1] + 2 * np.log(scales).sum()
            n_values = move.size + refit.n_integrated
            log_evidence = -fitted.loss[0] + (log_det + n_values * np.log(2 * np.pi)) / 2
            return Mode(hierarchy, theta, float(log_evidence), refit)
    return None
