"""Where a call's time goes, from the library's log of its phases."""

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
    """Each phase's seconds, filled in as the block ends."""
    spent, records, log = Counter[str](), BufferingHandler(1000), logging.getLogger("acss_ppl")
    log.setLevel(logging.DEBUG)
    log.addHandler(records)
    try:
        yield spent
    finally:
        log.removeHandler(records)
    for record in records.buffer:
        name, seconds = cast(tuple[str, float], record.args)
        spent.update({name: seconds})
    spent["Fitting"] -= spent["Sampling the posterior"]  # It is a part of that.


def longest(spent: Counter[str], digits: int = 1) -> str:
    return "; ".join(
        f"{name.lower()} {seconds:.{digits}f}" for name, seconds in spent.most_common(_N_SHOWN)
    )
