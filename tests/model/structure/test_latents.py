"""The default estimator, and what is latent, follow from a model's structure."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import acss_ppl as acss
from acss_ppl.conditioning.estimators.posterior import PosteriorProblem
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.workflow.choosing import pose
from tests.helpers import model_of
from validation.supported import COUNT, LEVEL, ORDERED, POSITIVE, REAL, N, Z, eta, scale

TIME, GROUP = np.arange(float(N)), np.arange(N) % 6


def normal(mean):
    pm.Normal("y", mean, scale("sigma"), observed=REAL)


def z(shape=6):
    return pm.Normal("z", shape=shape)


def _nested():
    upper = pm.Normal("upper", 0, scale(), shape=6)
    normal(
        pm.Normal("lower", upper[np.arange(12) % 6], scale("inner"), shape=12)[np.arange(N) % 12]
    )


def _lkj():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))[0]
    normal(pt.sum((root @ z((2, 6))).T[GROUP] * Z, axis=1))


def _soft_sum_to_zero():
    effects = pm.Normal("u", 0, scale(), shape=6)
    pm.Potential("sum", -100 * effects.sum() ** 2)
    normal(effects[GROUP])


def _ordinal():
    cuts = pm.Normal("cuts", shape=2, transform=ORDERED, initval=[-1, 1])
    pm.OrderedLogistic("y", (scale() * z())[GROUP], cuts, observed=LEVEL)


# Each with the levels that are tested, and those that name groups.
LATENT = {
    "centred": (lambda: normal(pm.Normal("u", 0, scale(), shape=6)[GROUP]), ["u"], ["u"]),
    "non-centred": (lambda: normal(z()[GROUP] * scale()), ["z"], ["z"]),
    "indicator matrix": (lambda: normal(np.eye(6)[GROUP] @ (z() * scale())), ["z"], ["z"]),
    "nested": (_nested, ["upper", "lower"], ["lower"]),
    "correlated slopes": (_lkj, ["z"], ["z"]),
    "ordinal": (_ordinal, ["z"], ["z"]),
    "zero sum": (lambda: normal(pm.ZeroSumNormal("u", scale(), shape=6)[GROUP]), ["u"], []),
    "summed steps": (lambda: normal(pt.cumsum(scale() * z(N))), ["z"], []),
    "spline weights": (lambda: normal(np.cos(np.outer(TIME, range(6))) @ (scale() * z())), [], []),
    "shaped by a Potential": (_soft_sum_to_zero, [], ["u"]),
    "many unpooled effects": (lambda: normal(z(20)[np.arange(N) % 20]), [], ["z"]),
}


@pytest.mark.parametrize("name", LATENT)
def test_latent_variables_are_found_with_their_groups(name):
    declare, tested, grouped = LATENT[name]
    hierarchy = pose(model_of(declare), None, None).hierarchy
    assert (hierarchy.tested, list(hierarchy.groupings)) == (tested, grouped)
    for grouping in hierarchy.groupings.values():
        assert grouping.group_of_row.tolist() == (np.arange(N) % len(grouping.places)).tolist()


def _two_means(is_early, size=1.0):
    means = pm.Normal("means", size, size, shape=2)
    pm.Normal("y", pt.switch(is_early, means[0], means[1]), size * scale(), observed=size * REAL)


IRREGULAR = {
    "discrete parameter": lambda: _two_means(pm.DiscreteUniform("k", 0, N) > TIME),
    "jumps": lambda: _two_means(pm.Uniform("k", 0, N) > TIME),
    "'y' jumps": lambda: _two_means(pm.Uniform("k", 1900, 1960) > 1900 + TIME, 1e4),
    "jumps as": lambda: _two_means(pm.Normal("k", 0, 1000) > 500 + TIME),
    "jumps as a": lambda: normal(pm.Normal("b") * pt.floor(TIME / scale())),
    "at a change point": lambda: normal(pm.Normal("b") * pt.sign(TIME - pm.Normal("k", 30, 9))),
    "has a kink": lambda: pm.Laplace("y", eta(), scale(), observed=1e6 * POSITIVE),
    "support of 'y' depends": lambda: pm.Uniform("y", 0, scale(), observed=POSITIVE),
    "depends on a parameter": lambda: pm.Pareto(
        "y", scale(), pm.HalfNormal("m", 0.01), observed=POSITIVE
    ),
}


@pytest.mark.parametrize("message", IRREGULAR)
def test_a_likelihood_that_is_not_smooth_gets_a_draw_and_map_refuses_it(message):
    model = model_of(IRREGULAR[message])
    assert isinstance(pose(model, None, None), PosteriorProblem)
    with pytest.raises(acss.ModelError, match=f"{message}.*Posterior"):
        acss.condition(model, estimator=acss.MAP())


PLAIN = {
    "a few fixed effects": lambda: normal(pm.Normal("b", 0, 5, shape=6)[GROUP]),
    "a lasso": lambda: normal(np.cos(np.outer(TIME, range(N))) @ pm.Laplace("b", 0, 1, shape=N)),
    "a limiting formula": lambda: pm.NegativeBinomial(
        "y", mu=pt.exp(eta()), alpha=scale(), observed=COUNT
    ),
    "a family that turns normal": lambda: pm.ExGaussian(
        "y", mu=eta(), sigma=scale(), nu=scale("nu"), observed=REAL
    ),
    "a smooth change": lambda: normal(pm.Normal("b") * pt.sigmoid(TIME - pm.Uniform("k", 0, N))),
}


@pytest.mark.parametrize("name", PLAIN)
def test_other_models_keep_their_mode(name):
    assert not isinstance(pose(model_of(PLAIN[name]), None, None), PosteriorProblem)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_a_walk_keeps_its_first_value_unless_that_follows_an_effect_that_is_drawn_anew(
    is_pooled, rng
):
    def declare():
        centres = pm.Normal("a", 0, pm.LogNormal("tau", 2) if is_pooled else 7, shape=6)
        first = pm.Normal.dist(centres, 0.1)
        walks = pm.GaussianRandomWalk("w", sigma=pm.HalfNormal("q"), init_dist=first, shape=(6, 4))
        pm.Normal("y", walks, observed=np.zeros((6, 4)))

    likelihood = Likelihood(model_of(declare), as_declared=None)
    hierarchy = Hierarchy(likelihood)
    thetas = hierarchy.redraw(hierarchy.tested, likelihood.start, rng, 50)
    centres, firsts = (
        thetas[:, likelihood.parameter(name).indices[::step]] for name, step in (("a", 1), ("w", 4))
    )
    assert np.abs(firsts - centres).max() < 0.6
    assert (np.ptp(firsts) > 1e-9) == is_pooled
