"""`crt` says where its model for x is wrong, and its advice mends it."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.signal import lfilter

import acss_ppl as acss
from acss_ppl.independence.assumption import CHECK_LEVEL
from acss_ppl.independence.neighbours import dependent_rows
from acss_ppl.independence.regression.splines import bends
from validation.oracle import FALSE_ALARM_RATE

_rng = np.random.default_rng(8)
Z = pd.DataFrame(_rng.normal(size=(300, 3)), columns=["dose", "age", "income"])
E, F = _rng.normal(size=(2, 300))
E -= (Z**2 - 1).to_numpy() @ np.linalg.lstsq(Z**2 - 1, E)[0]  # No curve but those that a test adds.
CURVE = Z["age"].to_numpy() ** 2
CURVED = {
    "continuous": Z["dose"] + CURVE + E,
    "count": _rng.poisson(np.exp(1.5 - 0.6 * CURVE)),
    "yes/no": _rng.logistic(2 - 2 * CURVE) > 0,
    "categories": np.where(_rng.logistic(1 - 3 * CURVE) > 0, "a", np.where(E > 0, "b", "c")),
}


@pytest.mark.parametrize("kind", CURVED)
def test_a_curved_mean_is_named_and_smooth_terms_mend_it(kind):
    options = {"random_seed": 1, "n_copies": 199, "cores": 1}
    with pytest.warns(acss.AcssWarning, match=r"along column 'age'.*Pass smooth=\['age'\]"):
        assert acss.crt(CURVED[kind], CURVE + F, Z, **options).pvalue <= 0.01
    mended = acss.crt(CURVED[kind], CURVE + F, Z, smooth=["age"], check=False, **options)
    assert mended.pvalue > 0.01


def test_a_curve_is_found_among_more_columns_than_rows(rng):
    z = rng.normal(size=(100, 150))
    x, y = rng.normal(z[:, 120] ** 2, size=(2, 100))
    with pytest.warns(acss.AcssWarning, match="along column 120"):
        acss.crt(x, y, z, random_seed=1)


def test_a_curve_that_the_battery_cannot_see_is_found_where_y_shares_it():
    cube = bends(Z["income"].to_numpy())[:, 1]
    with pytest.warns(acss.AcssWarning, match="along column 'income'"):
        acss.crt(E + 0.4 * cube, F + cube, Z, random_seed=1)


def test_a_rejection_that_rests_on_a_faint_curve_says_so_and_a_real_effect_does_not():
    square = bends(Z["age"].to_numpy())[:, 0]
    straight = np.column_stack([np.ones(300), Z, bends(Z["age"].to_numpy()), F])
    # The curve is 1.6 standard errors high, and x is otherwise unrelated to y.
    x = E - straight @ np.linalg.lstsq(straight, E)[0] + 1.6 * square / np.sqrt(300)
    options = {"alternative": "greater", "random_seed": 1}
    with pytest.warns(acss.AcssWarning, match=r"rests on a curve in y along column 'age'.*smooth"):
        assert acss.crt(x, 3 * square + F, Z, **options).pvalue < 0.1
    assert acss.crt(x, 3 * square + F + x, Z, **options).warnings == ()


def test_a_changing_spread_is_named_and_the_studentised_statistic_allows_for_it():
    spread = np.exp(0.7 * Z["income"])
    with pytest.warns(acss.AcssWarning, match="spread changes along column 'income'.*studentised"):
        acss.crt(E * spread, F * spread, Z, random_seed=1)
    rejected = 0
    for number in range(60):
        x, y = np.random.default_rng([5, number]).normal(0, spread, (2, 300))
        options = {"statistic": "studentised", "n_copies": 99, "check": False}
        rejected += acss.crt(x, y, Z, random_seed=number, **options).pvalue <= 0.1
    # The default statistic rejects half of these.
    assert rejected <= stats.binom.isf(FALSE_ALARM_RATE, 60, 0.1)


def test_the_shape_of_the_errors_is_checked_where_the_statistic_depends_on_it():
    with pytest.warns(acss.AcssWarning, match="residuals are skewed"):
        acss.crt(np.exp(E), F, Z, statistic="nonlinear", random_seed=1)
    assert not acss.crt(np.exp(E), F, Z, random_seed=1).warnings


def test_a_users_model_that_leaves_a_column_out_is_told_so():
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("mean", 0, 10), 1.0, observed=Z["dose"] / 2 + E)
    with pytest.warns(acss.AcssWarning, match="along column 'dose'.*Add that pattern"):
        acss.crt(model, F, Z, random_seed=1)


def test_a_right_model_is_seldom_warned_about_and_the_check_leaves_the_pvalue_alone():
    warned = 0
    for number in range(100):
        x, y = np.random.default_rng([6, number]).normal(Z["age"][:60], size=(2, 60))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", acss.AcssWarning)
            result = acss.crt(x, y, Z[:60], random_seed=number)
        warned += bool(result.warnings)
    assert warned <= stats.binom.isf(FALSE_ALARM_RATE, 100, CHECK_LEVEL)
    assert result.pvalue == acss.crt(x, y, Z[:60], check=False).pvalue


def test_smooth_terms_span_a_cubic_spline_and_no_more_than_the_values_allow():
    values = Z["age"].to_numpy()
    basis = np.column_stack([np.ones(300), values, bends(values)])
    for curve in (values**3, np.maximum(values - np.quantile(values, 0.4), 0) ** 3):
        np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, curve)[0], curve, atol=1e-8)
    assert [bends(np.arange(300.0) % count).shape[1] for count in (2, 3, 4)] == [0, 1, 2]


SITE = np.arange(300) // 15
NEIGHBOURS = {
    "series": lambda noise: lfilter([1], [1, -0.6], noise),
    "differences": lambda noise: np.diff(noise, prepend=0),
    "trend": lambda noise: noise + np.linspace(-1, 1, 300),
    "sites": lambda noise: noise + noise[:20][SITE],
}


@pytest.mark.parametrize("kind", NEIGHBOURS)
def test_rows_that_are_dependent_in_both_x_and_y_get_a_warning(kind):
    x, y = NEIGHBOURS[kind](E), NEIGHBOURS[kind](F)
    for form in (x, pd.qcut(x, 3, ["a", "b", "c"]).astype(str)):
        with pytest.warns(acss.AcssWarning, match="Neighbouring rows are dependent.*Add to z"):
            acss.crt(form, y, Z, n_copies=19, random_seed=1)
    assert acss.crt(E, y, Z, random_seed=1).warnings == ()


def test_the_site_in_z_or_a_model_of_the_series_mends_dependent_rows():
    x, y = NEIGHBOURS["sites"](E), NEIGHBOURS["sites"](F)
    assert acss.crt(x, y, Z.assign(site=pd.Categorical(SITE)), random_seed=1).warnings == ()
    x, y = NEIGHBOURS["series"](E), NEIGHBOURS["series"](F)
    with pm.Model() as model:
        pm.AR("x", [pm.Normal("rho")], init_dist=pm.Normal.dist(), observed=x)
    assert acss.crt(model, y, Z, n_copies=19, random_seed=1, cores=1).warnings == ()


def test_independent_rows_sorted_by_x_or_by_y_get_no_warning():
    for key in (E, E + F):
        order = np.argsort(key)
        assert acss.crt(E[order], (E + F)[order], Z.to_numpy()[order], random_seed=1).warnings == ()


def test_the_warning_of_dependent_rows_keeps_its_rate_whatever_y_is(rng):
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, 80), 4))[0]
    walk = rng.normal(size=(80, 1)).cumsum(axis=0)
    count = sum(bool(dependent_rows(rng.normal(size=(80, 1)), walk, basis)) for _ in range(1000))
    assert stats.binom.sf(count - 1, 1000, 0.01) > FALSE_ALARM_RATE


def test_a_wide_table_prints_its_assumption_and_many_weak_effects_get_a_warning(rng):
    z, y = rng.normal(size=(300, 400)), rng.normal(size=300)
    assert "confounders are few" in str(acss.crt(rng.normal(z[:, 0]), y, z, random_seed=1))
    assert "confounders" not in str(acss.crt(rng.normal(z[:, 0]), y, z[:, :5], random_seed=1))
    with pytest.warns(acss.AcssWarning, match="many weak effects"):
        acss.crt(rng.normal(z @ np.full(400, 0.08)), y, z, random_seed=1)
