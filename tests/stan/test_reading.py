"""Each construct is read as the PyMC model that a person would declare, or refused by name."""

# ruff: noqa: E501
import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.engine.graphs.graphs import detached, evaluate
from acss_ppl.engine.tape import RandomSource, lower
from acss_ppl.stan import assembly, distributions
from acss_ppl.stan.constraints import MATRIX_TYPES, TriangularRoot
from tests.stan.programs import (
    DATA,
    FORMS,
    LINE,
    WITH_FUNCTIONS,
    N,
    P,
    code_of,
    kinds_of,
    named,
    program,
)


@pytest.mark.parametrize("name", [*FORMS, *WITH_FUNCTIONS])
def test_a_construct_is_proved_and_becomes_the_distribution_that_a_person_would_declare(name):
    stan_program, wanted = named(name)
    kinds = kinds_of(stan_program.opened().model)
    assert wanted.items() <= kinds.items()
    assert ("potentials" in kinds) == ("potentials" in wanted)


def test_the_model_has_the_programs_names_and_counts_from_one():
    model = program(
        "u ~ normal(0, s); for (n in 1:N) y[n] ~ normal(u[g[n]] + Z[n] * w, 1);",
        "vector[J] u; vector[3] w;",
        before="matrix[N, 3] Z = append_col(x, X);",
    ).to_pymc()
    assert {data.name for data in model.data_vars} == {"g", "Z"}
    np.testing.assert_array_equal(model["g"].get_value(), DATA["g"])
    assert model.coords[model.named_vars_to_dims["u"][0]] == (1, 2, 3, 4, 5, 6)
    assert model.coords["Z column"] == ("x", "Z[:, 2]", "Z[:, 3]")


def test_each_variable_keeps_its_statement_and_included_files_their_lines(tmp_path):
    (tmp_path / "rows.stan").write_text("// rows\ntarget += normal_lupdf(y |\n  a + b * x, s);\n")
    (tmp_path / "model.stan").write_text(code_of("#include rows.stan\n"), newline="\r\n")
    statements = acss.StanProgram(tmp_path / "model.stan", DATA).opened().program.statements
    (y,) = statements["y"]
    (s,) = statements["s"]
    assert (y.file, y.line, y.text) == ("rows.stan", 2, "target += normal_lupdf(y | a + b * x, s);")
    assert (y.variate, y.distribution, y.arguments) == ("y", "normal", ("a + b * x", "s"))
    assert (s.file, s.line, s.text) == ("", 8, "s ~ exponential(1);")


def test_a_reading_with_a_wrong_argument_fails_its_proof(monkeypatch):
    right = distributions.StanDistribution.keywords

    def keywords(self, arguments):
        unchanged = right(self, arguments)
        return unchanged | ({"lam": 1.001 * unchanged["lam"]} if "lam" in unchanged else {})

    monkeypatch.setattr(distributions.StanDistribution, "keywords", keywords)
    with pytest.raises(acss.ModelError, match="differs from Stan's"):
        program(LINE)


def yes_or_no(statement, n_rows, spread):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n_rows)
    code = f"""data {{ int N; vector[N] x; array[N] int y; }} parameters {{ real a; real b; }}
    model {{ a ~ normal(0, 2); b ~ normal(0, 2); {statement} }}"""
    return acss.StanProgram(code, {"N": n_rows, "x": spread * x, "y": 1 * (rng.normal(x) > 0)})


@pytest.mark.parametrize(
    ("density", "n_rows", "spread"),
    [
        ("bernoulli(Phi(a + b * x))", 100, 1),
        ("bernoulli(Phi(a + b * x))", 20_000, 1),
        ("bernoulli(inv_logit(a + b * x))", 100, 30),
        ("binomial(1, Phi(a + b * x))", 1000, 5),
    ],
)
def test_chances_that_stan_rounds_near_one_do_not_fail_a_proof(density, n_rows, spread):
    assert yes_or_no(f"y ~ {density};", n_rows, spread).to_pymc().observed_RVs


def test_a_chance_that_is_slightly_wrong_still_fails_its_proof(monkeypatch):
    right = distributions.StanDistribution.keywords

    def keywords(self, arguments):
        unchanged = right(self, arguments)
        return unchanged | ({"p": unchanged["p"] ** 1.0001} if "p" in unchanged else {})

    monkeypatch.setattr(distributions.StanDistribution, "keywords", keywords)
    with pytest.raises(acss.ModelError, match="differs from Stan's"):
        yes_or_no("y ~ bernoulli(Phi(a + b * x));", 1000, 5)


