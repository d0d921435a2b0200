"""Penalised estimators: θ̂ = argmin L(θ; x) + bᵀθ + Σⱼ ρ(‖β_Gⱼ‖), over groups Gⱼ of coefficients.

This is equation (7) of the paper, in section 2.2. A penalty on each coordinate has groups of one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from acss_ppl.base.aliases import GroupsLike
from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import require_positive
from acss_ppl.conditioning.estimators.penalties import Penalty, Tapering
from acss_ppl.conditioning.estimators.problem import Problem, coefficient_indices
from acss_ppl.conditioning.estimators.shrinkage import GroupPenalty
from acss_ppl.conditioning.estimators.sparse import SparseProblem
from acss_ppl.model.likelihood.likelihood import Likelihood


@dataclass(frozen=True)
class Penalized:
    """Replaces the prior of the variable `on` by a penalty; other variables keep their priors.

    Parameters
    ----------
    penalty
        `Lasso`, `SCAD`, `MCP` or your own `Penalty`. Choose its size without the tested data.
    on
        The name of the variable that is penalised.
    groups
        One label for each coefficient, or lists of positions. Each group's norm is penalised,
        and a coefficient in no list is a group of its own.
    ridge
        Adds `ridge · ‖θ‖² / 2`.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> group_lasso = acss.Penalized(acss.Lasso(25), on="beta", groups=[0, 0, 1, 1])
    """

    penalty: Penalty
    on: str = "beta"
    groups: GroupsLike | None = None
    ridge: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, Penalty) or isinstance(self.penalty, type):
            raise TypeError(
                "penalty must be Lasso(lam), SCAD(lam), MCP(lam) or an object with the methods "
                f"value, derivative and second_derivative; got {self.penalty!r}."
            )
        require_positive("ridge", self.ridge, or_zero=True)

    def problem(self, likelihood: Likelihood) -> Problem:
        """Return the penalised problem, with the prior of `on` left out of the loss."""
        on = coefficient_indices(likelihood, self.on)
        penalty = for_rows(self.penalty, likelihood.layout.n_rows)
        term = GroupPenalty(on, group_numbers(self.groups, on.size), penalty, ridge=self.ridge)
        loss = likelihood.loss(priors=True, except_on=[self.on])
        return SparseProblem(likelihood, loss, term.with_its_lasso_first())


def for_rows(penalty: Penalty, n_rows: int) -> Penalty:
    """Return `penalty`, with the number of rows as its `scale` if it has one that is not set."""
    if isinstance(penalty, Tapering) and penalty.scale is None:
        return replace(penalty, scale=n_rows)
    return penalty


def group_numbers(groups: Sequence[Any] | Array | None, size: int) -> Array:
    """Return the group of each of `size` coefficients, numbered from zero.

    `groups` is as in `Penalized`: None, a label for each coefficient, or lists of positions.
    """
    if groups is None:
        return np.arange(size)
    if np.isscalar(groups) or len(groups) == 0:
        raise ValueError(f"groups must be labels or lists of positions; got {groups!r}.")
    if all(np.ndim(group) == 0 for group in groups):
        if len(groups) != size:
            raise ValueError(f"groups has {len(groups)} labels for {size} coefficients.")
        return np.unique(np.asarray(groups), return_inverse=True)[1]
    lists = [np.atleast_1d(group) for group in groups]
    members = np.concatenate(lists)
    if members.dtype.kind not in "iu" or members.min() < 0 or members.max() >= size:
        raise ValueError(f"groups must hold positions from 0 to {size - 1}.")
    repeated = np.flatnonzero(np.bincount(members) > 1)
    if repeated.size:
        raise ValueError(f"groups overlap: position {repeated[0]} is listed more than once.")
    labels = np.arange(size) + len(lists)
    labels[members] = np.repeat(np.arange(len(lists)), [group.size for group in lists])
    return np.unique(labels, return_inverse=True)[1]
