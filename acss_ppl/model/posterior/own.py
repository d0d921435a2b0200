"""Samples a posterior where the user gave none: by short runs that compile nothing, or else by PyMC."""

from __future__ import annotations

import time
from collections.abc import Iterator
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
from acss_ppl.model.likelihood.starts import best_start
from acss_ppl.model.posterior.chains import (
    SAMPLING,
    SKIPPING,
    Attempt,
    Chains,
    Effort,
    Sampler,
    log_posterior_tape,
    values_of,
)
from acss_ppl.model.posterior.compiled import ByPyMC
from acss_ppl.model.posterior.convergence import Convergence, diagnose
from acss_ppl.model.posterior.labels import find_labels
from acss_ppl.model.posterior.proposals import ByProposals, may_be_nearly_normal, nearly_normal
from acss_ppl.model.posterior.stan import FEWEST_DRAWS, ByStan, Straightening
from acss_ppl.model.posterior.units import units_at
from acss_ppl.model.posterior.walk import ByWalks
from acss_ppl.model.structure.hierarchy import Hierarchy


@dataclass(frozen=True)
class _Length:
    n_draws: int
    """Of each chain, after as many of warm-up."""
    acceptance: float
    work: float
    """In short runs, roughly."""


_SHORT, _LONGER = _Length(FEWEST_DRAWS, 0.85, 1), (_Length(600, 0.95, 4), _Length(2000, 0.99, 20))
_LONG_AND_BOLD = _Length(2000, 0.85, 10)
"""In place of the last, where no step diverged: small steps would only waste the work."""
_COMPILED, _COMPILED_AND_COSTLY = _Length(500, 0.9, 6), _Length(300, 0.8, 8)
"""Four chains, as much as `pm.sample` runs; or two, whose trees may be deeper than a short run's."""
_COMPILING, _USUAL_RUN = 3e8, 5
"""`pm.sample` takes as long as this much arithmetic, and so many short runs. We allow a quarter more."""
_ALLOWANCE = 1.25
_COSTLY = 5e8
"""After a short run of this much arithmetic, compiled code is the quicker way on."""
_WORTH_A_BETTER_RUN = 3e8
"""Some seconds' arithmetic. No more is spent on a run that only fell short."""
_STEPS_A_DRAW, _SECONDS_A_UNIT = 63, 1.2e-8
"""For a forecast alone."""
_MOST_FOR_WALKS = 12
"""Random walks need about d² sweeps, so more parameters than this, labels aside, go to PyMC."""
_JITTER = 0.5
_MOST_CHANGES_OF_UNITS, _DECADES_THAT_MATTER = 4, 1.5
Run = tuple[Chains, Convergence]


