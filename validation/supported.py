"""One small model for each row of the table in docs/technical/coverage.md, with data that it could
have made. The tests share these models and their data.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from models import hierarchical, mixture, multivariate_t, spatial

N = 60
_rng = np.random.default_rng(7)
Z = np.column_stack([np.ones(N), _rng.normal(size=N)])
ETA = Z @ [0.5, 0.4]
REAL = _rng.normal(ETA)
POSITIVE = _rng.gamma(3, np.exp(ETA) / 3)
SHARE = _rng.beta(3, 2, N)
COUNT = _rng.negative_binomial(3, 3 / (3 + 2 * np.exp(ETA)))
LEVEL = _rng.integers(0, 3, N)
YES = REAL > 0.5
OUT_OF_TEN = _rng.binomial(10, SHARE)
CATEGORY_COUNTS = _rng.multinomial(6, [0.2, 0.3, 0.5], N)
VECTORS = _rng.normal(size=(N, 2))
GROUP = np.arange(N) % 5
ORDERED = pm.distributions.transforms.ordered


def eta() -> Any:
    """Declare a linear predictor in the columns of `Z`."""
    return pt.dot(Z, pm.Normal("beta", 0, 2, shape=2))


def scale(name: str = "scale") -> Any:
    """Declare a positive parameter."""
    return pm.LogNormal(name, 0, 1)


def share() -> Any:
    """Declare a parameter between 0 and 1."""
    return pm.Beta("psi", 2, 2)


def _with_data() -> None:
    pm.modelcontext(None).add_coord("row", [f"r{k}" for k in range(N)])
    mean = pm.Normal("a") + pm.Normal("b") * pm.Data("z", Z[:, 1], dims="row")
    pm.Normal("y", mean, scale(), observed=pm.Data("seen", REAL, dims="row"), dims="row")


def _markov_chain() -> None:
    def logp(value: Any, stay: Any) -> Any:
        steps = pt.log(pt.switch(pt.eq(value[1:], value[:-1]), stay, 1 - stay))
        return pt.switch(
            (value >= 0) & (value <= 1), pt.concatenate([[np.log(0.5)], steps]), -np.inf
        )

    pm.CustomDist("y", share(), logp=logp, dtype="int64", observed=YES[:20])


def _two_kinds() -> None:
    predictor = eta()
    pm.Normal("size", predictor, scale(), observed=REAL)
    pm.Poisson("count", 2 * pt.exp(predictor), observed=COUNT)


def _bambi() -> Any:
    frame = pd.DataFrame({"y": COUNT, "x": Z[:, 1], "g": np.array(list("abcde"))[GROUP]})
    return bmb.Model("y ~ x + (1|g)", frame, family="poisson")


def _in_a_model(declare: Callable[[], Any]) -> pm.Model:
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        declare()
    return model


_DECLARATIONS: dict[str, tuple[str, Callable[[], Any]]] = {
    "Normal": ("stan", lambda: pm.Normal("y", eta(), scale(), observed=REAL)),
    "Normal, known variance": ("exact", lambda: pm.Normal("y", eta(), 1, observed=REAL)),
    "StudentT": (
        "stan",
        lambda: pm.StudentT("y", pm.Gamma("nu", 4, 0.5), mu=eta(), sigma=scale(), observed=REAL),
    ),
    "Gamma": ("stan", lambda: pm.Gamma("y", scale(), pt.exp(eta()), observed=POSITIVE)),
    "Weibull": ("stan", lambda: pm.Weibull("y", scale(), pt.exp(eta()), observed=POSITIVE)),
    "LogNormal": ("stan", lambda: pm.LogNormal("y", eta(), scale(), observed=POSITIVE)),
    "Beta": ("stan", lambda: pm.Beta("y", mu=pt.sigmoid(eta()), nu=scale(), observed=SHARE)),
    "SkewNormal": (
        "stan",
        lambda: pm.SkewNormal("y", mu=eta(), sigma=scale(), alpha=1.0, observed=REAL),
    ),
    "MvNormal": (
        "stan",
        lambda: pm.MvNormal(
            "y",
            pm.Normal("mu", shape=2),
            scale() * np.array([[1, 0.3], [0.3, 1]]),
            observed=VECTORS,
        ),
    ),
    "AR": (
        "stan",
        lambda: pm.AR(
            "y",
            pm.Normal("rho", 0, 0.5, shape=1),
            scale(),
            init_dist=pm.Normal.dist(),
            observed=VECTORS[:25, 0],
        ),
    ),
    "pm.Data, dims and coords": ("stan", _with_data),
    "CustomDist with dist": (
        "stan",
        lambda: pm.CustomDist(
            "y",
            eta(),
            scale(),
            dist=lambda m, s, size: pt.exp(pm.Normal.dist(m, s, size=size)),
            observed=POSITIVE,
        ),
    ),
    "CustomDist with logp only": (
        "stan",
        lambda: pm.CustomDist(
            "y", scale(), logp=lambda v, s: pm.logp(pm.Gamma.dist(3, s), v), observed=POSITIVE
        ),
    ),
    "Truncated normal": (
        "stan",
        lambda: pm.Truncated("y", pm.Normal.dist(eta(), scale()), lower=0, observed=POSITIVE),
    ),
    "Truncated gamma": (
        "stan",
        lambda: pm.Truncated(
            "y",
            pm.Gamma.dist(scale(), scale("rate")),
            upper=POSITIVE.max() + 0.1,
            observed=POSITIVE,
        ),
    ),
    "Missing responses": (
        "stan",
        lambda: pm.Normal("y", eta(), scale(), observed=np.where(GROUP == 0, np.nan, REAL)),
    ),
    "Censored": (
        "metropolis",
        lambda: pm.Censored(
            "y", pm.Normal.dist(eta(), scale()), lower=0, upper=None, observed=np.maximum(REAL, 0)
        ),
    ),
    "HurdleGamma": (
        "metropolis",
        lambda: pm.HurdleGamma(
            "y", share(), alpha=scale(), beta=pt.exp(eta()), observed=POSITIVE * YES
        ),
    ),
    "Bernoulli, logit": ("metropolis", lambda: pm.Bernoulli("y", logit_p=eta(), observed=YES)),
    "Bernoulli, probit": (
        "metropolis",
        lambda: pm.Bernoulli("y", pm.math.invprobit(eta()), observed=YES),
    ),
    "Bernoulli, cloglog": (
        "metropolis",
        lambda: pm.Bernoulli("y", 1 - pt.exp(-pt.exp(eta())), observed=YES),
    ),
    "Binomial": ("metropolis", lambda: pm.Binomial("y", 10, logit_p=eta(), observed=OUT_OF_TEN)),
    "BetaBinomial": (
        "metropolis",
        lambda: pm.BetaBinomial("y", n=10, alpha=scale(), beta=scale("other"), observed=OUT_OF_TEN),
    ),
    "Poisson with an offset": (
        "metropolis",
        lambda: pm.Poisson("y", pt.exp(eta() + np.log(1 + SHARE)), observed=COUNT),
    ),
    "NegativeBinomial": (
        "metropolis",
        lambda: pm.NegativeBinomial("y", mu=pt.exp(eta()), alpha=scale(), observed=COUNT),
    ),
    "ZeroInflatedPoisson": (
        "metropolis",
        lambda: pm.ZeroInflatedPoisson("y", share(), pt.exp(eta()), observed=COUNT * YES),
    ),
    "HurdlePoisson": (
        "metropolis",
        lambda: pm.HurdlePoisson("y", share(), pt.exp(eta()), observed=COUNT * YES),
    ),
    "Categorical": (
        "metropolis",
        lambda: pm.Categorical(
            "y", logit_p=pt.dot(Z, pm.Normal("beta", shape=(2, 3))), observed=LEVEL
        ),
    ),
    "OrderedLogistic": (
        "metropolis",
        lambda: pm.OrderedLogistic(
            "y",
            pm.Normal("b") * Z[:, 1],
            pm.Normal("cuts", shape=2, transform=ORDERED, initval=[-1, 1]),
            observed=LEVEL,
        ),
    ),
    "Multinomial": (
        "metropolis",
        lambda: pm.Multinomial("y", 6, pm.Dirichlet("p", [2, 2, 2]), observed=CATEGORY_COUNTS),
    ),
    "Dependent discrete data": ("metropolis", _markov_chain),
    "Continuous and discrete together": ("metropolis", _two_kinds),
}

SUPPORTED: dict[str, tuple[str, Callable[[], Any]]] = {
    name: (sampler, partial(_in_a_model, declare))
    for name, (sampler, declare) in _DECLARATIONS.items()
} | {
    "MvStudentT": (
        "stan",
        lambda: multivariate_t.declare(multivariate_t.simulate(np.random.default_rng(0))[:40]),
    ),
    "Spatial covariance": (
        "stan",
        lambda: spatial.declare(spatial.simulate(np.random.default_rng(0))),
    ),
    "NormalMixture": (
        "stan",
        lambda: mixture.declare(mixture.simulate(np.random.default_rng(0))[:60]),
    ),
    "Hierarchical, centred": (
        "stan",
        lambda: hierarchical.declare(hierarchical.simulate(np.random.default_rng(0), 0, 6)),
    ),
    "Hierarchical, non-centred": (
        "stan",
        lambda: hierarchical.declare(hierarchical.simulate(np.random.default_rng(0), 0, 14), False),
    ),
    "Bambi": ("metropolis", _bambi),
}
