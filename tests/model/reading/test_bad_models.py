import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import acss_ppl as acss
from tests.helpers import gof, model_of
from validation.supported import COUNT, POSITIVE, REAL, VECTORS, Z, eta, scale


def _potential_on_the_data():
    pm.Potential("tilt", pm.Normal("y", pm.Normal("mu"), 1, observed=REAL).sum())


def _response_as_predictor():
    seen = pm.Data("seen", REAL)
    pm.Normal("y", pm.Normal("b") * pt.roll(seen, 1), 1, observed=seen)


def _shifted(value, shift):
    return -pt.log(value - shift) - pt.log(value - shift) ** 2 / 2


def _with_nan(values):
    return np.where(np.arange(len(values)) == 5, np.nan, values)


NEED_A_DRAW = {
    "'k' is a discrete parameter": lambda: pm.Normal("y", pm.Poisson("k", 3), 1, observed=REAL),
    "support of 'age' depends": lambda: pm.CustomDist(
        "age", pm.Normal("shift"), logp=_shifted, observed=POSITIVE + 5
    ),
    "'y' has a kink": lambda: pm.Laplace("y", eta(), scale(), observed=REAL),
    "Laplace prior of 'beta' is a lasso only": lambda: pm.Normal(
        "y", pt.dot(Z, pm.Laplace("beta", 0, scale(), shape=2)), 1, observed=REAL
    ),
}
REFUSED = {
    "likelihood is the Potential 'fit'": lambda: pm.Potential(
        "fit", -pt.sum((REAL - pm.Normal("mu")) ** 2)
    ),
    "predictor 'dose' has 1 missing.*row 5": lambda: pm.Normal(
        "y", pm.Normal("b") * pt.as_tensor(_with_nan(REAL), name="dose"), observed=POSITIVE
    ),
    "A predictor has 1 missing": lambda: pm.Normal(
        "y", pm.Normal("b") * _with_nan(REAL), observed=_with_nan(POSITIVE)
    ),
    "overflow.*32 bits": lambda: pm.Poisson(
        "y", scale(), observed=(COUNT + 3 * 10**9).astype(np.int32)
    ),
    "no observed variable": lambda: pm.Normal("mu"),
    "no free parameter": lambda: pm.Normal("y", 0, 1, observed=REAL),
    "'y' has 1 infinite": lambda: pm.Normal("y", eta(), 1, observed=np.append(REAL[1:], np.inf)),
    "'y' has .* outside the support.*-1": lambda: pm.Gamma(
        "y", scale(), 1, observed=np.append(POSITIVE, -1)
    ),
    "'y' has 1 value.* outside the support.*11": lambda: pm.Binomial(
        "y", 10, pm.Beta("p", 1, 1), observed=[1, 11]
    ),
    "cannot identify 'a', 'b'": lambda: pm.Normal(
        "y", pm.Flat("a") + pm.Flat("b"), scale(), observed=REAL
    ),
    "cannot identify 'c', 'd'": lambda: pm.Normal(
        "y", pm.Flat("c", initval=1) * pm.Flat("d", initval=1), 1, observed=REAL
    ),
    "Potential 'tilt' depends on the tested data": _potential_on_the_data,
    "'y' read the data of the same or of later rows": _response_as_predictor,
    "'y' has missing values inside": lambda: pm.MvNormal(
        "y", pm.Normal("mu", shape=2), np.eye(2), observed=np.where(VECTORS > 2, np.nan, VECTORS)
    ),
    "'time' is not normalised: its logp grows without limit": lambda: pm.CustomDist(
        "time",
        scale(),
        logp=lambda t, rate: pt.log(rate) * (COUNT > 1) - rate * t,
        observed=POSITIVE,
    ),
    "mask that depends on the data.*Nor can it be simulated": lambda: pm.CustomDist(
        "y", scale(), logp=lambda v, s: -s * v[v > 1].sum() * pt.ones_like(v), observed=POSITIVE
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_model_that_cannot_be_tested_is_refused_by_name(message):
    with pytest.raises(acss.ModelError, match=message):
        acss.condition(model_of(REFUSED[message]))


@pytest.mark.parametrize("message", NEED_A_DRAW)
def test_a_model_that_has_no_smooth_mode_is_refused_by_map(message):
    with pytest.raises(acss.ModelError, match=f"{message}.*Posterior"):
        acss.condition(model_of(NEED_A_DRAW[message]), estimator=acss.MAP())


@pytest.mark.parametrize("size", [{"n_copies": 10**9}, {"n_replicates": 10**9}])
def test_a_size_that_cannot_be_served_is_refused_at_once(size):
    with pytest.raises(ValueError, match=f"{next(iter(size))} can be at most"):
        acss.calibrate(model_of(lambda: pm.Normal("y", eta(), observed=REAL)), **size)


def test_something_that_is_no_model_is_refused():
    with pytest.raises(TypeError, match="PyMC or a Bambi model"):
        acss.condition(REAL)


def test_a_custom_density_that_its_draws_do_not_follow_is_refused():
    def declare():
        pm.CustomDist(
            "y",
            scale(),
            logp=lambda v, rate: pm.logp(pm.Poisson.dist(rate), v),
            random=lambda rate, rng, size: rng.poisson(2 * rate, size),
            dtype="int64",
            observed=COUNT,
        )

    with pytest.raises(acss.ModelError, match="do not match its logp"):
        gof(model_of(declare), np.max)
