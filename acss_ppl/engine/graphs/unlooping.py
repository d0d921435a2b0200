"""Writes a loop over time without the loop, where its steps are independent or linear in its state.

Such a density then runs on whole vectors, and prints as Stan.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

from acss_ppl.engine.tape import lower

Graph = Any
Unchecked = Callable[[Sequence[Graph], list[Graph]], list[Graph]]
"""Copies graphs without their parameter checks, whose conditions it adds to the list."""
_NEGLIGIBLE_PULL = 1e-18


def accumulated(pull: Graph, pushes: Graph, length: int) -> Graph:
    """sₜ = pullₜ · sₜ₋₁ + pushₜ along the first axis, by doubling. A constant pull lacks that axis."""
    is_constant = pull.ndim < pushes.ndim
    for lag in (1 << power for power in range((length - 1).bit_length())):
        pushes = pt.inc_subtensor(
            pushes[lag:], (pull if is_constant else pull[lag:]) * pushes[:-lag]
        )
        if is_constant:  # Once θ is known, a pull of exactly zero removes the remaining steps.
            pull = pt.switch(pull**2 < _NEGLIGIBLE_PULL, 0.0, pull**2)
        else:
            pull = pt.set_subtensor(pull[lag:], pull[lag:] * pull[:-lag])
    return pushes


def unlooped(apply: Apply, unchecked: Unchecked, conditions: list[Graph]) -> list[Graph] | None:
    """The outputs of a Scan, with those replaced that can be; None if none can."""
    op: Any = apply.op
    inner, length = op.inner_inputs, _value(apply.inputs[0])
    if op.info.as_while or length is None:
        return None
    series = zip(op.inner_seqs(inner), op.outer_seqs(apply.inputs), strict=True)
    given = {step: whole[:length] for step, whole in series}
    given.update(zip(op.inner_non_seqs(inner), op.outer_non_seqs(apply.inputs), strict=True))

    def over_time(*graphs: Graph) -> list[Graph]:
        return vectorize_graph(list(graphs), given)

    def is_known(graphs: list[Graph], *also: Graph) -> bool:
        return set(inner).intersection(ancestors(graphs)) <= {*given, *also}

    states, found = op.inner_sitsot(inner), {}
    updates = zip(states, op.inner_sitsot_outs(op.inner_outputs), strict=True)
    ends = zip(op.outer_sitsot(apply.inputs), op.outer_sitsot_outs(apply.outputs), strict=True)
    left = [(*update, *end) for update, end in zip(updates, ends, strict=True)]
    left += [
        (None, term, None, output)
        for term, output in zip(
            op.inner_nitsot_outs(op.inner_outputs), op.outer_nitsot_outs(apply.outputs), strict=True
        )
    ]
    for state, update, store, output in left * max(len(states), 1):  # One state may feed another.
        checks: list[Graph] = []
        (update,) = unchecked([update], checks)
        if output in found or not is_known([update], state):
            continue
        if state is None:
            (whole,) = over_time(update)
            if whole.ndim != output.ndim:  # A term that never changes.
                continue
        elif "float" in state.dtype and (line := _as_line(update, state)) is not None:
            pull, push = over_time(*line)
            zeros = pt.zeros_like(store[: length + 1])
            if pull.ndim == zeros.ndim:
                pull = pt.set_subtensor(zeros[1:], pull)
            whole = accumulated(
                pull, pt.set_subtensor(zeros[1:], push)[0].set(store[0]), length + 1
            )
            given[state] = whole[:-1]
        else:
            continue
        found[output] = whole.astype(output.dtype)
        conditions.extend(pt.all(over_time(check)[0]) for check in checks if is_known([check]))
    return [found.get(output, output) for output in apply.outputs] if found else None


def _value(count: Graph) -> int | None:
    """If shapes and constants alone decide it."""
    roots = [root for root in graph_inputs([count]) if not isinstance(root, Constant)]
    if any(None in getattr(root.type, "shape", (None,)) for root in roots):
        return None
    tape = lower([count], {root: np.ones(root.type.shape) for root in roots})
    return int(tape()[0]) if tape.outputs[0].is_constant else None


def _as_line(update: Graph, state: Graph) -> tuple[Graph, Graph] | None:
    """The slope and the intercept, if each entry of `update` is linear in that of `state`."""
    zero = pt.constant(np.zeros((1,) * state.ndim))
    lines = {state: (zero + 1, zero)}
    for apply in toposort([update]):
        reads = [arg in lines for arg in apply.inputs]
        if not any(reads):
            continue
        scalar = apply.op.scalar_op if isinstance(apply.op, Elemwise) else None
        slopes, intercepts = zip(
            *(lines.get(arg, (zero, arg)) for arg in apply.inputs), strict=True
        )
        is_scaling = isinstance(scalar, ps.Mul) or (isinstance(scalar, ps.TrueDiv) and reads[0])
        if is_scaling and sum(reads) == 1:
            slopes = tuple(s if r else c for s, c, r in zip(slopes, intercepts, reads, strict=True))
        elif not isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity):
            return None
        lines[apply.outputs[0]] = apply.op(*slopes), apply.op(*intercepts)
    return lines.get(update, (zero, update))
