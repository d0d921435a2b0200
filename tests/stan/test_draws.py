"""Simulated data follow the program's density, over the support that it declares."""

# ruff: noqa: E501
import numpy as np
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.base.errors import NoVerdict
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.likelihood.simulation import Simulator
from acss_ppl.stan.draws import follow_the_density
from tests.helpers import QUICK, gof
from tests.stan.programs import DATA, N, kinds_of, named, program
from validation.gallery.stan import unread


def simulated(stan_program, rng, count=200):
    """Return the likelihood, its starting point, and data sets that are drawn there."""
    likelihood = read(stan_program).hierarchy.likelihood
    return likelihood, likelihood.start, likelihood.simulator.at(likelihood.start)(rng, count)


def doubts_of(stan_program, rng):
    likelihood, theta, draws = simulated(stan_program, rng)
    return likelihood.source.program.doubts_at(likelihood, theta, draws)


def shifted(draws, rng):
    return draws + 0.5 * draws.std(axis=0)


def widened(draws, rng):
    return 1.5 * draws


def with_more_zeros(draws, rng):
    return draws * (rng.random(draws.shape) < 0.6)


def shuffled_in_time(draws, rng):
    return rng.permuted(draws, axis=1)


def with_columns_swapped(draws, rng):
    return draws.reshape(len(draws), N, -1)[..., ::-1].reshape(draws.shape)


@pytest.mark.parametrize(
    ("statement", "spoil"),
    [
        ("y ~ normal(a + b * x, s);", shifted),
        ("y ~ student_t(4, a, s);", widened),
        ("k ~ poisson(3 * s);", with_more_zeros),
        (
            "for (n in 1:N) if (h[n] <= 0) target += normal_lcdf(0 | a, s); else h[n] ~ normal(a, s);",
            with_more_zeros,
        ),
        ("y[2:N] ~ normal(a + (b - 0.9) * y[1:(N - 1)], s);", shuffled_in_time),
        ("for (n in 1:N) counts[n] ~ multinomial_logit([a, 0, 1]');", with_columns_swapped),
    ],
)
def test_our_draws_follow_the_density_and_those_of_a_wrong_simulator_do_not(statement, spoil, rng):
    likelihood, theta, draws = simulated(program(statement), rng)
    assert follow_the_density(likelihood, theta, draws)
    assert not follow_the_density(likelihood, theta, spoil(draws, rng))


@pytest.mark.parametrize(
    "name",
    [
        "a hurdle with early returns",
        "truncation by hand",
        "a GARCH",
        "two responses",
        "inflated zeros",
    ],
)
def test_right_draws_raise_no_doubt(name, rng):
    assert doubts_of(named(name)[0], rng) == []


def test_a_simulator_that_no_score_shows_to_be_wrong_gives_no_verdict(monkeypatch):
    right = Simulator.at

    def folded(self, theta):
        draw = right(self, theta)
        return lambda rng, count: np.abs(draw(rng, count))

    monkeypatch.setattr(Simulator, "at", folded)
    with pytest.warns(acss.AcssWarning, match="do not follow the Stan program's density"):
        result = gof(program("y ~ normal(0, s);"), np.max, estimator=acss.Posterior())
    assert any(isinstance(text, NoVerdict) for text in result.warnings)


HALVES = {
    "t ~ normal(0, s);": stats.halfnorm.cdf,
    "t ~ cauchy(0, s);": stats.halfcauchy.cdf,
    "t ~ student_t(4, 0, s);": lambda x: 2 * stats.t.cdf(x, 4) - 1,
    "abs(y) ~ normal(0, s);": stats.halfnorm.cdf,
    "-log1p(t) ~ normal(0, s);": lambda x: 2 * stats.norm.cdf(x),
    "for (n in 1:N) { if (x[n] < -9) reject(1); x[n] ~ logistic(-9, s); }": lambda x: (
        stats.halflogistic.cdf(x + 9)
    ),
}


@pytest.mark.parametrize("statement", HALVES)
def test_a_bound_at_the_centre_of_a_distribution_truncates_it(statement, rng):
    _, _, draws = simulated(program(statement), rng, 50)  # The scale starts at 1.
    assert stats.kstest(draws.ravel(), HALVES[statement]).pvalue > 1e-3 / len(HALVES)


def test_a_bound_that_the_likelihood_ignores_is_named_where_the_model_passes_it(rng):
    (warning,) = doubts_of(program("t ~ normal(a, s);"), rng)
    assert "pass the lower bound" in warning
    assert not isinstance(warning, NoVerdict)
    assert doubts_of(program("t ~ normal(a + 9, s);"), rng) == []


