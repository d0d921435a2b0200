"""Measures `check` with each data set refitted: its stability over seeds, exactness, level and power.

`check` refits the data and every copy alike, so that the seed moves only the reference distribution.
These studies show how far the seed still moves the p-value, and that the refit costs no validity.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pymc as pm
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array, resolve_seed
from acss_ppl.base.errors import quietly
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.conditioning.density.simulated import with_new_values
from acss_ppl.conditioning.estimators.posterior import PosteriorProblem
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.adapters.dispatch import WithDensity
from acss_ppl.model.posterior.chains import Drawn, RunOptions
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.results.report import Report
from acss_ppl.workflow.choosing import SamplerPolicy, choose
from acss_ppl.workflow.joint_test import run_check
from validation import exactness, gallery
from validation.latent import Design, mixed_model
from validation.oracle import FALSE_ALARM_RATE, ranks_of_first, uniformity_pvalue
from validation.running import LEVEL_LIMIT, SEED, at_least, at_most, few, remembered, require, some
from validation.scenarios import Scenario, in_blocks, predictor, regression
from validation.tables import Rows

N_SEEDS = 10
FLOOR = 0.002
"""The least p-value that 499 copies can give."""
_SEEDS_TO_SEE_THE_FLOOR = 2
"""A model is left out if its p-value is at the floor for the first so many seeds."""
MAX_MEDIAN_SPREAD = 0.25
MAX_MEDIAN_LATENT_SPREAD = 0.3
MAX_SPREAD = 0.5


def _pvalues_by_seed(name: str) -> list[float]:
    """Return a gallery model's joint p-value for each seed, and then whether it has latent variables.

    A model at the floor gets NaN for the later seeds.
    """
    logging.getLogger("bambi").setLevel(logging.ERROR)
    model = gallery.MODELS[name]()
    pvalues = [np.nan] * few(N_SEEDS)
    for k in range(len(pvalues)):
        if k == _SEEDS_TO_SEE_THE_FLOOR and np.nanmax(pvalues) <= FLOOR:
            break
        with quietly():
            report = acss.check(model, random_seed=SEED + k, progressbar=False)
        pvalues[k] = report.pvalue
    return [*pvalues, bool(report.findings.latent_residuals)]


def _summary_row(label: str, value: float, limit: float) -> dict[str, str]:
    require(f"spread, {label}: {value:.2f}", bool(value <= limit))
    return {"model": f"**{label}**", "spread": f"{value:.2f}"}


def spread() -> Rows:
    """Measure the standard deviation of Φ⁻¹(joint p) over seeds. For pure noise it would be 1."""
    rows = []
    spreads = []
    latent_spreads = []
    for name in some(gallery.MODELS, 12):
        *pvalues, has_latents = remembered(f"spread {name}", partial(_pvalues_by_seed, name))
        if not np.isfinite(pvalues).all():
            continue
        z_scores = special.ndtri(np.clip(pvalues, FLOOR, 1 - FLOOR))
        value = float(z_scores.std(ddof=1))
        spreads.append(value)
        if has_latents:
            latent_spreads.append(value)
        rows.append(
            {
                "model": name,
                "latent levels": "yes" if has_latents else "",
                "joint p": f"{min(pvalues):.3f} to {max(pvalues):.3f}",
                "spread": f"{value:.2f}",
            }
        )
    latent_label = f"median of the {len(latent_spreads)} with latent levels"
    return [
        *rows,
        _summary_row(f"median of these {len(spreads)}", np.median(spreads), MAX_MEDIAN_SPREAD),
        _summary_row(latent_label, np.median(latent_spreads), MAX_MEDIAN_LATENT_SPREAD),
        _summary_row("largest", max(spreads), MAX_SPREAD),
    ]


def _losses(
    problem: PosteriorProblem, theta: Array, x: Array, rng: np.random.Generator, n_copies: int
) -> dict[str, Array]:
    """Return the loss of the data at θ, and of new data sets at their latent values."""
    new_data, new_thetas = with_new_values(problem.hierarchy, theta, rng, n_copies)
    thetas = np.vstack([theta, new_thetas])
    data = np.vstack([x, new_data])
    return {
        f"loss, {priors}": problem.likelihood.loss(priors=priors).value_and_score(thetas, data)[0]
        for priors in (False, True)
    }


def _estimates(report: Report) -> dict[str, Array]:
    """Return each data set's refitted top-level parameters, and their distance from the mean."""
    summary = report.findings.kept().summary
    assert summary is not None
    centred = summary - summary.mean(axis=0)
    values = {f"estimate {k}": column for k, column in enumerate(centred.T)}
    values["distance of the estimates"] = np.sum((centred / centred.std(axis=0)) ** 2, axis=1)
    return values


