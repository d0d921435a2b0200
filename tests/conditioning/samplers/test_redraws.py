"""Many independent rows."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.samplers import tails
from acss_ppl.conditioning.samplers.metropolis import RowDensity, RowMetropolis
from acss_ppl.model.likelihood.likelihood import Likelihood
from tests.helpers import QUICK, copies_of, gof, model_of, normal_model, poisson_model
from validation.supported import ORDERED


def _pair(y):
    return pm.MvNormal("y", pm.Normal("mu") * np.ones(2), np.eye(2), observed=y)


# A declaration, its data, and each entry's distribution given the fit.
DISTRIBUTIONS = {
    "normal": (
        lambda y: pm.Normal("y", pm.Normal("mu"), 1, observed=y),
        stats.norm(),
        lambda mu: stats.norm(mu),
    ),
    "counts": (
        lambda y: pm.Poisson("y", pm.LogNormal("mu", 3), observed=y),
        stats.poisson(20),
        stats.poisson,
    ),
    "positive": (
        lambda y: pm.Gamma("y", pm.LogNormal("mu"), 1, observed=y),
        stats.gamma(2),
        stats.gamma,
    ),
    "shares": (
        lambda y: pm.Beta("y", pm.LogNormal("mu"), 2, observed=y),
        stats.beta(3, 2),
        lambda a: stats.beta(a, 2),
    ),
    "pairs": (_pair, stats.multivariate_normal(np.zeros(2)), lambda mu: stats.norm(mu)),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_steps_in_the_tails_leave_the_density_as_it_is(name, rng, monkeypatch):
    """With noise so large that the score is free, the density is the fitted model's own."""
    monkeypatch.setattr(tails, "TAIL", 0.7)  # So that most values take steps,
    monkeypatch.setattr(tails, "GROSS", 0.5 - np.log(50))  # and many rows count as gross.
    declare, truth, distribution_at = DISTRIBUTIONS[name]
    y = truth.rvs(50, random_state=rng)
    conditional = acss.condition(model_of(lambda: declare(y)), random_seed=1)
    fit, distribution = (
        conditional.conditioned.target.fit,
        distribution_at(conditional.theta_hat["mu"]),
    )
    density = FittedDensity(replace(fit, whitener=1e-9 * fit.whitener), y.ravel() * 1.0, rng)
    start, rows = density.simulate(rng, 400), RowDensity(density)
    steps = RowMetropolis(rows, [], with_terms=False, at_each_end=tails.TailSteps(rows))
    x = steps(steps(start, rng)[0], rng)[0]
    assert np.mean(x != start) > 0.3
    shares = rng.uniform(distribution.cdf(x - (name == "counts")), distribution.cdf(x)).ravel()
    assert stats.kstest(shares, "uniform").pvalue > 2e-4


def test_the_default_kernel_follows_the_size_alone_and_nuts_stays_available(rng):
    y = rng.normal(size=1000)
    assert copies_of(normal_model(y[:999]), n_copies=2).sampler == "stan"
    assert copies_of(normal_model(y)).sampler == "metropolis"
    assert copies_of(normal_model(y), n_copies=2, sampler="stan").sampler == "stan"


@pytest.mark.parametrize(("n", "size"), [(1000, 8), (1000, 50), (20_000, 50)])
def test_one_outlier_is_found(n, size, rng):
    y = np.append(rng.normal(size=n - 1), size)
    assert gof(normal_model(y), np.max, alternative="greater", n_copies=199).pvalue <= 0.01


@pytest.mark.parametrize(
    "declare",
    [
        lambda rng: normal_model(np.append(rng.normal(size=20_000), -50)),
        lambda rng: poisson_model(np.append(rng.poisson(3, 20_000), 90)),
        lambda rng: model_of(
            lambda: pm.LogNormal(
                "y",
                pm.Normal("mu"),
                pm.HalfNormal("sigma"),
                observed=np.exp(np.append(rng.normal(size=20_000), 50)),
            )
        ),
    ],
    ids=["normal", "counts", "lognormal"],
)
def test_check_names_one_outlier_among_many_rows(declare, rng):
    report = acss.check(declare(rng), **QUICK | {"n_copies": 39})
    assert report.pvalue <= 0.05
    assert report.table.loc["outliers", "where"].split()[1].rstrip(",") == "20000"


def test_the_cores_do_not_change_long_chains(rng):
    model = normal_model(rng.normal(size=9000))
    one, two = (copies_of(model, n_copies=3, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(one["y"], two["y"])
    assert one.diagnose().r_hat == two.diagnose().r_hat


@pytest.mark.parametrize("errors_away", [0, 1])
def test_a_solve_on_many_rows_stops_early_only_where_it_would_end(errors_away, rng):
    density = acss.condition(normal_model(rng.normal(size=8000)), random_seed=1).conditioned.target
    fit, x = density.fit, density.simulate(rng, 10)
    tilt = fit.gradient - density.factors.score(x=x)[0]
    # This much more noise moves each minimum by so many standard errors.
    tilt += errors_away * np.linalg.cholesky(fit.goal.metric)[:, 0]
    objective = fit.problem.objective(x, tilt)
    ends = np.array([fit.problem.solve(objective[[k]]).point.theta for k in range(len(x))])
    np.testing.assert_allclose(fit.goal.distance(ends), errors_away, atol=0.1)
    assert np.all(fit.problem.returns_to(objective, fit.solution, fit.goal) == (errors_away == 0))


def _ordinal(z, y):
    cuts = pm.Normal("cuts", shape=2, transform=ORDERED, initval=[-1, 1])
    pm.OrderedLogistic("y", pm.Normal("b") * z, cuts, observed=np.digitize(y, [0.5, 1.5]))


def _grouped_gamma(z, y):
    rate = pt.exp(
        pm.Normal("a", shape=3)[np.arange(z.size) % 3]
        + pt.dot(z[:, None] ** [1, 2], pm.Normal("b", shape=2))
    )
    pm.Gamma("y", pm.LogNormal("shape"), rate, observed=y)


@pytest.mark.parametrize("declare", [_ordinal, _grouped_gamma])
def test_a_thinned_loss_is_that_of_every_kth_row(declare, rng):
    z, y = rng.normal(size=4001), rng.exponential(size=4001)
    few, entries = Likelihood(model_of(lambda: declare(z, y))).loss(priors=True).thinned
    assert entries.tolist() == list(range(0, 4001, 4))
    direct = Likelihood(model_of(lambda: declare(z[::4], y[::4])))
    theta, x = rng.normal(size=(1, direct.start.size)) / 5, direct.observed[None]
    np.testing.assert_allclose(
        few.value_and_score(theta, x)[1], direct.loss(priors=True).value_and_score(theta, x)[1]
    )


def test_rows_that_are_sorted_by_their_response_still_forget_it(rng):
    group = np.repeat(np.arange(24), 70)
    z = rng.normal(size=(24, 6))[group]
    y = 1 * (np.arange(1680) % 70 < 35 + 12 * rng.choice([-1, 1], 24)[group])
    model = model_of(lambda: pm.Bernoulli("y", logit_p=z @ pm.Normal("b", shape=6), observed=y))
    copies = copies_of(model)["y"]
    gaps, observed_gaps = (
        np.reshape(values, (-1, 24, 70)).mean(axis=2) - 0.5 for values in (copies, y)
    )
    left = observed_gaps[0] - z[::70] @ np.linalg.lstsq(z[::70], observed_gaps[0])[0]
    assert gaps.mean(axis=0) @ left / (left @ left) < 0.3
