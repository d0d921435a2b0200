import numpy as np
import pandas as pd
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.model.adapters.recurrence import closed
from acss_ppl.model.reading.layout import Block, Layout
from tests.helpers import QUICK, gof
from validation.oracle import FALSE_ALARM_RATE

COUNTS = np.random.default_rng(0).poisson(2, 80)
DRAWS = {"rate": np.random.default_rng(1).gamma(1 + COUNTS.sum(), 1 / 80, 400)}


def poisson(draw, rng):
    return {"y": rng.poisson(draw["rate"], 80)}


def score(draw, data):
    return [np.sum(data["y"] - draw["rate"])]


@pytest.mark.parametrize("given", [None, score])
def test_a_statistic_loses_what_the_score_predicts_also_when_streamed_or_loaded(given, tmp_path):
    def zeros(y):
        return np.sum(y == 0)

    model, options = (
        acss.Simulated({"y": COUNTS}, poisson, given),
        {"posterior": DRAWS, "n_copies": 499},
    )
    result = gof(model, zeros, **options)
    # The total explains λe^(−λ) / (1 − e^(−λ)) of the variance of the number of zeros.
    rate = result.copies["y"].mean()
    left = result.null_distribution.var() / np.sum(result.copies["y"] == 0, axis=1).var()
    assert left == pytest.approx(1 - rate / np.expm1(rate), abs=0.12)
    assert result.statistic == zeros(COUNTS)
    assert gof(model, zeros, max_memory=1, **options).pvalue == result.pvalue
    result.copies.save(tmp_path / "copies.nc")
    assert acss.load(tmp_path / "copies.nc").test(zeros).pvalue == result.pvalue


def test_a_covariate_that_the_simulator_lacks_is_found_by_name(rng):
    y = pd.Series(COUNTS, [f"site {k}" for k in range(80)])
    columns = {"noise": rng.normal(size=80), "rain": COUNTS + rng.normal(size=80)}
    report = acss.check(
        acss.Simulated({"y": y}, poisson), covariates=columns, posterior=DRAWS, **QUICK
    )
    assert (report.table.index[0], report.table["where"].iloc[0]) == ("trend", "rain")
    assert report.residuals["y"].index.equals(y.index)
    assert report.plot().size


BROKEN = {
    "raised KeyError: 'mean'.*holds 'rate'": lambda draw, rng: draw["mean"],
    "must return a dict with 'y'": lambda draw, rng: COUNTS,
    "returned no 'y'; it gave 'z'": lambda draw, rng: {"z": COUNTS},
    r"shape \(79,\), but the data have \(80,\)": lambda draw, rng: {"y": COUNTS[1:]},
    "infinite or NaN": lambda draw, rng: {"y": np.full(80, np.nan)},
    "Every replicate of 'y' is the same": lambda draw, rng: poisson(draw, np.random.default_rng(0)),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_simulator_is_named(message):
    with pytest.raises(acss.ModelError, match=message):
        gof(acss.Simulated({"y": COUNTS}, BROKEN[message]), np.max, posterior=DRAWS)


def test_a_posterior_is_needed_and_a_doubtful_one_gets_a_warning():
    model = acss.Simulated({"y": COUNTS}, poisson, score)
    with pytest.raises(ValueError, match="needs posterior="):
        gof(model, np.max)
    with pytest.warns(acss.AcssWarning, match="has not converged"):
        assert np.isnan(gof(model, np.max, posterior={"rate": np.sort(DRAWS["rate"])}).pvalue)
    with pytest.warns(acss.AcssWarning, match="The priors hold the posterior"):
        gof(model, np.max, posterior={"rate": 3 * DRAWS["rate"]})


def test_replicates_that_do_not_follow_the_score_give_no_verdict():
    def tripled(draw, rng):
        return poisson({"rate": 3 * draw["rate"]}, rng)

    with pytest.warns(acss.AcssWarning, match="do not follow the likelihood"):
        result = gof(acss.Simulated({"y": COUNTS}, tripled, score), np.max, posterior=DRAWS)
    assert np.isnan(result.pvalue)


def test_a_series_that_is_not_linear_follows_its_own_past(rng):
    def given(x):
        return lambda rng, count: rng.normal(2 * np.sin(np.append(0, x[:-1])), size=(count, 8))

    x = closed(given, Layout((Block("y", (8,)),)), rng.normal(size=8)).simulate(rng, 300)
    assert (
        stats.kstest((x[:, 1:] - 2 * np.sin(x[:, :-1])).ravel(), "norm").pvalue > FALSE_ALARM_RATE
    )


def _shifted(draw, rng):
    return {"y": rng.normal(draw["mu"], 1, 80)}


def _draws_for(data, rng):
    return {"mu": rng.normal(data["y"].mean(), np.ma.count(data["y"]) ** -0.5, 200)}


@pytest.mark.parametrize("kind", ["masked", "NaN", "nullable"])
def test_missing_entries_are_left_out(kind, rng):
    y = np.ma.masked_equal(np.append([-999.0, -999.0], rng.normal(3, 1, 78)), -999.0)
    given = {
        "masked": y,
        "NaN": y.filled(np.nan),
        "nullable": pd.Series(y.filled(np.nan), dtype="Float64"),
    }
    model = acss.Simulated({"y": given[kind]}, _shifted)
    report = acss.check(model, posterior=_draws_for, covariates=np.arange(80), **QUICK)
    np.testing.assert_array_equal(report.copies.observed["y"], y.compressed())
    assert list(report.residuals["y"].index) == list(range(2, 80))
    assert "2 missing values were left out" in str(report)


def test_rows_are_matched_by_their_index(rng):
    y = pd.Series(rng.normal(size=80), index=np.arange(80)[::-1])
    with pytest.raises(ValueError, match=r"indexes.*differ"):
        acss.check(
            acss.Simulated({"y": y}, _shifted),
            posterior=_draws_for,
            covariates=pd.Series(np.arange(80)),
            **QUICK,
        )
    with pytest.raises(ValueError, match=r"indexes.*differ"):
        acss.Simulated({"y": y, "z": y.sort_index()}, _shifted)


def test_a_study_fits_each_of_its_data_sets(rng):
    model, seen = acss.Simulated({"y": rng.normal(size=80)}, _shifted), []

    def fit(data, rng):
        seen.append(data["y"].mean())
        return _draws_for(data, rng)

    assert acss.calibrate(model, "skew", posterior=fit, n_replicates=4, **QUICK).pvalues.size == 4
    assert len(set(seen)) == 5
