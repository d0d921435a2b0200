"""The oracle test: with the true θ in f(x; ·), the data and their copies are exactly exchangeable.

That holds for any n, σ and path length, so every statistic's rank must be uniform. Small n and
large σ make each factor of the density matter.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np
import pymc as pm
from scipy import stats

from acss_ppl.arrays import Array
from acss_ppl.density.fitted import FittedDensity
from acss_ppl.density.target import Target
from acss_ppl.estimators.fit import Fit, perturbed_fit
from acss_ppl.estimators.noise import NoiseSetting
from acss_ppl.estimators.problem import Estimator, Problem
from acss_ppl.parallel import single_threaded_blas
from acss_ppl.samplers import kernels, pilot, pymc_nuts, tails
from acss_ppl.samplers.run import SamplingOptions, start_run
from acss_ppl.statistics.ranks import weights_of
from acss_ppl.workflow.posing import pose

FALSE_ALARM_RATE = 1e-3


@dataclass(frozen=True)
class Case:
    declare: Callable[[], pm.Model]
    """Its observed values give only the shape."""
    truth: list[float]
    """On the unconstrained scale."""
    estimator: Estimator
    sigma: float
    by_redraws: bool = False
    """Whether to use the kernel for many rows, whose faults would show only on few."""
    has_several_modes: bool = False
    """If so, whether a fresh solve returns to the fit is ranked too."""
    has_few_rows: bool = True
    in_lockstep: bool = False
    """Whether PyMC's NUTS moves its chains as it does for a density with a loop."""

    def problem(self) -> Problem:
        return pose(self.declare(), self.estimator, None)

    def fit(self, problem: Problem, rng: np.random.Generator) -> tuple[Array, Fit]:
        x = problem.likelihood.simulator.at(np.array(self.truth, float))(rng, 1)[0]
        return x, perturbed_fit(problem, x, NoiseSetting(sigma=self.sigma), rng)


def _with_point(fit: Fit, **changes: Any) -> Fit:
    return replace(
        fit, solution=replace(fit.solution, point=replace(fit.solution.point, **changes))
    )


DAMAGE: dict[str, Callable[[Fit], Fit]] = {
    "nothing": lambda fit: fit,
    "no determinant": lambda fit: _with_point(fit, basis=np.zeros((fit.theta.size, 0))),
    "no gradient factor": lambda fit: replace(fit, whitener=1e-6 * fit.whitener, goal=None),
    "wrong U": lambda fit: _with_point(fit, basis=np.eye(fit.theta.size)),
    "no C": lambda fit: _with_point(fit, curvature=0 * fit.solution.point.curvature),
    "no bounds": lambda fit: replace(
        fit, solution=replace(fit.solution, lower=None, upper=None, row_floor=None), goal=None
    ),
    "no fresh solve": lambda fit: replace(fit, goal=None),
}


def uniform_ranks(
    target: Target,
    statistics: Callable[[Array], Array],
    options: SamplingOptions,
    rng: np.random.Generator,
) -> Array:
    """Each statistic's weighted rank, with ties broken at random."""
    batches = list(start_run(target, options, rng).batches)
    weights = weights_of(
        np.concatenate([b.stats.get("log_weight", np.zeros(len(b.x))) for b in batches])
    )
    with np.errstate(all="ignore"):
        values = np.nan_to_num(
            statistics(np.vstack([target.observed, *(b.x for b in batches)])),
            posinf=1e300,
            neginf=-1e300,
        )
    tied = np.isclose(values, values[:, :1], rtol=1e-9, atol=1e-9)
    return ((values > values[:, :1]) & ~tied) @ weights + rng.random(len(values)) * (tied @ weights)


def _at_the_fit(fit: Fit, data: Array) -> tuple[Array, Array, Array | None]:
    kept = None if fit.solution.kept is None else np.tile(fit.solution.kept, (len(data), 1))
    return np.tile(fit.theta, (len(data), 1)), data, kept


# These two ask the problem itself, so that a density which lost a factor cannot hide that.
def log_determinant(fit: Fit, data: Array) -> Array:
    point = fit.solution.point
    hessians = fit.problem.loss.hessian(*_at_the_fit(fit, data)) + point.curvature
    return np.linalg.slogdet(point.basis.T @ hessians @ point.basis)[1]


def solver_returns(fit: Fit, data: Array) -> Array:
    assert fit.goal is not None
    tilt = fit.gradient - fit.problem.loss.value_and_score(*_at_the_fit(fit, data))[1]
    return fit.problem.returns_to(fit.problem.objective(data, tilt), fit.solution, fit.goal)


@contextmanager
def _sampling_for(case: Case) -> Iterator[None]:
    with (
        mock.patch.object(kernels, "suits_redraws", lambda _: case.by_redraws),
        mock.patch.object(pymc_nuts, "has_loop", lambda _: case.in_lockstep),
        # Ranks are uniform however well a path is tuned, and with few copies tuning is most of the work.
        mock.patch.multiple(pilot, _WARM_UP=4, _RECORDED=5),
        # Among few rows none would lie in a tail, and no step there would be put to the test.
        mock.patch.multiple(tails, TAIL=0.7, GROSS=-1.5) if case.has_few_rows else nullcontext(),
    ):
        yield


def oracle_ranks(
    case: Case, n_replicates: int, damage: str = "nothing", seed: int = 0, **sampling: Any
) -> tuple[Array, float]:
    """Ranks, one row a replicate with an SSOSP, and the share of those whose fit is on a face."""
    problem, truth, ranks, on_a_face = case.problem(), np.array(case.truth, float), [], []
    options = SamplingOptions(sampling.pop("n_copies", 19), cores=1, **sampling)
    with single_threaded_blas(), _sampling_for(case):
        for rng in np.random.default_rng(seed).spawn(n_replicates):
            x, fit = case.fit(problem, rng)
            if fit.failure is not None:
                continue
            intact = FittedDensity(fit, x, rng, truth)
            sampled = (
                intact if damage == "nothing" else FittedDensity(DAMAGE[damage](fit), x, rng, truth)
            )

            def statistics(data: Array, density: FittedDensity = intact) -> Array:
                score = density.residual(data).T
                (rows,) = problem.likelihood.rows(theta=density.fit.theta, x=data)
                extras = [
                    np.sum(score**2, axis=0),
                    log_determinant(density.fit, data),
                    density.log_likelihood(data),
                    rows[:, density.factors.kept].min(axis=1),
                    data[:, density.moving].max(axis=1),
                ]
                if density.is_restricted:
                    extras.append(density.admissible_rows(data).all(axis=1))
                if case.has_several_modes:
                    extras.append(solver_returns(density.fit, data))
                return np.vstack([score, *extras])

            ranks.append(uniform_ranks(sampled, statistics, options, rng))
            on_a_face.append(
                fit.solution.kept is not None or fit.solution.point.basis.shape[1] < truth.size
            )
    return np.array(ranks), float(np.mean(on_a_face))


def uniformity_pvalue(ranks: Array) -> float:
    """Kolmogorov-Smirnov and a test of the mean for each column, with Bonferroni's correction."""
    shifts = 2 * stats.norm.sf(np.abs(ranks.mean(axis=0) - 0.5) * np.sqrt(12 * len(ranks)))
    shapes = [stats.kstest(column, "uniform").pvalue for column in ranks.T]
    return min(1.0, 2 * ranks.shape[1] * float(min(*shifts, *shapes)))
