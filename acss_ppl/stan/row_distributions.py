"""The distribution that some terms of the target stand for, and its declaration in PyMC.

A `RowDistribution` has a family and nodes for each row's arguments. A `DensityTerm` says that some
nodes follow one. Both are guesses from the form of the terms, which the proof then accepts or rejects.

`ZERO`, `INFINITY` and `MINUS_INFINITY` are the nodes of those numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.families import FAMILIES
from acss_ppl.stan.distributions import DISTRIBUTIONS, StanDistribution
from acss_ppl.stan.nodes import INFINITY, KNOWN, MINUS_INFINITY, ZERO, ScalarGraph
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.terms import density_of
from acss_ppl.stan.text import NotRead

# The sides of a pair of limits.
LOWER = 0
UPPER = 1

WITH_ZEROS = {
    form: {
        stan.name: family.with_zeros(prefix)
        for family in FAMILIES.values()
        for stan in family.stan
        if family.with_zeros(prefix) is not None
    }
    for form, prefix in (("inflated", "ZeroInflated"), ("hurdle", "Hurdle"))
}
"""PyMC's class for each form of a mass at zero, by Stan's name for the family."""

GraphOf = Callable[[Array, int], Graph]
"""A function from nodes, and the number of their last axes that must have full length, to a graph."""


class Site(NamedTuple):
    """Where a density stands in the text: its call, if a single one shows it, and the statement."""

    call: Tree | None
    statement: Tree


@dataclass(frozen=True, eq=False)
class RowDistribution:
    """The distribution of some rows. Each of its arrays of nodes begins with the axes of the rows.

    | form | arguments | components |
    | --- | --- | --- |
    | plain | those of `family` | |
    | mixture | the weights | two or more |
    | inflated, hurdle | the probability ψ of drawing from the component | one |
    | custom | each row's log density | |

    Attributes
    ----------
    truncation, censoring
        The lower and the upper limits of a plain distribution, infinite where a row has none.
    rank
        The number of axes of one row.
    shift
        The arguments describe the response less this number, which brings angles within ±π.
    """

    form: str
    family: str
    arguments: tuple[Array, ...]
    truncation: tuple[Array, ...] = ()
    censoring: tuple[Array, ...] = ()
    components: tuple[RowDistribution, ...] = ()
    rank: int = 0
    shift: float = 0.0

    @property
    def base(self) -> StanDistribution:
        """The family's entry in `DISTRIBUTIONS`. For a compound form it is the first component's."""
        return self.components[0].base if self.components else DISTRIBUTIONS[self.family]

    @property
    def origin(self) -> float:
        """The value of the program's variable at which PyMC's is zero."""
        return self.shift or (0 if self.form == "custom" else self.base.origin)

    @property
    def is_censored(self) -> bool:
        """Whether some row is censored."""
        return has_a_limit(*self.censoring)

    @property
    def has_limits(self) -> bool:
        """Whether some row is truncated or censored."""
        return has_a_limit(*self.truncation, *self.censoring)

    def key(self) -> tuple:
        """Return a key that is equal for distributions whose rows can be concatenated."""
        shapes = tuple(argument.shape[1:] for argument in self.arguments)
        return self.form, self.family, shapes, tuple(part.key() for part in self.components)

    def all_nodes(self) -> list[Array]:
        """Return every array of nodes that it reads: arguments and limits, its components' too."""
        of_components = [nodes for part in self.components for nodes in part.all_nodes()]
        return [*self.arguments, *self.truncation, *self.censoring, *of_components]

    def map(self, function: Callable[..., Array], *others: RowDistribution) -> RowDistribution:
        """Apply `function` to each array of nodes, together with the matching arrays of `others`."""
        group = (self, *others)
        matching_components = zip(*(member.components for member in group), strict=True)
        return replace(
            self,
            arguments=tuple(map(function, *(member.arguments for member in group))),
            truncation=tuple(map(function, *(member.truncation for member in group))),
            censoring=tuple(map(function, *(member.censoring for member in group))),
            components=tuple(first.map(function, *rest) for first, *rest in matching_components),
        )

    def with_argument(self, position: int, nodes: Array) -> RowDistribution:
        """Return the distribution with one argument replaced."""
        return replace(self, arguments=_with_item(self.arguments, position, nodes))

    def truncated(self, side: int, limits: Array) -> RowDistribution:
        """Return the distribution with these limits of truncation on the `LOWER` or `UPPER` side."""
        return replace(self, truncation=_with_item(self.truncation, side, limits))

    def censored(self, side: int, limits: Array) -> RowDistribution:
        """Return the distribution with these limits of censoring on the `LOWER` or `UPPER` side."""
        return replace(self, censoring=_with_item(self.censoring, side, limits))


