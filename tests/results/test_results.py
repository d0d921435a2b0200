import arviz as az
import numpy as np
import pytest
from scipy import stats

import acss_ppl as acss
from tests.helpers import copies_of, gof, normal_model, number_in
from validation.supported import REAL, SUPPORTED


@pytest.fixture(scope="module")
def copies():
    return copies_of(SUPPORTED["pm.Data, dims and coords"][1](), n_copies=99)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (np.sort, "one number; it returned an array of shape"),
        (lambda y: np.nan, "nan on the observed data"),
        (lambda y: 0 if y[0] == REAL[0] else np.inf, "inf on a copy"),
        (lambda y: None, "returned NoneType"),
        ("kurtosis", "must be one of 'dispersion'"),
        ("group_means", "needs groups="),
    ],
)
def test_a_bad_statistic_is_an_error(copies, statistic, message):
    with pytest.raises(ValueError, match=message):
        copies.test(statistic)


def test_a_statistic_may_be_vectorised_take_the_fit_or_sort_in_place(copies):
    def in_place(y):
        y.sort()
        return y[-1]

    before, plain = copies["y"].copy(), copies.test(np.max).null_distribution
    np.testing.assert_array_equal(
        copies.test(lambda y: y.max(axis=1), vectorized=True).null_distribution, plain
    )
    np.testing.assert_array_equal(copies.test(in_place).null_distribution, plain)
    np.testing.assert_array_equal(copies["y"], before)
    fit = acss.condition(SUPPORTED["pm.Data, dims and coords"][1](), random_seed=1).theta_hat
    expected = REAL[0] - fit["a"] - fit["b"] * copies.sample.context().design.matrix[0, 0]
    assert copies.test(lambda y, fitted: (y - fitted)[0]).statistic == pytest.approx(expected)


def test_a_function_is_two_sided_and_a_built_in_knows_its_side(copies):
    assert (copies.test(np.max).alternative, copies.test("outliers").alternative) == (
        "two-sided",
        "greater",
    )


def test_a_statistic_that_the_fit_absorbs_gets_a_warning(copies):
    with pytest.warns(acss.AcssWarning, match="absorbs the statistic 'mean'"):
        assert "Warning: The fit absorbs" in str(copies.test(np.mean))


def test_a_result_prints_and_plots_its_numbers(copies):
    result = copies.test(stats.skew)
    assert result.lines()[0].endswith(f"(p = {result.pvalue:.3g}).")
    assert number_in(result.lines()[1]) == pytest.approx(result.statistic, rel=0.01)
    assert result.plot().lines[0].get_xdata()[0] == result.statistic


def test_users_text_stays_text():
    name = "<script>$\\oops$"
    report = acss.check(normal_model(REAL, name), {name: np.max}, n_copies=19, random_seed=1)

    def statistic(y):
        return y.max()

    statistic.__name__ = name
    result = report.copies.test(statistic)
    for shown in (report, report.copies, result):
        assert "<script>" not in shown._repr_html_()
        assert "&lt;script&gt;" in shown._repr_html_()
    result.plot().figure.canvas.draw()
    report.plot()[0, 0].figure.canvas.draw()


def test_arviz_summarises_and_plots_the_copies(copies):
    data = copies.to_arviz()
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "row")
    assert data.observed_data["y"].sel(row="r3") == REAL[3]
    assert data.sample_stats["diverging"].shape == (1, 99)
    assert float(az.summary(data)["r_hat"].astype(float).max()) == pytest.approx(
        copies.diagnose().r_hat, abs=0.01
    )
    assert (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(data) is not None


def test_diagnostics_of_a_good_run_are_clean(copies):
    diagnosis = copies.diagnose()
    assert (diagnosis.stuck_at_data, diagnosis.stuck_at_hub, diagnosis.warnings) == (0, 0, ())
    assert diagnosis.resemblance < 0.2
    assert diagnosis.ess > 50


def test_every_phase_goes_through_the_progress_display_and_is_logged(caplog, rng):
    with caplog.at_level("DEBUG", "acss_ppl"):
        gof(normal_model(rng.normal(size=30)), np.max).copies.diagnose()
    assert [record.args[0] for record in caplog.records] == [
        "Reading the model",
        "Fitting",
        "Checking the fit",
        "Tuning the sampler",
        "Preparing the statistics",
        "Sampling copies",
        "Ranking",
        "Running the diagnostic chains",
    ]


def test_the_progress_bar_counts_copies_and_can_be_switched_off(monkeypatch, capsys):
    from acss_ppl.base import progress

    bar = progress.tqdm
    monkeypatch.setattr(
        progress, "tqdm", lambda **options: bar(**options | {"delay": 0, "mininterval": 0})
    )
    gof(normal_model(REAL), np.max, progressbar=True)
    assert "19/19" in capsys.readouterr().err
    gof(normal_model(REAL), np.max, progressbar=False)
    assert capsys.readouterr().err == ""
