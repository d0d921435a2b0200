"""A prior that conflicts with the data is the first finding, and no other prior is named."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.sensitivity.flattening import FlattenedFits, Mode
from tests.helpers import QUICK, model_of, normal_model
from tests.sensitivity.helpers import check_quietly, regression, text_of

X = np.random.default_rng(1).normal(size=100)
NOISE = np.random.default_rng(2).normal(size=100)
GROUP = np.arange(40) % 10
Z = np.random.default_rng(3).normal(size=100)
# Normal quantiles, spread evenly along X, leave a right model nothing to be rejected for by chance.
EVEN_NOISE = stats.norm.ppf((stats.rankdata(stats.rankdata(X) * 0.618034 % 1) - 0.5) / 100)
MANY = {"n_copies": 99}


def tight_slope():
    return pm.Normal("b", 0, 0.05)


def warnings_of(declare):
    with pytest.warns(acss.AcssWarning) as caught:
        acss.condition(model_of(declare), random_seed=1, cores=1)
    return [str(warning.message) for warning in caught]


def readings_of_flags(report):
    return report.table.query("pvalue <= 0.05")["reading"]


def test_for_a_normal_mean_the_conflict_is_the_squared_prior_predictive_z():
    y = NOISE + 3
    likelihood = Likelihood(model_of(lambda: pm.Normal("y", pm.Normal("m", 1, 0.2), 1, observed=y)))
    fits = FlattenedFits(Mode(Hierarchy(likelihood), likelihood.start, y))
    assert fits.chi_squares == pytest.approx((y.mean() - 1) ** 2 / (0.2**2 + 0.01), rel=1e-3)
    assert fits.thetas[0] == pytest.approx(y.mean(), abs=1e-3)
    assert fits.losses == pytest.approx(50 * (y.mean() - fits.mode.theta) ** 2, rel=1e-2)


@pytest.mark.parametrize(
    "effects",
    [
        lambda mu, tau: pm.Normal("u", mu, tau, shape=10),
        lambda mu, tau: mu + pm.Normal("u", 0, tau, shape=10),
        lambda mu, tau: mu + tau * pm.Normal("u", shape=10),
    ],
)
def test_a_far_mean_of_ten_groups_is_named_however_the_effects_are_written(effects, rng):
    y = rng.normal(rng.normal(1, 0.5, 10)[GROUP])

    def declare():
        mean = effects(pm.Normal("mu", 4, 0.3), pm.HalfNormal("tau", 1))[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)

    (text,) = warnings_of(declare)
    assert "The priors hold 'mu'" in text
    assert float(text.split("not near ")[1].split(". ")[0]) == pytest.approx(y.mean(), abs=0.02)


@pytest.mark.parametrize(
    ("prior", "spread"),
    [
        (lambda: pm.HalfNormal("tau", 0.2), 3),
        (lambda: pm.LogNormal("tau", 2, 0.2), 0),
        (lambda: pm.Uniform("tau", 0, 0.5), 3),
    ],
    ids=["too low", "too high", "bounded"],
)
def test_a_prior_for_the_groups_spread_leads_the_report_whatever_the_pvalue(prior, spread, rng):
    y = rng.normal(spread * stats.norm.ppf((np.arange(10) + 0.5) / 10)[GROUP], 0.5)

    def declare():
        mean = pm.Normal("mu", 0, 5) + prior() * pm.Normal("z", shape=10)[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)

    report = check_quietly(declare)
    assert "the prior of 'tau' conflicts with the data" in report.lines()[0]
    assert report.prior_finding.recheck().pvalue > 0.01


def test_one_coefficient_among_several_is_named_by_its_label_and_flattened_alone():
    def declare():
        pm.modelcontext(None).add_coord("term", ["one", "dose", "square"])
        mean = np.column_stack([X**0, X + 3, X**2]) @ pm.Normal("b", 0, [50, 1, 1], dims="term")
        pm.Normal("y", mean, pm.HalfNormal("sigma", 20), observed=8 * X + 5 * NOISE)

    report = check_quietly(declare)
    (text,) = report.warnings
    assert "The priors hold 'b[dose]'" in text
    assert report.prior_finding.recheck().parameters == ("b[dose]",)


@pytest.mark.parametrize(
    ("slope", "scale", "name"),
    [
        (lambda: pm.HalfNormal("b", 2), lambda: pm.HalfNormal("s", 9), "b"),
        (lambda: pm.Normal("b", 0, 9), lambda: pm.Uniform("s", 0, 1), "s"),
    ],
)
def test_a_prior_whose_range_shuts_out_the_data_is_named(slope, scale, name):
    (text,) = warnings_of(lambda: pm.Normal("y", slope() * X, scale(), observed=3 * (NOISE - X)))
    assert f"press {name!r} against the edge" in text
    estimate = float(text.split("put it near ")[1].split(",")[0])
    assert abs(estimate) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(
    "draw", [lambda rng: rng.standard_cauchy(300), lambda rng: rng.random(3000)]
)
def test_the_usual_prior_for_a_student_t_conflicts_with_neither_heavy_nor_light_tails(draw, rng):
    def declare():
        nu = pm.Gamma("nu", 2, 0.1)
        scale = pm.HalfNormal("s", 3)
        pm.StudentT("y", nu=nu, mu=pm.Normal("m", 0, 5), sigma=scale, observed=draw(rng))

    assert acss.condition(model_of(declare), random_seed=1).warnings == ()


def test_priors_that_tie_parameters_together_or_are_improper_conflict_with_nothing():
    def declare():
        a = pm.Flat("a")
        b = pm.Flat("b")
        pm.Potential("alike", -0.5 * pt.sqr((a - b) / 0.3))
        pm.Normal("y", a + b * X, pm.HalfFlat("s"), observed=20 + 20 * X + NOISE)

    assert acss.condition(model_of(declare), random_seed=1).warnings == ()


@pytest.mark.parametrize("call", [acss.check, lambda m, **k: acss.goodness_of_fit(m, np.max, **k)])
def test_a_warning_points_at_the_users_line(call):
    with pytest.warns(acss.AcssWarning) as caught:
        call(normal_model(1000 + 300 * NOISE[:5] + 5000), **QUICK)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("slope", "y", "options"),
    [
        (tight_slope, 3 * X + EVEN_NOISE, {}),
        (tight_slope, 3 * X + EVEN_NOISE, {"estimator": acss.Posterior()}),
        (tight_slope, np.round(3 * X + EVEN_NOISE), {}),
        (lambda: pm.Uniform("b", -0.1, 0.1), 3 * X + EVEN_NOISE, {"estimator": acss.Posterior()}),
    ],
    ids=["a noisy fit", "a posterior draw", "rounded data", "a bound"],
)
def test_the_flags_that_a_prior_causes_follow_from_it_and_give_no_advice(slope, y, options):
    report = check_quietly(regression(X, y, slope), **MANY, **options)
    assert not report.passes
    assert report.lines()[0].startswith(
        "In the model of 'y', the prior of 'b' conflicts with the data ("
    )
    assert set(readings_of_flags(report)) == {"Follows from the prior of 'b'."}
    for text in (text_of(report), report._repr_html_()):
        assert "made flat, there is no clear evidence of misfit" in text
        assert text.count("Widen that prior") == 1
        assert "Let the scale depend" not in text and "Try:" not in text


@pytest.fixture(scope="module")
def with_two_faults():
    return regression(X, 3 * X + np.exp(0.7 * Z) * NOISE, tight_slope)


def test_a_separate_misfit_is_placed_where_it_is_and_survives_a_file(with_two_faults, tmp_path):
    report = check_quietly(with_two_faults, covariates={"z": Z}, **MANY)
    assert "conflicts with the data, and there is other misfit (" in report.lines()[0]
    assert report.table.loc["unequal_variance", "where"] == "z"
    assert "2. The spread grows with z" in text_of(report)
    assert "Try: scale ~ z" in text_of(report)
    report.save(tmp_path / "report.nc")
    for again in (acss.load(tmp_path / "report.nc"), pickle.loads(pickle.dumps(report))):
        assert str(again) == str(report)
        assert again.prior_finding.conflicts == report.prior_finding.conflicts


def test_a_conflict_that_another_hides_is_not_taken_for_misfit():
    def declare():
        mean = tight_slope() * X + pm.Normal("c", 0, 0.05) * Z
        pm.Normal("y", mean, pm.HalfNormal("s", 9), observed=9 * X + Z + EVEN_NOISE)

    report = check_quietly(declare, **MANY)
    assert "It also hides a conflict with the prior of 'c'." in text_of(report)
    assert report.prior_finding.explains_all


def test_mend_widens_the_prior_and_adds_no_term_that_only_makes_up_for_it():
    mended = acss.mend(
        regression(X, 3 * X + EVEN_NOISE, tight_slope), covariates={"z": Z}, **QUICK | MANY
    )
    assert mended.steps[["kind", "slot"]].to_numpy().tolist() == [["prior", "b"]]
    assert mended.estimates.loc["b", "low"] < 3 < mended.estimates.loc["b", "high"]
    assert 'priors={"b": pm.Normal.dist(' in mended.code


def test_mend_widens_a_prior_before_it_mends_another_fault(with_two_faults):
    mended = acss.mend(with_two_faults, covariates={"z": Z}, **QUICK | MANY)
    assert mended.steps["kind"].iloc[0] == "prior" and len(mended.steps) == 2


def test_mend_goes_on_where_the_misfit_causes_the_conflict():
    y = X + NOISE + 150 * (np.arange(100) < 2)
    model = regression(X, y, sigma=lambda: pm.HalfNormal("s", 2))
    assert check_quietly(model).prior_finding is not None
    mended = acss.mend(model, **QUICK | MANY)
    assert mended.steps["along"].iloc[0] == "ContaminatedNormal"  # As the data were made.


def test_compare_does_not_blame_the_likelihood_for_what_a_prior_does():
    y = 3 * X + NOISE

    def declare():
        mean = pm.Normal("a", 0, 100) + tight_slope() * X
        scale = pm.HalfNormal("s", 10) * pm.math.exp(pm.Normal("c") * np.abs(X))
        pm.Normal("y", mean, scale, observed=y)

    with pytest.warns(acss.AcssWarning, match="priors hold 'b'"):
        result = acss.compare(regression(X, y, tight_slope), model_of(declare), **QUICK)
    assert result.pvalue <= 0.05
    assert "the prior of 'b' conflicts with the data, and that alone may be why" in result.verdict


def test_noise_that_holds_the_fit_far_from_the_data_gives_no_verdict(monkeypatch):
    """The limit on the noise's average size misses a `sigma` that is huge in one direction only."""
    monkeypatch.setattr("acss_ppl.conditioning.estimators.fit.MAX_NOISE", np.inf)
    model = model_of(lambda: pm.Normal("y", pm.Normal("m", 0, 1e4), 1, observed=NOISE))
    with pytest.warns(acss.AcssWarning, match="The noise"):
        result = acss.goodness_of_fit(model, np.max, noise=1e4, **QUICK)
    assert np.isnan(result.pvalue)
    assert "no verdict. The noise holds 'm'" in result.lines()[0]


def test_a_simulators_score_shows_a_conflict_and_its_flags_give_no_advice(rng):
    y = 3 * X + NOISE

    def simulate(draw, rng):
        return {"y": rng.normal(draw["b"] * X, 3)}

    def score(draw, data):
        return np.array([X @ (data["y"] - draw["b"] * X) / 9])

    precision = X @ X / 9 + 0.05**-2
    posterior = {"b": rng.normal(X @ y / 9 / precision, precision**-0.5, 400)}
    model = acss.Simulated({"y": y}, simulate, score)
    with pytest.warns(acss.AcssWarning, match="priors hold the posterior"):
        report = acss.check(model, posterior=posterior, covariates={"x": X}, **QUICK | MANY)
    assert ", a prior conflicts with the data (" in report.lines()[0]
    assert set(readings_of_flags(report)) == {"May follow from a prior."}
