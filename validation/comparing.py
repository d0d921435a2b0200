"""`compare` beside the exact F test, Wilks's χ² and the LOO rule; and its level where none is exact."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from acss_ppl.base.arrays import Array, resolve_seed, stream
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.workflow.compare import Rival, read_rival, run_comparison
from validation.running import LEVEL_LIMIT, SEED, at_most, require
from validation.scenarios import Declare, Scenario, in_blocks
from validation.tables import Rows

Rng = np.random.Generator
LEVEL, NULL_COUNT, POWER_COUNT, MIXTURE_COUNT = 0.05, 1000, 300, 200
GROUP = np.arange(50) // 5


@dataclass(frozen=True, eq=False)
class Pair:
    scenario: Scenario
    larger: Declare
    usual: Callable[[Array], list[float]] = lambda y: []
    """Whether the exact F test, the χ² test and the LOO rule reject."""


def _design(n: int) -> Array:
    return np.column_stack([np.ones(n), np.random.default_rng(n).normal(size=(n, 5))])


def normal_line(design: Array) -> Declare:
    return lambda y: pm.Normal(
        "y",
        design @ pm.Normal("b", 0, 10, shape=design.shape[1]),
        pm.HalfNormal("sigma", 5),
        observed=y,
    )


def with_group_effects(y: Array) -> object:
    effects = pm.HalfNormal("tau", 2) * pm.Normal("z", shape=10)
    return pm.Normal(
        "y", pm.Normal("a", 0, 10) + effects[GROUP], pm.HalfNormal("sigma", 5), observed=y
    )


def _left_out(design: Array, y: Array) -> tuple[float, Array]:
    """The sum of squares, and each row's exact log predictive density under the reference prior."""
    n, d = design.shape
    hat = design @ np.linalg.pinv(design)
    residuals, free = y - hat @ y, 1 - np.diag(hat)
    variances = (residuals @ residuals - residuals**2 / free) / (n - d - 1)
    return float(residuals @ residuals), stats.t.logpdf(
        residuals / free, n - d - 1, scale=np.sqrt(variances / free)
    )


def _usual_for_covariates(design: Array, y: Array) -> list[float]:
    (small, own), (large, other), n = _left_out(design[:, :3], y), _left_out(design, y), len(y)
    return [
        stats.f.sf((small - large) / 3 / (large / (n - 6)), 3, n - 6) <= LEVEL,
        stats.chi2.sf(n * np.log(small / large), 3) <= LEVEL,
        np.sum(other - own) > 2 * np.sqrt(n) * np.std(other - own),
    ]


def _usual_for_groups(y: Array) -> list[float]:
    between = 5 * np.sum((y.reshape(10, 5).mean(axis=1) - y.mean()) ** 2)
    within = np.sum((y - y.mean()) ** 2) - between
    gain = (
        50 * np.log((between + within) / 50) - 40 * np.log(within / 40) - 10 * np.log(between / 10)
    )
    is_inside = between / 10 > within / 40
    f_test = stats.f.sf(between / 9 / (within / 40), 9, 40)
    return [f_test <= LEVEL, bool(is_inside and stats.chi2.sf(gain, 1) <= LEVEL), np.nan]


def _covariates(n: int, size: float) -> Pair:
    design = _design(n)
    scenario = Scenario(
        normal_line(design[:, :3]), lambda rng: rng.normal(design @ [1, 0.5, 0.5, *[size] * 3])
    )
    return Pair(scenario, normal_line(design), partial(_usual_for_covariates, design))


def _groups(size: float) -> Pair:
    scenario = Scenario(
        normal_line(np.ones((50, 1))), lambda rng: rng.normal(rng.normal(0, size, 10)[GROUP])
    )
    return Pair(scenario, with_group_effects, _usual_for_groups)


_X = _design(50)[:, 1]


def _mean() -> object:
    return pt.exp(pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * _X)


def _counts() -> Pair:
    return Pair(
        Scenario(
            lambda y: pm.Poisson("y", _mean(), observed=y),
            lambda rng: rng.poisson(np.exp(1 + 0.4 * _X)),
        ),
        lambda y: pm.NegativeBinomial(
            "y", mu=_mean(), alpha=pm.LogNormal("alpha", 2, 2), observed=y
        ),
    )


