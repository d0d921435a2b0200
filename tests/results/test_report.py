"""What a report says and shows."""

from dataclasses import replace

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, special

import acss_ppl as acss
from acss_ppl.checks.battery.skew import Skew
from acss_ppl.checks.canvas import OUTSIDE
from acss_ppl.model.residuals.quantiles import LARGE
from acss_ppl.results.copies import Copies
from tests.helpers import QUICK, model_of, poisson_model
from validation.supported import COUNT, GROUP, REAL, SHARE, SUPPORTED

N = 200
X, W = np.random.default_rng(1).normal(size=(2, N))


def check(model, *statistics, **options):
    return acss.check(model, *statistics, **QUICK | {"n_copies": 99} | options)


def line():
    return pm.Normal("a") + pm.Normal("b") * pm.Data("x", X) + pm.Normal("c") * pm.Data("w", W)


def known_scale(y):
    """Its copies are drawn exactly, which is quick."""
    return model_of(lambda: pm.Normal("y", line(), 1, observed=y))


def outside(ax):
    return [line.get_xdata() for line in ax.lines if line.get_label() == OUTSIDE]


def test_the_cause_leads_and_what_it_brings_is_marked(rng):
    report = check(known_scale(rng.normal(W**2)))
    first = report.table.iloc[0]
    assert list(report.table)[-2:] == ["where", "size"]
    assert (first.name, first["where"]) == ("trend", "w")
    assert report.table.loc["dispersion", "reading"] == "Follows from trend."
    assert (report.table.loc[report.table["pvalue"] > 0.05, "where"] == "").all()
    ax = report.plot()[0, 0]
    assert ax.get_xlabel() == "w"
    assert " ".join(ax.get_title().split()) == f"trend (p = 0.01) {first['size']}"
    assert outside(ax)


def test_two_separate_faults_both_get_advice(rng):
    table = check(known_scale(rng.normal(0.8 * W**2, np.exp(0.5 * X)))).table
    assert table.loc[["trend", "unequal_variance"], "where"].tolist() == ["w", "x"]
    assert not table.loc[["trend", "unequal_variance"], "reading"].str.contains("Follows").any()


def test_outliers_and_residuals_carry_the_users_labels(rng):
    y = rng.normal(size=60)
    y[[3, 40]] = np.nan, 9

    def declare():
        pm.modelcontext(None).add_coord("patient", [f"p{k}" for k in range(60)])
        pm.Normal("y", pm.Normal("mu"), 1, observed=y, dims="patient")

    report = check(model_of(declare))
    assert report.table.loc["outliers", "where"] == "row p40"
    assert "p40" in [text.get_text() for text in report.plot("outliers").texts]
    residuals, fitted = report.residuals["y"], report.fitted["y"]
    assert "p3" not in residuals.index
    assert residuals["p7"] == pytest.approx(y[7] - fitted["p7"])


def test_a_bambi_model_needs_only_names_and_speaks_in_them(rng):
    frame = pd.DataFrame({"x": X, "w": W, "ward": list("abcd") * 50}, index=np.arange(N) + 500)
    frame["y"] = rng.poisson(np.exp(1 + 0.4 * W + 0.7 * (frame["ward"] == "c")))
    model = bmb.Model("y ~ x", frame, family="poisson")
    report = check(model, covariates=["x", "w"], groups="ward")
    assert report.table.loc["trend", "where"] == "w"
    assert report.table.loc["group_means", "where"].startswith("ward, most in c")
    assert report.residuals["y"].index.equals(frame.index)
    with pytest.raises(ValueError, match="indexes of the model's data, covariates differ"):
        check(model, covariates=frame["w"][::-1])


def test_yes_or_no_data_get_a_calibration_curve_and_no_advice_for_counts(rng):
    y = rng.random(N) < special.expit(2 * W**2 - 2 + X)
    report = check(model_of(lambda: pm.Bernoulli("y", logit_p=line(), observed=y)))
    assert report.table.index[0] == "trend"
    assert not any(word in str(report) for word in ("binomial", "Student", "zero-inflated"))
    labels = {ax.get_ylabel() for ax in report.plot().flat}
    assert "observed share" in labels
    assert "√ frequency" not in labels


