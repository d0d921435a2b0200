"""Stan's NUTS with no adaptation, through stanli. The density is printed as a Stan program."""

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
from acss_ppl.engine.tape.stan import NotPrintable, print_log_density, printed_cost
from acss_ppl.engine.tape.stanli_runtime import StanUnavailable, fewest_threads, load, model_of

_COLUMNS = ["accept_stat__", "n_leapfrog__", "divergent__", "stepsize__"]
_MAX_BRANCHES = 2000
"""With more, PyMC's NUTS on the tape is quicker."""
_N_POINTS_VERIFIED = 3


class StanEngine:
    """The default `Engine`. It raises `StanUnavailable` unless Stan computes the density rightly."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self._stanli = load()[0]
        self._idle_models: queue.SimpleQueue[Any] = queue.SimpleQueue()
        density = coordinates.density
        points = density.starts(_N_POINTS_VERIFIED)
        guide = within_bounds(
            density.factors.cheapest_guide(points[0]), density.lower, density.upper
        )
        try:
            tape = condensed(coordinates.log_density(guide))
            self.work_a_leapfrog = float(printed_cost(tape))
            self._program = print_log_density(tape, coordinates.size, _MAX_BRANCHES)
            self._require_the_right_density(points)
        except NotPrintable as error:
            raise StanUnavailable(
                f"the density uses {error}, which is not printed as Stan"
            ) from error
        except RuntimeError as error:
            raise StanUnavailable(f"stanli refused the program ({error})") from error

    def step(
        self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Take one transition from each row of `z`, as `Engine.step` describes."""
        seed = int(rng.integers(1, 1 << 31))
        new_z, columns = self._transition(z, step_size, max_depth, seed, _COLUMNS)
        if not np.allclose(columns[:, -1], step_size, atol=0):
            raise RuntimeError(
                "stanli changed the step size, so its copies are not exchangeable. "
                'Use sampler="pymc".'
            )
        return new_z, columns[:, :-1]

    def _require_the_right_density(self, points: Array) -> None:
        """Compare Stan's log density with ours, one tiny step from each of these data sets."""
        coordinates = self.coordinates
        z, columns = self._transition(
            coordinates.from_data(points), step_size=1e-9, max_depth=1, seed=1, names=["lp__"]
        )
        from_stan = columns[:, 0]
        # A log density of zero in x leaves only the log Jacobian in z.
        (log_jacobian,) = coordinates.log_density(Tape([Builder().constant(0.0)]))(z=z)
        expected = coordinates.density.guide_logp(coordinates.to_data(z)) + log_jacobian
        if not np.allclose(from_stan, expected, rtol=1e-8, atol=1e-6):
            raise StanUnavailable(
                f"Stan's log density {from_stan} disagrees with PyTensor's {expected}"
            )

    def _transition(
        self, z: Array, step_size: float, max_depth: int, seed: int, names: list[str]
    ) -> tuple[Array, Array]:
        """Return the new points, and Stan's statistics of these names, of shape (chains, names)."""
        try:
            model = self._idle_models.get_nowait()
        except queue.Empty:  # Each thread needs a model of its own.
            model = model_of(self._program)
            fix_column_names(model, z.shape[1])
        n_threads = fewest_threads()
        # stanli uses threads of its own only for several chains, so a lone chain is run twice.
        inits = z if len(z) >= n_threads else z.repeat(2, axis=0)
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
            parallel_chains=n_threads,
            refresh=0,
        )
        self._idle_models.put(model)
        places = [self._stanli.SAMPLER_COLUMNS.index(name) for name in names]
        return fit.draws()[: len(z), 0], fit.sampler_stats[: len(z), 0, places]
