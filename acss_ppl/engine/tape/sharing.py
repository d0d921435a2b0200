"""Rewrites that do a tape's costly work once: among powers of one base, and among many directions."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import Node, Opaque
from acss_ppl.engine.tape.tape import Tape

_FEWEST_ENTRIES = 200
"""On fewer, a step's time is mostly that of calling it."""
_MOST_TERMS = 4
"""Beyond so many, working on the sum is cheaper than working on each."""

Terms = dict[Node, Node]
"""A sum of vectors that depend on the direction, each with a coefficient that does not."""


def _one_lower(power: Array, base: Array, exponent: Array) -> Array:
    if power.min() > 1e-290 and power.max() < np.inf:
        return power / base
    return np.float_power(base, exponent)


_ONE_LOWER = Opaque("pow", _one_lower)


def _as_offset(exponent: Node) -> tuple[Node | None, float]:
    """What varies in an exponent, and the number that is added to it."""
    if exponent.op == "reshape":
        return _as_offset(exponent.args[0])
    if exponent.is_constant and exponent.size == 1:
        return None, exponent.attr.item()
    for k in {"add": (0, 1), "sub": (1,)}.get(exponent.op, ()):
        if exponent.args[k].is_constant and exponent.args[k].size == 1:
            rest, offset = _as_offset(exponent.args[1 - k])
            return rest, offset + exponent.args[k].attr.item() * (1 if exponent.op == "add" else -1)
    return exponent, 0.0


def with_shared_powers(tape: Tape) -> Tape:
    """Derivatives bring aᵇ⁻¹ beside aᵇ, and a division is thirty times cheaper than a power."""
    powers = {
        node: _as_offset(node.args[1])
        for node in tape.nodes
        if node.op == "pow" and node.size >= _FEWEST_ENTRIES
    }
    if len(powers) < 2:
        return tape
    build = Builder()

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node not in powers:
            return None
        rest, offset = powers[node]
        for higher, (its_rest, its_offset) in powers.items():
            is_kin = higher.args[0] is node.args[0] and its_rest is rest
            if is_kin and higher.shape == node.shape and abs(its_offset - offset - 1) < 1e-14:
                (power,) = Tape([higher]).rewrite(build, rule).outputs
                return build.node("map", [power, *args], node.shape, _ONE_LOWER)
        return None

    return tape.rewrite(build, rule)


def for_many_directions(tape: Tape, count: int) -> Tape:
    """For a tape that is linear in `direction`, and is run on `count` of them at once.

    Entry-by-entry steps then act on coefficients, which all the directions share.
    """
    if tape.width < _FEWEST_ENTRIES:
        return tape
    build, whole, split = Builder(), dict[Node, Node](), dict[Node, Terms]()
    each = build.elementwise

    def value(node: Node) -> Node:
        if node not in whole:
            total = build.constant(0.0)
            for vector, coefficient in split[node].items():
                total = each("add", total, each("mul", coefficient, vector))
            whole[node] = build.broadcast(total, node.shape)
        return whole[node]

    def terms(node: Node) -> Terms:
        return split.get(node) or {whole[node]: build.constant(1.0)}

    def distributed(node: Node) -> Terms | None:
        moves = ["direction" in arg.inputs for arg in node.args]
        if node.op in ("add", "sub") and all(moves):
            a, b, zero = terms(node.args[0]), terms(node.args[1]), build.constant(0.0)
            return {v: each(node.op, a.get(v, zero), b.get(v, zero)) for v in a | b}
        is_mask = node.op == "switch" and any(
            arg.is_constant and not arg.attr.any() for arg in node.args[1:]
        )
        if sum(moves) == 1 and (node.op == "mul" or is_mask or (node.op == "truediv" and moves[0])):
            return {
                vector: each(
                    node.op,
                    *(c if m else whole[arg] for arg, m in zip(node.args, moves, strict=True)),
                )
                for vector, c in terms(node.args[moves.index(True)]).items()
            }
        return None

    with np.errstate(all="ignore"):
        for node in tape.nodes:
            # A mask must stay outside whatever may be infinite off its branch.
            found = distributed(node) if node.size >= _FEWEST_ENTRIES else None
            if found and len(found) <= _MOST_TERMS and (node.op != "switch" or _are_plain(found)):
                split[node] = found
            elif node.op == "sum" and node.size == 1 and node.args[0] in split:
                whole[node] = build.reshape(_total(build, node.args[0], split), node.shape)
            elif node.op == "input":
                whole[node] = build.input(node.attr, node.shape)
            else:
                whole[node] = (
                    build.rebuild(node, list(map(value, node.args))) if node.args else node
                )
        hoisted = Tape(list(map(value, tape.outputs)))
    return min(tape, hoisted, key=lambda candidate: _cost(candidate, count))


def _total(build: Builder, node: Node, split: dict[Node, Terms]) -> Node:
    """The sum of its entries, with no array that has one for each direction."""
    total = build.constant(0.0)
    for vector, coefficient in split[node].items():
        column = build.reshape(build.broadcast(coefficient, node.shape), (node.size, 1))
        if vector.size == 1:
            part = build.elementwise("mul", build.sum(column, (0, 1)), build.reshape(vector, ()))
        else:
            row = build.reshape(build.broadcast(vector, node.shape), (1, node.size))
            part = build.reshape(build.matmul(row, column), ())
        total = build.elementwise("add", total, part)
    return total


def _are_plain(vectors: Terms) -> bool:
    """Whether they are linear in the direction with constant coefficients, and so finite."""
    return all(
        vector.inputs == {"direction"}
        and all(np.isfinite(n.attr).all() for n in Tape([vector]).nodes if n.is_constant)
        for vector in vectors
    )


def _cost(tape: Tape, count: int) -> int:
    steps = (node for node in tape.nodes if node.args and node.op not in ("reshape", "broadcast"))
    return sum(node.size * (count if "direction" in node.inputs else 1) for node in steps)