def _times() -> Pair:
    return Pair(
        Scenario(
            lambda y: pm.Weibull("y", pm.LogNormal("shape"), _mean(), observed=y),
            lambda rng: np.exp(1 + 0.4 * _X) * rng.weibull(1.5, 50),
        ),
        lambda y: pm.LogNormal("y", pt.log(_mean()), pm.LogNormal("sigma"), observed=y),
    )


def two_normals(y: Array) -> object:
    means = pm.Normal("means", [-1, 1], 3)
    return pm.NormalMixture(
        "y", pm.Dirichlet("w", [2, 2]), means, pm.HalfNormal("sigma", 3), observed=y
    )


def _components() -> Pair:
    return Pair(
        Scenario(normal_line(np.ones((50, 1))), lambda rng: rng.normal(size=50)), two_normals
    )


BESIDE_F: dict[tuple[str, str], Callable[[], Pair]] = {
    ("three covariates to two, n = 20", "0"): partial(_covariates, 20, 0.0),
    ("the same", "0.45 each"): partial(_covariates, 20, 0.45),
    ("the same, n = 100", "0.2 each"): partial(_covariates, 100, 0.2),
    ("group effects, 10 groups of 5", "0"): partial(_groups, 0.0),
    ("the same", "sd 0.6"): partial(_groups, 0.6),
}
OTHERS: dict[tuple[str, str], Callable[[], Pair]] = {
    ("Poisson", "negative binomial"): _counts,
    ("Weibull", "log-normal"): _times,
    ("one normal", "two normals"): _components,
}


@cache
def _read(key: tuple[str, str]) -> tuple[Pair, Rival]:
    pair = (BESIDE_F | OTHERS)[key]()
    larger = Scenario(pair.larger, pair.scenario.simulate).model()
    return pair, read_rival(pair.scenario.copy_sampler.model, larger, None, None, 0)


def _outcome(key: tuple[str, str], n_copies: int, number: int) -> list[float]:
    pair, rival = _read(key)
    y = pair.scenario.data(number)
    seed = resolve_seed(stream(SEED, f"test {number}"))
    conditioned = pair.scenario.copy_sampler.condition(NoiseSetting(), seed, y.astype(float))
    result = run_comparison(conditioned, rival, SamplingOptions(n_copies, cores=1), seed, False)
    return [result.pvalue <= LEVEL, *pair.usual(y)]


def _rates(key: tuple[str, str], n_copies: int, count: int) -> Array:
    return in_blocks(f"compare {key}", partial(_outcome, key, n_copies), count).mean(axis=0)


def beside_the_f_test() -> Rows:
    rows = []
    for key in BESIDE_F:
        n_copies, count = (19, NULL_COUNT) if key[1] == "0" else (99, POWER_COUNT)
        ours, exact, wilks, loo = _rates(key, n_copies, count)
        if key[1] == "0":
            at_most(f"compare, {key}", ours, LEVEL_LIMIT, count)
        require(
            f"compare, {key}: {ours:.2f} against the F test's {exact:.2f}",
            bool(abs(ours - exact) <= 0.05),
        )
        rates = {
            "`compare`": ours,
            "exact F": exact,
            "χ²": wilks,
            "LOO rule": "" if np.isnan(loo) else loo,
        }
        rows.append(
            {"the larger model adds": key[0], "true size": key[1], "replicates": count} | rates
        )
    return rows


def level() -> Rows:
    rows = []
    for key in OTHERS:
        count = MIXTURE_COUNT if key[0] == "one normal" else NULL_COUNT
        (rate,) = _rates(key, 19, count)
        if key[0] != "one normal":
            at_most(f"compare, {key}", rate, LEVEL_LIMIT, count)
        rows.append(
            {"true model": key[0], "alternative": key[1], "replicates": count, "rejected": rate}
        )
    return rows


STUDIES: dict[str, Callable[[], Rows]] = {
    "compare_power": beside_the_f_test,
    "compare_level": level,
}
