"""Builds the mended model: a copy of the user's, in which some variables are declared again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors, toposort

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import quietly
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.mending.blueprint import Blueprint, draw_given_the_past
from acss_ppl.mending.families import MEAN
from acss_ppl.mending.formulas import Formula, named
from acss_ppl.mending.law import Law, read_law
from acss_ppl.mending.plan import Plan
from acss_ppl.mending.response import Covariate, Response
from acss_ppl.model.reading.declaration import clone_model, forget, observed_values, uncast
from acss_ppl.model.reading.source import Source


def built(source: Source, blueprints: Sequence[Blueprint]) -> pm.Model:
    model = clone_model(source.model)
    with model, quietly(ImputationWarning), pytensor_flags(traceback__limit=0):
        for blueprint in blueprints:
            (_redeclare_response if blueprint.plan else _redeclare_level)(model, blueprint)
    _in_order(model)
    return model


def _new_variables(
    model: pm.Model, blueprint: Blueprint, scope: dict[str, Any], dims: Any = None
) -> dict[str, Any]:
    """`scope`, with the columns and the new parameters."""
    for name, values in blueprint.columns.items():
        scope[name] = model[name] if name in model.named_vars else pm.Data(name, values, dims=dims)
    for new in blueprint.parameters:
        options: dict[str, Any] = {"shape": new.size} if new.size else {}
        if new.levels is not None:
            options = {"dims": _dim_of(model, new.levels)}
        if isinstance(new.prior, Formula):
            scope[new.name] = pm.Deterministic(new.name, new.prior.value(scope), **options)
        else:
            scope[new.name] = new.prior.value(scope, new.name, **options)
    return scope


def _dim_of(model: pm.Model, factor: Covariate) -> str:
    name = factor.label.replace("/", " ")
    while (
        name in model.named_vars
        or tuple(model.coords.get(name, factor.levels) or ()) != factor.levels
    ):
        name += "_level"
    if name not in model.coords:
        model.add_coord(name, factor.levels)
    return name


def _redeclare_response(model: pm.Model, blueprint: Blueprint) -> None:
    plan, name = blueprint.plan, blueprint.variable
    assert plan is not None
    response, rv = plan.response, model[plan.response.rv.name]
    law, old, dims = read_law(rv, model), model[name], model.named_vars_to_dims.get(name)
    assert law is not None
    scope, observed = dict(law.values), uncast(model.rvs_to_values[rv])
    if not isinstance(observed, SharedVariable):
        observed = observed_values(model, rv)
    if response.block.missing:
        scope, observed = _with_the_missing_rows(model, name, law, response)
        forget(model, rv, model[f"{name}_unobserved"])
    forget(model, old)
    scope = _new_variables(
        model, blueprint, scope, dims if len(dims or ()) == len(response.shape) else None
    )
    if not plan.has_memory:
        new = blueprint.declaration.value(scope, name, observed=observed, dims=dims)
    else:
        series = Autoregression(plan, blueprint)
        new = pm.CustomDist(
            name,
            *(formula.value(scope) for formula in blueprint.slots.values()),
            logp=series.logp,
            logcdf=series.logcdf,
            random=series.random,
            dtype=rv.dtype,
            observed=observed,
            dims=dims,
        )
    _replace(model, old, new)


def _with_the_missing_rows(
    model: pm.Model, name: str, law: Law, response: Response
) -> tuple[dict[str, Any], Any]:
    """PyMC splits such a variable in two, each with the arguments of its own rows."""
    other, size = read_law(model[f"{name}_unobserved"], model), math.prod(response.shape)
    assert other is not None
    is_missing = np.isin(np.arange(size), response.block.missing)
    places, shape = (
        np.argsort(np.argsort(is_missing, kind="stable")),
        evaluate([model[name].shape])[0].astype(int),
    )
    scope = {}
    for key, own in law.values.items():
        parts = [
            pt.broadcast_to(part, (count, *([part.shape[-1]] if key == "cutpoints" else [])))
            for part, count in ((own, response.y.size), (other.values[key], int(is_missing.sum())))
        ]
        scope[key] = pt.concatenate(parts)[places.reshape(shape)]
    observed = np.ma.masked_all(size, model[f"{name}_observed"].dtype)
    observed[~is_missing] = response.y
    return scope, observed.reshape(shape)


def _redeclare_level(model: pm.Model, blueprint: Blueprint) -> None:
    old = model[blueprint.variable]
    scope = dict(zip(("mu", "sigma"), old.owner.op.dist_params(old.owner), strict=True))
    dims, shape = model.named_vars_to_dims.get(old.name), tuple(map(int, evaluate([old.shape])[0]))
    forget(model, old)
    scope = _new_variables(model, blueprint, scope)
    _replace(
        model, old, blueprint.declaration.value(scope, blueprint.variable, shape=shape, dims=dims)
    )


def _replace(model: pm.Model, old: Graph, new: Graph) -> None:
    """In place, which is safe because the copy shares no node with the user's model."""
    for node in list(toposort([*model.basic_RVs, *model.deterministics, *model.potentials])):
        if old in node.inputs:
            like = old.type.filter_variable(new.astype(old.dtype), allow_convert=True)
            node.inputs = [like if each is old else each for each in node.inputs]


def _in_order(model: pm.Model) -> None:
    """PyMC takes each free variable to come after those in its prior."""
    free = set(model.free_RVs)
    model.free_RVs.sort(key=lambda rv: len(free.intersection(ancestors([rv]))))


class Autoregression:
    """The functions of a CustomDist whose rows each depend on one before."""

    def __init__(self, plan: Plan, blueprint: Blueprint) -> None:
        assert plan.response.series is not None
        previous, follows, _ = plan.response.series
        self._names = [slot.name for slot in plan.slots.values()]
        self._declaration, self._draw = (
            blueprint.declaration,
            draw_given_the_past(plan, named("gap")),
        )
        self._gap = plan.lagged(named("y")) - plan.slots[MEAN].linked(named(self._names[0]))
        self._previous, self._follows = previous, follows
        self._steps = steps_of(previous.values, follows.values)

    def _given_the_past(self, y: Any, values: Sequence[Any]) -> Any:
        columns = {each.name: each.values for each in (self._previous, self._follows)}
        whole = [pt.broadcast_to(value, y.shape) for value in values]
        return self._declaration.value(
            columns | dict(zip(self._names, whole, strict=True)) | {"y": y}
        )

    def logp(self, y: Any, *values: Any) -> Any:
        return pm.logp(self._given_the_past(y, values), y)

    def logcdf(self, y: Any, *values: Any, **_: Any) -> Any:
        return pm.logcdf(self._given_the_past(y, values), y)

    def random(self, *values: Array, rng: np.random.Generator, size: Any) -> Array:
        columns = {self._follows.name: self._follows.values}
        columns |= {k: np.broadcast_to(v, size) for k, v in zip(self._names, values, strict=True)}
        y, gaps = np.zeros((2, *size))
        for rows in self._steps:
            scope: dict[str, Any] = {name: column[..., rows] for name, column in columns.items()}
            scope |= {"rng": rng, "gap": gaps[..., self._previous.values[rows]]}
            y[..., rows] = scope["y"] = self._draw.value(scope)
            gaps[..., rows] = self._gap.value(scope)
        return y


def steps_of(previous: Array, follows: Array) -> list[Array]:
    """The first row of each series, then the second rows, and so on."""
    steps = [np.flatnonzero(follows == 0)]
    while (rows := np.flatnonzero(np.isin(previous, steps[-1]) & (follows > 0))).size:
        steps.append(rows)
    return steps
