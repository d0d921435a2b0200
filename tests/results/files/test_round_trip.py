"""What is saved or pickled comes back as it was, and a file that cannot be trusted is refused."""

import io
import pickle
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
from acss_ppl.base.errors import NoVerdict, reasons_for_no_verdict
from acss_ppl.model.reading.layout import Layout
from acss_ppl.results.copies import Copies
from tests.helpers import QUICK, copies_of, model_of, normal_model
from validation.supported import COUNT, REAL, SUPPORTED

DATA = Path(__file__).parents[2] / "data"


def pvalues(copies):
    first = copies.var_names[0]
    maximum = (lambda **data: data[first].max()) if len(copies.var_names) > 1 else np.max
    return [
        copies.test(statistic).pvalue for statistic in (maximum, "skew", "trend", "distribution")
    ]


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
    x = np.linspace(-1, 1, 10)
    model = model_of(lambda: pm.Bernoulli("y", logit_p=pm.Flat("slope") * x, observed=x > 0))
    with pytest.warns(acss.AcssWarning):
        acss.condition(model, estimator=acss.MLE()).sample(3).save(tmp_path / "failed.nc")
    with pytest.warns(acss.AcssWarning, match="SSOSP"):
        assert acss.load(tmp_path / "failed.nc").test(np.max).pvalue == 1


@pytest.fixture(scope="module")
def report():
    """A report whose rows and groups have labels of different types."""
    days = pd.date_range("2024-01-01", periods=60, tz="Europe/Paris")
    groups = {"site": [f"site {row % 10}" for row in range(60)]}
    covariates = pd.DataFrame({"x": np.arange(60.0) % 7}, index=days)
    return acss.check(normal_model(REAL), covariates=covariates, groups=groups, **QUICK)


def saved_and_pickled(saved, folder):
    saved.save(folder / "saved.nc")
    return acss.load(folder / "saved.nc"), pickle.loads(pickle.dumps(saved))


def test_every_table_of_a_report_keeps_its_labels_and_their_types(report, tmp_path):
    assert {type(label) for label in report.influence.index} == {str, pd.Timestamp}
    for opened in saved_and_pickled(report, tmp_path):
        for name in ("table", "impact", "influence", "priors"):
            pd.testing.assert_frame_equal(getattr(opened, name), getattr(report, name))
            assert getattr(opened, name).attrs == getattr(report, name).attrs
        pd.testing.assert_series_equal(
            opened.residuals["y"], report.residuals["y"], check_freq=False
        )


def test_no_verdict_stays_no_verdict_and_a_plain_warning_stays_plain(report, tmp_path):
    warnings = ("The chain mixed slowly.", NoVerdict("The posterior has not converged."))
    copies = Copies(replace(report.copies.sample, warnings=warnings))
    for opened in saved_and_pickled(replace(report, pvalue=np.nan, warnings=warnings), tmp_path):
        assert np.isnan(opened.pvalue)
        assert reasons_for_no_verdict(opened.warnings) == [warnings[1]]
    for opened in saved_and_pickled(copies, tmp_path):
        with pytest.warns(acss.AcssWarning):
            result = pickle.loads(pickle.dumps(opened.test(np.max)))
        assert np.isnan(result.pvalue)
        assert reasons_for_no_verdict(result.warnings) == [warnings[1]]


def test_pickles_name_nothing_of_ours_but_one_public_function(report):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if not module.startswith("numpy"):
                named.add(f"{module}.{name}")
            return super().find_class(module, name)

    named = set()
    for saved in (report, report.copies, report.copies.test(np.max)):
        assert str(Recorder(io.BytesIO(pickle.dumps(saved))).load()) == str(saved)
    assert named == {"acss_ppl.unpickle"}


def test_a_pickle_of_a_later_format_is_refused():
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        acss.unpickle(99, "{}", {})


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

    sample = copies_of(model_of(declare)).sample
    # Some versions of PyMC refuse some of these dims, so they are put in afterwards.
    blocks = tuple(replace(block, dims=dims) for block in sample.layout.blocks)
    layout = Layout(blocks, {dim: list("abc") for dim in dims if dim})
    copies = Copies(replace(sample, layout=layout))
    copies.save(tmp_path / "copies.nc")
    loaded = acss.load(tmp_path / "copies.nc")
    assert loaded.sample.layout == layout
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
