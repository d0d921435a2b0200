"""Refits the entries of θ that have no gradient: change points, other discrete parameters, labels.

One call is one sweep of coordinate ascent on the log posterior of each data set, which is Besag's
iterated conditional modes (*JRSS B* 48, 1986). An entry is searched over a grid of draws from its
prior, coarsely and then finely. A mixture's labels are independent given the rest of θ, so each takes
its best value at once.
"""

from __future__ import annotations

import math

import numpy as np

from acss_ppl.base.arrays import Array, batches, nan_to_impossible, stream
from acss_ppl.model.posterior.labels import Labels, find_labels
from acss_ppl.model.reading.layout import Parameter
from acss_ppl.model.structure.hierarchy import Hierarchy

_N_PRIOR_DRAWS = 2000
"""They make the grid, and are the same whatever the seed."""
_N_COARSE_VALUES = 48
_REFINEMENT = 4
"""About the best value so far, each round tries a grid this many times finer."""
_MAX_SEARCHED_ENTRIES = 4
"""A variable with more entries is searched only if it holds labels."""
_MAX_LABEL_VALUES = 20
_MAX_DENSITY_COST = 30_000
"""That of about 2,000 rows. On more, a draw of a change point is near the best one anyway."""


class DiscreteSearch:
    """The search for one model, made from pilot data sets and the θs at which they were simulated.

    Attributes
    ----------
    is_held
        Marks the entries of θ that no gradient method may move, whether or not they are searched.
    """

    def __init__(self, hierarchy: Hierarchy, pilot_thetas: Array, pilot: Array) -> None:
        likelihood = hierarchy.likelihood
        self._hierarchy = hierarchy
        self._theta = pilot_thetas[0]
        self.is_held = likelihood.is_discrete | self._is_stepwise(pilot_thetas, pilot)

        self._grids: dict[int, Array] = {}
        for parameter in likelihood.parameters:
            held = parameter.indices[self.is_held[parameter.indices]]
            is_small = parameter.indices.size <= _MAX_SEARCHED_ENTRIES
            if held.size and is_small and likelihood.rows.cost <= _MAX_DENSITY_COST:
                draws = self._prior_draws(parameter)
                self._grids |= {position: np.unique(draws[:, position]) for position in held}

        # Each vector of labels, with the values to try. Its `places` are its positions in θ.
        self._labels: list[tuple[Labels, Array]] = []
        if self.is_held.sum() > _MAX_SEARCHED_ENTRIES:
            starting_at = {parameter.start: parameter for parameter in likelihood.parameters}
            for labels in find_labels(hierarchy):
                draws = self._prior_draws(starting_at[labels.places[0]])
                values = np.unique(draws[:, labels.places])[:_MAX_LABEL_VALUES]
                self._labels.append((labels, values))

    def __call__(self, thetas: Array, x: Array) -> Array:
        """Return `thetas`, of shape (m, d), with each searched entry at its best for the data sets `x`."""
        thetas = thetas.copy()
        for position, grid in self._grids.items():
            thetas[:, position] = self._best_on_grid(grid, position, thetas, x)
        for labels, values in self._labels:
            trials = thetas.copy()
            densities = []
            for value in values:
                trials[:, labels.places] = value
                densities.append(labels.log_densities(trials, x))
            thetas[:, labels.places] = values[np.argmax(densities, axis=0)]
        return thetas

    def _is_stepwise(self, pilot_thetas: Array, pilot: Array) -> Array:
        """Mark the entries in which the likelihood is a step function, as in a continuous change point."""
        likelihood = self._hierarchy.likelihood
        if likelihood.irregularity is None or likelihood.irregularity.kind != "jump":
            return np.zeros(self._theta.size, bool)
        _, scores = likelihood.loss().value_and_score(pilot_thetas, pilot)
        return likelihood.graphs.in_likelihood & (np.count_nonzero(scores, axis=0) == 0)

    def _prior_draws(self, parameter: Parameter) -> Array:
        """Return whole θs with `parameter` drawn from its prior, or scattered if that is improper."""
        hierarchy = self._hierarchy
        rng = stream(0, "values to try")
        is_small = parameter.indices.size <= _MAX_SEARCHED_ENTRIES
        count = _N_PRIOR_DRAWS if is_small else _MAX_LABEL_VALUES
        if hierarchy.redrawer([parameter.name]) is not None:
            return hierarchy.redraw([parameter.name], self._theta, rng, count, anchored=False)
        scattered = self._theta + rng.standard_cauchy((count, 1))
        return np.rint(scattered) if parameter.is_discrete else scattered

    def _best_on_grid(self, grid: Array, position: int, thetas: Array, x: Array) -> Array:
        """Return each data set's best value of one entry; its present value if none is possible."""
        trials = thetas.copy()
        stride = math.ceil(grid.size / _N_COARSE_VALUES)
        # Positions in the grid, of shape (values tried, data sets).
        tried = np.arange(0, grid.size, stride)[:, None].repeat(len(x), axis=1)
        while True:
            densities = np.empty(tried.shape)
            for k, positions in enumerate(tried):
                trials[:, position] = grid[positions]
                densities[k] = self._log_posterior(trials, x)
            best = np.take_along_axis(tried, densities.argmax(axis=0)[None], axis=0)[0]
            if stride == 1:
                return np.where(np.isfinite(densities).any(axis=0), grid[best], thetas[:, position])
            stride = math.ceil(stride / _REFINEMENT)
            offsets = stride * np.arange(-_REFINEMENT, _REFINEMENT + 1)
            tried = np.clip(best + offsets[:, None], 0, grid.size - 1)

    def _log_posterior(self, thetas: Array, x: Array) -> Array:
        """Return the log posterior density of each θ given its own row of `x`, with −∞ for NaN."""
        likelihood = self._hierarchy.likelihood
        tape = likelihood.log_posterior
        every_row = np.ones(likelihood.layout.n_rows, bool)
        densities = np.empty(len(x))
        for part in batches(len(x), tape.width):
            (densities[part],) = tape(
                theta=thetas[part], x=x[part], kept=every_row, prior_weight=np.ones(())
            )
        return nan_to_impossible(densities)
