"""Traces each observed variable back to the data that the user passed.

The model may observe only a part of those data, or a function such as log(y), or categories that
count from 0. The `DataView` undoes that, so that a user's statistic gets copies in the user's terms.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.model.reading.view import OF_ONE, OF_TWO, DataView, Part, Step
from acss_ppl.stan.assembly import Assembly
from acss_ppl.stan.names import StanVariable
from acss_ppl.stan.nodes import KNOWN, ScalarGraph


def view_of(assembly: Assembly, observed: Sequence[str]) -> DataView:
    """Return the view for those observed variables that differ from the data as passed.

    Each is traced to a variable named in `observed`, or else to that of its sampling statement.
    """
    named = [assembly.names.variables[name] for name in observed]
    data = {}
    parts = {}
    for spec in assembly.observed:
        for variable in [*named, spec.variable] if spec.variable else named:
            # These are a binomial's failures, which fall in a copy as its successes rise.
            if variable.contains(assembly.outcomes.failures).any():
                continue  # Its failures could not stay as they were passed.
            traced = _traced(assembly.dag, spec.nodes.ravel(), variable)
            if traced is None:
                continue
            positions, steps = traced
            if spec.origin:  # Stan's value for PyMC's zero, such as 1 for categories.
                steps.append(("sub", np.array([float(spec.origin)])))
            if steps or spec.name != variable.name or spec.nodes.shape != variable.nodes.shape:
                data[variable.name] = assembly.dag.value[variable.nodes]
                parts[spec.name] = Part(variable.name, positions, tuple(steps))
            break
    return DataView(data, parts)


def _traced(
    dag: ScalarGraph, nodes: Array, variable: StanVariable
) -> tuple[Array, list[Step]] | None:
    """Return the positions in `variable` that the nodes are made from, and the steps that make them.

    It returns None unless all are made by the same steps, each of which has an inverse.

    A step is a function's name and its known second argument, or None. `OF_ONE` and `OF_TWO` hold the
    invertible functions of one and of two arguments.
    """
    steps: list[Step] = []
    while not variable.holds(nodes):
        name = dag.operation_name(nodes)
        if name not in (*OF_ONE, *OF_TWO):
            return None
        inputs = dag.inputs(nodes)
        if name in ("add", "mul") and np.all(dag.status[inputs[0]] == KNOWN):
            inputs.reverse()
        nodes, *operands = inputs
        if operands and np.any(dag.status[operands[0]] != KNOWN):
            return None
        steps.insert(0, (name, dag.value[operands[0]] if operands else None))
    return variable.positions(nodes), steps
