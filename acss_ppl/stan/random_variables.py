"""Groups the density terms into the random variables of a PyMC model.

A Stan variable whose entries all follow one family becomes one random variable, however many
statements say so. Otherwise it becomes several, such as "beta[1]" and "beta[2:4]".

A `DensityTerm` says that the nodes `variate`, with rows on the first axis, follow a `distribution`;
indexing it picks rows. Distributions with an equal `key()` can be concatenated.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.classification import ClassifiedTarget
from acss_ppl.stan.names import Namespace, StanVariable, rectangle, subscripts
from acss_ppl.stan.nodes import KNOWN, UNKNOWN, ScalarGraph
from acss_ppl.stan.row_distributions import DensityTerm, RowDistribution, Site, concatenate_terms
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
"""The types of parameters that have no constraints other than bounds."""
_ENDS_AMONG_ARGUMENTS = {
    "binomial": 1,
    "beta_binomial": 1,
    "pareto": 1,
    "uniform": 2,
    "discrete_range": 2,
}
"""How many of a family's first arguments are ends of its support."""


@dataclass(frozen=True, eq=False)
class RandomVariableSpec:
    """All that is needed to declare one random variable in PyMC.

    Attributes
    ----------
    nodes
        Its entries, in its shape.
    variable
        The Stan variable that it is a part of, or is made from. None if it spans several parameters.
    axes
        Its indexes on each axis of that variable, if it is a rectangular part.
    distribution, log_density, sites
        As in `DensityTerm`. A flat prior has none.
    series
        How it reads its own earlier entries, if it does.
    bounds
        The declared support of a response, in the program's values.
    """

    name: str
    nodes: Array
    variable: StanVariable | None
    axes: list[Array] | None
    distribution: RowDistribution | None = None
    log_density: Array | None = None
    sites: tuple[Site, ...] = ()
    series: Series | None = None
    bounds: Bounds | None = None

    @property
    def origin(self) -> float:
        """The value of the program's variable at which PyMC's is zero."""
        return 0 if self.distribution is None else self.distribution.origin

    def as_potential(self) -> Terms:
        """Return its density as plain terms of the target, for a prior that PyMC cannot declare."""
        assert self.log_density is not None
        count = self.log_density.size
        return Terms(self.log_density, np.ones(count), np.arange(count), self.sites[0].statement)


def _spec(
    name: str, density: DensityTerm, variable: StanVariable | None, positions: Array, is_alone: bool
) -> RandomVariableSpec:
    """Return a random variable with the rows in the order, and if possible the shape, of `variable`.

    `positions` are the flat positions of the variate there. Unless it `is_alone` in that variable, its
    name gets subscripts.
    """
    order = np.argsort(positions.reshape(len(positions), -1)[:, 0])
    density = density[order]
    positions = positions[order]
    axes, rows_shape = _axes_and_rows_shape(variable, positions)
    if not is_alone:
        name += subscripts(axes if axes is not None else [np.sort(positions.ravel())])

    def reshaped(nodes: Array) -> Array:
        return nodes.reshape(rows_shape + nodes.shape[1:])

    return RandomVariableSpec(
        name,
        nodes=reshaped(density.variate),
        variable=variable,
        axes=axes,
        distribution=density.distribution.map(reshaped),
        log_density=density.log_density,
        sites=density.sites,
    )


def _axes_and_rows_shape(
    variable: StanVariable | None, positions: Array
) -> tuple[list[Array] | None, tuple[int, ...]]:
    """Return the rectangle that some rows fill and their shape in it, or else None and a flat shape."""
    flat_shape = positions.shape[:1]
    if variable is None or not np.all(np.diff(positions.ravel()) > 0):
        return None, flat_shape
    axes = rectangle(positions.ravel(), variable.nodes.shape)
    if axes is None:
        return None, flat_shape
    # An axis on which one entry was picked is dropped, as it is in Stan.
    shape = tuple(
        len(axis)
        for axis, size in zip(axes, variable.nodes.shape, strict=True)
        if len(axis) > 1 or size == 1
    )
    n_row_axes = len(shape) - (positions.ndim - 1)
    if shape[n_row_axes:] != positions.shape[1:]:
        return None, flat_shape
    return axes, shape[:n_row_axes]


