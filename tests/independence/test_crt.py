import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from sklearn.ensemble import RandomForestRegressor

import acss_ppl as acss
from acss_ppl.independence.regression.sparse import REGRESSIONS
from acss_ppl.independence.statistics import weights_on_x
from models import independence, logistic

_rng = np.random.default_rng(5)
Z = _rng.normal(size=(90, 4))
X = _rng.normal(2 + Z[:, 0] - Z[:, 1])
Y = _rng.normal(0.2 * X + Z[:, 0])
WIDE = independence.simulate(np.random.default_rng(0), 1.5)


def test_by_default_the_test_is_exact_and_is_the_t_test():
    result = acss.crt(X, Y, Z, random_seed=1)
    assert result.pvalue == pytest.approx(
        sm.OLS(Y, sm.add_constant(np.column_stack([X, Z]))).fit().pvalues[1]
    )
    assert (result.copies, result.monte_carlo_error) == (None, 0)
    assert result.plot().lines[0].get_xdata()[0] == result.statistic


def test_the_oracle_crt_is_a_z_test():
    mean, y = 2 + Z[:, 0] - Z[:, 1], Y - Y.mean()
    result = acss.crt(
        X, Y, Z, x_mean=mean, x_scale=1, statistic="marginal", alternative="greater", random_seed=1
    )
    assert result.pvalue == pytest.approx(stats.norm.sf((X - mean) @ y / np.linalg.norm(y)))


@pytest.mark.parametrize("n", [90, 40])
def test_least_squares_acss_tends_to_the_exact_crt_as_sigma_vanishes(n):
    options = {
        "x_scale": 1,
        "statistic": "marginal",
        "unlabelled": (X[n:], Z[n:]) if n < 90 else None,
        "random_seed": 1,
    }
    exact = acss.crt(X[:n], Y[:n], Z[:n], estimator="exact", **options).pvalue
    gaps = [
        abs(
            acss.crt(X[:n], Y[:n], Z[:n], estimator="least_squares", sigma=sigma, **options).pvalue
            - exact
        )
        for sigma in (10, 0.1, 1e-5)
    ]
    assert gaps[0] > 1e-3 > gaps[2] * 100
    assert gaps == sorted(gaps, reverse=True)


def test_the_closed_form_is_the_limit_of_copies():
    options = {"sigma": 1, "x_scale": 1, "estimator": "lasso", "random_seed": 1}
    weights = weights_on_x("distilled", Y, Z, True, np.zeros((90, 0)))
    sampled = acss.crt(X, Y, Z, statistic=lambda x, y, z: x @ weights, n_copies=9999, **options)
    assert sampled.pvalue == pytest.approx(
        acss.crt(X, Y, Z, statistic="distilled", **options).pvalue,
        abs=4 * sampled.monte_carlo_error,
    )


@pytest.mark.parametrize("name", [name for name in REGRESSIONS if name != "least_squares"])
def test_each_named_estimator_recovers_a_sparse_mean(name, no_jit):
    x, z = WIDE[0], WIDE[2][:, :20]
    method = acss.GaussianACSS(z, name, sigma=0.1, x_scale=1, groups=independence.GROUPS[:20])
    error = acss.condition_on(x, method, random_seed=1).theta_hat["mean"] - independence.true_mean(
        z
    )
    assert error.std() < 0.5 * independence.true_mean(z).std()


def test_the_defaults_find_an_effect_with_more_columns_than_rows_in_any_units():
    x, y, z = WIDE
    pvalue = acss.crt(x, y, z, random_seed=1).pvalue
    assert pvalue < 0.05
    assert acss.crt(
        1e6 * x + 3, 1e-4 * y, z * np.geomspace(1e-3, 1e3, 200) + 1, random_seed=1
    ).pvalue == pytest.approx(pvalue, rel=1e-4)


def test_an_estimator_sees_only_the_noisy_copy():
    seen = []

    def spy(z, noisy):
        seen.append(noisy)
        return np.full(90, noisy.mean())

    acss.crt(X, Y, Z, estimator=spy, sigma=1, random_seed=1)
    assert len(seen) == 2  # The mean, and its degrees of freedom for x_scale.
    assert all(0.7 < np.std(noisy - X) < 1.3 for noisy in seen)


def test_an_unseeded_regressor_is_reproducible_and_is_not_fitted_in_place():
    forest = RandomForestRegressor(5)
    assert len({acss.crt(X, Y, Z, estimator=forest, random_seed=1).pvalue for _ in range(2)}) == 1
    assert not hasattr(forest, "estimators_")


def test_a_statistic_along_the_fit_gets_no_verdict():
    with pytest.warns(acss.AcssWarning, match="lies along what the estimator fitted"):
        result = acss.crt(
            X, Z[:, 0] + 0.1 * Y, Z, estimator="lasso", statistic="marginal", noise=1, random_seed=1
        )
    assert np.isnan(result.pvalue)


def test_the_convex_statistic_solves_its_program():
    z, y, bound = Z[:20] / np.sqrt(np.mean(Z[:20] ** 2, axis=0)), Y[:20], np.sqrt(2 * np.log(4))
    constraints = [
        optimize.LinearConstraint(z.T, -bound, bound),
        optimize.NonlinearConstraint(lambda v: v @ v, 0, 1),
    ]
    best = optimize.minimize(lambda v: -y @ v, np.zeros(20), constraints=constraints, tol=1e-12).x
    assert np.abs(best @ z).max() == pytest.approx(bound)
    np.testing.assert_allclose(
        weights_on_x("convex", y, Z[:20], False, np.zeros((20, 0))), best, atol=1e-4
    )


