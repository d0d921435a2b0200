"""Which copies a call gets, and that the report's copies are those behind its p-value."""

import pickle
import warnings

import numpy as np
import pymc as pm
import pytest

import acss_ppl as acss
from acss_ppl.conditioning.samplers import pilot
from tests.helpers import QUICK, gof, model_of, normal_model, number_in

_rng = np.random.default_rng(0)
FEW, MANY, GROUP = _rng.normal(size=60), _rng.normal(size=1200), np.arange(60) % 12


def grouped():
    def declare():
        effects = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("tau"), shape=12)
        pm.Normal("y", effects[GROUP], pm.HalfNormal("sigma", 2), observed=FEW + FEW[GROUP])

    return model_of(declare)


@pytest.mark.parametrize(
    ("model", "options", "is_simulated"),
    [
        (lambda: normal_model(FEW), {}, False),
        (lambda: normal_model(MANY), {}, True),
        (lambda: normal_model(MANY), {"estimator": acss.MAP()}, False),
        (lambda: normal_model(MANY), {"statistics": [np.max]}, False),
        (grouped, {}, True),
        (grouped, {"noise": 0.3}, False),
    ],
)
def test_check_simulates_unless_the_model_is_small_and_smooth_or_a_chain_is_asked_for(
    model, options, is_simulated
):
    report = acss.check(model(), **QUICK | options)
    assert (report.copies.sampler == "simulated") == is_simulated
    assert ("were simulated" in report.conditioned_on) == is_simulated
    np.testing.assert_array_equal(report.findings.kept().x[1:], report.copies["y"])


def repeated_measures(rng):
    """Close times make the errors of a subject nearly collinear, and a chain's steps short."""
    times = np.sort(rng.uniform(0, 12, (25, 10)))
    gaps = np.abs(times[:, :, None] - times[:, None, :])
    y = np.einsum("sij,sj->si", np.linalg.cholesky(np.exp(-gaps / 3)), rng.normal(size=(25, 10)))

    def declare():
        covariance = pm.HalfNormal("variance", 2) * pm.math.exp(-gaps / pm.LogNormal("length", 1))
        pm.MvNormal("y", pm.Normal("mu") * np.ones(10), covariance, observed=y)

    return model_of(declare)


def test_check_simulates_where_the_pilot_shows_a_slow_chain(rng):
    report = acss.check(repeated_measures(rng), **QUICK)
    assert report.copies.sampler == "simulated"
    assert "a chain would be slow" in report.conditioned_on
    assert report.warnings == ()


def test_check_simulates_where_the_pilot_diverges_unless_a_chain_is_asked_for(monkeypatch):
    monkeypatch.setattr(pilot, "_TARGET_ACCEPTANCE", 0.01)  # Steps so long that they diverge.
    report = acss.check(normal_model(FEW), **QUICK)
    assert report.copies.sampler == "simulated"
    assert "a chain would often diverge" in report.conditioned_on
    with warnings.catch_warnings(action="ignore", category=acss.AcssWarning):
        assert gof(normal_model(FEW), np.max, estimator=acss.MAP()).sampler != "simulated"


def test_a_users_function_gets_conditioned_copies_also_from_a_saved_report():
    assert gof(normal_model(MANY), np.max).sampler != "simulated"
    report = acss.check(grouped(), **QUICK)
    result, again = (
        version.copies.test(np.max) for version in (report, pickle.loads(pickle.dumps(report)))
    )
    assert result.sampler != "simulated"
    np.testing.assert_array_equal(result.null_distribution, result.copies["y"].max(axis=1))
    np.testing.assert_array_equal(result.null_distribution, again.null_distribution)
    assert result.copies.test("skew").pvalue == report.table.loc["skew", "pvalue"]


def test_the_copies_remember_the_columns_unless_they_are_given_anew():
    z, other = _rng.normal(size=(2, 60))
    given = {"covariates": {"z": z}, "groups": GROUP, "order": other, "locations": np.c_[z, other]}
    report = acss.check(normal_model(FEW + z**2), **QUICK | given)
    for copies in (report.copies, pickle.loads(pickle.dumps(report.copies))):
        for label in ("trend", "group_means", "autocorrelation", "spatial"):
            assert copies.test(label).statistic == pytest.approx(
                report.table.loc[label, "observed"]
            )
    assert (
        report.copies.test("trend", covariates={"z": other}).statistic
        < report.table.loc["trend", "observed"]
    )


def test_few_counts_are_not_told_of_separated_classes(rng):
    z = rng.normal(size=(10, 4))
    model = model_of(
        lambda: pm.Poisson(
            "y",
            pm.math.exp(pm.Normal("a", 3, 2) + z @ pm.Normal("b", shape=4)),
            observed=rng.poisson(40, 10),
        )
    )
    assert (
        "because there are few values for each parameter"
        in acss.check(model, **QUICK).conditioned_on
    )


def test_sizes_come_from_plain_draws_where_a_chain_keeps_the_outliers(rng):
    y = rng.negative_binomial(0.4, 0.4 / 6.4, 300)
    z = rng.normal(size=300)
    model = model_of(
        lambda: pm.Poisson("y", pm.math.exp(pm.Normal("a", 0, 5) + pm.Normal("b") * z), observed=y)
    )
    with pytest.warns(acss.AcssWarning, match="could not shake off"):
        report = acss.check(model, **QUICK | {"n_copies": 99})
    ratio = number_in(report.table.loc["dispersion", "size"])
    assert ratio == pytest.approx(y.var() / y.mean(), rel=0.2)
    assert report.table.loc["outliers", "pvalue"] == 0.01
