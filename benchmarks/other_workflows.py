"""Times `compare`, and `check` on Stan programs and on pymc-extras' time series.

Each is run cold, and set beside sampling the same model with four chains. One more table sets the
time to read a Stan program beside the time to check it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

import acss_ppl as acss
from acss_ppl.engine.tape.stanli_runtime import load
from benchmarks.cold import CORES, cold, timed
from benchmarks.phases import phases
from validation import comparing, simulated_copies
from validation.gallery import ecosystem
from validation.gallery.stan import PROGRAMS
from validation.latent import mixed_model
from validation.scenarios import Scenario
from validation.tables import Rows

_OPTIONS: dict[str, Any] = {"cores": CORES, "random_seed": 1, "progressbar": False}


def regressions() -> list[pm.Model]:
    """Return two nested normal regressions, with three and six coefficients."""
    design = np.column_stack([np.ones(200), np.random.default_rng(0).normal(size=(200, 5))])
    return [
        Scenario(comparing.normal_line(design[:, :d]), lambda rng: rng.normal(design[:, 1])).model()
        for d in (3, 6)
    ]


def _mixed_models() -> list[pm.Model]:
    rng = np.random.default_rng(0)
    group = np.arange(180) // 10
    x = rng.normal(size=180)
    y = rng.normal(rng.normal(size=18)[group] + x)
    models = []
    for has_slopes in (False, True):
        with pm.Model() as model:
            slope = pm.Normal("b", 0, 5)
            if has_slopes:
                slope = slope + pm.HalfNormal("tau_b") * pm.Normal("z_b", shape=18)[group]
            effects = pm.Normal("u", pm.Normal("a", 0, 5), pm.HalfNormal("tau", 2), shape=18)
            pm.Normal("y", effects[group] + slope * x, pm.HalfNormal("sigma", 2), observed=y)
        models.append(model)
    return models


def _compare(declare: Callable[[], list[pm.Model]]) -> float:
    return timed(acss.compare, *declare(), **_OPTIONS)[0]


def _sample(declare: Callable[[], list[pm.Model]]) -> float:
    return sum(timed(pm.sample, model=model, chains=4, **_OPTIONS)[0] for model in declare())


def _stan_seconds(is_checked: bool) -> float:
    """Time `check` on a Stan program, or else sampling it. Both include parsing the program."""
    _, simulate = mixed_model("Poisson", 40, 4)
    y = simulate(np.random.default_rng(0))

    def check() -> None:
        acss.check(simulated_copies.mixed_program(y), **_OPTIONS)

    def sample() -> None:
        model = load()[0].Model(PROGRAMS / "poisson_mixed.stan", simulated_copies.mixed_data(y))
        model.sample(parallel_chains=CORES, refresh=0)

    return timed(check if is_checked else sample)[0]


def _row(work: str, seconds: float, sampling: float) -> dict[str, Any]:
    return {
        "work": work,
        "ours (s)": f"{seconds:.1f}",
        "sampling (s)": f"{sampling:.1f}",
        "ratio": f"{seconds / sampling:.2f}",
    }


def beyond_check() -> Rows:
    """Time `compare` on two pairs of models, and `check` on a Stan program."""
    pairs = {
        "two regressions, 200 rows": regressions,
        "two mixed models, 18 groups of 10": _mixed_models,
    }
    rows = [
        _row(f"`compare`, {name}", cold(_compare, declare), cold(_sample, declare))
        for name, declare in pairs.items()
    ]
    checking = cold(_stan_seconds, True)
    sampling = cold(_stan_seconds, False)
    return [*rows, _row("`check`, a Poisson mixed model in Stan", checking, sampling)]


_DATA = "data { int N; int J; array[N] int<lower=1, upper=J> g; vector[N] x; vector[N] y; }"
_PRIORS = "a ~ normal(0, 5); b ~ normal(0, 5); sigma ~ normal(0, 2);"
LOOPS = {
    "a line": f"""{_DATA} parameters {{ real a; real b; real<lower=0> sigma; }}
        model {{ {_PRIORS} for (n in 1:N) y[n] ~ normal(a + b * x[n], sigma); }}""",
    "100 groups": f"""{_DATA}
        parameters {{ real a; real b; real<lower=0> sigma; real<lower=0> tau; vector[J] u; }}
        model {{ {_PRIORS} tau ~ normal(0, 2); u ~ normal(a, tau);
          for (n in 1:N) y[n] ~ normal(u[g[n]] + b * x[n], sigma); }}""",
}


def read_and_check(name: str, n: int = 10_000) -> tuple[float, float]:
    """Return the seconds to read one of `LOOPS` with `n` rows, and then to check it."""
    rng = np.random.default_rng(0)
    group = np.arange(n) % 100
    x = rng.normal(size=n)
    y = rng.normal(x + (0 if name == "a line" else rng.normal(size=100)[group]))
    data = {"N": n, "J": 100, "g": group + 1, "x": x, "y": y}
    seconds, program = timed(acss.StanProgram, LOOPS[name], data)
    return seconds, timed(acss.check, program, **_OPTIONS)[0]


def stan_reading() -> Rows:
    """Time reading and proving each program, beside checking it."""
    seconds = {name: cold(read_and_check, name) for name in LOOPS}
    return [
        {
            "10,000 rows in a loop": name,
            "reading and proving (s)": f"{reading:.2f}",
            "`check` (s)": f"{checking:.1f}",
            "ratio": f"{reading / checking:.2f}",
        }
        for name, (reading, checking) in seconds.items()
    ]


def _markov_chain() -> list[pm.Model]:
    return [ecosystem.hidden_markov()[0]]


def _state_space() -> tuple[float, float]:
    """Return the seconds of all simulation in `check`, pilot draws included, and of sampling."""
    model = ecosystem.state_space()[0]
    sampling, posterior = timed(pm.sample, model=model, chains=4, **_OPTIONS)
    with phases() as spent:
        acss.check(model, posterior=posterior, n_copies=99, **_OPTIONS)
    return spent["Simulating the model"] + spent["Sampling copies"], sampling


def hidden_markov() -> Rows:
    """Time `check` on a hidden Markov model, and the simulation of a state-space model's copies."""
    checking = cold(lambda: timed(acss.check, *_markov_chain(), **_OPTIONS)[0])
    return [
        _row("`check`, a hidden Markov model of 120 steps", checking, cold(_sample, _markov_chain)),
        _row("simulating 99 copies of a state-space AR(1), 98 steps", *cold(_state_space)),
    ]


TABLES = {
    "beyond_check": beyond_check,
    "stan_reading": stan_reading,
    "hidden_markov": hidden_markov,
}
