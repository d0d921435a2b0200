"""A table with counts gives the report of its expanded rows."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import acss_ppl as acss
from acss_ppl.model.likelihood.likelihood import Likelihood
from tests.helpers import QUICK, model_of

DOSE, Y = np.repeat([0.0, 1, 2, 3], 3), np.tile([0, 1, 2], 4)
COUNTS = np.array([20, 5, 1, 14, 9, 3, 9, 11, 0, 4, 9, 12])
FAMILIES = {
    "Poisson": lambda mu, y: pm.Poisson("y", mu, observed=y),
    "censored": lambda mu, y: pm.Censored("y", pm.Poisson.dist(mu), None, 2, observed=y),
}


def regression(family, rows):
    def declare():
        family(pm.math.exp(pm.Normal("a") + pm.Normal("b") * pm.Data("dose", DOSE[rows])), Y[rows])

    return model_of(declare)


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_a_counted_table_is_its_expanded_rows(family):
    table = regression(family, slice(None))
    counted = acss.Counted(table, COUNTS)
    actual, wanted = (acss.check(m, **QUICK) for m in (counted, regression(family, counted.rows)))
    pd.testing.assert_frame_equal(actual.table, wanted.table)
    assert counted.rows.size == COUNTS.sum() and table["dose"].get_value().size == 12


def test_bambis_weights_are_read_as_counts_and_its_priors_are_kept():
    frame = pd.DataFrame({"y": Y, "dose": DOSE, "n": COUNTS})
    priors = {"dose": bmb.Prior("Normal", mu=0, sigma=0.123)}
    model = bmb.Model("weighted(y, n) ~ dose", frame, family="poisson", priors=priors)
    counted = acss.Counted(model)
    assert len(acss.check(counted, **QUICK).residuals["y"]) == COUNTS.sum()
    assert "0.123" in counted.opened().model.str_repr()


def halved(column):
    return column / 2


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ dose", {"center_predictors": False}),
        ("y ~ dose", {"auto_scale": False, "link": "identity"}),
        ("y ~ dose", {"potentials": [("dose", lambda slope: -(slope**2))]}),
        ("y ~ twice(dose) + halved(dose**2)", {"extra_namespace": {"twice": lambda x: 2 * x}}),
        ("y ~ (1 | dose)", {"noncentered": False, "categorical": "dose"}),
    ],
)
def test_a_counted_bambi_model_is_the_model_of_the_long_table(formula, options, rng):
    def declared(frame):
        model = bmb.Model(formula, frame, family="negativebinomial", **options)
        model.set_alias({"Intercept": "baseline", "alpha": "size", "y": "events"})
        return model

    table = pd.DataFrame({"y": Y, "dose": DOSE, "n": COUNTS})
    counted = acss.Counted(declared(table), "n")
    ours, long = Likelihood(counted), Likelihood(declared(table.iloc[counted.rows]))
    assert ours.parameters == long.parameters
    assert ours.layout.names == ["events"]
    theta = rng.uniform(0.2, 1, ours.start.size)
    densities = [
        model.loss(priors=True).at(theta, long.observed[None])[0] for model in (ours, long)
    ]
    assert np.isfinite(densities[0])
    assert densities[0] == pytest.approx(densities[1])


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        (COUNTS / 2, "whole numbers"),
        (-COUNTS, "negative"),
        (COUNTS[1:], "12 rows"),
        (None, "needs counts"),
    ],
)
def test_other_weights_are_refused(counts, cause):
    with pytest.raises(ValueError, match=cause):
        acss.Counted(regression(FAMILIES["Poisson"], slice(None)), counts)
