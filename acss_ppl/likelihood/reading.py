"""Turns a PyMC or Bambi model into graphs of two flat vectors, θ and x. The model is only read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from acss_ppl.arrays import Array
from acss_ppl.errors import ModelError, listed
from acss_ppl.likelihood.centring import scales_of_offsets
from acss_ppl.likelihood.derivatives import Graph, depends_on, prepare
from acss_ppl.likelihood.layout import Block, Layout, Parameter
from acss_ppl.tape import RandomSource, lower

# Distributions whose values fill no open set, so that no transform here frees them for NUTS.
_ON_A_SURFACE = {
    "dirichlet": "Test the log-ratios of the shares under an MvNormal",
    "wishart": "Test the underlying vectors under an MvNormal",
    "lkjcorr": "Test the underlying vectors under an MvNormal",
    "ZeroSumNormal": "Drop one entry and test the rest under an MvNormal",
}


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
    held: Graph
    """Log-likelihood of the observed variables that are not tested."""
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


def read_model(
    model: pm.Model, var_names: str | Sequence[str] | None, as_declared: Sequence[str]
) -> ModelGraphs:
    """The variables in `as_declared` keep PyMC's coordinates even if they look like offsets."""
    tested = _tested_variables(model, var_names)
    held = [rv for rv in model.observed_RVs if rv not in tested]
    free = _free_variables(model)
    data = {rv: _observed_values(model, rv) for rv in model.observed_RVs}
    starts = dict(zip(free, _starting_values(model, free), strict=True))

    offsets = np.cumsum([0] + [start.size for start in starts.values()])
    theta = pt.vector("theta", shape=(int(offsets[-1]),), dtype="float64")
    x = pt.vector("x", shape=(sum(data[rv].size for rv in tested),), dtype="float64")
    parameters = tuple(
        Parameter(
            rv.name, starts[rv].shape, int(offset), model.rvs_to_transforms.get(rv) is not None
        )
        for rv, offset in zip(free, offsets, strict=False)
    )
    values = {rv: model.rvs_to_values[rv] for rv in free} | {rv: rv.type() for rv in data}
    inputs = {
        values[rv]: _part(theta, p.start, p.shape) for rv, p in zip(free, parameters, strict=True)
    }
    for rv, scale in scales_of_offsets(model, {rv: starts[rv].shape for rv in free}).items():
        if rv.name not in as_declared:
            inputs[values[rv]] = inputs[values[rv]] / pt.exp(inputs[values[scale]])
            starts[rv] = starts[rv] * np.exp(starts[scale])
    inputs |= {values[rv]: pt.constant(data[rv]) for rv in held}
    data_offsets = np.cumsum([0] + [data[rv].size for rv in tested])
    for rv, offset in zip(tested, data_offsets, strict=False):
        inputs[values[rv]] = _part(x, int(offset), data[rv].shape)

    mapping = {
        "rvs_to_values": values,
        "rvs_to_transforms": {rv: model.rvs_to_transforms.get(rv) for rv in values},
    }
    terms = transformed_conditional_logp([*tested, *held, *free], **mapping)
    extras = replace_rvs_by_values([*free, *model.potentials], **mapping)
    graphs = _detached([*terms, *extras], inputs)
    naturals = dict(zip(free, graphs[len(terms) :], strict=False))
    potentials = graphs[len(terms) + len(free) :]
    for potential, graph in zip(model.potentials, potentials, strict=True):
        if depends_on([graph], x):
            raise ModelError(
                f"The Potential {potential.name!r} depends on the tested data, so the likelihood "
                "is not normalised. Declare the whole density with pm.CustomDist(logp=...)."
            )

    n_observed = len(tested) + len(held)
    (rows, held_logp, potential_logp, *priors), valid = prepare(
        [
            pt.concatenate([term.ravel() for term in graphs[: len(tested)]]).astype("float64"),
            _total(graphs[len(tested) : n_observed]),
            _total(potentials),
            *(_total([term]) for term in graphs[n_observed : len(terms)]),
        ]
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
    return ModelGraphs(
        layout=Layout(blocks, coords),
        parameters=parameters,
        observed=np.concatenate([data[rv].ravel() for rv in tested]).astype(float),
        start=np.concatenate([start.ravel() for start in starts.values()]),
        theta=theta,
        x=x,
        rows=rows,
        held=held_logp,
        priors={rv.name: prior for rv, prior in zip(free, priors, strict=True)},
        potentials=potential_logp,
        valid=valid,
        natural={rv.name: graph for rv, graph in naturals.items()},
        random=_detached(tested, naturals | {rv: pt.constant(data[rv]) for rv in held}),
        sources={rv.name: rv for rv in free},
        in_likelihood=np.repeat([rv in direct for rv in free], np.diff(offsets)),
    )


def _part(vector: Graph, start: int, shape: tuple[int, ...]) -> Graph:
    entries = vector[start : start + math.prod(shape)] if shape else vector[start]
    return pt.specify_shape(entries.reshape(shape), shape) if shape else entries


def _total(terms: Sequence[Graph]) -> Graph:
    return sum((term.sum() for term in terms), pt.constant(0.0, dtype="float64"))


def _detached(graphs: Sequence[Graph], inputs: dict[Graph, Graph]) -> list[Graph]:
    """A copy on new inputs. pm.Data is frozen, so a later pm.set_data changes no result."""
    frozen = {
        variable: pt.constant(variable.get_value())
        for variable in ancestors(graphs, blockers=list(inputs))
        if isinstance(variable, SharedVariable) and isinstance(variable, pt.TensorVariable)
    }
    typed = {
        old: old.type.filter_variable(new.astype(old.type.dtype), allow_convert=True)
        for old, new in (inputs | frozen).items()
    }
    return clone_replace(list(graphs), typed)


def _name_of(model: pm.Model, rv: Graph) -> str:
    """PyMC splits a variable with missing values in two; the user knows it by one name."""
    stem = rv.name.removesuffix("_observed")
    return stem if f"{stem}_unobserved" in model.named_vars else rv.name


def _tested_variables(model: pm.Model, var_names: str | Sequence[str] | None) -> list[Graph]:
    by_name = {_name_of(model, rv): rv for rv in model.observed_RVs}
    if not by_name:
        raise ModelError("The model has no observed variable. Pass your data with observed=.")
    names = (
        list(by_name)
        if var_names is None
        else [var_names]
        if isinstance(var_names, str)
        else list(var_names)
    )
    if not names or len(set(names)) < len(names) or not set(names) <= set(by_name):
        raise ValueError(
            f"var_names must name observed variables, each once; got {names!r}. "
            f"The model observes {listed(by_name)}."
        )
    for name, rv in by_name.items():
        kind = type(rv.owner.op).__name__
        if not isinstance(rv, pt.TensorVariable):
            raise ModelError(
                f"{name!r} comes from pymc.dims. Declare it with the "
                "ordinary PyMC distribution and dims=."
            )
        if kind == "PartialObservedRV":
            raise ModelError(
                f"{name!r} has missing values inside dependent or multivariate data. "
                "Drop the incomplete rows before you declare it."
            )
        if kind in ("MinibatchRandomVariable", "SimulatorRV") or kind.startswith("Simulator"):
            raise ModelError(
                f"{name!r} has no exact likelihood (a Minibatch or a Simulator). "
                "Declare it on the whole data, with a distribution that has a logp."
            )
        for family, advice in _ON_A_SURFACE.items():
            if name in names and family.lower() in kind.lower() and "Multinomial" not in kind:
                raise ModelError(f"{name!r} is {family} data, which lie on a surface. {advice}.")
    return [rv for name, rv in by_name.items() if name in names]


def _free_variables(model: pm.Model) -> list[Graph]:
    """Those that the data or a Potential depend on: not predictions, nor missing responses."""
    needed = set(ancestors([*model.observed_RVs, *model.potentials]))
    free = [rv for rv in model.free_RVs if rv in needed]
    for rv in free:
        if not rv.type.dtype.startswith("float"):
            raise ModelError(
                f"{rv.name!r} is a discrete parameter, and the fit needs derivatives. "
                "Sum it out, with pm.Mixture for example, or fix its value."
            )
    if not free:
        raise ModelError(
            "The likelihood has no free parameter, so there is nothing to condition on. "
            "Use scipy.stats.monte_carlo_test with draws from the model."
        )
    return free


def _evaluate(graphs: Sequence[Graph]) -> list[Array]:
    return lower(graphs, {})(rng=RandomSource(np.random.default_rng(0)))


def _observed_values(model: pm.Model, rv: Graph) -> Array:
    name, source = _name_of(model, rv), model.rvs_to_values[rv]
    (values,) = _evaluate([source])
    if values.size == 0:
        raise ModelError(f"{name!r} has no observed values.")
    if not np.isfinite(values).all():
        raise ModelError(
            f"{name!r} has {np.sum(~np.isfinite(values))} infinite or NaN value(s). "
            "Remove them, or give missing responses as NaN in a plain array, not in pm.Data."
        )
    for holder in ancestors([source]):
        if isinstance(holder, SharedVariable):
            if "int" in rv.type.dtype and np.any(holder.get_value() % 1):
                raise ModelError(
                    f"{name!r} has a discrete distribution, but its data are not whole numbers."
                )
            if any(
                holder in n.inputs and n.op.__class__.__name__ not in ("Shape", "Shape_i")
                for n in _nodes(rv)
            ):
                raise ModelError(
                    f"The data of {name!r} also appear among its own predictors, where copies "
                    "could not replace them. Use pm.AR or a pm.CustomDist for lagged values."
                )
    return values.astype(rv.type.dtype)


def _nodes(rv: Graph) -> list[Any]:
    return [variable.owner for variable in ancestors([rv]) if variable.owner is not None]


def _starting_values(model: pm.Model, free: list[Graph]) -> list[Array]:
    expressions = make_initial_point_expression(
        free_rvs=free,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    starts = _evaluate(expressions)
    for rv, start in zip(free, starts, strict=True):
        if not np.isfinite(start).all():
            raise ModelError(f"The initial value of {rv.name!r} is not valid. Give it an initval=.")
    return starts


def _block(model: pm.Model, rv: Graph, shape: tuple[int, ...], start: int, row_rank: int) -> Block:
    name, missing = _name_of(model, rv), []
    if name != rv.name:
        unobserved = model[f"{name}_unobserved"]
        marks = {rv: pt.zeros_like(rv), unobserved: pt.ones_like(unobserved)}
        missing = np.flatnonzero(_evaluate(clone_replace([model[name]], marks))[0]).tolist()
    dims = tuple(model.named_vars_to_dims.get(rv.name, ()))
    is_discrete = not rv.type.dtype.startswith("float")
    return Block(name, shape, start, is_discrete, math.prod(shape[row_rank:]), dims, tuple(missing))
