"""How large a fault is, whether it matters, and a report that is kept."""

import pickle
import re

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm

import acss_ppl as acss
from tests.helpers import QUICK, gof, model_of, normal_model, number_in, poisson_model

X, Y = np.random.default_rng(0).normal(size=(2, 200))


def check(model, *statistics, **options):
    return acss.check(model, *statistics, **QUICK | {"n_copies": 39} | options)


def line(y):
    return model_of(
        lambda: pm.Normal("y", pm.Flat("a") + pm.Flat("b") * pm.Data("x", X), 1, observed=y)
    )


def test_three_times_the_poisson_variance_is_said_so_and_widens_the_interval(rng):
    y = rng.negative_binomial(3, 1 / 3, 2000)
    report, ratio = check(poisson_model(y)), y.var() / y.mean()
    assert ratio == pytest.approx(3, abs=0.3)
    assert report.table.loc["dispersion", "size"].endswith("times the model's.")
    assert number_in(report.table.loc["dispersion", "size"]) == pytest.approx(ratio, rel=0.05)
    assert report.impact.loc["log_rate", "interval_ratio"] == pytest.approx(ratio**0.5, rel=0.01)
    assert report.impact.loc["log_rate", "low"] < 1 < report.impact.loc["log_rate", "high"] < 1.1
    assert f"log_rate is too narrow: it should be about {ratio**0.5:.1f} times as wide" in str(
        report
    )


@pytest.mark.slow
def test_a_trivial_misfit_in_many_rows_hardly_moves_the_intervals(rng):
    report = check(poisson_model(rng.negative_binomial(100, 100 / 106, 45_000)), n_copies=99)
    assert report.table.index[0] == "dispersion"
    assert "changes no interval's width by over a tenth, but it may still bias" in str(report)


