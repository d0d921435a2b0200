"""The maximum trimmed likelihood estimator (MTLE), of section 4.1 of the paper.

    (θ̂, J) = argmin over θ, and over sets J of n − trim rows, of L_J(θ; x) + bᵀθ

At a solution J holds the likeliest rows at θ̂ (Definition 4.1). A copy keeps the trimmed rows as they
are, and each of its other rows must stay likelier than all of those. The search is by concentration
steps, as in Rousseeuw and Van Driessen (2006), *Data Mining and Knowledge Discovery* 12.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array, nan_to_impossible
from acss_ppl.base.errors import ModelError, require_count
from acss_ppl.conditioning.estimators.problem import Problem, Solution
from acss_ppl.conditioning.estimators.smooth import ROUGH_TOLERANCE, rough_minimum
from acss_ppl.conditioning.estimators.solvers.descent import minimize
from acss_ppl.conditioning.estimators.solvers.face import Face, settle
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.likelihood import Likelihood

_MAX_ROUNDS = 50
_TIE = 1e-10
"""Rows whose log-likelihoods differ by less are equally likely."""
_DRAWS_FOR_A_LEVEL_SET = 64
_MAX_BISECTIONS = 200


@dataclass(frozen=True)
class Trimmed:
    """Fits all rows but the `trim` least likely ones, which stay fixed in every copy.

    Parameters
    ----------
    trim
        The number of rows to leave out of the fit.
    where
        A mask, or positions, of the rows that may be trimmed. By default any row may be.
    priors
        Whether the priors count. They do not in the paper's MTLE.
    n_starts
        The search starts from the fit to all rows, and from `n_starts - 1` fixed halves of them.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> robust = acss.Trimmed(trim=3)
    """

    trim: int = 5
    where: Sequence[int] | Sequence[bool] | Array | slice | None = None
    priors: bool = False
    n_starts: int = 4

    def __post_init__(self) -> None:
        require_count("trim", self.trim)
        require_count("n_starts", self.n_starts)

    def problem(self, likelihood: Likelihood) -> Problem:
        """Return the trimmed problem, or raise if too few rows would be left."""
        if not likelihood.has_independent_rows:
            raise ModelError(
                "Trimmed needs independent rows; use MAP() or MLE() for dependent data."
            )
        n_rows = likelihood.layout.n_rows
        where = self.where
        if where is not None and not isinstance(where, slice):
            where = np.ravel(where)
        try:
            # Indexing by None keeps every row.
            eligible = np.unique(np.arange(n_rows)[where])
        except IndexError as error:
            raise ValueError(
                f"where must be a mask or positions for the {n_rows} rows: {error}"
            ) from error
        n_needed = 0 if self.priors else likelihood.start.size
        if self.trim >= eligible.size or n_rows - self.trim <= n_needed:
            raise ValueError(
                f"trim={self.trim} leaves too few rows: "
                f"{eligible.size} of {n_rows} may be trimmed, "
                f"and {likelihood.start.size} parameter(s) must be fitted."
            )
        return _TrimmedProblem(likelihood, self, eligible)


class _TrimmedProblem(Problem):
    def __init__(self, likelihood: Likelihood, settings: Trimmed, eligible: Array) -> None:
        super().__init__(likelihood, likelihood.loss(priors=settings.priors))
        self.trim = settings.trim
        self.eligible = eligible
        self._starting_subsets = np.ones((settings.n_starts, likelihood.layout.n_rows), bool)
        rng = np.random.default_rng(0)
        for kept in self._starting_subsets[1:]:
            kept[rng.permutation(eligible)[: eligible.size // 2]] = False

    def always_returns(self, solution: Solution) -> bool:
        """Return False: a copy may have other rows trimmed, so each must be solved again."""
        return False

    def solve(self, objective: Objective) -> Solution:
        """Find θ̂ and the kept rows for one data set, and the bounds within which a copy keeps those rows.

        The solution fails unless the kept rows are the likeliest at θ̂ itself.
        """
        (x,) = objective.x
        (theta,), (kept,) = self._search(objective)
        point = settle(replace(objective, kept=kept[None]), theta, Face(np.arange(theta.size)))
        if point.weakest is not None:  # No strict minimum, so the solution fails.
            return Solution(point, kept)
        if not np.array_equal(self._likeliest(point.theta[None], x[None])[0], kept):
            failure = "The set of trimmed rows does not settle. Try another trim."
            return Solution(point, kept, failure=failure)
        floors = self._floors(point.theta, x, kept)
        lower, upper = self._level_sets(point.theta, floors, x)
        details = {"trimmed_rows": np.flatnonzero(~kept).tolist()}
        return Solution(point, kept, lower=lower, upper=upper, row_floor=floors, details=details)

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        """Tell, for each data set of `objective`, whether the search gives the same θ̂ and the same rows."""
        theta, kept = self._search(objective)
        return goal.is_reached(theta) & np.all(kept == solution.kept, axis=1)

    def _row_log_likelihoods(self, theta: Array, x: Array) -> Array:
        return nan_to_impossible(self.likelihood.rows(theta=theta, x=x)[0])

    def _likeliest(self, theta: Array, x: Array) -> Array:
        """Mark the rows that each data set keeps. Of equally likely rows the earlier are trimmed."""
        terms = self._row_log_likelihoods(theta, x)
        order = np.argsort(terms[:, self.eligible], axis=1, kind="stable")
        kept = np.ones((len(x), self.likelihood.layout.n_rows), bool)
        np.put_along_axis(kept, self.eligible[order[:, : self.trim]], False, axis=1)
        return kept

    def _search(self, objective: Objective) -> tuple[Array, Array]:
        """Return each data set's best θ and kept rows, over runs from each starting subset."""
        count = len(objective)
        n_starts = len(self._starting_subsets)
        kept = np.tile(self._starting_subsets, (count, 1))
        runs = replace(objective[np.repeat(np.arange(count), n_starts)], kept=kept)
        # Outliers flatten the loss, and there the noise would carry the fit away: it comes in last.
        unperturbed = runs.untilted()
        theta = rough_minimum(self.likelihood, unperturbed)
        self._concentrate(unperturbed, theta, kept, tolerance=ROUGH_TOLERANCE)
        self._concentrate(runs, theta, kept)
        values, _ = runs.value_and_score(theta)
        values = np.where(np.isfinite(values), values, np.inf).reshape(count, n_starts)
        best = np.arange(count) * n_starts + values.argmin(axis=1)
        return theta[best], kept[best]

    def _concentrate(self, runs: Objective, theta: Array, kept: Array, **options: Any) -> None:
        """Trim and refit until nothing changes, updating `theta` and `kept` in place.

        `kept` must be the very array that `runs` holds, so that each refit sees the new rows.
        """
        active = np.arange(len(runs))
        for n_rounds in range(_MAX_ROUNDS):
            likeliest = self._likeliest(theta[active], runs.x[active])
            has_changed = (likeliest != kept[active]).any(axis=1) | (n_rounds == 0)
            kept[active] = likeliest
            active = active[has_changed]
            if active.size == 0:
                break
            theta[active] = minimize(runs[active], theta[active], **options).points

    def _floors(self, theta: Array, x: Array, kept: Array) -> Array:
        """Return the log-likelihood that each row must exceed to be kept: the likeliest trimmed row's.

        A later row may tie with that one, and an earlier may not. Other rows get minus infinity.
        """
        terms = self._row_log_likelihoods(theta, x)
        trimmed = np.flatnonzero(~kept)
        likeliest = trimmed[np.argsort(terms[trimmed], kind="stable")[-1]]
        floors = np.full(terms.size, -np.inf)
        floors[self.eligible] = terms[likeliest] + np.where(self.eligible > likeliest, -_TIE, _TIE)
        return np.where(kept, floors, -np.inf)

    def _level_sets(
        self, theta: Array, floors: Array, x: Array
    ) -> tuple[Array | None, Array | None]:
        """Return bounds on each continuous row: the outermost values that stay above its floor.

        Both are None if rows are multivariate, discrete or have point masses. Only the floors confine
        those.
        """
        likelihood = self.likelihood
        is_continuous = not (likelihood.layout.is_discrete.any() or likelihood.support.atoms.size)
        if likelihood.layout.n_rows < x.size or not is_continuous:
            return None, None
        rows = likelihood.rows.bind(theta=theta)
        draws = likelihood.simulate_roughly(theta)(np.random.default_rng(0), _DRAWS_FOR_A_LEVEL_SET)
        is_inside = rows(x=draws)[0] > floors
        # The data serve only to find a level set that every draw missed. Its ends do not depend on them.
        draws = np.where(is_inside, draws, np.where(is_inside.any(axis=0), np.nan, x))
        ends = np.stack([np.nanmin(draws, axis=0), np.nanmax(draws, axis=0)])
        widths = np.maximum(ends[1] - ends[0], 1e-9 * np.abs(x) + 1e-300)
        lower, upper = _widen_to_floors(rows, floors, ends, widths)
        # A row may sit in a rare mode that the draws missed. Copies then keep it on that side.
        sides = [x < lower, x > upper]
        return np.select(sides, [-np.inf, upper], lower), np.select(sides, [lower, np.inf], upper)


def _widen_to_floors(rows: Tape, floors: Array, ends: Array, widths: Array) -> Array:
    """Move `ends`, of shape (2, n), outwards to where each row's log-likelihood meets its floor.

    A step doubles until it has crossed that point, and is halved from then on.
    """
    has_floor = np.isfinite(floors)
    steps = np.array([[-1], [1]]) * widths
    has_crossed = np.zeros(ends.shape, bool)
    for _ in range(_MAX_BISECTIONS):
        may_move = (rows(x=ends + steps)[0] > floors) & has_floor
        ends = np.where(may_move, ends + steps, ends)
        has_crossed |= ~may_move
        steps *= np.where(has_crossed, 0.5, 2)
        if np.all(ends + steps == ends):
            break
    return np.where(has_floor, ends, [[-np.inf], [np.inf]])
