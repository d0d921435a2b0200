"""`where`, `size` and the plot describe the same rows, even where mending an earlier flag moves it."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

from acss_ppl.checks.battery.calibration import BinnedCalibration
from acss_ppl.checks.battery.correlation import Correlation
from acss_ppl.checks.battery.frequencies import Frequencies
from acss_ppl.checks.battery.group_variances import GroupVariances
from acss_ppl.checks.battery.varying_shape import VaryingShape
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.model.design.design import Design
from acss_ppl.model.design.variables import Grouping
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.structure.kinds import Family
from tests.helpers import number_in

N_SETS = 40
N_ROWS = 1200
GROUPS = Grouping("site", np.arange(N_ROWS) % 30, tuple(f"s{k}" for k in range(30)))


def response_with(family=None, fitted=0.0, groupings=(), covariates=(), **parts):
    return CheckedResponse(
        name="y",
        family=family or Family(has_pit_intervals=False),
        span=slice(None),
        fitted=np.broadcast_to(fitted, N_ROWS),
        scale=np.ones(N_ROWS),
        fit_varies=True,
        design=Design(N_ROWS, covariates, groupings=groupings),
        label_of=str,
        **parts,
    )


def residuals_of(response, values):
    return ResponseResiduals(response, ResidualArrays(values, values))


def drawn(check, residuals, judged_on):
    ax = plt.subplots()[1]
    check.panel(Canvas(ax, residuals, np.ones(N_SETS), judged_on))
    return ax


def test_the_worst_group_is_the_same_in_all_three(rng):
    response = response_with(groupings=(GROUPS,))
    mended = rng.normal(size=(N_SETS, N_ROWS))
    mended[0, GROUPS.codes == 4] *= 3
    raw = mended.copy()
    raw[0, GROUPS.codes == 9] *= 6
    residuals, judged_on = residuals_of(response, raw), residuals_of(response, mended)
    check = GroupVariances(response)
    assert re.findall(r"s\d+", check.where(judged_on))[0] == "s4"
    assert check.size(residuals, judged_on).endswith("in site s4.")
    assert "s4" in [text.get_text() for text in drawn(check, residuals, judged_on).texts]


def test_a_plot_of_many_levels_names_the_one_in_the_size(rng):
    response = response_with(groupings=(GROUPS,))
    values = rng.normal(size=(N_SETS, N_ROWS))
    values[0, GROUPS.codes == 4] = rng.lognormal(0, 1, 40) - 1
    residuals = residuals_of(response, values)
    check = VaryingShape(response)
    named = [text.get_text() for text in drawn(check, residuals, residuals).texts]
    assert named == re.findall(r"s\d+", check.size(residuals, residuals))


def test_the_worst_pair_is_the_same_in_all_three(rng):
    columns = {name: np.arange(k, N_ROWS, 4) for k, name in enumerate("abcd")}
    response = response_with(columns=columns)
    mended = rng.normal(size=(N_SETS, N_ROWS))
    mended[0, columns["d"]] += 0.6 * mended[0, columns["c"]]
    raw = mended.copy()
    raw[0, columns["b"]] += 3 * raw[0, columns["a"]]
    residuals, judged_on = residuals_of(response, raw), residuals_of(response, mended)
    check = Correlation(response)
    ax = drawn(check, residuals, judged_on)
    assert check.where(judged_on) == "columns c and d"
    assert number_in(check.size(residuals, judged_on)) == pytest.approx(0.51, abs=0.15)
    assert (ax.get_xlabel()[-1], ax.get_ylabel()[-1]) == ("c", "d")


def test_the_size_of_a_miscalibration_is_that_of_the_bin_named(rng):
    chances = np.linspace(0.1, 0.9, N_ROWS)
    response = response_with(Family("binary"), chances)
    mended = 1.0 * (rng.random((N_SETS, N_ROWS)) < chances)
    mended[0, -150:] = np.arange(150) % 2
    raw = mended.copy()
    raw[0, :150] = 1
    residuals, judged_on = residuals_of(response, raw), residuals_of(response, mended)
    check = BinnedCalibration(response)
    assert check.where(judged_on) == "probabilities 0.80 to 0.90"
    assert (
        check.size(residuals, judged_on)
        == "The observed share is 50% among rows that are fitted at 85%."
    )


def test_categories_are_plotted_under_the_numbers_that_name_them(rng):
    family = Family("categorical", probabilities=np.full((N_ROWS, 3), 1 / 3), first_category=1)
    response = response_with(family)
    codes = 1.0 * rng.integers(3, size=(N_SETS, N_ROWS))
    codes[0, :300] = 2
    residuals = residuals_of(response, codes)
    check = Frequencies(response)
    categories, excess = drawn(check, residuals, residuals).lines[0].get_data()
    assert check.where(residuals) == f"category {categories[excess.argmax()]}" == "category 3"
