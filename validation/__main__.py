"""python -m validation [STUDY ...]: run studies, resuming from output/validation, and update docs/."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable

from validation import (
    censoring,
    comparing,
    contamination,
    counts,
    exchangeability,
    gallery,
    independence,
    ladder,
    large,
    latent,
    levels,
    model_check,
    running,
    steadiness,
)
from validation.figures import REPORTS, curves, save
from validation.tables import Rows, publish

STUDIES: dict[str, Callable[[], Rows | str]] = {
    **REPORTS,
    "resolution": levels.resolution,
    "sabotages": exchangeability.sabotages,
    "oracle": exchangeability.oracle,
    "level": levels.continuous,
    "noise": levels.noise,
    "chosen-noise": levels.chosen_noise,
    "sparse": levels.high_dimensions,
    "zeros": counts.extra_zeros,
    **model_check.STUDIES,
    "contaminated": contamination.behrens_fisher,
    **independence.STUDIES,
    **latent.STUDIES,
    **steadiness.STUDIES,
    "large": large.large,
    "censoring": censoring.random_censoring,
    **ladder.STUDIES,
    **comparing.STUDIES,
    "gallery": gallery.gallery,
    "stan_gallery": gallery.of_stan,
    "ecosystem": gallery.of_the_ecosystem,
    "causalpy": gallery.of_causalpy,
}
NEED_OTHER_LIBRARIES = ("ecosystem", "causalpy")
"""Each has a `make` target of its name."""
FIGURES = {
    "contaminated": "rejection rate",
    "independence": "rejection rate",
    "sigma": "Type I error",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    given = parser.parse_args()
    if unknown := set(given.studies) - set(STUDIES):
        sys.exit(f"No study named {', '.join(unknown)}. There are: {', '.join(STUDIES)}.")
    for name in given.studies or [name for name in STUDIES if name not in NEED_OTHER_LIBRARIES]:
        rows = STUDIES[name]()
        publish(name, rows)
        if name in FIGURES and not isinstance(rows, str):
            save(curves(rows, FIGURES[name]), name)
    faults = [f"Missed: {text}" for text in running.missed]
    sys.exit("\n".join(faults + [f"Undecided: {text}" for text in running.undecided]) or 0)
