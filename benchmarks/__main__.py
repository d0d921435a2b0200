"""python -m benchmarks [TABLE ...]: run on an idle machine, and update docs/speed.md."""

from __future__ import annotations

import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from importlib.metadata import version
from typing import Any

from benchmarks import independence
from benchmarks.checks import MODELS
from benchmarks.jobs import CORES, EXAMPLES
from benchmarks.large import SIMULATE
from validation.tables import Rows, publish

WITH_PYMC_NUTS = ("Behrens-Fisher", "Student t, n = 500, d = 10")
REPEATED = ("Behrens-Fisher", "logistic")


def cold(*arguments: str, module: str = "jobs") -> Any:
    """Run a job in a new process with empty PyTensor and Numba caches."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {
            "PYTENSOR_FLAGS": f"base_compiledir={cache}",
            "NUMBA_CACHE_DIR": cache,
        }
        job = subprocess.run(
            [sys.executable, "-m", f"benchmarks.{module}", *arguments],
            env=environment,
            stdout=subprocess.PIPE,
            check=True,
        )
    return json.loads(job.stdout.splitlines()[-1])


def _comparison(name: str, case: str, ours: float, usual: float, clean: bool) -> dict[str, Any]:
    times = {
        "aCSS (s)": f"{ours:.2f}",
        "posterior predictive (s)": f"{usual:.1f}",
        "ratio": f"{ours / usual:.2f}",
    }
    return {"model": name, "case": case, **times, "diagnostics": "clean" if clean else "warned"}


def whole_tests() -> Rows:
    rows = []
    for name in EXAMPLES:
        count = "4" if name in REPEATED else "1"
        ours, usual = (
            cold("repeat", name, "auto", count),
            cold("repeat", name, "posterior", count)["seconds"],
        )
        rows.append(_comparison(name, "cold", ours["seconds"][0], usual[0], ours["clean"]))
        if name in REPEATED:
            rows.append(
                _comparison(
                    name,
                    "further test",
                    statistics.median(ours["seconds"][1:]),
                    statistics.median(usual[1:]),
                    ours["clean"],
                )
            )
        if name in WITH_PYMC_NUTS:
            ours = cold("repeat", name, "pymc", "1")
            rows.append(
                _comparison(
                    name, 'cold, `sampler="pymc"`', ours["seconds"][0], usual[0], ours["clean"]
                )
            )
    return rows


def checks() -> Rows:
    rows = []
    for name in MODELS:
        ours, usual = (cold(name, way, module="checks") for way in ("check", "posterior"))
        rows.append(_comparison(name, "cold", ours["seconds"], usual["seconds"], ours["clean"]))
    return rows


def _large(family: str, rows: int, calls: tuple[str, ...]) -> dict[str, Any]:
    runs = {call: cold(family, str(rows), call, module="large") for call in calls}
    first = runs[calls[0]]
    return {
        "family": family,
        "rows": f"{rows:,}",
        "simulating (s)": f"{first['simulating']:.2f}",
        **{f"`{call}` (s)": f"{run['seconds']:.1f}" for call, run in runs.items()},
        "ratio to simulating": f"{first['seconds'] / first['simulating']:.0f}",
        "peak memory (GB)": f"{max(run['bytes'] for run in runs.values()) / 1e9:.2f}",
        "diagnostics": "clean" if all(run["clean"] for run in runs.values()) else "warned",
    }


def scaling() -> Rows:
    sizes = [("gamma", 1000), ("gamma", 10_000), *((family, 100_000) for family in SIMULATE)]
    return [_large(family, rows, ("goodness_of_fit", "check")) for family, rows in sizes]


def scipy() -> Rows:
    runs = {family: cold("beside_scipy", family) for family in ("gamma", "student")}
    return [
        {
            "family": family,
            "aCSS, cold (s)": f"{run['acss']:.2f}",
            "SciPy (s)": f"{run['scipy']:.2f}",
        }
        for family, run in runs.items()
    ]


def crt() -> Rows:
    run = cold("crt_overhead")
    return [
        {
            "`crt` (s)": run["crt"],
            "its estimator's fit (s)": run["fits"],
            "ratio": f"{run['crt'] / run['fits']:.2f}",
        }
    ]


def machine() -> Rows:
    packages = {name: version(name) for name in ("pymc", "pytensor", "stanli", "numpy")}
    return [
        {
            "system": f"{platform.system()} {platform.machine()}",
            "cores": CORES,
            "Python": platform.python_version(),
            **packages,
        }
    ]


if __name__ == "__main__":
    own = (machine, whole_tests, checks, scipy, crt, scaling)
    tables = {table.__name__: table for table in own} | independence.TABLES
    for name in sys.argv[1:] or tables:
        publish(name, tables[name]())
