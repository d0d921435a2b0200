"""Takes a program and its data to a PyMC model that has been proved.

A first run treats all the data as known, and shows which of them are responses. That gives a few
guesses at how to read the program. For each it is run again, with nothing decided by the responses'
values, and a model is assembled. The first model that passes its proof is the reading.
"""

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
from acss_ppl.stan.assembly import NO_RESPONSE, Assembly
from acss_ppl.stan.columns import ColumnNames
from acss_ppl.stan.data_view import view_of
from acss_ppl.stan.distributions import split_name
from acss_ppl.stan.names import Namespace
from acss_ppl.stan.nodes import UNKNOWN, ScalarGraph
from acss_ppl.stan.proof import Reference, prove
from acss_ppl.stan.row_distributions import Site
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.support import Bounds
from acss_ppl.stan.syntax import Syntax, Tree
from acss_ppl.stan.text import DataRefused, NoDistribution, NotRead, PastLimit, ProgramText

NO_PARAMETERS = "The Stan program has no parameters, so there is nothing to condition on."
_BLOCKS = ("data", "transformed data", "parameters", "transformed parameters", "model")
_MAX_CUSTOM_GUESSES = 4
"""How many variables are tried as having a custom density. Each costs a run and a proof."""
_MAX_SHIFTS = 10
"""How many addends are looked through in a variate such as `y - a - b * x`."""
_MIN_INDEXING_SHARE = 0.5
"""Data may be a categorical response if more than this share of their entries serve as indexes."""


@dataclass(frozen=True)
class SamplingStatement:
    """A statement that gives a variable its distribution, as it is written.

    For a mixture or a custom density, only the first three attributes are known.

    Attributes
    ----------
    file
        The included file that holds it, or "" for the program's own.
    distribution
        The family, without `_lpdf` or `_lpmf`. That of a censored row keeps its `_lccdf` or `_lcdf`.
    """

    file: str
    line: int
    text: str
    variate: str = ""
    distribution: str = ""
    arguments: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class IndexMap:
    """Where a PyMC variable's entries lie among some of the program's variables.

    `positions` index those `variables`, flattened and laid end to end. `origin` is what Stan calls
    the category, or the angle, that PyMC calls 0.
    """

    variables: tuple[str, ...]
    positions: Array
    origin: float = 0

    def to_pymc(self, values: Mapping[str, Array], batch_shape: tuple[int, ...] = ()) -> Array:
        """Return the PyMC variable's values from the program's, which start with `batch_shape`."""
        flat = [values[name].reshape(*batch_shape, -1) for name in self.variables]
        return np.concatenate(flat, -1)[..., self.positions] - self.origin


@dataclass(frozen=True, eq=False)
class StanReading:
    """A proved PyMC model, and how it corresponds to the program.

    Attributes
    ----------
    tested
        The model's observed variables that the user asked for.
    held
        Those by whose values the reading may have decided something, such as which rows exist.
    responses
        For each observed variable, the name of the program's variable.
    shapes
        The shapes of the program's variables.
    index_maps
        One for each free variable, and for each observed one that is a part of some data.
    view
        The way back from the observed variables to the data as they were passed.
    statements
        The statements of each of the model's variables. A flat prior has none.
    indexes
        For each length of an axis, the data that index such axes, with the variables that each indexes.
    notes
        Remarks on the reading, for the report.
    points
        Values of the program's parameters at which the density is finite.
    one_step_predictions
        Each observed variable as it is drawn when the responses that it reads are held at the data. It
        is empty if the program has no generated quantities to compare them with.
    bounds
        The declared support of each observed variable, in PyMC's values.
    """

    model: pm.Model
    tested: tuple[str, ...]
    held: tuple[str, ...]
    responses: dict[str, str]
    shapes: dict[str, tuple[int, ...]]
    index_maps: dict[str, IndexMap]
    view: DataView
    statements: dict[str, tuple[SamplingStatement, ...]]
    indexes: dict[int, dict[str, set[str]]]
    notes: tuple[str, ...]
    points: list[dict[str, Array]]
    one_step_predictions: dict[str, Graph]
    bounds: dict[str, Bounds]


@dataclass(frozen=True)
class _Guess:
    """One way to read a program.

    Of its `responses`, those that are `symbolic` may decide no index and no control flow. The density
    of `custom` is taken as it is written.
    """

    responses: list[str]
    symbolic: list[str]
    custom: str | None = None


def read_program(
    text: ProgramText,
    syntax: Syntax,
    data: Mapping[str, Array],
    observed: Sequence[str] | None,
    column_names: ColumnNames,
) -> StanReading:
    """Return the first reading that passes its proof, or raise the first guess's `NotRead`.

    `observed` names the data to test, and by default all the responses are.
    """
    failures = []
    try:
        run = Execution(syntax, data).run_blocks(*_BLOCKS)
        names = Namespace(run)
        if not names.in_blocks("parameters"):
            raise ModelError(NO_PARAMETERS)
        reference = Reference(text, syntax, data)
        responses = _find_responses(run, names, observed)
        if not responses:
            failures.append(NotRead(NO_RESPONSE))
        for guess in _guesses(run, names, responses, observed):
            try:
                return _read_as(guess, reference, observed, column_names)
            except (PastLimit, NoDistribution):
                raise
            except NotRead as error:
                failures.append(error)
    except RecursionError as error:
        raise NotRead("an expression is too long") from error
    _refuse_missing_values(run, names)
    raise failures[0]


