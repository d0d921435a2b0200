"""NumPy's warnings about our arithmetic stay inside, and those about the user's get out."""

import warnings

import numpy as np
import pymc as pm
import pytest

import acss_ppl as acss
from acss_ppl.base.parallel import ordered_map, quiet_arithmetic, users_arithmetic
from tests.helpers import QUICK, gof, model_of, normal_model
from validation.supported import POSITIVE, REAL


def overflowing():
    return model_of(
        lambda: pm.LogNormal(
            "y", pm.Uniform("m", 0, 500), pm.Uniform("s", 0, 500), observed=3000 * POSITIVE
        )
    )


def test_no_warning_escapes_from_a_model_that_overflows_at_its_start():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        report = acss.check(overflowing(), **QUICK)
        assert "joint p = " in str(report)
        report.plot()
        report.copies.test("skew")
        report.copies.diagnose()
        acss.condition(overflowing(), random_seed=1).sample(**QUICK)
    assert np.geterr()["invalid"] == "warn"


@pytest.mark.parametrize("holds_gil", [False, True])
def test_workers_are_quiet_too_except_in_a_function_of_the_users(holds_gil):
    def states(_):
        with users_arithmetic():
            users = np.geterr()["divide"]
        return np.geterr()["divide"], users

    with np.errstate(divide="raise"), quiet_arithmetic(), quiet_arithmetic():
        assert set(ordered_map(states, range(3), 2, holds_gil=holds_gil)) == {("ignore", "raise")}


def careless(values):
    return np.where(values > 0, np.sqrt(values), values)


def test_a_users_statistic_keeps_its_warnings():
    with pytest.warns(RuntimeWarning, match="sqrt"):
        gof(normal_model(REAL - REAL.mean()), lambda y: careless(y).max())


def test_a_users_simulator_keeps_its_warnings():
    model = acss.Simulated(
        observed={"y": REAL}, simulate=lambda draw, rng: {"y": careless(rng.normal(size=REAL.size))}
    )
    posterior = {"mu": np.random.default_rng(0).normal(size=200)}
    with pytest.warns(RuntimeWarning, match="sqrt"):
        gof(model, np.max, posterior=posterior)
