import warnings
from functools import cache
from types import SimpleNamespace
from unittest import mock

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import acss_ppl as acss
from acss_ppl.base.errors import reasons_for_no_verdict
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior import own
from acss_ppl.model.posterior.chains import Chains, RunOptions, log_posterior_tape, values_of
from acss_ppl.model.posterior.compiled import ByPyMC
from acss_ppl.model.posterior.convergence import diagnose
from acss_ppl.model.posterior.given import chains_in
from acss_ppl.model.posterior.labels import find_labels
from acss_ppl.model.posterior.named import groups_of
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.model.posterior.stan import ByStan
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.workflow.choosing import pose
from tests.helpers import QUICK, assert_equal_up_to_a_constant, gof, interpreted, model_of

GROUP, SITES = np.repeat(np.arange(20), 5), [f"site {k}" for k in range(20)]
_rng = np.random.default_rng(3)
EFFECTS, ERRORS, HEIGHT = _rng.normal(size=20), _rng.normal(0, 0.5, 100), _rng.normal(size=20)
MANY = QUICK | {"n_copies": 99}


def intercepts(effects=EFFECTS, centred=True, family=pm.Normal, prior=2):
    with pm.Model(coords={"site": SITES}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", prior)
        if centred:
            u = pm.Normal("u", mu, tau, dims="site")
        else:
            u = pm.Deterministic("u", mu + tau * pm.Normal("z", dims="site"), dims="site")
        family("y", u[GROUP], pm.HalfNormal("sigma", 2), observed=effects[GROUP] + ERRORS)
    return model


def sample_briefly(sampler, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        settings = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
        return sampler(draws=200, tune=200, **settings, **options)


@cache
def trace():
    return sample_briefly(pm.sample, model=intercepts())


def edited(**groups):
    return SimpleNamespace(**vars(groups_of(trace())) | groups)


@pytest.mark.parametrize("centred", [True, False])
def test_an_outlying_group_is_flagged_at_its_level_by_its_label(centred):
    report = acss.check(intercepts(np.where(np.arange(20) == 7, 9, EFFECTS), centred), **MANY)
    name = "u" if centred else "z"
    assert report.pvalue <= 0.02
    assert report.table.index[0].startswith(f"{name}: ")
    assert "site 7" in report.table.loc[f"{name}: outliers", "where"]
    assert (report.copies.settings["estimator"], report.copies.sampler) == (
        "Posterior",
        "simulated",
    )
    assert "posterior draw" in report.conditioned_on


def test_effects_that_follow_a_group_level_covariate_are_flagged():
    report = acss.check(intercepts(EFFECTS / 3 + 2 * HEIGHT), covariates=HEIGHT[GROUP], **MANY)
    assert report.table.loc["u: trend", "pvalue"] == 0.01


def test_a_walk_whose_steps_persist_is_flagged(rng):
    y = 10 * np.sin(np.arange(80) / 6) + rng.normal(0, 0.05, 80)
    with pm.Model() as model:
        level = pm.GaussianRandomWalk(
            "level", sigma=pm.HalfNormal("s", 2), init_dist=pm.Normal.dist(), shape=80
        )
        pm.Normal("y", level, 0.05, observed=y)
    assert acss.check(model, **MANY).table.loc["level: autocorrelation", "pvalue"] <= 0.02


@pytest.mark.parametrize("centred", [True, False])
def test_a_users_statistic_applies_to_a_latent_variable_or_a_deterministic(centred):
    result = gof(
        intercepts(np.exp(1.5 * EFFECTS), centred, prior=50),
        stats.skew,
        var_names="u",
        alternative="greater",
        n_copies=99,
    )
    assert result.pvalue <= 0.02
    assert result.copies["u"].shape == (99, 20)
    with pytest.raises(ValueError, match="'tau', which is neither observed nor latent"):
        gof(intercepts(), np.max, var_names="tau")


def test_the_density_is_the_likelihood_times_the_gradient_factor_in_pymc_and_stan(rng):
    conditional = acss.condition(intercepts(), random_seed=1)
    theta, fit = conditional.theta_hat, conditional.conditioned.target.fit
    data = rng.normal(theta["u"][GROUP], theta["sigma"], (3, 100))

    def by_hand(y):
        z = (y - theta["u"][GROUP]) / theta["sigma"]
        score = np.concatenate(
            [[0, 0], -np.bincount(GROUP, z) / theta["sigma"], [np.sum(1 - z**2)]]
        )
        return -(z @ z + np.sum((fit.whitener @ (conditional.g_hat - score)) ** 2)) / 2

    emitted = interpreted(conditional.model, conditional.model.logp())
    assert_equal_up_to_a_constant([conditional.logp(y) for y in data], list(map(by_hand, data)))
    assert_equal_up_to_a_constant([emitted({"y": y}) for y in data], list(map(by_hand, data)), 1e-5)
    assert conditional.is_ssosp
    assert "vector[100] x;" in conditional.to_stan().code


def test_the_seed_alone_decides_the_copies_and_a_file_keeps_them(tmp_path):
    first, second = (acss.check(intercepts(), **QUICK | {"cores": cores}) for cores in (1, 2))
    assert first.table.equals(second.table)
    first.copies.save(tmp_path / "copies.nc")
    np.testing.assert_array_equal(acss.load(tmp_path / "copies.nc")["y"], second.copies["y"])


def test_a_users_posterior_is_used_as_it_is():
    conditional = acss.condition(intercepts(), posterior=trace(), random_seed=1)
    chain, draw = conditional.details["posterior_draw"]
    for name, value in conditional.theta_hat.items():
        np.testing.assert_allclose(value, trace().posterior[name][chain, draw])


@pytest.mark.parametrize(
    ("message", "declare", "stats_kept"),
    [
        ("other data: its 'y' differs", lambda: intercepts(EFFECTS + 1), True),
        ("no draws of 'z'", lambda: intercepts(centred=False), True),
        ("another model.*log density", lambda: intercepts(family=pm.Logistic), True),
        ("another model.*log density", lambda: intercepts(prior=0.5), True),
        ("another model.*draws of 'sigma'", lambda: intercepts(family=pm.Logistic), False),
    ],
)
def test_a_posterior_from_elsewhere_is_refused_by_name(message, declare, stats_kept):
    with pytest.raises(acss.ModelError, match=message):
        acss.condition(
            declare(),
            estimator=acss.Posterior(trace() if stats_kept else edited(sample_stats=None)),
        )


def test_chains_that_lie_apart_give_no_verdict():
    draws = groups_of(trace()).posterior
    apart = edited(posterior=draws.assign(mu=draws["mu"] + xr.DataArray([0, 2], dims="chain")))
    with pytest.warns(acss.AcssWarning, match="has not converged: R-hat is"):
        report = acss.check(intercepts(), posterior=apart, **QUICK)
    assert np.isnan(report.pvalue)
    assert "has not converged" in " ".join(str(report).splitlines()[:2])


@pytest.mark.parametrize(
    ("every", "n_warnings", "has_verdict"), [(50, 0, True), (10, 1, True), (2, 1, False)]
)
def test_only_many_divergences_take_the_verdict_away(every, n_warnings, has_verdict):
    statistics = groups_of(trace()).sample_stats
    diverging = xr.zeros_like(statistics["diverging"]) | (statistics["draw"] % every == 0)
    posterior = edited(sample_stats=statistics.assign(diverging=diverging))
    with warnings.catch_warnings(action="ignore", category=acss.AcssWarning):
        messages = acss.condition(intercepts(), posterior=posterior, random_seed=1).warnings
    assert len(messages) == n_warnings
    assert all("steps were divergent" in text for text in messages)
    assert bool(reasons_for_no_verdict(messages)) != has_verdict


def test_a_single_chain_is_used_unless_it_may_be_a_variational_fit():
    groups = groups_of(trace())
    chain = groups.posterior.isel(chain=[0])
    sampled = edited(posterior=chain, sample_stats=groups.sample_stats.isel(chain=[0]))
    details = acss.condition(intercepts(), posterior=sampled, random_seed=1).details
    assert details["posterior_sampler"] == "given"

    report = acss.check(intercepts(), posterior=edited(posterior=chain, sample_stats=None), **QUICK)
    assert report.copies.sample.details["posterior_sampler"] == "stan"
    assert "as a variational fit has" in " ".join(str(report).split())
    assert np.isfinite(report.pvalue)


@pytest.mark.slow
def test_bambis_fit_is_read_back_into_the_variables_that_it_sampled():
    frame = pd.DataFrame(
        {"y": EFFECTS[GROUP] + ERRORS, "x": 5 + np.cos(np.arange(100)), "g": GROUP}
    )
    model = bmb.Model("y ~ x + (1|g)", frame)
    model.set_alias({"sigma": "noise", "x": "slope", "1|g": "site", "y": "height"})
    fit = sample_briefly(model.fit, target_accept=0.9)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(has not converged|were divergent)")
        conditional = acss.condition(model, posterior=fit, random_seed=1)
    theta, draw = (
        conditional.theta_hat,
        dict(zip(("chain", "draw"), conditional.details["posterior_draw"], strict=True)),
    )
    given = groups_of(fit).posterior.isel(draw)
    np.testing.assert_allclose(theta["site_offset"] * theta["site_noise"], given["site"])
    np.testing.assert_allclose(
        theta["Intercept"] - theta["slope"] * frame["x"].mean(), given["Intercept"]
    )


def test_our_walks_find_a_change_points_exact_posterior(rng):
    time = np.arange(30)
    y = rng.normal(1.0 * (time >= 12))
    model = model_of(
        lambda: pm.Normal("y", 1.0 * (time >= pm.DiscreteUniform("k", 0, 29)), observed=y)
    )
    weights = np.array([stats.norm.pdf(y - (time >= k)).prod() for k in time])
    problem = pose(model, None, None)
    draws = [problem.draw(y, stream, RunOptions())[0][0] for stream in rng.spawn(40)]
    totals = np.append(0, np.cumsum(weights / weights.sum()))
    indices = np.array(draws, dtype=int)
    assert stats.kstest(rng.uniform(totals[indices], totals[indices + 1]), "uniform").pvalue > 1e-3


def test_labels_that_share_a_row_are_not_moved_together():
    def labels_of(mean):
        model = model_of(
            lambda: pm.Normal("y", mean(pm.Bernoulli("z", 0.5, shape=4)), observed=ERRORS[:4])
        )
        return find_labels(Hierarchy(Likelihood(model)))

    assert len(labels_of(lambda z: 2.0 * z)) == 1
    assert labels_of(lambda z: 2.0 * z + z[::-1]) == []


@pytest.mark.slow
def test_pymc_samples_the_data_limits_and_predictors_that_were_read(monkeypatch, rng):
    monkeypatch.setattr("acss_ppl.model.posterior.own._MAX_PARAMETERS_FOR_METROPOLIS", 0)
    x, times, limits = rng.normal(size=(3, 80))
    y, is_censored = np.minimum(times, limits), times > limits
    with pm.Model() as model:
        mean = pm.Normal("b", 0, 5) * pm.Data("x", x) + pm.Bernoulli("on", 0.5)
        pm.Censored("y", pm.Normal.dist(mean), None, np.where(is_censored, y, np.inf), observed=y)
    likelihood = pose(model, None, None).likelihood
    pm.set_data({"x": -x}, model=model)
    other = likelihood.simulator.at(np.array([2.0, 0]))(rng, 1)[0]
    chains, convergence = OwnSampler(Hierarchy(likelihood)).sample(other, rng, RunOptions())
    assert (chains.sampler, convergence.has_failed) == ("pymc", False)
    grid = np.stack(np.meshgrid(np.linspace(0, 4, 400), [0, 1]), axis=-1).reshape(-1, 2)
    weights = special.softmax(values_of(log_posterior_tape(likelihood, other), grid))
    # Over 400 effective draws, and a posterior standard deviation under 0.2.
    assert chains.theta[..., 0].mean() == pytest.approx(weights @ grid[:, 0], abs=0.035)


@pytest.mark.slow
def test_labels_that_the_walks_cannot_take_are_sampled_by_pymc(monkeypatch):
    monkeypatch.setattr("acss_ppl.model.posterior.own.find_labels", lambda hierarchy: [])
    monkeypatch.setattr("acss_ppl.model.posterior.own._COMPILED", own._Length(60, 0.8, 1))
    y = np.tile([-3.0, 3.0], 8) + np.cos(np.arange(16)) / 5
    model = model_of(
        lambda: pm.Normal("y", pt.switch(pm.Bernoulli("label", 0.5, shape=16), 3, -3), observed=y)
    )
    theta, details, doubts = pose(model, None, None).draw(
        -y, np.random.default_rng(0), RunOptions()
    )
    assert (details["posterior_sampler"], doubts) == ("pymc", [])
    assert theta.tolist() == (y < 0).tolist()


def failing_stan(monkeypatch, work):
    """The runs that are made, when Stan's chains never meet and PyMC's do."""
    calls = []

    def apart(self, attempt, starts, rng):
        calls.append(attempt.n_draws)
        theta = rng.normal([[[-5]], [[5]]], 1, (2, attempt.n_draws, 1))
        return Chains(theta, "stan", work=work * attempt.n_draws / 200)

    def together(self, attempt, starts, rng):
        calls.append(np.sort(np.sign(starts).ravel()).tolist())
        return Chains(rng.normal(0, 0.1, (2, 500, 1)), "pymc")

    monkeypatch.setattr(own, "may_be_nearly_normal", lambda _: False)
    monkeypatch.setattr(ByStan, "__call__", apart)
    monkeypatch.setattr(ByPyMC, "__call__", together)
    return calls


def test_a_costly_short_run_that_fails_is_handed_over_to_pymc_where_it_ended(monkeypatch, rng):
    calls = failing_stan(monkeypatch, work=1e9)
    _, details, doubts = pose(mean_model(), acss.Posterior(), None).draw(ERRORS, rng, RunOptions())
    assert (calls, details["posterior_sampler"], doubts) == ([200, [-1, 1]], "pymc", [])


@pytest.mark.parametrize(("work", "runs"), [(1e6, [200, 600, 2000]), (1e8, [200, 600])])
def test_runs_stuck_in_separate_modes_grow_only_while_they_are_cheap(monkeypatch, rng, work, runs):
    calls = failing_stan(monkeypatch, work)
    _, _, doubts = pose(mean_model(), acss.Posterior(), None).draw(ERRORS, rng, RunOptions())
    assert calls == runs
    assert "separate modes" in reasons_for_no_verdict(doubts)[0]


def slow_stan(monkeypatch, work, needed):
    """The runs that are made, when Stan's chains drift unless they have the `needed` draws."""
    calls = []

    def drifting(self, attempt, starts, rng):
        calls.append(attempt.n_draws)
        drift = np.linspace(-1, 1, attempt.n_draws)[:, None] * (attempt.n_draws < needed)
        theta = rng.normal(drift, 0.1, (2, attempt.n_draws, 1))
        return Chains(theta, "stan", work=work * attempt.n_draws / 200)

    monkeypatch.setattr(own, "may_be_nearly_normal", lambda _: False)
    monkeypatch.setattr(ByStan, "__call__", drifting)
    return calls


@pytest.mark.parametrize(
    ("needed", "runs", "has_verdict"),
    [
        (2000, [200, 600, 2000], True),
        (6000, [200, 600, 2000, 6000], True),
        (10**6, [200, 600, 2000, 6000], False),
    ],
)
def test_slow_chains_go_on_until_they_converge(monkeypatch, rng, needed, runs, has_verdict):
    calls = slow_stan(monkeypatch, 1e8, needed)
    _, _, doubts = pose(mean_model(), acss.Posterior(), None).draw(ERRORS, rng, RunOptions())
    assert calls == runs
    assert bool(reasons_for_no_verdict(doubts)) != has_verdict


def test_no_run_starts_that_would_pass_the_bound_on_work(monkeypatch, rng):
    calls = slow_stan(monkeypatch, 1e8, 10**6)
    monkeypatch.setattr(own, "_MAX_WORK", 2e9)
    _, _, doubts = pose(mean_model(), acss.Posterior(), None).draw(ERRORS, rng, RunOptions())
    assert calls == [200, 600, 2000]
    assert reasons_for_no_verdict(doubts)


def test_later_runs_cannot_forget_a_higher_mode_that_was_seen(monkeypatch, rng):
    n_runs = []

    def mostly_lost(self, attempt, starts, rng):
        """Only the first run's first chain finds the mode at 0, and a chain that starts in it stays."""
        is_in_it = np.abs(starts[:, 0] - 20) > 10
        is_in_it[0] |= not n_runs
        n_runs.append(1)
        centres = np.where(is_in_it, 0, 20)[:, None, None]
        return Chains(rng.normal(centres, 0.1, (2, attempt.n_draws, 1)), "stan", work=1e6)

    monkeypatch.setattr(own, "may_be_nearly_normal", lambda _: False)
    monkeypatch.setattr(ByStan, "__call__", mostly_lost)
    model = model_of(lambda: pm.Normal("y", pm.Normal("mu", 20, 10), observed=ERRORS))
    _, _, doubts = pose(model, acss.Posterior(), None).draw(ERRORS, rng, RunOptions())
    assert "separate modes" in reasons_for_no_verdict(doubts)[0]


@pytest.mark.parametrize(
    ("seconds_a_unit", "shown", "is_said"),
    [(1, True, True), (1, False, False), (1e-8, True, False)],
)
def test_a_long_run_is_announced_before_it_starts(
    monkeypatch, capsys, rng, seconds_a_unit, shown, is_said
):
    def interrupted(self, attempt, starts, rng):
        raise KeyboardInterrupt

    monkeypatch.setattr(own, "_SECONDS_AN_OPERATION", seconds_a_unit)
    monkeypatch.setattr(own, "may_be_nearly_normal", lambda _: False)
    monkeypatch.setattr(ByStan, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pose(mean_model(), acss.Posterior(), None).draw(ERRORS, rng, RunOptions(shown))
    said = capsys.readouterr().err
    assert ("will take roughly" in said and "posterior=" in said) == is_said


def mean_model(y=ERRORS):
    return model_of(lambda: pm.Normal("y", pm.Normal("mu", 0, 10), observed=y))


def fit_of(**draws):
    variables = {
        name: (["chain", "draw", f"{name} entry"][: values.ndim], values)
        for name, values in draws.items()
    }
    return SimpleNamespace(posterior=xr.Dataset(variables))


def condition_on_draws(model, random_seed=1, **draws):
    return acss.condition(model, estimator=acss.Posterior(fit_of(**draws)), random_seed=random_seed)


def test_the_padding_of_a_stopped_run_is_cut_off(rng):
    mu = rng.normal(ERRORS.mean(), 0.1, (3, 400))
    mu[0], mu[2, 150:] = np.nan, np.nan
    for seed in range(4):
        conditional = condition_on_draws(mean_model(), seed, mu=mu)
        assert conditional.theta_hat["mu"] == mu[tuple(conditional.details["posterior_draw"])]
    with pytest.warns(acss.AcssWarning, match="R-hat is"):
        condition_on_draws(mean_model(), mu=mu + np.array([[0], [-0.15], [0.15]]))
    mu[1, 7] = np.nan
    with pytest.raises(acss.ModelError, match="not only as padding"):
        condition_on_draws(mean_model(), mu=mu)


def test_too_few_draws_to_check_are_replaced_by_our_own():
    details = condition_on_draws(mean_model(), mu=np.array([[0, 0.1, -0.1]])).details
    assert details["posterior_sampler"] == "metropolis"
    assert "only 3 draw" in details["notes"][0]


def test_chains_that_never_moved_give_no_verdict():
    with pytest.warns(acss.AcssWarning, match="'mu' never moved"):
        conditional = condition_on_draws(mean_model(), mu=np.zeros((2, 20)))
    assert reasons_for_no_verdict(conditional.warnings)


def test_a_test_that_takes_no_draw_keeps_its_verdict_beside_an_unconverged_posterior(rng):
    apart = fit_of(mu=rng.normal([[-1], [1]], 0.1, (2, 200)))
    with pytest.warns(acss.AcssWarning, match="posterior predictive p-values may be off"):
        result = gof(mean_model(), np.max, posterior=apart)
    assert result.pvalue == gof(mean_model(), np.max).pvalue


def test_labels_excuse_only_the_parameters_that_they_can_swap(rng):
    side = np.arange(40) % 2
    with pm.Model() as model:
        label = pm.Bernoulli("label", pm.Beta("share", 1, 1), shape=40)
        mean = pm.Normal("means", 0, 5, shape=2)[label] + pm.Normal("root", 0, 5) ** 2
        pm.Normal("y", mean, observed=6 * side - 2 + ERRORS[:40])
    hierarchy = Hierarchy(Likelihood(model, as_declared=None))

    def convergence(roots, second_means=(3, -3)):
        draws = fit_of(
            share=rng.beta([[30], [10]], [[10], [30]], (2, 300)),
            label=np.broadcast_to([[side], [1 - side]], (2, 300, 40)),
            means=rng.normal([[[-3, 3]], [second_means]], 0.2, (2, 300, 2)),
            root=rng.normal(roots, 0.05, (2, 300)),
        )
        # With one log density for all, only the parameters can tell the chains apart.
        with mock.patch(
            "acss_ppl.model.posterior.convergence.values_of", lambda *_: np.zeros((2, 300))
        ):
            return diagnose(chains_in(groups_of(draws), hierarchy), hierarchy, None)

    assert not convergence([[1], [1]]).has_failed
    for diagnosis, name in (
        (convergence([[1], [-1]]), "'root'"),
        (convergence([[1], [1]], (2, -3)), "'means'"),
    ):
        assert (diagnosis.has_failed, diagnosis.worst) == (True, name)


@pytest.mark.parametrize("estimator", [None, acss.MLE(), acss.Trimmed(), acss.Posterior()])
def test_a_posterior_of_other_data_is_refused_under_every_estimator(estimator, rng):
    fit = fit_of(mu=rng.normal(ERRORS.mean(), 0.1, (2, 200)))
    with pytest.raises(acss.ModelError, match="draws of 'mu' lie away"):
        acss.condition(mean_model(ERRORS + 1), estimator=estimator, posterior=fit)
    fit.observed_data = xr.Dataset({"y": ("row", ERRORS[::-1])})
    with pytest.raises(acss.ModelError, match="fitted to other data: its 'y'"):
        acss.calibrate(mean_model(), estimator=estimator, posterior=fit)


def test_predictions_for_other_rows_are_not_taken_for_the_datas(rng):
    x = np.linspace(-1, 1, 100)
    y = x + 2 * ERRORS
    model = model_of(lambda: pm.Normal("y", pm.Normal("b", 0, 100) * x, observed=y))
    fit = fit_of(b=rng.normal(x @ y / (x @ x), (x @ x) ** -0.5, (2, 500)))
    slopes = fit.posterior["b"].values[..., None]
    for rows in (x[::-1], x + 0.2, x[:7]):
        fit.posterior_predictive = fit_of(y=rng.normal(slopes * rows)).posterior
        for statistic, mean in ((lambda y: y @ x, y @ x), (np.sum, 0)):
            spread = np.sqrt(100 if statistic is np.sum else 2 * x @ x)
            with warnings.catch_warnings(action="ignore"):  # The fit absorbs the first.
                result = gof(model, statistic, posterior=fit, alternative="less")
            expected = stats.norm.cdf(statistic(y), mean, spread)
            assert result.posterior_predictive_pvalue == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("estimator", [None, acss.Posterior()])
def test_the_posteriors_data_are_tested_where_the_model_holds_placeholders(estimator, rng):
    x, y = HEIGHT, HEIGHT + EFFECTS
    with pm.Model(coords={"row": SITES}) as model:
        mean = pm.Normal("b", 0, 100, initval=1) * pm.Data("x", x, dims="row")
        pm.Normal("y", mean, observed=pm.Data("response", y, dims="row"), dims="row")
    fit = fit_of(b=rng.normal(x @ y / (x @ x), (x @ x) ** -0.5, (2, 200)))
    fit.observed_data = xr.Dataset({"y": ("row", y)}, {"row": SITES})
    fit.constant_data = xr.Dataset({"x": ("row", x)}, {"row": SITES})
    before = gof(model, np.max, posterior=fit, estimator=estimator)
    pm.set_data({"x": np.arange(7.0), "response": np.zeros(7)}, model, coords={"row": range(7)})
    after = gof(model, np.max, posterior=fit, estimator=estimator)
    assert "holds only placeholders" in str(after)
    np.testing.assert_array_equal(after.copies["y"], before.copies["y"])
    assert after.posterior_predictive_pvalue == before.posterior_predictive_pvalue
    assert after.copies.sample.layout.coords == {"row": SITES}
    assert (model["response"].get_value().tolist(), len(model.coords["row"])) == ([0] * 7, 7)


def test_where_map_fails_it_points_to_posterior():
    with pytest.warns(acss.AcssWarning, match=r"Posterior\(\)"):
        assert not acss.condition(
            intercepts(0 * EFFECTS), estimator=acss.MAP(), random_seed=1
        ).is_ssosp


def test_calibrate_draws_new_effects_and_a_new_posterior_for_each_replicate():
    study = acss.calibrate(
        intercepts(np.where(np.arange(20) == 7, 9, EFFECTS)), n_replicates=6, **QUICK
    )
    assert study.failure_rate == 0
    assert (
        np.sum(study.pvalues <= 0.05) <= 3
    )  # With the outlying effect kept, all six would reject.


def test_a_redrawn_walk_keeps_its_first_value_and_takes_new_steps(rng):
    def declare():
        level = pm.GaussianRandomWalk(
            "level", sigma=pm.HalfNormal("s"), init_dist=pm.Normal.dist(0, 100), shape=20
        )
        pm.Poisson("y", pt.exp(level), observed=GROUP[:20])

    walks = pose(model_of(declare), None, None).hierarchy.redraw(["level"], np.zeros(21), rng, 500)[
        :, 1:
    ]
    np.testing.assert_allclose(walks[:, 0], 0, atol=1e-9)
    assert stats.kstest(np.diff(walks).ravel(), "norm").pvalue > 1e-3


def test_labels_are_drawn_from_their_posterior_without_compiling(rng):
    y = np.linspace(-1.5, 1.5, 16)
    with pm.Model() as model:
        label = pm.Bernoulli("label", 0.5, shape=y.size)
        pm.Normal("y", pm.Normal("shift", 0, 1e-3) + 2 * label - 1, 1, observed=y)
    sampler = OwnSampler(Hierarchy(Likelihood(model)))
    chains, convergence = sampler.sample(y, rng, RunOptions())
    assert (chains.sampler, convergence.warnings("")) == ("metropolis", [])
    # The 16 chains are independent, so their means give a t statistic for each label.
    means = chains.theta[:, :, : y.size].mean(axis=1)
    assert stats.ttest_1samp(means, special.expit(2 * y)).pvalue.min() > 1e-3 / y.size
