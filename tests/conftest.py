import gc
import os
from unittest import mock

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run on every core already.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib.pyplot as plt
import numba
import numpy as np
import pytest
from hypothesis import settings

# skglm would spend minutes compiling for problems that plain Python solves at once.
with mock.patch.object(numba.config, "DISABLE_JIT", 1):
    import skglm

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Else every full collection walks through all the imported libraries.


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def no_jit(monkeypatch):
    """For tests that call skglm, which compiles its classes on first use."""
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.setattr(skglm.penalties.separable, "bool_", np.bool_)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
