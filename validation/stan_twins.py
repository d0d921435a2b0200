"""Ten models, each written in Stan and in PyMC, on data with a planted fault."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
from scipy import signal, special

import acss_ppl as acss
from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import quietly
from validation.running import SEED, remembered, require, some
from validation.tables import Rows

N, J = 160, 32
X = np.random.default_rng(0).normal(size=N)
GROUP = np.arange(N) // (N // J)
LIMIT = 2.5
_SEEDS, _ALLOWED = 3, 2
"""The languages may differ by twice the widest gap among so many seeds."""


@dataclass(frozen=True)
class Twin:
    parameters: str
    """Besides a and b, whose priors are Normal(0, 2)."""
    model: str
    in_pymc: Callable[[Any, Any, Array], Any]
    """Declares y from a, from b times x, and from its data."""
    simulate: Callable[[np.random.Generator], Array]

    def stan(self, y: Array) -> acss.StanProgram:
        code = f"""data {{ int N; int J; array[N] int g; vector[N] x;
          array[N] {"int" if y.dtype.kind == "i" else "real"} y; }}
        parameters {{ real a; real b; {self.parameters} }}
        model {{ a ~ normal(0, 2); b ~ normal(0, 2); {self.model} }}"""
        return acss.StanProgram(code, {"N": N, "J": J, "g": GROUP + 1, "x": X, "y": y})

    def pymc(self, y: Array) -> pm.Model:
        with pm.Model() as model:
            self.in_pymc(pm.Normal("a", 0, 2), pm.Normal("b", 0, 2) * pm.Data("x", X), y)
        return model


def _s() -> Any:
    return pm.HalfNormal("s", 2)


def _walk(a: Any, slope: Any, y: Array) -> None:
    u = pm.GaussianRandomWalk("u", sigma=_s(), init_dist=pm.Normal.dist(0, 1), shape=J)
    pm.Normal("y", a + slope + u[GROUP], 0.5, observed=y)


def _survival(a: Any, slope: Any, y: Array) -> None:
    times = pm.Weibull.dist(_s(), pm.math.exp(a + slope))
    pm.Censored("y", times, lower=None, upper=LIMIT, observed=y)


def _mixture(a: Any, slope: Any, y: Array) -> None:
    share, centres = pm.Beta("p", 2, 2), pm.math.stack([a + slope, a + 5 + slope], -1)
    pm.NormalMixture("y", pm.math.stack([share, 1 - share]), centres, _s(), observed=y)


def _series(a: Any, slope: Any, y: Array) -> None:
    rho, start = pm.Uniform("rho", -1, 1), pm.Normal.dist(pm.modelcontext(None)["b"], 2)
    pm.AR("y", pm.math.stack([a, rho]), _s(), constant=True, init_dist=start, observed=y)


def _one_far(rng: np.random.Generator, far: float) -> Array:
    return np.append(rng.normal(0, 0.3, J - 1), far)


_S, _P = "real<lower=0> s;", "real<lower=0, upper=1> p;"
_HALF = "s ~ normal(0, 2);"
TWINS = {
    "a line; a square left out": Twin(
        _S,
        _HALF + "for (n in 1:N) y[n] ~ normal(a + b * x[n], s);",
        lambda a, slope, y: pm.Normal("y", a + slope, _s(), observed=y),
        lambda rng: rng.normal(X + 0.5 * X**2),
    ),
    "Student t; a growing spread": Twin(
        _S,
        _HALF + "target += student_t_lpdf(y | 5, a + b * x, s);",
        lambda a, slope, y: pm.StudentT("y", 5, mu=a + slope, sigma=_s(), observed=y),
        lambda rng: X + np.exp(0.5 * X) * rng.standard_t(5, N),
    ),
    "logistic; a square left out": Twin(
        "",
        "y ~ bernoulli_logit(a + b * x);",
        lambda a, slope, y: pm.Bernoulli("y", logit_p=a + slope, observed=y),
        lambda rng: rng.binomial(1, special.expit(X + 1.5 * X**2 - 1)),
    ),
    "Poisson; overdispersed": Twin(
        "",
        "y ~ poisson_log_glm(to_matrix(x), a, [b]');",
        lambda a, slope, y: pm.Poisson("y", pm.math.exp(a + slope), observed=y),
        lambda rng: rng.poisson(np.exp(2 + 0.3 * X) * rng.gamma(6, 1 / 6, N)),
    ),
    "inflated zeros; a square left out": Twin(
        _P,
        """for (n in 1:N) { real count = log(p) + poisson_log_lpmf(y[n] | a + b * x[n]);
          target += y[n] == 0 ? log_sum_exp(log1m(p), count) : count; }""",
        lambda a, slope, y: pm.ZeroInflatedPoisson(
            "y", pm.Uniform("p"), pm.math.exp(a + slope), observed=y
        ),
        lambda rng: rng.poisson(np.exp(1.5 + 0.2 * X**2)) * rng.binomial(1, 0.8, N),
    ),
    "censored Weibull; a square left out": Twin(
        _S,
        f"""{_HALF} for (n in 1:N) if (y[n] < {LIMIT}) y[n] ~ weibull(s, exp(a + b * x[n]));
          else target += weibull_lccdf({LIMIT} | s, exp(a + b * x[n]));""",
        _survival,
        lambda rng: np.minimum(np.exp(0.4 * X**2) * rng.weibull(2, N), LIMIT),
    ),
    "a mixture; heavy tails": Twin(
        _S + _P,
        f"""{_HALF} p ~ beta(2, 2); for (n in 1:N) target += log_mix(p,
          normal_lpdf(y[n] | a + b * x[n], s), normal_lpdf(y[n] | a + 5 + b * x[n], s));""",
        _mixture,
        lambda rng: X - 2 + 5 * rng.binomial(1, 0.5, N) + 0.4 * rng.standard_t(2.5, N),
    ),
    "AR(1); a second lag": Twin(
        _S + "real<lower=-1, upper=1> rho;",
        _HALF + "y[1] ~ normal(b, 2); for (n in 2:N) y[n] ~ normal(a + rho * y[n - 1], s);",
        _series,
        lambda rng: signal.lfilter([1], [1, -0.8, 0.6], rng.normal(size=N)),
    ),
    "Poisson groups; one far out": Twin(
        _S + "vector[J] u;",
        _HALF + "u ~ std_normal(); y ~ poisson_log(a + b * x + s * u[g]);",
        lambda a, slope, y: pm.Poisson(
            "y", pm.math.exp(a + slope + _s() * pm.Normal("u", shape=J)[GROUP]), observed=y
        ),
        lambda rng: rng.poisson(np.exp(1.5 + 0.3 * X + _one_far(rng, 2.5)[GROUP])),
    ),
    "a latent walk; one jump": Twin(
        _S + "vector[J] u;",
        f"""{_HALF} u[1] ~ normal(0, 1); u[2:J] ~ normal(u[1:(J - 1)], s);
          y ~ normal(a + b * x + u[g], 0.5);""",
        _walk,
        lambda rng: rng.normal(X + np.roll(_one_far(rng, 5), J // 2).cumsum()[GROUP], 0.5),
    ),
}


def _outcome(name: str) -> list[Any]:
    twin = TWINS[name]
    y = twin.simulate(np.random.default_rng(SEED))
    models = [(twin.stan(y), 0), *((twin.pymc(y), k) for k in range(_SEEDS))]
    with quietly():
        stan, *others = (
            acss.check(model, n_copies=199, random_seed=SEED + k, cores=1, progressbar=False)
            for model, k in models
        )

    def gap(a: Any, b: Any) -> float:
        return float((a.table["pvalue"] - b.table["pvalue"]).abs().mean())

    return [
        set(stan.table.index) == set(others[0].table.index),
        *(str(report.table.index[0]) for report in (stan, others[0])),
        *(report.pvalue for report in (stan, others[0])),
        gap(stan, others[0]),
        max(gap(*pair) for pair in combinations(others, 2)),
    ]


def twins() -> Rows:
    rows = []
    for name in some(TWINS, 2):
        has_same_rows, ours, theirs, *numbers = remembered(f"twin {name}", partial(_outcome, name))
        p_stan, p_pymc, between, by_seed = map(float, numbers)
        is_alike = str(has_same_rows) == "True" and ours == theirs
        require(f"twins, {name}: the reports differ", is_alike and between <= _ALLOWED * by_seed)
        rows.append(
            {
                "model; fault": name,
                "same rows": "yes" if str(has_same_rows) == "True" else "no",
                "first flag": f"`{ours}`" if ours == theirs else f"`{ours}`; `{theirs}`",
                "joint p, Stan": p_stan,
                "joint p, PyMC": p_pymc,
                "gap between languages": between,
                "gap between seeds": by_seed,
            }
        )
    return rows


STUDIES = {"stan_twins": twins}
