"""Chains of posterior draws, and what every sampler of them takes."""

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
class Effort:
    """How work may be done. It changes no result."""

    progressbar: bool = False
    cores: int | None = 1


@dataclass(frozen=True, eq=False)
class Chains:
    theta: Array
    """Of shape (chains, draws, d)."""
    sampler: str
    divergences: float = 0.0
    """As a share of the draws."""
    work: float = np.nan
    """A rough count of the arithmetic that they took, where that is known."""
    numbers: Array | None = None
    """Of the chains in the user's posterior, some of which may be empty."""


@dataclass(frozen=True, eq=False)
class Attempt:
    """One run of a sampler on the likelihood that was read."""

    log_posterior: Tape
    x: Array
    n_draws: int
    """Of each chain, after as many of warm-up."""
    acceptance: float
    """NUTS's target."""
    cores: int
    units: Array | float = 1.0
    """Of each entry of θ: one, or about the posterior's width where that is far from one."""


class Drawn(NamedTuple):
    point: Any
    """θ; or, for a model with no density, its values by name."""
    details: dict[str, Any]
    """Of the chains that it came from."""
    warnings: list[str]


class Sampler(Protocol):
    @property
    def n_chains(self) -> int: ...

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        """A chain from each row of `starts`."""


def seed_from(rng: np.random.Generator) -> int:
    return int(rng.integers(1, 1 << 31))


def log_posterior_tape(likelihood: Likelihood, x: Array) -> Tape:
    """A function of θ alone, on the unconstrained scale."""
    every_row = np.ones(likelihood.layout.n_rows, bool)
    return likelihood.log_posterior.bind(x=x, kept=every_row, prior_weight=1.0)


def values_of(tape: Tape, theta: Array) -> Array:
    flat = theta.reshape(-1, theta.shape[-1])
    out = np.empty(len(flat))
    for part in batches(len(flat), tape.width):
        (out[part],) = tape(theta=flat[part])
    return nan_to_impossible(out).reshape(theta.shape[:-1])
