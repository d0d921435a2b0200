"""Starts one run of a sampler under a scheme. This is the way into the subpackage."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import joblib
import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import require_choice, require_count
from acss_ppl.base.parallel import ordered_map, single_threaded_blas
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers import schemes
from acss_ppl.conditioning.samplers.chain import Path, on_cores
from acss_ppl.conditioning.samplers.kernels import SAMPLERS, tuned_kernel
from acss_ppl.conditioning.samplers.paths import Tuned
from acss_ppl.conditioning.samplers.weighted import Proposal, weighted

SCHEMES = ("hub-and-spoke", "serial", "weighted")
MOST_COPIES = 10_000_000
_N_DIAGNOSTIC_DRAWS = 12


@dataclass(frozen=True)
class SamplingOptions:
    """The arguments of `goodness_of_fit` that say how copies are drawn. Bad ones raise at once."""

    n_copies: int = 499
    sampler: str = "auto"
    scheme: str = "hub-and-spoke"
    proposal: str | Proposal | None = None
    n_rounds: int | None = None
    cores: int | None = None

    def __post_init__(self) -> None:
        require_count("n_copies", self.n_copies, maximum=MOST_COPIES)
        require_choice("sampler", self.sampler, SAMPLERS)
        require_choice("scheme", self.scheme, SCHEMES)
        for name in ("n_rounds", "cores"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        if self.scheme != "weighted" and self.proposal is not None:
            raise ValueError('proposal applies only to scheme="weighted".')
        if self.scheme == "weighted" and (self.sampler != "auto" or self.n_rounds is not None):
            raise ValueError(
                'scheme="weighted" runs no chain: give it a proposal, not a sampler or n_rounds.'
            )


@dataclass(frozen=True)
class Run:
    """A run whose sampler is tuned. Its copies are drawn as `batches` is consumed."""

    sampler: str
    batches: Iterator[schemes.Batch]
    settings: dict[str, float]
    pilot: Array | None = None
    """Draws of the target that owe nothing to the data, where the copies are not such draws."""
    diagnostic_chains: Callable[[], Iterator[Array]] | None = None
    """Runs further chains, yielding their states one whole path apart."""


def start_run(target: Target, options: SamplingOptions, rng: np.random.Generator) -> Run:
    """Choose and tune the sampler that `options` ask for, and start to draw copies of `target`."""
    n_copies = options.n_copies
    cores = options.cores or joblib.cpu_count()
    parent = np.random.default_rng(rng.integers(1 << 62, size=2))
    copies_rng, diagnostic_rng = parent.spawn(2)
    if options.scheme == "weighted" or options.sampler not in ("auto", "exact"):
        target.require_a_density()

    if options.scheme == "weighted":
        # A user's proposal may not be safe to call from several threads.
        mapper = partial(ordered_map, cores=1 if isinstance(options.proposal, Proposal) else cores)
        copies = weighted(target, options.proposal or "model", n_copies, copies_rng, mapper)
        return Run("weighted", copies, {})
    if options.sampler in ("auto", "exact") and target.exact is not None:
        mapper = partial(ordered_map, cores=cores if target.draws_in_threads else 1)
        copies = schemes.independent(target, n_copies, copies_rng, mapper)
        return Run(target.exact_sampler, copies, {})
    if options.sampler == "exact":
        raise ValueError(
            'sampler="exact" needs a conditional distribution in closed form, such as that of a '
            'linear model with normal errors of known variance. Use sampler="auto".'
        )

    sampler, tuned = _tuned_for(target, options, cores)
    holds_gil = sampler == "pymc"
    if options.scheme == "serial":
        copies = schemes.serial(tuned.path, target.unrounded, n_copies, copies_rng)
    else:
        mapper = partial(ordered_map, cores=cores, holds_gil=holds_gil)
        copies = schemes.hub_and_spoke(tuned.path, target.unrounded, n_copies, copies_rng, mapper)
    pilot_ends = tuned.draws[:, -1].copy()
    n_threads = 1 if holds_gil else cores
    return Run(
        sampler,
        copies,
        tuned.settings,
        pilot=tuned.draws[:, ::3].reshape(-1, target.layout.size),
        diagnostic_chains=partial(
            _continue_pilot, tuned.core, pilot_ends, diagnostic_rng, n_threads
        ),
    )


def tune_in_advance(target: Target, cores: int | None, max_work: float) -> Tuned:
    """Run the default chain's pilot now, so that a caller can judge the chain. `start_run` reuses it.

    Raise `TooSlow` if one path of NUTS would take over `max_work` arithmetic operations.
    """
    rng = target.private_rng("pilot")
    sampler, tuned = tuned_kernel(
        target,
        sampler="auto",
        n_rounds=None,
        rng=rng,
        cores=cores or joblib.cpu_count(),
        max_work=max_work,
    )
    target.default_chain = (sampler, tuned)
    return tuned


def was_tuned_in_advance(target: Target, options: SamplingOptions) -> bool:
    """Return whether `tune_in_advance` has run the pilot of the chain that `options` ask for."""
    return target.default_chain is not None and options.sampler == "auto" and not options.n_rounds


def _tuned_for(target: Target, options: SamplingOptions, cores: int) -> tuple[str, Tuned]:
    """Return the sampler's name and its tuned path: from an earlier pilot run, or else from a new one.

    The pilot's random stream belongs to the fit, so the copies do not depend on when it is run.
    """
    if was_tuned_in_advance(target, options):
        assert target.default_chain is not None
        return target.default_chain
    rng = target.private_rng("pilot")
    return tuned_kernel(target, options.sampler, options.n_rounds, rng, cores)


def _continue_pilot(path: Path, x: Array, rng: np.random.Generator, cores: int) -> Iterator[Array]:
    """Yield further states of the chains `x` for diagnostics, without the path's fresh solves."""
    kernel = on_cores(path.without_fresh_solves, cores)
    for _ in range(_N_DIAGNOSTIC_DRAWS):
        with single_threaded_blas():
            x, _stats = kernel(x, rng)
        yield x
