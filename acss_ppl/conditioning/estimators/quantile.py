"""Quantile regression, solved exactly as a linear program.

With a design Z of shape (n, k) and the check loss ρ_q(r) = r · (q − 1{r < 0}),

    β̂ = argmin Σ ρ_q(xᵢ − offsetᵢ − zᵢᵀβ) + l1 · ‖β‖₁.

Its optimality conditions involve only which rows lie on the fit, and on which side the others lie. So
the copies keep the former fixed and the latter on their sides, and β̂ needs no noise. This is section
A.5 of the paper. Any other parameter, such as a scale, gets a perturbed fit on the rows that move.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from scipy import optimize, sparse

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, require_positive
from acss_ppl.conditioning.estimators.problem import Problem, Solution, coefficient_indices
from acss_ppl.conditioning.estimators.smooth import ROUGH_TOLERANCE
from acss_ppl.conditioning.estimators.solvers.descent import minimize
from acss_ppl.conditioning.estimators.solvers.face import Face, settle
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.model.likelihood.likelihood import Likelihood

_ON_THE_FIT = 1e-8
"""The paper's ε: a residual below this share of the typical one counts as zero."""
_INTERIOR = 1e-9
"""A dual variable farther than this from its bounds is strictly inside them."""
_SIMULATED_VALUES = 100_000
_MAX_Z_SCORE = 6
"""Of the share of simulated values below the predictor. Chance passes it once in 500 million."""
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
    q
        The quantile, between 0 and 1.
    on
        The variable, or variables, in the linear predictor.
    l1
        Adds `l1 · ‖θ‖₁` to the summed check loss, for the first variable in `on`.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> median = acss.Quantile(0.5, on=["intercept", "slope"])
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
        """Return the quantile problem, or raise if the model's q-quantile is not linear in `on`."""
        return _QuantileProblem(likelihood, self)


@dataclass(frozen=True)
class _Regression:
    beta: Array
    residuals: Array
    """Exactly zero for the rows on the fit."""
    is_unique: bool


