"""Turns a PyMC model into graphs of two flat vectors, θ and x. The model is only read.

The vector θ, of shape (d,), holds the free variables on their unconstrained scales, and x, of shape
(n,), holds the tested observed variables. PyMC's joint log density, with its Jacobians, is split as

    log p(x, θ) = Σᵢ rows[i] + held + Σ_name priors[name] + potentials.

The first two terms are the log-likelihood log f(x; θ), and the last two are free of x.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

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
    """A model's log density and random variables, as graphs of the symbolic vectors `theta` and `x`."""

    layout: Layout
    parameters: tuple[Parameter, ...]
    observed: Array
    """The tested data, of shape (n,)."""
    start: Array
    """The model's initial θ, of shape (d,)."""
    theta: Graph
    x: Graph
    rows: Graph
    """The log-likelihood of each tested row."""
    declared_rows: Graph
    """The same as PyMC derives it, before any rewrite of ours."""
    held: Graph
    """The log density of the untested data, and of any parameter whose prior uses the tested data."""
    priors: dict[str, Graph]
    """Each free variable's log prior, with its Jacobian; zero for one that is counted in `held`."""
    potentials: Graph
    """The sum of the Potentials."""
    valid: Graph
    """Whether all of PyMC's parameter checks pass. `rows`, `held`, `priors` and `potentials` omit them."""
    natural: dict[str, Graph]
    """Each free variable, as a graph of θ, on the scale on which the user declared it."""
    random: list[Graph]
    """The tested random variables, given θ and the held data."""
    sources: dict[str, Graph]
    """The free variables of the user's model, by name."""
    in_likelihood: Array
    """Marks the entries of θ that belong to a variable that the likelihood uses."""
    has_recentred_offsets: bool
    """Whether some variable looks like non-centred offsets, even if it was read as declared."""
    fixed: dict[Graph, Graph]
    """The observed variables of the user's model, each with its data as a constant."""
    each_potential: dict[str, Graph]
    """The Potentials by name, before they are summed."""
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
    """Return a model's graphs, or raise a `ModelError` if it cannot be tested.

    Parameters
    ----------
    model
        The PyMC model.
    var_names
        The observed variables to test; None for all. The others are held at their data.
    as_declared
        The variables that keep PyMC's coordinates even if they look like non-centred offsets (see
        `centring.py`). With None, all of them do.
    stand_ins
        Distributions that replace those of some observed variables.
    flat_priors
        The free variables, by name, that lose their priors.
    """
    return _Reader(model, var_names, stand_ins, flat_priors).read(as_declared)


class _Terms(NamedTuple):
    """A model's log density as graphs of θ and x, with one term, not yet summed, for each variable."""

    declared_rows: Graph
    tested: list[Graph]
    held: list[Graph]
    priors: dict[str, Graph]
    potentials: dict[str, Graph]
    natural: dict[Graph, Graph]


