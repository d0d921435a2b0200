"""Thousands of parameters."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest

import acss_ppl as acss
from acss_ppl.conditioning.estimators.posterior import PosteriorProblem
from acss_ppl.workflow.choosing import pose
from tests.helpers import QUICK, model_of


def _effects(prior, n_groups, rows_per_group, rng):
    group = np.arange(n_groups).repeat(rows_per_group)
    y = rng.normal(rng.normal(size=n_groups)[group], 0.5)
    return model_of(lambda: pm.Normal("y", prior(n_groups)[group], 0.5, observed=y))


@pytest.mark.parametrize(
    ("prior", "n_groups", "is_drawn"),
    [
        (lambda n: pm.Normal("u", shape=n), 999, False),
        (lambda n: pm.Normal("u", shape=n), 1000, True),
        (lambda n: pm.Flat("u", shape=n), 1000, False),
    ],
)
def test_from_a_thousand_on_the_default_is_a_draw(prior, n_groups, is_drawn, rng):
    problem = pose(_effects(prior, n_groups, 12, rng), None, None)
    assert isinstance(problem, PosteriorProblem) == is_drawn


def test_a_check_never_holds_a_square_matrix_of_them(rng):
    d = 6000
    model = _effects(lambda n: pm.Normal("u", 0, pm.HalfNormal("tau"), shape=n), d, 1, rng)
    tracemalloc.start()
    try:
        report = acss.check(model, **QUICK)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "u: tails" in report.table.index
    assert peak < 8 * d * d / 2
