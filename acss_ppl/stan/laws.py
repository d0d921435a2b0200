"""The distribution that a term of the target stands for.

These are guesses from a term's form. The proof then shows whether they were right.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.families import FAMILIES
from acss_ppl.stan.distributions import DISTRIBUTIONS, StanLaw
from acss_ppl.stan.nodes import (
    INFINITY,
    KNOWN,
    MINUS_INFINITY,
    OF_RESPONSE,
    ONE,
    ZERO,
    Dependents,
    ScalarGraph,
)
from acss_ppl.stan.survival import TailReader
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.terms import comparison, density_of, exp_of
from acss_ppl.stan.text import NotRead

_MOST_COMPONENTS = 64
_WITH_ZEROS = {
    form: {
        stan.name: family.with_zeros(prefix)
        for family in FAMILIES.values()
        for stan in family.stan
        if family.with_zeros(prefix) is not None
    }
    for form, prefix in (("inflated", "ZeroInflated"), ("hurdle", "Hurdle"))
}
Site = tuple[Tree | None, Tree]
"""A density's call, if there is one, and the statement that holds it."""
GraphOf = Callable[[Array, int], Graph]
"""From nodes, and how many of their last axes must have full length."""


@dataclass(frozen=True, eq=False)
class RowLaw:
    """Each array of nodes begins with the axes of the rows."""

    form: str
    """plain, mixture, inflated or hurdle; or own, whose one argument is each row's log density."""
    family: str
    arguments: tuple[Array, ...]
    limits: tuple[Array, ...] = ()
    """Of a plain law: where it is truncated below and above, then where it is censored."""
    parts: tuple[RowLaw, ...] = ()
    rank: int = 0
    """Of one row."""
    shift: float = 0.0
    """The arguments describe the response less this number, which brings angles within ±π."""

    def key(self) -> tuple:
        """Laws with the same key can be joined."""
        shapes = tuple(x.shape[1:] for x in self.arguments)
        return self.form, self.family, shapes, tuple(part.key() for part in self.parts)

    def map(self, change: Callable[..., Array], *others: RowLaw) -> RowLaw:
        laws = (self, *others)
        return replace(
            self,
            arguments=tuple(map(change, *(law.arguments for law in laws))),
            limits=tuple(map(change, *(law.limits for law in laws))),
            parts=tuple(
                p[0].map(change, *p[1:]) for p in zip(*(law.parts for law in laws), strict=True)
            ),
        )

    def nodes(self) -> list[Array]:
        return [*self.arguments, *self.limits, *(x for part in self.parts for x in part.nodes())]

    def with_limit(self, which: int, nodes: Array) -> RowLaw:
        return replace(self, limits=(*self.limits[:which], nodes, *self.limits[which + 1 :]))

    @property
    def distribution(self) -> StanLaw:
        """The innermost one."""
        return self.parts[0].distribution if self.parts else DISTRIBUTIONS[self.family]

    @property
    def origin(self) -> float:
        """The value of the program's variable at which PyMC's is zero."""
        return self.shift or (0 if self.form == "own" else self.distribution.origin)

    @property
    def is_censored(self) -> bool:
        return replace(self, limits=self.limits[2:]).has_limits

    @property
    def has_limits(self) -> bool:
        return any(np.any((x != MINUS_INFINITY) & (x != INFINITY)) for x in self.limits)


@dataclass(frozen=True, eq=False)
class Claim:
    """That some nodes follow a law."""

    variate: Array
    law: RowLaw
    terms: Array
    """The node of the target that says so, for each row."""
    sites: tuple[Site, ...]

    def __getitem__(self, rows: Array) -> Claim:
        return Claim(
            self.variate[rows], self.law.map(lambda x: x[rows]), self.terms[rows], self.sites
        )


def joined(claims: Sequence[Claim]) -> Claim:
    return Claim(
        np.concatenate([claim.variate for claim in claims]),
        claims[0].law.map(lambda *xs: np.concatenate(xs), *(claim.law for claim in claims[1:])),
        np.concatenate([claim.terms for claim in claims]),
        tuple(dict.fromkeys(site for claim in claims for site in claim.sites)),
    )


def plain(family: str, arguments: Sequence[Array], count: int) -> RowLaw:
    limits = tuple(np.full(count, end) for end in (MINUS_INFINITY, INFINITY) * 2)
    return RowLaw("plain", family, tuple(arguments), limits, rank=DISTRIBUTIONS[family].rank)


