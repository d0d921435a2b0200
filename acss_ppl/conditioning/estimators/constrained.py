"""Estimation under r smooth constraints: θ̂ = argmin L(θ; x) + bᵀθ subject to G(θ) ≤ 0.

This is section A.1 of the paper. SciPy's SLSQP finds the active constraints, `settle` makes the point
exact on them, and the Karush-Kuhn-Tucker conditions of Definition A.4 are then verified: no constraint
is broken, and ∇L + b + Σ λᵢ∇Gᵢ = 0 for some λ ≥ 0 on the active ones.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from scipy import optimize

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.base.matrices import unit_diagonal
from acss_ppl.conditioning.estimators.problem import Problem, Solution
from acss_ppl.conditioning.estimators.smooth import rough_minimum
from acss_ppl.conditioning.estimators.solvers.face import Constraints, Face, settle
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.engine.graphs.derivatives import Graph, gradient
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.loss import Loss

_ACTIVE_WITHIN = 1e-5
"""A constraint this near SLSQP's solution, in standard errors, is taken to be active."""
_MAX_VIOLATION = 1e-8
"""An exact solution may break a constraint by this many standard errors, through rounding."""
_MAX_UNBALANCED_GRADIENT = 1e-6
"""In standard errors: the part of the gradient that non-negative multipliers may leave over."""
_MAX_ATTEMPTS = 3
"""SLSQP is restarted where it ended, with the units of that point, until the result is an SSOSP."""


@dataclass(frozen=True)
class Constrained:
    """The fit under constraints G(θ) ≤ 0.

    Parameters
    ----------
    fn
        Returns a PyTensor expression, or a list of them, each entry of which must not be positive.
        Its arguments are parameters by name, on their natural scale: `lambda beta: -beta`. With a
        single argument of another name it gets all of them in a dict.
    priors
        Whether the priors count, as in `MAP`, or not, as in `MLE`.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> decreasing = acss.Constrained(lambda beta: beta[1:] - beta[:-1])
    """

    fn: Callable[..., Graph | Sequence[Graph]]
    priors: bool = True

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of the model's parameters; got {self.fn!r}.")

    def problem(self, likelihood: Likelihood) -> Problem:
        """Return the constrained problem, or raise if no θ meets the constraints."""
        loss = likelihood.loss(priors=self.priors)
        return ConstrainedProblem(likelihood, loss, _differentiate(self.fn, likelihood))


def _call_by_name(fn: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Call the user's function with the parameters that its signature asks for."""
    arguments = inspect.signature(fn).parameters.values()
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return fn(**parameters)
    names = [argument.name for argument in arguments if argument.default is argument.empty]
    try:
        if len(names) == 1 and names[0] not in parameters:
            return fn(parameters)
        return fn(**{name: parameters[name] for name in names})
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"The constraint, a function of {listed(names)}, failed with {error!r}. "
            f"The model's parameters are {listed(parameters)}."
        ) from error


def _constraint_graph(fn: Callable[..., Any], likelihood: Likelihood) -> Graph:
    """Return the user's constraints as one vector G, a graph of the unconstrained θ."""
    graphs = likelihood.graphs
    result = _call_by_name(fn, dict(graphs.natural))
    expressions = result if isinstance(result, list | tuple) else [result]
    parts = [pt.as_tensor(expression).ravel() for expression in expressions]
    if any(part.dtype == "bool" for part in parts):
        raise ValueError(
            "Write a constraint as a number that must not be positive: a - b, not a <= b."
        )
    in_theta = {graphs.sources[name]: graph for name, graph in graphs.natural.items()}
    return clone_replace(pt.concatenate(parts), in_theta, rebuild_strict=False)


def _differentiate(fn: Callable[..., Any], likelihood: Likelihood) -> Constraints:
    """Return the user's constraints with their gradients and Hessians.

    One tape gives ∇(λᵀG) and its product with a direction. It is run with each unit vector for each.
    """
    inputs = likelihood.inputs
    theta = likelihood.graphs.theta
    graph = _constraint_graph(fn, likelihood)
    value_tape = inputs.lower([graph])
    if not value_tape.depends_on("theta"):
        raise ValueError("The constraint depends on no parameter of the model.")
    count = value_tape.outputs[0].size
    size = likelihood.start.size
    multipliers = inputs.declare("multipliers", np.ones(count))
    weighted_gradient = gradient(pt.sum(graph * multipliers), theta)
    hessian_product = gradient(pt.sum(weighted_gradient * inputs.direction), theta)
    tape = inputs.lower([graph, weighted_gradient, hessian_product])
    unit_multipliers = np.eye(count)[:, None]
    axes = np.eye(size)

    def constraints(point: Array) -> tuple[Array, Array, Array]:
        values, gradients, hessians = tape(
            theta=point, multipliers=unit_multipliers, direction=axes
        )
        gradients = np.broadcast_to(gradients, (count, 1, size))[:, 0]
        return values, gradients, np.broadcast_to(hessians, (count, size, size))

    return constraints


