"""Runs independent pieces of work on several cores, in order, and stops promptly when asked."""

from __future__ import annotations

import multiprocessing
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Output = TypeVar("Output")

_worker = threading.local()


class _Cancelled(Exception):
    pass


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Small products gain nothing from threads, and their rounding would depend on how many."""
    return _thread_pools().limit(limits=1, user_api="blas")


def stop_if_cancelled() -> None:
    """Long tasks call this now and then, so that Ctrl-C reaches them on any thread."""
    if hasattr(_worker, "cancelled") and _worker.cancelled.is_set():
        raise _Cancelled


def ordered_map(
    function: Callable[[Item], Output],
    items: Sequence[Item],
    cores: int,
    *,
    holds_gil: bool = False,
) -> Iterator[Output]:
    """Like `map`. Work that holds the GIL goes to forked processes, where forking is safe."""
    cores = min(cores, len(items))
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    if cores <= 1 or (holds_gil and not can_fork):
        return map(function, items)
    return (
        _in_processes(function, items, cores) if holds_gil else _in_threads(function, items, cores)
    )


def _in_threads(
    function: Callable[[Item], Output], items: Sequence[Item], cores: int
) -> Iterator[Output]:
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(cores, initializer=lambda: setattr(_worker, "cancelled", cancelled))
    pending: deque[Future[Output]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > cores:  # Finished results do not pile up ahead of the consumer.
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _install(function: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.
    _worker.function = function


def _call(item: Any) -> Any:
    return _worker.function(item)


def _in_processes(
    function: Callable[[Item], Output], items: Sequence[Item], cores: int
) -> Iterator[Output]:
    with warnings.catch_warnings():
        # The only other threads are idle pools, as when PyMC forks its own chains.
        warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
        pool = multiprocessing.get_context("fork").Pool(cores, _install, (function,))
    with pool:
        for first in range(0, len(items), 4 * cores):
            yield from pool.imap(_call, items[first : first + 4 * cores])
