"""The tests of validity can fail: each sabotage is caught, and for the reason that it should be."""

from pathlib import Path

import pytest

from validation.exactness import run_exactness
from validation.oracle import run_oracle
from validation.oracle_cases import ESTIMATORS, KERNELS, SEVERAL_MODES
from validation.sabotage import SABOTAGES

CASES = {name: (case, {}) for name, case in ESTIMATORS.items()} | KERNELS
SLOW = pytest.mark.slow

# The sabotage, the case, the replicates, and the fault that the oracle must find.
BY_THE_ORACLE = [
    pytest.param("no determinant", "Stan NUTS, a rate for each row", 30, "ranks"),
    pytest.param("frozen kernel", "redraws, continuous", 3, "distance"),
    pytest.param("ties not extreme", "exact, known variance", 15, "ranks"),
    pytest.param("no determinant", "Metropolis, a rate for each row", 30, "ranks", marks=SLOW),
    pytest.param("no likelihood", "Stan NUTS, a rate for each row", 40, "ranks", marks=SLOW),
    pytest.param("no bounds", "trimmed", 30, "strays", marks=SLOW),
    pytest.param("no bounds", "quantile", 30, "strays", marks=SLOW),
    pytest.param(
        "spokes that do not reverse a path", "redraws, one short sweep", 60, "ranks", marks=SLOW
    ),
    pytest.param(
        "fresh solves from another start", "Metropolis, thinned starts", 40, "strays", marks=SLOW
    ),
]
# The sabotage, the case, the replicates, and whether our own sampler makes the draw.
GIVEN_A_DRAW = [
    pytest.param("no gradient factor", "varying slopes", 30, False),
    pytest.param("posterior mean", "varying slopes", 30, True),
    pytest.param("labels without their prior", "mixture labels", 20, True, marks=SLOW),
]


@pytest.mark.parametrize(("sabotage", "name", "count", "fault"), BY_THE_ORACLE)
def test_the_oracle_catches(sabotage, name, count, fault):
    case, options = CASES[name]
    assert fault in run_oracle(case, count, sabotage, **{"n_copies": 4} | options).faults


@pytest.mark.parametrize(("sabotage", "name", "count", "with_own_draw"), GIVEN_A_DRAW)
def test_the_exactness_test_catches(sabotage, name, count, with_own_draw):
    assert "ranks" in run_exactness(name, count, sabotage, with_own_draw=with_own_draw).faults


@pytest.mark.parametrize("scheme", ["hub-and-spoke", "weighted"])
def test_only_copies_whose_own_fit_is_the_datas_count(scheme):
    def faults(sabotage):
        return run_oracle(SEVERAL_MODES, 10, sabotage, n_copies=30, scheme=scheme).faults

    assert faults("nothing") == []
    assert "strays" in faults("no fresh solve")


def test_every_sabotage_is_named_by_a_test():
    """The Jacobians and detailed balance, which see finer faults, have theirs beside them."""
    sources = "".join(path.read_text("utf-8") for path in Path(__file__).parent.rglob("test_*.py"))
    assert [name for name in SABOTAGES if f'"{name}"' not in sources] == []
