"""Runs a program once, and records the terms that it adds to the target."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.stan.cells import KNOWN, LOWEST, OF_RESPONSE, UNSET, ZERO, Cells
from acss_ppl.stan.expressions import Evaluator, index_lists
from acss_ppl.stan.memory import Entries, Frame, Store, looked_up, replaced
from acss_ppl.stan.syntax import Syntax, Tree, UserFunction
from acss_ppl.stan.text import DEEPEST_NESTING, DataRefused, NotRead, PastLimit
from acss_ppl.stan.values import Ragged, Value, picked

MOST_TURNS = 20_000_000
"""Of a loop, with those of the loops around it."""
MOST_IN_ORDER = 500_000
"""Turns and calls that must be run one after another. Each takes about 0.1 ms."""
_COST_OF_AN_OPEN_END = 25
"""A turn of `while`, or a recursive call, counts as so many, since there may be no last one."""


@dataclass(frozen=True, eq=False)
class Increment:
    """Of the target."""

    cells: Array
    turns: Array
    statement: Tree


@dataclass(eq=False)
class _Call:
    """A user's function that is being run."""

    function: UserFunction
    frame: Frame
    turns: Array
    result: Store | None = None


@dataclass(eq=False)
class _Exits:
    """The turns that have left the innermost loop's body."""

    frame: Frame
    broken: list[Array] = field(default_factory=list)
    continued: list[Array] = field(default_factory=list)


class _InOrder(Exception):
    """This loop's turns cannot be run side by side."""


