"""What is held fixed must not have been made from the response."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import acss_ppl as acss
from acss_ppl.checks.given import Given, read_given
from acss_ppl.model.guards.derived import is_made_from
from acss_ppl.model.reading.layout import Block, Layout
from tests.helpers import QUICK, gof, model_of, normal_model

_rng = np.random.default_rng(5)
X, TRIALS = _rng.normal(size=60), _rng.integers(10, 20, 60)
Y = _rng.poisson(np.exp(1 + X / 2))


def read(y=Y, known=(), is_censored=None, **given):
    layout = Layout((Block("y", y.shape),))
    return read_given(Given(**given), layout, None, (), 1.0 * y.ravel(), (), known, is_censored)


def names_in(columns):
    return [covariate.name for covariate in columns.design.covariates]


def test_every_form_of_the_response_is_left_out_of_the_covariates():
    y = pd.Series(Y)
    made = {
        "y": y,
        "falling": -np.log1p(y),
        "rank": y.rank(method="first"),
        "high": y > 3,
        "capped": y.clip(upper=4),
        "band": pd.cut(y, 4, labels=["low", "mid", "high", "top"]).astype(str),
        "rate": 100 * y / TRIALS,
        "failures": TRIALS - y,
        "status": np.where(X > 1, "alive", "dead"),
    }
    true = {"x": X, "trials": TRIALS, "near": Y + X, "site": np.tile(["a", "b"], 30)}
    given = read(covariates=pd.DataFrame(made | true), known=[1.0 * TRIALS], is_censored=X**2 > 1)
    assert names_in(given) == ["status", "x", "trials", "near", "site"]
    assert [note.split("'")[1] for note in given.notes] == list(made)[:-1]
    assert names_in(read(covariates={"status": made["status"]}, is_censored=X > 1)) == []
    assert names_in(read(np.column_stack([Y, TRIALS]), covariates={"a": TRIALS, "x": X})) == ["x"]


def test_a_predictor_of_the_model_stays_however_closely_the_response_follows_it():
    time = np.arange(60.0)
    assert names_in(read(time**2, [time], covariates={"time": time, "y": time**2})) == ["time"]


def test_unrelated_columns_are_seldom_taken_for_the_response(rng):
    """Small tables, where chance is likeliest. At the stated 1 in 10,000, three would be rare."""
    alarms = sum(
        is_made_from(rng.integers(0, 3, n), 1.0 * rng.poisson(0.5, n), (), are_codes)
        for n in rng.integers(3, 12, 500)
        for are_codes in (False, True)
    )
    assert alarms <= 2


def test_the_whole_frame_gives_the_report_of_its_true_covariates():
    frame = pd.DataFrame({"x": X, "y": Y})
    model = model_of(
        lambda: pm.Poisson("y", pt.exp(pm.Normal("a") + pm.Normal("b") * X), observed=Y)
    )
    whole, true = (acss.check(model, covariates=part, **QUICK) for part in (frame, frame[["x"]]))
    assert whole.table.equals(true.table)
    assert "Column 'y' of covariates was left out" in str(whole)


@pytest.mark.parametrize("given", [{"groups": Y > 3}, {"order": -Y}, {"locations": np.c_[X, Y]}])
def test_groups_or_an_order_made_from_the_response_are_left_out(given):
    columns = read(**given)
    design = columns.design
    assert (design.groupings, design.time, design.locations) == ((), None, None)
    assert columns.notes == (f"{next(iter(given))} was left out: it is made from the response.",)


def survival(rng, n=150):
    x = rng.integers(0, 2, n)
    times, limits = rng.exponential(2 * np.exp(-0.6 * x)), rng.uniform(1, 4, n)
    return x, np.minimum(times, limits), (times < limits).astype(int)


def in_intervals(rate, times, died):
    starts = np.arange(0, 4, 0.1)
    is_at_risk = times[:, None] > starts
    is_last = is_at_risk & (times[:, None] <= starts + 0.1)
    return rate[:, None] * (0.1 * is_at_risk), is_last * died[:, None]


POISSON_FORMS = {
    "exposure": lambda rate, times, died: (times * rate, died),
    "offset": lambda rate, times, died: (pt.exp(pt.log(rate) + np.log(times)), died),
    "Weibull": lambda rate, times, died: ((times * rate) ** pm.LogNormal("shape", 0, 0.1), died),
    "whole intervals": in_intervals,
}


@pytest.mark.parametrize("form", POISSON_FORMS)
def test_survival_in_poisson_form_gets_no_verdict(form, rng):
    x, times, died = survival(rng)
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x)
        mean, flags = POISSON_FORMS[form](rate, times, died)
        pm.Poisson("death", mean, observed=flags)
    with pytest.raises(acss.ModelError, match=r"'death' looks like survival data.*pm\.Censored"):
        acss.condition(model, random_seed=1)


def test_rare_counts_with_true_exposures_are_tested():
    exposure, flags = np.linspace(0.2, 2, 400), np.zeros(400, int)
    flags[np.searchsorted(exposure.cumsum(), np.linspace(20, 420, 10))] = 1
    model = model_of(
        lambda: pm.Poisson("y", exposure * pm.LogNormal("rate", -3, 2), observed=flags)
    )
    assert acss.condition(model, random_seed=1).warnings == ()


def test_a_constant_response_is_named():
    with pytest.raises(
        acss.ModelError, match=r"'y' is constant: all its 20 values are 0.*set_data"
    ):
        acss.check(normal_model(np.zeros(20)), **QUICK)
    model = model_of(lambda: pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 3), observed=np.ones(30)))
    for estimator in (None, acss.MLE()):
        with pytest.warns(acss.AcssWarning, match="all its 30 values are 1.*coded"):
            acss.condition(model, estimator=estimator, random_seed=1)


def test_placeholders_will_do_for_a_study_with_a_simulator():
    model, options = normal_model(np.zeros(20)), {"n_replicates": 1} | QUICK
    study = acss.calibrate(model, np.max, simulator=lambda rng: rng.normal(size=20), **options)
    assert study.failure_rate == 0
    with pytest.raises(acss.ModelError, match="is constant"):
        acss.calibrate(model, np.max, **options)


@pytest.mark.parametrize("through", ["variable", "pm.Data", "array"])
def test_a_deterministic_that_reads_the_data_is_refused(through):
    group = np.arange(60) // 5
    with pm.Model() as model:
        data = pm.Data("data", X)
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=12)
        y = pm.Normal("y", u[group], observed=data)
        read = {"variable": y, "pm.Data": data, "array": np.exp(X)}[through]
        pm.Deterministic("residual", read - u[group])
    with pytest.raises(acss.ModelError, match="'residual', which reads the data of 'y'"):
        gof(model, np.std, var_names="residual")
