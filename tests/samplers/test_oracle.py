"""Short runs of the oracle test. `make validate` runs long ones."""

import numpy as np
import pytest

from acss_ppl.density.fitted import FittedDensity
from acss_ppl.samplers.run import SamplingOptions, start_run
from validation.cases import ESTIMATORS, FEW_ROWS, KERNELS, SEVERAL_MODES
from validation.oracle import (
    DAMAGE,
    FALSE_ALARM_RATE,
    oracle_ranks,
    solver_returns,
    uniformity_pvalue,
)

WEIGHTED = {"scheme": "weighted", "n_copies": 50}
MAIN = ("Stan NUTS", "Metropolis, continuous", "redraws, continuous", "weighted, from the model")


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_every_estimator_passes_with_its_constraint_mostly_active(name):
    ranks, on_a_face = oracle_ranks(ESTIMATORS[name], 25, n_copies=4)
    assert uniformity_pvalue(ranks) > FALSE_ALARM_RATE
    assert on_a_face > 0.5 or name in ("MLE", "MAP")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in MAIN)) for name in KERNELS]
)
def test_every_kernel_and_scheme_passes(name):
    case, options = KERNELS[name]
    is_costly = any(word in name for word in ("PyMC", "long series", "4,000 rows"))
    ranks, _ = oracle_ranks(case, 15 if is_costly else 30, **{"n_copies": 4} | options)
    assert uniformity_pvalue(ranks) > FALSE_ALARM_RATE


@pytest.mark.parametrize("damage", ["nothing", "no determinant"])
@pytest.mark.slow
def test_the_density_passes_a_run_that_fails_without_the_determinant(damage):
    ranks, _ = oracle_ranks(FEW_ROWS, 400, damage, **WEIGHTED)
    assert (uniformity_pvalue(ranks) > FALSE_ALARM_RATE) == (damage == "nothing")


@pytest.mark.parametrize("scheme", ["hub-and-spoke", "weighted"])
def test_only_copies_whose_own_fit_is_the_datas_count(scheme):
    problem, lost = SEVERAL_MODES.problem(), {"nothing": 0, "no fresh solve": 0}
    for rng in np.random.default_rng(0).spawn(10):
        x, fit = SEVERAL_MODES.fit(problem, rng)
        for damage in lost if fit.failure is None else ():
            density = FittedDensity(DAMAGE[damage](fit), x, rng)
            for batch in start_run(
                density, SamplingOptions(30, scheme=scheme, cores=1), rng
            ).batches:
                counts = batch.stats.get("log_weight", 0) > -20
                lost[damage] += np.sum(counts & ~solver_returns(fit, batch.x))
    assert lost["nothing"] == 0 < lost["no fresh solve"]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("MLE", "no gradient factor"),
        ("MAP", "no gradient factor"),
        ("trimmed", "no bounds"),
        ("quantile", "no bounds"),
    ],
)
@pytest.mark.slow
def test_the_other_factors_are_needed(name, damage):
    ranks, _ = oracle_ranks(ESTIMATORS[name], 100, damage, n_copies=9)
    assert uniformity_pvalue(ranks) < FALSE_ALARM_RATE
