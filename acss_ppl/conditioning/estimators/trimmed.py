"""The maximum trimmed likelihood estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array, nan_to_impossible
from acss_ppl.base.errors import ModelError, require_count
from acss_ppl.conditioning.estimators.problem import Problem, Solution
from acss_ppl.conditioning.estimators.smooth import LOOSE, from_the_start
from acss_ppl.conditioning.estimators.solvers.descent import minimize
from acss_ppl.conditioning.estimators.solvers.face import Face, settle
from acss_ppl.conditioning.estimators.solvers.objective import Goal, Objective
from acss_ppl.model.likelihood.likelihood import Likelihood

_MAX_ROUNDS = 50
_TIE = 1e-10


@dataclass(frozen=True)
class Trimmed:
    """Fits all rows but the `trim` least likely ones, which stay fixed in every copy.

    Parameters
    ----------
    where
        A mask, or positions, of the rows that may be trimmed. By default any row may be.
    priors
        Whether the priors count. They do not in the paper's MTLE.
    n_starts
        The search starts from the fit to all rows, and from `n_starts - 1` fixed halves of them.
    """

    trim: int = 5
    where: Sequence[int] | Sequence[bool] | Array | slice | None = None
    priors: bool = False
    n_starts: int = 4

    def __post_init__(self) -> None:
        require_count("trim", self.trim)
        require_count("n_starts", self.n_starts)

    def problem(self, likelihood: Likelihood) -> Problem:
        if not likelihood.has_independent_rows:
            raise ModelError(
                "Trimmed needs independent rows; use MAP() or MLE() for dependent data."
            )
        n_rows = likelihood.layout.n_rows
        where = self.where
        if where is not None and not isinstance(where, slice):
            where = np.ravel(where)
        try:
            eligible = np.unique(np.arange(n_rows)[where])
        except IndexError as error:
            raise ValueError(
                f"where must be a mask or positions for the {n_rows} rows: {error}"
            ) from error
        if self.trim >= eligible.size or n_rows - self.trim <= likelihood.start.size * (
            not self.priors
        ):
            raise ValueError(
                f"trim={self.trim} leaves too few rows: "
                f"{eligible.size} of {n_rows} may be trimmed, "
                f"and {likelihood.start.size} parameter(s) must be fitted."
            )
        return _TrimmedProblem(likelihood, self, eligible)


class _TrimmedProblem(Problem):
    def __init__(self, likelihood: Likelihood, settings: Trimmed, eligible: Array) -> None:
        super().__init__(likelihood, likelihood.loss(priors=settings.priors))
        self.trim, self.eligible = settings.trim, eligible
        self._first_kept = np.ones((settings.n_starts, likelihood.layout.n_rows), bool)
        rng = np.random.default_rng(0)
        for kept in self._first_kept[1:]:
            kept[rng.permutation(eligible)[: eligible.size // 2]] = False

    def always_returns(self, solution: Solution) -> bool:
        return False

    def solve(self, objective: Objective) -> Solution:
        theta, kept = self._search(objective)
        point = settle(replace(objective, kept=kept), theta[0], Face(np.arange(theta.shape[1])))
        if point.weakest is not None:
            return Solution(point, kept[0])
        if not np.array_equal(self._likeliest(point.theta[None], objective.x), kept):
            return Solution(
                point, kept[0], failure="The set of trimmed rows does not settle. Try another trim."
            )
        floor = self._floor(point.theta, objective.x[0], kept[0])
        lower, upper = self._level_set(point.theta, floor, objective.x[0])
        details = {"trimmed_rows": np.flatnonzero(~kept[0]).tolist()}
        return Solution(point, kept[0], lower, upper, floor, details=details)

    def returns_to(self, objective: Objective, solution: Solution, goal: Goal) -> Array:
        theta, kept = self._search(objective)
        return goal.is_reached(theta) & np.all(kept == solution.kept, axis=1)

    def _row_terms(self, theta: Array, x: Array) -> Array:
        return nan_to_impossible(self.likelihood.rows(theta=theta, x=x)[0])

    def _likeliest(self, theta: Array, x: Array) -> Array:
        """Among equally likely rows, the earlier ones are trimmed first."""
        order = np.argsort(self._row_terms(theta, x)[:, self.eligible], axis=1, kind="stable")
        kept = np.ones((len(x), self.likelihood.layout.n_rows), bool)
        np.put_along_axis(kept, self.eligible[order[:, : self.trim]], False, axis=1)
        return kept

    def _search(self, objective: Objective) -> tuple[Array, Array]:
        """Rousseeuw and Van Driessen's concentration steps from each start; the best end wins."""
        count, n_starts = len(objective), len(self._first_kept)
        kept = np.tile(self._first_kept, (count, 1))
        runs = replace(objective[np.repeat(np.arange(count), n_starts)], kept=kept)
        # Outliers flatten the loss, and there the noise would carry the fit away: it comes in last.
        plain = runs.untilted()
        theta = from_the_start(self.likelihood, plain)
        self._concentrate(plain, theta, kept, tolerance=LOOSE)
        self._concentrate(runs, theta, kept)
        values = runs.value_and_score(theta)[0].reshape(count, n_starts)
        best = np.arange(count) * n_starts + np.where(np.isfinite(values), values, np.inf).argmin(
            axis=1
        )
        return theta[best], kept[best]

    def _concentrate(self, runs: Objective, theta: Array, kept: Array, **options: Any) -> None:
        """Trim and refit until nothing changes, updating `theta` and the runs' `kept` in place."""
        live = np.arange(len(runs))
        for attempt in range(_MAX_ROUNDS):
            likeliest = self._likeliest(theta[live], runs.x[live])
            changed = (likeliest != kept[live]).any(axis=1) | (attempt == 0)
            kept[live], live = likeliest, live[changed]
            if live.size == 0:
                break
            theta[live] = minimize(runs[live], theta[live], **options).points

    def _floor(self, theta: Array, x: Array, kept: Array) -> Array:
        terms, trimmed = self._row_terms(theta, x), np.flatnonzero(~kept)
        last = trimmed[np.argsort(terms[trimmed], kind="stable")[-1]]
        floor = np.full(terms.size, -np.inf)
        floor[self.eligible] = terms[last] + np.where(self.eligible > last, -_TIE, _TIE)
        return np.where(kept, floor, -np.inf)

    def _level_set(self, theta: Array, floor: Array, x: Array) -> tuple[Array | None, Array | None]:
        """Bounds on each continuous row: the outermost values that stay above its floor."""
        likelihood = self.likelihood
        if (
            likelihood.layout.n_rows < x.size
            or likelihood.layout.is_discrete.any()
            or likelihood.support.atoms.size
        ):
            return None, None
        rows = likelihood.rows.bind(theta=theta)
        draws = likelihood.simulate_roughly(theta)(np.random.default_rng(0), 64)
        is_valid = rows(x=draws)[0] > floor
        # The data serve only to find a level set that every draw missed; its ends do not depend on them.
        draws = np.where(is_valid, draws, np.where(is_valid.any(axis=0), np.nan, x))
        inside = np.stack([np.nanmin(draws, axis=0), np.nanmax(draws, axis=0)])
        step = np.array([[-1], [1]]) * np.maximum(inside[1] - inside[0], 1e-9 * np.abs(x) + 1e-300)
        has_floor, crossed = np.isfinite(floor), np.zeros(inside.shape, bool)
        for _ in range(200):
            stays = rows(x=inside + step)[0] > floor
            inside, crossed = (
                np.where(stays & has_floor, inside + step, inside),
                crossed | ~stays | ~has_floor,
            )
            step *= np.where(crossed, 0.5, 2)
            if np.all(inside + step == inside):
                break
        lower, upper = np.where(has_floor, inside, [[-np.inf], [np.inf]])
        # A row may sit in a rare mode that the draws missed. Copies then keep it on that side.
        sides = [x < lower, x > upper]
        return np.select(sides, [-np.inf, upper], lower), np.select(sides, [lower, np.inf], upper)
