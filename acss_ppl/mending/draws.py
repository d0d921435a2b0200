"""Draws from a stage's posterior, from which its estimates and their intervals come.

The package's own sampler gives them, unless the data are large and every set of latent values has many
entries. Then the posterior is near normal, and sampling it would cost more than the whole search. The
top-level parameters φ are then drawn from Laplace's approximation, and the latent values u from theirs
given φ: about the profile path û(φ), with the inverse of their own Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from acss_ppl.base.arrays import Array
from acss_ppl.base.matrices import positive_inverse, unit_diagonal
from acss_ppl.mending.evidence import Mode
from acss_ppl.mending.linearization import MAX_LATENT_VALUES
from acss_ppl.model.adapters.dispatch import WithDensity
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.posterior.convergence import effective_draws
from acss_ppl.model.posterior.given import users_chains

N_DRAWS = 4000
"""The number of draws. An end of a 95% interval then has a Monte Carlo error of 0.04 standard deviations."""
_ENOUGH_ESS = 300
"""The sampler runs again until the judged parameters have this effective sample size."""
_MAX_RUNS = 3
"""The most runs of the sampler."""
_MAX_ENTRIES_JUDGED = 30
"""The number of top-level entries of θ whose effective sample size is judged."""
_MIN_ROWS = 1000
"""The fewest rows for which the posterior is taken as normal."""
_MIN_ROWS_A_PARAMETER = 10
"""The fewest rows for each top-level parameter, for the same."""
_MIN_GROUPS = 30
"""The fewest values in each latent variable, for the same. With so many, the uncertainty in their spread
widens no interval by more than 4%.
"""


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of θ in random order, so that the first few are a sample too."""

    theta: Array
    warnings: tuple[str, ...] = ()


def draws_of(
    model: WithDensity, mode: Mode | None, rng: np.random.Generator, options: RunOptions
) -> Draws:
    """Return draws from the user's own posterior if they gave one, and else from ours."""
    # `model.posterior` holds the ArviZ groups that the user passed, which may lack the group `posterior`.
    if model.posterior is not None and model.posterior.posterior is not None:
        chains, convergence = users_chains(model.posterior, model.hierarchy)
        warnings = convergence.warnings_about("The estimates", "Leave it out, and one is sampled.")
        return Draws(rng.permutation(np.concatenate(chains.theta)), tuple(warnings))
    if (
        mode is not None
        and _is_near_normal(mode)
        and (theta := _normal_draws(mode, rng)) is not None
    ):
        return Draws(theta)
    hierarchy = model.hierarchy
    top = np.flatnonzero(~(hierarchy.is_latent | hierarchy.likelihood.is_discrete))
    runs: list[Array] = []
    sizes = np.zeros(1)
    while len(runs) < _MAX_RUNS and np.min(sizes) < _ENOUGH_ESS:
        chains, convergence = model.sampler.sample(model.observed, rng, options, fewest=N_DRAWS)
        runs.append(np.concatenate(chains.theta))
        judged = [effective_draws(chains.theta[..., k]) for k in top[:_MAX_ENTRIES_JUDGED]]
        sizes = sizes + np.array(judged or [np.inf])
    warnings = convergence.warnings_about("The estimates", "Sample it yourself.")
    return Draws(rng.permutation(np.concatenate(runs)), tuple(warnings))


def _is_near_normal(mode: Mode) -> bool:
    """Tell whether the model is smooth, and has enough rows and groups for Laplace's approximation."""
    hierarchy = mode.hierarchy
    likelihood = hierarchy.likelihood
    n_rows = likelihood.layout.n_rows
    n_top = int(mode.refit.is_top.sum())
    sizes = [latent.parameter.indices.size for latent in hierarchy.latents.values()]
    has_many_groups = (
        min(sizes, default=_MIN_GROUPS) >= _MIN_GROUPS and sum(sizes) <= MAX_LATENT_VALUES
    )
    is_smooth = np.isfinite(mode.log_evidence) and not likelihood.is_discrete.any()
    return bool(
        is_smooth and has_many_groups and n_rows >= max(_MIN_ROWS, _MIN_ROWS_A_PARAMETER * n_top)
    )


def _root(covariance: Array) -> Array:
    """Return R such that RRᵀ is `covariance`, with any negative eigenvalues made positive."""
    scaled, scales = unit_diagonal(covariance)
    eigenvalues, vectors = linalg.eigh(scaled)
    return scales[:, None] * vectors * np.sqrt(np.abs(eigenvalues))


def _normal_draws(mode: Mode, rng: np.random.Generator) -> Array | None:
    """Return draws of θ from Laplace's approximation, or None if the profile path cannot be had.

    They come in antithetic pairs, so that any even number of the first has the right mean.
    """
    likelihood = mode.hierarchy.likelihood
    theta = mode.theta
    x = likelihood.observed
    refit = mode.refit
    is_top = refit.is_top
    directions = np.eye(theta.size)[is_top]
    moves = np.zeros((N_DRAWS // 2, theta.size))
    if refit.n_integrated:
        if (path := refit.profile_path(x[None], theta[None])) is None:
            return None
        # The derivatives of (φ, û(φ)) in φ, for the one data set; shape (size of φ, size of θ).
        directions = path[1][0]
        hessian = likelihood.loss(priors=True).hessian(theta[None], x[None])
        of_latents = hessian[:, ~is_top][..., ~is_top]
        latent_noise = rng.normal(size=(len(moves), refit.n_integrated))
        moves[:, ~is_top] = latent_noise @ _root(positive_inverse(of_latents)[0]).T
    top_noise = rng.normal(size=(len(moves), len(directions)))
    moves += top_noise @ _root(refit.covariance(theta, x)).T @ directions
    return theta + np.stack([moves, -moves], axis=1).reshape(N_DRAWS, -1)
