"""Long statistical studies. `make validate` runs them and writes their tables into docs/."""