def test_many_rows_are_proved_although_the_density_holds_the_root_of_two(rng):
    code = "data { vector[20000] x; vector[20000] y; } parameters { real b; } model { y ~ skew_normal(b * x, 1, 3); }"
    x = rng.normal(size=20_000)
    assert acss.StanProgram(code, {"x": x, "y": np.abs(x)}).to_pymc().observed_RVs


def test_a_reading_that_holds_a_lag_fixed_fails_on_the_second_data_set(monkeypatch):
    def held(self, spec):
        writer = self.writer.with_values(spec.nodes, pt.constant(self.dag.value[spec.nodes]))
        return assembly.declare(self.dag, spec.distribution, writer.with_core)

    monkeypatch.setattr(assembly.Assembly, "_declaration", held)
    with pytest.raises(acss.ModelError, match="differs from Stan's on other data"):
        program(FORMS["an observed AR(1)"][1])


def _draws(name, values, rng):
    model = named(name)[0].opened().model
    given = {model[key]: pt.constant(np.array(value, float)) for key, value in values.items()}
    tape = lower(detached(model.observed_RVs, given), {})
    return tape.batched((200,), rng=RandomSource(rng, (200,)))[0]


def test_draws_of_a_series_follow_their_own_past(rng):
    drawn = _draws("an AR(2) with a covariate", {"a": 0.6, "b": -0.3, "s": 0.5}, rng)
    y = np.hstack([np.tile(DATA["y"][:2], (200, 1)), drawn])
    steps = [(y[:, 2:] - DATA["x"][2:] - 0.6 * y[:, 1:-1] + 0.3 * y[:, :-2]) / 0.5]
    y = _draws("a GARCH", {"a": 1, "s": 0.2, "p": 0.7, "q": 0.2}, rng) - 1
    v = np.ones((200, N))
    for n in range(1, N):
        v[:, n] = np.sqrt(0.2 + 0.7 * y[:, n - 1] ** 2 + 0.2 * v[:, n - 1] ** 2)
    slopes = np.array([[0.5, 0.4], [-0.4, 0.2]])
    z = _draws("a vector autoregression", {"W": slopes, "R": np.eye(2), "s": 1}, rng)
    for innovations in (*steps, y / v, z[:, 1:] - z[:, :-1] @ slopes.T):
        assert stats.kstest(innovations.ravel(), "norm").pvalue > 1e-3 / 3


@pytest.mark.parametrize("kind", MATRIX_TYPES)
def test_a_matrixs_transform_inverts_and_has_the_right_jacobian(kind, rng):
    transform = TriangularRoot(kind, 4)
    free = rng.normal(0, 0.5, transform.rows.size)
    steps = 1e-6 * np.eye(free.size)
    above, below, back, log_det = evaluate(
        [
            *(transform.backward(pt.constant(free + sign * steps)) for sign in (1, -1)),
            transform.forward(transform.backward(pt.constant(free))),
            transform.log_jac_det(pt.constant(free)),
        ]
    )
    np.testing.assert_allclose(back, free, atol=1e-10)
    jacobian = (above - below)[:, transform.rows, transform.columns] / 2e-6
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_det, abs=1e-6)


def test_bounds_keep_a_parameter_where_stan_does():
    model = (
        program(
            "v ~ normal(1, 1); w ~ gamma(2, 1); f ~ normal(0, 1); y ~ normal(v + w + e + f[1], s);",
            "real<upper=3> v; real<lower=0.5, upper=4> w; real<lower=2> e; positive_ordered[2] f;",
        )
        .opened()
        .model
    )
    ends = {}
    for rv in map(model.__getitem__, "vwef"):
        far = [pt.constant(np.full(rv.type.shape, end)) for end in (-30.0, 30.0)]
        back = [model.rvs_to_transforms[rv].backward(x, *rv.owner.inputs) for x in far]
        values = np.ravel(evaluate(back))
        ends[rv.name] = np.clip([values.min(), values.max()], -99, 99).round(6).tolist()
    assert ends == {"v": [-99, 3], "w": [0.5, 4], "e": [2, 99], "f": [0, 99]}


def test_a_transformed_parameters_bound_is_part_of_the_prior():
    model = program(LINE, transformed="real<lower=-0.2> d = a - b;").opened().model
    assert [potential.name for potential in model.potentials] == ["lower bound of d"]


