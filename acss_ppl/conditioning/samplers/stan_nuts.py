"""Stan's NUTS, frozen, through stanli."""

from __future__ import annotations

import queue
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import fix_column_names
from acss_ppl.conditioning.samplers.coordinates import Coordinates
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.analysis import within_bounds
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.condensing import condensed
from acss_ppl.engine.tape.stan import NotPrintable, print_log_density
from acss_ppl.engine.tape.stanli_runtime import StanUnavailable, fewest_threads, load, model_of

_COLUMNS = ["accept_stat__", "n_leapfrog__", "divergent__", "stepsize__"]
_MOST_BRANCHES = 2000
"""With more, PyMC's NUTS on the tape is quicker."""


class StanEngine:
    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, density = coordinates, coordinates.density
        self._stanli = load()[0]
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        points = density.starts(3)
        guide = within_bounds(
            density.factors.cheapest_guide(points[0]), density.lower, density.upper
        )
        try:
            self._program = print_log_density(
                condensed(coordinates.log_density(guide)), coordinates.size, _MOST_BRANCHES
            )
            z, (from_stan,) = self._sample(coordinates.from_data(points), 1e-9, 1, 1, ["lp__"])
        except NotPrintable as error:
            raise StanUnavailable(
                f"the density uses {error}, which is not printed as Stan"
            ) from error
        except RuntimeError as error:
            raise StanUnavailable(f"stanli refused the program ({error})") from error
        (jacobian,) = coordinates.log_density(Tape([Builder().constant(0.0)]))(z=z)
        expected = density.guide_logp(coordinates.to_data(z)) + jacobian
        if not np.allclose(from_stan, expected, rtol=1e-8, atol=1e-6):
            raise StanUnavailable(
                f"Stan's log density {from_stan} disagrees with PyTensor's {expected}"
            )

    def step(
        self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        new, info = self._sample(z, step_size, max_depth, int(rng.integers(1, 1 << 31)), _COLUMNS)
        if not np.allclose(info[3], step_size, atol=0):
            raise RuntimeError(
                "stanli changed the step size, so its copies are not exchangeable. "
                'Use sampler="pymc".'
            )
        return new, info[:3].T

    def _sample(
        self, z: Array, step_size: float, max_depth: int, seed: int, columns: list[str]
    ) -> tuple[Array, Array]:
        try:
            model = self._idle.get_nowait()
        except queue.Empty:  # Each thread needs a model of its own.
            model = model_of(self._program)
            fix_column_names(model, z.shape[1])
        threads = fewest_threads()
        inits = z if len(z) >= threads else z.repeat(2, axis=0)
        fit = model.sample(
            chains=len(inits),
            inits=inits,
            seed=seed,
            samples=1,
            warmup=0,
            adapt_engaged=False,
            metric="unit_e",
            step_size=step_size,
            max_depth=max_depth,
            parallel_chains=threads,
            refresh=0,
        )
        self._idle.put(model)
        places = [self._stanli.SAMPLER_COLUMNS.index(name) for name in columns]
        return fit.draws()[: len(z), 0], fit.sampler_stats[: len(z), 0, places].T
