"""The noise that hides the score at a posterior draw: Σ = τ²F, plus some prior precision where latent.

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

_MOST_SCORED, _MOST_LOADINGS = 400, 2_000_000
"""Entries of the score, and those times the rows. Each move of a copy costs in proportion."""
_MOST_MOVED_ONE_BY_ONE = 60
"""Dependent discrete data cost a whole density for each move, so larger ones go without a score."""
_WIDEST_GROUP = 8
_ROWS_A_GROUP, _ROWS_A_PARAMETER = 24, 60
"""Simulated rows behind each estimate of F. They leave an error of about 30% and 15%."""
_N_PROBES, _PROBE_STEP = 4, 1e-4
_NEGLIGIBLE = 1e-9


class ScoreNoise:
    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy, self.likelihood = hierarchy, hierarchy.likelihood
        # With one row a group, τ²F alone would pin the data. With many, P would only cost power.
        self._prior_share = min(1.0, hierarchy.is_latent.sum() / self.likelihood.layout.size)

    @cached_property
    def scored(self) -> list[str]:
        """The variables whose score is released, the smallest first, while they are affordable."""
        likelihood, layout = self.likelihood, self.likelihood.layout
        is_continuous = not (layout.is_discrete.any() or likelihood.support.atoms.size)
        if (
            not (is_continuous or likelihood.has_independent_rows)
            and layout.size > _MOST_MOVED_ONE_BY_ONE
        ):
            return []
        names, count = [], 0
        for parameter in sorted(
            likelihood.parameters, key=lambda p: (p.name in self.hierarchy.latents, p.indices.size)
        ):
            total = count + parameter.indices.size
            is_cheap = (
                parameter.name not in self.hierarchy.latents
                or total * layout.n_rows <= _MOST_LOADINGS
            )
            is_used = likelihood.graphs.in_likelihood[parameter.start] and not parameter.is_discrete
            if is_used and is_cheap and total <= _MOST_SCORED:
                names.append(parameter.name)
                count = total
        return names

    @cached_property
    def grouped(self) -> dict[str, RowGroups]:
        """Those whose entries get independent noise. The others share one dense block."""
        if not self.likelihood.simulator.exists:
            return {}
        return {
            name: grouping
            for name, grouping in self.hierarchy.groupings.items()
            if name in self.scored and grouping.places.shape[1] <= _WIDEST_GROUP
        }

    def draw(
        self, theta: Array, setting: NoiseSetting, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The noise b, and a matrix W with WΣWᵀ = I."""
        noise, rows = np.zeros(theta.size), [np.zeros((0, theta.size))]
        variances = {name: self._variances(name, theta, setting, rng) for name in self.grouped}
        for name, variance in variances.items():
            places, deviations = self.grouped[name].places.ravel(), np.sqrt(variance.ravel())
            noise[places] = deviations * rng.normal(size=places.size)
            rows.append(
                _axes(places[deviations > 0], theta.size) / deviations[deviations > 0, None]
            )
        if dense := [name for name in self.scored if name not in variances]:
            places = np.concatenate([self.likelihood.parameter(name).indices for name in dense])
            scaled, units = unit_diagonal(
                self._dense_covariance(dense, places, theta, setting, rng)
            )
            values, vectors = np.linalg.eigh(scaled)
            vectors, roots = vectors[:, values > _NEGLIGIBLE], np.sqrt(values[values > _NEGLIGIBLE])
            noise[places] = units * (vectors @ (roots * rng.normal(size=roots.size)))
            rows.append((vectors / roots).T / units @ _axes(places, theta.size))
        whitener = np.vstack(rows)
        return noise, whitener if len(whitener) else np.zeros((1, theta.size))

    def _variances(
        self, name: str, theta: Array, setting: NoiseSetting, rng: np.random.Generator
    ) -> Array:
        """Of a grouped variable's noise: groups by their entries."""
        likelihood, grouping = self.likelihood, self.grouped[name]
        if setting.sigma is not None:
            return np.full(grouping.places.shape, setting.sigma**2 / theta.size)
        (n_groups, width), used = grouping.places.shape, np.flatnonzero(grouping.group_of_row >= 0)
        directions = np.stack([_axes(each, theta.size).sum(axis=0) for each in grouping.places.T])
        count = 1 + max(3, math.ceil(_ROWS_A_GROUP * n_groups / used.size))
        x = likelihood.simulator.at(theta)(rng, count)
        (slopes,) = likelihood.row_tangent.batched(
            (width, count), theta=theta, x=x, direction=directions[:, None]
        )
        squares = np.sum(_centred(slopes[..., used], axis=1) ** 2, axis=1) / (count - 1)
        information = scatter_matrix(grouping.group_of_row[used], n_groups) @ squares.T
        precision = self._precision(theta, grouping.places.ravel()).reshape(n_groups, width)
        return (setting.noise or BASE_NOISE) ** 2 * information + self._prior_share * precision

    def _dense_covariance(
        self,
        names: list[str],
        places: Array,
        theta: Array,
        setting: NoiseSetting,
        rng: np.random.Generator,
    ) -> Array:
        if setting.sigma is not None:
            return np.eye(places.size) * setting.sigma**2 / theta.size
        likelihood, n_rows = self.likelihood, self.likelihood.layout.n_rows
        count = int(np.clip(_ROWS_A_PARAMETER * places.size / n_rows, 4, 300))
        x, axes = likelihood.simulate_roughly(theta)(rng, count), _axes(places, theta.size)
        tangent, slopes = (
            likelihood.row_tangent.bind(theta=theta),
            np.empty((places.size, count, n_rows)),
        )
        for part in batches(places.size, count * tangent.width, 1 << 20):
            (slopes[part],) = tangent(x=x, direction=axes[part, None])
        # From each row's own slopes, which needs no second derivative and so allows kinks.
        centred = _centred(slopes, axis=1).reshape(places.size, -1)
        precision = np.zeros(theta.size)
        for name in set(names).intersection(self.hierarchy.latents):
            indices = likelihood.parameter(name).indices
            precision[indices] = self._precision(theta, indices)
        information = centred @ centred.T / (count - 1)
        return (setting.noise or BASE_NOISE) ** 2 * information + self._prior_share * np.diag(
            precision[places]
        )

    def _precision(self, theta: Array, places: Array) -> Array:
        """The diagonal of the prior's curvature, from a few fixed patterns of signs."""
        signs = np.zeros((_N_PROBES, theta.size))
        signs[:, places] = np.random.default_rng(0).choice([-1.0, 1.0], (_N_PROBES, places.size))

        def gradients(points: Array) -> Array:
            return self.hierarchy.prior_gradient.batched((len(points),), theta=points)[0]

        products = central_slopes(gradients, theta, signs, _PROBE_STEP)
        curvature = np.mean(products * signs, axis=0)[places]
        return np.abs(np.nan_to_num(curvature, posinf=0.0, neginf=0.0))


def _axes(places: Array, size: int) -> Array:
    axes = np.zeros((places.size, size))
    axes[np.arange(places.size), places] = 1
    return axes


def _centred(slopes: Array, axis: int) -> Array:
    """Zero where a slope is not finite, or is the same in every draw but for rounding."""
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    centred = slopes - slopes.mean(axis=axis, keepdims=True)
    return np.where(np.abs(centred) > 1e-12 * np.abs(slopes), centred, 0.0)
