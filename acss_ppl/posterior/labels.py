"""Discrete vectors whose entries are independent given all else, as a mixture's labels are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import sparse

from acss_ppl.arrays import Array, nan_to_impossible
from acss_ppl.graphs.graphs import read_by
from acss_ppl.structure.hierarchy import Hierarchy
from acss_ppl.structure.latents import grouping_of
from acss_ppl.tape import Tape
from acss_ppl.tape.nodes import scatter_matrix


@dataclass(frozen=True)
class Labels:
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