class _QuantileProblem(Problem):
    tolerates = ("hinge", "kink")
    needs_identification = False

    def __init__(self, likelihood: Likelihood, settings: Quantile) -> None:
        names = [settings.on] if isinstance(settings.on, str) else list(settings.on)
        indices = [coefficient_indices(likelihood, name) for name in names]
        super().__init__(likelihood, likelihood.loss(priors=True, except_on=names))
        layout = likelihood.layout
        is_one_column = len(layout.blocks) == 1 and layout.n_rows == layout.size
        if not is_one_column or layout.is_discrete.any() or not likelihood.has_independent_rows:
            raise ModelError("Quantile needs one continuous variable with independent rows.")
        self.q = settings.q
        self.on = np.concatenate(indices)
        self.others = np.setdiff1d(np.arange(likelihood.start.size), self.on)
        # The weight of each coefficient: only those of the first variable are penalised.
        self.l1 = settings.l1 * (np.arange(self.on.size) < indices[0].size)
        self.offset, self.design = self._linear_predictor()
        self._units = np.maximum(np.abs(self.design).max(axis=0), 1e-300)
        if not settings.l1 and np.linalg.matrix_rank(self.design / self._units) < self.on.size:
            raise ModelError(
                f"The data cannot identify {names[0]!r}: its columns are collinear. Drop some, "
                "or set l1."
            )
        self._require_quantile()

    def solve(self, objective: Objective) -> Solution:
        """Fit the quantile regression to one data set, and then any other parameters with β held.

        Rows on the fit are held fixed in the copies. Each other row is bounded to its side of the fit.
        """
        regression = self._regress(objective.x[0])
        is_off_the_fit = regression.residuals != 0
        fitted = self.offset + self.design @ regression.beta
        moving = replace(objective, kept=is_off_the_fit[None])
        (theta,) = self._fit_others(moving, regression.beta)
        failure = "The quantile fit passes through every row. Use a larger l1."
        return Solution(
            settle(moving, theta, Face(self.others)),
            kept=is_off_the_fit,
            lower=np.where(regression.residuals > 0, fitted, -np.inf),
            upper=np.where(regression.residuals < 0, fitted, np.inf),
            failure=None if is_off_the_fit.any() else failure,
            warnings=() if regression.is_unique else (_NOT_UNIQUE,),
            details={"fixed_rows": np.flatnonzero(~is_off_the_fit).tolist()},
        )

    def always_returns(self, solution: Solution) -> bool:
        """Tell whether the residuals' signs alone fix the fit: it is unique, and β is all of θ."""
        return self.others.size == 0 and _NOT_UNIQUE not in solution.warnings

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        """Tell, for each data set of `objective`, whether solving again would give the fit `goal`."""
        assert solution.kept is not None
        beta = goal.theta[self.on]
        moving = replace(objective, kept=np.tile(solution.kept, (len(objective), 1)))
        returns = goal.is_reached(self._fit_others(moving, beta, goal))
        # The signs of the residuals fix a unique solution, so only a tied one needs solving again.
        if _NOT_UNIQUE in solution.warnings:
            returns &= [self._finds_vertex(x, beta, solution.kept) for x in objective.x]
        return returns

    def _finds_vertex(self, x: Array, beta: Array, is_off_the_fit: Array) -> bool:
        """Return whether the program, solved for `x`, has these rows off the fit and these zeros."""
        fresh = self._regress(x)
        is_penalised = self.l1 > 0
        has_same_zeros = np.array_equal(fresh.beta[is_penalised] == 0, beta[is_penalised] == 0)
        return has_same_zeros and np.array_equal(fresh.residuals != 0, is_off_the_fit)

    def _linear_predictor(self) -> tuple[Array, Array]:
        """Return the offset and design of the distribution's parameter that is affine in `on` alone.

        Each parameter is read at β = 0 and at each unit vector, and then tested at a generic θ.
        """
        likelihood = self.likelihood
        shape = likelihood.layout.blocks[0].shape
        generic = self.loss.generic_points[0]
        points = np.vstack([np.zeros(generic.size), np.eye(generic.size)[self.on], generic])
        points[:-1, self.others] = likelihood.start[self.others]
        for graph in likelihood.graphs.random[0].owner.inputs:
            if not (isinstance(graph, pt.TensorVariable) and graph.dtype.startswith("float")):
                continue
            tape = likelihood.inputs.lower([pt.broadcast_to(graph, shape).ravel()])
            if not tape.depends_on("theta") or tape.depends_on("rng"):
                continue
            (values,) = tape(theta=points)
            offset = values[0]
            design = (values[1:-1] - offset).T
            predicted = offset + design @ generic[self.on]
            if design.any() and np.allclose(predicted, values[-1], rtol=1e-9, atol=1e-12):
                return offset, design
        raise ModelError(
            "Quantile found no location that is linear in the variables named by on=. "
            "Name every variable of the linear predictor, the intercept included."
        )

    def _require_quantile(self) -> None:
        """Raise unless a share q of simulated data falls below the linear predictor."""
        rng = np.random.default_rng(0)
        count = 1 + _SIMULATED_VALUES // len(self.offset)
        for theta in self.loss.generic_points:
            draws = self.likelihood.simulate_roughly(theta)(rng, count)
            share = np.mean(draws < self.offset + self.design @ theta[self.on])
            standard_error = np.sqrt(self.q * (1 - self.q) / draws.size)
            if abs(share - self.q) > _MAX_Z_SCORE * standard_error:
                raise ModelError(
                    f"The model's {self.q:g}-quantile is not its linear predictor: a share of "
                    f"about {share:.2f} lies below that. Use that q, or a likelihood such as "
                    "AsymmetricLaplace(q=...)."
                )

    def _regress(self, x: Array) -> _Regression:
        """Solve the dual program: maximise xᵀa subject to Zᵀa = 0 and q − 1 ≤ a ≤ q.

        β̂ is the multiplier of its equations. A penalised coefficient is one more row, with a response
        of zero and −1 ≤ a ≤ 1. The fit is unique if k rows lie on it, each with a inside its bounds.
        """
        response = x - self.offset
        scale = np.median(np.abs(response - np.median(response))) or 1.0
        penalised = np.flatnonzero(self.l1)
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
        is_on_the_fit = np.abs(residuals) <= _ON_THE_FIT * scale + 1e-13 * np.abs(target)
        beta[penalised[is_on_the_fit[x.size :]]] = 0
        is_interior = np.abs(program.x[:, None] - bounds).min(axis=1) > _INTERIOR
        is_unique = is_interior.sum() == is_on_the_fit.sum() == self.on.size
        residuals[is_on_the_fit] = 0
        return _Regression(beta, residuals[: x.size], bool(is_unique))

    def _fit_others(self, objective: Objective, beta: Array, goal: Goal | None = None) -> Array:
        """Return whole θs with this β, and the other parameters at each data set's perturbed fit."""
        start = self.likelihood.start.copy()
        start[self.on] = beta
        rough = minimize(objective.untilted(), start, self.others, tolerance=ROUGH_TOLERANCE)
        return minimize(objective, rough.points, self.others, goal=goal).points
