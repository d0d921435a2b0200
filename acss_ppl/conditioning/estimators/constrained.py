"""Estimation under smooth inequality constraints."""

from __future__ import annotations

import inspect
from collections.abc import Callable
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
from acss_ppl.conditioning.estimators.smooth import from_the_start
from acss_ppl.conditioning.estimators.solvers.face import Constraints, Face, settle
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.engine.graphs.derivatives import gradient
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.loss import Loss

_ACTIVE_WITHIN = 1e-5  # Standard errors.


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
    """

    fn: Callable[..., Any]
    priors: bool = True

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of the model's parameters; got {self.fn!r}.")

    def problem(self, likelihood: Likelihood) -> Problem:
        return ConstrainedProblem(
            likelihood, likelihood.loss(priors=self.priors), _compile(self.fn, likelihood)
        )


def _call(fn: Callable[..., Any], parameters: dict[str, Any]) -> Any:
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


def _compile(fn: Callable[..., Any], likelihood: Likelihood) -> Constraints:
    graphs, inputs = likelihood.graphs, likelihood.inputs
    result = _call(fn, dict(graphs.natural))
    parts = [
        pt.as_tensor(part).ravel()
        for part in (result if isinstance(result, list | tuple) else [result])
    ]
    if any(part.dtype == "bool" for part in parts):
        raise ValueError(
            "Write a constraint as a number that must not be positive: a - b, not a <= b."
        )
    in_theta = {graphs.sources[name]: graph for name, graph in graphs.natural.items()}
    values = clone_replace(pt.concatenate(parts), in_theta, rebuild_strict=False)
    value_tape = inputs.lower([values])
    if not value_tape.depends_on("theta"):
        raise ValueError("The constraint depends on no parameter of the model.")
    count, size = value_tape.outputs[0].size, graphs.start.size
    slope = gradient(pt.sum(values * inputs.declare("multipliers", np.ones(count))), graphs.theta)
    tape = inputs.lower([values, slope, gradient(pt.sum(slope * inputs.direction), graphs.theta)])
    units, directions = np.eye(count)[:, None], np.eye(size)

    def constraints(theta: Array) -> tuple[Array, Array, Array]:
        value, slopes, bends = tape(theta=theta, multipliers=units, direction=directions)
        return (
            value,
            np.broadcast_to(slopes, (count, 1, size))[:, 0],
            np.broadcast_to(bends, (count, size, size)),
        )

    return constraints


class ConstrainedProblem(Problem):
    needs_identification = False

    def __init__(self, likelihood: Likelihood, loss: Loss, constraints: Constraints) -> None:
        super().__init__(likelihood, loss)
        self.constraints = constraints
        self._feasible = self._feasible_point()

    def _feasible_point(self) -> Array:
        def excess(theta: Array) -> Array:
            return np.maximum(self.constraints(theta)[0], 0)

        def slopes(theta: Array) -> Array:
            values, gradients, _ = self.constraints(theta)
            return gradients * (values > 0)[:, None]

        for start in (self.likelihood.start, *self.loss.generic_points):
            if not np.isfinite(excess(start)).all():
                continue
            found = optimize.least_squares(
                excess, start, slopes, ftol=1e-15, xtol=1e-15, gtol=1e-15
            )
            if found.fun.max() <= 1e-7 * (1 + excess(start).max()):
                return found.x
        raise ModelError(
            "The constraints are infeasible: no parameter value was found that meets them all."
        )

    def solve(self, objective: Objective) -> Solution:
        return self._solve_from(objective, self._near(objective)[0])

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        fresh = (
            self._solve_from(objective[[k]], near) for k, near in enumerate(self._near(objective))
        )
        return np.array(
            [other.is_ssosp and goal.is_reached(other.point.theta) for other in fresh], dtype=bool
        )

    def _near(self, objective: Objective) -> Array:
        """The unconstrained fit sets the units, unless there is none."""
        likelihood = self.likelihood
        if likelihood.start.size >= likelihood.layout.size or self.is_canonical:
            return np.tile(self._feasible, (len(objective), 1))
        return from_the_start(likelihood, objective.untilted())

    def _solve_from(self, objective: Objective, theta: Array) -> Solution:
        for _ in range(3):
            units = unit_diagonal(np.nan_to_num(objective.hessian(theta[None])[0]))[1]
            theta = self._sequential_quadratic(objective, theta, units)
            solution = self._settle(objective, theta, units)
            if solution.is_ssosp:
                break
        return solution

    def _scaled_constraints(self, theta: Array, units: Array) -> tuple[Array, Array]:
        """Values as distances in standard errors, and unit normals."""
        values, gradients, _ = self.constraints(theta)
        norms = np.linalg.norm(gradients / units, axis=1)
        norms = np.where(norms > 0, norms, 1.0)
        return values / norms, gradients / units / norms[:, None]

    def _sequential_quadratic(self, objective: Objective, origin: Array, units: Array) -> Array:
        def loss(step: Array) -> tuple[float, Array]:
            value, score = objective.value_and_score((origin + step / units)[None])
            return min(value[0], 1e100), np.nan_to_num(score[0] / units)

        sizes = np.linalg.norm(self.constraints(origin)[1] / units, axis=1)
        sizes = np.where(sizes > 1e-8, sizes, 1.0)
        room = {
            "type": "ineq",
            "fun": lambda step: -self.constraints(origin + step / units)[0] / sizes,
            "jac": lambda step: (
                -self.constraints(origin + step / units)[1] / units / sizes[:, None]
            ),
        }
        options = {"ftol": 1e-11, "maxiter": 300}
        found = optimize.minimize(
            loss, np.zeros(origin.size), jac=True, method="SLSQP", constraints=room, options=options
        )
        return origin + found.x / units

    def _settle(self, objective: Objective, theta: Array, units: Array) -> Solution:
        active = self._scaled_constraints(theta, units)[0] > -_ACTIVE_WITHIN

        def on_face(point: Array) -> tuple[Array, Array, Array]:
            values, gradients, hessians = self.constraints(point)
            return values[active], gradients[active], hessians[active]

        point = settle(
            objective,
            theta,
            Face(np.arange(theta.size), constraints=on_face if active.any() else None),
        )
        if point.weakest is not None:
            return Solution(point)
        distances, normals = self._scaled_constraints(point.theta, units)
        pull = objective.value_and_score(point.theta[None])[1][0] / units
        unexplained = optimize.nnls(normals[active].T, -pull)[1] if active.any() else 0.0
        if distances.max() > 1e-8 or unexplained > 1e-6:
            return Solution(
                point,
                failure="No point met the constraints' optimality conditions. "
                "Check that they are smooth and leave room between them.",
            )
        return Solution(point, details={"active_constraints": np.flatnonzero(active).tolist()})
