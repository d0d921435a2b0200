"""Parses a Stan program into a syntax tree, by recursive descent.

stanc3 checks the program first, but stanli hands over only its optimised, private form of the tree,
without the positions that messages and `mend` need. So the text is parsed again here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from acss_ppl.stan.text import (
    CLOSING_BRACKETS,
    MAX_NESTING,
    OPENING_BRACKETS,
    NotRead,
    PastLimit,
    Token,
)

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
"""The plain type, or *kind*, of each of Stan's types."""
SLICING_FUNCTIONS = ("reduce_sum", "reduce_sum_static")
"""They call their first argument, a function, on slices of their second."""
_UNKNOWN_TYPES = ("tuple", "complex", "complex_vector", "complex_row_vector", "complex_matrix")
_PRECEDENCE = {
    "||": 2, "&&": 3, "==": 4, "!=": 4, "<": 5, "<=": 5, ">": 5, ">=": 5, "+": 6, "-": 6,
    "*": 7, "/": 7, "%": 7, ".*": 7, "./": 7, "\\": 8, "%/%": 8, "^": 10, ".^": 10,
}  # fmt: skip
"""How tightly each infix operator binds."""
_CHOICE_PRECEDENCE = 1
"""That of `a ? b : c`, the loosest of all."""
_BOUND_PRECEDENCE = 6
"""A bound holds no comparison, so that `>` can close it."""
_PREFIX_PRECEDENCE = 9
"""Only a power binds more tightly than a sign: −a^b is −(a^b)."""
_MAX_STATEMENT_DEPTH = 3 * MAX_NESTING
"""A chain of `else if` nests with no brackets, so statements get more depth than brackets do."""
_MAX_EXPRESSION_DEPTH = 4 * MAX_NESTING
"""Each bracket may hold operators of several precedences, and each of those nests."""
_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", ".*=", "./=")


@dataclass(frozen=True, eq=False)
class Tree:
    """An expression or a statement, which lies between the positions `start` and `end`.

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
    | effect | | a call whose result is not used |
    | break, continue, reject | | |
    | unread | why it is not | |
    | nothing | | |

    Only a declaration has a `type`.
    """

    form: str
    word: str
    parts: tuple[Tree, ...]
    start: int
    end: int
    type: StanType | None = None

    def walk(self) -> Iterator[Tree]:
        """Yield this tree and every tree within it, those in a declared type included."""
        stack = [self]
        while stack:
            tree = stack.pop()
            yield tree
            stack += tree.parts
            if tree.type is not None:
                stack += (*tree.type.sizes, *tree.type.bounds.values())


@dataclass(frozen=True, eq=False)
class StanType:
    """The type in a declaration, such as `array[N] vector<lower=0>[K]`.

    Attributes
    ----------
    name
        The type of an element: here "vector".
    sizes
        The sizes of the array, and then those of an element: here N and K.
    array_rank
        How many of the sizes are the array's.
    bounds
        What stands between the angle brackets, by keyword.
    element
        The positions in the text between which the element's type stands.
    """

    name: str
    sizes: tuple[Tree, ...]
    array_rank: int
    bounds: dict[str, Tree]
    element: tuple[int, int]

    @property
    def kind(self) -> str:
        """The element's type without its constraints, such as "vector" for a simplex."""
        return KINDS[self.name]


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A function that the program defines. Each argument has a name, a kind and an array rank."""

    returns: str
    arguments: tuple[tuple[str, str, int], ...]
    body: Tree


@dataclass(frozen=True, eq=False)
class Syntax:
    """A whole program: its blocks by name, and the overloads of each function that it defines."""

    blocks: dict[str, Tree] = field(default_factory=dict)
    functions: dict[str, list[UserFunction]] = field(default_factory=dict)

    def statements(self, block: str) -> tuple[Tree, ...]:
        """Return a block's top-level statements, or none if the program lacks it."""
        return self.blocks[block].parts if block in self.blocks else ()

    def declared(self, *blocks: str) -> dict[str, Tree]:
        """Return the top-level declarations of some blocks, by name and in order."""
        return {
            statement.word: statement
            for block in blocks
            for statement in self.statements(block)
            if statement.form == "declare"
        }

    def walk(self, *blocks: str) -> Iterator[Tree]:
        """Yield every statement and expression within some blocks."""
        for block in blocks:
            for statement in self.statements(block):
                yield from statement.walk()

    def walk_all(self) -> Iterator[Tree]:
        """Yield every statement and expression of the program, those in its functions included."""
        for block in self.blocks.values():
            yield from block.walk()
        for overloads in self.functions.values():
            for function in overloads:
                yield from function.body.walk()