class _Reader:
    """The steps of `read_model`, with the variables and the symbolic vectors that they share."""

    def __init__(
        self,
        model: pm.Model,
        var_names: str | Sequence[str] | None,
        stand_ins: Mapping[Graph, Graph],
        flat_priors: Mapping[str, FlatPrior],
    ) -> None:
        self.model = model
        self.tested = declaration.tested_variables(model, var_names)
        self.held = [rv for rv in model.observed_RVs if rv not in self.tested]
        self.free = declaration.free_variables(model)
        declaration.require_a_density(model, self.free)
        self.data = {rv: declaration.observed_values(model, rv) for rv in model.observed_RVs}
        self.distributions = {rv: stand_ins.get(rv, rv) for rv in (*self.tested, *self.held)}
        self.responses = declaration.shared_responses(model, self.tested, self.distributions)

        starts = declaration.starting_values(model, self.free)
        self.starts = dict(zip(self.free, starts, strict=True))
        self.transforms = {rv: model.rvs_to_transforms.get(rv) for rv in self.free}
        self.flat_priors = {rv: flat_priors[rv.name] for rv in self.free if rv.name in flat_priors}
        for rv, flat_prior in self.flat_priors.items():
            if flat_prior.unbounded_start is not None:
                self.starts[rv] = flat_prior.unbounded_start
                self.transforms[rv] = None

        self.theta, self.positions_in_theta = _flat_vector("theta", self.starts)
        self.x, self.positions_in_x = _flat_vector("x", {rv: self.data[rv] for rv in self.tested})
        # PyMC writes its log densities in terms of one value variable for each random one.
        self.values = {rv: model.rvs_to_values[rv] for rv in self.free}
        for rv in self.data:
            self.values[self.distributions[rv]] = self.distributions[rv].type()

    def read(self, as_declared: Collection[str] | None) -> ModelGraphs:
        """Derive the log density in θ and x, sum its parts, and gather the results."""
        scales = scales_of_offsets(
            self.model, {rv: start.shape for rv, start in self.starts.items()}
        )
        recentred = {
            rv: scale
            for rv, scale in scales.items()
            if as_declared is not None and rv.name not in as_declared
        }
        terms = self._terms(self._parameter_values(recentred) | self._data_values())
        _refuse_potentials_of_the_data(terms.potentials, self.x)

        # A prior that uses the tested data is part of their density given θ.
        using_x = {name: term for name, term in terms.priors.items() if self.x in read_by([term])}
        (rows, held, potentials, *priors), valid = prepare(
            [
                _concatenated(terms.tested).astype("float64"),
                _total([*terms.held, *using_x.values()]),
                _total(list(terms.potentials.values())),
                *(_total([] if name in using_x else [term]) for name, term in terms.priors.items()),
            ],
            self.theta,
        )
        fixed = {rv: pt.constant(values) for rv, values in self.data.items()}
        return ModelGraphs(
            layout=self._layout(terms.tested),
            parameters=tuple(self._parameter(rv) for rv in self.free),
            observed=np.concatenate([self.data[rv].ravel() for rv in self.tested]).astype(float),
            start=self._start(recentred),
            theta=self.theta,
            x=self.x,
            rows=rows,
            declared_rows=terms.declared_rows,
            held=held,
            priors=dict(zip(terms.priors, priors, strict=True)),
            potentials=potentials,
            valid=valid,
            natural={rv.name: graph for rv, graph in terms.natural.items()},
            random=self._random(terms.natural | {rv: fixed[rv] for rv in self.held}),
            sources={rv.name: rv for rv in self.free},
            in_likelihood=self._in_likelihood(),
            has_recentred_offsets=bool(scales),
            fixed=fixed,
            each_potential=terms.potentials,
            prior_terms=terms.priors | {name: _total([]) for name in using_x},
        )

    def _parameter_values(self, recentred: dict[Graph, Graph]) -> dict[Graph, Graph]:
        """Map each free variable's value variable to a graph of θ.

        For the offsets in `recentred`, θ holds offset × scale, and the scale's own entries are logs.
        """
        graphs = {
            rv: part_of(self.theta, self.positions_in_theta[rv], self.starts[rv].shape)
            for rv in self.free
        }
        for rv, scale in recentred.items():
            graphs[rv] = graphs[rv] / pt.exp(graphs[scale])
        return {self.values[rv]: graph for rv, graph in graphs.items()}

    def _start(self, recentred: dict[Graph, Graph]) -> Array:
        """Return the initial θ, in the coordinates of `_parameter_values`."""
        starts = dict(self.starts)
        for rv, scale in recentred.items():
            starts[rv] = starts[rv] * np.exp(starts[scale])
        return np.concatenate([start.ravel() for start in starts.values()])

    def _data_values(self) -> dict[Graph, Graph]:
        """Map each observed value variable to its part of x, or to its data if it is held.

        A pm.Data that is both a tested response and a predictor is mapped to that part of x too.
        """
        graphs = {rv: pt.constant(self.data[rv]) for rv in self.held}
        for rv in self.tested:
            graphs[rv] = part_of(self.x, self.positions_in_x[rv], self.data[rv].shape)
        of_values = {self.values[self.distributions[rv]]: graph for rv, graph in graphs.items()}
        return of_values | {holder: graphs[rv] for holder, rv in self.responses.items()}

    def _terms(self, replacements: dict[Graph, Graph]) -> _Terms:
        """Ask PyMC for each variable's log density, and put `replacements` for the value variables."""
        mapping = {
            "rvs_to_values": self.values,
            "rvs_to_transforms": {rv: self.transforms.get(rv) for rv in self.values},
        }
        logps = transformed_conditional_logp([*self.distributions.values(), *self.free], **mapping)
        for rv, flat_prior in self.flat_priors.items():
            position = len(self.distributions) + self.free.index(rv)
            logps[position] = _without_entries(logps[position], flat_prior.is_flat)
        declared_rows = _concatenated(logps[: len(self.tested)])
        for position, (rv, distribution) in enumerate(self.distributions.items()):
            if isinstance(distribution.owner.op, GARCH11RV):
                arguments = replace_rvs_by_values(distribution.owner.inputs[:4], **mapping)
                length = self.data[rv].shape[-1]
                logps[position] = garch_logp(self.values[distribution], length, *arguments)
        others = replace_rvs_by_values([*self.free, *self.model.potentials], **mapping)

        # One call copies them all, so that they go on sharing their common parts.
        graphs = iter(detached([declared_rows, *logps, *others], replacements))
        return _Terms(
            declared_rows=next(graphs),
            tested=[next(graphs) for _ in self.tested],
            held=[next(graphs) for _ in dict.fromkeys(self.held)],
            priors={rv.name: next(graphs) for rv in self.free},
            natural={rv: next(graphs) for rv in self.free},
            potentials={potential.name: next(graphs) for potential in self.model.potentials},
        )

    def _parameter(self, rv: Graph) -> Parameter:
        """Describe a free variable: its name, its shape and start in θ, and if it is
        transformed or discrete.
        """
        return Parameter(
            rv.name,
            self.starts[rv].shape,
            self.positions_in_theta[rv],
            is_transformed=self.transforms[rv] is not None,
            is_discrete=is_whole(rv),
        )

    def _layout(self, tested_terms: list[Graph]) -> Layout:
        """Describe how the tested variables lie in x.

        Their log densities, `tested_terms`, show their rows.
        """
        blocks = tuple(
            _block(self.model, rv, self.data[rv].shape, self.positions_in_x[rv], term.type.ndim)
            for rv, term in zip(self.tested, tested_terms, strict=True)
        )
        used_dims = {dim for block in blocks for dim in block.dims}
        coords = {
            dim: list(labels)
            for dim, labels in self.model.coords.items()
            if dim in used_dims and labels is not None
        }
        return Layout(blocks, coords)

    def _random(self, given: dict[Graph, Graph]) -> list[Graph]:
        """Return the tested random variables, with the free and the held ones replaced by `given`."""
        distributions = {rv: self.distributions[rv] for rv in self.tested}
        drawn = _with_responses(distributions, self.responses, [*self.free, *self.held])
        return detached(drawn, given)

    def _in_likelihood(self) -> Array:
        """Mark the entries of θ that reach an observed variable, other than through a prior."""
        direct = set(ancestors(self.model.observed_RVs, blockers=self.free))
        sizes = [start.size for start in self.starts.values()]
        return np.repeat([rv in direct for rv in self.free], sizes)


