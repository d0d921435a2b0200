"""A model's latent levels as rows of the report."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.checks.battery.distribution import shapiro_wilk_weights
from acss_ppl.checks.built_in import suited_to
from acss_ppl.checks.context import Given
from acss_ppl.checks.latent import tested_latent_variables as levels_in
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.workflow.joint_test import run_check
from tests.helpers import QUICK, model_of

SCHOOLS = [f"school {k}" for k in range(30)]
SIZE = np.random.default_rng(1).normal(size=30)


def schools(effects, untested=None):
    y = np.random.default_rng(2).normal(effects.repeat(4))

    def declare():
        pm.modelcontext(None).add_coord("school", SCHOOLS)
        u = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("tau", 3), dims="school")
        pm.Normal("y", pt.repeat(u, 4), pm.HalfNormal("sigma", 3), observed=y)
        if untested is not None:
            pm.Normal("other", u, 1, observed=untested)

    return model_of(declare)


@pytest.fixture(scope="module")
def one_apart():
    effects = np.random.default_rng(3).normal(size=30) + 12 * (np.arange(30) == 7)
    return acss.condition(schools(effects), random_seed=1, progressbar=False).conditioned


def report_of(conditioned, statistics=None, **given):
    options = SamplingOptions(199, cores=1)
    return run_check(conditioned, statistics, options, 1, False, Given(**given))


@pytest.fixture(scope="module")
def report(one_apart):
    return report_of(one_apart)


@pytest.mark.parametrize("n", [4, 5, 6, 40, 500])
def test_the_weights_give_scipys_shapiro_wilk_statistic(n, rng):
    x = np.sort(rng.exponential(size=n))
    ours = (x @ shapiro_wilk_weights(n)) ** 2 / (n * x.var())
    assert ours == pytest.approx(stats.shapiro(x).statistic, abs=1e-5)


def test_a_levels_statistics_ignore_its_mean_and_spread(report, rng):
    def values(effects):
        arrays = ResidualArrays(effects[:, :0], effects[:, :0], latent_residuals={"u": effects})
        residuals = levels_in(report.copies.sample.context(), arrays)["u"]
        return [check(residuals) for check in suited_to(residuals.response)]

    effects = rng.normal(size=(200, 30))
    moved = effects * rng.uniform(0.1, 9, (200, 1)) + rng.normal(size=(200, 1))
    np.testing.assert_allclose(values(moved), values(effects), atol=1e-9)


def test_a_level_joins_the_joint_pvalue_and_names_its_outlier(report):
    assert report.table.loc["u: outliers", "pvalue"] == 1 / 200
    assert report.pvalue <= 0.02
    assert report.table.loc["u: outliers", "where"] == "school 7"
    assert report.residuals["u"].idxmax() == "school 7"
    assert "school 7" in [text.get_text() for text in report.plot("u: outliers").texts]


def test_a_level_gives_its_groups_to_the_data(report):
    assert "group_variances" in report.table.index
    assert "group_means" in report.absorbed


def test_a_level_is_held_against_covariates_of_its_groups_in_every_form():
    conditioned = acss.condition(schools(3 * SIZE), random_seed=1, progressbar=False).conditioned
    labelled, outcomes = pd.Series(SIZE, SCHOOLS, name="size"), set()
    for covariates in (
        {"size": SIZE.repeat(4)},
        {"size": SIZE, "x": np.arange(120) % 4},
        labelled[::-1],
    ):
        row = report_of(conditioned, covariates=covariates).table.loc["u: trend"]
        outcomes.add((round(row["observed"], 9), row["pvalue"], row["where"]))
    assert [outcome[1:] for outcome in outcomes] == [(1 / 200, "size")]
    with pytest.raises(ValueError, match="index does not hold their labels"):
        report_of(conditioned, covariates=labelled.rename(str.upper))


def test_every_row_and_a_users_statistic_give_the_same_also_after_saving(report, tmp_path):
    copies = report.copies
    copies.save(tmp_path / "copies.nc")
    loaded = acss.load(tmp_path / "copies.nc")
    assert sum(label.startswith("u: ") for label in report.table.index) == 4
    for label, pvalue in report.table["pvalue"].items():
        assert copies.test(label).pvalue == loaded.test(label).pvalue == pvalue
    assert loaded.test(np.max, level="u").statistic == pytest.approx(report.residuals["u"].max())
    # A user's statistic is ranked among copies that keep the drawn effects, the far one too.
    assert np.all(loaded["y"][:, 28:32].mean(axis=1) > 8)
    with pytest.raises(ValueError, match="The levels are: 'u'"):
        loaded.test("v: tails")


def test_two_sets_of_copies_share_the_level_of_the_joint_test():
    effects = np.random.default_rng(3).normal(size=30) + 12 * (np.arange(30) == 7)
    options = QUICK | {"n_copies": 99}
    with_a_function = acss.check(schools(effects), ["u: outliers", stats.kurtosis], **options)
    assert with_a_function.table.loc["u: outliers", "pvalue"] == 0.01
    assert with_a_function.pvalue == pytest.approx(0.02)
    # Untested data hold the effects in place, so the data's copies cannot have new ones.
    with_other_data = acss.check(schools(effects, effects), var_names="y", **options)
    assert with_other_data.table.loc["u: outliers", "where"] == "school 7"
    assert "latent values of its own" not in with_other_data.conditioned_on
    assert 0.01 < with_other_data.pvalue <= 0.1
