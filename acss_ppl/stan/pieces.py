"""Groups the claims into the variables of a PyMC model.

Entries of one Stan variable that follow different families become several, such as "beta[1]" and "beta[2:4]".
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.claims import Claims
from acss_ppl.stan.laws import Claim, RowLaw, Site, joined
from acss_ppl.stan.names import Declared, Namespace, rectangle, subscripts
from acss_ppl.stan.nodes import KNOWN, UNKNOWN, ScalarGraph
from acss_ppl.stan.series import Series
from acss_ppl.stan.support import (
    Bounds,
    has_known_location,
    on_the_datas_circle,
    truncated_at_its_location,
)
from acss_ppl.stan.terms import Terms
from acss_ppl.stan.text import NoDistribution, NotRead, ProgramText

PLAIN_TYPES = ("real", "vector", "row_vector", "matrix")
_ENDS_AMONG_ARGUMENTS = {
    "binomial": 1,
    "beta_binomial": 1,
    "pareto": 1,
    "uniform": 2,
    "discrete_range": 2,
}
"""How many of a family's first arguments are ends of its support."""


@dataclass(frozen=True, eq=False)
class VariablePiece:
    name: str
    nodes: Array
    variable: Declared | None
    axes: list[Array] | None
    """Its indexes on each axis of the variable, if it is a rectangular part."""
    law: RowLaw | None = None
    """None for a flat prior."""
    terms: Array | None = None
    sites: tuple[Site, ...] = ()
    series: Series | None = None
    bounds: Bounds | None = None
    """Of a response: its declared support, as the program has its values."""

    def as_rest(self) -> Terms:
        assert self.terms is not None
        count = self.terms.size
        return Terms(self.terms, np.ones(count), np.arange(count), self.sites[0][1])


def _piece(
    name: str, claim: Claim, variable: Declared | None, places: Array, is_alone: bool
) -> VariablePiece:
    """`places` are the flat places of the claim's variate in its variable."""
    order = np.argsort(places.reshape(len(places), -1)[:, 0])
    claim, places = claim[order], places[order]
    is_in_order = variable is not None and np.all(np.diff(places.ravel()) > 0)
    axes = rectangle(places.ravel(), variable.nodes.shape) if variable and is_in_order else None
    rows = places.shape[:1]
    if variable and axes is not None:
        # An axis on which one entry was picked goes, as it does in Stan.
        lengths = [
            len(a) for a, n in zip(axes, variable.nodes.shape, strict=True) if len(a) > 1 or n == 1
        ]
        rank = places.ndim - 1
        if tuple(lengths[len(lengths) - rank :]) == places.shape[1:]:
            rows = tuple(lengths[: len(lengths) - rank])
        else:
            axes = None
    if not is_alone:
        name += subscripts(axes if axes is not None else [np.sort(places.ravel())])

    def reshaped(nodes: Array) -> Array:
        return nodes.reshape(rows + nodes.shape[1:])

    return VariablePiece(
        name,
        reshaped(claim.variate),
        variable,
        axes,
        claim.law.map(reshaped),
        claim.terms,
        claim.sites,
    )


def _merged(claims: list[Claim]) -> list[Claim]:
    by_key: dict[tuple, list[Claim]] = {}
    for claim in claims:
        by_key.setdefault((claim.variate.shape[1:], claim.law.key()), []).append(claim)
    return [joined(own) for own in by_key.values()]


def _with_series(nodes: ScalarGraph, piece: VariablePiece) -> VariablePiece | None:
    """None if it reads itself in no order."""
    if (
        piece.law is None
        or piece.law.form == "own"
        or not nodes.ancestors(*piece.law.nodes())[piece.nodes].any()
    ):
        return piece
    series = Series.find(nodes, piece.nodes, piece.law)
    return None if series is None else replace(piece, series=series)


