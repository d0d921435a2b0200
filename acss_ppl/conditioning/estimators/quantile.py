"""Quantile regression, solved exactly as a linear program."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from scipy import optimize, sparse

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, require_positive
from acss_ppl.conditioning.estimators.problem import Problem, Solution, coefficient_indices
from acss_ppl.conditioning.estimators.solvers.descent import minimize
from acss_ppl.conditioning.estimators.solvers.face import Face, settle
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.model.likelihood.likelihood import Likelihood

_ON_THE_FIT = 1e-8  # The paper's ε, relative to the typical residual.
_NOT_UNIQUE = (
    "Ties make the quantile fit not unique. The test conditions on the solver's choice, which "
    "keeps it valid but can cost power."
)


@dataclass(frozen=True)
class Quantile:
    """Fits the linear predictor as the q-quantile of the data.

    Rows on the fit stay fixed, and every other row keeps its side of it. Remaining parameters,
    such as a scale, get a perturbed fit with their priors.

    Parameters
    ----------
    on
        The variable, or variables, in the linear predictor.
    l1
        Adds `l1 · ‖θ‖₁` to the summed check loss, for the first variable in `on`.
    """

    q: float = 0.5
    on: str | tuple[str, ...] | list[str] = "beta"
    l1: float = 0.0

    def __post_init__(self) -> None:
        require_positive("q", self.q)
        if self.q >= 1:
            raise ValueError(f"q must lie between 0 and 1; got {self.q!r}.")
        require_positive("l1", self.l1, or_zero=True)

    def problem(self, likelihood: Likelihood) -> Problem:
        return _QuantileProblem(likelihood, self)


class _QuantileProblem(Problem):
    tolerates = ("hinge", "kink")
    needs_identification = False

    def __init__(self, likelihood: Likelihood, settings: Quantile) -> None:
        names = [settings.on] if isinstance(settings.on, str) else list(settings.on)
        indices = [coefficient_indices(likelihood, name) for name in names]
        super().__init__(likelihood, likelihood.loss(priors=True, except_on=names))
        layout = likelihood.layout
        if (
            len(layout.blocks) > 1
            or layout.is_discrete.any()
            or layout.n_rows < layout.size
            or not likelihood.has_independent_rows
        ):
            raise ModelError("Quantile needs one continuous variable with independent rows.")
        self.q, self.on = settings.q, np.concatenate(indices)
        self.others = np.setdiff1d(np.arange(likelihood.start.size), self.on)
        self.l1 = settings.l1 * (np.arange(self.on.size) < indices[0].size)
        self.offset, self.design = self._linear_predictor()
        self._units = np.maximum(np.abs(self.design).max(axis=0), 1e-300)
        if not settings.l1 and np.linalg.matrix_rank(self.design / self._units) < self.on.size:
            raise ModelError(
                f"The data cannot identify {names[0]!r}: its columns are collinear. Drop some, "
                "or set l1."
            )
        self._require_quantile()

    def _linear_predictor(self) -> tuple[Array, Array]:
        """The distribution's parameter that is an affine function of `on`, and of nothing else."""
        likelihood, rv = self.likelihood, self.likelihood.graphs.random[0]
        generic, shape = self.loss.generic_points[0], likelihood.layout.blocks[0].shape
        points = np.vstack([np.zeros(generic.size), np.eye(generic.size)[self.on], generic])
        points[:-1, self.others] = likelihood.start[self.others]
        for graph in rv.owner.inputs:
            if isinstance(graph, pt.TensorVariable) and graph.dtype.startswith("float"):
                tape = likelihood.inputs.lower([pt.broadcast_to(graph, shape).ravel()])
                if tape.depends_on("theta") and not tape.depends_on("rng"):
                    (values,) = tape(theta=points)
                    offset, design = values[0], (values[1:-1] - values[0]).T
                    if design.any() and np.allclose(
                        offset + design @ generic[self.on], values[-1], rtol=1e-9, atol=1e-12
                    ):
                        return offset, design
        raise ModelError(
            "Quantile found no location that is linear in the variables named by on=. "
            "Name every variable of the linear predictor, the intercept included."
        )

    def _require_quantile(self) -> None:
        rng, n = np.random.default_rng(0), len(self.offset)
        for theta in self.loss.generic_points:
            draws = self.likelihood.simulate_roughly(theta)(rng, 1 + 100_000 // n)
            share = np.mean(draws < self.offset + self.design @ theta[self.on])
            if abs(share - self.q) > 6 * np.sqrt(self.q * (1 - self.q) / draws.size):
                raise ModelError(
                    f"The model's {self.q:g}-quantile is not its linear predictor: a share of "
                    f"about {share:.2f} lies below that. Use that q, or a likelihood such as "
                    "AsymmetricLaplace(q=...)."
                )

    def _regress(self, x: Array) -> tuple[Array, Array, bool]:
        """Coefficients, residuals that are exactly zero on the fit, and whether the fit is unique."""
        response = x - self.offset
        scale = np.median(np.abs(response - np.median(response))) or 1.0
        penalised = np.flatnonzero(self.l1)
        # The dual program. A penalty is one more row for each coefficient, with a symmetric loss.
        rows = np.vstack([self.design, np.diag(self.l1)[penalised]])
        target = np.concatenate([response, np.zeros(penalised.size)])
        bounds = np.repeat([[self.q - 1, self.q], [-1, 1]], [x.size, penalised.size], axis=0)
        program = optimize.linprog(
            -target / scale,
            A_eq=sparse.csr_array((rows / self._units).T),
            b_eq=np.zeros(self.on.size),
            bounds=bounds,
            method="highs-ds",
        )
        if not program.success:
            raise ModelError(
                f"The quantile fit's linear program was not solved: {program.message} "
                "Rescale the covariates, or drop those that repeat others."
            )
        beta = -program.eqlin.marginals * scale / self._units
        residuals = target - rows @ beta
        on_fit = np.abs(residuals) <= _ON_THE_FIT * scale + 1e-13 * np.abs(target)
        beta[penalised[on_fit[x.size :]]] = 0
        is_interior = np.abs(program.x[:, None] - bounds).min(axis=1) > 1e-9
        is_unique = is_interior.sum() == on_fit.sum() == self.on.size
        return beta, np.where(on_fit, 0.0, residuals)[: x.size], bool(is_unique)

    def _fit_others(self, objective: Objective, beta: Array, goal: Goal | None = None) -> Array:
        start = self.likelihood.start.copy()
        start[self.on] = beta
        near = minimize(objective.untilted(), start, self.others, tolerance=1e-2).points
        return minimize(objective, near, self.others, goal=goal).points

    def solve(self, objective: Objective) -> Solution:
        beta, residuals, is_unique = self._regress(objective.x[0])
        kept, fitted = residuals != 0, self.offset + self.design @ beta
        moving = replace(objective, kept=kept[None])
        point = settle(moving, self._fit_others(moving, beta)[0], Face(self.others))
        return Solution(
            point,
            kept,
            lower=np.where(residuals > 0, fitted, -np.inf),
            upper=np.where(residuals < 0, fitted, np.inf),
            failure=None
            if kept.any()
            else "The quantile fit passes through every row. Use a larger l1.",
            warnings=() if is_unique else (_NOT_UNIQUE,),
            details={"fixed_rows": np.flatnonzero(~kept).tolist()},
        )

    def always_returns(self, solution: Solution) -> bool:
        return self.others.size == 0 and not solution.warnings

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        assert solution.kept is not None
        moving = replace(objective, kept=np.tile(solution.kept, (len(objective), 1)))
        returns = goal.is_reached(self._fit_others(moving, goal.theta[self.on], goal))
        # The signs of the residuals fix a unique solution, so only a tied one needs solving again.
        if solution.warnings:
            returns &= [
                np.array_equal(self._regress(x)[1] != 0, solution.kept) for x in objective.x
            ]
        return returns
