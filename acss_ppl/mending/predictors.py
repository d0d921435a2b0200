"""The predictors of a response as numbers: the user's own graphs, and the columns of new terms.

A response has N rows. Each predictor is a number or a short vector for each row, and each of those numbers
is one *slot*. Arrays of predictors have shape (..., N, slots).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce
from scipy import sparse

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph, gradient
from acss_ppl.engine.graphs.graphs import detached, read_by
from acss_ppl.engine.tape import Tape, lower
from acss_ppl.expansion.coefficients import Coefficients
from acss_ppl.expansion.response import Response
from acss_ppl.model.design.columns import codes_of
from acss_ppl.model.structure.hierarchy import Hierarchy

Slot = tuple[str, int]
"""A predictor's key, and a position in its vector; 0 if it is a number."""
Matrix = Any
"""A dense array, or a sparse one for indicators of groups."""
Values = Mapping[str, Array]


def slots_of(widths: Mapping[str, int]) -> list[Slot]:
    """Return the slots of predictors that have these widths."""
    return [(key, k) for key, width in widths.items() for k in range(max(width, 1))]


class OwnPredictors:
    """The predictors that the user's model gives a response, as functions of θ and of the data arrays.

    θ is that of `base`, which is the user's model with any new priors.
    """

    def __init__(self, response: Response, base: Hierarchy) -> None:
        self.response = response
        self.base = base
        block = response.block
        self.row_shape = block.shape[:-1] if response.has_vector_rows else block.shape
        self.n_rows = math.prod(self.row_shape)
        assert response.y is not None
        self.y = response.y.reshape(self.n_rows, -1) if response.has_vector_rows else response.y
        widths = {
            key: response.width if key == response.linked_role else 0 for key in response.links
        }
        self.slots = slots_of(widths)
        columns = [self._by_row(graph, widths[key]) for key, graph in response.predictors().items()]
        self._graph = pt.concatenate([c.reshape((self.n_rows, -1)) for c in columns], axis=1)
        self._fixed = {
            name: self._by_row(graph, response.width, 2 * (name == "cov"))
            for name, graph in response.distribution.fixed.items()
        }

    def _by_row(self, graph: Graph, width: int, n_axes: int | None = None) -> Graph:
        core = (width,) * (int(width > 0) if n_axes is None else n_axes)
        return pt.broadcast_to(graph, self.row_shape + core).reshape((self.n_rows, *core))

    def _of_theta(self, graphs: Sequence[Graph], inputs: Mapping[Graph, Graph]) -> list[Graph]:
        own = self.response.hierarchy.likelihood.graphs
        natural = self.base.likelihood.graphs.natural
        parameters = {rv: natural[name] for name, rv in own.sources.items()}
        return detached(graphs, parameters | own.fixed | dict(inputs))

    @cached_property
    def _tape(self) -> Tape:
        return self.base.likelihood.inputs.lower(self._of_theta([self._graph], {}))

    def __call__(self, thetas: Array) -> Array:
        """Return the predictors at each θ."""
        return self._tape.batched(thetas.shape[:-1], theta=thetas)[0]

    @cached_property
    def _fixed_tape(self) -> Tape:
        return self.base.likelihood.inputs.lower(self._of_theta(list(self._fixed.values()), {}))

    def fixed(self, theta: Array) -> dict[str, Array]:
        """Return the distribution's fixed arguments, such as trials and bounds, for each row."""
        return dict(zip(self._fixed, self._fixed_tape(theta=theta), strict=True))

    @cached_property
    def _of_the_arrays(self) -> tuple[Tape, Tape]:
        """The tapes of the predictors, and of a weighted sum's gradient, with the arrays as inputs."""
        graphs = self.base.likelihood.graphs
        samples = {graphs.theta: graphs.start}
        inputs = self._summaries_held_fixed()
        for k, array in enumerate(self.response.arrays):
            inputs[array.node] = pt.tensor(
                f"array {k}", dtype=array.node.dtype, shape=array.values.shape
            )
            samples[inputs[array.node]] = array.values
        (predictors,) = self._of_theta([self._graph], inputs)
        weights = pt.tensor("weights", dtype="float64", shape=(self.n_rows, len(self.slots)))
        samples[weights] = np.ones(weights.type.shape)
        slope = gradient(pt.sum(weights * predictors), graphs.theta)
        return lower([predictors], samples), lower([slope], samples)

    def _summaries_held_fixed(self) -> dict[Graph, Graph]:
        """Return constants for the means and spreads of whole columns, by which a graph standardises."""
        model = self.response.hierarchy.likelihood.source.model
        random = set(model.basic_RVs)
        sums = [
            v
            for v in ancestors([self._graph], blockers=model.basic_RVs)
            if v.owner and isinstance(v.owner.op, CAReduce) and random.isdisjoint(read_by([v]))
        ]
        values = self.response.hierarchy.of_theta(sums)() if sums else []
        return {
            graph: pt.constant(value.astype(graph.dtype))
            for graph, value in zip(sums, values, strict=True)
            if value.size < self.n_rows
        }

    def at(self, values: Values) -> tuple[Tape, Tape]:
        """Return the two tapes of `_of_the_arrays`, with the variables at these values."""
        own = self.response.variables
        changed = {name for name in own if values[name] is not own[name].values}
        arrays = {}
        for k, array in enumerate(self.response.arrays):
            arrays[f"array {k}"] = numbers = array.values.astype(float)
            for position, column in enumerate(array.columns):
                if changed.intersection(column.variables):
                    array.alignment.put(numbers, position, column(values))
        predictors, slope = self._of_the_arrays
        return predictors.bind(None, **arrays), slope.bind(None, **arrays)


