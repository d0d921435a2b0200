"""Runs the studies' replicates, and judges the rates that they measure.

A study runs its replicates through `calibrated`, `replicated` or `remembered`. These save
checkpoints in a full run, and run only the first replicates in a replay (see `replay.py`).

It then holds each rate to a limit, by `at_most` or `at_least`. A rate *misses* if a binomial test
puts it beyond the limit. It is *undecided* if it does not miss, but its confidence bound leaves a
plainly wrong rate open. Both are collected here, and `python -m validation` reports them at the end.
"""

from __future__ import annotations

import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from scipy import stats

import acss_ppl as acss
from validation import code_hashes, replay
from validation.tables import ROOT

Array = np.ndarray
FALSE_ALARM_RATE = 1e-3
"""The significance level of the tests that judge the library: how often right code may fail one."""
SEED = 2026
CONFIDENCE = 0.95
"""The confidence with which a study must rule out a plainly wrong rate."""
_PLAINLY_WRONG_ODDS_RATIO = 1.5
"""Relative to a limit's odds. For a limit of 0.07 that is 0.10, twice the nominal level."""
POWER_COUNT = 200
"""Replicates for a power that is far from its limit. The standard error is at most 0.035."""
_N_BLOCKS = 16
"""Replicates are split into so many blocks, unless a study gives the size of a block."""

missed: list[str] = []
"""The requirements that this run has failed."""
undecided: list[str] = []
"""Rates that neither miss their limit nor rule out a plainly wrong one: too few replicates."""


_LIBRARIES = ("pymc", "pytensor", "numpy", "scipy", "stanli", "bambi", "arviz", "scikit")


def code_of(module: str, root: Path = ROOT) -> str:
    """Return a digest of the code that the module imports, and of the libraries' versions."""
    files = code_hashes.imported_files(module, root) | set(root.glob("validation/**/*.stan"))
    return code_hashes.short_hash(code_hashes.digest(files, root) + _versions(), 12)


@cache
def _versions() -> str:
    installed = (f"{package.name} {package.version}".lower() for package in distributions())
    return repr(sorted(text for text in installed if text.startswith(_LIBRARIES)))


@dataclass(frozen=True)
class Checkpoints:
    """Where a study saves its progress.

    Each state of the code has a folder, so that a study resumes only on the code that began it.
    """

    module: str
    code: str
    """As `code_of` gave it when the module was imported."""
    root: Path = ROOT

    def path(self, name: str, suffix: str) -> Path:
        """Return the file for one part of a study, and make its folder if need be."""
        folder = self.root / "output" / "validation" / self.code
        folder.mkdir(parents=True, exist_ok=True)
        # Names may differ only in signs that a file's name cannot hold.
        return folder / (re.sub(r"[^\w.]+", "-", name) + f"-{code_hashes.short_hash(name)}{suffix}")

    def require_the_same_code(self, *doubtful: Path) -> None:
        """Delete the `doubtful` files and raise, if the code has changed since it was imported.

        A worker that started after an edit ran other code than the rest.
        """
        if code_of(self.module, self.root) != self.code:
            for path in doubtful:
                path.unlink(missing_ok=True)
            raise RuntimeError(f"The code of {self.module} changed while it ran. Run it again.")


_checkpoints: Checkpoints | None = None


@contextmanager
def resuming(checkpoints: Checkpoints) -> Iterator[None]:
    """Save and reuse checkpoints within this block. Outside of it, a study saves nothing."""
    global _checkpoints
    _checkpoints = checkpoints
    try:
        yield
        checkpoints.require_the_same_code()
    finally:
        _checkpoints = None


def is_replay() -> bool:
    """Return whether the study is being replayed, and not measured in full."""
    return replay.notes is not None


def few(count: int) -> int:
    """Return how many of `count` replicates to run in a study's own loop: in a replay, the first few."""
    return min(count, replay.FEW) if is_replay() else count


def some(names: Iterable[str], every: int) -> list[str]:
    """Return the costly cases to run: all of them, or in a replay one in `every`."""
    names = list(names)
    if replay.notes is None:
        return names
    replay.notes.add("the list of cases", code_hashes.short_hash(repr(names)))
    return names[::every]


def calibrated(name: str, model: Any, statistic: Any, n_replicates: int, **options: Any) -> Any:
    """Run `acss.calibrate` with the studies' seed, as the part `name` of a study, and return its result."""
    run = partial(
        acss.calibrate,
        model,
        statistic,
        n_replicates=few(n_replicates),
        random_seed=SEED,
        progressbar=False,
        **options,
    )
    if replay.notes is not None:
        study = run()
        outcomes = [*study.pvalues.ravel(), study.failure_rate, *study.summary()["warned"]]
        replay.notes.add(f"{name}, {n_replicates} replicates", outcomes)
        return study
    if _checkpoints is None:
        return run()
    path = _checkpoints.path(name, ".json")
    try:
        return run(checkpoint=path)
    finally:
        _checkpoints.require_the_same_code(path)


