"""The files in validation/kept, by which a table's age is judged: one for each table and stack."""

from __future__ import annotations

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

from validation.tables import ROOT

FOLDER = ROOT / "validation" / "kept"
Record = dict[str, Any]


def stack() -> str:
    return f"pymc{version('pymc').split('.')[0]}"


def libraries() -> str:
    return ", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "numpy", "scipy"))


def read(name: str, stamp: str | None, folder: Path = FOLDER) -> dict[str, Record]:
    """By stack. A record of another measurement than the stamp's says nothing about the table."""
    records = {
        path.suffixes[0][1:]: json.loads(path.read_text("utf-8"))
        for path in sorted(folder.glob(f"{name}.*.json"))
    }
    return {key: record for key, record in records.items() if record["stamp"] == stamp}


def write(name: str, stamp: str | None, record: Record, folder: Path = FOLDER) -> None:
    folder.mkdir(exist_ok=True)
    entries = {"stamp": stamp, "libraries": libraries()} | record
    lines = (
        f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}"
        for key, value in entries.items()
    )
    (folder / f"{name}.{stack()}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def forget(name: str, folder: Path = FOLDER) -> None:
    for path in folder.glob(f"{name}.*.json"):
        path.unlink()
