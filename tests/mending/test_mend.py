"""`mend` finds each kind of fault, holds its invariants, and says truly why it stopped."""

import pickle
import re
from dataclasses import replace

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal, special

import acss_ppl as acss
from acss_ppl.expansion import building
from acss_ppl.mending import search
from acss_ppl.mending.evidence import mode_of
from acss_ppl.mending.steps import KINDS as CHANGES
from acss_ppl.model.adapters.dispatch import read
from tests.expansion.test_invariants import rows_at, some_values
from tests.helpers import QUICK, model_of
from tests.spellings import SPELLINGS, random_regression, spelled

N = 200
_design = np.random.default_rng([0, 1])  # A stream apart from the errors'.
X, Z, SITE = _design.uniform(1, 5, N), _design.normal(size=N), np.arange(N) % 20
LIMIT = np.linspace(2, 9, N)
WITH_Z, BY_SITE, IN_ORDER = (
    {"covariates": {"z": Z}},
    {"groups": {"site": SITE}},
    {"order": np.arange(N)},
)


def line():
    return pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("x", X)


def ordinal(y):
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", 0, 5, shape=3, transform=ordered, initval=[-1, 0, 1])
    pm.OrderedLogistic("y", pm.Normal("b", 0, 5) * pm.Data("x", X), cuts, observed=y)


KINDS = {
    "normal": lambda y: pm.Normal("y", line(), pm.HalfNormal("s", 5), observed=y),
    "Poisson": lambda y: pm.Poisson("y", pm.math.exp(line()), observed=y),
    "logistic": lambda y: pm.Bernoulli("y", logit_p=line(), observed=y),
    "binomial": lambda y: pm.Binomial("y", 20, logit_p=line(), observed=y),
    "ordinal": ordinal,
    "series": lambda y: pm.AR(
        "y",
        pm.Uniform("rho", -1, 1),
        pm.HalfNormal("s"),
        init_dist=pm.Normal.dist(0, 3),
        observed=y,
    ),
    "censored": lambda y: pm.Censored(
        "y", pm.Exponential.dist(pm.math.exp(-line())), None, LIMIT, observed=y
    ),
}


def declared(kind, y):
    return model_of(lambda: KINDS[kind](y))


def mend(model, **options):
    return acss.mend(model, **QUICK | {"n_copies": 39, "max_steps": 1} | options)


def overdispersed(rng):
    return rng.poisson(np.exp(0.5 * X) * rng.gamma(2, 0.5, N))


def steps_of(mended):
    return [" ".join(row) for row in mended.steps[["kind", "slot", "along"]].to_numpy()]


def assert_the_code_is_the_model(mended, model, given):
    scope = {"acss": acss, "model": model} | given
    exec(mended.code, scope)
    values = some_values(mended.model)
    assert [rv.name for rv in scope["model"].free_RVs] == [rv.name for rv in mended.model.free_RVs]
    np.testing.assert_allclose(rows_at(scope["model"], values), rows_at(mended.model, values))


slow = pytest.mark.slow
CASES = [
    ("normal", lambda r: r.normal(X + (X - 3) ** 2), {}, "curve mean x"),
    ("normal", lambda r: r.normal(X, np.exp(0.7 * Z)), WITH_Z, "term scale z"),
    ("normal", lambda r: r.normal(X + r.normal(size=20)[SITE]), BY_SITE, "intercepts mean site"),
    ("Poisson", overdispersed, {}, "family scale NegativeBinomial"),
]
SLOW_CASES = [
    ("normal", lambda r: r.normal(3 * np.sin(2.5 * X)), {}, "curve mean x"),
    ("normal", lambda r: X + r.standard_t(2, N), {}, "family shape StudentT"),
    ("normal", lambda r: r.lognormal(0.5 * X), {}, "family .* LogNormal"),
    ("normal", lambda r: np.maximum(r.normal(X - 3), 0), {}, "family shape Censored"),
    (
        "normal",
        lambda r: np.where(SITE < 3, 10 / 3, r.normal(X)),
        {},
        r"family zeros mass\(3.33333\)",
    ),
    ("series", lambda r: signal.lfilter([1], [1, -1.2, 0.6], r.normal(size=N)), {}, ".* lag 2"),
    (
        "normal",
        lambda r: r.normal(X + 2 * np.sin(np.pi * np.arange(N) / 6)),
        IN_ORDER,
        "season .* 12 steps",
    ),
    (
        "normal",
        lambda r: X + signal.lfilter([1], [1, -0.7], r.normal(size=N)),
        IN_ORDER,
        "autoregression .*",
    ),
    (
        "Poisson",
        lambda r: r.poisson(np.exp(1 + X / 2)) * (r.random(N) < 0.7),
        {},
        "family zeros .*Poisson",
    ),
    (
        "Poisson",
        lambda r: r.binomial(8, np.exp(1.2 + X / 8) / 8),
        {},
        "family scale ConwayMaxwellPoisson",
    ),
    ("logistic", lambda r: 1 * (r.logistic(2 * Z) > 0), WITH_Z, "term mean z"),
    ("binomial", lambda r: r.binomial(20, r.beta(2, 3, N)), {}, "family scale BetaBinomial"),
    (
        "binomial",
        lambda r: r.binomial(20, -np.expm1(-np.exp(1.6 * X - 5))),
        {},
        "link mean cloglog",
    ),
    ("ordinal", lambda r: np.digitize(r.logistic(2 * Z), [-1, 0, 1]), WITH_Z, "term mean z"),
    (
        "ordinal",
        lambda r: np.digitize(r.logistic(0, np.exp(Z)), [-1, 0, 1]),
        WITH_Z,
        "term scale z",
    ),
    (
        "censored",
        lambda r: np.minimum(3 * r.weibull(3, N), LIMIT),
        {},
        "family scale (Weibull|Gamma)",
    ),
]


