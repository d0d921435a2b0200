"""Chains of posterior draws, and the interface that all our samplers of a posterior share.

θ is the flat vector of the model's d parameters, on PyMC's unconstrained scale.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from acss_ppl.base.arrays import Array, batches, nan_to_impossible
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.likelihood import Likelihood

SAMPLING = "Sampling the posterior"
SKIPPING = "Pass one that you have as posterior= to skip this."
SAMPLE_IT_YOURSELF = (
    "Sample it yourself, for longer or with firmer priors, and pass it as posterior=."
)


@dataclass(frozen=True)
class RunOptions:
    """The options of a run that change no result."""

    progressbar: bool = False
    cores: int | None = 1
    """None stands for all of them."""


@dataclass(frozen=True, eq=False)
class Chains:
    """Draws of θ, after warm-up."""

    theta: Array
    """Shape (chains, draws, d)."""
    sampler: str
    divergences: float = 0.0
    """The share of the steps that were divergent."""
    work: float = np.nan
    """A rough count of the arithmetic operations that the draws took, where that is known."""
    numbers: Array | None = None
    """Each chain's position in the user's posterior, whose empty chains are left out here."""


@dataclass(frozen=True, eq=False)
class Attempt:
    """The settings of one run of a sampler."""

    log_posterior: Tape
    x: Array
    """The data, as one flat vector."""
    n_draws: int
    """The length of each chain, after a warm-up of the same length."""
    acceptance: float
    """NUTS's target acceptance rate."""
    cores: int
    units: Array | float = 1.0
    """The scale of each entry of θ: one, or about the posterior's width where that is far from one."""


class Drawn(NamedTuple):
    """One draw from a posterior."""

    point: Any
    """θ; or, for a model with no density, its values by name."""
    details: dict[str, Any]
    """What a result says about the chains that the draw came from."""
    warnings: list[str]


class Sampler(Protocol):
    """A way to run chains on a log posterior."""

    @property
    def n_chains(self) -> int:
        """The number of chains that it usually runs."""

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        """Run one chain from each row of `starts`, of shape (chains, d)."""


def seed_from(rng: np.random.Generator) -> int:
    """Draw a seed that both Stan and PyMC accept."""
    return int(rng.integers(1, 1 << 31))


def log_posterior_tape(likelihood: Likelihood, x: Array) -> Tape:
    """Return the unnormalised log posterior given the data `x`, as a function of θ alone."""
    every_row = np.ones(likelihood.layout.n_rows, bool)
    return likelihood.log_posterior.bind(x=x, kept=every_row, prior_weight=1.0)


def values_of(tape: Tape, theta: Array) -> Array:
    """Evaluate a log density at points of shape (..., d). NaN becomes minus infinity."""
    points = theta.reshape(-1, theta.shape[-1])
    values = np.empty(len(points))
    for part in batches(len(points), tape.width):
        (values[part],) = tape(theta=points[part])
    return nan_to_impossible(values).reshape(theta.shape[:-1])
