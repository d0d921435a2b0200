"""An expansion nests its parent, keeps its mean, and follows the user's containers."""

import subprocess
import sys

import bambi as bmb
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, special, stats

import acss_ppl as acss
from acss_ppl.engine.graphs.graphs import detached, evaluate
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.design.terms import quoted
from tests.helpers import QUICK, model_of
from tests.spellings import AWKWARD_NAMES, SPELLINGS, random_regression, spelled

N = 80
_RNG = np.random.default_rng([0, 7])
X, Z, GROUP = _RNG.uniform(1, 5, N), _RNG.normal(size=N), np.arange(N) % 8
REAL, POSITIVE, COUNT = X + _RNG.normal(size=N), _RNG.gamma(4, X / 4), _RNG.poisson(X)
GIVEN = {"covariates": {"z": Z}, "groups": {"g": GROUP}, "order": np.arange(N)}


def rows_at(model, values):
    """Return each row's log-likelihood. A parameter that `values` lacks is zero without its transform."""
    hierarchy = read(model).hierarchy
    likelihood = hierarchy.likelihood
    natural = likelihood.natural(0 * likelihood.start) | values
    (theta,) = hierarchy.theta_of({name: value[None] for name, value in natural.items()})
    return likelihood.rows(theta=theta, x=likelihood.observed)[0]


def some_values(model):
    likelihood = read(model).hierarchy.likelihood
    return likelihood.natural(likelihood.loss().generic_points[0])


def given_values(model, values, graph):
    inputs = {rv: pt.as_tensor(values[rv.name]) for rv in model.free_RVs if rv.name in values}
    return evaluate(detached([graph], inputs))[0]


def assert_nests(model, wider):
    values = some_values(model)
    np.testing.assert_allclose(rows_at(wider, values), rows_at(model, values), rtol=1e-7, atol=1e-7)
    moved = some_values(wider) | values
    assert np.abs(rows_at(wider, moved) - rows_at(model, values)).max() > 1e-4


@pytest.mark.parametrize("seed", range(14))
def test_a_random_formula_nests_the_model_in_any_spelling(seed):
    regression = random_regression(seed, n=100)
    regression.names = AWKWARD_NAMES if seed % 2 else regression.names
    model, given = spelled(regression, SPELLINGS[seed % len(SPELLINGS)])
    age, dose = (quoted(regression.names[key]) for key in ("age", "dose"))
    terms = [f"log({age})", f"I({dose}**3)", f"bs({age}, df=5)", f"{age}:{dose}", "(1 | g)"]
    terms += [f"({age} | g)", "C(g)", "season(time, 12)", f"group_mean({age}, g)"]
    chosen = np.random.default_rng(seed).choice(terms, 3, replace=False)
    formulas = [f"mean ~ {' + '.join(chosen)}"]
    if regression.family in ("normal", "censored"):
        formulas.append(f"scale ~ {dose} + log(mean)")
    others = {"groups": {"g": np.arange(100) % 7}, "order": np.arange(100)}
    assert_nests(model, acss.expand(model, *formulas, **given, **others))


def line():
    return pm.Normal("a", 0.5, 1) + pm.Normal("b", 0.2, 1) * pm.Data("x", X)


def scale():
    return pm.HalfNormal("s", 1)


def cutpoints():
    ordered = pm.distributions.transforms.ordered
    return pm.Normal("cuts", 0, 5, shape=3, transform=ordered, initval=[-1, 0, 1])


def vectors():
    return pt.stack([line(), pm.Normal("c") + 0 * X, 0 * X], axis=-1)


