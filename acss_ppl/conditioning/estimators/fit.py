"""Draws the noise, and solves the perturbed problem.

For data X and any estimator's `Problem`, this gives what the copies are conditioned on:

    b ~ N(0, Σ),    θ̂ = argmin L(θ; X) + bᵀθ,    ĝ = ∇L(θ̂; X) + b,

each of shape (d,). The minimum is taken under the estimator's penalty or constraints; without any,
ĝ = 0. This is equation (3) of the paper. If θ̂ is no strict second-order stationary point (SSOSP), the
paper sets every copy equal to X, so that p = 1. The noise is never drawn again.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, NoVerdict
from acss_ppl.base.matrices import unit_diagonal
from acss_ppl.conditioning.estimators.noise import (
    LARGE_NOISE,
    MAX_NOISE,
    NoiseSetting,
    covariance_root,
    in_standard_errors,
    whitener_of,
)
from acss_ppl.conditioning.estimators.problem import Problem, Solution
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.structure.latents import find_latents

_NEARLY_SINGULAR = 1e-7
"""A unit-diagonal Hessian with a smaller eigenvalue is worth the costly test of identification."""
_UNIDENTIFIED = 1e-10
"""A smaller singular value of the scores, each scaled to unit length, is zero but for rounding."""
_SPARE_DATA_SETS = 30
"""The test of identification simulates this many more data sets than there are parameters."""


@dataclass(frozen=True)
class Fit:
    """Everything that the copies of one data set are conditioned on."""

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
    """Why the fit is no SSOSP, if it is none."""
    warnings: tuple[str, ...] = ()

    @property
    def theta(self) -> Array:
        """θ̂, on the unconstrained scale."""
        return self.solution.point.theta


@runtime_checkable
class Releases(Protocol):
    """A problem whose fit is no perturbed minimum, and which makes its own `Fit`."""

    def release(
        self, x: Array, setting: NoiseSetting, rng: np.random.Generator, run_options: RunOptions
    ) -> Fit:
        """Return the fit to one data set."""


def perturbed_fit(
    problem: Problem,
    x: Array,
    setting: NoiseSetting,
    rng: np.random.Generator,
    run_options: RunOptions | None = None,
) -> Fit:
    """Return the noisy fit to one data set. A fit that is no SSOSP says why in its `failure`.

    Raises a ModelError if the parameters are not identified.
    """
    if isinstance(problem, Releases):
        return problem.release(x, setting, rng, run_options or RunOptions())
    size = problem.likelihood.start.size
    if setting.sigma is not None:
        noise_root = np.eye(size) * setting.sigma / np.sqrt(size)
    else:
        unperturbed = problem.solve(problem.objective(x, np.zeros(size)))
        if not unperturbed.is_ssosp:
            return _failed(problem, unperturbed, setting, is_perturbed=False)
        hessian_root = covariance_root(_hessian(problem, unperturbed, x))
        tau = setting.noise or problem.default_noise(x, unperturbed, hessian_root)
        setting = NoiseSetting(noise=tau)
        noise_root = tau * hessian_root

    tilt = noise_root @ rng.normal(size=size)
    solution = problem.solve(problem.objective(x, tilt))
    if not solution.is_ssosp:
        return _failed(problem, solution, setting, is_perturbed=True)
    theta = solution.point.theta
    hessian = _hessian(problem, solution, x)
    if problem.needs_identification and _is_nearly_singular(hessian):
        _require_identified(problem)

    _, (gradient,) = _on_kept_rows(problem, solution, x, tilt).value_and_score(theta[None])
    # A little of the diagonal makes the distance positive in every direction, even when d > n.
    metric_root = covariance_root(hessian + 1e-9 * np.diag(np.abs(np.diag(hessian))))
    goal = None if problem.always_returns(solution) else Goal(theta, metric_root @ metric_root.T)
    warnings = _noise_warnings(problem, setting, noise_root, metric_root)
    whitener = whitener_of(noise_root)
    return Fit(problem, solution, gradient, whitener, goal, setting, warnings=warnings)


def _is_nearly_singular(hessian: Array) -> bool:
    return bool(np.linalg.eigvalsh(unit_diagonal(hessian)[0])[0] < _NEARLY_SINGULAR)


def _noise_warnings(
    problem: Problem, setting: NoiseSetting, noise_root: Array, hessian_root: Array
) -> tuple[str, ...]:
    """Warn of a large noise, and give no verdict under a huge one. No default is either."""
    # Only where the Hessian alone gives the standard errors can sigma be held against them.
    if setting.noise is None and not problem.needs_identification:
        return ()
    noise = round(setting.noise or in_standard_errors(noise_root, hessian_root), 2)
    limit = round(max(LARGE_NOISE, problem.base_noise), 2)  # A sparse fit's default may be large.
    if noise > MAX_NOISE:
        reason = (
            f"The noise is {noise:.3g} standard errors. Above {MAX_NOISE:g} the copies are drawn so "
            "far from the fit that a right model is rejected at several times the level. Leave out "
            f"noise= and sigma=, or keep the noise under {limit:.3g}."
        )
        return (NoVerdict(reason),)
    if noise > limit:
        return (
            f"The noise is {noise:.3g} standard errors. Above {limit:.3g} a right model can be "
            "rejected far more often than the level says. Use less, or measure the level with "
            "calibrate.",
        )
    return ()


def _on_kept_rows(problem: Problem, solution: Solution, x: Array, tilt: Array) -> Objective:
    """Return the objective of one data set, with the linear term `tilt`, on the rows that
    `solution` keeps.
    """
    kept = None if solution.kept is None else solution.kept[None]
    return Objective(problem.loss, x[None], tilt[None], kept)


def _hessian(problem: Problem, solution: Solution, x: Array) -> Array:
    """Return the (d, d) Hessian of the loss of `x` at the solution, on the rows that it keeps."""
    theta = solution.point.theta
    return _on_kept_rows(problem, solution, x, np.zeros(theta.size)).hessian(theta[None])[0]


def _failed(
    problem: Problem, solution: Solution, setting: NoiseSetting, *, is_perturbed: bool
) -> Fit:
    """Return the `Fit` for a solution that is no SSOSP, with the cause in words and NaN for the gradient.

    `is_perturbed` says whether the noise had been added. A model that must be identified, and is not,
    raises instead.
    """
    if problem.needs_identification:
        _require_identified(problem)
    cause = solution.failure or _explain(problem, solution, is_perturbed)
    size = solution.point.theta.size
    failure = (
        f"The fit is no strict second-order stationary point (SSOSP), so the p-value is 1. {cause}"
    )
    return Fit(
        problem,
        solution,
        gradient=np.full(size, np.nan),
        whitener=np.eye(size),
        goal=None,
        setting=setting,
        failure=failure,
    )


def _explain(problem: Problem, solution: Solution, is_perturbed: bool) -> str:
    """Return which estimate has no strict minimum, the likely cause, and what to try."""
    likelihood = problem.likelihood
    # The direction in θ along which the minimum fails.
    weakest = solution.point.weakest
    assert weakest is not None
    cause = f"The estimate of {likelihood.names_of(weakest)} does not settle at a finite value"
    if not problem.loss.has_priors:
        advice = (
            "Separated classes, an empty category or a parameter at the edge of its range do this. "
            "Use estimator=MAP() with proper priors."
        )
    elif is_perturbed and find_latents(likelihood):
        advice = "The plain mode exists, but the noise carries the fit away from it."
    elif not likelihood.graphs.in_likelihood.all():  # The model has hyperparameters.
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
    """Raise if some direction in θ changes neither the distribution of the data nor the prior.

    Along such a direction the scores of all simulated data sets agree, and the prior's Hessian is
    zero. So it is in the null space of the two stacked.
    """
    likelihood = problem.likelihood
    loss = problem.loss
    # One θ near the start, but without its zeros and ties, which would hide the model's structure.
    theta = loss.generic_points[:1]
    count = theta.size + _SPARE_DATA_SETS
    draws = likelihood.simulate_roughly(theta[0])(np.random.default_rng(0), count)
    with np.errstate(all="ignore"):
        _, scores = loss.value_and_score(theta.repeat(count, axis=0), draws, prior_weight=0.0)
        (with_prior,) = loss.hessian(theta, draws[:1])
        (without_prior,) = loss.hessian(theta, draws[:1], prior_weight=0.0)
        stacked = np.vstack([scores - scores.mean(axis=0), with_prior - without_prior])
    if not np.isfinite(stacked).all():
        return
    norms = np.linalg.norm(stacked, axis=0)
    scaled = stacked / np.where(norms > 0, norms, 1)
    _, singular_values, directions = np.linalg.svd(scaled, full_matrices=False)
    null_space = directions[singular_values < _UNIDENTIFIED]
    if null_space.size:
        names = likelihood.names_of(np.abs(null_space).max(axis=0))
        remedy = "use estimator=MAP() with proper priors"
        if loss.has_priors:
            remedy = "give them proper priors"
        raise ModelError(
            f"The data cannot identify {names}: different values give the same likelihood. "
            f"Remove what is redundant, or {remedy}."
        )
