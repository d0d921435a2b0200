"""Stan's distributions in terms of PyMC's, and the recording of a call such as `normal_lpdf`.

A density is not broken down into arithmetic. Each row of it becomes one node of a
`DensityOperation`, so that the family and its arguments can be recovered afterwards.

A `Value`'s `nodes` have shape (iterations, *shape), with a first axis of length one if all the iterations
of the loops share it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.families import FAMILIES, SUPPORTS, Family, StanName
from acss_ppl.stan.nodes import UNKNOWN
from acss_ppl.stan.operations import Operation
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.text import NotRead
from acss_ppl.stan.values import Calculator, Value

_SUFFIX = re.compile(r"(\w+)_(lu?p[dm]f|lcdf|lccdf|cdf)")
_INTEGER_KEYWORDS = ("n", "lower", "upper")
"""The arguments of a discrete distribution that PyMC takes as integers."""
_LINKS = {
    "bernoulli_logit": ("bernoulli", 0, "inv_logit"),
    "binomial_logit": ("binomial", 1, "inv_logit"),
    "poisson_log": ("poisson", 0, "exp"),
    "neg_binomial_2_log": ("neg_binomial_2", 0, "exp"),
    "categorical_logit": ("categorical", 0, "softmax"),
    "multinomial_logit": ("multinomial", 0, "softmax"),
}
"""For a family on a link's scale: the plain family, the argument's position, and the inverse link."""


@dataclass(frozen=True, eq=False)
class StanDistribution:
    """How one of Stan's families is written in PyMC.

    Attributes
    ----------
    pymc
        PyMC's class, or None if the family has only a `formula` for its log density.
    arguments
        PyMC's keywords, in the order of Stan's arguments.
    ranks
        The number of axes of the variate and of each argument. It is empty if all are scalars.
    origin
        What Stan calls the category that PyMC calls 0.
    location
        The position of the argument that only shifts the distribution, if there is one.
    """

    pymc: Any
    arguments: tuple[str, ...]
    support: tuple[float, float] = SUPPORTS["real"]
    ranks: tuple[int, ...] = ()
    origin: int = 0
    location: int | None = None
    formula: Callable[..., Graph] | None = None
    is_discrete: bool = False

    @property
    def rank(self) -> int:
        """The number of axes of one draw."""
        return self.ranks[0] if self.ranks else 0

    def keywords(self, arguments: Sequence[Graph]) -> dict[str, Graph]:
        """Return Stan's arguments as PyMC's keywords, each of the type that PyMC expects."""
        keywords = {}
        for name, graph in zip(self.arguments, arguments, strict=True):
            is_integer = self.is_discrete and name in _INTEGER_KEYWORDS
            keywords[name] = graph.astype("int64" if is_integer else "float64")
        return keywords

    def log_probability(self, part: str, value: Graph, *arguments: Graph) -> Graph:
        """Return the graph of the "lpdf", the "lcdf" or the "lccdf" at Stan's `value`.

        `part` may also be "truncated", for a log density with two limits as further arguments.
        """
        if self.formula is not None:
            return self.formula(value, *arguments)
        if self.origin:
            value = value - self.origin
        value = value.astype("int64" if self.is_discrete else "float64")
        if self.pymc is pm.VonMises and part == "lpdf":  # Stan's is periodic.
            value = value - math.tau * pt.round(value / math.tau)
        rv = self.pymc.dist(**self.keywords(arguments[: len(self.arguments)]))
        if part == "truncated":
            lower, upper = (None if _is_infinite(limit) else limit for limit in arguments[-2:])
            rv = pm.Truncated.dist(rv, lower, upper)
        function = {"lcdf": pm.logcdf, "lccdf": pm.logccdf}.get(part, pm.logp)
        return function(rv, value, warn_rvs=False)


def _is_infinite(graph: Graph) -> bool:
    return isinstance(graph, pt.TensorConstant) and bool(np.isinf(graph.data).all())


def _log_det(matrix: Graph) -> Graph:
    return 2 * pt.log(pt.diagonal(pt.linalg.cholesky(matrix), axis1=-2, axis2=-1)).sum(-1)


def _lkj(correlation: Graph, eta: Graph) -> Graph:
    """Return the LKJ log density of a correlation matrix R: (η − 1) log det R, plus its constant."""
    return (eta - 1) * _log_det(correlation) + _lkj_constant(correlation.type.shape[-1], eta)


def _lkj_cholesky(root: Graph, eta: Graph) -> Graph:
    """Return Σₖ (K − k + 2η − 2) log Lₖₖ over k = 2, …, K, and the part of the constant that has η."""
    size = root.type.shape[-1]
    powers = size - np.arange(2, size + 1) + 2 * pt.shape_padright(eta) - 2
    diagonal = pt.diagonal(root, axis1=-2, axis2=-1)[..., 1:]
    return (powers * pt.log(diagonal)).sum(-1) + _lkj_constant(size, eta)


def _lkj_constant(size: int, eta: Graph) -> Graph:
    """Return the part of the LKJ's log normalising constant that depends on η."""
    terms = (pt.gammaln(eta + (size - 1) / 2) - pt.gammaln(eta + k / 2) for k in range(size - 1))
    return sum(terms, 0 * eta)


