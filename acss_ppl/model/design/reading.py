"""Reads a response's design from its graph.

The graph's *data arrays* are the containers and constants that have the response's rows. Their columns
are matched to variables. Each place where data meet parameters is then a term of those variables.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import read_by
from acss_ppl.model.design.arrays import Alignment, alignment_of
from acss_ppl.model.design.design import Design, ModelTerm, stacked
from acss_ppl.model.design.expressions import LOOKUP_TABLE, Expression, Lookup, levels_dim
from acss_ppl.model.design.graph import INDEXING, Meeting, ResponseGraph, memberships_in
from acss_ppl.model.design.matching import (
    Column,
    Dictionary,
    Match,
    find_variables,
    function_match,
)
from acss_ppl.model.design.terms import OTHER, Component, Term
from acss_ppl.model.design.variables import MODEL, UNNAMED, Covariate, varies
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.reading.source import Source

MAX_LEVELS = 60
"""Of a factor whose indicators count as columns. More would cost much, and each would say little."""


@dataclass(frozen=True, eq=False)
class DataArray:
    """An array in the user's graph, as a function of the design's variables."""

    node: Graph
    values: Array
    alignment: Alignment
    columns: tuple[Expression, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that the array's columns read."""
        return tuple(dict.fromkeys(name for column in self.columns for name in column.variables))


@dataclass(frozen=True, eq=False)
class Membership:
    """Which entry of a latent vector each entry of the response uses, or -1 for none.

    Where a matrix gives it several, it is the one with the largest weight.
    """

    codes: Array
    index_name: str = ""
    """The name of the user's index, if it has one."""
    slope_of: str = ""
    """The covariate that the effects multiply, if they are slopes."""


@dataclass(frozen=True, eq=False)
class ReadDesign:
    """A response's design, and where it came from."""

    design: Design
    arrays: tuple[DataArray, ...] = ()
    memberships: dict[str, Membership] = field(default_factory=dict)
    """By the name of a latent variable."""


def read_design(
    source: Source, layout: Layout, block: Block, latents: Collection[str] = ()
) -> ReadDesign:
    """Read the design of one tested variable. `latents` names the model's vectors of latent values."""
    return _Reader(source, layout, block, latents).read()


def covariates_in(arrays: Mapping[str, Array], layout: Layout) -> list[Covariate]:
    """Return the varying columns of those arrays that have a tested variable's rows."""
    designs = []
    for block in layout.blocks:
        covariates = []
        for name, array in arrays.items():
            alignment = alignment_of(array.shape, block)
            columns = [] if alignment is None else alignment.on_entries(array.astype(float))
            for k, column in enumerate(columns):
                if np.isfinite(column).all() and varies(column):
                    label = name if len(columns) == 1 else f"{name}[:, {k}]"
                    covariates.append(Covariate(label, column))
        designs.append(Design(block.size, tuple(covariates)))
    return list(stacked(designs).covariates)


