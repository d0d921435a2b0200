import json
from dataclasses import replace
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import acss_ppl as acss
from acss_ppl.model.reading.layout import Layout
from acss_ppl.results.copies import Copies
from tests.helpers import copies_of, model_of, normal_model
from validation.supported import COUNT, REAL, SUPPORTED

DATA = Path(__file__).parents[1] / "data"


def pvalues(copies):
    first = copies.var_names[0]
    own = (lambda **data: data[first].max()) if len(copies.var_names) > 1 else np.max
    return [copies.test(statistic).pvalue for statistic in (own, "skew", "trend", "distribution")]


def _awkward():
    model = pm.modelcontext(None)
    model.add_coords(
        {"day/month": pd.date_range("2020-01-01", periods=30), "draw_": [("a", 1), ("b", 2)]}
    )
    pm.Poisson(
        "größe | 100%",
        pm.Exponential("rate", 0.2),
        observed=COUNT.reshape(30, 2),
        dims=("day/month", "draw_"),
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: copies_of(SUPPORTED["Continuous and discrete together"][1]()),
        lambda: copies_of(SUPPORTED["Missing responses"][1]()),
        lambda: copies_of(model_of(_awkward)),
        lambda: acss.condition(normal_model(REAL), noise=1, random_seed=1).sample(
            200, scheme="weighted", random_seed=1
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The noise is")
def test_saved_copies_load_whole(make, tmp_path):
    copies = make()
    copies.save(tmp_path / "a b.nc")
    loaded = acss.load(tmp_path / "a b.nc")
    assert (loaded.settings, loaded.sampler, loaded.diagnose()) == (
        copies.settings,
        copies.sampler,
        copies.diagnose(),
    )
    assert (pvalues(loaded), loaded.warnings) == (pvalues(copies), copies.warnings)
    for name in copies.var_names:
        np.testing.assert_array_equal(loaded[name], copies[name], strict=True)
    loaded.save(tmp_path / "a b.nc")
    assert pvalues(acss.load(tmp_path / "a b.nc")) == pvalues(copies)
    assert az.from_netcdf(tmp_path / "a b.nc").posterior_predictive.sizes["draw"] == len(copies)


def test_a_failed_fit_keeps_its_warning_in_a_file(tmp_path):
    model = model_of(lambda: pm.Poisson("y", pm.HalfFlat("rate"), observed=np.zeros(9)))
    with pytest.warns(acss.AcssWarning):
        acss.condition(model, estimator=acss.MLE()).sample(3).save(tmp_path / "failed.nc")
    with pytest.warns(acss.AcssWarning, match="SSOSP"):
        assert acss.load(tmp_path / "failed.nc").test(np.max).pvalue == 1


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_a_file_of_format_one_from_either_stack_gives_its_pvalues(stack):
    expected = json.loads((DATA / "copies-format-1.json").read_text())[stack]
    computed = pvalues(acss.load(DATA / f"copies-format-1-{stack}.nc"))
    # The third is that of `trend`, which now also tests terms of several columns.
    assert np.delete(computed, 2).tolist() == np.delete(expected, 2).tolist()


def test_a_file_of_format_one_still_plots_and_saves_again(tmp_path):
    loaded = acss.load(DATA / "copies-format-1-pymc6.nc")
    result = loaded.test("skew")
    assert result.plot().lines[0].get_xdata()[0] == result.statistic
    loaded.save(tmp_path / "again.nc")
    assert pvalues(acss.load(tmp_path / "again.nc")) == pvalues(loaded)


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_a_file_of_format_two_from_either_stack_gives_its_pvalues(stack):
    expected = json.loads((DATA / "copies-format-2.json").read_text())[stack]
    loaded = acss.load(DATA / f"copies-format-2-{stack}.nc")
    assert {"category_slopes", "school_effect: distribution"} <= set(expected)
    del expected["category_slopes"]  # It now also tests terms of several columns.
    assert 0 < loaded.test("category_slopes").pvalue <= 1
    assert {name: loaded.test(name).pvalue for name in expected} == expected


@pytest.mark.parametrize(
    ("names", "dims"),
    [
        (("draw", "draw_"), (None, "chain")),
        (("chain", "y"), ("draw", "draw")),
        (("y", "y_dim_0"), (None, "y_dim_1")),
        ((" .a%2F", "_nc4_non_coord_x"), ("a/b", "a%2Fb")),
    ],
)
def test_any_name_survives_a_file_and_arviz(names, dims, tmp_path):
    def declare():
        mean = pm.Normal("mean")
        for name, values in zip(names, REAL[:18].reshape(2, 3, 3), strict=True):
            pm.Normal(name, mean, 1, observed=values)

    record = copies_of(model_of(declare)).record
    # Some versions of PyMC refuse some of these dims, so they are put in afterwards.
    blocks = tuple(replace(block, dims=dims) for block in record.layout.blocks)
    layout = Layout(blocks, {dim: list("abc") for dim in dims if dim})
    copies = Copies(replace(record, layout=layout))
    copies.save(tmp_path / "copies.nc")
    loaded = acss.load(tmp_path / "copies.nc")
    assert loaded.record.layout == layout
    predictive = loaded.to_arviz().posterior_predictive
    by_name = {variable.attrs["long_name"]: variable for variable in predictive.data_vars.values()}
    for name in names:
        np.testing.assert_array_equal(loaded[name], copies[name])
        np.testing.assert_array_equal(by_name[name].isel(chain=0), copies[name])
        assert by_name[name][by_name[name].dims[-1]].values.tolist() == list("abc")


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    whole, path = (DATA / "copies-format-1-pymc5.nc").read_bytes(), tmp_path / "copies.nc"
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="damaged"):
        acss.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file["observed_data/y"][0] += 1
    with pytest.raises(ValueError, match="checksum"):
        acss.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["acss_format_version"] = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        acss.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by"):
        acss.load(path)


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def fail(tree, path, **options):
        Path(path).write_text("half")
        raise OSError("disk full")

    (tmp_path / "copies.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        acss.load(DATA / "copies-format-1-pymc5.nc").save(tmp_path / "copies.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
