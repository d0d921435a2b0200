"""A table that was measured on other code is seen to be old."""

import pytest

from validation import tables
from validation.__main__ import STUDIES


def test_the_digest_follows_the_source_and_nothing_else(tmp_path):
    def digest(name, files):
        (tmp_path / name).mkdir()
        for file, text in files.items():
            (tmp_path / name / file).write_text(text)
        return tables.source_digest(tmp_path / name)

    first = digest("first", {"a.py": "x = 1"})
    assert digest("with a cache", {"a.py": "x = 1", "a.pyc": "?"}) == first
    assert digest("edited", {"a.py": "x = 2"}) != first
    assert digest("moved", {"b.py": "x = 1"}) != first


def test_publishing_stamps_one_table_and_leaves_the_rest_old(tmp_path):
    page = tmp_path / "page.md"
    others = "<!-- b -->\n| 2 |\n<!-- end, source 0ff -->\n\n<!-- c -->\n<!-- end -->\n"
    page.write_text(f"Text.\n<!-- a -->\n| old |\n<!-- end -->\n{others}")
    tables.publish("a", [{"rate": 0.5, "of": r"\1"}], tmp_path)
    assert "| 0.500 | \\1 |" in page.read_text()
    assert "old" not in page.read_text()
    assert page.read_text().endswith(others)
    assert [line.split(": ")[1] for line in tables.old_tables(tmp_path)] == [
        "b (0ff)",
        "c (no stamp)",
    ]
    with pytest.raises(ValueError, match="exactly one place"):
        tables.publish("d", [{"rate": 0.5}], tmp_path)


def test_every_table_in_the_docs_has_one_command_and_every_command_a_table():
    from benchmarks.__main__ import all_tables

    assert sorted(name for name, *_ in tables.stamps()) == sorted([*STUDIES, *all_tables()])


def test_printed_output_in_the_readme_is_stamped_too(tmp_path):
    (docs := tmp_path / "docs").mkdir()
    (page := tmp_path / "README.md").write_text("<!-- a -->\n```text\nold\n```\n<!-- end -->\n")
    assert tables.old_tables(docs) == ["README.md: a (no stamp)"]
    tables.publish("a", "p = 0.5\n\nnew", docs)
    assert "-->\n```text\np = 0.5\n\nnew\n```\n<!--" in page.read_text()
    assert tables.old_tables(docs) == []


def _cells(page, *first):
    lines = (tables.ROOT / page).read_text("utf-8").splitlines()
    (line,) = [line for line in lines if line.startswith(f"| {' | '.join(first)} |")]
    return line.strip("| ").split(" | ")[len(first) :]


def test_the_readme_repeats_the_figures_of_the_tables():
    for label, zeroed in [
        ("a right Poisson model, rejected at level 0.05 by the variance", "0"),
        ("the same with a fifth of the counts zeroed", "0.2"),
    ]:
        ours, _, usual = map(float, _cells("docs/validation.md", zeroed, "variance"))
        assert _cells("README.md", label) == [f"{ours:.0%}", f"{usual:.0%}"]
    ours, usual = map(float, _cells("docs/speed.md", "Student t, n = 500, d = 10")[:2])
    label = "first test of a Student-t regression (n = 500, d = 10)"
    assert _cells("README.md", label) == [f"{ours:.1f} s", f"{usual:.0f} s"]
