"""Short runs of the oracle test. `make validate` runs long ones."""

import numpy as np
import pytest

from acss_ppl.conditioning.estimators.problem import Problem
from validation.oracle import run_oracle
from validation.oracle_cases import ESTIMATORS, FEW_ROWS, KERNELS, THINNED

WEIGHTED = {"scheme": "weighted", "n_copies": 50}
MAIN = (
    "Stan NUTS",
    "Stan NUTS, a rate for each row",
    "Metropolis, continuous",
    "redraws, continuous",
    "weighted, from the model",
)


SMOOTH = ("MLE", "MAP")


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in SMOOTH])
@pytest.mark.slow
def test_every_estimator_passes_with_its_constraint_mostly_active(name):
    verdict = run_oracle(ESTIMATORS[name], 25, n_copies=4)
    assert verdict.faults == []
    assert verdict.share_constrained > 0.5


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize(
    ("sabotage", "faults"), [("nothing", []), ("no gradient factor", ["ranks"])]
)
def test_a_smooth_fit_passes_a_run_that_fails_without_the_gradient_factor(name, sabotage, faults):
    """With 25 replicates MAP's run would catch the missing factor only narrowly, if at all."""
    assert run_oracle(ESTIMATORS[name], 100, sabotage, n_copies=4).faults == faults


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in MAIN)) for name in KERNELS]
)
def test_every_kernel_and_scheme_passes(name):
    case, options = KERNELS[name]
    is_costly = any(word in name for word in ("PyMC", "long series", "4,000 rows", "8,200 rows"))
    assert run_oracle(case, 15 if is_costly else 30, **{"n_copies": 4} | options).faults == []


@pytest.mark.parametrize(("sabotage", "faults"), [("nothing", []), ("no determinant", ["ranks"])])
@pytest.mark.slow
def test_the_weights_pass_a_run_that_fails_without_the_determinant(sabotage, faults):
    assert run_oracle(FEW_ROWS, 400, sabotage, **WEIGHTED).faults == faults


def test_a_fresh_solve_from_a_thinned_start_returns_only_where_a_whole_solve_would(rng):
    problem, outcomes = THINNED.problem, []
    for _ in range(4):
        fit = THINNED.fit(rng)[1]
        x = fit.theta + 3 * rng.standard_cauchy((8, 4))
        score = problem.loss.value_and_score(np.tile(fit.theta, (len(x), 1)), x)[1]
        asked = problem.objective(x, fit.gradient - score), fit.solution, fit.goal
        outcomes += problem.returns_to(*asked).tolist()
        assert outcomes[-len(x) :] == Problem.returns_to(problem, *asked).tolist()
    assert 0 < np.mean(outcomes) < 1
