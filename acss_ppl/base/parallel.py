"""Runs independent pieces of work on threads, processes or Dask, and leaves the process as it was."""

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
_FEWEST_TASKS = 16
"""Enough to even out slow items and to move a progress bar."""
_SECONDS_TO_REPAY_WORKERS = 8.0
"""Each takes about half as long to start."""
_FETCHERS = 8
_SECONDS_WITHOUT_WORKERS = 120.0
"""Dask restarts a worker in far less. A cluster that stays empty for so long has lost them all."""
_DEAD_WORKER = "A worker process died, perhaps for lack of memory. Try fewer cores, or cores=1."

_settings = SimpleNamespace(lock=threading.RLock(), callers=set(), users={})
if hasattr(os, "register_at_fork"):  # The thread that holds the lock is not in the child.
    os.register_at_fork(after_in_child=lambda: setattr(_settings, "lock", threading.RLock()))
_worker = threading.local()
_users_errstate: ContextVar[Any] = ContextVar("users_errstate", default=None)
_unpacked: dict[bytes, Callable[[int], Any]] = {}


class _Cancelled(Exception):
    pass


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def quiet_arithmetic() -> Iterator[None]:
    """Without NumPy's warnings: densities are probed where they overflow, and results are checked."""
    token = _users_errstate.set(_users_errstate.get() or np.geterr())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _users_errstate.reset(token)


@contextmanager
def users_arithmetic() -> Iterator[None]:
    """For a function of the user's, which warns as it would if they called it themselves."""
    settings, token = _users_errstate.get() or {}, _users_errstate.set(None)
    try:
        with np.errstate(**settings):
            yield
    finally:
        _users_errstate.reset(token)


@contextmanager
def pytensor_flags(**flags: Any) -> Iterator[None]:
    """`change_flags`, made safe among threads. With no `flags` it undoes what PyTensor's own leave.

    Each thread would restore what it had found, which may be another's passing change. So the
    first thread in notes the user's values, and the last one out puts them back.
    Every public call passes through here, so it also brings `quiet_arithmetic`.
    """
    config, caller = pytensor.config, object()
    with _settings.lock:
        if not _settings.callers:
            _settings.users = {name: getattr(config, name) for name in _TOGGLED_FLAGS}
        _settings.callers.add(caller)
    try:
        with config.change_flags(**flags), quiet_arithmetic():
            yield
    finally:
        with _settings.lock:
            _settings.callers.remove(caller)
            for name, value in () if _settings.callers else _settings.users.items():
                setattr(config, name, value)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Small products gain nothing from threads, and their rounding would depend on how many."""
    with _settings.lock:
        # A limit that another call has set is left for that call to lift.
        libraries, limit = _blas_libraries(), ExitStack()
        if any((library.num_threads or 1) > 1 for library in libraries.lib_controllers):
            limit.enter_context(libraries.limit(limits=1))
    try:
        with pytensor_flags():
            yield
    finally:
        with _settings.lock:  # Or another call might note the limits half restored.
            limit.close()


def stop_if_cancelled() -> None:
    """Long tasks call this now and then, so that Ctrl-C reaches them in any thread or process."""
    if hasattr(_worker, "cancelled") and _worker.cancelled[0]:
        raise _Cancelled


def ordered_map(
    function: Callable[[Item], Output],
    items: Sequence[Item],
    cores: int,
    *,
    holds_gil: bool = False,
) -> Iterator[Output]:
    """Like `map`, for the parts of one test. Work that holds the GIL is forked, where that is safe."""
    cores = min(cores, len(items))
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    if cores <= 1 or (holds_gil and not can_fork):
        return map(function, items)
    return _in_pool(function, items, cores, holds_gil)


def _in_pool(
    function: Callable[[Item], Output], items: Sequence[Item], cores: int, forks: bool
) -> Iterator[Output]:
    cancelled = mmap.mmap(-1, 1)  # One byte that forked workers share, with no lock to die holding.

    def install() -> None:
        _worker.function, _worker.cancelled = function, cancelled
        if forks:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.

    pool: futures.Executor = (
        futures.ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), install)
        if forks
        else futures.ThreadPoolExecutor(cores, initializer=install)
    )
    pending: deque[futures.Future[Output]] = deque()
    try:
        if forks:
            # The only other threads are idle pools, as when PyMC forks its own chains.
            with quietly(DeprecationWarning):
                pool.submit(int)
        for item in items:
            # A fork inherits NumPy's error state, but a thread does not.
            call: Any = (_call,) if forks else (copy_context().run, _call)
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


def _call(item: Any) -> Any:
    return _worker.function(item)


def share_out(
    function: Callable[[int], Output], numbers: Sequence[int], cores: int | None, client: Any
) -> Generator[dict[int, Output]]:
    """Whole tests by their numbers, in batches as they finish.

    They run here until the rest would repay starting processes, or else on a Dask `client`.
    """
    n_workers, rest, seconds = cores or joblib.cpu_count(), list(numbers), 0.0
    size, n_batches = 1, 0
    while rest:
        # Two run here in any case: the first shows any error plainly, and the second is timed warm.
        is_long = n_workers > 1 and seconds * len(rest) > _SECONDS_TO_REPAY_WORKERS
        if n_batches >= 2 and (is_long or client is not None):
            packed = pickling.dumps(function)
            tasks = [rest[first : first + size] for first in range(0, len(rest), size)]
            if client is None:
                yield from _on_processes(packed, tasks, n_workers)
            else:
                yield from _on_dask(packed, tasks, client)
            return
        started = time.perf_counter()
        batch = {number: function(number) for number in rest[:size]}
        rest, n_batches = rest[size:], n_batches + 1
        seconds = (time.perf_counter() - started) / len(batch)
        if n_batches >= 2:
            size = max(
                1, int(min(_SECONDS_A_TASK / (seconds + 1e-3), len(numbers) / _FEWEST_TASKS))
            )
        yield batch


def _run_packed(packed: bytes, numbers: Sequence[int]) -> dict[int, Any]:
    """A worker unpacks the function once, and so builds its graphs once."""
    key = hashlib.sha256(packed).digest()
    if (function := _unpacked.get(key)) is None:
        _unpacked.clear()
        function = _unpacked[key] = pickle.loads(packed)
    return {number: function(number) for number in numbers}


def _on_processes(packed: bytes, tasks: list[list[int]], count: int) -> Iterator[dict[int, Any]]:
    # All that a user's `joblib.parallel_config` could change is named.
    pool = joblib.Parallel(
        count, "loky", return_as="generator_unordered", verbose=0, prefer=None, require=None
    )
    try:
        yield from pool(joblib.delayed(_run_packed)(packed, task) for task in tasks)
    except BrokenProcessPool as error:
        raise RuntimeError(_DEAD_WORKER) from error


def _on_dask(packed: bytes, tasks: list[list[int]], client: Any) -> Iterator[dict[int, Any]]:
    # A task, unlike scattered data, is computed again if its worker dies.
    shared = client.submit(bytes, packed, pure=False)
    remote = [
        client.submit(_run_packed, shared, task, pure=False, priority=-k)
        for k, task in enumerate(tasks)
    ]
    # Dask's own executor crashes if a worker dies just as its result has been fetched.
    pool = futures.ThreadPoolExecutor(_FETCHERS)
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
