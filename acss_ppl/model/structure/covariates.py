"""The covariates that a model holds, by the user's names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.moments.means import mean as analytic_mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.tape import lower
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.reading.source import Source

_MOST_COLUMNS = 200
"""A wider array is a basis or a set of indicators, which no report could name to any use."""
_MOST_COLUMNS_TRIED = 50
"""In search of a name. No more covariates than this are ever named in a report."""
_FEWEST_ROWS = 4
"""A shorter vector may be a shape."""
_FEWEST_SPLINES = 5
_MOST_LEVELS = 8
_FEWEST_ROWS_A_LEVEL = 5
"""An index with few, well-filled levels is a factor. Any other is left to the group checks."""
# PyTensor 3 has only the first.
_INDEXING = (subtensor.AdvancedSubtensor, getattr(subtensor, "AdvancedSubtensor1", ()))
_NAMED_FUNCTIONS = {ps.Log: "log", ps.Log1p: "log1p", ps.Sqrt: "sqrt", ps.Exp: "exp", ps.Abs: "abs"}


@dataclass(frozen=True, eq=False)
class ModelCovariates:
    """One row for each entry of the data. A column is zero for the variables that do not use it."""

    fitted: Array
    """The columns that have coefficients in the mean."""
    named: dict[str, Array]
    """Those along which to look for misfit: also exposures, trials and covariates of the spread."""


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    values: Array
    has_coefficient: bool


def constant_columns(likelihood: Likelihood) -> Array:
    """The distinct numeric columns, one entry a row, that the likelihood holds as constants."""
    missing, columns = [row for block in likelihood.layout.blocks for row in block.missing], {}
    n = likelihood.layout.n_rows + len(missing)
    for node in likelihood.rows.nodes:
        if node.is_constant and node.shape[:1] == (n,) and node.size < n * n:
            for column in np.delete(node.attr.reshape(n, -1), missing, axis=0).T.astype(float):
                if np.isfinite(column).all() and np.ptp(column) > 0:
                    columns[column.tobytes()] = column
    return np.array(list(columns.values())).reshape(-1, likelihood.layout.n_rows).T


_read: WeakKeyDictionary[Likelihood, ModelCovariates] = WeakKeyDictionary()


def model_covariates(likelihood: Likelihood) -> ModelCovariates:
    if likelihood not in _read:
        _read[likelihood] = covariates_in(likelihood.source, likelihood.layout)
    return _read[likelihood]


def covariates_in(source: Source, layout: Layout) -> ModelCovariates:
    reader = _Reader(source, layout.blocks)
    fitted: list[Array] = []
    named: dict[str, Array] = {}
    for block in layout.blocks:
        in_mean, anywhere = reader.columns(block)
        for values in _distinct([c for c in in_mean if c.has_coefficient]).values():
            fitted.append(np.zeros(layout.size))
            fitted[-1][block.span] = values
        if source.frame is not None or source.terms:
            anywhere = [
                _Column(name, column, False)
                for name, values in source.terms.items()
                for _, column in _on_entries(values, block, False)
            ]
        for name, values in _distinct([column for column in anywhere if column.name]).items():
            named.setdefault(name, np.zeros(layout.size))[block.span] = values
    return ModelCovariates(np.array(fitted).reshape(-1, layout.size).T, named)


def from_arrays(arrays: Mapping[str, Array], layout: Layout) -> dict[str, Array]:
    """By name, the columns of those arrays that have a variable's rows."""
    named: dict[str, Array] = {}
    for block in layout.blocks:
        columns = [
            _Column(name if k is None else f"{name}[:, {k}]", column, False)
            for name, values in arrays.items()
            for k, column in _on_entries(values, block, False)
        ]
        for name, values in _distinct(columns).items():
            named.setdefault(name, np.zeros(layout.size))[block.span] = values
    return named


def _distinct(columns: Sequence[_Column]) -> dict[str, Array]:
    """By name, without those that are constant, or an earlier one in other units."""
    found: dict[str, Array] = {}
    seen = set()
    for column in columns:
        if not np.isfinite(column.values).all() or np.ptp(column.values) == 0:
            continue
        centred = column.values - column.values.mean()
        # Two fixed projections tell columns apart, without comparing each pair.
        waves = np.random.default_rng(0).random((2, centred.size))
        mark = tuple(np.abs(waves @ centred / np.linalg.norm(centred)).round(7))
        if mark not in seen:
            seen.add(mark)
            is_taken = column.name in found
            found[f"{column.name} ({len(found) + 1})" if is_taken else column.name] = column.values
    return found


def _are_alike(a: Array, b: Array) -> bool:
    a, b = a - a.mean(), b - b.mean()
    return bool(abs(a @ b) > (1 - 1e-10) * np.linalg.norm(a) * np.linalg.norm(b))


