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
    """In θ."""
    prior: Tape
    rows: Tape
    used: Array
    to_entries: sparse.csr_array
    """Adds each of the `used` rows to the entry that it reads."""

    def log_densities(self, theta: Array, x: Array) -> Array:
        """For each chain and entry: all the terms of the log posterior that it enters."""
        (prior,) = self.prior.batched(theta.shape[:1], theta=theta)
        (rows,) = self.rows.batched(theta.shape[:1], theta=theta, x=x)
        return nan_to_impossible(prior + (self.to_entries @ rows[:, self.used].T).T)


def find_labels(hierarchy: Hierarchy) -> list[Labels]:
    likelihood, found = hierarchy.likelihood, []
    model, rows = likelihood.source.model, likelihood.rows
    for parameter in (p for p in likelihood.parameters if p.is_discrete and p.indices.size > 1):
        name, grouping = parameter.name, grouping_of(rows, likelihood.start.size, parameter)
        rv = likelihood.graphs.sources[name]
        enters_only_rows = (
            hierarchy.with_descendants([name]) == [name]
            and rv not in read_by(model.potentials, model.basic_RVs)
            and not likelihood.held.depends_on("theta")
        )
        has_a_term_each = rv.owner.op.ndim_supp == 0 and enters_only_rows
        if has_a_term_each and grouping is not None and grouping.places.shape[1] == 1:
            law = rv.owner.op.make_node(*rv.owner.inputs).outputs[rv.index]
            prior = hierarchy.of_theta([pm.logp(law, rv, warn_rvs=False).ravel()])
            used = np.flatnonzero(grouping.group_of_row >= 0)
            to_entries = scatter_matrix(grouping.group_of_row[used], parameter.indices.size)
            found.append(Labels(parameter.indices, prior, rows, used, to_entries))
    return found


def symmetries(likelihood: Likelihood) -> tuple[list[Parameter], list[list[Parameter]]]:
    """What changes when components trade places: the labels with their chances, and the sets of
    parameters that are permuted. Those have priors of one kind, and are picked by the labels.
    """
    model, sources = likelihood.source.model, likelihood.graphs.sources
    free = list(sources.values())
    vectors = {
        sources[p.name] for p in likelihood.parameters if p.is_discrete and p.indices.size > 1
    }
    labels = {rv for rv in vectors if isinstance(rv.owner.op, BernoulliRV | CategoricalRV)}
    picked, chances = set(vectors), [given for rv in labels for given in rv.owner.inputs]
    for apply in toposort([*model.observed_RVs, *free]):
        if isinstance(apply.op, MixtureRV) and not is_whole(apply.default_output()):
            chances.append(apply.inputs[1])
            picked.update(read_by(apply.inputs[2:]))
        elif vectors and _can_pick(apply) and vectors.intersection(read_by(apply.inputs, free)):
            picked.update(read_by(apply.inputs))
    labels.update(read_by(chances, free))
    alike: dict[tuple[type, tuple[int, ...]], list[Parameter]] = {}
    for parameter in likelihood.parameters:
        if (rv := sources[parameter.name]) in picked - labels:
            alike.setdefault((type(rv.owner.op), parameter.shape), []).append(parameter)
    return [p for p in likelihood.parameters if sources[p.name] in labels], list(alike.values())


def _can_pick(apply: Any) -> bool:
    indexes = isinstance(core_op(apply), AdvancedSubtensor | AdvancedSubtensor1 | Dot)
    return indexes or is_scalar_op(apply, ps.Switch | ps.Mul)
