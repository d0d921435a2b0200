import numpy as np
import pandas as pd
import pytest
import xarray as xr

from acss_ppl.results.files.netcdf import read_file, write_file


def save(path, labels):
    write_file(path, "{}", {"data": xr.Dataset({"y": ("when", [1, 2, 3])}, {"when": labels})})


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("1500", periods=3, freq="YS", unit="s"),
        pd.date_range("2500-01-01 00:00:00.000001", periods=3, freq="h", unit="us"),
        pd.date_range("2020", periods=3, freq="ns"),
        pd.DatetimeIndex(["2020-03-01", None, "1999-12-31"]),
        np.array(["-1030-01-01", "0100-03-01", "1582-10-10"], "M8[s]"),
        np.array([0, 1, 200_000], "m8[D]").astype("m8[s]"),
    ],
)
def test_times_of_any_age_come_back_as_they_were(labels, tmp_path):
    save(tmp_path / "file", labels)
    groups = read_file(tmp_path / "file").groups
    np.testing.assert_array_equal(groups["data"]["when"].values, np.asarray(labels))


@pytest.mark.parametrize(
    "labels",
    [["a\0b", "b", "c"], ["a\udc80", "b", "c"], np.arange(20_000, 20_003).astype("M8[Y]")],
)
def test_a_label_that_cannot_be_saved_is_named_and_the_old_file_stays(labels, tmp_path):
    save(tmp_path / "file", ["a", "b", "c"])
    before = (tmp_path / "file").read_bytes()
    with pytest.raises(ValueError, match="labels of 'when' cannot be saved"):
        save(tmp_path / "file", labels)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
