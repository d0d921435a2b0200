"""The influence of rows and groups, against closed forms and statsmodels."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from acss_ppl.sensitivity import influence
from acss_ppl.sensitivity.deletion import Deletion
from tests.sensitivity.helpers import check, regression

N_GROUPS = 40
GROUP = np.repeat(np.arange(N_GROUPS), 20)


def shifts_of(report, kind):
    table = report.influence[report.influence["kind"] == kind]
    return table.rename(index=int).sort_index()


def exact_shifts(design, y, variances):
    """The largest move of a weighted least squares estimate without each row, in standard errors."""
    weights = np.broadcast_to(1 / variances, y.shape)
    whole = sm.WLS(y, design, weights).fit()
    errors = np.sqrt(np.diag(whole.normalized_cov_params))
    without = [
        sm.WLS(y[kept], design[kept], weights[kept]).fit().params
        for kept in ~np.eye(y.size, dtype=bool)
    ]
    return np.abs((np.array(without) - whole.params) / errors).max(axis=1)


def test_shifts_are_those_of_exact_refits_and_order_the_rows_as_dfbetas_do(rng):
    x = rng.standard_t(3, 80)
    y = rng.normal(x)
    design = sm.add_constant(x)
    shifts = shifts_of(check(regression(x, y, sigma=lambda: 1.0)), "row")["shift"]
    np.testing.assert_allclose(shifts, exact_shifts(design, y, 1.0), rtol=0.02, atol=0.011)
    dfbetas = sm.OLS(y, design).fit().get_influence().dfbetas
    assert stats.spearmanr(shifts, np.abs(dfbetas).max(axis=1)).statistic > 0.99


def test_the_largest_shifts_of_a_poisson_regression_are_those_of_statsmodels_refits(rng):
    design = sm.add_constant(rng.standard_t(3, 60))
    y = rng.poisson(np.exp(design @ [1, 0.3]))
    whole = sm.Poisson(y, design).fit(disp=False)
    report = check(
        lambda: pm.Poisson("y", pm.math.exp(design @ pm.Normal("b", 0, 100, shape=2)), observed=y)
    )
    for row, shift in report.influence["shift"].head(5).items():
        rest = sm.Poisson(np.delete(y, row), np.delete(design, row, 0)).fit(disp=False)
        exact = np.abs((rest.params - whole.params) / whole.bse).max()
        assert shift == pytest.approx(exact, rel=0.05)


def test_a_groups_shift_is_that_of_leaving_it_out(rng):
    site = np.arange(60) % 6
    x = rng.normal(size=60)
    y = rng.normal(x + 3 * (site == 2))
    design = sm.add_constant(x)
    whole = sm.OLS(y, design).fit()
    rest = sm.OLS(y[site != 2], design[site != 2]).fit()
    exact = np.abs(whole.params - rest.params) / np.sqrt(np.diag(whole.normalized_cov_params))
    top = check(regression(x, y, sigma=lambda: 1.0), groups={"site": site}).influence.iloc[0]
    assert (str(top.name), top["kind"], top["parameter"]) == ("2", "site", "a")
    assert top["shift"] == pytest.approx(exact[0], rel=0.02)
    assert top["pvalue"] <= 0.01


@pytest.mark.parametrize("refits_every_group", [True, False])
@pytest.mark.parametrize(
    "effects",
    [
        lambda line, tau: line + pm.Normal("u", 0, tau, shape=N_GROUPS),
        lambda line, tau: line + tau * pm.Normal("u", shape=N_GROUPS),
        lambda line, tau: pm.Normal("u", line, tau, shape=N_GROUPS),
    ],
    ids=["centred", "non-centred", "about the line"],
)
def test_a_groups_own_effect_does_not_absorb_its_shift(
    effects, refits_every_group, rng, monkeypatch
):
    if not refits_every_group:
        monkeypatch.setattr(influence, "_WORK_FOR_ALL_GROUPS", 0)
        monkeypatch.setattr(influence, "_WORK_FOR_REFITS", 0)
    w = np.append(2.5, rng.normal(size=N_GROUPS - 1))
    y = rng.normal(np.append(8, rng.normal(size=N_GROUPS - 1))[GROUP])

    def declare():
        line = pm.Normal("a", 0, 100) + pm.Normal("b", 0, 100) * w
        pm.Normal("y", effects(line, pm.HalfNormal("tau", 50))[GROUP], 1, observed=y)

    # The design is balanced, so the groups' means tell all.
    means = y.reshape(N_GROUPS, -1).mean(axis=1)
    design = sm.add_constant(w)
    variance = sm.OLS(means, design).fit().ssr / (N_GROUPS - 1)  # The mode, on a log scale.
    table = shifts_of(check(declare), "u")
    exact = exact_shifts(design, means, variance)
    np.testing.assert_allclose(table["shift"], exact, rtol=0.1, atol=0.02)
    assert table.loc[0, "pvalue"] <= 0.01


def test_effects_that_sum_to_zero_do_not_absorb_a_groups_shift(rng):
    w = np.append(2.5, rng.normal(size=N_GROUPS - 1))
    y = rng.normal(np.append(8, rng.normal(size=N_GROUPS - 1))[GROUP])

    def declare():
        line = pm.Normal("a", 0, 100) + pm.Normal("b", 0, 100) * w
        effects = pm.ZeroSumNormal("u", pm.HalfNormal("tau", 50), shape=N_GROUPS)
        pm.Normal("y", (line + effects)[GROUP], 1, observed=y)

    means = y.reshape(N_GROUPS, -1).mean(axis=1)
    whole = sm.OLS(means, sm.add_constant(w)).fit()
    rest = sm.OLS(means[1:], sm.add_constant(w[1:])).fit()
    shifts = shifts_of(check(declare, groups={"site": GROUP}), "site")["shift"]
    assert shifts[0] >= 0.9 * abs(whole.params[1] - rest.params[1]) / whole.bse[1]


def test_a_study_with_its_own_effect_has_the_shift_of_a_weighted_regression(rng):
    x = rng.normal(size=60)
    errors = rng.uniform(0.05, 0.3, 60)
    y = rng.normal(x, np.hypot(1, errors))
    design = sm.add_constant(x)

    def declare():
        line = design @ pm.Normal("b", 0, 100, shape=2)
        pm.Normal("y", pm.Normal("u", line, pm.HalfNormal("tau", 50)), errors, observed=y)

    def marginal_loss(log_tau):
        variances = np.exp(2 * log_tau) + errors**2
        return (sm.WLS(y, design, 1 / variances).fit().ssr + np.log(variances).sum()) / 2 - log_tau

    tau = np.exp(optimize.minimize_scalar(marginal_loss, (-1, 1)).x)
    exact = exact_shifts(design, y, tau**2 + errors**2)
    np.testing.assert_allclose(shifts_of(check(declare), "row")["shift"], exact, 0.03, 0.005)


def test_among_many_rows_the_copies_own_fits_hardly_change_a_rows_pvalue(rng, monkeypatch):
    x = rng.uniform(-1, 1, 3000)
    model = regression(x, rng.normal(x))
    with monkeypatch.context() as patch:
        patch.delattr(Deletion, "fit_copies")
        at_one_fit = shifts_of(check(model), "row")["pvalue"]
    monkeypatch.setattr(influence, "_SLIGHT_LEVERAGE", 0)
    np.testing.assert_allclose(at_one_fit, shifts_of(check(model), "row")["pvalue"], atol=0.05)


def test_an_empty_table_says_why(rng):
    y = rng.uniform(0, 1, 30)
    report = check(lambda: pm.Uniform("y", 0, pm.HalfNormal("top", 3), observed=y))
    assert report.influence.empty
    assert "not smooth" in report.influence.attrs["reason"]
    with pytest.raises(ValueError, match="not smooth"):
        report.plot("influence")
