"""The oracle test: with the true θ in f(x; ·), the data and their copies are exactly exchangeable.

That holds for any n, σ and path length, so every statistic's rank must be uniform. Small n and
large σ make each factor of the density matter. Copies that never move would have uniform ranks
too, so they must also lie away from the data, and none may lie where the density is zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from unittest import mock

import numpy as np
import pymc as pm
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.checks.ranks import rank, weights_of
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.estimators.fit import Fit, perturbed_fit
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator, Problem
from acss_ppl.conditioning.samplers import kernels, pilot, pymc_nuts, tails
from acss_ppl.conditioning.samplers.resemblance import Residuals, distance
from acss_ppl.conditioning.samplers.run import SamplingOptions, start_run
from acss_ppl.model.likelihood import loss
from acss_ppl.workflow.choosing import pose
from validation.running import FALSE_ALARM_RATE, few
from validation.sabotage import SABOTAGES

MIN_DISTANCE = 0.1
"""Of the copies from the data. Independent draws from the model lie at 1, and a frozen kernel's at 0."""
_MAX_STRAY_WEIGHT = 1e-9
"""Not zero, since the weighted scheme makes no fresh solve for a copy of negligible weight."""


@dataclass(frozen=True)
class Case:
    """A small model with its true θ, and the estimator and the noise σ to test on it."""

    declare: Callable[[], pm.Model]
    """Its observed values give only the shape."""
    truth: list[float]
    """On the unconstrained scale."""
    estimator: Estimator
    sigma: float
    by_redraws: bool = False
    """Whether to use the kernel for many rows, whose faults would show only on few."""
    has_several_modes: bool = False
    """If so, each copy is solved afresh once more, to see that it returns to the fit."""
    has_few_rows: bool = True
    in_lockstep: bool = False
    """Whether PyMC's NUTS moves its chains as it does for a density with a loop."""
    is_thinned: bool = False
    """Whether each solve starts from a fit to every other row, as it does from a part of many rows."""

    @cached_property
    def problem(self) -> Problem:
        """Read the model, and pose its estimator's problem."""
        problem = pose(self.declare(), self.estimator, None)
        if self.is_thinned:
            half = problem.likelihood.layout.n_rows // 2
            limits = {"_FEWEST_THINNED": half, "_THINNED_A_PARAMETER": 1, "_WORTH_THINNING": 2}
            with mock.patch.multiple(loss, **limits):  # type: ignore[call-overload]
                if problem.loss.thinned is None:
                    raise ValueError("This model's loss cannot be thinned.")
        return problem

    def fit(self, rng: np.random.Generator) -> tuple[Array, Fit]:
        """Simulate a data set at the true θ, and return it with its perturbed fit."""
        x = self.problem.likelihood.simulator.at(np.array(self.truth, float))(rng, 1)[0]
        return x, perturbed_fit(self.problem, x, NoiseSetting(sigma=self.sigma), rng)


@dataclass(frozen=True)
class Verdict:
    """The outcome of an oracle or exactness test, over the replicates whose fit is an SSOSP."""

    ranks: Array
    """The data's rank among their copies, of shape (replicates, statistics)."""
    distance: float
    """The mean of `distance_moved`."""
    stray_weight: float = 0.0
    """The mean weight of copies that are out of bounds, or whose fresh solve ends elsewhere."""
    share_constrained: float = 0.0
    """The share of fits with an active constraint or trimmed rows."""

    @property
    def pvalue(self) -> float:
        """Test that the ranks are uniform."""
        return uniformity_pvalue(self.ranks)

    @property
    def faults(self) -> list[str]:
        """Name the conditions that fail."""
        holds = {
            "ranks": self.pvalue > FALSE_ALARM_RATE,
            "distance": self.distance > MIN_DISTANCE,
            "strays": self.stray_weight < _MAX_STRAY_WEIGHT,
        }
        return [name for name in holds if not holds[name]]


