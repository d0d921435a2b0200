"""Poisson counts whose totals were fixed by design are refused, and true Poisson counts are not."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import acss_ppl as acss
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.guards.fixed_totals import multinomial_in_poisson_form
from tests.helpers import model_of

_rng = np.random.default_rng(0)
X = _rng.normal(size=(30, 4))
STRATUM = np.repeat(np.arange(30), 4)
CHOSEN = _rng.multinomial(1, special.softmax(X, axis=1))
TOTALS = _rng.integers(5, 30, 30)
CATEGORY_COUNTS = _rng.multinomial(TOTALS, special.softmax(X, axis=1))


def with_effects(counts, kept=slice(None)):
    effects = pm.Normal("stratum", 0, 10, shape=30)[STRATUM[kept]]
    rate = pt.exp(effects + pm.Normal("b") * X.ravel()[kept])
    pm.Poisson("y", rate, observed=counts.ravel()[kept])


def with_a_design_matrix():
    design = np.column_stack([np.ones(120), X.ravel(), np.eye(30)[STRATUM][:, 1:]])
    pm.Poisson("y", pt.exp(design @ pm.Normal("b", 0, 10, shape=31)), observed=CHOSEN.ravel())


def as_a_table(totals, counts):
    pm.Poisson("y", totals * pm.math.softmax(pm.Normal("b") * X, axis=1), observed=counts)


def in_bambi(formula, counts):
    frame = pd.DataFrame({"y": counts.ravel(), "x": X.ravel(), "s": STRATUM, "n": TOTALS[STRATUM]})
    return bmb.Model(formula, frame, family="poisson")


FORMS = {
    "effects": lambda: model_of(lambda: with_effects(CHOSEN)),
    "uneven strata": lambda: model_of(
        lambda: with_effects(CHOSEN, (CHOSEN.ravel() == 1) | (X.ravel() > -0.5))
    ),
    "design matrix": lambda: model_of(with_a_design_matrix),
    "table": lambda: model_of(lambda: as_a_table(1, CHOSEN)),
    "table with its totals": lambda: model_of(lambda: as_a_table(TOTALS[:, None], CATEGORY_COUNTS)),
    "Bambi's factor": lambda: in_bambi("y ~ x + C(s)", CHOSEN),
    "Bambi's groups": lambda: in_bambi("y ~ x + (1 | s)", CHOSEN),
    "Bambi's offset": lambda: in_bambi("y ~ x + offset(np.log(n))", CATEGORY_COUNTS),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_multinomial_in_poisson_form_is_refused_when_it_is_read(form):
    with pytest.raises(acss.ModelError, match=r"in Poisson form.*pm\.Multinomial"):
        read(FORMS[form]())


def test_survival_in_poisson_form_is_refused_in_bambi_too(rng):
    times, limits = rng.exponential(2, 150), rng.uniform(1, 4, 150)
    frame = pd.DataFrame({"died": 1 * (times < limits), "time": np.minimum(times, limits)})
    with pytest.raises(acss.ModelError, match="looks like survival data"):
        acss.condition(bmb.Model("died ~ offset(np.log(time))", frame, "poisson"), random_seed=1)


@pytest.mark.parametrize("exposure", [np.ones(30), np.arange(30) % 3 + 1.0, TOTALS])
def test_true_poisson_counts_are_not_refused(exposure, rng):
    """Each total's mean is its exposure, where chance is likeliest. The rate is 1 in 10,000."""
    rate = exposure[:, None] * special.softmax(X, axis=1)
    model = model_of(lambda: as_a_table(exposure[:, None], rng.poisson(rate)))
    likelihood = read(model).hierarchy.likelihood
    data_sets = (1.0 * rng.poisson(rate).ravel() for _ in range(60))
    assert sum(bool(multinomial_in_poisson_form(likelihood, x)) for x in data_sets) <= 1


def test_a_small_table_with_a_fixed_margin_is_tested():
    counts = np.array([[18, 17, 15], [20, 10, 20], [25, 13, 12]])

    def declare():
        effects = pm.Normal("row", 0, 5, shape=(3, 1)) + pm.Normal("column", 0, 5, shape=3)
        pm.Poisson("y", pt.exp(effects), observed=counts)

    assert read(model_of(declare)).layout.names == ["y"]
