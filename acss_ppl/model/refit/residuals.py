"""The residuals of each data set at its own refit: x ↦ r(x; θ̂(x)).

Each of m data sets, of shape (m, n), goes through one `Refit` and then through the model's marginal
distributions at that θ̂. So the residuals are one function of the data and of every copy. A data set
whose refit did not converge keeps the residuals at its lowest point: leaving it out, or treating the
observed data with more care than the copies, would break their exchangeability.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.refit.refit import PATIENCE_FOR_ONE, Refit
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.residuals.marginals import ModelMarginals
from acss_ppl.model.structure.hierarchy import Hierarchy


@dataclass(frozen=True, eq=False)
class OwnFit:
    """The observed data at their best refit, for plots and wording. No p-value may use it."""

    mean: Array
    """The fitted mean of each value, of shape (n,)."""
    arrays: ResidualArrays
    """The residuals, of that one data set."""
    theta: Array | None = None


@dataclass(frozen=True, eq=False)
class FittedModel:
    """What is needed to refit the model behind some copies."""

    hierarchy: Hierarchy
    loss: Loss
    theta: Array
    """Where a refit of any copy may start."""
    integrates: bool
    """Whether latent values are integrated out, or count as parameters."""


class RefittedResiduals:
    """Refits data sets and returns their residuals.

    Parameters
    ----------
    marginals
        Gives the residuals of data at a θ.
    refit_with
        Makes the `Refit`, given its `patience`.
    latent_tapes
        For each tested latent variable, a tape from θ to its residuals.
    """

    def __init__(
        self,
        marginals: ModelMarginals,
        refit_with: Callable[..., Refit],
        latent_tapes: dict[str, Tape] | None = None,
    ) -> None:
        self.marginals = marginals
        self._refit_with = refit_with
        self._latent_tapes = latent_tapes or {}

    @cached_property
    def refit(self) -> Refit:
        """The rule that the data and all the copies share."""
        return self._refit_with(patience=1)

    def __call__(self, x: Array, starts: Array) -> ResidualArrays:
        """Return the residuals of the data sets `x`, each refitted from `starts`."""
        # Its `theta` is None where a refit costs too much. All data sets then share the one fit.
        fits = self.refit(x, starts)
        arrays = (
            self.marginals.at_the_fit.residual_arrays(x)
            if fits.theta is None
            else self.at(fits.theta, x)
        )
        return replace(arrays, summary=fits.summary)

    def at(self, thetas: Array, x: Array) -> ResidualArrays:
        """Return the residuals of the data sets `x` with no refit, at one θ or at one for each."""
        thetas = np.broadcast_to(thetas, (len(x), thetas.shape[-1]))
        with np.errstate(all="ignore"):
            arrays = self.marginals.residual_arrays_at(thetas, x)
        return replace(arrays, latent_residuals=latent_residuals_at(self._latent_tapes, thetas))

    def own_fit(self, x: Array, start: Array) -> OwnFit:
        """Return the fit of one data set, with more work if the shared rule holds the top level.

        That is, if it leaves the top-level parameters at their start to save work.
        """
        refit = self.refit
        if refit.holds_the_top:
            refit = self._refit_with(patience=PATIENCE_FOR_ONE)
        thetas = refit(x[None], start[None]).theta
        assert thetas is not None
        return OwnFit(self.marginals.mean_at(thetas[0]), self.at(thetas[0], x[None]), thetas[0])


def latent_residuals_at(latent_tapes: dict[str, Tape], thetas: Array) -> dict[str, Array]:
    """Return the residuals of each latent variable at m θs, of shape (m, its size)."""
    residuals = {}
    for name, tape in latent_tapes.items():
        values = tape.batched(thetas.shape[:1], theta=thetas)[0]
        residuals[name] = np.nan_to_num(values.reshape(len(thetas), -1), posinf=0, neginf=0)
    return residuals
