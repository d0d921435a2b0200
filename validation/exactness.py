"""The exactness test: with θ from the prior handed in as the draw, every rank must be uniform."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.posterior import PosteriorProblem
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.workflow.choosing import pose
from validation.oracle import Verdict, distance_moved, ranks_of_first, with_copies
from validation.running import SEED, few, remembered, require
from validation.sabotage import SABOTAGES
from validation.tables import Rows

GROUP, TIME = np.repeat(np.arange(6), 2), np.arange(12.0)
# For each column: whether the draw is our own sampler's, the sabotage, and the replicates.
RUNS = {
    "θ from the prior": (False, "nothing", 300),
    "our own draw": (True, "nothing", 150),
    "no gradient factor": (False, "no gradient factor", 60),
    "posterior mean": (True, "posterior mean", 150),
}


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


def _labels() -> None:
    mean = pm.Normal("mu", 0, 0.5) + 1.5 * pm.Bernoulli("label", 0.2, shape=12)
    pm.Normal("y", mean, 1, observed=np.cos(TIME))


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
    "mixture labels": _labels,
    "Laplace errors": _kink,
    "moving support": _moving_support,
}


@cache
def posed(name: str) -> PosteriorProblem:
    with pm.Model() as model:
        CASES[name]()
    problem = pose(model, acss.Posterior(), None)
    assert isinstance(problem, PosteriorProblem)
    return problem


def run_exactness(
    name: str,
    count: int,
    sabotage: str = "nothing",
    seed: int = 0,
    n_copies: int = 9,
    with_own_draw: bool = False,
) -> Verdict:
    """`with_own_draw`, our sampler's draw takes the place of θ, and must also follow the prior."""
    problem, fault, ranks, distances = posed(name), SABOTAGES[sabotage], [], []
    hierarchy, likelihood = problem.hierarchy, problem.likelihood
    sampler, options = OwnSampler(hierarchy), SamplingOptions(n_copies, cores=1)
    with single_threaded_blas(), fault.of_code():
        for rng in np.random.default_rng(seed).spawn(few(count)):
            thetas = hierarchy.redraw(
                list(likelihood.graphs.sources), likelihood.start, rng, 1 + n_copies, anchored=False
            )
            x = likelihood.simulator.at(thetas[0])(rng, 1)[0]
            if with_own_draw:
                draws = sampler.sample(x, rng, RunOptions())[0].theta.reshape(-1, thetas.shape[1])
                thetas[0] = fault.of_draws(draws, rng)
                for parameter in (p for p in likelihood.parameters if p.is_discrete):
                    thetas[0, parameter.indices] = np.rint(thetas[0, parameter.indices])
            fit = problem.release_at(thetas[0], x, NoiseSetting(), rng)
            intact = sampled = FittedDensity(fit, x, rng)
            if sabotage != "nothing":
                sampled = FittedDensity(fault.of_fit(fit), x, rng)
            data, weights = with_copies(sampled, options, rng)
            values = _statistics(intact, data)
            if with_own_draw:
                values += [thetas.sum(axis=1), np.sum(thetas**2, axis=1)]
            ranks.append(ranks_of_first(np.array(values), weights, rng))
            distances.append(distance_moved(intact, data, weights))
    return Verdict(np.array(ranks), float(np.mean(distances)))


def _statistics(density: FittedDensity, data: Array) -> list[Array]:
    fit, residual = density.fit, density.residual(data)
    score = fit.whitener @ fit.gradient - residual
    squares, log_likelihood = np.sum(residual**2, axis=1), density.log_likelihood(data)
    return [squares, np.sum(score**2, axis=1), score[:, 0], log_likelihood, data.min(axis=1)]


def _outcome(name: str, column: str) -> list[float]:
    with_own_draw, sabotage, count = RUNS[column]
    verdict = run_exactness(name, count, sabotage, SEED, with_own_draw=with_own_draw)
    return [verdict.pvalue, len(verdict.faults)]


def exactness() -> Rows:
    rows = []
    for name in CASES:
        row = {"case": name}
        # With a few parameters and no latent ones, the score makes up for most of a mean's fault.
        for column in list(RUNS) if posed(name).hierarchy.tested else list(RUNS)[:-1]:
            p, n_faults = remembered(f"exactness {name} {column}", partial(_outcome, name, column))
            is_intact = RUNS[column][1] == "nothing"
            require(f"exactness, {name}, {column}: p = {p:.2g}", (n_faults == 0) == is_intact)
            row[column] = f"{p:.2g}"
        rows.append(row)
    return rows
