"""Reads and writes the baselines in validation/kept, by which a table's age is judged.

A baseline holds the outcomes of a study's replay, or hashes of the statements that a timing ran.
There is one file for each table and *stack*, which is a major version of PyMC with its libraries.
"""

from __future__ import annotations

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

from validation.tables import ROOT

FOLDER = ROOT / "validation" / "kept"
Baseline = dict[str, Any]


def stack() -> str:
    """Return the installed stack's name: "pymc5" or "pymc6"."""
    return f"pymc{version('pymc').split('.')[0]}"


def libraries() -> str:
    """Return the versions of the numerical libraries, as one line of text."""
    return ", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "numpy", "scipy"))


def read(name: str, stamp: str | None, folder: Path = FOLDER) -> dict[str, Baseline]:
    """Return a table's baselines by stack, without those of another measurement than the stamp's."""
    baselines = {
        path.suffixes[0][1:]: json.loads(path.read_text("utf-8"))
        for path in sorted(folder.glob(f"{name}.*.json"))
    }
    return {key: baseline for key, baseline in baselines.items() if baseline["stamp"] == stamp}


def write(name: str, stamp: str | None, baseline: Baseline, folder: Path = FOLDER) -> None:
    """Write a table's baseline for the installed stack, as JSON with one entry a line."""
    folder.mkdir(exist_ok=True)
    entries = {"stamp": stamp, "libraries": libraries()} | baseline
    lines = (
        f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}"
        for key, value in entries.items()
    )
    (folder / f"{name}.{stack()}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def forget(name: str, folder: Path = FOLDER) -> None:
    """Delete a table's baselines, for every stack."""
    for path in folder.glob(f"{name}.*.json"):
        path.unlink()
