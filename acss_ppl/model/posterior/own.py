"""Samples a posterior where the user gave none, with runs that grow until one has converged.

1. A nearly normal posterior is drawn by independence Metropolis, and that is all.
2. Each sampler that suits the model and compiles nothing gets a short run, and then longer ones
   while they cost about what `pm.sample` would.
3. If all are doubtful, and none was a long run of NUTS, `pm.sample` takes over.
4. While the best run would still give no verdict, its sampler goes on for longer, up to a bound.

Work is counted in arithmetic operations and never timed, so a seed gives one draw on any machine.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property

import joblib
import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.base.progress import forecast, progress
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.stanli_runtime import StanUnavailable
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.starts import best_start
from acss_ppl.model.posterior.chains import (
    SAMPLING,
    SKIPPING,
    Attempt,
    Chains,
    RunOptions,
    Sampler,
    log_posterior_tape,
    values_of,
)
from acss_ppl.model.posterior.compiled import ByPyMC
from acss_ppl.model.posterior.convergence import Convergence, diagnose
from acss_ppl.model.posterior.decorrelation import Decorrelation, decorrelation_of
from acss_ppl.model.posterior.labels import find_labels
from acss_ppl.model.posterior.noncentring import parameterizations
from acss_ppl.model.posterior.proposals import ByProposals, may_be_nearly_normal, nearly_normal
from acss_ppl.model.posterior.stan import FEWEST_DRAWS, ByStan
from acss_ppl.model.posterior.units import units_at
from acss_ppl.model.posterior.walk import ByWalks
from acss_ppl.model.structure.hierarchy import Hierarchy


@dataclass(frozen=True)
class _Length:
    """The size of a run."""

    n_draws: int
    """The length of each chain, after a warm-up of the same length."""
    acceptance: float
    """NUTS's target. A higher one takes smaller steps, which diverge less and cost more."""
    relative_work: float
    """Roughly its work over that of a short run."""

    def with_large_steps(self) -> _Length:
        """Return this length with the steps of a short run."""
        return _Length(self.n_draws, _SHORT.acceptance, self.n_draws / _SHORT.n_draws)


_SHORT = _Length(FEWEST_DRAWS, 0.85, 1)
_MEDIUM = _Length(600, 0.95, 4)
_LONG = _Length(2000, 0.99, 20)
_LONGEST = _Length(6000, 0.95, 40)
_COMPILED = _Length(500, 0.9, 6)
"""For four chains of `pm.sample`, which together are as long as its usual run."""
_COMPILED_AND_COSTLY = _Length(300, 0.8, 8)
"""For two chains, whose trees may be deeper than a short run's."""

# Amounts of work, in arithmetic operations. About 10⁸ take a second.
_WORK_OF_COMPILING = 3e8
"""`pm.sample` takes as long as this work, and `_SHORT_RUNS_IN_PM_SAMPLE` short runs."""
_SHORT_RUNS_IN_PM_SAMPLE = 5
_ALLOWANCE_OVER_PM_SAMPLE = 1.25
_COSTLY_WORK = 5e8
"""After a short run of this much work, compiled code is the quicker way on."""
_MAX_WORK_TO_IMPROVE = 3e8
"""No more is spent once a run gives no warning, though it fell short of the goals."""
_MAX_WORK = 3e10
"""No run starts that is expected to bring the total over this, which is about five minutes."""

# These two serve only the forecast that is shown to the user.
_LEAPFROGS_A_DRAW = 63
_SECONDS_AN_OPERATION = 1.2e-8

_MAX_PARAMETERS_FOR_METROPOLIS = 12
"""Random walks need about d² sweeps, so more parameters than this, labels aside, go to PyMC."""
_JITTER = 0.5
"""The largest distance of a chain's start from the model's initial point, in each entry's units."""
_JITTER_IN_SDS = 5
"""The same for coefficients that are decorrelated."""
_MAX_CHANGES_OF_UNITS = 4
_DECADES_THAT_MATTER = 1.5
"""A warm-up copes with units that are wrong by fewer powers of ten."""


