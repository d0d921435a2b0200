"""Samples that earlier releases wrote open whole. `tests/data/make_samples.py` says how they were made."""

import json
import lzma
import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import acss_ppl as acss
from tests.data.make_samples import facts_of

DATA = Path(__file__).parents[2] / "data"
FACTS = {
    (int(path.stem.rpartition("-")[2]), name): facts
    for path in sorted(DATA.glob("samples-format-*.json"))
    for name, facts in json.loads(path.read_text()).items()
}
STATISTICS_OF_FORMAT_4 = {
    "autocorrelation", "calibration", "category_slopes", "correlation", "covariance", "dispersion",
    "distribution", "few_zeros", "frequencies", "group_means", "group_variances", "heaping",
    "interaction", "outliers", "season", "skew", "spatial", "tails", "ties", "time_varying_effect",
    "trend", "unequal_variance", "varying_shape", "varying_slopes", "zero_share", "zeros",
}  # fmt: skip

# The samples have few copies, and one has a failed fit.
pytestmark = pytest.mark.filterwarnings("ignore::acss_ppl.AcssWarning")


@pytest.fixture(scope="module")
def open_sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")

    @cache
    def opened(version, name):
        contents = lzma.decompress((DATA / f"format-{version}-{name}.xz").read_bytes())
        if name.endswith(".pickle"):
            return pickle.loads(contents)
        (folder / name).write_bytes(contents)
        return acss.load(folder / name)

    return opened


ADDED_COLUMNS = ("low", "high", "robust_low", "robust_high", "unadjusted")


def assert_same_facts(actual, expected):
    if isinstance(expected, dict):
        assert [key for key in actual if key in expected or key not in ADDED_COLUMNS] == list(
            expected
        )
        for key in expected:
            assert_same_facts(actual[key], expected[key])
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=1e-9, abs=1e-9)
    else:
        assert actual == expected


@pytest.mark.parametrize(("version", "name"), FACTS)
def test_a_sample_holds_what_was_saved_and_keeps_it_in_the_present_format(
    version, name, open_sample
):
    sample = open_sample(version, name)
    converted = pickle.loads(pickle.dumps(sample))
    for opened in (sample, converted):
        assert_same_facts(facts_of(opened, name.split("-")[0], version), FACTS[version, name])
    assert str(converted) == str(sample)
    assert str(sample).startswith(("The ", "Given z", "With 1 change", "19 copies", "39 copies"))


@pytest.mark.parametrize("version", [3, 4])
def test_a_report_prints_and_plots_its_flags(version, open_sample):
    report = open_sample(version, "report-schools.nc")
    assert "p" in report._repr_html_() and "does not fit" in str(report)
    assert report.table["reading"].iloc[0] in " ".join(str(report).split())
    assert report.table["size"].iloc[0] in report.plot()[0, 0].get_title().replace("\n", " ")
    assert report.plot("x").get_xlabel() == "x"
    assert report.plot("effect: outliers").has_data()


def test_a_row_of_every_statistic_plots(open_sample):
    reports = [open_sample(4, f"report-{name}.nc") for name in ("correlated", "families")]
    rows = {label.rpartition(": ")[2]: (r, label) for r in reports for label in r.table.index}
    assert set(rows) == STATISTICS_OF_FORMAT_4
    _, ax = plt.subplots()
    for report, label in rows.values():
        ax.clear()
        assert report.plot(label, ax).has_data(), label
    assert len(reports[1].plot("height: trend", by="group").flat) >= 10


def test_the_influence_of_format_four_prints_and_plots(open_sample):
    report = open_sample(4, "report-schools.nc")
    assert "rests on row 59" in " ".join(str(report).split())
    assert set(report.influence["kind"]) == {"row", "school"}
    assert any("row 59" in tick.get_text() for tick in report.plot("influence").get_yticklabels())


