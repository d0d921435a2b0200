"""The first print of a report, beside the `check` that made it."""

from __future__ import annotations

import numpy as np
import pymc as pm

import acss_ppl as acss
from benchmarks.cold import cold, timed
from validation.tables import Rows

SIZES = [(1_000, 10, 0), (10_000, 10, 0), (1_000, 100, 0), (1_000, 3, 50), (10_000, 3, 500)]
"""Rows, covariates and groups."""


def regression(n_rows: int, n_covariates: int, n_groups: int, is_wrong: bool) -> pm.Model:
    """Return a normal regression. A wrong one misses both a square and a changing spread."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n_rows, n_covariates))
    group = np.arange(n_rows) % max(n_groups, 1)
    effects = rng.normal(0, 0.5, max(n_groups, 1))[group]
    mean = 0.3 * z.sum(axis=1) + effects + is_wrong * 0.3 * z[:, 0] ** 2
    y = rng.normal(mean, np.exp(is_wrong * 0.3 * z[:, 1]))
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 5) + pm.Data("z", z) @ pm.Normal("b", 0, 5, shape=n_covariates)
        if n_groups:
            mu += pm.Normal("u", 0, pm.HalfNormal("tau"), shape=n_groups)[group]
        pm.Normal("y", mu, pm.HalfNormal("sigma", 3), observed=y)
    return model


def time_printing(
    size: tuple[int, int, int], is_wrong: bool, n_copies: int = 99
) -> tuple[float, float]:
    """Return the seconds of a `check` on one core, and those of its first print."""
    model = regression(*size, is_wrong)
    seconds, report = timed(
        acss.check, model, n_copies=n_copies, cores=1, random_seed=1, progressbar=False
    )
    return seconds, timed(str, report)[0]


def printing() -> Rows:
    """Time each size cold, with a right model and with a wrong one."""
    rows = []
    for size in SIZES:
        row = {"rows, covariates, groups": ", ".join(f"{count:,}" for count in size)}
        for name, is_wrong in (("right", False), ("wrong", True)):
            checking, printing = cold(time_printing, size, is_wrong)
            row[f"{name}: `check`, print (s)"] = f"{checking:.2f}, {printing:.2f}"
            row[f"{name}: ratio"] = f"{printing / checking:.2f}"
        rows.append(row)
    return rows


TABLES = {"printing": printing}
