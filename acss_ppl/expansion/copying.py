"""Declares a model again, variable by variable, so that some of its graphs can be replaced on the way.

The copy shares no node, array or random generator with the model. Each operation is made anew on its new
inputs, so a constant can give way to a graph whose length is free.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection
from typing import Any

import pymc as pm
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.shape import SpecifyShape

from acss_ppl.base.compat import with_inputs
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.reading.source import ExpandedModel


class ModelCopy:
    """A copy in the making. Call it with a graph of the old model to get the new model's.

    Attributes
    ----------
    replacements
        For some of the old graphs, what makes the new one. A named variable's must declare it too.

    Containers whose first dimension is one of `dropped_dims` can take any number of rows in the copy.
    """

    def __init__(self, old: pm.Model, dropped_dims: Collection[str] = ()) -> None:
        self.old = old
        self.model = ExpandedModel(model=None, check_bounds=old.check_bounds)
        self.replacements: dict[Graph, Callable[[], Graph]] = {}
        self._dropped_dims = dropped_dims
        self._named = set(old.named_vars.values())
        with_rows = [v for v in old.data_vars if self._has_free_rows(v)]
        self._new: dict[Graph, Graph] = {v: _fresh(v, v in with_rows) for v in old.data_vars}
        self._old_n_rows = len(with_rows[0].get_value()) if with_rows else None
        self._n_rows = self._new[with_rows[0]].shape[0] if with_rows else None
        for dim, length in old.dim_lengths.items():
            if dim not in dropped_dims:
                self.model.add_coord(dim, old.coords.get(dim), length=self(length))
                if length.owner is None:
                    self._new[length] = self.model.dim_lengths[dim]
        for container in old.data_vars:
            self.model.register_data_var(self._new[container], self.dims_of(container.name))

    def _has_free_rows(self, container: Graph) -> bool:
        dims = self.old.named_vars_to_dims.get(container.name) or (None,)
        return dims[0] in self._dropped_dims

    def __call__(self, graph: Graph) -> Graph:
        """Return a graph's copy, and declare any named variables that it needs on the way."""
        if graph in self._new:
            return self._new[graph]
        if graph in self.replacements:
            self._new[graph] = self.replacements[graph]()
        elif graph.owner is None:
            self._new[graph] = _fresh(graph)
        elif graph in self._named:
            self._new[graph] = self.declare_as_before(graph)
        else:
            stops = {*self._new, *self.replacements, *self._named}
            for node in toposort([graph], blockers=stops):
                if node.outputs[0] not in self._new or len(node.outputs) > 1:
                    made = self._remade(node)
                    for old, new in zip(node.outputs, made.outputs, strict=True):
                        if old not in stops:
                            self._new.setdefault(old, new)
        return self._new[graph]

    def _remade(self, node: Any) -> Any:
        """Return a node's operation applied to the copies of its inputs."""
        inputs = [self(v) for v in node.inputs]
        if self._old_n_rows is not None and isinstance(node.op, SpecifyShape | Alloc):
            # A Stan program's graph states its lengths. That of the rows must follow the containers.
            shape = node.outputs[0].type.shape
            for axis in (k for k, length in enumerate(shape) if length == self._old_n_rows):
                inputs[1 + axis] = self._n_rows
        made = with_inputs(node, inputs)
        for old, new in zip(node.outputs, made.outputs, strict=True):
            new.name = old.name
        return made

    def dims_of(self, name: str) -> tuple[str | None, ...] | None:
        """Return a variable's dims in the copy."""
        dims = self.old.named_vars_to_dims.get(name)
        return None if not dims or set(dims) & set(self._dropped_dims) else tuple(dims)

    def observations_of(self, rv: Graph) -> Any:
        """Return an observed variable's data, as `observed=` takes them."""
        data = self.old.rvs_to_values[rv]
        return data.data.copy() if isinstance(data, Constant) else self(data)

    def declare_as_before(self, old: Graph) -> Graph:
        """Declare the copy of a named variable, on the copies of its inputs."""
        new = self._remade(old.owner).outputs[old.index]
        dims = self.dims_of(old.name)
        if old in self.old.observed_RVs:
            return self.model.register_rv(
                new, old.name, observed=self.observations_of(old), dims=dims
            )
        if old in self.old.free_RVs:
            start = self.old.rvs_to_initial_values.get(old)
            return self.model.register_rv(
                new,
                old.name,
                dims=dims,
                default_transform=self.old.rvs_to_transforms.get(old),
                initval=self(start) if hasattr(start, "owner") else start,
            )
        is_potential = old in self.old.potentials
        (self.model.potentials if is_potential else self.model.deterministics).append(new)
        self.model.add_named_variable(new, dims)
        return new

    def finish(self, except_for: Collection[Graph] = ()) -> ExpandedModel:
        """Declare all that is left, in the old model's order, and return the copy."""
        for variable in self.old.named_vars.values():
            if variable not in except_for:
                self(variable)
        return self.model


def _fresh(leaf: Graph, has_free_rows: bool = False) -> Graph:
    """Return a container with a copy of its value. A constant never changes, and is its own copy."""
    if not isinstance(leaf, SharedVariable):
        return leaf
    options = {"shape": leaf.type.shape} if hasattr(leaf.type, "shape") else {}
    if has_free_rows:
        options = {"shape": (None, *leaf.type.shape[1:])}
    return pytensor.shared(copy.deepcopy(leaf.get_value(borrow=True)), name=leaf.name, **options)
