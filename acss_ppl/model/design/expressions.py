"""A column as a function of named variables, with all its constants frozen.

An expression is called with the variables' values by name, and with `numpy` or `pytensor.tensor`. So one
description gives both the numbers that rank a term, and the graph that is built for it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from acss_ppl.base.arrays import Array

Values = Mapping[str, Any]
LOOKUP_TABLE = "lookup table"
"""The name of an expression's tables in a graph, by which a reader knows them from the user's data."""


def _take(table: Array, positions: Any, xp: ModuleType) -> Any:
    """Index a constant `table` in NumPy or PyTensor (`xp`).

    In a graph it is named, so as not to count as data.
    """
    return (table if xp is np else xp.constant(table, name=LOOKUP_TABLE))[positions]


def _position(limits: Array, values: Any, xp: ModuleType) -> Any:
    """Return how many of the rising `limits` lie below each value."""
    table = limits if xp is np else xp.constant(limits, name=LOOKUP_TABLE)
    return xp.searchsorted(table, values.ravel().astype("float64")).reshape(values.shape)


def levels_dim(container: str) -> str:
    """Return the name of the coordinate that labels the codes in a factor's container."""
    return f"{container}_level"


class Expression(ABC):
    """An entrywise function of variables."""

    @abstractmethod
    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        """Return its value, with `xp` as the library of array functions."""

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """The names that it reads, each once, in the order of their first use."""


def _variables_of(parts: Sequence[Expression]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for part in parts for name in part.variables))


@dataclass(frozen=True, eq=False)
class Value(Expression):
    """A variable itself."""

    name: str

    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        return values[self.name]

    @property
    def variables(self) -> tuple[str, ...]:
        """The name of the one variable that it is."""
        return (self.name,)


@dataclass(frozen=True, eq=False)
class Affine(Expression):
    """intercept + Σ weightₖ · partₖ."""

    intercept: float
    weights: tuple[float, ...] = ()
    parts: tuple[Expression, ...] = ()

    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        total: Any = np.float64(self.intercept)
        for weight, part in zip(self.weights, self.parts, strict=True):
            total = part(values, xp) * np.float64(weight) + total
        return total

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables in any of the summands."""
        return _variables_of(self.parts)


@dataclass(frozen=True, eq=False)
class Function(Expression):
    """One of the functions that both libraries name alike, such as "log" or "sin"."""

    name: str
    part: Expression

    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        return getattr(xp, self.name)(self.part(values, xp))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables in the function's argument."""
        return self.part.variables


@dataclass(frozen=True, eq=False)
class Power(Expression):
    """part ** exponent."""

    part: Expression
    exponent: float

    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        return self.part(values, xp) ** np.float64(self.exponent)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables in the base."""
        return self.part.variables


@dataclass(frozen=True, eq=False)
class Product(Expression):
    """The product of its parts."""

    parts: tuple[Expression, ...]

    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        product = self.parts[0](values, xp)
        for part in self.parts[1:]:
            product = product * part(values, xp)
        return product

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables in any of the factors."""
        return _variables_of(self.parts)


@dataclass(frozen=True, eq=False)
class Lookup(Expression):
    """table[code], for a part whose values are whole numbers from 0."""

    part: Expression
    table: Array

    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        codes = self.part(values, xp)
        if not str(codes.dtype).startswith("int"):
            codes = xp.round(codes).astype("int64")
        return _take(self.table, codes, xp)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that give the position in the table."""
        return self.part.variables


@dataclass(frozen=True, eq=False)
class NearestLevel(Expression):
    """The position of the nearest of some rising numbers."""

    part: Expression
    levels: Array

    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        midpoints = (self.levels[1:] + self.levels[:-1]) / 2
        return _position(midpoints, self.part(values, xp), xp)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables in the number that is matched to a level."""
        return self.part.variables


@dataclass(frozen=True, eq=False)
class PiecewiseCubic(Expression):
    """A cubic between each two knots, and its tangent beyond the first and the last."""

    part: Expression
    knots: Array
    """Of shape (k,)."""
    coefficients: Array
    """Of shape (4, k + 1): highest power first, in the distance from the piece's first knot."""

    @classmethod
    def of(cls, part: Expression, curve: PPoly) -> PiecewiseCubic:
        """Return SciPy's piecewise cubic as an expression."""
        has_length = np.diff(curve.x) > 0
        knots = np.unique(curve.x)
        ends = knots[[0, -1]]
        tangents = np.zeros((4, 2))
        inner = PPoly(curve.c[:, has_length], knots)
        tangents[2] = inner(ends, 1)
        tangents[3] = inner(ends)
        return cls(part, knots, np.column_stack([tangents[:, 0], inner.c, tangents[:, 1]]))

    @classmethod
    def through(cls, part: Expression, x: Array, y: Array) -> PiecewiseCubic:
        """Return the cubic spline that passes through points. Equal x must have equal y."""
        distinct, first = np.unique(x, return_index=True)
        return cls.of(part, CubicSpline(distinct, y[first]))

    @classmethod
    def broken_line(cls, part: Expression, x: Array, y: Array) -> PiecewiseCubic:
        """Return the straight lines that join points with rising x."""
        zeros = np.zeros(x.size - 1)
        return cls.of(part, PPoly(np.array([zeros, zeros, np.diff(y) / np.diff(x), y[:-1]]), x))

    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        x = self.part(values, xp)
        segment = _position(self.knots, x, xp)
        distance = x - _take(np.append(self.knots[0], self.knots), segment, xp)
        total = _take(self.coefficients[0], segment, xp)
        for coefficients in self.coefficients[1:]:
            total = total * distance + _take(coefficients, segment, xp)
        return total

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables in the spline's argument."""
        return self.part.variables


@dataclass(frozen=True, eq=False)
class Composed(Expression):
    """An expression whose variables are themselves defined by others."""

    outer: Expression
    definitions: Mapping[str, Expression]

    def __call__(self, values: Values, xp: ModuleType = np) -> Any:
        inner = {name: self.definitions[name](values, xp) for name in self.outer.variables}
        return self.outer(inner, xp)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that are left once the definitions are substituted."""
        return _variables_of([self.definitions[name] for name in self.outer.variables])


def shifted(part: Expression, centre: float, scale: float = 1.0) -> Affine:
    """Return (part − centre) / scale."""
    return Affine(-centre / scale, (1 / scale,), (part,))


def indicator(part: Expression, code: int, n_levels: int) -> Lookup:
    """Return the expression that is 1 where a factor has this code, and otherwise 0."""
    return Lookup(part, 1.0 * (np.arange(n_levels) == code))
