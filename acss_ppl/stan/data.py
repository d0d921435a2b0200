"""Reads a program's data from a dict, a JSON file or an R dump, and fits them to its declarations."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.stan.nodes import INFINITY, MINUS_INFINITY
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.support import Bounds
from acss_ppl.stan.syntax import Syntax
from acss_ppl.stan.text import DataRefused, NotRead, PastLimit, read_text

_NUMBER_WORD = re.compile(r"[+-]?(inf|infinity|nan)", re.I)
"""The strings that Stan's JSON takes for numbers."""
_R_TOKEN = re.compile(
    r"""\#[^\n]*|"[^"\n]*"|'[^'\n]*'|`[^`\n]*`|<-|[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?|[+-]?[\w.]+|\S"""
)
_R_WORDS = {"TRUE": 1.0, "FALSE": 0.0} | dict.fromkeys(("NA", "NA_real_", "NA_integer_"), math.nan)
_LONGEST_RANGE = 100_000_000
"""For `a:b` in an R dump, which could otherwise fill the memory from a few characters."""


def given_data(data: Any) -> Mapping[str, Any]:
    """Return the user's data by name, read from their file if they are a path. Nothing is checked yet."""
    if isinstance(data, Mapping):
        return {str(name): values for name, values in data.items()}
    if not isinstance(data, str | os.PathLike):
        raise TypeError(
            "data must be a dict, or the path of a JSON file or an R dump; "
            f"got {type(data).__name__}."
        )
    path = Path(data).expanduser()
    text = read_text(path, "data file")
    try:
        if not text.strip():
            raise ValueError("it is empty")
        if "\0" in text:
            raise ValueError("it is not UTF-8 text. Save it so, as JSON or as an R dump")
        if path.suffix.lower() == ".json" or text.lstrip()[0] in "{[":
            return _from_json(text)
        return _DumpParser(text).variables()
    except (ValueError, RecursionError) as error:
        raise ModelError(f"The data file {str(path)!r} cannot be read: {error}.") from error


def _from_json(text: str) -> dict[str, Any]:
    """Parse Stan's JSON data. Raise a `ValueError` unless it is one object with no name twice."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members: dict[str, Any] = {}
        for name, values in pairs:
            if members.setdefault(name, values) is not values:
                raise ValueError(f"it gives {name!r} twice")
        return members

    try:
        data = json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is not JSON at line {error.lineno}, column {error.colno} ({error.msg})"
        ) from error
    if not isinstance(data, dict):
        raise ValueError("it must be one JSON object, with an entry for each variable")
    return data


class _DumpParser:
    """A parser for what R's `dump` and RStan's `stan_rdump` write. A fault raises `ValueError`."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [token for token in _R_TOKEN.finditer(text) if token[0][0] not in "#;"]
        self._position = 0

    def _peek(self) -> str:
        return self._tokens[self._position][0] if self._position < len(self._tokens) else ""

    def _fault(self, wanted: str) -> ValueError:
        """Return the error for an R dump whose next token is not what is `wanted`, with its line number."""
        word = self._peek()
        offset = self._tokens[self._position].start() if word else len(self._text)
        line = self._text.count("\n", 0, offset) + 1
        shown = repr(word[:30]) if word else "its end"
        return ValueError(
            f"it is neither JSON nor an R dump: line {line} has {shown} in place of {wanted}"
        )

    def _accept(self, *words: str) -> bool:
        """Consume the next token if it is one of `words`, and return whether it was."""
        if self._peek() not in words:
            return False
        self._position += 1
        return True

    def _expect(self, *words: str) -> None:
        if not self._accept(*words):
            raise self._fault(repr(words[0]))

    def variables(self) -> dict[str, Array]:
        """Parse a whole R dump of `name <- value` lines into arrays by name."""
        variables = {}
        while name := self._peek().strip("\"'`"):
            self._position += 1
            self._expect("<-", "=")
            if name in variables:
                raise ValueError(f"it gives {name!r} twice")
            variables[name] = self._value()
        return variables

    def _structure(self) -> Array:
        """Parse the arguments of `structure(values, .Dim = sizes)`, which fills by columns."""
        self._expect("(")
        values = self._value()
        self._expect(",")
        self._expect(".Dim", "dim")
        self._expect("=")
        shape = np.ravel(self._value()).astype(int)
        if shape.prod() != values.size:
            raise self._fault(f"sizes that hold {values.size} numbers")
        self._expect(")")
        return values.reshape(shape, order="F")

    def _vector(self) -> Array:
        """Parse the arguments of `c(...)`."""
        self._expect("(")
        parts: list[Any] = []
        while not self._accept(")"):
            if parts:
                self._expect(",")
            parts.append(self._numbers())
        return np.hstack([np.zeros(0), *parts])

    def _value(self) -> Array:
        """Parse one value of an R dump: `structure(...)`, `c(...)`, `integer(n)`, a number or a range."""
        if self._accept("structure"):
            return self._structure()
        if self._accept("c"):
            return self._vector()
        if self._accept("integer", "double", "numeric", "logical"):  # So many zeros.
            self._expect("(")
            count = 0 if self._peek() == ")" else self._number()
            self._expect(")")
            return 0.0 * self._range(1, count)[: int(count)]
        return np.asarray(self._numbers())

    def _numbers(self) -> Array | float:
        first = self._number()
        return self._range(first, self._number()) if self._accept(":") else first

    def _range(self, first: float, last: float) -> Array:
        if not abs(last - first) < _LONGEST_RANGE:
            raise self._fault("a shorter range")
        return first + np.arange(int(abs(last - first)) + 1) * (1 if last >= first else -1)

    def _number(self) -> float:
        """Parse one number of an R dump, which may end in L or be a word for a special value."""
        try:
            word = self._peek()
            number = _R_WORDS[word] if word in _R_WORDS else float(word.removesuffix("L"))
        except ValueError:
            raise self._fault("a number") from None
        self._position += 1
        return number