def _refuse_missing_values(run: Execution, names: Namespace) -> None:
    """Name a NaN in the data as the cause, since it would make every proof fail."""
    is_used = run.dag.ancestors(*(increment.nodes for increment in run.increments))
    for variable in names.in_blocks("data"):
        if np.any(is_used[variable.nodes] & np.isnan(run.dag.value[variable.nodes])):
            raise DataRefused(
                f"{variable.name!r} has missing values (NaN) that the model reads. Drop those rows"
            )


# Guessing the responses


def _guesses(
    run: Execution, names: Namespace, responses: list[str], observed: Sequence[str] | None
) -> list[_Guess]:
    """List the readings to try, in order: which data are responses, and which keeps a custom density."""
    if not responses:
        candidates = _possible_responses(run, names)[:_MAX_CUSTOM_GUESSES]
        return [_Guess([name], [name], custom=name) for name in candidates]
    guesses = [_Guess(responses, responses)]
    if observed is not None:  # The other responses may say which of its rows exist.
        named = _sources_of_named(run.dag, names, observed)
        if set(named) < set(responses):
            guesses.append(_Guess(responses, named))
    guesses += [_Guess(responses, responses, name) for name in responses[:_MAX_CUSTOM_GUESSES]]
    return guesses


def _find_responses(run: Execution, names: Namespace, observed: Sequence[str] | None) -> list[str]:
    """Return the data that are the variate of some density, and those that the user named."""
    by_call: dict[Tree, list[Array]] = {}
    for nodes, call in run.variates:
        by_call.setdefault(call, []).append(nodes.ravel())
    responses = []
    for call, parts in by_call.items():
        variate = np.concatenate(parts)
        sources = _sources(run.dag, names, variate)
        responses += sources
        # Transformed data that no entry of the data gives, such as a count, are a response themselves.
        written = next((tree.word for tree in call.parts[0].walk() if tree.form == "name"), "")
        variable = None if sources else names.variables.get(written)
        if variable and variable.block == "transformed data" and variable.holds(variate):
            responses.append(variable.name)
    responses += _sources_of_named(run.dag, names, observed or ())
    return list(dict.fromkeys(responses))


def _sources_of_named(dag: ScalarGraph, names: Namespace, observed: Sequence[str]) -> list[str]:
    return [
        source
        for name in observed
        for source in _sources(dag, names, names.variables[name].nodes) or [name]
    ]


def _sources(dag: ScalarGraph, names: Namespace, variate: Array) -> list[str]:
    """Return the names of the data that a variate is made from, entry by entry, or none if it is not."""
    nodes = np.unique(variate)
    for _ in range(_MAX_SHIFTS):
        # Where a node reads a parameter, as y − a does, its left operand takes its place.
        unknown = nodes[dag.status[nodes] == UNKNOWN]
        left_operands = [
            dag.inputs(unknown[mask])[0]
            for mask in dag.masks_by_kind(unknown)
            if dag.operation_name(unknown[mask]) in ("add", "sub")
        ]
        if not left_operands:
            break
        nodes = np.unique(np.concatenate([np.setdiff1d(nodes, unknown), *left_operands]))
    nodes = nodes[dag.status[nodes] < UNKNOWN]
    if not nodes.size:
        return []
    # The entry of the data that each node is a function of, or −1.
    origins = names.origins(nodes)
    if origins.min() < 0:
        return []
    return [data.name for data in names.in_blocks("data") if data.contains(origins).any()]


def _possible_responses(run: Execution, names: Namespace) -> list[str]:
    """Return what may be the response where no density is called: y, or w in log(p[n, w[n]])."""
    indexes = np.concatenate([np.zeros(0, int), *(nodes.ravel() for nodes in run.indexes)])
    candidates = [
        data
        for data in names.in_blocks("data")
        if data.name.lower() == "y"
        or (data.nodes.size > 1 and np.mean(np.isin(data.nodes, indexes)) > _MIN_INDEXING_SHARE)
    ]
    candidates.sort(key=lambda data: (data.name.lower() != "y", -data.nodes.size))
    return [data.name for data in candidates]


# Reading by one guess


