"""Signs of life for work that may take a while. Plain text needs no widgets in a notebook."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 1.0
"""Work that ends sooner shows nothing."""
_LONG_SECONDS = 30
"""A wait that a user should be told of beforehand."""
_log = logging.getLogger("acss_ppl")


def forecast(label: str, seconds: float, shown: bool, remedy: str = "") -> None:
    """Print how long a step will take, if that is long. It is for steps that have no count, and so no bar."""
    if shown and seconds > _LONG_SECONDS:
        duration = f"{seconds / 60:.0f} minutes" if seconds > 90 else "a minute"
        tqdm.write(f"{label} will take roughly {duration}. {remedy}".strip(), file=sys.stderr)


@contextmanager
def progress(label: str, shown: bool, total: int | None = None, unit: str = "it") -> Iterator[Any]:
    """Show a tqdm bar whose clock runs even between updates, and log the time that the step took.

    With no `total` it shows only the label and the clock.
    """
    options: dict[str, Any] = {"total": total, "unit": unit}
    if total is None:
        options = {"bar_format": "{desc} [{elapsed}]"}
    bar = tqdm(
        desc=label, leave=False, delay=_QUIET_SECONDS, miniters=0, disable=not shown, **options
    )
    finished = threading.Event()
    started = time.perf_counter()

    def tick() -> None:
        while not finished.wait(_QUIET_SECONDS):
            bar.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    if shown:
        clock.start()
    try:
        yield bar
    finally:
        finished.set()
        if shown:
            clock.join()
        bar.close()
        _log.debug("%s: %.2f s", label, time.perf_counter() - started)
