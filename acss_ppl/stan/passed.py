"""Traces each observed variable back to the data that the user passed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.model.reading.view import OF_ONE, OF_TWO, DataView, Part, Step
from acss_ppl.stan.assembly import Assembly, origin_of
from acss_ppl.stan.names import Declared
from acss_ppl.stan.nodes import KNOWN, ScalarGraph


def view_of(assembly: Assembly, observed: Sequence[str]) -> DataView:
    """The variables named as `observed` come before those that stand in the sampling statements."""
    named = [assembly.names.all[name] for name in observed]
    data, parts = {}, {}
    for piece in assembly.observed:
        for variable in (*named, *filter(None, [piece.variable])):
            if variable.find(assembly.outcomes.failures)[1].any():
                continue  # Its failures could not stay as they were passed.
            if (traced := _traced(assembly.dag, piece.nodes.ravel(), variable)) is None:
                continue
            places, steps = traced
            if origin := origin_of(piece):
                steps.append(("sub", np.array([float(origin)])))
            if steps or piece.name != variable.name or piece.nodes.shape != variable.nodes.shape:
                data[variable.name] = assembly.dag.value[variable.nodes]
                parts[piece.name] = Part(variable.name, places, tuple(steps))
            break
    return DataView(data, parts)


def _traced(nodes: ScalarGraph, own: Array, variable: Declared) -> tuple[Array, list[Step]] | None:
    """None unless all are made from the variable by the same steps, each of which has an inverse."""
    steps: list[Step] = []
    while not variable.holds(own):
        if (name := nodes.operation_name(own)) not in (*OF_ONE, *OF_TWO):
            return None
        own, *others = nodes.inputs(own)
        if name in ("add", "mul") and np.all(nodes.status[own] == KNOWN):
            own, others = others[0], [own]
        if others and np.any(nodes.status[others[0]] != KNOWN):
            return None
        steps.insert(0, (name, nodes.value[others[0]] if others else None))
    return variable.find(own)[0], steps
