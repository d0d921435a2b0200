"""Sorts the target's terms into the likelihood, the priors and the Potentials.

- A density whose variate is data belongs to the likelihood. One whose variate is a parameter with no
  prior yet is that parameter's prior.
- A log tail probability that is added stands for censored rows. One that is subtracted truncates the
  rows of some density.
- Any other term becomes a Potential.

The proof cannot tell a prior from a part of the likelihood that lacks the response, such as a
normalising constant. So a term that only looks like such a part is never left as a Potential.

`Terms` are flat arrays of `nodes` and their known `weights`, from one statement. A `DensityTerm` says
that the nodes `variate` follow a `distribution`, whose `rank` is the number of axes of one row and whose
`base` describes its family. A node's `status` is `KNOWN` (fixed data) < `OF_RESPONSE` (it reads the
response, but no parameter) < `UNKNOWN`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.compounds import CompoundReader, MixedForms
from acss_ppl.stan.custom_density import custom_density_term
from acss_ppl.stan.distributions import density_operation
from acss_ppl.stan.names import Namespace, StanVariable
from acss_ppl.stan.nodes import INFINITY, KNOWN, MINUS_INFINITY, ONE, UNKNOWN, ZERO, Dependents
from acss_ppl.stan.row_distributions import (
    LOWER,
    UPPER,
    DensityTerm,
    RowDistribution,
    Site,
    read_density,
    unshifted,
)
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.support import DeclaredSupport
from acss_ppl.stan.survival import TailReader
from acss_ppl.stan.syntax import Tree
from acss_ppl.stan.terms import Terms, density_of, split_target, with_branches_joined
from acss_ppl.stan.text import NoDistribution, NotRead

_MIN_LIKELIHOOD_ROWS = 5
"""So many like terms are taken for rows of a likelihood rather than for a prior."""
_MAX_REPEATED_TAILS = 1e7
"""A tail with weight n becomes n rows, which must fit in memory."""
_INTERVAL_CENSORING = "interval censoring is not read"

_TailsOfRows = list[tuple[DensityTerm, Array]]
"""Density terms, with the position among some tails of the one that normalises each row, or −1."""


class _Tail(NamedTuple):
    """Log tail probabilities: whether they are upper tails, and the nodes of their `_lcdf` or `_lccdf`."""

    is_upper: bool
    nodes: Array


class IntegratedParameter(NamedTuple):
    """Parameters that stand for censored values: their prior, and the censored rows that replace it."""

    prior: DensityTerm
    rows: DensityTerm


class ClassifiedTarget:
    """The target of a program that has been run, sorted by what each term says.

    The density of the response `custom`, if given, is taken as it is written, and is not matched with
    a distribution. A target that cannot be sorted raises `NotRead`.

    Attributes
    ----------
    observed, priors
        The density terms of the responses, and those of the parameters.
    potentials
        The other terms that read a parameter.
    limit_of_censored_row
        For the new node of each censored row, the node of its limit in the program.
    integrated
        The parameters that were replaced by censored rows.
    support
        The bounds that the program puts on its data.
    """

    def __init__(
        self,
        run: Execution,
        names: Namespace,
        responses: list[StanVariable],
        custom: StanVariable | None,
    ) -> None:
        self.dag = run.dag
        self.observed: list[DensityTerm] = []
        self.priors: list[DensityTerm] = []
        self.potentials: list[Terms] = []
        self.limit_of_censored_row: dict[int, int] = {}
        self.integrated: list[IntegratedParameter] = []
        self._names = names
        self._responses = responses
        self._parameter_mask = np.zeros(self.dag.size, bool)
        for variable in names.in_blocks("parameters"):
            self._parameter_mask[variable.nodes] = True
        self._of_parameters = Dependents(self.dag, np.flatnonzero(self._parameter_mask))
        self._of_response = Dependents(self.dag, *(variable.nodes for variable in responses))

        all_terms = split_target(self.dag, run.increments)
        free_of_parameters = [terms[~self._of_parameters[terms.nodes]] for terms in all_terms]
        self.support = DeclaredSupport(self.dag, names, _not_empty(free_of_parameters))
        self._classify(self._prepared(all_terms, custom))

    def _prepared(self, all_terms: list[Terms], custom: StanVariable | None) -> list[Terms]:
        """Return the terms that are left to sort, with branches joined and tails in standard form.

        Terms with no parameter are dropped. The density of `custom` is taken out, and added to
        `observed`.
        """
        relevant = []
        for terms in all_terms:
            is_relevant = self._of_parameters[terms.nodes]
            if custom is not None:  # A custom density needs its factors without parameters too.
                is_relevant = is_relevant | self._of_response[terms.nodes]
            relevant.append(terms[is_relevant])
        relevant = _not_empty(relevant)
        if custom is not None:
            relevant = self._take_custom_density(relevant, custom)
        relevant = with_branches_joined(self.dag, relevant)
        tails = TailReader(self.dag, [terms.nodes for terms in relevant])
        return [tails.rewritten(terms) for terms in relevant]

    def _classify(self, all_terms: list[Terms]) -> None:
        """Sort the terms into densities, censoring (tails with positive weights), truncation and Potentials.

        It raises `NotRead` if a term that is left over seems to be part of the likelihood.
        """
        tails = []
        likelihood = []
        for terms in all_terms:
            try:
                if self._as_tail(terms) is not None:
                    tails.append(terms)
                elif self._take_densities(terms):
                    likelihood.append(terms)
            except NotRead as error:
                error.position = error.position or terms.statement.start
                raise
        self._integrate_censored_parameters(all_terms)
        # Censoring comes first, since the censored rows may be truncated too.
        for terms in sorted(tails, key=lambda terms: terms.weights[0] < 0):
            is_taken = self._censor(terms) if terms.weights[0] > 0 else self._truncate(terms)
            if not is_taken:
                self.potentials.append(terms)
        for terms in self.potentials:
            if self._of_response[terms.nodes].any() or self._looks_like_part_of(terms, likelihood):
                raise NotRead(
                    "this term belongs to the likelihood, but makes no distribution with the others",
                    terms.statement.start,
                )

    def _take_custom_density(self, all_terms: list[Terms], response: StanVariable) -> list[Terms]:
        """Record the density of a response as it is written, and return the terms that are left."""
        of_response = Dependents(self.dag, response.nodes)
        readers = [terms for terms in all_terms if of_response[terms.nodes].any()]
        if not readers:
            raise NotRead(f"the target does not depend on {response.name}")
        density = [
            terms
            for terms in all_terms
            if terms in readers or self._looks_like_part_of(terms, readers)
        ]
        others = [variable.nodes for variable in self._responses if variable is not response]
        of_others = Dependents(self.dag, *others)
        if any(of_others[terms.nodes].any() for terms in density):
            raise NotRead(f"the density of {response.name} reads another response")
        bounds = self._names.bounds[response.name]
        self.observed.append(custom_density_term(self.dag, response, bounds, density, of_response))
        return [terms for terms in all_terms if terms not in density]

    def _looks_like_part_of(self, terms: Terms, likelihood: list[Terms]) -> bool:
        """Return whether terms that do not read the response still seem to belong to its density."""
        dag = self.dag
        is_density = density_of(dag, terms.nodes) is not None
        if is_density and self._of_parameters[dag.inputs(terms.nodes)[0]].all():
            return False  # It is a prior on some function of the parameters.
        if dag.operation_name(terms.nodes) == "where":
            _, *branches = dag.inputs(terms.nodes)
            if all(np.all(dag.status[branch] == KNOWN) for branch in branches):
                return False  # It is a check, such as `if (a < 0) reject(...)`.
        if any(terms.statement is other.statement for other in likelihood):
            return True
        n_rows = max(terms.nodes.size, round(abs(terms.weights.sum())))
        return n_rows >= _MIN_LIKELIHOOD_ROWS and (
            is_density or any(n_rows == np.unique(other.nodes).size for other in likelihood)
        )

    def _sites(self, terms: Terms) -> tuple[Site, ...]:
        """Return where these terms were written: their statement, and the density's call if it lies there."""
        site = self.dag.first_batch(terms.nodes).site
        if site is None:
            return (Site(None, terms.statement),)
        call, statement = site
        # Inside a function, a call's arguments mean nothing to the statement.
        is_in_statement = statement.start <= call.start < statement.end
        return (Site(call if is_in_statement else None, statement),)

    # Densities

    def _take_densities(self, terms: Terms) -> bool:
        """Sort terms that are no tails, and return whether any is part of the likelihood."""
        if density_of(self.dag, terms.nodes) is not None:
            groups = list(self._plain_densities(terms))
        elif self._of_response[terms.nodes].any():
            groups = list(self._compound_densities(terms))
        else:
            self.potentials.append(terms)
            return False
        is_likelihood = False
        for group, density in groups:
            if self._is_response(density.variate).all():
                self._require_no_weights(group, density)
                self.observed.append(density)
                is_likelihood = True
            elif self._is_first_prior(group, density):
                self.priors.append(density)
            else:
                self.potentials.append(group)
        return is_likelihood

    def _require_no_weights(self, terms: Terms, density: DensityTerm) -> None:
        """Raise `NoDistribution` if these terms of the likelihood have any weight but 1."""
        if np.any(terms.weights != 1):
            error = NoDistribution(
                "the likelihood is weighted, so it describes no way of generating data. "
                "Test it without the weights, with a row repeated as often as it was seen"
            )
            holder = self._names.holder(density.variate, "data")
            error.response = holder.name if holder else None
            raise error

    def _is_response(self, nodes: Array) -> Array:
        """Return a mask of the nodes that are made from the response and other data alone."""
        return self._of_response[nodes] & (self.dag.status[nodes] < UNKNOWN)

    def _is_parameter(self, nodes: Array) -> Array:
        """Return a mask of the nodes that are entries of the parameters block."""
        # Nodes that were made after the mask lie past its end, and are no parameters.
        return self._parameter_mask.take(nodes, mode="clip") & (nodes < self._parameter_mask.size)

    def _is_first_prior(self, terms: Terms, density: DensityTerm) -> bool:
        """Return whether PyMC can declare this density, of parameters that have no prior yet."""
        variates = np.concatenate([term.variate.ravel() for term in (density, *self.priors)])
        return bool(
            density.distribution.form == "plain"
            and density.distribution.base.pymc is not None
            and np.all(terms.weights == 1)
            and self._is_parameter(density.variate).all()
            and np.unique(variates).size == variates.size
        )

    def _plain_densities(self, terms: Terms) -> Iterator[tuple[Terms, DensityTerm]]:
        """Yield the rows of a density in groups whose variates are alike."""
        dag = self.dag
        first_entries = dag.inputs(terms.nodes)[0].reshape(terms.nodes.size, -1)[:, 0]
        # Data and parameters are nodes of one kind, and share a vector where gaps are imputed.
        is_response = self._is_response(first_entries)
        for is_of_kind in dag.masks_by_kind(first_entries):
            for mask in (is_of_kind & is_response, is_of_kind & ~is_response):
                if not mask.any():
                    continue
                group = terms[mask]
                variate, distribution = read_density(dag, group.nodes)
                reads_response = self._of_response[variate].all()
                is_wanted = self._is_response if reads_response else self._is_parameter
                variate, distribution = unshifted(dag, variate, distribution, is_wanted)
                yield group, DensityTerm(variate, distribution, group.nodes, self._sites(terms))

    def _compound_densities(self, terms: Terms) -> Iterator[tuple[Terms, DensityTerm]]:
        """Read terms as mixtures, hurdles or the like; yield each part of one form with its density."""
        try:
            variate, distribution = CompoundReader(self.dag, self._of_response).read(terms.nodes)
        except MixedForms as mixed:
            for group in np.unique(mixed.groups):
                yield from self._compound_densities(terms[mixed.groups == group])
        else:
            yield terms, DensityTerm(variate, distribution, terms.nodes, self._sites(terms))

    # Censoring

    def _as_tail(self, terms: Terms) -> _Tail | None:
        """Return terms of one sign as a tail, or as its complement `log1m_exp(tail)`, if they are so."""
        dag = self.dag
        nodes = terms.nodes
        is_complement = dag.operation_name(nodes) == "log1m_exp"
        if is_complement:
            (nodes,) = dag.inputs(nodes)
            if dag.operation_name(nodes) == "sub":  # It is a part of `log_diff_exp` of two tails.
                nodes = dag.inputs(nodes)[0]
        tail = density_of(dag, nodes)
        # `tail.part` is "lcdf" or "lccdf", unless it is a density.
        if tail is None or tail.is_density or np.ptp(np.sign(terms.weights)):
            return None
        if is_complement and terms.weights[0] > 0:
            raise NotRead(_INTERVAL_CENSORING)
        return _Tail((tail.part == "lccdf") != is_complement, nodes)

    def _as_tail_by_row(self, terms: Terms) -> _Tail | None:
        """Return a tail with each node repeated as often as its weight says, if those are whole."""
        tail = self._as_tail(terms)
        counts = np.abs(terms.weights)
        if tail is None or np.any(counts % 1) or counts.sum() > _MAX_REPEATED_TAILS:
            return None
        return _Tail(tail.is_upper, tail.nodes.repeat(counts.astype(int)))

    def _censor(self, terms: Terms) -> bool:
        """Record added tails as censored rows of a response, and return whether they are such."""
        tail = self._as_tail_by_row(terms)
        if tail is None:
            return False
        limits, distribution = read_density(self.dag, tail.nodes)
        if np.any(self.dag.status[limits] == UNKNOWN) or not self._suits_a_response(distribution):
            return False
        self._add_censored_rows(limits, distribution, tail.is_upper, self._sites(terms))
        return True

    def _add_censored_rows(
        self, limits: Array, distribution: RowDistribution, is_upper: bool, sites: tuple[Site, ...]
    ) -> DensityTerm:
        """Add observed rows that sit at `limits`, censored above if `is_upper` and else below.

        They stand for terms that add a log tail chance of `distribution`, written at `sites`. It returns
        their density term.
        """
        dag = self.dag
        tail = density_operation(distribution.family, "lccdf" if is_upper else "lcdf")
        log_tails = dag.apply(tail, limits, *distribution.arguments)
        # PyMC counts a whole value on its upper limit as censored, and Stan only those past it.
        values = dag.value[limits] + (is_upper and distribution.base.is_discrete)
        rows = dag.constants(values)
        self.limit_of_censored_row.update(zip(rows.tolist(), limits.tolist(), strict=True))
        # The limits get nodes of their own, so that they stay where they are when the rows change.
        censored = distribution.censored(UPPER if is_upper else LOWER, dag.constants(values))
        density = DensityTerm(rows, censored, log_tails, sites)
        self.observed.append(density)
        return density

    def _inputs_of(self, distribution: RowDistribution) -> set[str | int]:
        """Return the names of the parameters and responses that it reads, and its scalar leaves."""
        is_read = self.dag.ancestors(*distribution.arguments)
        variables = (*self._names.in_blocks("parameters"), *self._responses)
        names = {variable.name for variable in variables if is_read[variable.nodes].any()}
        # A batch with no operation and one node is a scalar datum, a literal or a scalar parameter.
        scalars = {
            batch.start
            for batch in self.dag.batches
            if batch.operation is None and batch.count == 1 and is_read[batch.start]
        }
        return {*names, *(scalars - {int(ZERO), int(ONE)})}

    def _suits_a_response(self, distribution: RowDistribution) -> bool:
        """Return whether some observed rows have this family, and all of its inputs.

        A tail with inputs of its own belongs to another variable, such as a probit for selection.
        """
        observed = [term.distribution for term in self.observed]
        inputs = [
            self._inputs_of(other) for other in observed if other.family == distribution.family
        ]
        return bool(inputs) and self._inputs_of(distribution) <= set().union(*inputs)

    def _integrate_censored_parameters(self, all_terms: list[Terms]) -> None:
        """Replace bounded parameters that have the response's distribution by censored rows.

        If nothing else reads such a parameter, its density integrates to the tail beyond its bound.
        """
        families = {term.distribution.family for term in self.observed}
        for prior in [term for term in self.priors if term.distribution.family in families]:
            distribution = prior.distribution
            variable = self._names.holder(prior.variate, "parameters")
            if variable is None or distribution.rank or distribution.has_limits:
                continue
            is_as_written = np.array_equal(self.dag.inputs(prior.log_density)[0], prior.variate)
            bounds = self._cutting_bounds(variable, prior)
            if not (bounds and is_as_written) or self._is_used_elsewhere(prior, all_terms):
                continue
            if not self._suits_a_response(distribution):
                continue
            if len(bounds) == 2:
                raise NoDistribution(_INTERVAL_CENSORING, prior.statement.start)
            ((side, limits),) = bounds.items()
            self.priors.remove(prior)
            # A value that is known only to exceed a lower bound is censored above.
            rows = self._add_censored_rows(limits, distribution, side == "lower", prior.sites)
            self.integrated.append(IntegratedParameter(prior, rows))

    def _cutting_bounds(self, variable: StanVariable, prior: DensityTerm) -> dict[str, Array]:
        """Return, by side, the known bounds that take a part of the mass which parameters decide.

        It is empty if none cuts into the prior's support, if a bound reads a parameter, or if the prior
        reads none.
        """
        dag = self.dag
        declared = self._names.bounds[variable.name]
        base = prior.distribution.base
        arguments = prior.distribution.arguments
        cutting = {}
        for side, end in zip(("lower", "upper"), base.support, strict=True):
            if side not in declared:
                continue
            bound = declared[side].ravel()[variable.positions(prior.variate)]
            if np.any(dag.status[bound] == UNKNOWN):
                return {}
            values = dag.value[bound]
            is_inside = values > end if side == "lower" else values < end
            if base.location is not None:  # A half-normal is no censored normal.
                is_inside &= values != dag.value[arguments[base.location]]
            if is_inside.any():
                cutting[side] = bound
        has_parameters = any(self._of_parameters[argument].any() for argument in arguments)
        return cutting if has_parameters else {}

    def _is_used_elsewhere(self, prior: DensityTerm, all_terms: list[Terms]) -> bool:
        """Tell whether any other term, any bound or its own prior reads the parameter of `prior`."""
        other_terms = [np.setdiff1d(terms.nodes, prior.log_density) for terms in all_terms]
        bounds = [bound for sides in self._names.bounds.values() for bound in sides.values()]
        is_read = self.dag.ancestors(*other_terms, *bounds, *prior.distribution.arguments)
        return bool(is_read[prior.variate].any())

    # Truncation

    def _truncate(self, terms: Terms) -> bool:
        """Truncate the rows that subtracted tails normalise, and return whether there are any."""
        dag = self.dag
        tail = self._as_tail_by_row(terms)
        if tail is None:
            return False
        side = LOWER if tail.is_upper else UPPER  # The tail is the part that is kept.
        limits, distribution = read_density(dag, tail.nodes)
        matches = self._rows_truncated_by(
            distribution, limits, side, self._sites(terms)[0].statement
        )
        if tail.is_upper and distribution.base.is_discrete:  # Stan's lccdf leaves out the limit.
            limits = dag.apply("add", limits, ONE)
        # One for each of `limits`. Below, `tail_of_row` is −1 for a row that none of them truncates.
        log_tails = terms.nodes.repeat(np.abs(terms.weights).astype(int))
        for density, tail_of_row in matches:
            has_tail = tail_of_row >= 0
            row_limits = np.where(
                has_tail, limits[tail_of_row], density.distribution.truncation[side]
            )
            normaliser = np.where(has_tail, log_tails[tail_of_row], ZERO)
            densities = self.observed if density in self.observed else self.priors
            densities[densities.index(density)] = replace(
                density,
                distribution=density.distribution.truncated(side, row_limits),
                log_density=dag.apply("sub", density.log_density, normaliser),
            )
        return bool(matches)

    def _rows_truncated_by(
        self, distribution: RowDistribution, limits: Array, side: int, statement: Tree
    ) -> _TailsOfRows:
        """Return the density terms that tails of this distribution, from this statement, normalise.

        With delayed entry, one statement truncates both the rows that were seen and the censored.

        Only terms that still have a row with no limit on this `side` are candidates. It is empty if none
        fits.
        """
        inputs = self._inputs_of(distribution)
        candidates = [
            term
            for term in (*self.observed, *self.priors)
            if term.distribution.family == distribution.family
            and np.isin(term.distribution.truncation[side], (MINUS_INFINITY, INFINITY)).any()
        ]

        def unlikeness(term: DensityTerm) -> tuple[bool, bool]:
            return term.statement is not statement, self._inputs_of(term.distribution) != inputs

        of_equal_size = [term for term in candidates if term.log_density.size == limits.size]
        best = min(of_equal_size, key=unlikeness, default=None)
        row_for_row = [] if best is None else [(best, np.arange(limits.size))]
        if best is not None and best.statement is statement:
            return row_for_row
        observed = [term for term in candidates if term in self.observed]
        return (
            self._matched_by_position(observed, limits)
            or row_for_row
            or self._matched_in_order(observed, limits.size)
        )

    def data_nodes(self, density: DensityTerm) -> Array:
        """Return the program's node for each row of a response. A censored row's is its limit."""
        rows = density.variate.ravel().tolist()
        return np.array([self.limit_of_censored_row.get(row, row) for row in rows])

    def _matched_by_position(self, densities: list[DensityTerm], limits: Array) -> _TailsOfRows:
        """Pair y[n] with the limit entry[n], where the two variables have the same shape."""
        holder = self._names.holder(limits, "data", "transformed data")
        if holder is None or np.unique(limits).size < limits.size:
            return []
        tail_at = np.full(holder.nodes.size, -1)
        tail_at[holder.positions(limits)] = np.arange(limits.size)
        for response in self._responses:
            if response.nodes.shape != holder.nodes.shape:
                continue
            matches = []
            for density in densities:
                rows = self.data_nodes(density)
                tail_of_row = tail_at[response.positions(rows)]
                if response.holds(rows) and np.any(tail_of_row >= 0):
                    matches.append((density, tail_of_row))
            if sum(np.sum(tail_of_row >= 0) for _, tail_of_row in matches) == limits.size:
                return matches
        return []

    def _matched_in_order(self, densities: list[DensityTerm], n_tails: int) -> _TailsOfRows:
        """Pair the rows of all the densities, in the order of the data, with as many tails."""
        sizes = [density.log_density.size for density in densities]
        if sum(sizes) != n_tails:
            return []
        rows = np.concatenate([self.data_nodes(density) for density in densities])
        ranks = np.argsort(np.argsort(rows, kind="stable"))
        return list(zip(densities, np.split(ranks, np.cumsum(sizes)[:-1]), strict=True))


def _not_empty(all_terms: list[Terms]) -> list[Terms]:
    return [terms for terms in all_terms if terms.nodes.size]
