"""Every spelling of censoring is read as the same model, or refused."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.engine.graphs.graphs import detached, evaluate
from acss_ppl.model.adapters.dispatch import read
from tests.stan.programs import DATA, N, code_of, kinds_of, program
from validation.gallery.stan import unread

IS_CENSORED = DATA["cens"] == 1
VALUES = {"a": 0.3, "b": -0.4, "s": 1.2}
MEAN = VALUES["a"] + VALUES["b"] * DATA["x"]
BY_FLAG = "for (n in 1:N) {{ real mu = a + b * x[n]; if (cens[n]) target += {}; else {}; }}"


def at_values(model, graphs):
    given = {model[name]: pt.constant(np.float64(value)) for name, value in VALUES.items()}
    return evaluate(detached(graphs, given))


def limits_of(model, name):
    """Return a censored variable's lower and upper limits."""
    return at_values(model, model[name].owner.inputs[1:3])


NORMAL = "y[n] ~ normal(mu, s)"
TAILS = [
    ("y", 1, "log1m(Phi((y[n] - mu) / s))", NORMAL),
    ("y", 1, "log(1 - Phi((y[n] - a - b * x[n]) / s))", NORMAL),
    ("y", 1, "log(Phi((mu - y[n]) / s))", NORMAL),
    ("y", 0, "log(Phi(-(mu - y[n]) / s))", NORMAL),
    ("y", 1, "std_normal_lccdf((y[n] - mu) / s)", NORMAL),
    ("y", 1, "log1m(normal_cdf(y[n] | mu, s))", NORMAL),
    ("y", 0, "student_t_lcdf((y[n] - mu) / s | 4, 0, 1)", "y[n] ~ student_t(4, mu, s)"),
    ("y", 1, "log1m_inv_logit((y[n] - mu) / s)", "y[n] ~ logistic(mu, s)"),
    ("t", 1, "normal_lccdf(log(t[n]) | mu, s)", "t[n] ~ lognormal(mu, s)"),
    ("t", 1, "-exp(mu) * t[n]", "t[n] ~ exponential(exp(mu))"),
    ("t", 1, "-t[n] / s", "t[n] ~ exponential(1 / s)"),
    ("t", 1, "-(t[n] / exp(mu))^s", "t[n] ~ weibull(s, exp(mu))"),
]


@pytest.mark.parametrize(("name", "side", "tail", "density"), TAILS, ids=[row[2] for row in TAILS])
def test_a_spelled_out_tail_censors_its_rows_at_their_values(name, side, tail, density):
    model = program(BY_FLAG.format(tail, density)).opened().model
    assert not model.potentials
    limits = limits_of(model, name)
    np.testing.assert_array_equal(limits[side][IS_CENSORED], DATA[name][IS_CENSORED])
    assert np.isinf(limits[side][~IS_CENSORED]).all()
    assert np.isinf(limits[1 - side]).all()


@pytest.mark.parametrize(
    ("statements", "parameters", "side", "limit"),
    [
        ("y ~ normal(a, s); over ~ normal(a, s);", "vector<lower=3>[5] over;", 1, 3),
        ("append_row(y, under) ~ normal(a, s);", "vector<upper=-3>[5] under;", 0, -3),
        (
            "y ~ normal(a, s); over ~ normal(a, s);",
            "vector<lower=t[1:5]>[5] over;",
            1,
            DATA["t"][:5],
        ),
        ("y ~ normal(a, s); target += 5 * log1m(Phi((3 - a) / s));", "", 1, 3),
    ],
)
def test_rows_that_are_not_among_the_data_are_added_as_censored(
    statements, parameters, side, limit
):
    model = program(statements, parameters).opened().model
    assert kinds_of(model) == {"a": "Normal", "b": "Normal", "s": "Exponential", "y": "Censored"}
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data[N:], limit)
    np.testing.assert_array_equal(limits_of(model, "y")[side][N:], limit)


@pytest.mark.parametrize(
    ("statements", "parameters"),
    [
        ("u ~ normal(a, s); y ~ normal(a + u[g], s);", "vector<lower=1>[J] u;"),
        ("y ~ normal(a, s); target += normal_lccdf(1 | b, s);", ""),
        ("y ~ normal(a, s); target += normal_lccdf(0 | a - 3, s);", ""),
    ],
    ids=["effects that are used", "another mean", "a limit inside the mean"],
)
def test_a_tail_of_something_else_adds_no_censored_row(statements, parameters):
    assert kinds_of(program(statements, parameters).opened().model)["y"] == "Normal"


