"""Writes a Scan over T steps without the loop, where its steps are independent or linear in its state.

A term that reads only the series is computed for all t at once. A state with sₜ = aₜ sₜ₋₁ + bₜ, entry
by entry, takes log₂ T steps on whole vectors by recursive doubling (Kogge and Stone, 1973). Such a
density is then fast on NumPy, and prints as Stan. Arrays over time have it as their first axis.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import starmap
from typing import Any, NamedTuple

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
_NEGLIGIBLE_COEFFICIENT = 1e-18
"""A power of a below this adds less than round-off to a state."""


def accumulated(coefficient: Graph, increments: Graph, length: int) -> Graph:
    """Return sₜ = aₜ sₜ₋₁ + bₜ, with s₀ = b₀, for `length` steps along the first axis.

    `increments` holds b. `coefficient` holds a, and lacks that axis if it is the same at each step.
    """
    is_constant = coefficient.ndim < increments.ndim
    states = increments
    for power in range((length - 1).bit_length()):
        lag = 1 << power
        lagged = (coefficient if is_constant else coefficient[lag:]) * states[:-lag]
        states = pt.inc_subtensor(states[lag:], lagged)
        if is_constant:  # Once θ is known, an exact zero removes the remaining steps.
            coefficient = pt.switch(coefficient**2 < _NEGLIGIBLE_COEFFICIENT, 0.0, coefficient**2)
        else:
            products = coefficient[lag:] * coefficient[:-lag]
            coefficient = pt.set_subtensor(coefficient[lag:], products)
    return states


class _Output(NamedTuple):
    """One output of a Scan."""

    series: Graph
    """Its values at all steps, outside the loop."""
    update: Graph
    """Its value at one step, inside the loop."""
    state: Graph = None
    """If it is fed back: its value at the step before, inside the loop."""
    buffer: Graph = None
    """If it is fed back: the array whose first entry is its initial value."""


def unlooped(apply: Apply, unchecked: Unchecked, conditions: list[Graph]) -> list[Graph] | None:
    """Return the outputs of a Scan, with those replaced that need no loop; None if there are none.

    The conditions of the parameter checks in what is replaced are added to `conditions`.
    """
    op: Any = apply.op
    length = _constant_value(apply.inputs[0])
    if op.info.as_while or length is None:
        return None
    inner = op.inner_inputs
    sequences = zip(op.inner_seqs(inner), op.outer_seqs(apply.inputs), strict=True)
    # For each inner variable whose whole series is known: that series, or its one fixed value.
    known = {step: series[:length] for step, series in sequences}
    known.update(zip(op.inner_non_seqs(inner), op.outer_non_seqs(apply.inputs), strict=True))

    def is_known(graph: Graph, *also: Graph) -> bool:
        return set(inner).intersection(ancestors([graph])) <= {*known, *also}

    replacements = {}
    n_passes = max(len(op.inner_sitsot(inner)), 1)  # One state may feed another.
    for output in _outputs_of(apply) * n_passes:
        checks: list[Graph] = []
        (update,) = unchecked([output.update], checks)
        if output.series in replacements or not is_known(update, output.state):
            continue
        if output.state is None:
            (series,) = vectorize_graph([update], known)
            if series.ndim != output.series.ndim:  # A term that never changes.
                continue
        else:
            series = _linear_recursion(output, update, known, length)
            if series is None:
                continue
            known[output.state] = series[:-1]
        replacements[output.series] = series.astype(output.series.dtype)
        conditions.extend(
            pt.all(vectorize_graph([check], known)[0]) for check in checks if is_known(check)
        )
    if not replacements:
        return None
    return [replacements.get(series, series) for series in apply.outputs]


def _outputs_of(apply: Apply) -> list[_Output]:
    """Return the outputs that are fed back with a lag of one, and then those that are not fed back."""
    op: Any = apply.op
    states = zip(
        op.outer_sitsot_outs(apply.outputs),
        op.inner_sitsot_outs(op.inner_outputs),
        op.inner_sitsot(op.inner_inputs),
        op.outer_sitsot(apply.inputs),
        strict=True,
    )
    terms = zip(
        op.outer_nitsot_outs(apply.outputs), op.inner_nitsot_outs(op.inner_outputs), strict=True
    )
    return [*starmap(_Output, states), *starmap(_Output, terms)]


def _linear_recursion(
    output: _Output, update: Graph, known: dict[Graph, Graph], length: int
) -> Graph | None:
    """Return a state's initial value and its `length` further ones, if its update is linear."""
    if "float" not in output.state.dtype:
        return None
    line = _as_line(update, output.state)
    if line is None:
        return None
    coefficient, increment = vectorize_graph(list(line), known)
    zeros = pt.zeros_like(output.buffer[: length + 1])
    if coefficient.ndim == zeros.ndim:
        coefficient = pt.set_subtensor(zeros[1:], coefficient)
    increments = pt.set_subtensor(zeros[1:], increment)[0].set(output.buffer[0])
    return accumulated(coefficient, increments, length + 1)


def _constant_value(count: Graph) -> int | None:
    """Return an integer graph's value, if shapes and constants alone decide it."""
    roots = [root for root in graph_inputs([count]) if not isinstance(root, Constant)]
    if any(None in getattr(root.type, "shape", (None,)) for root in roots):
        return None
    tape = lower([count], {root: np.ones(root.type.shape) for root in roots})
    return int(tape()[0]) if tape.outputs[0].is_constant else None


def _as_line(update: Graph, state: Graph) -> tuple[Graph, Graph] | None:
    """Return the slope and the intercept, if each entry of `update` is linear in that of `state`."""
    zero = pt.constant(np.zeros((1,) * state.ndim))
    lines = {state: (zero + 1, zero)}
    for apply in toposort([update]):
        reads_state = [arg in lines for arg in apply.inputs]
        if not any(reads_state):
            continue
        scalar = apply.op.scalar_op if isinstance(apply.op, Elemwise) else None
        slopes = [lines[arg][0] if arg in lines else zero for arg in apply.inputs]
        intercepts = [lines[arg][1] if arg in lines else arg for arg in apply.inputs]
        is_division = isinstance(scalar, ps.TrueDiv) and reads_state[0]
        if (isinstance(scalar, ps.Mul) or is_division) and sum(reads_state) == 1:
            slopes = [lines[arg][0] if arg in lines else arg for arg in apply.inputs]
        elif not isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity):
            return None
        lines[apply.outputs[0]] = (apply.op(*slopes), apply.op(*intercepts))
    return lines.get(update, (zero, update))