@pytest.mark.parametrize("groups", [None, np.arange(200) // 5])
def test_the_ratio_is_statsmodels_sandwich(groups, rng):
    y = rng.normal(X + rng.normal(size=40).repeat(5), np.exp(X / 2))
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    design = sm.add_constant(X)
    robust = sm.OLS(y, design).fit(**{"cov_type": "HC0"} if groups is None else cluster).bse
    model_based = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(
        check(line(y), groups=groups).impact["interval_ratio"], robust / model_based, 1e-3
    )


def test_slopes_that_differ_by_group_widen_the_slopes_interval_in_a_mixed_model(rng):
    group = np.arange(200) // 10
    y = rng.normal(rng.normal(size=20)[group] + rng.normal(size=20)[group] * X)
    with pm.Model() as model:
        effects = pm.Normal("u", pm.Normal("a", 0, 5), pm.HalfNormal("tau", 2), shape=20)
        pm.Normal("y", effects[group] + pm.Normal("b", 0, 5) * X, pm.HalfNormal("s", 5), observed=y)
    impact = check(model).impact
    assert list(impact.index) == ["a", "tau", "b", "s"]
    assert impact.loc["b", "interval_ratio"] > impact.loc["b", "high"]
    assert impact.loc["a", "interval_ratio"] == pytest.approx(1, abs=0.15)


def test_sizes_are_in_the_datas_units(rng):
    y = rng.normal(size=200)
    y[7] = 40
    assert (
        check(line(y)).table.loc["outliers", "size"].startswith("The value of row 7 is 40, where")
    )
    counts = rng.poisson(3, 200) * (np.arange(200) >= 40)
    assert number_in(check(poisson_model(counts)).table.loc["zeros", "size"]) == np.sum(counts == 0)
    groups = np.arange(200) // 20
    table = check(line(rng.normal(3.0 * (groups % 2))), groups=groups).table
    assert number_in(table.loc["group_means", "size"]) == pytest.approx(1.5, abs=0.2)
    assert (table.loc[table["pvalue"] > 0.05, "size"] == "").all()


@pytest.fixture(scope="module")
def report():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": X, "shop": np.repeat(list("abcdefghij"), 20)}, pd.date_range("2020", periods=200)
    )
    frame["y"] = rng.normal(X**2 + rng.normal(size=10).repeat(20))
    return check(bmb.Model("y ~ x + (x|shop)", frame))


def test_a_report_comes_back_whole_from_a_file_and_from_pickle(report, tmp_path):
    def curves(plotted):
        return [line.get_xydata().tolist() for ax in plotted.plot().flat for line in ax.lines]

    report.save(tmp_path / "report.nc")
    for kept in (acss.load(tmp_path / "report.nc"), pickle.loads(pickle.dumps(report))):
        assert (kept.pvalue, str(kept), kept._repr_html_()) == (
            report.pvalue,
            str(report),
            report._repr_html_(),
        )
        pd.testing.assert_frame_equal(kept.table, report.table)
        pd.testing.assert_series_equal(kept.fitted["y"], report.fitted["y"], check_freq=False)
        assert curves(kept) == curves(report)
        assert kept.copies.test(np.max).pvalue == report.copies.test(np.max).pvalue


def test_results_and_streamed_reports_pickle():
    result = gof(line(Y), np.max)
    assert pickle.loads(pickle.dumps(result)).copies.test(np.max).pvalue == result.pvalue
    streamed = check(line(X**2), max_memory=1)
    kept = pickle.loads(pickle.dumps(streamed))
    assert (kept.copies, str(kept)) == (None, str(streamed))


def test_each_group_gets_a_panel_of_its_own_rows(report):
    assert {grouping.name for grouping in report.findings.whole.groupings} == {"shop"}
    axes = report.plot("trend", by="shop")
    assert [ax.get_title() for ax in axes.flat if ax.get_visible()] == [
        f"shop: {k}" for k in "abcdefghij"
    ]
    assert sorted(axes[0, 1].lines[-1].get_xdata()) == sorted(X[20:40])
    for label in report.table.index[~report.table.index.str.contains(":")]:
        assert report.plot(label, by=X > 0).size == 2
    with pytest.raises(ValueError, match="200 groups"):
        report.plot("trend", by="x")


def test_yes_or_no_data_name_their_coding_and_print_no_row_of_shape(rng):
    frame = pd.DataFrame({"x": X, "y": np.where(rng.logistic(X) > 0, "yes", "no")})
    report = check(bmb.Model("y['yes'] ~ x", frame, family="bernoulli"))
    assert "0 is 'no', 1 is 'yes'" in str(report)
    assert "distribution" in report.table.index
    assert not re.search(
        "skew|tails|dispersion|zeros|distribution",
        str(report) + re.sub("<.*?>", "", report._repr_html_()),
    )


def test_too_few_copies_give_no_reassurance():
    assert "so few copies" in check(line(Y), n_copies=9).lines()[0]
    assert "so few copies" in str(gof(line(Y), np.max))
    assert "so few copies" not in str(gof(line(Y), np.max, alternative="greater"))


def test_slips_say_what_to_pass(report):
    class Fit:
        posterior = None

    for call in (acss.check, acss.goodness_of_fit):
        with pytest.raises(TypeError, match="posterior="):
            call(normal_model(X), Fit())
    with pytest.raises(ValueError, match=r"names.*Bambi"):
        check(line(Y), covariates=["age", "dose"])
    with pytest.raises(TypeError, match="label of one row"):
        report.plot(["tails", "skew"])
    with pytest.raises(ValueError, match="one Matplotlib axes"):
        report.plot("skew", plt.subplots(1, 2)[1])


def test_untested_data_leave_a_right_models_intervals_alone(rng):
    def declare():
        mean, scale = pm.Normal("mu", 0, 10), pm.HalfNormal("s", 5)
        pm.Normal("few", mean, scale, observed=rng.normal(size=100))
        pm.Normal("many", mean, scale, observed=rng.normal(size=400))

    impact = acss.check(model_of(declare), var_names="few", **QUICK).impact
    np.testing.assert_allclose(impact["interval_ratio"], 1, atol=0.15)


def test_dependence_in_space_widens_the_intervals_and_gets_no_all_clear(rng):
    locations = rng.random((300, 2))
    near = np.exp(-np.linalg.norm(locations[:, None] - locations, axis=2) / 0.2) + 0.25 * np.eye(
        300
    )
    y = np.linalg.cholesky(near) @ rng.normal(size=300)
    report = acss.check(normal_model(y), locations=locations, **QUICK)
    assert report.impact.loc["mu", "interval_ratio"] > 1.5
    assert "or more, given the dependence that spatial found" in " ".join(report.lines())


def test_an_empty_impact_says_why(rng):
    y = rng.exponential(size=200)
    model = model_of(lambda: pm.Laplace("y", pm.Normal("mu"), pm.HalfNormal("b"), observed=y))
    report = acss.check(model, **QUICK)
    assert (
        pickle.loads(pickle.dumps(report)).impact.attrs["reason"] == "the likelihood is not smooth"
    )
    assert "because the likelihood is not smooth" in " ".join(report.lines())
