"""Turns a PyMC model into graphs of two flat vectors, θ and x. The model is only read."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import GARCH11RV
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.engine.graphs.derivatives import Graph, depends_on, prepare
from acss_ppl.engine.graphs.graphs import detached, part_of, read_by
from acss_ppl.model.reading import declaration
from acss_ppl.model.reading.centring import scales_of_offsets
from acss_ppl.model.reading.families import garch_logp, is_whole
from acss_ppl.model.reading.layout import Block, Layout, Parameter


@dataclass(frozen=True)
class ModelGraphs:
    layout: Layout
    parameters: tuple[Parameter, ...]
    observed: Array
    start: Array
    theta: Graph
    x: Graph
    rows: Graph
    """Log-likelihood of each tested row."""
    declared_rows: Graph
    """The same as PyMC derives it, before any rewrite of ours."""
    held: Graph
    """Log density of the untested data, and of any parameter whose prior uses the tested data."""
    priors: dict[str, Graph]
    potentials: Graph
    valid: Graph
    natural: dict[str, Graph]
    random: list[Graph]
    """The tested random variables, given θ and the held data."""
    sources: dict[str, Graph]
    """The free variables of the user's model, by name."""
    in_likelihood: Array
    """Which entries of θ belong to a variable that the likelihood uses."""
    has_recentred_offsets: bool
    """Whether θ has PyMC's own coordinates, as a posterior's draws do."""
    fixed: dict[Graph, Graph]
    """The observed variables of the user's model, at their data."""
    each_potential: dict[str, Graph]
    prior_terms: dict[str, Graph]
    """The terms that add up to each of `priors`: one for each entry, if the entries are independent."""


@dataclass(frozen=True, eq=False)
class FlatPrior:
    """A request to read a variable with a flat prior in place of its own."""

    is_flat: Array
    """Marks the entries that lose their prior. A multivariate prior goes as a whole."""
    unbounded_start: Array | None = None
    """If given, the variable also loses its transform, and so its bounds, and starts at this value."""


def read_model(
    model: pm.Model,
    var_names: str | Sequence[str] | None,
    as_declared: Collection[str] | None,
    stand_ins: Mapping[Graph, Graph],
    flat_priors: Mapping[str, FlatPrior],
) -> ModelGraphs:
    """The variables in `as_declared` keep PyMC's coordinates even if they look like offsets; all do if
    it is None. `stand_ins` replaces the distribution of some observed variables.
    """
    tested = declaration.tested_variables(model, var_names)
    held = [rv for rv in model.observed_RVs if rv not in tested]
    free = declaration.free_variables(model)
    declaration.require_a_density(model, free)
    data = {rv: declaration.observed_values(model, rv) for rv in model.observed_RVs}
    laws = {rv: stand_ins.get(rv, rv) for rv in (*tested, *held)}
    responses = declaration.shared_responses(model, tested, laws)
    starts = dict(zip(free, declaration.starting_values(model, free), strict=True))
    transforms = {rv: model.rvs_to_transforms.get(rv) for rv in free}
    flattened = {rv: flat_priors[rv.name] for rv in free if rv.name in flat_priors}
    for rv, flat in flattened.items():
        if flat.unbounded_start is not None:
            starts[rv] = flat.unbounded_start
            transforms[rv] = None

    offsets = np.cumsum([0] + [start.size for start in starts.values()])
    data_offsets = np.cumsum([0] + [data[rv].size for rv in tested])
    theta = pt.vector("theta", shape=(int(offsets[-1]),), dtype="float64")
    x = pt.vector("x", shape=(int(data_offsets[-1]),), dtype="float64")
    parameters = tuple(
        Parameter(rv.name, starts[rv].shape, int(offset), transforms[rv] is not None, is_whole(rv))
        for rv, offset in zip(free, offsets, strict=False)
    )
    values = {rv: model.rvs_to_values[rv] for rv in free} | {
        laws[rv]: laws[rv].type() for rv in data
    }
    inputs = {
        values[rv]: part_of(theta, p.start, p.shape) for rv, p in zip(free, parameters, strict=True)
    }
    scales = scales_of_offsets(model, {rv: starts[rv].shape for rv in free})
    for rv, scale in scales.items():
        if as_declared is not None and rv.name not in as_declared:
            inputs[values[rv]] = inputs[values[rv]] / pt.exp(inputs[values[scale]])
            starts[rv] = starts[rv] * np.exp(starts[scale])
    inputs |= {values[laws[rv]]: pt.constant(data[rv]) for rv in held}
    for rv, offset in zip(tested, data_offsets, strict=False):
        inputs[values[laws[rv]]] = part_of(x, int(offset), data[rv].shape)
    inputs |= {holder: inputs[values[laws[rv]]] for holder, rv in responses.items()}

    mapping = {
        "rvs_to_values": values,
        "rvs_to_transforms": {rv: transforms.get(rv) for rv in values},
    }
    terms = transformed_conditional_logp([*laws.values(), *free], **mapping)
    for rv, flat in flattened.items():
        position = len(laws) + free.index(rv)
        terms[position] = _without_entries(terms[position], flat.is_flat)
    declared = pt.concatenate([term.ravel() for term in terms[: len(tested)]])
    for k, (rv, law) in enumerate(laws.items()):
        if isinstance(law.owner.op, GARCH11RV):
            arguments = replace_rvs_by_values(law.owner.inputs[:4], **mapping)
            terms[k] = garch_logp(values[law], data[rv].shape[-1], *arguments)
    extras = replace_rvs_by_values([*free, *model.potentials], **mapping)
    declared_rows, *graphs = detached([declared, *terms, *extras], inputs)
    naturals = dict(zip(free, graphs[len(terms) :], strict=False))
    potentials = dict(
        zip((p.name for p in model.potentials), graphs[len(terms) + len(free) :], strict=True)
    )
    for name, graph in potentials.items():
        if depends_on([graph], x):
            raise ModelError(
                f"The Potential {name!r} depends on the tested data, so the likelihood "
                "is not normalised. Declare the whole density with pm.CustomDist(logp=...)."
            )

    # A prior that uses the tested data is part of their density given θ.
    priors = graphs[len(laws) : len(terms)]
    of_the_data = [term for term in priors if x in read_by([term])]
    prior_terms = {
        rv.name: _total([]) if term in of_the_data else term
        for rv, term in zip(free, priors, strict=True)
    }
    (rows, held_logp, potential_logp, *priors), valid = prepare(
        [
            pt.concatenate([term.ravel() for term in graphs[: len(tested)]]).astype("float64"),
            _total([*graphs[len(tested) : len(laws)], *of_the_data]),
            _total(list(potentials.values())),
            *(_total([] if term in of_the_data else [term]) for term in priors),
        ],
        theta,
    )
    blocks = tuple(
        _block(model, rv, data[rv].shape, int(offset), term.type.ndim)
        for rv, offset, term in zip(tested, data_offsets, graphs, strict=False)
    )
    used = {dim for block in blocks for dim in block.dims}
    coords = {
        dim: list(labels)
        for dim, labels in model.coords.items()
        if dim in used and labels is not None
    }
    direct = set(ancestors(model.observed_RVs, blockers=free))
    fixed = {rv: pt.constant(data[rv]) for rv in data}
    drawn = _with_responses({rv: laws[rv] for rv in tested}, responses, [*free, *held])
    return ModelGraphs(
        layout=Layout(blocks, coords),
        parameters=parameters,
        observed=np.concatenate([data[rv].ravel() for rv in tested]).astype(float),
        start=np.concatenate([start.ravel() for start in starts.values()]),
        theta=theta,
        x=x,
        rows=rows,
        declared_rows=declared_rows,
        held=held_logp,
        priors={rv.name: prior for rv, prior in zip(free, priors, strict=True)},
        potentials=potential_logp,
        valid=valid,
        natural={rv.name: graph for rv, graph in naturals.items()},
        random=detached(drawn, naturals | {rv: fixed[rv] for rv in held}),
        sources={rv.name: rv for rv in free},
        in_likelihood=np.repeat([rv in direct for rv in free], np.diff(offsets)),
        has_recentred_offsets=bool(scales),
        fixed=fixed,
        each_potential=potentials,
        prior_terms=prior_terms,
    )


