"""Targets for the copies of one vector: a closed form, or a distribution that the user wrote."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array, nan_to_impossible
from acss_ppl.conditioning.density.closed_forms import ClosedForm, GivenNoisyCopy, NormalOnSome
from acss_ppl.conditioning.density.pymc_model import add_potentials
from acss_ppl.conditioning.density.target import Target
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.residuals.marginals import Marginals

NAME = "x"


class ClosedFormTarget(Target):
    """A `ClosedForm`, kept as `distribution`, with the observed vector. Its copies are independent draws."""

    def __init__(self, distribution: ClosedForm, observed: Array, rng: np.random.Generator) -> None:
        block = Block(NAME, observed.shape, is_discrete=distribution.is_discrete)
        super().__init__(Layout((block,)), observed.astype(float), rng)
        self.distribution = distribution
        self.exact = distribution.draw
        if isinstance(distribution, GivenNoisyCopy):
            self.fitted_columns = distribution.columns
        if isinstance(distribution, NormalOnSome):
            self.moving = ~distribution.is_held

    def logp(self, x: Array) -> Array:
        """Return the unnormalised log density of each data set."""
        return self.distribution.logp(x)

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Return draws from the fitted model, conditional on nothing."""
        return (
            self.distribution.fitted()
            .rvs((count, self.layout.size), random_state=rng)
            .astype(float)
        )

    def linear(self, weights: Array) -> Any:
        """Return the SciPy distribution of weightsᵀx, or None if it is not known."""
        return self.distribution.linear(weights)

    def doubts(self, weights: Array) -> list[str]:
        """Return the reasons not to trust a test of weightsᵀx."""
        return self.distribution.doubts(weights)

    @cached_property
    def marginals(self) -> Marginals:
        """Each entry's distribution under the fitted model, by formula."""
        return self.distribution.marginals()

    def emit(self) -> pm.Model:
        """Return the distribution as a PyMC model of the variable "x"."""
        with pm.Model(model=None) as model:
            self.distribution.emit(NAME)
        return model


class UserTarget(Target):
    """A user's conditional distribution, kept as `distribution`.

    It has `logp(x)`, and either `draw(rng)` for exact draws or `start(rng)` for a chain's pilot.
    """

    knows_the_fitted_model = False

    def __init__(self, distribution: Any, observed: Array, rng: np.random.Generator) -> None:
        self._draw_or_start = getattr(distribution, "draw", None) or getattr(
            distribution, "start", None
        )
        if not callable(getattr(distribution, "logp", None)) or not callable(self._draw_or_start):
            raise TypeError(
                "conditional() must return an object with logp(x), "
                f"and with draw(rng) or start(rng); got {distribution!r}."
            )
        # The distribution's own draws say whether it is discrete; the data's type does not.
        values = np.append(observed, self._draw_or_start(np.random.default_rng(0))).astype(float)
        block = Block(NAME, observed.shape, is_discrete=not np.any(values % 1))
        super().__init__(Layout((block,)), observed.astype(float).ravel(), rng)
        self.distribution = distribution
        self.exact = self.simulate if hasattr(distribution, "draw") else None
        if not np.isfinite(self.logp(self.observed[None])[0]):
            raise ValueError(
                "The conditional distribution gives the observed data no density: "
                "its logp is not finite there."
            )

    def logp(self, x: Array) -> Array:
        """Return the user's log density of each data set, with −∞ for NaN."""
        data_sets = self.layout.split(x.copy())[NAME]
        return nan_to_impossible(
            np.array([float(self.distribution.logp(data)) for data in data_sets])
        )

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` of the user's draws, or else of their starting points."""
        assert self._draw_or_start is not None
        return np.array([self.layout.flatten(self._draw_or_start(rng)) for _ in range(count)])

    def emit(self) -> pm.Model:
        """Return a PyMC model of a flat variable "x", with the user's logp as a Potential."""
        (block,) = self.layout.blocks
        dtype = "int64" if block.is_discrete else "float64"
        with pm.Model(model=None) as model:
            start = self.reference[0].reshape(block.shape).astype(dtype)
            x = pm.CustomDist(
                NAME, logp=lambda value: 0.0 * value, shape=block.shape, dtype=dtype, initval=start
            )
            try:
                pm.Potential("likelihood", self.distribution.logp(x))
            except (TypeError, ValueError) as error:
                raise ValueError(
                    "To become a PyMC model, the law's logp must also accept a PyTensor variable."
                ) from error
            add_potentials(0.0)
        return model