@pytest.mark.parametrize(
    ("kind", "simulate", "given", "step"),
    [*CASES, *(pytest.param(*c, marks=slow) for c in SLOW_CASES)],
)
def test_the_right_change_is_made_and_its_code_is_the_model(kind, simulate, given, step, rng):
    model = declared(kind, simulate(rng))
    mended = mend(model, **given)
    (taken,) = steps_of(mended)
    assert re.fullmatch(step, taken)
    assert_the_code_is_the_model(mended, model, given)
    assert mended.steps.loc[1, "formula"] in str(mended)


@slow
@pytest.mark.parametrize("seed", range(len(SPELLINGS)))
def test_any_spelling_gets_the_same_change_and_code_that_runs(seed):
    fault = ("square", "product")[seed % 2]
    regression = random_regression(seed, fault=fault, parts=("factor",))
    model, given = spelled(regression, SPELLINGS[seed])
    mended = mend(model, **given)
    assert steps_of(mended) == [
        "curve mean age" if fault == "square" else "product mean age × dose"
    ]
    if "bmb.Model" not in mended.code:
        assert_the_code_is_the_model(mended, model, given)


@slow
def test_a_point_mass_away_from_zero_is_not_called_zeros(rng):
    is_on_the_mass = rng.random(N) < special.expit(2 * (X - 4))
    mended = mend(declared("normal", np.where(is_on_the_mass, 3.25, rng.normal(X))), max_steps=2)
    assert "x in the share of rows at 3.25" in str(mended)
    assert "share of zeros" not in str(mended)


def test_a_gain_is_the_difference_in_exact_log_evidence(rng):
    """With a known scale the posterior is normal, so Laplace's approximation is exact."""
    y = rng.normal(X + 0.5 * (X - 3) ** 2)
    mended = mend(
        model_of(lambda: pm.Normal("y", line(), 1, observed=y)),
        exclude=["scale ~ 1", "mean ~ log(x)"],
    )
    square = (X - X.mean()) ** 2
    beyond_the_line = square - np.polyval(np.polyfit(X, square, 1), X)
    column = (square - square.mean()) / beyond_the_line.std() * y.std()
    narrow = np.eye(N) + 25 * (1 + np.outer(X, X))
    evidence = [
        -(np.linalg.slogdet(c)[1] + y @ np.linalg.solve(c, y)) / 2
        for c in (narrow, narrow + np.outer(column, column))
    ]
    assert mended.steps["formula"].tolist() == ["mean ~ I(x**2)"]
    assert mended.steps.loc[1, "gain"] == pytest.approx(evidence[1] - evidence[0], abs=0.01)


def test_a_change_that_leaves_the_model_as_it_was_is_no_second_chance_to_pass(rng, monkeypatch):
    """Counts this large are never zero, so truncating them changes nothing."""
    check = search.Search._check

    def always_passes(*arguments):
        return replace(check(*arguments), pvalue=0.5)

    monkeypatch.setattr(search.Search, "_check", always_passes)
    y = rng.poisson(np.exp(2 + X / 4) * rng.gamma(2, 0.5, N)) + 1
    others = [kind for kind in CHANGES if kind != "family"]
    mended = mend(declared("Poisson", y), exclude=[*others, "NegativeBinomial", "Censored"])
    assert 0 < mended.candidates.set_index("along").loc["Truncated", "gain"] < 0.1
    assert mended.steps.empty


def test_a_few_ties_at_the_end_of_rounded_data_are_no_limit(rng):
    y = np.round(10 * rng.normal(X + (X - 3) ** 2))
    y[np.argsort(y)[:3]] = y.min()
    candidates = mend(declared("normal", y / 10)).candidates
    assert len(candidates) and "Censored" not in set(candidates["along"])


