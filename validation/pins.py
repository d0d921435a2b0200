"""Pins the seeded results of the gallery, to show that a refactoring changed none of them.

Run `python -m validation.pins record FILE` before the change, and `python -m validation.pins compare FILE`
after it, on the same machine. Another processor rounds otherwise, and a long chain magnifies that.
"""

from __future__ import annotations

import argparse
import json
import logging
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import acss_ppl as acss
from acss_ppl.base.errors import quietly
from validation.gallery import latent, plain, stan
from validation.running import SEED

MODELS = (
    plain.MODELS | latent.MODELS | {f"Stan: {name}": make for name, make in stan.MODELS.items()}
)
N_COPIES = 39
DIGITS = 6
"""Significant digits that are pinned. Reordering a sum changes later ones."""


def pin(name: str) -> dict[str, Any]:
    """Check one model, and return its results with the CPU seconds that the check took."""
    model = MODELS[name]()
    start = time.process_time()
    report = acss.check(model, n_copies=N_COPIES, random_seed=SEED, cores=1, progressbar=False)
    seconds = time.process_time() - start
    results = {"joint p-value": _text(report.pvalue), "order": list(report.table.index)}
    for label, row in report.table.iterrows():
        results[label] = [_text(row["observed"]), _text(row["pvalue"]), row["where"], row["size"]]
    results["impact"] = [_text(ratio) for ratio in report.impact["interval_ratio"][:5]]
    results["influence"] = [_text(shift) for shift in report.influence["shift"][:5]]
    results["priors"] = [_text(pull) for pull in report.priors["pull"][:5]]
    return {"results": results, "seconds": seconds}


def _text(number: float) -> str:
    return f"{np.round(number, 9) + 0:.{DIGITS}g}"


def differences(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Return a line for each result of one model that has changed."""
    return [
        f"  {key}: {before.get(key)} -> {after.get(key)}"
        for key in dict.fromkeys([*before, *after])
        if before.get(key) != after.get(key)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("pattern", nargs="?", default="", help="only models whose names match it")
    arguments = parser.parse_args()
    logging.getLogger("bambi").setLevel(logging.ERROR)
    with quietly():
        pins = {name: pin(name) for name in MODELS if re.search(arguments.pattern, name)}
    if arguments.action == "record":
        arguments.file.write_text(json.dumps(pins, indent=1), "utf-8")
        return

    recorded = json.loads(arguments.file.read_text("utf-8"))
    n_changed = 0
    for name, now in pins.items():
        if lines := differences(recorded[name]["results"], now["results"]):
            print(name, *lines, sep="\n")
            n_changed += 1
    seconds_now = sum(now["seconds"] for now in pins.values())
    seconds_before = sum(recorded[name]["seconds"] for name in pins)
    print(f"{n_changed} of {len(pins)} models changed.")
    print(f"The checks took {seconds_now:.1f} CPU seconds, and {seconds_before:.1f} when recorded.")
    sys.exit(n_changed > 0)


if __name__ == "__main__":
    main()
