"""python -m validation.stale [TABLE ...]: say which of the docs' tables are old.

A study's table is old if its kept outcomes come out otherwise when they are replayed, and a timing
if much of the code that it ran has changed. This is a report: an old table is no error.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import traceback
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import joblib

from benchmarks import footprint
from validation import baselines, replay, studies
from validation.baselines import Baseline
from validation.tables import ROOT, Table, has_the_package_of, published

CURRENT = "current"
OLD = "old"
NOT_CHECKED = "not checked"
_TIMEOUT = 900
"""Seconds for one replay. The longest takes about a tenth of that."""
_PROJECT_PACKAGES = ("acss_ppl", "benchmarks", "models", "validation")


@dataclass(frozen=True)
class Verdict:
    """Whether a table is current, old or not checked, and why."""

    age: str
    reason: str = ""


def _verdict_on_error(error: Exception) -> Verdict:
    """Call a table old if its replay crashed, unless an optional library was missing."""
    missing = error.name if isinstance(error, ModuleNotFoundError) else None
    if missing and "." not in missing and missing not in _PROJECT_PACKAGES:
        return Verdict(NOT_CHECKED, f"it needs {missing}, which is not installed")
    last = traceback.extract_tb(error.__traceback__)[-1]
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    return Verdict(OLD, f"its replay crashed at {Path(last.filename).name}:{last.lineno}, {cause}")


def _run_job(pipe: Connection, job: Callable[[str], Any], name: str) -> None:
    try:
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
            pipe.send(job(name))
    except Exception as error:
        pipe.send(_verdict_on_error(error))


def start_process(
    job: Callable[[str], Any], name: str, is_fresh: bool = False
) -> Callable[[], Any]:
    """Start `job(name)` in a new process, and return a function that waits for its result.

    If the job fails, that result is a `Verdict`. Forking saves the imports, but a process that has
    run studies must ask for a fresh one.
    """
    method = "spawn" if is_fresh or sys.platform != "linux" else "fork"
    context: Any = multiprocessing.get_context(method)
    results, pipe = context.Pipe(duplex=False)
    process = context.Process(target=_run_job, args=(pipe, job, name))
    process.start()
    pipe.close()

    def wait() -> Any:
        try:
            if results.poll(_TIMEOUT):
                return results.recv()
            return Verdict(OLD, f"its replay did not end in {_TIMEOUT} s")
        except EOFError:
            process.join()
            return Verdict(OLD, f"its replay crashed with exit code {process.exitcode}")
        finally:
            process.kill()
            process.join()

    return wait


def replayed(name: str) -> replay.Parts:
    """Replay the study of that name, and return its parts."""
    return replay.replay(studies.named(name).run)


def baseline_of(name: str) -> Baseline:
    """Compute the baseline of a study or a timing."""
    if name in studies.load()[0]:
        return replay.to_keep(replayed(name))
    from benchmarks.traced_calls import JOBS

    if name not in JOBS:
        studies.named(name)  # It raises the cause.
    return {"statements": footprint.of(JOBS[name])}


def fresh_baseline(name: str) -> Baseline | Verdict:
    """Compute a table's baseline in a fresh process. A `Verdict` says why that failed."""
    wait = start_process(baseline_of, name, is_fresh=True)
    return wait()


def renew(name: str, stamp: str, baseline: Baseline | Verdict) -> None:
    """Store the baseline of a new measurement, and delete the earlier ones of every stack."""
    baselines.forget(name)
    if isinstance(baseline, Verdict):
        print(f"Nothing is kept of {name}: {baseline.reason}.", file=sys.stderr)
    else:
        baselines.write(name, stamp, baseline)


def _judge_replay(baseline: Baseline, parts: replay.Parts | Verdict) -> Verdict:
    if isinstance(parts, Verdict):
        return parts
    kept = {name: part for name, part in baseline.items() if isinstance(part, dict)}
    if not (changed := replay.changed_parts(kept, parts)):
        return Verdict(CURRENT)
    reason = f"{len(changed)} of {len(kept | parts)} parts changed, first {changed[0]!r}"
    if baseline["libraries"] != baselines.libraries():
        reason += f"; they were kept with {baseline['libraries']}"
    return Verdict(OLD, reason)


def _judge_timing(statements: str) -> Verdict:
    share = footprint.share_changed(statements)
    reason = f"{share:.0%} of the code that it ran has changed" if share else ""
    return Verdict(OLD if share > footprint.MAX_SHARE_CHANGED else CURRENT, reason)


def judge(
    table: Table, folder: Path = baselines.FOLDER, job: Callable[[str], Any] = replayed
) -> Callable[[], Verdict]:
    """Start to judge a table's age, and return a function that waits for the verdict."""
    if table.stamp is None:
        return lambda: Verdict(OLD, "it has no stamp")
    kept = baselines.read(table.name, table.stamp, folder)
    if not kept:
        return lambda: Verdict(NOT_CHECKED, "nothing was kept of this measurement")
    first = next(iter(kept.values()))
    if "statements" in first:
        return lambda: _judge_timing(first["statements"])
    if baselines.stack() not in kept:
        return lambda: Verdict(NOT_CHECKED, f"its outcomes were kept with {first['libraries']}")
    wait = start_process(job, table.name)
    return lambda: _judge_replay(kept[baselines.stack()], wait())


def _keep(table: Table) -> Callable[[], Verdict]:
    """Start to add this stack's baseline for a table, and return a function that finishes it."""
    if not has_the_package_of(table.stamp):
        return lambda: Verdict(
            NOT_CHECKED, "the package is not as at its commit, so nothing is kept"
        )
    wait = start_process(baseline_of, table.name)

    def finish() -> Verdict:
        if isinstance(baseline := wait(), Verdict):
            return baseline
        baselines.write(table.name, table.stamp, baseline)
        return Verdict(CURRENT, "kept")

    return finish


def _in_parallel(
    start: Callable[[Table], Callable[[], Verdict]], tables: list[Table]
) -> Iterator[Verdict]:
    """Yield the tables' verdicts in order, with as many under way as there are cores."""
    running = deque[Callable[[], Verdict]]()
    for table in tables:
        running.append(start(table))
        if len(running) >= joblib.cpu_count():
            yield running.popleft()()
    yield from (wait() for wait in running)


def main() -> None:
    tables = {table.name: table for table in published()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TABLE", help=", ".join(tables))
    parser.add_argument(
        "--keep",
        action="store_true",
        help="keep this stack's outcomes too; only with the package as at the table's commit",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(tables):
        sys.exit(f"No table named {', '.join(unknown)}. There are: {', '.join(tables)}.")
    chosen = [tables[name] for name in arguments.names or tables]
    ages = Counter[str]()
    studies.load()  # Once, for all forked processes.
    verdicts = _in_parallel(_keep if arguments.keep else judge, chosen)
    for table, verdict in zip(chosen, verdicts, strict=True):
        ages[verdict.age] += 1
        line = f"{verdict.age:12}{table.name} ({table.page.relative_to(ROOT).as_posix()})"
        print(f"{line}: {verdict.reason}" if verdict.reason else line, flush=True)
    print(", ".join(f"{ages[age]} {age}" for age in (OLD, NOT_CHECKED, CURRENT)) + ".")


if __name__ == "__main__":
    main()
