"""Runs independent pieces of work on threads, processes or Dask, and leaves the process as it was.

There are two sizes of work. `ordered_map` spreads the parts of one test over threads or forked processes.
`share_out` spreads whole tests over fresh processes or a Dask cluster. The context managers before them
change NumPy's, PyTensor's or BLAS's settings for a while, and are safe when several threads call at once.
"""

from __future__ import annotations

import hashlib
import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from types import SimpleNamespace
from typing import Any, TypeVar

import joblib
import numpy as np
import pytensor
from threadpoolctl import ThreadpoolController

from acss_ppl.base import pickling
from acss_ppl.base.errors import quietly

Item = TypeVar("Item")
Output = TypeVar("Output")

_TOGGLED_FLAGS = (
    "cast_policy",
    "cxx",
    "mode",
    "optdb__max_use_ratio",
    "traceback__limit",
    "warn_float64",
)
"""The settings that PyTensor, PyMC or we change for a while as graphs are built."""
_SECONDS_A_TASK = 1.0
"""Long beside the cost of sending a task, and short enough that an interruption loses little."""
_FEWEST_TASKS = 16
"""Enough to even out slow items and to move a progress bar."""
_SECONDS_TO_REPAY_WORKERS = 8.0
"""A worker process takes about half as long to start."""
_FETCHING_THREADS = 8
_SECONDS_WITHOUT_WORKERS = 120.0
"""Dask restarts a worker in far less. A cluster that stays empty for so long has lost them all."""
_DEAD_WORKER = "A worker process died, perhaps for lack of memory. Try fewer cores, or cores=1."

_settings = SimpleNamespace(lock=threading.RLock(), callers=set(), users_flags={})
if hasattr(os, "register_at_fork"):  # The thread that holds the lock is not in the child.
    os.register_at_fork(after_in_child=lambda: setattr(_settings, "lock", threading.RLock()))
_worker = threading.local()
"""In a worker of `ordered_map`: its `function`, and the shared byte `cancelled`."""
_users_errstate: ContextVar[Any] = ContextVar("users_errstate", default=None)
"""NumPy's error settings as the user had them, while ours are in force."""
_unpickled: dict[bytes, Callable[[int], Any]] = {}
"""In a worker of `share_out`: the last function that it was sent, by the digest of its pickle."""


class _Cancelled(Exception):
    """Ends a worker's task once its results are no longer wanted."""


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def quiet_arithmetic() -> Iterator[None]:
    """Silence NumPy's warnings. We evaluate densities where they overflow, and check the results."""
    token = _users_errstate.set(_users_errstate.get() or np.geterr())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _users_errstate.reset(token)


@contextmanager
def users_arithmetic() -> Iterator[None]:
    """Restore NumPy's warnings, so that a user's function warns as it would if they called it themselves."""
    settings = _users_errstate.get() or {}
    token = _users_errstate.set(None)
    try:
        with np.errstate(**settings):
            yield
    finally:
        _users_errstate.reset(token)