def _without_entries(log_prior: Graph, is_flat: Array) -> Graph:
    """Return a variable's log prior, with zero in place of the terms of the marked entries."""
    if is_flat.all() or log_prior.type.ndim != is_flat.ndim:
        return pt.constant(0.0, dtype="float64")
    return pt.switch(is_flat, 0.0, log_prior)


def _total(terms: Sequence[Graph]) -> Graph:
    return sum((term.sum() for term in terms), pt.constant(0.0, dtype="float64"))


def _with_responses(
    laws: dict[Graph, Graph], responses: dict[Graph, Graph], given: list[Graph]
) -> list[Graph]:
    """The tested variables, each drawing on the others' draws where it was declared on their pm.Data."""
    if not responses:
        return list(laws.values())
    sources = responses | {rv: rv for rv in laws}
    uses = {
        rv: [v for v in read_by([law], given) if v in sources and v is not rv]
        for rv, law in laws.items()
    }
    try:
        order = list(
            TopologicalSorter({rv: [sources[v] for v in uses[rv]] for rv in laws}).static_order()
        )
    except CycleError as error:
        raise ModelError(
            f"{listed(rv.name for rv in laws)} predict one another, so their densities make no joint one. "
            "Test one at a time with var_names."
        ) from error
    new: dict[Graph, Graph] = {}
    for rv in order:
        draws = {v: v.type.filter_variable(new[sources[v]].astype(v.dtype)) for v in uses[rv]}
        # Standing for themselves, the given variables are not copied.
        new[rv] = graph_replace(laws[rv], {v: v for v in given} | draws, strict=False)
    return [new[rv] for rv in laws]


def _block(model: pm.Model, rv: Graph, shape: tuple[int, ...], start: int, row_rank: int) -> Block:
    return Block(
        declaration.name_of(model, rv),
        shape,
        start,
        is_whole(rv),
        math.prod(shape[row_rank:]),
        tuple(model.named_vars_to_dims.get(rv.name, ())),
        declaration.missing_entries(model, rv),
    )
