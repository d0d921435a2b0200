"""Effects are what the model computes, and their intervals allow for the search."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special, stats

import acss_ppl as acss
from acss_ppl.checks.given import Given
from acss_ppl.expansion.expand import given_variables
from acss_ppl.expansion.response import responses_of
from acss_ppl.mending.effects import AverageEffects
from acss_ppl.mending.evidence import mode_of
from acss_ppl.mending.numeric import ExpansionCache
from acss_ppl.mending.predictors import UserPredictors
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.design.expansion import Expansion
from tests.helpers import QUICK, model_of
from tests.mending.test_mend import LIMIT, N, X, Z, declared, mend
from tests.spellings import SPELLINGS, random_regression, spelled
from validation import robust_intervals

UNCHANGED = {"n_copies": 9}
"""So few copies cannot reject, so the model stays as it is."""


def at_the_mode(model, **given):
    """Return the effects at a model's best fit, and its predictor for the mean there."""
    hierarchy = read(model).hierarchy
    theta = mode_of(hierarchy, hierarchy.likelihood.start).theta
    response = responses_of(hierarchy, given_variables(hierarchy, Given(**given)))[
        "y" if "y" in hierarchy.likelihood.layout.names else hierarchy.likelihood.layout.names[0]
    ]
    user_predictors = UserPredictors(response, hierarchy)
    effects = AverageEffects(user_predictors)
    draws = effects.of_draws(
        ExpansionCache(user_predictors)(Expansion(response.name)), theta[None], np.zeros((1, 0))
    )
    return (
        {label: value[0] for label, value in draws.items()},
        user_predictors(theta)[:, 0],
        effects,
        hierarchy.likelihood.natural(theta),
    )


@pytest.mark.parametrize("seed", range(4))
def test_effects_match_brute_force_in_every_spelling(seed):
    """The linear predictor is regressed on the true columns, which then give it at any other rows."""
    parts = ("square", "product", "factor", *["log"] * (seed % 2))
    regression = random_regression(seed, n=200, parts=parts)
    frame = regression.frame
    inverse = {"count": np.exp, "yes or no": special.expit}.get(regression.family, np.positive)

    def columns(age=frame["age"], dose=frame["dose"], site=frame["site"]):
        indicators = [np.broadcast_to(site == level, 200) for level in "ABC"]
        return np.column_stack([*regression.columns(age, dose).values(), *indicators])

    for spelling in SPELLINGS:
        model, _ = spelled(regression, spelling)
        effects, eta, _, _ = at_the_mode(model, covariates=regression.passed)
        beta = np.linalg.lstsq(columns(), eta)[0]

        def mean(beta=beta, **moved):
            return inverse(columns(**moved) @ beta).mean()

        wanted = {k: (mean(**{k: frame[k] + 1e-4}) - mean()) / 1e-4 for k in ("age", "dose")}
        wanted |= {f"site[{level}]": mean(site=level) - mean(site="A") for level in "BC"}
        assert effects == pytest.approx(wanted, rel=0.02), spelling


def test_a_variable_that_the_graph_standardises_keeps_its_units(rng):
    def declare():
        x = pm.Data("x", X)
        pm.Normal(
            "y",
            pm.Normal("a", 0, 9) + pm.Normal("b", 0, 9) * (x - x.mean()) / x.std(),
            1,
            observed=rng.normal(X),
        )

    effects, _, _, values = at_the_mode(model_of(declare))
    assert effects["x"] == pytest.approx(values["b"] / X.std())


def test_the_effect_on_a_nonlinear_mean_is_its_mean_slope(rng):
    def declare():
        x = pm.Data("x", X)
        mean = pm.HalfNormal("V", 20) * x / (pm.HalfNormal("K", 2) + x)
        pm.Normal("y", mean, 0.3, observed=rng.normal(10 * X / (0.5 + X), 0.3))

    effects, _, _, fit = at_the_mode(model_of(declare))
    assert effects["x"] == pytest.approx(
        np.mean(fit["V"] * fit["K"] / (fit["K"] + X) ** 2), rel=1e-3
    )


def test_the_effect_on_censored_times_is_on_their_restricted_mean(rng):
    y = np.minimum(rng.exponential(np.exp(0.4 * X)), LIMIT)
    effects, _, _, fit = at_the_mode(declared("censored", y))

    def restricted(x):
        mean = np.exp(fit["a"] + fit["b"] * x)
        return np.mean(mean * -np.expm1(-y.max() / mean))

    assert effects["x"] == pytest.approx((restricted(X + 1e-4) - restricted(X)) / 1e-4, rel=0.02)


