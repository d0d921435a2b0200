"""Measures `crt` and `crt_columns` with their default settings, at level 0.1.

`crt` checks its model for x, and may apply a remedy or withhold its verdict. So each study counts
those outcomes as well as rejections. The *unchecked* test is `crt(check=False)`, which does neither.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array, stream
from validation.independence_designs import Design, covariates, harmonic, ones_at
from validation.running import SEED, at_least, at_most, replicated, require
from validation.tables import Rows

LEVEL = 0.1
COUNT = 1000
HALF_COUNT = 500
SMALL_COUNT = 300
"""Replicates for power, and for what is shown without a limit."""
EFFECT = 0.4
MAX_LEVEL = 0.13
"""The highest Type I error that is accepted, unless a design has a limit of its own."""
MAX_REMEDIED_LEVEL = 0.15
"""The same, where the default call must find and remove a misfit."""
MAX_POWER_LOST = 0.13
"""What the checks and remedies may cost, against the unchecked test on the same data."""
MAX_WITHHELD = 0.1
"""The share of replicates with no verdict. A test cannot keep its level by giving none."""
MAX_WITHHELD_IF_RIGHT = 0.02
"""The same, where the model for x is right."""
QUIET: dict[str, Any] = {"cores": 1, "progressbar": False}
Data = Callable[[np.random.Generator], tuple[Any, Array, Array]]
"""A simulator of x, y and z."""

WEAK = Design(100, 200, [0.35] * 5, [0.5] * 5)
NARROW = Design(200, 5, [0.7, -0.5, 0.3], [0.7, -0.5, 0.3])
# Each with the highest level that it is held to, and the lowest power of the unchecked test.
DESIGNS: dict[str, tuple[Design, float, float]] = {
    "A, the paper's": (Design(50, 200, [1.5] * 5, [0.2] * 5), MAX_LEVEL, 0.72),
    "B, confounded": (Design(50, 200, [1.5] * 5, [1.0] * 5), MAX_LEVEL, 0.72),
    "C, weak": (WEAK, 0.13, 0.85),
    "D, not sparse": (Design(100, 200, harmonic(200), harmonic(200) / 2), MAX_REMEDIED_LEVEL, 0.85),
    "E, correlated": (
        Design(120, 150, ones_at(4, 31, 91), ones_at(4, 31, 61) / 2, 0.5),
        MAX_LEVEL,
        0.85,
    ),
    "F, dense": (Design(100, 200, [0.07] * 200, [0.07] * 200), MAX_REMEDIED_LEVEL, 0.85),
    "G, twenty weak": (Design(100, 200, [0.3] * 20, [0.3] * 20), 0.3, 0.85),
}
KEEPING_POWER = ("A, the paper's", "B, confounded", "C, weak", "E, correlated")
"""In the others much of the unchecked test's power is its excess level."""


@dataclass(frozen=True)
class Rates:
    """Shares of all the replicates. One with no verdict is not rejected."""

    rejected: float
    remedied: float
    withheld: float


def _outcome(data: Data, name: str, options: dict[str, Any], number: int) -> tuple[float, bool]:
    x, y, z = data(stream(SEED, f"{name} {number}"))
    result = acss.crt(x, y, z, random_seed=number, **QUIET | options)
    return result.pvalue, bool(result.details["remedies"])


def rates_of(name: str, data: Data, count: int, **options: Any) -> Rates:
    """Run `crt` with those options on `count` data sets, which depend only on `name`."""
    outcome = partial(_outcome, data, name, options)
    suffix = "" if options.get("check", True) else " unchecked"
    pvalues, remedied = replicated(f"crt {name}{suffix}", outcome, count).T
    return Rates(
        rejected=float(np.mean(pvalues <= LEVEL)),
        remedied=float(remedied.mean()),
        withheld=float(np.isnan(pvalues).mean()),
    )


