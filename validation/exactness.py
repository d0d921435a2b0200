"""The exactness test: with θ from the prior handed in as the draw, every rank must be uniform."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import acss_ppl as acss
from acss_ppl.arrays import Array
from acss_ppl.density.fitted import FittedDensity
from acss_ppl.density.latent import latent_levels
from acss_ppl.estimators.noise import NoiseSetting
from acss_ppl.estimators.posterior import PosteriorProblem
from acss_ppl.parallel import single_threaded_blas
from acss_ppl.posterior.chains import Effort
from acss_ppl.posterior.own import OwnSampler
from acss_ppl.samplers.run import SamplingOptions
from acss_ppl.workflow.posing import pose
from validation.oracle import FALSE_ALARM_RATE, uniform_ranks, uniformity_pvalue
from validation.running import SEED, remembered, require
from validation.tables import Rows

GROUP, TIME = np.repeat(np.arange(6), 2), np.arange(12.0)
COUNTS = {"nothing": 300, "own draw": 150, "no gradient factor": 60, "posterior mean": 150}


def _effects() -> pt.TensorVariable:
    return pm.Normal("u", pm.Normal("mu", 0, 0.5), pm.LogNormal("tau", -0.5, 0.3), shape=6)


def _normal() -> None:
    pm.Normal("y", _effects()[GROUP], pm.LogNormal("sigma", 0, 0.3), observed=np.cos(TIME))


def _counts() -> None:
    effects = pm.LogNormal("tau", -0.5, 0.3) * pm.Normal("z", shape=6)
    pm.Poisson("y", pt.exp(pm.Normal("mu", 1, 0.5) + effects[GROUP]), observed=GROUP)


def _mixed() -> None:
    effects = _effects()[GROUP]
    pm.Normal("size", effects, pm.LogNormal("sigma", 0, 0.3), observed=np.cos(TIME))
    pm.Bernoulli("kind", logit_p=effects, observed=GROUP % 2)


def _change_point() -> None:
    rates = pm.Gamma("rates", 3, 1, shape=2)
    before = pm.DiscreteUniform("change", 2, 10) > TIME
    pm.Poisson("y", pt.switch(before, rates[0], rates[1]), observed=GROUP)


def _slopes() -> None:
    effects = pm.Normal("u", 0, pm.LogNormal("tau", 0, 0.3, shape=2), shape=(6, 2))[GROUP]
    pm.Normal("y", effects[:, 0] + effects[:, 1] * (TIME % 2), 0.7, observed=np.cos(TIME))


def _walk() -> None:
    level = pm.GaussianRandomWalk(
        "level", sigma=pm.LogNormal("step", -1, 0.3), init_dist=pm.Normal.dist(), shape=12
    )
    pm.Normal("y", level, pm.LogNormal("sigma", -0.5, 0.3), observed=np.cos(TIME))


def _known_errors() -> None:
    effects = pm.Normal("u", pm.Normal("mu"), pm.LogNormal("tau", 0, 0.5), shape=12)
    pm.Normal("y", effects, 0.5 + TIME / 6, observed=np.cos(TIME))


def _kink() -> None:
    pm.Laplace("y", pm.Normal("mu"), pm.LogNormal("b", 0, 0.3), observed=np.cos(TIME))


def _moving_support() -> None:
    pm.Pareto("y", pm.Gamma("shape", 20, 5), pm.LogNormal("least", 0, 0.3), observed=2 + TIME)


CASES: dict[str, Callable[[], None]] = {
    "normal groups": _normal,
    "count groups": _counts,
    "mixed groups": _mixed,
    "varying slopes": _slopes,
    "latent walk": _walk,
    "known errors, drawn directly": _known_errors,
    "discrete change point": _change_point,
    "Laplace errors": _kink,
    "moving support": _moving_support,
}


def posed(name: str) -> PosteriorProblem:
    with pm.Model() as model:
        CASES[name]()
    problem = pose(model, acss.Posterior(), None)
    assert isinstance(problem, PosteriorProblem)
    return problem


def exactness_ranks(
    name: str, count: int, damage: str = "nothing", seed: int = 0, n_copies: int = 9
) -> tuple[Array, Array]:
    """Ranks of the data's statistics, and of the latent level's, one row a replicate.

    "own draw" is no damage: it takes the draw from our own sampler, which must pass too.
    """
    problem, of_data, of_latents = posed(name), [], []
    hierarchy, likelihood = problem.hierarchy, problem.likelihood
    sampler = OwnSampler(hierarchy)
    with single_threaded_blas():
        for rng in np.random.default_rng(seed).spawn(count):
            theta = hierarchy.redraw(
                list(likelihood.graphs.sources), likelihood.start, rng, 1, anchored=False
            )[0]
            x = likelihood.simulator.at(theta)(rng, 1)[0]
            if damage in ("own draw", "posterior mean"):
                draws = sampler.sample(x, rng, Effort())[0].theta.reshape(-1, theta.size)
                theta = rng.choice(draws) if damage == "own draw" else draws.mean(axis=0)
                for parameter in likelihood.parameters:
                    if parameter.is_discrete:
                        theta[parameter.indices] = np.rint(theta[parameter.indices])
            fit = problem.release_at(theta, x, NoiseSetting(), rng)
            intact = FittedDensity(fit, x, rng)
            blind = replace(fit, whitener=1e-6 * fit.whitener)
            sampled = FittedDensity(blind, x, rng) if damage == "no gradient factor" else intact
            levels = [
                level.residuals
                for level in latent_levels(fit, n_copies, rng)
                if level.residuals is not None
            ]
            statistics = partial(_statistics, intact, levels)
            ranks = uniform_ranks(sampled, statistics, SamplingOptions(n_copies, cores=1), rng)
            of_data.append(ranks[:_N_OF_DATA])
            of_latents.append(ranks[_N_OF_DATA:])
    return np.array(of_data), np.array(of_latents)


_N_OF_DATA = 5


def _statistics(density: FittedDensity, levels: list[Array], data: Array) -> Array:
    fit, residual = density.fit, density.residual(data)
    score = fit.whitener @ fit.gradient - residual
    squares, log_likelihood = np.sum(residual**2, axis=1), density.log_likelihood(data)
    found = [squares, np.sum(score**2, axis=1), score[:, 0], log_likelihood, data.min(axis=1)]
    for z in levels:
        # The last one pairs the two levels, so it would show any dependence between their ranks.
        paired = (z[:, 0] - z[:, 0].mean()) * (score[:, 0] - score[:, 0].mean())
        found += [np.sum(z**2, axis=1), z.max(axis=1), z[:, 0], np.sum(z**3, axis=1), paired]
    return np.array(found)


def _pvalues(name: str, damage: str) -> list[float]:
    parts = exactness_ranks(name, COUNTS[damage], damage, SEED)
    return [uniformity_pvalue(ranks) if ranks.size else np.nan for ranks in parts]


def exactness() -> Rows:
    rows = []
    for name in CASES:
        row = {"case": name}
        # With a few parameters and no latent ones, the score makes up for most of a mean's fault.
        damages = list(COUNTS) if posed(name).hierarchy.tested else list(COUNTS)[:-1]
        for damage in damages:
            of_data, of_latents = remembered(
                f"exactness {name} {damage}", partial(_pvalues, name, damage)
            )
            is_intact = damage in ("nothing", "own draw")
            smallest = np.fmin(of_data, of_latents)
            require(
                f"exactness, {name}, {damage}: p = {smallest:.2g}",
                (smallest > FALSE_ALARM_RATE / 2) == is_intact,
            )
            label = {"nothing": "θ from the prior", "own draw": "our own draw"}.get(damage, damage)
            row[label] = f"{of_data:.2g}" + ("" if np.isnan(of_latents) else f", {of_latents:.2g}")
        rows.append(row)
    return rows
