import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from models import hierarchical
from tests.helpers import copies_of, gof, model_of, normal_model, poisson_model
from validation.supported import REAL, Z

# Gross misfit may also be reported as slow mixing; what counts here is that it is found.
finds_misfit = pytest.mark.filterwarnings("ignore:The copies mix poorly")


def _positive(family, y):
    return model_of(lambda: family("y", pm.HalfNormal("a", 50), pm.HalfNormal("b", 50), observed=y))


FAMILIES = {
    "normal": (normal_model, lambda rng: rng.normal(10, 1, 100)),
    "gamma": (lambda y: _positive(pm.Gamma, y), lambda rng: rng.gamma(4, 1, 100)),
    "Weibull": (lambda y: _positive(pm.Weibull, y), lambda rng: rng.weibull(3, 100)),
}


@finds_misfit
@pytest.mark.parametrize("family", FAMILIES)
def test_an_outlier_and_two_modes_are_detected(family, rng):
    declare, simulate = FAMILIES[family]
    y = simulate(rng)
    y[0] = y.mean() + 10 * y.std()
    assert gof(declare(y), np.max, alternative="greater", n_copies=199).pvalue <= 0.01
    two_modes = rng.normal(np.repeat([5, 12], 50), 0.5)
    assert gof(declare(two_modes), stats.kurtosis, alternative="less", n_copies=199).pvalue <= 0.01


@pytest.mark.parametrize("family", FAMILIES)
def test_the_units_of_the_data_do_not_matter_to_the_mle(family, rng):
    declare, simulate = FAMILIES[family]
    y = simulate(rng)
    results = [
        gof(declare(unit * y), stats.skew, estimator=acss.MLE(), n_copies=99)
        for unit in (1, 1e6, 1e-6)
    ]
    assert np.ptp([result.pvalue for result in results]) <= results[0].monte_carlo_error


def test_one_large_count_is_detected(rng):
    model = poisson_model(np.append(rng.poisson(3, 99), 40))
    assert gof(model, np.max, alternative="greater", n_copies=499).pvalue <= 0.01


@finds_misfit
@pytest.mark.parametrize("mean", [15, 5000])
def test_fifteenfold_overdispersion_is_detected(mean, rng):
    z = np.column_stack([np.ones(100), rng.normal(size=100)])
    y = rng.negative_binomial(mean * np.exp(0.05 * z[:, 1]) / 14, 1 / 15)
    model = model_of(
        lambda: pm.Poisson("y", pt.exp(pt.dot(z, pm.Normal("beta", 0, 10, shape=2))), observed=y)
    )
    for statistic in (np.max, "dispersion"):
        assert gof(model, statistic, alternative="greater", n_copies=499).pvalue <= 0.01


@pytest.mark.parametrize("centred", [True, False])
def test_random_slopes_are_detected_under_random_intercepts(centred, rng):
    model = hierarchical.declare(hierarchical.simulate(rng, slope_sd=1.5), centred)
    assert gof(model, hierarchical.statistic, alternative="greater", n_copies=99).pvalue <= 0.01


@pytest.mark.parametrize(
    ("centred", "message"), [(False, "almost no freedom"), (True, "say little about each group")]
)
def test_eight_schools_get_no_bare_pvalue(centred, message):
    effects, errors = np.array(
        [[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float
    )

    def declare():
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = (
            pm.Normal("theta", mu, tau, shape=8)
            if centred
            else mu + tau * pm.Normal("offset", shape=8)
        )
        pm.Normal("y", theta, errors, observed=effects)

    with pytest.warns(acss.AcssWarning, match=message):
        assert "Warning" in str(gof(model_of(declare), np.max, estimator=acss.MAP()))


def test_one_call_is_the_three_steps():
    model = normal_model(REAL)
    np.testing.assert_array_equal(
        gof(model, np.max).null_distribution, copies_of(model).test(np.max).null_distribution
    )


def test_copies_beyond_the_memory_limit_stream_through_the_statistic():
    kept, streamed = (
        gof(normal_model(REAL), "skew", n_copies=99, max_memory=limit) for limit in (1e9, 1e3)
    )
    assert streamed.copies is None
    assert streamed.pvalue == kept.pvalue
    np.testing.assert_allclose(streamed.null_distribution, kept.null_distribution)


@pytest.mark.parametrize(
    "option",
    [
        {"alternative": "bigger"},
        {"noise": 0},
        {"sigma": np.nan},
        {"noise": 1, "sigma": 1},
        {"n_copies": 0},
        {"n_copies": 9.5},
        {"sampler": "nuts"},
        {"scheme": "star"},
        {"proposal": "model"},
        {"cores": 0},
        {"random_seed": -1},
        {"var_names": ["x"]},
        {"estimator": acss.MLE},
        {"max_memory": 0},
        {"groups": Z[:5, 0]},
        {"posterior": 3},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        gof(normal_model(REAL), "skew", **option)
