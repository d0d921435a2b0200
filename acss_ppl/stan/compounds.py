"""Recognises the compound distributions that a program spells out.

- A **mixture** is a term that expands to log Σₖ wₖ fₖ(y), for densities fₖ and weights wₖ free of y.
- A term that branches on y has a point mass in one branch. If that mass is a tail of the other
  branch's family, y is **censored**. At y = 0 it is **zero-inflated** if the mass is a sum, and
  otherwise a **hurdle**.

`ZERO` and `ONE` are the nodes of those numbers. Nodes of one *kind* come from one operation on inputs of
the same shapes. `of_response[nodes]` is a mask of those that read the response.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.nodes import OF_RESPONSE, ONE, Dependents, ScalarGraph
from acss_ppl.stan.row_distributions import (
    LOWER,
    UPPER,
    WITH_ZEROS,
    RowDistribution,
    plain_distribution,
    read_density,
)
from acss_ppl.stan.survival import TailReader
from acss_ppl.stan.terms import as_comparison, density_of, exp_of
from acss_ppl.stan.text import NotRead

_MAX_COMPONENTS = 64
"""More than a mixture has in practice. A product of sums would otherwise expand exponentially."""
_DEPENDS_ON_CONDITION = "the response's distribution depends on this condition"


class MixedForms(Exception):
    """The rows differ in form, and must be read again in groups. `groups` has a label for each."""

    def __init__(self, groups: Array) -> None:
        self.groups = groups


class _Product(NamedTuple):
    """One summand of an expanded likelihood. Its log is the sum of all these arrays of nodes."""

    log_weights: list[Array]
    log_densities: list[Array]


class CompoundReader:
    """Reads terms that depend on the response, but are no single call of a density."""

    def __init__(self, dag: ScalarGraph, of_response: Dependents) -> None:
        self._dag = dag
        self._of_response = of_response

    def read(self, terms: Array) -> tuple[Array, RowDistribution]:
        """Return the variate and the distribution for which `terms` are the rows' log densities.

        It raises `MixedForms` if the rows must be read in groups, and `NotRead` if no form fits.
        """
        dag = self._dag
        if self._common_name(terms) == "where":
            return self._read_branches(*dag.inputs(terms))
        products = self._expanded(terms)
        if any(len(summand.log_densities) != 1 for summand in products):
            raise NotRead("this is neither one distribution nor a mixture of some")
        densities = [read_density(dag, summand.log_densities[0]) for summand in products]
        variates, components = zip(*densities, strict=True)
        if any(not np.array_equal(variate, variates[0]) for variate in variates):
            raise NotRead("the parts of this mixture are densities of different values")
        if len(components) == 1:
            return variates[0], components[0]
        # Shape (rows, components).
        weights = np.stack([self._weight(summand, terms.shape) for summand in products], -1)
        weights = dag.apply("div", weights, dag.apply("sum", weights)[:, None])
        rank = components[0].rank
        return variates[0], RowDistribution(
            "mixture", "", (weights,), components=components, rank=rank
        )

    def _common_name(self, nodes: Array) -> str:
        """Return the name of the nodes' operation, or raise `MixedForms` if they differ in kind."""
        kinds = self._dag.kind_of[nodes]
        if np.ptp(kinds):
            raise MixedForms(kinds)
        return self._dag.operation_name(nodes)

    def _is_free_of_response(self, nodes: Array) -> bool:
        """Tell whether none of `nodes` reads the response. If only some do, raise `MixedForms`."""
        reads_response = self._of_response[nodes]
        if reads_response.any() != reads_response.all():
            raise MixedForms(reads_response)
        return not reads_response.any()

    def _weight(self, summand: _Product, shape: tuple[int, ...]) -> Array:
        """Return a mixture component's weight: the product of the exponentials of its log weights, or 1."""
        if not summand.log_weights:
            return np.broadcast_to(ONE, shape)
        weight = exp_of(self._dag, summand.log_weights[0])
        for logs in summand.log_weights[1:]:
            weight = self._dag.apply("mul", weight, exp_of(self._dag, logs))
        return weight

    def _expanded(self, nodes: Array, is_log: bool = True) -> list[_Product]:
        """Return a likelihood as a sum of products. `nodes` are its log, or if not `is_log`, itself."""
        dag = self._dag
        if self._is_free_of_response(nodes):
            return [_Product([nodes if is_log else dag.apply("log", nodes)], [])]
        if dag.in_recursion(nodes).any():
            raise NotRead("this recursion over the response is no distribution that is known")
        name = self._common_name(nodes)
        density = density_of(dag, nodes)
        if is_log and density is not None and density.is_density:
            return [_Product([], [nodes])]

        inputs = dag.inputs(nodes) if name else []
        if name == ("log" if is_log else "exp"):
            return self._expanded(inputs[0], not is_log)
        if name in ("sum", "log_sum_exp"):
            inputs = list(inputs[0].T)
        if name == "sub" and is_log and self._is_free_of_response(inputs[1]):
            name = "add"
            inputs = [inputs[0], dag.apply("neg", inputs[1])]
        multiplies = name in (("add", "sum") if is_log else ("mul",))
        adds = name in (("log_add_exp", "log_sum_exp") if is_log else ("add", "sum"))
        if not (multiplies or adds) or len(inputs) > _MAX_COMPONENTS:
            raise NotRead("this function of the response is no distribution that is known")
        operands = [self._expanded(x, is_log) for x in inputs]
        if adds:
            return [summand for operand in operands for summand in operand]
        return _multiplied_out(operands)

    def _read_branches(
        self, condition: Array, if_true: Array, if_false: Array
    ) -> tuple[Array, RowDistribution]:
        """Read `condition ? if_true : if_false` as a distribution with a point mass; return its variate too.

        The condition must compare the response with a limit. If the mass is a tail of the other branch's
        family, the result is censored there. Otherwise it has extra zeros.
        """
        dag = self._dag
        self._common_name(condition)  # Only to raise `MixedForms` if the conditions differ in kind.
        comparison = as_comparison(dag, condition)
        if comparison is None or np.any(dag.status[condition] != OF_RESPONSE):
            raise NotRead(_DEPENDS_ON_CONDITION)
        # The point mass is the branch with no density, or with one only at that very point.
        test = comparison.test
        is_mass_first = test == "eq" or (test != "ne" and self._has_density(if_false))
        mass, elsewhere = (if_true, if_false) if is_mass_first else (if_false, if_true)
        variate, base = self.read(elsewhere)
        if base.form != "plain" or not np.array_equal(variate, comparison.operand):
            raise NotRead(_DEPENDS_ON_CONDITION)

        # This rewrites a form such as log(Phi(z)) as an `_lcdf` or `_lccdf`, or gives None.
        spelled_out = TailReader(dag, [elsewhere]).tail(mass)
        tail = density_of(dag, mass if spelled_out is None else spelled_out)
        if tail and tail.family == base.family and not tail.is_density:
            return variate, base.censored(LOWER if tail.part == "lcdf" else UPPER, comparison.limit)
        return variate, self._with_zeros(base, comparison.limit, mass, elsewhere)

    def _with_zeros(
        self, base: RowDistribution, point: Array, mass: Array, elsewhere: Array
    ) -> RowDistribution:
        """Return the distribution with log probability `mass` at `point`, which must be zero."""
        dag = self._dag
        form = "inflated" if self._is_log_of_sum(mass) else "hurdle"
        if np.any(dag.value[point] != 0) or base.family not in WITH_ZEROS[form]:
            raise NotRead(f"{base.family} with a mass at this value is not read")
        # ψ is the chance of drawing from the component. `WITH_ZEROS` has the families that PyMC offers
        # so.
        if form == "inflated":
            psi = self._weight(self._expanded(elsewhere)[0], elsewhere.shape)
        elif self._is_free_of_response(mass):
            psi = dag.apply("sub", ONE, exp_of(dag, mass))
        else:
            raise NotRead("the mass at zero depends on the response")
        # PyMC's hurdle truncates its component at zero by itself.
        component = plain_distribution(base.family, base.arguments, point.size)
        return RowDistribution(form, "", (psi,), components=(component,))

    def _is_log_of_sum(self, nodes: Array) -> bool:
        """Tell whether `nodes` are log(a + b), as a zero-inflated mass at zero is and a hurdle's is not."""
        name = self._common_name(nodes)
        if name == "log":
            return self._common_name(self._dag.inputs(nodes)[0]) == "add"
        return name in ("log_add_exp", "log_sum_exp")

    def _has_density(self, nodes: Array) -> bool:
        """Tell whether `nodes` can be read as a mixture in which every component has a density."""
        try:
            return all(summand.log_densities for summand in self._expanded(nodes))
        except NotRead:
            return False


def _multiplied_out(sums: list[list[_Product]]) -> list[_Product]:
    """Return a product of sums as one sum."""
    if np.prod([float(len(summands)) for summands in sums]) > _MAX_COMPONENTS:
        raise NotRead("this mixture has too many parts")
    return [
        _Product(
            [nodes for factor in factors for nodes in factor.log_weights],
            [nodes for factor in factors for nodes in factor.log_densities],
        )
        for factors in product(*sums)
    ]
