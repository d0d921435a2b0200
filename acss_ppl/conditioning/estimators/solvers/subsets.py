"""The best k coordinates: choose them for a quadratic model, refit, and repeat while that pays."""

from __future__ import annotations

import itertools
import math

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.base.matrices import positive_inverse, unit_diagonal
from acss_ppl.conditioning.estimators.solvers.descent import minimize
from acss_ppl.conditioning.estimators.solvers.objective import Objective

_MOST_SUBSETS_TO_LIST = 5000
_RIDGE = 1e-9


def best_subset(objective: Objective, start: Array, on: Array, size: int) -> Array:
    """A solution for one data set with at most `size` non-zero entries among `on`."""
    others = np.setdiff1d(np.arange(start.size), on)
    theta = minimize(objective, start, others).points
    value, score = objective.value_and_score(theta)
    for _ in range(20):
        hessian = np.nan_to_num(objective.hessian(theta)[0])
        quadratic, linear = hessian[np.ix_(on, on)], -score[0, on]
        if others.size:
            cross = hessian[np.ix_(on, others)]
            profile = cross @ positive_inverse(hessian[np.ix_(others, others)][None])[0]
            # Far from the fit the joint Hessian may be indefinite; then the others stay as they are.
            if np.linalg.eigvalsh(unit_diagonal(quadratic - profile @ cross.T)[0])[0] > -_RIDGE / 2:
                quadratic = quadratic - profile @ cross.T
        scaled, units = unit_diagonal(quadratic)
        linear = (linear + quadratic @ theta[0, on]) / units
        chosen = on[choose_subset(scaled + _RIDGE * np.eye(on.size), linear, size)]
        trial = theta.copy()
        trial[0, np.setdiff1d(on, chosen)] = 0
        trial = minimize(objective, trial, np.union1d(chosen, others)).points
        new_value, new_score = objective.value_and_score(trial)
        if not new_value[0] < value[0] - 1e-7:
            break
        theta, value, score = trial, new_value, new_score
    return theta[0]


def choose_subset(gram: Array, linear: Array, size: int) -> Array:
    """Maximise cᵀ G⁻¹ c over subsets: all of them where they are few, else by adding and swapping."""
    count = linear.size
    if math.comb(count, size) <= _MOST_SUBSETS_TO_LIST:
        subsets = np.array(list(itertools.combinations(range(count), size)))
        blocks, parts = gram[subsets[:, :, None], subsets[:, None, :]], linear[subsets]
        return subsets[np.argmax(row_dot(parts, np.linalg.solve(blocks, parts[..., None])[..., 0]))]

    def best_addition(chosen: list[int]) -> int:
        explained = np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen])
        left = np.diag(gram) - (gram[chosen] * explained).sum(axis=0)
        gains = (linear - linear[chosen] @ explained) ** 2 / np.maximum(left, _RIDGE)
        gains[chosen] = -1
        return int(np.argmax(gains))

    chosen: list[int] = []
    for _ in range(size):
        chosen.append(best_addition(chosen))
    for _ in range(20):
        before = set(chosen)
        for _ in range(size):
            chosen = [*chosen[1:], best_addition(chosen[1:])]
        if set(chosen) == before:
            break
    return np.sort(chosen)
