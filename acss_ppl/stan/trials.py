"""Holds a binomial's number of trials fixed where the program writes it as successes + failures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.distributions import DensityTerm
from acss_ppl.stan.nodes import KNOWN, OF_RESPONSE, ZERO, NodeBatch, ScalarGraph
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.text import NoDistribution

FAMILIES_WITH_TRIALS = ("binomial", "beta_binomial")


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Cells of the data, in pairs whose sums are part of the design."""

    successes: Array
    failures: Array


def hold_trials_fixed(run: Execution) -> Outcomes:
    """Replace, in place, each sum of a binomial's successes and its failures by a known number.

    A copy with more successes then has fewer failures. So nothing else may read the failures.
    """
    nodes = run.dag
    outcomes = _find_outcomes(nodes)
    if not outcomes.successes.size:
        return outcomes
    partner = np.full(nodes.size, -1)
    partner[outcomes.successes] = outcomes.failures
    partner[outcomes.failures] = outcomes.successes
    totals = np.zeros(nodes.size, int)
    known = nodes.constants(nodes.value[outcomes.successes] + nodes.value[outcomes.failures])
    totals[outcomes.successes] = totals[outcomes.failures] = known
    for batch in nodes.batches:
        if (addends := _two_addends(batch)) is None:
            continue
        is_total = partner[addends[:, 0]] == addends[:, 1]
        if is_total.any():
            addends[is_total, 0] = totals[addends[is_total, 0]]
            addends[is_total, 1] = ZERO
            batch.inputs = list(addends.T) if len(batch.inputs) == 2 else [addends]
            nodes.status[batch.span][is_total] = KNOWN
    for increment in run.increments:
        if nodes.ancestors(increment.nodes)[outcomes.failures].any():
            raise NoDistribution(
                "this reads a binomial's failures, which change with its successes. Use only "
                "their sum, the number of trials",
                increment.statement.start,
            )
    return outcomes


def _two_addends(batch: NodeBatch) -> Array | None:
    """Return a new array of shape (results, 2), if the batch adds two numbers for each result."""
    name = batch.operation.name if batch.operation else ""
    if name == "add":
        return np.column_stack([np.broadcast_to(side, batch.count) for side in batch.inputs])
    if name == "sum" and batch.inputs[0].shape[1] == 2:
        return np.broadcast_to(batch.inputs[0], (batch.count, 2)).copy()
    return None


def _find_outcomes(nodes: ScalarGraph) -> Outcomes:
    pairs = [np.zeros((0, 2), int)]
    for batch in nodes.batches:
        density = batch.operation
        if not isinstance(density, DensityTerm) or density.family not in FAMILIES_WITH_TRIALS:
            continue
        successes, trials = np.broadcast_arrays(*batch.inputs[:2])
        if not trials.size or np.any(nodes.status[trials] != OF_RESPONSE):
            continue
        if nodes.operation_name(trials) not in ("add", "sum"):
            continue
        addends = np.column_stack(nodes.inputs(trials))
        is_success = addends == successes[:, None]
        is_data = nodes.kind_of[addends] == 0
        if addends.shape[1] == 2 and np.all(is_success.sum(axis=1) == 1) and is_data.all():
            pairs.append(np.column_stack([successes, addends[~is_success]]))
    return Outcomes(*np.concatenate(pairs).T)