class ConstrainedProblem(Problem):
    """A smooth loss under smooth constraints G(θ) ≤ 0, which may be redundant."""

    needs_identification = False

    def __init__(self, likelihood: Likelihood, loss: Loss, constraints: Constraints) -> None:
        super().__init__(likelihood, loss)
        self.constraints = constraints
        self._feasible = self._feasible_point()

    def solve(self, objective: Objective) -> Solution:
        """Return the local solution that the fixed start leads to."""
        return self._solve_from(objective, self._starts(objective)[0])

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        """Return whether each fresh solve reaches `goal`. Only their starts are found as a batch."""
        returns = np.zeros(len(objective), bool)
        for item, start in enumerate(self._starts(objective)):
            fresh = self._solve_from(objective[[item]], start)
            returns[item] = fresh.is_ssosp and goal.is_reached(fresh.point.theta)
        return returns

    def _feasible_point(self) -> Array:
        """Return a θ that meets the constraints, by least squares on their violations."""

        def violations(theta: Array) -> Array:
            return np.maximum(self.constraints(theta)[0], 0)

        def jacobian(theta: Array) -> Array:
            values, gradients, _ = self.constraints(theta)
            return gradients * (values > 0)[:, None]

        for start in (self.likelihood.start, *self.loss.generic_points):
            if not np.isfinite(violations(start)).all():
                continue
            result = optimize.least_squares(
                violations, start, jacobian, ftol=1e-15, xtol=1e-15, gtol=1e-15
            )
            if result.fun.max() <= 1e-7 * (1 + violations(start).max()):
                return result.x
        raise ModelError(
            "The constraints are infeasible: no parameter value was found that meets them all."
        )

    def _starts(self, objective: Objective) -> Array:
        """Return each data set's unconstrained fit, or else one feasible point for all.

        With d ≥ n there is no such fit. In a canonical exponential family every copy has the data's
        perturbed objective, up to a constant, so no copy is solved afresh. That is right only if the solver
        sees x through that objective alone, and the unperturbed fit differs from copy to copy.
        """
        likelihood = self.likelihood
        if likelihood.start.size >= likelihood.layout.size or self.is_canonical:
            return np.tile(self._feasible, (len(objective), 1))
        return rough_minimum(likelihood, objective.untilted())

    def _solve_from(self, objective: Objective, theta: Array) -> Solution:
        """Run SLSQP from `theta` and verify its result; repeat from there until an SSOSP or the limit.

        Each attempt measures θ in the scales that give the Hessian at its start a unit diagonal.
        """
        for _ in range(_MAX_ATTEMPTS):
            _, scales = unit_diagonal(np.nan_to_num(objective.hessian(theta[None])[0]))
            theta = self._slsqp(objective, theta, scales)
            solution = self._verify(objective, theta, scales)
            if solution.is_ssosp:
                break
        return solution

    def _slsqp(self, objective: Objective, origin: Array, scales: Array) -> Array:
        """Return SLSQP's end point, searched in standard errors. `_verify` decides if it converged."""

        def loss(step: Array) -> tuple[float, Array]:
            (value,), (score,) = objective.value_and_score((origin + step / scales)[None])
            return min(value, 1e100), np.nan_to_num(score / scales)

        norms = np.linalg.norm(self.constraints(origin)[1] / scales, axis=1)
        norms = np.where(norms > 1e-8, norms, 1.0)

        def slacks(step: Array) -> Array:
            return -self.constraints(origin + step / scales)[0] / norms

        def slack_jacobian(step: Array) -> Array:
            return -self.constraints(origin + step / scales)[1] / scales / norms[:, None]

        result = optimize.minimize(
            loss,
            np.zeros(origin.size),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": slacks, "jac": slack_jacobian},
            options={"ftol": 1e-11, "maxiter": 300},
        )
        return origin + result.x / scales

    def _verify(self, objective: Objective, theta: Array, scales: Array) -> Solution:
        """Make `theta` exact on its active constraints, and test the conditions for an SSOSP."""
        is_active = self._distances_and_normals(theta, scales)[0] > -_ACTIVE_WITHIN

        def active_constraints(point: Array) -> tuple[Array, Array, Array]:
            values, gradients, hessians = self.constraints(point)
            return values[is_active], gradients[is_active], hessians[is_active]

        on_face = active_constraints if is_active.any() else None
        point = settle(objective, theta, Face(np.arange(theta.size), constraints=on_face))
        # It is no strict minimum on this face, so the solution fails.
        if point.weakest is not None:
            return Solution(point)
        distances, normals = self._distances_and_normals(point.theta, scales)
        unbalanced = 0.0
        if is_active.any():
            _, (score,) = objective.value_and_score(point.theta[None])
            _, unbalanced = optimize.nnls(normals[is_active].T, -score / scales)
        if distances.max() > _MAX_VIOLATION or unbalanced > _MAX_UNBALANCED_GRADIENT:
            return Solution(
                point,
                failure="No point met the constraints' optimality conditions. "
                "Check that they are smooth and leave room between them.",
            )
        return Solution(point, details={"active_constraints": np.flatnonzero(is_active).tolist()})

    def _distances_and_normals(self, theta: Array, scales: Array) -> tuple[Array, Array]:
        """Return how far `theta` is beyond each constraint in standard errors, and the unit normals."""
        values, gradients, _ = self.constraints(theta)
        norms = np.linalg.norm(gradients / scales, axis=1)
        norms = np.where(norms > 0, norms, 1.0)
        return values / norms, gradients / scales / norms[:, None]
