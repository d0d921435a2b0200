"""Faults of counts get their right names."""

import numpy as np
import pymc as pm
import pytest

import acss_ppl as acss
from tests.helpers import QUICK, model_of, number_in, poisson_model

X = np.random.default_rng(0).normal(size=300)
RATES = np.exp(2 + 0.4 * X)
OPTIONS = QUICK | {"n_copies": 39}


def poisson_regression(y):
    return model_of(
        lambda: pm.Poisson(
            "y", pm.math.exp(pm.Normal("a", 0, 3) + pm.Normal("b") * pm.Data("x", X)), observed=y
        )
    )


PILES = {
    "ceiling of 11": lambda y: np.minimum(y, 11),
    "ceiling of 10": lambda y: np.minimum(y, 10),
    "floor of 5": lambda y: np.maximum(y, 5),
    "at 7": lambda y: np.where(np.arange(y.size) % 4 == 0, 7, y),
    "at 99": lambda y: np.where(np.arange(y.size) % 15 == 0, 99, y),
}


@pytest.mark.filterwarnings("ignore:The chain could not shake off")
@pytest.mark.parametrize("pile", PILES)
def test_a_pile_on_one_value_comes_first_and_is_named(pile, rng):
    y = PILES[pile](rng.poisson(RATES))
    value = int(pile.split()[-1])
    first = acss.check(poisson_regression(y), **OPTIONS).table.iloc[0]
    assert (first.name, first["where"]) == ("spike", f"the value {value}")
    assert number_in(first["size"]) == pytest.approx(100 * np.mean(y == value), abs=0.5)
    assert pile in first["reading"]


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("dispersion", lambda rng: rng.poisson(RATES * rng.gamma(3, 1 / 3, X.size))),
        ("zeros", lambda rng: rng.poisson(RATES) * (rng.random(X.size) > 0.15)),
    ],
)
def test_other_faults_are_not_taken_for_a_pile(name, draw, rng):
    assert acss.check(poisson_regression(draw(rng)), **OPTIONS).table.index[0] == name


def test_a_ceiling_that_the_model_declares_is_no_spike(rng, tmp_path):
    y = np.minimum(rng.poisson(RATES), 11)
    with pm.Model() as model:
        rate = pm.math.exp(pm.Normal("a", 0, 3) + pm.Normal("b") * X)
        pm.Censored("y", pm.Poisson.dist(rate), lower=None, upper=11, observed=y)
    report = acss.check(model, **OPTIONS)
    # The largest of a dozen z scores. Under a plain Poisson these data give over 5.
    assert report.table.loc["spike", "observed"] < 3.8
    report.save(tmp_path / "report.nc")
    again = acss.load(tmp_path / "report.nc").copies.test("spike")
    assert again.statistic == pytest.approx(report.table.loc["spike", "observed"])


def test_one_zero_among_overdispersed_litters_is_no_zero_inflation():
    survivors = [13, 12, 9, 9, 8, 8, 12, 11, 9, 9, 8, 11, 4, 5, 7, 7, 10, 9, 5, 4, 3, 0]
    pups = [13, 12, 9, 9, 8, 8, 13, 12, 10, 10, 9, 13, 5, 7, 10, 10, 10, 9, 9, 7, 10, 7]
    model = model_of(lambda: pm.Binomial("y", pups, pm.Beta("p", 1, 1), observed=survivors))
    table = acss.check(model, **QUICK | {"n_copies": 99}).table
    assert "beta-binomial" in table["reading"].iloc[0]
    assert table.loc["zeros", "reading"].startswith("Follows from")
    alone = acss.check(model, ["zeros"], **QUICK | {"n_copies": 99}).table
    assert "beta-binomial" in alone.loc["zeros", "reading"]


def binomial_mean(y):
    return model_of(lambda: pm.Binomial("y", 12, pm.Beta("p", 1, 1), observed=y))


EXCESS_ZEROS = {
    "negative binomial": lambda rng: poisson_model(rng.poisson(rng.gamma(1.5, 5, 100))),
    "beta-binomial": lambda rng: binomial_mean(rng.binomial(12, rng.beta(1, 1, 100))),
    "zero-inflated Poisson": lambda rng: poisson_model(rng.poisson(6, 100) * (X[:100] > -1)),
    "zero-inflated binomial": lambda rng: binomial_mean(
        rng.binomial(12, 0.5, 100) * (X[:100] > -1)
    ),
}


@pytest.mark.parametrize("truth", EXCESS_ZEROS)
def test_excess_zeros_get_the_advice_of_the_family_that_made_them(truth, rng):
    table = acss.check(EXCESS_ZEROS[truth](rng), ["zeros"], **QUICK).table
    wanted = "a zero-inflated" if truth.startswith("zero") else f"a {truth}"
    assert f"Try {wanted}" in table.loc["zeros", "reading"]
