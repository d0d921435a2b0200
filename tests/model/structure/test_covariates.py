import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from bambi.defaults.families import BUILTIN_FAMILIES

from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.source import as_source
from acss_ppl.model.structure.covariates import model_covariates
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
    np.testing.assert_array_equal(found.named["the column that b multiplies"], SHARE)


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
        f"the column that gamma[{k}] multiplies" for k in "pq"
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


RESPONSES = {
    "bernoulli": "yes",
    "beta": "share",
    "vonmises": "share",
    **dict.fromkeys(["binomial", "beta_binomial", "zero_inflated_binomial"], "p(count, 20)"),
    **dict.fromkeys(["categorical", "cumulative", "sratio"], "grade"),
    **dict.fromkeys(["multinomial", "dirichlet_multinomial"], "c(count, rest)"),
}


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
@pytest.mark.parametrize("intercept", ["1", "0"])
@pytest.mark.parametrize("family", BUILTIN_FAMILIES)
def test_each_name_goes_with_its_own_column_in_every_bambi_family(family, intercept, rng):
    age, dose = rng.normal(size=(2, 30))
    arm, count = np.array(list("abc") * 10), rng.integers(1, 9, 30)
    frame = pd.DataFrame({"age": age, "dose": dose, "arm": arm, "count": count}).assign(
        rest=20 - count,
        yes=count % 2,
        share=count / 10,
        grade=pd.Categorical(count % 3, ordered=True),
    )
    formula = f"{RESPONSES.get(family, 'count')} ~ {intercept} + age + arm + dose"
    terms = as_source(bmb.Model(formula, frame, family=family)).terms
    expected = {"age": age, "dose": dose} | {f"arm[{k}]": arm == k for k in "abc"}
    assert set(expected) - {"arm[a]"} <= set(terms)
    for name, values in terms.items():
        np.testing.assert_array_equal(values, expected[name], err_msg=name)


def test_nothing_made_from_a_tested_response_is_a_covariate():
    def declare():
        mediator = pm.Data("m_data", REAL)
        pm.Normal("m", line(SHARE), 1, observed=mediator)
        limits = np.where(GROUP == 0, POSITIVE, 99)
        pm.Censored("y", pm.Normal.dist(pm.Normal("c") * mediator), None, limits, observed=POSITIVE)

    assert list(read(declare).named) == ["the column that b multiplies"]


def test_data_that_are_changed_later_change_no_covariate():
    model = model_of(lambda: pm.Normal("y", line(pm.Data("x", SHARE)), 1, observed=REAL))
    likelihood = Likelihood(model)
    pm.set_data({"x": np.zeros(7)}, model)
    np.testing.assert_array_equal(model_covariates(likelihood).named["x"], SHARE)
