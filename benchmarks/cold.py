"""Runs each measurement *cold*: in a process of its own, with empty PyTensor and Numba caches.

The process is forked from one that has only imported the libraries, which saves importing them anew.
"""

from __future__ import annotations

import atexit
import logging
import multiprocessing
import os
import resource
import shutil
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

CORES = 2
_SCRATCH = Path(tempfile.mkdtemp())
_CACHES = _SCRATCH / "caches"
_AFTER_IMPORTS = _SCRATCH / "after imports"
atexit.register(shutil.rmtree, _SCRATCH)


def redirect_caches() -> None:
    """Point PyTensor's and Numba's caches at a scratch folder. Call this before importing either."""
    if "pytensor" in sys.modules or "numba" in sys.modules:
        raise RuntimeError("The caches are chosen already, so no timing would be cold.")
    os.environ.update(PYTENSOR_FLAGS=f"base_compiledir={_CACHES}", NUMBA_CACHE_DIR=str(_CACHES))


def _empty_caches() -> None:
    """Put the caches back as they were just after the imports."""
    if not _AFTER_IMPORTS.exists():
        shutil.copytree(_CACHES, _AFTER_IMPORTS)
    shutil.rmtree(_CACHES)
    shutil.copytree(_AFTER_IMPORTS, _CACHES)


def _run(pipe: Connection, job: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    os.setpgrp()  # So that its own workers end with it.
    warnings.simplefilter("ignore")
    for name in ("pymc", "bambi"):
        logging.getLogger(name).setLevel(logging.ERROR)
    pipe.send(job(*arguments))


def cold(job: Callable[..., Any], *arguments: Any) -> Any:
    """Return `job(*arguments)` from a new process with empty caches, or None if `give_up_after` ends it."""
    _empty_caches()
    context = multiprocessing.get_context("fork")
    results, pipe = context.Pipe(duplex=False)
    process = context.Process(target=_run, args=(pipe, job, arguments))
    process.start()
    group = process.pid
    assert group is not None
    try:
        while process.is_alive() and not results.poll(0.1):
            pass
        if results.poll():
            return results.recv()
        if process.exitcode != -signal.SIGALRM:
            raise RuntimeError(f"The measurement ended with exit code {process.exitcode}.")
        return None
    finally:
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)
        process.join()


def give_up_after(seconds: float) -> None:
    """End this process after so many seconds. The alarm's default action works even in compiled code."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[float, Any]:
    """Call the function, and return the elapsed seconds and its result."""
    started = time.perf_counter()
    value = function(*args, **kwargs)
    return time.perf_counter() - started, value


def peak_bytes() -> int:
    """Return the largest resident memory that this process has had."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
