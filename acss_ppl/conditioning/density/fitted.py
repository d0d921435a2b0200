"""The one conditional density that every estimator shares.

p(x) ∝ f(x_J; θ̂) · exp(−½‖W(ĝ − ∇L_J(θ̂; x))‖²) · det(Uᵀ(∇²L_J(θ̂; x) + C)U) · 1{SSOSP}
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array, batches, log_det, nan_to_impossible
from acss_ppl.checks.reference_set import ReferenceSet
from acss_ppl.conditioning.density.factors import Factors
from acss_ppl.conditioning.density.gaussian import Gaussian, linear_gaussian
from acss_ppl.conditioning.density.pymc_model import emit_fitted
from acss_ppl.conditioning.density.simulated import with_new_levels
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.estimators.fit import Fit
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.stan import PrintedProgram, print_density
from acss_ppl.model.guards.guards import copies_stray
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.loss import products
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.refit.refit import Refit
from acss_ppl.model.refit.residuals import FittedModel, OwnFit, RefittedResiduals
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.residuals.marginals import Marginals, ModelMarginals
from acss_ppl.model.structure.structure import Structure, structure_of


class FittedDensity(Target):
    likelihood: Likelihood

    def __init__(
        self, fit: Fit, observed: Array, rng: np.random.Generator, truth: Array | None = None
    ) -> None:
        """`truth` takes the place of θ̂ in f(x_J; ·) alone.

        With the true θ, copies are exactly exchangeable.
        """
        self.fit, self.likelihood, solution = fit, fit.problem.likelihood, fit.solution
        super().__init__(self.likelihood.layout, observed, rng)
        self.factors = Factors(fit, fit.theta if truth is None else truth)
        self.moving = self.factors.kept[self.layout.row_of_entry]
        self.warnings, self.details = list(solution.warnings), solution.details
        self.support = support = self.likelihood.support_at(self.factors.generating_theta)
        self.lower = (
            support.lower if solution.lower is None else np.maximum(support.lower, solution.lower)
        )
        self.upper = (
            support.upper if solution.upper is None else np.minimum(support.upper, solution.upper)
        )
        self.is_restricted = solution.lower is not None or solution.row_floor is not None
        self.is_continuous = not (self.layout.is_discrete.any() or support.atoms.size)
        self.has_constant_determinant = (
            solution.point.basis.shape[1] == 0 or fit.problem.is_canonical
        )

    @property
    def factored(self) -> FittedDensity:
        return self

    @cached_property
    def structure(self) -> Structure:
        problem = self.fit.problem
        return structure_of(self.likelihood, problem.hierarchy if problem.is_a_draw else None)

    @cached_property
    def fitted_model(self) -> FittedModel:
        problem = self.fit.problem
        loss = self.likelihood.loss(priors=True) if problem.is_a_draw else problem.loss
        return FittedModel(problem.hierarchy, loss, self.fit.theta, problem.is_a_draw)

    def level_copies(self, n_copies: int, seed: int) -> ReferenceSet | None:
        if not self.fit.problem.is_a_draw:
            return None
        return with_new_levels(self, self.fitted_model, n_copies, seed)

    def strays(self, copies: Array) -> list[str]:
        return copies_stray(self.likelihood, self.reference, self.observed, copies)

    def logp(self, x: Array) -> Array:
        possible = np.all((x == self.observed) | self.moving, axis=1) & np.all(
            (x % 1 == 0) | ~self.layout.is_discrete, axis=1
        )
        return np.where(possible, self.guide_logp(x) + self.deferred_logp(x), -np.inf)

    def guide_logp(self, x: Array) -> Array:
        return nan_to_impossible(_in_batches(self.factors.guide, x))

    def log_likelihood(self, x: Array) -> Array:
        return nan_to_impossible(_in_batches(self.factors.log_likelihood, x))

    def residual(self, x: Array) -> Array:
        """W(ĝ − ∇L): the noise that would lead from x to this fit, whitened."""
        return _in_batches(self.factors.residual, x)

    def deferred_logp(self, x: Array) -> Array:
        total = np.zeros(len(x))
        if not self.has_constant_determinant:
            for part in batches(len(x), self.fit.theta.size**2, 1 << 21):
                total[part] = log_det(self.reduced_hessian(x[part]))
        return (
            np.where(self.admissible_rows(x).all(axis=1), total, -np.inf)
            if self.is_restricted
            else total
        )

    def reduced_hessian(self, x: Array) -> Array:
        point, plan = self.fit.solution.point, self.fit.problem.loss.plan

        def times(directions: Array) -> Array:
            return products(self.factors.hessian_product, directions, {"x": x})

        along = (
            times(point.basis.T)
            if point.basis.shape[1] <= plan.n_products
            else point.basis.T @ plan.hessians(times)
        )
        return (along + point.basis.T @ point.curvature) @ point.basis

    def admissible_rows(self, x: Array) -> Array:
        """Which rows respect the bounds that the estimator conditions on."""
        solution, allowed = self.fit.solution, np.ones((len(x), self.layout.n_rows), bool)
        if solution.lower is not None:
            allowed &= ((x >= self.lower) & (x <= self.upper)) | ~self.moving
        if solution.row_floor is not None:
            allowed &= self._rows_at_the_fit(x=x)[0] > solution.row_floor
        return allowed

    @cached_property
    def _rows_at_the_fit(self) -> Tape:
        return self.likelihood.rows.bind(theta=self.fit.theta)

    def solver_returns(self, x: Array) -> Array:
        fit = self.fit
        if fit.goal is None or len(x) == 0:
            return np.ones(len(x), bool)
        tilt = fit.gradient - _in_batches(self.factors.score, x)
        return fit.problem.returns_to(fit.problem.objective(x, tilt), fit.solution, fit.goal)

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        return self.likelihood.simulate_roughly(self.factors.generating_theta)(rng, count)

    def starts(self, count: int) -> Array:
        draws = np.where(self.moving, self.reference, self.observed)
        if not self.is_restricted:
            return draws[:count]
        is_valid = self.admissible_rows(draws)[:, self.layout.row_of_entry]
        n_valid = is_valid.sum(axis=0)
        picks = np.arange(count)[:, None] % np.maximum(n_valid, 1)
        order = np.argsort(~is_valid, axis=0, kind="stable")
        chosen = np.take_along_axis(draws, np.take_along_axis(order, picks, axis=0), axis=0)
        inside = self._inside_bounds(count)
        return np.where((n_valid <= 1) & np.isfinite(inside) & self.moving, inside, chosen)

    def _inside_bounds(self, count: int) -> Array:
        """For a row that hardly any draw puts inside its bounds; NaN where it has none."""
        share = self.private_rng("starts").uniform(0.1, 0.9, (count, 1))
        width = self.reference.std(axis=0) if self.is_continuous else np.nan
        low = np.where(np.isfinite(self.lower), self.lower, self.upper - width)
        high = np.where(np.isfinite(self.upper), self.upper, self.lower + width)
        with np.errstate(invalid="ignore"):
            return low + share * (high - low)

    @property
    def exact(self) -> Draw | None:  # type: ignore[override]
        likelihood = self.likelihood
        has_no_score = not self.fit.whitener.any() and not likelihood.held_data_depend_on_x
        if has_no_score and likelihood.simulator.exists:
            return likelihood.simulator.at(self.factors.generating_theta)
        return None if self._gaussian is None else self._gaussian.draw

    def linear(self, weights: Array) -> Any:
        return None if self._gaussian is None else self._gaussian.linear(weights)

    @cached_property
    def _gaussian(self) -> Gaussian | None:
        is_plain = self.is_continuous and self.fit.goal is None and self.has_constant_determinant
        if not is_plain or self.is_restricted or np.isfinite([self.lower, self.upper]).any():
            return None
        return linear_gaussian(
            self.factors,
            self.reference,
            self.likelihood.has_independent_rows and self.layout.n_rows == self.layout.size,
        )

    @cached_property
    def model_marginals(self) -> ModelMarginals:
        return ModelMarginals(self.likelihood, self.factors.generating_theta, self.reference)

    @cached_property
    def marginals(self) -> Marginals:
        return self.model_marginals.at_the_fit

    @cached_property
    def stacks(self) -> RefittedResiduals | None:
        """None where the fit is penalised, confined or trimmed, since a plain refit would undo that."""
        problem, solution, theta = self.fit.problem, self.fit.solution, self.fit.theta
        is_plain = solution.point.basis.shape[1] == theta.size and solution.kept is None
        if not (problem.is_a_draw or (is_plain and not solution.point.curvature.any())):
            return None
        loss = self.fitted_model.loss
        thetas = np.broadcast_to(theta, (len(self.reference), theta.size))
        refit = partial(
            Refit, problem.hierarchy, loss, thetas, self.reference, integrates=problem.is_a_draw
        )
        return RefittedResiduals(self.model_marginals, refit)

    def refitted(self, x: Array) -> ResidualArrays:
        return super().refitted(x) if self.stacks is None else self.stacks(x, self.fit.theta)

    def own_fit(self) -> OwnFit:
        if self.stacks is None:
            return super().own_fit()
        return self.stacks.own_fit(self.observed, self.fit.theta)

    def emit(self) -> pm.Model:
        return emit_fitted(
            self.factors,
            self.observed,
            self.moving,
            (self.lower, self.upper),
            self.support.atoms.size > 0,
        )

    def to_stan(self) -> PrintedProgram:
        if not self.is_continuous:
            raise ValueError(
                "Stan has no discrete parameters, so it cannot hold discrete or censored data."
            )
        hessian: Any = (
            None if self.has_constant_determinant else self.factors.reduced_hessian_tape()
        )
        return print_density(
            self.factors.cheapest_guide(self.reference[0]),
            hessian,
            self.observed,
            self.moving,
            (self.lower, self.upper),
        )


def _in_batches(tape: Tape, x: Array) -> Array:
    out = np.empty((len(x), *tape.outputs[0].shape))
    for part in batches(len(x), tape.width):
        (out[part],) = tape(x=x[part])
    return out
