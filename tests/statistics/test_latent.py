from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.results.copies import Copies
from acss_ppl.results.tally import make_report
from acss_ppl.statistics.context import Given
from acss_ppl.statistics.levels import Level
from acss_ppl.statistics.shape import shapiro_wilk_weights
from tests.helpers import copies_of, normal_model
from validation.supported import REAL


@pytest.fixture(scope="module")
def copies():
    return copies_of(normal_model(REAL), n_copies=199)


def with_level(copies, residuals, **fields):
    labels = tuple(f"school {k}" for k in range(residuals.shape[1]))
    fields = {"covariates": {}, "group_of_entry": np.arange(60) // 2} | fields
    level = Level("u", labels, residuals, **fields)
    return Copies(replace(copies.record, levels=lambda: (level,)))


def report_of(copies):
    return make_report(copies, copies.record.context(), None)


@pytest.mark.parametrize("n", [4, 5, 6, 40, 500])
def test_the_weights_give_scipys_shapiro_wilk_statistic(n, rng):
    x = np.sort(rng.exponential(size=n))
    ours = (x @ shapiro_wilk_weights(n)) ** 2 / (n * x.var())
    assert ours == pytest.approx(stats.shapiro(x).statistic, abs=1e-5)


def test_a_level_joins_the_joint_pvalue_whatever_its_mean_and_spread(copies, rng):
    residuals = rng.normal(size=(200, 30))
    residuals[0, 7] = 12
    report = report_of(with_level(copies, residuals, is_series=True))
    assert report.table.loc["u: outliers", "pvalue"] == 1 / 200
    assert report.pvalue <= 0.02
    moved = residuals * rng.uniform(0.1, 9, (200, 1)) + rng.normal(size=(200, 1))
    other = report_of(with_level(copies, moved, is_series=True))
    assert other.table["pvalue"].to_dict() == report.table["pvalue"].to_dict()


def test_a_level_names_its_outlier_and_gives_its_groups_to_the_data(copies, rng):
    residuals = rng.normal(size=(200, 30))
    residuals[0, 7] = 12
    report = report_of(with_level(copies, residuals))
    assert report.table.loc["u: outliers", "where"] == "school 7"
    assert report.residuals["u"].idxmax() == "school 7"
    assert "school 7" in [text.get_text() for text in report.plot("u: outliers").texts]
    assert "group_variances" in report.table.index
    assert "group_means" in report.absorbed


def test_a_level_is_held_against_covariates_of_its_groups_in_every_form(copies, rng):
    size = rng.normal(size=30)
    residuals = rng.normal(size=(200, 30))
    residuals[0] += 3 * size
    leveled = with_level(copies, residuals)
    labelled = pd.Series(size, [f"school {k}" for k in range(30)], name="size")
    context = replace(copies.record.context(), level_sizes=(30,))
    found = set()
    for covariates in ({"size": size.repeat(2)}, {"size": size, "x": REAL}, labelled[::-1]):
        row = make_report(leveled, context.given(Given(covariates)), None).table.loc["u: trend"]
        found.add((round(row["observed"], 9), row["pvalue"], row["where"]))
    assert [each[1:] for each in found] == [(1 / 200, "size")]
    with pytest.raises(ValueError, match="index does not hold their labels"):
        make_report(leveled, context.given(Given(labelled.rename(str.upper))), None)


def test_a_level_is_tested_by_name_also_after_saving(copies, rng, tmp_path):
    residuals = rng.normal(size=(200, 30))
    leveled = with_level(copies, residuals, covariates={"size": REAL[:30]}, is_series=True)
    leveled.save(tmp_path / "copies.nc")
    loaded, table = acss.load(tmp_path / "copies.nc"), report_of(leveled).table
    assert sum(label.startswith("u: ") for label in table.index) == 7
    for label, pvalue in table["pvalue"].items():
        assert leveled.test(label).pvalue == loaded.test(label).pvalue == pvalue
    assert loaded.test(np.max, level="u").statistic == pytest.approx(
        stats.zscore(residuals[0]).max()
    )
    with pytest.raises(ValueError, match="The levels are: 'u'"):
        loaded.test("v: tails")
