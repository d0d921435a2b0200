"""The exactness test of conditioning on a posterior draw.

θ is drawn from the prior, and the data given θ. That θ is then an exact draw from the posterior, so
the data's rank among their copies must be uniform for every statistic. The test is repeated with a
draw from the library's posterior sampler, and with two sabotages, which it must catch.
"""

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
from validation.sabotage import SABOTAGES, Sabotage
from validation.tables import Rows

GROUP = np.repeat(np.arange(6), 2)
TIME = np.arange(12.0)
# For each column: whether the library's sampler makes the draw, the sabotage, and the replicates.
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
    walk = pm.GaussianRandomWalk(
        "level", sigma=pm.LogNormal("step", -1, 0.3), init_dist=pm.Normal.dist(), shape=12
    )
    pm.Normal("y", walk, pm.LogNormal("sigma", -0.5, 0.3), observed=np.cos(TIME))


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
    """Declare the case of that name, and pose its problem for `Posterior`."""
    with pm.Model() as model:
        CASES[name]()
    problem = pose(model, acss.Posterior(), None)
    assert isinstance(problem, PosteriorProblem)
    return problem


def _sampled_theta(
    problem: PosteriorProblem,
    sampler: OwnSampler,
    x: Array,
    fault: Sabotage,
    rng: np.random.Generator,
) -> Array:
    """Sample the posterior, and return one draw, or what the sabotage takes in its place."""
    chains = sampler.sample(x, rng, RunOptions())[0].theta
    draws = chains.reshape(-1, chains.shape[-1])
    theta = np.array(fault.of_draws(draws, rng))
    for parameter in problem.likelihood.parameters:
        if parameter.is_discrete:
            theta[parameter.indices] = np.rint(theta[parameter.indices])
    return theta


def run_exactness(
    name: str,
    count: int,
    sabotage: str = "nothing",
    seed: int = 0,
    n_copies: int = 9,
    with_own_draw: bool = False,
) -> Verdict:
    """Run the exactness test on one case, with `count` replicates.

    If `with_own_draw`, a draw from the library's sampler takes the place of θ. It must follow the
    prior too, so it is also ranked among `n_copies` draws from the prior.
    """
    problem = posed(name)
    fault = SABOTAGES[sabotage]
    hierarchy = problem.hierarchy
    likelihood = problem.likelihood
    sampler = OwnSampler(hierarchy)
    options = SamplingOptions(n_copies, cores=1)
    ranks = []
    distances = []
    with single_threaded_blas(), fault.of_code():
        for rng in np.random.default_rng(seed).spawn(few(count)):
            names = list(likelihood.graphs.sources)
            thetas = hierarchy.redraw(names, likelihood.start, rng, 1 + n_copies, anchored=False)
            x = likelihood.simulator.at(thetas[0])(rng, 1)[0]
            if with_own_draw:
                thetas[0] = _sampled_theta(problem, sampler, x, fault, rng)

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
    fit = density.fit
    residual = density.residual(data)
    score = fit.whitener @ fit.gradient - residual
    squares = np.sum(residual**2, axis=1)
    log_likelihood = density.log_likelihood(data)
    return [squares, np.sum(score**2, axis=1), score[:, 0], log_likelihood, data.min(axis=1)]


def _outcome(name: str, column: str) -> list[float]:
    with_own_draw, sabotage, count = RUNS[column]
    verdict = run_exactness(name, count, sabotage, SEED, with_own_draw=with_own_draw)
    return [verdict.pvalue, len(verdict.faults)]


def exactness() -> Rows:
    """Tabulate the p-value for uniform ranks, for each case and each way to get the draw."""
    rows = []
    for name in CASES:
        row = {"case": name}
        # With a few parameters and no latent ones, the score makes up for most of a mean's fault.
        columns = list(RUNS) if posed(name).hierarchy.tested else list(RUNS)[:-1]
        for column in columns:
            p, n_faults = remembered(f"exactness {name} {column}", partial(_outcome, name, column))
            is_intact = RUNS[column][1] == "nothing"
            require(f"exactness, {name}, {column}: p = {p:.2g}", (n_faults == 0) == is_intact)
            row[column] = f"{p:.2g}"
        rows.append(row)
    return rows
