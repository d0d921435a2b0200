"""What a design holds, for the arrays that users put in a model."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from bambi.defaults.families import BUILTIN_FAMILIES

import acss_ppl as acss
from acss_ppl.base.splines import cubic_basis, quantile_knots
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.design.collinearity import inflation_factors
from acss_ppl.model.design.periodogram import Periodogram
from acss_ppl.model.design.variables import Time
from tests.helpers import QUICK, model_of, normal_model
from tests.model.design.test_spellings import design_of
from validation.supported import COUNT, GROUP, OUT_OF_TEN, POSITIVE, REAL, SHARE, VECTORS, scale

CHECK = QUICK | {"n_copies": 99}


def line(x):
    return pm.Normal("a") + pm.Normal("b") * x


def formulas(design):
    return [entry.term.formula for entry in design.terms]


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.Binomial("y", COUNT + 10, logit_p=line(SHARE), observed=OUT_OF_TEN),
        lambda: pm.Poisson("y", POSITIVE * pt.exp(line(SHARE)), observed=COUNT),
        lambda: pm.Poisson("y", pt.exp(line(SHARE) + np.log(POSITIVE)), observed=COUNT),
        lambda: pm.Normal("y", line(SHARE), scale() * POSITIVE, observed=REAL),
        lambda: pm.Normal("y", line(SHARE), pt.exp(pm.Normal("c") * POSITIVE), observed=REAL),
    ],
    ids=["trials", "exposure", "offset", "weights", "covariate of the spread"],
)
def test_only_a_column_with_a_coefficient_in_the_mean_counts_as_fitted(declare):
    design = design_of(model_of(declare))
    np.testing.assert_array_equal(design.matrix, SHARE[:, None])
    assert len(design.covariates) == 2
    np.testing.assert_array_equal(design.values["the column that b multiplies"], SHARE)


def test_variables_have_the_names_and_units_of_their_containers():
    def declare():
        pm.modelcontext(None).add_coords({"k": ["age", "bmi"], "arm": list("vwxyz")})
        mean = pm.Data("X", VECTORS, dims=("row", "k")) @ pm.Normal("beta", dims="k")
        mean += pt.dot(VECTORS**2, pm.Normal("gamma", shape=2))
        mean += pm.Normal("c") * pt.log(pm.Data("dose", SHARE))
        mean += pm.Normal("d") * (pm.Data("height", POSITIVE) - 1) / 2
        pm.Normal("y", mean + pm.Normal("u", dims="arm")[GROUP], 1, observed=REAL)

    design = design_of(model_of(declare))
    assert formulas(design) == [
        "age",
        "bmi",
        "I(age**2)",
        "I(bmi**2)",
        "log(dose)",
        "height",
        "arm",
    ]
    np.testing.assert_array_equal(design.values["height"], POSITIVE)
    assert design.by_name["arm"].labels == tuple("vwxyz")


BAMBI_FRAME = pd.DataFrame({"y": REAL, "x": SHARE, "w": POSITIVE, "c": list("ab") * 30, "k": GROUP})


@pytest.mark.parametrize(
    ("formula", "variables"),
    [
        ("np.log(x) * c + poly(w, 2)", ["x", "c", "w"]),
        ("bs(x, df=5):c + C(k)", ["x", "c", "k"]),
        ("0 + c + I(x * w) + offset(np.sqrt(w))", ["c", "x", "w"]),
        ("np.sin(3 * x) + (w | k)", ["x", "w"]),
        ("np.hypot(x, w)", ["x", "w", "np.hypot(x, w)"]),
    ],
)
def test_every_array_of_a_bambi_model_is_a_function_of_the_frames_columns(formula, variables):
    (reading,) = read(bmb.Model(f"y ~ {formula}", BAMBI_FRAME)).hierarchy.designs.values()
    assert [covariate.name for covariate in reading.design.covariates] == variables
    for array in reading.arrays:
        for column, expression in zip(
            array.alignment.on_entries(array.values), array.columns, strict=True
        ):
            np.testing.assert_allclose(expression(reading.design.values), column, atol=1e-8)


RESPONSES = {
    "bernoulli": "yes",
    "beta": "share",
    "vonmises": "share",
    **dict.fromkeys(["binomial", "beta_binomial", "zero_inflated_binomial"], "p(count, 20)"),
    **dict.fromkeys(["categorical", "cumulative", "sratio"], "grade"),
    **dict.fromkeys(["multinomial", "dirichlet_multinomial"], "c(count, rest)"),
}


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
@pytest.mark.parametrize("family", BUILTIN_FAMILIES)
def test_each_name_goes_with_its_own_column_in_every_bambi_family(family, rng):
    age, dose = rng.normal(size=(2, 30))
    arm, count = np.array(list("abc") * 10), rng.integers(1, 9, 30)
    frame = pd.DataFrame({"age": age, "dose": dose, "arm": arm, "count": count}).assign(
        rest=20 - count,
        yes=count % 2,
        share=count / 10,
        grade=pd.Categorical(count % 3, ordered=True),
    )
    design = design_of(
        bmb.Model(f"{RESPONSES.get(family, 'count')} ~ age + arm + dose", frame, family=family)
    )
    assert list(design.values) == ["age", "arm", "dose"]
    np.testing.assert_array_equal(design.values["dose"], dose.repeat(design.size // 30))


def test_nothing_made_from_a_tested_response_is_a_covariate():
    def declare():
        mediator = pm.Data("m_data", REAL)
        pm.Normal("m", line(SHARE), 1, observed=mediator)
        limits = np.where(GROUP == 0, POSITIVE, 99)
        pm.Censored("y", pm.Normal.dist(pm.Normal("c") * mediator), None, limits, observed=POSITIVE)

    assert list(design_of(model_of(declare)).values) == ["the column that b multiplies"]


def test_data_that_are_changed_later_change_no_covariate():
    model = model_of(lambda: pm.Normal("y", line(pm.Data("x", SHARE)), 1, observed=REAL))
    hierarchy = read(model).hierarchy
    pm.set_data({"x": np.zeros(7)}, model)
    np.testing.assert_array_equal(hierarchy.designs["y"].design.values["x"], SHARE)


def test_a_basis_is_one_term_of_its_variable(rng):
    time = rng.uniform(0, 10, 200)
    basis = cubic_basis(time, quantile_knots(time, 6))
    with pm.Model() as splines:
        pm.Normal("y", pt.dot(basis, pm.Normal("w", shape=8)), 1, observed=np.sin(time))
    assert list(design_of(splines).values) == ["the variable behind the matrix of w"]
    assert list(design_of(splines, covariates={"time": time}).values) == ["time"]
    with pm.Model() as process:
        gp = pm.gp.HSGP([12], c=1.5, cov_func=pm.gp.cov.ExpQuad(1, 1.5))
        pm.Normal("y", gp.prior("f", X=pm.Data("time", time[:, None])), 1, observed=np.sin(time))
    assert list(design_of(process).values) == ["time"]


def test_passed_covariates_add_to_the_models_own():
    model = model_of(lambda: pm.Normal("y", line(pm.Data("x", SHARE)), 1, observed=REAL))
    assert list(design_of(model, covariates={"z": POSITIVE}).values) == ["z", "x"]


def test_factors_are_told_apart_by_their_values_and_not_their_names(rng):
    site, kind = rng.integers(0, 3, (2, 90))
    with pm.Model() as model:
        mean = pm.Data("X", 1.0 * np.c_[kind == 1, kind == 2]) @ pm.Normal("b", shape=2)
        pm.Normal("y", mean, 1, observed=rng.normal(size=90))
    labels = {"site": np.array(list("ABC"))[site], "site_type": np.array(list("uvw"))[kind]}
    assert formulas(design_of(model, covariates=labels)) == ["site_type"]


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ([0, 1, 2, 5, 6], 1),
        ([2000, 2000.25, 2001], 0.25),
        ([0, 31, 59, 120], 30),
        ([0, 1, 2.4], None),
    ],
)
def test_time_finds_its_grid(times, step):
    assert Time("t", np.array(times, float)).grid_step == step


@pytest.mark.parametrize(
    ("order", "where"),
    [
        (np.arange(240), "every 12 steps"),
        (pd.date_range("2000-01-01", periods=240, freq="MS"), "every 12 months"),
        (pd.date_range("2000-01-01", periods=240, freq="7D"), "every 84 days"),
        (2000 + np.arange(240) / 12, "every 1 unit of time"),
    ],
)
def test_a_season_keeps_its_period_when_rows_are_missing(order, where, rng):
    y = 2 * np.sin(2 * np.pi * np.arange(240) / 12) + rng.normal(size=240)
    y[rng.random(240) < 0.1] = np.nan
    report = acss.check(normal_model(y), order=order, **QUICK)
    assert report.table.loc["season", "where"] == where


@pytest.mark.parametrize("form", ["zero sum", "mean-centred", "two indices", "weights"])
def test_group_effects_get_their_rows_in_any_form(form, rng):
    pair = np.array([rng.choice(20, 2, replace=False) for _ in range(200)])
    effects = np.append(0.3 * rng.normal(size=19), 4)
    weights = (
        np.eye(20)[pair].sum(axis=1)
        if form in ("two indices", "weights")
        else np.eye(20)[pair[:, 0]]
    )
    with pm.Model() as model:
        prior = pm.ZeroSumNormal if form == "zero sum" else pm.Normal
        u = prior("u", sigma=pm.HalfNormal("tau", 2), shape=20)
        term = {
            "zero sum": u[pair[:, 0]],
            "mean-centred": (u - u.mean())[pair[:, 0]],
            "two indices": u[pair[:, 0]] + u[pair[:, 1]],
            "weights": pt.dot(weights, u),
        }[form]
        y = weights @ effects + rng.normal(size=200)
        pm.Normal("y", pm.Normal("a", 0, 5) + term, pm.HalfNormal("s", 2), observed=y)
    report = acss.check(model, **CHECK)
    assert report.pvalue <= 0.05
    assert report.table.index[0].startswith("u: ")
    assert "group_variances" in report.table.index
    assert "u" in set(report.influence["kind"])


def test_an_attribute_is_one_variable_across_the_alternatives(rng):
    x, z = rng.normal(size=(2, 400, 4))
    choice = np.argmax(x - 0.5 * z - 0.6 * x**2 + rng.gumbel(size=x.shape), axis=1)
    with pm.Model() as model:
        utility = pm.Normal("bx", 0, 2) * pm.Data("x", x) + pm.Normal("bz", 0, 2) * pm.Data("z", z)
        pm.Categorical("y", logit_p=utility, observed=choice)
    assert list(design_of(model).values) == ["x", "z"]
    report = acss.check(model, **CHECK)
    assert (report.table.index[0], report.table["where"].iloc[0]) == ("trend", "x")
    assert report.plot("trend").get_xlabel() == "x"


def test_group_effects_that_follow_a_covariates_means_are_the_first_finding(rng):
    group, u = np.repeat(np.arange(80), 5), rng.normal(size=80)
    x = u[group] + rng.normal(size=400)
    y = 1.5 * u[group] + 0.3 * rng.normal(size=80)[group] + 1.5 * rng.normal(size=400)
    report = acss.check(
        bmb.Model("y ~ x + (1|g)", pd.DataFrame({"x": x, "y": y, "g": group})), **CHECK
    )
    assert report.pvalue <= 0.05
    assert report.table.index[0] == "1|g: correlated_effects"
    assert report.table["where"].iloc[0] == "the mean of x"


def test_collinear_coefficients_are_named_and_a_variables_own_square_is_not(rng):
    left, age = rng.normal(size=100), rng.uniform(30, 70, 100)
    frame = pd.DataFrame({"left": left, "right": left + 0.05 * rng.normal(size=100), "age": age})
    frame["y"] = left + rng.normal(size=100)
    model = bmb.Model("y ~ left + right + age + I(age**2)", frame)
    factors = inflation_factors(design_of(model))
    others = np.c_[np.ones(100), frame["right"], age]
    residual = np.linalg.lstsq(others, left)[1][0]
    assert factors["left"] == pytest.approx(100 * left.var() / residual, rel=1e-3)
    assert factors["age"] < 1.2
    assert "'left', 'right' can hardly be told apart" in " ".join(
        str(acss.check(model, **QUICK)).split()
    )


def test_bambis_intercept_is_the_one_that_bambi_reports():
    hierarchy = read(bmb.Model("y ~ w + c", BAMBI_FRAME)).hierarchy
    theta = np.array([0.3, -0.2, 0.7, 1.1])
    sampled, reported = hierarchy.likelihood.natural(theta), hierarchy.reported(theta)
    at_zero = sampled["Intercept"] - sampled["w"] * POSITIVE.mean() - sampled["c"][0] / 2
    assert reported["Intercept"] == pytest.approx(at_zero)


def design_of_a_matrix(matrix, rng):
    with pm.Model() as model:
        weights = pm.Normal("w", shape=matrix.shape[1])
        pm.Normal("y", matrix @ weights, 1, observed=rng.normal(size=len(matrix)))
    return design_of(model)


@pytest.mark.parametrize("n_knots", [1, 2, 3, 6])
@pytest.mark.parametrize("first_column", [0, 1])
def test_a_basis_with_few_knots_is_one_variable(n_knots, first_column, rng):
    x = rng.uniform(0, 10, 150)
    basis = cubic_basis(x, quantile_knots(x, n_knots + 2))[:, first_column:]
    (behind,) = design_of_a_matrix(basis, rng).values.values()
    assert np.array_equal(np.argsort(behind), np.argsort(x))


def test_shares_of_a_whole_are_no_basis(rng):
    shares = rng.dirichlet(np.ones(5), 150)[:, :4]
    assert len(design_of_a_matrix(shares, rng).values) == 4


@pytest.mark.parametrize(("seen", "cycle", "period"), [(12, 24, 12), (5, 7, 7), (2, 2, 2)])
def test_a_period_of_which_half_is_never_seen_is_halved(seen, cycle, period, monkeypatch):
    times = np.flatnonzero(np.arange(336) % cycle < seen).astype(float)
    periodogram = Periodogram(Time("time", times))
    monkeypatch.setattr(periodogram, "peaks", lambda _: -np.abs(periodogram.periods - cycle)[None])
    assert periodogram.period(times) == period
