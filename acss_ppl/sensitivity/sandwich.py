"""How much too narrow each interval is: the sandwich standard error over the model's own.

Let H be the Hessian of the loss at the fit, and s₁, …, s_C the centred scores of C independent clusters
of rows. The model's covariance is H⁻¹, and the sandwich (White, 1982) is

    H⁻¹ (Σ s_c s_cᵀ + H₀) H⁻¹,

where H₀ is the Hessian of the priors and of any untested data, which are taken at their word. An
estimate's ratio is the square root of its variance under the second over that under the first. Data
sets simulated at the fit show how far the ratio strays from 1 when the model is right.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, special

from acss_ppl.base.arrays import Array, batches, stream
from acss_ppl.base.differences import CentralDifferences
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.refit.refit import Refit
from acss_ppl.model.refit.residuals import FittedModel
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.sensitivity.estimates import MAX_SIZE, Estimates, Unavailable, require_smooth
from acss_ppl.sensitivity.latents import LatentTerms, redraw_latents

MIN_CLUSTERS = 4
"""The scores of fewer clusters, once centred, say next to nothing of their variance."""
MIN_COPIES = 39
"""The fewest that have a 2.5% and a 97.5% quantile."""
MAX_COPIES = 199
_WORK_FOR_COPIES = 3e7
"""In arithmetic operations: about a second. It sets the number of copies."""
_WORK_FOR_A_ROUGH_BAND = 1e6
_MIN_ROUGH_COPIES = 5
"""Their prediction interval is half as wide again as the true one. Only large data get so few."""
_MIN_RATIO = 0.2
"""Beside latent values a copy's ratio can be zero, which has no logarithm."""
_MAX_WORK = 2e9
_MAX_PARAMETERS = 100
_SCORE_STEP = 1e-3
"""In standard errors."""
_PATIENCE = 10
"""It multiplies the work that a `Refit` may take."""

Terms = Callable[[Array, Array], Array]
"""From θs of shape (data sets, points, d) and the data sets, to (data sets, points, terms)."""


