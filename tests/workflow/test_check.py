import re

import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr
from scipy import stats

import acss_ppl as acss
from acss_ppl.base.compat import to_arviz
from acss_ppl.checks.built_in import BUILT_IN
from acss_ppl.checks.ranks import joint_pvalue, rank
from models import hierarchical
from tests.helpers import QUICK, gof, normal_model, poisson_model
from validation.faults import FAULTS, first_flag
from validation.supported import COUNT, GROUP, REAL, SUPPORTED, Z


def test_the_top_flag_names_the_misfit_and_where_it_is():
    wrong = [
        name
        for name, fault in FAULTS.items()
        for label, where in [first_flag(fault, 0)]
        if not (label == fault.flag and re.fullmatch(fault.where or ".*", where))
    ]
    # The docs state at least nine in ten on average. No fault may then be missed again and again.
    assert len(wrong) <= stats.binom.isf(5e-4, len(FAULTS), 0.1), wrong
    for name in wrong:
        fault = FAULTS[name]
        flags = (first_flag(fault, number) for number in range(1, 13))
        right = sum(
            label == fault.flag and bool(re.fullmatch(fault.where or ".*", where))
            for label, where in flags
        )
        assert right >= stats.binom.ppf(5e-4, 12, 0.85), name


def test_a_season_leads_the_correlation_at_its_lag():
    scenario = FAULTS["a season in a latent walk"].scenario
    for table in (scenario.report(number, 99).table for number in range(3, 7)):
        assert table.loc["level: autocorrelation", "reading"] == "Follows from level: season."


def test_a_covariate_left_out_is_a_trend_and_no_slope_that_varies(rng):
    x, group = rng.normal(size=150), np.arange(150) % 3
    model = normal_model(rng.normal(2 * x))
    table = acss.check(model, covariates={"x": x}, groups=group, n_copies=999, random_seed=1).table
    assert (table.index[0], table["where"].iloc[0]) == ("trend", "x")
    assert table.loc["varying_slopes", "pvalue"] > 0.001


def test_a_yes_or_no_covariate_has_no_curvature(rng):
    for share in (0.2, 0.4, 0.7):
        male = rng.random(150) < share
        report = acss.check(normal_model(rng.normal(2 * male)), covariates={"male": male}, **QUICK)
        assert "the difference that male makes" in report.table.loc["trend", "reading"]


def test_the_battery_grows_with_what_is_given_and_agrees_with_single_tests():
    given = {
        "covariates": pd.DataFrame({"x": Z[:, 1], "kind": list("abc") * 20}),
        "groups": GROUP,
        "order": -np.arange(60),
    }
    report = acss.check(poisson_model(COUNT), **given, **QUICK)
    assert set(report.table.index) == set(BUILT_IN) - {
        "correlated_effects",
        "spatial",
        "time_varying_effect",
        "correlation",
        "calibration",
        "frequencies",
        "category_slopes",
        "ties",
        "covariance",
        "heaping",
        "zero_share",
        "varying_shape",
    }
    assert "autocorrelation" not in acss.check(poisson_model(COUNT), **QUICK).table.index
    for name, pvalue in report.table["pvalue"].items():
        assert report.copies.test(name, **given).pvalue == pvalue


def test_random_slopes_and_autocorrelation_are_flagged_with_a_reading(rng):
    model = hierarchical.declare(hierarchical.simulate(rng, 1.5, 10))
    report = acss.check(
        model,
        groups=np.arange(10),
        covariates=np.tile(hierarchical.TIME, 10),
        **QUICK | {"n_copies": 199},
    )
    assert report.table.index[0] == "varying_slopes"
    assert report.pvalue <= 0.05
    assert "random slope" in report.table["reading"].iloc[0]
    assert "(covariates | group)" in str(report)
    walk = np.convolve(rng.normal(size=103), np.ones(4), "valid")
    shuffle = rng.permutation(100)
    assert (
        acss.check(
            normal_model(walk[shuffle]), order=shuffle, **QUICK | {"n_copies": 99}
        ).table.loc["autocorrelation", "pvalue"]
        == 0.02
    )


def test_copies_that_all_equal_the_data_up_to_rounding_give_a_joint_pvalue_of_one():
    values = 7.73 + 1e-15 * np.arange(20.0)[::-1]
    assert joint_pvalue([rank(values, "greater")]) == 1


def test_absorbed_statistics_are_left_out_and_named():
    report = acss.check(normal_model(REAL), **QUICK | {"n_copies": 199})
    assert report.absorbed == ("dispersion",)
    assert "dispersion" not in report.table.index


def test_each_variable_gets_its_own_rows_and_plots():
    report = acss.check(SUPPORTED["Continuous and discrete together"][1](), **QUICK)
    assert {"size: skew", "count: zeros"} <= set(report.table.index)
    titles = {ax.get_title() for ax in report.plot().flat}
    assert {"size: Residuals against fit", "count: Residuals against fit"} <= titles


def test_a_failed_fit_is_inconclusive():
    with pytest.warns(acss.AcssWarning, match="SSOSP"):
        report = acss.check(poisson_model(np.zeros(20)), estimator=acss.MLE(), **QUICK)
    assert report.pvalue == 1
    assert "inconclusive" in str(report)


def test_a_posterior_adds_the_posterior_predictive_pvalue(rng):
    rates = rng.gamma(COUNT.sum(), 1 / 60, (1, 400))
    draws = rng.poisson(rates[..., None], (1, 400, 60))
    coords = {"chain": [0], "draw": np.arange(400)}
    posterior = {"posterior": xr.Dataset({"log_rate": (["chain", "draw"], np.log(rates))}, coords)}
    with_draws = to_arviz(
        posterior
        | {"posterior_predictive": xr.Dataset({"y": (["chain", "draw", "row"], draws)}, coords)},
        {},
    )
    expected = (1 + np.sum(np.median(draws, axis=2) <= np.median(COUNT))) / 401
    model = poisson_model(COUNT)
    assert gof(
        model, np.median, alternative="less", posterior=with_draws
    ).posterior_predictive_pvalue == pytest.approx(expected)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        table = acss.check(model, posterior=to_arviz(posterior, {}), **QUICK).table
    assert table.loc["dispersion", "posterior_predictive"] < 0.05


@pytest.mark.parametrize("name", ["Censored", "Poisson with an offset", "Hierarchical, centred"])
def test_what_is_observed_and_fitted_does_not_depend_on_the_seed(name):
    model = SUPPORTED[name][1]()
    first, second = (acss.check(model, **QUICK | {"random_seed": seed}) for seed in (1, 2))
    shape = ["tails", "skew", "outliers"]
    np.testing.assert_allclose(
        *(r.table.loc[shape, "observed"] for r in (first, second)), atol=0.02
    )
    for part in ("fitted", "residuals"):
        np.testing.assert_allclose(getattr(first, part)["y"], getattr(second, part)["y"], atol=0.03)
    assert not np.array_equal(first.copies["y"], second.copies["y"])


def test_predictive_draws_of_large_data_are_few(rng):
    model = poisson_model(rng.poisson(3, 50_000))
    rates = xr.Dataset({"log_rate": (["chain", "draw"], rng.normal(np.log(3), 0.003, (1, 1000)))})
    posterior = to_arviz({"posterior": rates.assign_coords(chain=[0], draw=np.arange(1000))}, {})
    seen = []

    def first(y):
        seen.append(y[0])
        return y[0]

    acss.check(model, [first], posterior=posterior, **QUICK)
    assert 100 + QUICK["n_copies"] < len(seen) < 200 + QUICK["n_copies"]