def _wishart(sign: int, x: Graph, nu: Graph, scale: Graph) -> Graph:
    """Return the Wishart's log density up to a constant, or the inverse Wishart's if `sign` is −1."""
    size = x.type.shape[-1]
    ratio = pt.linalg.solve(scale, x) if sign > 0 else pt.linalg.solve(x, scale)
    constant = sum(pt.gammaln((nu - k) / 2) for k in range(size)) + nu * size / 2 * math.log(2)
    powers = (sign * nu - size - 1) * _log_det(x) - sign * nu * _log_det(scale)
    return (powers - pt.diagonal(ratio, axis1=-2, axis2=-1).sum(-1)) / 2 - constant


def _from_family(family: Family, stan: StanName) -> StanDistribution:
    """Describe one of Stan's distributions from the table of families. Stan counts categories from 1."""
    return StanDistribution(
        family.pymc,
        stan.keywords,
        family.support,
        stan.ranks,
        origin=int(family.kind in ("categorical", "ordinal")),
        location=stan.keywords.index(family.location) if family.location else None,
        is_discrete=family.is_discrete,
    )


DISTRIBUTIONS = {
    stan.name: _from_family(family, stan) for family in FAMILIES.values() for stan in family.stan
} | {
    "lkj_corr_cholesky": StanDistribution(None, ("eta",), ranks=(2, 0), formula=_lkj_cholesky),
    "lkj_corr": StanDistribution(None, ("eta",), ranks=(2, 0), formula=_lkj),
    "wishart": StanDistribution(None, ("nu", "V"), ranks=(2, 0, 2), formula=partial(_wishart, 1)),
    "inv_wishart": StanDistribution(
        None, ("nu", "V"), ranks=(2, 0, 2), formula=partial(_wishart, -1)
    ),
}
"""The families whose arguments are PyMC's, by Stan's name. `_reparameterised` maps others to these."""


@dataclass(frozen=True, eq=False)
class DensityOperation(Operation):
    """The log density or a log tail of a family, at a variate. That is its first input."""

    family: str = ""
    part: str = ""

    @property
    def is_density(self) -> bool:
        """Whether it is a log density, truncated or not. Otherwise it is an "lcdf" or an "lccdf"."""
        return self.part in ("lpdf", "truncated")


@cache
def density_operation(family: str, part: str) -> DensityOperation:
    """Return the one operation for a family and a part, as `log_probability` names the parts."""
    distribution = DISTRIBUTIONS[family]
    ranks = distribution.ranks or (0,) * (1 + len(distribution.arguments))
    if part == "truncated":
        ranks += (0, 0)
    graph = partial(distribution.log_probability, part)
    # It has no function on numbers, so its nodes never get a value, even where all inputs are data.
    return DensityOperation(
        name=part, graph=graph, numbers=None, ranks=ranks, family=family, part=part
    )


def split_name(function: str) -> tuple[str, str] | None:
    """Split a name such as "normal_lcdf" into its family and its part, or return None if it has none.

    The suffixes "lpmf", "lupdf" and "lupmf" all give the part "lpdf".
    """
    match = _SUFFIX.fullmatch(function)
    if match is None:
        return None
    family, suffix = match.groups()
    return family, suffix if suffix.endswith("cdf") else "lpdf"


