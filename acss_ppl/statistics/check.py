"""What every built-in statistic provides."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.statistics.ranks import distances
from acss_ppl.statistics.subject import Evidence, Subject

SHAPE = ("zeros", "tails", "skew", "outliers", "distribution")
_MOST_NAMED = 5


class Check:
    """A statistic prepared for one subject. It maps a stack of data sets to one number for each.

    Methods that explain a flag take a stack with the data in its first row, and copies after it.
    """

    name: ClassVar[str]
    alternative: ClassVar[str] = "greater"
    is_specific: ClassVar[bool] = True
    """A specific statistic names a cause. The others also react to what the specific ones find."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject

    def __call__(self, evidence: Evidence) -> Array:
        return self.parts(evidence).max(axis=1, initial=0.0)

    def parts(self, evidence: Evidence) -> Array:
        """A column for each place where the fault may lie. The statistic is the largest."""
        raise NotImplementedError

    @property
    def is_empty(self) -> bool:
        """Whether it has nowhere to look."""
        return False

    def worst(self, evidence: Evidence) -> int:
        return int(self.parts(evidence)[0].argmax())

    def clearness(self, evidence: Evidence) -> float:
        """How many standard deviations the data lie from the copies."""
        return float(distances(self(evidence), self.alternative)[0])

    def where(self, evidence: Evidence) -> str:
        return ""

    def mended(self, evidence: Evidence) -> Evidence:
        """Roughly as it would be if the model allowed for this fault."""
        return evidence

    @property
    def brings(self) -> Sequence[str]:
        """The flags that this fault raises in ways that `mended` cannot undo."""
        return ()


def some(unit: str, labels: Sequence[str]) -> str:
    """Such as "rows 3, 17 and 40 more"."""
    more = f" and {len(labels) - _MOST_NAMED} more" * (len(labels) > _MOST_NAMED)
    heading = f"{unit}{'s' * (len(labels) > 1)} " if unit else ""
    return f"{heading}{', '.join(labels[:_MOST_NAMED])}{more}"


def without(values: Array, regressor: Array) -> Array:
    """Each row of `values` less its regression on the same row of `regressor`."""
    slope = np.sum(values * regressor, axis=1) / np.maximum(np.sum(regressor**2, axis=1), 1e-30)
    return values - slope[:, None] * regressor
