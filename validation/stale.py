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
from validation.baselines import Record
from validation.tables import ROOT, Table, has_the_package_of, published

CURRENT, OLD, NOT_CHECKED = "current", "old", "not checked"
_PATIENCE = 900
"""Seconds for one replay. The longest takes about a tenth of that."""
_OWN_PACKAGES = ("acss_ppl", "benchmarks", "models", "validation")


@dataclass(frozen=True)
class Verdict:
    age: str
    reason: str = ""


def _verdict_on(error: Exception) -> Verdict:
    missing = error.name if isinstance(error, ModuleNotFoundError) else None
    if missing and "." not in missing and missing not in _OWN_PACKAGES:
        return Verdict(NOT_CHECKED, f"it needs {missing}, which is not installed")
    last = traceback.extract_tb(error.__traceback__)[-1]
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    return Verdict(OLD, f"its replay crashed at {Path(last.filename).name}:{last.lineno}, {cause}")


def _work(pipe: Connection, job: Callable[[str], Any], name: str) -> None:
    try:
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
            pipe.send(job(name))
    except Exception as error:
        pipe.send(_verdict_on(error))


def apart(job: Callable[[str], Any], name: str, is_fresh: bool = False) -> Callable[[], Any]:
    """Start `job` in a process of its own, and return what waits for its result or for a Verdict.

    Forking saves the imports. A process that has run studies must ask for a fresh one.
    """
    context: Any = multiprocessing.get_context(
        "spawn" if is_fresh or sys.platform != "linux" else "fork"
    )
    results, pipe = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(pipe, job, name))
    process.start()
    pipe.close()

    def wait() -> Any:
        try:
            if results.poll(_PATIENCE):
                return results.recv()
            return Verdict(OLD, f"its replay did not end in {_PATIENCE} s")
        except EOFError:
            process.join()
            return Verdict(OLD, f"its replay crashed with exit code {process.exitcode}")
        finally:
            process.kill()
            process.join()

    return wait


def replayed(name: str) -> replay.Parts:
    return replay.replay(studies.named(name).run)


def record_of(name: str) -> Record:
    """What is kept of a study or a timing."""
    if name in studies.load()[0]:
        return replay.to_keep(replayed(name))
    from benchmarks.traced_calls import JOBS

    if name not in JOBS:
        studies.named(name)  # It raises the cause.
    return {"statements": footprint.of(JOBS[name])}


def renew(name: str, stamp: str, record: Record | Verdict) -> None:
    """After a measurement. What was kept of the one before goes, on every stack."""
    baselines.forget(name)
    if isinstance(record, Verdict):
        print(f"Nothing is kept of {name}: {record.reason}.", file=sys.stderr)
    else:
        baselines.write(name, stamp, record)


def _compared(record: Record, parts: replay.Parts | Verdict) -> Verdict:
    if isinstance(parts, Verdict):
        return parts
    kept = {name: part for name, part in record.items() if isinstance(part, dict)}
    if not (changed := replay.changed_parts(kept, parts)):
        return Verdict(CURRENT)
    reason = f"{len(changed)} of {len(kept | parts)} parts changed, first {changed[0]!r}"
    if record["libraries"] != baselines.libraries():
        reason += f"; they were kept with {record['libraries']}"
    return Verdict(OLD, reason)


def _timing(statements: str) -> Verdict:
    share = footprint.share_changed(statements)
    reason = f"{share:.0%} of the code that it ran has changed" if share else ""
    return Verdict(OLD if share > footprint.MUCH else CURRENT, reason)


def judge(
    table: Table, folder: Path = baselines.FOLDER, job: Callable[[str], Any] = replayed
) -> Callable[[], Verdict]:
    """Start on the table, and return what waits for the verdict."""
    if table.stamp is None:
        return lambda: Verdict(OLD, "it has no stamp")
    kept = baselines.read(table.name, table.stamp, folder)
    if not kept:
        return lambda: Verdict(NOT_CHECKED, "nothing was kept of this measurement")
    if "statements" in (first := next(iter(kept.values()))):
        return lambda: _timing(first["statements"])
    if baselines.stack() not in kept:
        return lambda: Verdict(NOT_CHECKED, f"its outcomes were kept with {first['libraries']}")
    wait = apart(job, table.name)
    return lambda: _compared(kept[baselines.stack()], wait())


def _keep(table: Table) -> Callable[[], Verdict]:
    if not has_the_package_of(table.stamp):
        return lambda: Verdict(
            NOT_CHECKED, "the package is not as at its commit, so nothing is kept"
        )
    wait = apart(record_of, table.name)

    def finish() -> Verdict:
        if isinstance(record := wait(), Verdict):
            return record
        baselines.write(table.name, table.stamp, record)
        return Verdict(CURRENT, "kept")

    return finish


def _in_turn(
    start: Callable[[Table], Callable[[], Verdict]], tables: list[Table]
) -> Iterator[Verdict]:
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
    given = parser.parse_args()
    if unknown := set(given.names) - set(tables):
        sys.exit(f"No table named {', '.join(unknown)}. There are: {', '.join(tables)}.")
    chosen, ages = [tables[name] for name in given.names or tables], Counter[str]()
    studies.load()  # Once, for all forked processes.
    for table, verdict in zip(
        chosen, _in_turn(_keep if given.keep else judge, chosen), strict=True
    ):
        ages[verdict.age] += 1
        line = f"{verdict.age:12}{table.name} ({table.page.relative_to(ROOT).as_posix()})"
        print(f"{line}: {verdict.reason}" if verdict.reason else line, flush=True)
    print(", ".join(f"{ages[age]} {age}" for age in (OLD, NOT_CHECKED, CURRENT)) + ".")


if __name__ == "__main__":
    main()
