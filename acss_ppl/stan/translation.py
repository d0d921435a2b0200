"""From a program and its data to a PyMC model that has been proved."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import DOUBLE_CONSTANTS
from acss_ppl.base.errors import ModelError, listed, quietly
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.reading.view import DataView
from acss_ppl.stan.assembly import Assembly, origin_of
from acss_ppl.stan.columns import ColumnNames
from acss_ppl.stan.distributions import split_name
from acss_ppl.stan.laws import Site
from acss_ppl.stan.names import Namespace
from acss_ppl.stan.nodes import UNKNOWN
from acss_ppl.stan.passed import view_of
from acss_ppl.stan.proof import Proof, Reference, Rejected
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.support import Bounds
from acss_ppl.stan.syntax import Syntax, Tree
from acss_ppl.stan.text import DataRefused, NoDistribution, NotRead, PastLimit, ProgramText

_BLOCKS = ("data", "transformed data", "parameters", "transformed parameters", "model")
_MOST_GUESSES, _MOST_SHIFTS = 4, 10


@dataclass(frozen=True)
class SamplingStatement:
    """As it is written. For a mixture or a density of the user's own, only the first three are known."""

    file: str
    """The included file that holds it, or "" for the program's own."""
    line: int
    text: str
    variate: str = ""
    distribution: str = ""
    """Without `_lpdf` or `_lpmf`. A censored row's has its `_lccdf` or `_lcdf`."""
    arguments: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Whereabouts:
    """Where a PyMC variable's entries lie among some of the program's variables, flattened end to end."""

    variables: tuple[str, ...]
    places: Array
    origin: float = 0
    """What Stan calls the category, or the angle, that PyMC calls 0."""

    def of(self, values: Mapping[str, Array], outer: tuple[int, ...] = ()) -> Array:
        flat = np.concatenate([values[name].reshape(*outer, -1) for name in self.variables], -1)
        return flat[..., self.places] - self.origin


@dataclass(frozen=True, eq=False)
class StanReading:
    model: pm.Model
    tested: tuple[str, ...]
    """The model's observed variables that were asked for."""
    held: tuple[str, ...]
    """Those by whose values the reading may have decided something, such as which rows exist."""
    responses: dict[str, str]
    """For each observed variable, the program's."""
    shapes: dict[str, tuple[int, ...]]
    """Of the program's variables."""
    entries: dict[str, Whereabouts]
    """Of each free variable, and of each observed one that is a part of some data."""
    view: DataView
    statements: dict[str, tuple[SamplingStatement, ...]]
    """For each variable of the model. A flat prior has none."""
    indexes: dict[int, dict[str, set[str]]]
    """As `Writer` has them."""
    notes: tuple[str, ...]
    points: list[dict[str, Array]]
    """Parameters at which the density is finite."""
    given_the_data: dict[str, Graph]
    """Each observed variable as it is drawn when all that it reads of the responses is held."""
    bounds: dict[str, Bounds]
    """The declared support of each observed variable, as PyMC has its values."""


@dataclass(frozen=True)
class _Guess:
    responses: list[str]
    symbolic: list[str]
    """Those by whose values nothing is decided."""
    own: str | None = None
    """One whose density is taken as it is written."""


