"""Example null models. Each has `simulate`, `declare` and `statistic`; `python -m models.NAME` tests one."""