def test_advice_does_not_ask_for_what_the_model_has(rng):
    counts = rng.negative_binomial(1, 0.2, 60)
    shares = rng.binomial(20, rng.beta(1, 1, 60))
    for declare, wanted in [
        (lambda: pm.Poisson("y", pm.HalfNormal("m", 9), observed=counts), "negative binomial"),
        (lambda: pm.Binomial("y", 20, pm.Beta("p", 2, 2), observed=shares), "beta-binomial"),
        (
            lambda: pm.NegativeBinomial("y", mu=pm.HalfNormal("m", 9), alpha=50, observed=counts),
            "Give the scale a free constant",
        ),
    ]:
        assert wanted in check(model_of(declare), ["dispersion"]).table["reading"].iloc[0]


def test_rounded_data_are_named_and_others_are_not(rng):
    y = rng.normal(size=N)
    assert "rounded to steps of 0.5" in str(check(known_scale(np.round(2 * y) / 2)))
    assert "round" not in str(check(known_scale(y)))


def test_an_all_zero_group_leaves_dispersion_and_zeros_in_the_battery(rng):
    group = np.arange(120) // 30
    y = rng.negative_binomial(5, 1 / 3, 120) * (group > 0) * (np.arange(120) % 20 > 0)
    model = model_of(
        lambda: pm.Poisson("y", pt.exp(pm.Normal("b", 0, 5, shape=4)[group]), observed=y)
    )
    assert (check(model).table.loc[["dispersion", "zeros"], "pvalue"] <= 0.05).all()


@pytest.fixture(scope="module")
def panel():
    errors = signal.lfilter([1], [1, 0, -0.7], np.random.default_rng(2).normal(size=(8, 25)))
    return errors.ravel(), np.arange(N) // 25, np.arange(N) % 25


def test_autocorrelation_names_its_lag_within_groups(panel):
    y, site, time = panel
    report = check(known_scale(y), groups=pd.Series(site, name="site"), order=time)
    assert report.table.loc["autocorrelation", "where"] == "lag 2 within site"
    assert 2 in outside(report.plot("autocorrelation"))[0]


