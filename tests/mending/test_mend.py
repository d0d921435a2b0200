"""Each kind of widening is found, and its printed code has the density of its model."""

import pickle
import re

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal, special

import acss_ppl as acss
from acss_ppl.mending import search
from tests.helpers import QUICK, interpreted, model_of

N = 200
_design = np.random.default_rng([0, 1])  # A stream apart from the errors'.
X, Z, SITE = _design.uniform(1, 5, N), _design.normal(size=N), np.arange(N) % 20
LIMIT = np.linspace(2, 9, N)


def line():
    return pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("x", X)


def normal():
    return {"mu": line(), "sigma": pm.HalfNormal("s", 5)}


def ordinal():
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", 0, 5, shape=3, transform=ordered, initval=[-1, 0, 1])
    return {"eta": pm.Normal("b", 0, 5) * pm.Data("x", X), "cutpoints": cuts}


def censored(name, mu, upper, observed):
    return pm.Censored(name, pm.Exponential.dist(1 / mu), None, upper, observed=observed)


KINDS = {
    "normal": (normal, pm.Normal),
    "Poisson": (lambda: {"mu": pm.math.exp(line())}, pm.Poisson),
    "logistic": (lambda: {"p": pm.math.sigmoid(line())}, pm.Bernoulli),
    "binomial": (
        lambda: {"trials": 20, "p": pm.math.sigmoid(line())},
        lambda name, trials, p, observed: pm.Binomial(name, trials, p, observed=observed),
    ),
    "ordinal": (ordinal, pm.OrderedLogistic),
    "censored": (lambda: {"mu": pm.math.exp(line()), "upper": LIMIT}, censored),
}


def declared(kind, y):
    arguments, law = KINDS[kind]
    return model_of(lambda: law("y", **arguments(), observed=y))


def mend(model, **options):
    return acss.mend(model, **QUICK | {"n_copies": 39, "max_steps": 1} | options)


def overdispersed(rng):
    return rng.poisson(np.exp(0.5 * X) * rng.gamma(2, 0.5, N))


slow = pytest.mark.slow
CASES = [
    ("normal", lambda r: r.normal(X + (X - 3) ** 2), {}, "curve mean x"),
    ("normal", lambda r: r.normal(3 * np.sin(2.5 * X)), {}, "curve mean x"),
    ("normal", lambda r: r.normal(X, np.exp(0.7 * Z)), {"covariates": {"z": Z}}, "term scale z"),
    (
        "normal",
        lambda r: r.normal(X + r.normal(size=20)[SITE]),
        {"groups": {"site": SITE}},
        "intercepts mean site",
    ),
    ("Poisson", overdispersed, {}, "family scale NegativeBinomial"),
    pytest.param(
        "normal", lambda r: X + r.standard_t(2, N), {}, "family shape StudentT", marks=slow
    ),
    pytest.param("normal", lambda r: r.lognormal(0.5 * X), {}, "family .* Log.*", marks=slow),
    pytest.param(
        "normal",
        lambda r: r.normal(X + np.sin(np.pi * np.arange(N) / 6) * 2),
        {"order": np.arange(N)},
        "season mean .* 12 steps",
        marks=slow,
    ),
    pytest.param(
        "normal",
        lambda r: X + signal.lfilter([1], [1, -0.7], r.normal(size=N)),
        {"order": np.arange(N)},
        "autoregression .*",
        marks=slow,
    ),
    pytest.param(
        "Poisson",
        lambda r: r.poisson(np.exp(1 + 0.5 * X)) * (r.random(N) < 0.7),
        {},
        "family zeros .*Poisson",
        marks=slow,
    ),
    pytest.param(
        "logistic",
        lambda r: 1 * (r.logistic(2 * Z) > 0),
        {"covariates": {"z": Z}},
        "term mean z",
        marks=slow,
    ),
    pytest.param(
        "binomial",
        lambda r: r.binomial(20, r.beta(2, 3, N)),
        {},
        "family scale BetaBinomial",
        marks=slow,
    ),
    pytest.param(
        "ordinal",
        lambda r: np.digitize(r.logistic(2 * Z), [-1, 0, 1]),
        {"covariates": {"z": Z}},
        "term mean z",
        marks=slow,
    ),
    pytest.param(
        "censored",
        lambda r: np.minimum(3 * r.weibull(3, N), LIMIT),
        {},
        "family scale (Weibull|Gamma)",
        marks=slow,
    ),
]


def log_density(model, point):
    return interpreted(model, model.logp())(point)


@pytest.mark.parametrize(("kind", "simulate", "given", "step"), CASES)
def test_the_right_change_is_made_and_its_code_has_the_same_density(
    kind, simulate, given, step, rng
):
    y = simulate(rng)
    mended = mend(declared(kind, y), **given)
    assert re.fullmatch(step, " ".join(mended.steps.loc[1, ["kind", "slot", "along"]]))
    columns = {each.name: each.get_value() for each in mended.model.data_vars}
    with pm.Model() as typed:
        exec(mended.code, {"pm": pm, "np": np, "y": y} | columns | KINDS[kind][0]())
    point = {k: v + rng.normal(0, 0.1, v.shape) for k, v in typed.initial_point(0).items()}
    assert log_density(typed, point) == pytest.approx(log_density(mended.model, point))


@pytest.fixture(scope="module")
def counts():
    model = declared("Poisson", overdispersed(np.random.default_rng(1)))
    return model, mend(model)


