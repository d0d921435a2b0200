import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import acss_ppl as acss
from acss_ppl.base.errors import reasons_for_no_verdict
from acss_ppl.conditioning.estimators import noise
from models import contaminated
from tests.helpers import QUICK, gof, model_of, normal_model, poisson_model
from validation.supported import COUNT, REAL, SUPPORTED, YES, Z, scale

BAD = {
    "groups overlap": lambda: acss.Penalized(acss.Lasso(1), groups=[[0, 1], [1]]),
    "3 labels for 2": lambda: acss.Penalized(acss.Lasso(1), groups=[0, 0, 1]),
    "positions from 0 to 1": lambda: acss.Penalized(acss.Lasso(1), groups=[[0, 5]]),
    "no parameter 'gamma'": lambda: acss.Penalized(acss.Lasso(1), on="gamma"),
    "transformed scale": lambda: acss.LpConstrained(1, 1, on="scale"),
    "lam must be": lambda: acss.Lasso(-1),
    "gamma must exceed 2": lambda: acss.SCAD(1, gamma=2),
    "infeasible": lambda: acss.Constrained(lambda beta: [beta[0] + 1, 1 - beta[0]]),
    "not a <= b": lambda: acss.Constrained(lambda beta: beta <= 0),
    "parameters are 'beta', 'scale'": lambda: acss.Constrained(lambda gamma: gamma[0]),
    "radius must be a whole number": lambda: acss.LpConstrained(0, 1.5),
    "leaves too few rows": lambda: acss.Trimmed(60),
    "mask or positions": lambda: acss.Trimmed(1, where=[True, False]),
    "between 0 and 1": lambda: acss.Quantile(1.5),
    "0.9-quantile is not its linear predictor": lambda: acss.Quantile(0.9),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_setting_names_its_cause(message):
    with pytest.raises(ValueError, match=message):
        acss.condition(SUPPORTED["Normal"][1](), estimator=BAD[message]())


@given(st.sampled_from([acss.Lasso, acss.SCAD, acss.MCP]), st.floats(0.1, 10), st.floats(1e-3, 50))
def test_a_penaltys_derivatives_are_those_of_its_value(kind, lam, t):
    penalty, at = kind(lam), np.array([t - 1e-6, t, t + 1e-6])
    values, slopes, curvatures = (
        penalty.value(at),
        penalty.derivative(at),
        penalty.second_derivative(at),
    )
    assert (values[2] - values[0]) / 2e-6 == pytest.approx(slopes[1], abs=1e-5)
    assert curvatures.min() - 1e-6 <= (slopes[2] - slopes[0]) / 2e-6 <= curvatures.max() + 1e-6
    assert 0 <= slopes[1] <= lam == penalty.derivative(np.zeros(1))[0]


def test_trimmed_rows_are_named_stay_fixed_and_stay_the_least_likely():
    y = np.concatenate([[9.0, -8.0], REAL, [12.0]])
    result = gof(normal_model(y), "skew", estimator=acss.Trimmed(2, where=np.arange(63) < 62))
    assert result.details["trimmed_rows"] == [0, 1]
    assert "The trimmed rows: 0, 1." in str(result)
    assert np.all(result.copies["y"][:, :2] == [9, -8])
    assert np.all(result.copies["y"][:, 2:] != y[2:])


def test_trimming_works_on_counts_with_ties():
    copies = acss.condition(poisson_model(COUNT), estimator=acss.Trimmed(3), random_seed=1).sample(
        **QUICK
    )
    trimmed = copies.sample.details["trimmed_rows"]
    assert np.all(copies["y"][:, trimmed] == COUNT[trimmed])
    assert np.delete(copies["y"], trimmed, axis=1).max() <= COUNT[trimmed].min()
    assert np.mean(copies["y"] != COUNT) > 0.5


def test_quantile_copies_keep_their_signs_even_under_a_laplace_likelihood():
    model = model_of(
        lambda: pm.Laplace("y", pt.dot(Z, pm.Flat("beta", shape=2)), scale(), observed=REAL)
    )
    conditional = acss.condition(model, estimator=acss.Quantile(0.5), random_seed=1)
    fitted, copies = Z @ conditional.theta_hat["beta"], conditional.sample(**QUICK)["y"]
    moving = np.delete(np.arange(60), conditional.details["fixed_rows"])
    assert moving.size == 58
    assert np.all(np.sign(copies - fitted)[:, moving] == np.sign(REAL - fitted)[moving])
    assert np.all(copies[:, moving] != REAL[moving])


def test_a_median_of_an_even_number_of_rows_is_reported_as_not_unique():
    with pytest.warns(acss.AcssWarning, match="not unique"):
        acss.condition(normal_model(REAL), estimator=acss.Quantile(0.5, on="mu"))


@pytest.mark.parametrize(
    "estimator",
    [
        acss.Penalized(acss.MCP(3)),
        acss.Constrained(lambda beta: beta[1] - 0.1),
        acss.LpConstrained(0, 1),
        acss.LpConstrained(0.5, 0.8),
    ],
)
def test_estimators_work_on_a_likelihood_that_is_not_gaussian(estimator):
    result = gof(SUPPORTED["Bernoulli, probit"][1](), "autocorrelation", estimator=estimator)
    assert np.mean(result.copies["y"] != YES) > 0.2


def test_separated_data_work_under_map_and_are_explained_under_mle():
    model = model_of(
        lambda: pm.Bernoulli(
            "y", logit_p=pt.dot(Z, pm.Normal("beta", 0, 5, shape=2)), observed=Z[:, 1] > 0
        )
    )
    # A slope from that prior would hardly ever separate so many rows.
    with pytest.warns(acss.AcssWarning, match=r"priors hold 'beta\[1\]'.*not far higher"):
        assert acss.condition(model, random_seed=1).is_ssosp
    with pytest.warns(acss.AcssWarning, match="'beta' does not settle.*Separated.*MAP"):
        result = gof(model, np.mean, estimator=acss.MLE())
    assert result.pvalue == 1
    assert np.all(result.copies["y"] == (Z[:, 1] > 0))


def test_noise_that_leaves_no_minimum_gives_p_one_and_is_not_redrawn():
    model = normal_model(REAL[:5])
    fits = (
        acss.condition(model, estimator=acss.MLE(), sigma=200, random_seed=seed)
        for seed in range(12)
    )
    with pytest.warns(acss.AcssWarning, match="once the noise is added"):
        failed = next(fit for fit in fits if not fit.is_ssosp)
    with pytest.warns(acss.AcssWarning, match="p-value is 1"):
        assert failed.sample(9).test("skew").pvalue == 1
    with pytest.raises(ValueError, match="no conditional density"):
        failed.logp(REAL[:5])


def test_trimming_keeps_the_data_possible_when_a_row_sits_in_a_rare_mode(rng):
    y = np.append(rng.normal(size=96), rng.normal(8, 0.002, 4))
    model = model_of(
        lambda: pm.NormalMixture(
            "y", [0.995, 0.005], pm.Normal("mu") * np.array([1, 0]) + [0, 8], [1, 0.02], observed=y
        )
    )
    conditional = acss.condition(model, estimator=acss.Trimmed(3), random_seed=1)
    assert max(conditional.details["trimmed_rows"]) < 96
    assert np.isfinite(conditional.logp(y))


@pytest.mark.parametrize("outlier", [50, 400, 1e5])
@pytest.mark.parametrize("seed", range(3))
def test_a_gross_outlier_does_not_derail_a_trimmed_fit(outlier, seed):
    y = contaminated.simulate(np.random.default_rng(seed))
    y[0] = outlier
    conditional = acss.condition(
        contaminated.declare(y), estimator=contaminated.TRIMMED, sigma=1, random_seed=seed
    )
    assert conditional.is_ssosp
    assert conditional.theta_hat["gamma"][0] < 3


@pytest.mark.parametrize("options", [{"noise": 0.8}, {"sigma": 4.0}])
def test_large_noise_gets_a_warning_in_either_form(options, rng):
    y = rng.normal(size=100)  # With a standard deviation of 2, H = 25.
    model = model_of(lambda: pm.Normal("y", pm.Flat("mean"), 2, observed=y))
    with pytest.warns(acss.AcssWarning, match=r"noise is 0\.8 standard errors"):
        result = acss.goodness_of_fit(model, "skew", n_copies=19, random_seed=1, **options)
    assert any("0.8 standard errors" in text for text in result.warnings)
    assert not reasons_for_no_verdict(result.warnings)
    halved = {name: size / 2 for name, size in options.items()}
    assert acss.condition(model, random_seed=1, **halved).warnings == ()


@pytest.mark.parametrize("options", [{"noise": 2}, {"sigma": 10.0}])
def test_huge_noise_gets_no_verdict(options, rng):
    model = model_of(lambda: pm.Normal("y", pm.Flat("mean"), 2, observed=rng.normal(size=100)))
    with pytest.warns(acss.AcssWarning, match="noise is 2 standard errors"):
        result = acss.goodness_of_fit(model, "skew", n_copies=19, random_seed=1, **options)
    (reason,) = reasons_for_no_verdict(result.warnings)
    assert "noise is 2 standard errors" in reason


@pytest.mark.parametrize("n_parameters", [1, 4, 50, 5000])
@pytest.mark.parametrize("n_values", [5, 100, 100_000])
def test_no_default_noise_is_large_enough_to_lose_the_verdict(n_parameters, n_values):
    assert noise.smooth_default(n_parameters) <= noise.LARGE_NOISE
    assert noise.sparse_default(n_parameters, n_values) <= noise.MAX_NOISE