def density(
    calc: Calculator, name: str, part: str, values: list[Value], site: tuple[Tree, Tree]
) -> Value:
    """Record a call of a built-in distribution, and return its sum over the variate's rows.

    `values` are the variate, the arguments and any two limits. `site` is the call and its statement.
    """
    variate, *arguments = values
    limits = []
    if part == "truncated":
        limits = arguments[-2:]
        arguments = arguments[:-2]
    family, arguments = _reparameterised(calc, name, arguments)
    if family not in DISTRIBUTIONS:
        raise NotRead(f"the distribution {name} is not read")
    if family.endswith("multinomial"):
        arguments = [*arguments, _row_totals(calc, variate)]
    operation = density_operation(family, "lcdf" if part == "cdf" else part)
    inputs = _aligned_inputs(name, [variate, *arguments, *limits], operation.ranks)
    by_row = Value(calc.dag.apply(operation, *inputs, site=site), "real")
    total = Value(calc.total(by_row.flat), "real")
    return calc.elementwise("exp", total) if part == "cdf" else total


def _row_totals(calc: Calculator, counts: Value) -> Value:
    """Return a multinomial's totals as known numbers, since they are part of the design."""
    if np.any(calc.dag.status[counts.nodes] == UNKNOWN):
        raise NotRead("the counts of a multinomial must be data")
    return Value(calc.dag.constants(calc.dag.value[counts.nodes].sum(-1)), "int")


def _aligned_inputs(name: str, values: list[Value], ranks: tuple[int, ...]) -> list[Array]:
    """Return the values' nodes, with axes of length one added to those that all rows share.

    `ranks` has for each value the number of last axes that make one row, such as 1 for a simplex.
    """
    if len(values) != len(ranks):
        raise NotRead(f"these arguments of {name} are not read")
    row_shapes = [
        value.nodes.shape[1 : value.nodes.ndim - rank]
        for value, rank in zip(values, ranks, strict=True)
    ]
    if len(set(row_shapes) - {()}) > 1:
        raise NotRead(f"the sizes of the arguments of {name} do not match")
    new_axes = [None] * max(map(len, row_shapes))
    return [
        value.nodes if shape else value.nodes[:, *new_axes]
        for value, shape in zip(values, row_shapes, strict=True)
    ]


def _reparameterised(
    calc: Calculator, name: str, arguments: list[Value]
) -> tuple[str, list[Value]]:
    """Return the same distribution as a family of `DISTRIBUTIONS` and its arguments, if it is one."""
    if name.endswith("_glm"):
        name, arguments = _without_glm(calc, name, arguments)
    if name in _LINKS:
        name, k, inverse_link = _LINKS[name]
        mean = Value(calc.dag.apply(inverse_link, arguments[k].nodes), arguments[k].real().kind)
        return name, [*arguments[:k], mean, *arguments[k + 1 :]]
    op = calc.elementwise
    half = calc.number(0.5)
    one = calc.number(1)
    match name, arguments:
        case "std_normal", []:
            return "normal", [calc.number(0), one]
        case "neg_binomial", [alpha, beta]:
            return "neg_binomial_2", [op("div", alpha, beta), alpha]
        case "beta_proportion", [mu, kappa]:
            return "beta", [op("mul", share, kappa) for share in (mu, op("sub", one, mu))]
        case "exp_mod_normal", [mu, sigma, rate]:
            return name, [mu, sigma, op("inv", rate)]
        case "rayleigh", [sigma]:
            return "weibull", [calc.number(2), op("mul", calc.number(math.sqrt(2)), sigma)]
        case "chi_square" | "inv_chi_square", [nu]:
            return name.replace("chi_square", "gamma"), [op("mul", half, nu), half]
        case "scaled_inv_chi_square", [nu, scale]:
            shape = op("mul", half, nu)
            return "inv_gamma", [shape, op("mul", shape, op("square", scale))]
    return name, arguments


def _without_glm(calc: Calculator, name: str, arguments: list[Value]) -> tuple[str, list[Value]]:
    """Rewrite `family_glm(X, intercept, slopes, …)` as `family(intercept + X * slopes, …)`."""
    # The "_id" is that of `normal_id_glm`.
    name = name.removesuffix("_glm").removesuffix("_id")
    if name == "ordered_logistic":  # Its cut points take the place of an intercept.
        return name, [calc.product(*arguments[:2]), arguments[2]]
    first = 1 if name == "binomial_logit" else 0  # The trials come before X.
    x, intercept, slopes = arguments[first : first + 3]
    product = calc.product(x, slopes)
    if name == "categorical_logit":
        intercepts = intercept.nodes[:, None] if x.kind == "matrix" else intercept.nodes
        predictor = Value(calc.dag.apply("add", intercepts, product.nodes), "vector")
    else:
        predictor = calc.elementwise("add", intercept, product)
    return name, [*arguments[:first], predictor, *arguments[first + 3 :]]