def observed_pieces(claims: Claims, names: Namespace, text: ProgramText) -> list[VariablePiece]:
    nodes = claims.dag
    groups: dict[str, list[Claim]] = {}
    variables: dict[str, Declared | None] = {}
    place_of = np.full(nodes.size, -1)
    censored = [claim for claim in claims.observed if int(claim.variate.flat[0]) in claims.places]
    for claim in (claim for claim in claims.observed if claim not in censored):
        for name, variable, part, places in _by_variable(claim, names, text):
            groups.setdefault(name, []).append(part)
            variables[name], place_of[part.variate] = variable, places
    for claim in censored:
        limits = np.array([claims.places[row] for row in claim.variate.tolist()])
        hosts = [
            name for name, own in groups.items() if any(c.law.key() == claim.law.key() for c in own)
        ]
        holders = [name for name in hosts if (v := variables[name]) and v.holds(limits)]
        if not holders and len(hosts) != 1:
            raise NotRead(
                "these censored rows could be of several responses", claim.sites[0][1].start
            )
        name = (holders or hosts)[0]
        variable = variables[name]
        if variable and holders and np.unique(limits).size == limits.size:
            place_of[claim.variate] = variable.find(limits)[0]
        else:  # They follow the rows that were seen.
            end = max(
                variable.nodes.size if variable else 0,
                *(place_of[c.variate].max() + 1 for c in groups[name]),
            )
            place_of[claim.variate] = end + np.arange(limits.size)
        groups[name].append(claim)
    pieces = []
    for name, own in groups.items():
        position = own[-1].sites[0][1].start
        places = np.concatenate([place_of[claim.variate].ravel() for claim in own])
        if np.unique(places).size < places.size:
            raise NoDistribution(
                f"an entry of {name} is given a distribution more than once", position
            )
        for claim in (merged := _merged(own)):
            piece = _piece(name, claim, variables[name], place_of[claim.variate], len(merged) == 1)
            try:
                piece = _over_its_support(claims, piece)
            except NotRead as error:
                error.position = position
                raise
            if (found := _with_series(nodes, piece)) is None:
                raise NoDistribution(
                    f"rows of {name} read the data of the same or of later rows, so this describes "
                    "no way of generating data",
                    position,
                )
            pieces.append(found)
    return pieces


def _over_its_support(claims: Claims, piece: VariablePiece) -> VariablePiece:
    """Return a response with its declared bounds, and the law that the program gives it there."""
    nodes, law, variable = claims.dag, piece.law, piece.variable
    assert law is not None
    bounds = claims.support.bounds_of(np.array(piece.nodes))
    if law.form == "own":
        return replace(piece, bounds=bounds)
    _refuse_support_from_the_data(nodes, law)
    # A factor such as Phi(3 * y) leaves the likelihood as it is, yet skews a centred distribution.
    is_as_passed = variable is not None and variable.block == "data" and variable.holds(piece.nodes)
    is_centred = is_as_passed and has_known_location(nodes, law)
    if is_centred and nodes.ancestors(*claims.support.other_terms)[piece.nodes].any():
        raise NotRead(f"a further term changes the density of {piece.name}")
    law = truncated_at_its_location(nodes, law, bounds)
    return replace(piece, law=on_the_datas_circle(nodes, law, piece.nodes, bounds), bounds=bounds)


def _refuse_support_from_the_data(nodes: ScalarGraph, law: RowLaw) -> None:
    """Refuse an end of the support such as max(y): the data would reach it, and no copy need."""
    for part in law.parts:
        _refuse_support_from_the_data(nodes, part)
    ends = [*law.limits[:2], *law.arguments[: _ENDS_AMONG_ARGUMENTS.get(law.family, 0)]]
    ends = [end[nodes.status[end] == KNOWN] for end in ends]
    if nodes.summaries and ends and nodes.ancestors(*ends)[np.concatenate(nodes.summaries)].any():
        raise NoDistribution(
            "the range of this distribution is made from the response itself, so it describes no "
            "way of generating data. Give limits that were known beforehand, or make them parameters"
        )


def _by_variable(
    claim: Claim, names: Namespace, text: ProgramText
) -> Iterator[tuple[str, Declared | None, Claim, Array]]:
    left = np.ones(len(claim.variate), bool)
    for variable in names.of("data", "transformed data"):
        places, is_own = variable.find(claim.variate)
        if (rows := left & is_own.reshape(left.size, -1).all(axis=1)).any():
            yield variable.name, variable, claim[rows], places[rows]
            left &= ~rows
    if left.any():  # An expression, such as log(y).
        call, statement = claim.sites[0]
        origins = names.origins(claim.variate[left])
        source = names.holder(origins, "data") if origins.min() >= 0 else None
        if source is None:
            raise NotRead("this response must be a variable of its own", statement.start)
        variate = text.between(call.parts[0].start, call.parts[0].end) if call else source.name
        written = re.sub(r"\[.*\]", "", variate)
        name = (
            written.replace("/", "÷") if written != source.name else f"{source.name}, transformed"
        )
        yield name, source, claim[left], source.find(origins)[0]


