"""Walks the user's own graph, where names are still known, to where data meet parameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.moments.means import mean as analytic_mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import AdvancedSubtensor1
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import shape_of
from acss_ppl.engine.tape import lower
from acss_ppl.model.design.matching import are_b_splines
from acss_ppl.model.families import MEAN, SCALE, family_of
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.reading.source import Source
from acss_ppl.model.residuals.moments import without_limits

INDEXING = (subtensor.AdvancedSubtensor, AdvancedSubtensor1)


@dataclass(frozen=True, eq=False)
class Meeting:
    """One operation that combines an array of data with something that depends on parameters."""

    data: Graph
    values: Array
    partners: tuple[Graph, ...]
    """The operation's inputs that depend on parameters."""
    parameter: str
    """The distributional parameter that it leads to: the mean, or else `SCALE` for any other."""
    is_index: bool
    """Whether the data pick entries of a vector of parameters."""
    is_matrix: bool
    """Whether they are a matrix that multiplies one."""
    has_coefficient: bool
    """Whether a free coefficient multiplies the data, as it does not an offset or an exposure."""
    is_summed: bool
    """Whether a sum or a link lies between it and the distribution, as it does not for trials.

    For a continuous response it is always true.
    """


class ResponseGraph:
    """The graph of one observed variable."""

    def __init__(self, source: Source, blocks: Sequence[Block], block: Block) -> None:
        """`blocks` are all the tested variables, of which `block` is this one."""
        self.model = model = source.model
        self._values = source.values
        by_name = {rv.name: rv for rv in model.observed_RVs}
        tested = {
            b.name: by_name[b.name if b.name in by_name else f"{b.name}_observed"] for b in blocks
        }
        # A response that predicts another changes with the copies, so it is no covariate.
        responses = set(ancestors([model.rvs_to_values[rv] for rv in tested.values()]))
        # PyMC joins a variable's observed and missing entries by a mask, which is no covariate either.
        joined = (d for d in model.deterministics if f"{d.name}_observed" in by_name)
        self._random = {*model.basic_RVs, *joined, *(responses & set(model.data_vars))}
        self._is_discrete = block.is_discrete
        self._evaluated: dict[Graph, Array] = {}
        self.rv = tested[block.name]
        # Censoring limits may be made from the response.
        while isinstance(self.rv.owner.op, CensoredRV):
            self.rv = self.rv.owner.inputs[0]
        self.declared_shape = None
        if block.missing:
            self.declared_shape = shape_of(model[block.name])

    @property
    def n_alternatives(self) -> int:
        """The number of categories, if the response is a choice among them; otherwise 0."""
        if family_of(self.rv.owner.op).kind != "categorical":
            return 0
        return shape_of(self.rv.owner.inputs[-1])[-1]

    def meetings(self) -> list[Meeting]:
        """Return those on the way to the mean, in the order of the graph, and then all others."""
        in_the_mean = list(self._walk(self._mean(), MEAN))
        seen = {(meeting.data, meeting.partners) for meeting in in_the_mean}
        others = self._walk(self.rv, SCALE)
        return in_the_mean + [m for m in others if (m.data, m.partners) not in seen]

    def _mean(self) -> Graph:
        """Return a graph that reads the data that the mean reads, and as few others as is possible."""
        rv = without_limits(self.rv)
        family = family_of(rv.owner.op)
        if MEAN in family.parameters:
            arguments = rv.owner.op.dist_params(rv.owner)
            location = family.to_parameters(*arguments)[0]
            # A location that is derived from several arguments, as a gamma's αβ is, may read the scale's
            # data too. For trials the share is still better than the mean, which reads the trials.
            if family.kind == "trials" or (location in arguments and location.owner is not None):
                return location
        with suppress(NotImplementedError, UndefinedMomentException):
            return analytic_mean(rv)
        return rv

    def _walk(self, top: Graph, parameter: str) -> Iterator[Meeting]:
        """Yield each operation below `top` at which an array of data meets something random.

        `top` is the graph of the distributional `parameter`. The walk stops at other random variables, and
        notes whether it has passed a sum or an inverse link, and so is inside a linear predictor.
        """
        stops = self._random - {self.rv}
        varying = set(stops)
        for node in toposort([top], blockers=stops):
            is_random = any(v in varying or isinstance(v.type, RandomType) for v in node.inputs)
            if is_random and not isinstance(node.op, Shape | Shape_i):
                varying.update(node.outputs)
        pending = [(top, not self._is_discrete)] if top in varying else []
        seen = set(stops)
        while pending:
            variable, is_summed = pending.pop()
            if variable in seen or variable.owner is None:
                continue
            seen.add(variable)
            inputs = _inputs_whose_values_matter(variable)
            partners = tuple(v for v in inputs if v in varying)
            for data in inputs:
                if data not in varying and isinstance(data.type, pt.TensorType) and data.type.ndim:
                    yield self._meeting(
                        data,
                        result=variable,
                        partners=partners,
                        parameter=parameter,
                        is_summed=is_summed,
                    )
            is_summed |= isinstance(scalar_op(variable), ps.Add | ps.Sub | ps.Exp | ps.Sigmoid)
            pending += [(partner, is_summed) for partner in reversed(partners)]

    def _meeting(
        self,
        data: Graph,
        result: Graph,
        partners: tuple[Graph, ...],
        parameter: str,
        is_summed: bool,
    ) -> Meeting:
        """Describe how `data` meets the random `partners` in the operation that gives `result`.

        It may index them, be their design matrix, or multiply them. A product has a coefficient only inside
        a linear predictor (`is_summed`), and not if the partner is a rate.
        """
        op = getattr(result.owner.op, "core_op", result.owner.op)
        is_index = isinstance(op, INDEXING) and data is not result.owner.inputs[0]
        is_matrix = isinstance(op, Dot)
        # In exposure * exp(...), or exposure * rate, the coefficient is known to be one.
        is_product = isinstance(scalar_op(result), ps.Mul | ps.TrueDiv) and is_summed
        is_rate = any(isinstance(scalar_op(v), ps.Exp) and v.type.ndim for v in partners)
        has_coefficient = is_matrix or (is_product and not is_rate)
        values = self.value_of(data)
        return Meeting(
            data=data,
            values=values,
            partners=partners,
            parameter=parameter,
            is_index=is_index,
            is_matrix=is_matrix,
            has_coefficient=has_coefficient,
            is_summed=is_summed,
        )

    def value_of(self, data: Graph) -> Array:
        """Return the numbers in a graph of data, as they were when the model was given.

        A graph that draws random numbers gives a single zero, and so lines up with no rows.
        """
        if data in self._values:
            return self._values[data]
        if data not in self._evaluated:
            frozen = {
                v: v.type.filter_variable(pt.constant(self._values[v]))
                for v in ancestors([data])
                if v in self._values
            }
            # A random variable can be here only for its shape, and a flat one cannot even be drawn.
            for rv in set(ancestors([data], self.model.free_RVs)) & set(self.model.free_RVs):
                frozen[rv] = rv.type.filter_variable(pt.constant(np.ones(shape_of(rv), rv.dtype)))
            (graph,) = clone_replace([data], frozen)
            tape = lower([graph], {})
            values = np.zeros(1) if tape.depends_on("rng") else np.asarray(tape()[0])
            self._evaluated[data] = values.astype(data.dtype)
        return self._evaluated[data]

    def named_parameter(self, meeting: Meeting) -> Graph | None:
        """Return the first variable or Deterministic that a meeting's data are combined with."""
        named = {*self.model.basic_RVs, *self.model.deterministics}
        return next((v for v in ancestors(meeting.partners) if v in named), None)

    def label(self, variable: Graph, axis: int, position: int) -> str | None:
        """Return the coordinate of one position along a named variable's axis, if it has one."""
        dims = self.model.named_vars_to_dims.get(variable.name) or ()
        labels = self.model.coords.get(dims[axis]) if axis < len(dims) else None
        return None if labels is None or position >= len(labels) else str(labels[position])

    def coefficients(self, meeting: Meeting, n_columns: int) -> list[str]:
        """Return the label of each column's coefficient, such as "beta[age]"; "" if there is none."""
        parameter = self.named_parameter(meeting)
        if parameter is None:
            return [""] * n_columns
        if not meeting.is_matrix and n_columns == 1:
            return [self._entry(parameter, _position_picked(parameter, meeting.partners))]
        parts = [part for part in _joined_parts(meeting.partners[0]) if part.name]
        labels = []
        for part in parts or [parameter]:
            length = shape_of(part)[0] if part.type.ndim else 0
            labels += [self._entry(part, k) for k in range(length)] or [part.name]
        if len(labels) == n_columns:
            return labels
        return [self._entry(parameter, k) for k in range(n_columns)]

    def _entry(self, parameter: Graph, position: int | None) -> str:
        """Return a parameter's name, with the label of its entry at `position` in brackets if
        there is one.
        """
        if position is None:
            return str(parameter.name)
        return f"{parameter.name}[{self.label(parameter, 0, position) or position}]"