def _merged(densities: list[DensityTerm]) -> list[DensityTerm]:
    """Return the density terms, with those of the same family and shape concatenated."""
    by_key: dict[tuple, list[DensityTerm]] = {}
    for density in densities:
        key = (density.variate.shape[1:], density.distribution.key())
        by_key.setdefault(key, []).append(density)
    return [concatenate_terms(alike) for alike in by_key.values()]


def _with_series(dag: ScalarGraph, spec: RandomVariableSpec) -> RandomVariableSpec | None:
    """Return the variable with its `series` if it reads itself, or None if it does so in no order."""
    distribution = spec.distribution
    if distribution is None or distribution.form == "custom":
        return spec
    if not dag.ancestors(*distribution.all_nodes())[spec.nodes].any():
        return spec
    series = Series.find(dag, spec.nodes, distribution)
    return None if series is None else replace(spec, series=series)


def _rows_within(variable: StanVariable, density: DensityTerm) -> Array:
    """Return a mask of the density's rows that lie wholly within a variable."""
    is_entry = variable.contains(density.variate)
    return np.asarray(is_entry.reshape(len(density.variate), -1).all(axis=1))


# Observed variables


@dataclass(eq=False)
class _Response:
    """The density terms of one of the data, or of one expression of it such as log(y)."""

    name: str
    variable: StanVariable
    densities: list[DensityTerm] = field(default_factory=list)


def observed_specs(
    target: ClassifiedTarget, names: Namespace, text: ProgramText
) -> list[RandomVariableSpec]:
    """Return the observed variables. It raises `NoDistribution` if they could generate no data."""
    responses: dict[str, _Response] = {}
    position_of = np.full(target.dag.size, -1)  # For each row's node, within its response.
    censored = []
    for density in target.observed:
        # A censored row is a new node, and a key here. `data_nodes` gives the program's node for its
        # limit.
        if int(density.variate.flat[0]) in target.limit_of_censored_row:
            censored.append(density)
            continue
        for name, variable, part, positions in _split_by_response(density, names, text):
            response = responses.setdefault(name, _Response(name, variable))
            response.variable = variable
            response.densities.append(part)
            position_of[part.variate] = positions
    for density in censored:
        _place_censored_rows(density, target.data_nodes(density), responses, position_of)
    return [
        spec
        for response in responses.values()
        for spec in _specs_of_response(target, response, position_of)
    ]


def _split_by_response(
    density: DensityTerm, names: Namespace, text: ProgramText
) -> Iterator[tuple[str, StanVariable, DensityTerm, Array]]:
    """Yield a name, a variable, the density's rows that are of it, and their flat positions there."""
    is_left = np.ones(len(density.variate), bool)
    for variable in names.in_blocks("data", "transformed data"):
        rows = is_left & _rows_within(variable, density)
        if rows.any():
            yield variable.name, variable, density[rows], variable.positions(density.variate[rows])
            is_left &= ~rows
    if not is_left.any():
        return
    # The variate is an expression, such as log(y), and is named as it is written.
    call, statement = density.sites[0]
    # The entry of the data that each row is a function of, or −1.
    origins = names.origins(density.variate[is_left])
    source = names.holder(origins, "data") if origins.min() >= 0 else None
    if source is None:
        raise NotRead("this response must be a variable of its own", statement.start)
    written = text.between(call.parts[0].start, call.parts[0].end) if call else source.name
    written = re.sub(r"\[.*\]", "", written)
    # A name in a netCDF file may hold no slash.
    name = written.replace("/", "÷") if written != source.name else f"{source.name}, transformed"
    yield name, source, density[is_left], source.positions(origins)


def _place_censored_rows(
    density: DensityTerm, limits: Array, responses: dict[str, _Response], position_of: Array
) -> None:
    """Add censored rows to the response of their family, and record their positions in it.

    Rows whose limits are entries of that response take those entries' places. Others are appended.

    `limits` has the program's node for each row's limit. `responses` and `position_of` are changed in
    place.
    """
    key = density.distribution.key()
    candidates = [
        response
        for response in responses.values()
        if any(other.distribution.key() == key for other in response.densities)
    ]
    holders = [response for response in candidates if response.variable.holds(limits)]
    if not holders and len(candidates) != 1:
        raise NotRead("these censored rows could be of several responses", density.statement.start)
    response = (holders or candidates)[0]
    if holders and np.unique(limits).size == limits.size:
        position_of[density.variate] = response.variable.positions(limits)
    else:
        ends = [position_of[other.variate].max() + 1 for other in response.densities]
        start = max(response.variable.nodes.size, *ends)
        position_of[density.variate] = start + np.arange(limits.size)
    response.densities.append(density)