def test_the_effect_on_a_rating_is_on_its_expected_category(rng):
    effects, _, _, fit = at_the_mode(declared("ordinal", np.digitize(rng.logistic(X), [2, 3, 4])))
    slopes = fit["b"] * stats.logistic.pdf(fit["b"] * X[:, None] - fit["cuts"]).sum(axis=1)
    assert effects["x"] == pytest.approx(slopes.mean(), rel=0.02)


def test_an_effect_that_the_design_cannot_trace_is_left_out_with_the_reason(rng):
    frame = pd.DataFrame({"x": X, "z": Z, "y": rng.normal(X)})
    effects, _, source, _ = at_the_mode(bmb.Model("y ~ x + np.hypot(x, z)", frame))
    assert "x" not in effects and "np.hypot(x, z)" in source.left_out["x"]


def test_a_finished_result_ignores_later_changes_to_either_model(rng):
    model = declared("normal", rng.normal(X + 0.8 * (X - 3) ** 2))
    untouched, mended = mend(model), mend(model)
    for version in (model, mended.model):
        pm.set_data({"x": np.linspace(1, 2, N)}, version)
    pd.testing.assert_frame_equal(mended.effects, untouched.effects)


def test_only_parameters_that_keep_their_meaning_are_compared(rng):
    curved = mend(declared("normal", rng.normal(X + (X - 3) ** 2)))
    assert list(curved.estimates.index) == ["b", "s"]
    assert curved.estimates.loc["b", "after"] == pytest.approx(
        curved.effects.loc["x", "after"], rel=1e-3
    )
    assert list(mend(declared("normal", X + rng.standard_t(2, N))).estimates.index) == ["a", "b"]


def least_squares(columns, y):
    """Return the flat-prior interval of the first column's coefficient."""
    matrix = np.column_stack([*columns, np.ones(y.size)])
    beta, (squares,), *_ = np.linalg.lstsq(matrix, y)
    sd = np.sqrt(squares / (y.size - matrix.shape[1]) * np.linalg.inv(matrix.T @ matrix)[0, 0])
    return beta[0] + np.array([-1.96, 1.96]) * sd, sd


@pytest.fixture(scope="module")
def faintly_confounded():
    """The errors are made orthogonal to all columns, so the left-out square has a z-score of just 2."""
    rng = np.random.default_rng(5)
    treat = 1 * (rng.random(N) < special.expit(1.5 * (Z**2 - 1)))
    columns = np.column_stack([treat, Z, np.ones(N)])
    square = Z**2 - columns @ np.linalg.lstsq(columns, Z**2)[0]
    both, noise = np.column_stack([columns, square]), stats.norm.ppf((rng.permutation(N) + 0.5) / N)
    noise -= both @ np.linalg.lstsq(both, noise)[0]
    y = 0.2 * treat + Z + 2 * Z**2 / np.linalg.norm(square) + noise
    model = bmb.Model("y ~ treat + z", pd.DataFrame({"y": y, "treat": treat, "z": Z}))
    return acss.mend(model, focus="treat", **QUICK | {"n_copies": 99}), treat, y


def test_the_robust_interval_of_a_model_that_passes_holds_that_of_the_true_model(
    faintly_confounded,
):
    mended, treat, y = faintly_confounded
    row = mended.effects.loc["treat"]
    (plain, sd), (true, _) = least_squares([treat, Z], y), least_squares([treat, Z, Z**2], y)
    assert mended.steps.empty
    np.testing.assert_allclose(row[["low", "high"]], plain, atol=0.15 * sd)
    assert row["robust_low"] < true[0] + 0.15 * sd < row["low"] - 0.5 * sd
    models = mended.sensitivity.set_index("formula")
    moved = models.loc["mean ~ I(z**2)", ["low", "high"]] - row[["low", "high"]]
    np.testing.assert_allclose(moved.astype(float), true - plain, atol=0.1 * sd)
    assert (row["robust_low"], row["robust_high"]) == pytest.approx(
        (models["low"].min(), models["high"].max())
    )


