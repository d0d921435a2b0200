"""Measures the level and the power of `compare`, at 0.05.

For nested normal models it is set beside the exact F test, Wilks's χ² test and the rule that takes
the larger model if its leave-one-out elpd is ahead by two standard errors. Where no test is exact,
only its level is measured.
"""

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
LEVEL = 0.05
NULL_COUNT = 1000
POWER_COUNT = 300
MIXTURE_COUNT = 200
MAX_GAP_FROM_F_TEST = 0.05
"""Between the two rejection rates. The F test is exact, and the best to hope for."""
GROUP = np.arange(50) // 5


@dataclass(frozen=True, eq=False)
class Pair:
    """A scenario with the smaller model, and the larger model that is compared with it."""

    scenario: Scenario
    larger: Declare
    usual: Callable[[Array], list[float]] = lambda y: []
    """Says whether the exact F test, the χ² test and the LOO rule reject."""


def _design(n: int) -> Array:
    return np.column_stack([np.ones(n), np.random.default_rng(n).normal(size=(n, 5))])


def normal_line(design: Array) -> Declare:
    """Return a function that declares a normal regression on that design matrix."""
    return lambda y: pm.Normal(
        "y",
        design @ pm.Normal("b", 0, 10, shape=design.shape[1]),
        pm.HalfNormal("sigma", 5),
        observed=y,
    )


def with_group_effects(y: Array) -> object:
    """Declare a normal model with an effect for each of ten groups."""
    effects = pm.HalfNormal("tau", 2) * pm.Normal("z", shape=10)
    return pm.Normal(
        "y", pm.Normal("a", 0, 10) + effects[GROUP], pm.HalfNormal("sigma", 5), observed=y
    )


def _left_out(design: Array, y: Array) -> tuple[float, Array]:
    """Return the residual sum of squares, and each row's leave-one-out log predictive density.

    Those densities are exact under the reference prior.
    """
    n, d = design.shape
    hat = design @ np.linalg.pinv(design)
    residuals = y - hat @ y
    one_minus_leverage = 1 - np.diag(hat)
    variances = (residuals @ residuals - residuals**2 / one_minus_leverage) / (n - d - 1)
    scales = np.sqrt(variances / one_minus_leverage)
    log_densities = stats.t.logpdf(residuals / one_minus_leverage, n - d - 1, scale=scales)
    return float(residuals @ residuals), log_densities


def _usual_for_covariates(design: Array, y: Array) -> list[float]:
    """Test three coefficients against six by the F test, the χ² test and the LOO rule."""
    n = len(y)
    rss_small, elpd_small = _left_out(design[:, :3], y)
    rss_large, elpd_large = _left_out(design, y)
    f_statistic = (rss_small - rss_large) / 3 / (rss_large / (n - 6))
    deviance = n * np.log(rss_small / rss_large)
    elpd_gains = elpd_large - elpd_small
    return [
        stats.f.sf(f_statistic, 3, n - 6) <= LEVEL,
        stats.chi2.sf(deviance, 3) <= LEVEL,
        np.sum(elpd_gains) > 2 * np.sqrt(n) * np.std(elpd_gains),
    ]


def _usual_for_groups(y: Array) -> list[float]:
    """Test for effects of ten groups of five by the F test and the χ² test. The LOO rule is NaN."""
    between = 5 * np.sum((y.reshape(10, 5).mean(axis=1) - y.mean()) ** 2)
    within = np.sum((y - y.mean()) ** 2) - between
    deviance = (
        50 * np.log((between + within) / 50) - 40 * np.log(within / 40) - 10 * np.log(between / 10)
    )
    has_positive_variance = between / 10 > within / 40
    f_pvalue = stats.f.sf(between / 9 / (within / 40), 9, 40)
    wilks_rejects = bool(has_positive_variance and stats.chi2.sf(deviance, 1) <= LEVEL)
    return [f_pvalue <= LEVEL, wilks_rejects, np.nan]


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
    """Declare a mixture of two normals with one scale."""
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
"""By what the larger model adds, and the true size of that."""
OTHERS: dict[tuple[str, str], Callable[[], Pair]] = {
    ("Poisson", "negative binomial"): _counts,
    ("Weibull", "log-normal"): _times,
    ("one normal", "two normals"): _components,
}
"""By the true model and the alternative."""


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
    """Tabulate the rejection rates of `compare` and the usual tests, on nested normal models."""
    rows = []
    for key in BESIDE_F:
        addition, size = key
        is_null = size == "0"
        n_copies = 19 if is_null else 99
        count = NULL_COUNT if is_null else POWER_COUNT
        rate, exact, wilks, loo = _rates(key, n_copies, count)
        if is_null:
            at_most(f"compare, {key}", rate, LEVEL_LIMIT, count)
        require(
            f"compare, {key}: {rate:.2f} against the F test's {exact:.2f}",
            bool(abs(rate - exact) <= MAX_GAP_FROM_F_TEST),
        )
        rows.append(
            {
                "the larger model adds": addition,
                "true size": size,
                "replicates": count,
                "`compare`": rate,
                "exact F": exact,
                "χ²": wilks,
                "LOO rule": "" if np.isnan(loo) else loo,
            }
        )
    return rows


def level() -> Rows:
    """Measure the level of `compare` where no test is exact. The mixture's is held to no limit."""
    rows = []
    for key in OTHERS:
        truth, alternative = key
        is_mixture = truth == "one normal"
        count = MIXTURE_COUNT if is_mixture else NULL_COUNT
        (rate,) = _rates(key, 19, count)
        if not is_mixture:
            at_most(f"compare, {key}", rate, LEVEL_LIMIT, count)
        rows.append(
            {"true model": truth, "alternative": alternative, "replicates": count, "rejected": rate}
        )
    return rows


STUDIES: dict[str, Callable[[], Rows]] = {
    "compare_power": beside_the_f_test,
    "compare_level": level,
}
