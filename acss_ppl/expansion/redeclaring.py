"""Copies a model with new priors, or with one variable declared anew. Every expansion is built this way."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from acss_ppl.base.compat import default_transform
from acss_ppl.base.errors import listed
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import shape_of
from acss_ppl.expansion.copying import ModelCopy
from acss_ppl.model.reading.source import ExpandedModel, Source

BAMBI_ROWS = "__obs__"
"""The dimension that Bambi gives to the rows of the data."""


def with_priors(source: Source, priors: Mapping[str, Any]) -> ExpandedModel:
    """Return a copy of a model in which some free variables have new priors."""
    copy = ModelCopy(source.model)
    replace_priors(copy, priors)
    require_known_parameters(priors, copy.finish())
    return with_inherited_metadata(copy.model, source, None, {})


def declared_anew(
    source: Source, rv: Graph, declare: Callable[[ModelCopy], Graph], priors: Mapping[str, Any]
) -> ExpandedModel:
    """Return a copy of a model in which `declare` makes one variable, and others may have new priors."""
    copy = ModelCopy(source.model)
    replace_priors(copy, priors)
    copy.replacements[rv] = partial(declare, copy)
    require_known_parameters(priors, copy.finish())
    return with_inherited_metadata(copy.model, source, None, {})


def new_parameter(
    copy: ModelCopy, name: str, default: Graph, priors: Mapping[str, Any], dim: str | None = None
) -> Graph:
    """Declare a new parameter, with the user's prior for it if they gave one, and else `default`."""
    if name in priors:
        default = _sized(priors[name], name, shape_of(default))
    return copy.model.register_rv(default, name, dims=dim and (dim,))


def with_inherited_metadata(
    model: ExpandedModel, source: Source, view: Any, names: Mapping[str, str]
) -> ExpandedModel:
    """Give a new model what reports need from the one that it came from, and return it.

    `view` replaces the source's view of the data, unless it is None. `names` maps new containers and
    dimensions to the variables that they stand for.
    """
    has_bambis_constants = BAMBI_ROWS in model.coords
    model.inherited = {
        "formula_columns": source.formula_columns if has_bambis_constants else None,
        "frame": source.frame,
        "centred_intercepts": source.centred_intercepts,
        "counts": source.counts,
        "variable_names": source.variable_names | dict(names),
        "view": view or source.view,
    }
    return model


def require_known_parameters(priors: Mapping[str, Any], model: pm.Model) -> None:
    """Raise `ValueError` if `priors` names anything but a free variable of the model."""
    names = [rv.name for rv in model.free_RVs]
    if unknown := [name for name in priors if name not in names]:
        raise ValueError(
            f"priors names {listed(unknown)}, but the model's parameters are {listed(names)}."
        )


def _sized(prior: Any, name: str, shape: Any) -> Graph:
    """Return a fresh copy of a user's `.dist()` with a parameter's shape."""
    if (
        getattr(prior, "owner", None) is None
        or not hasattr(prior.owner.op, "ndim_supp")
        or prior.name
    ):
        raise TypeError(
            f"The prior of {name!r} must come from .dist(), as pm.Normal.dist(0, 1) does; got {prior!r}."
        )
    own_shape = shape_of(prior)
    tail = tuple(shape)[max(len(shape) - len(own_shape), 0) :]
    if len(own_shape) > len(shape) or any(
        a not in (1, b) for a, b in zip(own_shape, tail, strict=True)
    ):
        raise ValueError(
            f"The prior of {name!r} has the shape {own_shape}, and must fit {tuple(shape)}."
        )
    return change_dist_size(prior, tuple(shape)[: len(shape) - prior.owner.op.ndim_supp])


def replace_priors(copy: ModelCopy, priors: Mapping[str, Any]) -> None:
    """Have a copy declare each free variable that `priors` names with its new prior."""

    def declare(old: Graph) -> Graph:
        shape = shape_of(old)
        transform = copy.old.rvs_to_transforms.get(old)
        options: dict[str, Any] = {}
        if transform is not None and type(transform) is not type(default_transform(old)):
            # A transform that the user chose, such as an ordering, is a constraint that still holds.
            start = copy.old.rvs_to_initial_values.get(old)
            options = {"default_transform": transform, "initval": start}
        prior = _sized(priors[old.name], old.name, shape)
        return copy.model.register_rv(prior, old.name, dims=copy.dims_of(old.name), **options)

    for old in copy.old.free_RVs:
        if old.name in priors:
            copy.replacements[old] = partial(declare, old)
