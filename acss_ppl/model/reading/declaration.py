"""Which variables of a PyMC model are data and which are parameters, and which models are refused."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.simulator import SimulatorRV
from pymc.initial_point import make_initial_point_expression
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import SpecifyShape

from acss_ppl.base import pickling
from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import competence
from acss_ppl.base.errors import ModelError, Unreadable, listed
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate, read_by
from acss_ppl.model.reading.families import is_whole

CENSORING_FORM = (
    'pm.Censored("t", pm.Weibull.dist(shape, scale), lower=None, upper=limits, observed=times)'
)
TRUNCATION_FORM = 'pm.Truncated("y", pm.Normal.dist(mu, sigma), lower, upper, observed=y)'
"""How to declare censoring and truncation, as messages quote it."""


def name_of(model: pm.Model, rv: Graph) -> str:
    """Return the user's name for an observed variable, which PyMC splits in two if values are missing."""
    stem = rv.name.removesuffix("_observed")
    return stem if f"{stem}_unobserved" in model.named_vars else rv.name


def tested_variables(model: pm.Model, var_names: str | Sequence[str] | None) -> list[Graph]:
    """Return the observed variables in `var_names`, or all of them, in the model's order.

    Raise a `ValueError` for wrong names, and a `ModelError` if the model's data cannot be tested.
    """
    by_name = {name_of(model, rv): rv for rv in model.observed_RVs}
    if not by_name and model.potentials:
        raise ModelError(
            "The model has no observed variable: its likelihood is the Potential "
            f"{listed(p.name for p in model.potentials)}, whose data cannot be told from its other "
            "constants. Declare it with pm.CustomDist(logp=..., observed=...)."
        )
    if not by_name:
        raise ModelError("The model has no observed variable. Pass your data with observed=.")
    names = list(by_name) if var_names is None else as_names(var_names)
    if not names or len(set(names)) < len(names) or not set(names) <= set(by_name):
        raise ValueError(
            f"var_names must name observed variables, each once, or else latent ones; got {names!r}. "
            f"The model observes {listed(by_name)}."
        )
    for name, rv in by_name.items():
        if isinstance(rv.owner.op, PartialObservedRV):
            raise ModelError(
                f"{name!r} has missing values inside a mixture, or inside censored, truncated, dependent "
                "or multivariate data. Drop the incomplete rows before you declare it."
            )
    return [rv for name, rv in by_name.items() if name in names]


def as_names(var_names: str | Sequence[str]) -> list[str]:
    """Return one name, or a sequence of names, as a list."""
    if not isinstance(var_names, Iterable):
        raise TypeError(f"Variables are named in quotes, or by a list of names; got {var_names!r}.")
    return [var_names] if isinstance(var_names, str) else list(var_names)


def free_variables(model: pm.Model) -> list[Graph]:
    """Return the free variables that the data or a Potential depend on.

    That leaves out predictions and missing responses. A model with none raises a `ModelError`.
    """
    needed = set(ancestors([*model.observed_RVs, *model.potentials]))
    free = [rv for rv in model.free_RVs if rv in needed]
    if not free:
        raise ModelError(
            "The likelihood has no free parameter, so there is nothing to condition on. "
            "Use scipy.stats.monte_carlo_test with draws from the model."
        )
    return free


def has_own_step(rv: Graph) -> bool:
    """Return whether only another library's step method can sample a variable, as with a sum of trees."""
    if is_whole(rv):
        return False
    third_party = (
        method for method in STEP_METHODS if not method.__module__.startswith("pymc.step_methods")
    )
    return any(competence(method, rv) == Competence.IDEAL for method in third_party)


def require_a_density(model: pm.Model, free: Sequence[Graph]) -> None:
    """Raise `Unreadable` if an observed variable, or one of the `free` ones, has no log density."""
    for rv in model.observed_RVs:
        if isinstance(rv.owner.op, SimulatorRV):
            raise Unreadable(f"{name_of(model, rv)!r} is a Simulator, which has no density.")
    for rv in free:
        if has_own_step(rv):
            raise Unreadable(f"The prior of {rv.name!r} is known only to its own step method.")