class Execution(Evaluator):
    def __init__(
        self, syntax: Syntax, data: Mapping[str, Array], responses: Sequence[str] = ()
    ) -> None:
        """Nothing is decided by the values of the data named in `responses`."""
        super().__init__(syntax, Cells())
        self.increments: list[Increment] = []
        self.bounds: dict[str, dict[str, Array]] = {}
        """Of the data and the parameters, transformed or not, in their shapes."""
        self._calls: list[_Call] = []
        self._exits: list[_Exits] = []
        self._carried: dict[Tree, set[str] | None] = {}
        """For a loop, what its turns were found to pass on; None if they must be run in order."""
        self._in_order = 0
        self._data, self._responses = data, responses

    def through(self, *blocks: str) -> Execution:
        with np.errstate(all="ignore"):
            for block in blocks:
                for statement in self.syntax.statements(block):
                    if block in ("data", "parameters") and statement.form == "declare":
                        with self._at(statement):
                            self._introduce(statement, block == "data")
                    else:
                        self.run(statement)
                for name, tree in self.syntax.declared(block).items():
                    if block in ("transformed data", "transformed parameters"):
                        self._bound(tree)
                    if block == "transformed data" and name in self._responses:
                        self._as_response(name)
        return self

    def _as_response(self, name: str) -> None:
        """Transformed data that no one entry of the data gives, such as counts by group."""
        store = self.names[name]
        store.cells = self.cells.given(self.cells.value[store.cells], OF_RESPONSE)

    def cells_of(self, name: str) -> Array:
        return self.names[name].cells[0].reshape(self.names[name].shape)

    def _introduce(self, tree: Tree, is_data: bool) -> None:
        assert tree.type is not None
        name, shape = tree.word, self._shape(tree)
        if is_data:
            status = OF_RESPONSE if name in self._responses else KNOWN
            values = fitting(name, self._data.get(name), shape, tree.type.kind)
            cells = self.cells.given(values, status)
            if status == OF_RESPONSE:
                self.cells.response_size = min(self.cells.response_size, cells.size)
        else:
            cells = self.cells.unknown(shape)
        self.names[name] = self.holding(Value(cells[None], tree.type.kind), tree.type.kind)
        self._bound(tree)

    def _bound(self, tree: Tree) -> None:
        assert tree.type is not None
        self.bounds[tree.word] = {
            side: np.broadcast_to(self.value(bound).cells[0], self.names[tree.word].shape)
            for side, bound in tree.type.bounds.items()
            if side in ("lower", "upper")
        }

    def _shape(self, tree: Tree) -> tuple[int, ...]:
        assert tree.type is not None
        shape = tuple(self.c.size(self.value(size)) for size in tree.type.sizes)
        if min(shape, default=0) < 0:
            raise NotRead(f"{tree.word} has a negative size")
        return shape

    @contextmanager
    def _at(self, tree: Tree) -> Iterator[None]:
        turns = self.turns
        if not self._calls:
            self.statement = tree
        try:
            yield
        except NotRead as error:
            error.position = tree.start if error.position is None else error.position
            raise
        except ModelError:
            raise
        except (ValueError, IndexError) as error:  # NumPy's, where Stan would stop too.
            raise NotRead("the sizes in this statement do not match", tree.start) from error
        except Ragged as ragged:
            ragged.turns = turns if ragged.turns is None else ragged.turns
            raise

    def _count(self, turns: int) -> None:
        self._in_order += turns
        if self._in_order > MOST_IN_ORDER:
            raise PastLimit("too many of its turns or calls must be run one after another")

    def run(self, tree: Tree) -> None:
        """Afterwards `turns` are those that go on to the next statement."""
        if not self.turns.size or tree.form == "nothing":
            return
        with self._at(tree):
            match tree.form:
                case "block":
                    names = dict(self.names)
                    try:
                        for statement in tree.parts:
                            self.run(statement)
                    finally:
                        self.names = names
                case "declare":
                    assert tree.type is not None
                    self.names[tree.word] = store = self.store(self._shape(tree), tree.type.kind)
                    if tree.parts[0].form != "nothing":
                        self._put(store, self.value(tree.parts[0]))
                case "assign":
                    self._assign(tree)
                case "target":
                    self._increment(self.c.total(self.value(tree.parts[0]).flat))
                case "sample":
                    self._increment(self._sample(tree).cells)
                case "unread":
                    raise NotRead(tree.word)
                case "effect":
                    self.value(tree.parts[0])
                case "if":
                    self._if(tree)
                case "for":
                    self._for(tree)
                case "while":
                    self._while(tree)
                case _:
                    self._leave(tree)

    def _increment(self, cells: Array) -> None:
        assert self.statement is not None
        self.increments.append(Increment(self.each_turn(cells), self.turns, self.statement))

    def _sample(self, tree: Tree) -> Value:
        call, *limits = tree.parts
        values = [self.value(part) for part in call.parts]
        for limit, end in zip(limits, (-math.inf, math.inf), strict=False):
            values.append(self.c.number(end) if limit.form == "nothing" else self.value(limit))
        return self.density(tree.word, "truncated" if limits else "lpdf", values, call)

    def _put(
        self,
        store: Store,
        value: Value,
        places: Value | None = None,
        how: Callable[[Store, Array, Array, Array], None] | None = None,
    ) -> None:
        places = places or picked(store.shape, store.kind, [])
        if value.shape != places.shape:
            raise NotRead(f"a value of size {value.shape} is assigned to one of {places.shape}")
        turns = self.turns.repeat(math.prod(places.shape))
        at, cells = (self.each_turn(part.cells).ravel() for part in (places, value))
        (how or self.frame.write)(store, turns, at, cells)

    def _assign(self, tree: Tree) -> None:
        place, given = tree.parts
        store, places = self.places(place)
        if store in self.frame.summed and (addend := _addend(tree)):
            value = self.value(addend)
            value = self.c.unary("-", value) if tree.word == "-" else value
            cells = value.cells if value.shape else value.cells[:, *[None] * len(places.shape)]
            value = Value(np.broadcast_to(cells, (len(cells), *places.shape)), value.kind)
            self._put(store, value, places, self.frame.add)
        elif tree.word:
            self._put(store, self.c.binary(tree.word, self.value(place), self.value(given)), places)
        else:
            self._put(store, self.value(given), places)

    def _leave(self, tree: Tree) -> None:
        if tree.form == "reject":
            self._increment(LOWEST[None])
        elif tree.form != "return":
            exits = self._exits[-1]
            if exits.frame is not self.frame:
                raise NotRead(f"a {tree.form} depends on the response or on a parameter")
            (exits.broken if tree.form == "break" else exits.continued).append(self.turns)
        elif tree.parts[0].form != "nothing":
            value, call = self.value(tree.parts[0]), self._calls[-1]
            if call.result is None:
                cells = np.full((call.turns.size, math.prod(value.shape)), UNSET)
                call.result = Store(
                    call.frame, call.turns, cells, value.shape, call.function.returns
                )
            if call.result.shape != value.shape:
                raise NotRead("a function's results differ in size from turn to turn")
            self._put(call.result, value)
        self.turns = self.turns[:0]

    def call(self, function: UserFunction, arguments: list[Value]) -> Value:
        is_recursive = any(call.function is function for call in self._calls)
        self._count(_COST_OF_AN_OPEN_END if is_recursive else 1)
        if len(self._calls) >= DEEPEST_NESTING:
            raise PastLimit(f"functions call one another over {DEEPEST_NESTING} deep")
        names, call = self.names, _Call(function, self.frame, self.turns)
        self.names = {
            name: self.holding(value, kind)
            for (name, kind, _), value in zip(function.arguments, arguments, strict=True)
        }
        self._calls.append(call)
        try:
            with self.only(self.turns):
                self.run(function.body)
        finally:
            self.names = names
            self._calls.pop()
        if call.result is None:
            return Value(UNSET[None], "real")
        return Value(
            call.result.cells.reshape(call.turns.size, *call.result.shape), call.function.returns
        )

    def _if(self, tree: Tree) -> None:
        condition, turns = self.value(tree.parts[0]), self.turns
        cells = self.each_turn(condition.cells)
        is_known, holds = self.cells.status[cells] == KNOWN, self.cells.value[cells] != 0
        left = [turns[:0]]
        for mask, branch in zip((is_known & holds, is_known & ~holds), tree.parts[1:], strict=True):
            self.turns = turns[mask]
            self.run(branch)
            left.append(self.turns)
        if not is_known.all():
            self.turns = turns[~is_known]
            self._both(cells[~is_known], tree)
            left.append(self.turns)
        self.turns = np.sort(np.concatenate(left))

    def _both(self, condition: Array, tree: Tree) -> None:
        """Runs each branch in a memory of its own, and then chooses between their results."""
        outer, turns, mark = self.frame, self.turns, len(self.increments)
        assigned, statement = self._assigned(tree), self.statement if self._calls else tree
        assert statement is not None
        frames, totals, go_on = [], [], []
        for branch in tree.parts[1:]:
            frames.append(Frame(self.cells, outer, turns, assigned, outer.summed))
            self.frame, self.turns = frames[-1], np.arange(turns.size)
            try:
                self.run(branch)
            except Ragged as ragged:
                ragged.turns = turns[ragged.turns]
                raise
            finally:
                self.frame = outer
            go_on.append(self.turns)
            totals.append(self._total([(i.turns, i.cells) for i in self.increments[mark:]]))
            del self.increments[mark:]

        def chosen(own: Array, pair: Sequence[Array]) -> Array:
            # A branch that rejects leaves its variables unset, and they are never used.
            a, b = np.where(pair[0] == UNSET, pair[1], pair[0]), np.where(pair[1] == UNSET, *pair)
            return self.cells.apply("where", condition[own], a, b) if np.any(a != b) else a

        def merged(tables: Sequence[Entries | None], size: int, old: Store | None) -> tuple:
            keys = np.unique(np.concatenate([t[0] for t in tables if t is not None]))
            pair = []
            for cells, is_set in (looked_up(table, keys) for table in tables):
                if not is_set.all():
                    missed = keys[~is_set]
                    cells[~is_set] = ZERO if old is None else frames[0].outside(old, missed)
                pair.append(cells)
            return turns[keys // size], keys % size, chosen(keys // size, pair)

        for store in dict.fromkeys(store for frame in frames for store in frame.written):
            outer.write(store, *merged([f.written.get(store) for f in frames], store.size, store))
        for store in dict.fromkeys(own[0] for frame in frames for own in frame.sums):
            sums = [self._total([own[1:] for own in f.sums if own[0] is store]) for f in frames]
            outer.add(store, *merged(sums, store.size, None))
        if any(total is not None for total in totals):
            own, _, cells = merged(totals, 1, None)
            self.increments.append(Increment(cells, own, statement))
        rejects = any(part.form == "reject" for part in tree.walk())
        if not (rejects or np.array_equal(go_on[0], go_on[1])):
            raise NotRead("only one branch returns, and the condition is not known", tree.start)
        self.turns = turns[np.union1d(*go_on)]

    def _total(self, parts: list[Entries]) -> Entries | None:
        return self.cells.totals(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def _assigned(self, tree: Tree) -> frozenset[Store]:
        names = {
            index_lists(part.parts[0])[0].word for part in tree.walk() if part.form == "assign"
        }
        return frozenset(self.names[name] for name in names if name in self.names)

    def _summed(self, body: Tree) -> frozenset[Store]:
        uses = Counter(part.word for part in body.walk() if part.form == "name")
        found = set()
        for part in body.walk():
            if part.form == "assign" and _addend(part):
                found.add(name := index_lists(part.parts[0])[0].word)
                uses[name] -= 1 if part.word else 2
        return frozenset(self.names[n] for n in found if n in self.names and not uses[n])

    def _for(self, tree: Tree) -> None:
        head = tree.parts[0]
        if head.form == "range":
            low, high = (
                self.each_turn(self.c.numbers(self.value(end), "a loop's range"))
                for end in head.parts
            )
            counts = np.maximum(high - low + 1, 0)
            require_turns(counts.sum(dtype=float))
            steps = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
            counter = Value(self.cells.given(low.repeat(counts) + steps), "int")
        else:
            over = self.value(head)
            cells = self.each_turn(over.cells if over.array_rank else over.flat)
            counts = np.full(len(cells), cells.shape[1])
            require_turns(counts.sum())
            steps = np.tile(np.arange(cells.shape[1]), len(cells))
            kind = over.kind if over.array_rank else "real"
            counter = Value(cells.reshape(steps.size, *cells.shape[2:]), kind)
        if not steps.size:
            return
        if any(part.form in ("break", "return") for part in tree.walk()):
            self._carried[tree] = None
        up = self.turns.repeat(counts)
        while (carried := self._carried.setdefault(tree, set())) is not None:
            frame, turns, names, mark = self.frame, self.turns, self.names, len(self.increments)
            try:
                if self._side_by_side(tree, counter, up, steps, carried):
                    return
            except _InOrder:
                self._carried[tree] = None
            finally:
                self.frame, self.turns, self.names = frame, turns, names
            del self.increments[mark:]
        self._count(int(counts.max()))
        order = np.argsort(steps, kind="stable")
        rounds = iter(np.split(order, np.flatnonzero(np.diff(steps[order])) + 1))

        def next_round(alive: Array) -> Array:
            own = next(rounds, order[:0])
            own = own[np.isin(up[own], alive)]
            with self.only(up[own]):
                if own.size:
                    value = Value(counter.cells[own], counter.kind)
                    self.names = self.names | {tree.word: self.holding(value, counter.kind)}
            return up[own]

        self._rounds(tree.parts[1], next_round)

    def _while(self, tree: Tree) -> None:
        def next_round(alive: Array) -> Array:
            self._count(_COST_OF_AN_OPEN_END)
            with self.only(alive), self._at(tree):
                condition = self.c.each("ne", self.value(tree.parts[0]), self.c.number(0))
                return alive[self.each_turn(self.c.numbers(condition, "a while loop's end")) != 0]

        self._rounds(tree.parts[1], next_round)

    def _rounds(self, body: Tree, next_round: Callable[[Array], Array]) -> None:
        """One turn of a loop at a time, for all the turns of the loops around it."""
        alive, names, exits = self.turns, self.names, _Exits(self.frame)
        self._exits.append(exits)
        try:
            while alive.size and (turns := next_round(alive)).size:
                self.turns, exits.continued = turns, []
                self.run(body)
                if self.turns.size < turns.size:
                    stopped = np.setdiff1d(turns, np.concatenate([self.turns, *exits.continued]))
                    alive = np.setdiff1d(alive, stopped)
        finally:
            self.names = names
            self._exits.pop()
        self.turns = np.sort(np.concatenate([alive, *exits.broken]))

    def _side_by_side(
        self, tree: Tree, counter: Value, up: Array, steps: Array, carried: set[str]
    ) -> bool:
        """False if the turns pass on more than `carried`, which then holds that too."""
        body, stores = tree.parts[1], {store: name for name, store in self.names.items()}
        own = frozenset(self.names[name] for name in carried)
        frame = Frame(self.cells, self.frame, up, self._assigned(body), self._summed(body), own)
        first, mark, failure = len(self.cells.batches), len(self.increments), None
        self.frame, self.turns = frame, np.arange(up.size)
        self.names = self.names | {tree.word: self.holding(counter, counter.kind)}
        try:
            self._in_groups(body, frame)
        except PastLimit:
            raise
        except NotRead as error:  # It may come from a value that an earlier turn should have set.
            failure = error
        if failure is not None:
            raise _InOrder if frame.exposed else failure
        if new := {s: cells for s, cells in frame.passed_on().items() if s not in own}:
            # Counters and positions are worked out in order, since later indexes need their values.
            if any(
                s.kind == "int" and np.all(self.cells.status[c] == KNOWN) for s, c in new.items()
            ):
                raise _InOrder
            if all(np.all(self.cells.status[cells] == KNOWN) for cells in new.values()) and not own:
                raise _InOrder
            carried.update(stores[store] for store in new)
            return False
        if own:
            self._tie(frame, first, mark, steps)
        self.increments[mark:] = [replace(i, turns=up[i.turns]) for i in self.increments[mark:]]
        frame.close()
        return True

    def _in_groups(self, body: Tree, frame: Frame) -> None:
        groups, names = [self.turns], self.names
        self._exits.append(_Exits(frame))
        try:
            while groups:
                group = self.turns = groups.pop()
                marks: list[list] = [frame.sums, frame.exposed, self.increments]
                written, lengths = dict(frame.written), list(map(len, marks))
                try:
                    self.run(body)
                except Ragged as ragged:
                    assert ragged.turns is not None
                    keys = np.full(group.size, -1)
                    keys[np.searchsorted(group, ragged.turns)] = ragged.keys
                    frame.written, self.frame, self.names = written, frame, names
                    for records, length in zip(marks, lengths, strict=True):
                        del records[length:]
                    self._count((distinct := np.unique(keys)).size)
                    groups += [group[keys == key] for key in distinct[::-1]]
        finally:
            self._exits.pop()

    def _tie(self, frame: Frame, first: int, mark: int, steps: Array) -> None:
        """Puts in place of each placeholder the cell that it stands for."""
        cells, table = self.cells, frame.placeholders()
        waits = np.zeros(cells.size, bool)
        around = frame.parent
        while around is not None:
            for store, _, stand_ins in around.exposed:
                waits[stand_ins] |= store in around.carried
            around = around.parent
        if waits.any():
            cells.carry(waits)
            if waits[table[1]].any():  # One recursion inside another.
                raise _InOrder
        cells.recursions += frame.recursions(first, steps)
        for batch in cells.batches[first:]:
            batch.inputs = [replaced(table, x) for x in batch.inputs]
        frame.written = {s: (keys, replaced(table, c)) for s, (keys, c) in frame.written.items()}
        frame.sums = [(store, keys, replaced(table, c)) for store, keys, c in frame.sums]
        self.increments[mark:] = [
            replace(i, cells=replaced(table, i.cells)) for i in self.increments[mark:]
        ]


def require_turns(count: float, position: int | None = None) -> None:
    if count > MOST_TURNS:
        raise PastLimit(f"a loop has over {MOST_TURNS:,} turns", position)


def _addend(tree: Tree) -> Tree | None:
    """Of `x += addend`, `x -= addend` or `x = x + addend`."""
    place, value = tree.parts
    if tree.word:
        return value if tree.word in "+-" else None
    is_sum = value.form == "operator" and value.word == "+" and len(value.parts) == 2

    def words(part: Tree) -> list[tuple[str, str]]:
        return [(each.form, each.word) for each in part.walk()]

    return value.parts[1] if is_sum and words(value.parts[0]) == words(place) else None


def fitting(name: str, values: Array | None, shape: tuple[int, ...], kind: str) -> Array:
    """The data for a declaration."""
    if values is None and not math.prod(shape):
        return np.zeros(shape)
    if values is None:
        raise DataRefused(f"{name!r} is missing")
    if values.shape != shape and not (values.size == math.prod(shape) <= 1):
        raise DataRefused(f"{name!r} has shape {values.shape}, but is declared with {shape}")
    if kind == "int" and not np.all(np.isfinite(values) & (values == np.rint(values))):
        raise DataRefused(f"{name!r} is declared as int, but holds other than whole numbers")
    return values.reshape(shape)
