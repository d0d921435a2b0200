"""Stan's distributions as PyMC's."""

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

from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.families import FAMILIES, SUPPORTS, Family, StanName
from acss_ppl.stan.nodes import UNKNOWN
from acss_ppl.stan.operations import Operation
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.text import NotRead
from acss_ppl.stan.values import Calculator, Value

_SUFFIX = re.compile(r"(\w+)_(lu?p[dm]f|lcdf|lccdf|cdf)")


@dataclass(frozen=True, eq=False)
class StanLaw:
    pymc: Any
    """Its class. None if it has only a `formula`."""
    arguments: tuple[str, ...]
    """PyMC's keywords, in Stan's order."""
    support: tuple[float, float] = SUPPORTS["real"]
    ranks: tuple[int, ...] = ()
    """Of the variate and of each argument, unless all are scalars."""
    origin: int = 0
    """What Stan calls the category that PyMC calls 0."""
    location: int | None = None
    """The argument that only shifts it."""
    formula: Callable[..., Graph] | None = None
    is_discrete: bool = False

    @property
    def rank(self) -> int:
        return self.ranks[0] if self.ranks else 0

    def keywords(self, arguments: Sequence[Graph]) -> dict[str, Graph]:
        return {
            name: graph.astype("int64" if self.is_discrete and name in _COUNTS else "float64")
            for name, graph in zip(self.arguments, arguments, strict=True)
        }

    def dist(self, arguments: Sequence[Graph], **options: Any) -> Graph:
        return self.pymc.dist(**self.keywords(arguments), **options)

    def term(self, part: str, value: Graph, *arguments: Graph) -> Graph:
        """`part` is lpdf, lcdf or lccdf; or else truncated, with two limits as further arguments."""
        if self.formula is not None:
            return self.formula(value, *arguments)
        value = value - self.origin if self.origin else value
        value = value.astype("int64" if self.is_discrete else "float64")
        if self.pymc is pm.VonMises and part == "lpdf":  # Stan's is periodic.
            value = value - math.tau * pt.round(value / math.tau)
        law = self.dist(arguments[: len(self.arguments)])
        if part == "truncated":
            lower, upper = (None if is_infinite(limit) else limit for limit in arguments[-2:])
            law = pm.Truncated.dist(law, lower, upper)
        function = {"lcdf": pm.logcdf, "lccdf": pm.logccdf}.get(part, pm.logp)
        return function(law, value, warn_rvs=False)


def is_infinite(graph: Graph) -> bool:
    return isinstance(graph, pt.TensorConstant) and bool(np.isinf(graph.data).all())


def _log_det(x: Graph) -> Graph:
    return 2 * pt.log(pt.diagonal(pt.linalg.cholesky(x), axis1=-2, axis2=-1)).sum(-1)


def _lkj_cholesky(root: Graph, eta: Graph) -> Graph:
    size = root.type.shape[-1]
    powers = size - np.arange(2, size + 1) + 2 * pt.shape_padright(eta) - 2
    diagonal = pt.diagonal(root, axis1=-2, axis2=-1)[..., 1:]
    return (powers * pt.log(diagonal)).sum(-1) + _lkj_constant(size, eta)


def _lkj_constant(size: int, eta: Graph) -> Graph:
    """The part that depends on eta."""
    terms = (pt.gammaln(eta + (size - 1) / 2) - pt.gammaln(eta + k / 2) for k in range(size - 1))
    return sum(terms, 0 * eta)


def _wishart(sign: int, x: Graph, nu: Graph, scale: Graph) -> Graph:
    """The inverse Wishart for a `sign` of -1."""
    size = x.type.shape[-1]
    ratio = pt.linalg.solve(scale, x) if sign > 0 else pt.linalg.solve(x, scale)
    constant = sum(pt.gammaln((nu - k) / 2) for k in range(size)) + nu * size / 2 * math.log(2)
    powers = (sign * nu - size - 1) * _log_det(x) - sign * nu * _log_det(scale)
    return (powers - pt.diagonal(ratio, axis1=-2, axis2=-1).sum(-1)) / 2 - constant


_COUNTS = ("n", "lower", "upper")


def _law_of(family: Family, stan: StanName) -> StanLaw:
    return StanLaw(
        family.pymc,
        stan.keywords,
        family.support,
        stan.ranks,
        origin=int(family.kind in ("categorical", "ordinal")),
        location=stan.keywords.index(family.location) if family.location else None,
        is_discrete=family.is_discrete,
    )


DISTRIBUTIONS = {
    stan.name: _law_of(family, stan) for family in FAMILIES.values() for stan in family.stan
} | {
    "lkj_corr_cholesky": StanLaw(None, ("eta",), ranks=(2, 0), formula=_lkj_cholesky),
    "lkj_corr": StanLaw(
        None, ("eta",), ranks=(2, 0),
        formula=lambda x, eta: (eta - 1) * _log_det(x) + _lkj_constant(x.type.shape[-1], eta),
    ),
    "wishart": StanLaw(None, ("nu", "V"), ranks=(2, 0, 2), formula=partial(_wishart, 1)),
    "inv_wishart": StanLaw(None, ("nu", "V"), ranks=(2, 0, 2), formula=partial(_wishart, -1)),
}  # fmt: skip
"""Those whose arguments are PyMC's. `_rewritten` brings the others to these."""
_LINKS = {
    "bernoulli_logit": ("bernoulli", 0, "inv_logit"),
    "binomial_logit": ("binomial", 1, "inv_logit"),
    "poisson_log": ("poisson", 0, "exp"),
    "neg_binomial_2_log": ("neg_binomial_2", 0, "exp"),
    "categorical_logit": ("categorical", 0, "softmax"),
    "multinomial_logit": ("multinomial", 0, "softmax"),
}


