"""A latent variable as the battery sees it."""

from __future__ import annotations

from dataclasses import dataclass

from acss_ppl.arrays import Array


@dataclass(frozen=True, eq=False)
class Level:
    """One vector of latent values, such as a model's group effects or the steps of its walk."""

    name: str
    labels: tuple[str, ...]
    """Of each entry: its coordinate label, or its position."""
    residuals: Array | None
    """One row for the data, then one for each copy, exchangeable together with those copies.

    They are near standard normal, but their mean and spread follow the hyperparameters' draw, so a
    statistic should depend on neither. None where the level only names groups and is not tested.
    """
    covariates: dict[str, Array]
    """The columns, one value an entry, on which its prior mean already depends."""
    group_of_entry: Array | None
    """For each entry of the data, the entry of this level that it uses, or -1; None if not grouped."""
    is_series: bool = False
    """Whether neighbouring entries are neighbours in time."""
