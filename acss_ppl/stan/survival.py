"""Recognises the log of a tail probability that a program spells out, such as `log1m(Phi(z))`.

The likelihood alone cannot say where a row was censored: `Phi((c - m) / s)` is also the chance that
a variable with mean m − c lies below 0. So a form is accepted only if its location is made in the
same way as that of a density in the program.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.cells import KNOWN, OF_RESPONSE, ONE, UNKNOWN, ZERO, Cells
from acss_ppl.stan.distributions import DISTRIBUTIONS, density_term
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.terms import Terms, density_of

_STANDARD_CDFS = {"Phi": "normal", "inv_logit": "logistic"}
_LOGISTIC_TAILS = {"log_inv_logit": False, "log1m_inv_logit": True}
"""Whether each function gives the upper tail."""
_SYMMETRIC_FAMILIES = ("normal", "student_t", "logistic", "cauchy", "double_exponential")
"""Their last two arguments are a location and a scale."""


class TailReader:
    """Rewrites spelled-out tails as the `_lcdf` or `_lccdf` of a family that the program uses."""

    def __init__(self, cells: Cells, terms: Iterable[Array]) -> None:
        """Note the families of those `terms`, arrays of cells of one kind, that are densities."""
        self._cells = cells
        self._location_kinds: dict[str, set[int]] = {}
        self._response_families: set[str] = set()
        for term in terms:
            density = density_of(cells, term)
            if density is None or density.part not in ("lpdf", "truncated"):
                continue
            variate, *arguments = cells.inputs(term)
            location = arguments[DISTRIBUTIONS[density.family].location or 0]
            kinds = cells.kind_of[location[cells.status[location] == UNKNOWN]]
            self._location_kinds.setdefault(density.family, set()).update(np.unique(kinds).tolist())
            if np.any(cells.status[variate] == OF_RESPONSE):
                self._response_families.add(density.family)

    def rewritten(self, terms: Terms) -> Terms:
        """Return terms of the same value, as tails if they are such."""
        if (tail := self.tail(terms.cells)) is not None:
            return Terms(tail, terms.weights, terms.turns, terms.statement)
        if (tail := self._cumulative_hazard(terms)) is not None:
            return Terms(tail, np.ones(tail.size), terms.turns, terms.statement)
        return terms

    def tail(self, logs: Array) -> Array | None:
        """Return cells of an `_lcdf` or `_lccdf` that equal `logs`, or None if there are none."""
        cells = self._cells
        name = cells.name(logs)
        if name in _LOGISTIC_TAILS:
            return self._of_standardised("logistic", _LOGISTIC_TAILS[name], cells.inputs(logs)[0])
        if name not in ("log", "log1m"):
            return self._of_stated(logs, is_complement=False)

        (chance,) = cells.inputs(logs)
        is_complement = name == "log1m"
        if cells.name(chance) == "sub" and np.all(cells.inputs(chance)[0] == ONE):
            chance = cells.inputs(chance)[1]
            is_complement = not is_complement
        function = cells.name(chance)
        if function in _STANDARD_CDFS:
            family = _STANDARD_CDFS[function]
            return self._of_standardised(family, is_complement, cells.inputs(chance)[0])
        if function == "exp":  # A `_cdf` is recorded as the exponential of an `_lcdf`.
            return self._of_stated(cells.inputs(chance)[0], is_complement)
        return None

    def _of_stated(self, logs: Array, is_complement: bool) -> Array | None:
        """Rewrite a stated tail, whose limit may be standardised or logged."""
        cells = self._cells
        density = density_of(cells, logs)
        if density is None or density.part not in ("lcdf", "lccdf"):
            return None
        is_upper = (density.part == "lccdf") != is_complement
        limit, *arguments = cells.inputs(logs)
        if np.all(cells.status[limit] < UNKNOWN):
            site = cells.first(logs).site
            return self._made(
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
        """Rewrite a tail of a symmetric standard distribution at z = ±(limit − location) / scale."""
        cells = self._cells
        z, is_negated = self._without_sign(z)
        scale = np.broadcast_to(ONE, z.shape)
        if cells.name(z) == "div":
            z, scale = cells.inputs(z)
            z, is_numerator_negated = self._without_sign(z)
            is_negated ^= is_numerator_negated
        location_kinds = set(self._location_kinds.get(family, ()))
        if family == "normal":
            location_kinds |= self._location_kinds.get("lognormal", set())
        for limit, location, is_reversed in self._differences(z):
            kinds = cells.kind_of[location[cells.status[location] == UNKNOWN]]
            if location_kinds.issuperset(kinds.tolist()):
                is_above = is_upper ^ is_negated ^ is_reversed
                return self._made(family, is_above, limit, [*shape, location, scale])
        return None

    def _differences(self, z: Array) -> Iterator[tuple[Array, Array, bool]]:
        """Yield each (limit, location) whose difference is z, and whether it is location − limit."""
        cells = self._cells
        zero = np.broadcast_to(ZERO, z.shape)
        if np.all(cells.status[z] < UNKNOWN):
            yield z, zero, False
            return
        if cells.name(z) == "sub" and np.all(cells.status[cells.inputs(z)[1]] < UNKNOWN):
            location, limit = cells.inputs(z)
            yield limit, location, True
        first = z
        subtracted: list[Array] = []
        while cells.name(first) == "sub" and np.any(cells.status[first] == UNKNOWN):
            first, last = cells.inputs(first)
            subtracted.insert(0, last)
        if np.all(cells.status[first] < UNKNOWN):  # As in `c - a - b * x`.
            location = subtracted[0]
            for addend in subtracted[1:]:
                location = cells.apply("add", location, addend)
            yield first, location, False
        yield zero, z, True

    def _made(
        self,
        family: str,
        is_upper: bool,
        limit: Array,
        arguments: list[Array],
        site: tuple[Tree, Tree] | None = None,
    ) -> Array:
        cells = self._cells
        is_lognormal = self._response_families & {"normal", "lognormal"} == {"lognormal"}
        if family == "normal" and is_lognormal and cells.name(limit) == "log":
            family = "lognormal"
            (limit,) = cells.inputs(limit)
        tail = density_term(family, "lccdf" if is_upper else "lcdf")
        return cells.apply(tail, limit, *arguments, site=site)

    def _cumulative_hazard(self, terms: Terms) -> Array | None:
        """Rewrite an exponential's −rate × t or −t / mean, or a Weibull's −(t / scale)^shape."""
        cells = self._cells
        name = cells.name(terms.cells)
        if name == "pow" and "weibull" in self._response_families and np.all(terms.weights == -1):
            ratio, shape = cells.inputs(terms.cells)
            if cells.name(ratio) == "div":
                time, scale = cells.inputs(ratio)
                if np.all(cells.status[time] < UNKNOWN):
                    return self._made("weibull", True, time, [shape, scale])
        if name not in ("mul", "div") or "exponential" not in self._response_families:
            return None

        (time, is_time_negated), (factor, is_factor_negated) = map(
            self._without_sign, cells.inputs(terms.cells)
        )
        if name == "mul" and np.all(cells.status[factor] == OF_RESPONSE):
            time, factor = factor, time
        sign = -1 if is_time_negated != is_factor_negated else 1
        # Only the response is surely a time: any other number may be the rate of a prior.
        if np.any(cells.status[time] != OF_RESPONSE) or np.any(sign * terms.weights != -1):
            return None
        if np.any(cells.status[factor] == KNOWN):
            return None
        rate = factor if name == "mul" else cells.apply("div", ONE, factor)
        return self._made("exponential", True, time, [rate])

    def _without_sign(self, value: Array) -> tuple[Array, bool]:
        """Return the cells less a leading minus, and whether they had one."""
        if self._cells.name(value) == "neg":
            return self._cells.inputs(value)[0], True
        return value, False
