"""python -m benchmarks [TABLE ...]: run on an idle machine, and update docs/speed.md."""

from __future__ import annotations

import platform
import sys
from importlib.metadata import version

from benchmarks.cold import CORES, redirect_caches
from validation.tables import Rows, publish


def machine() -> Rows:
    system = f"{platform.system()} {platform.machine()}"
    packages = {name: version(name) for name in ("pymc", "pytensor", "stanli", "numpy")}
    return [{"system": system, "cores": CORES, "Python": platform.python_version(), **packages}]


if __name__ == "__main__":
    redirect_caches()
    from benchmarks import catalogue, checks, independence, large, shortcuts, whole_tests

    tables = {"machine": machine}
    for module in (whole_tests, checks, large, catalogue, independence, shortcuts):
        tables |= module.TABLES
    if unknown := set(sys.argv[1:]) - set(tables):
        sys.exit(f"No table named {', '.join(unknown)}. There are: {', '.join(tables)}.")
    for name in sys.argv[1:] or tables:
        publish(name, tables[name]())