UNREAD = {
    r"line 9 \(`y ~ normal\(owens_t.*the function owens_t is not read": ("y ~ normal(owens_t(a, b), s);",),
    "the distribution frechet is not read": ("t ~ frechet(s, 1);",),
    "the type complex is not read": ("complex z = a; y ~ normal(get_real(z), s);",),
    "an index depends on": (
        "vector[N] kept = x; int n = 0; for (v in k) if (v > 0) { n += 1; kept[n] = v; } k ~ poisson(exp(a * kept));",
    ),
    "also reads the data that the response was made from": (
        "log(t[2:N]) ~ normal(a * t[1:(N - 1)], s);",
    ),
    "sizes in this statement do not match": (
        "y ~ normal(diag_pre_multiply([a, b, s]', X)[:, 1], s);",
    ),
    "no data stand on the left": ("a ~ normal(sum(x), 1);",),
}  # fmt: skip


@pytest.mark.parametrize("message", UNREAD)
def test_what_cannot_be_read_is_told_its_construct_and_how_to_go_on(message):
    with pytest.raises(acss.ModelError, match=f"(?s)cannot be read.*{message}.*replicated="):
        program(*UNREAD[message])


NO_DISTRIBUTION = {
    "is weighted": "for (n in 1:N) target += t[n] * normal_lpdf(y[n] | a, s);",
    "read the data of the same or of later rows": "y ~ normal(a * reverse(y), s);",
    "more than once": LINE + "y[2:N] ~ normal(y[1:(N - 1)], s);",
}


@pytest.mark.parametrize("message", NO_DISTRIBUTION)
def test_a_likelihood_that_generates_no_data_is_refused_despite_a_replicate(message):
    with pytest.raises(acss.ModelError, match=f"cannot be tested.*{message}"):
        program(NO_DISTRIBUTION[message], after="vector[N] y_rep = y;")


def test_a_term_that_normalises_a_density_by_hand_is_never_taken_for_a_prior():
    model = (
        program("for (n in 1:N) { m[n] ~ poisson(s); target += -log1m_exp(-s); }").opened().model
    )
    assert kinds_of(model)["m"] == "CustomDist"
    assert not model.potentials


def test_a_response_that_selects_its_own_rows_is_not_taken_for_a_missing_mark():
    model = program("for (n in 1:N) if (k[n] > 0) k[n] ~ poisson(s);").opened().model
    assert kinds_of(model)["k"] == "CustomDist"


@pytest.mark.parametrize(
    "model",
    [
        "for (i in 1:2000000000) target += a;",
        "for (i in 1:10000) for (j in 1:10000) target += a;",
        "vector[2000000000] v;",
        "target += " + "(" * 500 + "a" + ")" * 500 + ";",
        "target += " + "- " * 5000 + "a;",
        "target += forever(1);",
        "while (1) {}",
        "{ int i = 0; while (i < 1) i *= 2; }",
    ],
    ids=lambda text: text[:30],
)
def test_a_program_past_a_limit_is_refused(model, monkeypatch):
    monkeypatch.setattr("acss_ppl.stan.statements.MAX_SEQUENTIAL_STEPS", 500)
    with pytest.raises(acss.ModelError, match="past a limit"):
        program(LINE + model, P, functions="real forever(int n) { return forever(n + 1); }")


@pytest.mark.parametrize("loop", ["while (N > 0) {}", "for (i in 1:N) for (j in 1:1000000) {}"])
def test_an_endless_loop_is_refused_in_a_block_that_is_never_read(loop):
    with pytest.raises(acss.ModelError, match="past a limit"):
        program(LINE, after=f"{loop} vector[N] y_rep = y;")


