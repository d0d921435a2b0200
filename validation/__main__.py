"""python -m validation [STUDY ...]: run studies, resuming from output/validation, and update docs/."""

from __future__ import annotations

import argparse
import sys

from validation import running, stale, studies
from validation.figures import curves, save
from validation.tables import present_stamp, publish

NEED_OTHER_LIBRARIES = ("ecosystem", "causalpy")
"""Each has a `make` target of its name."""
FIGURES = {
    "contaminated": "rejection rate",
    "independence": "rejection rate",
    "sigma": "Type I error",
}


def main() -> None:
    stamp, (found, errors) = present_stamp(), studies.load()
    if errors:
        raise errors[0]
    codes = {module: running.code_of(module) for module in {each.module for each in found.values()}}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(found))
    given = parser.parse_args()
    if unknown := set(given.studies) - set(found):
        sys.exit(f"No study named {', '.join(unknown)}. There are: {', '.join(found)}.")
    for name in given.studies or [name for name in found if name not in NEED_OTHER_LIBRARIES]:
        module = found[name].module
        with running.resuming(running.Checkpoints(module, codes[module])):
            rows = found[name].run()
            record = stale.apart(stale.record_of, name, is_fresh=True)()
        publish(name, rows, stamp)
        stale.renew(name, stamp, record)
        if name in FIGURES and not isinstance(rows, str):
            save(curves(rows, FIGURES[name]), name)
    faults = [f"Missed: {text}" for text in running.missed]
    sys.exit("\n".join(faults + [f"Undecided: {text}" for text in running.undecided]) or 0)


if __name__ == "__main__":
    main()
