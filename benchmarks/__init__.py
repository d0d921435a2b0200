"""Timings. `make bench` runs them and writes their tables into docs/speed.md."""