ONE_OF_EACH = {
    "y": "cauchy(a, s); double_exponential(a, s); logistic(a, s); gumbel(a, s); "
    "skew_normal(a, s, b); exp_mod_normal(a, s, p); uniform(-9 - s, 9); normal_id_glm(X, a, [b, p]', s)",
    "t": "exponential(s); gamma(s, p); inv_gamma(s, p); weibull(s, 1 + p); pareto(0.05 * p, s); rayleigh(s); "
    "chi_square(s); inv_chi_square(s); scaled_inv_chi_square(s, p)",
    "k": "neg_binomial(s, p); beta_binomial(20, s, p); binomial_logit_glm(rep_array(20, N), X, a, [b, p]')",
    "c": "ordered_probit(b * x, [a, a + s]'); ordered_logistic_glm(X, [b, p]', [a, a + s]'); "
    "categorical_logit([a, b, p]')",
    "counts[1]": "dirichlet_multinomial([s, p, 1]'); multinomial_logit([a, b, 0]')",
    "Y": "multi_student_t(2 + s, [a, b]', [[1, p], [p, 2]]); multi_normal_prec([a, b]', [[1, p], [p, 2]])",
    "inv_logit(x)": "beta_proportion(p, s); von_mises(a, s)",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "statement",
    [
        f"{y} ~ {density};"
        for y, densities in ONE_OF_EACH.items()
        for density in densities.split("; ")
    ],
)
def test_each_distribution_has_stans_density(statement):
    assert "CustomDist" not in kinds_of(program(statement, P).opened().model).values()


CALLS = (
    "cbrt(a) + exp2(b) + inv_sqrt(s) + inv_square(1 + s) + log1m(p) + log1p_exp(a) + log1m_exp(-s) + logit(p)",
    "Phi(a) + Phi_approx(b) + inv_Phi(p) + erf(a) + erfc(b) + inv_cloglog(a) + tgamma(1 + p) + digamma(1 + s)",
    "lbeta(s, p) + lchoose(4 + s, p) + choose(5, 2) + fma(a, b, s) + hypot(a, b) + fdim(a, b) + atan2(a, s)",
    "round(2.5) + fmod(7.5, -2) + (-7) %/% 2 + (-7) % 3 + step(a) + lmultiply(a, s) - 2^-1^2",
    "sd(v) + variance(v) + prod(v) + min(v) + sort_desc(v)[1]",
    "log_softmax(v)[2] + cumulative_sum(v)[2] + linspaced_vector(3, 0, 4)[2]",
    "log_determinant(M) + quad_form(M, v[1:2]) + inverse(M)[1, 2] + crossprod(M)[1, 2]",
    "(M \\ v[1:2])[1] + (v[2:3]' / M)[2] + mdivide_left_tri_low(M, v[1:2])[2] + diag_post_multiply(M, v[1:2])[1, 2]",
    "rows_dot_self(M)[2] + columns_dot_product(M, M')[1] + to_matrix(to_vector(M), 1, 4)[1, 2] + to_array_1d(M)[2]",
    "to_matrix(append_row(v, 1), 2, 2, 0)[1, 2] + block(M, 1, 2, 2, 1)[2, 1] + col(M, 2)[1]",
    "rep_matrix(v', 2)[2, 3] + append_col(M, M')[1, 4] + multiply_lower_tri_self_transpose(M)[1, 2] + (v * v')[1, 3]",
    "gp_exp_quad_cov(Y, s, 1 + p)[1, 2] + gp_matern52_cov(Y, s, 1 + p)[1, 2] + gp_exponential_cov(Y, s, 2)[3, 1]",
    "csr_matrix_times_vector(2, 3, [a, b, s]', {1, 3, 2}, {1, 3, 4}, v)[1] + normal_cdf(a | b, s)",
)


@pytest.mark.slow
@pytest.mark.parametrize("calls", CALLS, ids=lambda text: text[:12])
def test_each_function_has_stans_value(calls):
    start = "vector[3] v = [a, b, s]'; matrix[2, 2] M = [[2 + s, p], [-p / 2, 3]];"
    assert program(f"{start} y ~ normal(sin({calls}), 1);", P).to_pymc().observed_RVs


@pytest.mark.slow
@pytest.mark.parametrize("calls", CALLS[:5], ids=lambda text: text[:12])
def test_each_function_has_stans_value_in_transformed_data(calls):
    start = f"""real value; {{ real a = 0.3; real b = -1.2; real s = 1.7; real p = 0.4;
    vector[3] v = [a, b, s]'; matrix[2, 2] M = [[2 + s, p], [-p / 2, 3]]; value = {calls}; }}"""
    assert program("y ~ normal(a * sin(value), 1);", before=start).to_pymc().observed_RVs


@pytest.mark.parametrize("name", ["x", "y"])
def test_a_missing_value_that_the_model_reads_is_named(name):
    with pytest.raises(acss.ModelError, match=f"'{name}' has missing values"):
        program(LINE, data={name: np.append(DATA[name][1:], np.nan)})
