import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.structure.covariates import model_covariates
from tests.helpers import model_of
from validation.supported import COUNT, GROUP, OUT_OF_TEN, POSITIVE, REAL, SHARE, VECTORS, scale


def read(declare):
    return model_covariates(Likelihood(model_of(declare)))


def line(x):
    return pm.Normal("a") + pm.Normal("b") * x


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.Binomial("y", COUNT + 10, logit_p=line(SHARE), observed=OUT_OF_TEN),
        lambda: pm.Poisson("y", POSITIVE * pt.exp(line(SHARE)), observed=COUNT),
        lambda: pm.Poisson("y", pt.exp(line(SHARE) + np.log(POSITIVE)), observed=COUNT),
        lambda: pm.Normal("y", line(SHARE), scale() * POSITIVE, observed=REAL),
        lambda: pm.Normal("y", line(SHARE), pt.exp(pm.Normal("c") * POSITIVE), observed=REAL),
    ],
    ids=["trials", "exposure", "offset", "weights", "covariate of the spread"],
)
def test_only_a_column_with_a_coefficient_in_the_mean_counts_as_fitted(declare):
    found = read(declare)
    np.testing.assert_array_equal(found.fitted, SHARE[:, None])
    assert len(found.named) == 2
    np.testing.assert_array_equal(found.named["the covariate of b"], SHARE)


def test_columns_take_the_names_of_data_coordinates_and_coefficients():
    def declare():
        pm.modelcontext(None).add_coords(
            {"k": ["age", "bmi"], "arm": list("vwxyz"), "j": ["p", "q"]}
        )
        mean = pm.Data("X", VECTORS, dims=("row", "k")) @ pm.Normal("beta", dims="k")
        mean += pt.dot(VECTORS**2, pm.Normal("gamma", dims="j"))
        mean += pm.Normal("c") * pt.log(pm.Data("dose", SHARE))
        mean += pm.Normal("d") * (pm.Data("height", POSITIVE) - 1) / 2
        pm.Normal("y", mean + pm.Normal("u", dims="arm")[GROUP], 1, observed=REAL)

    named = read(declare).named
    assert set(named) == {"age", "bmi", "log(dose)", "height", *(f"u[{k}]" for k in "vwxyz")} | {
        f"the covariate of gamma[{k}]" for k in "pq"
    }
    np.testing.assert_array_equal(named["bmi"], VECTORS[:, 1])


def test_bambis_columns_take_the_names_of_its_terms_and_lose_its_dropped_rows():
    frame = pd.DataFrame({"y": REAL, "x": SHARE, "w": POSITIVE, "c": list("ab") * 30, "other": 1})
    frame.loc[3, "x"] = np.nan
    likelihood = Likelihood(bmb.Model("y ~ np.log(x) * c + poly(w, 2)", frame, dropna=True))
    named = model_covariates(likelihood).named
    assert set(named) == {"np.log(x)", "c[b]", "w"}
    np.testing.assert_array_equal(named["w"], np.delete(POSITIVE, 3))
    pd.testing.assert_series_equal(likelihood.source.frame["other"], frame["other"].drop(3))


def test_nothing_made_from_a_tested_response_is_a_covariate():
    def declare():
        mediator = pm.Data("m_data", REAL)
        pm.Normal("m", line(SHARE), 1, observed=mediator)
        limits = np.where(GROUP == 0, POSITIVE, 99)
        pm.Censored("y", pm.Normal.dist(pm.Normal("c") * mediator), None, limits, observed=POSITIVE)

    assert list(read(declare).named) == ["the covariate of b"]


def test_data_that_are_changed_later_change_no_covariate():
    model = model_of(lambda: pm.Normal("y", line(pm.Data("x", SHARE)), 1, observed=REAL))
    likelihood = Likelihood(model)
    pm.set_data({"x": np.zeros(7)}, model)
    np.testing.assert_array_equal(model_covariates(likelihood).named["x"], SHARE)