class OwnSampler:
    """Samples one model's posterior, given any data set."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.likelihood = hierarchy.likelihood

    def sample(
        self, x: Array, rng: np.random.Generator, run_options: RunOptions, fewest: int = 0
    ) -> tuple[Chains, Convergence]:
        """Return the best chains that were run on the data `x`, and their diagnostics.

        A nearly normal posterior gets only a few dozen draws, or the `fewest` if that is more.
        """
        likelihood = self.likelihood
        log_posterior = log_posterior_tape(likelihood, x)
        if self._may_be_nearly_normal:
            starts = _jittered_starts(likelihood, log_posterior, count=3, units=1.0, rng=rng)
            chains = nearly_normal(
                likelihood, x, log_posterior=log_posterior, starts=starts, rng=rng, fewest=fewest
            )
            if chains is not None:
                return chains, Convergence(divergences=0.0)

        search = _Search(
            self.hierarchy,
            x=x,
            log_posterior=log_posterior,
            rng=rng,
            run_options=run_options,
            decorrelation=self._decorrelation,
        )
        with suppress(StanUnavailable):
            search.run_uncompiled(self._uncompiled_samplers)
        is_small = likelihood.start.size <= _MAX_PARAMETERS_FOR_METROPOLIS
        if not search.runs and likelihood.has_gradient and is_small:
            search.run_uncompiled([ByProposals()])
        if search.may_gain_from_pymc:
            search.hand_over_to_pymc()
        with suppress(StanUnavailable):
            search.go_on_until_converged()
        return search.best.chains, search.best.convergence

    @cached_property
    def _uncompiled_samplers(self) -> list[Sampler]:
        """The samplers that suit the model and compile nothing, in the order to try."""
        if self.likelihood.has_gradient:
            choices = parameterizations(self.hierarchy)
            if self._decorrelation is not None:
                choices = [choice.after(self._decorrelation) for choice in choices]
            return [ByStan(choice) for choice in choices]
        is_discrete = self.likelihood.is_discrete
        labels = find_labels(self.hierarchy)
        n_others = is_discrete.size - sum(vector.places.size for vector in labels)
        return [ByWalks(is_discrete, labels)] if n_others <= _MAX_PARAMETERS_FOR_METROPOLIS else []

    @cached_property
    def _decorrelation(self) -> Decorrelation | None:
        """Only beside latent variables: without them there are few parameters, or a dense proposal."""
        return decorrelation_of(self.hierarchy) if self.hierarchy.latents else None

    @cached_property
    def _may_be_nearly_normal(self) -> bool:
        return may_be_nearly_normal(self.hierarchy)


@dataclass(frozen=True, eq=False)
class _Run:
    """One finished run."""

    sampler: Sampler
    length: _Length
    units: Array
    chains: Chains
    convergence: Convergence

    @property
    def is_good(self) -> bool:
        """Whether the run meets every target for convergence."""
        return self.convergence.shortfall <= 1

    @property
    def is_costly(self) -> bool:
        """Whether the run took more work than `_COSTLY_WORK`."""
        return self.chains.work > _COSTLY_WORK

    def badness(self) -> tuple[bool, bool, float]:
        """Return a key by which the best run sorts first.

        A run that `has_failed` gives no verdict, and one that `is_doubtful` at least a warning.
        `shortfall` is the largest ratio of a diagnostic to its goal.
        """
        convergence = self.convergence
        return convergence.has_failed, convergence.is_doubtful, convergence.shortfall

    def work_at(self, length: _Length) -> float:
        """Return the work that its sampler is expected to take for another length; NaN if unknown."""
        return self.chains.work * length.relative_work / self.length.relative_work


class _Search:
    """The runs that are made on one data set."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        x: Array,
        log_posterior: Tape,
        rng: np.random.Generator,
        run_options: RunOptions,
        decorrelation: Decorrelation | None = None,
    ) -> None:
        self._decorrelation = decorrelation
        self.runs: list[_Run] = []
        self._hierarchy = hierarchy
        self._x = x
        self._log_posterior = log_posterior
        self._rng = rng
        self._progressbar = run_options.progressbar
        self._cores = run_options.cores or joblib.cpu_count()
        self._units = np.ones(hierarchy.likelihood.start.size)
        self._changes_of_units_left = _MAX_CHANGES_OF_UNITS
        work_a_chain = FEWEST_DRAWS * _LEAPFROGS_A_DRAW * log_posterior.cost
        self._seconds_a_short_run = 2 * work_a_chain * _SECONDS_AN_OPERATION / min(self._cores, 2)

    @property
    def best(self) -> _Run:
        """The run so far with the least `badness`."""
        return min(self.runs, key=_Run.badness)

    @property
    def _total_work(self) -> float:
        return float(np.nansum([run.chains.work for run in self.runs]))

    def run_uncompiled(self, samplers: Sequence[Sampler]) -> None:
        """Give each sampler a short run, then longer ones, until a run is good or the next too costly."""
        short_runs = []
        for sampler in samplers:
            run = self._run_in_good_units(sampler, _SHORT)
            if run.is_good or (run.is_costly and not run.convergence.is_doubtful):
                return
            short_runs.append(run)
        if any(run.is_costly for run in short_runs):
            return
        short_runs.sort(key=_Run.badness)
        for planned in (_MEDIUM, _LONG):
            for short_run in short_runs:
                is_smooth = planned is _LONG and self._is_smooth(short_run)
                length = planned.with_large_steps() if is_smooth else planned
                if not self._is_affordable(short_run, length, short_runs):
                    continue
                if self._run_in_good_units(short_run.sampler, length).is_good:
                    return

    @property
    def may_gain_from_pymc(self) -> bool:
        """Whether no run is sound, and PyMC's NUTS on the model as declared might be."""
        if not self.runs:
            return True
        sampler = self.best.sampler
        # A parameterisation lists the `variables` that it maps. With none it is the model as declared.
        prefers_non_centred = isinstance(sampler, ByStan) and sampler.parameterization.variables
        has_long_nuts = any(
            isinstance(run.sampler, ByStan) and run.length is not _SHORT for run in self.runs
        )
        return self.best.convergence.is_doubtful and not (prefers_non_centred or has_long_nuts)

    def hand_over_to_pymc(self) -> None:
        """Run `pm.sample`, from where the last run ended if there was one."""
        sampler = ByPyMC(self._hierarchy)
        is_costly = any(run.is_costly for run in self.runs)
        n_chains = 2 if is_costly else sampler.n_chains
        length = _COMPILED_AND_COSTLY if is_costly else _COMPILED
        starts = self._ends_of(self.runs[-1], n_chains) if self.runs else self._new_starts(n_chains)
        # If PyMC cannot compile the model, the earlier runs are still there to go on from.
        with suppress(Exception) if self.runs else nullcontext():
            self._run(sampler, length, starts)

    def go_on_until_converged(self) -> None:
        """While there would be no verdict, run the best sampler for longer from where it ended."""
        for planned in (_MEDIUM, _LONG, _LONGEST):
            best = self.best
            if not best.convergence.has_failed:
                return
            earlier = [run for run in self.runs if run.sampler is best.sampler]
            longest = max(reversed(earlier), key=lambda run: run.length.n_draws)
            if longest.convergence.in_separate_modes and longest.length is not _SHORT:
                return
            if planned.n_draws < 2 * longest.length.n_draws:
                continue
            length = planned.with_large_steps() if self._is_smooth(best) else planned
            work = longest.work_at(length)
            if self._total_work + work > _MAX_WORK or (np.isnan(work) and planned is _LONGEST):
                return
            self._units = best.units
            self._run(best.sampler, length, self._ends_of(longest, len(longest.chains.theta)))

    def _is_smooth(self, run: _Run) -> bool:
        """Whether it is a run of NUTS and no step has diverged, so that small steps would be a waste."""
        is_nuts = run.chains.sampler != "metropolis"
        return is_nuts and not any(earlier.convergence.divergences for earlier in self.runs)

    def _is_affordable(self, short_run: _Run, length: _Length, short_runs: list[_Run]) -> bool:
        """Whether to repeat a short run at this length before PyMC is thought of."""
        work = short_run.work_at(length)
        if np.isnan(work):
            return length is _MEDIUM
        budget = _MAX_WORK_TO_IMPROVE
        if self.best.convergence.is_doubtful:
            cheapest = min(run.chains.work for run in short_runs)
            of_pm_sample = _WORK_OF_COMPILING + _SHORT_RUNS_IN_PM_SAMPLE * cheapest
            budget = _ALLOWANCE_OVER_PM_SAMPLE * of_pm_sample
        return self._total_work + work <= budget

    def _run_in_good_units(self, sampler: Sampler, length: _Length) -> _Run:
        """Return the last run. One in the wrong units says nothing of the sampler, so it is repeated."""
        runs = []
        while True:
            run = self._run(sampler, length, self._new_starts(sampler.n_chains))
            runs.append(run)
            if run.is_good or not self._changes_of_units_left:
                break
            # The last point of the chain that ended at the highest density.
            highest = self._ends_of(run, 2)[-1]
            units = units_at(highest, self._log_posterior, self._hierarchy.likelihood)
            if np.all(np.abs(np.log10(units / self._units)) < _DECADES_THAT_MATTER):
                break
            self._units = units
            self._changes_of_units_left -= 1
        # A chain that ended in the neck of a funnel suggests units that help no one.
        self._units = min(runs, key=_Run.badness).units
        return run

    def _run(self, sampler: Sampler, length: _Length, starts: Array) -> _Run:
        """Run `sampler` once from `starts` for this `length`, diagnose it, and add it to the runs.

        Its time is kept, so that the user can be told how long the next will take.
        """
        attempt = Attempt(
            log_posterior=self._log_posterior,
            x=self._x,
            n_draws=length.n_draws,
            acceptance=length.acceptance,
            cores=self._cores,
            units=self._units,
        )
        seconds = self._seconds_a_short_run * length.relative_work
        forecast(SAMPLING, seconds, self._progressbar, SKIPPING)
        started = time.perf_counter()
        with progress(SAMPLING, self._progressbar):
            chains = sampler(attempt, starts, self._rng)
        self._seconds_a_short_run = (time.perf_counter() - started) / length.relative_work
        convergence = diagnose(chains, self._hierarchy, self._log_posterior, self._x)
        self.runs.append(_Run(sampler, length, self._units, chains, convergence))
        return self.runs[-1]

    def _new_starts(self, count: int) -> Array:
        """Return jittered starts. Once several modes are known, the first start is in the highest.

        Otherwise the runs would be repeated until all their chains happened to miss that mode.
        """
        likelihood = self._hierarchy.likelihood
        starts = _jittered_starts(
            likelihood, self._log_posterior, count=count, units=self._units, rng=self._rng
        )
        # It maps z of about unit variance to nearly collinear coefficients, at `places` in θ.
        if (ridge := self._decorrelation) is not None:
            # Across the ridge a plain jitter would reach where the likelihood is flat to rounding.
            z = self._rng.uniform(-_JITTER_IN_SDS, _JITTER_IN_SDS, (count, ridge.places.size))
            starts[:, ridge.places] = ridge.centre + z @ ridge.root.T
        ends = [run.chains.theta[:, -1] for run in self.runs if run.convergence.in_separate_modes]
        if ends:
            points = np.concatenate(ends)
            starts[0] = points[values_of(self._log_posterior, points).argmax()]
        return starts

    def _ends_of(self, run: _Run, count: int) -> Array:
        """Return `count` of the chains' last points, evenly from the lowest to the highest.

        Chains that all went on from one mode would seem to agree.
        """
        ends = run.chains.theta[:, -1]
        order = np.argsort(values_of(self._log_posterior, ends))
        return ends[order[np.linspace(0, len(ends) - 1, count).round().astype(int)]]


def _jittered_starts(
    likelihood: Likelihood,
    log_posterior: Tape,
    count: int,
    units: Array | float,
    rng: np.random.Generator,
) -> Array:
    """Return `count` points near the model's initial one, at each of which the data are possible."""

    def is_possible(points: Array) -> Array:
        return np.isfinite(values_of(log_posterior, points))

    start = likelihood.start
    if not is_possible(start):
        start = best_start(
            lambda points: -values_of(log_posterior, points), likelihood.other_starts
        )
    if not is_possible(start):
        raise ModelError(
            "The posterior density is zero wherever it was tried, so it cannot be sampled. "
            "Give the parameters an initval= at which the data are possible."
        )
    jitter = rng.uniform(-_JITTER, _JITTER, (count, start.size)) * ~likelihood.is_discrete * units
    return start + jitter * is_possible(start + jitter)[:, None]
