"""A table says what it measured, and is old only if the present code would give another.

No test here asks whether a table of the docs is old.
"""

import importlib
import os
import sys
from functools import partial

import numpy as np
import pytest

import acss_ppl as acss
from benchmarks import footprint
from validation import baselines, replay, running, stale, studies, tables

STAMP = "Measured on 2026-01-02 at commit 0ff1ce5."
forks = pytest.mark.skipif(sys.platform != "linux", reason="A spawned replay would import anew.")


def test_publishing_stamps_one_table_in_plain_sight_and_leaves_the_rest(tmp_path):
    (docs := tmp_path / "docs").mkdir()
    (readme := tmp_path / "README.md").write_text("<!-- r -->\n```text\nold\n```\n<!-- end -->\n")
    others = "<!-- b -->\n| 2 |\n\n<sub>Measured long ago.</sub>\n<!-- end -->\n<!-- c -->\n<!-- end -->\n"
    (page := docs / "page.md").write_text(f"Text.\n<!-- a -->\n| old |\n<!-- end -->\n{others}")
    tables.publish("a", [{"rate": 0.5, "of": r"\1"}], STAMP, docs)
    tables.publish("r", "p = 0.5\n\nnew", STAMP, docs)
    assert page.read_text().endswith(
        f"| 0.500 | \\1 |\n\n<sub>{STAMP}</sub>\n<!-- end -->\n{others}"
    )
    assert "old" not in page.read_text()
    assert "-->\n```text\np = 0.5\n\nnew\n```\n\n<sub>" in readme.read_text()
    stamps = {table.name: table.stamp for table in tables.published(docs)}
    assert stamps == {"r": STAMP, "a": STAMP, "b": "Measured long ago.", "c": None}
    with pytest.raises(ValueError, match="exactly one place"):
        tables.publish("d", [{"rate": 0.5}], STAMP, docs)


def test_a_stamp_names_the_commit_and_owns_up_to_uncommitted_code(tmp_path):
    git = partial(tables.git, root=tmp_path)
    if git("init") is None:
        pytest.skip("It needs git.")
    assert tables.present_stamp(tmp_path).endswith("at an unknown commit.")
    (tmp_path / "acss_ppl").mkdir()
    (source := tmp_path / "acss_ppl" / "a.py").write_text("x = 1")
    git("add", ".")
    git("-c", "user.name=A", "-c", "user.email=a@example.org", "commit", "--no-gpg-sign", "-m", "A")
    (tmp_path / "README.md").write_text("A table that was just published.")
    clean = tables.present_stamp(tmp_path)
    assert clean.endswith(f"at commit {git('rev-parse', '--short', 'HEAD')}.")
    assert tables.has_the_package_of(clean, tmp_path)
    source.write_text("x = 2")
    assert tables.present_stamp(tmp_path) == f"{clean[:-1]}, with uncommitted changes."
    assert not tables.has_the_package_of(clean, tmp_path)


def test_every_table_in_the_docs_has_one_command_and_every_command_a_table():
    from benchmarks.__main__ import all_tables
    from benchmarks.traced_calls import JOBS

    by_name, errors = studies.load()
    assert errors == []
    assert sorted(table.name for table in tables.published()) == sorted([*by_name, *all_tables()])
    assert set(JOBS) == set(all_tables())


def test_a_module_that_cannot_be_imported_costs_only_its_own_studies(monkeypatch):
    monkeypatch.setattr(studies, "MODULES", ("moved_away", "extra_zeros"))
    assert studies.named("zeros").module == "validation.extra_zeros"
    with pytest.raises(ModuleNotFoundError, match="moved_away"):
        studies.named("level")


STATISTICS = """
def peak(x):
    return x.max()


def spread(x):
    return x.std()
"""


def _tiny_study(source, name):
    """An outlier holds the p-value at its floor, so that a change cannot show in it."""
    exec(source, statistics := {})

    def pvalue(number):
        rng = np.random.default_rng(number)
        method = acss.GaussianACSS(rng.normal(size=(20, 2)), "lasso", sigma=1, x_scale=1)
        given = acss.condition_on(np.append(rng.normal(size=19), 3), method, random_seed=number)
        test = given.test(statistics[name], alternative="greater", n_copies=19, random_seed=number)
        return min(test.pvalue, 0.05)

    return [{"rate": np.mean(running.replicated("tiny", pvalue, 1000) <= 0.05)}]


def _ages(source, folder):
    def job(name):
        return replay.replay(partial(_tiny_study, source, name))

    ages = {}
    for name in ("peak", "spread"):
        if not baselines.read(name, STAMP, folder):
            baselines.write(name, STAMP, replay.to_keep(job(name)), folder)
        ages[name] = stale.judge(tables.Table(name, folder, STAMP), folder, job)().age
    return ages


@forks
@pytest.mark.parametrize(
    ("old", "new", "peak", "spread"),
    [
        ("    return x.max()", "    # The largest.\n    return x.max()", "current", "current"),
        ("x.std()", "(x.var() * (1 + 1e-14 * x[0])) ** 0.5", "current", "current"),
        ("x.max()", "10 * x.max() + 1", "current", "current"),
        ("x.max()", "abs(x).max()", "old", "current"),
        ("x.std()", "x.std() + 0.01 * x.mean()", "current", "old"),
        ("x.max()", "x.largest()", "old", "current"),
    ],
    ids=["a comment", "round-off", "units", "a statistic", "a slight change", "a crash"],
)
def test_an_edit_makes_old_just_the_tables_that_it_changes(old, new, peak, spread, tmp_path):
    assert _ages(STATISTICS, tmp_path) == {"peak": "current", "spread": "current"}
    assert _ages(STATISTICS.replace(old, new), tmp_path) == {"peak": peak, "spread": spread}


