"""Short runs of the oracle test. `make validate` runs long ones."""

import pytest

from validation.cases import ESTIMATORS, KERNELS
from validation.oracle import FALSE_ALARM_RATE, oracle_ranks, uniformity_pvalue

WEIGHTED = {"scheme": "weighted", "n_copies": 50}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_passes_with_its_constraint_mostly_active(name):
    ranks, on_a_face = oracle_ranks(ESTIMATORS[name], 40, n_copies=4)
    assert uniformity_pvalue(ranks) > FALSE_ALARM_RATE
    assert on_a_face > 0.5 or name in ("MLE", "MAP")


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_and_scheme_passes(name):
    case, options = KERNELS[name]
    ranks, _ = oracle_ranks(case, 25 if "PyMC" in name else 50, **{"n_copies": 4} | options)
    assert uniformity_pvalue(ranks) > FALSE_ALARM_RATE


def test_the_determinant_is_needed():
    whole, damaged = (
        oracle_ranks(ESTIMATORS["MLE"], 1000, damage, **WEIGHTED)[0]
        for damage in ("nothing", "no determinant")
    )
    assert uniformity_pvalue(damaged) < FALSE_ALARM_RATE < uniformity_pvalue(whole)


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
    assert (
        uniformity_pvalue(oracle_ranks(ESTIMATORS[name], 100, damage, **WEIGHTED)[0])
        < FALSE_ALARM_RATE
    )
