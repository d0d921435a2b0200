from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from acss_ppl.results.copies import Copies
from acss_ppl.results.tally import make_report
from acss_ppl.statistics.levels import Level
from acss_ppl.statistics.shape import shapiro_wilk_weights
from tests.helpers import copies_of, normal_model
from tests.supported import REAL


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
