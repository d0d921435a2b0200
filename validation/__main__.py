"""python -m validation [STUDY ...]: run studies, resuming from output/validation, and update docs/."""

from __future__ import annotations

import sys
from collections.abc import Callable

from validation import (
    censoring,
    contamination,
    counts,
    exchangeability,
    gallery,
    independence,
    large,
    latent,
    levels,
    model_check,
    running,
    steadiness,
)
from validation.figures import curves, save
from validation.tables import Rows, publish

STUDIES: dict[str, Callable[[], Rows]] = {
    "resolution": levels.resolution,
    "sabotages": exchangeability.sabotages,
    "oracle": exchangeability.oracle,
    "level": levels.continuous,
    "noise": levels.noise,
    "chosen-noise": levels.chosen_noise,
    "groups": levels.groups,
    "sparse": levels.high_dimensions,
    "zeros": counts.extra_zeros,
    **model_check.STUDIES,
    "contaminated": contamination.behrens_fisher,
    **independence.STUDIES,
    **latent.STUDIES,
    **steadiness.STUDIES,
    "large": large.large,
    "censoring": censoring.random_censoring,
    "gallery": gallery.gallery,
}
FIGURES = {
    "contaminated": "rejection rate",
    "independence": "rejection rate",
    "sigma": "Type I error",
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(STUDIES):
        sys.exit(f"No study named {', '.join(unknown)}. There are: {', '.join(STUDIES)}.")
    for name in sys.argv[1:] or STUDIES:
        rows = STUDIES[name]()
        publish(name, rows)
        if name in FIGURES:
            save(curves(rows, FIGURES[name]), name)
    faults = [f"Missed: {text}" for text in running.missed]
    sys.exit("\n".join(faults + [f"Undecided: {text}" for text in running.undecided]) or 0)
