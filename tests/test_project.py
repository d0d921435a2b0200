"""The docs' examples run, the example models run, and the layers import only downwards."""

import ast
import runpy
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import acss_ppl as acss
from validation.figures import python_blocks

ROOT = Path(__file__).parents[1]
LAYERS = ["likelihood", "estimators", "density", "samplers", "inference", "workflow"]


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if python_blocks(page)],
    ids=lambda page: page.name,
)
def test_the_examples_in_the_docs_run_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(python_blocks(page)), {"__name__": "example"})
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    ["behrens_fisher", "contaminated", "engel", "independence", "logistic", "poisson", "sparse"],
)
@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_an_example_model_runs_as_a_program(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_module(f"models.{name}", run_name="__main__")
    assert "p-value" in capsys.readouterr().out


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in acss.__all__ if f"`{name}" not in page] == []


def test_layers_import_only_those_below_them_and_in_no_cycle():
    imports = {}
    for path in (ROOT / "acss_ppl").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        found = (
            node.module
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
        )
        imports[module] = {name for name in found if name.startswith("acss_ppl.")}

    def height(module):
        return next(
            (k for k, layer in enumerate(LAYERS) if module.startswith(f"acss_ppl.{layer}")), -1
        )

    del imports["acss_ppl"]
    assert [(a, b) for a in imports for b in imports[a] if height(b) > height(a)] == []
    TopologicalSorter(imports).prepare()
