"""The symbolic inputs that all graphs of one model share."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.tape import Tape, lower
from acss_ppl.engine.tape.cache import remembered
from acss_ppl.model.reading.graphs import ModelGraphs


class Inputs:
    """A model's graphs, with the further inputs that derived graphs use, and the means to lower them.

    Attributes
    ----------
    direction
        A vector v in the space of θ, of shape (d,), for directional derivatives.
    kept
        Marks the rows whose log-likelihood counts, of shape (rows,).
    prior_weight
        The scalar that multiplies the log prior.
    """

    def __init__(self, graphs: ModelGraphs) -> None:
        self.graphs = graphs
        self._samples: dict[Graph, Array] = {graphs.theta: graphs.start, graphs.x: graphs.observed}
        self.direction = self.declare("direction", np.ones(graphs.start.size))
        self.kept = self.declare("kept", np.ones(graphs.layout.n_rows, bool))
        self.prior_weight = self.declare("prior_weight", np.ones(()))

    def declare(self, name: str, sample: Array) -> Graph:
        """Return a new symbolic input with the shape and dtype of `sample`. Tapes take it by `name`."""
        variable = pt.tensor(name, shape=sample.shape, dtype=sample.dtype.name)
        self._samples[variable] = sample
        return variable

    def lower(self, outputs: Sequence[Graph]) -> Tape:
        """Return the tape of graphs whose inputs are θ, x and those that were declared here."""
        return lower(outputs, self._samples)

    def lower_derived(
        self, name: str, sources: Sequence[Graph], derive: Callable[[], Sequence[Graph]]
    ) -> Tape:
        """Lower the graphs that `derive` makes from `sources`, unless an equal model has done so."""
        key_graphs = [*sources, self.graphs.theta, self.graphs.x]
        return remembered(name, key_graphs, lambda: self.lower(derive()))
