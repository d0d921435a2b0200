"""Runs the studies' replicates, with checkpoints or as a replay, and holds them to their thresholds."""

from __future__ import annotations

import itertools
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
SEED = 2026
CONFIDENCE = 0.95
"""With which a study must rule out a plainly wrong rate."""
_PLAINLY_WRONG = 1.5
"""Times a limit's odds. For a limit of 0.07 that is 0.10, twice the nominal level."""
POWER_COUNT = 200
"""For a power that is far from its limit. The standard error is at most 0.035."""
missed: list[str] = []
undecided: list[str] = []
"""Rates that neither miss their limit nor rule out a plainly wrong one: too few replicates."""


_LIBRARIES = ("pymc", "pytensor", "numpy", "scipy", "stanli", "bambi", "arviz", "scikit")


def code_of(module: str, root: Path = ROOT) -> str:
    """A digest of the code that the module's studies import, and of the libraries' versions."""
    files = code_hashes.imported_files(module, root) | set(root.glob("validation/**/*.stan"))
    return code_hashes.short_hash(code_hashes.digest(files, root) + _versions(), 12)


@cache
def _versions() -> str:
    found = (f"{each.name} {each.version}".lower() for each in distributions())
    return repr(sorted(text for text in found if text.startswith(_LIBRARIES)))


@dataclass(frozen=True)
class Checkpoints:
    """A folder for each state of the code, so that a study resumes only on the code that began it."""

    module: str
    code: str
    """As `code_of` gave it when the module was imported."""
    root: Path = ROOT

    def path(self, name: str, suffix: str) -> Path:
        folder = self.root / "output" / "validation" / self.code
        folder.mkdir(parents=True, exist_ok=True)
        # Names may differ only in signs that a file's name cannot hold.
        return folder / (re.sub(r"[^\w.]+", "-", name) + f"-{code_hashes.short_hash(name)}{suffix}")

    def require_the_same_code(self, *doubtful: Path) -> None:
        """A worker that started after an edit ran other code than the rest."""
        if code_of(self.module, self.root) != self.code:
            for path in doubtful:
                path.unlink(missing_ok=True)
            raise RuntimeError(f"The code of {self.module} changed while it ran. Run it again.")


_checkpoints: Checkpoints | None = None


@contextmanager
def resuming(checkpoints: Checkpoints) -> Iterator[None]:
    """Outside of this, a study saves nothing."""
    global _checkpoints
    _checkpoints = checkpoints
    try:
        yield
        checkpoints.require_the_same_code()
    finally:
        _checkpoints = None


def is_replay() -> bool:
    return replay.notes is not None


def few(count: int) -> int:
    """For a loop over replicates that a study runs itself: a replay runs only the first."""
    return min(count, replay.FEW) if is_replay() else count


def some(names: Iterable[str], every: int) -> list[str]:
    """For a long list of costly cases: a replay takes one in `every`."""
    names = list(names)
    if replay.notes is None:
        return names
    replay.notes.add("the list of cases", code_hashes.short_hash(repr(names)))
    return names[::every]


def calibrated(name: str, model: Any, statistic: Any, n_replicates: int, **options: Any) -> Any:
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


def all_remembered(jobs: dict[str, Callable[[], Any]]) -> list[Array]:
    """Each job's outcomes, from its checkpoint or else computed, on all cores if there are several."""
    paths = {name: _checkpoints.path(name, ".npy") for name in jobs} if _checkpoints else {}
    found = {name: np.load(path) for name, path in paths.items() if path.exists()}
    todo = [name for name in jobs if name not in found]
    computed = (
        (jobs[name]() for name in todo)
        if is_replay() or len(todo) < 2
        else joblib.Parallel(-1, return_as="generator")(joblib.delayed(jobs[n])() for n in todo)
    )
    for name, outcomes in zip(todo, computed, strict=True):
        found[name] = np.asarray(outcomes)
        if replay.notes is not None:
            replay.notes.add(name, found[name])
        elif _checkpoints is not None:
            _checkpoints.require_the_same_code()
            np.save(unfinished := paths[name].with_suffix(".part.npy"), found[name])
            unfinished.replace(paths[name])
    return [found[name] for name in jobs]


def remembered(name: str, compute: Callable[[], Any]) -> Array:
    return all_remembered({name: compute})[0]


def _block(replicate: Callable[[int], Any], numbers: range) -> list[Any]:
    with warnings.catch_warnings(action="ignore", category=acss.AcssWarning):
        return list(map(replicate, numbers))


def replicated(name: str, replicate: Callable[[int], Any], count: int, size: int = 0) -> Array:
    """For studies that `calibrate` cannot run: the outcomes of replicates 0, 1, ..., on all cores.

    A worker takes `size` at a time, which are saved together. A replay repeats its few to `count`.
    """
    if is_replay():
        job = partial(_block, replicate, range(few(count)))
        return remembered(f"{name}, {count} replicates", job)[np.arange(count) % few(count)]
    size = size or -(-count // 16)
    blocks = (range(first, min(count, first + size)) for first in range(0, count, size))
    jobs = {f"{name} {numbers}": partial(_block, replicate, numbers) for numbers in blocks}
    return np.concatenate(all_remembered(dict(jobs)))


def require(name: str, holds: bool) -> None:
    if not (holds or is_replay()):
        missed.append(name)


def plainly_above(limit: float) -> float:
    return _PLAINLY_WRONG * limit / (1 + (_PLAINLY_WRONG - 1) * limit)


def upper_bound(events: int, count: int) -> float:
    """Clopper and Pearson's, one-sided."""
    return float(stats.beta.ppf(CONFIDENCE, events + 1, count - events)) if events < count else 1.0


def replicates_for(rate: float, limit: float) -> int:
    """So many, in fifties, leave a true `rate` undecided against `limit` under once in 1,000."""
    if rate > limit:  # The limit is a least power.
        return replicates_for(1 - rate, 1 - limit)
    for count in itertools.count(50, 50):
        unlucky = int(stats.binom.isf(FALSE_ALARM_RATE, count, rate))
        if upper_bound(unlucky, count) < plainly_above(limit):
            break
    return count


LEVEL_LIMIT = 0.07
"""For a test at 0.05."""
LEVEL_COUNT = replicates_for(0.05, LEVEL_LIMIT)


def _judge(claim: str, rate: float, count: int, limit: float) -> None:
    """Not being significantly over a limit shows nothing, if the study could not have seen it."""
    if is_replay():
        return
    events = round(rate * count)
    if stats.binom.sf(events - 1, count, limit) <= FALSE_ALARM_RATE:
        missed.append(claim)
    elif upper_bound(events, count) >= plainly_above(limit):
        undecided.append(claim)


def at_most(name: str, rate: float, limit: float, count: int) -> float:
    claim = f"{name}: {rate:.3f} of {count} replicates, against at most {limit}"
    _judge(claim, rate, count, limit)
    return float(rate)


def at_least(name: str, rate: float, limit: float, count: int) -> float:
    claim = f"{name}: {rate:.3f} of {count} replicates, against at least {limit}"
    _judge(claim, 1 - rate, count, 1 - limit)
    return float(rate)