@pytest.mark.parametrize("name", ["autocorrelation", "spatial"])
def test_tied_times_and_locations_do_not_depend_on_the_order_of_the_rows(name, panel):
    y, _, time = panel

    def value(rows):
        model = model_of(lambda: pm.Normal("y", pm.Normal("mu"), 1, observed=y[rows]))
        given = {"order": time[rows], "locations": np.c_[time // 5, time % 5][rows]}
        return acss.check(model, [name], **given, **QUICK).table["observed"].iloc[0]

    assert value(np.argsort(y)) == pytest.approx(value(np.arange(N)))


def test_columns_that_were_sorted_apart_are_not_correlated(rng):
    y = rng.normal(size=(50, 1)) * 0.8 + rng.normal(size=(50, 2)) * 0.6

    def table(y):
        return check(model_of(lambda: pm.Normal("y", pm.Normal("m", shape=2), 1, observed=y))).table

    assert table(y).loc["correlation", "where"] == "columns 0 and 1"
    assert table(np.sort(y, axis=0)).loc["correlation", "observed"] == 0


def test_unordered_categories_get_no_check_of_shape_and_multinomials_a_trend_by_column(rng):
    labels = {*(report := check(SUPPORTED["Categorical"][1]())).table.index, *report.absorbed}
    assert labels == {"trend", "calibration", "category_slopes", "frequencies"}
    y = rng.multinomial(12, special.softmax(np.outer(SHARE - 0.6, [0, 0, 3]), axis=1))
    model = model_of(lambda: pm.Multinomial("y", 12, pm.Dirichlet("p", [2, 2, 2]), observed=y))
    report = check(model, covariates={"share": SHARE})
    assert report.table["where"].iloc[0] == "share, for column 2"
    assert outside(report.plot()[0, 0])


def test_every_row_has_a_panel_and_users_text_stays_text(rng):
    name = "$\\oops$"
    report = check(
        poisson_model(COUNT),
        covariates={name: SHARE, "v": REAL},
        groups=pd.Series([name, "b", "c"] * 20, name=name),
        order=pd.Series(np.arange(60), name="$\\t$"),
        locations=rng.random((60, 2)),
        n_copies=19,
    )
    for label in report.table.index:
        ax = report.plot(label)
        assert ax.get_title().startswith(label)
        ax.figure.draw_without_rendering()
    with pytest.raises(ValueError, match=r"can plot 'dispersion'.*'kurtosis' is no row"):
        report.plot("kurtosis")


def test_large_data_stream_to_the_same_report_and_one_outlier_is_found(rng):
    y = rng.normal(size=2 * LARGE)
    y[77] = 8
    model = model_of(lambda: pm.Normal("y", pm.Normal("mu"), 1, observed=y))
    streamed, whole = check(model, max_memory=1, cores=2), check(model)
    assert (streamed.pvalue, streamed.copies) == (whole.pvalue, None)
    pd.testing.assert_frame_equal(streamed.table, whole.table, atol=1e-4)
    assert streamed.table.loc["outliers", "where"] == "row 77"
    assert outside(streamed.plot("outliers"))[0].tolist() == [77]
    z = np.sort(whole.copies.sample.context().marginals.normal_scores(y[None])[0].astype(float))
    logs = special.log_ndtr(z) + special.log_ndtr(-z[::-1])
    exact = -z.size - logs @ (2 * np.arange(z.size) + 1) / z.size
    assert streamed.table.loc["distribution", "observed"] == pytest.approx(exact, rel=0.05)


def test_a_statistic_that_is_nan_is_an_error_that_names_it(monkeypatch):
    monkeypatch.setattr(Skew, "value", lambda self, e: np.full(len(e.x), np.nan))
    with pytest.raises(ValueError, match="'skew' is nan on the observed data"):
        check(poisson_model(COUNT))


def test_a_failed_fit_has_no_verdict_no_rows_and_no_residuals():
    with pytest.warns(acss.AcssWarning):
        report = check(poisson_model(np.zeros(20)), estimator=acss.MLE())
    assert (report.pvalue, len(report.table)) == (1, 0)
    assert "The fit failed" in str(report)
    assert "p = " not in str(report) + report._repr_html_()
    assert "fit failed" in report.plot()[0, 0].get_title()
    with pytest.raises(ValueError, match="fit failed"):
        report.residuals["y"]


def test_reports_and_results_say_what_they_conditioned_on():
    report = acss.check(poisson_model(COUNT), estimator=acss.MLE(), **QUICK)
    assert report.conditioned_on == "a noisy MLE fit"
    assert "Conditioned on a noisy MLE fit" in report._repr_html_()
    drawn = Copies(replace(report.copies.sample, settings={"estimator": "Posterior"}))
    assert drawn.test(np.max).conditioned_on == "one posterior draw"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"covariates": "x"}, "only a Bambi model"),
        ({"covariates": pd.DataFrame(index=range(60))}, "covariates has no columns"),
        ({"covariates": REAL[:7]}, r"covariates has 7 rows, but 'y' has shape \(60,\)"),
        ({"covariates": np.ma.masked_equal(GROUP, 1)}, "covariates has missing"),
        ({"groups": np.c_[GROUP, GROUP]}, "groups must be one column"),
        ({"order": list("ab") * 30}, "order holds labels with no order"),
        ({"locations": np.ones((60, 5))}, "1 to 3 columns"),
        ({"locations": GROUP % 2}, "2 distinct place"),
        ({"order": pd.Series(REAL)[::-1], "groups": pd.Series(GROUP)}, "indexes of groups, order"),
    ],
)
def test_a_bad_column_is_an_error_that_names_it(given, message):
    with pytest.raises(ValueError, match=message):
        acss.check(poisson_model(COUNT), **given, **QUICK)
