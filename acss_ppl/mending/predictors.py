"""The predictors of a response as numbers: the user's own graphs, and the columns of new terms.

A response has N rows. Each predictor is a number or a short vector for each row. A row's predictors are
laid end to end in one vector, whose entries are called *coordinates*. So arrays of predictors have shape
(..., N, coordinates).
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

Coordinate = tuple[str, int]
"""One number of a row's predictors: a predictor's key, and a position in it (0 for a scalar)."""
Matrix = Any
"""A dense array, or a sparse one for indicators of groups."""
Values = Mapping[str, Array]
"""The values of a response's variables, by name."""


def coordinates_of(widths: Mapping[str, int]) -> list[Coordinate]:
    """Return the coordinates of predictors that have these lengths, where 0 marks a scalar."""
    return [(key, k) for key, width in widths.items() for k in range(max(width, 1))]


class UserPredictors:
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
        widths = dict.fromkeys(response.links, 0)
        widths[response.linked_role] = response.width
        self.coordinates = coordinates_of(widths)
        columns = [self._by_row(graph, widths[key]) for key, graph in response.predictors().items()]
        self._graph = pt.concatenate([c.reshape((self.n_rows, -1)) for c in columns], axis=1)
        # A covariance has two axes for each row, and any other fixed argument none.
        self._fixed = {
            name: self._by_row(graph, response.width, 2 * (name == "cov"))
            for name, graph in response.distribution.fixed.items()
        }

    def _by_row(self, graph: Graph, width: int, n_axes: int | None = None) -> Graph:
        """Broadcast a graph to shape (N, width, ..., width), with `n_axes` axes after the rows'.

        By default there is one such axis, or none if `width` is 0.
        """
        if n_axes is None:
            n_axes = int(width > 0)
        core = (width,) * n_axes
        return pt.broadcast_to(graph, self.row_shape + core).reshape((self.n_rows, *core))

    def _of_theta(self, graphs: Sequence[Graph], inputs: Mapping[Graph, Graph]) -> list[Graph]:
        """Return the user's graphs as functions of the θ of `base`, with `inputs` substituted."""
        user_graphs = self.response.hierarchy.likelihood.graphs
        natural = self.base.likelihood.graphs.natural
        parameters = {rv: natural[name] for name, rv in user_graphs.sources.items()}
        return detached(graphs, parameters | user_graphs.fixed | dict(inputs))

    @cached_property
    def _tape(self) -> Tape:
        """The tape from θ to the predictors."""
        return self.base.likelihood.inputs.lower(self._of_theta([self._graph], {}))

    def __call__(self, thetas: Array) -> Array:
        """Return η(θ), of shape (..., N, coordinates), for `thetas` of shape (..., size of θ)."""
        return self._tape.batched(thetas.shape[:-1], theta=thetas)[0]

    @cached_property
    def _fixed_tape(self) -> Tape:
        """The tape from θ to the distribution's fixed arguments."""
        return self.base.likelihood.inputs.lower(self._of_theta(list(self._fixed.values()), {}))

    def fixed(self, theta: Array) -> dict[str, Array]:
        """Return the distribution's fixed arguments, such as trials and bounds, for each row."""
        return dict(zip(self._fixed, self._fixed_tape(theta=theta), strict=True))

    @cached_property
    def _of_the_arrays(self) -> tuple[Tape, Tape]:
        """The tapes of η and of ∂(Σ weights × η)/∂θ, with the user's data arrays as further inputs."""
        graphs = self.base.likelihood.graphs
        samples = {graphs.theta: graphs.start}
        inputs = self._summaries_held_fixed()
        for k, array in enumerate(self.response.arrays):
            inputs[array.node] = pt.tensor(
                f"array {k}", dtype=array.node.dtype, shape=array.values.shape
            )
            samples[inputs[array.node]] = array.values
        (predictors,) = self._of_theta([self._graph], inputs)
        weights = pt.tensor("weights", dtype="float64", shape=(self.n_rows, len(self.coordinates)))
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
        """Return the tapes of η(θ) and of ∂(Σ weights × η)/∂θ, with the variables at these values.

        A variable counts as changed unless `values` holds its very array. The columns of the user's data
        arrays that read a changed one are worked out anew.
        """
        variables = self.response.variables
        changed = {name for name in variables if values[name] is not variables[name].values}
        arrays = {}
        for k, array in enumerate(self.response.arrays):
            numbers = array.values.astype(float)
            arrays[f"array {k}"] = numbers
            for position, column in enumerate(array.columns):
                if changed.intersection(column.variables):
                    array.alignment.put(numbers, position, column(values))
        predictors, slope = self._of_the_arrays
        return predictors.bind(None, **arrays), slope.bind(None, **arrays)