def read_program(
    text: ProgramText,
    syntax: Syntax,
    data: Mapping[str, Array],
    observed: Sequence[str] | None,
    column_names: ColumnNames,
) -> StanReading:
    """Raises `NotRead` unless some reading passes its proof."""
    try:
        first = Execution(syntax, data).run_blocks(*_BLOCKS)
        names, failures = Namespace(first), []
        if not names.of("parameters"):
            raise ModelError(
                "The Stan program has no parameters, so there is nothing to condition on."
            )
        reference = Reference(text, syntax, data)
        if responses := _responses(first, names, observed):
            guesses = [_Guess(responses, responses)]
            if observed is not None:  # The others may say which of its rows exist.
                picked = [n for name in observed for n in _sources_of(first, names, name)]
                guesses += [_Guess(responses, picked)] if set(picked) < set(responses) else []
            guesses += [_Guess(responses, responses, own) for own in responses[:_MOST_GUESSES]]
        else:
            guesses = [_Guess([n], [n], n) for n in _candidates(first, names)[:_MOST_GUESSES]]
            failures.append(
                NotRead("no data stand on the left of a sampling statement, or first in a density")
            )
        for guess in guesses:
            try:
                return _proved(reference, guess, observed, column_names)
            except (PastLimit, NoDistribution):
                raise
            except NotRead as error:
                failures.append(error)
    except RecursionError as error:
        raise NotRead("an expression is too long") from error
    used = first.dag.ancestors(*(increment.nodes for increment in first.increments))
    for variable in names.of("data"):
        if np.any(used[variable.nodes] & np.isnan(first.dag.value[variable.nodes])):
            raise DataRefused(
                f"{variable.name!r} has missing values (NaN) that the model reads. Drop those rows"
            )
    raise failures[0]


def _sources(run: Execution, names: Namespace, nodes: Array) -> list[str]:
    """The data that these are made from, entry by entry."""
    own = np.unique(nodes)
    for _ in range(_MOST_SHIFTS):  # As in `y - a - b * x ~ normal(0, s)`.
        unknown = own[run.dag.status[own] == UNKNOWN]
        shifted = [
            run.dag.inputs(unknown[mask])[0]
            for mask in run.dag.masks_by_kind(unknown)
            if run.dag.operation_name(unknown[mask]) in ("add", "sub")
        ]
        if not shifted:
            break
        own = np.unique(np.concatenate([np.setdiff1d(own, unknown), *shifted]))
    own = own[run.dag.status[own] < UNKNOWN]
    if not own.size:
        return []
    origins = names.origins(own)
    if origins.min() >= 0:
        return [v.name for v in names.of("data") if v.find(origins)[1].any()]
    return []


def _sources_of(run: Execution, names: Namespace, name: str) -> list[str]:
    return _sources(run, names, names.all[name].nodes) or [name]


def _responses(run: Execution, names: Namespace, observed: Sequence[str] | None) -> list[str]:
    """The data on the left of a sampling statement or first in a density, and those that were named."""
    by_call: dict[Tree, list[Array]] = {}
    for nodes, call in run.variates:
        by_call.setdefault(call, []).append(nodes.ravel())
    found: list[str] = []
    for call, parts in by_call.items():
        base = next((t.word for t in call.parts[0].walk() if t.form == "name"), "")
        own = _sources(run, names, np.concatenate(parts))
        is_transformed = base in names.all and names.all[base].block == "transformed data"
        is_whole = is_transformed and names.all[base].holds(np.concatenate(parts))
        found += own or [base] * is_whole
    for name in observed or ():
        found += _sources_of(run, names, name)
    return list(dict.fromkeys(found))


def _candidates(run: Execution, names: Namespace) -> list[str]:
    """Where no density is called, the response may be y, or an index as in log(p[n, w[n]])."""
    used = np.concatenate([np.zeros(0, int), *(nodes.ravel() for nodes in run.indexes)])
    candidates = [
        v.name
        for v in names.of("data")
        if v.name.lower() == "y" or (v.nodes.size > 1 and np.mean(np.isin(v.nodes, used)) > 0.5)
    ]
    return sorted(candidates, key=lambda name: (name.lower() != "y", -names.all[name].nodes.size))


