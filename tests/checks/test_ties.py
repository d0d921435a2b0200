"""Round-off decides no rank."""

import numpy as np
import pymc as pm
import pytest

import acss_ppl as acss
from acss_ppl.checks.ranks import weights_of
from acss_ppl.checks.response import standardise
from acss_ppl.model.residuals.quantiles import LARGE
from acss_ppl.results.accumulators import BatteryAccumulator
from tests.helpers import QUICK, gof, model_of

ARM = np.arange(LARGE) % 2
DISCRETE = {
    "yes or no": lambda mean, y: pm.Bernoulli("y", logit_p=mean, observed=y % 2),
    "counts": lambda mean, y: pm.Poisson("y", pm.math.exp(mean), observed=y),
    "grades": lambda mean, y: pm.OrderedLogistic(
        "y", eta=mean, cutpoints=np.array([-1.0, 1.0]), observed=y % 3, compute_p=False
    ),
}


@pytest.mark.parametrize("kind", DISCRETE)
def test_many_discrete_rows_in_another_order_tie_in_every_statistic(kind, rng):
    y = rng.poisson(1, LARGE)
    model = model_of(lambda: DISCRETE[kind](pm.Normal("a") + pm.Normal("b") * ARM, y))
    conditioned = acss.condition(model, random_seed=1).conditioned
    shuffled = np.tile(conditioned.observed, (9, 1))
    for arm in (0, 1):
        shuffled[:, arm::2] = rng.permuted(shuffled[:, arm::2], axis=1)
    accumulator = BatteryAccumulator(conditioned.reference_set, conditioned.context())
    accumulator.add(shuffled)
    accumulator.add(conditioned.target.reference[:10])
    rows = {row.label: row for row in accumulator.rows(weights_of(np.zeros(19)))}
    assert {"tails", "skew"} <= set(rows)
    assert [label for label, row in rows.items() if np.ptp(row.ranking.values[:10])] == []


def few(size):
    def declare():
        p = pm.Beta("p", 2, 2)
        pm.Binomial("few", 12, p, observed=[5, 7, 6, 4][:size])
        pm.Binomial("many", 12, p, observed=[4, 5, 6, 7, 8] * 4)

    return model_of(declare)


@pytest.mark.parametrize(
    ("size", "shapes"), [(1, set()), (2, set()), (3, {"skew"}), (4, {"skew", "tails"})]
)
def test_too_few_values_have_no_skew_or_tails(size, shapes):
    conditioned = acss.condition(few(size), random_seed=1).conditioned
    labels = {
        entry.label
        for entry in BatteryAccumulator(conditioned.reference_set, conditioned.context())._entries
    }
    assert {name for name in ("skew", "tails") if f"few: {name}" in labels} == shapes


def test_the_skew_of_one_value_cannot_be_asked_for():
    with pytest.raises(ValueError, match="needs at least 3 values, and 'few' has 1"):
        gof(few(1), "few: skew")
    with pytest.raises(ValueError, match="needs at least 4 values"):
        acss.check(few(2), statistics=["few: tails"], **QUICK)


def test_equal_values_are_not_standardised_into_a_pattern():
    assert not standardise(np.array([[0.3, 0.1 + 0.2, 0.3], [0.1, 0.1, 0.1]])).any()
