"""The user's process is as it was after a call, and trouble in a worker is an error."""

import os
import subprocess
import sys
import threading
import time
import warnings

import joblib
import numba.core.caching
import numpy as np
import pytensor
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import acss_ppl as acss
from acss_ppl.base import parallel
from acss_ppl.base.compat import jit, pareto_k
from acss_ppl.base.errors import quietly, warn
from tests.helpers import QUICK, poisson_model
from validation.supported import COUNT

HOME = os.getpid()


def settings():
    threads = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    return threads, pytensor.config.cxx, pytensor.config.traceback__limit


def overlap(work):
    """Runs `work(wait)` on two threads, so that the first to wait is also the first to finish."""
    first_in, second_in, first_done = (threading.Event() for _ in range(3))

    def second():
        first_in.wait(60)
        work(lambda: (second_in.set(), first_done.wait(60)))

    thread = threading.Thread(target=second)
    thread.start()
    work(lambda: (first_in.set(), second_in.wait(60)))
    first_done.set()
    thread.join()


def test_tests_that_overlap_leave_blas_and_pytensor_as_they_were():
    def work(wait):
        def largest(y):
            with pytensor.config.change_flags(cxx="", traceback__limit=1):  # As PyTensor does.
                wait()
            return y.max()

        acss.check(poisson_model(COUNT), [largest], **QUICK)

    with threadpool_limits(2, user_api="blas"):
        before = settings()
        overlap(work)
        assert settings() == before


def test_silencing_a_library_on_one_thread_swallows_no_warning_on_another():
    is_quiet = threading.Event()

    def silence():
        with quietly():
            is_quiet.set()
            time.sleep(0.1)

    thread = threading.Thread(target=silence)
    with pytest.warns(acss.AcssWarning, match="doubt"):
        filters = list(warnings.filters)
        thread.start()
        is_quiet.wait(60)
        warn(["doubt"])
        thread.join()
        assert warnings.filters == filters


def dies_away_from_home(number, home=HOME):
    if os.getpid() != home:
        os._exit(9)
    return number


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")
def test_a_forked_worker_that_dies_is_an_error():
    squares = parallel.ordered_map(lambda k: k**2, range(5), 2, holds_gil=True)
    assert list(squares) == [0, 1, 4, 9, 16]
    with pytest.raises(RuntimeError, match="worker process died"):
        list(parallel.ordered_map(dies_away_from_home, range(4), 2, holds_gil=True))


@pytest.mark.slow
def test_the_users_joblib_settings_do_not_reach_our_workers(monkeypatch):
    monkeypatch.setattr(parallel, "_SECONDS_TO_REPAY_WORKERS", 0)
    for users in ({"backend": "multiprocessing"}, {"backend": "threading", "require": "sharedmem"}):
        with joblib.parallel_config(**users):
            batches = list(parallel.share_out(lambda _: os.getpid(), range(6), 2, None))
        process_ids = {number: pid for batch in batches for number, pid in batch.items()}
        assert [process_ids[number] == HOME for number in range(6)] == [True] * 2 + [False] * 4
    with pytest.raises(RuntimeError, match="worker process died"):
        list(
            parallel.share_out(lambda k, home=HOME: dies_away_from_home(k, home), range(6), 2, None)
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dask_threads_keep_their_settings_and_a_cluster_that_dies_is_an_error(
    monkeypatch, tmp_path
):
    from distributed import Client

    monkeypatch.setattr(parallel, "_SECONDS_WITHOUT_WORKERS", 0)
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        threadpool_limits(2, user_api="blas"),
        Client(
            n_workers=1, threads_per_worker=3, processes=False, protocol="tcp", **local
        ) as client,
    ):
        before = settings()
        acss.calibrate(poisson_model(COUNT), np.var, n_replicates=14, client=client, **QUICK)
        assert settings() == before
        batches = parallel.share_out(lambda _: time.sleep(0.2), range(60), 1, client)
        for _ in range(3):
            next(batches)
        client.cluster.scale(0)
        with pytest.raises(RuntimeError, match="Every worker"):
            list(batches)


def test_a_function_is_compiled_where_there_is_no_folder_for_its_cache(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(lambda k: k + 1)
    assert jit()(lambda k: k + 1)(1) == 2


@pytest.mark.slow
def test_the_package_imports_where_there_is_no_folder_for_a_cache():
    program = (
        "import pymc, numba.core.caching as caching; caching.CacheImpl._locator_classes = []; "
        "import acss_ppl"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_tail_that_cannot_be_fitted_is_never_nan(rng):
    for log_weights in (rng.normal(size=25), 0.05 * rng.poisson(3, 499)):
        assert not np.isnan(pareto_k(log_weights))
