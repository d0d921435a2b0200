"""Evaluates a program's expressions, for all the active iterations of its loops at once.

`statements.Execution` extends the `Evaluator` here with statements.

A `Value`'s `nodes` have shape (iterations, *shape), with a first axis of length one if all share it. Its
`kind` is Stan's plain type, such as "int" or "vector". It is *known* if it reads no parameter and no
response. `RaggedIterations` makes the enclosing loop run again, in groups whose sizes agree.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan import functions
from acss_ppl.stan.distributions import density, split_name
from acss_ppl.stan.memory import Frame, Store
from acss_ppl.stan.nodes import UNSET, ScalarGraph, require_within_limit
from acss_ppl.stan.operations import Shape
from acss_ppl.stan.syntax import SLICING_FUNCTIONS, Syntax, Tree, UserFunction, index_lists
from acss_ppl.stan.text import NotRead
from acss_ppl.stan.values import (
    RANKS,
    Calculator,
    RaggedIterations,
    Selection,
    Value,
    common_size,
    concatenate_nodes,
    indexed,
    promoted_kind,
    select,
)

Index = Array | Value | None
"""Known integers as `values.select` takes them, a `Value` if they are not known, or None for all."""
_LOGICAL = ("&&", "||")


class Evaluator(ABC):
    """The state of a running program, and the values of expressions in that state.

    Attributes
    ----------
    dag
        The record of all arithmetic so far.
    frame
        The memory of the innermost loop that is being run.
    iterations
        Those of the frame's iterations that have reached this point of the program.
    variables
        The variables in scope, by name.
    statement
        The statement that is being run. Within a function it is the caller's.
    variates
        The first argument of each density so far, the user's own included, with its call.
    indexes
        The nodes of every index so far.
    """

    def __init__(self, syntax: Syntax, dag: ScalarGraph) -> None:
        self.syntax = syntax
        self.dag = dag
        self.calc = Calculator(dag)
        self.frame = Frame(dag)
        self.iterations = np.zeros(1, int)
        self.variables: dict[str, Store] = {}
        self.statement: Tree | None = None
        self.variates: list[tuple[Array, Tree]] = []
        self.indexes: list[Array] = []

    @abstractmethod
    def call(self, function: UserFunction, arguments: list[Value]) -> Value:
        """Run one of the program's own functions, and return its result."""

    @contextmanager
    def only(self, iterations: Array) -> Iterator[None]:
        """Make these the active iterations within the context."""
        before = self.iterations
        self.iterations = iterations
        try:
            yield
        finally:
            self.iterations = before

    def per_iteration(self, array: Array) -> Array:
        """Broadcast an array's first axis to the number of active iterations."""
        require_within_limit(self.iterations.size * array[0].size)
        return np.broadcast_to(array, (self.iterations.size, *array.shape[1:]))

    def new_store(self, shape: Shape, kind: str) -> Store:
        """Return storage for a new variable, with every entry unset."""
        size = int(np.prod(shape, dtype=float))
        require_within_limit(self.iterations.size * size)
        nodes = np.full((self.iterations.size, size), UNSET)
        return Store(
            frame=self.frame, iterations=self.iterations, nodes=nodes, shape=shape, kind=kind
        )

    def read_only_store(self, value: Value, kind: str) -> Store:
        """Return storage for a variable that holds `value`, and is never assigned to."""
        nodes = value.nodes.reshape(len(value.nodes), value.nodes[0].size)
        return Store(
            frame=self.frame, iterations=self.iterations, nodes=nodes, shape=value.shape, kind=kind
        )

    def value(self, tree: Tree) -> Value:
        """Return the value of an expression, or raise `NotRead`."""
        match tree.form:
            case "number":
                digits = tree.word.replace("_", "")
                return self.calc.number(float(digits), "int" if digits.isdigit() else "real")
            case "name" | "index":
                return self._indexed(tree)
            case "operator" if tree.word in _LOGICAL:
                return self._logical(tree)
            case "operator" if len(tree.parts) == 1:
                return self.calc.unary(tree.word, self.value(tree.parts[0]))
            case "operator":
                return self._binary(tree)
            case "choice":
                return self._choice(self.value(tree.parts[0]), *tree.parts[1:])
            case "array" | "row" if tree.parts:
                return self._container(tree)
            case "call":
                return self._call(tree)
        raise NotRead("this expression is not read", tree.start)

    # Operators

    def _binary(self, tree: Tree) -> Value:
        """Walk down the left operands in a loop, since a long sum is deeper than Python's stack."""
        chain = []
        while tree.form == "operator" and len(tree.parts) == 2 and tree.word not in _LOGICAL:
            chain.append(tree)
            tree = tree.parts[0]
        result = self.value(tree)
        for link in reversed(chain):
            result = self.calc.binary(link.word, result, self.value(link.parts[1]))
        return result

    def _container(self, tree: Tree) -> Value:
        """Return the array `{a, b}`, or the row vector or matrix `[a, b]`."""
        entries = [self.value(part) for part in tree.parts]
        kind = promoted_kind(*entries)
        if tree.form == "row":
            kind = "matrix" if RANKS[kind] else "row_vector"
        return Value(concatenate_nodes([entry.nodes[:, None] for entry in entries], 1), kind)

    def _logical(self, tree: Tree) -> Value:
        """Evaluate `&&` or `||` as a choice, so that it short-circuits."""
        left, right = tree.parts
        zero = Tree("number", "0", (), tree.start, tree.end)
        one = Tree("number", "1", (), tree.start, tree.end)
        right_holds = Tree("operator", "!=", (right, zero), tree.start, tree.end)
        if tree.word == "&&":
            return self._choice(self.value(left), right_holds, zero)
        return self._choice(self.value(left), one, right_holds)

    def _choice(self, condition: Value, if_true: Tree, if_false: Tree) -> Value:
        """Return `condition ? if_true : if_false`. A known condition evaluates only what it takes."""
        if not self.calc.is_known(condition):
            branches = (self.value(if_true), self.value(if_false))
            kind = promoted_kind(*branches)
            return self.calc.elementwise("where", condition, *branches, kind=kind)
        holds = self.per_iteration(self.dag.value[condition.nodes] != 0)
        if holds.all() or not holds.any():
            taken, skipped = (if_true, if_false) if holds[0] else (if_false, if_true)
            value = self.value(taken)
            is_promoted = value.kind == "int" and self._seems_real(skipped)
            return value.real() if is_promoted else value

        where_true = self._value_in(self.iterations[holds], if_true)
        where_false = self._value_in(self.iterations[~holds], if_false)
        if where_true.shape != where_false.shape:
            raise RaggedIterations(holds)
        nodes = np.empty((holds.size, *where_true.shape), int)
        nodes[holds] = where_true.nodes
        nodes[~holds] = where_false.nodes
        return Value(nodes, promoted_kind(where_true, where_false))

    def _value_in(self, iterations: Array, tree: Tree) -> Value:
        """Evaluate an expression in only some loop `iterations`. An error of ragged sizes records which."""
        try:
            with self.only(iterations):
                return self.value(tree)
        except RaggedIterations as ragged:
            if ragged.iterations is None:
                ragged.iterations = iterations
            raise

    def _seems_real(self, tree: Tree) -> bool:
        """Guess the type of a branch that is not run. It decides only if a later division truncates."""
        if tree.form == "number":
            return not tree.word.isdigit()
        if tree.form == "name":
            return self.variables[tree.word].kind != "int"
        if tree.form == "operator" and tree.word in ("+", "-", "*", "/"):
            return any(map(self._seems_real, tree.parts))
        return tree.form == "index" and self._seems_real(tree.parts[0])

    # Indexing

    def assignment_target(self, tree: Tree) -> tuple[Store, Selection]:
        """Return the variable on the left of an assignment, and the entries that are assigned."""
        base, brackets = index_lists(tree)
        store = self.variables[base.word]
        indexes = self._indexes([index for bracket in brackets for index in bracket], store.shape)
        known = [
            self.calc.integers(index, "an index") if isinstance(index, Value) else index
            for index in indexes
        ]
        return store, select(store.shape, store.kind, known)

    def _indexed(self, tree: Tree) -> Value:
        """Evaluate an expression such as `x[i][j, k]`, bracket by bracket, with known indexes
        applied first.
        """
        base, brackets = index_lists(tree)
        if base.form != "name":
            value = self.value(base)
        elif base.word in self.variables:
            value, brackets = self._read(self.variables[base.word], brackets)
        else:
            raise NotRead(f"{base.word} is not read as a value")
        for bracket in brackets:
            indexes = self._indexes(bracket, value.shape)
            part = indexed(value, _known_only(indexes))
            value = self._apply_unknown_indexes(part, indexes, value.shape, value.kind)
        return value

    def _read(
        self, store: Store, brackets: list[Sequence[Tree]]
    ) -> tuple[Value, list[Sequence[Tree]]]:
        """Read a variable through its first brackets, and return the brackets that are left.

        `a[i][j]` is read as `a[i, j]`, so that it does not count as a read of all of `a[i]`.
        """
        indexes = self._indexes(brackets[0] if brackets else [], store.shape)
        brackets = brackets[1:]
        while brackets and all(map(_picks_one_entry, indexes)):
            indexes += self._indexes(brackets.pop(0), store.shape[len(indexes) :])
        selection = select(store.shape, store.kind, _known_only(indexes))
        iterations = self.iterations.reshape(-1, *[1] * len(selection.shape))
        part = Value(self.frame.read(store, iterations, selection.positions), selection.kind)
        return self._apply_unknown_indexes(part, indexes, store.shape, store.kind), brackets

    def _indexes(self, trees: Sequence[Tree], shape: Shape) -> list[Index]:
        return [self._index(tree, size) for tree, size in zip(trees, shape, strict=False)]

    def _index(self, tree: Tree, size: int) -> Index:
        """Evaluate one index into an axis of length `size`, for every active iteration.

        It is None for the whole axis, one-based integers if they are known, and otherwise a value.

        Known integers have shape (iterations,) if they pick one entry, and (iterations, n) if they pick
        n.
        """
        if tree.form == "nothing":
            return None
        if tree.form == "range":
            low = self._end_of_range(tree.parts[0], 1)
            high = self._end_of_range(tree.parts[1], size)
            count = common_size(np.maximum(high - low + 1, 0))
            require_within_limit(count)
            return low[:, None] + np.arange(count)
        index = self.value(tree)
        self.indexes.append(index.nodes)
        return self.calc.integers(index, "an index") if self.calc.is_known(index) else index

    def _end_of_range(self, tree: Tree, default: int) -> Array:
        if tree.form == "nothing":
            return np.array([default])
        return self.calc.integers(self.value(tree), "a range")

    def _apply_unknown_indexes(
        self, part: Value, indexes: list[Index], shape: Shape, kind: str
    ) -> Value:
        """Apply the indexes that are not known, as "take" operations.

        `part` is what the known ones left of a container of this shape and kind.
        """
        if not any(isinstance(index, Value) for index in indexes):
            return part
        nodes = part.nodes
        axis = 1  # Axis 0 is that of the iterations.
        for index in indexes:
            if isinstance(index, Value):
                options = np.moveaxis(nodes, axis, -1)
                if index.shape:
                    options = np.expand_dims(options, axis)
                before = [1] * (axis - 1)
                after = [1] * (nodes.ndim - axis - 1)
                aligned = index.nodes.reshape(len(index.nodes), *before, *index.shape, *after)
                # It picks from the last axis of `options`, by an index from 1.
                nodes = self.dag.apply("take", options, aligned)
                axis += len(index.shape)
            elif not _picks_one_entry(index):
                axis += 1
        # The result's kind depends only on the indexes' shapes.
        dummies = [np.ones_like(i.nodes) if isinstance(i, Value) else i for i in indexes]
        return Value(nodes, select(shape, kind, dummies).kind)

    # Calls

    def density(self, family: str, part: str, arguments: list[Value], call: Tree) -> Value:
        """Return a log density or a tail, by the program's own function if it defines one.

        `part` is "lpdf", "lcdf", "lccdf", "cdf" or "truncated".
        """
        # The variates show which data are responses. For `reduce_sum`, the densities inside its function
        # do.
        if part in ("lpdf", "truncated") and call.word not in SLICING_FUNCTIONS:
            self.variates.append((arguments[0].nodes, call))
        for suffix in ("lpdf", "lpmf") if part == "lpdf" else (part,):
            if function := self._user_function(f"{family}_{suffix}", arguments):
                return self.call(function, arguments)
        return density(self.calc, family, part, arguments, (call, self.statement or call))

    def _call(self, call: Tree) -> Value:
        """Evaluate a function call. A slicing function such as `reduce_sum` gets all its rows at once."""
        if call.word in SLICING_FUNCTIONS:  # All the rows are passed as one slice.
            function, sliced, _grain_size, *others = call.parts
            rows = self.value(sliced)
            shared = [self.value(part) for part in others]
            ends = [self.calc.number(end, "int") for end in (1, rows.shape[0])]
            return self._call_by_name(function.word, [rows, *ends, *shared], call)
        if any(part.form == "name" and part.word not in self.variables for part in call.parts):
            # It is passed a function, as the solver of a differential equation is.
            raise NotRead(f"the function {call.word} is not read", call.start)
        return self._call_by_name(call.word, [self.value(part) for part in call.parts], call)

    def _call_by_name(self, name: str, arguments: list[Value], call: Tree) -> Value:
        if family_and_part := split_name(name):
            return self.density(*family_and_part, arguments, call)
        if function := self._user_function(name, arguments):
            return self.call(function, arguments)
        return functions.call(self.calc, name, arguments)

    def _user_function(self, name: str, arguments: list[Value]) -> UserFunction | None:
        """Return the overload that promotes the fewest integers to reals, if any fits."""
        costs = {}
        for function in self.syntax.functions.get(name, ()):
            if (cost := _n_promotions(function, arguments)) is not None:
                costs[function] = cost
        return min(costs, key=costs.__getitem__, default=None)


def _n_promotions(function: UserFunction, arguments: list[Value]) -> int | None:
    """Return how many arguments must be promoted to call a function, or None if they do not fit."""
    if len(function.arguments) != len(arguments):
        return None
    count = 0
    for (_, kind, array_rank), value in zip(function.arguments, arguments, strict=True):
        if array_rank != value.array_rank or kind not in (value.kind, value.real().kind):
            return None
        count += kind != value.kind
    return count


def _picks_one_entry(index: Index) -> bool:
    return isinstance(index, np.ndarray) and index.ndim == 1


def _known_only(indexes: list[Index]) -> list[Array | None]:
    """Return the indexes, with each that is not known replaced by its whole axis."""
    return [None if isinstance(index, Value) else index for index in indexes]
