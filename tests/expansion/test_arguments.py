"""What `expand` makes of its arguments, good and bad."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import acss_ppl as acss
from acss_ppl.expansion.formulas import parse_formula
from acss_ppl.model.design.terms import formulas_of
from acss_ppl.model.design.variables import Covariate
from tests.expansion.test_invariants import (
    COUNT,
    GIVEN,
    GROUP,
    MODELS,
    REAL,
    X,
    assert_nests,
    line,
    scale,
)
from tests.helpers import model_of

NAMES = ["x", "z", "bdi.pre", "CD4+ count", "mean", "class", "X[:, 1]", "a`b", "µ"]
VARIABLES = {name: Covariate(name, X) for name in NAMES} | {
    "g": Covariate("g", GROUP, tuple("abcdefgh"))
}


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("x * z", "x + z + x:z"),
        ("x * z:g", "x + z:g + x:z:g"),
        ("np.log(x) + log1p(z) + sqrt(x)", "log(x) + log(z + 1) + I(x**0.5)"),
        ("poly(x, 3) + I(x * z) + I(1 / z)", "x + I(x**2) + I(x**3) + x:z + I(z**-1)"),
        ("(1|g) + (1 + x | g) + (0 + z | g)", "(1 | g) + (x | g) + (0 + z | g)"),
        ("bs(x, df=6) + C(g) + C(x)", "bs(x, df=6) + g + C(x)"),
        ("season(x, 12, harmonics=3) + ar(x, g)", "season(x, 12, harmonics=3) + ar(x, g)"),
        ("bdi.pre + class + `mean` + mean + µ", "`bdi.pre` + `class` + `mean` + mean + µ"),
        ("`CD4+ count`:`X[:, 1]` + `a``b`", "`CD4+ count`:`X[:, 1]` + `a``b`"),
    ],
)
def test_a_formula_is_read_and_printed_as_one_that_reads_the_same(written, read):
    terms = parse_formula(f"scale ~ {written}", VARIABLES, {})
    assert formulas_of(terms) == [f"scale ~ {read}"]
    assert parse_formula(formulas_of(terms)[0], VARIABLES, {}) == terms


def normal():
    return model_of(lambda: pm.Normal("y", line(), scale(), observed=REAL))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("mean ~ log(age)", r"'log\(age\)' names 'age'.*variables are: z, x, g, time"),
        ("mean ~ x**2", r"inside I\("),
        ("mean ~ x +", "cannot be read"),
        ("mean ~ __import__('os').getcwd()", "is not known"),
        ("mean ~ log(z)", "smallest 'z' is -"),
        ("mean ~ (1 | x)", "needs groups"),
        ("mean ~ log(g)", "has labels"),
        ("mean ~ bs(x, df=2)", "whole number from 3"),
        ("mean ~ log(mean)", "only the scale"),
        ("mean ~ ar(g)", "numeric times that differ"),
        ("shape ~ x", "Normal has only 'mean', 'scale'"),
        ("variance ~ x", "must start with one of"),
    ],
)
def test_a_bad_formula_is_refused_with_its_term(formula, message):
    with pytest.raises(ValueError, match=message):
        acss.expand(normal(), formula, **GIVEN)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"family": "Poisson"}, ValueError, "can have 'Normal', 'StudentT'"),
        ({"family": "LogNormal"}, ValueError, "smallest value is -"),
        ({"family": "Censored"}, ValueError, "no rows are piled"),
        ({"family": pm.StudentT}, TypeError, "name in quotes"),
        ({"link": "probit"}, ValueError, "can have 'identity', 'log'"),
        ({"priors": {"c": pm.Normal.dist()}}, ValueError, "parameters are 'a', 'b', 's'"),
        ({"priors": {"b": 3}}, TypeError, r"\.dist\(\)"),
        ({"family": "StudentT", "var_name": "b"}, ValueError, "neither an observed"),
    ],
)
def test_a_bad_argument_is_refused_with_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        acss.expand(normal(), **arguments)


def test_a_distribution_that_cannot_be_read_is_refused():
    model = model_of(
        lambda: pm.NormalMixture("y", [0.5, 0.5], pm.Normal("m", shape=2), 1, observed=REAL)
    )
    with pytest.raises(acss.ModelError, match="cannot widen the distribution of 'y'"):
        acss.expand(model, family="StudentT")


def test_priors_reach_old_and_new_parameters():
    priors = {"b": pm.Laplace.dist(0, 3), "nu": pm.Gamma.dist(2, 0.1)}
    wider = acss.expand(normal(), family="StudentT", priors=priors)
    assert [wider[name].owner.op.name for name in ("a", "b", "nu")] == [
        "normal",
        "laplace",
        "gamma",
    ]


def test_the_users_model_is_untouched_and_shares_no_container():
    model = normal()
    wider = acss.expand(model, "mean ~ I(x**2)")
    pm.set_data({"x": X[:3]}, wider)
    assert set(model.named_vars) == {"a", "b", "x", "s", "y"}
    np.testing.assert_array_equal(model["x"].get_value(), X)


def test_each_of_two_responses_gets_names_of_its_own():
    model = model_of(
        lambda: [pm.Poisson(k, pm.Exponential(f"{k}_mean", 1), observed=COUNT) for k in "uv"]
    )
    with pytest.raises(ValueError, match="var_name"):
        acss.expand(model, family="NegativeBinomial")
    for name in "uv":
        model = acss.expand(model, family="NegativeBinomial", var_name=name)
    assert {"u_alpha", "v_alpha"} < set(model.named_vars)


def test_group_effects_take_a_family_and_a_scale():
    def declare():
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=8)
        pm.Normal("y", u[GROUP], scale(), observed=REAL)

    wider = acss.expand(
        model_of(declare), "scale ~ w", family="StudentT", var_name="u", covariates={"w": GROUP**2}
    )
    assert "tudent" in wider["u"].owner.op.name or "t_rv" in str(wider["u"].owner.op)
    assert wider["w"].get_value().tolist() == [k**2 for k in range(8)]


def test_a_counted_table_and_its_missing_rows_are_expanded_whole():
    table = pd.DataFrame({"x": X[:12], "y": COUNT[:12]})
    model = model_of(
        lambda: pm.Poisson(
            "y", pm.math.exp(pm.Normal("b") * pm.Data("x", table["x"])), observed=table["y"]
        )
    )
    counted = acss.Counted(model, np.arange(1, 13))
    assert_nests(counted, acss.expand(counted, "mean ~ log(x)"))
    with_gaps = acss.expand(
        model_of(MODELS["missing values"]), "mean ~ z", covariates=GIVEN["covariates"]
    )
    np.testing.assert_array_equal(with_gaps["z"].get_value(), GIVEN["covariates"]["z"])
