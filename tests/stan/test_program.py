"""A program that is read serves every call, by the code that serves PyMC models."""

import numpy as np
import pymc as pm
import pytest

import acss_ppl as acss
from tests.helpers import QUICK, gof, model_of
from tests.stan.programs import DATA, FORMS, LINE, program


def test_a_program_and_its_twin_get_the_same_report():
    def twin():
        mean = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * pm.Data("x", DATA["x"])
        pm.Normal("y", mean, pm.Exponential("s", 1), observed=DATA["y"])

    ours, theirs = (acss.check(model, **QUICK).table for model in (program(LINE), model_of(twin)))
    assert list(ours.index) == list(theirs.index)
    np.testing.assert_allclose(ours["observed"], theirs["observed"], rtol=1e-4)


def test_an_odd_group_is_named_by_its_number_in_the_program(rng):
    g = np.arange(90) // 3 + 1
    y = rng.normal(np.where(g == 30, 9, rng.normal(size=30)[g - 1]), 0.3)
    code = """data { int N; int J; array[N] int g; vector[N] y; }
    parameters { vector[J] u; real<lower=0> tau; real<lower=0> s; }
    model { u ~ normal(0, tau); tau ~ normal(0, 3); for (n in 1:N) y[n] ~ normal(u[g[n]], s); }"""
    stan_program = acss.StanProgram(code, {"N": 90, "J": 30, "g": g, "y": y})
    report = acss.check(stan_program, **QUICK)
    assert report.table.loc["u: outliers", "where"] == "30"
    assert stan_program.opened().group_name("u", 30) == "g"


def test_a_mixture_whose_components_have_one_prior_is_fitted(rng):
    model = (
        "for (n in 1:N) target += log_mix(0.5, normal_lpdf(y[n] | a, s), normal_lpdf(y[n] | b, s));"
    )
    stan_program = program(model, data={"y": rng.normal(np.arange(24) % 2 * 6 - 3, 0.5)})
    fit = acss.condition(stan_program, random_seed=1).theta_hat
    assert abs(fit["a"] - fit["b"]) > 4


def test_compare_calibrate_and_condition_take_a_program():
    data = {"y": 3 * DATA["x"] + DATA["y"]}
    flat = program("y ~ normal(a, s);", data=data)
    line = program(LINE, data=data)
    assert acss.compare(flat, line, **QUICK).pvalue == 0.05
    study = acss.calibrate(line, np.max, n_replicates=2, **QUICK)
    assert np.size(study.pvalues) == 2
    copies = acss.condition(line, estimator=acss.MLE(), random_seed=1).sample(**QUICK)
    assert copies.settings["estimator"] == "MLE"


def test_observed_picks_among_the_responses():
    model = FORMS["two responses"][1]
    assert gof(program(model, observed="y"), lambda y: y.max()).statistic == DATA["y"].max()
    assert gof(program(model), lambda x, y: x.max()).statistic == DATA["x"].max()
    with pytest.raises(acss.ModelError, match="gives a distribution only to 'x', 'y'"):
        program(model, observed="t")


def test_a_response_that_says_which_rows_exist_can_only_be_held():
    model = "cens ~ bernoulli_logit(b); for (n in 1:N) if (cens[n]) y[n] ~ normal(a, s);"
    stan_program = program(model, observed="y")
    assert gof(stan_program, np.min).statistic == DATA["y"][DATA["cens"] == 1].min()
    with pytest.raises(ValueError, match="'cens' held at its data"):
        gof(stan_program, np.sum, var_names="cens")
    with pytest.raises(acss.ModelError, match="cannot be read"):
        program(model)


REPLICATES = {
    "student_t_rng(3, a + b * x, s)": False,
    "normal_rng(a + b * x, s)": True,
    "student_t_rng(3, a - b * x, s)": True,
    "student_t_rng(3, a + b * x, 1.5 * s)": True,
}


@pytest.mark.parametrize("draw", REPLICATES)
def test_a_replicate_that_disagrees_with_the_model_block_gets_a_warning(draw):
    stan_program = program(
        "y ~ student_t(3, a + b * x, s);", after=f"array[N] real y_rep = {draw};"
    )
    warnings = stan_program.opened().warnings
    assert len(warnings) == REPLICATES[draw]
    assert all("does not follow" in text for text in warnings)


@pytest.mark.parametrize("past", ["y", "y_rep"])
def test_a_series_replicate_may_follow_the_datas_past_or_its_own(past):
    after = f"vector[N] y_rep = y; for (n in 2:N) y_rep[n] = normal_rng(a + b * {past}[n - 1], s);"
    assert not program(FORMS["an observed AR(1)"][1], after=after).opened().warnings


def test_a_lag_that_is_passed_as_data_is_refused_as_in_pymc(rng):
    z = rng.normal(size=25)
    with pytest.raises(acss.ModelError, match="repeats earlier values"):
        gof(program(LINE, data={"x": z[:-1], "y": z[1:]}), np.max)


def test_summaries_of_the_response_are_held_and_the_result_says_so():
    stan_program = program("y ~ normal(mean(y) + a, s * sd(y));")
    assert "summaries of the data" in str(gof(stan_program, np.max))


def test_changing_the_pymc_model_leaves_the_program_alone():
    stan_program = program(LINE)
    pm.set_data({"x": 0 * DATA["x"]}, model=stan_program.to_pymc())
    np.testing.assert_array_equal(stan_program.to_pymc()["x"].get_value(), DATA["x"])


def test_a_report_counts_categories_from_one(tmp_path):
    stan_program = program("c ~ categorical_logit([a, -a, 0]');", data={"c": [3] * 20 + [1, 2] * 2})
    acss.check(stan_program, **QUICK).save(tmp_path / "report.nc")
    assert acss.load(tmp_path / "report.nc").table.loc["frequencies", "where"] == "category 3"


def test_a_long_loop_whose_end_is_computed_is_read(rng):
    code = """data { int N; vector[N] y; } parameters { real b; }
    model { for (t in 1:(N - 1)) y[t + 1] ~ normal(b * y[t], 1); }"""
    model = acss.StanProgram(code, {"N": 3000, "y": rng.normal(size=3000)}).to_pymc()
    assert model.rvs_to_values[model["y"]].data.shape == (2999,)


@pytest.mark.parametrize("replicate", ["y_rep", "k_rep", "other"])
def test_the_name_of_a_replicate_never_decides_what_is_tested(replicate):
    after = f"array[N] int {replicate} = poisson_log_rng(a + b * y);"
    counts = "k ~ poisson_log(a + b * y);"
    assert repr(program(counts, after=after)) == "StanProgram('k')"
    assert repr(program("y ~ normal(a, s);" + counts, after=after)) == "StanProgram('y', 'k')"
