"""The docs' examples run, the example models run, and the layers import only downwards."""

import ast
import re
import runpy
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import acss_ppl as acss
from validation.figures import python_blocks

ROOT = Path(__file__).parents[1]
LAYERS = [
    "base", "engine", "model", "stan", "checks", "sensitivity", "conditioning", "expansion", "results",
    "workflow", "mending", "studies", "independence",
]  # fmt: skip
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "acss_ppl").rglob("*.py")
}


@pytest.mark.parametrize(
    "page",
    [
        page for page in PAGES if python_blocks(page) and page.name != "numpyro.md"
    ],  # `make ecosystem`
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
@pytest.mark.slow
def test_an_example_model_runs_as_a_program(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_module(f"models.{name}", run_name="__main__")
    assert re.search(r"\bp = \d", capsys.readouterr().out)


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in acss.__all__ if f"`{name}" not in page] == []


def test_every_link_in_the_docs_leads_to_a_page_and_a_heading():
    broken = []
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            text = target.read_text("utf-8") if anchor and target.exists() else ""
            titles = re.findall(r"^#+ (.*)", text.lower(), flags=re.M)
            anchors = ["", *(re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles)]
            if not target.exists() or anchor not in anchors:
                broken.append((page.name, file, anchor))
    assert broken == []


def imported_by(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_subpackages_import_only_those_before_them_and_in_no_cycle():
    imports = {
        module: {
            name if name in SOURCES else name.rpartition(".")[0]
            for name in imported_by(tree)
            if name.startswith("acss_ppl.")
        }
        for module, tree in SOURCES.items()
        if module != "acss_ppl"
    }
    height = {module: LAYERS.index(module.split(".")[1]) for module in imports}
    assert [(a, b) for a in imports for b in imports[a] if height[b] > height[a]] == []
    TopologicalSorter(imports).prepare()


def test_only_the_package_itself_imports_the_stan_reader():
    reader = acss.StanProgram.__module__.removesuffix("program")
    importers = {
        module
        for module, tree in SOURCES.items()
        if not module.startswith(reader)
        and any(name.startswith(reader) for name in imported_by(tree))
    }
    assert importers == {"acss_ppl"}


def test_the_architecture_page_lists_the_subpackages_in_that_order():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)(?:/|\.py)` \|", page, flags=re.M) == LAYERS


def test_only_compat_reaches_a_private_name_of_something_else():
    def private_names(tree):
        yield from (name.rpartition(".")[2] for name in imported_by(tree))
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                yield node.attr
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
                yield ast.unparse(node.args[1]).strip("'")

    def defined_names(tree):
        fields = (n.target for n in ast.walk(tree) if isinstance(n, ast.AnnAssign))
        stored = (
            n
            for n in ast.walk(tree)
            if isinstance(n, ast.Attribute) and ast.unparse(n.value) == "self"
        )
        return {ast.unparse(n) for n in fields} | {n.attr for n in stored}

    reached = [
        (module, name)
        for module, tree in SOURCES.items()
        for name in set(private_names(tree)) - defined_names(tree)
        if re.match("_[^_]", name) and module != "acss_ppl.base.compat"
    ]
    assert reached == []


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [
        line
        for name, lines in project["optional-dependencies"].items()
        if name != "dev"
        for line in lines
    ]
    declared = {
        re.match(r"[\w-]+", line)[0].replace("-", "_") for line in project["dependencies"] + extras
    }
    imported = {name.split(".")[0] for tree in SOURCES.values() for name in imported_by(tree)}
    assert imported - declared - sys.stdlib_module_names == {"acss_ppl", "sklearn"}
    assert "scikit_learn" in declared
