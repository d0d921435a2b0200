"""Stan's NUTS, frozen, through stanli."""

from __future__ import annotations

import queue
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.density.stan import NotPrintable, print_log_density
from acss_ppl.likelihood.graph import Tape
from acss_ppl.likelihood.graph.analysis import within_bounds
from acss_ppl.likelihood.graph.builder import Builder
from acss_ppl.samplers.coordinates import Coordinates

_compiler_lock = threading.Lock()
_COLUMNS = ("accept_stat__", "n_leapfrog__", "divergent__", "stepsize__")


class StanUnavailable(ValueError):
    """Stan cannot serve this density."""


def _stanli() -> Any:
    try:
        import stanli
    except (ImportError, OSError) as error:
        raise StanUnavailable("the stanli package is not installed") from error
    return stanli


@lru_cache(maxsize=32)
def _compiled(code: str) -> str:
    return _stanli().stan_to_mir(code)


class StanEngine:
    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, self._stanli, density = coordinates, _stanli(), coordinates.density
        points = density.starts(3)
        guide = within_bounds(density.factors.cheapest_guide(points[0]), density.lower, density.upper)
        try:
            self._program = print_log_density(coordinates.log_density(guide), coordinates.size)
            model = self._new_model()
            z = coordinates.from_data(points)
            from_stan = [model.log_prob_grad(point)[0] for point in z]
        except NotPrintable as error:
            raise StanUnavailable(f"the density uses {error}, which is not printed as Stan") from error
        except RuntimeError as error:
            raise StanUnavailable(f"stanli refused the program ({error})") from error
        (jacobian,) = coordinates.log_density(Tape([Builder().constant(0.0)]))(z=z)
        expected = density.guide_logp(coordinates.to_data(z)) + jacobian
        if not np.allclose(from_stan, expected, rtol=1e-8, atol=1e-6):
            raise StanUnavailable(f"Stan's log density {from_stan} disagrees with PyTensor's {expected}")
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._idle.put(model)

    def _new_model(self) -> Any:
        with _compiler_lock:
            return self._stanli.Model(mir=_compiled(self._program.code), data=self._program.data)

    def step(self, z: Array, step_size: float, max_depth: int, rng: np.random.Generator) -> tuple[Array, Array]:
        try:
            model = self._idle.get_nowait()
        except queue.Empty:  # Each thread needs a model of its own.
            model = self._new_model()
        fit = model.sample(
            chains=len(z), inits=z, seed=int(rng.integers(1, 1 << 31)), samples=1, warmup=0, adapt_engaged=False,
            metric="unit_e", step_size=step_size, max_depth=max_depth, parallel_chains=1, refresh=0,
        )  # fmt: skip
        self._idle.put(model)
        info = fit.sampler_stats[:, 0, [self._stanli.SAMPLER_COLUMNS.index(name) for name in _COLUMNS]]
        if not np.allclose(info[:, 3], step_size):
            raise RuntimeError('stanli changed the step size, so its copies are not exchangeable. Use sampler="pymc".')
        return fit.draws()[:, 0], info[:, :3]