def interval_ratios(
    model: FittedModel, theta: Array, x: Array, clusters: Array | None, is_rough: bool = False
) -> pd.DataFrame:
    """Return each estimate's `interval_ratio`, with the `low` and `high` of a right model.

    `theta` is the data's best fit. `clusters` has a code for each row; by default the model's coarsest
    groups serve. The copies come from one fixed stream, so no seed moves the result. If it `is_rough`,
    there are only a few of them, and the ends are those of a normal prediction interval for the log ratio.
    """
    hierarchy = model.hierarchy
    require_smooth(hierarchy.likelihood)
    estimates = Estimates(hierarchy, model.integrates)
    work = model.loss.cost * estimates.places.size
    if estimates.places.size > _MAX_PARAMETERS or work * MIN_COPIES > _MAX_WORK:
        raise Unavailable("the model is too large")
    if not hierarchy.likelihood.simulator.exists:
        raise Unavailable("the model cannot be simulated")
    clusters = _numbered(_coarsest_groups(hierarchy) if clusters is None else clusters)
    if clusters.max() + 1 < MIN_CLUSTERS:
        raise Unavailable(f"the data have fewer than {MIN_CLUSTERS} independent parts")

    n_copies = int(np.clip(_WORK_FOR_COPIES // work, MIN_COPIES, MAX_COPIES))
    if is_rough:
        n_copies = int(np.clip(_WORK_FOR_A_ROUGH_BAND // work, _MIN_ROUGH_COPIES, MIN_COPIES))
    has_latents = estimates.places.size < theta.size
    ratios_of = _ratios_with_latents if has_latents else _ratios_without_latents
    ratios = ratios_of(model, theta, x, clusters, n_copies, jacobian=estimates.jacobian(theta))
    of_copies = np.nan_to_num(ratios[1:], nan=1.0)
    low, high = (
        _rough_band(of_copies) if is_rough else np.quantile(of_copies, [0.025, 0.975], axis=0)
    )
    columns = {"interval_ratio": ratios[0], "low": low, "high": high}
    return pd.DataFrame(columns, pd.Index(estimates.labels, name="parameter")).dropna()


def _rough_band(ratios: Array) -> Array:
    """Return the ends of a 95% prediction interval for one more row of `ratios`, if their logs are normal."""
    logs = np.log(ratios.clip(_MIN_RATIO))
    n_copies = len(logs)
    reach = (
        special.stdtrit(n_copies - 1, 0.975) * logs.std(axis=0, ddof=1) * np.sqrt(1 + 1 / n_copies)
    )
    return np.exp(logs.mean(axis=0) + np.outer([-1, 1], reach))


def _coarsest_groups(hierarchy: Hierarchy) -> Array:
    """Return each row's group in the grouping with the fewest groups; with none, each row is its own."""
    if not hierarchy.groupings:
        return np.arange(hierarchy.likelihood.layout.n_rows)
    return min(hierarchy.groupings.values(), key=lambda groups: len(groups.places)).group_of_row


def _numbered(clusters: Array) -> Array:
    """Number the clusters from 0. A term with the code -1 becomes a cluster of its own."""
    unused_codes = clusters.max() + 1 + np.arange(clusters.size)
    return np.unique(np.where(clusters < 0, unused_codes, clusters), return_inverse=True)[1]


def _ratios_without_latents(
    model: FittedModel, theta: Array, x: Array, clusters: Array, n_copies: int, jacobian: Array
) -> Array:
    """Return the ratios of the data and then of each copy, of shape (1 + copies, estimates)."""
    loss = model.loss
    likelihood = model.hierarchy.likelihood
    copies = likelihood.simulator.at(theta)(stream(0, "impact"), n_copies)
    data = np.vstack([x, copies])
    refit = Refit(model.hierarchy, loss, np.tile(theta, (n_copies, 1)), copies, integrates=False)
    if refit.moves:  # It is affordable to fit each data set.
        thetas = refit(data, theta).theta
        assert thetas is not None
        hessians = loss.hessian(thetas, data)
    else:  # With so many rows, the first copy's Hessian serves for all of them.
        thetas = theta[None]
        first_two = loss.hessian(np.tile(theta, (2, 1)), data[:2])
        hessians = first_two[np.minimum(np.arange(len(data)), 1)]

    bread = positive_inverse(hessians)
    no_rows = np.zeros((1, likelihood.layout.n_rows), bool)
    prior_hessian = loss.hessian(theta[None], x[None], no_rows)
    steps = _SCORE_STEP * np.sqrt(np.diag(bread[0]))
    axes = np.eye(theta.size)[None]
    meat = _meat(
        terms=partial(_row_terms, likelihood),
        thetas=thetas,
        data=data,
        directions=axes,
        steps=steps,
        clusters=clusters,
    )
    sandwich = bread @ (meat + prior_hessian) @ bread
    return np.sqrt(_variances(jacobian, sandwich) / _variances(jacobian, bread))


def _ratios_with_latents(
    model: FittedModel, theta: Array, x: Array, clusters: Array, n_copies: int, jacobian: Array
) -> Array:
    """Return the ratios from profile scores, in which the latent values stay at their mode.

    A profile score lacks the slope of Laplace's determinant. That is alike in the copies, so a data
    set's sandwich counts by how far it exceeds their median.
    """
    hierarchy = model.hierarchy
    likelihood = hierarchy.likelihood
    names = list(hierarchy.latents)
    if hierarchy.redrawer(names) is None or hierarchy.reaches_untested_data(names):
        raise Unavailable("the latent values cannot be integrated out")
    if theta.size > MAX_SIZE:
        raise Unavailable("the model is too large")
    rng = stream(0, "impact")
    thetas = redraw_latents(hierarchy, model.loss, theta, x, rng, count=n_copies)
    copies = likelihood.simulator.at_each(thetas, rng, 1)[:, 0]
    data = np.vstack([x, copies])
    refit = Refit(hierarchy, model.loss, thetas, copies, integrates=True, patience=_PATIENCE)
    profile_path = refit.profile_path(data, np.vstack([theta, thetas]))
    if profile_path is None:
        raise Unavailable("the latent values cannot be integrated out")
    # Each data set's θ with its latent values at their mode, (data sets, d); its slopes in the t top-level
    # parameters, (data sets, t, d); and those parameters' covariance.
    modes, directions, bread = profile_path

    latent_terms = LatentTerms(hierarchy, names)

    def all_terms(points: Array, data_sets: Array) -> Array:
        rows = _row_terms(likelihood, points, data_sets)
        return np.concatenate([rows, latent_terms(points)], axis=-1)

    # A latent value's prior term joins the cluster that alone uses it, or else stands alone.
    cluster_of_term = _numbered(np.append(clusters, latent_terms.owners(clusters)[0]))
    steps = _SCORE_STEP * np.sqrt(np.diag(bread))
    meat = _meat(
        terms=all_terms,
        thetas=modes,
        data=data,
        directions=directions,
        steps=steps,
        clusters=cluster_of_term,
    )
    sandwich = _variances(jacobian, bread @ meat @ bread)
    excess = sandwich - np.nanmedian(sandwich[1:], axis=0)
    return np.sqrt(np.maximum(1 + excess / _variances(jacobian, bread[None]), 0))


def _row_terms(likelihood: Likelihood, points: Array, data: Array) -> Array:
    return likelihood.rows.batched((len(data), points.shape[1]), theta=points, x=data)[0]


def _meat(
    terms: Terms, thetas: Array, data: Array, directions: Array, steps: Array, clusters: Array
) -> Array:
    """Return Σ s_c s_cᵀ for each data set, of shape (data sets, t, t).

    The scores are slopes along `directions`, of shape (data sets, t, d), by differences of `steps`.
    `thetas` and `directions` may have one row for all data sets. `clusters` has a code for each term.
    """
    n_terms = clusters.size
    n_directions = steps.size
    sum_by_cluster = sparse.csr_array((np.ones(n_terms), (np.arange(n_terms), clusters)))
    cluster_shares = np.bincount(clusters) / n_terms
    meat = np.empty((len(data), n_directions, n_directions))
    for part in batches(len(data), 2 * n_directions * n_terms, 1 << 20):
        centres = thetas if len(thetas) == 1 else thetas[part]
        along = directions if len(directions) == 1 else directions[part]
        differences = CentralDifferences(along.swapaxes(0, 1), steps)
        values = terms(differences.points(centres).swapaxes(0, 1), data[part, None])
        slopes = differences.slopes(values.swapaxes(0, 1)).swapaxes(0, 1)
        scores = slopes.reshape(-1, n_terms) @ sum_by_cluster
        scores = scores.reshape(len(slopes), n_directions, -1)
        scores -= scores.sum(axis=2, keepdims=True) * cluster_shares
        meat[part] = scores @ scores.mT
    return meat


def _variances(jacobian: Array, covariances: Array) -> Array:
    """Return the diagonal of J Σ Jᵀ for each covariance Σ."""
    return np.einsum("ia,kab,ib->ki", jacobian, covariances, jacobian)