def test_a_truncation_that_is_not_read_gives_no_verdict(rng):
    (of_a_read_one,) = doubts_of(program("t ~ uniform(-20 * s, 20 * s);"), rng)
    code = unread("""data { vector<lower=0>[24] t; } parameters { real<lower=0> s; } model { t ~ normal(0, s); }
    generated quantities { array[24] real t_rep = normal_rng(rep_vector(0, 24), s); }""")
    (of_replicates,) = acss.StanProgram(code, DATA).opened().at({"s": np.array(1.0)}).warnings
    for warning in (of_a_read_one, of_replicates):
        assert isinstance(warning, NoVerdict)
        assert "T[L, ]" in warning


def test_a_factor_without_parameters_that_skews_a_centred_density_is_kept(rng):
    skewed = program("y ~ normal(0, s); target += normal_lcdf(3 * y | 0, 1);")
    likelihood = read(skewed).hierarchy.likelihood
    draws = likelihood.simulate_roughly(likelihood.start)(rng, 50)
    assert stats.kstest(draws.ravel(), stats.skewnorm(3).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "statement", ["k ~ binomial(max(k), inv_logit(a));", "y ~ normal(a, s) T[min(y), ];"]
)
def test_a_range_that_is_made_from_the_response_is_refused(statement):
    with pytest.raises(acss.ModelError, match="made from the response itself"):
        program(statement)


def angles(values, bounds="", statement="y ~ von_mises(m, 2);"):
    code = f"""data {{ vector{bounds}[40] y; }} parameters {{ real<lower=0, upper=2 * pi()> m; }}
    model {{ m ~ von_mises(4, 1); {statement} }}"""
    return acss.StanProgram(code, {"y": values})


def test_angles_are_copied_within_the_turn_that_they_were_given_in(rng):
    y = rng.vonmises(4, 2, 40) % (2 * np.pi)
    copies = acss.condition(angles(y), estimator=acss.Posterior(), random_seed=1)
    result = copies.test(lambda y: np.median(y), **QUICK)
    assert result.statistic == np.median(y)
    assert np.abs(result.null_distribution - 4).max() < 1


def test_a_declared_turn_is_kept_although_the_angles_fill_only_half_of_it(rng):
    likelihood, _, draws = simulated(
        angles(rng.uniform(0, 3, 40), "<lower=0, upper=2 * pi()>"), rng
    )
    shown = likelihood.layout.shown(draws)["y"]
    assert 0 <= shown.min() < np.pi < shown.max() <= 2 * np.pi


def test_angles_in_degrees_are_refused(rng):
    with pytest.raises(acss.ModelError, match="in radians"):
        angles(rng.uniform(0, 360, 40))


@pytest.mark.parametrize(
    ("statement", "before", "successes", "trials"),
    [
        (
            "for (n in 1:N) k[n] ~ binomial_logit(k[n] + m[n], a);",
            "",
            DATA["k"],
            DATA["k"] + DATA["m"],
        ),
        (
            "k ~ beta_binomial(n, s, 1);",
            "array[N] int n; for (i in 1:N) n[i] = m[i] + k[i];",
            DATA["k"],
            DATA["k"] + DATA["m"],
        ),
        (
            "for (n in 1:N) counts[n, 1] ~ binomial_logit(sum(counts[n, 1:2]), a);",
            "",
            DATA["counts"][:, 0],
            DATA["counts"][:, :2].sum(axis=1),
        ),
    ],
    ids=["inline", "in transformed data", "in one table"],
)
def test_successes_and_failures_keep_their_sum(statement, before, successes, trials, rng):
    likelihood, _, draws = simulated(program(statement, before=before), rng, 2000)
    np.testing.assert_array_equal(likelihood.observed, successes)
    assert np.all(draws <= trials)
    np.testing.assert_allclose(draws.mean(axis=0), trials / 2, atol=0.5)  # Over 5 standard errors.


def test_failures_that_are_also_a_covariate_are_refused():
    with pytest.raises(acss.ModelError, match="reads a binomial's failures"):
        program("for (n in 1:N) k[n] ~ binomial_logit(k[n] + m[n], a + b * m[n]);")


@pytest.mark.parametrize("placeholder", [0, np.nan])
def test_imputed_responses_are_left_out_and_the_others_tested(placeholder):
    y = np.where(np.arange(N) < 4, placeholder, DATA["y"])
    statement = "vector[N] full = y; full[1:4] = gaps; full ~ normal(a + b * x, s);"
    imputed = program(statement, "vector[4] gaps;", data={"y": y})
    assert kinds_of(imputed.opened().model)["y"] == "Normal"
    likelihood = read(imputed).hierarchy.likelihood
    np.testing.assert_array_equal(likelihood.observed, y[4:])
    assert likelihood.start.size == 3