CATEGORY_COUNTS = _RNG.multinomial(9, [0.5, 0.3, 0.2], N)
MODELS = {
    "truncated": lambda: pm.TruncatedNormal("y", line(), scale(), lower=0, observed=POSITIVE),
    "an offset": lambda: pm.Poisson("y", POSITIVE * pt.exp(line()), observed=COUNT),
    "negative binomial": lambda: pm.NegativeBinomial("y", pt.exp(line()), scale(), observed=COUNT),
    "extra zeros": lambda: pm.ZeroInflatedPoisson(
        "y", pm.Beta("w", 2, 2), pt.exp(line()), observed=COUNT
    ),
    "a hurdle": lambda: pm.HurdlePoisson("y", pm.Beta("w", 2, 2), pt.exp(line()), observed=COUNT),
    "a mass at 7": lambda: pm.Mixture(
        "y", [0.7, 0.3], [pm.Poisson.dist(pt.exp(line())), pm.DiracDelta.dist(7)], observed=COUNT
    ),
    "probit": lambda: pm.Binomial("y", 20, pm.math.invprobit(line()), observed=COUNT),
    "Weibull": lambda: pm.Weibull("y", scale(), pt.exp(line()), observed=POSITIVE),
    "log-normal": lambda: pm.LogNormal("y", line(), scale(), observed=POSITIVE),
    "Gumbel": lambda: pm.Gumbel("y", line(), scale(), observed=REAL),
    "skew normal": lambda: pm.SkewNormal(
        "y", mu=line(), sigma=scale(), alpha=pm.Normal("k", 3), observed=REAL
    ),
    "a growth curve": lambda: pm.Normal(
        "y", 9 * pm.math.sigmoid(line()), scale(), observed=POSITIVE
    ),
    "beta": lambda: pm.Beta(
        "y", mu=pm.math.sigmoid(line()), nu=scale(), observed=special.expit(REAL / 3)
    ),
    "ordinal": lambda: pm.OrderedLogistic("y", line(), cutpoints(), observed=COUNT % 4),
    "ordered probit": lambda: pm.OrderedProbit("y", line(), cutpoints(), observed=COUNT % 4),
    "categorical": lambda: pm.Categorical("y", logit_p=vectors(), observed=COUNT % 3),
    "multinomial": lambda: pm.Multinomial(
        "y", 9, pm.math.softmax(vectors(), -1), observed=CATEGORY_COUNTS
    ),
    "multivariate": lambda: pm.MvNormal(
        "y", vectors(), scale() * np.eye(3), observed=CATEGORY_COUNTS + np.sin(CATEGORY_COUNTS)
    ),
    "missing values": lambda: pm.Normal(
        "y", line(), scale(), observed=np.where(GROUP == 3, np.nan, REAL)
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_terms_nest_every_kind_of_distribution(name):
    model = model_of(MODELS[name])
    assert_nests(model, acss.expand(model, "mean ~ z + bs(x, df=4)", covariates={"z": Z}))


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("negative binomial", "scale ~ log(mean) + (1 | g)"),
        ("extra zeros", "zeros ~ x"),
        ("skew normal", "shape ~ z"),
        ("ordinal", "scale ~ x"),
        ("ordered probit", "thresholds ~ z + C(g)"),
        ("multivariate", "scale ~ z"),
        ("log-normal", "mean ~ ar(time, g)"),
        ("an offset", "mean ~ ar(time)"),
    ],
)
def test_terms_of_the_other_parameters_nest_too(name, formula):
    model = model_of(MODELS[name])
    assert_nests(model, acss.expand(model, formula, **GIVEN))


@pytest.mark.parametrize(
    ("family", "link", "response", "inverse"),
    [
        ("gaussian", "log", POSITIVE, np.log),
        ("gamma", "inverse", POSITIVE, np.reciprocal),
        ("poisson", "log", COUNT, np.log),
        ("bernoulli", "probit", COUNT % 2, special.ndtri),
        ("bernoulli", "cloglog", COUNT % 2, lambda p: np.log(-np.log1p(-p))),
    ],
)
def test_a_term_enters_on_the_scale_of_bambis_own_link(family, link, response, inverse):
    priors = {"Intercept": bmb.Prior("Normal", mu=1 if link == "inverse" else 0, sigma=0.3)}
    frame = pd.DataFrame({"y": response, "x": X / 10, "z": Z})
    model = bmb.Model("y ~ x", frame, family=family, link=link, priors=priors)
    wider = acss.expand(model, "mean ~ z", covariates=["z"])
    values = {
        k: np.asarray(v)
        for k, v in {"Intercept": 0.6, "x": 0.2, "alpha": 2.0, "sigma": 1.0}.items()
    }
    mean = wider["p" if family == "bernoulli" else "mu"]
    without, with_it = (
        given_values(wider, values | {"b_z": np.float64(b)}, mean) for b in (0, 0.1)
    )
    np.testing.assert_allclose(
        inverse(with_it) - inverse(without), 0.1 * (Z - Z.mean()) / Z.std(), atol=1e-8
    )


