"""Small tools for copying and evaluating parts of a model's graph."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape, Shape_i

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.tape import RandomSource, lower


def part_of(vector: Graph, start: int, shape: tuple[int, ...]) -> Graph:
    """Return the entries of a flat `vector` from `start` on, as a tensor of this shape."""
    entries = vector[start : start + math.prod(shape)] if shape else vector[start]
    return pt.specify_shape(entries.reshape(shape), shape) if shape else entries


def detached(graphs: Sequence[Graph], inputs: Mapping[Graph, Graph]) -> list[Graph]:
    """Return copies of `graphs` with `inputs` replaced.

    They hold their own copy of every array, so no later edit or `pm.set_data` reaches them.
    """
    frozen = {
        variable: pt.constant(values.copy())
        for variable in ancestors(graphs, blockers=list(inputs))
        if (values := array_of(variable)) is not None
        and (values.size > 1 or isinstance(variable, SharedVariable))
    }
    typed = {
        old: old.type.filter_variable(new.astype(old.type.dtype), allow_convert=True)
        for old, new in (frozen | dict(inputs)).items()
    }
    return clone_replace(list(graphs), typed)


def array_of(variable: Graph) -> Array | None:
    """Return the numbers in a constant or a `pm.Data`, and None for any other variable."""
    if isinstance(variable, pt.TensorConstant):
        return variable.data
    if isinstance(variable, SharedVariable) and isinstance(variable, pt.TensorVariable):
        return variable.get_value()
    return None


def evaluate(graphs: Sequence[Graph]) -> list[Array]:
    """Return the values of graphs that have no inputs. Any random draw has a fixed seed."""
    return lower(graphs, {})(rng=RandomSource(np.random.default_rng(0)))


def shape_of(graph: Graph) -> tuple[int, ...]:
    """Return a graph's shape at the present data, without drawing from the priors that it reads."""
    if None not in graph.type.shape:
        return tuple(graph.type.shape)
    inferred = rewrite_graph(graph.shape, include=("ShapeOpt", "canonicalize"), clone=True)
    return tuple(int(length) for length in evaluate([inferred])[0])


def read_by(graphs: Sequence[Graph], blockers: Sequence[Graph] = ()) -> list[Graph]:
    """Return the ancestors whose values matter, and not only their shapes, as far as `blockers`."""
    shapes = [
        variable
        for variable in ancestors(graphs, blockers=blockers)
        if variable.owner is not None and isinstance(variable.owner.op, Shape | Shape_i)
    ]
    return list(ancestors(graphs, blockers=[*blockers, *shapes]))
