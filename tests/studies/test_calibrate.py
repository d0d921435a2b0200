"""`calibrate` measures rates, with the same numbers wherever it runs."""

import json
import os
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import acss_ppl as acss
from acss_ppl.base.errors import NoVerdict
from acss_ppl.studies.replicate import Study
from tests.helpers import poisson_model
from validation.supported import COUNT

OPTIONS = {"n_copies": 19, "random_seed": 1, "progressbar": False, "alternative": "greater"}


def study(statistic=np.var, **options):
    return acss.calibrate(
        poisson_model(COUNT), statistic, **{"n_replicates": 24, "cores": 1} | OPTIONS | options
    )


@pytest.fixture(scope="module")
def serial():
    return study().pvalues


def test_level_and_power(serial):
    assert serial.shape == (24,)
    assert np.sum(serial <= 0.05) <= 6  # A calibrated test exceeds this once in 7,000.
    power = study(simulator=lambda rng: rng.negative_binomial(1, 0.2, 60))
    assert (power.rejection_rate(0.05), power.failure_rate) == (1, 0)
    assert power.summary().loc[0, "low"] == pytest.approx(0.862, abs=1e-3)
    assert power.plot().get_xlabel() == "level"


def test_a_sweep_shares_its_data_and_adds_axes(serial):
    sweep = study([np.var, "zeros"], noise=[0.25, 1.0], n_replicates=6)
    assert sweep.pvalues.shape == (2, 2, 6)
    np.testing.assert_array_equal(sweep.pvalues[0, 0], serial[:6])
    assert sweep.plot().get_xlabel() == "noise"


def test_failed_fits_count_as_p_one():
    """Half the data sets are perfectly separated, and have no maximum of the likelihood."""
    x = np.linspace(-1, 1, 30)

    def sometimes_separated(rng):
        return (x > 0) if rng.random() < 0.5 else rng.permutation(x > 0)

    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("slope") * x, observed=np.arange(30) % 2)
    options = {"simulator": sometimes_separated, "estimator": acss.MLE(), "n_replicates": 12}
    separated = acss.calibrate(model, np.sum, cores=1, **OPTIONS | options)
    assert 0 < separated.failure_rate <= np.mean(separated.pvalues == 1)
    assert separated.summary().loc[0, "failed_fits"] == separated.failure_rate


@pytest.mark.slow
def test_local_workers_give_the_serial_numbers(serial, monkeypatch):
    monkeypatch.setattr("acss_ppl.base.parallel._SECONDS_TO_REPAY_WORKERS", 0)
    np.testing.assert_array_equal(study(cores=2).pvalues, serial)


def test_an_interrupted_study_resumes_without_losing_or_repeating_a_replicate(
    serial, tmp_path, monkeypatch
):
    ran = []
    run = Study.run
    path = tmp_path / "study.json"

    def counted(self, number):
        if number == 10 and not path.with_suffix(".stopped").exists():
            path.with_suffix(".stopped").touch()
            raise KeyboardInterrupt
        ran.append(number)
        return run(self, number)

    monkeypatch.setattr(Study, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        study(checkpoint=path)
    np.testing.assert_array_equal(study(checkpoint=path, random_seed=None).pvalues, serial)
    assert ran == list(range(24))


@pytest.fixture
def no_verdict_if_odd(monkeypatch):
    """Withhold the verdict for each data set whose sum is odd."""
    warnings = acss.Copies.warnings.fget

    def with_a_reason(copies):
        is_odd = copies.observed["y"].sum() % 2
        return (*warnings(copies), *([NoVerdict("The sum is odd.")] if is_odd else []))

    monkeypatch.setattr(acss.Copies, "warnings", property(with_a_reason))


def test_no_verdict_is_a_failure_and_neither_a_pass_nor_a_rejection(no_verdict_if_odd, tmp_path):
    """Every data set is far too spread out, so each verdict is a rejection."""
    options = {
        "simulator": lambda rng: rng.negative_binomial(1, 0.2, 60),
        "checkpoint": tmp_path / "study.json",
        "n_replicates": 12,
    }
    for _ in ("run", "read from the checkpoint"):
        with pytest.warns(acss.AcssWarning, match="of 12 replicates gave no verdict.*sum is odd"):
            power = study(**options)
        n_without = np.isnan(power.pvalues).sum()
        row = power.summary().iloc[0]
        assert 0 < n_without < 12
        assert power.rejection_rate() == row["rejection_rate"] == 1
        assert power.failure_rate == row["no_verdict"] == n_without / 12
        assert row["low"] == pytest.approx((12 - n_without) / (12 - n_without + 1.96**2), abs=1e-3)
        assert str(power).startswith(f"{n_without} of 12 replicates gave no verdict")
    assert len(power.plot().lines[-1].get_xdata()) == 2 + 12 - n_without
    json.loads(options["checkpoint"].read_text(), parse_constant=pytest.fail)


def test_a_study_with_no_verdict_at_all_has_no_rate(no_verdict_if_odd):
    with pytest.warns(acss.AcssWarning, match="2 of 2 replicates"):
        nothing = study(simulator=lambda rng: np.append(2 * rng.poisson(3, 59), 1), n_replicates=2)
    assert np.isnan(nothing.rejection_rate()) and nothing.failure_rate == 1
    with pytest.raises(ValueError, match="no p-values to plot"):
        nothing.plot()


def test_a_study_at_the_fit_to_placeholders_is_refused():
    with pytest.raises(acss.ModelError, match=r"is constant.*simulator="):
        acss.calibrate(poisson_model(np.ones(20, int)), np.var, **OPTIONS)


def test_a_study_that_would_reuse_one_posterior_is_refused(rng):
    model = acss.Simulated({"y": COUNT}, lambda draw, rng: {"y": rng.poisson(draw["rate"], 60)})
    draws = {"rate": rng.gamma(COUNT.sum(), 1 / 60, 400)}
    with pytest.raises(acss.ModelError, match="needs posterior= as a function"):
        acss.calibrate(model, np.var, posterior=draws, **OPTIONS)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_numbers(serial, tmp_path):
    from distributed import Client, LocalCluster

    home = os.getpid()
    marker = str(tmp_path / "killed")

    def variance(y):
        """The first worker to get here dies in the middle of its replicate."""
        if os.getpid() != home:
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
                os._exit(1)
            except FileExistsError:
                pass
        return np.var(y)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        on_dask = study(variance, client=client)
    assert Path(marker).exists()
    np.testing.assert_array_equal(on_dask.pvalues, serial)
