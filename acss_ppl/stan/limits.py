"""Refuses a loop that Stan would never finish, in any block, whether or not the program can be read."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.statements import Execution, require_turns
from acss_ppl.stan.syntax import Syntax, Tree
from acss_ppl.stan.text import NotRead, PastLimit


def require_an_end(syntax: Syntax, data: Mapping[str, Array]) -> None:
    """It sees the ranges that the data block decides. Running the program meets the others."""
    run = Execution(syntax, data)
    with suppress(NotRead):
        run.through("data")

    def number(tree: Tree) -> float | None:
        if all(
            part.form in ("number", "operator") or part.word in run.names for part in tree.walk()
        ):
            with suppress(NotRead), np.errstate(all="ignore"):
                result = run.value(tree).cells  # This may replace the array `run.cells.value`.
                return float(run.cells.value[result].flat[0])
        return None

    stack = [(block, 1.0) for block in syntax.blocks.values()]
    while stack:
        tree, turns = stack.pop()
        if tree.form in ("for", "while") and not any(
            part.form in ("break", "reject") for part in tree.walk()
        ):
            head = tree.parts[0]
            if tree.form == "while" and number(head):
                raise PastLimit("this loop never ends", tree.start)
            if head.form == "range":
                low, high = map(number, head.parts)
                turns *= 1 if low is None or high is None else max(high - low + 1, 0)
                require_turns(turns, tree.start)
        stack += [(part, turns) for part in tree.parts]