@dataclass(frozen=True, eq=False)
class Block:
    """Columns that some coefficients add to one slot."""

    slot: Slot
    matrix: Matrix
    """Of shape (N, q)."""
    places: Array
    """Of its q coefficients, in a longer vector."""


def blocks_of(
    coefficients: Coefficients,
    own: OwnPredictors,
    width: int,
    first: int,
    values: Values | None = None,
) -> list[Block]:
    """Return the blocks of new coefficients, which lie from `first` on, in a predictor of this width."""
    response = own.response
    values = {k: v.values for k, v in response.variables.items()} if values is None else values

    def by_row(column: Array) -> Array:
        """Return a column for each position in the predictor."""
        if np.ndim(column) == 0:
            return np.full((own.n_rows, max(width, 1)), column)
        table = column.reshape(own.n_rows, -1)
        return np.broadcast_to(table if width else table[:, :1], (own.n_rows, max(width, 1)))

    columns = np.stack([by_row(column(values)) for column in coefficients.columns], axis=-1)
    positions = coefficients.components or range(max(width, 1))
    n_sets = 1 if coefficients.components is None else len(positions)
    blocks = []
    for count, k in enumerate(positions):
        matrix: Matrix = columns[:, k]
        places = first + np.arange(columns.shape[-1]) * n_sets + count % n_sets
        if coefficients.group:
            variable = response.variables[coefficients.group]
            groups = by_row(codes_of(variable)(values))[:, k].astype(int)
            n_groups = len(variable.as_grouping().labels)
            entries = (np.arange(own.n_rows), groups % n_groups)
            matrix = sparse.csr_array((columns[:, k, 0], entries), (own.n_rows, n_groups))
            places = first + np.arange(n_groups)
        blocks.append(Block((coefficients.predictor, k), matrix, places))
    return blocks


def size_of(coefficients: Coefficients, response: Response) -> int:
    """Return the number of values in a new parameter."""
    if coefficients.group:
        return len(response.variables[coefficients.group].as_grouping().labels)
    return math.prod(coefficients.shape)


def weighted_product(first: Matrix, weights: Array, second: Matrix) -> Array:
    """Return firstᵀ diag(weights) second, as a dense matrix."""
    product = first.T @ (second * weights[:, None])
    return product.toarray() if sparse.issparse(product) else np.asarray(product)