def scalar_op(variable: Graph) -> Any:
    """Return the entrywise operation that made a variable, or None."""
    return getattr(variable.owner and variable.owner.op, "scalar_op", None)


def _inputs_whose_values_matter(variable: Graph) -> list[Graph]:
    """Return the inputs of a variable's operation, less those that only give it a shape."""
    inputs = variable.owner.inputs
    if isinstance(scalar_op(variable), ps.Second):
        return inputs[1:]
    return inputs[:1] if isinstance(variable.owner.op, Alloc) else inputs


def _position_picked(parameter: Graph, partners: Sequence[Graph]) -> int | None:
    """Return k, if the partners read `parameter[k]`."""
    for variable in ancestors(partners, [parameter]):
        node = variable.owner
        is_picked = (
            node and isinstance(node.op, subtensor.Subtensor) and node.inputs[0] is parameter
        )
        if is_picked and not variable.type.ndim:
            return int(getattr(node.inputs[1], "data", 0))
    return None


def _joined_parts(vector: Graph) -> list[Graph]:
    """Return the variables that were concatenated to make a vector of coefficients."""
    if vector.name or vector.owner is None:
        return [vector]
    if isinstance(vector.owner.op, DimShuffle):
        return _joined_parts(vector.owner.inputs[0])
    if isinstance(vector.owner.op, Join):
        arrays = (part for part in vector.owner.inputs if part.type.ndim)
        return [inner for part in arrays for inner in _joined_parts(part)]
    return [vector]


def memberships_in(meeting: Meeting) -> Array | None:
    """Return each row's main group, if the data are a sparse matrix of weights on group effects.

    That is the column with the largest weight, or -1 for a row of zeros. Other data give None.
    """
    weights = meeting.values
    if not meeting.is_matrix or weights.ndim != 2 or weights.min() < 0:
        return None
    is_sparse = np.count_nonzero(weights) <= weights.size / 4 and weights.any(axis=1).mean() > 0.5
    if not is_sparse or are_b_splines(weights):
        return None
    return np.where(weights.any(axis=1), weights.argmax(axis=1), -1)
