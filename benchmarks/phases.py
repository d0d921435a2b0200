"""Finds where a call's time goes, from the library's log of its phases."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import cast

PROFILE = "where the time goes (s)"
_N_SHOWN = 3


@contextmanager
def phases() -> Iterator[Counter[str]]:
    """Yield a counter of each phase's seconds, which is filled in as the block ends."""
    spent = Counter[str]()
    handler = BufferingHandler(1000)
    log = logging.getLogger("acss_ppl")
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    try:
        yield spent
    finally:
        log.removeHandler(handler)
    for record in handler.buffer:
        name, seconds = cast(tuple[str, float], record.args)
        spent.update({name: seconds})
    spent["Fitting"] -= spent["Sampling the posterior"]  # It is a part of that.


def longest(spent: Counter[str]) -> str:
    """Describe the longest phases, with their seconds, in one line."""
    return "; ".join(
        f"{name.lower()} {seconds:.1f}" for name, seconds in spent.most_common(_N_SHOWN)
    )
