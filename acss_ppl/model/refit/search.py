"""Refits what has no gradient: change points, other discrete parameters, and a mixture's labels."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array, batches, nan_to_impossible, stream
from acss_ppl.model.posterior.labels import find_labels
from acss_ppl.model.reading.layout import Parameter
from acss_ppl.model.structure.hierarchy import Hierarchy

_PRIOR_DRAWS = 2000
"""The values tried are these, which are the same whatever the seed."""
_COARSE, _FINE = 48, 4
"""Values tried at first; then, about the best, a grid so many times finer, again and again."""
_MOST_ENTRIES = 4
_MOST_LABELS = 20
_MOST_COST = 30_000
"""Of one density, about 2,000 rows'. On more, a draw of a change point is near the best one anyway."""


class Search:
    def __init__(self, hierarchy: Hierarchy, theta: Array, has_no_slope: Array) -> None:
        """`has_no_slope` marks the entries of θ along which the likelihood's gradient is zero."""
        likelihood = hierarchy.likelihood
        self._hierarchy, self._theta = hierarchy, theta
        self.is_held = np.zeros(theta.size, bool)
        """Which entries no descent may move."""
        self._grids: dict[int, Array] = {}
        jumps = likelihood.irregularity is not None and likelihood.irregularity.kind == "jump"
        for parameter in likelihood.parameters:
            places = parameter.indices
            is_stepwise = has_no_slope[places] & likelihood.graphs.in_likelihood[places] & jumps
            self.is_held[places] = is_stepwise | parameter.is_discrete
            is_searched = self.is_held[places].any() and places.size <= _MOST_ENTRIES
            if is_searched and likelihood.rows.cost <= _MOST_COST:
                for place in places[self.is_held[places]]:
                    self._grids[place] = np.unique(self._prior_draws(parameter)[:, place])
        self._labels = [
            (labels, np.unique(self._prior_draws(parameter)[:, labels.places])[:_MOST_LABELS])
            for labels in (find_labels(hierarchy) if self.is_held.sum() > _MOST_ENTRIES else ())
            for parameter in likelihood.parameters
            if parameter.start == labels.places[0]
        ]

    @property
    def moves(self) -> bool:
        return bool(self._grids or self._labels)

    def _prior_draws(self, parameter: Parameter) -> Array:
        hierarchy, rng = self._hierarchy, stream(0, "values to try")
        count = _PRIOR_DRAWS if parameter.indices.size <= _MOST_ENTRIES else _MOST_LABELS
        if hierarchy.redrawer([parameter.name]) is not None:
            return hierarchy.redraw([parameter.name], self._theta, rng, count, anchored=False)
        nearby = self._theta + rng.standard_cauchy((count, 1))
        return np.rint(nearby) if parameter.is_discrete else nearby

    def __call__(self, theta: Array, x: Array) -> Array:
        """Each data set's best values, with the rest of its θ as it is."""
        theta = theta.copy()
        for place, grid in self._grids.items():
            theta[:, place] = self._best_on(grid, place, theta, x)
        for labels, values in self._labels:
            trial, densities = theta.copy(), []
            for value in values:
                trial[:, labels.places] = value
                densities.append(labels.log_densities(trial, x))
            theta[:, labels.places] = values[np.argmax(densities, axis=0)]
        return theta

    def _best_on(self, grid: Array, place: int, theta: Array, x: Array) -> Array:
        stride, trial = -(-grid.size // _COARSE), theta.copy()
        tried = np.arange(0, grid.size, stride)[:, None].repeat(len(x), axis=1)
        while True:
            densities = np.empty(tried.shape)
            for k, positions in enumerate(tried):
                trial[:, place] = grid[positions]
                densities[k] = self._log_posterior(trial, x)
            best = np.take_along_axis(tried, densities.argmax(axis=0)[None], axis=0)[0]
            if stride == 1:
                return np.where(np.isfinite(densities).any(axis=0), grid[best], theta[:, place])
            stride = -(-stride // _FINE)
            tried = np.clip(best + stride * np.arange(-_FINE, _FINE + 1)[:, None], 0, grid.size - 1)

    def _log_posterior(self, theta: Array, x: Array) -> Array:
        likelihood, out = self._hierarchy.likelihood, np.empty(len(x))
        tape, every_row = likelihood.log_posterior, np.ones(likelihood.layout.n_rows, bool)
        for part in batches(len(x), tape.width):
            (out[part],) = tape(
                theta=theta[part], x=x[part], kept=every_row, prior_weight=np.ones(())
            )
        return nan_to_impossible(out)
