"""The primitive operations that a program's arithmetic is reduced to.

Each is written twice: for PyTensor, to build the model, and for NumPy, to work out what the data
already decide. Most have the name of Stan's function. In the tables below each name has the pair
(PyTensor, NumPy), and `xp` stands for either module.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from acss_ppl.engine.graphs.derivatives import Graph

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Operation:
    """A function that works on its inputs' last axes and broadcasts over the others, like a gufunc.

    Attributes
    ----------
    graph
        The function on PyTensor variables.
    numbers
        The function on NumPy arrays, or None if it is never evaluated while the program is read.
    ranks
        The number of last axes, or core axes, that it works on in each input.
    core
        A function from the inputs' core shapes to that of one result.
    """

    name: str
    graph: Callable[..., Graph]
    numbers: Callable[..., Any] | None
    ranks: tuple[int, ...]
    core: Callable[..., Shape] = lambda *_: ()


def _for_both(formula: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the pair of functions for a formula whose first argument is `pt` or `np`."""
    return partial(formula, pt), partial(formula, np)


def _as_float(test: Callable[..., Graph]) -> Callable[..., Graph]:
    return lambda *inputs: test(*inputs).astype("float64")


def _inner(a: Graph, b: Graph) -> Graph:
    """Return the inner product over the last axis, as a `dot` where the ranks allow it."""
    if min(a.ndim, b.ndim) == 1 and max(a.ndim, b.ndim) <= 2:
        return pt.dot(a, b) if b.ndim == 1 else pt.dot(b, a)
    return (a * b).sum(-1)


def _log_sum_exp(x: Graph) -> Graph:
    largest = x.max(-1)
    largest = pt.switch(pt.isinf(largest), 0.0, largest)
    return largest + pt.log(pt.exp(x - largest[..., None]).sum(-1))


def _take_graph(options: Graph, index: Graph) -> Graph:
    """Return options[..., index], for an index from 1 that is not known. It is 0 out of range."""
    is_chosen = pt.eq(pt.shape_padright(index), np.arange(1, options.type.shape[-1] + 1))
    return pt.switch(is_chosen, options, 0.0).sum(-1)


def _take_numbers(options: Any, index: Any) -> Any:
    """Pick from the last axis of `options` by a one-based `index`. An index out of range gives 0."""
    is_chosen = index[..., None] == np.arange(1, options.shape[-1] + 1)
    return np.where(is_chosen, options, 0.0).sum(-1)


_AS_IN_NUMPY = (
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "square", "abs", "sin", "cos", "tan",
    "sinh", "cosh", "tanh", "floor", "ceil", "trunc",
)  # fmt: skip
_UNARY = {
    **{name: (getattr(pt, name), getattr(np, name)) for name in _AS_IN_NUMPY},
    **{
        f"a{name}": (getattr(pt, f"arc{name}"), getattr(np, f"arc{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "neg": (operator.neg, operator.neg),
    "inv": _for_both(lambda xp, x: 1.0 / x),
    "inv_sqrt": _for_both(lambda xp, x: 1.0 / xp.sqrt(x)),
    "inv_square": _for_both(lambda xp, x: 1.0 / xp.square(x)),
    "cbrt": _for_both(lambda xp, x: xp.sign(x) * abs(x) ** (1 / 3)),
    "exp2": _for_both(lambda xp, x: xp.exp(math.log(2) * x)),
    "round": _for_both(lambda xp, x: xp.sign(x) * xp.floor(abs(x) + 0.5)),
    "log1m": _for_both(lambda xp, x: xp.log1p(-x)),
    "inv_cloglog": _for_both(lambda xp, x: -xp.expm1(-xp.exp(x))),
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
    "is_nan": (_as_float(pt.isnan), np.isnan),
    "is_inf": (_as_float(pt.isinf), np.isinf),
}
_BINARY = {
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
        name: (_as_float(getattr(pt, "neq" if name == "ne" else name)), getattr(operator, name))
        for name in ("eq", "ne", "lt", "le", "gt", "ge")
    },
}
_VECTOR_TO_SCALAR = {
    **{
        name: _for_both(lambda xp, x, name=name: getattr(xp, name)(x, axis=-1))
        for name in ("sum", "prod", "min", "max", "mean")
    },
    "variance": _for_both(lambda xp, x: xp.var(x, axis=-1, ddof=1)),
    "log_sum_exp": (_log_sum_exp, lambda x: special.logsumexp(x, axis=-1)),
}
_VECTOR_TO_VECTOR = {
    "cumulative_sum": _for_both(lambda xp, x: xp.cumsum(x, axis=-1)),
    "softmax": (lambda x: pt.special.softmax(x, axis=-1), lambda x: special.softmax(x, axis=-1)),
    "sort_asc": _for_both(lambda xp, x: xp.sort(x, axis=-1)),
}
_ALL = [
    *(Operation(name, *pair, (0,)) for name, pair in _UNARY.items()),
    *(Operation(name, *pair, (0, 0)) for name, pair in _BINARY.items()),
    *(Operation(name, *pair, (1,)) for name, pair in _VECTOR_TO_SCALAR.items()),
    *(Operation(name, *pair, (1,), lambda x: x) for name, pair in _VECTOR_TO_VECTOR.items()),
    Operation("where", lambda c, a, b: pt.switch(pt.neq(c, 0), a, b), np.where, (0, 0, 0)),
    Operation("take", _take_graph, _take_numbers, (1, 0)),
    Operation("inner", _inner, lambda a, b: (a * b).sum(-1), (1, 1)),
    Operation(
        "matmul",
        lambda a, b: pt.dot(a, b) if a.ndim == b.ndim == 2 else pt.matmul(a, b),
        np.matmul,
        (2, 2),
        lambda a, b: (a[0], b[1]),
    ),
    Operation("solve", *_for_both(lambda xp, a, b: xp.linalg.solve(a, b)), (2, 2), lambda a, b: b),
    Operation("cholesky", *_for_both(lambda xp, a: xp.linalg.cholesky(a)), (2,), lambda a: a),
    Operation("inverse", *_for_both(lambda xp, a: xp.linalg.inv(a)), (2,), lambda a: a),
    Operation("determinant", *_for_both(lambda xp, a: xp.linalg.det(a)), (2,)),
]
OPERATIONS = {operation.name: operation for operation in _ALL}
ELEMENTWISE = frozenset((*_UNARY, *_BINARY))
"""The names of the operations on one or two scalars."""
REDUCTIONS = frozenset(_VECTOR_TO_SCALAR)
"""The names of those that reduce a vector to a scalar, whatever the order of its entries."""
