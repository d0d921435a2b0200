"""Tests that `check` reports alike on a model in Stan and on the same model in PyMC.

Each of ten models gets data with a planted fault. The two reports must have the same rows and the
same first flag, and their p-values must differ little more than those of different seeds do.
"""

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

N = 160
J = 32
X = np.random.default_rng(0).normal(size=N)
GROUP = np.arange(N) // (N // J)
LIMIT = 2.5
"""The survival times are censored here."""
_N_SEEDS = 3
_MAX_GAP_RATIO = 2
"""The languages may differ by so many times the widest gap between two seeds."""


@dataclass(frozen=True)
class Twin:
    """One model in both languages, and a simulator of data that do not follow it."""

    parameters: str
    """Stan's declarations of the parameters besides a and b, whose priors are Normal(0, 2)."""
    model: str
    in_pymc: Callable[[Any, Any, Array], Any]
    """Declares y from a, from b times x, and from its data."""
    simulate: Callable[[np.random.Generator], Array]

    def stan(self, y: Array) -> acss.StanProgram:
        """Return the Stan program, with that response."""
        code = f"""data {{ int N; int J; array[N] int g; vector[N] x;
          array[N] {"int" if y.dtype.kind == "i" else "real"} y; }}
        parameters {{ real a; real b; {self.parameters} }}
        model {{ a ~ normal(0, 2); b ~ normal(0, 2); {self.model} }}"""
        return acss.StanProgram(code, {"N": N, "J": J, "g": GROUP + 1, "x": X, "y": y})

    def pymc(self, y: Array) -> pm.Model:
        """Return the PyMC model, with that response."""
        with pm.Model() as model:
            self.in_pymc(pm.Normal("a", 0, 2), pm.Normal("b", 0, 2) * pm.Data("x", X), y)
        return model


def _scale() -> Any:
    return pm.HalfNormal("s", 2)


def _walk(a: Any, slope: Any, y: Array) -> None:
    u = pm.GaussianRandomWalk("u", sigma=_scale(), init_dist=pm.Normal.dist(0, 1), shape=J)
    pm.Normal("y", a + slope + u[GROUP], 0.5, observed=y)


def _survival(a: Any, slope: Any, y: Array) -> None:
    times = pm.Weibull.dist(_scale(), pm.math.exp(a + slope))
    pm.Censored("y", times, lower=None, upper=LIMIT, observed=y)


def _mixture(a: Any, slope: Any, y: Array) -> None:
    share = pm.Beta("p", 2, 2)
    centres = pm.math.stack([a + slope, a + 5 + slope], -1)
    pm.NormalMixture("y", pm.math.stack([share, 1 - share]), centres, _scale(), observed=y)


def _series(a: Any, slope: Any, y: Array) -> None:
    rho = pm.Uniform("rho", -1, 1)
    start = pm.Normal.dist(pm.modelcontext(None)["b"], 2)
    pm.AR("y", pm.math.stack([a, rho]), _scale(), constant=True, init_dist=start, observed=y)


def _one_far(rng: np.random.Generator, far: float) -> Array:
    return np.append(rng.normal(0, 0.3, J - 1), far)


