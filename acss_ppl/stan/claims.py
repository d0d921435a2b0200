"""Sorts the target's terms into the laws of the responses, those of the parameters, and the rest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.distributions import density_term
from acss_ppl.stan.laws import Claim, Compounds, RowLaw, Site, Unlike, stated, unshifted
from acss_ppl.stan.names import Declared, Namespace
from acss_ppl.stan.nodes import INFINITY, KNOWN, MINUS_INFINITY, ONE, UNKNOWN, ZERO, Dependents
from acss_ppl.stan.own_density import own_claim
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.support import DeclaredSupport
from acss_ppl.stan.survival import TailReader
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.terms import Terms, density_of, terms_of, with_branches_joined
from acss_ppl.stan.text import NoDistribution, NotRead

_FEWEST_ROWS = 5
"""So many like terms are rows of a likelihood rather than a prior."""
_INTERVAL_CENSORING = "interval censoring is not read"


class Claims:
    def __init__(
        self, run: Execution, names: Namespace, responses: list[Declared], own: Declared | None
    ) -> None:
        """The density of `own` is taken as it is written, and not matched with a distribution."""
        self.dag = nodes = run.dag
        self._names = names
        self.is_parameter = np.zeros(nodes.size, bool)
        for variable in names.of("parameters"):
            self.is_parameter[variable.nodes] = True
        self.of_parameters = Dependents(nodes, np.flatnonzero(self.is_parameter))
        self._of_response = Dependents(nodes, *(variable.nodes for variable in responses))
        self.observed: list[Claim] = []
        self.priors: list[Claim] = []
        self.rest: list[Terms] = []
        self.places: dict[int, int] = {}
        """For the new node of a censored row, the node of the data that it takes the place of."""
        self.integrated: list[tuple[Claim, Claim]] = []
        """For parameters that stand for censored values: their prior, and the rows that replace it."""
        self._responses = responses
        all_terms = terms_of(nodes, run.increments)
        without_parameters = [part[~self.of_parameters[part.nodes]] for part in all_terms]
        self.support = DeclaredSupport(
            nodes, names, [part for part in without_parameters if part.nodes.size]
        )
        terms = [
            found
            for each in all_terms
            if (found := each[self.of_parameters[each.nodes] | self._is_own(each, own)]).nodes.size
        ]
        if own is not None:
            terms = self._take_own(terms, own, [v.nodes for v in responses if v is not own])
        terms = with_branches_joined(nodes, terms)
        tails = TailReader(nodes, [part.nodes for part in terms])
        self._read([tails.rewritten(part) for part in terms])

    def _is_own(self, terms: Terms, own: Declared | None) -> Array:
        return self._of_response[terms.nodes] & (own is not None)

    def _take_own(self, terms: list[Terms], own: Declared, others: list[Array]) -> list[Terms]:
        of_own = Dependents(self.dag, own.nodes)
        reading = [each for each in terms if of_own[each.nodes].any()]
        belongs = [
            each
            for each in terms
            if each in reading or (not self._is_prior(each) and self._goes_with(each, reading))
        ]
        if not reading:
            raise NotRead(f"the target does not depend on {own.name}")
        of_others = Dependents(self.dag, *others)
        if any(of_others[each.nodes].any() for each in belongs):
            raise NotRead(f"the density of {own.name} reads another response")
        self.observed.append(own_claim(self.dag, own, self._bounds(own), belongs, of_own))
        return [each for each in terms if each not in belongs]

    def _bounds(self, own: Declared) -> dict[str, Array]:
        return self._names.bounds[own.name]

    def _is_prior(self, terms: Terms) -> bool:
        if density_of(self.dag, terms.nodes) is None:
            return False
        return bool(self.of_parameters[self.dag.inputs(terms.nodes)[0]].all())

    def _goes_with(self, terms: Terms, likelihood: list[Terms]) -> bool:
        """Whether a term with no response in it still looks like part of the response's density."""
        if self.dag.operation_name(terms.nodes) == "where" and self._is_check(terms):
            return False
        if any(terms.statement is other.statement for other in likelihood):
            return True
        count = max(terms.nodes.size, round(abs(terms.weights.sum())))
        is_of_data = density_of(self.dag, terms.nodes) is not None
        return count >= _FEWEST_ROWS and (
            is_of_data or any(count == np.unique(other.nodes).size for other in likelihood)
        )

    def _is_check(self, terms: Terms) -> bool:
        return all(np.all(self.dag.status[x] == KNOWN) for x in self.dag.inputs(terms.nodes)[1:])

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
        self._integrate_censored_parameters(terms)
        for each in sorted(tails, key=lambda each: each.weights[0] < 0):
            if not (self._censor(each) if each.weights[0] > 0 else self._truncate(each)):
                self.rest.append(each)
        for each in self.rest:
            if self._of_response[each.nodes].any() or (
                not self._is_prior(each) and self._goes_with(each, likelihood)
            ):
                raise NotRead(
                    "this term belongs to the likelihood, but makes no distribution with the others",
                    each.statement.start,
                )

    def _site(self, terms: Terms) -> tuple[Site, ...]:
        if (site := self.dag.first_batch(terms.nodes).site) is None:
            return ((None, terms.statement),)
        # Inside a function, a call's arguments mean nothing to the statement.
        return (site if site[1].start <= site[0].start < site[1].end else (None, site[1]),)

    def _take(self, terms: Terms) -> bool:
        """Whether they are a response's."""
        nodes, is_response = self.dag, False
        if density_of(nodes, terms.nodes) is not None:
            found = list(self._plain(terms))
        elif self._of_response[terms.nodes].any():
            found = list(self._compound(terms))
        else:
            self.rest.append(terms)
            return False
        for own, claim in found:
            if self._is_data(claim.variate).all():
                if np.any(own.weights != 1):
                    error = NoDistribution(
                        "the likelihood is weighted, so it describes no way of generating data. "
                        "Test it without the weights, with a row repeated as often as it was seen"
                    )
                    holder = self._names.holder(claim.variate, "data")
                    error.response = holder.name if holder else None
                    raise error
                self.observed.append(claim)
                is_response = True
            elif self._is_new_prior(own, claim):
                self.priors.append(claim)
            else:
                self.rest.append(own)
        return is_response

    def _is_data(self, nodes: Array) -> Array:
        return self._of_response[nodes] & (self.dag.status[nodes] < UNKNOWN)

    def _is_bare(self, nodes: Array) -> Array:
        return self.is_parameter.take(nodes, mode="clip") & (nodes < self.is_parameter.size)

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
        variates = self.dag.inputs(terms.nodes)[0].reshape(terms.nodes.size, -1)[:, 0]
        # Data and parameters are nodes of one kind, and share a vector where gaps are imputed.
        is_data = self._is_data(variates)
        masks = (
            kind & side for kind in self.dag.masks_by_kind(variates) for side in (is_data, ~is_data)
        )
        for mask in filter(np.any, masks):
            variate, law = stated(self.dag, terms.nodes[mask])
            is_of_data = self._of_response[variate].all()
            variate, law = unshifted(
                self.dag, variate, law, self._is_data if is_of_data else self._is_bare
            )
            yield terms[mask], Claim(variate, law, terms.nodes[mask], self._site(terms))

    def _compound(self, terms: Terms) -> Iterator[tuple[Terms, Claim]]:
        try:
            variate, law = Compounds(self.dag, self._of_response).read(terms.nodes)
        except Unlike as unlike:
            for group in np.unique(unlike.groups):
                yield from self._compound(terms[unlike.groups == group])
        else:
            yield terms, Claim(variate, law, terms.nodes, self._site(terms))

    def _tail(self, terms: Terms) -> tuple[str, bool, Array] | None:
        """The family, whether it is the upper tail, and the nodes of its cdf."""
        own, is_complement = terms.nodes, self.dag.operation_name(terms.nodes) == "log1m_exp"
        if is_complement:
            (own,) = self.dag.inputs(own)
            own = self.dag.inputs(own)[0] if self.dag.operation_name(own) == "sub" else own
        term = density_of(self.dag, own)
        if term is None or term.part not in ("lcdf", "lccdf") or np.ptp(np.sign(terms.weights)):
            return None
        if is_complement and terms.weights[0] > 0:
            raise NotRead(_INTERVAL_CENSORING)
        return term.family, (term.part == "lccdf") != is_complement, own

    def _repeated(self, terms: Terms) -> tuple[str, bool, Array] | None:
        """Each node as often as its weight says."""
        found, counts = self._tail(terms), np.abs(terms.weights)
        if found is None or np.any(counts % 1) or counts.sum() > 1e7:
            return None
        return found[0], found[1], found[2].repeat(counts.astype(int))

    def _censor(self, terms: Terms) -> bool:
        if (found := self._repeated(terms)) is None:
            return False
        _, is_upper, own = found
        limits, law = stated(self.dag, own)
        if np.any(self.dag.status[limits] == UNKNOWN) or not self._is_a_responses_law(law):
            return False
        self._add_censored_rows(limits, law, is_upper, self._site(terms))
        return True

    def _add_censored_rows(
        self, limits: Array, law: RowLaw, is_upper: bool, sites: tuple[Site, ...]
    ) -> Claim:
        nodes = self.dag
        tail = density_term(law.family, "lccdf" if is_upper else "lcdf")
        terms = nodes.apply(tail, limits, *law.arguments)
        # PyMC counts a whole value on its upper limit as censored, and Stan only those past it.
        values = nodes.value[limits] + (is_upper and law.distribution.is_discrete)
        rows = nodes.constants(values)
        self.places.update(zip(rows.tolist(), limits.tolist(), strict=True))
        self.observed.append(
            Claim(rows, law.with_limit(2 + is_upper, nodes.constants(values)), terms, sites)
        )
        return self.observed[-1]

    def _inputs_of(self, law: RowLaw) -> set[str | int]:
        """Return the parameters and responses that a law's arguments read, and the single numbers."""
        nodes = self.dag
        is_read = nodes.ancestors(*law.arguments)
        variables = (*self._names.of("parameters"), *self._responses)
        names = {variable.name for variable in variables if is_read[variable.nodes].any()}
        numbers = {
            batch.start
            for batch in nodes.batches
            if batch.operation is None and batch.count == 1 and is_read[batch.start]
        }
        return {*names, *(numbers - {int(ZERO), int(ONE)})}

    def _is_a_responses_law(self, law: RowLaw) -> bool:
        """Return whether some rows that were seen have this family, and all of its inputs.

        A tail with inputs of its own belongs to another variable, such as a probit for selection.
        """
        seen = [claim.law for claim in self.observed if claim.law.family == law.family]
        return bool(seen) and self._inputs_of(law) <= set().union(*map(self._inputs_of, seen))

    def _integrate_censored_parameters(self, terms: list[Terms]) -> None:
        """Replace bounded parameters that have the response's distribution by censored rows.

        If nothing else reads such a parameter, its density integrates to the tail beyond its bound.
        """
        nodes = self.dag
        families = {claim.law.family for claim in self.observed}
        for claim in [claim for claim in self.priors if claim.law.family in families]:
            variable = self._names.holder(claim.variate, "parameters")
            if variable is None or claim.law.rank or claim.law.has_limits:
                continue
            is_unshifted = np.array_equal(nodes.inputs(claim.terms)[0], claim.variate)
            limits = self._cutting_bounds(variable, claim)
            if not (limits and is_unshifted) or self._is_used_elsewhere(claim, terms):
                continue
            if not self._is_a_responses_law(claim.law):
                continue
            if len(limits) == 2:
                raise NoDistribution(_INTERVAL_CENSORING, claim.sites[0][1].start)
            ((side, limit),) = limits.items()
            self.priors.remove(claim)
            rows = self._add_censored_rows(limit, claim.law, side == "lower", claim.sites)
            self.integrated.append((claim, rows))

    def _cutting_bounds(self, variable: Declared, claim: Claim) -> dict[str, Array]:
        """Return, by side, the known bounds that take a part of the mass which parameters decide."""
        nodes = self.dag
        places = variable.find(claim.variate)[0]
        location = claim.law.distribution.location
        cutting = {}
        for side, end in zip(("lower", "upper"), claim.law.distribution.support, strict=True):
            if side not in self._bounds(variable):
                continue
            bound = self._bounds(variable)[side].ravel()[places]
            if np.any(nodes.status[bound] == UNKNOWN):
                return {}
            values = nodes.value[bound]
            is_inside = values > end if side == "lower" else values < end
            if location is not None:  # A half-normal is no censored normal.
                is_inside &= values != nodes.value[claim.law.arguments[location]]
            if is_inside.any():
                cutting[side] = bound
        is_free = any(self.of_parameters[argument].any() for argument in claim.law.arguments)
        return cutting if is_free else {}

    def _is_used_elsewhere(self, claim: Claim, terms: list[Terms]) -> bool:
        other_terms = [np.setdiff1d(part.nodes, claim.terms) for part in terms]
        bounds = [bound for sides in self._names.bounds.values() for bound in sides.values()]
        is_read = self.dag.ancestors(*other_terms, *bounds, *claim.law.arguments)
        return bool(is_read[claim.variate].any())

    def _truncate(self, terms: Terms) -> bool:
        if (found := self._repeated(terms)) is None:
            return False
        (_, is_upper, own), nodes = found, self.dag
        limits, law = stated(nodes, own)
        matches = self._rows_truncated_by(law, limits, 1 - is_upper, self._site(terms)[0][1])
        if is_upper and law.distribution.is_discrete:
            limits = nodes.apply("add", limits, ONE)
        logs = terms.nodes.repeat(np.abs(terms.weights).astype(int))
        for claim, tail_of_row in matches:
            has_tail = tail_of_row >= 0
            limit = np.where(has_tail, limits[tail_of_row], claim.law.limits[1 - is_upper])
            total = nodes.apply("sub", claim.terms, np.where(has_tail, logs[tail_of_row], ZERO))
            claims = self.observed if claim in self.observed else self.priors
            truncated = claim.law.with_limit(1 - is_upper, limit)
            claims[claims.index(claim)] = replace(claim, law=truncated, terms=total)
        return bool(matches)

    def _rows_truncated_by(
        self, law: RowLaw, limits: Array, side: int, statement: Tree
    ) -> list[tuple[Claim, Array]]:
        """Return the claims that some tails normalise, with the position of each row's tail, or -1.

        With delayed entry, one statement truncates both the rows that were seen and the censored.
        """
        inputs = self._inputs_of(law)
        candidates = [
            claim
            for claim in (*self.observed, *self.priors)
            if claim.law.family == law.family
            and np.isin(claim.law.limits[side], (MINUS_INFINITY, INFINITY)).any()
        ]
        # Those of the same statement come first, and then those with the same inputs.
        of_equal_size = sorted(
            (claim.sites[0][1] is not statement, self._inputs_of(claim.law) != inputs, position)
            for position, claim in enumerate(candidates)
            if claim.terms.size == limits.size
        )
        in_order = [(candidates[k], np.arange(limits.size)) for *_, k in of_equal_size[:1]]
        if of_equal_size and not of_equal_size[0][0]:
            return in_order
        observed = [claim for claim in candidates if claim in self.observed]
        return (
            self._matched_by_position(observed, limits)
            or in_order
            or self._matched_in_order(observed, limits.size)
        )

    def _entries_of(self, claim: Claim) -> Array:
        """Return the node of the data for each row. A censored row's is that of its limit."""
        return np.array([self.places.get(node, node) for node in claim.variate.ravel().tolist()])

    def _matched_by_position(self, claims: list[Claim], limits: Array) -> list[tuple[Claim, Array]]:
        """Pair y[n] with the limit entry[n], where the two variables have the same shape."""
        holder = self._names.holder(limits, "data", "transformed data")
        if holder is None or np.unique(limits).size < limits.size:
            return []
        tail_at = np.full(holder.nodes.size, -1)
        tail_at[holder.find(limits)[0]] = np.arange(limits.size)
        for response in self._responses:
            if response.nodes.shape != holder.nodes.shape:
                continue
            matches = []
            for claim in claims:
                places, is_entry = response.find(self._entries_of(claim))
                if is_entry.all() and np.any(tail_at[places] >= 0):
                    matches.append((claim, tail_at[places]))
            if sum(np.sum(tails >= 0) for _, tails in matches) == limits.size:
                return matches
        return []

    def _matched_in_order(self, claims: list[Claim], count: int) -> list[tuple[Claim, Array]]:
        """Pair all the claims' rows, in the order of the data, with as many tails."""
        sizes = [claim.terms.size for claim in claims]
        if sum(sizes) != count:
            return []
        entries = np.concatenate([self._entries_of(claim) for claim in claims])
        ranks = np.argsort(np.argsort(entries, kind="stable"))
        return list(zip(claims, np.split(ranks, np.cumsum(sizes)[:-1]), strict=True))