N_DRAWS = 4000
MOST_STANDARD_ERRORS = 4.2  # Under 30 comparisons, so a false alarm is rarer than 1 in 1,000.


def draws_at(model, values):
    inputs = {rv: pt.as_tensor(values[rv.name]) for rv in model.free_RVs}
    (rv,) = detached([model["y"]], inputs)
    return evaluate([pm.distributions.shape_utils.change_dist_size(rv, N_DRAWS, expand=True)])[0]


@pytest.mark.parametrize(
    ("name", "family"),
    [
        *(
            ("a growth curve", f)
            for f in ("StudentT", "SkewNormal", "ContaminatedNormal", "LogNormal")
        ),
        *(
            ("a growth curve", f)
            for f in ("Gamma", "Weibull", "HurdleGamma", "HurdleWeibull", "Hurdle")
        ),
        *(("log-normal", f) for f in ("Gamma", "Weibull", "Normal")),
        *(("an offset", f) for f in ("NegativeBinomial", "ZeroInflated", "ConwayMaxwellPoisson")),
        ("skew normal", "StudentT"),
        ("Gumbel", "SkewNormal"),
        ("Weibull", "LogNormal"),
        ("a mass at 7", "NegativeBinomial"),
        ("probit", "BetaBinomial"),
        ("multinomial", "DirichletMultinomial"),
        ("multivariate", "MvStudentT"),
    ],
)
def test_a_new_family_keeps_the_mean(name, family):
    model = model_of(MODELS[name])
    wider = acss.expand(model, family=family)
    own = {"a": 0.1, "b": 0.2, "s": 0.8, "c": 0.3, "k": 3.0}
    new = {"nu": 6.0, "alpha": 3.0, "psi": 0.6, "kappa": 4.0, "share": 0.2, "excess": 2.0}
    values = {name: np.float64(value) for name, value in (own | new).items()}
    old_draws, new_draws = (
        draws_at(each, values).reshape(N_DRAWS, N, -1)[..., 0] for each in (model, wider)
    )
    weighted = [draws @ X for draws in (old_draws, new_draws)]
    error = np.sqrt((weighted[0].var() + weighted[1].var()) / N_DRAWS)
    assert abs(weighted[0].mean() - weighted[1].mean()) < MOST_STANDARD_ERRORS * error
    assert not np.allclose(rows_at(wider, values), rows_at(model, values))


def test_a_family_with_no_mean_keeps_the_median():
    values = {"a": np.float64(0.1), "b": np.float64(0.2), "s": np.float64(0.8)}
    wider = acss.expand(model_of(MODELS["Weibull"]), family="LogLogistic")
    median = np.exp(0.1 + 0.2 * X) * np.log(2) ** (1 / 0.8)
    np.testing.assert_allclose(
        np.exp(given_values(wider, values, pm.logcdf(wider["y"], median))), 0.5
    )


@pytest.mark.parametrize("spelling", ["bambi", "containers", "standardised", "matrix", "constants"])
def test_new_rows_get_the_mean_that_the_same_rows_had(spelling):
    regression = random_regression(0, "count", n=90, parts=("square", "factor", "groups"))
    model, given = spelled(regression, spelling)
    formula = "mean ~ bs(dose, df=5) + I(age**3) + age:site + (dose | ward) + group_mean(age, ward)"
    wider = acss.expand(model, formula, **given)
    values = some_values(wider)
    before = given_values(wider, values, wider["y"].owner.inputs[-1])
    picked = [7, 3, 3, 50, 21]
    new_rows = {each.name: each.get_value()[picked] for each in wider.data_vars}
    pm.set_data(new_rows, wider, coords={"row": range(5)} if spelling == "matrix" else None)
    np.testing.assert_allclose(
        given_values(wider, values, wider["y"].owner.inputs[-1]), before[picked]
    )
    assert given_values(wider, values, wider["y"]).shape == (5,)
    if spelling == "containers":
        assert set(new_rows) == {each.name for each in model.data_vars}
        assert model["age"].get_value().size == 90