def observed_values(model: pm.Model, rv: Graph) -> Array:
    """Return an observed variable's data in its own dtype.

    Raise a `ModelError` if they are empty, not finite, or fractional under a discrete distribution.
    """
    name = name_of(model, rv)
    source = model.rvs_to_values[rv]
    (values,) = evaluate([source])
    if values.size == 0:
        raise ModelError(f"{name!r} has no observed values.")
    if not np.isfinite(values).all():
        raise ModelError(
            f"{name!r} has {np.sum(~np.isfinite(values))} infinite or NaN value(s). "
            "Remove them, or give missing responses as NaN in a plain array, not in pm.Data."
        )
    # A cast to integers may already have cut the fractions off.
    holder = uncast(source)
    raw = holder.get_value() if isinstance(holder, SharedVariable) else values
    if is_whole(rv) and np.any(raw % 1):
        raise ModelError(
            f"{name!r} has a discrete distribution, but its data are not whole numbers."
        )
    return values.astype(rv.type.dtype)


def uncast(source: Graph) -> Graph:
    """Return the graph beneath the casts and shape assertions that PyMC wraps around observed data."""
    op = None if source.owner is None else source.owner.op
    is_cast = isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Cast | ps.Identity)
    if is_cast or isinstance(op, SpecifyShape):
        return uncast(source.owner.inputs[0])
    return source


def shared_responses(
    model: pm.Model, tested: Sequence[Graph], graphs: dict[Graph, Graph]
) -> dict[Graph, Graph]:
    """Map each pm.Data that holds a tested variable's data, and is also a predictor, to that variable.

    A copy must replace the data in both roles. Where it cannot, a `ModelError` is raised. `graphs` holds
    the graph that stands for each observed variable.
    """
    responses = {}
    used = set(read_by([*graphs.values(), *model.potentials]))
    for rv in tested:
        source = model.rvs_to_values[rv]
        name = name_of(model, rv)
        for holder in used.intersection(ancestors([source])):
            if not isinstance(holder, SharedVariable) or holder.get_value().size == 1:
                continue
            if holder in read_by([graphs[rv]]):
                raise Unreadable(f"The density of {name!r} reads its own data, as a filter does.")
            if holder is not uncast(source):
                raise ModelError(
                    f"The data of {name!r} are computed from {holder.name!r}, which is also a "
                    "predictor, where copies could not replace it. Use the variable itself as the "
                    "predictor, or leave it out of var_names."
                )
            responses[holder] = rv
    return responses


def starting_values(
    model: pm.Model, free: list[Graph], unconstrained: bool = True, with_initvals: bool = True
) -> list[Array]:
    """Return the initial value of each of the `free` variables, by default on the unconstrained scale.

    Without `with_initvals` the user's own initial values are ignored, and the results need not be finite.
    """
    expressions = make_initial_point_expression(
        free_rvs=free,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values if with_initvals else {},
        return_transformed=unconstrained,
    )
    starts = evaluate(expressions)
    for rv, start in zip(free, starts, strict=True):
        if with_initvals and not np.isfinite(start).all():
            raise ModelError(f"The initial value of {rv.name!r} is not valid. Give it an initval=.")
    return starts


def missing_entries(model: pm.Model, rv: Graph) -> tuple[int, ...]:
    """Return the positions of the missing values in the user's flattened array for this variable."""
    name = name_of(model, rv)
    if name == rv.name:
        return ()
    # PyMC joins the two parts again in a Deterministic, which is run on zeros and ones.
    unobserved = model[f"{name}_unobserved"]
    marks = {rv: pt.zeros_like(rv), unobserved: pt.ones_like(unobserved)}
    (is_missing,) = evaluate(clone_replace([model[name]], marks))
    return tuple(np.flatnonzero(is_missing).tolist())


def clone_model(model: pm.Model) -> pm.Model:
    """Return a copy that shares no node and no array with `model`, and so can be edited in place.

    PyMC's own `model.copy()` refuses a model with an initval.
    """
    return pickle.loads(pickling.dumps(model))


def forget(model: pm.Model, *variables: Graph) -> None:
    """Remove variables from a model in place. The model must be a copy from `clone_model`."""
    for variable in variables:
        model.named_vars.pop(variable.name)
        model.named_vars_to_dims.pop(variable.name, None)
        model.values_to_rvs.pop(model.rvs_to_values.pop(variable, None), None)
        for mapping in (model.rvs_to_transforms, model.rvs_to_initial_values):
            mapping.pop(variable, None)
        for registry in (model.free_RVs, model.observed_RVs, model.deterministics, model.data_vars):
            if variable in registry:
                registry.remove(variable)
