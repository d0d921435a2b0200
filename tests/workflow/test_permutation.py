"""An exact test of validity: let another data set play the data, and every number must follow it.

The rules are made while the true data are in place, so anything that they took from those shows.
"""

import copy
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import special

import acss_ppl as acss
from acss_ppl.checks.context import Given
from acss_ppl.checks.ranks import joint_values, rank
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.samplers.run import SamplingOptions, start_run
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.results.accumulators import BatteryAccumulator
from acss_ppl.workflow.choosing import SamplerPolicy, choose
from acss_ppl.workflow.compare import best_fits, gains, read_rival
from tests.helpers import model_of
from validation.oracle import FALSE_ALARM_RATE, uniformity_pvalue
from validation.refitting import ranks_in_check
from validation.sabotage import SABOTAGES

N, COUNT = 48, 24
_rng = np.random.default_rng(0)
X, Z, NOISE = _rng.normal(size=(3, N))
GROUP, TIME = np.arange(N) % 8, np.arange(N)
GIVEN = Given({"x": X, "z": Z}, TIME % 6, TIME, np.c_[X, Z])


def line(extra):
    mean = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * X
    return mean + pm.Normal("c", 0, 3) * Z if extra else mean


def effects():
    return pm.Normal("u", 0, pm.LogNormal("tau", 0, 0.5), shape=8)[GROUP]


def walk():
    return pm.GaussianRandomWalk(
        "w", sigma=pm.LogNormal("q", -1, 0.3), init_dist=pm.Normal.dist(), shape=N
    )


def scale():
    return pm.LogNormal("s")


def ordinal(extra):
    cuts = pm.Normal("cuts", [-1, 1], 2, transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic(
        "y", line(extra), cuts, observed=np.digitize(X + 2 * NOISE, [-1, 1]), compute_p=False
    )


MODELS = {
    "a chain, normal": lambda e: pm.Normal("y", line(e), scale(), observed=X + NOISE),
    "a chain, yes or no": lambda e: pm.Bernoulli("y", logit_p=line(e), observed=X + 2 * NOISE > 0),
    "a chain, ordinal": ordinal,
    "a chain, censored": lambda e: pm.Censored(
        "y", pm.LogNormal.dist(line(e), scale()), None, 3.0, observed=np.exp(X + NOISE).clip(max=3)
    ),
    "angles": lambda e: pm.VonMises("y", line(e), 4 * scale(), observed=np.arctan(X + NOISE)),
    "a kink": lambda e: pm.Laplace("y", line(e), scale(), observed=X + NOISE),
    "a change point": lambda e: pm.Normal(
        "y",
        line(e) + 2 * (pm.DiscreteUniform("k", 5, 40) > TIME),
        scale(),
        observed=NOISE + 2 * (TIME < 20),
    ),
    "group effects": lambda e: pm.Normal(
        "y", line(e) + effects(), scale(), observed=NOISE + Z[GROUP]
    ),
    "counts in groups": lambda e: pm.Poisson(
        "y", pm.math.exp(line(e) + effects()), observed=np.rint(np.exp(1 + Z[GROUP] + NOISE / 3))
    ),
    "a latent walk": lambda e: pm.Normal(
        "y", line(e) + walk(), scale(), observed=NOISE + Z.cumsum() / 3
    ),
}


def simulator():
    model = acss.Simulated({"y": X + NOISE}, lambda draw, rng: {"y": rng.normal(draw["b"] * X)})
    return read(model, posterior={"b": 1 + special.ndtri(np.arange(0.5, 200) * 0.618034 % 1) / 7})


def data_and_copies(model):
    """The target, and the data and copies, each with its own θ if it has one."""
    target = choose(model, None, SamplerPolicy.ALWAYS, GIVEN).condition(NoiseSetting(), 1).target
    run = start_run(target, SamplingOptions(COUNT - 1, cores=1), np.random.default_rng(1))
    (batch,) = run.batches
    starts = [np.vstack([target.theta, start]) for start in batch.starts]
    return target, [np.vstack([target.observed, batch.x]), *starts]


def pvalues_of_check(target, sets, order):
    """Statistics by data sets, back in the first order; the last row is the joint test's."""
    first, *rest = np.split(order, [1, 7])
    reference_set = target.reference_set
    if not first[0]:
        assert np.array_equal(reference_set.batches[0]().x, sets[0][:1])
    else:
        reference_set = replace(
            reference_set, batches=reference_set.batches_for(*(arrays[first] for arrays in sets))
        )
    accumulator = BatteryAccumulator(reference_set, reference_set.context().given(GIVEN))
    for part in rest:
        accumulator.add(*(arrays[part] for arrays in sets))
    rankings = [
        row.ranking
        for row in accumulator.rows(np.full(COUNT, 1 / COUNT)) + accumulator.latent_rows()
    ]
    joint = rank(joint_values(rankings), "greater")
    gaps = [
        (ranking.values - ranking.values.mean()) / (ranking.values.std() + 1e-9)
        for ranking in rankings
    ]
    values = np.vstack(
        [accumulator.kept().summary.T, *gaps, *(ranking.pvalues for ranking in (*rankings, joint))]
    )
    return values[:, np.argsort(order)]


def asymmetry(values_in):
    orders = np.arange(COUNT), np.roll(np.arange(COUNT), 5)[::-1]
    first, second = map(values_in, orders)
    return np.abs(first - second).max()


def of_check(name):
    model = simulator() if name == "a simulator" else read(model_of(lambda: MODELS[name](False)))
    target, sets = data_and_copies(model)
    return asymmetry(lambda order: pvalues_of_check(target, sets, order))


def of_compare(name):
    model, wider = read(model_of(lambda: MODELS[name](False))), model_of(lambda: MODELS[name](True))
    (target, (x, *_)), rival = data_and_copies(model), read_rival(model, wider, None, None, 0)

    def values_in(order):
        other = copy.copy(target)
        other.observed = x[order[0]]
        return gains(best_fits(other, rival), x[order], rival.order)[0][np.argsort(order)]

    return asymmetry(lambda order: (values := values_in(order)) - values.mean())


ROUND_OFF = 1e-4


@pytest.mark.parametrize("name", [*MODELS, "a simulator"])
def test_every_refit_statistic_and_pvalue_of_check_follows_its_data_set(name):
    assert of_check(name) < ROUND_OFF


@pytest.mark.parametrize("name", MODELS)
def test_every_gain_of_compare_follows_its_data_set(name):
    assert of_compare(name) < ROUND_OFF


@pytest.mark.parametrize(
    ("sabotage", "test"),
    [
        ("the first of a batch is refitted longer", of_check),
        ("the first of a batch is refitted longer", of_compare),
        ("a regression on the copies alone", of_check),
        ("a regression on the copies alone", of_compare),
    ],
)
def test_a_rule_that_singles_out_the_data_is_caught(sabotage, test):
    with SABOTAGES[sabotage].of_code():
        assert test("group effects") > 10 * ROUND_OFF


@pytest.mark.parametrize(
    "sabotage", ["nothing", "levels drawn too narrow", "levels drawn without their data"]
)
def test_new_levels_and_their_data_are_like_the_draws_own(sabotage):
    with SABOTAGES[sabotage].of_code():
        ranks = ranks_in_check("normal groups", 30, "θ")
    assert (uniformity_pvalue(ranks) > FALSE_ALARM_RATE) == (sabotage == "nothing")
