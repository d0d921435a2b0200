"""Small expressions that can be worked out, on arrays or on graphs, and written as code.

A mended model and its printed code come from the same ones, so they cannot differ. No text is run.
"""

from __future__ import annotations

import itertools
import keyword
import math
import operator
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.base.splines import cubic_basis

Scope = Mapping[str, Any]
_OPERATORS = {
    "+": (1, operator.add), "-": (1, operator.sub), "*": (2, operator.mul), "/": (2, operator.truediv),
    "@": (2, operator.matmul), "**": (3, operator.pow),
}  # fmt: skip
_FUNCTIONS: dict[str, tuple[Any, Any]] = {
    "exp": (np.exp, pt.exp), "log": (np.log, pt.log), "sin": (np.sin, pt.sin), "cos": (np.cos, pt.cos),
    "sigmoid": (special.expit, pt.sigmoid), "logit": (special.logit, pm.math.logit),
}  # fmt: skip
_UNDOES = {"log": ps.Exp, "logit": ps.Sigmoid}
_INVERSES = {"log": "exp", "exp": "log", "logit": "sigmoid", "sigmoid": "logit"}
_TAKEN = {
    "pm", "np", "bmb", "BSpline", "data", "model", "rng", "size", "rows", "steps", "random",
    "conditional", "n",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Formula:
    op: str
    args: tuple[Any, ...]

    def _with(self, op: str, other: Formula | float, is_reversed: bool = False) -> Formula:
        pair = (self, other if isinstance(other, Formula) else Formula("number", (other,)))
        return Formula(op, pair[::-1] if is_reversed else pair)

    def __add__(self, other: Formula | float) -> Formula:
        return self._with("+", other)

    def __radd__(self, other: float) -> Formula:
        return self._with("+", other, True)

    def __sub__(self, other: Formula | float) -> Formula:
        if not isinstance(other, Formula) and other <= 0:
            return self + -other if other else self
        return self._with("-", other)

    def __rsub__(self, other: float) -> Formula:
        return self._with("-", other, True)

    def __mul__(self, other: Formula | float) -> Formula:
        return self._with("*", other)

    def __rmul__(self, other: float) -> Formula:
        return self._with("*", other, True)

    def __truediv__(self, other: Formula | float) -> Formula:
        return self._with("/", other)

    def __rtruediv__(self, other: float) -> Formula:
        return self._with("/", other, True)

    def __matmul__(self, other: Formula) -> Formula:
        return self._with("@", other)

    def __pow__(self, power: float) -> Formula:
        return self if power == 1 else self._with("**", power)

    def __getitem__(self, index: Formula | int) -> Formula:
        """A number picks along the last axis."""
        return Formula("index" if isinstance(index, Formula) else "last", (self, index))

    @property
    def names(self) -> list[str]:
        inner = (name for arg in self.args if isinstance(arg, Formula) for name in arg.names)
        return [self.args[0]] if self.op == "name" else list(dict.fromkeys(inner))

    def value(self, scope: Scope) -> Any:
        op, args = self.op, self.args
        if op in ("name", "number"):
            return scope[args[0]] if op == "name" else args[0]
        values = [arg.value(scope) if isinstance(arg, Formula) else arg for arg in args]
        is_graph = any(isinstance(value, Variable) for value in values)
        if op in ("spline", "eye"):
            return _spline(*values) if op == "spline" else np.eye(*values)
        if is_graph:
            values = [pt.as_tensor(v) if isinstance(v, np.ndarray) else v for v in values]
        if op in _OPERATORS:
            return _OPERATORS[op][1](*values)
        if op in ("index", "last"):
            return values[0][values[1]] if op == "index" else values[0][..., values[1]]
        if op == "stack":
            return (pt if is_graph else np).stack(values, axis=-1)
        if op == "rng":
            return getattr(scope["rng"], values[0])(*values[1:])
        (inner,) = values
        # A probability near one has lost the digits that its logit had.
        if (
            is_graph
            and inner.owner
            and isinstance(getattr(inner.owner.op, "scalar_op", None), _UNDOES.get(op, ()))
        ):
            return inner.owner.inputs[0]
        return _FUNCTIONS[op][is_graph](inner)

    def text(
        self, dialect: str = "pymc", renamed: Mapping[str, str] | None = None, above: float = 0
    ) -> str:
        """In "pymc", "numpy" or "stan", which takes one row at a time. `above` is the precedence about it."""
        op, args = self.op, self.args

        def inner(arg: Formula, precedence: float = 0) -> str:
            return arg.text(dialect, renamed, precedence)

        if op == "name":
            return (renamed or {}).get(args[0], args[0])
        if op == "number":
            number = repr(float(args[0])) if dialect == "stan" else f"{args[0]:.12g}"
            return f"({number})" if args[0] < 0 and above > 1 else number
        if op in _OPERATORS:
            own, sign = (
                _OPERATORS[op][0],
                {"**": "^", "@": "*"}.get(op, op) if dialect == "stan" else op,
            )
            text = f"{inner(args[0], own + (op == '**'))} {sign} {inner(args[1], own + (op not in '+*') / 2)}"
            return f"({text})" if own < above else text
        if op in ("index", "last"):
            return f"{inner(args[0], 4)}[{inner(args[1]) if op == 'index' else f'..., {args[1]}'}]"
        if op == "eye":
            return f"np.eye({args[0]})"
        if op == "rng":
            return f"rng.{args[0]}({', '.join(map(inner, args[1:]))})"
        if op == "stack":
            parts = ", ".join(map(inner, args))
            return f"[{parts}]" if dialect == "stan" else f"pm.math.stack([{parts}], axis=-1)"
        if op == "spline":
            x, knots, stop = inner(args[0]), args[1], args[2]
            shares = f"np.r_[0, 0, 0, np.linspace(0, 1, {len(knots) - 6}), 1, 1, 1]"
            return (
                f"BSpline(np.quantile({x}, {shares}), np.eye({len(knots) - 4}), 3)({x})[..., "
                f"1:{stop or ''}]"
            )
        if dialect == "stan":
            return f"{'inv_logit' if op == 'sigmoid' else op}({inner(args[0])})"
        return f"{'np' if dialect == 'numpy' else 'pm.math'}.{op}({inner(args[0])})"


def named(name: str) -> Formula:
    return Formula("name", (name,))


def call(function: str, formula: Formula) -> Formula:
    return (
        formula.args[0] if formula.op == _INVERSES.get(function) else Formula(function, (formula,))
    )


def rounded(number: float, beside: float | None = None) -> float:
    """To two digits; or to a hundredth of the spread that it stands `beside`."""
    if beside is None or beside <= 0:
        return float(f"{number:.2g}")
    return float(f"{round(float(number), 2 - math.floor(math.log10(beside))):.12g}")


def _spline(x: Any, knots: Array, stop: int | None) -> Any:
    """Cubic B-splines, but for the first; and without the last too, where a line is fitted already.

    They are written by truncated powers, so that a graph follows `pm.set_data`. Past the knots they
    are flat.
    """
    low, width = knots[0], np.ptp(knots)
    starts = np.r_[0, 0, 0, 0, (knots[4:-4] - low) / width]
    degrees = np.minimum(np.arange(starts.size), 3.0)

    def powers(values: Any) -> Any:
        return (((values - low) / width).clip(0, 1)[..., None] - starts).clip(0, 1) ** degrees

    grid = np.interp(np.linspace(3, knots.size - 4, 8 * knots.size), np.arange(knots.size), knots)
    basis = cubic_basis(grid, knots[3:-3])[:, 1:stop]
    return powers(x) @ np.linalg.lstsq(powers(grid), basis)[0]


class Identifiers:
    """Gives out identifiers that Python and Stan accept, each once."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = {*taken, *_TAKEN}

    def new(self, wanted: str, may_be: Collection[str] = ()) -> str:
        """It `may_be` one of these, though they are taken."""
        stem = re.sub(r"[^A-Za-z0-9]+", "_", wanted).strip("_")[:40]
        name = stem = (
            stem if stem[:1].isalpha() and not keyword.iskeyword(stem) else f"x_{stem}".strip("_")
        )
        for number in itertools.count(2):
            if name not in self._taken or name in may_be:
                break
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name