def parse(tokens: list[Token]) -> Syntax:
    """Return the syntax of a program. A statement that is not understood becomes an "unread" tree."""
    return _Parser(tokens).program()


def index_lists(tree: Tree) -> tuple[Tree, list[Sequence[Tree]]]:
    """Split `a[i][j, k]` into the container a and the indexes in each bracket, [i] and [j, k]."""
    brackets: list[Sequence[Tree]] = []
    while tree.form == "index":
        brackets.insert(0, tree.parts[1:])
        tree = tree.parts[0]
    return tree, brackets


def base_name(tree: Tree) -> str:
    """Return the name of the container in an expression such as `a[i][j]`."""
    return index_lists(tree)[0].word


class _Parser:
    """Has a method for each rule of the grammar, which consumes that rule's tokens."""

    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = tokens
        self._position = 0
        self._depth = 0

    # A token is (kind, text, start, end). Its kind is "name", "number", "text", "symbol" or "end".
    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._position + ahead, len(self._tokens) - 1)]

    def _next(self) -> Token:
        token = self._peek()
        if token.kind == "end":
            raise NotRead("the program ends too soon", token.start)
        self._position += 1
        return token

    def _accept(self, text: str) -> bool:
        """Consume the next token if it is `text`, and return whether it was."""
        if self._peek().text != text:
            return False
        self._position += 1
        return True

    def _last_end(self) -> int:
        return self._tokens[self._position - 1].end

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise NotRead(f"{self._peek().text!r} is not read here", self._peek().start)

    def _tree(self, form: str, word: str, start: int, *parts: Tree) -> Tree:
        """Return a tree that runs from `start` to the end of the last token consumed."""
        return Tree(form, word, parts, start, self._last_end())

    def _nothing(self) -> Tree:
        return Tree("nothing", "", (), self._peek().start, self._peek().start)

    def _list(self, entry: Callable[[], Tree], closer: str) -> list[Tree]:
        """Parse entries between commas or a bar, and the closing bracket. `[]` has one empty index."""
        entries = [] if self._peek().text == closer and closer != "]" else [entry()]
        while self._accept(",") or self._accept("|"):
            if self._peek().text != ")":
                entries.append(entry())
        self._expect(closer)
        return entries

    def _nested(self, rule: Callable[[], Tree], max_depth: int) -> Tree:
        self._depth += 1
        if self._depth > max_depth:
            raise PastLimit(f"it nests over {max_depth} deep", self._peek().start)
        tree = rule()
        self._depth -= 1
        return tree

    def program(self) -> Syntax:
        """Parse the whole text into its blocks and its functions."""
        syntax = Syntax()
        while self._peek().kind != "end":
            start = self._peek().start
            name = self._next().text
            if name in ("transformed", "generated"):
                name += f" {self._next().text}"
            if name == "functions":
                self._expect("{")
                while not self._accept("}"):
                    self._or_unread(lambda: self._function(syntax.functions))
            else:
                syntax.blocks[name] = replace(self._block(), start=start)
        return syntax

    def _function(self, functions: dict[str, list[UserFunction]]) -> list[Tree]:
        """Add a definition to `functions`, or pass over a forward declaration. Return no statements."""
        returns, _ = self._unsized()
        name = self._next().text
        arguments = []
        self._expect("(")
        while not self._accept(")"):
            self._accept(",")
            self._accept("data")
            kind, rank = self._unsized()
            arguments.append((self._next().text, kind, rank))
        if not self._accept(";"):
            body = _without_early_returns(self._statement())
            functions.setdefault(name, []).append(UserFunction(returns, tuple(arguments), body))
        return []

    def _unsized(self) -> tuple[str, int]:
        """Parse a type in a function's signature, and return its kind and its array rank."""
        rank = len(self._indexes()) if self._accept("array") else 0
        return self._type_name().text, rank

    def _type_name(self) -> Token:
        token = self._next()
        if token.text in _UNKNOWN_TYPES:
            raise NotRead(f"the type {token.text} is not read", token.start)
        return token

    def _block(self) -> Tree:
        start = self._peek().start
        statements = []
        self._expect("{")
        while not self._accept("}"):
            statements += self._or_unread(self._block_entries)
        return self._tree("block", "", start, *statements)

    def _block_entries(self) -> list[Tree]:
        if self._peek().text in (*KINDS, *_UNKNOWN_TYPES, "array"):
            return self._declarations()
        return [self._statement()]

    def _or_unread(self, rule: Callable[[], list[Tree]]) -> list[Tree]:
        """Apply a rule, or else skip the statement, which matters only if it is ever run."""
        position = self._position
        depth = self._depth
        try:
            return rule()
        except PastLimit:
            raise
        except NotRead as error:
            self._position = position
            self._depth = depth
            self._skip_statement()
            return [self._tree("unread", error.what, self._tokens[position].start)]

    def _skip_statement(self) -> None:
        """Move past the rest of a statement without parsing it, with its brackets and any `else`."""
        n_open = 0
        while True:
            word = self._next().text
            following = self._peek()
            n_open += (word in OPENING_BRACKETS) - (word in CLOSING_BRACKETS)
            # A brace may also close an array, and is then followed by an operator or a semicolon.
            ends_block = word == "}" and (following.kind == "name" or following.text in ("{", "}"))
            if not n_open and (word == ";" or ends_block) and following.text != "else":
                return

    def _declarations(self) -> list[Tree]:
        """Parse a declaration such as `real a = 1, b;` into a tree for each name."""
        start = self._peek().start
        stan_type = self._sized_type()
        declarations: list[Tree] = []
        while not declarations or self._accept(","):
            name = self._next().text
            value = self._expression() if self._accept("=") else self._nothing()
            declarations.append(replace(self._tree("declare", name, start, value), type=stan_type))
        self._expect(";")
        return declarations

    def _sized_type(self) -> StanType:
        """Parse a type such as `array[N] vector<lower=0>[K]`, with its sizes and its bounds."""
        array_sizes = self._indexes() if self._accept("array") else []
        name = self._type_name()
        if name.text not in KINDS:
            raise NotRead(f"the type {name.text} is not read", name.start)
        bounds = {}
        if self._accept("<"):
            while not self._accept(">"):
                self._accept(",")
                side = self._next().text
                self._expect("=")
                bounds[side] = self._expression(_BOUND_PRECEDENCE)
        element_sizes = self._indexes() if self._peek().text == "[" else []
        if KINDS[name.text] == "matrix" and len(element_sizes) == 1:  # As in `cov_matrix[K]`.
            element_sizes *= 2
        sizes = (*array_sizes, *element_sizes)
        return StanType(
            name.text,
            sizes=sizes,
            array_rank=len(array_sizes),
            bounds=bounds,
            element=(name.start, self._last_end()),
        )

    def _statement(self) -> Tree:
        return self._nested(self._any_statement, _MAX_STATEMENT_DEPTH)

    def _any_statement(self) -> Tree:
        """Parse a block, an `if`, a loop or a simple statement. A `profile` gives only its body."""
        _, word, start, _ = self._peek()
        if word == "{":
            return self._block()
        if word not in ("if", "while", "for", "profile"):
            statement = self._simple_statement()
            self._expect(";")
            return replace(statement, end=self._last_end())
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
            parts.append(self._statement() if self._accept("else") else self._nothing())
        return parts[1] if word == "profile" else self._tree(word, counter, start, *parts)

    def _simple_statement(self) -> Tree:
        """Parse a statement with no body, up to its semicolon: an assignment, a `~`, a jump or a call."""
        _, word, start, _ = self._peek()
        if word == ";":
            return self._nothing()
        if word in ("break", "continue", "return"):
            self._next()
            value = self._nothing() if self._peek().text == ";" else self._expression()
            return self._tree(word, "", start, value)
        if word in ("target", "jacobian") and self._peek(1).text == "+=":
            self._position += 2
            return self._tree("target", "", start, self._expression())
        left = self._expression()
        if self._peek().text in _ASSIGNMENTS:
            operator = self._next().text.removesuffix("=")
            return self._tree("assign", operator, start, left, self._expression())
        if self._accept("~"):
            name = self._next().text
            self._expect("(")
            call = self._tree("call", name, start, left, *self._list(self._expression, ")"))
            limits = self._indexes() if self._accept("T") else []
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
        return self._tree("range", "", first.start, first, end()) if self._accept(":") else first

    def _expression(self, min_precedence: int = _CHOICE_PRECEDENCE) -> Tree:
        return self._nested(lambda: self._operators(min_precedence), _MAX_EXPRESSION_DEPTH)

    def _operators(self, min_precedence: int) -> Tree:
        """Parse operands that are joined by operators of at least this precedence."""
        start = self._peek().start
        if self._peek().text in ("-", "+", "!"):
            sign = self._next().text
            left = self._tree("operator", sign, start, self._expression(_PREFIX_PRECEDENCE))
        else:
            left = self._operand()
        while (precedence := _PRECEDENCE.get(self._peek().text, 0)) >= min_precedence:
            word = self._next().text
            # Powers group from the right, and all other operators from the left.
            right = self._expression(precedence if "^" in word else precedence + 1)
            left = self._tree("operator", word, start, left, right)
        if min_precedence == _CHOICE_PRECEDENCE and self._accept("?"):
            if_true = self._expression()
            self._expect(":")
            return self._tree("choice", "", start, left, if_true, self._expression())
        return left

    def _operand(self) -> Tree:
        """Parse a name, a number, a call or a bracket, with any indexes and transposes after it."""
        kind, word, start, _ = self._next()
        if word == "(":
            operand = self._expression()
            self._expect(")")
        elif word == "{":
            operand = self._tree("array", "", start, *self._list(self._expression, "}"))
        elif word == "[":
            entries = [] if self._accept("]") else self._list(self._expression, "]")
            operand = self._tree("row", "", start, *entries)
        elif kind == "symbol":
            raise NotRead(f"{word!r} is not read here", start)
        elif kind == "name" and self._accept("("):
            operand = self._tree("call", word, start, *self._list(self._expression, ")"))
        else:
            operand = self._tree(kind, word, start)
        while self._peek().text in ("[", "'"):
            if self._accept("'"):
                operand = self._tree("call", "transpose", start, operand)
            else:
                operand = self._tree("index", "", start, operand, *self._indexes())
        return operand