@contextmanager
def pytensor_flags(**flags: Any) -> Iterator[None]:
    """Change PyTensor's flags for a while, safely among threads. With none, it only restores the user's.

    Under plain `change_flags` each thread would restore what it had found, which may be another's passing
    change. So the first thread in notes the user's values, and the last one out puts them back. Every
    public call passes through here, so it also brings `quiet_arithmetic`.
    """
    config = pytensor.config
    caller = object()
    with _settings.lock:
        if not _settings.callers:
            _settings.users_flags = {name: getattr(config, name) for name in _TOGGLED_FLAGS}
        _settings.callers.add(caller)
    try:
        with config.change_flags(**flags), quiet_arithmetic():
            yield
    finally:
        with _settings.lock:
            _settings.callers.remove(caller)
            if not _settings.callers:
                for name, value in _settings.users_flags.items():
                    setattr(config, name, value)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Small products gain nothing from more, and would round differently."""
    with _settings.lock:
        # A limit that another call has set is left for that call to lift.
        libraries = _blas_libraries()
        limit = ExitStack()
        if any((library.num_threads or 1) > 1 for library in libraries.lib_controllers):
            limit.enter_context(libraries.limit(limits=1))
    try:
        with pytensor_flags():
            yield
    finally:
        with _settings.lock:  # Or another call might note the limits half restored.
            limit.close()


def stop_if_cancelled() -> None:
    """End the task if it was cancelled. Long ones call this now and then, so that Ctrl-C reaches them."""
    if hasattr(_worker, "cancelled") and _worker.cancelled[0]:
        raise _Cancelled


def ordered_map(
    function: Callable[[Item], Output],
    items: Sequence[Item],
    cores: int,
    *,
    holds_gil: bool = False,
) -> Iterator[Output]:
    """Return `map(function, items)`, computed on up to `cores` threads.

    Threads cannot speed up work that `holds_gil`. It runs in forked processes where that is safe, and
    otherwise here.
    """
    cores = min(cores, len(items))
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    if cores <= 1 or (holds_gil and not can_fork):
        return map(function, items)
    return _in_pool(function, items, cores, holds_gil)


def _in_pool(
    function: Callable[[Item], Output], items: Sequence[Item], cores: int, forks: bool
) -> Iterator[Output]:
    """Yield `function` of each item in order, from `cores` forked processes if `forks`, else threads.

    If the caller stops early, the workers are told so through a shared byte, and waiting items are dropped.
    """
    cancelled = mmap.mmap(-1, 1)  # One byte that forked workers share, with no lock to die holding.

    def start_worker() -> None:
        _worker.function = function
        _worker.cancelled = cancelled
        if forks:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.

    pool: futures.Executor = (
        futures.ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), start_worker)
        if forks
        else futures.ThreadPoolExecutor(cores, initializer=start_worker)
    )
    pending: deque[futures.Future[Output]] = deque()
    try:
        if forks:
            # The only other threads are idle pools, as when PyMC forks its own chains.
            with quietly(DeprecationWarning):
                pool.submit(int)
        for item in items:
            # A fork inherits NumPy's error state, but a thread does not.
            call: Any = (_call_in_worker,) if forks else (copy_context().run, _call_in_worker)
            pending.append(pool.submit(*call, item))
            if len(pending) > cores:  # Finished results do not pile up ahead of the consumer.
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenProcessPool as error:
        raise RuntimeError(_DEAD_WORKER) from error
    finally:
        cancelled[0] = 1
        pool.shutdown(wait=False, cancel_futures=True)


def _call_in_worker(item: Any) -> Any:
    return _worker.function(item)


def share_out(
    function: Callable[[int], Output], numbers: Sequence[int], cores: int | None, client: Any
) -> Generator[dict[int, Output]]:
    """Yield `{number: function(number)}` in batches, in the order in which they finish.

    The work runs here until the rest would repay starting up to `cores` processes. With a Dask `client`, all
    but the first two calls run there.
    """
    n_workers = cores or joblib.cpu_count()
    remaining = list(numbers)
    # Two run here in any case: the first shows any error plainly, and the second is timed warm.
    n_batches = 0
    batch_size = 1
    seconds_each = 0.0
    while remaining:
        repays_workers = n_workers > 1 and seconds_each * len(remaining) > _SECONDS_TO_REPAY_WORKERS
        if n_batches >= 2 and (repays_workers or client is not None):
            yield from _on_workers(function, remaining, batch_size, n_workers, client)
            return
        started = time.perf_counter()
        batch = {number: function(number) for number in remaining[:batch_size]}
        seconds_each = (time.perf_counter() - started) / len(batch)
        remaining = remaining[batch_size:]
        n_batches += 1
        if n_batches >= 2:
            batch_size = _batch_size(seconds_each, len(numbers))
        yield batch


def _batch_size(seconds_each: float, n_calls: int) -> int:
    """Return how many calls make a task of about `_SECONDS_A_TASK`, leaving at least
    `_FEWEST_TASKS` tasks.
    """
    by_time = _SECONDS_A_TASK / (seconds_each + 1e-3)
    return max(1, int(min(by_time, n_calls / _FEWEST_TASKS)))


def _on_workers(
    function: Callable[[int], Any], numbers: list[int], batch_size: int, n_workers: int, client: Any
) -> Iterator[dict[int, Any]]:
    """Run `function` on `numbers` in batches: on a Dask `client`, or else on `n_workers` processes.

    Each batch's results are yielded by number as soon as it is finished, so in no fixed order.
    """
    pickled = pickling.dumps(function)
    tasks = [numbers[first : first + batch_size] for first in range(0, len(numbers), batch_size)]
    if client is None:
        return _on_processes(pickled, tasks, n_workers)
    return _on_dask(pickled, tasks, client)


def _run_pickled(pickled: bytes, numbers: Sequence[int]) -> dict[int, Any]:
    """Call a pickled function on each of `numbers`, and return the results by number.

    A worker unpickles the function once, and so builds its graphs once.
    """
    key = hashlib.sha256(pickled).digest()
    if (function := _unpickled.get(key)) is None:
        _unpickled.clear()
        function = _unpickled[key] = pickle.loads(pickled)
    return {number: function(number) for number in numbers}


def _on_processes(pickled: bytes, tasks: list[list[int]], count: int) -> Iterator[dict[int, Any]]:
    """Run a pickled function on each batch of numbers in `count` processes; yield batches as they end."""
    # All that a user's `joblib.parallel_config` could change is named.
    pool = joblib.Parallel(
        count, "loky", return_as="generator_unordered", verbose=0, prefer=None, require=None
    )
    try:
        yield from pool(joblib.delayed(_run_pickled)(pickled, task) for task in tasks)
    except BrokenProcessPool as error:
        raise RuntimeError(_DEAD_WORKER) from error


def _on_dask(pickled: bytes, tasks: list[list[int]], client: Any) -> Iterator[dict[int, Any]]:
    """Run a pickled function on each batch of numbers on a Dask cluster; yield batches as they end.

    It raises if the cluster has had workers, and has then had none for `_SECONDS_WITHOUT_WORKERS`.
    """
    # A task, unlike scattered data, is computed again if its worker dies.
    shared = client.submit(bytes, pickled, pure=False)
    remote = [
        client.submit(_run_pickled, shared, task, pure=False, priority=-k)
        for k, task in enumerate(tasks)
    ]
    # Dask's own executor crashes if a worker dies just as its result has been fetched.
    pool = futures.ThreadPoolExecutor(_FETCHING_THREADS)
    pending = {pool.submit(future.result) for future in remote}
    last_seen = float("inf")  # A cluster that has had no worker yet may be waiting in a queue.
    try:
        while pending:
            if client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > _SECONDS_WITHOUT_WORKERS:
                raise RuntimeError("Every worker of the Dask cluster has died, and none came back.")
            done, pending = futures.wait(pending, _SECONDS_A_TASK, futures.FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        client.cancel([*remote, shared])
