"""A mixture's labels: which discrete vectors can be drawn entry by entry, and what they can swap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.distributions.mixture import MixtureRV
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV
from pytensor.tensor.subtensor import AdvancedSubtensor
from scipy import sparse

from acss_ppl.base.arrays import Array, nan_to_impossible
from acss_ppl.base.compat import AdvancedSubtensor1
from acss_ppl.engine.graphs.derivatives import core_op, is_scalar_op
from acss_ppl.engine.graphs.graphs import read_by
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.nodes import scatter_matrix
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.families import is_whole
from acss_ppl.model.reading.layout import Parameter
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.latents import grouping_of


@dataclass(frozen=True)
class Labels:
    """A discrete vector whose entries are independent given all else."""

    places: Array
    """Its positions in θ."""
    prior: Tape
    """Each entry's log prior, as a function of θ."""
    rows: Tape
    """Each row's log likelihood, as a function of θ and the data."""
    used: Array
    """The rows that read one of its entries."""
    to_entries: sparse.csr_array
    """Adds each of the `used` rows to the entry that it reads."""

    def log_densities(self, theta: Array, x: Array) -> Array:
        """Return the sum of the log posterior's terms that each entry enters, shape (chains, entries)."""
        (prior,) = self.prior.batched(theta.shape[:1], theta=theta)
        (rows,) = self.rows.batched(theta.shape[:1], theta=theta, x=x)
        return nan_to_impossible(prior + (self.to_entries @ rows[:, self.used].T).T)


def find_labels(hierarchy: Hierarchy) -> list[Labels]:
    """Return the model's discrete vectors whose entries are independent given all else."""
    candidates = [
        _as_labels(hierarchy, vector) for vector in _discrete_vectors(hierarchy.likelihood)
    ]
    return [labels for labels in candidates if labels is not None]


def _discrete_vectors(likelihood: Likelihood) -> list[Parameter]:
    return [p for p in likelihood.parameters if p.is_discrete and p.indices.size > 1]


def _as_labels(hierarchy: Hierarchy, parameter: Parameter) -> Labels | None:
    """Return None unless each entry has a prior of its own, and each row reads at most one entry."""
    likelihood = hierarchy.likelihood
    model = likelihood.source.model
    rv = likelihood.graphs.sources[parameter.name]
    enters_only_rows = (
        hierarchy.with_descendants([parameter.name]) == [parameter.name]
        and rv not in read_by(model.potentials, model.basic_RVs)
        and not likelihood.held.depends_on("theta")
    )
    if rv.owner.op.ndim_supp != 0 or not enters_only_rows:
        return None
    grouping = grouping_of(likelihood.rows, likelihood.start.size, parameter)
    if grouping is None or grouping.places.shape[1] != 1:
        return None
    distribution = rv.owner.op.make_node(*rv.owner.inputs).outputs[rv.index]
    prior = hierarchy.of_theta([pm.logp(distribution, rv, warn_rvs=False).ravel()])
    # A row that reads no entry has -1.
    used = np.flatnonzero(grouping.group_of_row >= 0)
    to_entries = scatter_matrix(grouping.group_of_row[used], parameter.indices.size)
    return Labels(parameter.indices, prior, likelihood.rows, used, to_entries)


def symmetries(likelihood: Likelihood) -> tuple[list[Parameter], list[list[Parameter]]]:
    """Return what changes when a mixture's components trade places.

    Returns
    -------
    labels
        The labels, and the parameters of their probabilities.
    exchangeable_sets
        The sets of parameters whose entries are permuted. Those in one set are selected by a label
        or a mixture, and have priors of one family and shape.
    """
    sources = likelihood.graphs.sources
    free = list(sources.values())
    vectors = {sources[parameter.name] for parameter in _discrete_vectors(likelihood)}
    labels = {rv for rv in vectors if isinstance(rv.owner.op, BernoulliRV | CategoricalRV)}
    probabilities = [argument for rv in labels for argument in rv.owner.inputs]
    selected = set(vectors)
    for apply in toposort([*likelihood.source.model.observed_RVs, *free]):
        if isinstance(apply.op, MixtureRV) and not is_whole(apply.default_output()):
            _, weights, *components = apply.inputs
            probabilities.append(weights)
            selected.update(read_by(components))
        elif vectors and _can_select(apply) and vectors.intersection(read_by(apply.inputs, free)):
            selected.update(read_by(apply.inputs))
    labels.update(read_by(probabilities, free))

    by_prior: dict[tuple[type, tuple[int, ...]], list[Parameter]] = {}
    for parameter in likelihood.parameters:
        rv = sources[parameter.name]
        if rv in selected - labels:
            by_prior.setdefault((type(rv.owner.op), parameter.shape), []).append(parameter)
    return [p for p in likelihood.parameters if sources[p.name] in labels], list(by_prior.values())


def _can_select(apply: Any) -> bool:
    """Whether a label could choose among components by this operation: an index, switch or product."""
    is_index = isinstance(core_op(apply), AdvancedSubtensor | AdvancedSubtensor1 | Dot)
    return is_index or is_scalar_op(apply, ps.Switch | ps.Mul)
