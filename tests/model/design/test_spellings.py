"""One model gets one design and one first finding, however it is written."""

from dataclasses import replace

import numpy as np
import pytest

import acss_ppl as acss
from acss_ppl.checks.designs import combined_design
from acss_ppl.checks.given import Given, read_given
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.structure.structure import structure_of
from tests.spellings import AWKWARD_NAMES, FAULTS, SPELLINGS, random_regression, spelled


def design_of(model, **given):
    hierarchy = read(model).hierarchy
    layout = hierarchy.likelihood.layout
    structure = structure_of(hierarchy.likelihood, hierarchy)
    passed = read_given(Given(**given), layout, structure.frame, (), None).design
    return combined_design(structure.design, passed, structure.latent_variables, slice(None))[0]


def disguised(regression, seed):
    """With shuffled rows, other units and origins, and awkward names."""
    frame = regression.frame.sample(frac=1, random_state=seed).reset_index(drop=True)
    frame = frame.assign(age=frame["age"] / 10 + 3, dose=frame["dose"] / 2)
    return replace(regression, frame=frame, names=AWKWARD_NAMES)


@pytest.mark.parametrize("seed", range(8))
def test_every_spelling_has_the_same_design(seed):
    regression = random_regression(seed, n=120)
    regression = disguised(regression, seed) if seed % 3 == 0 else regression
    age, dose, site = (regression.names[key] for key in ("age", "dose", "site"))
    parts = regression.parts
    of_dose = (dose, "log" if "log" in parts else "identity")
    wanted = {frozenset([(age, "identity")]), frozenset([of_dose])}
    wanted |= {frozenset([(age, "power")])} if "square" in parts else set()
    wanted |= {frozenset([(age, "identity"), of_dose])} if "product" in parts else set()
    wanted |= {frozenset([(site, "identity")])} if "factor" in parts else set()
    for spelling in SPELLINGS:
        model, given = spelled(regression, spelling)
        design = design_of(model, **given)
        terms = {
            frozenset((c.variable, c.function) for c in entry.term.components)
            for entry in design.terms
        }
        assert terms == wanted, spelling
        assert {c.name for c in design.covariates} == set(regression.passed), spelling
        assert abs(np.corrcoef(design.values[age], regression.frame["age"])[0, 1]) > 1 - 1e-9
        assert [len(g.labels) for g in design.groupings] == [20] * ("groups" in parts), spelling


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_every_spelling_has_the_same_first_finding(seed):
    """A right model is rejected at 0.001 that often, and the planted faults have z above 7."""
    fault = FAULTS[seed % 3]
    regression = random_regression(seed, fault=fault)
    for k, spelling in enumerate(SPELLINGS):
        variant = disguised(regression, seed) if k % 2 else regression
        model, given = spelled(variant, spelling)
        n_copies = 99 if fault else 999 if spelling == "containers" else 0
        if not n_copies:
            continue
        report = acss.check(
            model, **given, n_copies=n_copies, random_seed=seed, cores=1, progressbar=False
        )
        if fault is None:
            assert report.pvalue > 0.001
            continue
        age, dose = variant.names["age"], variant.names["dose"]
        label, where = report.table.index[0], report.table["where"].iloc[0]
        if fault == "square":
            assert (label, where) == ("trend", age), spelling
        else:
            assert (label, set(where.split(" × "))) == ("interaction", {age, dose}), spelling
