"""Densities that loop over time, and long series."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from scipy import signal

import acss_ppl as acss
from acss_ppl.conditioning.samplers.coordinates import Coordinates
from acss_ppl.conditioning.samplers.lockstep import ask, in_lockstep
from acss_ppl.conditioning.samplers.pymc_nuts import PymcEngine
from acss_ppl.engine.tape.loops import has_loop
from acss_ppl.model.likelihood.likelihood import Likelihood
from tests.helpers import interpreted, model_of

Y, U = np.random.default_rng(0).normal(size=(2, 11))


def _scan(step, sequences, starts, *fixed):
    return pytensor.scan(step, sequences, starts, list(fixed), return_updates=False)


def _generated():
    def dist(rho, size):
        def step(last, rho):
            value = pm.Normal.dist(rho * pt.tanh(last), 1 + rho**2)
            return value, collect_default_updates([value])

        return pytensor.scan(step, None, [pt.zeros(())], [rho], n_steps=Y.size)[0]

    pm.CustomDist("y", pm.Normal("a"), dist=dist, observed=Y)


def _with_errors(step):
    def logp(y, a):
        errors = _scan(step, [y], [pt.zeros(()) + 0.5], a.ravel()[0])
        return pm.logp(pm.Normal.dist(), errors)

    return lambda: pm.CustomDist("y", pm.Normal("a"), logp=logp, observed=Y)


def _with_mean(step, starts):
    return lambda: pm.Normal(
        "y", _scan(step, [pt.constant(U)], starts, pm.Normal("a"))[-1], observed=Y
    )


ONE = pt.ones(())
# Each declaration, and whether its loop must stay.
SERIES = {
    "drawn by a scan": (_generated, False),
    "moving average": (_with_errors(lambda y, last, a: y - a * last), False),
    "varying pull": (_with_errors(lambda y, last, a: -(last + 1) / (2 + y**2) * a + y), False),
    "one state feeds another": (
        _with_mean(lambda u, s, t, a: (a * s + t**2, t / 2 + u, s * t), [ONE, ONE, None]),
        False,
    ),
    "two states feed each other": (
        _with_mean(lambda u, s, t, a: (a * t + u, s / 2), [ONE, ONE]),
        True,
    ),
    "nonlinear": (_with_errors(lambda y, last, a: y - a * pt.tanh(last)), True),
    "GARCH, two series": (
        lambda: pm.GARCH11(
            "y", 1.0, 0.2, pm.Beta("a", 2, 2) * np.array([1, 0.5]), 1.0, observed=np.stack([Y, U])
        ),
        False,
    ),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_density_loses_its_loop_where_it_can_and_keeps_its_value(name):
    declare, stays = SERIES[name]
    model = model_of(declare)
    likelihood = Likelihood(model)
    theirs = interpreted(model, model.observedlogp)
    assert has_loop(likelihood.rows) == stays
    for theta in (-0.7, 0.0, 0.4):
        (rows,) = likelihood.rows(theta=np.array([theta]), x=likelihood.observed)
        assert rows.sum() == pytest.approx(theirs({model.value_vars[0].name: theta}), rel=1e-7)


def test_runs_in_lockstep_share_calls_and_get_their_own_answers():
    sizes = []

    def doubled(points):
        sizes.append(len(points))
        return [2 * points]

    def doubling(times):
        return lambda: [float(ask(np.array(times + k))[0]) for k in range(times)]

    assert in_lockstep([doubling(3), doubling(0), doubling(1)], doubled) == [[6, 8, 10], [], [2]]
    assert sizes == [2, 1, 1]
    with pytest.raises(ZeroDivisionError):
        in_lockstep([doubling(2), doubling(5)], lambda points: 1 / 0)


def test_nuts_takes_the_same_steps_in_lockstep_as_alone(rng):
    model = model_of(lambda: pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("s"), observed=Y))
    engine = PymcEngine(Coordinates(acss.condition(model, random_seed=1).conditioned.target))
    z = rng.normal(size=(3, Y.size)) / 3
    together = engine._in_lockstep(z, 0.1, 4, np.random.default_rng(1))
    for start, (end, _), stream in zip(z, together, np.random.default_rng(1).spawn(3), strict=True):
        assert np.all(end != start)
        np.testing.assert_allclose(end, engine._transition(start, 0.1, 4, stream)[0])


@pytest.mark.parametrize("poles", [[1.0], [0.95], [-0.8], [0.9, 0.8]], ids=str)
def test_long_series_get_coordinates_that_are_nearly_independent(poles, rng):
    lags = -np.poly(poles)[1:]
    y = signal.lfilter([1], np.poly(poles), rng.normal(size=(2, 300)))
    start = pm.Normal.dist(0, 1, shape=(2, lags.size))
    model = model_of(lambda: pm.AR("y", lags, pm.HalfNormal("s"), init_dist=start, observed=y))
    density = acss.condition(model, random_seed=1).conditioned.target
    coordinates, x = Coordinates(density), density.simulate(rng, 20)
    z = coordinates.from_data(x)
    np.testing.assert_allclose(coordinates.to_data(z), x, atol=1e-8)
    assert abs(np.corrcoef(z[:, 1:].ravel(), z[:, :-1].ravel())[0, 1]) < 0.6
    tape, step = coordinates.log_density(density.factors.guide_with_gradient), 1e-6 * z[1]
    (above, _), (_, gradient), (below, _) = (tape(z=z[0] + k * step) for k in (1, 0, -1))
    assert gradient @ step == pytest.approx((above - below) / 2, rel=1e-4)


def test_bessel_functions_are_differentiated_twice(rng):
    y = rng.vonmises(0.5, 3, 40)
    model = model_of(lambda: pm.VonMises("y", pm.Normal("mu"), pm.HalfNormal("k", 9), observed=y))
    assert 1.5 < acss.condition(model, random_seed=1).theta_hat["k"] < 6
