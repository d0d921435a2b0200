"""How much too narrow each parameter's interval is: White's (1982) sandwich over the model's own error."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

from acss_ppl.base.arrays import Array, batches, stream
from acss_ppl.base.differences import CentralDifferences
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.refit.refit import Refit
from acss_ppl.model.structure.hierarchy import Hierarchy

_WORK, _FEWEST_COPIES, _MOST_COPIES = 3e7, 39, 199
_MOST_PARAMETERS, _MOST_WORK, FEWEST_CLUSTERS = 100, 2e9, 4
_STEP, _PATIENCE = 1e-3, 10
"""The step is in standard errors."""
Terms = Callable[[Array, Array], Array]


def interval_ratios(
    hierarchy: Hierarchy,
    loss: Loss,
    theta: Array,
    x: Array,
    clusters: Array | None,
    integrates: bool,
) -> pd.DataFrame | str:
    """Or else why there are none.

    `theta` is the data's best fit. `clusters` has a code for each row, where the user gave groups.

    The copies are drawn at that fit from one fixed stream, so no seed moves the result.
    """
    likelihood = hierarchy.likelihood
    is_latent = hierarchy.is_latent & integrates
    top = np.flatnonzero(~is_latent)
    work = loss.cost * top.size
    is_smooth = likelihood.irregularity is None or likelihood.irregularity.kind == "hinge"
    is_affordable = 0 < top.size <= _MOST_PARAMETERS and work * _FEWEST_COPIES <= _MOST_WORK
    if not is_smooth:
        return "the likelihood is not smooth"
    if not is_affordable:
        return "the model is too large" if top.size else "the model has no top-level parameter"
    if not likelihood.simulator.exists:
        return "the model cannot be simulated"
    if clusters is None:
        coarsest = min(hierarchy.groupings.values(), key=lambda g: len(g.places), default=None)
        clusters = (
            np.arange(likelihood.layout.n_rows) if coarsest is None else coarsest.group_of_row
        )
    # A row of no group stands alone.
    clusters = np.where(clusters < 0, clusters.max() + 1 + np.arange(clusters.size), clusters)
    clusters = np.unique(clusters, return_inverse=True)[1]
    if clusters.max() + 1 < FEWEST_CLUSTERS:
        return f"the data have fewer than {FEWEST_CLUSTERS} independent parts"
    count = int(np.clip(_WORK // work, _FEWEST_COPIES, _MOST_COPIES))
    labels, jacobian = natural_scale(hierarchy, theta, top)
    of = _with_latents if is_latent.any() else _without_latents
    with np.errstate(all="ignore"):
        ratios = of(hierarchy, loss, theta, x, clusters, count, jacobian)
    if ratios is None:
        return "the latent values cannot be integrated out"
    low, high = np.quantile(np.nan_to_num(ratios[1:], nan=1.0), [0.025, 0.975], axis=0)
    columns = {"interval_ratio": ratios[0], "low": low, "high": high}
    return pd.DataFrame(columns, pd.Index(labels, name="parameter")).dropna()


def natural_scale(hierarchy: Hierarchy, theta: Array, top: Array) -> tuple[list[str], Array]:
    """The entries of the top-level variables as the user knows them, and their slopes in θ."""
    likelihood = hierarchy.likelihood
    names = [p.name for p in likelihood.parameters if p.start in top]
    labels = [label for name in names for label in hierarchy.labels_of(name)]

    def flat(point: Array) -> Array:
        found = likelihood.natural(point)
        return np.concatenate([found[name].ravel() for name in names])

    differences = CentralDifferences(np.eye(theta.size)[top], 1e-5)
    values = np.array([flat(point) for point in differences.points(theta)])
    return labels, differences.slopes(values).T


def _meat(terms: Terms, thetas: Array, x: Array, steps: Array, clusters: Array) -> Array:
    """For each data set, the sum of squares and products of its clusters' centred scores.

    `steps` has, for each data set or for all, one small move in θ for each parameter.
    """
    entries = np.arange(clusters.size)
    to_clusters, size = (
        sparse.csr_array((np.ones(entries.size), (entries, clusters))),
        steps.shape[1],
    )
    shares, out = np.bincount(clusters) / clusters.size, np.empty((len(x), size, size))
    for part in batches(len(x), 2 * size * clusters.size, 1 << 20):
        centre, move = (each if len(each) == 1 else each[part] for each in (thetas, steps))
        differences = CentralDifferences(move.swapaxes(0, 1), 1.0)
        values = terms(differences.points(centre).swapaxes(0, 1), x[part, None])
        slopes = differences.slopes(values.swapaxes(0, 1)).swapaxes(0, 1)
        scores = (slopes.reshape(-1, clusters.size) @ to_clusters).reshape(len(slopes), size, -1)
        scores -= scores.sum(axis=2, keepdims=True) * shares
        out[part] = scores @ scores.mT
    return out


def _variances(jacobian: Array, covariances: Array) -> Array:
    return np.einsum("ia,kab,ib->ki", jacobian, covariances, jacobian)


def _rows(likelihood: Likelihood) -> Terms:
    return lambda theta, x: likelihood.rows.batched((len(x), theta.shape[1]), theta=theta, x=x)[0]


def _without_latents(
    hierarchy: Hierarchy,
    loss: Loss,
    theta: Array,
    x: Array,
    clusters: Array,
    count: int,
    jacobian: Array,
) -> Array:
    likelihood = hierarchy.likelihood
    data = np.vstack([x, likelihood.simulator.at(theta)(stream(0, "impact"), count)])
    refit = Refit(hierarchy, loss, np.tile(theta, (count, 1)), data[1:], integrates=False)
    if refit.moves:
        thetas = refit(data, theta).theta
        assert thetas is not None
        hessians = loss.hessian(thetas, data)
    else:  # With so many rows, one copy's Hessian is as good as another's.
        thetas, few = theta[None], loss.hessian(np.tile(theta, (2, 1)), data[:2])
        hessians = few[np.minimum(np.arange(len(data)), 1)]
    bread, at_the_fit = positive_inverse(hessians), theta[None]
    # The priors and any untested data are taken at their word.
    no_rows = np.zeros((1, likelihood.layout.n_rows), bool)
    prior = loss.hessian(at_the_fit, x[None], no_rows)
    sizes = _STEP * np.sqrt(np.diag(bread[0]))
    meat = _meat(_rows(likelihood), thetas, data, np.diag(sizes)[None], clusters) / np.outer(
        sizes, sizes
    )
    return np.sqrt(
        _variances(jacobian, bread @ (meat + prior) @ bread) / _variances(jacobian, bread)
    )


def _with_latents(
    hierarchy: Hierarchy,
    loss: Loss,
    theta: Array,
    x: Array,
    clusters: Array,
    count: int,
    jacobian: Array,
) -> Array | None:
    """Scores are taken along the ridge of latent modes. What that leaves out is alike in the copies,
    so the data's sandwich counts by how far it exceeds theirs.
    """
    likelihood, rng, latents = hierarchy.likelihood, stream(0, "impact"), list(hierarchy.latents)
    if hierarchy.redrawer(latents) is None or hierarchy.reaches_untested_data(latents):
        return None
    thetas = hierarchy.redraw(latents, theta, rng, count)
    copies = likelihood.simulator.at_each(thetas, rng, 1)[:, 0]
    refit = Refit(hierarchy, loss, thetas, copies, integrates=True, patience=_PATIENCE)
    data = np.vstack([x, copies])
    if (ridge := refit.ridge(data, np.vstack([theta, thetas]))) is None:
        return None
    modes, directions, bread = ridge
    priors, of_priors = _latent_terms(hierarchy, clusters)
    rows, sizes = _rows(likelihood), _STEP * np.sqrt(np.diag(bread))

    def terms(theta: Array, x: Array) -> Array:
        return np.concatenate([rows(theta, x), priors(theta, x)], axis=-1)

    meat = _meat(terms, modes, data, sizes[:, None] * directions, np.append(clusters, of_priors))
    sandwich = _variances(jacobian, bread @ (meat / np.outer(sizes, sizes)) @ bread)
    excess = sandwich - np.nanmedian(sandwich[1:], axis=0)
    return np.sqrt(np.maximum(1 + excess / _variances(jacobian, bread[None]), 0))


def _latent_terms(hierarchy: Hierarchy, clusters: Array) -> tuple[Terms, Array]:
    """The terms of the latent values' priors. One joins a cluster if all its rows lie in that."""
    laws = {name: hierarchy.likelihood.graphs.sources[name] for name in hierarchy.latents}
    tape = hierarchy.of_theta(
        [pm.logp(rv.owner.clone().outputs[rv.index], rv, warn_rvs=False) for rv in laws.values()]
    )
    codes, fresh = [], clusters.max() + 1
    for name, node in zip(laws, tape.outputs, strict=True):
        own, grouping = fresh + np.arange(node.size), hierarchy.groupings.get(name)
        if grouping is not None and hierarchy.latents[name].parameter.indices.size % node.size == 0:
            parameter = hierarchy.latents[name].parameter
            term_of = (grouping.places - parameter.start) // (parameter.indices.size // node.size)
            by_group = pd.Series(clusters).groupby(grouping.group_of_row).agg(["min", "max"])
            for group, lowest, highest in by_group.itertuples():
                if group >= 0 and lowest == highest and node.size >= len(term_of):
                    own[term_of[group]] = lowest
        codes.append(own)
        fresh += node.size

    def terms(theta: Array, x: Array) -> Array:
        batch = (len(x), theta.shape[1])
        return np.concatenate(
            [v.reshape(*batch, -1) for v in tape.batched(batch, theta=theta)], axis=-1
        )

    return terms, np.concatenate(codes)
