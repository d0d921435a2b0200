"""Gives each variable of a design its graph in a new model, so that `pm.set_data` reaches every term.

A variable is read from the user's own containers if they hold it. Otherwise it gets a container of its
own, and the model's constants that were made of it become functions of that.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.expansion.copying import ModelCopy
from acss_ppl.expansion.response import Response
from acss_ppl.model.design.expressions import (
    Affine,
    Expression,
    Lookup,
    NearestLevel,
    Value,
    levels_dim,
    shifted,
)
from acss_ppl.model.design.matching import exact_fit
from acss_ppl.model.design.reading import DataArray
from acss_ppl.model.design.variables import Covariate, are_one_grouping, varies


@dataclass(frozen=True, eq=False)
class _Column:
    """A column that a variable may be read from."""

    on_entries: Array
    """Its value for each observed entry of the response."""
    whole: Array
    """Its values with any missing entries, in a shape that broadcasts against the response."""
    graph: Graph | None
    """Its graph in the new model; None if it is a constant."""


class Containers(Mapping[str, Graph]):
    """The graphs of a response's variables, by name. Each is made when it is first asked for.

    Attributes
    ----------
    guessed
        The variables whose values are not known in the rows that have no response.
    names
        For each new container, its variable. The two differ where a coefficient has the name already.
    """

    def __init__(self, response: Response, copy: ModelCopy) -> None:
        self._response = response
        self._copy = copy
        self._graphs: dict[str, Graph] = {}
        self._columns = [column for array in response.arrays for column in self._columns_of(array)]
        self.guessed: list[str] = []
        self.names: dict[str, str] = {}

    def _columns_of(self, array: DataArray) -> Iterator[_Column]:
        """Yield the columns of one of the user's data arrays."""
        alignment = array.alignment
        graph = self._copy(array.node) if can_change(array.node) else None
        for k, on_entries in enumerate(alignment.on_entries(array.values.astype(float))):
            column = None if graph is None else alignment.column(graph, k)
            yield _Column(on_entries, alignment.column(array.values, k), column)

    def __iter__(self) -> Iterator[str]:
        return iter(self._response.variables)

    def __len__(self) -> int:
        return len(self._response.variables)

    def __getitem__(self, name: str) -> Graph:
        """Return a variable's graph, and declare a container for it if none holds it yet."""
        if name not in self._graphs:
            variable = self._response.variables[name]
            graph = self._from_containers(variable)
            graph = self._as_a_step(variable) if graph is None else graph
            self._graphs[name] = self._new_container(variable) if graph is None else graph
        return self._graphs[name]

    def _from_containers(self, variable: Covariate) -> Graph | None:
        """Return a variable as a graph of the containers so far, or None if they do not hold it."""
        columns = [column for column in self._columns if column.graph is not None]
        reader = _reader(variable, [column.on_entries for column in columns])
        if reader is None:
            return None
        return reader({str(k): column.graph for k, column in enumerate(columns)}, pt)

    def _as_a_step(self, variable: Covariate) -> Graph | None:
        """Return a term such as `I(x > 5)` as a function of x, with each jump halfway between two rows."""
        source = self._response.variables.get(variable.made_of[0]) if variable.made_of else None
        if source is None or len(variable.made_of) > 1:
            return None
        levels, first, codes = np.unique(source.values, return_index=True, return_inverse=True)
        table = variable.values[first]
        if not np.array_equal(table[codes], variable.values):
            return None
        before_a_jump = np.flatnonzero(np.diff(table))
        kept = np.union1d(before_a_jump, before_a_jump + 1)
        step = Lookup(NearestLevel(Value(source.name), levels[kept]), table[kept])
        return step(self, pt)

    def _new_container(self, variable: Covariate) -> Graph:
        """Declare a `pm.Data` for a variable, and return it with the axes of the response."""
        whole = self._whole_values(variable)
        # It holds one value for each row, where it is the same along the response's other axes.
        constant_axes = [axis for axis in range(whole.ndim) if not np.ptp(whole, axis=axis).any()]
        constant_axes = constant_axes if len(constant_axes) < whole.ndim else []
        compact = whole[tuple(0 if k in constant_axes else slice(None) for k in range(whole.ndim))]
        model = self._copy.model
        taken = {*self._copy.old.named_vars, *model.named_vars, *model.coords}
        name = variable.name.replace("/", " per ")
        while name in taken or levels_dim(name) in taken:
            name += "_index" if variable.is_factor else "_data"
        self.names[name] = variable.name
        if variable.is_factor:
            model.add_coord(levels_dim(name), variable.labels)
        container = pm.Data(name, compact.astype(int if variable.is_factor else float), model=model)
        graph = pt.expand_dims(container, constant_axes) if constant_axes else container
        self._columns.append(_Column(variable.values, whole, graph))
        return graph

    def _whole_values(self, variable: Covariate) -> Array:
        """Return a variable in the response's declared shape, with a value for each missing entry."""
        shape = self._response.declared_shape + variable.values.shape[1:]
        missing = list(self._response.block.missing)
        if not missing:
            return variable.values.reshape(shape)
        reader = _reader(variable, [column.on_entries for column in self._columns])
        if reader is not None:
            columns = {str(k): column.whole for k, column in enumerate(self._columns)}
            # If the size is unchanged, the columns that it was read from lack the missing entries too.
            if reader(columns).size != variable.values.size:
                return np.broadcast_to(reader(columns), shape)
        whole = np.empty((variable.values.shape[0] + len(missing), *variable.values.shape[1:]))
        whole[np.delete(np.arange(len(whole)), missing)] = variable.values
        if variable.in_missing_rows is None:
            self.guessed.append(variable.name)
            whole[missing] = np.quantile(variable.values, 0.5, axis=0, method="nearest")
        else:
            whole[missing] = variable.in_missing_rows
        return whole.reshape(shape)

    def rewire_constants(self, every_one: bool) -> None:
        """Make functions of containers of the constants that read a variable which has one by now.

        With `every_one`, do so for all that have the response's rows.
        """
        response = self._response
        constants = [array for array in response.arrays if not can_change(array.node)]
        asked = [response.variables[name].values for name in self._graphs]

        def follows_a_container(array: DataArray) -> bool:
            return any(_reader(response.variables[k], asked) is not None for k in array.variables)

        if not (every_one or any(map(follows_a_container, constants))):
            return
        # Once one constant can take new rows, all must.
        for name in dict.fromkeys(name for array in constants for name in array.variables):
            self[name]
        for array in constants if self._graphs else ():
            self._copy.replacements[array.node] = partial(self._rewired, array)

    def _rewired(self, array: DataArray) -> Graph:
        """Return a constant array as a graph of its variables' containers, with its old dtype."""
        columns = [pt.as_tensor(column(self, pt)) for column in array.columns]
        if not array.variables:
            if array.alignment.column_shape[0] == 1:
                return array.node
            n_rows = next(iter(self._graphs.values())).shape[0]
            shape = (n_rows, *array.alignment.column_shape[1:])
            columns = [pt.full(shape, column) for column in columns]
        graph = array.alignment.joined(columns)
        is_whole = array.values.dtype.kind != "f" and str(graph.dtype).startswith("float")
        return (pt.round(graph) if is_whole else graph).astype(array.node.dtype)


