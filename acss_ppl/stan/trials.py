"""Holds a binomial's number of trials fixed where the program writes it as successes + failures.

That sum reads the response, yet is a part of the design: every copy of the data must keep it.

A *batch* is the consecutive nodes, at `span`, that one operation made. Each of its `inputs` has a row for
each result, or one row for all. `ZERO` is the node of 0, and a `LEAF` is made by no operation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.distributions import DensityOperation
from acss_ppl.stan.nodes import KNOWN, LEAF, OF_RESPONSE, ZERO, NodeBatch, ScalarGraph
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.text import NoDistribution

_FAMILIES_WITH_TRIALS = ("binomial", "beta_binomial")


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Nodes of the data, in pairs whose sums are part of the design."""

    successes: Array
    failures: Array


def hold_trials_fixed(run: Execution) -> Outcomes:
    """Replace, in place, each sum of a binomial's successes and its failures by a known number.

    A copy with more successes then has fewer failures. So nothing else may read the failures,
    or `NoDistribution` is raised. The result has the pairs that were found.
    """
    dag = run.dag
    outcomes = _find_outcomes(dag)
    if not outcomes.successes.size:
        return outcomes
    _replace_totals(dag, outcomes)
    for increment in run.increments:
        if dag.ancestors(increment.nodes)[outcomes.failures].any():
            raise NoDistribution(
                "this reads a binomial's failures, which change with its successes. Use only "
                "their sum, the number of trials",
                increment.statement.start,
            )
    return outcomes


def _replace_totals(dag: ScalarGraph, outcomes: Outcomes) -> None:
    """Turn every sum successes + failures into total + 0, with the total a known leaf."""
    # For a success the node of its failure, and the reverse; −1 for all other nodes.
    partner = np.full(dag.size, -1)
    partner[outcomes.successes] = outcomes.failures
    partner[outcomes.failures] = outcomes.successes
    total_of = np.zeros(dag.size, int)
    totals = dag.constants(dag.value[outcomes.successes] + dag.value[outcomes.failures])
    total_of[outcomes.successes] = totals
    total_of[outcomes.failures] = totals
    for batch in dag.batches:
        addends = _two_addends(batch)
        if addends is None:
            continue
        is_total = partner[addends[:, 0]] == addends[:, 1]
        if is_total.any():
            addends[is_total, 0] = total_of[addends[is_total, 0]]
            addends[is_total, 1] = ZERO
            batch.inputs = list(addends.T) if len(batch.inputs) == 2 else [addends]
            dag.status[batch.span][is_total] = KNOWN


def _two_addends(batch: NodeBatch) -> Array | None:
    """Return a new array of shape (results, 2), if the batch adds two numbers for each result."""
    name = batch.operation.name if batch.operation else ""
    if name == "add":
        return np.column_stack([np.broadcast_to(side, batch.count) for side in batch.inputs])
    if name == "sum" and batch.inputs[0].shape[1] == 2:
        return np.broadcast_to(batch.inputs[0], (batch.count, 2)).copy()
    return None


def _find_outcomes(dag: ScalarGraph) -> Outcomes:
    """Return the rows of binomials whose trials are the sum of their variate and one other datum."""
    pairs = [np.zeros((0, 2), int)]
    for batch in dag.batches:
        density = batch.operation
        if not isinstance(density, DensityOperation) or density.family not in _FAMILIES_WITH_TRIALS:
            continue
        # A density's inputs are its variate and then its arguments.
        successes, trials = np.broadcast_arrays(*batch.inputs[:2])
        if not trials.size or np.any(dag.status[trials] != OF_RESPONSE):
            continue
        if dag.operation_name(trials) not in ("add", "sum"):
            continue
        addends = np.column_stack(dag.inputs(trials))
        is_success = addends == successes[:, None]
        is_data = dag.kind_of[addends] == LEAF
        if addends.shape[1] == 2 and np.all(is_success.sum(axis=1) == 1) and is_data.all():
            pairs.append(np.column_stack([successes, addends[~is_success]]))
    return Outcomes(*np.concatenate(pairs).T)
