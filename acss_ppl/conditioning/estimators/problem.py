"""What an estimator must supply, and the record of its solution.

An `Estimator` holds the user's settings. Applied to a likelihood it gives a `Problem`, which maps a
data set x and a noise b to θ̂(x, b). The copies' density holds the indicator that this very map, run
on the copy, gives θ̂ again (the paper's Lemma 2.1). So the map must be deterministic, and need not
find a global minimum.
"""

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
    """An estimate for one data set, with whatever else the copies must keep."""

    point: Stationary
    kept: Array | None = None
    """J: the rows that move; None for all of them."""
    lower: Array | None = None
    upper: Array | None = None
    """Bounds that each of the n values of a copy must respect; None for no bounds."""
    row_floor: Array | None = None
    """Each row's log-likelihood at θ̂ must stay above this."""
    failure: str | None = None
    """Why this is no solution, where `point` alone does not show it."""
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def is_ssosp(self) -> bool:
        """Whether this is a strict second-order stationary point."""
        return self.failure is None and self.point.weakest is None


class Problem(ABC):
    """An estimator applied to one likelihood. It holds no data, so it serves every replicate."""

    tolerates: tuple[str, ...] = ("hinge",)
    """The kinds of `Irregularity` that it can be used with."""
    needs_identification = True
    """Whether the likelihood and the priors alone must fix θ, with no penalty or constraint."""
    is_a_draw = False
    """Whether θ̂ is a posterior draw, and not a minimum."""

    def __init__(self, likelihood: Likelihood, loss: Loss) -> None:
        self.likelihood = likelihood
        self.loss = loss
        irregularity = likelihood.irregularity
        if irregularity is not None and irregularity.kind not in self.tolerates:
            raise ModelError(
                f"{irregularity}. Use estimator=Posterior(), which is the default for such a model"
                f"{', or Quantile(...)' if irregularity.kind == 'kink' else ''}."
            )

    @abstractmethod
    def solve(self, objective: Objective) -> Solution:
        """Return the solution for one data set, as a deterministic function of it and the noise."""

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        """Return, for each data set of `objective`, whether `solve` gives `solution` again.

        Override it to batch the work, with the same answers.
        """
        fresh = [self.solve(objective[[item]]) for item in range(len(objective))]
        return np.array([self.is_same(other, solution, goal) for other in fresh], dtype=bool)

    def is_same(self, fresh: Solution, solution: Solution, goal: Goal) -> bool:
        """Return whether a fresh solve is an SSOSP at `goal`, with the same zeros as `solution`."""
        theta = fresh.point.theta
        has_same_zeros = np.array_equal(theta == 0, solution.point.theta == 0)
        return fresh.is_ssosp and bool(goal.is_reached(theta)) and has_same_zeros

    def always_returns(self, solution: Solution) -> bool:
        """Return whether fresh solves can be skipped, since each would give `solution` again."""
        return self.is_canonical

    @property
    def base_noise(self) -> float:
        """The τ for a problem of this size. The default is never larger."""
        return smooth_default(self.likelihood.start.size)

    def default_noise(self, x: Array, unperturbed: Solution, hessian_root: Array) -> float:
        """Return τ, given the unperturbed solution and a lower root of its Hessian."""
        return self.base_noise

    def simulator_like(self, x: Array, rng: np.random.Generator) -> Draw:
        """Return a function that draws new data sets from the model as fitted to `x`, with no noise."""
        fit = self.solve(self.objective(x, np.zeros(self.likelihood.start.size)))
        if not fit.is_ssosp:
            raise ModelError(
                "The model has no stable fit to simulate from; acss_ppl.condition says why. "
                "Give a simulator."
            )
        return self.likelihood.simulator.at(fit.point.theta)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """The model's latent variables, and how they depend on each other."""
        return Hierarchy(self.likelihood)

    def objective(self, x: Array, tilt: Array) -> Objective:
        """Return L(θ; x) + bᵀθ for one data set and noise `tilt`, or for a batch of them."""
        return Objective(self.loss, np.atleast_2d(x), np.atleast_2d(tilt))

    @cached_property
    def is_canonical(self) -> bool:
        """Whether the family is canonical exponential, so that (θ̂, ĝ) fix the objective for any x.

        There L(θ; x) = A(θ) − θᵀT(x) + c(x), and a copy's noise b = ĝ − ∇L(θ̂; x) cancels T(x). So the
        determinant is constant, and a solver that sees only L + bᵀθ needs no fresh solve.
        """
        return self.likelihood.loss_is_canonical(self.loss)


@runtime_checkable
class Estimator(Protocol):
    """What `estimator=` takes."""

    def problem(self, likelihood: Likelihood) -> Problem:
        """Return the problem that this estimator poses for a likelihood."""


@runtime_checkable
class OnVariables(Protocol):
    """An estimator that acts on named variables, which must keep the coordinates that PyMC gives them."""

    @property
    def on(self) -> str | Sequence[str]:
        """The names of those variables."""


def coefficient_indices(likelihood: Likelihood, name: str) -> Array:
    """Return the positions in θ of a variable, or raise if it is no plain vector of coefficients."""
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
