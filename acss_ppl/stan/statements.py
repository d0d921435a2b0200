"""Runs a program once on its data, and records the terms that it adds to the target.

Parameters have no values, so the run is symbolic in them. Control flow is handled so:

- An `if` on known data splits the iterations between its branches. Any other `if` runs both
  branches, and joins their results by "where" operations.
- A `for` loop is *vectorised*: its body runs once, for all the iterations (see `memory.py`). If
  iterations turn out to read one another, it runs once more with placeholders for those reads.
- A `while` loop, or a `for` loop that breaks, returns or keeps a count, is *sequential*: its body
  runs once for each step.

`self.iterations` holds the active iterations, numbered within `self.frame`, the memory of the innermost
loop or unknown branch. A `Store` is one variable's storage, and an entry of it has the *key* iteration ×
size + flat position. A `NodeMap` is a pair of sorted keys and their nodes. `ZERO`, `MINUS_INFINITY` and
`UNSET` are the nodes of 0, −∞ and NaN.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.stan.expressions import Evaluator
from acss_ppl.stan.memory import Access, Frame, NodeMap, Store, counts_within, look_up, substitute
from acss_ppl.stan.nodes import KNOWN, MINUS_INFINITY, OF_RESPONSE, UNSET, ZERO, ScalarGraph
from acss_ppl.stan.operations import Shape
from acss_ppl.stan.syntax import Syntax, Tree, UserFunction, base_name
from acss_ppl.stan.text import MAX_NESTING, DataRefused, NotRead, PastLimit
from acss_ppl.stan.values import RaggedIterations, Selection, Value, select

MAX_ITERATIONS = 20_000_000
"""For a loop times the loops around it. Each iteration makes several nodes, which must fit in memory."""
MAX_SEQUENTIAL_STEPS = 500_000
"""For iterations and calls that must be run one after another. Each takes about 0.1 ms."""
_OPEN_ENDED_COST = 25
"""A step of `while`, or a recursive call, counts as so many, since there may be no last one."""


@dataclass(frozen=True, eq=False)
class Increment:
    """What a statement adds to the target: one node for each of the iterations that ran it."""

    nodes: Array
    iterations: Array
    statement: Tree


@dataclass(eq=False)
class _Call:
    """A user's function that is being run, with its caller's frame and iterations."""

    function: UserFunction
    frame: Frame
    iterations: Array
    result: Store | None = None


@dataclass(eq=False)
class _Exits:
    """The iterations that have left the innermost loop's body by `break` or by `continue`."""

    frame: Frame
    broken: list[Array] = field(default_factory=list)
    continued: list[Array] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Loop:
    """A `for` loop, unrolled over all the active iterations of the loops around it.

    For each iteration, `counter` has the loop variable, `parent_iteration` the outer iteration that
    it lies in, and `steps` its number within that, from 0.
    """

    tree: Tree
    counter: Value
    parent_iteration: Array
    steps: Array

    @property
    def body(self) -> Tree:
        """The statement that the loop repeats."""
        return self.tree.parts[1]


@dataclass(frozen=True, eq=False)
class _Branch:
    """What one branch of an `if` did: its writes, its sum for the target, and the iterations that go on."""

    frame: Frame
    target: NodeMap | None
    survivors: Array


class _MustBeSequential(Exception):
    """This loop cannot be vectorised."""


