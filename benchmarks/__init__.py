"""Timings. `make bench` runs them and writes their tables into docs/technical/speed.md."""