def _as_floats(name: str, values: Any) -> Array:
    """Return any container of numbers as an array of floats, or raise `DataRefused`."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.array(values)
    except ValueError as error:
        raise DataRefused(f"the entries of {name!r} have rows of different lengths") from error
    if array.dtype.kind in "biuf":
        return array.astype(float)
    for entry in np.array(values, dtype=object).flat:
        is_word = isinstance(entry, str) and _NUMBER_WORD.fullmatch(entry)
        if not (is_word or isinstance(entry, int | float | np.number | np.bool_)):
            raise DataRefused(
                f"{name!r} must hold numbers, but holds {str(entry)[:30]!r}. Give labels "
                "as whole codes, and drop the rows with missing values."
            )
    return np.array(values, dtype=object).astype(float)


def declared_data(syntax: Syntax, given: Mapping[str, Any]) -> dict[str, Array]:
    """Return the data that the program declares, in their declared shapes and types.

    If the data block cannot be run here, they keep the shapes that they were given in.
    """
    declared = syntax.declared("data")
    # A statement that could not be parsed may declare any name, so then all the data are kept.
    knows_all_names = all(tree.form != "unread" for tree in syntax.statements("data"))
    data = {
        name: _as_floats(name, values)
        for name, values in given.items()
        if name in declared or not knows_all_names
    }
    try:
        run = Execution(syntax, data).run_blocks("data")
        data = {name: run.dag.value[run.nodes_of(name)] for name in declared}
    except PastLimit:
        raise
    except NotRead:  # Stan checks them, then.
        pass
    for name, declaration in declared.items():
        is_integer = declaration.type is not None and declaration.type.kind == "int"
        if is_integer and name in data and not np.any(data[name] % 1):
            data[name] = data[name].astype(int)
    return data


def declared_bounds(syntax: Syntax, data: Mapping[str, Array]) -> dict[str, Bounds]:
    """Return the bounds in the data block, of the variables before any that cannot be read."""
    run = Execution(syntax, data)
    with suppress(NotRead):
        run.run_blocks("data")
    bounds = {}
    for name, sides in run.bounds.items():
        shape = run.nodes_of(name).shape
        lower = run.dag.value[sides.get("lower", np.full(shape, MINUS_INFINITY))]
        upper = run.dag.value[sides.get("upper", np.full(shape, INFINITY))]
        bounds[name] = Bounds(np.asarray(lower), np.asarray(upper))
    return bounds