def _with_item(items: tuple[Array, ...], position: int, new: Array) -> tuple[Array, ...]:
    return (*items[:position], new, *items[position + 1 :])


def has_a_limit(*limits: Array) -> bool:
    """Return whether any of these nodes is other than that of −∞ or of ∞."""
    return any(np.any((nodes != MINUS_INFINITY) & (nodes != INFINITY)) for nodes in limits)


@dataclass(frozen=True, eq=False)
class DensityTerm:
    """A part of the target which says that the rows of `variate` follow `distribution`.

    `log_density` has the target's node for each row, and `sites` the statements that they come from.
    """

    variate: Array
    distribution: RowDistribution
    log_density: Array
    sites: tuple[Site, ...]

    def __getitem__(self, rows: Array) -> DensityTerm:
        """Return the term for the rows that a mask or an array of positions selects."""
        distribution = self.distribution.map(lambda nodes: nodes[rows])
        return DensityTerm(self.variate[rows], distribution, self.log_density[rows], self.sites)

    @property
    def statement(self) -> Tree:
        """The first statement that it comes from."""
        return self.sites[0].statement


def concatenate_terms(terms: Sequence[DensityTerm]) -> DensityTerm:
    """Return one density term with the rows of several, whose distributions have the same key."""
    first, *others = (term.distribution for term in terms)
    return DensityTerm(
        np.concatenate([term.variate for term in terms]),
        first.map(lambda *arrays: np.concatenate(arrays), *others),
        np.concatenate([term.log_density for term in terms]),
        tuple(dict.fromkeys(site for term in terms for site in term.sites)),
    )


def plain_distribution(family: str, arguments: Sequence[Array], n_rows: int) -> RowDistribution:
    """Return a family's distribution with no truncation and no censoring."""
    no_limits = (np.full(n_rows, MINUS_INFINITY), np.full(n_rows, INFINITY))
    rank = DISTRIBUTIONS[family].rank
    return RowDistribution(
        "plain", family, tuple(arguments), truncation=no_limits, censoring=no_limits, rank=rank
    )


def read_density(dag: ScalarGraph, nodes: Array) -> tuple[Array, RowDistribution]:
    """Return the variate and the distribution of nodes that one `DensityOperation` made."""
    density = density_of(dag, nodes)
    assert density is not None
    variate, *arguments = dag.inputs(nodes)
    if density.part != "truncated":
        return variate, plain_distribution(density.family, arguments, nodes.size)
    *arguments, lower, upper = arguments
    distribution = plain_distribution(density.family, arguments, nodes.size)
    return variate, replace(distribution, truncation=(lower, upper))


def unshifted(
    dag: ScalarGraph,
    variate: Array,
    distribution: RowDistribution,
    is_wanted: Callable[[Array], Array],
) -> tuple[Array, RowDistribution]:
    """Rewrite `y - m ~ normal(0, s)` as `y ~ normal(m, s)`, until the variate `is_wanted`.

    The nodes of `variate` must be of one kind.

    `is_wanted` maps nodes to a mask. A family with no location, or with limits, is returned as it is.
    """
    position = distribution.base.location
    name = dag.operation_name(variate)
    can_shift = position is not None and not distribution.has_limits and name in ("add", "sub")
    if not can_shift or is_wanted(variate).all():
        return variate, distribution
    assert position is not None
    inner, shift = dag.inputs(variate)
    location = distribution.arguments[position]
    if name == "add":
        location = dag.apply("sub", location, shift)
    elif np.all(location == ZERO):
        location = shift
    else:
        location = dag.apply("add", location, shift)
    return unshifted(dag, inner, distribution.with_argument(position, location), is_wanted)