def test_a_model_that_is_not_what_was_ranked_is_no_step(rng, monkeypatch):
    addition = building._Builder._addition
    monkeypatch.setattr(building._Builder, "_addition", lambda *a: addition(*a) + 0.01)
    mended = mend(declared("normal", rng.normal(X + (X - 3) ** 2)))
    assert mended.steps.empty
    assert "could not be built (the density of 'y' is not" in mended.ending


def test_a_fit_that_does_not_converge_has_no_gain(rng, monkeypatch):
    def fails_when_wider(hierarchy, start):
        return mode_of(hierarchy, start) if start.size == 3 else None

    monkeypatch.setattr(search, "mode_of", fails_when_wider)
    mended = mend(declared("normal", rng.normal(X + (X - 3) ** 2)))
    assert mended.steps.empty and "did not converge" in mended.ending
    assert np.isnan(mended.candidates.set_index("formula").loc["mean ~ I(x**2)", "gain"])


@slow
def test_a_search_mends_three_faults_in_turn(rng):
    y = X + (X - 3) ** 2 + rng.normal(size=20)[SITE] + 0.5 * np.exp(0.7 * Z) * rng.normal(size=N)
    model, given = declared("normal", y), WITH_Z | BY_SITE
    mended = mend(model, max_steps=3, n_copies=99, **given)
    assert sorted(steps_of(mended)) == ["curve mean x", "intercepts mean site", "term scale z"]
    assert mended.candidates["round"].max() == 3
    assert_the_code_is_the_model(mended, model, given)


@slow
def test_a_later_step_drops_an_earlier_one_that_it_makes_needless(rng):
    """Two left-out covariates first look like overdispersion, which is the larger gain."""
    w = np.sin(np.arange(N))
    y = rng.poisson(np.exp(3 + 0.2 * X + 0.4 * Z + 0.55 * w))
    mended = mend(declared("Poisson", y), covariates={"z": Z, "w": w}, max_steps=4, n_copies=99)
    taken = mended.candidates.dropna(subset="pvalue")["formula"].tolist()
    assert taken[0] == 'family="NegativeBinomial"'
    assert sorted(steps_of(mended)) == ["term mean w", "term mean z"]
    assert "alpha" not in mended.model.named_vars


@pytest.mark.parametrize("exclude", ["curve", ["x"], ["mean ~ I(x**2) + log(x) + bs(x)"]])
def test_exclude_rules_out_kinds_variables_and_formulas(exclude, rng):
    mended = mend(declared("normal", rng.normal(X + (X - 3) ** 2)), exclude=exclude)
    curves = mended.candidates.query("kind == 'curve' and slot == 'mean'")
    assert len(mended.candidates) and curves.empty


def test_a_bad_exclusion_is_refused(rng):
    with pytest.raises(ValueError, match="'age', which is no kind of change"):
        mend(declared("normal", rng.normal(X)), exclude="age")


def test_of_a_logarithm_and_a_square_that_fit_alike_the_monotone_one_is_taken(rng):
    mended = mend(declared("normal", rng.normal(8 * np.log(X), 0.8)))
    assert mended.steps["formula"].tolist() == ["mean ~ log(x)"]


def test_a_curve_that_one_row_calls_for_is_no_step(rng):
    x = np.append(X[1:], 12)
    y = rng.normal(x) - 9 * (x == 12)
    with pm.Model() as model:
        pm.Normal(
            "y",
            pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("x", x),
            pm.HalfNormal("s", 5),
            observed=y,
        )
    mended = mend(model, exclude=["family", "link"])
    assert mended.steps.empty
    assert f"Only row {N - 1} calls for" in " ".join(mended.notes)


@pytest.fixture(scope="module")
def counts():
    model = declared("Poisson", overdispersed(np.random.default_rng(1)))
    return model, mend(model, focus="x")


def test_the_users_model_is_untouched_and_the_new_one_predicts(counts):
    model, mended = counts
    assert set(model.named_vars) == {"a", "b", "x", "y"} and "Poisson" in model.str_repr()
    assert set(mended.model.named_vars) == {"a", "b", "x", "y", "alpha"}
    assert pm.draw(mended.model["y"], random_seed=0, mode="FAST_COMPILE").shape == (N,)


def test_an_interval_widens_as_the_negative_binomials_information_says(counts):
    mean, design = np.exp(0.5 * X), np.column_stack([np.ones(N), X])
    old, new = (np.linalg.inv(design.T * w @ design)[1, 1] for w in (mean, mean / (1 + mean / 2)))
    assert counts[1].estimates.loc["b", "interval_ratio"] == pytest.approx(
        np.sqrt(new / old), rel=0.3
    )


