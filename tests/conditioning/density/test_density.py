import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import acss_ppl as acss
from models import behrens_fisher
from models.behrens_fisher import GROUP
from tests.helpers import assert_equal_up_to_a_constant, interpreted, normal_model, point_of
from validation.oracle_cases import ESTIMATORS, KERNELS
from validation.supported import REAL, SUPPORTED


def by_hand(x, mu, gamma, sigma):
    residuals, variances = x - mu, gamma[GROUP]
    sums, squares = np.bincount(GROUP, residuals), np.bincount(GROUP, residuals**2)
    score = np.array([-np.sum(sums / gamma), *(25 / gamma - squares / (2 * gamma**2))])
    hessian = np.diag([np.sum(1 / variances), *(squares / gamma**3 - 25 / gamma**2)])
    hessian[0, 1:] = hessian[1:, 0] = sums / gamma**2
    return (
        stats.norm.logpdf(x, mu, np.sqrt(variances)).sum()
        - 3 * score @ score / (2 * sigma**2)
        + np.log(np.linalg.det(hessian))
    )


def emitted_logp(conditional, data_sets):
    model = conditional.model
    logp = interpreted(model, model.logp(jacobian=False))
    return [logp(point_of(model, data)) for data in data_sets]


def test_logp_and_the_emitted_model_agree_with_behrens_fisher_written_by_hand(rng):
    y = behrens_fisher.simulate(rng)
    conditional = acss.condition(
        behrens_fisher.declare(y), estimator=acss.MLE(), sigma=1.5, random_seed=1
    )
    data = [y, *(y + rng.normal(0, 0.2, (4, 100)))]
    expected = [by_hand(x, **conditional.theta_hat, sigma=1.5) for x in data]
    assert_equal_up_to_a_constant([conditional.logp(x) for x in data], expected)
    assert_equal_up_to_a_constant(emitted_logp(conditional, [{"y": x} for x in data]), expected)
    assert [potential.name for potential in conditional.model.potentials] == [
        "gradient",
        "log_det",
        "ssosp",
    ]
    np.testing.assert_allclose(conditional.g_hat, 0, atol=1e-10)

    indefinite = np.full(100, conditional.theta_hat["mu"]) + rng.normal(0, 0.1, 100)
    assert (
        conditional.logp(indefinite) == emitted_logp(conditional, [{"y": indefinite}])[0] == -np.inf
    )


CASES = ESTIMATORS | {name: KERNELS[name][0] for name in KERNELS if "Metropolis, " in name}


@pytest.mark.parametrize("name", CASES)
def test_every_estimator_emits_its_own_density(name):
    case = CASES[name]
    x = case.fit(np.random.default_rng(1))[0]
    method = acss.OrdinaryACSS(case.declare(), case.estimator, sigma=0.5)
    conditional = acss.condition_on(case.problem.likelihood.layout.split(x), method, random_seed=1)
    density = conditional.conditioned.target
    draws = density.starts(200)
    draws = draws[np.isfinite(density.logp(draws))][:3]
    moving = [
        {b.name: x[b.span][density.moving[b.span]] for b in density.layout.blocks} for x in draws
    ]
    assert_equal_up_to_a_constant(emitted_logp(conditional, moving), density.logp(draws), 1e-6)


@pytest.mark.slow
def test_pm_sample_runs_the_emitted_model_as_it_is():
    conditional = acss.condition(normal_model(REAL[:12]), random_seed=1)
    with conditional.model, pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        draws = pm.sample(
            40,
            tune=30,
            max_treedepth=4,
            chains=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    means = draws.posterior["y"].values[0].mean(axis=1)
    # The gradient factor holds the mean to about a quarter of its standard error.
    assert 0 < means.std() < 0.75 * conditional.theta_hat["sigma"] / np.sqrt(12)


@pytest.mark.parametrize(
    "name",
    [
        "Normal",
        "StudentT",
        "Gamma",
        "Weibull",
        "LogNormal",
        "Beta",
        "Hierarchical, centred",
        "NormalMixture",
        "MvStudentT",
        "Spatial covariance",
    ],
)
@pytest.mark.slow
def test_stan_and_pymc_give_the_same_log_density(name):
    stanli = pytest.importorskip("stanli")
    conditional = acss.condition(SUPPORTED[name][1](), random_seed=1)
    program, model = conditional.to_stan(), conditional.model
    stan, logp = (
        stanli.Model(stan_code=program.code, data=program.data),
        interpreted(model, model.logp()),
    )
    copies = conditional.sample(3, random_seed=1, progressbar=False)["y"]
    from_stan = [stan.log_prob_grad(stan.unconstrain({"x": x.ravel()}))[0] for x in copies]
    assert_equal_up_to_a_constant(from_stan, [logp(point_of(model, {"y": x})) for x in copies])


def test_no_name_of_the_users_enters_the_stan_program():
    code = (
        acss.condition(normal_model(REAL, name="y; } reject(1); {"), random_seed=1).to_stan().code
    )
    assert code == acss.condition(normal_model(REAL), random_seed=1).to_stan().code
    assert "reject" not in code


def test_discrete_data_have_no_stan_program():
    with pytest.raises(ValueError, match="discrete"):
        acss.condition(SUPPORTED["Binomial"][1]()).to_stan()