def _proved(
    reference: Reference,
    guess: _Guess,
    observed: Sequence[str] | None,
    column_names: ColumnNames,
) -> StanReading:
    run, text = (
        Execution(reference.syntax, reference.data, guess.symbolic).run_blocks(*_BLOCKS),
        reference.text,
    )
    try:
        with pytensor_flags(**DOUBLE_CONSTANTS), quietly():
            assembly = Assembly(run, text, guess.responses, guess.own, column_names)
            try:
                points = Proof(assembly, reference).run(False)
            except Rejected:
                assembly.add_checks()
                points = Proof(assembly, reference).run(True)
            assembly.add_deterministics()
            assembly.part_the_components()
            has_replicates = bool(reference.syntax.statements("generated quantities"))
            given_the_data = assembly.given_the_data() if has_replicates else {}
    except (NotRead, RecursionError):
        raise
    except Exception as error:  # However PyMC fails, the program's replicates may still serve.
        raise NotRead(f"its model cannot be built ({error})") from error
    pieces = (*assembly.observed, *assembly.parameters)
    return StanReading(
        assembly.model,
        (tested := _tested(assembly, observed)),
        tuple(
            piece.name
            for piece in assembly.observed
            if piece.name not in tested and guess.symbolic != guess.responses
        ),
        {piece.name: piece.variable.name for piece in assembly.observed if piece.variable},
        {v.name: v.nodes.shape for v in assembly.names.all.values()},
        dict(_entries(assembly)),
        (view := view_of(assembly, observed or ())),
        {piece.name: tuple(_statement(text, site) for site in piece.sites) for piece in pieces},
        assembly.writer.indexes,
        tuple(_notes(assembly, view)),
        points,
        given_the_data,
        {
            piece.name: Bounds(bounds.lower - origin_of(piece), bounds.upper - origin_of(piece))
            for piece in assembly.observed
            if (bounds := piece.bounds) is not None
        },
    )


def _tested(assembly: Assembly, observed: Sequence[str] | None) -> tuple[str, ...]:
    if observed is None:
        return tuple(piece.name for piece in assembly.observed)
    found = []
    for name in observed:
        nodes = assembly.names.all[name].nodes
        own = [
            piece.name
            for piece in assembly.observed
            if np.isin(piece.nodes, nodes).any()
            or np.isin(assembly.names.origins(piece.nodes), nodes).any()
        ]
        if not own:
            raise ModelError(
                f"observed names {name!r}, but the Stan program gives a distribution only to "
                f"{listed(piece.name for piece in assembly.observed)}."
            )
        found += own
    return tuple(dict.fromkeys(found))


def _entries(assembly: Assembly) -> Iterator[tuple[str, Whereabouts]]:
    for piece in (*assembly.parameters, *assembly.observed):
        if piece in assembly.parameters:
            members = [v for v in assembly.names.of("parameters") if v.find(piece.nodes)[1].any()]
        else:
            members = (
                [piece.variable] if piece.variable and piece.variable.holds(piece.nodes) else []
            )
        if members:
            flat = np.concatenate([v.nodes.ravel() for v in members])
            order = np.argsort(flat)
            places = order[np.searchsorted(flat[order], piece.nodes)]
            yield piece.name, Whereabouts(tuple(v.name for v in members), places, origin_of(piece))


def _statement(text: ProgramText, site: Site) -> SamplingStatement:
    call, statement = site
    known = (*text.origin(statement.start), text.between(statement.start, statement.end))
    if call is None:
        return SamplingStatement(*known)
    variate, *arguments = (text.between(part.start, part.end) for part in call.parts)
    stem, part = split_name(call.word) or (call.word, "lpdf")
    return SamplingStatement(
        *known, variate, stem if part == "lpdf" else call.word, tuple(arguments)
    )


def _notes(assembly: Assembly, view: DataView) -> Iterator[str]:
    nodes = assembly.dag
    for piece in assembly.observed:
        variable = piece.variable
        if variable and piece.name not in (variable.name, *view.parts):
            yield f"Statistics of your own get {piece.name!r} in place of {variable.name!r}."
        if variable and variable.find(assembly.outcomes.failures)[1].any():
            yield f"Statistics of your own get only the successes in {variable.name!r}."
        elif variable and piece.name == variable.name and piece.nodes.size < variable.nodes.size:
            yield (
                f"Only {piece.nodes.size} of the {variable.nodes.size} entries of {piece.name!r} have a "
                "distribution. The others stay as they are in every copy, and are not tested."
            )
    if nodes.summaries:
        yield (
            "The program uses summaries of the data, such as their mean. Those stayed at the data's "
            "values, as a prior that is scaled to the data would."
        )
