"""Behrens-Fisher with five gross errors in the first group (Xie and Huang, section 7.1)."""

from __future__ import annotations

import numpy as np

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from models import behrens_fisher
from models._run import show
from models.behrens_fisher import GROUP, SIGMA, declare

N_CONTAMINATED = 5
TRIMMED = acss.Trimmed(N_CONTAMINATED, where=GROUP == 0, n_starts=1)


def simulate(rng: np.random.Generator, shift: float = 0.0) -> Array:
    y = behrens_fisher.simulate(rng, shift)
    y[:N_CONTAMINATED] = 3 + np.abs(rng.standard_cauchy(N_CONTAMINATED))
    return y


def statistic(y: Array) -> float:
    """Trimmed rows are the same in every copy, so they shift this but change no rank."""
    return y[GROUP == 1].mean() - y[GROUP == 0].mean()


if __name__ == "__main__":
    model = declare(simulate(np.random.default_rng(0), shift=0.8))
    show("Fitted to all rows", model, statistic, estimator=acss.MLE(), sigma=SIGMA)
    show("With five rows trimmed", model, statistic, estimator=TRIMMED, sigma=SIGMA)
