"""Every formula that a report prints is one that `acss.expand` takes, and agrees with the words."""

import re

import numpy as np
import pymc as pm
import pytest

import acss_ppl as acss
from tests.helpers import QUICK, gof, model_of, poisson_model
from validation.faults import FAULTS

OPTIONS = QUICK | {"n_copies": 39}
_rng = np.random.default_rng(1)
X = _rng.uniform(0.2, 10, 200)
GROUP = np.arange(200) // 5
SIZE = _rng.normal(size=40)


def printed_formulas(result):
    return [line.removeprefix("   Try: ") for line in result.lines() if line.startswith("   Try: ")]


def expanded_by(printed, model, given):
    """Pass the text of a line "Try: ..." to `expand`, as a user would."""
    keyword = r'(?:^|, )(family|link|var_name)="([^"]*)"'
    formula = re.sub(keyword, "", printed)
    keywords = dict(re.findall(keyword, printed))
    return acss.expand(model, *filter(None, [formula]), **keywords, **given)


def assert_every_formula_expands(report, model, given):
    for printed in printed_formulas(report):
        assert expanded_by(printed, model, given).str_repr() != model.str_repr()


PLANTED = {
    "districts left out, above classrooms": ("mean ~ (1 | district)", "random effect by district"),
    "a factor left out": ("mean ~ region", "Add region to the mean"),
    "a season left out": ("mean ~ season(time, 20)", "season of period 20"),
    "zeros that follow a covariate": ("zeros ~ weight", "share of zeros depend on weight"),
    "a skew that follows a covariate": ('shape ~ age, family="SkewNormal"', "skew-normal, and let"),
    "overdispersed counts": ('family="NegativeBinomial"', "Try a negative binomial"),
    "zero-inflated counts": ('family="ZeroInflated"', "Try a zero-inflated"),
    "zeros never recorded": ('family="Truncated"', "truncated"),
    "t(3) errors": ('family="StudentT"', "Student t|heavier tails"),
    "skewed errors": ('family="SkewNormal"', "Try a skew-normal"),
    "spread grows with a covariate": ("scale ~ age", "Let the scale depend on age"),
    "a square left out, normal": ("mean ~ I(age**2)", "Add the square of age"),
    "odds not proportional": ("thresholds ~ age", "thresholds depend on age"),
    "an interaction left out": ("mean ~ dose:weight", "the product dose × weight"),
    "AR(1) errors within sites": (
        "mean ~ ar(time, site)",
        "autoregressive errors within each site",
    ),
    "hazards that cross": ("scale ~ arm", "depend on arm"),
    "one site more variable": ("scale ~ (1 | site)", "scale vary by site"),
    "slopes differ by site": ("mean ~ (age | site)", "random slope of age by site"),
}


@pytest.mark.parametrize("fault", PLANTED)
def test_a_planted_fault_gets_its_formula_and_words_to_match(fault):
    formula, words = PLANTED[fault]
    scenario = FAULTS[fault].scenario
    for model in map(
        scenario.model, range(4)
    ):  # Each fault is found in about nine data sets in ten.
        report = acss.check(model, **scenario.given, **OPTIONS | {"n_copies": 99})
        if not report.passes:
            break
    assert printed_formulas(report)[0] == formula
    assert re.search(words, report.table["reading"].iloc[0])
    assert next(iter(report.on_demand.expansions().values()))[0].formula == formula
    assert "acss.mend" in str(report)
    assert_every_formula_expands(report, model, scenario.given)


def line():
    return pm.Normal("a", 0, 9) + pm.Normal("b", 0, 9) * pm.Data("x", X)


def normal(y):
    return lambda: pm.Normal("y", line(), pm.HalfNormal("s", 9), observed=y)


def with_effects(y):
    def declare():
        effects = pm.Normal("u", 0, pm.HalfNormal("tau", 3), shape=40)[pm.Data("school", GROUP)]
        pm.Normal("y", line() + effects, pm.HalfNormal("s", 3), observed=y)

    return declare


def binomial(y):
    return lambda: pm.Binomial("y", 20, logit_p=line(), observed=y)


def poisson(y):
    return lambda: pm.Poisson("y", pm.math.exp(line()), observed=y)