def _specs_of_response(
    target: ClassifiedTarget, response: _Response, position_of: Array
) -> Iterator[RandomVariableSpec]:
    """Yield the PyMC variables of one response: one for each form of distribution among its entries.

    `position_of` maps a node to its position in the response. It raises if an entry has two distributions,
    or reads its own or a later row.
    """
    name = response.name
    in_text = response.densities[-1].statement.start
    positions = np.concatenate([position_of[d.variate].ravel() for d in response.densities])
    if np.unique(positions).size < positions.size:
        raise NoDistribution(f"an entry of {name} is given a distribution more than once", in_text)
    merged = _merged(response.densities)
    for density in merged:
        is_alone = len(merged) == 1
        spec = _spec(
            name,
            density,
            variable=response.variable,
            positions=position_of[density.variate],
            is_alone=is_alone,
        )
        try:
            spec = _over_its_support(target, spec)
        except NotRead as error:
            error.position = in_text
            raise
        ordered = _with_series(target.dag, spec)
        if ordered is None:
            raise NoDistribution(
                f"rows of {name} read the data of the same or of later rows, so this describes "
                "no way of generating data",
                in_text,
            )
        yield ordered


def _over_its_support(target: ClassifiedTarget, spec: RandomVariableSpec) -> RandomVariableSpec:
    """Return a response with its declared bounds, and the distribution that the program gives it there."""
    dag = target.dag
    distribution = spec.distribution
    variable = spec.variable
    assert distribution is not None
    bounds = target.support.bounds_of(np.array(spec.nodes))
    if distribution.form == "custom":
        return replace(spec, bounds=bounds)
    _refuse_support_from_the_data(dag, distribution)
    # A factor such as Phi(3 * y) leaves the likelihood as it is, yet skews a centred distribution.
    is_as_passed = variable is not None and variable.block == "data" and variable.holds(spec.nodes)
    is_centred = is_as_passed and has_known_location(dag, distribution)
    # `other_terms` are the target's terms that read the response and no parameter, and are no checks.
    if is_centred and dag.ancestors(*target.support.other_terms)[spec.nodes].any():
        raise NotRead(f"a further term changes the density of {spec.name}")
    distribution = truncated_at_its_location(dag, distribution, bounds)
    distribution = on_the_datas_circle(dag, distribution, spec.nodes, bounds)
    return replace(spec, distribution=distribution, bounds=bounds)


def _refuse_support_from_the_data(dag: ScalarGraph, distribution: RowDistribution) -> None:
    """Refuse an end of the support such as max(y): the data would reach it, and no copy need."""
    for component in distribution.components:
        _refuse_support_from_the_data(dag, component)
    n_ends = _ENDS_AMONG_ARGUMENTS.get(distribution.family, 0)
    ends = [*distribution.truncation, *distribution.arguments[:n_ends]]
    if ends and dag.reads_a_summary(*(end[dag.status[end] == KNOWN] for end in ends)):
        raise NoDistribution(
            "the range of this distribution is made from the response itself, so it describes no "
            "way of generating data. Give limits that were known beforehand, or make them parameters"
        )


# Parameters


def parameter_specs(
    target: ClassifiedTarget, names: Namespace
) -> tuple[list[RandomVariableSpec], list[Terms]]:
    """Return the free variables, and the priors that must be Potentials instead.

    Entries that are left with no prior get a flat one.
    """
    dag = target.dag
    specs: list[RandomVariableSpec] = []
    potentials = []
    for candidate in _specs_of_priors(target.priors, names):
        spec = _with_series(dag, candidate)
        if (
            spec
            and _respects_constraints(dag, spec, names)
            and not _closes_a_cycle(dag, spec, specs)
        ):
            specs.append(spec)
        else:
            potentials.append(candidate.as_potential())

    has_prior = np.zeros(dag.size, bool)
    for spec in specs:
        has_prior[spec.nodes] = True
    # These stood for censored values, and were replaced by observed rows. They get no variable at all.
    for integrated in target.integrated:
        has_prior[integrated.prior.variate] = True
    for variable in names.in_blocks("parameters"):
        positions = np.flatnonzero(~has_prior[variable.nodes])
        if positions.size:
            specs.append(_flat_spec(variable, positions))
    return specs, potentials