class OwnSampler:
    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy, self.likelihood = hierarchy, hierarchy.likelihood

    @cached_property
    def _quick(self) -> list[Sampler]:
        """The samplers that suit the model and compile nothing, in the order to try."""
        if self.likelihood.has_gradient:
            coordinates = Straightening(self.hierarchy)
            return [ByStan(coordinates, straighten) for straighten in coordinates.forms]
        labels, is_discrete = find_labels(self.hierarchy), self.likelihood.is_discrete
        is_small = is_discrete.size - sum(some.places.size for some in labels) <= _MOST_FOR_WALKS
        return [ByWalks(is_discrete, labels)] if is_small else []

    @cached_property
    def _may_be_nearly_normal(self) -> bool:
        return may_be_nearly_normal(self.hierarchy)

    def sample(
        self,
        x: Array,
        rng: np.random.Generator,
        effort: Effort,
        fewest: int = 0,
    ) -> Run:
        """A nearly normal posterior gets only the `fewest` draws, or a few dozen."""
        log_posterior = log_posterior_tape(self.likelihood, x)
        if self._may_be_nearly_normal:
            starts = self._starts(log_posterior, 3, np.ones(self.likelihood.start.size), rng)
            if (
                chains := nearly_normal(self.likelihood, x, log_posterior, starts, rng, fewest)
            ) is not None:
                return chains, Convergence(0.0)
        cores, tried = effort.cores or joblib.cpu_count(), list[Run]()
        seconds = 2 * FEWEST_DRAWS * _STEPS_A_DRAW * log_posterior.cost * _SECONDS_A_UNIT
        seconds /= min(cores, 2)
        units = np.ones(self.likelihood.start.size)

        def run(sampler: Sampler, length: _Length, starts: Array) -> None:
            nonlocal seconds
            attempt = Attempt(log_posterior, x, length.n_draws, length.acceptance, cores, units)
            forecast(SAMPLING, seconds * length.work, effort.progressbar, SKIPPING)
            started = time.perf_counter()
            with progress(SAMPLING, effort.progressbar):
                chains = sampler(attempt, starts, rng)
            seconds = (time.perf_counter() - started) / length.work
            tried.append((chains, diagnose(chains, self.hierarchy, log_posterior, x)))

        def quick_runs(samplers: list[Sampler]) -> None:
            nonlocal units
            changes_left = _MOST_CHANGES_OF_UNITS
            for sampler, length in _worth_running(samplers, tried):
                by_units = []
                # A run in the wrong units says nothing of the sampler, so it gets another.
                while True:
                    run(sampler, length, self._starts(log_posterior, sampler.n_chains, units, rng))
                    by_units.append((_badness(tried[-1]), units))
                    if not changes_left or tried[-1][1].shortfall <= 1:
                        break
                    best = _ends_of(tried[-1][0], log_posterior, 2)[-1]
                    found = units_at(best, log_posterior, self.likelihood)
                    if np.all(np.abs(np.log10(found / units)) < _DECADES_THAT_MATTER):
                        break
                    units, changes_left = found, changes_left - 1
                # A chain that ended in the neck of a funnel suggests units that help no one.
                units = min(by_units, key=lambda each: each[0])[1]

        with suppress(StanUnavailable):
            quick_runs(self._quick)
        if (
            not tried
            and self.likelihood.has_gradient
            and self.likelihood.start.size <= _MOST_FOR_WALKS
        ):
            quick_runs([ByProposals()])
        # PyMC's NUTS would do no better than a run of Stan's that was as long as its own.
        if all(found.has_failed and not _is_long_nuts(chains) for chains, found in tried):
            is_costly = any(chains.work > _COSTLY for chains, _ in tried)
            count, length = (2, _COMPILED_AND_COSTLY) if is_costly else (4, _COMPILED)
            starts = (
                _ends_of(tried[-1][0], log_posterior, count)
                if tried
                else self._starts(log_posterior, count, units, rng)
            )
            # If PyMC cannot compile it, a run that failed still serves, with its warning.
            with suppress(Exception) if tried else nullcontext():
                run(ByPyMC(self.hierarchy), length, starts)
        return min(tried, key=_badness)

    def _starts(
        self, log_posterior: Tape, count: int, units: Array, rng: np.random.Generator
    ) -> Array:
        start = self.likelihood.start
        if not np.isfinite(values_of(log_posterior, start[None])[0]):
            start = best_start(
                lambda points: -values_of(log_posterior, points), self.likelihood.other_starts
            )
        if not np.isfinite(values_of(log_posterior, start[None])[0]):
            raise ModelError(
                "The posterior density is zero wherever it was tried, so it cannot be sampled. "
                "Give the parameters an initval= at which the data are possible."
            )
        jitter = rng.uniform(-_JITTER, _JITTER, (count, start.size)) * ~self.likelihood.is_discrete
        jitter *= units
        is_possible = np.isfinite(values_of(log_posterior, start + jitter))
        return start + jitter * is_possible[:, None]


def _worth_running(samplers: list[Sampler], tried: list[Run]) -> Iterator[tuple[Sampler, _Length]]:
    """Until a run in `tried` is good, or the next would cost more than `pm.sample`.

    Work is counted and not timed, so that a seed gives the same draw on any machine.
    """
    short: list[tuple[Sampler, Run]] = []
    for sampler in samplers:
        yield sampler, _SHORT
        short.append((sampler, tried[-1]))
        if tried[-1][1].shortfall <= 1 or tried[-1][0].work > _COSTLY:
            return
    short.sort(key=lambda each: _badness(each[1]))
    usual = _COMPILING + _USUAL_RUN * min((chains.work for _, (chains, _) in short), default=0)
    for planned in _LONGER:
        for sampler, (chains, _) in short:
            is_smooth = chains.sampler == "stan" and not any(
                found.divergences for _, found in tried
            )
            length = _LONG_AND_BOLD if is_smooth and planned is _LONGER[-1] else planned
            has_failed = all(convergence.has_failed for _, convergence in tried)
            total = sum(each.work for each, _ in tried) + length.work * chains.work
            is_uncounted = np.isnan(total) and length is _LONGER[0]
            if is_uncounted or total <= (_ALLOWANCE * usual if has_failed else _WORTH_A_BETTER_RUN):
                yield sampler, length
                if tried[-1][1].shortfall <= 1:
                    return


def _badness(run: Run) -> tuple[bool, float]:
    return run[1].has_failed, run[1].shortfall


def _is_long_nuts(chains: Chains) -> bool:
    return chains.sampler == "stan" and chains.theta.shape[1] > _SHORT.n_draws


def _ends_of(chains: Chains, log_posterior: Tape, count: int) -> Array:
    """From the worst to the best. Chains that went on from one mode alone would seem to agree."""
    ends = chains.theta[:, -1]
    order = np.argsort(values_of(log_posterior, ends))
    return ends[order[np.linspace(0, len(ends) - 1, count).round().astype(int)]]