def _constant_study(value, count=100):
    return [
        {"rate": running.replicated("part", lambda number: [value, number], count)[:, 0].mean()}
    ]


def test_a_replay_sees_other_outcomes_and_another_number_of_replicates():
    def changed(*arguments):
        kept = replay.replay(partial(_constant_study, 0.25))
        return replay.changed_parts(kept, replay.replay(partial(_constant_study, *arguments)))

    assert changed(0.25 + 1e-12) == []
    assert changed(0.2501) == ["part, 100 replicates"]
    assert changed(0.25, 200) == ["part, 100 replicates", "part, 200 replicates"]


@forks
@pytest.mark.parametrize(
    ("job", "age", "cause"),
    [
        (lambda name: 1 / 0, "old", "ZeroDivisionError: division by zero"),
        (lambda name: os._exit(3), "old", "exit code 3"),
        (lambda name: importlib.import_module("acss_ppl.gone"), "old", "acss_ppl.gone"),
        (lambda name: importlib.import_module("a_rare_library"), "not checked", "a_rare_library"),
    ],
)
def test_a_replay_that_cannot_run_gives_its_cause(job, age, cause, tmp_path):
    baselines.write("a", STAMP, {}, tmp_path)
    verdict = stale.judge(tables.Table("a", tmp_path, STAMP), tmp_path, job)()
    assert verdict.age == age
    assert cause in verdict.reason


def test_outcomes_of_another_stack_or_measurement_make_no_table_current(tmp_path, monkeypatch):
    def age(stamp):
        return stale.judge(tables.Table("a", tmp_path, stamp), tmp_path, lambda name: {})().age

    baselines.write("a", STAMP, {}, tmp_path)
    assert age("Measured later.") == "not checked"
    assert age(None) == "old"
    monkeypatch.setattr(baselines, "stack", lambda: "pymc4")
    assert age(STAMP) == "not checked"


TIMED = "import math\n\ndef idle(x):\n    return -x\n\ndef work(x):\n" + "".join(
    f"    x += math.sin({k})\n" for k in range(40)
)


@pytest.mark.parametrize(
    ("old", "new", "share"),
    [
        ("def work(x):\n", 'def work(x: float):\n    """Adds."""\n    # Sines.\n', 0),
        ("import math", "from elsewhere import math", 0),
        ("return -x", "return x**2", 0),
        ("sin(7)", "cos(7)", 2 / 40),
        ("sin(7)", "sin(7); wait()", 1 / 40),
        ("sin(1", "cos(1", 13 / 40),
    ],
)
def test_a_timing_ages_by_the_share_of_its_code_that_changed(old, new, share, tmp_path):
    (path := tmp_path / "a.py").write_text(TIMED)
    exec(compile(TIMED, str(path), "exec"), module := {})
    kept = footprint.of(lambda: module["work"](0), tmp_path)
    path.unlink()
    (tmp_path / "subpackage").mkdir()
    (tmp_path / "subpackage" / "moved.py").write_text(TIMED.replace(old, new))
    assert footprint.share_changed(kept, tmp_path) == share


def test_a_study_resumes_until_code_that_it_imports_changes(tmp_path):
    def outcome(value, name="AR(1), 0.5"):
        code = running.code_of("study", tmp_path)
        with running.resuming(running.Checkpoints("study", code, tmp_path)):
            return running.remembered(name, value if callable(value) else lambda: value)

    (tmp_path / "study.py").write_text("from used import x")
    (used := tmp_path / "used.py").write_text("x = 1")
    assert outcome(1) == 1
    used.write_text('"""Prose."""\n\nx = 1  # A comment.')
    (tmp_path / "unused.py").write_text("y = 1")
    assert outcome(2) == 1
    assert outcome(3, "AR(1), -0.5") == 3
    used.write_text("x = 2")
    assert outcome(4) == 4
    with pytest.raises(RuntimeError, match="changed while it ran"):
        outcome(lambda: used.write_text("x = 3"), "edited meanwhile")
    used.write_text("x = 2")
    assert outcome(6, "edited meanwhile") == 6


def _table_entries(page, *first):
    lines = (tables.ROOT / page).read_text("utf-8").splitlines()
    (line,) = [line for line in lines if line.startswith(f"| {' | '.join(first)} |")]
    return line.strip("| ").split(" | ")[len(first) :]


def test_the_readme_repeats_the_figures_of_the_tables():
    for label, zeroed in [
        ("a right Poisson model, rejected at level 0.05 by the variance", "0"),
        ("the same with a fifth of the counts zeroed", "0.2"),
    ]:
        ours, _, usual = map(
            float, _table_entries("docs/technical/validation.md", zeroed, "variance")
        )
        assert _table_entries("README.md", label) == [f"{ours:.0%}", f"{usual:.0%}"]
    ours, usual = map(
        float, _table_entries("docs/technical/speed.md", "Student t, n = 500, d = 10")[:2]
    )
    label = "first test of a Student-t regression (n = 500, d = 10)"
    assert _table_entries("README.md", label) == [f"{ours:.1f} s", f"{usual:.0f} s"]