@dataclass(frozen=True, eq=False)
class Block:
    """Some columns of a design matrix, which add `matrix @ coefficients[indices]` to one coordinate."""

    coordinate: Coordinate
    matrix: Matrix
    """The columns, of shape (N, q)."""
    indices: Array
    """The positions of its q coefficients in the whole vector of coefficients."""


def blocks_of(
    coefficients: Coefficients,
    user_predictors: UserPredictors,
    width: int,
    first: int,
    values: Values | None = None,
) -> list[Block]:
    """Return the blocks of one new parameter, one for each position that it enters in its predictor.

    The predictor has length `width`, or is a scalar if that is 0. The coefficients' indices start at
    `first`. The variables are at `values`, or else as they were observed.
    """
    response = user_predictors.response
    if values is None:
        values = {name: variable.values for name, variable in response.variables.items()}

    def by_row(column: Array) -> Array:
        """Return a column for each position in the predictor."""
        if np.ndim(column) == 0:
            return np.full((user_predictors.n_rows, max(width, 1)), column)
        table = column.reshape(user_predictors.n_rows, -1)
        return np.broadcast_to(
            table if width else table[:, :1], (user_predictors.n_rows, max(width, 1))
        )

    columns = np.stack([by_row(column(values)) for column in coefficients.columns], axis=-1)
    # With `components`, each of those positions has coefficients of its own; otherwise all share one set.
    # They are laid out as (columns, sets).
    positions = coefficients.components or range(max(width, 1))
    n_sets = 1 if coefficients.components is None else len(positions)
    blocks = []
    for count, k in enumerate(positions):
        matrix: Matrix = columns[:, k]
        indices = first + np.arange(columns.shape[-1]) * n_sets + count % n_sets
        if coefficients.group:
            variable = response.variables[coefficients.group]
            groups = by_row(codes_of(variable)(values))[:, k].astype(int)
            n_groups = len(variable.as_grouping().labels)
            entries = (np.arange(user_predictors.n_rows), groups % n_groups)
            matrix = sparse.csr_array(
                (columns[:, k, 0], entries), (user_predictors.n_rows, n_groups)
            )
            indices = first + np.arange(n_groups)
        blocks.append(Block((coefficients.predictor, k), matrix, indices))
    return blocks


def size_of(coefficients: Coefficients, response: Response) -> int:
    """Return the number of values in a new parameter."""
    if coefficients.group:
        return len(response.variables[coefficients.group].as_grouping().labels)
    return math.prod(coefficients.shape)


def slices_of(parameters: Sequence[Coefficients], response: Response) -> dict[str, slice]:
    """Return, by name, each new parameter's slice of the vector that holds them all in this order."""
    slices = {}
    start = 0
    for coefficients in parameters:
        stop = start + size_of(coefficients, response)
        slices[coefficients.name] = slice(start, stop)
        start = stop
    return slices


def weighted_product(first: Matrix, weights: Array, second: Matrix) -> Array:
    """Return firstᵀ diag(weights) second, as a dense matrix."""
    product = first.T @ (second * weights[:, None])
    return product.toarray() if sparse.issparse(product) else np.asarray(product)