class _Reader:
    def __init__(
        self, source: Source, layout: Layout, block: Block, latents: Collection[str]
    ) -> None:
        self._source = source
        self._block = block
        self._latents = latents
        self._graph = ResponseGraph(source, layout.blocks, block)
        self._n_alternatives = self._graph.n_alternatives
        # A `Meeting` is one operation of the graph in which an array of data meets parameters.
        self._meetings = [m for m in self._graph.meetings() if self._has_numbers(m.values)]
        self._dictionary = self._formula_dictionary()
        self._deepest: dict[Graph, list[tuple[Graph, Alignment]]] = {}
        self._variables_of: dict[Graph, tuple[str, ...]] = {}

    def read(self) -> ReadDesign:
        """Return the response's design, the data arrays behind it, and each latent variable's groups."""
        # This comes first: it fills the dictionary and `_variables_of`, which the later steps read.
        arrays = self._data_arrays()
        terms = [term for meeting in self._meetings for term in self._terms_at(meeting)]
        terms = _merged(terms)
        memberships = self._memberships()
        # An index of group effects is a grouping, which the latent variable brings to the design.
        used = {name for fitted in terms for name in fitted.term.variables}
        indices = {name for m in self._meetings if m.is_index for name in self._variables_at(m)}
        covariates = [
            covariate
            for name, covariate in self._dictionary.covariates.items()
            if name in used or name not in indices or not covariate.is_factor
        ]
        groupings = [
            replace(covariate.as_grouping(), is_modelled=True)
            for covariate in self._dictionary.covariates.values()
            if covariate not in covariates
        ]
        design = Design(self._block.size, tuple(covariates), tuple(terms), tuple(groupings))
        return ReadDesign(design, tuple(arrays), memberships)

    def _formula_dictionary(self) -> Dictionary:
        """Return a Bambi formula's raw variables, and which term of them each of its columns is.

        So `scale(age)` is known to be age, and need not be recognised by its values. For a response of
        several columns each row's value is repeated. Other models start from an empty dictionary.
        """
        known = self._source.formula_columns
        if known is None:
            return Dictionary()
        n_rows = len(self._source.frame) if self._source.frame is not None else 0
        if n_rows == self._block.size:
            return known.copy()
        dictionary = Dictionary()
        if self._block.shape[:1] == (n_rows,):
            width = self._block.size // n_rows
            for covariate in known.covariates.values():
                dictionary.add_variable(replace(covariate, values=covariate.values.repeat(width)))
            for values, match in known.columns:
                dictionary.add_column(values.repeat(width), match)
        return dictionary

    def _has_numbers(self, values: Array) -> bool:
        return values.dtype.kind in "biuf" and values.size > 1

    def _alignment(self, shape: tuple[int, ...], is_matrix: bool) -> Alignment | None:
        """Return how an array of `shape` lines up with this response's entries, or None if it does not."""
        return alignment_of(
            shape,
            self._block,
            self._graph.declared_shape,
            is_matrix=is_matrix,
            n_alternatives=self._n_alternatives,
        )

    def _columns_of(self, values: Array, alignment: Alignment | None) -> list[Array]:
        """Return the columns, or none if any has a value that is not finite."""
        columns = [] if alignment is None else alignment.on_entries(values.astype(float))
        return columns if all(np.isfinite(column).all() for column in columns) else []

    # The data arrays, and the variables in them

    def _sources_of(self, node: Graph, is_matrix: bool) -> list[tuple[Graph, Alignment]]:
        """Return the deepest arrays under `node` that have the response's rows.

        In `rainfall[county]` that is the whole expression: its index says nothing of the rainfall.
        """
        if node not in self._deepest:
            self._deepest[node] = self._find_sources(node, is_matrix)
        return self._deepest[node]

    def _find_sources(self, node: Graph, is_matrix: bool) -> list[tuple[Graph, Alignment]]:
        """Return the deepest arrays behind the graph `node` that have a value for each of the rows.

        Each comes with its alignment. Shapes and lookup tables are left out. `is_matrix` says that `node`
        is used in a matrix product.
        """
        if node.name == LOOKUP_TABLE:
            return []
        if node.owner is not None:
            inputs = [v for v in node.owner.inputs if getattr(v.type, "ndim", 0)]
            if isinstance(node.owner.op, INDEXING) and inputs[0].name != LOOKUP_TABLE:
                inputs = inputs[:1]
            if not isinstance(node.owner.op, Shape | Shape_i):
                deeper = (source for v in inputs for source in self._sources_of(v, is_matrix))
                if sources := list(dict(deeper).items()):
                    return sources
            if _is_a_shape(node) or all(v.name == LOOKUP_TABLE for v in inputs[:1]):
                return []
        values = self._graph.value_of(node)
        if values.dtype.kind not in "biuf":
            return []
        alignment = self._alignment(values.shape, is_matrix) if values.size > 1 else None
        return [] if alignment is None else [(node, alignment)]

    @cached_property
    def _sources(self) -> dict[Meeting, list[tuple[Graph, Alignment]]]:
        return {m: self._sources_of(m.data, m.is_matrix) for m in self._meetings}

    def _data_arrays(self) -> list[DataArray]:
        """Return each array of data in the graph, with its columns as expressions of named variables.

        Those variables are entered in the dictionary on the way.
        """
        by_node: dict[Graph, tuple[Alignment, list[Column]]] = {}
        for meeting in self._meetings:
            if self._only_arranges_rows(meeting) or self._weights_on_latents(meeting) is not None:
                continue
            for node, alignment in self._sources[meeting]:
                if node not in by_node and (columns := self._columns(node, alignment, meeting)):
                    by_node[node] = alignment, columns
        every_column = [column for _, columns in by_node.values() for column in columns]
        matches = iter(find_variables(every_column, self._dictionary))
        arrays = []
        for node, (alignment, columns) in by_node.items():
            as_held = self._columns_of(self._graph.value_of(node), alignment)
            expressions = tuple(
                _as_held(next(matches).expression, column.values, held)
                for column, held in zip(columns, as_held, strict=True)
            )
            arrays.append(DataArray(node, self._graph.value_of(node), alignment, expressions))
            self._variables_of[node] = arrays[-1].variables
        return arrays

    def _only_arranges_rows(self, meeting: Meeting) -> bool:
        """Tell whether an index only parts observed from missing entries, or puts the rows in order."""
        if not meeting.is_index:
            return False
        is_of_the_rows = meeting.values.shape == (self._block.size,)
        if self._block.missing:
            return is_of_the_rows or meeting.values.dtype.kind == "b"
        is_distinct = np.unique(meeting.values).size == meeting.values.size
        return is_of_the_rows and is_distinct and not self._latent_behind(meeting.partners)

    def _columns(self, node: Graph, alignment: Alignment, meeting: Meeting) -> list[Column]:
        """Split the array `node` into named columns, as factors where they have labels or index
        a parameter.
        """
        values = self._graph.value_of(node)
        columns = self._columns_of(values, alignment)
        parameter = self._graph.named_parameter(meeting)
        holder = self._holder(node)
        array = ""
        if len(columns) > 1:
            array = holder or f"the matrix of {'the mean' if parameter is None else parameter.name}"
        coefficients = self._graph.coefficients(meeting, len(columns))
        covariates = []
        for k, column in enumerate(columns):
            name, source = self._name(node, alignment, k)
            name = name or self._description(meeting, coefficients[k], values)
            covariate = Covariate(name, column, source=source)
            if labels := self._source.model.coords.get(levels_dim(holder)):
                covariate = Covariate(name, column.astype(int), tuple(map(str, labels)), source)
            elif meeting.is_index and parameter is not None and varies(column):
                covariate = self._as_factor(covariate, meeting, parameter, bool(holder))
            covariates.append(Column(covariate, array))
        return covariates

    def _holder(self, node: Graph) -> str:
        """Return the name of the array, or of the one that it indexes."""
        while not node.name and node.owner is not None and isinstance(node.owner.op, INDEXING):
            node = node.owner.inputs[0]
        return str(node.name or "")

    def _name(self, node: Graph, alignment: Alignment, position: int) -> tuple[str, str]:
        """Return the user's name for a column, if any, and whether it is a name of their choosing.

        The second result is a `Covariate`'s source: `MODEL` if so, and else `UNNAMED`.
        """
        holder = self._holder(node)
        if not holder:
            return "", UNNAMED
        if alignment.column_axis is None:
            return self._source.variable_names.get(holder, holder), MODEL
        label = self._graph.label(node, alignment.column_axis, position) if node.name else None
        is_a_position = label is None or label.isdigit() or label.startswith(f"{holder}[")
        if label is None or label.isdigit():
            label = f"{holder}[:, {position}]"
        return label, UNNAMED if is_a_position else MODEL

    def _description(self, meeting: Meeting, coefficient: str, values: Array) -> str:
        """Describe an unnamed column by its role: a coefficient's column, the trials, or an offset."""
        if meeting.is_matrix and meeting.values.size > values.size:
            return "the input of the curve"
        if meeting.has_coefficient and coefficient:
            return f"the column that {coefficient} multiplies"
        if values.dtype.kind in "iu" and self._block.is_discrete and not meeting.is_summed:
            return "the trials or exposure"
        return "an offset or a weight"

    def _as_factor(
        self, index: Covariate, meeting: Meeting, parameter: Graph, is_named: bool
    ) -> Covariate:
        """Return an index as a factor, with the labels of the parameter's entries."""
        distinct, first, codes = np.unique(index.values, return_index=True, return_inverse=True)
        picked = self._columns_of(meeting.values, self._alignment(meeting.values.shape, False))
        positions = picked[0][first].astype(int) if len(picked) == 1 else distinct.astype(int)
        labels = [self._graph.label(parameter, 0, k) or str(k) for k in positions]
        dims = self._source.model.named_vars_to_dims.get(parameter.name) or (None,)
        name = index.name if is_named else str(dims[0] or parameter.name)
        return Covariate(name, codes, tuple(labels), index.source)

    # The terms

    def _variables_at(self, meeting: Meeting) -> list[str]:
        """Return the names of the variables behind the data of one meeting with parameters."""
        arrays = (self._variables_of.get(node, ()) for node, _ in self._sources[meeting])
        return list(dict.fromkeys(name for names in arrays for name in names))

    def _latent_behind(self, graphs: Sequence[Graph]) -> list[str]:
        """Return the latent vectors that these graphs read, with no other variable between."""
        free = self._source.model.free_RVs
        return [v.name for v in read_by(graphs, free) if v in free and v.name in self._latents]

    def _weights_on_latents(self, meeting: Meeting) -> Array | None:
        """If the data are a matrix that assigns the rows to latent effects, return each row's group."""
        if not (meeting.is_matrix and self._latent_behind(meeting.partners)):
            return None
        is_of_the_rows = meeting.values.shape[:1] == (self._block.size,)
        return memberships_in(meeting) if is_of_the_rows else None

    def _indexed_latents(self, meeting: Meeting) -> list[str]:
        """Return the latent vectors that a meeting's data multiply, after an index has picked from them."""
        if meeting.is_index or meeting.is_matrix or not meeting.has_coefficient:
            return []
        above = set(ancestors(meeting.partners, self._source.model.basic_RVs))
        indices = (m for m in self._meetings if m.is_index and m.data in above)
        return [name for index in indices for name in self._latent_behind(index.partners)]

    def _terms_at(self, meeting: Meeting) -> Iterator[ModelTerm]:
        """Yield the model's terms at one point where data meet parameters, one for each varying column.

        A term with no coefficient of its own, such as an offset, gets no columns.
        """
        names = self._variables_at(meeting)
        if not names or self._only_arranges_rows(meeting):
            return
        if meeting.is_index:
            yield from self._indicator_terms(meeting, names)
            return
        alignment = self._alignment(meeting.values.shape, meeting.is_matrix)
        columns = self._columns_of(meeting.values, alignment)
        coefficients = self._graph.coefficients(meeting, len(columns))
        if not columns:
            term = Term(tuple(Component(name, OTHER) for name in names), meeting.parameter)
            yield ModelTerm(term, np.zeros((self._block.size, 0)))
        for column, coefficient, match in zip(
            columns, coefficients, self._matches(columns, names), strict=True
        ):
            if not varies(column):
                continue
            term = Term(match, meeting.parameter)
            if latents := self._indexed_latents(meeting):
                yield ModelTerm(replace(term, group=latents[0]), column[..., None], ("",))
            elif meeting.has_coefficient:
                yield ModelTerm(term, column[..., None], (coefficient,))
            else:
                yield ModelTerm(term, np.zeros((self._block.size, 0)))

    def _indicator_terms(self, meeting: Meeting, names: Sequence[str]) -> Iterator[ModelTerm]:
        """Yield the term of a factor that indexes coefficients which are not pooled."""
        parameter = self._graph.named_parameter(meeting)
        factor = self._dictionary.covariates[names[0]].as_grouping()
        is_pooled = bool(self._latent_behind(meeting.partners))
        if parameter is None or is_pooled or len(factor.labels) > MAX_LEVELS:
            return
        codes = np.unique(factor.codes)
        columns = 1.0 * (factor.codes[:, None] == codes)
        coefficients = tuple(f"{parameter.name}[{factor.labels[code]}]" for code in codes)
        yield ModelTerm(Term((Component(factor.name),), meeting.parameter), columns, coefficients)

    def _matches(self, columns: list[Array], names: Sequence[str]) -> list[tuple[Component, ...]]:
        """Return the components of each column, which is some function of the variables in `names`."""
        variables = [self._dictionary.covariates[name] for name in names]
        numeric = [v for v in variables if not v.is_factor and v.n_distinct > 2]
        matches: list[Match | None] = [self._dictionary.affine_match(c) for c in columns]
        for k, column in enumerate(columns):
            for variable in numeric if len(numeric) <= 3 else ():
                if matches[k] is None and variable.values.shape == column.shape:
                    matches[k] = function_match(column, variable)
        for column, match in zip(columns, matches, strict=True):
            if match is not None:
                self._dictionary.add_column(column, match)
        unmatched = [k for k, c in enumerate(columns) if matches[k] is None and c.ndim == 1]
        if len(names) > 1:
            products = self._dictionary.product_matches([columns[k] for k in unmatched])
            for position, product in products.items():
                matches[unmatched[position]] = product
        unknown = tuple(Component(name, OTHER) for name in names)
        return [unknown if match is None else match.components for match in matches]

    def _memberships(self) -> dict[str, Membership]:
        """Return, by latent variable, the group of each entry, its index's name, and any
        slope's covariate.
        """
        slopes: dict[str, str] = {}
        for meeting in self._meetings:
            columns = self._columns_of(meeting.values, self._alignment(meeting.values.shape, False))
            names = self._variables_at(meeting)
            if names and any(map(varies, columns)):
                slopes |= dict.fromkeys(self._indexed_latents(meeting), names[0])
        memberships: dict[str, Membership] = {}
        for meeting in self._meetings:
            codes = self._weights_on_latents(meeting)
            index_name = ""
            if meeting.is_index and not self._only_arranges_rows(meeting):
                alignment = self._alignment(meeting.values.shape, False)
                codes = next(iter(self._columns_of(meeting.values, alignment)), None)
                variables = (self._dictionary.covariates[k] for k in self._variables_at(meeting))
                index_name = next((v.name for v in variables if v.source != UNNAMED), "")
            if codes is None or _mixes_entries(meeting.partners, self._source.model.free_RVs):
                continue
            for name in self._latent_behind(meeting.partners):
                membership = Membership(codes.astype(int), index_name, slopes.get(name, ""))
                memberships.setdefault(name, membership)
        return memberships


