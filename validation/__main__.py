"""python -m validation [STUDY ...]: run studies, and write their tables into docs/.

A study resumes from its checkpoints in output/validation. The command fails if any rate misses its
limit, or had too few replicates to be judged.
"""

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
"""The studies that are also plotted, with the label of each one's y axis."""


def _chosen_names(known: list[str]) -> list[str]:
    """Return the studies that the command line names, or else all that need no other library."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(known))
    names = parser.parse_args().studies
    if unknown := set(names) - set(known):
        sys.exit(f"No study named {', '.join(unknown)}. There are: {', '.join(known)}.")
    return names or [name for name in known if name not in NEED_OTHER_LIBRARIES]


def main() -> None:
    stamp = present_stamp()
    by_name, import_errors = studies.load()
    if import_errors:
        raise import_errors[0]
    modules = {study.module for study in by_name.values()}
    digests = {module: running.code_of(module) for module in modules}

    for name in _chosen_names(list(by_name)):
        study = by_name[name]
        with running.resuming(running.Checkpoints(study.module, digests[study.module])):
            rows = study.run()
            baseline = stale.fresh_baseline(name)
        publish(name, rows, stamp)
        stale.renew(name, stamp, baseline)
        if name in FIGURES and not isinstance(rows, str):
            save(curves(rows, FIGURES[name]), name)

    failures = [f"Missed: {text}" for text in running.missed]
    failures += [f"Undecided: {text}" for text in running.undecided]
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
