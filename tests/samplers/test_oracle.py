"""Short runs of the oracle test. `make validate` runs long ones."""

import pytest

from validation.cases import ESTIMATORS, FEW_ROWS, KERNELS
from validation.oracle import FALSE_ALARM_RATE, oracle_ranks, uniformity_pvalue

WEIGHTED = {"scheme": "weighted", "n_copies": 50}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_passes_with_its_constraint_mostly_active(name):
    ranks, on_a_face = oracle_ranks(ESTIMATORS[name], 25, n_copies=4)
    assert uniformity_pvalue(ranks) > FALSE_ALARM_RATE
    assert on_a_face > 0.5 or name in ("MLE", "MAP")


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_and_scheme_passes(name):
    case, options = KERNELS[name]
    ranks, _ = oracle_ranks(case, 15 if "PyMC" in name else 30, **{"n_copies": 4} | options)
    assert uniformity_pvalue(ranks) > FALSE_ALARM_RATE


def test_the_determinant_is_needed():
    ranks, _ = oracle_ranks(FEW_ROWS, 400, "no determinant", **WEIGHTED)
    assert uniformity_pvalue(ranks) < FALSE_ALARM_RATE


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("MLE", "no gradient factor"),
        ("MAP", "no gradient factor"),
        ("trimmed", "no bounds"),
        ("quantile", "no bounds"),
    ],
)
def test_the_other_factors_are_needed(name, damage):
    ranks, _ = oracle_ranks(ESTIMATORS[name], 100, damage, n_copies=9)
    assert uniformity_pvalue(ranks) < FALSE_ALARM_RATE
