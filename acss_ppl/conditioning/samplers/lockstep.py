"""Lets several runs of a one-chain algorithm share each call of a function that works on batches."""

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
_run = threading.local()


class _Abandoned(Exception):
    pass


def ask(point: Array) -> Any:
    """Within a run: the function's outputs at `point`, once every other run has asked or ended."""
    _run.questions.put(point)
    if (answer := _run.answers.get()) is None:
        raise _Abandoned
    return answer


def in_lockstep(
    runs: Sequence[Callable[[], Output]], function: Callable[[Array], Sequence[Array]]
) -> list[Output]:
    """Each run has a thread, but only so that it can wait. The batches do not depend on timing."""
    questions = [SimpleQueue[Any]() for _ in runs]
    answers = [SimpleQueue[Any]() for _ in runs]

    def start(k: int) -> Output:
        _run.questions, _run.answers = questions[k], answers[k]
        try:
            with np.errstate(all="ignore"):
                return runs[k]()
        finally:
            questions[k].put(None)

    with ThreadPoolExecutor(max(len(runs), 1)) as pool:
        try:
            futures = [pool.submit(start, k) for k in range(len(runs))]
            live = list(range(len(runs)))
            while points := {k: point for k in live if (point := questions[k].get()) is not None}:
                stop_if_cancelled()
                live, outputs = list(points), function(np.array(list(points.values())))
                for place, k in enumerate(live):
                    answers[k].put([output[place] for output in outputs])
        finally:
            for queue in answers:
                queue.put(None)
    return [future.result() for future in futures]
