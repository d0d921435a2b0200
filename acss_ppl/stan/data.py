"""Stan data from a dict, a JSON file or an R dump."""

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

_WORDS = re.compile(r"[+-]?(inf|infinity|nan)", re.I)
_R_TOKEN = re.compile(
    r"""\#[^\n]*|"[^"\n]*"|'[^'\n]*'|`[^`\n]*`|<-|[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?|[+-]?[\w.]+|\S"""
)
_R_WORDS = {"TRUE": 1.0, "FALSE": 0.0} | dict.fromkeys(("NA", "NA_real_", "NA_integer_"), math.nan)
_LONGEST_RANGE = 100_000_000


def given_data(data: Any) -> Mapping[str, Any]:
    if isinstance(data, Mapping):
        return {str(name): values for name, values in data.items()}
    if not isinstance(data, str | os.PathLike):
        raise TypeError(
            "data must be a dict, or the path of a JSON file or an R dump; "
            f"got {type(data).__name__}."
        )
    text = read_text(path := Path(data).expanduser(), "data file")
    try:
        if not text.strip():
            raise ValueError("it is empty")
        if "\0" in text:
            raise ValueError("it is not UTF-8 text. Save it so, as JSON or as an R dump")
        if path.suffix.lower() == ".json" or text.lstrip()[0] in "{[":
            return _from_json(text)
        return _Dump(text).variables()
    except (ValueError, RecursionError) as error:
        raise ModelError(f"The data file {str(path)!r} cannot be read: {error}.") from error


def _from_json(text: str) -> dict[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, values in pairs:
            if found.setdefault(name, values) is not values:
                raise ValueError(f"it gives {name!r} twice")
        return found

    try:
        found = json.loads(text, object_pairs_hook=once_each)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is not JSON at line {error.lineno}, column {error.colno} ({error.msg})"
        ) from error
    if not isinstance(found, dict):
        raise ValueError("it must be one JSON object, with an entry for each variable")
    return found


class _Dump:
    """What R's `dump` and RStan's `stan_rdump` write."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [found for found in _R_TOKEN.finditer(text) if found[0][0] not in "#;"]
        self._at = 0

    def _peek(self) -> str:
        return self._tokens[self._at][0] if self._at < len(self._tokens) else ""

    def _fault(self, wanted: str) -> ValueError:
        position = self._tokens[self._at].start() if self._peek() else len(self._text)
        return ValueError(
            f"it is neither JSON nor an R dump: line {self._text.count(chr(10), 0, position) + 1} "
            f"has {repr(self._peek()[:30]) if self._peek() else 'its end'} in place of {wanted}"
        )

    def _takes(self, *words: str) -> bool:
        self._at += (is_there := self._peek() in words)
        return is_there

    def _expect(self, *words: str) -> None:
        if not self._takes(*words):
            raise self._fault(repr(words[0]))

    def variables(self) -> dict[str, Array]:
        found = {}
        while name := self._peek().strip("\"'`"):
            self._at += 1
            self._expect("<-", "=")
            if name in found:
                raise ValueError(f"it gives {name!r} twice")
            found[name] = self._value()
        return found

    def _value(self) -> Array:
        if self._takes("structure"):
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
        if self._takes("c"):
            self._expect("(")
            parts: list[Any] = []
            while not self._takes(")"):
                if parts:
                    self._expect(",")
                parts.append(self._numbers())
            return np.hstack([np.zeros(0), *parts])
        if self._takes("integer", "double", "numeric", "logical"):
            self._expect("(")
            count = 0 if self._peek() == ")" else self._number()
            self._expect(")")
            return 0.0 * self._range(1, count)[: int(count)]
        return np.asarray(self._numbers())

    def _numbers(self) -> Array | float:
        first = self._number()
        return self._range(first, self._number()) if self._takes(":") else first

    def _range(self, first: float, last: float) -> Array:
        if not abs(last - first) < _LONGEST_RANGE:
            raise self._fault("a shorter range")
        return first + np.arange(int(abs(last - first)) + 1) * (1 if last >= first else -1)

    def _number(self) -> float:
        try:
            word = self._peek()
            found = _R_WORDS[word] if word in _R_WORDS else float(word.removesuffix("L"))
        except ValueError:
            raise self._fault("a number") from None
        self._at += 1
        return found


def _numbers(name: str, values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        found = np.array(values)
    except ValueError as error:
        raise DataRefused(f"the entries of {name!r} have rows of different lengths") from error
    if found.dtype.kind in "biuf":
        return found.astype(float)
    for entry in np.array(values, dtype=object).flat:
        is_word = isinstance(entry, str) and _WORDS.fullmatch(entry)
        if not (is_word or isinstance(entry, int | float | np.number | np.bool_)):
            raise DataRefused(
                f"{name!r} must hold numbers, but holds {str(entry)[:30]!r}. Give labels "
                "as whole codes, and drop the rows with missing values."
            )
    return np.array(values, dtype=object).astype(float)


def declared_data(syntax: Syntax, given: Mapping[str, Any]) -> dict[str, Array]:
    """Those that the program declares, in their declared shapes and types."""
    declared = syntax.declared("data")
    is_known = all(tree.form != "unread" for tree in syntax.statements("data"))
    found = {k: _numbers(k, v) for k, v in given.items() if k in declared or not is_known}
    try:
        run = Execution(syntax, found).run_blocks("data")
        found = {name: run.dag.value[run.nodes_of(name)] for name in declared}
    except PastLimit:
        raise
    except NotRead:  # Stan checks them, then.
        pass
    for name, tree in declared.items():
        if name in found and tree.type and tree.type.kind == "int" and not np.any(found[name] % 1):
            found[name] = found[name].astype(int)
    return found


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
