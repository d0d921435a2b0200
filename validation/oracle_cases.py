"""Small models for the oracle test: a case for each estimator, and for each kernel and scheme.

Unless a name says otherwise, the Hessian depends on the data, so that the determinant matters.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import acss_ppl as acss
from acss_ppl.conditioning.estimators.problem import Estimator
from validation.oracle import Case

Z = np.random.default_rng(1).normal(size=(10, 3))
LINE = np.column_stack([np.ones(9), np.linspace(-1, 1, 9)])


def normal(n: int = 6) -> pm.Model:
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("mu", 0, 1), pm.LogNormal("sigma", 0, 1), observed=np.arange(n) / n
        )
    return model


def regression(z: np.ndarray = Z, sigma: float | None = None) -> pm.Model:
    with pm.Model() as model:
        mean = pt.dot(z, pm.Normal("beta", 0, 3, shape=z.shape[1]))
        pm.Normal(
            "y", mean, sigma or pm.LogNormal("sigma", 0, 0.7), observed=np.cos(np.arange(len(z)))
        )
    return model


def gamma() -> pm.Model:
    with pm.Model() as model:
        rate = pt.exp(pt.dot(LINE, pm.Normal("beta", shape=2)))
        pm.Gamma("y", pm.LogNormal("shape"), rate, observed=np.arange(1.0, 10))
    return model


def cauchy(n: int = 3) -> pm.Model:
    """Its likelihood often has several modes, so fresh solves matter."""
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("mu", 0, 10), 1, observed=np.arange(float(n)))
    return model


def rate_for_each_row() -> pm.Model:
    """A rate for each row, so the determinant is a product of ten factors that each vary widely."""
    with pm.Model() as model:
        pm.Exponential("y", pt.exp(pm.Normal("log_rate", 0, 2, shape=10)), observed=np.ones(10))
    return model


def skewed() -> pm.Model:
    """Its density branches on the data."""
    with pm.Model() as model:
        pm.SkewNormal(
            "y", mu=pm.Normal("mu"), sigma=pm.LogNormal("sigma"), alpha=3, observed=np.arange(6) / 6
        )
    return model


def many_rows(count: int = 4000) -> pm.Model:
    """Enough for each solve to start from a part of them."""
    with pm.Model() as model:
        pm.Logistic("y", pm.Normal("mu"), pm.LogNormal("scale"), observed=np.cos(np.arange(count)))
    return model


def series() -> pm.Model:
    with pm.Model() as model:
        lags = np.abs(np.arange(6)[:, None] - np.arange(6))
        pm.MvNormal(
            "y", np.zeros(6), pt.exp(-pm.LogNormal("decay") * lags), observed=np.cos(np.arange(6))
        )
    return model


def long_series() -> pm.Model:
    """Too long for a dense root, so NUTS moves in the coordinates of a recursion."""
    with pm.Model() as model:
        start = pm.Normal.dist(0, 2)
        y = np.cos(np.arange(420) / 3)
        pm.AR(
            "y",
            pm.Normal("rho", 0.8, 0.05, shape=1),
            pm.LogNormal("sigma"),
            init_dist=start,
            observed=y,
        )
    return model


def negative_binomial() -> pm.Model:
    with pm.Model() as model:
        mean = pt.exp(pt.dot(LINE, pm.Normal("beta", shape=2)))
        pm.NegativeBinomial("y", mu=mean, alpha=pm.LogNormal("alpha"), observed=np.arange(9))
    return model


def mixed() -> pm.Model:
    with pm.Model() as model:
        mu = pm.Normal("mu")
        sigma = pm.LogNormal("sigma")
        pm.Normal("size", mu, sigma, observed=np.arange(4.0))
        pm.Bernoulli(
            "kind", pm.math.invprobit(mu * LINE[:, 1] + 0.3 * mu), observed=np.arange(9) % 2
        )
    return model


def censored() -> pm.Model:
    with pm.Model() as model:
        base = pm.Normal.dist(pm.Normal("mu"), pm.LogNormal("sigma"))
        pm.Censored("y", base, lower=-0.5, upper=None, observed=np.arange(6) - 0.5)
    return model


def dependent_counts() -> pm.Model:
    with pm.Model() as model:
        rate = pm.LogNormal("rate")
        link = pm.Normal("link", 0, 0.5)
        first = pm.Poisson("first", rate, observed=[1, 2, 0])
        pm.Poisson("second", rate * (1 + first) ** link, observed=[1, 0, 3])
    return model


def hierarchy() -> pm.Model:
    """Enough groups for the Hessian to be built from grouped products."""
    with pm.Model() as model:
        effects = pm.HalfNormal("spread") * pm.Normal("offset", shape=(14, 1))
        pm.Normal(
            "y",
            pm.Normal("mu") + effects,
            pm.LogNormal("sigma", 0, 0.5),
            observed=np.cos(np.arange(42)).reshape(14, 3),
        )
    return model


def _sparse(estimator: Estimator) -> Case:
    return Case(regression, [1.2, -0.7, 0, 0], estimator, 3.0)


ESTIMATORS = {
    "MLE": Case(normal, [0, 0], acss.MLE(), np.sqrt(2)),
    "MAP": Case(normal, [0, 0], acss.MAP(), 3.0),
    "lasso": _sparse(acss.Penalized(acss.Lasso(3.0))),
    "SCAD": _sparse(acss.Penalized(acss.SCAD(3.0))),
    "group MCP": _sparse(acss.Penalized(acss.MCP(3.0, gamma=6), groups=[0, 0, 1], ridge=0.5)),
    "smooth constraint": _sparse(acss.Constrained(lambda beta: pt.sum(beta**2) - 0.5)),
    "redundant linear constraints": _sparse(
        acss.Constrained(lambda beta: [beta[:-1] - beta[1:], beta[0] - beta[2]])
    ),
    "p = 0": _sparse(acss.LpConstrained(0, 1)),
    "p = 0.5": _sparse(acss.LpConstrained(0.5, 1.5)),
    "p = 1": _sparse(acss.LpConstrained(1, 1.0)),
    "p = 3": _sparse(acss.LpConstrained(3, 0.4)),
    "trimmed": Case(lambda: normal(12), [0, 0], acss.Trimmed(5, n_starts=2), 3.0),
    "quantile": Case(lambda: regression(LINE), [0, 1, 0], acss.Quantile(0.5), 3.0),
}

FEW_ROWS = Case(lambda: normal(3), [0, 0], acss.MLE(), 1.5)

RATE_FOR_EACH_ROW = Case(rate_for_each_row, [0] * 10, acss.MAP(), 3.0)
"""The determinant and the likelihood matter most here."""

SEVERAL_MODES = Case(lambda: cauchy(2), [0], acss.MAP(), 1.0, has_several_modes=True)
"""The fresh solve matters most here."""

THINNED = replace(SEVERAL_MODES, declare=lambda: cauchy(4), is_thinned=True)
"""Which mode a solve finds depends on the rows that it starts from."""

KERNELS: dict[str, tuple[Case, dict[str, Any]]] = {
    "Stan NUTS": (ESTIMATORS["MLE"], {"sampler": "stan"}),
    "PyMC NUTS": (ESTIMATORS["MAP"], {"sampler": "pymc"}),
    "Stan NUTS, positive data": (Case(gamma, [0, 0.5, 0.7], acss.MAP(), 3.0), {"sampler": "stan"}),
    "PyMC NUTS, in lockstep": (replace(ESTIMATORS["MLE"], in_lockstep=True), {"sampler": "pymc"}),
    "PyMC NUTS, correlated data": (Case(series, [-1], acss.MAP(), 1.0), {"sampler": "pymc"}),
    "Stan NUTS, branching density": (Case(skewed, [0, 0], acss.MAP(), 3.0), {"sampler": "stan"}),
    "Stan NUTS, long series": (Case(long_series, [0.8, 0], acss.MAP(), 20.0), {"sampler": "stan"}),
    "Stan NUTS, several modes": (
        Case(cauchy, [0], acss.MAP(), 0.3, has_several_modes=True),
        {"sampler": "stan"},
    ),
    "Stan NUTS, hierarchical": (
        Case(hierarchy, [0, *np.cos(np.arange(14)), 0, 0], acss.MAP(), 4.0),
        {},
    ),
    "exact, known variance": (
        Case(lambda: regression(sigma=1.0), [1, 0, -1], acss.MAP(), 3.0),
        {"sampler": "exact"},
    ),
    "Metropolis, continuous": (ESTIMATORS["MAP"], {"sampler": "metropolis"}),
    "Metropolis, negative binomial": (Case(negative_binomial, [1, 0.5, 0.5], acss.MAP(), 2.0), {}),
    "Metropolis, mixed": (Case(mixed, [0.5, 0], acss.MAP(), 2.0), {}),
    "Metropolis, censored": (Case(censored, [0, 0], acss.MAP(), 2.0), {}),
    "Metropolis, dependent counts": (Case(dependent_counts, [0.5, 0.3], acss.MAP(), 2.0), {}),
    "redraws, continuous": (Case(gamma, [0, 0.5, 0.7], acss.MAP(), 3.0, by_redraws=True), {}),
    "redraws, counts": (
        Case(negative_binomial, [1, 0.5, 0.5], acss.MAP(), 2.0, by_redraws=True),
        {},
    ),
    "redraws, censored": (Case(censored, [0, 0], acss.MAP(), 2.0, by_redraws=True), {}),
    "redraws, 4,000 rows": (
        Case(many_rows, [0.5, 0], acss.MAP(), 30.0, by_redraws=True, has_few_rows=False),
        {},
    ),
    "redraws, 8,200 rows in runs of eight": (
        Case(
            partial(many_rows, 8200),
            [0.5, 0],
            acss.MAP(),
            43.0,
            by_redraws=True,
            has_few_rows=False,
        ),
        {},
    ),
    "redraws, one short sweep": (
        Case(gamma, [0, 0.5, 0.7], acss.MAP(), 2.0, by_redraws=True),
        {"n_rounds": 1},
    ),
    "Stan NUTS, a rate for each row": (RATE_FOR_EACH_ROW, {"sampler": "stan"}),
    "Metropolis, a rate for each row": (RATE_FOR_EACH_ROW, {"sampler": "metropolis"}),
    "Metropolis, thinned starts": (THINNED, {"sampler": "metropolis"}),
    "serial scheme": (ESTIMATORS["MAP"], {"scheme": "serial", "n_copies": 5}),
    "weighted, from the model": (ESTIMATORS["MLE"], {"scheme": "weighted", "n_copies": 50}),
    "weighted, two modes": (SEVERAL_MODES, {"scheme": "weighted", "n_copies": 50}),
    "weighted, three rows": (FEW_ROWS, {"scheme": "weighted", "n_copies": 50}),
    "weighted, trimmed, on the sphere": (
        # With five rows trimmed, hardly any copy would lie inside the bounds and have a weight.
        replace(ESTIMATORS["trimmed"], estimator=acss.Trimmed(2, n_starts=2)),
        {"scheme": "weighted", "proposal": "sphere", "n_copies": 50},
    ),
    "weighted, on the sphere": (
        ESTIMATORS["MAP"],
        {"scheme": "weighted", "proposal": "sphere", "n_copies": 50},
    ),
}
"""Each case comes with its arguments of `SamplingOptions`."""
