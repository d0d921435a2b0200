import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import acss_ppl as acss
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.independence.generalized.method import as_target
from tests.helpers import assert_equal_up_to_a_constant, interpreted, model_of
from validation.oracle import FALSE_ALARM_RATE, uniform_ranks, uniformity_pvalue

N = 12
Z = np.random.default_rng(0).normal(size=(N, 2))
MEAN = 1 + Z @ [0.5, -0.3]
CHANCE, RATE = 1 / (1 + np.exp(-MEAN)), np.exp(MEAN)
X = np.random.default_rng(1).normal(MEAN, 0.8)
CORRELATED = 0.6 ** np.abs(np.arange(N)[:, None] - np.arange(N))


def _ordinary(covariance=None):
    def declare():
        mean = pt.dot(Z, pm.Normal("beta", shape=2))
        return (
            pm.Normal("x", mean, 0.8, observed=X)
            if covariance is None
            else pm.MvNormal("x", mean, covariance, observed=X)
        )

    return acss.OrdinaryACSS(model_of(declare), sigma=3)


GAUSSIAN = {
    "ordinary": _ordinary,
    "ordinary, correlated": lambda: _ordinary(CORRELATED),
    "Gaussian aCSS": lambda: acss.GaussianACSS(Z, "least_squares", sigma=0.7, x_scale=0.8),
    "additive": lambda: acss.Additive(Z, n_knots=2, sigma=3, x_scale=0.8),
    "data splitting": lambda: acss.DataSplitting(Z, "least_squares", share=0.5, x_scale=0.8),
    "co-sufficient": lambda: acss.CoSufficient(Z, x_scale=0.8),
}


def _moments_of(model):
    """Exact, for a model whose log density is quadratic and whose x is linear in its free variable."""
    name, points = model.value_vars[0].name, np.vstack([np.zeros(N), np.eye(N)])
    gradient, data = (
        interpreted(model, graph)
        for graph in (model.dlogp(), model.replace_rvs_by_values([model["x"]])[0])
    )
    slopes, values = (
        np.array([function({name: point}) for point in points]) for function in (gradient, data)
    )
    covariance, linear = np.linalg.inv(slopes[0] - slopes[1:]), (values[1:] - values[0]).T
    return values[0] + linear @ covariance @ slopes[0], linear @ covariance @ linear.T


@pytest.mark.parametrize("name", GAUSSIAN)
@pytest.mark.filterwarnings("ignore:The noise is")
def test_a_closed_forms_moments_are_those_of_its_emitted_model(name, rng):
    conditional = acss.condition_on(X, GAUSSIAN[name](), random_seed=1)
    mean, covariance = _moments_of(conditional.model)
    for weights in rng.normal(size=(N * N, N)):  # Enough directions to fix every entry.
        distribution = conditional.conditioned.target.linear(weights)
        assert (distribution.mean(), distribution.var()) == pytest.approx(
            (weights @ mean, weights @ covariance @ weights), abs=1e-8
        )
    copies = conditional.sample(20_000, random_seed=1, progressbar=False)
    assert copies.sampler == "exact"
    np.testing.assert_allclose(copies["x"].mean(axis=0), mean, atol=5 / np.sqrt(20_000))
    np.testing.assert_allclose(np.cov(copies["x"].T), covariance, atol=7 / np.sqrt(20_000))


def test_the_sphere_has_the_moments_of_its_emitted_model():
    conditional = acss.condition_on(X, acss.CoSufficient(Z), random_seed=1)
    with pytensor.config.change_flags(cxx=""):
        emitted = pm.draw(conditional.model["x"], 3000, random_seed=1, mode="FAST_COMPILE")
    assert np.isfinite([conditional.logp(x) for x in emitted[:5]]).all()
    distribution, values = (
        conditional.conditioned.target.linear(np.arange(N, dtype=float)),
        emitted @ np.arange(N),
    )
    assert values.mean() == pytest.approx(
        distribution.mean(), abs=4 * distribution.std() / np.sqrt(3000)
    )
    assert values.var() == pytest.approx(distribution.var(), rel=4 * np.sqrt(2 / 3000))


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_additive_counts_are_drawn_from_their_emitted_model(family, rng):
    z = rng.normal(size=(40, 1))
    x = rng.binomial(1, 0.5, 40) if family == "bernoulli" else rng.poisson(30, 40)
    conditional = acss.condition_on(x, acss.Additive(z, family, n_knots=2), random_seed=1)
    logp, values = (
        interpreted(conditional.model, conditional.model.logp()),
        np.arange(2 if family == "bernoulli" else 90),
    )
    data = [np.append(value, x[1:]) for value in values]
    emitted = np.array([logp({"x": item}) for item in data])
    assert_equal_up_to_a_constant([conditional.logp(item) for item in data], emitted)
    chances = np.exp(emitted - emitted.max()) / np.exp(emitted - emitted.max()).sum()
    mean, variance = chances @ values, chances @ values**2 - (chances @ values) ** 2
    drawn = conditional.sample(20_000, random_seed=1, progressbar=False)["x"][:, 0]
    assert drawn.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 20_000))
    error = np.sqrt((chances @ (values - mean) ** 4 - variance**2) / 20_000)
    assert np.mean((drawn - mean) ** 2) == pytest.approx(variance, abs=4 * error)


def _normal(rng):
    return rng.normal(MEAN, 0.8)


ORACLES = {name: (GAUSSIAN[name], _normal, MEAN) for name in list(GAUSSIAN)[2:]} | {
    "co-sufficient, unknown variance": (lambda: acss.CoSufficient(Z), _normal, MEAN),
    "additive Bernoulli": (
        lambda: acss.Additive(Z, "bernoulli", sigma=2),
        lambda rng: rng.binomial(1, CHANCE),
        CHANCE,
    ),
    "additive Poisson": (
        lambda: acss.Additive(Z, "poisson", sigma=5),
        lambda rng: rng.poisson(RATE),
        RATE,
    ),
}


def _varying(simulate, rng):
    """A constant x is refused, and a few Bernoulli draws are constant."""
    while np.ptp(x := simulate(rng)) == 0:
        pass
    return x


def _oracle_pvalue(name, forget_the_release=False):
    make, simulate, mean = ORACLES[name]
    method, ranks = make(), []
    for rng in np.random.default_rng(0).spawn(600):
        x = simulate(rng)
        if np.ptp(x) > 0:
            released = method.release(x, rng)
            noisy = released.values if released.values.size == N else np.zeros(N)
            used = method.release(_varying(simulate, rng), rng) if forget_the_release else released
            target = as_target(method.conditional(used, {"mean": mean, "x_scale": 0.8}), x, rng)

            def statistics(data, noisy=noisy):
                return np.array(
                    [
                        data @ Z[:, 0],
                        data[:, 0],
                        data.var(axis=1),
                        ((data - noisy) ** 2).sum(axis=1),
                    ]
                )

            ranks.append(uniform_ranks(target, statistics, SamplingOptions(19), rng))
    return uniformity_pvalue(np.array(ranks))


@pytest.mark.parametrize("name", ORACLES)
@pytest.mark.slow
def test_each_form_passes_the_oracle_test(name):
    assert _oracle_pvalue(name) > FALSE_ALARM_RATE


@pytest.mark.parametrize("name", ORACLES)
@pytest.mark.slow
def test_the_oracle_test_fails_on_copies_conditioned_on_something_else(name):
    assert _oracle_pvalue(name, forget_the_release=True) < FALSE_ALARM_RATE
