"""A prior that conflicts with the data is named, and no other."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import acss_ppl as acss
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.refit.priors import lifted_fits
from acss_ppl.model.structure.hierarchy import Hierarchy
from tests.helpers import QUICK, model_of, normal_model

X = np.random.default_rng(1).normal(size=100)
NOISE = np.random.default_rng(2).normal(size=100)
GROUP = np.arange(40) % 10


def warnings_of(declare):
    with pytest.warns(acss.AcssWarning) as caught:
        acss.condition(model_of(declare), random_seed=1, cores=1)
    return [str(each.message) for each in caught]


def test_for_a_normal_mean_the_conflict_is_the_squared_prior_predictive_z(rng):
    y = NOISE + 3
    likelihood = Likelihood(model_of(lambda: pm.Normal("y", pm.Normal("m", 1, 0.2), 1, observed=y)))
    pilot = likelihood.simulator.at(likelihood.start)(rng, 40)
    lifted = lifted_fits(Hierarchy(likelihood), likelihood.start, y, pilot)
    assert lifted.conflict == pytest.approx((y.mean() - 1) ** 2 / (0.2**2 + 0.01), rel=1e-3)
    assert lifted.thetas[0] == pytest.approx(y.mean(), abs=1e-3)
    assert lifted.lost == pytest.approx(50 * (y.mean() - lifted.mode) ** 2, rel=1e-2)


@pytest.mark.parametrize(
    "effects",
    [
        lambda mu, tau: pm.Normal("u", mu, tau, shape=10),
        lambda mu, tau: mu + pm.Normal("u", 0, tau, shape=10),
        lambda mu, tau: mu + tau * pm.Normal("u", shape=10),
    ],
)
def test_a_far_mean_of_ten_groups_is_named_however_the_effects_are_written(effects, rng):
    y = rng.normal(rng.normal(1, 0.5, 10)[GROUP])

    def declare():
        mean = effects(pm.Normal("mu", 4, 0.3), pm.HalfNormal("tau", 1))[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)

    (text,) = warnings_of(declare)
    assert "The priors hold 'mu'" in text
    assert float(text.split("not near ")[1].split(". ")[0]) == pytest.approx(y.mean(), abs=0.02)


@pytest.mark.parametrize(
    ("prior", "spread"),
    [(lambda: pm.HalfNormal("tau", 0.2), 3), (lambda: pm.LogNormal("tau", 2, 0.2), 0)],
)
def test_a_prior_for_the_groups_spread_is_named_on_either_side(prior, spread, rng):
    y = rng.normal(rng.normal(0, spread, 10)[GROUP], 0.5)

    def declare():
        mean = pm.Normal("mu", 0, 5) + prior() * pm.Normal("z", shape=10)[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)

    assert any("The priors hold 'tau'" in text for text in warnings_of(declare))


def test_one_coefficient_among_several_is_named_by_its_label():
    def declare():
        pm.modelcontext(None).add_coord("term", ["one", "dose", "square"])
        mean = np.column_stack([X**0, X + 3, X**2]) @ pm.Normal("b", 0, [50, 1, 1], dims="term")
        pm.Normal("y", mean, pm.HalfNormal("sigma", 20), observed=8 * X + 5 * NOISE)

    (text,) = warnings_of(declare)
    assert "The priors hold 'b[dose]'" in text


@pytest.mark.parametrize(
    ("slope", "scale", "name"),
    [
        (lambda: pm.HalfNormal("b", 2), lambda: pm.HalfNormal("s", 9), "b"),
        (lambda: pm.Normal("b", 0, 9), lambda: pm.Uniform("s", 0, 1), "s"),
    ],
)
def test_a_prior_whose_range_shuts_out_the_data_is_named(slope, scale, name):
    (text,) = warnings_of(lambda: pm.Normal("y", slope() * X, scale(), observed=3 * (NOISE - X)))
    assert f"press {name!r} against the edge" in text


@pytest.mark.parametrize(
    "draw", [lambda rng: rng.standard_cauchy(300), lambda rng: rng.random(3000)]
)
def test_the_usual_prior_for_a_student_t_conflicts_with_neither_heavy_nor_light_tails(draw, rng):
    def declare():
        nu, scale = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("s", 3)
        pm.StudentT("y", nu=nu, mu=pm.Normal("m", 0, 5), sigma=scale, observed=draw(rng))

    assert acss.condition(model_of(declare), random_seed=1).warnings == ()


def test_priors_that_tie_parameters_together_or_are_improper_conflict_with_nothing():
    def declare():
        a, b = pm.Flat("a"), pm.Flat("b")
        pm.Potential("alike", -0.5 * pt.sqr((a - b) / 0.3))
        pm.Normal("y", a + b * X, pm.HalfFlat("s"), observed=20 + 20 * X + NOISE)

    assert acss.condition(model_of(declare), random_seed=1).warnings == ()


@pytest.mark.parametrize("call", [acss.check, lambda m, **k: acss.goodness_of_fit(m, np.max, **k)])
def test_a_warning_points_at_the_users_line(call):
    with pytest.warns(acss.AcssWarning) as caught:
        call(normal_model(1000 + 300 * NOISE[:5] + 5000), **QUICK)
    assert {each.filename for each in caught} == {__file__}
