"""Continuous data that were recorded coarsely."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.checks.evidence import Evidence

_MANY_TIES = 0.2
"""The share of values that repeat another. Continuous data have none."""
_WIDEST = 4.0
"""In standard deviations. Data that vary at all have a spread of over a quarter of their step."""
_COARSE = 0.2
"""A step of this many standard deviations can be seen in a few thousand residuals."""


@dataclass(frozen=True)
class Rounding:
    step: float
    is_grid: bool
    """If not, the values only repeat, as rounded ones do after a transformation."""
    is_coarse: bool
    is_beyond_the_model: bool
    """Whether a step is so wide beside the model's spread that the model's scale must be at fault."""

    def note(self, name: str) -> str:
        seen = f"is rounded to steps of {self.step:.3g}" if self.is_grid else "has many ties"
        return (
            f"{name!r} {seen}, but its distribution is continuous. Rounding alone can fail the check. "
            "To see past it, declare the rounding, as with an ordinal model, or add uniform noise of "
            "one step to the data."
        )

    def undone(self, evidence: Evidence) -> Evidence:
        """With the data, in the first row, spread over their cells."""
        subject = evidence.subject
        shifts = np.zeros(evidence.x.shape)
        shifts[0] = np.random.default_rng(0).uniform(-0.5, 0.5, subject.size)
        return evidence.after(lambda values: values + shifts * self.step / subject.scale)


def find_rounding(evidence: Evidence) -> Rounding | None:
    subject = evidence.subject
    if subject.is_discrete or subject.family.kind == "latent":
        return None
    # A value that copies share with the data, such as a censoring limit, is the model's own.
    x = evidence.x[0][np.sum(evidence.x[1:] == evidence.x[0], axis=0) <= 0.02 * len(evidence.x)]
    values, counts = np.unique(x, return_counts=True)
    if values.size < 2 or x.size - values.size < _MANY_TIES * x.size:
        return None
    gaps = np.diff(values)
    step = float(np.median(np.repeat(gaps, counts[1:])))
    multiples = gaps / gaps.min()
    is_grid = bool(np.abs(multiples - multiples.round()).max() < 1e-3)
    step = float(gaps.min()) if is_grid else step
    width = step / np.median(subject.scale)
    return Rounding(step, is_grid, bool(width > _COARSE), bool(width > _WIDEST))