def _on_entries(values: Array, block: Block, is_matrix: bool) -> list[tuple[int | None, Array]]:
    """An array's columns, each with its position and one value for each entry of the variable."""
    shape = block.shape
    if block.missing:
        size = block.size + len(block.missing)
        shape = (size,) if len(values) == size else shape
        if values.size == size:
            values, shape = values.ravel(), (size,)
    if not shape or values.size == 1:
        return []
    fits = values.ndim == len(shape) and all(
        length in (1, wanted) for length, wanted in zip(values.shape, shape, strict=True)
    )
    if fits and not is_matrix:
        columns: list[tuple[int | None, Array]] = [(None, np.broadcast_to(values, shape).ravel())]
    else:
        table = values.squeeze()
        if table.ndim == 2 and len(table) != shape[0]:
            table = table.T
        if table.ndim > 2 or len(table) != shape[0] or len(table) < _FEWEST_ROWS:
            return []
        table = table.reshape(shape[0], -1)
        if table.shape[1] > min(_MOST_COLUMNS, shape[0] - 1):
            return []
        repeats = int(np.prod(shape[1:]))
        columns = [
            (k if table.shape[1] > 1 else None, column.repeat(repeats))
            for k, column in enumerate(table.T)
        ]
    dropped = list(block.missing) if shape != block.shape else []
    return [(k, np.delete(column, dropped).astype(float)) for k, column in columns]


def _variable_behind(columns: list[Array]) -> Array | None:
    """If they are B-splines, a variable that rises with the one that they are of."""
    if len(columns) < _FEWEST_SPLINES:
        return None
    basis = np.column_stack(columns)
    totals, is_partial = basis.sum(axis=1), (basis > 1e-9) & (basis < 1 - 1e-9)
    if basis.min() < -1e-9 or totals.max() > 1 + 1e-9 or is_partial.any(axis=1).mean() < 0.5:
        return None
    places = np.arange(1, len(columns) + 1)
    # Shares of a whole are alike in all that, but are not confined to a few neighbouring columns.
    is_banded = np.all(is_partial.sum(axis=1) <= 4) and not np.any(
        is_partial[:, 0] & is_partial[:, -1]
    )
    return basis @ places if is_banded else None


def _scalar_op(variable: Graph) -> Any:
    return getattr(variable.owner and variable.owner.op, "scalar_op", None)