def test_a_report_of_format_three_says_why_it_has_no_influence(open_sample):
    influence = open_sample(3, "report-schools.nc").influence
    assert influence.empty and "release that saved" in influence.attrs["reason"]


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("label", ["skew", "effect: skew", "autocorrelation"])
def test_a_reports_copies_keep_its_latent_variables_and_columns(version, label, open_sample):
    report = open_sample(version, "report-schools.nc")
    assert report.copies.test(label).pvalue == report.table.loc[label, "pvalue"]


def test_a_mend_prints_its_step_and_plots_its_estimates(open_sample):
    mended = open_sample(4, "mend-counts.nc")
    assert "pm.NegativeBinomial" in str(mended) and "NegativeBinomial" in mended._repr_html_()
    assert mended.plot() is not None
    with pytest.raises(ValueError, match="holds no model"):
        _ = mended.model


def test_released_pickles_open_after_their_modules_are_renamed(tmp_path):
    """Each pickle names a module that a fresh process must find, although no such file may be left."""
    renamed = {"copies": "sets", "report": "reporting", "mended": "mends", "result": "outcome"}
    package = Path(acss.__file__).parent
    for source in package.rglob("*.py"):
        text = source.read_text("utf-8")
        target = tmp_path / "acss_ppl" / source.relative_to(package)
        for old, new in renamed.items():
            text = text.replace(f"from acss_ppl.results.{old} ", f"from acss_ppl.results.{new} ")
            if source == package / "results" / f"{old}.py":
                target = target.with_stem(new)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text, "utf-8")
    program = (
        "import lzma, pickle, sys\n"
        "for path in sys.argv[1:]: print(type(pickle.load(lzma.open(path))).__module__)"
    )
    paths = sorted(DATA.glob("format-[34]-*.pickle.xz"))
    printed = subprocess.check_output(
        [sys.executable, "-c", program, *paths], cwd=tmp_path, text=True
    )
    modules = {f"acss_ppl.results.{new}" for new in renamed.values()}
    assert set(printed.split()) == modules | {"acss_ppl.independence.running"}


def pvalues_of_format_one(copies):
    return [copies.test(statistic).pvalue for statistic in (np.max, "skew", "distribution")]


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_copies_of_format_one_give_their_pvalues_also_when_saved_again(stack, tmp_path):
    maximum, skew, _, distribution = json.loads((DATA / "copies-format-1.json").read_text())[stack]
    copies = acss.load(DATA / f"copies-format-1-{stack}.nc")
    copies.save(tmp_path / "again.nc")
    for opened in (copies, acss.load(tmp_path / "again.nc")):
        assert pvalues_of_format_one(opened) == [maximum, skew, distribution]
    result = copies.test("trend")
    assert result.plot().lines[0].get_xdata()[0] == result.statistic


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_copies_of_format_two_give_their_pvalues_also_when_saved_again(stack, tmp_path):
    expected = json.loads((DATA / "copies-format-2.json").read_text())[stack]
    del expected["category_slopes"]  # It now also tests terms of several columns.
    copies = acss.load(DATA / f"copies-format-2-{stack}.nc")
    copies.save(tmp_path / "again.nc")
    for opened in (copies, acss.load(tmp_path / "again.nc")):
        assert {name: opened.test(name).pvalue for name in expected} == expected
    assert 0 < copies.test("category_slopes").pvalue <= 1


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_a_report_of_format_three_from_either_stack_opens(stack):
    report = acss.load(DATA / f"report-format-3-{stack}.nc")
    assert (report.pvalue, report.plot("trend").get_xlabel()) == (0.025, "x")
    assert report.copies.test("u: skew").pvalue == report.table.loc["u: skew", "pvalue"]


def test_a_mend_of_format_four_keeps_its_last_report():
    mended = acss.load(DATA / "mend-format-4.nc")
    report = mended.report
    assert mended.steps["along"].tolist() == ["NegativeBinomial"]
    assert len(report.influence) == 30 and list(report.priors.index) == ["mean", "alpha"]
    assert report.copies.test("skew").pvalue == report.table.loc["skew", "pvalue"]
