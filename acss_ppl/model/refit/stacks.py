"""Residuals of each data set at its own refit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.refit.refit import PATIENCE_FOR_ONE, Refit
from acss_ppl.model.residuals.marginals import ModelMarginals
from acss_ppl.model.residuals.stack import Stack
from acss_ppl.model.structure.hierarchy import Hierarchy


@dataclass(frozen=True, eq=False)
class OwnFit:
    """The data at their best refit, for the eye. No p-value may use it."""

    mean: Array
    stack: Stack
    theta: Array | None = None


@dataclass(frozen=True, eq=False)
class FittedModel:
    hierarchy: Hierarchy
    loss: Loss
    theta: Array
    """Where a refit of any copy may start."""
    integrates: bool
    """Whether latent values are integrated out, or count as parameters."""


class RefittedStacks:
    def __init__(
        self,
        marginals: ModelMarginals,
        refit_with: Callable[..., Refit],
        levels: dict[str, Tape] | None = None,
    ) -> None:
        """`refit_with` takes `patience`. `levels` gives each tested level's residuals from θ."""
        self.marginals, self._refit_with, self._levels = marginals, refit_with, levels or {}

    @cached_property
    def refit(self) -> Refit:
        return self._refit_with(patience=1)

    def __call__(self, x: Array, starts: Array) -> Stack:
        found = self.refit(x, starts)
        if found.theta is None:
            return replace(self.marginals.at_the_fit.stack(x), summary=found.summary)
        return replace(self.at(found.theta, x), summary=found.summary)

    def at(self, thetas: Array, x: Array) -> Stack:
        thetas = np.broadcast_to(thetas, (len(x), thetas.shape[-1]))
        with np.errstate(all="ignore"):
            stack = self.marginals.stack_at(thetas, x)
        return replace(stack, levels=levels_at(self._levels, thetas))

    def own_fit(self, x: Array, start: Array) -> OwnFit:
        refit = (
            self._refit_with(patience=PATIENCE_FOR_ONE) if self.refit.holds_the_top else self.refit
        )
        best = refit(x[None], start[None]).theta
        assert best is not None
        return OwnFit(self.marginals.mean_at(best[0]), self.at(best[0], x[None]), best[0])


def levels_at(levels: dict[str, Tape], thetas: Array) -> dict[str, Array]:
    found = {name: tape.batched(thetas.shape[:1], theta=thetas)[0] for name, tape in levels.items()}
    return {
        name: np.nan_to_num(values.reshape(len(thetas), -1), posinf=0, neginf=0)
        for name, values in found.items()
    }