@dataclass(frozen=True, eq=False)
class DensityTerm(Operation):
    family: str = ""
    part: str = ""


@cache
def density_term(family: str, part: str) -> DensityTerm:
    law = DISTRIBUTIONS[family]
    ranks = (law.ranks or (0,) * (1 + len(law.arguments))) + (0, 0) * (part == "truncated")
    return DensityTerm(part, partial(law.term, part), None, ranks, family=family, part=part)


def split_name(function: str) -> tuple[str, str] | None:
    """Such as ("normal", "lpdf")."""
    found = _SUFFIX.fullmatch(function)
    return found and (found[1], "lpdf" if "p" in found[2] else found[2])


def _glm(c: Calculator, name: str, arguments: list[Value]) -> tuple[str, list[Value]]:
    name = name.removesuffix("_glm").removesuffix("_id")
    if name == "ordered_logistic":
        return name, [c.product(*arguments[:2]), arguments[2]]
    at = int(name == "binomial_logit")
    x, intercept, slopes = arguments[at : at + 3]
    product = c.product(x, slopes)
    if name == "categorical_logit":
        shifts = intercept.nodes[:, None] if x.kind == "matrix" else intercept.nodes
        linear = Value(c.dag.apply("add", shifts, product.nodes), "vector")
    else:
        linear = c.elementwise("add", intercept, product)
    return name, [*arguments[:at], linear, *arguments[at + 3 :]]


def _rewritten(c: Calculator, name: str, given: list[Value]) -> tuple[str, list[Value]]:
    if name.endswith("_glm"):
        name, given = _glm(c, name, given)
    if name in _LINKS:
        name, at, link = _LINKS[name]
        linked = Value(c.dag.apply(link, given[at].nodes), given[at].real().kind)
        return name, [*given[:at], linked, *given[at + 1 :]]
    half, one = c.number(0.5), c.number(1)
    match name, given:
        case "std_normal", []:
            return "normal", [c.number(0), one]
        case "neg_binomial", [alpha, beta]:
            return "neg_binomial_2", [c.elementwise("div", alpha, beta), alpha]
        case "beta_proportion", [mu, kappa]:
            return "beta", [
                c.elementwise("mul", share, kappa) for share in (mu, c.elementwise("sub", one, mu))
            ]
        case "exp_mod_normal", [mu, sigma, rate]:
            return name, [mu, sigma, c.elementwise("inv", rate)]
        case "rayleigh", [sigma]:
            return "weibull", [c.number(2), c.elementwise("mul", c.number(math.sqrt(2)), sigma)]
        case "chi_square" | "inv_chi_square", [nu]:
            return name.replace("chi_square", "gamma"), [c.elementwise("mul", half, nu), half]
        case "scaled_inv_chi_square", [nu, scale]:
            shape = c.elementwise("mul", half, nu)
            return "inv_gamma", [shape, c.elementwise("mul", shape, c.elementwise("square", scale))]
    return name, given


def density(
    c: Calculator, name: str, part: str, values: list[Value], site: tuple[Tree, Tree]
) -> Value:
    """The sum over the variate's entries. `values` are the variate, the arguments and any limits."""
    (variate, *given), limits = values, []
    if part == "truncated":
        given, limits = given[:-2], given[-2:]
    family, given = _rewritten(c, name, given)
    if family not in DISTRIBUTIONS:
        raise NotRead(f"the distribution {name} is not read")
    if family.endswith("multinomial"):  # Each row's total is part of the design.
        if np.any(c.dag.status[variate.nodes] == UNKNOWN):
            raise NotRead("the counts of a multinomial must be data")
        given = [*given, Value(c.dag.constants(c.dag.value[variate.nodes].sum(-1)), "int")]
    term = density_term(family, "lcdf" if part == "cdf" else part)
    inputs = [value.nodes for value in (variate, *given, *limits)]
    if len(inputs) != len(term.ranks):
        raise NotRead(f"these arguments of {name} are not read")
    outers = [x.shape[1 : x.ndim - rank] for x, rank in zip(inputs, term.ranks, strict=True)]
    if len(set(outers) - {()}) > 1:
        raise NotRead(f"the sizes of the arguments of {name} do not match")
    depth = max(map(len, outers))
    inputs = [x if own else x[:, *[None] * depth] for x, own in zip(inputs, outers, strict=True)]
    terms = Value(c.dag.apply(term, *inputs, site=site), "real")
    found = Value(c.total(terms.flat), "real")
    return c.elementwise("exp", found) if part == "cdf" else found
