"""Panels along any column, and sizes that say what they mean."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import acss_ppl as acss
from acss_ppl.checks.canvas import OUTSIDE
from acss_ppl.checks.words import apart
from tests.helpers import QUICK, model_of, normal_model, poisson_model

bmb = pytest.importorskip("bambi")
_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(_rng.normal(size=(120, 3)), columns=["x", "w", "noise"]).assign(
    y=lambda f: f.x + f.w**2 + f.noise / 2, site=list("abcd") * 30, batch=np.arange(120) // 12
)
MANY = QUICK | {"n_copies": 99}


@pytest.fixture(scope="module")
def report():
    return acss.check(bmb.Model("y ~ x", FRAME), groups=["site", "batch"], **MANY)


def is_red(ax):
    return any(line.get_label() == OUTSIDE for line in ax.lines)


@pytest.mark.parametrize("scale", ["residuals", "data"])
def test_any_column_can_be_drawn_and_only_a_real_fault_is_red(report, scale):
    for column in ("w", FRAME["w"]):
        ax = report.plot(column, scale=scale)
        assert (ax.get_xlabel(), is_red(ax)) == ("w", True)
    assert {
        label.get_text() for label in report.plot("site", scale=scale).get_xticklabels()
    } == set("abcd")
    assert report.plot("w", by="site", scale=scale).size == 4
    with pytest.raises(ValueError, match=r"can plot.*'batch'"):
        report.plot("nothing")


def test_what_the_fit_absorbs_shows_no_red():
    report = acss.check(bmb.Model("y ~ site", FRAME), **MANY)
    assert not is_red(report.plot("site"))
    assert not is_red(report.plot("site", scale="data"))


def test_no_panel_is_drawn_twice(report):
    shown = [(ax.get_xlabel(), ax.get_ylabel()) for ax in report.plot().flat if ax.get_visible()]
    assert len(shown) == len(set(shown))
    assert ("x", "y, and its local mean") in shown


@pytest.mark.parametrize("form", [list, dict, pd.DataFrame])
def test_several_groupings_come_in_any_form(form):
    groups = ["site", "batch"] if form is list else form(FRAME[["site", "batch"]])
    frame = FRAME.assign(y=FRAME["noise"] + FRAME["batch"] % 2)
    table = acss.check(bmb.Model("y ~ x", frame), groups=groups, **MANY).table
    assert table.loc["group_means", "where"].startswith("batch")


def test_a_notebook_shows_the_first_panel_and_keeps_the_users_text_as_text():
    report = acss.check(normal_model(FRAME["w"].to_numpy() ** 2, "<b>y"), **MANY)
    page = report._repr_html_()
    assert page.count("data:image/png") == 1
    assert "<b>y" not in page
    assert all(re.fullmatch(r"[A-Z].*\d.*\.", size) for size in report.table["size"] if size)


@pytest.mark.parametrize(
    ("first", "second", "texts"),
    [(300, 300.066, ("300", "300.07")), (1.04, 1, ("1.04", "1")), (5.71, 1, ("5.7", "1"))],
)
def test_numbers_get_the_digits_that_tell_them_apart(first, second, texts):
    assert apart(first, second) == texts


def test_rounded_data_have_no_mass_of_ties():
    report = acss.check(normal_model(np.round(_rng.normal(0, 10, 600))), **QUICK)
    assert "ties" not in report.table.index
    assert "ties" not in report.absorbed


def test_a_comparison_names_both_models():
    counts = _rng.negative_binomial(2, 0.3, 80)
    wider = model_of(
        lambda: pm.NegativeBinomial(
            "y", mu=pm.Exponential("m", 0.1), alpha=pm.Exponential("alpha", 0.1), observed=counts
        )
    )
    text = " ".join(acss.compare(poisson_model(counts), wider, **QUICK).lines())
    assert re.search(r"alternative \(Neg.*alpha\) explains.*model \(Poisson.*rejected", text)
