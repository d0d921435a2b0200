"""python -m benchmarks [TABLE ...]: run on an idle machine, and update docs/technical/speed.md."""

from __future__ import annotations

import platform
import sys
from collections.abc import Callable
from importlib.metadata import version

from benchmarks.cold import CORES, redirect_caches
from validation import stale
from validation.tables import Rows, present_stamp, publish


def machine() -> Rows:
    """Describe the machine and the libraries on which the timings are taken."""
    system = f"{platform.system()} {platform.machine()}"
    packages = {name: version(name) for name in ("pymc", "pytensor", "stanli", "numpy")}
    return [{"system": system, "cores": CORES, "Python": platform.python_version(), **packages}]


def all_tables() -> dict[str, Callable[[], Rows]]:
    """Return the function that measures each table, by the table's name.

    The modules are imported only here, since PyTensor must wait until its cache has been redirected.
    """
    from benchmarks import (
        checks,
        gallery_models,
        hard_chains,
        independence,
        large,
        mending,
        other_workflows,
        paper_examples,
        printing,
        shortcuts,
    )

    modules = (
        paper_examples,
        hard_chains,
        checks,
        printing,
        large,
        gallery_models,
        independence,
        shortcuts,
        other_workflows,
        mending,
    )
    tables: dict[str, Callable[[], Rows]] = {"machine": machine}
    for module in modules:
        tables |= module.TABLES
    return tables


def main() -> None:
    redirect_caches()
    stamp = present_stamp()
    tables = all_tables()
    if unknown := set(sys.argv[1:]) - set(tables):
        sys.exit(f"No table named {', '.join(unknown)}. There are: {', '.join(tables)}.")
    for name in sys.argv[1:] or tables:
        publish(name, tables[name](), stamp)
        stale.renew(name, stamp, stale.fresh_baseline(name))


if __name__ == "__main__":
    main()
