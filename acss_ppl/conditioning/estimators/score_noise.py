"""The noise b ~ N(0, Σ) that hides the score at a posterior draw θ*, of shape (d,).

    Σ = τ²F + wP

F is the Fisher information at θ*, estimated from rows simulated there. P is the diagonal of the prior's
precision, for latent values only, and w is their number over that of the data, at most one. With one
row a group τ²F alone would pin the data; with many, P would only cost power. Σ is diagonal for group
effects, and one dense block for the other variables.

Σ must be a function of the draw, and never of the data. Any such function leaves the test exact.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.differences import central_slopes
from acss_ppl.base.matrices import unit_diagonal
from acss_ppl.conditioning.estimators.noise import BASE_NOISE, NoiseSetting
from acss_ppl.engine.tape.nodes import scatter_matrix
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.latents import RowGroups

_MAX_SCORED = 400
"""Entries of the score that are released. Each move of a copy costs in proportion."""
_MAX_LOADINGS = 2_000_000
"""The most that those entries times the rows may be, for a latent variable to be among them."""
_MAX_MOVED_ONE_BY_ONE = 60
"""Dependent discrete data cost a whole density for each move, so larger ones go without a score."""
_MAX_ENTRIES_A_GROUP = 8
_ROWS_A_GROUP = 24
"""Simulated rows behind each group's information. They leave an error of about 30%."""
_ROWS_A_PARAMETER = 60
"""Simulated rows for each entry of the dense block. They leave an error of about 15%."""
_N_PROBES = 4
_PROBE_STEP = 1e-4
_MIN_EIGENVALUE = 1e-9
"""Of Σ scaled to a unit diagonal. Along a direction with less, the score is not released."""