def ranks_in_check(name: str, count: int, draw: str, seed: int = 0, n_copies: int = 19) -> Array:
    """Return the data's ranks in `check` with θ from the prior, of shape (replicates, statistics).

    The statistics are the joint test, the rows that all the reports have, the refitted top-level
    parameters, and the density at each data set's latent values. `name` is a case of `exactness.py`.
    The test conditions on the `draw`, which is "θ" itself or the "posterior mean".
    """
    problem = exactness.posed(name)
    hierarchy = problem.hierarchy
    likelihood = problem.likelihood
    copy_sampler = choose(WithDensity(likelihood), None, SamplerPolicy.ALWAYS)
    weights = np.full(1 + n_copies, 1 / (1 + n_copies))
    options = SamplingOptions(n_copies, cores=1)
    replicates = []
    for rng in np.random.default_rng(seed).spawn(few(count)):
        names = list(likelihood.graphs.sources)
        check_seed = resolve_seed(rng)
        theta = hierarchy.redraw(names, likelihood.start, rng, 1, anchored=False)[0]
        x = likelihood.simulator.at(theta)(rng, 1)[0]
        with single_threaded_blas():
            if draw == "posterior mean":
                chains = OwnSampler(hierarchy).sample(x, rng, RunOptions())[0].theta
                theta = chains.mean(axis=(0, 1))
            model = copy_sampler.model.with_data(x)
            conditioned = copy_sampler.at(model, Drawn(theta, {}, []), rng)
        report = run_check(conditioned, None, options, check_seed, False)

        estimates = _estimates(report)
        values = {row.label: row.ranking.values for row in report.findings.rows}
        values |= _losses(problem, theta, x, rng, n_copies)
        values |= estimates
        ranks = ranks_of_first(np.array(list(values.values())), weights, rng)
        by_label = dict(zip(values, ranks, strict=True))
        by_label["joint"] = report.pvalue - rng.random() * weights[0]
        replicates.append(by_label)
    shared = sorted(set.intersection(*map(set, replicates)))
    return np.array([[by_label[label] for label in shared] for by_label in replicates])


_EXACTNESS_COUNTS = {"θ": 100, "posterior mean": 50}


def exactness_of_check() -> Rows:
    """Tabulate the p-value for uniform ranks, which θ must pass and the posterior mean must fail."""
    rows = []
    for name in exactness.CASES:
        if not exactness.posed(name).hierarchy.tested:
            continue
        row = {"case": name}
        for draw, count in _EXACTNESS_COUNTS.items():
            ranks = remembered(
                f"check ranks {name} {draw}", partial(ranks_in_check, name, count, draw, SEED)
            )
            p = uniformity_pvalue(ranks)
            require(
                f"exactness of check, {name}, {draw}: p = {p:.2g}",
                (p > FALSE_ALARM_RATE) == (draw == "θ"),
            )
            row["θ from the prior" if draw == "θ" else draw] = f"{p:.2g}"
        rows.append(row)
    return rows


def _of_design(design: Callable[[], Design]) -> Scenario:
    return Scenario(lambda data: design()[0], design()[1])


_Z = np.random.default_rng(0).normal(size=(60, 2))
_ETA = 0.3 + 0.6 * _Z.sum(axis=1)


def _tobit(y: Array) -> object:
    uncensored = pm.Normal.dist(predictor(_Z), pm.LogNormal("scale", 0, 2))
    return pm.Censored("y", uncensored, lower=0, upper=None, observed=y)


@cache
def _scenario(name: str) -> Scenario:
    """Return the scenario of a null or a fault. Each worker keeps it, so as to read the model once."""
    if name == "Tobit, 60 rows":
        return Scenario(_tobit, lambda rng: np.maximum(rng.normal(_ETA), 0))
    if name == "logistic, 60 rows":
        return Scenario(
            regression("logistic", _Z), lambda rng: rng.binomial(1, special.expit(_ETA))
        )
    if name == "Poisson, one row a group, 40 groups":
        return _of_design(partial(mixed_model, "Poisson", 40, 1))
    return _of_design(partial(mixed_model, "Poisson", 40, 4, name if name in _FAULTS else ""))


_NULLS = (
    "Poisson, 40 groups of 4",
    "Poisson, one row a group, 40 groups",
    "Tobit, 60 rows",
    "logistic, 60 rows",
)
NULL_COUNT = 1000


def _pvalue(name: str, number: int) -> float:
    return _scenario(name).report(number, 39).pvalue


def level() -> Rows:
    """Measure how often the joint test rejects a true model at 0.05, at one fixed θ."""
    rows = []
    for name in _NULLS:
        pvalues = in_blocks(f"refitted level {name}", partial(_pvalue, name), NULL_COUNT)
        rate = at_most(name, float(np.mean(pvalues <= 0.05)), LEVEL_LIMIT, NULL_COUNT)
        rows.append({"model": name, "rejected": rate})
    return rows


# The row that looks for the fault; its least power, and the joint test's.
_FAULTS = {
    "zeros": ("zeros", 0.75, 0.61),
    "overdispersed": ("dispersion", 0.55, 0.45),
    "skewed": ("u: skew", 0.5, 0.31),
}
POWER_COUNT = 400


def _single_and_joint(fault: str, number: int) -> list[float]:
    report = _scenario(fault).report(number, 499)
    label = _FAULTS[fault][0]
    rankings = {row.label: row.ranking for row in report.findings.rows}
    return [rankings[label].pvalue if label in rankings else 1.0, report.pvalue]


def power() -> Rows:
    """Measure the power against each fault of a Poisson mixed model: of its row, and of the joint test."""
    rows = []
    for fault, (label, min_power, min_joint_power) in _FAULTS.items():
        pvalues = in_blocks(
            f"refitted power {fault}", partial(_single_and_joint, fault), POWER_COUNT
        )
        single, joint = np.mean(pvalues <= 0.05, axis=0)
        rows.append(
            {
                "data": fault,
                "row": f"`{label}`",
                "that row": at_least(f"{fault}, {label}", single, min_power, POWER_COUNT),
                "joint test": at_least(f"{fault}, joint", joint, min_joint_power, POWER_COUNT),
            }
        )
    return rows


STUDIES: dict[str, Callable[[], Rows]] = {
    "spread": spread,
    "check_exactness": exactness_of_check,
    "refitted_level": level,
    "refitted_power": power,
}
