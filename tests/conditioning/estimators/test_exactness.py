"""Short runs of the exactness test. `make validate` runs long ones."""

import pytest

from validation.exactness import CASES, run_exactness


@pytest.mark.parametrize("name", CASES)
def test_ranks_are_uniform_given_a_true_draw(name):
    assert run_exactness(name, 25, n_copies=4).faults == []


@pytest.mark.slow
def test_ranks_are_uniform_given_our_own_draw_of_labels():
    assert run_exactness("mixture labels", 40, with_own_draw=True).faults == []
