"""The syntax tree of a Stan program.

stanc3 checks the program first, but stanli hands over only its optimised, private form of the tree,
without the positions that messages and `mend` need. So the text is parsed again here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from acss_ppl.stan.text import DEEPEST_NESTING, NotRead, PastLimit, Token

KINDS = {
    "int": "int", "real": "real", "vector": "vector", "row_vector": "row_vector", "matrix": "matrix",
    **dict.fromkeys(
        ("simplex", "ordered", "positive_ordered", "unit_vector", "sum_to_zero_vector"), "vector"
    ),
    **dict.fromkeys(
        ("cov_matrix", "corr_matrix", "cholesky_factor_cov", "cholesky_factor_corr",
         "sum_to_zero_matrix", "row_stochastic_matrix", "column_stochastic_matrix"), "matrix"
    ),
}  # fmt: skip
"""The plain type of each constrained one."""
_UNKNOWN_TYPES = ("tuple", "complex", "complex_vector", "complex_row_vector", "complex_matrix")
_BINDING = {
    "||": 2, "&&": 3, "==": 4, "!=": 4, "<": 5, "<=": 5, ">": 5, ">=": 5, "+": 6, "-": 6,
    "*": 7, "/": 7, "%": 7, ".*": 7, "./": 7, "\\": 8, "%/%": 8, "^": 10, ".^": 10,
}  # fmt: skip
_OF_BOUNDS, _OF_SIGNS = 6, 9
_ASSIGNING = ("=", "+=", "-=", "*=", "/=", ".*=", "./=")


@dataclass(frozen=True, eq=False)
class Tree:
    """An expression or a statement.

    | form | word | parts |
    | --- | --- | --- |
    | number, name, text | as written | |
    | operator, call | its name | the arguments |
    | choice, if | | the condition and two branches |
    | index | | the container, then each index or range |
    | range | | the two ends, which may be `nothing` |
    | array, row, block | | the entries or statements |
    | declare | the name | the initial value, or `nothing` |
    | assign | the operator before `=` | the place and the value |
    | target, return | | the value |
    | sample | the distribution | the call, and the two limits of any truncation |
    | for | the counter | a range or a container, and the body |
    | while | | the condition and the body |
    | unread | why | |
    """

    form: str
    word: str
    parts: tuple[Tree, ...]
    start: int
    end: int
    type: StanType | None = None

    def walk(self) -> Iterator[Tree]:
        stack = [self]
        while stack:
            yield (tree := stack.pop())
            stack += tree.parts
            if tree.type is not None:
                stack += (*tree.type.sizes, *tree.type.bounds.values())


@dataclass(frozen=True, eq=False)
class StanType:
    name: str
    sizes: tuple[Tree, ...]
    """Of the array, and then of each element."""
    array_rank: int
    bounds: dict[str, Tree]
    element: tuple[int, int]
    """Where the element's type stands in the text."""

    @property
    def kind(self) -> str:
        return KINDS[self.name]


@dataclass(frozen=True, eq=False)
class UserFunction:
    returns: str
    arguments: tuple[tuple[str, str, int], ...]
    """The name, kind and array rank of each."""
    body: Tree


@dataclass(frozen=True, eq=False)
class Syntax:
    blocks: dict[str, Tree] = field(default_factory=dict)
    functions: dict[str, list[UserFunction]] = field(default_factory=dict)

    def statements(self, block: str) -> tuple[Tree, ...]:
        return self.blocks[block].parts if block in self.blocks else ()

    def declared(self, *blocks: str) -> dict[str, Tree]:
        return {s.word: s for b in blocks for s in self.statements(b) if s.form == "declare"}


