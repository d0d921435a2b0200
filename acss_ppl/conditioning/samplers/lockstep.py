"""Lets several runs of a one-chain algorithm share each call of a function that works on batches.

Each run has a thread, but only so that it can wait. It calls `ask` in place of the function, and is
answered once every other run has asked too, or has ended. So the batches do not depend on timing.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import stop_if_cancelled

Output = TypeVar("Output")
_this_run = threading.local()
"""The thread's two queues. None as a question says that it has ended, and as an answer that it must."""


class _Abandoned(Exception):
    """Ends a run that will get no answer, since the function has raised."""


def ask(point: Array) -> Any:
    """Return the function's outputs at `point`. Only a run of `in_lockstep` may call this."""
    _this_run.questions.put(point)
    answer = _this_run.answers.get()
    if answer is None:
        raise _Abandoned
    return answer


def in_lockstep(
    runs: Sequence[Callable[[], Output]], function: Callable[[Array], Sequence[Array]]
) -> list[Output]:
    """Return each run's result. `function` maps stacked points to outputs with that same first axis."""
    questions = [SimpleQueue[Any]() for _ in runs]
    answers = [SimpleQueue[Any]() for _ in runs]

    def start(run: int) -> Output:
        _this_run.questions = questions[run]
        _this_run.answers = answers[run]
        try:
            with np.errstate(all="ignore"):
                return runs[run]()
        finally:
            questions[run].put(None)

    def next_points(live: Sequence[int]) -> dict[int, Array]:
        points = {run: questions[run].get() for run in live}
        return {run: point for run, point in points.items() if point is not None}

    with ThreadPoolExecutor(max(len(runs), 1)) as pool:
        try:
            futures = [pool.submit(start, run) for run in range(len(runs))]
            points = next_points(range(len(runs)))
            while points:
                stop_if_cancelled()
                outputs = function(np.array(list(points.values())))
                for position, run in enumerate(points):
                    answers[run].put([output[position] for output in outputs])
                points = next_points(list(points))
        finally:
            for queue in answers:
                queue.put(None)
    return [future.result() for future in futures]
