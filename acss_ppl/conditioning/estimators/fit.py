"""Draws the noise and solves the perturbed problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.base.matrices import unit_diagonal
from acss_ppl.conditioning.estimators.noise import (
    LARGE_NOISE,
    NoiseSetting,
    covariance_root,
    in_standard_errors,
    whitener_of,
)
from acss_ppl.conditioning.estimators.problem import Problem, Solution
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.model.posterior.chains import Effort
from acss_ppl.model.structure.latents import find_latents

_NEARLY_SINGULAR = 1e-7
"""A unit-diagonal Hessian with a smaller eigenvalue is worth the costly test of identification."""


@dataclass(frozen=True)
class Fit:
    problem: Problem
    solution: Solution
    gradient: Array
    """ĝ = ∇L(θ̂; X) + b."""
    whitener: Array
    """W, with WᵀW = Σ⁻¹."""
    goal: Goal | None
    """What a fresh solve must reach; None where it always does."""
    setting: NoiseSetting
    failure: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def theta(self) -> Array:
        return self.solution.point.theta


@runtime_checkable
class Releases(Protocol):
    """A problem whose fit is no perturbed minimum."""

    def release(
        self, x: Array, setting: NoiseSetting, rng: np.random.Generator, effort: Effort
    ) -> Fit: ...


def perturbed_fit(
    problem: Problem,
    x: Array,
    setting: NoiseSetting,
    rng: np.random.Generator,
    effort: Effort | None = None,
) -> Fit:
    if isinstance(problem, Releases):
        return problem.release(x, setting, rng, effort or Effort())
    size = problem.likelihood.start.size
    if setting.sigma is not None:
        root = np.eye(size) * setting.sigma / np.sqrt(size)
    else:
        plain = problem.solve(problem.objective(x, np.zeros(size)))
        if not plain.is_ssosp:
            return _failed(problem, plain, setting, is_perturbed=False)
        root = covariance_root(_hessian(problem, plain, x))
        noise = setting.noise or problem.default_noise(x, plain, root)
        setting, root = NoiseSetting(noise=noise), noise * root
    tilt = root @ rng.normal(size=size)
    solution = problem.solve(problem.objective(x, tilt))
    if not solution.is_ssosp:
        return _failed(problem, solution, setting, is_perturbed=True)
    theta, hessian = solution.point.theta, _hessian(problem, solution, x)
    if (
        problem.needs_identification
        and np.linalg.eigvalsh(unit_diagonal(hessian)[0])[0] < _NEARLY_SINGULAR
    ):
        _require_identified(problem)
    gradient = _on_kept_rows(problem, solution, x, tilt).value_and_score(theta[None])[1][0]
    # A little of the diagonal makes the distance positive in every direction, even when d > n.
    metric_root = covariance_root(hessian + 1e-9 * np.diag(np.abs(np.diag(hessian))))
    goal = None if problem.always_returns(solution) else Goal(theta, metric_root @ metric_root.T)
    warnings = _if_too_large(problem, setting, root, metric_root)
    return Fit(problem, solution, gradient, whitener_of(root), goal, setting, warnings=warnings)


def _if_too_large(
    problem: Problem, setting: NoiseSetting, root: Array, hessian_root: Array
) -> tuple[str, ...]:
    # Only where the Hessian alone gives the standard errors can sigma be held against them.
    if setting.noise is None and not problem.needs_identification:
        return ()
    noise = round(setting.noise or in_standard_errors(root, hessian_root), 2)
    limit = round(max(LARGE_NOISE, problem.base_noise), 2)  # A sparse fit's default may be large.
    if noise <= limit:
        return ()
    return (
        f"The noise is {noise:.3g} standard errors. Above {limit:.3g} a right model can be rejected "
        "far more often than the level says. Use less, or measure the level with calibrate.",
    )


def _on_kept_rows(problem: Problem, solution: Solution, x: Array, tilt: Array) -> Objective:
    return Objective(
        problem.loss, x[None], tilt[None], None if solution.kept is None else solution.kept[None]
    )


def _hessian(problem: Problem, solution: Solution, x: Array) -> Array:
    theta = solution.point.theta
    return _on_kept_rows(problem, solution, x, np.zeros(theta.size)).hessian(theta[None])[0]


def _failed(
    problem: Problem, solution: Solution, setting: NoiseSetting, *, is_perturbed: bool
) -> Fit:
    if problem.needs_identification:
        _require_identified(problem)
    cause = solution.failure or _explain(problem, solution, is_perturbed)
    size = solution.point.theta.size
    failure = (
        f"The fit is no strict second-order stationary point (SSOSP), so the p-value is 1. {cause}"
    )
    return Fit(problem, solution, np.full(size, np.nan), np.eye(size), None, setting, failure)


def _explain(problem: Problem, solution: Solution, is_perturbed: bool) -> str:
    likelihood, weakest = problem.likelihood, solution.point.weakest
    assert weakest is not None
    cause = f"The estimate of {likelihood.names_of(weakest)} does not settle at a finite value"
    if not problem.loss.has_priors:
        advice = (
            "Separated classes, an empty category or a parameter at the edge of its range do this. "
            "Use estimator=MAP() with proper priors."
        )
    elif is_perturbed and find_latents(likelihood):
        advice = "The plain mode exists, but the noise carries the fit away from it."
    elif not likelihood.graphs.in_likelihood.all():
        advice = (
            "In a centred hierarchical model the groups' scale collapses to zero when the data say "
            "little about each group. Write the model in non-centred form."
        )
    else:
        advice = "Use firmer priors or a stronger penalty, or give the parameters an initval=."
    advice += " Or use estimator=Posterior(), which needs no mode."
    if is_perturbed:
        return f"{cause} once the noise is added. Try a smaller noise or sigma. {advice}"
    return f"{cause}. {advice}"


def _require_identified(problem: Problem) -> None:
    """Raise if some direction in θ changes neither the distribution of the data nor the prior."""
    likelihood, loss = problem.likelihood, problem.loss
    theta = loss.generic_points[:1]
    count = theta.size + 30
    draws = likelihood.simulate_roughly(theta[0])(np.random.default_rng(0), count)
    with np.errstate(all="ignore"):
        scores = loss.value_and_score(theta.repeat(count, axis=0), draws, prior_weight=0.0)[1]
        prior = (
            loss.hessian(theta, draws[:1])[0] - loss.hessian(theta, draws[:1], prior_weight=0.0)[0]
        )
        rows = np.vstack([scores - scores.mean(axis=0), prior])
    if not np.isfinite(rows).all():
        return
    norms = np.linalg.norm(rows, axis=0)
    _, values, vectors = np.linalg.svd(rows / np.where(norms > 0, norms, 1), full_matrices=False)
    if values[-1] < 1e-10:
        remedy = (
            "give them proper priors"
            if loss.has_priors
            else "use estimator=MAP() with proper priors"
        )
        raise ModelError(
            "The data cannot identify "
            f"{likelihood.names_of(np.abs(vectors[values < 1e-10]).max(axis=0))}: "
            f"different values give the same likelihood. Remove what is redundant, or {remedy}."
        )
