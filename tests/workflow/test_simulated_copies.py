"""Models that no chain can serve get simulated copies, and the same verdicts."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import acss_ppl as acss
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import Attempt, log_posterior_tape
from acss_ppl.model.posterior.proposals import ByProposals
from tests.helpers import QUICK, copies_of, gof, model_of, normal_model
from validation.oracle import FALSE_ALARM_RATE, uniformity_pvalue
from validation.simulated_copies import CONDITIONERS, ranks_on

RNG = np.random.default_rng(0)
X = RNG.normal(size=60)
Y = RNG.normal(1 + X)


def _purchases():
    def logp(value, rate):
        return pm.logp(pm.Poisson.dist(rate), value[..., 0]) + pm.logp(
            pm.Exponential.dist(rate), value[..., 1]
        )

    def draw(rate, rng, size):
        return np.stack([rng.poisson(rate, size), rng.exponential(1 / rate, size)], axis=-1)

    rate, y = pm.LogNormal("rate"), draw(2.0, np.random.default_rng(0), 60)
    pm.CustomDist("y", rate, logp=logp, random=draw, signature="()->(2)", observed=y)


def _occupancy():
    rng = np.random.default_rng(0)
    seen = rng.random((30, 4)) < 0.5 * (rng.random((30, 1)) < 0.6)
    z = pm.Bernoulli("z", pm.Beta("psi", 1, 1), shape=30, initval=np.ones(30, int))
    pm.Bernoulli("y", z[:, None] * pm.Beta("p", 1, 1), observed=1 * seen)


def _no_gradient():
    t = np.linspace(0.1, 0.6, 60)
    pm.Normal(
        "y", pt.hyp2f1(pm.LogNormal("a", 0.4, 0.3), 2, 2, t), 0.1, observed=(1 - t) ** -1.5 + X / 10
    )


# The reason that the result gives, and what every copy must satisfy.
SIMULATED = {
    "lies on a surface": (
        lambda: pm.Dirichlet(
            "y",
            pm.Gamma("a", 2, 0.5, shape=3),
            observed=np.random.default_rng(0).dirichlet([2, 3, 5], 60),
        ),
        lambda y: np.allclose(y.sum(axis=-1), 1),
    ),
    "holds whole numbers": (_purchases, lambda y: not np.any(y[..., 0] % 1)),
    "holds angles": (
        lambda: pm.VonMises(
            "y",
            pm.Normal("mu", 0, 3),
            pm.HalfNormal("kappa", 5),
            observed=np.random.default_rng(0).vonmises(3, 3, 60),
        ),
        lambda y: np.abs(y).max() <= np.pi,
    ),
    "nearly separated": (
        lambda: pm.Bernoulli(
            "y",
            logit_p=pm.Normal("a", 0, 20) + pm.Normal("b", 0, 20) * X,
            observed=1 * (X + Y / 30 > 0),
        ),
        lambda y: set(y.ravel()) == {0, 1},
    ),
    "lacks a first or a second derivative": (_no_gradient, lambda y: np.isfinite(y).all()),
}


@pytest.mark.parametrize("reason", SIMULATED)
def test_copies_are_simulated_where_no_chain_would_do_and_stay_in_the_support(reason):
    declare, is_possible = SIMULATED[reason]
    report = acss.check(model_of(declare), **QUICK)
    assert report.copies.sampler == "simulated"
    assert reason in report.conditioned_on
    assert is_possible(report.copies["y"])
    assert np.ptp(report.copies["y"], axis=0).any()


def test_a_matrix_with_discrete_states_is_tested_and_its_states_are_named():
    report = acss.check(model_of(_occupancy), **QUICK)
    assert "get no rows, so their own prior was not tested: 'z'" in " ".join(report.lines())
    assert np.ptp(report.copies["y"], axis=0).any()


def test_a_chain_that_is_asked_for_is_used_if_it_can_run_and_refused_if_not():
    assert (
        gof(
            model_of(SIMULATED["holds angles"][0]), np.max, n_rounds=20, sampler="metropolis"
        ).sampler
        == "metropolis"
    )
    with pytest.raises(ValueError, match="no conditional density and no chain"):
        gof(model_of(SIMULATED["lies on a surface"][0]), np.max, sampler="stan")


def test_a_sure_miss_has_a_finite_log_density():
    model = model_of(
        lambda: pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Normal("b") * X, observed=1 * (Y > 1))
    )
    (terms,) = Likelihood(model).rows(theta=np.array([60.0, 0]), x=np.zeros(60))
    np.testing.assert_allclose(terms, -60)


def test_differences_give_the_derivatives_that_pytensor_does():
    exact = Likelihood(normal_model(Y))
    theta, x, loss = np.array([[0.5, 0.2]]), Y[None], exact.differenced().loss(priors=True)
    vars(loss)["_has_score"] = False
    wanted = exact.loss(priors=True)
    np.testing.assert_allclose(loss.at(theta[0], x)[1], wanted.value_and_score(theta, x)[1], 1e-6)
    np.testing.assert_allclose(loss.hessian(theta, x), wanted.hessian(theta, x), 1e-4)


def test_independent_proposals_find_a_skewed_posterior(rng):
    likelihood = Likelihood(
        model_of(lambda: pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=[1, 0]))
    )
    attempt = Attempt(
        log_posterior_tape(likelihood, likelihood.observed), likelihood.observed, 2000, 0.8, 1
    )
    rates = np.exp(ByProposals()(attempt, np.zeros((4, 1)), rng).theta[:, ::10].ravel())
    assert stats.kstest(rates, stats.gamma(2, scale=1 / 3).cdf).pvalue > FALSE_ALARM_RATE


def test_a_minibatch_gives_the_copies_of_the_whole_data():
    def declare(x, y, **options):
        return model_of(
            lambda: pm.Normal("y", pm.Normal("b") * x, pm.HalfNormal("s"), observed=y, **options)
        )

    batched = declare(*pm.Minibatch(X, Y, batch_size=10), total_size=60)
    np.testing.assert_allclose(copies_of(batched)["y"], copies_of(declare(X, Y))["y"], atol=1e-6)


def test_a_model_with_dims_has_the_density_and_labels_of_its_plain_twin():
    with warnings.catch_warnings(action="ignore"):
        import pymc.dims as pmd

    coords, y = {"day": range(30), "shop": ["a", "b"]}, Y.reshape(30, 2)
    with pm.Model(coords=coords) as named:
        mean = pmd.Normal("a", 0, 2, dims="shop") + pmd.Normal("b") * pmd.Data(
            "x", X[:30], dims=("day",)
        )
        data = pmd.as_xtensor(y, dims=("day", "shop"))
        pmd.Normal("y", mean, pmd.HalfNormal("s", 2), observed=data, dims=("day", "shop"))
    with pm.Model(coords=coords) as plain:
        mean = pm.Normal("a", 0, 2, dims="shop") + pm.Normal("b") * pm.Data("x", X[:30])[:, None]
        pm.Normal("y", mean, pm.HalfNormal("s", 2), observed=y, dims=("day", "shop"))
    ours, theirs = (acss.check(model, **QUICK) for model in (named, plain))
    assert ours.fitted["y"].index.equals(theirs.fitted["y"].index)
    np.testing.assert_allclose(ours.fitted["y"], theirs.fitted["y"], atol=0.01)


def test_a_density_that_reads_its_own_past_is_simulated_a_step_at_a_time(rng):
    with pm.Model() as model:
        seen = pm.Data("seen", Y)
        pm.Normal("y", pm.Normal("rho") * pt.concatenate([[0.0], seen[:-1]]), 1, observed=seen)
    copies = gof(model, np.max, n_copies=400, posterior={"rho": np.full(50, 0.8)}).copies["y"]
    assert (
        stats.kstest((copies[:, 1:] - 0.8 * copies[:, :-1]).ravel(), "norm").pvalue
        > FALSE_ALARM_RATE
    )


def test_a_simulator_is_tested_given_its_posterior(rng):
    def simulate(rng, mu, size):
        return rng.normal(mu, 1, size)

    y = np.append(Y[1:] - X[1:], 9)
    model = model_of(
        lambda: pm.Simulator("y", simulate, pm.Normal("mu"), sum_stat="sort", observed=y)
    )
    report = acss.check(model, **QUICK, posterior={"mu": rng.normal(y.mean(), 60**-0.5, 200)})
    assert (report.pvalue, report.table.loc["outliers", "where"]) == (0.05, "row 59")
    assert "posterior is approximate" in " ".join(report.lines())


@pytest.mark.slow
def test_an_ode_is_tested_and_a_wrong_one_is_found(rng):
    t = np.arange(0.5, 5.1, 0.25)
    ode = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], t, n_states=1, n_theta=1, t0=0)
    y = rng.normal(5 * special.expit(2 * (2 - t)), 0.1)
    model = model_of(
        lambda: pm.Normal(
            "y", ode([5.0], [pm.LogNormal("k", -1)])[:, 0], pm.HalfNormal("s"), observed=y
        )
    )
    assert gof(model, "autocorrelation", alternative="greater").pvalue == 0.05


@pytest.mark.slow
@pytest.mark.parametrize("offer", CONDITIONERS)
def test_every_rank_is_uniform_given_a_true_draw(offer):
    assert uniformity_pvalue(ranks_on(offer, 25, "θ")) > FALSE_ALARM_RATE


@pytest.mark.slow
def test_they_are_not_given_the_posterior_mean():
    assert (
        uniformity_pvalue(ranks_on("a density: Dirichlet shares", 25, "posterior mean"))
        < FALSE_ALARM_RATE
    )