class Execution(Evaluator):
    """One run of a program. No control flow or index may depend on the data named in `responses`.

    Attributes
    ----------
    increments
        All that was added to the target.
    bounds
        The nodes of the "lower" and "upper" bounds that a variable declares, in its shape. They are
        kept for the data and the parameters, transformed or not.
    """

    def __init__(
        self, syntax: Syntax, data: Mapping[str, Array], responses: Sequence[str] = ()
    ) -> None:
        super().__init__(syntax, ScalarGraph())
        self.increments: list[Increment] = []
        self.bounds: dict[str, dict[str, Array]] = {}
        self._data = data
        self._responses = responses
        self._calls: list[_Call] = []
        self._exits: list[_Exits] = []
        self._carried: dict[Tree, set[str]] = {}
        """For each loop, the variables that its iterations are known to pass on."""
        self._sequential_loops: set[Tree] = set()
        self._n_sequential_steps = 0

    def run_blocks(self, *blocks: str) -> Execution:
        """Run the named blocks in order, and return this execution."""
        with np.errstate(all="ignore"):
            for block in blocks:
                self._run_block(block)
        return self

    def nodes_of(self, name: str) -> Array:
        """Return the nodes that a top-level variable holds, in its shape."""
        store = self.variables[name]
        return store.nodes[0].reshape(store.shape)

    # Blocks and declarations

    def _run_block(self, block: str) -> None:
        """Run one block of the program, such as "model", and record its variables' bounds."""
        for statement in self.syntax.statements(block):
            if block in ("data", "parameters") and statement.form == "declare":
                with self._at(statement):
                    self._declare_input(statement, is_data=block == "data")
            else:
                self._run(statement)
        for name, declaration in self.syntax.declared(block).items():
            if block in ("transformed data", "transformed parameters"):
                self._record_bounds(declaration)
            if block == "transformed data" and name in self._responses:
                # No single entry of the data gives it, as with counts by group. So it starts afresh.
                store = self.variables[name]
                store.nodes = self.dag.constants(self.dag.value[store.nodes], OF_RESPONSE)

    def _declare_input(self, declaration: Tree, is_data: bool) -> None:
        """Create the nodes of a declared data variable, from its values, or of a parameter, as unknowns."""
        assert declaration.type is not None
        name = declaration.word
        kind = declaration.type.kind
        shape = self._shape(declaration)
        if is_data:
            status = OF_RESPONSE if name in self._responses else KNOWN
            values = _checked_data(name, self._data.get(name), shape, kind)
            nodes = self.dag.constants(values, status)
            if status == OF_RESPONSE:
                self.dag.response_size = min(self.dag.response_size, nodes.size)
        else:
            nodes = self.dag.unknowns(shape)
        self.variables[name] = self.read_only_store(Value(nodes[None], kind), kind)
        self._record_bounds(declaration)

    def _declare_local(self, declaration: Tree) -> None:
        assert declaration.type is not None
        store = self.new_store(self._shape(declaration), declaration.type.kind)
        self.variables[declaration.word] = store
        if declaration.parts[0].form != "nothing":
            self._write(store, self.value(declaration.parts[0]))

    def _record_bounds(self, declaration: Tree) -> None:
        """Keep the nodes of a declared variable's `lower` and `upper` bounds, in the variable's shape."""
        assert declaration.type is not None
        shape = self.variables[declaration.word].shape
        self.bounds[declaration.word] = {
            side: np.broadcast_to(self.value(bound).nodes[0], shape)
            for side, bound in declaration.type.bounds.items()
            if side in ("lower", "upper")
        }

    def _shape(self, declaration: Tree) -> Shape:
        assert declaration.type is not None
        shape = tuple(self.calc.size(self.value(size)) for size in declaration.type.sizes)
        if min(shape, default=0) < 0:
            raise NotRead(f"{declaration.word} has a negative size")
        return shape

    # Simple statements

    @contextmanager
    def _at(self, statement: Tree) -> Iterator[None]:
        """Note the statement that is being run, and attach its position to any error."""
        iterations = self.iterations
        if not self._calls:
            self.statement = statement
        try:
            yield
        except NotRead as error:
            if error.position is None:
                error.position = statement.start
            raise
        except ModelError:
            raise
        except (ValueError, IndexError) as error:  # NumPy's, where Stan would stop too.
            raise NotRead("the sizes in this statement do not match", statement.start) from error
        except RaggedIterations as ragged:
            if ragged.iterations is None:
                ragged.iterations = iterations
            raise

    def _run(self, statement: Tree) -> None:
        """Run a statement. Afterwards the active iterations are those that go on to the next one."""
        if not self.iterations.size or statement.form == "nothing":
            return
        with self._at(statement):
            match statement.form:
                case "block":
                    outer_scope = dict(self.variables)
                    try:
                        for part in statement.parts:
                            self._run(part)
                    finally:
                        self.variables = outer_scope
                case "declare":
                    self._declare_local(statement)
                case "assign":
                    self._assign(statement)
                case "target":
                    self._add_to_target(self.calc.total(self.value(statement.parts[0]).flat))
                case "sample":
                    self._add_to_target(self._sampling_statement(statement).nodes)
                case "unread":
                    raise NotRead(statement.word)
                case "effect":
                    self.value(statement.parts[0])
                case "if":
                    self._if(statement)
                case "for":
                    self._for(statement)
                case "while":
                    self._while(statement)
                case _:
                    self._leave(statement)

    def _add_to_target(self, nodes: Array) -> None:
        assert self.statement is not None
        self.increments.append(
            Increment(self.per_iteration(nodes), self.iterations, self.statement)
        )

    def _sampling_statement(self, statement: Tree) -> Value:
        """Record the log density of `y ~ family(...)`, truncated if it ends in `T[low, high]`."""
        call, *limits = statement.parts
        arguments = [self.value(part) for part in call.parts]
        for limit, default in zip(limits, (-math.inf, math.inf), strict=False):
            is_open = limit.form == "nothing"
            arguments.append(self.calc.number(default) if is_open else self.value(limit))
        return self.density(statement.word, "truncated" if limits else "lpdf", arguments, call)

    def _assign(self, statement: Tree) -> None:
        """Run `a = b`, or a form such as `a += b`. A running sum in a loop records only its addend."""
        # `statement.word` is the operator before the `=`, and is empty for a plain assignment.
        left, right = statement.parts
        store, selection = self.assignment_target(left)
        if store in self.frame.summed and (addend := _addend(statement)):
            value = self.value(addend)
            if statement.word == "-":
                value = self.calc.unary("-", value)
            nodes = value.nodes if value.shape else value.nodes[:, *[None] * len(selection.shape)]
            value = Value(np.broadcast_to(nodes, (len(nodes), *selection.shape)), value.kind)
            self.frame.add(store, *self._flat_entries(selection, value))
        elif statement.word:
            value = self.calc.binary(statement.word, self.value(left), self.value(right))
            self._write(store, value, selection)
        else:
            self._write(store, self.value(right), selection)

    def _write(self, store: Store, value: Value, selection: Selection | None = None) -> None:
        """Assign a value to some entries of a variable, or by default to all."""
        selection = selection or select(store.shape, store.kind, [])
        self.frame.write(store, *self._flat_entries(selection, value))

    def _flat_entries(self, selection: Selection, value: Value) -> tuple[Array, Array, Array]:
        """Return the iteration, the position and the new node of each entry that is assigned."""
        if value.shape != selection.shape:
            raise NotRead(f"a value of size {value.shape} is assigned to one of {selection.shape}")
        return (
            self.iterations.repeat(math.prod(selection.shape)),
            self.per_iteration(selection.positions).ravel(),
            self.per_iteration(value.nodes).ravel(),
        )

    def _leave(self, statement: Tree) -> None:
        """Run `reject`, `break`, `continue` or `return`, after which no iteration is active."""
        if statement.form == "reject":
            self._add_to_target(MINUS_INFINITY[None])
        elif statement.form != "return":
            exits = self._exits[-1]
            # Only a branch of an unknown condition puts another frame inside the loop's.
            if exits.frame is not self.frame:
                raise NotRead(f"a {statement.form} depends on the response or on a parameter")
            leavers = exits.broken if statement.form == "break" else exits.continued
            leavers.append(self.iterations)
        elif statement.parts[0].form != "nothing":
            self._set_result(self.value(statement.parts[0]))
        self.iterations = self.iterations[:0]

    # The user's functions

    def call(self, function: UserFunction, arguments: list[Value]) -> Value:
        """Run one of the program's own functions, and return its result."""
        is_recursive = any(call.function is function for call in self._calls)
        self._count_sequential(_OPEN_ENDED_COST if is_recursive else 1)
        if len(self._calls) >= MAX_NESTING:
            raise PastLimit(f"functions call one another over {MAX_NESTING} deep")
        callers_scope = self.variables
        call = _Call(function, self.frame, self.iterations)
        self.variables = {
            name: self.read_only_store(value, kind)
            for (name, kind, _), value in zip(function.arguments, arguments, strict=True)
        }
        self._calls.append(call)
        try:
            with self.only(self.iterations):
                self._run(function.body)
        finally:
            self.variables = callers_scope
            self._calls.pop()
        if call.result is None:
            return Value(UNSET[None], "real")  # It returned no value, as a void function does.
        nodes = call.result.nodes.reshape(call.iterations.size, *call.result.shape)
        return Value(nodes, function.returns)

    def _set_result(self, value: Value) -> None:
        """Store `value` as what the innermost function call returns, in the active iterations."""
        call = self._calls[-1]
        if call.result is None:
            unset = np.full((call.iterations.size, math.prod(value.shape)), UNSET)
            kind = call.function.returns
            call.result = Store(
                frame=call.frame,
                iterations=call.iterations,
                nodes=unset,
                shape=value.shape,
                kind=kind,
            )
        if call.result.shape != value.shape:
            raise NotRead("a function's results differ in size between iterations")
        self._write(call.result, value)

    def _count_sequential(self, n_steps: int) -> None:
        """Count steps that must be run one after another, and raise `PastLimit` beyond the limit."""
        self._n_sequential_steps += n_steps
        if self._n_sequential_steps > MAX_SEQUENTIAL_STEPS:
            raise PastLimit("too many of its iterations or calls must be run one after another")

    # Conditions

    def _if(self, statement: Tree) -> None:
        """Run each branch of an `if` in the iterations that take it; both, where the condition is unknown."""
        condition = self.per_iteration(self.value(statement.parts[0]).nodes)
        iterations = self.iterations
        is_known = self.dag.status[condition] == KNOWN
        holds = self.dag.value[condition] != 0
        survivors = [iterations[:0]]
        for is_taken, branch in zip((holds, ~holds), statement.parts[1:], strict=True):
            self.iterations = iterations[is_known & is_taken]
            self._run(branch)
            survivors.append(self.iterations)
        if not is_known.all():
            self.iterations = iterations[~is_known]
            self._if_unknown(condition[~is_known], statement)
            survivors.append(self.iterations)
        self.iterations = np.sort(np.concatenate(survivors))

    def _if_unknown(self, condition: Array, statement: Tree) -> None:
        """Run each branch in a frame of its own, and then choose between their results."""
        iterations = self.iterations
        assigned = self._assigned(statement)
        source = self.statement if self._calls else statement
        assert source is not None
        branches = [self._run_branch(part, iterations, assigned) for part in statement.parts[1:]]

        self._join_memories(condition, [branch.frame for branch in branches])
        targets = [branch.target for branch in branches]
        if any(target is not None for target in targets):
            keys, nodes = self._choose(condition, targets, size=1)
            self.increments.append(Increment(nodes, iterations[keys], source))

        survivors = [branch.survivors for branch in branches]
        rejects = any(part.form == "reject" for part in statement.walk())
        if not (rejects or np.array_equal(survivors[0], survivors[1])):
            raise NotRead(
                "only one branch returns, and the condition is not known", statement.start
            )
        self.iterations = iterations[np.union1d(*survivors)]

    def _run_branch(self, body: Tree, iterations: Array, assigned: frozenset[Store]) -> _Branch:
        """Run one branch of an unknown condition in a frame of its own, for these `iterations`.

        Return that frame, what it adds to the target, and the iterations that go on. `assigned` holds the
        outer variables that it may write.

        The last two are numbered by position in `iterations`. The branch's increments are taken back out
        of `increments`.
        """
        outer = self.frame
        n_increments = len(self.increments)
        frame = Frame(
            self.dag,
            parent=outer,
            parent_iteration=iterations,
            assigned=assigned,
            summed=outer.summed,
        )
        self.frame = frame
        self.iterations = np.arange(iterations.size)
        try:
            self._run(body)
        except RaggedIterations as ragged:
            ragged.iterations = iterations[ragged.iterations]
            raise
        finally:
            self.frame = outer
        added = [(part.iterations, part.nodes) for part in self.increments[n_increments:]]
        del self.increments[n_increments:]
        return _Branch(frame, self._sum_by_key(added), self.iterations)

    def _join_memories(self, condition: Array, frames: list[Frame]) -> None:
        """Apply to the current frame the writes and the sums of whichever branch is taken."""
        iterations = frames[0].parent_iteration
        for store in dict.fromkeys(store for frame in frames for store in frame.written):
            writes = [frame.written.get(store) for frame in frames]
            keys, nodes = self._choose(condition, writes, store.size, (frames[0], store))
            self.frame.write(store, iterations[keys // store.size], keys % store.size, nodes)
        for store in dict.fromkeys(access.store for frame in frames for access in frame.sums):
            sums = [
                self._sum_by_key([(a.keys, a.nodes) for a in frame.sums if a.store is store])
                for frame in frames
            ]
            keys, nodes = self._choose(condition, sums, store.size)
            self.frame.add(store, iterations[keys // store.size], keys % store.size, nodes)

    def _choose(
        self,
        condition: Array,
        by_branch: Sequence[NodeMap | None],
        size: int,
        unchanged: tuple[Frame, Store] | None = None,
    ) -> NodeMap:
        """Return `where(condition, a, b)` for each key that either of two branches has.

        There are `size` keys to an iteration. Where a branch lacks a key it gives 0, or if
        `unchanged` is given, what that variable held before that frame.
        """
        keys = np.unique(np.concatenate([entries[0] for entries in by_branch if entries]))
        options = []
        for entries in by_branch:
            nodes, is_set = look_up(entries, keys)
            if unchanged is None:
                nodes[~is_set] = ZERO
            elif not is_set.all():
                frame, store = unchanged
                nodes[~is_set] = frame.read_parent(store, keys[~is_set])
            options.append(nodes)
        # A branch that rejects leaves its variables unset, and they are never used.
        if_true = np.where(options[0] == UNSET, options[1], options[0])
        if_false = np.where(options[1] == UNSET, options[0], options[1])
        if np.array_equal(if_true, if_false):
            return keys, if_true
        return keys, self.dag.apply("where", condition[keys // size], if_true, if_false)

    def _sum_by_key(self, parts: list[tuple[Array, Array]]) -> NodeMap | None:
        """Sum the nodes that share a key, over all pairs of (keys, nodes); None if there are no pairs."""
        if not parts:
            return None
        keys, nodes = zip(*parts, strict=True)
        return self.dag.sum_by_key(np.concatenate(keys), np.concatenate(nodes))

    def _assigned(self, body: Tree) -> frozenset[Store]:
        """Return the variables in scope that some statement in `body` assigns to."""
        names = {base_name(part.parts[0]) for part in body.walk() if part.form == "assign"}
        return frozenset(self.variables[name] for name in names if name in self.variables)

    def _summed(self, body: Tree) -> frozenset[Store]:
        """Return the variables in scope that `body` adds to, and uses in no other way."""
        n_other_uses = Counter(part.word for part in body.walk() if part.form == "name")
        names = set()
        for part in body.walk():
            if part.form == "assign" and _addend(part):
                name = base_name(part.parts[0])
                names.add(name)
                n_other_uses[name] -= 1 if part.word else 2  # `x = x + a` names x twice.
        return frozenset(
            self.variables[name]
            for name in names
            if name in self.variables and not n_other_uses[name]
        )

    # Loops

    def _for(self, statement: Tree) -> None:
        """Run a `for` loop with all its iterations at once if that is possible, and else step by step."""
        loop = self._unrolled(statement)
        if not loop.steps.size:
            return
        if any(part.form in ("break", "return") for part in statement.walk()):
            self._sequential_loops.add(statement)
        while statement not in self._sequential_loops:
            if self._try_vectorised(loop):
                return
        self._run_sequential_for(loop)

    def _unrolled(self, statement: Tree) -> _Loop:
        """List every iteration of a `for` loop, with its counter, its enclosing iteration and its step."""
        head = statement.parts[0]
        if head.form == "range":
            low, high = (
                self.per_iteration(self.calc.integers(self.value(end), "a loop's range"))
                for end in head.parts
            )
            counts = np.maximum(high - low + 1, 0)
            require_few_iterations(counts.sum(dtype=float))
            steps = counts_within(counts)
            counter = Value(self.dag.constants(low.repeat(counts) + steps), "int")
        else:
            container = self.value(head)
            nodes = self.per_iteration(container.nodes if container.array_rank else container.flat)
            counts = np.full(len(nodes), nodes.shape[1])
            require_few_iterations(counts.sum())
            steps = counts_within(counts)
            kind = container.kind if container.array_rank else "real"
            counter = Value(nodes.reshape(steps.size, *nodes.shape[2:]), kind)
        return _Loop(statement, counter, self.iterations.repeat(counts), steps)

    def _bind_counter(self, name: str, value: Value) -> None:
        self.variables = self.variables | {name: self.read_only_store(value, value.kind)}

    def _run_sequential_for(self, loop: _Loop) -> None:
        """Run a loop one step at a time, with that step of all the enclosing iterations together."""
        self._count_sequential(int(loop.steps.max()) + 1)
        order = np.argsort(loop.steps, kind="stable")
        by_step = iter(np.split(order, np.flatnonzero(np.diff(loop.steps[order])) + 1))

        def start_step(remaining: Array) -> Array:
            members = next(by_step, order[:0])
            members = members[np.isin(loop.parent_iteration[members], remaining)]
            active = loop.parent_iteration[members]
            if members.size:
                counter = Value(loop.counter.nodes[members], loop.counter.kind)
                with self.only(active):
                    self._bind_counter(loop.tree.word, counter)
            return active

        self._run_sequentially(loop.body, start_step)

    def _while(self, statement: Tree) -> None:
        """Run a `while` loop step by step. Its condition must be known from the data."""
        test, body = statement.parts

        def start_step(remaining: Array) -> Array:
            self._count_sequential(_OPEN_ENDED_COST)
            with self.only(remaining), self._at(statement):
                condition = self.calc.elementwise("ne", self.value(test), self.calc.number(0))
                holds = self.calc.integers(condition, "a while loop's end")
                return remaining[self.per_iteration(holds) != 0]

        self._run_sequentially(body, start_step)

    def _run_sequentially(self, body: Tree, start_step: Callable[[Array], Array]) -> None:
        """Run a loop one step at a time, for all the iterations of the loops around it.

        `start_step` takes the outer iterations that have not left the loop by `break` or `return`,
        and returns those that make another step.
        """
        remaining = self.iterations
        outer_scope = self.variables
        exits = _Exits(self.frame)
        self._exits.append(exits)
        try:
            while remaining.size and (active := start_step(remaining)).size:
                self.iterations = active
                exits.continued = []
                self._run(body)
                if self.iterations.size < active.size:
                    going_on = np.concatenate([self.iterations, *exits.continued])
                    remaining = np.setdiff1d(remaining, np.setdiff1d(active, going_on))
        finally:
            self.variables = outer_scope
            self._exits.pop()
        self.iterations = np.sort(np.concatenate([remaining, *exits.broken]))

    def _try_vectorised(self, loop: _Loop) -> bool:
        """Return whether the loop was run. If not, more is known about it for the next attempt."""
        frame = self.frame
        iterations = self.iterations
        scope = self.variables
        n_increments = len(self.increments)
        try:
            if self._run_vectorised(loop, self._carried.setdefault(loop.tree, set())):
                return True
        except _MustBeSequential:
            self._sequential_loops.add(loop.tree)
        finally:
            self.frame = frame
            self.iterations = iterations
            self.variables = scope
        del self.increments[n_increments:]
        return False

    def _run_vectorised(self, loop: _Loop, carried_names: set[str]) -> bool:
        """Run all the iterations at once, and return True.

        If they pass on variables besides `carried_names`, add those to it and return False instead.
        """
        names = {store: name for name, store in self.variables.items()}
        frame = Frame(
            self.dag,
            parent=self.frame,
            parent_iteration=loop.parent_iteration,
            assigned=self._assigned(loop.body),
            summed=self._summed(loop.body),
            carried=frozenset(self.variables[name] for name in carried_names),
        )
        first_batch = len(self.dag.batches)
        n_increments = len(self.increments)
        self.frame = frame
        self.iterations = np.arange(loop.steps.size)
        self._bind_counter(loop.tree.word, loop.counter)
        try:
            self._run_in_groups(loop.body, frame)
        except PastLimit:
            raise
        except NotRead as error:
            # `exposed` lists the reads of entries that the same iteration had not yet written.
            if frame.exposed:  # The cause may be a value that an earlier iteration should have set.
                raise _MustBeSequential from error
            raise

        if newly_carried := self._newly_carried(frame):
            carried_names.update(names[store] for store in newly_carried)
            return False
        if frame.carried:
            self._link_iterations(frame, first_batch, n_increments, loop.steps)
        self.increments[n_increments:] = [
            replace(increment, iterations=loop.parent_iteration[increment.iterations])
            for increment in self.increments[n_increments:]
        ]
        frame.close()
        return True

    def _run_in_groups(self, body: Tree, frame: Frame) -> None:
        """Run a loop's body, and split its iterations into groups wherever their sizes differ."""
        groups = [self.iterations]
        scope = self.variables
        self._exits.append(_Exits(frame))
        try:
            while groups:
                group = groups.pop()
                written = dict(frame.written)
                logs: list[list] = [frame.sums, frame.exposed, self.increments]
                lengths = [len(log) for log in logs]
                self.iterations = group
                try:
                    self._run(body)
                except RaggedIterations as ragged:  # Undo all that the group did.
                    self.frame = frame
                    self.variables = scope
                    frame.written = written
                    for log, length in zip(logs, lengths, strict=True):
                        del log[length:]
                    groups += self._split(group, ragged)
        finally:
            self._exits.pop()

    def _split(self, group: Array, ragged: RaggedIterations) -> list[Array]:
        """Return the iterations by key, with the group that should run first at the end.

        `ragged.keys` has a size for each of `ragged.iterations`. Those of `group` that did not reach that
        point get the key −1.
        """
        assert ragged.iterations is not None
        keys = np.full(group.size, -1)
        keys[np.searchsorted(group, ragged.iterations)] = ragged.keys
        distinct = np.unique(keys)
        self._count_sequential(distinct.size)
        return [group[keys == key] for key in distinct[::-1]]

    def _newly_carried(self, frame: Frame) -> list[Store]:
        """Return the variables that iterations passed on, although the frame did not expect it.

        It raises `_MustBeSequential` if they pass on a known integer, or nothing but known values.
        """
        is_known = {
            store: np.all(self.dag.status[nodes] == KNOWN)
            for store, nodes in frame.passed_on().items()
            if store not in frame.carried
        }
        # Counters and positions are worked out in order, since later indexes need their values.
        keeps_a_count = any(store.kind == "int" and is_known[store] for store in is_known)
        passes_only_data = bool(is_known) and all(is_known.values()) and not frame.carried
        if keeps_a_count or passes_only_data:
            raise _MustBeSequential
        return list(is_known)

    def _link_iterations(
        self, frame: Frame, first_batch: int, n_increments: int, steps: Array
    ) -> None:
        """Record the loop's recursions, and replace each placeholder by the node that it stands for.

        `first_batch` and `n_increments` are the lengths of `dag.batches` and of `increments` before the
        loop. All that was added since is rewritten in place.
        """
        links = frame.placeholders()
        if self._reads_outer_placeholders(frame, links[1]):  # One recursion inside another.
            raise _MustBeSequential
        # This finds the recursions by their placeholders, and so must come before those are replaced.
        self.dag.recursions += frame.recursions(first_batch, steps)
        for batch in self.dag.batches[first_batch:]:
            batch.inputs = [substitute(links, nodes) for nodes in batch.inputs]
        frame.written = {
            store: (keys, substitute(links, nodes))
            for store, (keys, nodes) in frame.written.items()
        }
        frame.sums = [
            Access(store, keys, substitute(links, nodes)) for store, keys, nodes in frame.sums
        ]
        self.increments[n_increments:] = [
            replace(increment, nodes=substitute(links, increment.nodes))
            for increment in self.increments[n_increments:]
        ]

    def _reads_outer_placeholders(self, frame: Frame, nodes: Array) -> bool:
        """Return whether some of the nodes depend on a placeholder of a loop around `frame`."""
        is_pending = np.zeros(self.dag.size, bool)
        outer = frame.parent
        while outer is not None:
            for access in outer.exposed:
                is_pending[access.nodes] |= access.store in outer.carried
            outer = outer.parent
        if not is_pending.any():
            return False
        self.dag.propagate(is_pending)
        return bool(is_pending[nodes].any())


def require_few_iterations(count: float, position: int | None = None) -> None:
    """Raise `PastLimit` if a loop, at this position in the text, has too many iterations."""
    if count > MAX_ITERATIONS:
        raise PastLimit(f"a loop has over {MAX_ITERATIONS:,} iterations", position)


def _addend(assignment: Tree) -> Tree | None:
    """Return a from `x += a`, `x -= a` or `x = x + a`, and None for any other assignment."""
    left, right = assignment.parts
    if assignment.word:
        return right if assignment.word in ("+", "-") else None
    is_sum = right.form == "operator" and right.word == "+" and len(right.parts) == 2
    return right.parts[1] if is_sum and _spelling(right.parts[0]) == _spelling(left) else None


def _spelling(tree: Tree) -> list[tuple[str, str]]:
    """Return a tree's forms and words without their positions, so that two trees can be compared."""
    return [(part.form, part.word) for part in tree.walk()]


def _checked_data(name: str, values: Array | None, shape: Shape, kind: str) -> Array:
    """Return the user's values in their declared shape, or raise `DataRefused`."""
    if values is None and not math.prod(shape):
        return np.zeros(shape)
    if values is None:
        raise DataRefused(f"{name!r} is missing")
    if values.shape != shape and not (values.size == math.prod(shape) <= 1):
        raise DataRefused(f"{name!r} has shape {values.shape}, but is declared with {shape}")
    if kind == "int" and not np.all(np.isfinite(values) & (values == np.rint(values))):
        raise DataRefused(f"{name!r} is declared as int, but holds other than whole numbers")
    return values.reshape(shape)