def with_copies(
    target: Target, options: SamplingOptions, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw copies. Return an array of the data and then the copies, and the weights of its rows."""
    batches = list(start_run(target, options, rng).batches)
    log_weights = [batch.stats.get("log_weight", np.zeros(len(batch.x))) for batch in batches]
    data = np.vstack([target.observed, *(batch.x for batch in batches)])
    return data, weights_of(np.concatenate(log_weights))


def ranks_of_first(values: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return the weighted rank of the first value in each row, with ties broken at random.

    `values` has shape (statistics, data sets). The library's p-value counts every tie, so it is never
    the smaller. If it is, it takes the rank's place, and its fault shows.
    """
    values = np.nan_to_num(values, posinf=1e300, neginf=-1e300)
    tied = np.isclose(values, values[:, :1], rtol=1e-9, atol=1e-9)
    values = np.where(tied, values[:, :1], values)
    ranks = (values > values[:, :1]) @ weights + rng.random(len(values)) * (tied @ weights)
    return np.minimum(ranks, [rank(row, "greater", weights).pvalue for row in values])


def uniform_ranks(
    target: Target,
    statistics: Callable[[Array], Array],
    options: SamplingOptions,
    rng: np.random.Generator,
) -> Array:
    """Draw copies, and return the data's rank among them for each statistic."""
    data, weights = with_copies(target, options, rng)
    with np.errstate(all="ignore"):
        return ranks_of_first(statistics(data), weights, rng)


def distance_moved(target: Target, data: Array, weights: Array) -> float:
    """Return the copies' mean distance from the data, over that between draws from the model."""
    standardise = Residuals(target)
    residuals = standardise(data)
    independent = standardise(target.reference)
    from_the_data = distance(residuals, residuals[0]) @ weights
    return from_the_data / distance(independent[1:], independent[:-1]).mean()


def _at_the_fit(fit: Fit, data: Array) -> tuple[Array, Array, Array | None]:
    """Return the loss's arguments for each data set: θ̂, the data and the rows that the fit kept."""
    kept = None if fit.solution.kept is None else np.tile(fit.solution.kept, (len(data), 1))
    return np.tile(fit.theta, (len(data), 1)), data, kept


# These two ask the problem itself, so that a density which lost a factor cannot hide that.
def log_determinant(fit: Fit, data: Array) -> Array:
    """Return the log-determinant of each data set's Hessian at θ̂, along the free directions."""
    point = fit.solution.point
    hessians = fit.problem.loss.hessian(*_at_the_fit(fit, data)) + point.curvature
    return np.linalg.slogdet(point.basis.T @ hessians @ point.basis)[1]


def solver_returns(fit: Fit, data: Array) -> Array:
    """Return whether each data set's fresh solve, with the noise that ĝ implies, ends at θ̂."""
    assert fit.goal is not None
    tilt = fit.gradient - fit.problem.loss.value_and_score(*_at_the_fit(fit, data))[1]
    return fit.problem.returns_to(fit.problem.objective(data, tilt), fit.solution, fit.goal)


def _is_possible(case: Case, density: FittedDensity, data: Array) -> Array:
    """Return whether the conditional density of each data set is positive."""
    is_inside = np.asarray(density.admissible_rows(data).all(axis=1))
    return is_inside & solver_returns(density.fit, data) if case.has_several_modes else is_inside


def _statistics(density: FittedDensity, data: Array) -> Array:
    """Return the statistics that are ranked, of shape (statistics, data sets)."""
    score = density.residual(data).T
    residuals = Residuals(density)(data)
    (rows,) = density.likelihood.rows(theta=density.fit.theta, x=data)
    log_likelihood = density.log_likelihood(data)
    others = [
        np.sum(score**2, axis=0),
        log_determinant(density.fit, data),
        log_likelihood,
        rows[:, density.factors.kept].min(axis=1),
        data[:, density.moving].max(axis=1),
        np.isfinite(log_likelihood),  # It always ties.
        # This one sees how the data sets lie to one another, and not each alone.
        distance(residuals, residuals.mean(axis=0)),
    ]
    return np.vstack([score, *others])


@contextmanager
def _sampling_for(case: Case) -> Iterator[None]:
    """Patch the samplers, so that a small case takes the branches that it is meant to test."""
    patches: list[Any] = [
        mock.patch.object(kernels, "suits_redraws", lambda _: case.by_redraws),
        mock.patch.object(pymc_nuts, "has_loop", lambda _: case.in_lockstep),
        # Ranks are uniform however well a path is tuned, and with few copies tuning is most of the work.
        mock.patch.multiple(pilot, _WARM_UP=4, _RECORDED=5),
    ]
    if case.has_few_rows:  # None would lie in a tail, and no step there would be put to the test.
        patches.append(mock.patch.multiple(tails, TAIL=0.7, GROSS=-1.5))
    with ExitStack() as exits:
        for patch in patches:
            exits.enter_context(patch)
        yield


def run_oracle(
    case: Case, n_replicates: int, sabotage: str = "nothing", seed: int = 0, **sampling: Any
) -> Verdict:
    """Run the oracle test on one case. `sampling` holds arguments of `SamplingOptions`.

    A sabotage affects how the copies are drawn and ranked. The intact density always measures them.
    """
    fault = SABOTAGES[sabotage]
    truth = np.array(case.truth, float)
    n_copies = sampling.pop("n_copies", 19)
    options = SamplingOptions(n_copies, cores=1, **sampling)
    ranks = []
    measures = []
    with single_threaded_blas(), _sampling_for(case), np.errstate(all="ignore"):
        for rng in np.random.default_rng(seed).spawn(few(n_replicates)):
            x, fit = case.fit(rng)
            if fit.failure is not None:
                continue
            intact = sampled = FittedDensity(fit, x, rng, truth)
            with fault.of_code():
                if sabotage != "nothing":
                    sampled = FittedDensity(fault.of_fit(fit), x, rng, truth)
                data, weights = with_copies(sampled, options, rng)
            values = _statistics(intact, data)
            with fault.of_code():
                ranks.append(ranks_of_first(values, weights, rng))

            moved = distance_moved(intact, data, weights)
            stray_weight = ~_is_possible(case, intact, data) @ weights
            n_free = fit.solution.point.basis.shape[1]
            is_constrained = fit.solution.kept is not None or n_free < truth.size
            measures.append((moved, stray_weight, is_constrained))
    means = np.array(measures).mean(axis=0)
    return Verdict(np.array(ranks), *means.tolist())


def uniformity_pvalue(ranks: Array) -> float:
    """Test that every column is uniform on (0, 1), and return one p-value.

    Each column gets a z test of its mean and a Kolmogorov-Smirnov test, with Bonferroni's correction.
    """
    z_scores = np.abs(ranks.mean(axis=0) - 0.5) * np.sqrt(12 * len(ranks))
    mean_pvalues = 2 * stats.norm.sf(z_scores)
    ks_pvalues = [stats.kstest(column, "uniform").pvalue for column in ranks.T]
    n_tests = 2 * ranks.shape[1]
    return min(1.0, n_tests * float(min(*mean_pvalues, *ks_pvalues)))
