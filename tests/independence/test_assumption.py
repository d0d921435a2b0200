"""By default `crt` removes a misfit that would mislead it and says so, or gives no p-value."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter

import acss_ppl as acss
from acss_ppl.independence.neighbours import dependent_rows
from acss_ppl.independence.regression.splines import curvature_basis
from validation import independence_defaults, independence_rows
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
SITE = np.arange(300) // 15
NEIGHBOURS = {
    "series": (lambda noise: lfilter([1], [1, -0.6], noise), "x and y at lag 1"),
    "differences": (lambda noise: np.diff(noise, prepend=0), "x and y"),
    "trend": (lambda noise: noise + np.linspace(-1, 1, 300), "a linear trend"),
    "season": (lambda noise: noise + np.sin(np.arange(300) * np.pi / 2), "a cycle of 4 rows"),
    "sites": (lambda noise: noise + noise[:20][SITE], "earlier rows"),
}


def remedies_of(result):
    return " ".join(result.details["remedies"])


def no_verdict(reason, *columns, **options):
    with pytest.warns(acss.AcssWarning, match=reason):
        result = acss.crt(*columns, random_seed=1, **options)
    assert np.isnan(result.pvalue)
    assert "no verdict" in str(result).splitlines()[0]


@pytest.mark.parametrize("kind", CURVED)
def test_a_curved_mean_gets_its_spline(kind):
    result = acss.crt(CURVED[kind], CURVE + F, Z, random_seed=1, n_copies=199, cores=1)
    assert "a spline in column 'age'" in remedies_of(result)
    assert result.pvalue > 0.01


def test_the_remedied_pvalue_is_the_t_test_beside_the_spline():
    x, y = CURVED["continuous"].to_numpy(), CURVE + F
    design = sm.add_constant(np.column_stack([x, Z, curvature_basis(Z["age"].to_numpy())]))
    result = acss.crt(x, y, Z, random_seed=1)
    assert result.pvalue == pytest.approx(sm.OLS(y, design).fit().pvalues[1])
    assert "a spline in column 'age'" in str(result)
    assert acss.crt(x, y, Z, check=False).pvalue < 1e-20


@pytest.mark.parametrize(("in_x", "in_y"), [(0.08, 3), (3, 0.08)])
def test_a_curve_that_is_clear_in_only_one_column_is_added(in_x, in_y):
    result = acss.crt(E + in_x * CURVE, F + in_y * CURVE, Z, random_seed=1)
    assert "a spline in column 'age'" in remedies_of(result)


@pytest.mark.parametrize(
    ("shared", "term"),
    [
        (Z["dose"] * Z["income"], "the product of columns 'dose' and 'income'"),
        (3 * np.tanh(Z.sum(axis=1)), "a spline in y's linear predictor"),
        (2 * np.sin(7 * Z["age"]), "a spline in column 'age'"),
    ],
)
def test_products_links_and_fast_waves_are_removed_too(shared, term):
    result = acss.crt(E + shared, F + shared, Z, random_seed=1)
    assert term in remedies_of(result)
    assert result.pvalue > FALSE_ALARM_RATE


def test_a_steep_link_leaves_no_shared_error_in_the_linear_predictor(rng):
    """With y's least-squares slopes in the spline, four in five of these p-values are below 0.05."""
    pvalues = []
    for seed in range(20):
        z = rng.normal(size=(300, 5))
        x, y = rng.normal(20 * np.tanh(z.sum(axis=1)), size=(2, 300))
        pvalues.append(acss.crt(x, y, z, random_seed=seed).pvalue)
    assert np.sum(np.array(pvalues) > 0.05) >= 15  # A calibrated test fails once in 3,000.


def test_a_curve_is_removed_among_more_columns_than_rows(rng):
    z = rng.normal(size=(100, 150))
    x, y = rng.normal(z[:, 120] ** 2, size=(2, 100))
    result = acss.crt(x, y, z, random_seed=1)
    assert "a spline in column 120" in remedies_of(result)
    assert 120 in result.details["columns"]
    assert result.pvalue > FALSE_ALARM_RATE