def parse(tokens: list[Token]) -> Syntax:
    return _Parser(tokens).program()


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self._tokens, self._at, self._depth = tokens, 0, 0

    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    def _next(self) -> Token:
        if (token := self._peek()).kind == "end":
            raise NotRead("the program ends too soon", token.start)
        self._at += 1
        return token

    def _takes(self, text: str) -> bool:
        self._at += (is_there := self._peek().text == text)
        return is_there

    def _expect(self, text: str) -> None:
        if not self._takes(text):
            raise NotRead(f"{self._peek().text!r} is not read here", self._peek().start)

    def _tree(self, form: str, word: str, start: int, *parts: Tree) -> Tree:
        return Tree(form, word, parts, start, self._tokens[self._at - 1].end)

    def _nothing(self) -> Tree:
        return Tree("nothing", "", (), self._peek().start, self._peek().start)

    def _list(self, entry: Callable[[], Tree], closer: str) -> list[Tree]:
        found = [] if self._peek().text == closer and closer != "]" else [entry()]
        while self._takes(",") or self._takes("|"):
            if self._peek().text != ")":
                found.append(entry())
        self._expect(closer)
        return found

    def _nested(self, rule: Callable[[], Tree], most: int) -> Tree:
        self._depth += 1
        if self._depth > most:
            raise PastLimit(f"it nests over {most} deep", self._peek().start)
        found = rule()
        self._depth -= 1
        return found

    def program(self) -> Syntax:
        found = Syntax()
        while self._peek().kind != "end":
            start, name = self._peek().start, self._next().text
            if name in ("transformed", "generated"):
                name += f" {self._next().text}"
            if name == "functions":
                self._expect("{")
                while not self._takes("}"):
                    self._or_unread(lambda: self._function(found.functions))
            else:
                found.blocks[name] = replace(self._block(), start=start)
        return found

    def _function(self, functions: dict[str, list[UserFunction]]) -> list[Tree]:
        (returns, _), name, arguments = self._unsized(), self._next().text, []
        self._expect("(")
        while not self._takes(")"):
            self._takes(",")
            self._takes("data")
            kind, rank = self._unsized()
            arguments.append((self._next().text, kind, rank))
        if not self._takes(";"):
            body = _returning_last(self._statement())
            functions.setdefault(name, []).append(UserFunction(returns, tuple(arguments), body))
        return []

    def _unsized(self) -> tuple[str, int]:
        rank = len(self._indexes()) if self._takes("array") else 0
        return self._type_name().text, rank

    def _type_name(self) -> Token:
        if (token := self._next()).text in _UNKNOWN_TYPES:
            raise NotRead(f"the type {token.text} is not read", token.start)
        return token

    def _block(self) -> Tree:
        start, statements = self._peek().start, []
        self._expect("{")
        while not self._takes("}"):
            statements += self._or_unread(self._block_entries)
        return self._tree("block", "", start, *statements)

    def _block_entries(self) -> list[Tree]:
        if self._peek().text in (*KINDS, *_UNKNOWN_TYPES, "array"):
            return self._declarations()
        return [self._statement()]

    def _or_unread(self, rule: Callable[[], list[Tree]]) -> list[Tree]:
        """What is not understood matters only if it is run, so it is passed over."""
        at, depth = self._at, self._depth
        try:
            return rule()
        except PastLimit:
            raise
        except NotRead as error:
            self._at, self._depth, start, level = at, depth, self._tokens[at].start, 0
            while True:
                word = self._next().text
                level += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
                is_last = word == ";" or (word == "}" and self._peek().kind == "name")
                is_last |= word == "}" and self._peek().text in ("{", "}")
                if not level and is_last and self._peek().text != "else":
                    return [self._tree("unread", error.what, start)]

    def _declarations(self) -> list[Tree]:
        start = self._peek().start
        outer = self._indexes() if self._takes("array") else []
        name, bounds = self._type_name(), {}
        if name.text not in KINDS:
            raise NotRead(f"the type {name.text} is not read", name.start)
        if self._takes("<"):
            while not self._takes(">"):
                self._takes(",")
                side = self._next().text
                self._expect("=")
                bounds[side] = self._expression(_OF_BOUNDS)
        inner = self._indexes() if self._peek().text == "[" else []
        if KINDS[name.text] == "matrix" and len(inner) == 1:
            inner *= 2
        element = (name.start, self._tokens[self._at - 1].end)
        own, found = (
            StanType(name.text, (*outer, *inner), len(outer), bounds, element),
            list[Tree](),
        )
        while not found or self._takes(","):
            word = self._next().text
            value = self._expression() if self._takes("=") else self._nothing()
            found.append(replace(self._tree("declare", word, start, value), type=own))
        self._expect(";")
        return found

    def _statement(self) -> Tree:
        # A chain of `else if` nests with no brackets.
        return self._nested(self._any_statement, 3 * DEEPEST_NESTING)

    def _any_statement(self) -> Tree:
        start, word = self._peek().start, self._peek().text
        if word == "{":
            return self._block()
        if word not in ("if", "while", "for", "profile"):
            found = self._simple_statement()
            self._expect(";")
            return replace(found, end=self._tokens[self._at - 1].end)
        self._next()
        self._expect("(")
        counter = ""
        if word == "for":
            counter = self._next().text
            self._expect("in")
        head = self._index()
        self._expect(")")
        parts = [head, self._statement()]
        if word == "if":
            parts.append(self._statement() if self._takes("else") else self._nothing())
        return parts[1] if word == "profile" else self._tree(word, counter, start, *parts)

    def _simple_statement(self) -> Tree:
        start, word = self._peek().start, self._peek().text
        if word == ";":
            return self._nothing()
        if word in ("break", "continue", "return"):
            self._next()
            value = self._nothing() if self._peek().text == ";" else self._expression()
            return self._tree(word, "", start, value)
        if word in ("target", "jacobian") and self._peek(1).text == "+=":
            self._at += 2
            return self._tree("target", "", start, self._expression())
        left = self._expression()
        if self._peek().text in _ASSIGNING:
            return self._tree("assign", self._next().text[:-1], start, left, self._expression())
        if self._takes("~"):
            name = self._next().text
            self._expect("(")
            call = self._tree("call", name, start, left, *self._list(self._expression, ")"))
            limits = self._indexes() if self._takes("T") else []
            return self._tree("sample", name, start, call, *limits)
        if left.word in ("reject", "fatal_error", "print"):
            return replace(left, form="nothing" if left.word == "print" else "reject", parts=())
        return self._tree("effect", "", start, left)

    def _indexes(self) -> list[Tree]:
        self._expect("[")
        return self._list(self._index, "]")

    def _index(self) -> Tree:
        def end() -> Tree:
            return self._nothing() if self._peek().text in (":", ",", "]") else self._expression()

        first = end()
        return self._tree("range", "", first.start, first, end()) if self._takes(":") else first

    def _expression(self, binding: int = 1) -> Tree:
        return self._nested(lambda: self._operators(binding), 4 * DEEPEST_NESTING)

    def _operators(self, binding: int) -> Tree:
        start = self._peek().start
        if self._peek().text in ("-", "+", "!"):
            left = self._tree("operator", self._next().text, start, self._expression(_OF_SIGNS))
        else:
            left = self._operand()
        while (own := _BINDING.get(self._peek().text, 0)) >= binding:
            word = self._next().text
            right = self._expression(own if "^" in word else own + 1)
            left = self._tree("operator", word, start, left, right)
        if binding == 1 and self._takes("?"):
            chosen = self._expression()
            self._expect(":")
            return self._tree("choice", "", start, left, chosen, self._expression())
        return left

    def _operand(self) -> Tree:
        kind, word, start, _ = self._next()
        if word == "(":
            found = self._expression()
            self._expect(")")
        elif word == "{":
            found = self._tree("array", "", start, *self._list(self._expression, "}"))
        elif word == "[":
            entries = [] if self._takes("]") else self._list(self._expression, "]")
            found = self._tree("row", "", start, *entries)
        elif kind == "symbol":
            raise NotRead(f"{word!r} is not read here", start)
        elif kind == "name" and self._takes("("):
            found = self._tree("call", word, start, *self._list(self._expression, ")"))
        else:
            found = self._tree(kind, word, start)
        while self._peek().text in ("[", "'"):
            if self._takes("'"):
                found = self._tree("call", "transpose", start, found)
            else:
                found = self._tree("index", "", start, found, *self._indexes())
        return found


def _leaves(statement: Tree) -> bool:
    if statement.form == "block":
        return bool(statement.parts) and _leaves(statement.parts[-1])
    if statement.form == "if":
        return all(map(_leaves, statement.parts[1:]))
    return statement.form in ("return", "reject")


def _returning_last(statement: Tree) -> Tree:
    """`if (c) return a; rest` as `if (c) return a; else rest`, so that c may be unknown."""
    if statement.form == "if":
        return replace(statement, parts=tuple(map(_returning_last, statement.parts)))
    if statement.form != "block":
        return statement
    for k, part in enumerate(statement.parts[:-1]):
        if part.form == "if" and any(map(_leaves, part.parts[1:])):
            rest = statement.parts[k + 1 :]
            branches = [
                b if _leaves(b) else replace(statement, parts=(b, *rest)) for b in part.parts[1:]
            ]
            merged = replace(part, parts=(part.parts[0], *branches))
            statement = replace(statement, parts=(*statement.parts[:k], merged))
            break
    return replace(statement, parts=tuple(map(_returning_last, statement.parts)))
