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
    """Return an equivalent model of ordinary tensors, whose variables keep their names and dims.

    A model that is plain already is returned as it is.
    """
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
    """Builds the model `plain` by declaring each of a model's named variables again."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model
        self._translated: dict[Graph, Graph] = {}
        with pm.Model(model=None) as self.plain:
            for dim, labels in model.coords.items():
                (length,) = evaluate([model.dim_lengths[dim]])
                self.plain.add_coord(dim, labels, length=int(length))
            data_first = sorted(model.named_vars.values(), key=lambda v: v.owner is not None)
            for variable in data_first:
                self._translated[variable] = self._declare(variable)

    def _declare(self, old: Graph) -> Graph:
        """Declare one named variable in the plain model, in the role that it had."""
        model = self._model
        dims = model.named_vars_to_dims.get(old.name)
        if old.owner is None:
            has_coords = all(dim in model.coords for dim in dims or ())
            return pm.Data(old.name, _values_of(old), dims=dims if has_coords else None)
        if old in model.potentials:
            return pm.Potential(old.name, self._lowered(old))
        if old in model.observed_RVs:
            return self._declare_observed(old, dims)
        if old in model.free_RVs:
            rv = _bare(self._lowered(old))
            return self.plain.register_rv(
                rv,
                old.name,
                dims=dims,
                default_transform=self._transform(old, rv),
                initval=model.rvs_to_initial_values.get(old),
            )
        return pm.Deterministic(old.name, self._lowered(old))

    def _declare_observed(self, old: Graph, dims: Any) -> Graph:
        """Declare an observed variable. One that was scaled up from a minibatch gets all the rows."""
        data = self._lowered(self._model.rvs_to_values[old])
        is_scaled = isinstance(old.owner.op, MinibatchRandomVariable)
        rv = _bare(self._lowered(old.owner.inputs[0] if is_scaled else old))
        if is_scaled and rv.owner.op.ndim_supp < rv.ndim:
            (values,) = evaluate([data])
            rv = change_dist_size(rv, values.shape[: rv.ndim - rv.owner.op.ndim_supp])
        return self.plain.register_rv(rv, old.name, observed=data, dims=dims)

    def _lowered(self, graph: Graph) -> Graph:
        """Return a graph as ordinary tensor operations on the plain model's variables.

        A rewrite would copy those variables, so placeholders stand for them until it is done.
        """
        if graph in self._translated:
            return self._translated[graph]
        if graph.owner is None and _has_dims(graph):
            return pt.constant(_values_of(graph))
        used = list(ancestors([graph], blockers=list(self._translated)))
        placeholders = {
            old: self._translated[old].type() for old in used if old in self._translated
        }
        tensor = graph.values if _has_dims(graph) else graph
        lowered = clone_replace(tensor, _replacements(used, placeholders), rebuild_strict=False)
        # Asking for that rewrite before PyTensor has registered it would keep it from ever doing so.
        if any(map(_has_dims, used)):
            lowered = rewrite_graph(lowered, include=("lower_xtensor",))
        variables = {
            placeholder: self._translated[old] for old, placeholder in placeholders.items()
        }
        if lowered in variables or not variables:
            return variables.get(lowered, lowered)
        return graph_replace(lowered, variables, strict=False)

    def _transform(self, old: Graph, rv: Graph) -> Any:
        """Return the ordinary transform for `rv` that matches the one that `old` has."""
        declared = self._model.rvs_to_transforms.get(old)
        if declared is None or not _has_dims(old):
            return declared
        if declared.name == "interval":
            bounds = evaluate([self._lowered(declared.lower), self._lowered(declared.upper)])
            return transforms.Interval(*bounds)
        for plain in (default_transform(rv), transforms.log, transforms.logodds):
            if plain is not None and plain.name == declared.name:
                return plain
        raise NotImplementedError(f"{old.name!r} has the transform {declared.name!r}.")


def _values_of(data: Graph) -> Any:
    return data.get_value() if isinstance(data, SharedVariable) else data.data


def _replacements(used: list[Graph], placeholders: dict[Graph, Graph]) -> dict[Graph, Graph]:
    """Map named variables to placeholders, other shared arrays with dims to constants, batches to wholes."""
    replacements = {old: _with_dims_of(old, tensor) for old, tensor in placeholders.items()}
    for old in used:
        if isinstance(old, SharedVariable) and _has_dims(old) and old not in replacements:
            replacements[old] = _with_dims_of(old, pt.constant(old.get_value()))
    for batch in filter(_is_a_batch, used):
        all_rows = batch.owner.inputs[batch.index]
        replacements[batch] = clone_replace(all_rows, dict(replacements), rebuild_strict=False)
    return replacements


def _with_dims_of(old: Graph, tensor: Graph) -> Graph:
    if not _has_dims(old):
        return tensor
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, old.type.dims)


def _bare(rv: Graph) -> Graph:
    """Return the random variable beneath shape assertions. A transposition moves into its parameters."""
    if isinstance(rv.owner.op, SpecifyShape):
        return _bare(rv.owner.inputs[0])
    if not isinstance(rv.owner.op, DimShuffle):
        return rv
    shuffled = rv.owner.op(_bare(rv.owner.inputs[0]))
    graph = FunctionGraph(outputs=[shuffled], clone=False)
    rewritten = local_dimshuffle_rv_lift.transform(graph, shuffled.owner)
    if not rewritten:
        return shuffled
    return rewritten[shuffled] if isinstance(rewritten, dict) else rewritten[0]