def autoregressive():
    y = signal.lfilter([1], [1, -0.8], Z)
    y[-1] = 6
    with pm.Model() as model:
        pm.Normal(
            "y",
            pm.Normal("a") + pm.Normal("b") * pm.Data("t", np.arange(N, dtype=float)),
            scale(),
            observed=y,
        )
    return acss.expand(model, "mean ~ ar(t)"), y


def test_autoregressive_errors_have_the_stationary_density_and_forecast():
    wider, y = autoregressive()
    values = {k: np.float64(v) for k, v in {"a": 0.5, "b": 0.01, "s": 0.7, "rho": 0.8}.items()}
    lags = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    exact = pm.MvNormal.dist(0.5 + 0.01 * np.arange(N), 0.49 / (1 - 0.64) * 0.8**lags)
    assert rows_at(wider, values).sum() == pytest.approx(evaluate([pm.logp(exact, y)])[0])

    ahead = np.array([3.0, 1, 2, 6])
    pm.set_data({"t": N - 1 + ahead}, wider)
    draws = draws_at(wider, values)
    mean = 0.5 + 0.01 * (N - 1 + ahead) + 0.8**ahead * (6 - 0.5 - 0.01 * (N - 1))
    sd = 0.7 * np.sqrt((1 - 0.64**ahead) / (1 - 0.64))
    assert np.all(np.abs(draws.mean(axis=0) - mean) < MOST_STANDARD_ERRORS * sd / np.sqrt(N_DRAWS))
    np.testing.assert_allclose(
        draws.std(axis=0), sd, rtol=MOST_STANDARD_ERRORS / np.sqrt(2 * N_DRAWS)
    )


