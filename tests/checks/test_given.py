"""No column that was made from the response is held fixed."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import acss_ppl as acss
from acss_ppl.checks.given import Given
from tests.helpers import QUICK, gof, model_of, normal_model

Y = np.random.default_rng(0).normal(size=60)


def test_the_battery_goes_on_without_groups_or_an_order_made_from_the_response():
    model = normal_model(Y)
    report = acss.check(model, groups=Y > 0, order=Y.argsort().argsort(), **QUICK)
    assert report.table.equals(acss.check(model, **QUICK).table)
    assert "groups was left out" in str(report)
    assert "order was left out" in str(report)


@pytest.mark.parametrize(
    ("statistic", "given"), [("group_means", {"groups": Y > 0}), ("autocorrelation", {"order": Y})]
)
def test_a_statistic_about_such_a_column_is_refused(statistic, given):
    with pytest.raises(acss.ModelError, match="follows the response exactly"):
        gof(normal_model(Y), statistic, **given)


def test_rows_sorted_by_the_response_are_no_order():
    with pytest.raises(acss.ModelError, match="sorted by the response"):
        gof(normal_model(np.sort(Y)), "autocorrelation")


def columns_of(model, **given):
    return acss.condition(model, random_seed=1).conditioned.context(Given(**given)).columns


def test_the_models_own_time_is_kept_though_a_growth_curve_follows_it():
    days = np.arange(60.0)
    model = model_of(lambda: pm.Normal("y", pm.Normal("rate") * days, 0.1, observed=days + 0.1 * Y))
    columns = columns_of(model, covariates={"days": days}, order=days)
    assert list(columns.design.values) == ["days", "time"]
    assert columns.design.time is not None


def test_a_rate_made_with_the_models_exposure_is_left_out(rng):
    years = rng.uniform(1, 9, 60)
    cases = rng.poisson(2 * years)
    model = model_of(lambda: pm.Poisson("y", pm.HalfNormal("rate", 5) * years, observed=cases))
    columns = columns_of(model, covariates={"rate": cases / years, "age": Y})
    assert list(columns.design.values) == ["age"]


def test_a_censoring_flag_is_left_out_also_by_saved_copies(rng, tmp_path):
    limits = rng.uniform(0.2, 3, 60)
    times = np.minimum(rng.exponential(1, 60), limits)
    with pm.Model() as model:
        exact = pm.Exponential.dist(pm.HalfNormal("rate", 3))
        pm.Censored("y", exact, lower=None, upper=limits, observed=times)
    frame = {"died": 1 * (times < limits), "age": Y}
    report = acss.check(model, covariates=frame, **QUICK)
    assert "'died' of covariates was left out" in str(report)
    report.copies.save(tmp_path / "copies.nc")
    copies = acss.load(tmp_path / "copies.nc")
    with_the_flag = copies.test("trend", covariates=frame)
    assert with_the_flag.statistic == copies.test("trend", covariates={"age": Y}).statistic


@pytest.mark.parametrize("summary", ["mean", "median", "sum", "std"])
def test_a_summary_of_the_response_in_groups_is_left_out(summary):
    groups = np.arange(60) % 6
    made = pd.Series(Y).groupby(groups).transform(summary).to_numpy()
    columns = columns_of(normal_model(Y), covariates={"made": made, "size": groups**2.0})
    assert list(columns.design.values) == ["size"]


def test_the_counts_of_a_table_are_left_out():
    table = pd.DataFrame({"y": [0, 1, 2, 3] * 2, "x": [0] * 4 + [1] * 4})
    table["n"] = [30, 22, 9, 2, 14, 25, 17, 6]
    counted = acss.Counted(bmb.Model("y ~ 1", table, family="poisson"), "n")
    assert list(columns_of(counted, covariates=["x", "n"]).design.values) == ["x"]
