"""The model for x follows its type, and the statistics see what they claim to."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import acss_ppl as acss
from validation.oracle import FALSE_ALARM_RATE

_rng = np.random.default_rng(7)
Z = _rng.normal(size=(300, 2))
NOISE = _rng.normal(size=300)
CODES = np.argmax(np.outer(Z[:, 0], [0, 1, -1]) + _rng.gumbel(size=(300, 3)), axis=1)
LABELS = np.array(["low", "mid", "high"])
GRADES = LABELS[np.digitize(_rng.logistic(Z[:, 0]), [-1, 1])]
COLUMNS = {
    "normal": (_rng.normal(Z[:, 0]), "continuous"),
    "ages": (np.rint(_rng.normal(40 + 5 * Z[:, 0], 8)), "continuous"),
    "skewed weights": (np.rint(100 + 5 * Z[:, 0] + _rng.gamma(2, 15, 300)), "continuous"),
    "small counts": (_rng.poisson(np.exp(Z[:, 0])), "count"),
    "large counts": (_rng.poisson(np.exp(7 + 0.3 * Z[:, 0])), "count"),
    "labels": (LABELS[CODES], "categorical"),
    "grades": (pd.Categorical(GRADES, LABELS, ordered=True), "ordered"),
}
QUIET = {"check": False, "random_seed": 1}


@pytest.mark.parametrize("name", COLUMNS)
def test_each_type_gets_its_model_which_finds_an_effect(name):
    x, family = COLUMNS[name]
    ranks = stats.rankdata(x.codes if name == "grades" else x) / 300
    result = acss.crt(x, Z[:, 0] + NOISE + 10 * ranks, Z, **QUIET)
    assert result.details["family"] == family
    assert result.pvalue <= 0.004
    if family != "continuous":
        assert not np.any(result.copies["x"] % 1) and result.copies["x"].min() >= 0


def test_ordered_categories_have_the_direction_of_their_order():
    x = COLUMNS["grades"][0]
    y = NOISE + x.codes
    assert acss.crt(x, y, Z, alternative="greater", **QUIET).pvalue == 0.002
    backwards = x.reorder_categories(LABELS[::-1])
    assert acss.crt(backwards, y, Z, alternative="less", **QUIET).pvalue == 0.002


def test_categories_are_tested_about_as_the_likelihood_ratio_tests_them():
    y = Z[:, 0] + NOISE + 0.4 * (CODES == 1)
    fits = [sm.MNLogit(CODES, sm.add_constant(z)).fit(disp=False) for z in (Z, np.c_[Z, y])]
    ratio = 2 * (fits[1].llf - fits[0].llf)
    # Whitening by 200 pilot draws leaves the statistic a relative error of about 0.1.
    statistic = acss.crt(CODES, y, Z, family="categorical", **QUIET).statistic
    assert statistic == pytest.approx(ratio, rel=0.4)


def test_a_count_holds_the_level_where_y_is_curved_too():
    rejected = 0
    for number in range(30):
        x, y = np.random.default_rng([4, number]).poisson(np.exp(Z[:, 0]), (2, 300))
        rejected += acss.crt(x, y, Z, n_copies=99, check=False, random_seed=number).pvalue <= 0.1
    assert rejected <= stats.binom.isf(FALSE_ALARM_RATE, 30, 0.1)


def test_yes_or_no_with_more_columns_than_rows_is_conditioned_on_what_predicts_y(rng):
    z = rng.normal(size=(100, 150))
    x = rng.logistic(z[:, 0]) > 0
    result = acss.crt(x, rng.normal(3 * x + 2 * z[:, 7]), z, **QUIET)
    assert {0, 7} <= set(result.details["columns"])
    assert (result.details["family"], result.pvalue) == ("binary", 0.004)


@pytest.mark.parametrize(
    "y", [lambda x: NOISE + np.abs(x), lambda x: NOISE + np.cos(4 * x), lambda x: NOISE * np.abs(x)]
)
def test_the_nonlinear_statistic_finds_what_a_line_cannot(y):
    x = COLUMNS["normal"][0]
    assert acss.crt(x, y(x), Z, statistic="nonlinear", **QUIET).pvalue == 0.002


def test_the_nonlinear_statistic_uses_the_same_copies():
    x = COLUMNS["small counts"][0]
    line, curve = (acss.crt(x, NOISE, Z, statistic=s, **QUIET) for s in ("projected", "nonlinear"))
    np.testing.assert_array_equal(line.copies["x"], curve.copies["x"])


@pytest.mark.parametrize("name", ["normal", "small counts", "labels", "grades"])
def test_the_nonlinear_statistic_holds_its_level(name):
    options = {"statistic": "nonlinear", "n_copies": 19, "check": False}
    ys = np.random.default_rng(1).normal(Z[:, 0] + Z[:, 1] ** 2, size=(15, 300))
    results = [acss.crt(COLUMNS[name][0], y, Z, random_seed=k, **options) for k, y in enumerate(ys)]
    rejected = sum(result.pvalue <= 0.1 for result in results)
    assert rejected <= stats.binom.isf(FALSE_ALARM_RATE / 4, 15, 0.1)


def test_y_may_have_several_categories():
    x = Z[:, 0] + NOISE + (CODES == 2)
    assert acss.crt(x, LABELS[CODES], Z, **QUIET).pvalue == 0.002


def test_unlabelled_rows_serve_counts_too():
    x = COLUMNS["small counts"][0]
    result = acss.crt(x[:80], NOISE[:80] + x[:80], Z[:80], unlabelled=(x[80:], Z[80:]), **QUIET)
    assert (result.copies["x"].shape, result.pvalue) == ((499, 300), 0.004)