def stated(nodes: ScalarGraph, terms: Array) -> tuple[Array, RowLaw]:
    """The variate and the law of nodes of one density."""
    term = density_of(nodes, terms)
    assert term is not None
    variate, *arguments = nodes.inputs(terms)
    if term.part != "truncated":
        return variate, plain(term.family, arguments, terms.size)
    *arguments, lower, upper = arguments
    return variate, plain(term.family, arguments, terms.size).with_limit(0, lower).with_limit(
        1, upper
    )


def unshifted(
    nodes: ScalarGraph, variate: Array, law: RowLaw, is_wanted: Callable[[Array], Array]
) -> tuple[Array, RowLaw]:
    """`y - m ~ normal(0, s)` as `y ~ normal(m, s)`. The variates must be of one kind."""
    at, name = law.distribution.location, nodes.operation_name(variate)
    if at is None or law.has_limits or name not in ("add", "sub") or is_wanted(variate).all():
        return variate, law
    (left, right), centre = nodes.inputs(variate), law.arguments[at]
    if name == "add":
        centre = nodes.apply("sub", centre, right)
    else:
        centre = right if np.all(centre == ZERO) else nodes.apply("add", centre, right)
    arguments = (*law.arguments[:at], centre, *law.arguments[at + 1 :])
    return unshifted(nodes, left, replace(law, arguments=arguments), is_wanted)


class Unlike(Exception):
    """The terms differ in form, and are read again in these groups."""

    def __init__(self, groups: Array) -> None:
        self.groups = groups


class Compounds:
    """Reads mixtures, and densities that branch on the response."""

    def __init__(self, nodes: ScalarGraph, of_response: Dependents) -> None:
        self._dag, self._of_response = nodes, of_response

    def _name(self, terms: Array) -> str:
        if np.ptp(kinds := self._dag.kind_of[terms]):
            raise Unlike(kinds)
        return self._dag.operation_name(terms)

    def _is_free(self, terms: Array) -> bool:
        """Of the response."""
        if (reads := self._of_response[terms]).any() != reads.all():
            raise Unlike(reads)
        return not reads.any()

    def read(self, terms: Array) -> tuple[Array, RowLaw]:
        nodes = self._dag
        if self._name(terms) == "where":
            return self._branching(*nodes.inputs(terms))
        products = self._expanded(terms)
        if any(len(densities) != 1 for _, densities in products):
            raise NotRead("this is neither one distribution nor a mixture of some")
        variates, parts = zip(*(stated(nodes, own[0]) for _, own in products), strict=True)
        if any(not np.array_equal(variate, variates[0]) for variate in variates):
            raise NotRead("the parts of this mixture are densities of different values")
        if len(parts) == 1:
            return variates[0], parts[0]
        weights = np.stack([self._weight(logs, terms) for logs, _ in products], -1)
        weights = nodes.apply("div", weights, nodes.apply("sum", weights)[:, None])
        return variates[0], RowLaw("mixture", "", (weights,), parts=parts, rank=parts[0].rank)

    def _weight(self, logs: list[Array], like: Array) -> Array:
        found = np.broadcast_to(ONE, like.shape)
        for k, own in enumerate(logs):
            factor = exp_of(self._dag, own)
            found = self._dag.apply("mul", found, factor) if k else factor
        return found

    def _expanded(self, terms: Array, is_log: bool = True) -> list[tuple[list[Array], list[Array]]]:
        """As a sum of products, each of some log weights and some log densities."""
        nodes = self._dag
        if self._is_free(terms):
            return [([terms if is_log else nodes.apply("log", terms)], [])]
        if nodes.in_recursion(terms).any():
            raise NotRead("this recursion over the response is no distribution that is known")
        name, term = self._name(terms), density_of(nodes, terms)
        if term is not None and term.part in ("lpdf", "truncated") and is_log:
            return [([], [terms])]
        inputs = nodes.inputs(terms) if name else []
        if name == ("log" if is_log else "exp"):
            return self._expanded(inputs[0], not is_log)
        if name in ("sum", "log_sum_exp"):
            inputs = list(inputs[0].T)
        if name == "sub" and is_log and self._is_free(inputs[1]):
            name, inputs = "add", [inputs[0], nodes.apply("neg", inputs[1])]
        times = ["add", "sum"] if is_log else ["mul"]
        plus = ["log_add_exp", "log_sum_exp"] if is_log else ["add", "sum"]
        if name not in (*times, *plus) or len(inputs) > _MOST_COMPONENTS:
            raise NotRead("this function of the response is no distribution that is known")
        each = [self._expanded(own, is_log) for own in inputs]
        if name in plus:
            return [one for own in each for one in own]
        if np.prod([float(len(own)) for own in each]) > _MOST_COMPONENTS:
            raise NotRead("this mixture has too many parts")
        return [
            ([w for weights, _ in own for w in weights], [d for _, ds in own for d in ds])
            for own in product(*each)
        ]

    def _branching(self, condition: Array, chosen: Array, other: Array) -> tuple[Array, RowLaw]:
        nodes = self._dag
        self._name(condition)
        found = comparison(nodes, condition)
        if found is None or np.any(nodes.status[condition] != OF_RESPONSE):
            raise NotRead("the response's distribution depends on this condition")
        test, y, limit = found
        # The atom is the branch with no density, or with one only at the atom itself.
        is_first = test == "eq" or (test != "ne" and self._has_density(other))
        atom, rest = (chosen, other) if is_first else (other, chosen)
        variate, base = self.read(rest)
        if base.form != "plain" or not np.array_equal(variate, y):
            raise NotRead("the response's distribution depends on this condition")
        spelled = TailReader(nodes, [rest]).tail(atom)
        tail = density_of(nodes, atom if spelled is None else spelled)
        if tail and tail.family == base.family and tail.part in ("lcdf", "lccdf"):
            return variate, base.with_limit(2 if tail.part == "lcdf" else 3, limit)
        is_sum = self._name(atom) in ("log_add_exp", "log_sum_exp") or (
            self._name(atom) == "log" and self._name(nodes.inputs(atom)[0]) == "add"
        )
        form = "inflated" if is_sum else "hurdle"
        if np.any(nodes.value[limit] != 0) or base.family not in _WITH_ZEROS[form]:
            raise NotRead(f"{base.family} with a mass at this value is not read")
        if is_sum:
            share = self._weight(self._expanded(rest)[0][0], rest)
        elif self._is_free(atom):
            share = nodes.apply("sub", ONE, exp_of(nodes, atom))
        else:
            raise NotRead("the mass at zero depends on the response")
        return variate, RowLaw(
            form, "", (share,), parts=(plain(base.family, base.arguments, y.size),)
        )

    def _has_density(self, terms: Array) -> bool:
        try:
            return all(densities for _, densities in self._expanded(terms))
        except NotRead:
            return False


