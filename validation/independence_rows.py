"""`crt` where its assumptions fail: on dependent rows, and with many weak confounders."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import acss_ppl as acss
from acss_ppl.base.arrays import Array, stream
from validation.independence_defaults import DESIGNS, FAILING, FEWER, QUIET, Data
from validation.running import SEED, at_most, replicated
from validation.tables import Rows

N, COUNT, LEVEL = 200, 500, 0.05
Pair = Callable[[np.random.Generator], Array]


def _series(coefficient: float, rng: np.random.Generator) -> Array:
    return lfilter([1], [1, -coefficient], rng.normal(size=(2, N)))


def _clusters(size: int, share: float, rng: np.random.Generator) -> Array:
    effects = rng.normal(0, np.sqrt(share), (2, N // size))
    return rng.normal(effects.repeat(size, axis=1), np.sqrt(1 - share))


def _sorted_by_y(rng: np.random.Generator) -> Array:
    x = rng.normal(size=N)
    y = rng.normal(x)
    return np.array([x, y])[:, np.argsort(y)]


DEPENDENT: dict[str, Pair] = {
    **{f"AR(1), {value}": partial(_series, value) for value in (0.3, 0.5, 0.7, 0.9, -0.5)},
    "random walks": partial(_series, 1),
    "trends": lambda rng: rng.normal(np.linspace(-1, 1, N), 1, (2, N)),
    "clusters of 5, correlated 0.5": partial(_clusters, 5, 0.5),
    "clusters of 20, correlated 0.2": partial(_clusters, 20, 0.2),
    "clusters of 50, correlated 0.1": partial(_clusters, 50, 0.1),
}
INDEPENDENT: dict[str, Pair] = {
    "independent": partial(_series, 0),
    "independent, with t₃ tails": lambda rng: rng.standard_t(3, (2, N)),
    "independent, y depends on x": lambda rng: rng.normal(size=(2, N)).cumsum(axis=0),
    "the same, sorted by y": _sorted_by_y,
    "only y a random walk": lambda rng: np.array([_series(0, rng)[0], _series(1, rng)[0]]),
}


def _outcome(data: Data, name: str, cause: str, number: int) -> tuple[float, bool]:
    result = acss.crt(*data(stream(SEED, f"{name} {number}")), random_seed=number, **QUIET)
    return result.pvalue, any(cause in text for text in result.warnings)


def _with_z(pair: Pair, rng: np.random.Generator) -> tuple[Array, Array, Any]:
    x, y = pair(rng)
    return x, y, rng.normal(size=(N, 2))


def _as_advised(name: str, rng: np.random.Generator) -> tuple[Array, Array, Any]:
    x, y, z = _with_z(DEPENDENT[name], rng)
    frame = pd.DataFrame(z)
    if name.startswith("clusters"):
        return x, y, frame.assign(site=pd.Categorical(np.arange(N) // int(name.split()[2][:-1])))
    if name == "trends":
        return x, y, frame.assign(time=np.arange(N))
    return x[1:], y[1:], frame[1:].assign(last_x=x[:-1], last_y=y[:-1])


def _unchecked(data: Data, name: str, number: int) -> float:
    columns = data(stream(SEED, f"{name} {number}"))
    return acss.crt(*columns, check=False, random_seed=number, **QUIET).pvalue


def rows() -> Rows:
    table: Rows = []
    for name, pair in (DEPENDENT | INDEPENDENT).items():
        outcome = partial(_outcome, partial(_with_z, pair), name, "Neighbouring rows")
        pvalues, warned = replicated(f"crt rows {name}", outcome, COUNT).T
        row: dict[str, Any] = {"rows": name, "rejected": np.mean(pvalues <= LEVEL)}
        if name in INDEPENDENT:
            table.append(row | {"warned": at_most(f"crt, {name}", warned.mean(), 0.02, COUNT)})
            continue
        silent = float(np.mean((pvalues <= LEVEL) & (warned == 0)))
        mended = replicated(
            f"crt mended {name}", partial(_unchecked, partial(_as_advised, name), name), COUNT
        )
        table.append(
            row
            | {
                "warned": warned.mean(),
                "rejected unwarned": at_most(f"crt, {name}", silent, 0.08, COUNT),
                "rejected as advised": np.mean(mended <= LEVEL),
            }
        )
    return table


def weak_effects() -> Rows:
    designs = {name: design for name, (design, *_) in DESIGNS.items()} | FAILING
    table: Rows = []
    for name, design in designs.items():
        outcome = partial(_outcome, design.simulate, name, "x seems to")
        pvalues, warned = replicated(f"crt weak {name}", outcome, FEWER).T
        rejected = pvalues <= 0.1
        table.append(
            {
                "design": name,
                "rejected": rejected.mean(),
                "warned": warned.mean(),
                "rejected unwarned": np.mean(rejected & (warned == 0)),
            }
        )
    return table