def _read_as(
    guess: _Guess, reference: Reference, observed: Sequence[str] | None, column_names: ColumnNames
) -> StanReading:
    """Run the program under one `guess` of its responses, build the PyMC model, and prove it."""
    text = reference.text
    # Each guess gets a new run, since assembling a model changes the run's graph in place.
    run = Execution(reference.syntax, reference.data, guess.symbolic).run_blocks(*_BLOCKS)
    has_replicates = bool(reference.syntax.statements("generated quantities"))
    try:
        with pytensor_flags(**DOUBLE_CONSTANTS), quietly():
            assembly = Assembly(
                run, text, responses=guess.responses, custom=guess.custom, column_names=column_names
            )
            points = prove(assembly, reference)
            assembly.add_deterministics()
            assembly.jitter_mixture_starts()
            predictions = assembly.one_step_predictions() if has_replicates else {}
    except (NotRead, RecursionError):
        raise
    except Exception as error:  # However PyMC fails, the program's replicates may still serve.
        raise NotRead(f"its model cannot be built ({error})") from error

    tested = _tested(assembly, observed)
    untested = tuple(spec.name for spec in assembly.observed if spec.name not in tested)
    view = view_of(assembly, observed or ())
    return StanReading(
        model=assembly.model,
        tested=tested,
        held=untested if guess.symbolic != guess.responses else (),
        responses={spec.name: spec.variable.name for spec in assembly.observed if spec.variable},
        shapes={name: variable.nodes.shape for name, variable in assembly.names.variables.items()},
        index_maps=dict(_index_maps(assembly)),
        view=view,
        statements={
            spec.name: tuple(_statement(text, site) for site in spec.sites)
            for spec in (*assembly.observed, *assembly.parameters)
        },
        indexes=assembly.writer.indexes,
        notes=tuple(_notes(assembly, view)),
        points=points,
        one_step_predictions=predictions,
        bounds={
            spec.name: Bounds(spec.bounds.lower - spec.origin, spec.bounds.upper - spec.origin)
            for spec in assembly.observed
            if spec.bounds is not None
        },
    )


def _tested(assembly: Assembly, observed: Sequence[str] | None) -> tuple[str, ...]:
    """Return the model's observed variables that are, or are made from, the named data."""
    if observed is None:
        return tuple(spec.name for spec in assembly.observed)
    tested = []
    for name in observed:
        nodes = assembly.names.variables[name].nodes
        matches = [
            spec.name
            for spec in assembly.observed
            if np.isin(spec.nodes, nodes).any()
            or np.isin(assembly.names.origins(spec.nodes), nodes).any()
        ]
        if not matches:
            raise ModelError(
                f"observed names {name!r}, but the Stan program gives a distribution only to "
                f"{listed(spec.name for spec in assembly.observed)}."
            )
        tested += matches
    return tuple(dict.fromkeys(tested))


def _index_maps(assembly: Assembly) -> Iterator[tuple[str, IndexMap]]:
    """Yield each PyMC variable's name, and where its entries lie among the Stan variables' entries."""
    for spec in (*assembly.parameters, *assembly.observed):
        if spec in assembly.parameters:
            variables = assembly.names.parameters_among(spec.nodes)
        elif spec.variable and spec.variable.holds(spec.nodes):
            variables = [spec.variable]
        else:
            continue
        flat = np.concatenate([variable.nodes.ravel() for variable in variables])
        order = np.argsort(flat)
        positions = order[np.searchsorted(flat[order], spec.nodes)]
        names = tuple(variable.name for variable in variables)
        yield spec.name, IndexMap(names, positions, spec.origin)


def _statement(text: ProgramText, site: Site) -> SamplingStatement:
    """Return the file, line and text of a sampling statement, split into its parts if it has a call."""
    call, statement = site
    file, line = text.origin(statement.start)
    written = text.between(statement.start, statement.end)
    if call is None:
        return SamplingStatement(file, line, written)
    variate, *arguments = (text.between(part.start, part.end) for part in call.parts)
    family, part = split_name(call.word) or (call.word, "lpdf")
    distribution = family if part == "lpdf" else call.word
    return SamplingStatement(
        file, line, written, variate=variate, distribution=distribution, arguments=tuple(arguments)
    )


def _notes(assembly: Assembly, view: DataView) -> Iterator[str]:
    """Yield notes on how the tested data differ from the user's, and on summaries of data held fixed."""
    for spec in assembly.observed:
        variable = spec.variable
        if variable is None:
            continue
        if spec.name not in (variable.name, *view.parts):
            yield f"Statistics of your own get {spec.name!r} in place of {variable.name!r}."
        # It also holds a binomial's failures, which fall in a copy as its successes rise.
        if variable.contains(assembly.outcomes.failures).any():
            yield f"Statistics of your own get only the successes in {variable.name!r}."
        elif spec.name == variable.name and spec.nodes.size < variable.nodes.size:
            yield (
                f"Only {spec.nodes.size} of the {variable.nodes.size} entries of {spec.name!r} have a "
                "distribution. The others stay as they are in every copy, and are not tested."
            )
    if assembly.dag.summaries:
        yield (
            "The program uses summaries of the data, such as their mean. Those stayed at the data's "
            "values, as a prior that is scaled to the data would."
        )
