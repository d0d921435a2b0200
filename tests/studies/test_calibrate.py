import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import acss_ppl as acss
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
    rare = study(simulator=lambda rng: rng.poisson(0.01, 60), estimator=acss.MLE())
    assert 0 < rare.failure_rate <= np.mean(rare.pvalues == 1)


@pytest.mark.slow
def test_local_workers_give_the_serial_numbers(serial, monkeypatch):
    monkeypatch.setattr("acss_ppl.base.parallel._SECONDS_TO_REPAY_WORKERS", 0)
    np.testing.assert_array_equal(study(cores=2).pvalues, serial)


def test_an_interrupted_study_resumes_without_losing_or_repeating_a_replicate(
    serial, tmp_path, monkeypatch
):
    from acss_ppl.studies.replicate import Study

    ran, run, path = [], Study.run, tmp_path / "study.json"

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


def test_a_checkpoint_of_format_one_opens_and_refuses_another_study(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data" / "checkpoint-format-1.json", tmp_path)
    saved = Path(path).read_text()
    expected = [
        replicate[0]["pvalues"][0] for replicate in json.loads(saved)["replicates"].values()
    ]
    assert study(checkpoint=path, n_replicates=3).pvalues.tolist() == expected
    for change in (
        {"n_copies": 9},
        {"random_seed": 2},
        {"statistic": np.max},
        {"simulator": lambda rng: rng.poisson(9, 60)},
    ):
        with pytest.raises(ValueError, match="belongs to another study"):
            study(checkpoint=path, **change)
    assert Path(path).read_text() == saved


def test_a_checkpoint_knows_groups_that_differ_only_at_the_end(tmp_path):
    options = {"checkpoint": tmp_path / "study.json", "n_replicates": 1}
    study("group_means", groups=np.arange(60) // 30, **options)
    with pytest.raises(ValueError, match="belongs to another study"):
        study("group_means", groups=np.append(np.arange(59) // 30, 0), **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [("my notes", "not a checkpoint"), ('{"acss_checkpoint_version": 99}', "newer")],
)
def test_a_file_that_is_no_checkpoint_is_not_overwritten(text, message, tmp_path):
    (tmp_path / "file").write_text(text)
    with pytest.raises(ValueError, match=message):
        study(checkpoint=tmp_path / "file")
    assert (tmp_path / "file").read_text() == text


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_numbers(serial, tmp_path):
    from distributed import Client, LocalCluster

    home, marker = os.getpid(), str(tmp_path / "killed")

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
