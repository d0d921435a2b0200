import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor
import pytest
import xarray as xr

import acss_ppl as acss
from acss_ppl.engine.graphs.hessian import HessianPlan
from tests.helpers import QUICK, copies_of, gof, model_of, poisson_model
from validation.supported import COUNT, GROUP, REAL, SUPPORTED, YES, eta


@pytest.mark.parametrize(
    "convert",
    [
        list,
        pd.Series,
        pl.Series,
        xr.DataArray,
        lambda y: y.astype("float32"),
        lambda y: y.astype(float),
    ],
)
def test_the_container_of_the_data_does_not_matter(convert):
    np.testing.assert_array_equal(
        copies_of(poisson_model(convert(COUNT)))["y"], copies_of(poisson_model(COUNT))["y"]
    )


def test_booleans_give_integer_copies():
    copies = copies_of(model_of(lambda: pm.Bernoulli("y", logit_p=eta(), observed=list(YES))))
    assert copies["y"].dtype == np.int64
    assert set(np.unique(copies["y"])) == {0, 1}


@pytest.mark.parametrize(
    "hide", [lambda y: np.where(GROUP == 0, np.nan, y), lambda y: np.ma.masked_where(GROUP == 0, y)]
)
def test_missing_rows_are_left_out_and_counted(hide):
    result = gof(poisson_model(hide(COUNT)), "group_means", groups=np.arange(60) // 20)
    assert result.n_missing == 12
    assert "12 missing" in str(result)
    np.testing.assert_array_equal(
        result.copies["y"], copies_of(poisson_model(COUNT[GROUP != 0]))["y"]
    )


def test_the_users_model_is_left_untouched():
    model = SUPPORTED["pm.Data, dims and coords"][1]()

    def state():
        return (
            pytensor.dprint(model.basic_RVs, file="str"),
            list(model.named_vars),
            model["seen"].get_value().tolist(),
        )

    before = state()
    with model:
        conditional = acss.condition(model, random_seed=1)
        conditional.sample(**QUICK | {"sampler": "pymc", "n_copies": 2})
        assert conditional.model.free_RVs[0].name == "y"
    assert state() == before


def test_a_later_set_data_changes_no_result():
    model = SUPPORTED["pm.Data, dims and coords"][1]()
    expected, conditional = copies_of(model)["y"], acss.condition(model, random_seed=1)
    pm.set_data({"seen": REAL + 5, "z": REAL}, model=model)
    np.testing.assert_array_equal(conditional.sample(**QUICK)["y"], expected)


def test_a_bambi_model_gives_the_same_copies_built_or_not_and_stays_unbuilt():
    model = SUPPORTED["Bambi"][1]()
    first = copies_of(model)["y"]
    assert not model.built
    model.build()
    np.testing.assert_array_equal(copies_of(model)["y"], first)


def test_var_names_holds_the_other_variables_fixed():
    model = SUPPORTED["Continuous and discrete together"][1]()
    both = gof(model, lambda size, count: np.corrcoef(size, count)[0, 1])
    one = gof(model, np.max, var_names=["size"])
    assert (both.copies.var_names, one.copies.var_names, one.sampler) == (
        ["size", "count"],
        ["size"],
        "stan",
    )
    fits = [
        acss.condition(model, var_names=names, sigma=1e-6).theta_hat["beta"]
        for names in (None, "size")
    ]
    np.testing.assert_allclose(*fits, atol=1e-6)
    with pytest.raises(ValueError, match="keyword arguments 'size', 'count'"):
        gof(model, np.max)


def test_grouped_hessian_products_recover_an_arrowhead_and_notice_a_new_entry(rng):
    arrow = np.diag(rng.normal(size=30))
    arrow[0] = arrow[:, 0] = rng.normal(size=30)
    plan = HessianPlan(30, lambda: arrow[None])
    assert plan.n_products == 3
    surprise = arrow.copy()
    surprise[5, 9] = surprise[9, 5] = 1
    for hessian in (arrow, surprise):
        np.testing.assert_allclose(
            plan.hessians(lambda directions, h=hessian: (directions @ h)[None])[0], hessian
        )
