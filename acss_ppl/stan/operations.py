"""The arithmetic that a program is reduced to, for NumPy and for PyTensor."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from acss_ppl.engine.graphs.derivatives import Graph

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Operation:
    """Like a NumPy gufunc: it works on its inputs' last axes, and broadcasts over the others."""

    name: str
    graph: Callable[..., Graph]
    numbers: Callable[..., Any] | None
    """None if it is never worked out while the program is read."""
    ranks: tuple[int, ...]
    core: Callable[..., Shape] = lambda *_: ()
    """The shape of one result, from those of the inputs."""


def _either(formula: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return lambda *xs: formula(pt, *xs), lambda *xs: formula(np, *xs)


def _truth(test: Callable[..., Graph]) -> Callable[..., Graph]:
    return lambda *xs: test(*xs).astype("float64")


def _inner(a: Graph, b: Graph) -> Graph:
    if min(a.ndim, b.ndim) == 1 and max(a.ndim, b.ndim) <= 2:
        return pt.dot(a, b) if b.ndim == 1 else pt.dot(b, a)
    return (a * b).sum(-1)


def _log_sum_exp(x: Graph) -> Graph:
    top = x.max(-1)
    top = pt.switch(pt.isinf(top), 0.0, top)
    return top + pt.log(pt.exp(x - top[..., None]).sum(-1))


def _take(options: Graph, index: Graph) -> Graph:
    is_chosen = pt.eq(pt.shape_padright(index), np.arange(1, options.type.shape[-1] + 1))
    return pt.switch(is_chosen, options, 0.0).sum(-1)


def _taken(options: Any, index: Any) -> Any:
    is_chosen = index[..., None] == np.arange(1, options.shape[-1] + 1)
    return np.where(is_chosen, options, 0.0).sum(-1)


_AS_IN_NUMPY = (
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "square", "abs", "sin", "cos", "tan",
    "sinh", "cosh", "tanh", "floor", "ceil", "trunc",
)  # fmt: skip
_OF_ONE = {
    **{name: (getattr(pt, name), getattr(np, name)) for name in _AS_IN_NUMPY},
    **{
        f"a{name}": (getattr(pt, f"arc{name}"), getattr(np, f"arc{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "neg": (operator.neg, operator.neg),
    "inv": _either(lambda m, x: 1.0 / x),
    "inv_sqrt": _either(lambda m, x: 1.0 / m.sqrt(x)),
    "inv_square": _either(lambda m, x: 1.0 / m.square(x)),
    "cbrt": _either(lambda m, x: m.sign(x) * abs(x) ** (1 / 3)),
    "exp2": _either(lambda m, x: m.exp(math.log(2) * x)),
    "round": _either(lambda m, x: m.sign(x) * m.floor(abs(x) + 0.5)),
    "log1m": _either(lambda m, x: m.log1p(-x)),
    "inv_cloglog": _either(lambda m, x: -m.expm1(-m.exp(x))),
    "log1m_exp": (pt.log1mexp, lambda x: np.log(-np.expm1(x))),
    "log1p_exp": (pt.softplus, lambda x: np.logaddexp(0, x)),
    "inv_logit": (pt.sigmoid, special.expit),
    "logit": (lambda p: pt.log(p) - pt.log1p(-p), special.logit),
    "log_inv_logit": (lambda x: -pt.softplus(-x), special.log_expit),
    "log1m_inv_logit": (lambda x: -pt.softplus(x), lambda x: special.log_expit(-x)),
    "Phi": (pm.math.invprobit, special.ndtr),
    "inv_Phi": (pm.math.probit, special.ndtri),
    "erf": (pt.erf, special.erf),
    "erfc": (pt.erfc, special.erfc),
    "lgamma": (pt.gammaln, special.gammaln),
    "tgamma": (pt.gamma, special.gamma),
    "digamma": (pt.psi, special.digamma),
    "is_nan": (_truth(pt.isnan), np.isnan),
    "is_inf": (_truth(pt.isinf), np.isinf),
}
_OF_TWO = {
    "add": (operator.add, operator.add),
    "sub": (operator.sub, operator.sub),
    "mul": (operator.mul, operator.mul),
    "div": (operator.truediv, operator.truediv),
    "pow": (lambda x, y: x.astype("float64") ** y, operator.pow),
    "fmin": (pt.minimum, np.fmin),
    "fmax": (pt.maximum, np.fmax),
    "fmod": (lambda x, y: x - y * pt.trunc(x / y), np.fmod),
    "atan2": (pt.arctan2, np.arctan2),
    "log_add_exp": (pt.logaddexp, np.logaddexp),
    "lmultiply": (lambda x, y: pt.switch(pt.eq(x, 0), 0.0, x * pt.log(y)), special.xlogy),
    **{
        name: (_truth(getattr(pt, "neq" if name == "ne" else name)), getattr(operator, name))
        for name in ("eq", "ne", "lt", "le", "gt", "ge")
    },
}
_REDUCTIONS = {
    **{
        name: _either(lambda m, x, name=name: getattr(m, name)(x, axis=-1))
        for name in ("sum", "prod", "min", "max", "mean")
    },
    "variance": _either(lambda m, x: m.var(x, axis=-1, ddof=1)),
    "log_sum_exp": (_log_sum_exp, lambda x: special.logsumexp(x, axis=-1)),
}
_OF_A_VECTOR = {
    "cumulative_sum": _either(lambda m, x: m.cumsum(x, axis=-1)),
    "softmax": (lambda x: pt.special.softmax(x, axis=-1), lambda x: special.softmax(x, axis=-1)),
    "sort_asc": _either(lambda m, x: m.sort(x, axis=-1)),
}
_ALL = [
    *(Operation(name, *pair, (0,)) for name, pair in _OF_ONE.items()),
    *(Operation(name, *pair, (0, 0)) for name, pair in _OF_TWO.items()),
    *(Operation(name, *pair, (1,)) for name, pair in _REDUCTIONS.items()),
    *(Operation(name, *pair, (1,), lambda x: x) for name, pair in _OF_A_VECTOR.items()),
    Operation("where", lambda c, a, b: pt.switch(pt.neq(c, 0), a, b), np.where, (0, 0, 0)),
    Operation("take", _take, _taken, (1, 0)),
    Operation("inner", _inner, lambda a, b: (a * b).sum(-1), (1, 1)),
    Operation(
        "matmul",
        lambda a, b: pt.dot(a, b) if a.ndim == b.ndim == 2 else pt.matmul(a, b),
        np.matmul,
        (2, 2),
        lambda a, b: (a[0], b[1]),
    ),
    Operation("solve", *_either(lambda m, a, b: m.linalg.solve(a, b)), (2, 2), lambda a, b: b),
    Operation("cholesky", *_either(lambda m, a: m.linalg.cholesky(a)), (2,), lambda a: a),
    Operation("inverse", *_either(lambda m, a: m.linalg.inv(a)), (2,), lambda a: a),
    Operation("determinant", *_either(lambda m, a: m.linalg.det(a)), (2,)),
]
OPERATIONS = {operation.name: operation for operation in _ALL}
ELEMENTWISE = frozenset((*_OF_ONE, *_OF_TWO))
SYMMETRIC = frozenset(_REDUCTIONS)
"""The order of the entries does not matter to these."""