class _Reader:
    """Walks the user's own graph, where names are still known, to where data meet parameters."""

    def __init__(self, source: Source, blocks: Sequence[Block]) -> None:
        self._model, self._values = source.model, source.values
        model = self._model
        by_name = {rv.name: rv for rv in model.observed_RVs}
        self._tested = {
            b.name: by_name[b.name if b.name in by_name else f"{b.name}_observed"] for b in blocks
        }
        # A response that predicts another changes with the copies, so it is no covariate.
        responses = ancestors([model.rvs_to_values[rv] for rv in self._tested.values()])
        self._parameters = {*model.basic_RVs, *model.deterministics}
        self._variables = {*model.basic_RVs, *(set(responses) & set(model.data_vars))}

    def columns(self, block: Block) -> tuple[list[_Column], list[_Column]]:
        """Those in the variable's mean, and those in any of its parameters."""
        rv = self._tested[block.name]
        # Censoring limits may be made from the response.
        while isinstance(rv.owner.op, CensoredRV):
            rv = rv.owner.inputs[0]
        anywhere = list(self._walk(rv, block))
        try:
            return list(self._walk(analytic_mean(rv), block)), anywhere
        except (NotImplementedError, UndefinedMomentException):
            return anywhere, anywhere

    def _walk(self, top: Graph, block: Block) -> Iterator[_Column]:
        stops = self._variables - {top}
        varying = set(stops)
        for node in toposort([top], blockers=stops):
            is_random = any(v in varying or isinstance(v.type, RandomType) for v in node.inputs)
            if is_random and not isinstance(node.op, Shape | Shape_i):
                varying.update(node.outputs)
        # With each variable goes whether a sum lies between it and the distribution.
        stack = [(top, not block.is_discrete)]
        seen = set(stops)
        while stack:
            variable, is_summed = stack.pop()
            if variable in seen or variable.owner is None:
                continue
            seen.add(variable)
            inputs, scalar = variable.owner.inputs, _scalar_op(variable)
            if isinstance(scalar, ps.Second):
                inputs = inputs[1:]
            elif isinstance(variable.owner.op, Alloc):
                inputs = inputs[:1]
            partners = [v for v in inputs if v in varying]
            for data in inputs:
                if data not in varying and isinstance(data.type, pt.TensorType) and data.type.ndim:
                    yield from self._meeting(data, variable, partners, is_summed, block)
            is_summed |= isinstance(scalar, ps.Add | ps.Sub | ps.Exp | ps.Sigmoid)
            stack += [(partner, is_summed) for partner in reversed(partners)]

    def _meeting(
        self, data: Graph, result: Graph, partners: list[Graph], is_summed: bool, block: Block
    ) -> Iterator[_Column]:
        """The columns of `data`, which is combined with parameters to give `result`."""
        op = getattr(result.owner.op, "core_op", result.owner.op)
        values = self._value(data)
        parameter = next((v for v in ancestors(partners) if v in self._parameters), None)
        if isinstance(op, _INDEXING) and data is not result.owner.inputs[0]:
            if parameter is not None and values.dtype.kind in "iu":
                yield from self._factor(data, values, parameter, block)
            return
        is_matrix = isinstance(op, Dot)
        # In exposure * exp(...), or exposure * rate, the coefficient is known to be one.
        is_product = isinstance(_scalar_op(result), ps.Mul | ps.TrueDiv) and is_summed
        is_rate = any(isinstance(_scalar_op(v), ps.Exp) and v.type.ndim for v in partners)
        has_coefficient = is_matrix or (is_product and not is_rate)
        holders = {
            v: dict(_on_entries(self._values.get(v, np.zeros(1)), block, False))
            for v in ancestors([data])
            if v in self._model.data_vars
        }
        columns = _on_entries(values, block, is_matrix)
        if (
            parameter is not None
            and (behind := _variable_behind([c for _, c in columns])) is not None
        ):
            yield _Column(
                f"the variable behind {data.name or f'the spline of {parameter.name}'}",
                behind,
                False,
            )
            yield from (_Column("", column, True) for _, column in columns)
            return
        for position, column in columns:
            name = self._name_by_data(data, holders, position, column)
            if name is None and has_coefficient and parameter is not None:
                name = f"the column that {self._entry(parameter, position, partners)} multiplies"
            is_trials = values.dtype.kind in "iu" and block.is_discrete and not is_summed
            fallback = "the trials or exposure" if is_trials else "an offset or a weight"
            yield _Column(name or fallback, column, has_coefficient)

    def _factor(
        self, data: Graph, values: Array, parameter: Graph, block: Block
    ) -> Iterator[_Column]:
        for _, column in _on_entries(values, block, False)[:1]:
            levels = np.unique(column).astype(int)
            if levels.size <= min(_MOST_LEVELS, block.size // _FEWEST_ROWS_A_LEVEL):
                for level in levels[1:] if levels.size == 2 else levels:
                    label = self._label(parameter, 0, level)
                    name = f"{data.name or parameter.name}[{level if label is None else label}]"
                    yield _Column(name, (column == level).astype(float), True)

    def _value(self, data: Graph) -> Array:
        if data in self._values:
            return self._values[data]
        # A random variable can be here only for its shape.
        frozen = {
            v: v.type.filter_variable(pt.constant(self._values[v]))
            for v in ancestors([data])
            if v in self._values
        }
        (graph,) = clone_replace([data], frozen)
        tape = lower([graph], {})
        return np.zeros(1) if tape.depends_on("rng") else np.asarray(tape()[0]).astype(data.dtype)

    def _label(self, variable: Graph, axis: int, position: int) -> str | None:
        dims = self._model.named_vars_to_dims.get(variable.name) or (None,)
        labels = self._model.coords.get(dims[axis])
        return None if labels is None or position >= len(labels) else str(labels[position])

    def _entry(self, parameter: Graph, position: int | None, partners: list[Graph]) -> str:
        """Such as "beta[age]", from X @ beta or from beta[1] * x."""
        if position is None:
            for variable in ancestors(partners, [parameter]):
                node = variable.owner
                is_picked = (
                    node
                    and isinstance(node.op, subtensor.Subtensor)
                    and node.inputs[0] is parameter
                )
                if is_picked and not variable.type.ndim:
                    position = int(getattr(node.inputs[1], "data", 0))
        if position is None:
            return parameter.name
        return f"{parameter.name}[{self._label(parameter, 0, position) or position}]"

    def _name_by_data(
        self, data: Graph, holders: dict[Graph, dict], position: int | None, column: Array
    ) -> str | None:
        """By the pm.Data that it was computed from, whose columns `holders` has by position."""
        for holder, columns in holders.items():
            # Most often a matrix keeps its columns' order, so that one is tried first.
            for k in sorted(columns, key=lambda k: k != position)[:_MOST_COLUMNS_TRIED]:
                if _are_alike(columns[k], column):
                    if k is None:
                        return holder.name
                    return self._label(holder, -1, k) or f"{holder.name}[:, {k}]"
        if not holders:
            return data.name if data.name and position is None else None
        names = ", ".join(sorted(holder.name for holder in holders))
        function = _NAMED_FUNCTIONS.get(type(_scalar_op(data)))
        if (
            function is None
            and len(holders) == 1
            and isinstance(data.owner and data.owner.op, _INDEXING)
        ):
            return names
        return f"{function or 'f'}({names})" + ("" if position is None else f"[{position}]")
