"""Statistics, copies and columns are of the data as passed, whatever part of them the program models."""

import pickle

import numpy as np
import pytest

import acss_ppl as acss
from tests.helpers import QUICK, gof
from tests.stan.programs import DATA, N, program

SERIES = "for (n in 2:N) y[n] ~ normal(a + b * y[n - 1], s);"
PROGRAMS = {
    "categories": ("c", "c ~ categorical_logit([a, b, s]');", ""),
    "a series without its start": ("y", SERIES, ""),
    "a start of another family": ("y", "y[1] ~ student_t(5, 0, s);" + SERIES, ""),
    "a column of a matrix": ("Y", "Y[:, 2] ~ normal(a + b * x, s);", ""),
    "a logarithm": ("t", "log(t) ~ normal(a + b * x, s);", ""),
    "transformed data": ("t", "z ~ normal(a + b * x, s);", "vector[N] z = (log10(t) - 2) / 3;"),
}


def declared(case):
    name, model, before = PROGRAMS[case]
    return name, program(model, before=before, observed=name)


@pytest.mark.parametrize("case", PROGRAMS)
def test_a_statistic_gets_the_data_as_they_were_passed(case, tmp_path):
    name, stan_program = declared(case)
    seen = []

    def total(values):
        seen.append(values)
        return values.sum()

    report = acss.check(stan_program, **QUICK)
    report.save(tmp_path / "report.nc")
    for copies in (
        report.copies,
        acss.load(tmp_path / "report.nc").copies,
        pickle.loads(pickle.dumps(report.copies)),
    ):
        seen.clear()
        result = copies.test(total)
        np.testing.assert_array_equal(seen[0], DATA[name], strict=True)
        np.testing.assert_array_equal(copies.observed[name], DATA[name], strict=True)
        assert copies.var_names == [name]
        flat = copies[name].reshape(len(copies), -1)
        np.testing.assert_allclose(result.null_distribution, flat.sum(axis=1))
        np.testing.assert_array_equal(copies.to_arviz().posterior_predictive[name][0], copies[name])


def test_copies_keep_what_has_no_distribution_and_stay_in_the_support():
    series, categories, positive = (
        gof(declared(case)[1], np.max).copies[PROGRAMS[case][0]]
        for case in ("a series without its start", "categories", "transformed data")
    )
    assert np.all(series[:, 0] == DATA["y"][0]) and np.ptp(series[:, 1:], axis=0).min() > 0
    assert set(np.unique(categories)) == {1, 2, 3}
    assert abs(np.log(positive).mean() - np.log(DATA["t"]).mean()) < 0.5


@pytest.mark.parametrize("case", ["a series without its start", "a start of another family"])
def test_columns_may_have_a_row_for_each_of_the_data(case):
    wave = np.cos(np.arange(N))
    report = acss.check(declared(case)[1], covariates={"wave": wave}, order=np.arange(N), **QUICK)
    given = report.copies.sample.columns.design.values["wave"]
    np.testing.assert_array_equal(given, wave[N - given.size :])
    assert given.size == N - (case == "a series without its start")


@pytest.mark.parametrize("case", PROGRAMS)
def test_the_conditional_density_takes_the_data_as_they_were_passed(case):
    name, stan_program = declared(case)
    conditional = acss.condition(stan_program, random_seed=1)
    flat = conditional.conditioned.layout.flatten({name: DATA[name]})
    np.testing.assert_allclose(flat, conditional.conditioned.observed)
    assert np.isfinite(conditional.logp(DATA[name]))


def test_a_linear_statistic_weighs_the_data_as_they_were_passed():
    weights = np.cos(np.arange(N))
    result = gof(declared("a logarithm")[1], acss.Linear(weights))
    assert result.statistic == pytest.approx(weights @ DATA["t"])
    np.testing.assert_allclose(result.null_distribution, result.copies["t"] @ weights)


def test_a_function_that_cannot_be_undone_is_named():
    report = acss.check(program("cbrt(y) ~ normal(a + b * x, s);"), **QUICK)
    assert "get 'cbrt(y)' in place of 'y'" in " ".join(str(report).split())
    np.testing.assert_allclose(report.copies.observed["cbrt(y)"], np.cbrt(DATA["y"]))