def _mixes_entries(graphs: Sequence[Graph], free: Sequence[Graph]) -> bool:
    """Tell whether a matrix or a running sum lies between parameters and `graphs`, as for a GP."""
    ops = (v.owner.op for v in read_by(graphs, free) if v.owner is not None and v not in free)
    return any(isinstance(op, Dot | Blockwise | CumOp | Scan | Join) for op in ops)


def _is_a_shape(variable: Graph) -> bool:
    """Tell whether a graph of whole numbers reads no array's values."""
    return not any(v.owner is None and getattr(v.type, "ndim", 0) for v in read_by([variable]))


def _merged(terms: Sequence[ModelTerm]) -> list[ModelTerm]:
    """Join the columns of equal terms, such as a factor's or a spline's, each distinct column once."""
    by_term: dict[tuple[Term, int], list[ModelTerm]] = {}
    for fitted in terms:
        by_term.setdefault((fitted.term, fitted.columns.ndim), []).append(fitted)
    merged = []
    for (term, _), alike in by_term.items():
        columns = np.concatenate([fitted.columns for fitted in alike], axis=-1)
        coefficients = [label for fitted in alike for label in fitted.coefficients]
        first = {columns[..., k].tobytes(): k for k in reversed(range(columns.shape[-1]))}
        kept = sorted(first.values())
        merged.append(ModelTerm(term, columns[..., kept], tuple(coefficients[k] for k in kept)))
    return merged


def _as_held(expression: Expression, values: Array, held: Array) -> Expression:
    """Return an expression of a column's `values` as one of the numbers that the model holds for it.

    They differ for an index, whose codes count from 0 with no gaps, where the model's may start at 1.
    """
    return expression if np.array_equal(values, held) else Lookup(expression, np.unique(held))