@pytest.mark.parametrize("smooth", [False, ["dose"]])
def test_a_given_smooth_is_kept_and_a_shared_curve_then_leaves_no_verdict(smooth):
    no_verdict("spline in column 'age'.*Leave out smooth", CURVE + E, CURVE + F, Z, smooth=smooth)
    harmless = acss.crt(CURVE + E, F, Z, smooth=smooth, random_seed=1)
    assert harmless.pvalue == acss.crt(CURVE + E, F, Z, smooth=smooth, check=False).pvalue


def test_a_changing_spread_is_studentised_unless_the_statistic_was_given():
    spread = np.exp(0.7 * Z["income"])
    columns = E * spread, F * spread, Z
    result = acss.crt(*columns, random_seed=1)
    assert result.statistic_name == "studentised"
    assert "spread changes along column 'income'" in remedies_of(result)
    no_verdict("spread changes along column 'income'", *columns, statistic="projected")


def test_a_spread_that_x_and_y_share_beyond_z_is_studentised(rng):
    spread = rng.choice([1, 4], 300, p=[0.8, 0.2])
    assert acss.crt(E * spread, F * spread, Z, random_seed=1).statistic_name == "studentised"


def test_skewed_errors_become_normal_scores_where_the_statistic_depends_on_their_shape():
    result = acss.crt(np.exp(E), F, Z, statistic="nonlinear", random_seed=1)
    assert "normal scores" in remedies_of(result)
    assert result.pvalue == acss.crt(E**3, F, Z, statistic="nonlinear", random_seed=1).pvalue
    assert acss.crt(np.exp(E), F, Z, random_seed=1).statistic_name == "projected"
    no_verdict("residuals are skewed", np.exp(E), F, Z, statistic=lambda x, y, z: x @ y)


def test_a_users_model_that_leaves_a_column_out_gets_no_verdict():
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("mean", 0, 10), 1.0, observed=Z["dose"] / 2 + E)
    no_verdict("along column 'dose'.*Add that pattern", model, F, Z)


def test_a_right_model_seldom_gets_a_remedy_and_without_one_the_test_is_the_exact_one():
    n_remedied = 0
    for number in range(60):
        x, y = np.random.default_rng([6, number]).normal(Z["age"][:60], size=(2, 60))
        result = acss.crt(x, y, Z[:60], random_seed=number)
        n_remedied += bool(result.details["remedies"])
        if not result.details["remedies"]:
            assert result.pvalue == acss.crt(x, y, Z[:60], check=False).pvalue
    # There are ten checks at 0.01: three kinds of term in x and in y, the rows, and the errors.
    assert n_remedied <= stats.binom.isf(FALSE_ALARM_RATE, 60, 0.1)


def test_smooth_terms_span_a_cubic_spline_and_no_more_than_the_values_allow():
    values = Z["age"].to_numpy()
    basis = np.column_stack([np.ones(300), values, curvature_basis(values)])
    for curve in (values**3, np.maximum(values - np.quantile(values, 0.4), 0) ** 3):
        np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, curve)[0], curve, atol=1e-8)
    assert [curvature_basis(np.arange(300.0) % count).shape[1] for count in (2, 3, 4)] == [0, 1, 2]


@pytest.mark.parametrize("kind", NEIGHBOURS)
def test_dependent_rows_get_the_terms_that_suit_them_and_an_effect_is_still_found(kind):
    along_the_rows, term = NEIGHBOURS[kind]
    x, y = along_the_rows(E), along_the_rows(F)
    result = acss.crt(x, y + x, Z, random_seed=1)
    assert term in remedies_of(result)
    assert result.pvalue == 0.004
    assert "Neighbouring" not in remedies_of(acss.crt(E, y, Z, random_seed=1))


def test_a_series_of_categories_gets_its_lags():
    x, y = lfilter([1], [1, -0.7], [E, F])
    result = acss.crt(pd.qcut(x, 3, ["a", "b", "c"]).astype(str), y, Z, random_seed=1)
    assert "x and y at lag 1" in remedies_of(result)
    assert result.pvalue > 0.002


