"""`make ecosystem` runs this, since it needs NumPyro."""

from pathlib import Path

from validation.figures import python_blocks

PAGE = Path(__file__).parents[2] / "docs" / "numpyro.md"


def test_the_numpyro_example_finds_the_extra_zeros() -> None:
    names: dict = {}
    exec("\n".join(python_blocks(PAGE)), names)
    assert names["report"].table.index[0] == "zeros"
    assert names["report"].pvalue <= 0.05
