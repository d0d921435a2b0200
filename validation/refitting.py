"""`check` with each data set refitted: how far the seed moves it, and that it stays exact and strong."""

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
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.adapters.dispatch import WithDensity
from acss_ppl.model.posterior.chains import Drawn, RunOptions
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.workflow.choosing import SamplerPolicy, choose
from acss_ppl.workflow.joint_test import run_check
from validation import exactness, gallery
from validation.latent import Design, mixed_model
from validation.oracle import FALSE_ALARM_RATE, ranks_of_first, uniformity_pvalue
from validation.running import LEVEL_LIMIT, SEED, at_least, at_most, few, remembered, require, some
from validation.scenarios import Scenario, in_blocks, predictor, regression
from validation.tables import Rows

N_SEEDS, FLOOR = 10, 0.002
_SEEDS_TO_SEE_THE_FLOOR = 2


def _pvalues_by_seed(name: str) -> list[float]:
    """Then whether the model has latent levels. A model at its floor gets NaN for the later seeds."""
    logging.getLogger("bambi").setLevel(logging.ERROR)
    model, found = gallery.MODELS[name](), [np.nan] * few(N_SEEDS)
    for k in range(len(found)):
        if k == _SEEDS_TO_SEE_THE_FLOOR and np.nanmax(found) <= FLOOR:
            break
        with quietly():
            report = acss.check(model, random_seed=SEED + k, progressbar=False)
        found[k] = report.pvalue
    return [*found, bool(report.findings.latent_residuals)]


def spread() -> Rows:
    """The standard deviation of Φ⁻¹(joint p) over seeds. A p-value that is pure noise has 1."""
    rows, spreads = [], {}
    for name in some(gallery.MODELS, 12):
        *pvalues, has_levels = remembered(f"spread {name}", partial(_pvalues_by_seed, name))
        if np.isfinite(pvalues).all():
            value = float(special.ndtri(np.clip(pvalues, FLOOR, 1 - FLOOR)).std(ddof=1))
            spreads[name] = value, bool(has_levels)
            rows.append(
                {
                    "model": name,
                    "latent levels": "yes" * bool(has_levels),
                    "joint p": f"{min(pvalues):.3f} to {max(pvalues):.3f}",
                    "spread": f"{value:.2f}",
                }
            )
    every, latent = (
        [v for v, has in spreads.values() if has or wanted] for wanted in (True, False)
    )
    for label, value, limit in (
        (f"median of these {len(every)}", np.median(every), 0.25),
        (f"median of the {len(latent)} with latent levels", np.median(latent), 0.3),
        ("largest", max(every), 0.5),
    ):
        require(f"spread, {label}: {value:.2f}", bool(value <= limit))
        rows.append({"model": f"**{label}**", "spread": f"{value:.2f}"})
    return rows


def ranks_in_check(name: str, count: int, draw: str, seed: int = 0, n_copies: int = 19) -> Array:
    """For θ from the prior, one row a replicate: ranks of the joint test, of every row of the report,
    of the refitted top-level parameters, and of the density at each data set's own latent values.

    `draw` is "θ" itself, or the "posterior mean".
    """
    problem, found = exactness.posed(name), []
    hierarchy, likelihood = problem.hierarchy, problem.likelihood
    copy_sampler = choose(WithDensity(likelihood), None, SamplerPolicy.ALWAYS)
    weights, options = np.full(1 + n_copies, 1 / (1 + n_copies)), SamplingOptions(n_copies, cores=1)
    for rng in np.random.default_rng(seed).spawn(few(count)):
        names, own_seed = list(likelihood.graphs.sources), resolve_seed(rng)
        theta = hierarchy.redraw(names, likelihood.start, rng, 1, anchored=False)[0]
        x = likelihood.simulator.at(theta)(rng, 1)[0]
        with single_threaded_blas():
            if draw == "posterior mean":
                theta = (
                    OwnSampler(hierarchy).sample(x, rng, RunOptions())[0].theta.mean(axis=(0, 1))
                )
            conditioned = copy_sampler.at(
                copy_sampler.model.with_data(x), Drawn(theta, {}, []), rng
            )
        report = run_check(conditioned, None, options, own_seed, False)
        stack = report.findings.kept()
        assert stack.summary is not None
        estimates = stack.summary - stack.summary.mean(axis=0)
        values = {row.label: row.ranking.values for row in report.findings.rows}
        data, thetas = with_new_values(hierarchy, theta, rng, n_copies)
        pairs = np.vstack([theta, thetas]), np.vstack([x, data])
        for priors in (False, True):
            values[f"loss, {priors}"] = likelihood.loss(priors=priors).value_and_score(*pairs)[0]
        values |= {f"estimate {k}": column for k, column in enumerate(estimates.T)}
        values["distance of the estimates"] = np.sum(
            (estimates / estimates.std(axis=0)) ** 2, axis=1
        )
        ranks = dict(
            zip(values, ranks_of_first(np.array(list(values.values())), weights, rng), strict=True)
        )
        found.append(ranks | {"joint": report.pvalue - rng.random() * weights[0]})
    shared = sorted(set.intersection(*map(set, found)))
    return np.array([[ranks[label] for label in shared] for ranks in found])


_EXACTNESS_COUNTS = {"θ": 100, "posterior mean": 50}


def exactness_of_check() -> Rows:
    rows = []
    for name in (name for name in exactness.CASES if exactness.posed(name).hierarchy.tested):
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
    law = pm.Normal.dist(predictor(_Z), pm.LogNormal("scale", 0, 2))
    return pm.Censored("y", law, lower=0, upper=None, observed=y)


@cache
def _scenario(name: str) -> Scenario:
    """Kept by each worker, so that it reads the model once."""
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
    rows = []
    for name in _NULLS:
        rate = np.mean(
            in_blocks(f"refitted level {name}", partial(_pvalue, name), NULL_COUNT) <= 0.05
        )
        rows.append(
            {"model": name, "rejected": at_most(name, float(rate), LEVEL_LIMIT, NULL_COUNT)}
        )
    return rows


# The row that looks for the fault; its least power, and the joint test's.
_FAULTS = {
    "zeros": ("zeros", 0.75, 0.61),
    "overdispersed": ("dispersion", 0.55, 0.45),
    "skewed": ("u: skew", 0.5, 0.31),
}
POWER_COUNT = 400


def _single_and_joint(fault: str, number: int) -> list[float]:
    report, label = _scenario(fault).report(number, 499), _FAULTS[fault][0]
    rankings = {row.label: row.ranking for row in report.findings.rows}
    return [rankings[label].pvalue if label in rankings else 1.0, report.pvalue]


def power() -> Rows:
    rows = []
    for fault, (label, least, least_joint) in _FAULTS.items():
        pvalues = in_blocks(
            f"refitted power {fault}", partial(_single_and_joint, fault), POWER_COUNT
        )
        single, joint = np.mean(pvalues <= 0.05, axis=0)
        rows.append(
            {
                "data": fault,
                "row": f"`{label}`",
                "that row": at_least(f"{fault}, {label}", single, least, POWER_COUNT),
                "joint test": at_least(f"{fault}, joint", joint, least_joint, POWER_COUNT),
            }
        )
    return rows


STUDIES: dict[str, Callable[[], Rows]] = {
    "spread": spread,
    "check_exactness": exactness_of_check,
    "refitted_level": level,
    "refitted_power": power,
}
