"""Each row of the table of families agrees with PyMC, with Bambi and with its own conversions."""

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from bambi.defaults import get_builtin_family
from bambi.defaults.families import BUILTIN_FAMILIES
from scipy import stats

from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.model.families import FAMILIES, UNKNOWN_FAMILY, WIDER_FAMILIES, family_of
from acss_ppl.model.residuals.moments import mean_of, variance_of

REGRESSIONS = [
    family
    for family in FAMILIES.values()
    if family.parameters and family.kind not in ("joint", "categorical", "multinomial", "simplex")
]
VALUES = {"mean": 0.3, "scale": 0.8, "shape": 6.0, "second shape": 2.0}
TRIALS = 7
N_DRAWS = 40_000
MOST_STANDARD_ERRORS = 4.5  # Under 30 comparisons, so a false alarm is rarer than 1 in 1,000.


def declared(family, **options):
    parameters = [
        0.2 if parameter.name == "share" else VALUES[role]
        for role, parameter in family.parameters.items()
    ]
    return parameters, family.dist(*parameters, *fixed_for(family), **options)


def fixed_for(family):
    return [TRIALS if name == "trials" else 0.0 for name in family.fixed]


@pytest.mark.parametrize("family", REGRESSIONS, ids=lambda family: family.name)
def test_parameters_come_back_from_the_graph_that_they_declare(family):
    parameters, rv = declared(family)
    assert family_of(rv.owner.op) is family
    read = evaluate(family.to_parameters(*rv.owner.op.dist_params(rv.owner)))
    np.testing.assert_allclose(read, parameters + fixed_for(family), rtol=1e-6)


@pytest.mark.parametrize(
    "family", [row for row in REGRESSIONS if row.has_a_mean], ids=lambda family: family.name
)
def test_the_mean_the_variance_and_the_support_are_those_of_draws(family):
    parameters, rv = declared(family, size=N_DRAWS)
    (draws,) = evaluate([rv])
    mean = evaluate([family.mean(*map(pt.as_tensor, np.array(parameters)))])[0] * (
        TRIALS if family.kind == "trials" else 1
    )
    assert abs(draws.mean() - mean) < MOST_STANDARD_ERRORS * draws.std() / np.sqrt(N_DRAWS)
    assert family.support[0] <= draws.min() and draws.max() <= family.support[1]
    assert family.is_discrete == (not np.any(draws % 1))
    if family.variance is not None:
        squares = (draws - mean) ** 2
        error = squares.mean() - evaluate([variance_of(rv)])[0].mean()
        assert abs(error) < MOST_STANDARD_ERRORS * squares.std() / np.sqrt(N_DRAWS)


def test_the_variance_of_counts_in_categories_is_that_of_their_margins():
    weights = np.array([1.0, 2.0, 5.0])
    pairs = [
        (pm.Multinomial.dist(TRIALS, weights / 8), pm.Binomial.dist(TRIALS, weights / 8)),
        (
            pm.DirichletMultinomial.dist(TRIALS, weights),
            pm.BetaBinomial.dist(n=TRIALS, alpha=weights, beta=8 - weights),
        ),
    ]
    for joint, margins in pairs:
        for moment in (mean_of, variance_of):
            np.testing.assert_allclose(*evaluate([moment(joint), moment(margins)]))


def test_bambi_knows_each_family_by_the_name_in_the_table():
    for family in (family for family in FAMILIES.values() if family.bambi):
        if family.bambi not in BUILTIN_FAMILIES and family.name == "LogNormal":
            continue  # Bambi 0.17 lacks it.
        in_bambi = get_builtin_family(family.bambi)
        assert isinstance(in_bambi, bmb.Family)
        assert in_bambi.likelihood.name == (
            "Cumulative" if family.kind == "ordinal" else family.name
        )


def test_wider_families_describe_regressions_of_the_same_kind_of_data():
    for kind, names in WIDER_FAMILIES.items():
        assert {FAMILIES[name].kind for name in names if FAMILIES[name].parameters} == {kind}


def test_a_wrapper_or_an_unlisted_distribution_has_no_family():
    for rv in (pm.Censored.dist(pm.Normal.dist(), 0, 1), pm.Rice.dist(1.0, 1.0)):
        assert family_of(rv.owner.op) is UNKNOWN_FAMILY


@pytest.mark.parametrize("mean", [0.01, 0.4, 1.0, 2.5, 12.0, 28.0])
@pytest.mark.parametrize("excess", [0.0, 0.5, 3.0, 9.0])
def test_a_conway_maxwell_poisson_sums_to_one_and_has_its_mean(mean, excess):
    counts = np.arange(120)
    rv = FAMILIES["ConwayMaxwellPoisson"].dist(np.float64(mean), np.float64(excess))
    chances = np.exp(evaluate([pm.logp(rv, counts)])[0])
    assert chances.sum() == pytest.approx(1, abs=1e-6)
    assert chances @ counts == pytest.approx(mean, rel=1e-4)


@pytest.mark.parametrize("name", ["LogStudentT", "LogLogistic", "ContaminatedNormal"])
def test_our_own_distributions_draw_from_their_density(name):
    _, rv = declared(FAMILIES[name], size=2000)
    (draws,) = evaluate([rv])
    _, one = declared(FAMILIES[name])
    step = 1e-6 * np.abs(draws)
    logp, below, above = evaluate(
        [pm.logp(one, draws), *(pm.logcdf(one, draws + s) for s in (-step, step))]
    )
    assert stats.kstest(np.exp(above), "uniform").pvalue > 3e-4
    np.testing.assert_allclose(
        (np.exp(above) - np.exp(below)) / (2 * step), np.exp(logp), rtol=1e-2
    )
