"""The one conditional density that every estimator shares.

    p(x) ∝ f(x_J; θ̂) · exp(−½‖W(ĝ − ∇L_J(θ̂; x))‖²) · det(Uᵀ(∇²L_J(θ̂; x) + C)U) · 1{SSOSP}

Here J marks the rows that move, and WᵀW is the noise's precision. The k columns of U, of shape (d, k),
span the directions in which θ̂ is free, and C, of shape (d, d), is the curvature of the penalty or of the
active constraints. The indicator asks that the reduced Hessian be positive definite, that x respect the
estimator's bounds, and that the solver, run on x, return θ̂.

This is the paper's sampling density for a penalised fit. Its densities for constrained, trimmed and
quantile fits differ only in J, U and C, which docs/technical/method.md tabulates. Data sets are the rows
of an array of shape (m, n).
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
from acss_ppl.conditioning.density.simulated import with_new_latents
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
    """The density of the copies of one data set, given its noisy fit.

    Parameters
    ----------
    fit
        What the copies are conditioned on.
    observed
        The data, of shape (n,).
    rng
        It seeds the reference draws.
    truth
        A θ that takes the place of θ̂ in f(x_J; ·) alone. With the true θ the copies are exactly
        exchangeable with the data, which the oracle test uses.

    Attributes
    ----------
    lower, upper
        Each entry's bounds, from the model's support and from the estimator, of shape (n,).
    is_continuous
        Whether x has no discrete entries and no point masses.
    has_constant_determinant
        Whether the determinant is free of x, and can be skipped.
    """

    likelihood: Likelihood

    def __init__(
        self, fit: Fit, observed: Array, rng: np.random.Generator, truth: Array | None = None
    ) -> None:
        solution = fit.solution
        self.fit = fit
        self.likelihood = fit.problem.likelihood
        super().__init__(self.likelihood.layout, observed, rng)
        self.factors = Factors(fit, fit.theta if truth is None else truth)
        self.moving = self.factors.kept[self.layout.row_of_entry]
        self.warnings = list(solution.warnings)
        self.details = solution.details

        self.support = self.likelihood.support_at(self.factors.generating_theta)
        self.lower = self.support.lower
        self.upper = self.support.upper
        if solution.lower is not None:
            self.lower = np.maximum(self.lower, solution.lower)
        if solution.upper is not None:
            self.upper = np.minimum(self.upper, solution.upper)
        self.is_restricted = solution.lower is not None or solution.row_floor is not None
        self.is_continuous = not (self.layout.is_discrete.any() or self.support.atoms.size)
        n_free_directions = solution.point.basis.shape[1]
        # A canonical exponential family's Hessian is free of x.
        self.has_constant_determinant = n_free_directions == 0 or fit.problem.is_canonical

    @property
    def factored(self) -> FittedDensity:
        """This density itself, since it is a likelihood times factors."""
        return self

    @cached_property
    def structure(self) -> Structure:
        """The model's covariates, and for a posterior draw its latent variables too."""
        problem = self.fit.problem
        return structure_of(self.likelihood, problem.hierarchy if problem.is_a_draw else None)

    @cached_property
    def fitted_model(self) -> FittedModel:
        """What a refit minimises: the estimator's own loss, or for a draw the log posterior's negative."""
        problem = self.fit.problem
        loss = self.likelihood.loss(priors=True) if problem.is_a_draw else problem.loss
        return FittedModel(problem.hierarchy, loss, self.fit.theta, problem.is_a_draw)

    def latent_copies(self, n_copies: int, seed: int) -> ReferenceSet | None:
        """Return copies with new latent values, or None unless the fit is a draw that has some to test."""
        if not self.fit.problem.is_a_draw:
            return None
        return with_new_latents(self, self.fitted_model, n_copies, seed)

    def strays(self, copies: Array) -> list[str]:
        """Return a reason for each variable whose copies leave the range of the model's own draws."""
        return copies_stray(self.likelihood, self.reference, self.observed, copies)

    def logp(self, x: Array) -> Array:
        """Return log p(x) up to a constant, of shape (m,), without the test in `solver_returns`."""
        keeps_fixed_rows = np.all((x == self.observed) | self.moving, axis=1)
        has_whole_counts = np.all((x % 1 == 0) | ~self.layout.is_discrete, axis=1)
        log_density = self.guide_logp(x) + self.deferred_logp(x)
        return np.where(keeps_fixed_rows & has_whole_counts, log_density, -np.inf)

    def guide_logp(self, x: Array) -> Array:
        """Return the log of the first two factors, the likelihood and the noise's density, of shape (m,)."""
        return nan_to_impossible(_in_batches(self.factors.guide, x))

    def log_likelihood(self, x: Array) -> Array:
        """Return log f(x_J; θ̂), of shape (m,)."""
        return nan_to_impossible(_in_batches(self.factors.log_likelihood, x))

    def residual(self, x: Array) -> Array:
        """Return W(ĝ − ∇L_J(θ̂; x)) for each data set: the noise that would lead to this fit, whitened."""
        return _in_batches(self.factors.residual, x)

    def deferred_logp(self, x: Array) -> Array:
        """Return the log determinant, of shape (m,).

        It is −∞ where the reduced Hessian is not positive definite, or a row is not admissible.
        """
        log_determinants = np.zeros(len(x))
        if not self.has_constant_determinant:
            for part in batches(len(x), self.fit.theta.size**2, 1 << 21):
                log_determinants[part] = log_det(self.reduced_hessian(x[part]))
        if self.is_restricted:
            return np.where(self.admissible_rows(x).all(axis=1), log_determinants, -np.inf)
        return log_determinants

    def reduced_hessian(self, x: Array) -> Array:
        """Return Uᵀ(∇²L_J(θ̂; x) + C)U for each data set, of shape (m, k, k)."""
        point = self.fit.solution.point
        # It builds a whole Hessian from `n_products` Hessian-vector products.
        plan = self.fit.problem.loss.plan

        def hessian_times(directions: Array) -> Array:
            return products(self.factors.hessian_product, directions, {"x": x})

        # A whole sparse Hessian may take fewer products than U has columns.
        if point.basis.shape[1] <= plan.n_products:
            projected = hessian_times(point.basis.T)
        else:
            projected = point.basis.T @ plan.hessians(hessian_times)
        return (projected + point.basis.T @ point.curvature) @ point.basis

    def admissible_rows(self, x: Array) -> Array:
        """Mark the rows that respect the bounds that the estimator conditions on, with shape (m, rows)."""
        solution = self.fit.solution
        allowed = np.ones((len(x), self.layout.n_rows), bool)
        if solution.lower is not None:
            allowed &= ((x >= self.lower) & (x <= self.upper)) | ~self.moving
        if solution.row_floor is not None:
            allowed &= self._rows_at_the_fit(x=x)[0] > solution.row_floor
        return allowed

    @cached_property
    def _rows_at_the_fit(self) -> Tape:
        return self.likelihood.rows.bind(theta=self.fit.theta)

    def solver_returns(self, x: Array) -> Array:
        """Mark the data sets on which the solver, given the noise b = ĝ − ∇L_J(θ̂; x), returns θ̂."""
        fit = self.fit
        if fit.goal is None or len(x) == 0:  # With no goal, the solver is known to return θ̂.
            return np.ones(len(x), bool)
        tilt = fit.gradient - _in_batches(self.factors.score, x)
        return fit.problem.returns_to(fit.problem.objective(x, tilt), fit.solution, fit.goal)

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Return draws from f(·; θ̂), conditional on nothing. Without a simulator they are approximate."""
        return self.likelihood.simulate_roughly(self.factors.generating_theta)(rng, count)

    def starts(self, count: int) -> Array:
        """Return admissible data sets to start a pilot, whose moving rows are simulated."""
        draws = np.where(self.moving, self.reference, self.observed)
        if not self.is_restricted:
            return draws[:count]
        # Each entry cycles through those of its draws that are admissible.
        is_valid = self.admissible_rows(draws)[:, self.layout.row_of_entry]
        n_valid = is_valid.sum(axis=0)
        valid_first = np.argsort(~is_valid, axis=0, kind="stable")
        picks = np.arange(count)[:, None] % np.maximum(n_valid, 1)
        chosen = np.take_along_axis(draws, np.take_along_axis(valid_first, picks, axis=0), axis=0)
        inside = self._inside_bounds(count)
        return np.where((n_valid <= 1) & np.isfinite(inside) & self.moving, inside, chosen)

    def _inside_bounds(self, count: int) -> Array:
        """Return values well within each entry's bounds, or NaN where it has none."""
        share = self.private_rng("starts").uniform(0.1, 0.9, (count, 1))
        width = self.reference.std(axis=0) if self.is_continuous else np.nan
        low = np.where(np.isfinite(self.lower), self.lower, self.upper - width)
        high = np.where(np.isfinite(self.upper), self.upper, self.lower + width)
        with np.errstate(invalid="ignore"):
            return low + share * (high - low)

    @property
    def exact(self) -> Draw | None:  # type: ignore[override]
        """Independent draws, if no score was released or the density is Gaussian; else None."""
        likelihood = self.likelihood
        # A whitener of zeros means that no entry of the score was released. Untested data that depend on x
        # would add a factor of their own.
        has_no_score = not self.fit.whitener.any() and not likelihood.held_data_depend_on_x
        if has_no_score and likelihood.simulator.exists:
            return likelihood.simulator.at(self.factors.generating_theta)
        return None if self._gaussian is None else self._gaussian.draw

    def linear(self, weights: Array) -> Any:
        """Return the SciPy distribution of weightsᵀx if the density is Gaussian, and else None."""
        return None if self._gaussian is None else self._gaussian.linear(weights)

    @cached_property
    def _gaussian(self) -> Gaussian | None:
        """The closed form, which needs a constant determinant, no indicator and no bounds."""
        is_plain = self.is_continuous and self.fit.goal is None and self.has_constant_determinant
        if not is_plain or self.is_restricted or np.isfinite([self.lower, self.upper]).any():
            return None
        reference = self.reference
        is_diagonal = (
            self.likelihood.has_independent_rows and self.layout.n_rows == self.layout.size
        )
        return linear_gaussian(self.factors, reference, is_diagonal)

    @cached_property
    def model_marginals(self) -> ModelMarginals:
        """The model's marginals, which can also be taken at each data set's own refit."""
        return ModelMarginals(self.likelihood, self.factors.generating_theta, self.reference)

    @cached_property
    def marginals(self) -> Marginals:
        """Each entry's distribution under f(·; θ̂)."""
        return self.model_marginals.at_the_fit

    @cached_property
    def refitted_residuals(self) -> RefittedResiduals | None:
        """The function that refits data sets and returns their residuals.

        It is None where the fit is penalised, constrained or trimmed, since a plain refit would undo that.
        """
        problem = self.fit.problem
        solution = self.fit.solution
        theta = self.fit.theta
        # θ̂ is free in every direction, and no row is held fixed.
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
        """Return each data set's residuals: at its own refit if there is one, and else at θ̂."""
        return (
            super().refitted(x)
            if self.refitted_residuals is None
            else self.refitted_residuals(x, self.fit.theta)
        )

    def own_fit(self) -> OwnFit:
        """Return the observed data at their best refit if there is one, and else at θ̂."""
        if self.refitted_residuals is None:
            return super().own_fit()
        return self.refitted_residuals.own_fit(self.observed, self.fit.theta)

    def emit(self) -> pm.Model:
        """Return the density as a PyMC model over the data, without the test in `solver_returns`."""
        return emit_fitted(
            self.factors,
            self.observed,
            self.moving,
            bounds=(self.lower, self.upper),
            has_atoms=self.support.atoms.size > 0,
        )

    def to_stan(self) -> PrintedProgram:
        """Return the density as a Stan program, without the test in `solver_returns`."""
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
    """Evaluate a tape of one output on each row of `x`, a batch at a time to bound the memory."""
    outputs = np.empty((len(x), *tape.outputs[0].shape))
    for part in batches(len(x), tape.width):
        (outputs[part],) = tape(x=x[part])
    return outputs