_SCALE = "real<lower=0> s;"
_SHARE = "real<lower=0, upper=1> p;"
_SCALE_PRIOR = "s ~ normal(0, 2);"
TWINS = {
    "a line; a square left out": Twin(
        _SCALE,
        _SCALE_PRIOR + "for (n in 1:N) y[n] ~ normal(a + b * x[n], s);",
        lambda a, slope, y: pm.Normal("y", a + slope, _scale(), observed=y),
        lambda rng: rng.normal(X + 0.5 * X**2),
    ),
    "Student t; a growing spread": Twin(
        _SCALE,
        _SCALE_PRIOR + "target += student_t_lpdf(y | 5, a + b * x, s);",
        lambda a, slope, y: pm.StudentT("y", 5, mu=a + slope, sigma=_scale(), observed=y),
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
        _SHARE,
        """for (n in 1:N) { real count = log(p) + poisson_log_lpmf(y[n] | a + b * x[n]);
          target += y[n] == 0 ? log_sum_exp(log1m(p), count) : count; }""",
        lambda a, slope, y: pm.ZeroInflatedPoisson(
            "y", pm.Uniform("p"), pm.math.exp(a + slope), observed=y
        ),
        lambda rng: rng.poisson(np.exp(1.5 + 0.2 * X**2)) * rng.binomial(1, 0.8, N),
    ),
    "censored Weibull; a square left out": Twin(
        _SCALE,
        f"""{_SCALE_PRIOR} for (n in 1:N) if (y[n] < {LIMIT}) y[n] ~ weibull(s, exp(a + b * x[n]));
          else target += weibull_lccdf({LIMIT} | s, exp(a + b * x[n]));""",
        _survival,
        lambda rng: np.minimum(np.exp(0.4 * X**2) * rng.weibull(2, N), LIMIT),
    ),
    "a mixture; heavy tails": Twin(
        _SCALE + _SHARE,
        f"""{_SCALE_PRIOR} p ~ beta(2, 2); for (n in 1:N) target += log_mix(p,
          normal_lpdf(y[n] | a + b * x[n], s), normal_lpdf(y[n] | a + 5 + b * x[n], s));""",
        _mixture,
        lambda rng: X - 2 + 5 * rng.binomial(1, 0.5, N) + 0.4 * rng.standard_t(2.5, N),
    ),
    "AR(1); a second lag": Twin(
        _SCALE + "real<lower=-1, upper=1> rho;",
        _SCALE_PRIOR + "y[1] ~ normal(b, 2); for (n in 2:N) y[n] ~ normal(a + rho * y[n - 1], s);",
        _series,
        lambda rng: signal.lfilter([1], [1, -0.8, 0.6], rng.normal(size=N)),
    ),
    "Poisson groups; one far out": Twin(
        _SCALE + "vector[J] u;",
        _SCALE_PRIOR + "u ~ std_normal(); y ~ poisson_log(a + b * x + s * u[g]);",
        lambda a, slope, y: pm.Poisson(
            "y", pm.math.exp(a + slope + _scale() * pm.Normal("u", shape=J)[GROUP]), observed=y
        ),
        lambda rng: rng.poisson(np.exp(1.5 + 0.3 * X + _one_far(rng, 2.5)[GROUP])),
    ),
    "a latent walk; one jump": Twin(
        _SCALE + "vector[J] u;",
        f"""{_SCALE_PRIOR} u[1] ~ normal(0, 1); u[2:J] ~ normal(u[1:(J - 1)], s);
          y ~ normal(a + b * x + u[g], 0.5);""",
        _walk,
        lambda rng: rng.normal(X + np.roll(_one_far(rng, 5), J // 2).cumsum()[GROUP], 0.5),
    ),
}


def _gap(first: acss.Report, second: acss.Report) -> float:
    """Return the mean absolute difference between two reports' p-values, row by row."""
    return float((first.table["pvalue"] - second.table["pvalue"]).abs().mean())


def _outcome(name: str) -> list[Any]:
    """Return whether the rows agree, both first flags, both joint p-values, and the two gaps."""
    twin = TWINS[name]
    y = twin.simulate(np.random.default_rng(SEED))
    program = twin.stan(y)
    models = [twin.pymc(y) for _ in range(_N_SEEDS)]
    check = partial(acss.check, n_copies=199, cores=1, progressbar=False)
    with quietly():
        stan = check(program, random_seed=SEED)
        by_seed = [check(model, random_seed=SEED + k) for k, model in enumerate(models)]
    pymc = by_seed[0]
    return [
        set(stan.table.index) == set(pymc.table.index),
        str(stan.table.index[0]),
        str(pymc.table.index[0]),
        stan.pvalue,
        pymc.pvalue,
        _gap(stan, pymc),
        max(_gap(*pair) for pair in combinations(by_seed, 2)),
    ]


def twins() -> Rows:
    """Tabulate how the two reports on each model agree."""
    rows = []
    for name in some(TWINS, 2):
        # The outcomes come back as one array of strings.
        same_rows, stan_flag, pymc_flag, *numbers = remembered(
            f"twin {name}", partial(_outcome, name)
        )
        p_stan, p_pymc, language_gap, seed_gap = map(float, numbers)
        has_same_rows = str(same_rows) == "True"
        has_same_flag = stan_flag == pymc_flag
        is_close = language_gap <= _MAX_GAP_RATIO * seed_gap
        require(f"twins, {name}: the reports differ", has_same_rows and has_same_flag and is_close)
        rows.append(
            {
                "model; fault": name,
                "same rows": "yes" if has_same_rows else "no",
                "first flag": f"`{stan_flag}`"
                if has_same_flag
                else f"`{stan_flag}`; `{pymc_flag}`",
                "joint p, Stan": p_stan,
                "joint p, PyMC": p_pymc,
                "gap between languages": language_gap,
                "gap between seeds": seed_gap,
            }
        )
    return rows


STUDIES = {"stan_twins": twins}
