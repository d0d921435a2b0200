"""A model that uses `pymc.dims` or a Minibatch, declared again with ordinary tensors and all its rows."""

from __future__ import annotations

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.rewriting.basic import local_dimshuffle_rv_lift
from pytensor.tensor.shape import SpecifyShape

from acss_ppl.base.compat import default_transform
from acss_ppl.base.errors import ModelError
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate


def _has_dims(variable: Graph) -> bool:
    # Importing PyTensor's own class would warn that it is experimental.
    return hasattr(variable.type, "dims")


def _is_a_batch(variable: Graph) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MinibatchOp)


def plain_model(model: pm.Model) -> pm.Model:
    """Its variables keep their names and dims. A model that is plain already is returned as it is."""
    roots = [*model.basic_RVs, *model.potentials, *map(model.rvs_to_values.get, model.observed_RVs)]
    if not any(_has_dims(v) or _is_a_batch(v) for v in ancestors(roots)):
        return model
    try:
        return _Translation(model).plain
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ModelError(
            f"The model uses pymc.dims or a Minibatch in a way that has no plain form: {error}"
        ) from error


class _Translation:
    def __init__(self, model: pm.Model) -> None:
        self._model, self._new = model, dict[Graph, Graph]()
        with pm.Model(model=None) as self.plain:
            for dim, labels in model.coords.items():
                self.plain.add_coord(dim, labels, length=int(evaluate([model.dim_lengths[dim]])[0]))
            for variable in sorted(model.named_vars.values(), key=lambda v: v.owner is not None):
                self._new[variable] = self._declare(variable)

    def _declare(self, old: Graph) -> Graph:
        model, name = self._model, old.name
        dims = model.named_vars_to_dims.get(name)
        if old.owner is None:
            values = old.get_value() if isinstance(old, SharedVariable) else old.data
            return pm.Data(
                name, values, dims=dims if all(d in model.coords for d in dims or ()) else None
            )
        if old in model.potentials:
            return pm.Potential(name, self._lowered(old))
        if old in model.observed_RVs:
            data = self._lowered(model.rvs_to_values[old])
            if is_scaled := isinstance(old.owner.op, MinibatchRandomVariable):
                old = old.owner.inputs[0]
            rv = _bare(self._lowered(old))
            if is_scaled and rv.owner.op.ndim_supp < rv.ndim:
                rv = change_dist_size(
                    rv, evaluate([data])[0].shape[: rv.ndim - rv.owner.op.ndim_supp]
                )
            return self.plain.register_rv(rv, name, observed=data, dims=dims)
        if old in model.free_RVs:
            rv = _bare(self._lowered(old))
            return self.plain.register_rv(
                rv,
                name,
                dims=dims,
                default_transform=self._transform(old, rv),
                initval=model.rvs_to_initial_values.get(old),
            )
        return pm.Deterministic(name, self._lowered(old))

    def _lowered(self, graph: Graph) -> Graph:
        """On the plain model's variables, which the rewrite must not copy."""
        if graph in self._new:
            return self._new[graph]
        used = list(ancestors([graph], blockers=list(self._new)))
        holes = {old: self._new[old].type() for old in used if old in self._new}
        given = {old: _like(old, hole) for old, hole in holes.items()}
        if graph.owner is None and _has_dims(graph):
            return pt.constant(
                graph.get_value() if isinstance(graph, SharedVariable) else graph.data
            )
        for old in used:
            if isinstance(old, SharedVariable) and _has_dims(old) and old not in given:
                given[old] = _like(old, pt.constant(old.get_value()))
        for batch in filter(_is_a_batch, used):
            given[batch] = clone_replace(
                batch.owner.inputs[batch.index], dict(given), rebuild_strict=False
            )
        tensor = graph.values if _has_dims(graph) else graph
        lowered = clone_replace(tensor, given, rebuild_strict=False)
        # Asking for that rewrite before PyTensor has registered it would keep it from ever doing so.
        if any(map(_has_dims, used)):
            lowered = rewrite_graph(lowered, include=("lower_xtensor",))
        filled = {hole: self._new[old] for old, hole in holes.items()}
        if lowered in filled or not filled:
            return filled.get(lowered, lowered)
        return graph_replace(lowered, filled, strict=False)

    def _transform(self, old: Graph, rv: Graph) -> Any:
        given = self._model.rvs_to_transforms.get(old)
        if given is None or not _has_dims(old):
            return given
        if given.name == "interval":
            return transforms.Interval(
                *evaluate([self._lowered(given.lower), self._lowered(given.upper)])
            )
        for plain in (default_transform(rv), transforms.log, transforms.logodds):
            if plain is not None and plain.name == given.name:
                return plain
        raise NotImplementedError(f"{old.name!r} has the transform {given.name!r}.")


def _like(old: Graph, tensor: Graph) -> Graph:
    if not _has_dims(old):
        return tensor
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, old.type.dims)


def _bare(rv: Graph) -> Graph:
    """The random variable itself. A transposition goes into its parameters, where it can."""
    if isinstance(rv.owner.op, SpecifyShape):
        return _bare(rv.owner.inputs[0])
    if not isinstance(rv.owner.op, DimShuffle):
        return rv
    shuffled = rv.owner.op(_bare(rv.owner.inputs[0]))
    graph = FunctionGraph(outputs=[shuffled], clone=False)
    lifted = local_dimshuffle_rv_lift.transform(graph, shuffled.owner)
    if not lifted:
        return shuffled
    return lifted[shuffled] if isinstance(lifted, dict) else lifted[0]
