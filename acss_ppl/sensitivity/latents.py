"""What latent values add to the sensitivity measures: terms of the density, and fresh draws.

A group's effect u absorbs most of what is unusual in that group's rows, so the rows' own score is
small however odd the group is. The rest of the group's score lies in the term log p(u | θ). So a
cluster of rows is always taken together with the prior terms of the effects that only it uses.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.matrices import positive_inverse
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.latents import Latent

_MIN_SPREAD_RATIO = 0.5
"""Of latent values given the data, over that of their prior. It is near 1 if they came from that prior."""
_PRIOR_DRAWS = 40
_QUARTILE_OF_A_NORMAL = 0.6745


class LatentTerms:
    """The terms of the latent variables' log priors, one after another in one vector."""

    def __init__(self, hierarchy: Hierarchy, names: list[str]) -> None:
        self._hierarchy = hierarchy
        likelihood = hierarchy.likelihood
        self._tape = likelihood.inputs.lower(
            [likelihood.graphs.prior_terms[name] for name in names]
        )
        self._sizes = dict(zip(names, (node.size for node in self._tape.outputs), strict=True))
        self.size = sum(self._sizes.values())

    def __call__(self, thetas: Array) -> Array:
        """Return the terms at each θ, of shape (..., terms)."""
        batch = thetas.shape[:-1]
        terms = self._tape.batched(batch, theta=thetas)
        return np.concatenate([values.reshape(*batch, -1) for values in terms], axis=-1)

    def owners(self, cluster_of_row: Array) -> tuple[Array, Array]:
        """Return the cluster that alone uses each term, and each entry of θ; -1 where none does."""
        of_terms = []
        of_theta = np.full(self._hierarchy.is_latent.size, -1)
        for name, n_terms in self._sizes.items():
            of_terms.append(np.full(n_terms, -1))
            grouping = self._hierarchy.groupings.get(name)
            parameter = self._hierarchy.latents[name].parameter
            entries_a_term, remainder = divmod(parameter.indices.size, n_terms)
            # The prior of a random walk, say, is one term that all groups share.
            if grouping is None or remainder or n_terms < len(grouping.places):
                continue
            # A group is nested if all its rows lie in one cluster. Rows of no group have the code -1.
            ranges = pd.Series(cluster_of_row).groupby(grouping.group_of_row).agg(["min", "max"])
            nested = ranges[(ranges["min"] == ranges["max"]) & (ranges.index >= 0)]
            places = grouping.places[nested.index]
            clusters = nested["min"].to_numpy()[:, None]
            of_terms[-1][(places - parameter.start) // entries_a_term] = clusters
            of_theta[places] = clusters
        return np.concatenate(of_terms), of_theta


def redraw_latents(
    hierarchy: Hierarchy, loss: Loss, theta: Array, x: Array, rng: np.random.Generator, count: int
) -> Array:
    """Return `count` copies of the fit θ, each with latent values drawn from their prior.

    Values with a vague prior, such as a N(0, 1000) baseline for each study, stay as they were fitted.
    Such a prior describes no population, and its draws would give data that are nothing like `x`.
    """
    latents = hierarchy.latents
    redrawn = list(latents)
    thetas = hierarchy.redraw(redrawn, theta, rng, count)
    is_held = np.zeros(theta.size, bool)
    variances = _variances_given_the_top(hierarchy, loss, theta, x)
    for name, latent in latents.items():  # Parents come before their children.
        if _has_a_vague_prior(latent, theta, variances, thetas[:_PRIOR_DRAWS]):
            redrawn.remove(name)
            is_held[latent.parameter.indices] = True
            if redrawn:
                thetas = hierarchy.redraw(redrawn, theta, rng, count)
    return np.where(is_held, theta, thetas)


def _variances_given_the_top(hierarchy: Hierarchy, loss: Loss, theta: Array, x: Array) -> Array:
    """Return each latent value's posterior variance by Laplace's approximation, and 0 for the rest."""
    places = np.flatnonzero(hierarchy.is_latent & ~hierarchy.likelihood.is_discrete)
    variances = np.zeros(theta.size)
    if places.size:
        hessian = loss.hessian(theta[None], x[None])[:, places][..., places]
        variances[places] = np.diag(positive_inverse(hessian)[0])
    return variances


def _has_a_vague_prior(latent: Latent, theta: Array, variances: Array, draws: Array) -> bool:
    """Compare the posterior's root mean square distance from the prior's centre with the prior's SD."""
    if latent.is_series or latent.is_imputed or latent.parameter.is_discrete:
        return False
    places = latent.parameter.indices
    centres = np.median(draws[:, places], axis=0)
    prior_sd = np.median(np.abs(draws[:, places] - centres)) / _QUARTILE_OF_A_NORMAL
    mean_square = np.mean((theta[places] - centres) ** 2 + variances[places])
    return bool(np.sqrt(mean_square) < _MIN_SPREAD_RATIO * prior_sd)
