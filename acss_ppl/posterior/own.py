"""Samples a posterior where the user gave none: briefly, and then longer while ArviZ is not content."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import joblib
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from acss_ppl.arrays import Array
from acss_ppl.compat import with_data
from acss_ppl.errors import ModelError
from acss_ppl.likelihood.starts import best_start
from acss_ppl.posterior import stan, walk
from acss_ppl.posterior.chains import (
    Chains,
    Convergence,
    Effort,
    diagnose,
    log_posterior_tape,
    values_of,
)
from acss_ppl.posterior.given import chains_in
from acss_ppl.posterior.labels import Labels, find_labels
from acss_ppl.progress import progress
from acss_ppl.reading.declaration import name_of
from acss_ppl.structure.hierarchy import Hierarchy
from acss_ppl.tape import Tape
from acss_ppl.tape.stanli_runtime import StanUnavailable

_RUNS = ((stan.FEWEST_DRAWS, 0.85), (600, 0.95), (2000, 0.99))
"""The draws of each chain, after as many of warm-up, and NUTS's target acceptance."""
_MOST_FOR_WALKS = 12
"""Random walks need about d² sweeps, so more parameters than this, labels aside, go to PyMC."""
_MOST_WORK = 1e10
"""After a run of this much arithmetic, about a minute's, a longer one is left to the user."""
_JITTER = 0.5


class OwnSampler:
    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy, self.likelihood = hierarchy, hierarchy.likelihood
        self._coordinates = stan.Straightening(hierarchy)
        parameters = self.likelihood.parameters
        self._is_discrete = np.concatenate(
            [np.full(p.indices.size, p.is_discrete) for p in parameters]
        )

    @cached_property
    def _labels(self) -> list[Labels]:
        return find_labels(self.hierarchy)

    def sample(
        self, x: Array, rng: np.random.Generator, effort: Effort
    ) -> tuple[Chains, Convergence]:
        log_posterior, tried = log_posterior_tape(self.likelihood, x), []
        for chains in self._runs(log_posterior, x, rng, effort):
            tried.append((chains, diagnose(chains, self.hierarchy, log_posterior)))
            is_passable = not tried[-1][1].warnings("")
            if tried[-1][1].shortfall <= 1 or chains.work > _MOST_WORK / (10 if is_passable else 1):
                break
        return min(tried, key=lambda run: run[1].shortfall)

    def _runs(
        self, log_posterior: Tape, x: Array, rng: np.random.Generator, effort: Effort
    ) -> Iterator[Chains]:
        irregularity, cores = self.likelihood.irregularity, effort.cores or joblib.cpu_count()
        has_gradient = irregularity is None or irregularity.kind in ("kink", "hinge")
        if has_gradient:
            with suppress(StanUnavailable):
                for n_draws, acceptance in _RUNS:
                    for straighten in self._coordinates.forms:
                        starts = self._starts(log_posterior, stan.N_CHAINS, rng)
                        with progress("Sampling the posterior", effort.progressbar):
                            chains = stan.sample_with_stan(
                                self._coordinates,
                                log_posterior,
                                starts,
                                straighten,
                                n_draws,
                                acceptance,
                                _seed(rng),
                                cores,
                            )
                        yield chains
                return
        elif self._is_discrete.size - sum(s.places.size for s in self._labels) <= _MOST_FOR_WALKS:
            for n_draws, _ in _RUNS:
                starts = self._starts(log_posterior, walk.N_CHAINS, rng)
                with progress("Sampling the posterior", effort.progressbar):
                    chains = walk.sample_by_walks(
                        log_posterior, starts, self._is_discrete, self._labels, x, n_draws // 2, rng
                    )
                yield chains
            return
        for n_draws, acceptance in _RUNS[1:]:  # Compiling costs more than a short run.
            start = self._starts(log_posterior, 1, rng)[0]
            yield self._by_pymc(
                x, start, n_draws, acceptance, _seed(rng), Effort(effort.progressbar, cores)
            )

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
        jittered = start + rng.uniform(-_JITTER, _JITTER, (count, start.size)) * ~self._is_discrete
        return np.where(np.isfinite(values_of(log_posterior, jittered))[:, None], jittered, start)

    def _by_pymc(
        self, x: Array, start: Array, n_draws: int, acceptance: float, seed: int, effort: Effort
    ) -> Chains:
        likelihood = self.likelihood
        model, data = likelihood.source.model, likelihood.layout.split(x)
        if not np.array_equal(x, likelihood.observed):
            tested = {
                rv: data[name] for rv in model.observed_RVs if (name := name_of(model, rv)) in data
            }
            model = with_data(
                model, {rv: pt.constant(values, dtype=rv.dtype) for rv, values in tested.items()}
            )
        start_values = {
            name: values.astype(model[name].dtype)
            for name, values in likelihood.natural(start).items()
        }
        has_continuous = not self._is_discrete.all()
        with _quiet_pymc():
            trace = pm.sample(
                n_draws,
                tune=n_draws,
                chains=stan.N_CHAINS,
                cores=min(effort.cores or 1, stan.N_CHAINS),
                initvals=start_values,
                model=model,
                nuts_sampler="pymc",
                random_seed=seed,
                progressbar=effort.progressbar,
                compute_convergence_checks=False,
                var_names=list(likelihood.graphs.sources),
                **({"nuts": {"target_accept": acceptance}} if has_continuous else {}),
            )
        return chains_in(trace, self.hierarchy, "pymc")


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1, 1 << 31))


@contextmanager
def _quiet_pymc() -> Iterator[None]:
    """Its notes would be about a run that the user never asked for; we diagnose it ourselves."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