def refitted_interval(outcome, columns, y):
    """Return the 95% interval of the first column's average effect, and its SD, by maximum likelihood."""
    design = np.column_stack([*columns, np.ones(len(y))])
    if outcome == "mixed":
        fit = sm.MixedLM(y, design, np.arange(len(y)) % robust_intervals.N_GROUPS).fit(reml=False)
        estimate, sd = fit.params[0], fit.bse[0]
    else:
        fit = (sm.Logit if outcome == "logistic" else sm.Poisson)(y, design).fit(disp=False)
        margins = fit.get_margeff(dummy=True)
        estimate, sd = margins.margeff[0], margins.margeff_se[0]
    return estimate + 1.96 * sd * np.array([-1, 1]), sd


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["logistic", "Poisson", "mixed"])
def test_a_further_term_moves_the_interval_as_an_exact_refit_does(outcome, rng):
    treat, x, y, _ = robust_intervals.simulate(robust_intervals.Cell(outcome, "curve", 2.5), rng)
    model = robust_intervals.declare(outcome, treat, x, y)
    mended = mend(model, focus="treat", **UNCHANGED)
    models = mended.sensitivity.set_index("formula")[["low", "high"]]
    plain, sd = refitted_interval(outcome, [treat, *x], y)
    terms = {("I(x1**2)",): x[0] ** 2, ("x2:x3", "x3:x2"): x[1] * x[2]}
    for spellings, column in terms.items():
        (row,) = models.index.intersection([f"mean ~ {term}" for term in spellings])
        exact, _ = refitted_interval(outcome, [treat, *x, column], y)
        moved = models.loc[row] - models.loc["your model"]
        np.testing.assert_allclose(moved, exact - plain, atol=0.1 * sd)


