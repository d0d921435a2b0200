"""Dependence between the residuals of nearby places: over all rows, and within each group or time."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse, spatial

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import ZEROS, Check, without
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, standardise
from acss_ppl.checks.words import figure

_NEIGHBOURS = (4, 16)
"""Two ranges of spatial correlation: close by, and across a neighbourhood."""

_FEWEST_PLACES = 4
_FEWEST_PLACES_A_LAYER = 8


class Map:
    """Sites and their neighbours. A site is a place within one layer, such as a year."""

    def __init__(self, response: CheckedResponse, layers: Array, within: str = "") -> None:
        assert response.locations is not None
        self.within = within
        self._response = response
        layers = np.unique(layers, return_inverse=True)[1]
        # Layers lie this far apart on a further axis, so that no site has a neighbour in another.
        apart = 4 * np.ptp(response.locations, axis=0).sum() + 1
        # Sorted, so that the order of the rows breaks no tie between neighbours.
        points = np.column_stack([response.locations, apart * layers][: 1 + bool(within)])
        self.sites, site = np.unique(points, axis=0, return_inverse=True)
        count = len(self.sites)
        self._n_layers = layers.max() + 1
        self.places_a_layer = int(count // self._n_layers)
        self.ranges = sorted({min(k, max(self.places_a_layer // 4, 1)) for k in _NEIGHBOURS})
        # The tree's first neighbour is the site itself. A neighbour that is not found has an infinite
        # distance.
        ranks = range(2, min(2 * self.ranges[-1], max(self.places_a_layer - 1, 1)) + 2)
        self.distances, self._nearest = spatial.KDTree(self.sites).query(
            self.sites, list(ranks), distance_upper_bound=apart / 2
        )
        # Each column of a multivariate response has its own set of sites.
        cells = site.ravel() + count * response.column_of
        weights = (np.bincount(cells)[cells] ** -0.5).astype(response.dtype)
        shape = (count * (response.column_of.max() + 1), response.size)
        entries = np.arange(response.size)
        self._to_sites = sparse.csr_array((weights, (cells, entries)), shape)
        self._to_layers = sparse.csr_array((np.bincount(layers)[layers] ** -0.5, (entries, layers)))
        self.graphs = [self.graph(0, k) for k in self.ranges]

    def graph(self, first: int, last: int) -> sparse.csr_array:
        """Return the links from each site to its neighbours `first:last`, where 0 is the nearest."""
        sites, ranks = np.nonzero(np.isfinite(self.distances[:, first:last]))
        ends = self._nearest[sites, first + ranks]
        ones: Array = np.ones(sites.size, self._response.dtype)
        links = sparse.csr_array((ones, (sites, ends)), (len(self.sites),) * 2)
        return sparse.block_diag([links] * (self._response.column_of.max() + 1), format="csr")

    def reach(self, first: int, last: int) -> float:
        """Return the typical distance to the neighbours of these ranks."""
        distances = self.distances[:, first:last]
        return float(np.median(distances[np.isfinite(distances)]))

    def correlations(
        self, residuals: ResponseResiduals, graphs: Sequence[sparse.csr_array]
    ) -> Array:
        """Return Moran's I, of shape (data sets, graphs)."""
        signals = residuals.signals
        totals = np.zeros((len(residuals.x), len(graphs)))
        for values in signals:
            if self.within:  # A layer's own mean is no spatial pattern.
                values = values - (values @ self._to_layers) @ self._to_layers.T
            at_sites = np.ascontiguousarray(standardise((self._to_sites @ values.T).T).T)
            for k, graph in enumerate(graphs):
                totals[:, k] += np.einsum("ij,ij->j", at_sites, graph @ at_sites) / graph.nnz
        return totals / len(signals)

    def z_scores(self, residuals: ResponseResiduals) -> Array:
        """Return Moran's I at each range, over its standard error under independence."""
        # Most links run both ways, and so count twice.
        pairs = np.array([graph.nnz / 2 for graph in self.graphs])
        # Under independence, centring gives I a mean of about −1 / (sites in a layer).
        bias = self._n_layers / len(self.sites)
        return (self.correlations(residuals, self.graphs) + bias) * np.sqrt(pairs)

    def of_neighbours(self, values: Array, graph: sparse.csr_array) -> Array:
        """Return, for each entry, the sum of `values` over its site's neighbours."""
        return (self._to_sites.T @ (graph @ (self._to_sites @ values.T))).T


