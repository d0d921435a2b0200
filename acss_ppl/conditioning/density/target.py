"""What a sampler needs of a conditional distribution. Data sets are the rows of an array `x`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array, stream
from acss_ppl.checks.context import Context
from acss_ppl.checks.reference_set import Piece, ReferenceSet, pieces_of
from acss_ppl.engine.tape.stan import PrintedProgram
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.refit.residuals import FittedModel, OwnFit
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.residuals.marginals import Marginals, simulated_marginals
from acss_ppl.model.rounding.rounding import Rounding
from acss_ppl.model.structure.structure import Structure
from acss_ppl.sensitivity.conflict import PriorConflict

_MOST_REFERENCE_NUMBERS = 1_500_000


def n_references(layout: Layout) -> int:
    return int(np.clip(_MOST_REFERENCE_NUMBERS // layout.size, 32, 200))


class Target(ABC):
    exact: Draw | None = None
    """Independent draws, where they can be had."""
    fitted_columns: Array | None = None
    """What the mean was regressed on, where that is known."""
    likelihood: Likelihood | None = None
    """The model whose data the copies are, where there is one."""
    is_restricted = False
    """Whether the estimator confines the rows, as trimming does."""
    exact_sampler = "exact"
    """What a result names as its sampler, if the copies are independent draws."""
    draws_in_threads = False
    draws_in_a_loop = False
    """Then a batch of draws costs little more than one."""
    """Whether several threads may make those at once."""
    default_chain: tuple[str, Any] | None = None
    """The default sampler's name and its tuned path, if the pilot has been run in advance."""
    knows_the_fitted_model = True
    """If not, `simulate` gives only rough draws of the target itself."""

    def __init__(self, layout: Layout, observed: Array, rng: np.random.Generator) -> None:
        self.layout, self.observed = layout, observed
        self.unrounded = observed
        """The data set that the copies are exchangeable with, before any rounding. Chains start here."""
        self.rounding: Rounding | None = None
        self.moving = np.ones(layout.size, bool)
        self.warnings: list[str] = []
        self.prior_conflicts: list[PriorConflict] = []
        self.details: dict[str, Any] = {}
        self._seed = int(rng.integers(1 << 62))

    def record_as(self, recorded: Array, rounding: Rounding) -> None:
        """Declare that the data were recorded with this rounding, so that copies must be too."""
        self.unrounded = np.where(self.moving, self.observed, recorded)
        self.observed = recorded
        self.rounding = rounding
        vars(self).pop("ensemble", None)

    def as_recorded(self, x: Array, rng: np.random.Generator) -> Array:
        """Round data sets as the observed one was, if it was."""
        return x if self.rounding is None else self.rounding(x, rng)

    @property
    def factored(self) -> Any:
        """Itself, if it is a `FittedDensity`: a model's likelihood times factors. Else None."""
        return None

    @cached_property
    def structure(self) -> Structure:
        return Structure()

    @cached_property
    def ensemble(self) -> ReferenceSet:
        """As yet with no copies."""
        return ReferenceSet(
            cache(lambda: Context.of(self.layout, self.marginals, self.structure, self.observed)),
            pieces_of(self.refitted, self.observed[None]),
            cache(self.not_refitted),
            refitted=self.refitted,
            at_the_fit=self.at_the_fit,
            own_fit=cache(self.own_fit),
        )

    def level_copies(self, n_copies: int, seed: int) -> ReferenceSet | None:
        """Copies for the rows of latent levels, where the data's own copies cannot serve."""
        return None

    def independent(self, rng: np.random.Generator, count: int) -> tuple[Array, ...]:
        """Exact draws; and then each one's θ, if each has its own."""
        assert self.exact is not None
        return (self.exact(rng, count),)

    def at_the_fit(self, x: Array) -> ResidualArrays:
        return self.marginals.stack(x)

    def not_refitted(self) -> list[Piece]:
        return pieces_of(self.at_the_fit, self.reference)

    @property
    def fitted_model(self) -> FittedModel | None:
        """What a report needs to judge the estimates, where there is a density."""
        return None

    def strays(self, copies: Array) -> list[str]:
        """Signs in these copies that the density is not that of the model's own draws."""
        return []

    def refitted(self, x: Array) -> ResidualArrays:
        """Each data set's residuals: at its own fit, where a model gives one."""
        return self.marginals.stack(x)

    def own_fit(self) -> OwnFit:
        return OwnFit(self.marginals.mean, self.marginals.stack(self.observed[None]))

    def require_a_density(self) -> None:  # noqa: B027
        """Raise if no chain can follow it."""

    def private_rng(self, purpose: str) -> np.random.Generator:
        """Randomness that belongs to the fit, whatever is asked of it and in whatever order."""
        return stream(self._seed, purpose)

    @abstractmethod
    def logp(self, x: Array) -> Array:
        """The unnormalised log density, without the test that the solver returns to θ̂."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Draws from the fitted model, conditional on nothing."""

    @abstractmethod
    def emit(self) -> pm.Model: ...

    def to_stan(self) -> PrintedProgram:
        raise ValueError("This conditional distribution is drawn directly and has no Stan program.")

    def linear(self, weights: Array) -> Any:
        """The SciPy distribution of weightsᵀx, if it is known."""
        return None

    def doubts(self, weights: Array) -> list[str]:
        """Reasons not to trust a test of weightsᵀx."""
        return []

    def guide_logp(self, x: Array) -> Array:
        """The factors that a kernel follows."""
        return self.logp(x)

    def deferred_logp(self, x: Array) -> Array:
        """The rest of `logp`, applied after each round of a kernel as one accept-or-stay step."""
        return np.zeros(len(x))

    def solver_returns(self, x: Array) -> Array:
        return np.ones(len(x), bool)

    def starts(self, count: int) -> Array:
        """Where a pilot may start: possible data sets that owe nothing to the observed one."""
        return self.reference[:count]

    @cached_property
    def reference(self) -> Array:
        return self.simulate(self.private_rng("reference"), n_references(self.layout))

    @cached_property
    def marginals(self) -> Marginals:
        return simulated_marginals(self.reference)