@pytest.mark.parametrize(
    ("shape", "constant", "lags"), [(N, True, [2]), (N, False, [3, 5]), ((2, N // 2), True, [2, 4])]
)
def test_a_lag_nests_the_series_and_has_the_density_of_a_longer_autoregression(
    shape, constant, lags
):
    y = REAL.reshape(shape)
    with pm.Model() as model:
        rho = pm.Normal("rho", shape=1 + constant)
        pm.AR("y", rho, scale(), constant=constant, init_dist=pm.Normal.dist(0, 3), observed=y)
    wider = acss.expand(model, *(f"mean ~ lag({lag})" for lag in lags))
    assert_nests(model, wider)

    own = {"rho": np.array([0.4, 0.6])[-1 - constant :], "s": np.float64(1.3)}
    values = own | {f"b_lag_{lag}": np.float64(0.1 * lag) for lag in lags}
    mean = 0.4 * constant + 0.6 * np.roll(y, 1, -1)
    for lag in lags:
        mean[..., lags[-1] :] += (
            0.1 * lag * (np.roll(y, lag, -1) - np.roll(y, 1, -1))[..., lags[-1] :]
        )
    exact = (
        stats.norm.logpdf(y, mean, 1.3)[..., 1:].sum() + stats.norm.logpdf(y[..., 0], 0, 3).sum()
    )
    assert rows_at(wider, values).sum() == pytest.approx(exact)
    assert given_values(wider, values, wider["y"]).shape == y.shape


def test_a_series_can_gain_only_a_lag_that_it_lacks():
    with pm.Model() as model:
        pm.AR("y", pm.Normal("rho"), scale(), init_dist=pm.Normal.dist(0, 3), observed=REAL)
    seasonal = acss.expand(model, "mean ~ lag(4)")
    assert_nests(seasonal, acss.expand(seasonal, "mean ~ lag(2)"))
    with pytest.raises(ValueError, match=r"has lag\(4\) already"):
        acss.expand(seasonal, "mean ~ lag(4)")
    for formulas, options in ((["mean ~ x"], {}), ([], {"family": "StudentT"})):
        with pytest.raises(ValueError, match=r"can gain only more lags, as in 'mean ~ lag\(2\)'"):
            acss.expand(model, *formulas, **options)
    with pytest.raises(ValueError, match=r"Only a pm\.AR"):
        acss.expand(model_of(MODELS["Gumbel"]), "mean ~ lag(2)")


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("family", [None, "Censored"])
def test_a_point_mass_has_its_own_chance_whatever_the_units(family, unit):
    mass = 10 / 3 * unit
    y = np.where(GROUP == 0, mass, np.maximum(REAL, 1.5) * unit)
    model = model_of(lambda: pm.Normal("y", unit * line(), unit * scale(), observed=y))
    wider = acss.expand(model, f"zeros ~ mass({mass:g})", family=family)
    values = {k: np.float64(v) for k, v in {"a": 0.1, "b": 0.9, "s": 1.2, "psi": 0.8}.items()}
    rest = stats.norm(unit * (0.1 + 0.9 * X), unit * 1.2)
    is_censored = (y == y.min()) & bool(family)
    exact = np.log(0.8) + np.where(is_censored, rest.logcdf(y), rest.logpdf(y))
    np.testing.assert_allclose(rows_at(wider, values), np.where(GROUP == 0, np.log(0.2), exact))
    share = np.mean(draws_at(wider, values) == mass)
    assert abs(share - 0.2) < MOST_STANDARD_ERRORS * np.sqrt(0.16 / N / N_DRAWS)
    assert_nests(wider, acss.expand(wider, "mean ~ z", "zeros ~ x", covariates={"z": Z}))
    with pytest.raises(ValueError, match="never has"):
        acss.expand(model, "zeros ~ mass(77)")


@pytest.mark.parametrize("family", ["ZeroInflated", "Hurdle", "ZeroInflatedNegativeBinomial"])
def test_missing_counts_leave_the_other_rows_their_mixture(family):
    is_seen = GROUP != 3

    def widened(x, y):
        def declare():
            pm.Poisson("y", pt.exp(pm.Normal("b") * pm.Data("x", x)), observed=y)

        return acss.expand(model_of(declare), "zeros ~ 1", family=family)

    with_gaps = widened(X, np.ma.masked_array(COUNT, ~is_seen))
    complete = widened(X[is_seen], COUNT[is_seen])
    values = some_values(complete)
    np.testing.assert_allclose(rows_at(with_gaps, values), rows_at(complete, values))
    assert read(with_gaps).layout.n_missing == np.sum(~is_seen)


def test_missing_continuous_values_can_have_no_point_mass():
    with pytest.raises(ValueError, match="cannot impute continuous values"):
        acss.expand(model_of(MODELS["missing values"]), f"zeros ~ mass({REAL[0]})")


@pytest.mark.slow
def test_an_expansion_keeps_its_density_in_a_new_process():
    models = [autoregressive()[0], acss.expand(model_of(MODELS["Weibull"]), family="LogStudentT")]
    models.append(acss.expand(model_of(MODELS["Gumbel"]), f"zeros ~ mass({REAL[0]})"))
    script = "import pickle, sys; [model.logp() for model in pickle.load(sys.stdin.buffer)]"
    subprocess.run([sys.executable, "-c", script], input=cloudpickle.dumps(models), check=True)


@pytest.mark.slow
def test_an_expansion_can_be_sampled_checked_compared_and_expanded_again():
    frame = pd.DataFrame({"y": REAL + (X - 3) ** 2, "x": X, "z": Z, "g": GROUP})
    model = bmb.Model("y ~ x", frame)
    wider = acss.expand(model, "mean ~ bs(x, df=4) + (1 | g)", groups="g")
    assert acss.compare(model, wider, **QUICK).pvalue == 0.05
    report = acss.check(wider, covariates=["z"], **QUICK)
    assert list(report.findings.whole.design.values) == ["z", "x", "g"]
    assert_nests(wider, acss.expand(wider, "scale ~ x"))
    fit = pm.sample(200, tune=200, chains=1, model=wider, random_seed=1, progressbar=False)
    assert np.corrcoef(fit.posterior["mu"].mean(("chain", "draw")), X + (X - 3) ** 2)[0, 1] > 0.9


def assert_predicts_for_some_of_its_rows(wider):
    values = some_values(wider)
    response = wider.observed_RVs[0]

    def log_densities():
        (rv,) = detached([response], {rv: pt.as_tensor(values[rv.name]) for rv in wider.free_RVs})
        return evaluate([pm.logp(rv, 1.0)])[0]

    before = log_densities()
    picked = [7, 3, 3, 50, 21]
    pm.set_data({each.name: each.get_value()[picked] for each in wider.data_vars}, wider)
    np.testing.assert_allclose(log_densities(), before[picked])
    assert given_values(wider, values, response).shape == (5,)


@pytest.mark.parametrize(
    ("before", "statement"),
    [
        ("", "y ~ normal(a + b * x + u[g], s);"),
        ("", "for (i in 1:N) y[i] ~ normal(a + b * x[i] + u[g[i]], s);"),
        ("vector[N] w = (x - mean(x)) / sd(x);", "y ~ normal(a + b * w + u[g], s);"),
        ("vector[N] w = log(x);", "y ~ normal(rep_vector(a, N) + b * w + u[g], s);"),
    ],
    ids=["vectorised", "a loop", "standardised", "a logarithm"],
)
def test_a_stan_program_predicts_for_any_number_of_rows(before, statement):
    code = f"""data {{ int N; vector[N] x; array[N] int g; vector[N] y; }}
    transformed data {{ {before} }}
    parameters {{ real a; real b; vector[8] u; real<lower=0> s; }}
    model {{ u ~ normal(0, 1); {statement} }}"""
    program = acss.StanProgram(code, {"N": N, "x": X, "g": GROUP + 1, "y": REAL})
    wider = acss.expand(program, "scale ~ x", family="StudentT")
    assert sorted(container.name for container in wider.data_vars) == ["g", "x"]
    assert_predicts_for_some_of_its_rows(wider)


def test_a_step_and_censoring_limits_follow_bambis_new_rows():
    frame = pd.DataFrame(
        {"x": X, "y": np.minimum(REAL, 4), "end": np.where(REAL > 4, "right", "none")}
    )
    wider = acss.expand(bmb.Model("censored(y, end) ~ x + I(x > 3)", frame), "mean ~ I(x**2)")
    assert [container.name for container in wider.data_vars if "x" in container.name] == ["x_data"]
    assert_predicts_for_some_of_its_rows(wider)


def test_a_container_of_booleans_nests():
    def declare():
        pm.Normal("y", line() + pm.Normal("c") * pm.Data("on", Z > 0), scale(), observed=REAL)

    model = model_of(declare)
    assert_nests(model, acss.expand(model, "mean ~ I(x**2) + x:on"))


def test_an_axis_of_the_data_is_a_grouping():
    with pm.Model(coords={"subject": list("abcdefgh"), "visit": range(10)}) as model:
        pm.Normal(
            "y", pm.Normal("a"), scale(), observed=REAL.reshape(8, 10), dims=("subject", "visit")
        )
    wider = acss.expand(model, "mean ~ (1 | subject)")
    assert_nests(model, wider)
    values = some_values(wider)
    means = given_values(wider, values, wider["y"].owner.inputs[2])
    assert np.unique(means).size == 8 and not np.ptp(np.broadcast_to(means, (8, 10)), axis=1).any()


def test_a_line_that_the_model_has_is_not_added_again():
    model = model_of(MODELS["Gumbel"])
    wider = acss.expand(model, "mean ~ x*z + poly(x, 2)", covariates={"z": Z})
    added = {rv.name for rv in wider.free_RVs} - {rv.name for rv in model.free_RVs}
    assert added == {"b_z", "b_x_by_z", "b_x_squared"}
    with pytest.raises(ValueError, match="every term of 'mean ~ x' already"):
        acss.expand(model, "mean ~ x")


def test_counts_under_the_identity_link_can_start_anywhere():
    wider = acss.expand(model_of(MODELS["negative binomial"]), link="identity")
    values = {"a": np.float64(-3), "b": np.float64(0), "s": np.float64(1)}
    assert np.isfinite(rows_at(wider, values)).all()