def test_dependent_rows_that_cannot_be_remedied_get_no_verdict():
    x, y = E.cumsum(), F.cumsum()
    reason = "Neighbouring rows are dependent.*Add to z"
    no_verdict(reason, x, y, Z, statistic="projected")
    no_verdict(reason, x, y, Z, statistic=lambda x, y, z: x @ y, n_copies=19)
    no_verdict(reason, x, np.arange(300) > 100, Z)  # Before and after a change.
    no_verdict(reason, x, np.arange(300.0), Z)


def test_the_site_in_z_or_a_model_of_the_series_needs_no_lags():
    x, y = (NEIGHBOURS["sites"][0](noise) for noise in (E, F))
    result = acss.crt(x, y, Z.assign(site=pd.Categorical(SITE)), random_seed=1)
    assert "Neighbouring" not in remedies_of(result)
    x, y = lfilter([1], [1, -0.6], [E, F])
    with pm.Model() as model:
        pm.AR("x", [pm.Normal("rho")], init_dist=pm.Normal.dist(), observed=x)
    assert acss.crt(model, y, Z, n_copies=19, random_seed=1, cores=1).warnings == ()


def test_independent_rows_keep_their_pvalue_when_sorted_by_x_or_by_y():
    x, y, z = E, E + F, Z.to_numpy()
    expected = acss.crt(x, y, z, random_seed=1).pvalue
    for order in (np.argsort(x), np.argsort(y), np.lexsort([y, y < -1])):
        result = acss.crt(x[order], y[order], z[order], random_seed=1)
        assert result.pvalue == pytest.approx(expected, rel=1e-6, abs=0)


def test_the_check_of_the_rows_keeps_its_rate_whatever_y_is(rng):
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, 80), 4))[0]
    walk = rng.normal(size=(80, 1)).cumsum(axis=0)
    count = sum(dependent_rows(rng.normal(size=(80, 1)), walk, basis) for _ in range(1000))
    assert stats.binom.sf(count - 1, 1000, 0.01) > FALSE_ALARM_RATE


def test_a_wide_table_prints_its_assumption(rng):
    z, y = rng.normal(size=(60, 80)), rng.normal(size=60)
    assert "confounders are few" in str(acss.crt(rng.normal(z[:, 0]), y, z, random_seed=1))
    assert "confounders" not in str(acss.crt(rng.normal(z[:, 0]), y, z[:, :5], random_seed=1))


def test_many_weak_effects_get_the_safer_test_or_else_no_verdict(rng):
    z = rng.normal(size=(300, 400))
    x, y = rng.normal(z @ np.full(400, 0.08), size=(2, 300))
    result = acss.crt(x, y, z, random_seed=1)
    assert "a safer test" in remedies_of(result)
    assert result.pvalue > FALSE_ALARM_RATE > acss.crt(x, y, z, check=False, random_seed=1).pvalue
    no_verdict("many weak effects", x, y, z, statistic="nonlinear", n_copies=19)


FAILED_UNCHECKED = {
    "curves": independence_defaults.MISFITS["mean z₁²/2 in x and y"],
    "walks": partial(independence_rows.with_z, independence_rows.DEPENDENT["random walks"]),
    "dense": independence_defaults.DESIGNS["F, dense"][0].simulate,
}


@pytest.mark.filterwarnings("ignore::acss_ppl.AcssWarning")
@pytest.mark.parametrize("name", FAILED_UNCHECKED)
def test_the_default_call_keeps_its_level_with_a_verdict(name):
    pvalues = np.zeros(30)
    for number in range(30):
        columns = FAILED_UNCHECKED[name](np.random.default_rng([9, number]))
        pvalues[number] = acss.crt(*columns, n_copies=99, random_seed=number).pvalue
    # With check=False each design is rejected more than six times in ten.
    assert np.sum(pvalues <= 0.1) <= stats.binom.isf(FALSE_ALARM_RATE, 30, 0.1)
    assert np.isnan(pvalues).sum() <= stats.binom.isf(FALSE_ALARM_RATE, 30, 0.03)