def _save_atomically(path: Path, outcomes: Array) -> None:
    unfinished = path.with_suffix(".part.npy")
    np.save(unfinished, outcomes)
    unfinished.replace(path)


def all_remembered(jobs: dict[str, Callable[[], Any]]) -> list[Array]:
    """Return each job's outcomes, from its checkpoint or else computed, on all cores if need be."""
    paths = {name: _checkpoints.path(name, ".npy") for name in jobs} if _checkpoints else {}
    results = {name: np.load(path) for name, path in paths.items() if path.exists()}
    todo = [name for name in jobs if name not in results]
    if is_replay() or len(todo) < 2:
        computed = (jobs[name]() for name in todo)
    else:
        in_parallel = joblib.Parallel(-1, return_as="generator")
        computed = in_parallel(joblib.delayed(jobs[name])() for name in todo)

    for name, outcomes in zip(todo, computed, strict=True):
        results[name] = np.asarray(outcomes)
        if replay.notes is not None:
            replay.notes.add(name, results[name])
        elif _checkpoints is not None:
            _checkpoints.require_the_same_code()
            _save_atomically(paths[name], results[name])
    return [results[name] for name in jobs]


def remembered(name: str, compute: Callable[[], Any]) -> Array:
    """Return `compute()` as an array, from the checkpoint of the part `name` if there is one."""
    return all_remembered({name: compute})[0]


def _run_block(replicate: Callable[[int], Any], numbers: range) -> list[Any]:
    with warnings.catch_warnings(action="ignore", category=acss.AcssWarning):
        return list(map(replicate, numbers))


def replicated(name: str, replicate: Callable[[int], Any], count: int, size: int = 0) -> Array:
    """Return `replicate(0)`, ..., `replicate(count - 1)` as the rows of an array, run on all cores.

    This is for studies that `calibrate` cannot run. A worker takes `size` replicates at a time, which
    are saved together. A replay runs the first few, and repeats them to fill `count` rows.
    """
    if is_replay():
        job = partial(_run_block, replicate, range(few(count)))
        outcomes = remembered(f"{name}, {count} replicates", job)
        return outcomes[np.arange(count) % few(count)]
    size = size or math.ceil(count / _N_BLOCKS)
    blocks = (range(first, min(count, first + size)) for first in range(0, count, size))
    jobs = {f"{name} {numbers}": partial(_run_block, replicate, numbers) for numbers in blocks}
    return np.concatenate(all_remembered(dict(jobs)))


def require(name: str, holds: bool) -> None:
    """Note the requirement `name` as missed, unless it holds. A replay judges nothing."""
    if not (holds or is_replay()):
        missed.append(name)


def plainly_above(limit: float) -> float:
    """Return the least rate that is plainly above `limit`: the one with 1.5 times its odds."""
    return _PLAINLY_WRONG_ODDS_RATIO * limit / (1 + (_PLAINLY_WRONG_ODDS_RATIO - 1) * limit)


def upper_bound(events: int, count: int) -> float:
    """Return Clopper and Pearson's one-sided upper bound on a rate, at `CONFIDENCE`."""
    return float(stats.beta.ppf(CONFIDENCE, events + 1, count - events)) if events < count else 1.0


def replicates_for(rate: float, limit: float) -> int:
    """Return the replicates, in fifties, that leave a true `rate` undecided under once in 1,000."""
    if rate > limit:  # The limit is a least power.
        return replicates_for(1 - rate, 1 - limit)
    for count in itertools.count(50, 50):
        unlucky = int(stats.binom.isf(FALSE_ALARM_RATE, count, rate))
        if upper_bound(unlucky, count) < plainly_above(limit):
            break
    return count


LEVEL_LIMIT = 0.07
"""The highest Type I error that is accepted of a test at 0.05."""
LEVEL_COUNT = replicates_for(0.05, LEVEL_LIMIT)


def _judge(description: str, rate: float, count: int, limit: float) -> None:
    """Note a rate as missed if it is significantly over `limit`, or else perhaps as undecided.

    Not being significantly over a limit shows nothing, if the study could not have seen it.
    """
    if is_replay():
        return
    events = round(rate * count)
    if stats.binom.sf(events - 1, count, limit) <= FALSE_ALARM_RATE:
        missed.append(description)
    elif upper_bound(events, count) >= plainly_above(limit):
        undecided.append(description)


def at_most(name: str, rate: float, limit: float, count: int) -> float:
    """Hold a rate from `count` replicates to an upper limit, and return the rate."""
    description = f"{name}: {rate:.3f} of {count} replicates, against at most {limit}"
    _judge(description, rate, count, limit)
    return float(rate)


def at_least(name: str, rate: float, limit: float, count: int) -> float:
    """Hold a rate from `count` replicates to a lower limit, and return the rate."""
    description = f"{name}: {rate:.3f} of {count} replicates, against at least {limit}"
    _judge(description, 1 - rate, count, 1 - limit)
    return float(rate)