@pytest.mark.parametrize(
    ("censored", "seen"),
    [
        ("s, exp(a)", "s, exp(a)"),
        ("exp(a), exp(b * x[n])", "exp(a), exp(b * x[n])"),
        ("s, exp(-a)", "s, exp(0 - a)"),
        ("s, inv(s) * exp(b * x[n])", "s, inv(s) * exp(b * x[n])"),
    ],
)
def test_the_censoring_flag_is_no_covariate_however_the_branches_are_spelled(censored, seen):
    statement = BY_FLAG.format(f"weibull_lccdf(t[n] | {censored})", f"t[n] ~ weibull({seen})")
    (reading,) = read(program(statement)).hierarchy.designs.values()
    assert list(reading.design.by_name) == ["x"] * ("x" in seen.replace("exp", ""))


@pytest.mark.parametrize(
    ("message", "statements", "parameters"),
    [
        (
            "interval censoring",
            "y ~ normal(a, s); v ~ normal(a, s);",
            "vector<lower=1, upper=2>[5] v;",
        ),
        (
            "whether it was censored",
            BY_FLAG.format("normal_lccdf(y[n] | w[2], s)", "y[n] ~ normal(w[1], s)"),
            "vector[2] w;",
        ),
        (
            "whether it was censored",
            BY_FLAG.format(
                "normal_lccdf(y[n] | a + b * cens[n], s)", "y[n] ~ normal(a + b * cens[n], s)"
            ),
            "",
        ),
    ],
)
def test_censoring_that_no_copy_could_follow_is_refused_despite_a_replicate(
    message, statements, parameters
):
    with pytest.raises(acss.ModelError, match=f"cannot be tested.*{message}"):
        program(statements, parameters, after="vector[N] y_rep = y;")


ENTRY = DATA["t"] * np.linspace(0, 0.9, N)
WEIBULL = "s, exp(a + b * x[n])"
EVENT = f"if (cens[n]) target += weibull_lccdf(t[n] | {WEIBULL}); else t[n] ~ weibull({WEIBULL});"
AT_ENTRY = f"weibull_lccdf(h[n] | {WEIBULL})"


@pytest.mark.parametrize(
    "statements",
    [
        f"for (n in 1:N) {{ {EVENT} target += -{AT_ENTRY}; }}",
        f"for (n in 1:N) {{ {EVENT} if (h[n] > 0) target += -{AT_ENTRY}; }}",
        f"""for (n in 1:N) if (cens[n]) target += weibull_lccdf(t[n] | {WEIBULL}) - {AT_ENTRY};
        else t[n] ~ weibull({WEIBULL}) T[h[n], ];""",
    ],
    ids=["after both branches", "only where it is late", "within each branch"],
)
def test_delayed_entry_truncates_each_row_at_its_own_entry(statements):
    likelihood = read(program(statements, data={"h": ENTRY})).hierarchy.likelihood
    theta = np.array([VALUES["a"], VALUES["b"], np.log(VALUES["s"])])
    (log_densities,) = likelihood.rows(theta=theta, x=DATA["t"])
    weibull = stats.weibull_min(VALUES["s"], scale=np.exp(MEAN))
    expected = np.where(IS_CENSORED, weibull.logsf(DATA["t"]), weibull.logpdf(DATA["t"]))
    np.testing.assert_allclose(log_densities, expected - weibull.logsf(ENTRY), atol=1e-9)


@pytest.mark.parametrize(
    ("statements", "parameters", "is_refused"),
    [
        (BY_FLAG.format("normal_lccdf(y[n] | mu, s)", NORMAL), "", True),
        ("y ~ normal(a, s); target += 5 * normal_lccdf(3 | a, s);", "", True),
        ("y ~ normal(a, s); over ~ normal(a, s);", "vector<lower=3>[5] over;", True),
        ("y ~ normal(a, s); target += -N * normal_lccdf(-9 | a, s);", "", False),
        (
            "for (n in 1:N) if (y[n] >= 9) target += normal_lccdf(9 | a, s); else y[n] ~ normal(a, s);",
            "",
            False,
        ),
    ],
)
def test_replicates_cannot_stand_for_data_whose_censoring_they_do_not_draw(
    statements, parameters, is_refused
):
    code = unread(code_of(statements, parameters, after="vector[N] y_rep = y;"))
    if is_refused:
        with pytest.raises(acss.ModelError, match="it adds censored rows"):
            acss.StanProgram(code, DATA)
    else:
        assert repr(acss.StanProgram(code, DATA)) == "StanProgram('y', not read)"
