from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

import acss_ppl as acss
from acss_ppl.independence.regression.means import fit_mean
from acss_ppl.independence.regression.sparse import REGRESSIONS
from tests.helpers import QUICK, assert_equal_up_to_a_constant, copies_of, interpreted, normal_model
from validation.independence import additive_pvalue
from validation.supported import REAL, Z


@dataclass
class RoughDistribution:
    centre: np.ndarray

    def logp(self, x):
        return -((x - self.centre) ** 2).sum()

    def start(self, rng):
        return rng.normal(self.centre, 2)


class ExactDistribution(RoughDistribution):
    def draw(self, rng):
        return rng.normal(self.centre, np.sqrt(0.5))


@dataclass
class NoisyMean:
    distribution: type

    def release(self, x, rng):
        return x + rng.normal(size=x.size)

    def estimate(self, released):
        return released.mean()

    def conditional(self, released, estimate):
        return self.distribution((released + estimate) / 2)


@pytest.mark.parametrize(
    ("distribution", "sampler"), [(ExactDistribution, "exact"), (RoughDistribution, "metropolis")]
)
def test_a_users_own_method_is_sampled_and_emitted(distribution, sampler):
    conditional = acss.condition_on(REAL[:6], NoisyMean(distribution), random_seed=1)
    copies, centre = (
        conditional.sample(300, random_seed=1),
        (conditional.g_hat + conditional.theta_hat["theta"]) / 2,
    )
    assert copies.sampler == sampler
    assert (
        stats.kstest((copies["x"] - centre).ravel(), stats.norm(0, np.sqrt(0.5)).cdf).pvalue > 1e-3
    )
    emitted = interpreted(conditional.model, conditional.model.logp())
    assert_equal_up_to_a_constant(
        [emitted({"x": x}) for x in copies["x"][:3]], [conditional.logp(x) for x in copies["x"][:3]]
    )


def test_ordinary_acss_is_an_instance():
    method = acss.OrdinaryACSS(normal_model(REAL))
    assert isinstance(method, acss.Method)
    np.testing.assert_array_equal(
        acss.condition_on(REAL, method, random_seed=1).sample(**QUICK)["y"],
        copies_of(normal_model(REAL))["y"],
    )


def test_a_statistic_that_the_conditioning_fixes_has_p_one_and_a_warning():
    with pytest.warns(acss.AcssWarning, match="fixes the statistic"):
        assert acss.condition_on(REAL, acss.CoSufficient(Z)).test(acss.Linear(Z[:, 1])).pvalue == 1


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
@pytest.mark.slow
def test_an_additive_null_holds_its_level_and_detects_an_interaction(family):
    null = np.array([additive_pvalue(family, "smooth", number) for number in range(30)])
    assert np.sum(null <= 0.05) <= 7  # A calibrated test exceeds this once in 10,000.
    assert min(additive_pvalue(family, "interaction", number) for number in range(3)) <= 0.01


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("outside the support", lambda: acss.condition_on(REAL, acss.Additive(Z, "poisson"))),
        (
            "one value for each of the 60 rows",
            lambda: acss.condition_on(REAL[:5], acss.GaussianACSS(Z)),
        ),
        ("missing", lambda: acss.condition_on(REAL * np.nan, acss.GaussianACSS(Z))),
        ("family must be", lambda: acss.Additive(Z, "gamma")),
        ("some of the 60 rows", lambda: acss.DataSplitting(Z, share=1)),
        ("release, estimate and conditional", lambda: acss.condition_on(REAL, acss.MLE())),
    ],
)
def test_bad_input_names_its_cause(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_distribution_decides_whether_copies_are_whole_numbers():
    copies = acss.condition_on(np.arange(6), NoisyMean(ExactDistribution), random_seed=1).sample(
        **QUICK
    )
    assert np.any(copies["x"] % 1)


def test_a_statistic_fixed_at_zero_ties_with_its_copies():
    conditional = acss.condition_on(REAL - REAL.mean(), acss.CoSufficient(Z))
    with pytest.warns(acss.AcssWarning, match="absorbs"):
        assert conditional.test(np.mean, random_seed=1).pvalue == 1


def test_copies_warn_of_a_linear_statistic_along_the_fit():
    method = acss.GaussianACSS(Z, "least_squares", noise=1)
    copies = acss.condition_on(REAL, method, random_seed=1).sample(**QUICK)
    with pytest.warns(acss.AcssWarning, match="lies along what the estimator fitted"):
        copies.test(acss.Linear(Z[:, 1]))


def test_a_linear_program_that_is_not_solved_is_a_failed_fit(monkeypatch, rng):
    solve = optimize.linprog
    monkeypatch.setattr(optimize, "linprog", partial(solve, options={"maxiter": 1}))
    z = rng.normal(size=(40, 30))
    x = rng.normal(3 * z[:, :4].sum(axis=1))
    with pytest.warns(acss.AcssWarning, match="linear program was not solved.*limit reached"):
        assert acss.crt(x, rng.normal(x), z, estimator="dantzig", random_seed=1).pvalue == 1


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_column_that_is_constant_on_the_fitted_rows_changes_no_mean(name, intercept, rng, no_jit):
    z, rows = rng.normal(size=(40, 3)), np.arange(40) < 30
    x = 2 * z[rows, 0] + rng.normal(size=30)
    rare = np.where(rows, 0.1 * intercept, 1.0)
    means = [
        fit_mean(
            name, columns, x, intercept=intercept, groups=np.arange(len(columns.T)), rows=rows
        ).mean
        for columns in (z, np.insert(z, 1, rare, axis=1))
    ]
    np.testing.assert_allclose(*means)
    assert np.corrcoef(means[0], z[:, 0])[0, 1] > 0.9


def test_the_best_subset_can_hold_a_column_of_ones_in_place_of_the_intercept(rng):
    z = np.column_stack([np.ones(40), rng.normal(size=(40, 2))])
    x = 5 + 2 * z[:, 1] + 0.1 * rng.normal(size=40)
    fit = fit_mean("best_subset", z, x, intercept=False, groups=np.arange(3))
    np.testing.assert_allclose(fit.mean, 5 + 2 * z[:, 1], atol=0.2)
