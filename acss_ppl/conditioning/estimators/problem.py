"""What an estimator must supply, and the record of everything that the copies condition on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.conditioning.estimators.noise import smooth_default
from acss_ppl.conditioning.estimators.solvers.face import Stationary
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.structure.hierarchy import Hierarchy


@dataclass(frozen=True)
class Solution:
    point: Stationary
    kept: Array | None = None
    """J: the rows that move; None for all of them."""
    lower: Array | None = None
    upper: Array | None = None
    row_floor: Array | None = None
    """Each row's log-likelihood at θ̂ must stay above this."""
    failure: str | None = None
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def is_ssosp(self) -> bool:
        return self.failure is None and self.point.weakest is None


class Problem(ABC):
    """An estimator applied to one likelihood. It holds no data, so it serves every replicate."""

    tolerates: tuple[str, ...] = ("hinge",)
    """The kinds of `Irregularity` that it can be used with."""
    needs_identification = True
    is_a_draw = False
    """Whether θ̂ is a posterior draw, and not a minimum."""

    def __init__(self, likelihood: Likelihood, loss: Loss) -> None:
        self.likelihood, self.loss = likelihood, loss
        irregularity = likelihood.irregularity
        if irregularity is not None and irregularity.kind not in self.tolerates:
            raise ModelError(
                f"{irregularity}. Use estimator=Posterior(), which is the default for such a model"
                f"{', or Quantile(...)' if irregularity.kind == 'kink' else ''}."
            )

    @abstractmethod
    def solve(self, objective: Objective) -> Solution:
        """The solution for one data set, by a deterministic function of that data set and the noise."""

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        """For each data set: does `solve` give `solution` again? Override it to batch the work."""
        fresh = [self.solve(objective[[item]]) for item in range(len(objective))]
        return np.array([self.is_same(other, solution, goal) for other in fresh], dtype=bool)

    def is_same(self, fresh: Solution, solution: Solution, goal: Goal) -> bool:
        theta, wanted = fresh.point.theta, solution.point.theta
        return (
            fresh.is_ssosp
            and bool(goal.is_reached(theta))
            and np.array_equal(theta == 0, wanted == 0)
        )

    def always_returns(self, solution: Solution) -> bool:
        """Whether fresh solves can be skipped. True where the solver sees x only through the objective."""
        return self.is_canonical

    @property
    def base_noise(self) -> float:
        """τ from the problem's size alone. The default is never larger."""
        return smooth_default(self.likelihood.start.size)

    def default_noise(self, x: Array, plain: Solution, root: Array) -> float:
        """τ, given the unperturbed solution and a root of its Hessian."""
        return self.base_noise

    def simulator_like(self, x: Array, rng: np.random.Generator) -> Draw:
        """Draws new data sets from the model as fitted to `x`, with no noise."""
        fit = self.solve(self.objective(x, np.zeros(self.likelihood.start.size)))
        if not fit.is_ssosp:
            raise ModelError(
                "The model has no stable fit to simulate from; acss_ppl.condition says why. "
                "Give a simulator."
            )
        return self.likelihood.simulator.at(fit.point.theta)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(self.likelihood)

    def objective(self, x: Array, tilt: Array) -> Objective:
        return Objective(self.loss, np.atleast_2d(x), np.atleast_2d(tilt))

    @cached_property
    def is_canonical(self) -> bool:
        """In a canonical exponential family (θ̂, ĝ) fix the perturbed objective, whatever x is."""
        return self.likelihood.loss_is_canonical(self.loss)


@runtime_checkable
class Estimator(Protocol):
    def problem(self, likelihood: Likelihood) -> Problem: ...


@runtime_checkable
class OnVariables(Protocol):
    """An estimator that acts on named variables, which must keep the coordinates that PyMC gives them."""

    @property
    def on(self) -> str | Sequence[str]: ...


def coefficient_indices(likelihood: Likelihood, name: str) -> Array:
    parameter = likelihood.parameter(name)
    if parameter.is_transformed:
        raise ModelError(
            f"{name!r} is fitted on a transformed scale, where zero is not its zero. "
            "Give it a prior on the whole line, such as pm.Flat."
        )
    if not likelihood.graphs.in_likelihood[parameter.indices].all():
        raise ModelError(
            f"{name!r} does not enter the likelihood directly, so it cannot be fitted this way."
        )
    return parameter.indices