class ScoreNoise:
    """Chooses which entries of a model's score are released, and draws their noise."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.likelihood = hierarchy.likelihood
        self._prior_share = min(1.0, hierarchy.is_latent.sum() / self.likelihood.layout.size)

    @cached_property
    def scored(self) -> list[str]:
        """The variables whose score is released: top-level and small ones first, while affordable."""
        likelihood = self.likelihood
        layout = likelihood.layout
        latents = self.hierarchy.latents
        is_continuous = not (layout.is_discrete.any() or likelihood.support.atoms.size)
        moves_one_by_one = not (is_continuous or likelihood.has_independent_rows)
        if moves_one_by_one and layout.size > _MAX_MOVED_ONE_BY_ONE:
            return []
        names = []
        n_entries = 0
        in_order = sorted(likelihood.parameters, key=lambda p: (p.name in latents, p.indices.size))
        for parameter in in_order:
            total = n_entries + parameter.indices.size
            is_cheap = parameter.name not in latents or total * layout.n_rows <= _MAX_LOADINGS
            is_used = likelihood.graphs.in_likelihood[parameter.start] and not parameter.is_discrete
            if is_used and is_cheap and total <= _MAX_SCORED:
                names.append(parameter.name)
                n_entries = total
        return names

    @cached_property
    def grouped(self) -> dict[str, RowGroups]:
        """The scored variables whose entries get independent noise, with the rows of each group."""
        if not self.likelihood.simulator.exists:
            return {}
        return {
            name: grouping
            for name, grouping in self.hierarchy.groupings.items()
            if name in self.scored and grouping.places.shape[1] <= _MAX_ENTRIES_A_GROUP
        }

    def draw(
        self, theta: Array, setting: NoiseSetting, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the noise b, and a matrix W of shape (rank of Σ, d) with WΣWᵀ = I.

        If nothing is released, W is one row of zeros.
        """
        noise = np.zeros(theta.size)
        whitener_rows = [np.zeros((0, theta.size))]
        variances = {
            name: self._group_variances(name, theta, setting, rng) for name in self.grouped
        }
        for name, variance in variances.items():
            places = self.grouped[name].places.ravel()
            deviations = np.sqrt(variance.ravel())
            noise[places] = deviations * rng.normal(size=places.size)
            varies = deviations > 0
            whitener_rows.append(_axes(places[varies], theta.size) / deviations[varies, None])

        dense = [name for name in self.scored if name not in variances]
        if dense:
            places = np.concatenate([self.likelihood.parameter(name).indices for name in dense])
            covariance = self._dense_covariance(dense, places, theta, setting, rng)
            scaled, scales = unit_diagonal(covariance)
            eigenvalues, eigenvectors = np.linalg.eigh(scaled)
            varies = eigenvalues > _MIN_EIGENVALUE
            directions = eigenvectors[:, varies]
            deviations = np.sqrt(eigenvalues[varies])
            noise[places] = scales * (directions @ (deviations * rng.normal(size=deviations.size)))
            whitener_rows.append((directions / deviations).T / scales @ _axes(places, theta.size))
        whitener = np.vstack(whitener_rows)
        return noise, whitener if len(whitener) else np.zeros((1, theta.size))

    def _group_variances(
        self, name: str, theta: Array, setting: NoiseSetting, rng: np.random.Generator
    ) -> Array:
        """Return the diagonal of Σ for a grouped variable, of shape (groups, entries a group).

        A row reads one group only, so one direction gives every group's slope in one of its entries.
        """
        likelihood = self.likelihood
        grouping = self.grouped[name]
        if setting.sigma is not None:
            return np.full(grouping.places.shape, setting.sigma**2 / theta.size)
        n_groups, width = grouping.places.shape
        # `places` has a row of positions in θ for each group. A data row that uses no group has -1.
        rows = np.flatnonzero(grouping.group_of_row >= 0)
        directions = np.stack([_axes(entry, theta.size).sum(axis=0) for entry in grouping.places.T])
        count = 1 + max(3, math.ceil(_ROWS_A_GROUP * n_groups / rows.size))
        x = likelihood.simulator.at(theta)(rng, count)
        (slopes,) = likelihood.row_tangent.batched(
            (width, count), theta=theta, x=x, direction=directions[:, None]
        )
        row_variances = np.sum(_centred(slopes[..., rows], axis=1) ** 2, axis=1) / (count - 1)
        information = scatter_matrix(grouping.group_of_row[rows], n_groups) @ row_variances.T
        precision = self._prior_precision(theta, grouping.places.ravel()).reshape(n_groups, width)
        return (setting.noise or BASE_NOISE) ** 2 * information + self._prior_share * precision

    def _dense_covariance(
        self,
        names: list[str],
        places: Array,
        theta: Array,
        setting: NoiseSetting,
        rng: np.random.Generator,
    ) -> Array:
        """Return the block of Σ for the variables `names`, whose entries of θ are `places`."""
        if setting.sigma is not None:
            return np.eye(places.size) * setting.sigma**2 / theta.size
        information = self._dense_information(places, theta, rng)
        precision = np.zeros(theta.size)
        for name in set(names).intersection(self.hierarchy.latents):
            indices = self.likelihood.parameter(name).indices
            precision[indices] = self._prior_precision(theta, indices)
        tau = setting.noise or BASE_NOISE
        return tau**2 * information + self._prior_share * np.diag(precision[places])

    def _dense_information(self, places: Array, theta: Array, rng: np.random.Generator) -> Array:
        """Estimate F as the sum of the covariances of the rows' scores, which allows kinks."""
        likelihood = self.likelihood
        n_rows = likelihood.layout.n_rows
        count = int(np.clip(_ROWS_A_PARAMETER * places.size / n_rows, 4, 300))
        x = likelihood.simulate_roughly(theta)(rng, count)
        axes = _axes(places, theta.size)
        tangent = likelihood.row_tangent.bind(theta=theta)
        slopes = np.empty((places.size, count, n_rows))
        for part in batches(places.size, count * tangent.width, 1 << 20):
            (slopes[part],) = tangent(x=x, direction=axes[part, None])
        centred = _centred(slopes, axis=1).reshape(places.size, -1)
        return centred @ centred.T / (count - 1)

    def _prior_precision(self, theta: Array, places: Array) -> Array:
        """Estimate the diagonal of the log prior's Hessian H by the mean of v ∘ Hv over fixed signs v."""
        signs = np.zeros((_N_PROBES, theta.size))
        signs[:, places] = np.random.default_rng(0).choice([-1.0, 1.0], (_N_PROBES, places.size))

        def gradients(points: Array) -> Array:
            return self.hierarchy.prior_gradient.batched((len(points),), theta=points)[0]

        products = central_slopes(gradients, theta, signs, _PROBE_STEP)
        curvature = np.mean(products * signs, axis=0)[places]
        return np.abs(np.nan_to_num(curvature, posinf=0.0, neginf=0.0))


def _axes(places: Array, size: int) -> Array:
    """Return the unit vectors of these positions, of shape (places, size)."""
    axes = np.zeros((places.size, size))
    axes[np.arange(places.size), places] = 1
    return axes


def _centred(slopes: Array, axis: int) -> Array:
    """Subtract the mean along `axis`. A slope that is not finite, or varies only by rounding, gives zero."""
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    centred = slopes - slopes.mean(axis=axis, keepdims=True)
    return np.where(np.abs(centred) > 1e-12 * np.abs(slopes), centred, 0.0)
