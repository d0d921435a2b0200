"""Best subset selection: minimises an objective with at most k of the coefficients β not zero.

About the present fit the objective is roughly ½βᵀGβ − cᵀβ, with the other parameters profiled out.
On a subset S its minimum is −½ c_Sᵀ G_SS⁻¹ c_S. The subset that is best by that measure is refitted
exactly, and this is repeated while the objective falls.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.matrices import positive_inverse, unit_diagonal
from acss_ppl.conditioning.estimators.solvers.descent import minimize
from acss_ppl.conditioning.estimators.solvers.objective import Objective

_MAX_SUBSETS_TO_LIST = 5000
_MAX_ROUNDS = 20
_NEGLIGIBLE_FALL = 1e-7
_RIDGE = 1e-9
"""Added to G, once its diagonal is one, so that collinear subsets can be solved."""


def best_subset(objective: Objective, start: Array, on: Array, size: int) -> Array:
    """Return a θ for one data set that has at most `size` non-zero entries among `on`."""
    others = np.setdiff1d(np.arange(start.size), on)
    theta = minimize(objective, start, others).points
    value, score = objective.value_and_score(theta)
    for _ in range(_MAX_ROUNDS):
        gram = _profiled_hessian(np.nan_to_num(objective.hessian(theta)[0]), on, others)
        scaled, units = unit_diagonal(gram)
        linear = (gram @ theta[0, on] - score[0, on]) / units
        chosen = on[_choose_subset(scaled + _RIDGE * np.eye(on.size), linear, size)]

        trial = theta.copy()
        trial[0, np.setdiff1d(on, chosen)] = 0
        trial = minimize(objective, trial, np.union1d(chosen, others)).points
        trial_value, trial_score = objective.value_and_score(trial)
        if not trial_value[0] < value[0] - _NEGLIGIBLE_FALL:
            break
        theta = trial
        value = trial_value
        score = trial_score
    return theta[0]


def _profiled_hessian(hessian: Array, on: Array, others: Array) -> Array:
    """Return G: the Schur complement in `on`, or the plain block where that is indefinite."""
    block = hessian[np.ix_(on, on)]
    if others.size == 0:
        return block
    cross = hessian[np.ix_(on, others)]
    inverse = positive_inverse(hessian[np.ix_(others, others)][None])[0]
    complement = block - cross @ inverse @ cross.T
    is_definite = np.linalg.eigvalsh(unit_diagonal(complement)[0])[0] > -_RIDGE / 2
    return complement if is_definite else block


def _choose_subset(gram: Array, linear: Array, size: int) -> Array:
    """Maximise c_Sᵀ G_SS⁻¹ c_S: over all subsets where they are few, and else by adding and swapping."""
    if math.comb(linear.size, size) <= _MAX_SUBSETS_TO_LIST:
        subsets = np.array(list(itertools.combinations(range(linear.size), size)))
        blocks = gram[subsets[:, :, None], subsets[:, None, :]]
        solutions = np.linalg.solve(blocks, linear[subsets][..., None])[..., 0]
        return subsets[np.argmax(row_dot(linear[subsets], solutions))]

    chosen: list[int] = []
    for _ in range(size):
        chosen.append(_best_addition(gram, linear, chosen))
    for _ in range(_MAX_ROUNDS):
        before = set(chosen)
        for _ in range(size):  # Each member in turn leaves, and the best candidate enters.
            chosen = [*chosen[1:], _best_addition(gram, linear, chosen[1:])]
        if set(chosen) == before:
            break
    return np.sort(chosen)


def _best_addition(gram: Array, linear: Array, chosen: list[int]) -> int:
    """Return the coordinate that forward selection would add to `chosen`."""
    regressions = np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen])
    residual_variances = np.diag(gram) - (gram[chosen] * regressions).sum(axis=0)
    gains = (linear - linear[chosen] @ regressions) ** 2 / np.maximum(residual_variances, _RIDGE)
    gains[chosen] = -1
    return int(np.argmax(gains))