def test_it_is_saved_and_pickled(counts, tmp_path):
    mended = counts[1]
    mended.save(tmp_path / "mended.nc")
    loaded, unpickled = acss.load(tmp_path / "mended.nc"), pickle.loads(pickle.dumps(mended))
    assert str(loaded) == str(mended) == str(unpickled) and "alpha" in unpickled.model.named_vars
    for table in ("estimates", "effects", "sensitivity", "steps"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(mended, table))
    with pytest.raises(ValueError, match="holds no model"):
        _ = loaded.model


def test_an_interrupt_keeps_what_was_finished(counts, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search.Search, "_candidates", interrupt)
    with pytest.warns(acss.AcssWarning, match="interrupted"):
        assert mend(counts[0]).steps.empty


def test_a_curve_is_drawn_with_a_band_that_holds_the_truth(rng, tmp_path):
    mended = mend(declared("normal", rng.normal(X + (X - 3) ** 2, 0.5)))
    mended.save(tmp_path / "curve.nc")
    ax = acss.load(tmp_path / "curve.nc").plot("x")
    curve = mended.draw_curves()["x"]
    half_width = (curve.high - curve.low) / 2
    # Twice a 95% band is nearly four standard errors, for three coefficients.
    assert np.all(np.abs(curve.centre - curve.grid - (curve.grid - 3) ** 2) < 2.2 * half_width)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "mean of y")
    with pytest.raises(ValueError, match="along 'x'"):
        mended.plot("z")


def test_the_notebook_shows_the_verdict_a_figure_and_names_as_text(rng):
    mended = mend(declared("normal", rng.normal(X + Z)), covariates={"<b>z": Z})
    page = mended._repr_html_()
    assert "<img" in page and "<details" in page and "&lt;b&gt;z" in page and "<b>z" not in page


def test_missing_values_stay_missing(rng):
    y = np.where(np.arange(N) % 20 == 0, np.nan, rng.normal(X + (X - 3) ** 2))
    mended = mend(declared("normal", y))
    assert mended.steps["kind"].tolist() == ["curve"]
    assert read(mended.model).layout.n_missing == 10


@slow
def test_the_prior_of_group_effects_is_widened(rng):
    group = np.arange(480) // 8
    y = rng.normal(np.r_[-9, 8, 11, rng.normal(0, 0.7, 57)][group], 0.5)

    def declare():
        effects = pm.Normal("u", pm.Normal("m", 0, 5), pm.HalfNormal("tau", 3), shape=60)
        pm.Normal("y", effects[group], pm.HalfNormal("s", 2), observed=y)

    mended = mend(model_of(declare), n_copies=199)
    assert mended.steps.loc[1, "slot"] == "u: shape"
    assert mended.code == 'model = acss.expand(model, family="StudentT", var_name="u")'
    assert "tau" not in mended.estimates.index


def test_what_cannot_be_widened_is_refused_with_the_cause(rng):
    y = rng.vonmises(0, 1, 30)
    with pytest.raises(acss.ModelError, match="cannot widen the distribution of 'y'"):
        mend(model_of(lambda: pm.VonMises("y", 0, pm.HalfNormal("k"), observed=y)))


@slow
@pytest.mark.parametrize(
    ("options", "simulate", "written"),
    [
        ({"family": "poisson"}, overdispersed, 'family="negativebinomial"'),
        ({}, lambda r: r.normal(X + r.normal(size=20)[SITE]), "(1|site)"),
        ({"link": "log"}, lambda r: r.normal(np.exp(X / 2), 0.3 * np.exp(0.7 * Z)), 'link="log"'),
        ({"family": "bernoulli"}, lambda r: 1 * (r.random(N) < special.expit(2 * Z)), "y ~ x + z"),
        (
            {"priors": {"x": bmb.Prior("Normal", mu=1, sigma=2)}},
            lambda r: r.normal(X + Z),
            "acss.expand",
        ),
    ],
)
def test_a_bambi_model_gets_code_that_gives_the_same_fit(options, simulate, written, rng):
    data = pd.DataFrame({"y": simulate(rng), "x": X, "z": Z, "site": SITE})
    model, given = bmb.Model("y ~ x", data, **options), {"covariates": ["z"], "groups": "site"}
    mended = mend(model, **given)
    exec(
        mended.code,
        scope := {"acss": acss, "bmb": bmb, "np": np, "data": data, "model": model} | given,
    )
    assert written in mended.code
    fitted = acss.check(scope["model"], **QUICK).fitted["y"]
    np.testing.assert_allclose(fitted, mended.report.fitted["y"], rtol=0.03, atol=0.05)
