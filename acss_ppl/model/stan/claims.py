"""Sorts the target's terms into the laws of the responses, those of the parameters, and the rest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.model.stan.cells import KNOWN, ONE, UNKNOWN, Dependents
from acss_ppl.model.stan.laws import Claim, Compounds, Site, Unlike, stated, unshifted
from acss_ppl.model.stan.names import Declared, Namespace
from acss_ppl.model.stan.own_density import own_claim
from acss_ppl.model.stan.statements import Execution
from acss_ppl.model.stan.terms import Terms, density_of, terms_of
from acss_ppl.model.stan.text import NoDistribution, NotRead

_FEWEST_ROWS = 5
"""So many like terms are rows of a likelihood rather than a prior."""


class Claims:
    def __init__(
        self, run: Execution, names: Namespace, responses: list[Declared], own: Declared | None
    ) -> None:
        """The density of `own` is taken as it is written, and not matched with a distribution."""
        self.cells = cells = run.cells
        self._names = names
        self.is_parameter = np.zeros(cells.size, bool)
        for variable in names.of("parameters"):
            self.is_parameter[variable.cells] = True
        self.of_parameters = Dependents(cells, np.flatnonzero(self.is_parameter))
        self._of_response = Dependents(cells, *(variable.cells for variable in responses))
        self.observed: list[Claim] = []
        self.priors: list[Claim] = []
        self.rest: list[Terms] = []
        self.places: dict[int, int] = {}
        """For the new cell of a censored row, the cell of the data that it takes the place of."""
        terms = [
            found
            for each in terms_of(cells, run.increments)
            if (found := each[self.of_parameters[each.cells] | self._is_own(each, own)]).cells.size
        ]
        if own is not None:
            terms = self._take_own(terms, own, [v.cells for v in responses if v is not own])
        self._read(terms)

    def _is_own(self, terms: Terms, own: Declared | None) -> Array:
        return self._of_response[terms.cells] & (own is not None)

    def _take_own(self, terms: list[Terms], own: Declared, others: list[Array]) -> list[Terms]:
        of_own = Dependents(self.cells, own.cells)
        reading = [each for each in terms if of_own[each.cells].any()]
        belongs = [
            each
            for each in terms
            if each in reading or (not self._is_prior(each) and self._goes_with(each, reading))
        ]
        if not reading:
            raise NotRead(f"the target does not depend on {own.name}")
        of_others = Dependents(self.cells, *others)
        if any(of_others[each.cells].any() for each in belongs):
            raise NotRead(f"the density of {own.name} reads another response")
        self.observed.append(own_claim(self.cells, own, self._bounds(own), belongs, of_own))
        return [each for each in terms if each not in belongs]

    def _bounds(self, own: Declared) -> dict[str, Array]:
        return self._names.bounds[own.name]

    def _is_prior(self, terms: Terms) -> bool:
        if density_of(self.cells, terms.cells) is None:
            return False
        return bool(self.of_parameters[self.cells.inputs(terms.cells)[0]].all())

    def _goes_with(self, terms: Terms, likelihood: list[Terms]) -> bool:
        """Whether a term with no response in it still looks like part of the response's density."""
        if self.cells.name(terms.cells) == "where" and self._is_check(terms):
            return False
        if any(terms.statement is other.statement for other in likelihood):
            return True
        count = max(terms.cells.size, round(abs(terms.weights.sum())))
        is_of_data = density_of(self.cells, terms.cells) is not None
        return count >= _FEWEST_ROWS and (
            is_of_data or any(count == np.unique(other.cells).size for other in likelihood)
        )

    def _is_check(self, terms: Terms) -> bool:
        return all(
            np.all(self.cells.status[x] == KNOWN) for x in self.cells.inputs(terms.cells)[1:]
        )

    def _read(self, terms: list[Terms]) -> None:
        tails, likelihood = [], []
        for each in terms:
            try:
                if self._tail(each) is not None:
                    tails.append(each)
                elif self._take(each):
                    likelihood.append(each)
            except NotRead as error:
                error.position = error.position or each.statement.start
                raise
        for each in sorted(tails, key=lambda each: each.weights[0] < 0):
            if not (self._censor(each) if each.weights[0] > 0 else self._truncate(each)):
                self.rest.append(each)
        for each in self.rest:
            if self._of_response[each.cells].any() or (
                not self._is_prior(each) and self._goes_with(each, likelihood)
            ):
                raise NotRead(
                    "this term belongs to the likelihood, but makes no distribution with the others",
                    each.statement.start,
                )

    def _site(self, terms: Terms) -> tuple[Site, ...]:
        if (site := self.cells.first(terms.cells).site) is None:
            return ((None, terms.statement),)
        # Inside a function, a call's arguments mean nothing to the statement.
        return (site if site[1].start <= site[0].start < site[1].end else (None, site[1]),)

    def _take(self, terms: Terms) -> bool:
        """Whether they are a response's."""
        cells, is_response = self.cells, False
        if density_of(cells, terms.cells) is not None:
            found = list(self._plain(terms))
        elif self._of_response[terms.cells].any():
            found = list(self._compound(terms))
        else:
            self.rest.append(terms)
            return False
        for own, claim in found:
            if self._is_data(claim.variate).all():
                if np.any(own.weights != 1):
                    raise NoDistribution(
                        "the likelihood is weighted, so it describes no way of generating data"
                    )
                self.observed.append(claim)
                is_response = True
            elif self._is_new_prior(own, claim):
                self.priors.append(claim)
            else:
                self.rest.append(own)
        return is_response

    def _is_data(self, cells: Array) -> Array:
        return self._of_response[cells] & (self.cells.status[cells] < UNKNOWN)

    def _is_bare(self, cells: Array) -> Array:
        return self.is_parameter.take(cells, mode="clip") & (cells < self.is_parameter.size)

    def _is_new_prior(self, terms: Terms, claim: Claim) -> bool:
        taken = np.concatenate([claim.variate.ravel(), *(c.variate.ravel() for c in self.priors)])
        return bool(
            claim.law.form == "plain"
            and claim.law.distribution.pymc is not None
            and np.all(terms.weights == 1)
            and self._is_bare(claim.variate).all()
            and np.unique(taken).size == taken.size
        )

    def _plain(self, terms: Terms) -> Iterator[tuple[Terms, Claim]]:
        variates = self.cells.inputs(terms.cells)[0].reshape(terms.cells.size, -1)[:, 0]
        for mask in self.cells.by_kind(variates):
            variate, law = stated(self.cells, terms.cells[mask])
            is_of_data = self._of_response[variate].all()
            variate, law = unshifted(
                self.cells, variate, law, self._is_data if is_of_data else self._is_bare
            )
            yield terms[mask], Claim(variate, law, terms.cells[mask], self._site(terms))

    def _compound(self, terms: Terms) -> Iterator[tuple[Terms, Claim]]:
        try:
            variate, law = Compounds(self.cells, self._of_response).read(terms.cells)
        except Unlike as unlike:
            for group in np.unique(unlike.groups):
                yield from self._compound(terms[unlike.groups == group])
        else:
            yield terms, Claim(variate, law, terms.cells, self._site(terms))

    def _tail(self, terms: Terms) -> tuple[str, bool, Array] | None:
        """The family, whether it is the upper tail, and the cells of its cdf."""
        own, is_complement = terms.cells, self.cells.name(terms.cells) == "log1m_exp"
        if is_complement:
            (own,) = self.cells.inputs(own)
            own = self.cells.inputs(own)[0] if self.cells.name(own) == "sub" else own
        term = density_of(self.cells, own)
        if term is None or term.part not in ("lcdf", "lccdf") or np.ptp(np.sign(terms.weights)):
            return None
        if is_complement and terms.weights[0] > 0:
            raise NotRead("interval censoring is not read")
        return term.family, (term.part == "lccdf") != is_complement, own

    def _repeated(self, terms: Terms) -> tuple[str, bool, Array] | None:
        """Each cell as often as its weight says."""
        found, counts = self._tail(terms), np.abs(terms.weights)
        if found is None or np.any(counts % 1) or counts.sum() > 1e7:
            return None
        return found[0], found[1], found[2].repeat(counts.astype(int))

    def _censor(self, terms: Terms) -> bool:
        if (found := self._repeated(terms)) is None:
            return False
        (family, is_upper, own), cells = found, self.cells
        limits, law = stated(cells, own)
        if np.any(cells.status[limits] == UNKNOWN) or not any(
            claim.law.family == family for claim in self.observed
        ):
            return False
        # PyMC counts a whole value on its upper limit as censored, and Stan only those past it.
        values = cells.value[limits] + (is_upper and law.distribution.is_discrete)
        rows = cells.given(values)
        self.places.update(zip(rows.tolist(), limits.tolist(), strict=True))
        law = law.with_limit(2 + is_upper, cells.given(values))
        self.observed.append(Claim(rows, law, own, self._site(terms)))
        return True

    def _truncate(self, terms: Terms) -> bool:
        if (found := self._repeated(terms)) is None:
            return False
        (family, is_upper, own), cells = found, self.cells
        limits, law = stated(cells, own)
        if is_upper and law.distribution.is_discrete:
            limits = cells.apply("add", limits, ONE)
        options = [
            (claim.sites[0][1] is not self._site(terms)[0][1], order, k)
            for order, claims in enumerate((self.observed, self.priors))
            for k, claim in enumerate(claims)
            if claim.law.family == family and claim.terms.size == own.size
        ]
        if not options:
            return False
        _, order, k = min(options)
        claims = (self.observed, self.priors)[order]
        claim = claims[k]
        total = cells.apply(
            "sub", claim.terms, terms.cells.repeat(np.abs(terms.weights).astype(int))
        )
        claims[k] = replace(claim, law=claim.law.with_limit(1 - is_upper, limits), terms=total)
        return True
