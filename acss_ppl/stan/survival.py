"""Recognises the log of a tail probability that a program spells out, such as `log1m(Phi(z))`.

The likelihood alone cannot say where a row was censored: `Phi((c - m) / s)` is also the chance that
a variable with mean m − c lies below 0. So a form is accepted only if its location is made in the
same way as that of a density in the program.

A node's `status` is `KNOWN` (fixed data) < `OF_RESPONSE` (it reads the response, but no parameter) <
`UNKNOWN`. `ZERO` and `ONE` are the nodes of those numbers. "Made in the same way" means of the same
*kind*: from one operation, on inputs of the same shapes. A method that returns nodes or None gives None
where its form does not fit.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.distributions import DISTRIBUTIONS, density_operation
from acss_ppl.stan.nodes import KNOWN, OF_RESPONSE, ONE, UNKNOWN, ZERO, ScalarGraph
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.terms import Terms, density_of

_STANDARD_CDFS = {"Phi": "normal", "inv_logit": "logistic"}
"""The family whose standard distribution function each is."""
_LOGISTIC_TAILS = {"log_inv_logit": False, "log1m_inv_logit": True}
"""Whether each function gives the upper tail."""
_SYMMETRIC_FAMILIES = ("normal", "student_t", "logistic", "cauchy", "double_exponential")
"""Their last two arguments are a location and a scale."""


class TailReader:
    """Rewrites spelled-out tails as the `_lcdf` or `_lccdf` of a family that the program uses."""

    def __init__(self, dag: ScalarGraph, terms: Iterable[Array]) -> None:
        """Note the families of those `terms`, arrays of nodes of one kind, that are densities."""
        self._dag = dag
        self._location_kinds: dict[str, set[int]] = {}
        self._response_families: set[str] = set()
        for term in terms:
            density = density_of(dag, term)
            if density is None or not density.is_density:
                continue
            variate, *arguments = dag.inputs(term)
            location = arguments[DISTRIBUTIONS[density.family].location or 0]
            kinds = dag.kind_of[location[dag.status[location] == UNKNOWN]]
            self._location_kinds.setdefault(density.family, set()).update(np.unique(kinds).tolist())
            if np.any(dag.status[variate] == OF_RESPONSE):
                self._response_families.add(density.family)

    def rewritten(self, terms: Terms) -> Terms:
        """Return terms of the same value, as tails if they are such."""
        if (tail := self.tail(terms.nodes)) is not None:
            return Terms(tail, terms.weights, terms.iterations, terms.statement)
        if (tail := self._cumulative_hazard(terms)) is not None:
            return Terms(tail, np.ones(tail.size), terms.iterations, terms.statement)
        return terms

    def tail(self, logs: Array) -> Array | None:
        """Return nodes of an `_lcdf` or `_lccdf` that equal `logs`, or None if there are none."""
        dag = self._dag
        name = dag.operation_name(logs)
        if name in _LOGISTIC_TAILS:
            return self._of_standardised("logistic", _LOGISTIC_TAILS[name], dag.inputs(logs)[0])
        if name not in ("log", "log1m"):
            return self._of_stated(logs, is_complement=False)

        (chance,) = dag.inputs(logs)
        is_complement = name == "log1m"
        if dag.operation_name(chance) == "sub" and np.all(dag.inputs(chance)[0] == ONE):
            chance = dag.inputs(chance)[1]
            is_complement = not is_complement
        function = dag.operation_name(chance)
        if function in _STANDARD_CDFS:
            family = _STANDARD_CDFS[function]
            return self._of_standardised(family, is_complement, dag.inputs(chance)[0])
        if function == "exp":  # A `_cdf` is recorded as the exponential of an `_lcdf`.
            return self._of_stated(dag.inputs(chance)[0], is_complement)
        return None

    def _of_stated(self, logs: Array, is_complement: bool) -> Array | None:
        """Rewrite a stated tail, whose limit may be standardised or logged."""
        dag = self._dag
        density = density_of(dag, logs)
        if density is None or density.is_density:
            return None
        is_upper = (density.part == "lccdf") != is_complement
        limit, *arguments = dag.inputs(logs)
        if np.all(dag.status[limit] < UNKNOWN):
            # The call in the text, which reports quote. It does not describe the complement.
            site = dag.first_batch(logs).site
            return self._tail_nodes(
                density.family, is_upper, limit, arguments, None if is_complement else site
            )
        if density.family not in _SYMMETRIC_FAMILIES:
            return None
        *shape, location, scale = arguments
        if np.all(location == ZERO) and np.all(scale == ONE):
            return self._of_standardised(density.family, is_upper, limit, shape)
        return None

    def _of_standardised(
        self, family: str, is_upper: bool, z: Array, shape: Iterable[Array] = ()
    ) -> Array | None:
        """Rewrite a tail of a symmetric standard distribution at z = ±(limit − location) / scale.

        `shape` holds any arguments before the location, such as Student's ν.
        """
        dag = self._dag
        z, is_negated = self._without_sign(z)
        scale = np.broadcast_to(ONE, z.shape)
        if dag.operation_name(z) == "div":
            z, scale = dag.inputs(z)
            z, is_numerator_negated = self._without_sign(z)
            is_negated ^= is_numerator_negated
        location_kinds = set(self._location_kinds.get(family, ()))
        if family == "normal":
            location_kinds |= self._location_kinds.get("lognormal", set())
        for limit, location, is_reversed in self._differences(z):
            kinds = dag.kind_of[location[dag.status[location] == UNKNOWN]]
            if location_kinds.issuperset(kinds.tolist()):
                # By symmetry, each change of z's sign swaps the two tails.
                is_above = is_upper ^ is_negated ^ is_reversed
                return self._tail_nodes(family, is_above, limit, [*shape, location, scale])
        return None

    def _differences(self, z: Array) -> Iterator[tuple[Array, Array, bool]]:
        """Yield each (limit, location) whose difference is z, and whether it is location − limit."""
        dag = self._dag
        zero = np.broadcast_to(ZERO, z.shape)
        if np.all(dag.status[z] < UNKNOWN):
            yield z, zero, False
            return
        if dag.operation_name(z) == "sub" and np.all(dag.status[dag.inputs(z)[1]] < UNKNOWN):
            location, limit = dag.inputs(z)
            yield limit, location, True
        first = z
        subtracted: list[Array] = []
        while dag.operation_name(first) == "sub" and np.any(dag.status[first] == UNKNOWN):
            first, last = dag.inputs(first)
            subtracted.insert(0, last)
        if np.all(dag.status[first] < UNKNOWN):  # As in `c - a - b * x`.
            location = subtracted[0]
            for addend in subtracted[1:]:
                location = dag.apply("add", location, addend)
            yield first, location, False
        yield zero, z, True

    def _tail_nodes(
        self,
        family: str,
        is_upper: bool,
        limit: Array,
        arguments: list[Array],
        site: tuple[Tree, Tree] | None = None,
    ) -> Array:
        """Record a tail. A normal one at log(t) becomes lognormal if that is the response's family."""
        dag = self._dag
        is_lognormal = self._response_families & {"normal", "lognormal"} == {"lognormal"}
        if family == "normal" and is_lognormal and dag.operation_name(limit) == "log":
            family = "lognormal"
            (limit,) = dag.inputs(limit)
        tail = density_operation(family, "lccdf" if is_upper else "lcdf")
        return dag.apply(tail, limit, *arguments, site=site)

    def _cumulative_hazard(self, terms: Terms) -> Array | None:
        """Rewrite an exponential's −rate × t or −t / mean, or a Weibull's −(t / scale)^shape."""
        dag = self._dag
        name = dag.operation_name(terms.nodes)
        if name == "pow" and "weibull" in self._response_families and np.all(terms.weights == -1):
            ratio, shape = dag.inputs(terms.nodes)
            if dag.operation_name(ratio) == "div":
                time, scale = dag.inputs(ratio)
                if np.all(dag.status[time] < UNKNOWN):
                    return self._tail_nodes(
                        "weibull", is_upper=True, limit=time, arguments=[shape, scale]
                    )
        if name not in ("mul", "div") or "exponential" not in self._response_families:
            return None

        left, right = dag.inputs(terms.nodes)
        time, is_time_negated = self._without_sign(left)
        factor, is_factor_negated = self._without_sign(right)
        if name == "mul" and np.all(dag.status[factor] == OF_RESPONSE):
            time, factor = factor, time
        sign = -1 if is_time_negated != is_factor_negated else 1
        # Only the response is surely a time: any other number may be the rate of a prior.
        if np.any(dag.status[time] != OF_RESPONSE) or np.any(sign * terms.weights != -1):
            return None
        if np.any(dag.status[factor] == KNOWN):
            return None
        rate = factor if name == "mul" else dag.apply("div", ONE, factor)
        return self._tail_nodes("exponential", is_upper=True, limit=time, arguments=[rate])

    def _without_sign(self, value: Array) -> tuple[Array, bool]:
        """Return the nodes less a leading minus, and whether they had one."""
        if self._dag.operation_name(value) == "neg":
            return self._dag.inputs(value)[0], True
        return value, False
