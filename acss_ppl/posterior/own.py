"""Samples a posterior where the user gave none: by short runs that compile nothing, or else by PyMC."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from functools import cached_property

import joblib
import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.errors import ModelError
from acss_ppl.likelihood.starts import best_start
from acss_ppl.posterior.chains import (
    Attempt,
    Chains,
    Effort,
    Sampler,
    log_posterior_tape,
    values_of,
)
from acss_ppl.posterior.compiled import ByPyMC
from acss_ppl.posterior.convergence import Convergence, diagnose
from acss_ppl.posterior.labels import find_labels
from acss_ppl.posterior.proposals import ByProposals
from acss_ppl.posterior.stan import FEWEST_DRAWS, ByStan, Straightening
from acss_ppl.posterior.walk import ByWalks
from acss_ppl.progress import progress
from acss_ppl.structure.hierarchy import Hierarchy
from acss_ppl.tape import Tape
from acss_ppl.tape.stanli_runtime import StanUnavailable

_SHORT_RUNS = ((FEWEST_DRAWS, 0.85), (600, 0.95))
"""The draws of each chain, after as many of warm-up, and NUTS's target acceptance."""
_LONG_RUN, _CHEAP_WORK = (2000, 0.99), 5e8
"""After a run of so little arithmetic, even this one ends before PyMC would have compiled."""
_COMPILED_RUN = (1000, 0.95)
_MOST_FOR_WALKS = 12
"""Random walks need about d² sweeps, so more parameters than this, labels aside, go to PyMC."""
_MOST_WORK = 1e9
"""A run of this much arithmetic takes some seconds. It is not repeated for only falling short."""
_JITTER = 0.5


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

    def sample(
        self, x: Array, rng: np.random.Generator, effort: Effort
    ) -> tuple[Chains, Convergence]:
        log_posterior = log_posterior_tape(self.likelihood, x)
        tried: list[tuple[Chains, Convergence]] = []

        def run(sampler: Sampler, length: tuple[int, float], starts: Array) -> None:
            attempt = Attempt(log_posterior, x, *length, effort.cores or joblib.cpu_count())
            with progress("Sampling the posterior", effort.progressbar):
                chains = sampler(attempt, starts, rng)
            tried.append((chains, diagnose(chains, self.hierarchy, log_posterior, x)))

        def short_runs(samplers: list[Sampler]) -> None:
            for sampler, length in self._short_runs(samplers, tried):
                run(sampler, length, self._starts(log_posterior, sampler.n_chains, rng))

        with suppress(StanUnavailable):
            short_runs(self._quick)
        if (
            not tried
            and self.likelihood.has_gradient
            and self.likelihood.start.size <= _MOST_FOR_WALKS
        ):
            short_runs([ByProposals()])
        if all(convergence.has_failed for _, convergence in tried):
            starts = (
                _ends_of(tried[-1][0], log_posterior)
                if tried
                else self._starts(log_posterior, ByPyMC.n_chains, rng)
            )
            # If PyMC cannot compile it, a run that failed still serves, with its warning.
            with suppress(Exception) if tried else nullcontext():
                run(ByPyMC(self.hierarchy), _COMPILED_RUN, starts)
        return min(tried, key=lambda run: (run[1].has_failed, run[1].shortfall))

    def _short_runs(
        self, samplers: list[Sampler], tried: list[tuple[Chains, Convergence]]
    ) -> Iterator[tuple[Sampler, tuple[int, float]]]:
        """For as long as the runs in `tried` are neither good nor costly."""
        for length in (*_SHORT_RUNS, _LONG_RUN):
            for sampler in samplers:
                if length is _LONG_RUN and not tried[-1][0].work < _CHEAP_WORK:
                    return
                yield sampler, length
                chains, convergence = tried[-1]
                # A run that failed is worth ten times the work of one that only fell short.
                most = _MOST_WORK * (10 if convergence.has_failed else 1)
                if convergence.shortfall <= 1 or chains.work > most:
                    return

    def _starts(self, log_posterior: Tape, count: int, rng: np.random.Generator) -> Array:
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
        is_possible = np.isfinite(values_of(log_posterior, start + jitter))
        return start + jitter * is_possible[:, None]


def _ends_of(chains: Chains, log_posterior: Tape) -> Array:
    """From the worst to the best. Chains that went on from one mode alone would seem to agree."""
    ends = chains.theta[:, -1]
    order = np.argsort(values_of(log_posterior, ends))
    return ends[order[np.linspace(0, len(ends) - 1, min(len(ends), ByPyMC.n_chains)).astype(int)]]