OTHERS = {
    "mean ~ log(x)": lambda rng: normal(rng.normal(4 * np.log(X))),
    "scale ~ log(x)": lambda rng: normal(rng.normal(X, X)),
    'family="HurdleGamma"': lambda rng: normal(rng.gamma(9, 1, 200) * (rng.random(200) > 0.2)),
    'family="Censored"': lambda rng: normal(np.minimum(rng.normal(size=200), 0.5)),
    'family="BetaBinomial"': lambda rng: binomial(rng.binomial(20, rng.beta(2, 2, 200))),
    'family="ConwayMaxwellPoisson"': lambda rng: poisson(rng.binomial(10, 0.7, 200)),
    'family="StudentT", var_name="u"': lambda rng: with_effects(
        rng.normal((SIZE + 12 * (np.arange(40) == 7))[GROUP])
    ),
    "mean ~ group_mean(x, school)": lambda rng: with_effects(
        rng.normal(X - 2 * X.reshape(40, 5).mean(axis=1)[GROUP])
    ),
}


@pytest.mark.parametrize("formula", OTHERS)
def test_the_formula_is_that_of_the_data(formula, rng):
    model = model_of(OTHERS[formula](rng))
    report = acss.check(model, **OPTIONS)
    assert printed_formulas(report)[0] == formula
    assert_every_formula_expands(report, model, {})


def test_a_trend_in_group_effects_is_mended_in_the_mean_of_the_data(rng):
    model = model_of(with_effects(rng.normal(3 * SIZE[GROUP])))
    given = {"covariates": {"size": SIZE[GROUP]}}
    report = acss.check(model, **given, **OPTIONS)
    (best, *_) = report.on_demand.expansions()["u: trend"]
    assert (best.variable, best.formula) == ("y", "mean ~ size")
    assert_every_formula_expands(report, model, given)


@pytest.mark.filterwarnings("ignore:The chain could not shake off")
def test_a_family_with_no_scale_gets_one_with_its_terms(rng):
    y = rng.poisson(8 * rng.gamma(20 / X**2, X**2 / 20))
    report = acss.check(model_of(poisson(y)), ["unequal_variance"], **OPTIONS)
    assert re.fullmatch(r'scale ~ .*x.*, family="NegativeBinomial"', printed_formulas(report)[0])


def test_one_of_several_variables_is_named(rng):
    def declare():
        pm.Normal("height", pm.Normal("m"), pm.HalfNormal("s"), observed=rng.normal(size=60))
        pm.Poisson("visits", pm.HalfNormal("rate", 9), observed=rng.negative_binomial(1, 0.2, 90))

    model = model_of(declare)
    report = acss.check(model, **OPTIONS)
    assert printed_formulas(report)[0] == 'family="NegativeBinomial", var_name="visits"'
    assert report.finding_lines()[0].startswith("1. For 'visits', ")
    assert_every_formula_expands(report, model, {})


def test_what_the_model_has_is_not_advised_again(rng):
    y = rng.standard_cauchy(200)
    model = model_of(
        lambda: pm.StudentT("y", nu=30, mu=pm.Normal("m"), sigma=pm.HalfNormal("s", 50), observed=y)
    )
    report = acss.check(model, ["tails"], **OPTIONS)
    assert report.on_demand.expansions() == {"tails": []}
    assert "fewer degrees of freedom" in str(report)


def test_a_series_is_advised_the_lag_that_it_lacks():
    model = FAULTS["AR(2) declared as AR(1)"].scenario.model()
    report = acss.check(model, ["autocorrelation"], **OPTIONS)
    assert printed_formulas(report) == ["mean ~ lag(2)"]
    assert_every_formula_expands(report, model, {})


def test_a_fault_with_no_expansion_gets_words_and_no_pointer_to_mend():
    scenario = FAULTS["spatial errors"].scenario
    report = acss.check(scenario.model(), ["spatial"], **scenario.given, **OPTIONS)
    assert "Add a spatial effect" in str(report)
    assert "Try:" not in str(report) and "acss.mend" not in str(report)


def test_a_single_test_gives_the_formula_too_but_not_for_the_other_side(rng):
    model = poisson_model(rng.poisson(4, 100) * (rng.random(100) > 0.3))
    assert printed_formulas(gof(model, "zeros")) == ['family="ZeroInflated"']
    other_side = gof(model, "few_zeros", alternative="greater")
    assert other_side.pvalue == 0.05 and printed_formulas(other_side) == []