def _specs_of_priors(priors: list[DensityTerm], names: Namespace) -> Iterator[RandomVariableSpec]:
    """Yield a PyMC variable for each form of prior on each parameter, then for priors that span several."""
    for variable in names.in_blocks("parameters"):
        within = []
        outside = []
        for prior in priors:
            rows = _rows_within(variable, prior)
            if rows.any():
                within.append(prior[rows])
            if not rows.all():
                outside.append(prior[~rows])
        priors = outside
        for prior in _merged(within):
            is_whole = prior.variate.size == variable.nodes.size
            yield _spec(
                variable.name,
                prior,
                variable=variable,
                positions=variable.positions(prior.variate),
                is_alone=is_whole,
            )

    for prior in _merged(priors):  # Each row that is left holds entries of several parameters.
        holder = names.holder(prior.variate, "transformed parameters")
        if holder is not None and holder.nodes.size == prior.variate.size:
            yield _spec(holder.name, prior, holder, holder.positions(prior.variate), is_alone=True)
        else:
            name = ", ".join(variable.name for variable in names.parameters_among(prior.variate))
            # With no variable to give positions, the nodes' own numbers order the rows.
            yield _spec(name, prior, None, prior.variate, is_alone=True)


def _flat_spec(variable: StanVariable, positions: Array) -> RandomVariableSpec:
    """Describe the entries `positions` of a parameter as a variable with no prior, named by subscripts."""
    axes = rectangle(positions, variable.nodes.shape)
    if positions.size == variable.nodes.size:
        return RandomVariableSpec(variable.name, variable.nodes, variable, axes)
    nodes = variable.nodes.ravel()[positions]
    if axes is not None:
        nodes = nodes.reshape([len(axis) for axis in axes if len(axis) > 1])
    name = variable.name + subscripts(axes or [positions])
    return RandomVariableSpec(name, nodes, variable, axes)


def _respects_constraints(dag: ScalarGraph, spec: RandomVariableSpec, names: Namespace) -> bool:
    """Return whether PyMC can keep this prior within the constraints that its entries declare."""
    distribution = spec.distribution
    assert distribution is not None
    members = names.parameters_among(spec.nodes)
    if any(member.type.name not in PLAIN_TYPES for member in members):
        is_whole = len(members) == 1 and np.array_equal(spec.nodes, members[0].nodes)
        return is_whole and spec.series is None
    bounds = [bound for member in members for bound in names.bounds[member.name].values()]
    if distribution.family == "von_mises":  # Stan's is periodic, and PyMC's ends at ±π.
        is_one_sided = len(bounds) % 2 == 1
        if is_one_sided or any(np.any(np.abs(dag.value[bound]) > np.pi) for bound in bounds):
            return False
    can_be_truncated = spec.series is None and not distribution.rank
    return distribution.family != "dirichlet" and (can_be_truncated or not bounds)


def _closes_a_cycle(
    dag: ScalarGraph, spec: RandomVariableSpec, others: list[RandomVariableSpec]
) -> bool:
    """Return whether the prior of `spec` reads a variable whose prior, in the end, reads `spec`."""

    def parents(child: RandomVariableSpec) -> list[RandomVariableSpec]:
        assert child.distribution is not None
        inputs = child.distribution.all_nodes()
        if all(np.all(dag.status[nodes] < UNKNOWN) for nodes in inputs):
            return []
        is_read = dag.ancestors(*inputs)
        return [
            other for other in (spec, *others) if other is not child and is_read[other.nodes].any()
        ]

    seen = set()
    stack = parents(spec)
    while stack:
        ancestor = stack.pop()
        if ancestor is spec:
            return True
        if ancestor not in seen:
            seen.add(ancestor)
            stack += parents(ancestor)
    return False