def test_frames_categories_and_a_column_of_ones_are_what_users_expect():
    kind = np.array(list("abc") * 30)
    expected = acss.crt(X, Y, np.column_stack([Z, kind == "b", kind == "c"]), check=False).pvalue
    columns = {f"z{k}": Z[:, k] for k in range(4)} | {"kind": kind, "const": np.ones(90)}
    for table in (pd.DataFrame(columns), pl.DataFrame(columns), columns):
        assert acss.crt(pd.Series(X), list(Y), table, check=False).pvalue == pytest.approx(expected)


def test_binary_x_and_a_model_for_x(rng):
    x = rng.binomial(1, special.expit(logistic.Z[:, 0]))
    y = rng.normal(2 * x + logistic.Z[:, 0])
    for given in (np.where(x, "yes", "no"), logistic.declare(x)):
        result = acss.crt(given, y, logistic.Z, n_copies=199, random_seed=1)
        assert (result.sampler, result.pvalue) == ("metropolis", 0.01)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("differ in length", {"y": Y[:-1]}),
        ("x has missing", {"x": np.append(X[1:], np.nan)}),
        ("Column 2 of z has missing", {"z": np.where(np.arange(4) == 2, np.nan, Z)}),
        ("Column 4 of z is constant", {"z": np.column_stack([Z, np.full(90, 3)])}),
        ("y is constant", {"y": np.ones(90)}),
        ("exact function of z", {"x": Z[:, 0]}),
        ("indexes of x, y differ", {"x": pd.Series(X), "y": pd.Series(Y)[::-1]}),
        ("no degrees of freedom", dict(zip("xyz", WIDE, strict=True)) | {"estimator": "exact"}),
        ("estimator, if it is a name", {"estimator": "ridge"}),
        ("x is binary", {"x": X > 2, "x_scale": 1}),
        ("family must be one of", {"family": "poisson"}),
        ("needs whole numbers", {"family": "count"}),
        ("needs two values", {"family": "binary"}),
        ("90 categories; at most 50", {"family": "categorical"}),
        ("labels with no order", {"x": list("abc") * 30, "family": "ordered"}),
        ("has no direction", {"x": list("abc") * 30, "alternative": "greater"}),
        ("has no direction", {"statistic": "nonlinear", "alternative": "less"}),
        ("leave out estimator", {"x": list("abc") * 30, "estimator": "lasso"}),
        ("names of numeric columns of z", {"smooth": ["age"]}),
        ("needs x_scale", {"x_mean": X}),
    ],
)
def test_bad_input_names_its_cause(message, arguments):
    with pytest.raises(ValueError, match=message):
        acss.crt(**{"x": X, "y": Y, "z": Z} | arguments)


@pytest.mark.parametrize(
    ("unused", "options"),
    [
        ("sigma", {"estimator": acss.CoSufficient(Z), "sigma": 1}),
        ("noise, x_scale", {"estimator": acss.CoSufficient(Z), "noise": 1, "x_scale": 1}),
        ("smooth", {"estimator": acss.CoSufficient(Z), "smooth": True}),
        ("estimator", {"x_mean": 2 + Z[:, 0] - Z[:, 1], "x_scale": 1, "estimator": "lasso"}),
        ("groups", {"groups": [0, 0, 1, 1]}),
    ],
)
def test_an_option_that_a_path_ignores_is_named(unused, options):
    with pytest.warns(acss.AcssWarning, match=f"^{unused} had no effect"):
        acss.crt(X, Y, Z, random_seed=1, **options)


@pytest.mark.parametrize("options", [{"noise": 2}, {"sigma": 2}, {"sigma": 2, "x_scale": 1}])
def test_large_noise_gets_a_warning_and_with_many_columns_no_verdict(options):
    with pytest.warns(acss.AcssWarning, match="The noise is large"):
        assert acss.crt(X, Y, Z, random_seed=1, check=False, **options).pvalue > 0
    with pytest.warns(acss.AcssWarning, match="The noise is large"):
        assert np.isnan(acss.crt(*WIDE, random_seed=1, check=False, **options).pvalue)


@pytest.mark.filterwarnings("ignore:The noise is large")
@pytest.mark.parametrize("form", [acss.GaussianACSS, acss.Additive])
def test_an_unknown_scale_is_as_well_known_under_large_noise_as_without(form):
    # Its log has a standard deviation near 0.11. From the noisy copy alone it would be above 0.5.
    method = form(Z, noise=2)
    scales = [acss.condition_on(X, method, random_seed=k).details["x_scale"] for k in range(30)]
    assert np.std(np.log(scales)) < 0.25


def test_a_one_sided_test_follows_the_order_of_two_labels_or_says_what_it_took():
    labels = np.where(Y.mean() < Y, "high", "low")
    expected = acss.crt(X, Y.mean() < Y, Z, alternative="greater", check=False).pvalue
    ordered = pd.Categorical(labels, ["low", "high"], ordered=True)
    assert acss.crt(X, ordered, Z, alternative="greater", check=False).pvalue == expected
    with pytest.warns(acss.AcssWarning, match="takes 'low' to be above 'high'"):
        assert acss.crt(X, labels, Z, alternative="less", check=False).pvalue == pytest.approx(
            expected
        )


def test_a_y_that_z_determines_is_no_evidence():
    with pytest.warns(acss.AcssWarning, match="no power"):
        assert acss.crt(X, Z[:, 0] - Z[:, 2], Z, random_seed=1).pvalue == 1
