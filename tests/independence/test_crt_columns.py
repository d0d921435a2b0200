import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.multitest import multipletests

import acss_ppl as acss
from acss_ppl.base.arrays import resolve_seed, stream
from acss_ppl.independence import fixed

_rng = np.random.default_rng(5)
FRAME = pd.DataFrame(_rng.normal(size=(90, 4)), columns=list("abcd"))
Y = _rng.normal(FRAME["a"] - 0.3 * FRAME["b"])
WIDE = _rng.normal(size=(30, 40))
QUIET = {"check": False, "random_seed": 1, "progressbar": False}


@pytest.mark.parametrize(
    ("adjust", "theirs"), [("holm", "holm"), ("bh", "fdr_bh"), ("by", "fdr_by")]
)
def test_every_column_is_tested_and_adjusted(adjust, theirs):
    frame = FRAME.assign(kind=list("abc") * 30)
    table = acss.crt_columns(frame, Y, adjust=adjust, **QUIET)
    design = sm.add_constant(pd.get_dummies(frame, drop_first=True, dtype=float))
    np.testing.assert_allclose(table["pvalue"][:4], sm.OLS(Y, design).fit().pvalues[list("abcd")])
    np.testing.assert_allclose(
        table["adjusted_pvalue"], multipletests(table["pvalue"], method=theirs)[1]
    )


def test_sharing_work_gives_the_pvalues_of_separate_tests(monkeypatch):
    y = WIDE[:, 3] + Y[:30] / 3
    paths, order_of_entry = [], fixed.order_of_entry
    monkeypatch.setattr(fixed, "order_of_entry", lambda *a: paths.append(1) or order_of_entry(*a))
    table = acss.crt_columns(WIDE, y, cores=1, **QUIET)
    assert len(paths) < 20  # One for the table, and one for each column that y chose.
    for k in range(40):
        seed = resolve_seed(stream(1, f"column {k}"))
        alone = acss.crt(WIDE[:, k], y, np.delete(WIDE, k, 1), check=False, random_seed=seed)
        assert table["pvalue"][k] == pytest.approx(alone.pvalue, rel=1e-6)


def test_a_column_that_cannot_be_tested_is_named_and_the_rest_are_kept():
    frame = FRAME.assign(inches=FRAME["d"] / 2.54, site=7)
    with pytest.warns(acss.AcssWarning) as caught:
        table = acss.crt_columns(frame, Y, **QUIET)
    assert [str(warning.message) for warning in caught] == [
        "Column 'd': Not tested: it is an exact function of 'inches'.",
        "Column 'inches': Not tested: it is an exact function of 'd'.",
        "Column 'site': Not tested: it is constant.",
    ]
    assert table["pvalue"].isna().tolist() == [False] * 3 + [True] * 3
    np.testing.assert_allclose(
        table["pvalue"][:3], acss.crt_columns(FRAME, Y, **QUIET)["pvalue"][:3]
    )


def test_a_statistic_that_fails_on_one_column_loses_no_other():
    def needs_b(x, y, z):
        return x @ (y - z["b"])

    with pytest.warns(acss.AcssWarning, match="Column 'b': Not tested.*KeyError"):
        table = acss.crt_columns(FRAME, Y, statistic=needs_b, n_copies=19, **QUIET)
    assert table["pvalue"].isna().tolist() == [False, True, False, False]


def test_a_sampled_pvalue_gets_copies_enough_to_survive_the_adjustment(rng):
    frame = pd.DataFrame(rng.normal(size=(200, 19))).assign(visits=rng.poisson(1, 200))
    table = acss.crt_columns(frame, rng.normal(frame["visits"]), **QUIET)
    assert table.loc["visits", "adjusted_pvalue"] <= 0.01


def test_a_remedy_is_reported_for_its_column():
    frame = FRAME.assign(c=FRAME["c"] + 2 * FRAME["d"] ** 2)
    table = acss.crt_columns(frame, Y + frame["d"] ** 2, random_seed=1)
    assert "a spline in column 'd'" in table.loc["c", "remedy"]
    assert table.loc["c", "pvalue"] > 0.001


@pytest.mark.parametrize(("adjust", "theirs"), [("holm", "holm"), ("bh", "fdr_bh")])
def test_a_column_with_no_verdict_has_nan_and_still_counts_in_the_adjustment(adjust, theirs):
    frame = FRAME.assign(c=FRAME["c"] + 2 * FRAME["d"] ** 2)
    with pytest.warns(acss.AcssWarning, match="Column 'c': x and y share a pattern"):
        table = acss.crt_columns(
            frame, Y + 2 * frame["d"] ** 2, smooth=False, adjust=adjust, random_seed=1
        )
    assert table.loc["c", ["pvalue", "adjusted_pvalue"]].isna().all()
    expected = multipletests(table["pvalue"].fillna(1), method=theirs)[1]
    assert table.loc["a", "adjusted_pvalue"] == pytest.approx(expected[0], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("no option 'sigmaa'", {"sigmaa": 1}),
        ("estimator, if it is a name", {"estimator": "ridge"}),
        ("x_mean belongs to one column", {"x_mean": Y}),
        ("same columns as table", {"unlabelled": FRAME[["a", "b"]]}),
    ],
)
def test_a_bad_option_is_refused_before_any_column_is_tested(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        acss.crt_columns(FRAME, Y, **options)


@pytest.mark.slow
def test_workers_and_a_dask_cluster_give_the_serial_numbers(tmp_path, monkeypatch):
    from distributed import Client

    monkeypatch.setattr("acss_ppl.base.parallel._SECONDS_TO_REPAY_WORKERS", 0)
    options = {"estimator": "stepwise"} | QUIET
    serial = acss.crt_columns(FRAME, Y, cores=1, **options)
    pd.testing.assert_frame_equal(acss.crt_columns(FRAME, Y, cores=2, **options), serial)
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with Client(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **local
    ) as client:
        pd.testing.assert_frame_equal(acss.crt_columns(FRAME, Y, client=client, **options), serial)