def with_effect(data: Data, effect: float, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Draw a data set, and add `effect` times x to its y."""
    x, y, z = data(rng)
    return x, y + effect * x, z


def remedied_row(name: str, data: Data, effect: float, min_power: float) -> dict[str, float]:
    """Measure the default call's level and power on a design that the unchecked test fails."""
    rates = rates_of(name, data, COUNT)
    power = power_of(name, partial(with_effect, data, effect))
    return {
        "replicates": COUNT,
        "level unchecked": rates_of(name, data, SMALL_COUNT, check=False).rejected,
        "level": at_most(f"crt {name}, level", rates.rejected, MAX_REMEDIED_LEVEL, COUNT),
        "remedied": rates.remedied,
        "no verdict": at_most(f"crt {name}, no verdict", rates.withheld, MAX_WITHHELD, COUNT),
        "power": at_least(f"crt {name}, power", power, min_power, SMALL_COUNT),
    }


def power_of(name: str, data: Data, count: int = SMALL_COUNT, **options: Any) -> float:
    """Return the share of data sets in which `crt` rejects."""
    return rates_of(f"{name} power", data, count, **options).rejected


def designs() -> Rows:
    """Measure level and power with more columns than rows, with the checks and without."""
    rows: Rows = []
    for name, (design, max_level, min_power) in DESIGNS.items():
        rates = rates_of(name, design.simulate, COUNT, alternative="greater")
        unchecked = rates_of(name, design.simulate, SMALL_COUNT, alternative="greater", check=False)
        data = partial(with_effect, design.simulate, EFFECT)
        power = power_of(name, data, COUNT, alternative="greater")
        power_unchecked = power_of(name, data, COUNT, alternative="greater", check=False)
        at_least(f"crt {name}, power unchecked", power_unchecked, min_power, COUNT)
        if name in KEEPING_POWER:
            lost = power_unchecked - power
            require(f"crt {name}: the remedies cost {lost:.3f} of power", lost <= MAX_POWER_LOST)
        rows.append(
            {
                "design": name,
                "replicates": COUNT,
                "level unchecked": unchecked.rejected,
                "level": at_most(f"crt {name}, level", rates.rejected, max_level, COUNT),
                "no verdict": at_most(
                    f"crt {name}, no verdict", rates.withheld, MAX_WITHHELD, COUNT
                ),
                "power unchecked": power_unchecked,
                "power": power,
            }
        )
    return rows


def _categories(rng: np.random.Generator, mean: Array) -> Array:
    return np.argmax(np.outer(mean, [0, 1, -1]) + rng.gumbel(size=(mean.size, 3)), axis=1)


def _ordered(rng: np.random.Generator, mean: Array) -> Array:
    return np.digitize(rng.logistic(mean), [-1, 0, 1.5])


def _yes_or_no(rng: np.random.Generator, mean: Array) -> Array:
    return rng.binomial(1, special.expit(mean))


def _poisson(rng: np.random.Generator, mean: Array) -> Array:
    return rng.poisson(np.exp(mean))


def _with_extra_zeros(rng: np.random.Generator, mean: Array) -> Array:
    return _poisson(rng, mean + 1) * (rng.random(mean.size) > 0.3)


Draw = Callable[[np.random.Generator, Array], Array]
# The design, how x is drawn from its linear predictor, the type of x's column, and the replicates.
FAMILIES: dict[str, tuple[Design, Draw, Callable[[Array], Any], int]] = {
    "Poisson": (NARROW, _poisson, np.asarray, COUNT),
    "Poisson with 30% zeroed": (NARROW, _with_extra_zeros, np.asarray, COUNT),
    # Its default builds a PyMC model for each replicate, and takes ten times as long.
    "yes/no": (NARROW, _yes_or_no, np.asarray, HALF_COUNT),
    "three categories": (NARROW, _categories, pd.Categorical, COUNT),
    "four ordered categories": (NARROW, _ordered, partial(pd.Categorical, ordered=True), COUNT),
    "yes/no, design C": (WEAK, _yes_or_no, np.asarray, COUNT),
    "Poisson, design C": (WEAK, _poisson, np.asarray, COUNT),
}


def _discrete(name: str, effect: float, rng: np.random.Generator) -> tuple[Any, Array, Array]:
    design, draw, as_column, _ = FAMILIES[name]
    z, x_mean, y_mean = design.means(rng)
    x = draw(rng, x_mean)
    # With few columns y is curved in z, so that only the model for x can keep the level.
    y = rng.normal(y_mean) if design is WEAK else rng.poisson(np.exp(y_mean))
    return as_column(x), y + effect * y.std() * x / x.std(), z


def families() -> Rows:
    """Measure level and power where x is a count or a category."""
    rows: Rows = []
    for name, (*_, count) in FAMILIES.items():
        side = "two-sided" if name == "three categories" else "greater"
        rejected = rates_of(name, partial(_discrete, name, 0), count, alternative=side).rejected
        rows.append(
            {
                "x": name,
                "replicates": count,
                "level": at_most(f"crt {name}", rejected, MAX_LEVEL, count),
                "power": power_of(name, partial(_discrete, name, 0.25), 100, alternative=side),
            }
        )
    return rows


def _sharing(draw_x: Draw, draw_y: Draw, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Simulate x and y that are independent given z, but both depend on its first two columns."""
    z = covariates(rng, 200, 5)
    return draw_x(rng, z[:, 0]) + z[:, 1], draw_y(rng, z[:, 0]) + z[:, 1], z


def _parabola(size: float, rng: np.random.Generator, z: Array) -> Array:
    return rng.normal(size * z**2)


def _wave(rng: np.random.Generator, z: Array) -> Array:
    return rng.normal(np.sin(2 * z))


def _growing_spread(rng: np.random.Generator, z: Array) -> Array:
    return rng.normal(0, np.exp(z / 2))


def _sharing_a_mean(
    mean: Callable[[Array], Array], rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    z = covariates(rng, 200, 5)
    return rng.normal(mean(z)), rng.normal(mean(z)), z


def _product(z: Array) -> Array:
    return z[:, 0] * z[:, 1]


def _saturating(z: Array) -> Array:
    return 3 * np.tanh(z.sum(axis=1))


def _curved_count(rng: np.random.Generator) -> tuple[Array, Array, Array]:
    z = covariates(rng, 200, 5)
    return rng.poisson(np.exp(1.5 - 0.4 * z[:, 0] ** 2)), rng.normal(z[:, 0] ** 2), z


MISFITS: dict[str, Data] = {
    "mean z₁²/2 in x and y": partial(_sharing, partial(_parabola, 0.5), partial(_parabola, 0.5)),
    "mean sin 2z₁ in x and y": partial(_sharing, _wave, _wave),
    "mean z₁²/10 in x, z₁² in y": partial(_sharing, partial(_parabola, 0.1), partial(_parabola, 1)),
    "mean z₁²/7 in x and y": partial(
        _sharing, partial(_parabola, 1 / 7), partial(_parabola, 1 / 7)
    ),
    "mean z₁z₂ in x and y": partial(_sharing_a_mean, _product),
    "mean 3 tanh Σz in x and y": partial(_sharing_a_mean, _saturating),
    "a count with log mean −0.4z₁², z₁² in y": _curved_count,
    "spread exp(z₁/2) in x and y": partial(_sharing, _growing_spread, _growing_spread),
}


MIN_MISFIT_POWER = 0.7
"""With no misfit the effect's power is 0.88."""
MIN_POWER_WITH_CHANGING_SPREAD = 0.4
"""A changing spread leaves about half of that."""


def misfit() -> Rows:
    """Measure level and power where a linear model for x is wrong."""
    rows: Rows = []
    for name, data in MISFITS.items():
        min_power = MIN_POWER_WITH_CHANGING_SPREAD if "spread" in name else MIN_MISFIT_POWER
        rows.append({"misfit": name} | remedied_row(name, data, 0.2, min_power))
    return rows


def false_alarms() -> Rows:
    """Measure how often the checks act where the model for x is right, or as good as right."""
    cases: dict[str, Data] = {
        "continuous, d = 5": NARROW.simulate,
        "continuous, design C": WEAK.simulate,
        "Poisson": partial(_discrete, "Poisson", 0),
        "three categories": partial(_discrete, "three categories", 0),
    }
    rows: Rows = []
    for name, data in cases.items():
        rates = rates_of(f"alarms {name}", data, COUNT)
        withheld = at_most(f"crt no verdict, {name}", rates.withheld, MAX_WITHHELD_IF_RIGHT, COUNT)
        rows.append(
            {"x": name, "replicates": COUNT, "remedied": rates.remedied, "no verdict": withheld}
        )
    return rows


DEPENDENCES: dict[str, Draw] = {
    "none": lambda rng, x: rng.normal(0 * x),
    "mean 0.2x": lambda rng, x: rng.normal(0.2 * x),
    "mean 0.15x²": lambda rng, x: rng.normal(0.15 * x**2),
    "mean 0.5 cos 3x": lambda rng, x: rng.normal(0.5 * np.cos(3 * x)),
    "spread exp(0.25x)": lambda rng, x: rng.normal(0, np.exp(0.25 * x)),
}


def _dependent(name: str, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    z, x_mean, y_mean = NARROW.means(rng)
    x = rng.normal(x_mean)
    return x, y_mean + DEPENDENCES[name](rng, x), z


def statistics() -> Rows:
    """Measure two statistics' rejection rates, for several ways in which y may depend on x."""
    rows: Rows = []
    for name in DEPENDENCES:
        row: dict[str, Any] = {"y given x": name}
        count = HALF_COUNT if name == "none" else 200
        for statistic in ("projected", "nonlinear"):
            label = f"{statistic} {name}"
            data = partial(_dependent, name)
            row[statistic] = power_of(label, data, count, statistic=statistic, n_copies=99)
            if name == "none":
                at_most(f"crt {label}", row[statistic], MAX_LEVEL, count)
        rows.append(row)
    return rows


def scale() -> Rows:
    """Measure the level of Gaussian aCSS, with x's scale ν known and with it drawn."""
    rows: Rows = []
    for noise in (0.8, 2.0):
        row: dict[str, Any] = {"noise": f"{noise:g}"}
        for label, x_scale in (("ν known", 1.0), ("ν drawn", None)):
            name = f"scale {noise} {x_scale}"
            design = Design(100, 5, [2], [1])
            rate = power_of(name, design.simulate, HALF_COUNT, noise=noise, x_scale=x_scale)
            row[label] = at_most(f"crt {name}", rate, MAX_LEVEL, HALF_COUNT)
        rows.append(row)
    return rows


N_TABLES = 30
SIGNALS = np.arange(5, 200, 25)


def wide_table(rng: np.random.Generator) -> tuple[Array, Array]:
    """Simulate 100 rows of 200 correlated columns, and a y that eight of them affect."""
    table = covariates(rng, 100, 200, 0.5)
    return table, rng.normal(table[:, SIGNALS].sum(axis=1))


def _discoveries(number: int) -> tuple[float, float]:
    """Return one table's false discovery proportion, and the share of its signals that are found."""
    table, y = wide_table(stream(SEED, f"table {number}"))
    results = acss.crt_columns(table, y, adjust="bh", random_seed=number, **QUIET)
    chosen = np.flatnonzero(results["adjusted_pvalue"] <= LEVEL)
    n_true = np.isin(chosen, SIGNALS).sum()
    return (chosen.size - n_true) / max(chosen.size, 1), n_true / SIGNALS.size


MAX_FALSE_DISCOVERY_RATE = 0.13
_CRITICAL_Z = 3.1
"""The normal quantile for a one-sided test at 0.001."""


def columns() -> Rows:
    """Measure the false discovery rate and the power of `crt_columns`, with Benjamini-Hochberg."""
    false_shares, powers = replicated("crt columns", _discoveries, N_TABLES).T
    rate = false_shares.mean()
    error = false_shares.std(ddof=1) / np.sqrt(N_TABLES)
    lower_bound = rate - _CRITICAL_Z * error
    require(
        f"crt_columns: a false discovery rate of {rate:.3f}",
        lower_bound <= MAX_FALSE_DISCOVERY_RATE,
    )
    return [{"false discovery rate": rate, "standard error": error, "power": powers.mean()}]