def parameter_pieces(claims: Claims, names: Namespace) -> tuple[list[VariablePiece], list[Terms]]:
    """With the priors that cannot be any variable's own."""
    nodes, pieces, rest = claims.dag, [], []
    left = list(claims.priors)
    for variable in names.of("parameters"):
        own, others = [], []
        for claim in left:
            is_own = variable.find(claim.variate)[1].reshape(len(claim.variate), -1)
            rows = np.asarray(is_own.all(axis=1))
            own += [claim[rows]] if rows.any() else []
            others += [] if rows.all() else [claim[~rows]]
        left = others
        for claim in _merged(own):
            is_whole = claim.variate.size == variable.nodes.size
            pieces.append(
                _piece(variable.name, claim, variable, variable.find(claim.variate)[0], is_whole)
            )
    for claim in _merged(left):  # Each row holds entries of several parameters.
        holder = names.holder(claim.variate, "transformed parameters")
        members = ", ".join(
            v.name for v in names.of("parameters") if v.find(claim.variate)[1].any()
        )
        is_whole = holder is not None and holder.nodes.size == claim.variate.size
        places = holder.find(claim.variate)[0] if holder and is_whole else claim.variate
        pieces.append(
            _piece(
                holder.name if holder and is_whole else members,
                claim,
                holder if is_whole else None,
                places,
                True,
            )
        )
    kept: list[VariablePiece] = []
    for piece in pieces:
        found = _with_series(nodes, piece)
        if found is None or not _suits(nodes, found, names) or _closes_a_cycle(nodes, found, kept):
            rest.append(piece.as_rest())
        else:
            kept.append(found)
    has_prior = np.zeros(nodes.size, bool)
    for piece in kept:
        has_prior[piece.nodes] = True
    for prior, _ in claims.integrated:
        has_prior[prior.variate] = True
    for variable in names.of("parameters"):
        if (places := np.flatnonzero(~has_prior[variable.nodes])).size:
            kept.append(_flat_piece(variable, places))
    return kept, rest


def _flat_piece(variable: Declared, places: Array) -> VariablePiece:
    axes, nodes = rectangle(places, variable.nodes.shape), variable.nodes.ravel()[places]
    if places.size == variable.nodes.size:
        return VariablePiece(variable.name, variable.nodes, variable, axes)
    shape = nodes.shape if axes is None else tuple(len(axis) for axis in axes if len(axis) > 1)
    return VariablePiece(
        variable.name + subscripts(axes or [places]), nodes.reshape(shape), variable, axes
    )


def _suits(nodes: ScalarGraph, piece: VariablePiece, names: Namespace) -> bool:
    """Whether its law can be kept within the constraints of its entries."""
    assert piece.law is not None
    members = [v for v in names.of("parameters") if v.find(piece.nodes)[1].any()]
    if any(v.type.name not in PLAIN_TYPES for v in members):
        is_whole = len(members) == 1 and np.array_equal(piece.nodes, members[0].nodes)
        return is_whole and piece.series is None
    if piece.law.family == "von_mises":  # Stan's is periodic, and PyMC's ends at ±π.
        ends = [nodes.value[end] for v in members for end in names.bounds[v.name].values()]
        if any(np.any(np.abs(end) > np.pi) for end in ends) or len(ends) % 2:
            return False
    is_simple = piece.series is None and not piece.law.rank
    is_bounded = any(names.bounds[v.name] for v in members)
    return piece.law.family != "dirichlet" and (is_simple or not is_bounded)


def _closes_a_cycle(nodes: ScalarGraph, piece: VariablePiece, others: list[VariablePiece]) -> bool:
    def parents(child: VariablePiece) -> list[VariablePiece]:
        assert child.law is not None
        if all(np.all(nodes.status[x] < UNKNOWN) for x in child.law.nodes()):
            return []
        reads = nodes.ancestors(*child.law.nodes())
        return [p for p in (piece, *others) if p is not child and reads[p.nodes].any()]

    seen, stack = set(), parents(piece)
    while stack:
        if (parent := stack.pop()) is piece:
            return True
        if parent not in seen:
            seen.add(parent)
            stack += parents(parent)
    return False