def can_change(graph: Graph) -> bool:
    """Tell whether `pm.set_data` can change a graph of data."""
    return any(isinstance(v, SharedVariable) for v in ancestors([graph]))


def _reader(variable: Covariate, columns: Sequence[Array]) -> Expression | None:
    """Return a variable as a function of these columns, which are named by their positions."""
    values = variable.values
    usable = {str(k): c for k, c in enumerate(columns) if c.shape == values.shape and varies(c)}
    for key, column in usable.items():
        if np.array_equal(column, values):
            return Value(key)
    if variable.is_factor:
        return _factor_reader(variable, usable)
    fits = (exact_fit(values, [column], [Value(key)]) for key, column in usable.items())
    return next(filter(None, fits), None)


def _factor_reader(factor: Covariate, columns: Mapping[str, Any]) -> Expression | None:
    """Return a factor's codes from one column with a value for each level, or from its indicators."""
    indicators: dict[int, Expression] = {}
    for key, column in columns.items():
        levels, first = np.unique(column, return_index=True)
        if are_one_grouping(column, factor.values):
            return Lookup(NearestLevel(Value(key), levels.astype(float)), factor.values[first])
        if levels.size == 2:
            code = int(factor.values[first[1]])
            if np.array_equal(column == levels[1], factor.values == code):
                indicators[code] = shifted(Value(key), float(levels[0]), float(np.ptp(levels)))
    lacking = [int(code) for code in np.unique(factor.values) if code not in indicators]
    if len(lacking) > 1 or not indicators:
        return None
    reference = lacking[0] if lacking else 0
    weights = tuple(float(code - reference) for code in indicators)
    codes = Affine(reference, weights, tuple(indicators.values()))
    return Lookup(codes, np.arange(len(factor.labels)))
