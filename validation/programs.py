"""python -m validation.programs FOLDER: which of a folder's Stan programs are read and proved.

The folder is laid out like posteriordb's: `data.json` names each program's data, which are in `data/`
as JSON, zipped or not.
"""

from __future__ import annotations

import json
import sys
import time
import zipfile
from pathlib import Path
from typing import Any

import acss_ppl as acss


def _data(path: Path) -> Any:
    """Return the path of a JSON file, or its parsed contents if it is zipped."""
    if path.exists():
        return path
    with zipfile.ZipFile(f"{path}.zip") as archive:
        return json.loads(archive.read(path.name))


def main(folder: Path) -> None:
    names = json.loads((folder / "data.json").read_text("utf-8"))
    n_read = 0
    for name, data_name in names.items():
        data = _data(folder / "data" / f"{data_name}.json")
        started = time.perf_counter()
        try:
            outcome = repr(acss.StanProgram(folder / f"{name}.stan", data, replicated=[]))
            n_read += 1
        except acss.ModelError as error:
            outcome = str(error).partition(" To test it")[0]
        print(f"{name} ({time.perf_counter() - started:.1f} s): {outcome}", flush=True)
    print(f"{n_read} of {len(names)} were read and proved.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
