"""Conditioning on one posterior draw is exact when the parameters come from their prior."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import acss_ppl as acss
from acss_ppl.independence import model_for_x
from acss_ppl.independence.regression import glm, spike_slab
from acss_ppl.independence.regression.covariates import read_covariates
from acss_ppl.independence.regression.selection import count_for_y, drawn_for, largest_active_set
from validation.independence_defaults import WEAK
from validation.independence_designs import covariates
from validation.oracle import FALSE_ALARM_RATE

N, D = 10, 12
Z = covariates(np.random.default_rng(0), N, D, 0.5)
UNIT = read_covariates(Z, True).unit
SETS = [list(s) for k in range(largest_active_set(N - 1) + 1) for s in combinations(range(D), k)]
SIZES = np.array([len(members) for members in SETS])
PRIOR = special.softmax(SIZES * np.log(spike_slab.SIZE_DECAY) - np.log(special.comb(D, SIZES)))
PROJECTIONS = np.array([UNIT[:, members] @ np.linalg.pinv(UNIT[:, members]) for members in SETS])


def squares_left(x):
    centred = x - x.mean()
    return centred @ centred - PROJECTIONS @ centred @ centred


def posterior_of_sets(x, x_scale):
    """By enumeration, from the normal density with covariance σ²(I + gP)."""
    g, left = spike_slab.SLAB_SIZES[:, None], squares_left(x)
    quadratic = left + (left[0] - left) / (1 + g)
    fit = -(N - 1) / 2 * np.log(quadratic) if x_scale is None else -quadratic / 2 / x_scale**2
    return special.softmax(np.log(PRIOR) + special.logsumexp(fit - SIZES / 2 * np.log1p(g), axis=0))


@pytest.mark.parametrize(("x_scale", "has_gram"), [(None, True), (0.8, False)])
def test_the_drawn_set_has_its_posterior_distribution(x_scale, has_gram, rng):
    x = rng.normal(2 * Z[:, 3] + Z[:, 8])
    gram = UNIT.T @ UNIT if has_gram else None
    draws = [
        spike_slab.draw_active_set(UNIT, gram, x - x.mean(), N - 1, 3, [], rng, x_scale).tolist()
        for _ in range(2000)
    ]
    counts = np.bincount([SETS.index(members) for members in draws], minlength=len(SETS))
    expected = 2000 * posterior_of_sets(x, x_scale)
    bins = np.where(expected > 10, np.arange(len(SETS)) + 1, 0)
    seen, due = (np.bincount(bins, values)[np.unique(bins)] for values in (counts, expected))
    assert seen.size > 5
    assert stats.chisquare(seen, due).pvalue > FALSE_ALARM_RATE / 2


def explained_by_all(x, y, z):
    """A set that was chosen for its fit leaves too little for the other columns to explain."""
    return np.sum((x @ UNIT) ** 2)


def uniformity_under_the_prior():
    pvalues = []
    for number in range(500):
        rng = np.random.default_rng([1, number])
        projection = PROJECTIONS[rng.choice(len(SETS), p=PRIOR)]
        signal = np.sqrt(rng.choice(spike_slab.SLAB_SIZES)) * projection @ rng.normal(size=N)
        x = 3 + 2 * rng.normal(signal)
        options = {"alternative": "greater", "n_copies": 19, "check": False, "random_seed": number}
        result = acss.crt(x, Z[:, 0] + Z[:, 5] ** 2, Z, statistic=explained_by_all, **options)
        pvalues.append(result.pvalue)
    quarters = np.bincount((np.rint(20 * np.array(pvalues)).astype(int) - 1) // 5, minlength=4)
    return stats.chisquare(quarters).pvalue


@pytest.mark.slow
def test_the_default_is_exact_under_its_prior():
    assert uniformity_under_the_prior() > FALSE_ALARM_RATE


@pytest.mark.slow
def test_it_is_not_exact_with_the_best_fitting_set_in_place_of_the_draw(monkeypatch):
    def best_fitting(x, *_):
        left = squares_left(x)
        return np.array(SETS[np.argmin(N * np.log(left) + SIZES * np.log(N))], dtype=int)  # By BIC.

    monkeypatch.setattr(model_for_x, "drawn_for", best_fitting)
    assert uniformity_under_the_prior() < FALSE_ALARM_RATE


def test_copies_of_a_column_share_its_place(rng):
    z = rng.normal(size=(40, 60))
    z[:, 1] = z[:, 0]
    x, table = rng.normal(3 * z[:, 0]), read_covariates(z, True)
    is_drawn = np.array([np.isin([0, 1], drawn_for(x, table, rng)) for _ in range(60)])
    assert np.all(is_drawn.sum(axis=1) == 1)
    assert stats.binomtest(int(is_drawn[:, 0].sum()), 60).pvalue > FALSE_ALARM_RATE


def test_y_chooses_fewer_columns_where_chance_explains_more(rng):
    counts = [count_for_y(99, d) for d in (40, 80, 200, 20_000)]
    assert counts[:2] == [40, 49]
    assert counts[1] > counts[2] > counts[3] > 0
    by_chance = np.sort(rng.chisquare(1, (500, 200)))[:, -counts[2] :].sum(axis=1).mean()
    assert by_chance == pytest.approx(0.85 * 99, abs=5)


def test_weak_confounders_are_found_from_y():
    rejected = 0
    for number in range(40):
        data = WEAK.simulate(np.random.default_rng([2, number]))
        result = acss.crt(*data, alternative="greater", check=False, random_seed=number)
        rejected += result.pvalue <= 0.1
    # Without y's columns the rate is 0.7.
    assert rejected <= stats.binom.isf(FALSE_ALARM_RATE, 40, 0.13)
    assert set(range(5)) <= set(result.details["columns"])


def test_an_x_that_needs_too_many_columns_gets_no_verdict(rng):
    z = rng.normal(size=(30, 29))
    x = rng.normal(z @ (20 * 0.7 ** np.arange(29)), 0.01)
    with pytest.warns(acss.AcssWarning, match="more columns of z than these rows can pick out"):
        assert np.isnan(acss.crt(x, rng.normal(size=30), z, random_seed=1).pvalue)


@pytest.mark.parametrize("kind", ["count", "categorical", "ordered"])
@pytest.mark.slow
def test_a_regression_is_drawn_from_its_posterior(kind):
    """If θ comes from the prior, it and the draw are exchangeable given the data."""
    columns = 0.3 * np.random.default_rng(0).normal(size=(25, 2))
    truths, draws = [], []
    for number in range(150):
        rng = np.random.default_rng([3, number])
        if kind == "count":
            dispersion = np.exp(min(rng.normal(*glm.LOG_DISPERSION_PRIOR), 6))
            regression = glm.NegativeBinomial(columns, False)
        else:
            regression = glm.Logit(columns, False, 3, kind == "ordered")
        scales = np.where(regression.column_of < 0, glm.INTERCEPT_PRIOR, glm.WIDE_PRIOR)
        theta = rng.normal(0, scales)
        if kind == "count":
            x = rng.poisson(regression.mean(theta) * rng.gamma(1 / dispersion, dispersion, 25))
        else:
            x = np.argmax(regression.logits(theta) + rng.gumbel(size=(25, 3)), axis=1)
        mode = glm.posterior_mode(regression, x, np.zeros(2, bool))
        draw = glm.posterior_draw(mode, x, rng)
        for distances, point in ((truths, theta), (draws, draw.theta)):
            distances.append((point - mode.theta) @ mode.precision() @ (point - mode.theta))
    assert stats.wilcoxon(np.log(truths), np.log(draws)).pvalue > FALSE_ALARM_RATE / 3


def test_with_many_rows_the_draw_has_the_estimate_and_errors_of_statsmodels(rng):
    import statsmodels.api as sm

    z = rng.normal(size=(500, 2))
    x = rng.negative_binomial(2, 1 / (1 + np.exp(1 + z[:, 0] / 2) / 2))
    theirs = sm.NegativeBinomial(x, sm.add_constant(z)).fit(disp=False)
    mode = glm.posterior_mode(glm.NegativeBinomial(z, True), x, np.zeros(2, bool))
    draws = [glm.posterior_draw(mode, x, rng) for _ in range(50)]
    values = pd.DataFrame([[*draw.theta, draw.regression.dispersion] for draw in draws])
    np.testing.assert_array_less(np.abs(values.mean() - theirs.params), 0.7 * theirs.bse)
    np.testing.assert_allclose(values.std(), theirs.bse, rtol=0.4)
