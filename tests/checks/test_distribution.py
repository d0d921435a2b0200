"""Beside fitted effects, `distribution` reads the residuals' shape and not the pull of a prior."""

from dataclasses import replace

import numpy as np
import pytest

from acss_ppl.checks.battery.distribution import Distribution
from acss_ppl.checks.ranks import distances
from tests.checks.test_where import N_ROWS, residuals_of, response_with

RESPONSE = replace(response_with(), has_fitted_effects=True)
STANDARD_ERROR = N_ROWS**-0.5


def values_of(residuals):
    return Distribution(RESPONSE)(residuals_of(RESPONSE, residuals))


@pytest.fixture
def centred(rng):
    """Residuals whose mean the fit takes up, but for a little pull."""
    residuals = rng.normal(size=(100, N_ROWS))
    pulls = 0.3 * STANDARD_ERROR * rng.normal(size=(100, 1))
    return residuals - residuals.mean(axis=1, keepdims=True) + pulls


def test_a_stronger_pull_on_the_data_hardly_moves_it(centred):
    before = values_of(centred)
    centred[0] += 2 * STANDARD_ERROR  # It adds about 2 to A², whose spread is then 0.2.
    assert abs(values_of(centred)[0] - before[0]) < before.std()


def test_a_wrong_shape_is_still_found(centred, rng):
    centred[0] = rng.uniform(-1, 1, N_ROWS) * np.sqrt(3)
    assert distances(values_of(centred), "greater")[0] > 10


def test_a_shift_is_still_found_where_nothing_fits_the_mean(rng):
    residuals = rng.normal(size=(100, N_ROWS))
    residuals[0] += 8 * STANDARD_ERROR
    assert distances(values_of(residuals), "greater")[0] > 10
