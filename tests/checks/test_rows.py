"""Each statistic that suits a model is in its table, or else is listed as absorbed."""

import re

import numpy as np
import pymc as pm
import pytest

import acss_ppl as acss
from tests.helpers import QUICK, model_of

RNG = np.random.default_rng(0)
ARM = np.arange(40) % 2
OTHER_ARM = np.arange(40) // 20
SHARES = RNG.dirichlet([3, 4, 5], 40)
CATEGORY_COUNTS = np.array([RNG.multinomial(20, row) for row in SHARES])
NOISE = RNG.normal(size=(40, 3))
SHAPES = {"dispersion", "tails", "skew", "outliers", "distribution"}
OF_COUNTS = {*SHAPES, "zeros", "few_zeros", "spike"}


def weights():
    return pm.Gamma("a", 2, 0.3, shape=3)


def two_arms():
    return pm.Normal("a") + pm.Normal("b") * pm.Data("arm", ARM)


def four_arms():
    other = pm.Data("other", OTHER_ARM)
    return two_arms() + pm.Normal("c") * other + pm.Normal("d") * (ARM * OTHER_ARM)


CASES = {
    "Dirichlet": (lambda: pm.Dirichlet("y", weights(), observed=SHARES), {*SHAPES, "correlation"}),
    "DirichletMultinomial": (
        lambda: pm.DirichletMultinomial("y", 20, weights(), observed=CATEGORY_COUNTS),
        {*SHAPES, "correlation", "frequencies"},
    ),
    "Multinomial": (
        lambda: pm.Multinomial("y", 20, pm.Dirichlet("p", np.ones(3)), observed=CATEGORY_COUNTS),
        {*SHAPES, "correlation", "frequencies"},
    ),
    "MvNormal": (
        lambda: pm.MvNormal("y", pm.Normal("mean", shape=3), np.eye(3), observed=NOISE),
        {*SHAPES, "correlation"},
    ),
    "a normal matrix": (
        lambda: pm.Normal("y", pm.Normal("mean", shape=3), observed=NOISE),
        {*SHAPES, "correlation", "group_means", "group_variances"},
    ),
    "Normal": (
        lambda: pm.Normal("y", two_arms(), pm.HalfNormal("sd"), observed=NOISE[:, 0]),
        {*SHAPES, "trend", "unequal_variance"},
    ),
    "Poisson": (
        lambda: pm.Poisson("y", pm.math.exp(four_arms()), observed=CATEGORY_COUNTS[:, 0]),
        {*OF_COUNTS, "trend", "interaction", "unequal_variance"},
    ),
    "Bernoulli": (
        lambda: pm.Bernoulli("y", logit_p=two_arms(), observed=NOISE[:, 0] > 0),
        {*SHAPES, "zeros", "trend", "calibration"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_no_row_vanishes_whatever_the_seed(name):
    declare, wanted = CASES[name]
    model = model_of(declare)
    listed = []
    for seed in (1, 2, 3):
        report = acss.check(model, **QUICK | {"random_seed": seed})
        assert not set(report.table.index) & set(report.absorbed)
        listed.append({*report.table.index, *report.absorbed})
    assert wanted <= listed[0]
    assert listed[0] == listed[1] == listed[2]


def test_shares_are_judged_against_the_correlation_that_a_dirichlet_has(rng):
    logits = rng.normal(0, 0.3, (150, 4))
    logits[:, :2] += rng.normal(0, 0.6, (150, 1))
    shares = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    model = model_of(lambda: pm.Dirichlet("y", pm.Gamma("a", 2, 0.3, shape=4), observed=shares))
    row = acss.check(model, **QUICK | {"n_copies": 39}).table.loc["correlation"]
    assert row["pvalue"] == 0.025
    assert row["where"] in ("columns 0 and 1", "columns 2 and 3")
    # Four equal shares have a correlation of −1/3. The median of 39 copies has a standard error of 0.015.
    expected = float(re.findall(r"-0\.\d+", row["size"])[0])
    assert expected == pytest.approx(-1 / 3, abs=0.05)
