"""Measures the default `crt` on rows that are not independent: series, trends and clusters.

x and y are unrelated but share a kind of dependence, which can make them seem related. Independent
rows serve as controls, on which the checks should seldom withhold a verdict.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.signal import lfilter

from acss_ppl.base.arrays import Array
from validation.independence_defaults import (
    COUNT,
    MAX_REMEDIED_LEVEL,
    MAX_WITHHELD_IF_RIGHT,
    rates_of,
    remedied_row,
)
from validation.running import at_most
from validation.tables import Rows

N = 200
EFFECT = 0.2
"""On independent rows its power is 0.88."""
MIN_POWER = 0.6
Pair = Callable[[np.random.Generator], Array]
"""A simulator of x and y, as an array of shape (2, N)."""


def _series(coefficient: float, rng: np.random.Generator) -> Array:
    return lfilter([1], [1, -coefficient], rng.normal(size=(2, N)))


def _clusters(size: int, share: float, rng: np.random.Generator) -> Array:
    effects = rng.normal(0, np.sqrt(share), (2, N // size))
    return rng.normal(effects.repeat(size, axis=1), np.sqrt(1 - share))


def _unequal_clusters(rng: np.random.Generator) -> Array:
    site = np.cumsum(rng.random(N) < 0.1)
    return rng.normal(rng.normal(size=(2, site[-1] + 1))[:, site])


def _seasons(rng: np.random.Generator) -> Array:
    return rng.normal(np.sin(2 * np.pi * np.arange(N) / 12), 1, (2, N))


def _sorted_by_y(rng: np.random.Generator) -> Array:
    x = rng.normal(size=N)
    y = rng.normal(x)
    return np.array([x, y])[:, np.argsort(y)]


DEPENDENT: dict[str, Pair] = {
    **{f"AR(1), {value}": partial(_series, value) for value in (0.3, 0.5, 0.7, 0.9, -0.5)},
    "random walks": partial(_series, 1),
    "trends": lambda rng: rng.normal(np.linspace(-1, 1, N), 1, (2, N)),
    "a season of 12 rows": _seasons,
    "clusters of 5, correlated 0.5": partial(_clusters, 5, 0.5),
    "clusters of 20, correlated 0.2": partial(_clusters, 20, 0.2),
    "clusters of 50, correlated 0.1": partial(_clusters, 50, 0.1),
    "clusters of about 10, correlated 0.5": _unequal_clusters,
}
INDEPENDENT: dict[str, Pair] = {
    "independent": partial(_series, 0),
    "independent, with t₃ tails": lambda rng: rng.standard_t(3, (2, N)),
    "independent, y depends on x": lambda rng: rng.normal(size=(2, N)).cumsum(axis=0),
    "the same, sorted by y": _sorted_by_y,
    "only y a random walk": lambda rng: np.array([_series(0, rng)[0], _series(1, rng)[0]]),
}
WITH_AN_EFFECT = ("independent, y depends on x", "the same, sorted by y")


def with_z(pair: Pair, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Draw x and y, and two unrelated columns for z."""
    x, y = pair(rng)
    return x, y, rng.normal(size=(N, 2))


def rows() -> Rows:
    """Tabulate level and power for each kind of dependence, and then for the controls."""
    table: Rows = [
        {"rows": name} | remedied_row(name, partial(with_z, pair), EFFECT, MIN_POWER)
        for name, pair in DEPENDENT.items()
    ]
    for name, pair in INDEPENDENT.items():
        rates = rates_of(name, partial(with_z, pair), COUNT)
        row = {
            "rows": name,
            "replicates": COUNT,
            "remedied": rates.remedied,
            "no verdict": at_most(
                f"crt {name}, no verdict", rates.withheld, MAX_WITHHELD_IF_RIGHT, COUNT
            ),
        }
        if name in WITH_AN_EFFECT:
            table.append(row | {"power": rates.rejected})
        else:
            table.append(
                row | {"level": at_most(f"crt {name}", rates.rejected, MAX_REMEDIED_LEVEL, COUNT)}
            )
    return table
