"""Refuses a loop that Stan would never finish, in any block, whether or not the program can be read."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.statements import Execution, require_few_iterations
from acss_ppl.stan.syntax import Syntax, Tree
from acss_ppl.stan.text import NotRead, PastLimit


def require_finite_loops(syntax: Syntax, data: Mapping[str, Array]) -> None:
    """Raise `PastLimit` for a loop that the data block alone shows to be endless or too long.

    Other loops meet the same limits when the program is run.
    """
    run = Execution(syntax, data)
    with suppress(NotRead):
        run.run_blocks("data")

    # Each tree comes with the product of the known lengths of the loops around it.
    stack = [(block, 1.0) for block in syntax.blocks.values()]
    while stack:
        tree, n_iterations = stack.pop()
        if tree.form in ("for", "while") and not _may_stop_early(tree):
            # A `while` loop's condition, or a `for` loop's range or container.
            head = tree.parts[0]
            if tree.form == "while" and _number_from_data(run, head):
                raise PastLimit("this loop never ends", tree.start)
            if head.form == "range":
                low, high = (_number_from_data(run, end) for end in head.parts)
                if low is not None and high is not None:
                    n_iterations *= max(high - low + 1, 0)
                require_few_iterations(n_iterations, tree.start)
        stack += [(part, n_iterations) for part in tree.parts]


def _may_stop_early(loop: Tree) -> bool:
    return any(part.form in ("break", "reject") for part in loop.walk())


def _number_from_data(run: Execution, tree: Tree) -> float | None:
    """Return the value of arithmetic on numbers and data, or None for any other expression."""
    if all(
        part.form in ("number", "operator") or part.word in run.variables for part in tree.walk()
    ):
        with suppress(NotRead), np.errstate(all="ignore"):
            nodes = run.value(tree).nodes  # This may replace the array `run.dag.value`.
            return float(run.dag.value[nodes].flat[0])
    return None
