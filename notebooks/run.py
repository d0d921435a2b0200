"""Runs the notebooks and stores their outputs. With --quick, runs them small and stores nothing."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def run(path: Path, store: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook,
        timeout=1800,
        coalesce_streams=True,
        record_timing=False,
        resources={"metadata": {"path": FOLDER}},
    ).execute()
    if store:
        for cell in notebook.cells:
            if cell.cell_type == "code":  # Progress bars and warnings carry local paths and times.
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    is_quick, prefixes = (
        "--quick" in sys.argv,
        tuple(arg for arg in sys.argv[1:] if arg != "--quick"),
    )
    os.environ.pop("MPLBACKEND", None)  # The kernel's own backend is what stores the plots.
    os.environ["QUICK"] = "1" if is_quick else ""
    for path in sorted(FOLDER.glob("*.ipynb")):
        if path.name.startswith(prefixes or ""):
            print(path.name, flush=True)
            run(path, store=not is_quick)