class Declaration(NamedTuple):
    """A PyMC distribution's class with its keywords, and with a `CustomDist`'s positional arguments."""

    pymc_class: Any
    keywords: dict[str, Any]
    parents: Sequence[Any] = ()

    def dist(self, **options: Any) -> Graph:
        """Return an unnamed random variable with this distribution."""
        return self.pymc_class.dist(*self.parents, **self.keywords, **options)

    def with_keywords(self, **keywords: Any) -> Declaration:
        """Return the declaration with further keywords."""
        return Declaration(self.pymc_class, self.keywords | keywords, self.parents)


def declare(dag: ScalarGraph, distribution: RowDistribution, graph_of: GraphOf) -> Declaration:
    """Return the PyMC declaration of any form of distribution but a custom one.

    `graph_of` writes each argument. It is called in the same order every time.
    """
    if distribution.form == "plain":
        return _declare_plain(dag, distribution, graph_of)
    if distribution.form == "mixture":
        return _declare_mixture(dag, distribution, graph_of)
    (component,) = distribution.components
    keywords = declare(dag, component, graph_of).keywords
    psi = graph_of(distribution.arguments[0], 0)
    return Declaration(WITH_ZEROS[distribution.form][component.family], {"psi": psi, **keywords})


def _declare_mixture(dag: ScalarGraph, mixture: RowDistribution, graph_of: GraphOf) -> Declaration:
    """Declare a `pm.Mixture`. `graph_of(nodes, rank)` writes an argument with `rank` core axes."""
    (weights,) = mixture.arguments
    components = mixture.components
    is_one_family = len({component.key() for component in components}) == 1
    has_limits = any(component.has_limits for component in components)
    comp_dists: Graph | list[Graph]
    if is_one_family and not has_limits and not mixture.rank:  # One batch, along a last axis.
        axis = weights.ndim - 1
        stacked = components[0].map(lambda *arrays: np.stack(arrays, axis), *components[1:])
        comp_dists = declare(dag, stacked, lambda nodes, rank: graph_of(nodes, rank + 1)).dist()
    else:
        comp_dists = [declare(dag, component, graph_of).dist() for component in components]
    return Declaration(pm.Mixture, {"w": graph_of(weights, 1), "comp_dists": comp_dists})


def _declare_plain(
    dag: ScalarGraph, distribution: RowDistribution, graph_of: GraphOf
) -> Declaration:
    """Declare one family in PyMC, truncated and then censored where it has finite limits.

    `graph_of(nodes, rank)` writes an argument with `rank` core axes.
    """

    def limit_graph(nodes: Array) -> Graph | None:
        is_open = np.all((dag.status[nodes] == KNOWN) & np.isinf(dag.value[nodes]))
        return None if is_open else graph_of(nodes, 0)

    base = distribution.base
    # The first of `ranks` is the variate's, and they are empty if all are scalars.
    ranks = base.ranks[1:] or (0,) * len(distribution.arguments)
    arguments = [graph_of(x, rank) for x, rank in zip(distribution.arguments, ranks, strict=True)]
    declaration = Declaration(base.pymc, base.keywords(arguments))
    wrappers = ((pm.Truncated, distribution.truncation), (pm.Censored, distribution.censoring))
    for wrapper, limits in wrappers:
        lower, upper = map(limit_graph, limits)
        if lower is None and upper is None:
            continue
        if base.origin:  # Categories, which Stan counts from 1 and PyMC from 0.
            raise NotRead(f"limits on {distribution.family} are not read")
        if wrapper is pm.Truncated and base.pymc is pm.Normal:
            declaration = Declaration(pm.TruncatedNormal, declaration.keywords)
        else:
            declaration = Declaration(wrapper, {"dist": declaration.dist()})
        declaration = declaration.with_keywords(lower=lower, upper=upper)
    return declaration
