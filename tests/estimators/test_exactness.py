"""Short runs of the exactness test. `make validate` runs long ones."""

import pytest

from validation.exactness import CASES, exactness_ranks
from validation.oracle import FALSE_ALARM_RATE, uniformity_pvalue


@pytest.mark.parametrize("name", CASES)
def test_ranks_are_uniform_given_a_true_draw(name):
    for ranks in exactness_ranks(name, 25, n_copies=4):
        assert ranks.size == 0 or uniformity_pvalue(ranks) > FALSE_ALARM_RATE / 2


@pytest.mark.parametrize("damage", ["no gradient factor", "posterior mean"])
def test_the_gradient_factor_and_a_true_draw_are_both_needed(damage):
    assert uniformity_pvalue(exactness_ranks("varying slopes", 30, damage)[0]) < FALSE_ALARM_RATE
