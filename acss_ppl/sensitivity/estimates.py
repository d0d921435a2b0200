"""The estimates whose sensitivity is measured: the top-level variables, on the user's scale.

A fit is a vector θ on PyMC's unconstrained scale. The user reads φ = T(θ), so a covariance Σ of θ is
carried over by the delta method, as J Σ Jᵀ with J = ∂T/∂θ.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.differences import central_slopes
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.layout import Parameter
from acss_ppl.model.structure.hierarchy import Hierarchy

MAX_SIZE = 1500
"""Of θ. A dense Hessian of more entries takes seconds to invert."""
_TRANSFORM_STEP = 1e-5


class Unavailable(Exception):
    """A measure cannot be had for this model. The message completes "It is not known, because ..."."""


class Estimates:
    """The m entries of the top-level variables.

    Attributes
    ----------
    places
        The positions in θ of the t coordinates behind them. On a simplex, t < m.
    labels
        The entries as the user knows them, such as "beta[age]".
    variable_names
        The variable that each belongs to, such as "beta".
    is_unbounded
        Marks the entries that have no transform, and so can change their sign.
    """

    def __init__(self, hierarchy: Hierarchy, integrates: bool) -> None:
        """Latent values count as top-level unless the fit `integrates` them out."""
        self._hierarchy = hierarchy
        self._likelihood = hierarchy.likelihood
        self.places = np.flatnonzero(~(hierarchy.is_latent & integrates))
        if not self.places.size:
            raise Unavailable("the model has no top-level parameter")
        self._variables = [p for p in self._likelihood.parameters if p.start in self.places]
        labels = [hierarchy.labels_of(variable.name) for variable in self._variables]
        self.labels = [label for of_variable in labels for label in of_variable]
        self.variable_names = [
            variable.name
            for variable, of_variable in zip(self._variables, labels, strict=True)
            for _ in of_variable
        ]
        self.is_unbounded = np.repeat(
            [not variable.is_transformed for variable in self._variables], list(map(len, labels))
        )

    def at(self, theta: Array) -> Array:
        """Return T(θ), of shape (m,)."""
        values = self._hierarchy.reported(theta)
        return np.concatenate([values[variable.name].ravel() for variable in self._variables])

    def jacobian(self, theta: Array) -> Array:
        """Return ∂T/∂θ at `places`, of shape (m, t)."""
        return central_slopes(
            lambda points: np.array([self.at(point) for point in points]),
            theta,
            np.eye(theta.size)[self.places],
            _TRANSFORM_STEP,
        ).T


def variable_at(likelihood: Likelihood, position: int) -> Parameter:
    """Return the variable to which this position in θ belongs."""
    return next(variable for variable in likelihood.parameters if position in variable.indices)


def require_smooth(likelihood: Likelihood) -> None:
    """Raise unless the likelihood's Hessian measures its information."""
    if likelihood.irregularity is not None and likelihood.irregularity.kind != "hinge":
        raise Unavailable("the likelihood is not smooth")
