"""Whether continuous data have a mass on one value, such as a limit of detection or a default."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import SHAPE, Single
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.subject import Subject
from acss_ppl.checks.words import percent

_MOST_LOOKED_AT, _FEWEST_VALUES, _FEWEST_TIES = 2000, 8, 5
_BY_CHANCE, _TIMES_ITS_NEIGHBOURS = 1e-6, 3
"""Rounding makes ties everywhere, so a value must be far commoner than those about it."""


class Ties(Single):
    """The share of the data on such a value. Copies have none, so it costs the joint test nothing."""

    name = "ties"
    is_silent = True

    @classmethod
    def applies(cls, subject: Subject) -> bool:
        return not subject.is_discrete and subject.family.kind != "latent"

    def _mass(self, evidence: Evidence, row: int) -> tuple[float, float]:
        """Its share and its value."""
        every, jumps = -(-self.subject.size // _MOST_LOOKED_AT), evidence.jumps
        x = own = evidence.x[row, ::every]
        if jumps is not None:  # The model's own masses, such as censoring limits.
            own = x[(jumps.high[row] - jumps.low[row])[::every] < 1e-6]
        values, counts = np.unique(own, return_counts=True)
        if values.size < _FEWEST_VALUES or counts.max() < _FEWEST_TIES:
            return 0.0, 0.0
        window = np.array([1, 1, 0, 1, 1])
        usual = np.convolve(counts, window, "same") / np.convolve(
            np.ones(counts.size), window, "same"
        )
        is_mass = counts >= np.maximum(_TIMES_ITS_NEIGHBOURS * usual, _FEWEST_TIES)
        # Where no other value repeats, even a few ties are no chance.
        is_mass &= special.pdtrc(counts - 1, usual - 0.9 * (usual == 1)) < _BY_CHANCE
        worst = int(np.argmax(counts * is_mass))
        return counts[worst] * is_mass[worst] / x.size, values[worst]

    def value(self, evidence: Evidence) -> Array:
        return np.array([self._mass(evidence, row)[0] for row in range(len(evidence.x))])

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        return measures[:, 0]

    def where(self, evidence: Evidence) -> str:
        return f"the value {self._mass(evidence, 0)[1]:.6g}"

    def size(self, evidence: Evidence, judged_on: Evidence) -> str:
        share, value = self._mass(evidence, 0)
        return f"{percent(share)} of the values are exactly {value:.6g}"

    def advice(self, is_high: bool, judged_on: Evidence) -> str:
        return (
            "Many values are the same, which a continuous distribution rules out. If that is a limit, "
            "declare it as censored; if it stands for none, a hurdle model; if for a missing value, NaN."
        )

    def draw(self, canvas: Canvas) -> None:
        x = canvas.evidence.x
        edges = np.linspace(x[:2].min(), x[:2].max(), 41)
        counts = np.array([np.histogram(row, edges)[0] for row in x])
        canvas.bars((edges[1:] + edges[:-1]) / 2, [counts])
        canvas.finish(self.subject.name or "value", "number of values")

    def clearness(self, evidence: Evidence) -> float:
        return float(np.sqrt(self._mass(evidence, 0)[0] * self.subject.size) * 5)

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "dispersion", "varying_shape")
