"""Those who wrote Stan are advised in Stan."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

import acss_ppl as acss
from acss_ppl.base.errors import NoVerdict
from acss_ppl.model.reading import declaration
from acss_ppl.model.reading.languages import PYMC, STAN, in_language
from tests.helpers import QUICK, gof
from tests.stan.programs import program

PACKAGE = Path(acss.__file__).parent
IS_PYMC = re.compile(r"\bpm\.|Potential|CustomDist|initval=|\brandom=|\blogp\b|target_accept")
FILES_NOT_FOR_STAN = (
    "model/aliases",
    "independence",
    "expansion",
    "mending",
    "languages",
    "families",
    "counted",
    "adapters",
)
"""An expanded model is a PyMC model, also where the user's is a Stan program."""
MESSAGES_NOT_FOR_STAN = ("The model has no observed variable", "the posterior's data do not fit")


def messages():
    """Yield each string in the package that is no docstring, with its file."""
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        formatted = [node for node in ast.walk(tree) if isinstance(node, ast.JoinedStr)]
        parts = {part for node in formatted for part in node.values}
        name = str(path.relative_to(PACKAGE))
        for node in formatted:
            yield name, "".join(map(filled_in, node.values))
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and node not in docstrings and node not in parts:
                yield name, str(node.value)


def filled_in(part):
    if isinstance(part, ast.Constant):
        return part.value
    return str(getattr(declaration, ast.unparse(part.value), "x"))


def test_no_message_is_left_in_pymc():
    in_pymc = [
        text
        for name, text in messages()
        if " " in text
        and IS_PYMC.search(text)
        and not any(part in name for part in FILES_NOT_FOR_STAN)
        and not any(part in text for part in MESSAGES_NOT_FOR_STAN)
    ]
    assert len(in_pymc) > 20
    assert [text for text in in_pymc if IS_PYMC.search(in_language(text, STAN))] == []


def test_a_reason_for_no_verdict_stays_one_and_pymc_stays_as_it_is():
    reason = NoVerdict("Use pm.Censored.")
    assert isinstance(in_language(reason, STAN), NoVerdict)
    assert in_language(reason, PYMC) is reason


def test_a_refusal_names_the_line_and_shows_stan():
    spelled_out = program("t ~ exponential(s); target += -s * 40 * len[1];")
    with pytest.raises(acss.ModelError, match=r"term at line 9.*_lccdf") as error:
        gof(spelled_out, np.max)
    assert not IS_PYMC.search(str(error.value))


def test_a_reports_advice_is_in_stan_also_after_it_is_saved(rng, tmp_path):
    code = """data { array[200] int y; } parameters { real<lower=0> rate; }
    model { y ~ poisson(rate); }"""
    y = np.minimum(rng.poisson(6, 200), 7)
    report = acss.check(acss.StanProgram(code, {"y": y}), ["spike"], **QUICK)
    report.save(tmp_path / "report.nc")
    for text in (str(report), str(acss.load(tmp_path / "report.nc"))):
        assert "_lccdf" in text
        assert not IS_PYMC.search(text)