class Spatial(Check):
    """Moran's I among each site's nearest neighbours, as a z score, where it is clearest."""

    name = "spatial"
    argument = "locations"
    is_of_dependence = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the rows have coordinates."""
        return response.locations is not None

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        if response.locations is None:
            raise ValueError("The statistic 'spatial' needs locations=, coordinates for each row.")
        if (count := len(np.unique(response.locations, axis=0))) < _FEWEST_PLACES:
            raise ValueError(f"locations has {count} distinct place(s); give so few as groups=.")
        self.maps = [Map(response, np.zeros(response.size, int))]
        layerings = [(grouping.codes, grouping.name) for grouping in response.groupings]
        if response.times is not None:
            layerings.append((response.times, response.time_name))
        seen = set()
        for layers, name in layerings:
            key = np.unique(layers, return_inverse=True)[1].tobytes()
            if (
                1 < np.unique(layers).size <= response.size / _FEWEST_PLACES_A_LAYER
                and key not in seen
            ):
                seen.add(key)
                layered = Map(response, layers, name)
                if layered.places_a_layer >= _FEWEST_PLACES_A_LAYER:
                    self.maps.append(layered)
        self.neighbourhoods = [
            (site_map, k) for site_map in self.maps for k in range(len(site_map.ranges))
        ]

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return Moran's I as a z-score for each map and range, of shape (data sets, `neighbourhoods`)."""
        return np.hstack([site_map.z_scores(residuals) for site_map in self.maps])

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Return each data set's largest adjusted z-score. Only positive correlation counts."""
        return self.sizes(measures, summary).max(axis=1)

    def where(self, residuals: ResponseResiduals) -> str:
        """Describe the worst neighbourhood: how many neighbours, in which layer, and within what distance."""
        site_map, k = self.neighbourhoods[self.worst(residuals)]
        count = site_map.ranges[k]
        same = f" in the same {site_map.within}" if site_map.within else ""
        return f"the {count} nearest neighbours{same}, within about {site_map.reach(count - 1, count):.2g}"

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals less their regression on their neighbours' sum, in the worst neighbourhood."""
        site_map, k = self.neighbourhoods[self.worst(residuals)]
        return residuals.after(
            lambda values: without(values, site_map.of_neighbours(values, site_map.graphs[k]))
        )

    @property
    def implies(self) -> Sequence[str]:
        """The flags on the number of zeros, which spatial dependence can raise too."""
        return ZEROS

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say that neighbours' residuals are alike, and within which groups or times if that is clearest."""
        within = self.neighbourhoods[self.worst(judged_on)][0].within
        return (
            f"The residuals of nearby places are alike{f' within each {within}' if within else ''}"
        )

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give Moran's I of the data's residuals, in the neighbourhood that is worst in `judged_on`."""
        site_map, k = self.neighbourhoods[self.worst(judged_on)]
        correlation = site_map.correlations(residuals, [site_map.graphs[k]])[0, 0]
        return f"The correlation is {figure(correlation)} among {self.where(judged_on)}."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest two ways to let the mean vary over space."""
        return "Add a spatial effect, such as a GP, or a covariate that varies over space."

    def draw(self, canvas: Canvas) -> None:
        """Draw Moran's I against distance, for rings of the 1st to the 32nd nearest neighbours."""
        curves = []
        shown, _ = self.neighbourhoods[self.worst(canvas.judged_on)]
        for site_map in self.maps:
            rings = list(
                pairwise(
                    sorted({min(k, site_map.distances.shape[1]) for k in (0, 2, 4, 8, 16, 32)})
                )
            )
            rings = [ring for ring in rings if site_map.graph(*ring).nnz]
            curves.append(
                site_map.correlations(canvas.residuals, [site_map.graph(*ring) for ring in rings])
            )
            if site_map is shown:
                x = np.array([site_map.reach(*ring) for ring in rings])
        canvas.ribbon(x, curves, self.maps.index(shown))
        same = f" in the same {shown.within}" if shown.within else ""
        canvas.finish(f"distance between neighbours{same}", "correlation of residuals")