def _flat_vector(name: str, arrays: dict[Graph, Array]) -> tuple[Graph, dict[Graph, int]]:
    """Return a symbolic vector that can hold these arrays end to end, and where each begins in it."""
    positions = {}
    size = 0
    for rv, array in arrays.items():
        positions[rv] = size
        size += array.size
    return pt.vector(name, shape=(size,), dtype="float64"), positions


def _refuse_potentials_of_the_data(potentials: dict[str, Graph], x: Graph) -> None:
    for name, graph in potentials.items():
        if depends_on([graph], x):
            raise ModelError(
                f"The Potential {name!r} depends on the tested data, so the likelihood "
                "is not normalised. Declare the whole density with pm.CustomDist(logp=...)."
            )


def _concatenated(terms: Sequence[Graph]) -> Graph:
    return pt.concatenate([term.ravel() for term in terms])


def _without_entries(log_prior: Graph, is_flat: Array) -> Graph:
    """Return a variable's log prior, with zero in place of the terms of the marked entries."""
    if is_flat.all() or log_prior.type.ndim != is_flat.ndim:
        return pt.constant(0.0, dtype="float64")
    return pt.switch(is_flat, 0.0, log_prior)


def _total(terms: Sequence[Graph]) -> Graph:
    return sum((term.sum() for term in terms), pt.constant(0.0, dtype="float64"))


def _with_responses(
    distributions: dict[Graph, Graph], responses: dict[Graph, Graph], given: list[Graph]
) -> list[Graph]:
    """Return the tested variables, each reading the others' draws where it was declared on their pm.Data.

    `responses` maps each such pm.Data to its variable. The `given` variables are left as they are.
    """
    if not responses:
        return list(distributions.values())
    response_of = responses | {rv: rv for rv in distributions}
    predictors = {
        rv: [v for v in read_by([distribution], given) if v in response_of and v is not rv]
        for rv, distribution in distributions.items()
    }
    parents = {rv: [response_of[v] for v in predictors[rv]] for rv in distributions}
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        raise ModelError(
            f"{listed(rv.name for rv in distributions)} predict one another, so their densities make no "
            "joint one. Test one at a time with var_names."
        ) from error
    unchanged = {v: v for v in given}  # Standing for themselves, they are not copied.
    rebuilt: dict[Graph, Graph] = {}
    for rv in order:
        draws = {
            v: v.type.filter_variable(rebuilt[response_of[v]].astype(v.dtype))
            for v in predictors[rv]
        }
        rebuilt[rv] = graph_replace(distributions[rv], unchanged | draws, strict=False)
    return [rebuilt[rv] for rv in distributions]


def _block(model: pm.Model, rv: Graph, shape: tuple[int, ...], start: int, row_rank: int) -> Block:
    """Describe one tested variable. Its log density has `row_rank` axes; any others lie within a row."""
    return Block(
        name=declaration.name_of(model, rv),
        shape=shape,
        start=start,
        is_discrete=is_whole(rv),
        row_width=math.prod(shape[row_rank:]),
        dims=tuple(model.named_vars_to_dims.get(rv.name, ())),
        missing=declaration.missing_entries(model, rv),
    )
