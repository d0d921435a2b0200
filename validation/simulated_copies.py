"""Measures the tests whose copies are simulated at a posterior draw, and not drawn by a chain.

A model may offer a density, only a score (a Stan program that cannot be read), or only a simulator.
For each, one study tests that the ranks are uniform with θ from the prior, and another measures the
level at a fixed θ. A third compares the power of an unread Stan program with its PyMC twin's.

An argument `draw` says where the copies are simulated: at "θ" itself, at "our own draw" from the
posterior, or at the "posterior mean", which is a fault that must be caught.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array, resolve_seed, stream
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.checks.given import Given
from acss_ppl.checks.ranks import joint_values
from acss_ppl.checks.statistic import Statistic
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.adapters.interface import Values
from acss_ppl.model.posterior.chains import Attempt, Drawn, RunOptions, log_posterior_tape
from acss_ppl.model.posterior.proposals import ByProposals
from acss_ppl.results.report import Report
from acss_ppl.workflow.choosing import SamplerPolicy, choose
from acss_ppl.workflow.copy_samplers import BySimulator, CopySampler
from acss_ppl.workflow.joint_test import run_check
from acss_ppl.workflow.pipeline import Conditioned, draw_copies
from validation.gallery.stan import PROGRAMS, unread
from validation.latent import mixed_model
from validation.oracle import FALSE_ALARM_RATE, ranks_of_first, uniformity_pvalue
from validation.running import LEVEL_LIMIT, SEED, at_most, few, remembered, require
from validation.scenarios import Scenario, in_blocks, regression
from validation.tables import Rows

Rng = np.random.Generator
N = 30
X = np.random.default_rng(0).normal(size=N)
QUIET: dict[str, Any] = {"cores": 1, "progressbar": False}


def _shares(y: Array) -> object:
    return pm.Dirichlet("y", pm.LogNormal("a", 1, 0.5, shape=3), observed=y)


SHARES = Scenario(_shares, lambda rng: rng.dirichlet([2, 3, 5], N))


def _conditioned_shares(rng: Rng, draw: str) -> Conditioned:
    """Simulate Dirichlet shares with θ from the prior, and condition on the draw."""
    copy_sampler = SHARES.copy_sampler
    likelihood = copy_sampler.problem.likelihood
    theta = rng.normal(1, 0.5, 3)
    x = likelihood.simulator.at(theta)(rng, 1)[0]
    if draw != "θ":  # By the sampler that models with a loop or an ODE get.
        attempt = Attempt(log_posterior_tape(likelihood, x), x, 100, 0.8, 1)
        draws = ByProposals()(attempt, np.ones((1, 3)), rng).theta[0]
        theta = draws.mean(axis=0) if draw == "posterior mean" else draws[-1]
    return copy_sampler.at(copy_sampler.model.with_data(x), Drawn(theta, {}, []), rng)


@dataclass(frozen=True)
class ForeignModel:
    """A model of `y` that is not a PyMC model, with what is needed to simulate from its prior."""

    declare: Callable[[Array], Any]
    prior: Callable[[Rng], Values]
    simulate: Callable[[Values, Rng], Array]
    posterior: Callable[[Array, Rng], Any]
    """Gives the `posterior=` argument of `check`, or None if the library is to sample."""
    truth: Values
    """The parameters at which the level is measured."""

    def __call__(self, rng: Rng, draw: str) -> Conditioned:
        """Simulate data with θ from the prior, and condition on the draw."""
        values = self.prior(rng)
        y = self.simulate(values, rng)
        model = self.declare(y)
        if draw != "θ":
            draws = model.draws(self.posterior(y, rng), rng, RunOptions())
            means = {name: chains.mean(axis=(0, 1)) for name, chains in draws.values.items()}
            values = means if draw == "posterior mean" else draws.pick(rng)[0]
        copy_sampler = BySimulator(model, Given({"x": X[: y.size]}))
        return copy_sampler.at(model, Drawn(values, {}, []), rng)

    def pvalue(self, number: int) -> float:
        """Return the joint p-value of `check`, on one replicate from the true parameters."""
        rng = stream(SEED, f"door {number}")
        y = self.simulate(self.truth, rng)
        options: dict[str, Any] = QUIET | {
            "covariates": {"x": X},
            "posterior": self.posterior(y, rng),
        }
        return acss.check(self.declare(y), n_copies=39, random_seed=rng, **options).pvalue


def _series(values: Values, rng: Rng) -> Array:
    y = np.zeros(12)
    for t in range(1, y.size):
        y[t] = rng.normal(values["mu"] + values["rho"] * (y[t - 1] - values["mu"]), values["sigma"])
    return y


def _line(values: Values, rng: Rng) -> Array:
    return values["b"][0] + values["b"][1] * X + rng.normal(size=N) * values["sigma"]


def _line_posterior(y: Array, rng: Rng) -> dict[str, Array]:
    """Draw from the conjugate posterior, for 1/σ² ~ Gamma(3, 3) and coefficients ~ N(0, 4σ²)."""
    design = np.column_stack([np.ones(N), X])
    precision = design.T @ design + np.eye(2) / 4
    mean = np.linalg.solve(precision, design.T @ y)
    rate = 3 + (y @ y - mean @ precision @ mean) / 2
    sigma = rng.gamma(3 + N / 2, 1 / rate, 400) ** -0.5
    deviations = rng.multivariate_normal([0, 0], np.linalg.inv(precision), 400)
    return {"sigma": sigma, "b": mean + sigma[:, None] * deviations}


def _line_prior(rng: Rng) -> Values:
    sigma = np.array(rng.gamma(3, 1 / 3) ** -0.5)
    return {"sigma": sigma, "b": rng.normal(0, 2 * sigma, 2)}


def _poisson_program(y: Array) -> Any:
    data = {"N": N, "K": 1, "X": X[:, None], "y": y}
    return acss.StanProgram(unread(PROGRAMS / "poisson.stan"), data).opened()


def _series_program(y: Array) -> Any:
    data = {"N": y.size, "y": y}
    return acss.StanProgram(unread(PROGRAMS / "autoregression.stan"), data).opened()


POISSON = ForeignModel(
    declare=_poisson_program,
    prior=lambda rng: {"a": np.array(rng.normal(0, 3)), "b": rng.normal(size=1)},
    simulate=lambda values, rng: rng.poisson(np.exp(values["a"] + values["b"] * X)),
    posterior=lambda y, rng: None,
    truth={"a": np.array(1.0), "b": np.array([0.4])},
)
SERIES = ForeignModel(
    declare=_series_program,
    prior=lambda rng: {
        "mu": np.array(rng.normal(0, 3)),
        "rho": np.array(rng.uniform(-1, 1)),
        "sigma": np.array(rng.exponential()),
    },
    simulate=_series,
    posterior=lambda y, rng: None,
    truth={},
)
LINE = ForeignModel(
    declare=lambda y: acss.Simulated({"y": y}, lambda draw, rng: {"y": _line(draw, rng)}),
    prior=_line_prior,
    simulate=_line,
    posterior=_line_posterior,
    truth={"sigma": np.array(1.0), "b": np.array([1.0, 0.5])},
)
CONDITIONERS: dict[str, Callable[[Rng, str], Conditioned]] = {
    "a density: Dirichlet shares": _conditioned_shares,
    "a score: a Poisson regression in Stan": POISSON,
    "a score: an AR(1) in Stan, a step at a time": SERIES,
    "a simulator: a normal regression": LINE,
}
"""By what the model offers: a function that simulates from its prior, and conditions on a draw."""
_COUNTS = {"θ": 100, "our own draw": 60, "posterior mean": 40}


_USER_STATISTICS = [
    Statistic(np.max, "greater"),
    Statistic(lambda y: np.abs(np.diff(y, axis=0)).sum(), "greater"),
]


def _statistics(report: Report, conditioned: Conditioned, weights: Array) -> Array:
    """Return the statistics that `ranks_on` ranks, of shape (4, data sets)."""
    summary = report.findings.kept().summary
    assert summary is not None and report.copies is not None
    values = []
    for statistic in _USER_STATISTICS:
        result = report.copies.rank(statistic, conditioned.context)
        values.append(np.append(result.statistic, result.null_distribution))
    z_scores = (summary - summary.mean(axis=0)) / (summary.std(axis=0) + 1e-300)
    values.append(np.sum(z_scores**2, axis=1))
    # Low counts tie, so the joint p-value itself is larger than uniform.
    rankings = [row.ranking for row in report.findings.rows]
    values.append(joint_values(rankings) if rankings else weights)
    return np.array(values)


def ranks_on(offer: str, count: int, draw: str, seed: int = 0, n_copies: int = 19) -> Array:
    """Return the data's ranks among their copies with θ from the prior, of shape (replicates, 4).

    The columns are two statistics of a user's, the distance of each data set's summary from the
    others, and the joint test.
    """
    options = SamplingOptions(n_copies, cores=1)
    weights = np.full(1 + n_copies, 1 / (1 + n_copies))
    ranks = []
    for rng in np.random.default_rng(seed).spawn(few(count)):
        try:
            with single_threaded_blas():
                conditioned = CONDITIONERS[offer](rng, draw)
        except acss.ModelError:  # The prior may give a rate so low that every count is zero.
            continue
        report = run_check(conditioned, None, options, resolve_seed(rng), False)
        values = _statistics(report, conditioned, weights)
        ranks.append(ranks_of_first(values, weights, rng))
    return np.array(ranks)


def exactness() -> Rows:
    """Tabulate the p-value for uniform ranks, which only the posterior mean must fail."""
    rows = []
    for offer in CONDITIONERS:
        row = {"what the model offers": offer}
        for draw, count in _COUNTS.items():
            ranks = remembered(f"rung {offer} {draw}", partial(ranks_on, offer, count, draw, SEED))
            p = uniformity_pvalue(ranks)
            is_intact = draw != "posterior mean"
            require(f"exactness, {offer}, {draw}: p = {p:.2g}", (p > FALSE_ALARM_RATE) == is_intact)
            row["θ from the prior" if draw == "θ" else draw] = f"{p:.2g}"
        rows.append(row)
    return rows


_Z = np.random.default_rng(0).normal(size=(40, 2))
SEPARATED = Scenario(
    regression("logistic", _Z), lambda rng: rng.binomial(1, special.expit(4 * _Z.sum(axis=1)))
)
NULL_COUNT = 1000


def _pvalue(name: str, number: int) -> float:
    case = _NULLS[name]
    return case.report(number, 39).pvalue if isinstance(case, Scenario) else case.pvalue(number)


_NULLS: dict[str, Scenario | ForeignModel] = {
    "a density: Dirichlet shares": SHARES,
    "a density: nearly separated classes": SEPARATED,
    "a score: a Poisson regression in Stan": POISSON,
    "a simulator: a normal regression": LINE,
}


def level() -> Rows:
    """Measure how often the joint test rejects a true model at 0.05, at one fixed θ."""
    rows = []
    for name in _NULLS:
        pvalues = in_blocks(f"rung level {name}", partial(_pvalue, name), NULL_COUNT)
        rate = at_most(name, float(np.mean(pvalues <= 0.05)), LEVEL_LIMIT, pvalues.size)
        rows.append({"what the model offers": name, "replicates": pvalues.size, "rejected": rate})
    return rows


_STATISTICS: dict[str, Callable[..., Any]] = {
    "zeros": lambda y: np.sum(y == 0),
    "overdispersed": lambda y, fitted: np.sum((y - fitted) ** 2 / np.maximum(fitted, 0.01)),
}
POWER_COUNT = 300
MAX_POWER_LOST = 0.1
"""By the Stan program, against the PyMC model on the same data."""


def mixed_data(y: Array) -> dict[str, Any]:
    """Return the data of `mixed_model` with 40 groups of 4, as its Stan program takes them."""
    x = np.random.default_rng(1).normal(size=160)
    group = np.arange(160) // 4 + 1
    return {"N": 160, "J": 40, "group": group, "x": x, "y": y}


def mixed_program(y: Array) -> acss.StanProgram:
    """Return the Stan program of the Poisson `mixed_model`, with that response."""
    return acss.StanProgram(PROGRAMS / "poisson_mixed.stan", mixed_data(y))


@cache
def _in_pymc(fault: str) -> Scenario:
    model, simulate = mixed_model("Poisson", 40, 4, fault)
    return Scenario(lambda y: model, simulate)


@cache
def _by_chain(fault: str) -> CopySampler:
    return choose(_in_pymc(fault).copy_sampler.model, None, SamplerPolicy.IF_QUICKER)


def _pymc_and_stan_pvalues(fault: str, number: int) -> list[float]:
    y = _in_pymc(fault).data(number)
    statistic = _STATISTICS[fault]

    conditioned = _by_chain(fault).condition(NoiseSetting(), number, y.astype(float))
    copies = draw_copies(conditioned, SamplingOptions(499, cores=1), number, False)
    pymc = copies.rank(Statistic(statistic, "greater"), conditioned.context)

    program = acss.StanProgram(unread(PROGRAMS / "poisson_mixed.stan"), mixed_data(y))
    stan = acss.goodness_of_fit(
        program, statistic, alternative="greater", random_seed=number, **QUIET
    )
    return [pymc.pvalue, stan.pvalue]


def power() -> Rows:
    """Compare the power of an unread Stan program with that of the same model in PyMC."""
    rows = []
    for fault, name in zip(_STATISTICS, ("number of zeros", "Pearson's χ²"), strict=True):
        pvalues = in_blocks(
            f"Stan power {fault}", partial(_pymc_and_stan_pvalues, fault), POWER_COUNT, 25
        )
        pymc, stan = np.mean(pvalues <= 0.05, axis=0)
        require(
            f"Stan's power, {fault}: {stan:.2f} against {pymc:.2f}",
            bool(stan >= pymc - MAX_POWER_LOST),
        )
        rows.append(
            {
                "data": fault,
                "statistic": name,
                "replicates": len(pvalues),
                "PyMC model": pymc,
                "Stan program": stan,
            }
        )
    return rows


STUDIES: dict[str, Callable[[], Rows]] = {
    "rung_exactness": exactness,
    "rung_level": level,
    "stan_power": power,
}
