"""With no noise, each solver agrees with an outside one."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import skglm
import statsmodels.api as sm
from scipy import optimize, stats
from sklearn import isotonic, linear_model

import acss_ppl as acss
from acss_ppl.workflow.choosing import pose
from tests.helpers import model_of, normal_model

_rng = np.random.default_rng(3)
Z = _rng.normal(size=(80, 8)) + 0.4 * _rng.normal(size=(80, 1))
Y = _rng.normal(Z[:, :4] @ [1.5, -1, 0.4, 0.25])


def linear(z=Z, y=Y, prior=lambda d: pm.Flat("beta", shape=d)):
    return model_of(lambda: pm.Normal("y", pt.dot(z, prior(z.shape[1])), 1, observed=y))


def solved(model, estimator):
    problem = pose(model, estimator, None)
    solution = problem.solve(
        problem.objective(problem.likelihood.observed, np.zeros(problem.likelihood.start.size))
    )
    assert solution.is_ssosp
    return solution


def fitted(model, estimator):
    return solved(model, estimator).point.theta


def assert_same_sparse_fit(ours, theirs):
    np.testing.assert_array_equal(ours == 0, theirs == 0)
    assert 0 < np.count_nonzero(ours) < ours.size
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_lasso_and_elastic_net_agree_with_scikit_learn_when_columns_outnumber_rows(rng):
    z = rng.normal(size=(30, 90)) * rng.uniform(0.3, 3, 90)
    y = rng.normal(z[:, 0] - z[:, 1])
    for ridge in (0.0, 6.0):
        theirs = linear_model.ElasticNet(
            (12 + ridge) / 30,
            l1_ratio=12 / (12 + ridge),
            fit_intercept=False,
            tol=1e-14,
            max_iter=10**6,
        )
        ours = fitted(linear(z, y), acss.Penalized(acss.Lasso(12), ridge=ridge))
        assert_same_sparse_fit(ours, theirs.fit(z, y).coef_)
        pull = z.T @ (y - z @ ours) - ridge * ours
        np.testing.assert_allclose(
            pull[ours != 0], 12 * np.sign(ours[ours != 0]), rtol=0, atol=1e-8
        )
        assert np.abs(pull).max() <= 12 + 1e-8


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (acss.MCP(16), skglm.penalties.MCPenalty(0.2, 3.0)),
        (acss.SCAD(16), skglm.penalties.SCAD(0.2, 3.7)),
    ],
)
def test_concave_penalties_agree_with_skglm(ours, theirs, no_jit):
    solver = skglm.solvers.AndersonCD(fit_intercept=False, tol=1e-12)
    reference = solver.solve(np.asfortranarray(Z), Y, skglm.datafits.Quadratic(), theirs)[0]
    assert_same_sparse_fit(fitted(linear(), acss.Penalized(ours)), reference)


def test_group_lasso_agrees_with_skglm(no_jit):
    theirs = skglm.GroupLasso(2, 0.25, fit_intercept=False, tol=1e-12).fit(Z, Y).coef_
    for groups in (list("aabbccdd"), [[0, 1], [2, 3], [4, 5], [6, 7]]):
        assert_same_sparse_fit(
            fitted(linear(), acss.Penalized(acss.Lasso(20), groups=groups)), theirs
        )


def test_a_laplace_prior_and_an_l1_ball_are_the_lasso():
    lasso = fitted(linear(), acss.Penalized(acss.Lasso(10)))
    assert_same_sparse_fit(
        fitted(linear(prior=lambda d: pm.Laplace("beta", 0, 0.1, shape=d)), acss.MAP()), lasso
    )
    assert_same_sparse_fit(fitted(linear(), acss.LpConstrained(1, np.abs(lasso).sum())), lasso)


def test_a_users_own_penalty_is_a_stationary_point():
    class Log:
        def value(self, t):
            return 10 * np.log1p(t)

        def derivative(self, t):
            return 10 / (1 + t)

        def second_derivative(self, t):
            return -10 / (1 + t) ** 2

    beta = fitted(linear(), acss.Penalized(Log()))
    active = beta != 0
    assert 0 < active.sum() < 8
    np.testing.assert_allclose(
        (Z.T @ (Y - Z @ beta))[active], (10 * np.sign(beta) / (1 + np.abs(beta)))[active], atol=1e-8
    )


def test_an_l2_ball_is_ridge_regression():
    ridge = np.linalg.solve(Z.T @ Z + 50 * np.eye(8), Z.T @ Y)
    np.testing.assert_allclose(
        fitted(linear(), acss.LpConstrained(2, ridge @ ridge)), ridge, atol=1e-9
    )


@pytest.mark.parametrize("radius", [0.3, 1.5, 100])
@pytest.mark.parametrize("p", [1.001, 1.02, 1.1, 1.5, 1.99])
def test_a_ball_between_l1_and_l2_has_no_duality_gap(p, radius):
    beta = fitted(linear(), acss.LpConstrained(p, radius))
    pull = Z.T @ (Y - Z @ beta)
    largest = np.abs(pull).max() + 1e-300
    # By Hölder's inequality, the most that any point of the ball gains along the pull.
    best = radius ** (1 / p) * largest * np.linalg.norm(pull / largest, p / (p - 1))
    assert np.sum(np.abs(beta) ** p) <= radius * (1 + 1e-9)
    assert pull @ beta == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("size", [1, 3, 5])
def test_best_subset_agrees_with_exhaustive_search(size):
    subsets = map(list, itertools.combinations(range(8), size))
    best = min(subsets, key=lambda columns: np.linalg.lstsq(Z[:, columns], Y)[1])
    assert np.flatnonzero(fitted(linear(), acss.LpConstrained(0, size))).tolist() == best


def test_bounds_and_order_agree_with_scipy_and_scikit_learn():
    np.testing.assert_allclose(
        fitted(linear(), acss.Constrained(lambda beta: -beta)), optimize.nnls(Z, Y)[0], atol=1e-9
    )
    monotone = acss.Constrained(
        lambda p: [p["beta"][:-1] - p["beta"][1:], p["beta"][0] - p["beta"][-1]]
    )
    np.testing.assert_allclose(
        fitted(linear(np.eye(8), Y[:8]), monotone), isotonic.isotonic_regression(Y[:8]), atol=1e-9
    )


@pytest.mark.parametrize("seed", range(4))
def test_trimming_agrees_with_exhaustive_search(seed):
    y = np.random.default_rng(seed).normal(size=12) + np.pad([5, -4, 6], (0, 9))
    best = min(itertools.combinations(range(12), 3), key=lambda rows: np.delete(y, rows).var())
    solution = solved(normal_model(y), acss.Trimmed(3))
    assert solution.details["trimmed_rows"] == list(best)
    assert solution.point.theta[0] == pytest.approx(np.delete(y, best).mean())


@pytest.mark.parametrize("q", [0.5, 0.2])
def test_quantile_regression_agrees_with_statsmodels_and_scikit_learn(q):
    model = model_of(
        lambda: pm.AsymmetricLaplace(
            "y", mu=pt.dot(Z, pm.Flat("beta", shape=8)), b=1, q=q, observed=Y
        )
    )
    np.testing.assert_allclose(
        fitted(model, acss.Quantile(q)),
        sm.QuantReg(Y, Z).fit(q, p_tol=1e-10, max_iter=5000).params,
        atol=1e-4,
    )
    theirs = (
        linear_model.QuantileRegressor(quantile=q, alpha=0.1, fit_intercept=False).fit(Z, Y).coef_
    )
    assert_same_sparse_fit(fitted(model, acss.Quantile(q, l1=8)), theirs)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_mle_is_reached_on_badly_scaled_data(unit, rng):
    y = unit * rng.gamma(4, size=50)
    model = model_of(lambda: pm.Gamma("y", pm.HalfFlat("shape"), pm.HalfFlat("rate"), observed=y))
    shape, _, scale = stats.gamma.fit(y, floc=0)
    np.testing.assert_allclose(np.exp(fitted(model, acss.MLE())), [shape, 1 / scale], rtol=1e-8)


def test_the_mle_is_reached_with_raw_years_and_their_squares(rng):
    years, y = np.arange(1950.0, 2050), rng.poisson(5, 100)
    z = np.column_stack([years**0, years, years**2])
    model = model_of(
        lambda: pm.Poisson("y", pt.exp(pt.dot(z, pm.Flat("beta", shape=3))), observed=y)
    )
    theirs = sm.GLM(y, np.vander((years - 2000) / 50, 3), sm.families.Poisson()).fit(tol=1e-12).mu
    np.testing.assert_allclose(np.exp(z @ fitted(model, acss.MLE())), theirs, rtol=1e-7)