def _always_exits(statement: Tree) -> bool:
    """Return whether every path through a statement ends in `return` or `reject`."""
    if statement.form == "block":
        return bool(statement.parts) and _always_exits(statement.parts[-1])
    if statement.form == "if":
        return all(map(_always_exits, statement.parts[1:]))
    return statement.form in ("return", "reject")


def _without_early_returns(statement: Tree) -> Tree:
    """Rewrite `if (c) return a; rest` as `if (c) return a; else rest`, so that c may be unknown."""
    if statement.form not in ("if", "block"):
        return statement
    if statement.form == "block":
        statement = _with_rest_in_branches(statement)
    return replace(statement, parts=tuple(map(_without_early_returns, statement.parts)))


def _with_rest_in_branches(block: Tree) -> Tree:
    """Move all that follows a block's first `if` with an exit into the branches that go on."""
    for k, part in enumerate(block.parts[:-1]):
        if part.form == "if" and any(map(_always_exits, part.parts[1:])):
            rest = block.parts[k + 1 :]
            branches = [
                branch if _always_exits(branch) else replace(block, parts=(branch, *rest))
                for branch in part.parts[1:]
            ]
            merged = replace(part, parts=(part.parts[0], *branches))
            return replace(block, parts=(*block.parts[:k], merged))
    return block