def test_the_users_model_is_untouched_and_the_new_one_predicts(counts):
    model, mended = counts
    assert set(model.named_vars) == {"a", "b", "x", "y"} and "Poisson" in model.str_repr()
    assert set(mended.model.named_vars) == {"a", "b", "x", "y", "alpha"}
    assert pm.draw(mended.model["y"], random_seed=0, mode="FAST_COMPILE").shape == (N,)


def test_an_interval_widens_as_the_negative_binomials_information_says(counts):
    mean, design = np.exp(0.5 * X), np.column_stack([np.ones(N), X])
    old, new = (np.linalg.inv(design.T * w @ design)[1, 1] for w in (mean, mean / (1 + mean / 2)))
    assert counts[1].estimates.loc["b", "interval_ratio"] == pytest.approx(
        np.sqrt(new / old), rel=0.3
    )
    assert "times as wide" in str(counts[1]) and "flatters" in str(counts[1])
    assert np.size(counts[1].plot()) >= 2


def test_it_is_saved_and_pickled(counts, tmp_path):
    mended = counts[1]
    mended.save(tmp_path / "mended.nc")
    loaded, unpickled = acss.load(tmp_path / "mended.nc"), pickle.loads(pickle.dumps(mended))
    assert str(loaded) == str(mended) == str(unpickled) and "alpha" in unpickled.model.named_vars
    pd.testing.assert_frame_equal(loaded.estimates, mended.estimates)
    with pytest.raises(ValueError, match="holds no model"):
        _ = loaded.model


def test_an_interrupt_keeps_what_was_finished(counts, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search.Widener, "candidates", interrupt)
    with pytest.warns(acss.AcssWarning, match="interrupted"):
        assert mend(counts[0]).steps.empty


def test_a_spline_follows_new_data(rng):
    mended = mend(declared("normal", rng.normal(3 * np.sin(2.5 * X))))
    model, point = mended.model, {}
    assert "spline" in mended.words[0]
    point = {k: v + rng.normal(size=v.shape) for k, v in model.initial_point(0).items()}
    (mean,) = model.replace_rvs_by_values([model["y"].owner.inputs[-2]])
    before = interpreted(model, mean)(point)
    pm.set_data({"x": X[::-1]}, model)
    np.testing.assert_allclose(interpreted(model, mean)(point), before[::-1], atol=1e-8)


def test_missing_values_stay_missing(rng):
    y = np.where(np.arange(N) % 20 == 0, np.nan, rng.normal(X + (X - 3) ** 2))
    mended = mend(declared("normal", y))
    assert mended.steps["kind"].tolist() == ["curve"] and "10 missing" in str(mended.report)


@slow
def test_the_prior_of_a_latent_level_is_widened(rng):
    group = np.arange(480) // 8
    y = rng.normal(np.r_[-9, 8, 11, rng.normal(0, 0.7, 57)][group], 0.5)

    def declare():
        effects = pm.Normal("u", pm.Normal("m", 0, 5), pm.HalfNormal("tau", 3), shape=60)
        pm.Normal("y", effects[group], pm.HalfNormal("s", 2), observed=y)

    mended = mend(model_of(declare), n_copies=199)
    assert mended.steps.loc[1, "slot"] == "u: shape" and 'pm.StudentT("u"' in mended.code


def test_what_cannot_be_widened_is_refused_with_the_cause(rng):
    y = rng.vonmises(0, 1, 30)
    with pytest.raises(acss.ModelError, match="cannot widen the distribution of 'y'"):
        mend(model_of(lambda: pm.VonMises("y", 0, pm.HalfNormal("k"), observed=y)))


@slow
@pytest.mark.parametrize(
    ("family", "simulate", "written"),
    [
        ("poisson", overdispersed, 'family="negativebinomial"'),
        ("gaussian", lambda r: r.normal(X + r.normal(size=20)[SITE]), "(1|site)"),
        ("gaussian", lambda r: r.normal(X, np.exp(0.7 * Z)), "sigma ~ z"),
        ("bernoulli", lambda r: 1 * (r.random(N) < special.expit(2 * Z)), "y ~ x + z"),
    ],
)
def test_a_bambi_model_gets_a_formula_that_runs(family, simulate, written, rng):
    data = pd.DataFrame({"y": simulate(rng), "x": X, "z": Z, "site": SITE})
    mended = mend(bmb.Model("y ~ x", data, family=family), covariates=["z"], groups="site")
    exec(mended.code, scope := {"bmb": bmb, "np": np, "data": data})
    scope["model"].build()
    assert written in mended.code


@slow
def test_a_stan_program_gets_lines_with_the_same_density(rng):
    statement, data = "y ~ poisson_log(a + b * x);", {"N": N, "x": X, "y": overdispersed(rng)}
    program = (
        "data { int N; vector[N] x; array[N] int y; } parameters { real a; real b; %s }\n"
        "model { a ~ normal(0, 5); b ~ normal(0, 5);\n%s }"
    )
    mended = mend(acss.StanProgram(program % ("", statement), data))
    parameters, _, body = mended.code.partition("// Add to model:")
    typed = acss.StanProgram(program % (parameters, body), data).to_pymc()
    point = {k: v + rng.normal(0, 0.1) for k, v in typed.initial_point(0).items()}
    assert "neg_binomial_2" in body
    assert log_density(typed, point) == pytest.approx(log_density(mended.model, point))
