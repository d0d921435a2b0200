"""Deterministic solvers. Each is a function of the data and the noise, and of nothing else."""
