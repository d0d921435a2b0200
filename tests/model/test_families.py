"""Each row of the table of families agrees with PyMC, with Bambi and with its own conversions."""

import bambi as bmb
import numpy as np
import pymc as pm
import pytest
from bambi.defaults import get_builtin_family

from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.model.families import FAMILIES, UNKNOWN_FAMILY, WIDER_FAMILIES, family_of
from acss_ppl.model.residuals.moments import mean_of, variance_of

REGRESSIONS = [
    family
    for family in FAMILIES.values()
    if family.parameters and family.pymc is not None and family.kind != "joint"
]
VALUES = {"mean": 0.3, "scale": 0.8, "shape": 6.0}
TRIALS = 7
N_DRAWS = 40_000
MOST_STANDARD_ERRORS = 4.5  # Under 30 comparisons, so a false alarm is rarer than 1 in 1,000.


def declared(family, **options):
    parameters = [VALUES[role] for role in family.parameters]
    return parameters, family.pymc.dist(**family.keywords(*parameters, trials=TRIALS), **options)


@pytest.mark.parametrize("family", REGRESSIONS, ids=lambda family: family.name)
def test_parameters_come_back_from_the_graph_that_they_declare(family):
    parameters, rv = declared(family)
    assert family_of(rv.owner.op) is family
    read = evaluate(family.to_parameters(*rv.owner.op.dist_params(rv.owner)))
    np.testing.assert_allclose(read, parameters + [TRIALS] * (family.kind == "trials"), rtol=1e-6)


@pytest.mark.parametrize(
    "family", [row for row in REGRESSIONS if row.name != "Cauchy"], ids=lambda family: family.name
)
def test_the_mean_the_variance_and_the_support_are_those_of_draws(family):
    parameters, rv = declared(family, size=N_DRAWS)
    (draws,) = evaluate([rv])
    mean = family.mean(*parameters) * (TRIALS if family.kind == "trials" else 1)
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
