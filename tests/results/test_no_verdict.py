"""Where a precondition of the test fails, no call gives a p-value, and the first line says why."""

import pickle

import numpy as np
import pytest

import acss_ppl as acss
from acss_ppl.base.errors import NoVerdict
from acss_ppl.workflow import copy_samplers, pipeline
from tests.helpers import QUICK, normal_model

REASON = "A precondition <fails>."
SKEWED = np.random.default_rng(0).exponential(size=80)
CALLS = {
    "check": lambda model: acss.check(model, **QUICK),
    "goodness_of_fit": lambda model: acss.goodness_of_fit(model, "skew", **QUICK),
    "copies": lambda model: acss.condition(model, random_seed=1).sample(**QUICK).test(np.max),
    "compare": lambda model: acss.compare(model, normal_model(SKEWED), **QUICK),
    "mend": lambda model: acss.mend(model, **QUICK),
}


@pytest.fixture
def failing_precondition(monkeypatch):
    for module in (pipeline, copy_samplers):
        monkeypatch.setattr(module, "doubts_at", lambda *_, **__: [NoVerdict(REASON)])


@pytest.mark.usefixtures("failing_precondition")
@pytest.mark.parametrize("call", CALLS)
def test_the_pvalue_is_nan_and_the_reason_comes_first(call):
    with pytest.warns(acss.AcssWarning, match="precondition"):
        result = CALLS[call](normal_model(SKEWED))
    assert np.isnan(result.pvalue)
    assert str(result).splitlines()[0].endswith(f"no verdict. {REASON}")
    assert "no verdict. A precondition &lt;fails&gt;." in result._repr_html_()
    assert len(str(result).splitlines()) == 1


@pytest.mark.usefixtures("failing_precondition")
def test_a_report_without_a_verdict_keeps_its_residuals_and_nothing_that_was_ranked():
    with pytest.warns(acss.AcssWarning):
        report = acss.check(normal_model(SKEWED), **QUICK)
    for kept in (report, pickle.loads(pickle.dumps(report))):
        assert not kept.passes
        assert kept.table.empty and kept.influence.empty and kept.priors.empty
        assert len(kept.residuals["y"]) == SKEWED.size
        assert "no verdict" in str(kept)
        assert kept.plot() is not None


def test_mend_does_not_say_passes_where_too_few_copies_could_not_reject():
    mended = acss.mend(normal_model(SKEWED), **QUICK | {"n_copies": 9})
    assert "inconclusive" in str(mended).splitlines()[0]
    assert "passes" not in str(mended)