@pytest.mark.slow
def test_heavy_tails_beside_group_effects_have_robust_intervals(rng):
    group = np.arange(N) // 2
    y = X + rng.normal(0, 2, N // 2)[group] + rng.standard_t(3, N)
    with pm.Model() as model:
        effects = pm.HalfNormal("tau", 3) * pm.Normal("z", shape=N // 2)
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("x", X) + effects[group]
        nu = pm.LogNormal("nu", 2, 1)
        pm.StudentT("y", nu=nu, mu=mean, sigma=pm.HalfNormal("s", 5), observed=y)
    row = mend(model, n_copies=9).effects.loc["x"]
    assert 1 <= (row["robust_high"] - row["robust_low"]) / (row["high"] - row["low"]) < 2


def test_the_focus_opens_the_result_and_says_what_does_not_survive(faintly_confounded):
    mended = faintly_confounded[0]
    lines = mended.lines()
    assert lines[0].startswith("The average effect of treat is")
    assert "difference from zero does not survive" in lines[2]
    (ax,) = mended.plot()
    assert any("I(z**2)" in label.get_text() for label in ax.get_yticklabels())


def test_a_focus_may_be_a_scalar_deterministic_and_must_exist(rng):
    model = declared("normal", X + rng.standard_t(2, N))
    with model:
        pm.Deterministic("twice", 2 * model["b"])
    estimates = mend(model, focus="twice").estimates
    np.testing.assert_allclose(
        estimates.loc["twice", "robust_low"], 2 * estimates.loc["b", "robust_low"]
    )
    with pytest.raises(ValueError, match="Those are 'x', 'a', 'b', 's', 'twice'"):
        mend(model, focus="age")


def test_a_new_column_is_a_new_question(rng):
    treat = np.arange(N) % 2
    pressure = 2 * treat + Z
    frame = pd.DataFrame(
        {"treat": treat, "pressure": pressure, "y": rng.normal(pressure - 0.5 * treat)}
    )
    mended = mend(bmb.Model("y ~ treat", frame), covariates=["pressure"])
    for column, columns in (("unadjusted", [treat]), ("after", [treat, pressure])):
        ends, sd = least_squares(columns, frame["y"].to_numpy())
        assert mended.effects.loc["treat", column] == pytest.approx(ends.mean(), abs=0.2 * sd)
    text = " ".join(mended.lines())
    assert "holding pressure fixed" in text and "changes sign" not in text


@pytest.mark.slow
def test_on_large_data_the_search_stops_once_the_effects_have_settled(rng):
    """Three faint interactions of other covariates are plain to see, and move no average effect."""
    x = rng.uniform(-1, 1, (20_000, 4))
    y = rng.normal(
        x.sum(axis=1) + 0.35 * (x[:, 0] * x[:, 1] + x[:, 1] * x[:, 2] + x[:, 2] * x[:, 3])
    )
    with pm.Model() as model:
        pm.Normal(
            "y",
            pm.Normal("a") + pm.Data("X", x) @ pm.Normal("b", shape=4),
            pm.HalfNormal("s"),
            observed=y,
        )
    mended = mend(model, max_steps=5)
    assert len(mended.steps) == 1
    assert "no longer move the effects" in mended.ending and "had settled" in str(mended)


def test_rows_count_by_their_trials():
    dose = np.arange(5.0)
    trials = np.array([400, 60, 30, 10, 10])
    successes = np.array([20, 12, 15, 8, 9])
    with pm.Model() as model:
        logit = pm.Normal("a", 0, 9) + pm.Normal("b", 0, 9) * pm.Data("dose", dose)
        pm.Binomial("y", trials, logit_p=logit, observed=successes)
    each_trial = np.concatenate([np.arange(n) < k for n, k in zip(trials, successes, strict=True)])
    fit = sm.Logit(each_trial, sm.add_constant(dose.repeat(trials))).fit(disp=False)
    assert at_the_mode(model)[0]["dose"] == pytest.approx(fit.get_margeff().margeff[0], rel=0.02)


@pytest.mark.parametrize("codes", [(1, 2, 3), (0, 2, 3)], ids=["from 1", "with a gap"])
def test_an_index_has_its_contrasts_wherever_its_codes_start(codes, rng):
    level = np.arange(N) % 3
    with pm.Model() as model:
        index = pm.Data("g", np.array(codes)[level]) - codes[0]
        means = pm.Normal("a", 0, 5, shape=max(codes) - codes[0] + 1)
        pm.Normal("y", means[index], 1, observed=rng.normal(level**2))
    effects, _, _, values = at_the_mode(model)
    used = values["a"][np.array(codes) - codes[0]]
    np.testing.assert_allclose(list(effects.values()), used[1:] - used[0], rtol=1e-6)


def test_categories_have_the_users_own_names(rng):
    choice = np.argmax(np.outer(Z, [0, 1, -1]) + rng.gumbel(size=(N, 3)), axis=1)
    frame = pd.DataFrame({"z": Z, "y": np.array(["bus", "car", "walk"])[choice]})
    code = """data { int N; array[N] int y; vector[N] z; } parameters { vector[3] b; }
    model { b ~ normal(0, 3); for (i in 1:N) y[i] ~ categorical_logit(b * z[i]); }"""
    for model, gains, loses in (
        (bmb.Model("y ~ z", frame, family="categorical"), "car", "walk"),
        (acss.StanProgram(code, {"N": N, "y": choice + 1, "z": Z}), 2, 3),
    ):
        effects = at_the_mode(model)[0]
        assert effects[f"z on category {gains}"] > 0.1 > -0.1 > effects[f"z on category {loses}"]


@pytest.mark.slow
def test_a_number_as_a_factor_has_the_slope_of_its_steps_and_no_coefficient(rng):
    grade = np.arange(N) % 6.0
    y = rng.normal(3 * np.sqrt(grade), 0.5)
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 30) + pm.Normal("b", 0, 5) * pm.Data("grade", grade)
        pm.Normal("y", mean, pm.HalfNormal("s", 3), observed=y)
    mended = mend(model, exclude=["mean ~ I(grade**2)", "link", "family"])
    assert mended.steps["formula"].tolist() == ["mean ~ C(grade)"]
    steps = np.gradient(pd.Series(y).groupby(grade).mean())
    assert mended.effects.loc["grade", "after"] == pytest.approx(steps.mean(), rel=0.02)
    assert "b" not in mended.estimates.index


def test_the_result_says_what_it_has_not_done(rng):
    series = str(mend(declared("series", rng.normal(size=N)), focus="s", exclude="autoregression"))
    assert "survive" not in series and "no robust intervals" in series
    with pm.Model() as tobit:
        latent = pm.Normal.dist(pm.Normal("b") * pm.Data("z", Z), pm.HalfNormal("s"))
        pm.Censored("y", latent, 0, None, observed=np.maximum(rng.normal(Z), 0))
    assert "mean of y before it was censored" in str(mend(tobit))