def declaration(nodes: ScalarGraph, law: RowLaw, graph_of: GraphOf) -> tuple[Any, dict[str, Any]]:
    """The PyMC class, and its keywords."""

    def dist(found: tuple[Any, dict[str, Any]]) -> Graph:
        return found[0].dist(**found[1])

    if law.form == "mixture":
        parts = law.parts
        if len({part.key() for part in parts}) == 1 and not (
            law.rank or any(p.has_limits for p in parts)
        ):
            axis = law.arguments[0].ndim - 1
            stacked = parts[0].map(lambda *xs: np.stack(xs, axis), *parts[1:])
            components = dist(declaration(nodes, stacked, lambda x, rank: graph_of(x, rank + 1)))
        else:
            components = [dist(declaration(nodes, part, graph_of)) for part in parts]
        return pm.Mixture, {"w": graph_of(law.arguments[0], 1), "comp_dists": components}
    if law.form != "plain":
        keywords = declaration(nodes, law.parts[0], graph_of)[1]
        return _WITH_ZEROS[law.form][law.parts[0].family], {
            "psi": graph_of(law.arguments[0], 0),
            **keywords,
        }
    own = law.distribution
    ranks = own.ranks[1:] or (0,) * len(law.arguments)
    found = (
        own.pymc,
        own.keywords([graph_of(*pair) for pair in zip(law.arguments, ranks, strict=True)]),
    )
    for wrapper, ends in ((pm.Truncated, law.limits[:2]), (pm.Censored, law.limits[2:])):
        limits = {
            side: None
            if np.all((nodes.status[x] == KNOWN) & np.isinf(nodes.value[x]))
            else graph_of(x, 0)
            for side, x in zip(("lower", "upper"), ends, strict=True)
        }
        if all(limit is None for limit in limits.values()):
            continue
        if own.origin:
            raise NotRead(f"limits on {law.family} are not read")
        if wrapper is pm.Truncated and found[0] is pm.Normal:
            found = pm.TruncatedNormal, found[1] | limits
        else:
            found = wrapper, {"dist": dist(found), **limits}
    return found
