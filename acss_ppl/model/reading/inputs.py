"""The symbolic inputs that all graphs of one model share."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.tape import Tape, lower
from acss_ppl.engine.tape.memory import remembered
from acss_ppl.model.reading.graphs import ModelGraphs


class Inputs:
    def __init__(self, graphs: ModelGraphs) -> None:
        self.graphs = graphs
        self._samples: dict[Graph, Array] = {graphs.theta: graphs.start, graphs.x: graphs.observed}
        self.direction = self.declare("direction", np.ones(graphs.start.size))
        self.kept = self.declare("kept", np.ones(graphs.layout.n_rows, bool))
        self.prior_weight = self.declare("prior_weight", np.ones(()))

    def declare(self, name: str, sample: Array) -> Graph:
        variable = pt.tensor(name, shape=sample.shape, dtype=sample.dtype.name)
        self._samples[variable] = sample
        return variable

    def lower(self, outputs: Sequence[Graph]) -> Tape:
        return lower(outputs, self._samples)

    def lower_derived(
        self, name: str, sources: Sequence[Graph], derive: Callable[[], Sequence[Graph]]
    ) -> Tape:
        """Lower the graphs that `derive` makes from `sources`, unless an equal model has done so."""
        shaped = [*sources, self.graphs.theta, self.graphs.x]
        return remembered(name, shaped, lambda: self.lower(derive()))
