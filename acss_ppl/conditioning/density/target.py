"""What a sampler needs of a conditional distribution. Data sets are the rows of `x`, of shape (m, n)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array, stream
from acss_ppl.checks.context import Context
from acss_ppl.checks.reference_set import Batch, ReferenceSet, batches_of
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
"""So many values are simulated for the reference draws, within the next two limits on the data sets."""
_MIN_REFERENCES = 32
_MAX_REFERENCES = 200


def n_references(layout: Layout) -> int:
    """Return how many reference data sets to simulate, which is fewer for larger data."""
    return int(np.clip(_MOST_REFERENCE_NUMBERS // layout.size, _MIN_REFERENCES, _MAX_REFERENCES))


class Target(ABC):
    """The distribution of the copies of one data set.

    A subclass gives `logp`, `simulate` and `emit`. The other members have defaults that suit a
    distribution with no model behind it.

    Attributes
    ----------
    observed
        The data, of shape (n,).
    moving
        Marks the entries in which copies may differ from the data, of shape (n,).
    rounding
        How the data were rounded when they were recorded, if they were.
    warnings, prior_conflicts, details
        What a result should say about the fit.
    """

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
    """Whether several threads may make independent draws at once."""
    draws_in_a_loop = False
    """Whether a draw loops over the rows, so that a batch of draws costs little more than one."""
    default_chain: tuple[str, Any] | None = None
    """The default sampler's name and its tuned path, if the pilot has been run in advance."""
    knows_the_fitted_model = True
    """If not, `simulate` gives only rough draws of the target itself."""
    prior_losses: dict[str, float] | None = None
    """By variable, the log-likelihood that its prior costs, where the search for conflicts found that."""

    def __init__(self, layout: Layout, observed: Array, rng: np.random.Generator) -> None:
        self.layout = layout
        self.observed = observed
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
        vars(self).pop("reference_set", None)  # If cached, it holds the data as they were.

    def as_recorded(self, x: Array, rng: np.random.Generator) -> Array:
        """Round data sets as the observed one was, if it was."""
        return x if self.rounding is None else self.rounding(x, rng)

    @property
    def factored(self) -> Any:
        """This target if it is a `FittedDensity`, a model's likelihood times factors; else None."""
        return None

    @cached_property
    def structure(self) -> Structure:
        """What is known of the model's covariates and groups."""
        return Structure()

    @cached_property
    def reference_set(self) -> ReferenceSet:
        """The reference set that statistics are measured on. As yet it holds the data and no copies."""
        return ReferenceSet(
            cache(lambda: Context.of(self.layout, self.marginals, self.structure, self.observed)),
            batches_of(self.refitted, self.observed[None]),
            cache(self.not_refitted),
            refitted=self.refitted,
            at_the_fit=self.at_the_fit,
            own_fit=cache(self.own_fit),
        )

    def latent_copies(self, n_copies: int, seed: int) -> ReferenceSet | None:
        """Return copies for the checks of latent variables, or None if the data's own copies serve."""
        return None

    def independent(self, rng: np.random.Generator, count: int) -> tuple[Array, ...]:
        """Return a tuple of `count` exact draws; and then of each one's θ, if each has its own."""
        assert self.exact is not None
        return (self.exact(rng, count),)

    def at_the_fit(self, x: Array) -> ResidualArrays:
        """Return the data sets' residuals at the one fit that they share, with no refit."""
        return self.marginals.residual_arrays(x)

    def not_refitted(self) -> list[Batch]:
        """Return the residuals of the reference draws at the fit, in batches."""
        return batches_of(self.at_the_fit, self.reference)

    @property
    def fitted_model(self) -> FittedModel | None:
        """What a report needs to judge the estimates, where there is a density."""
        return None

    def strays(self, copies: Array) -> list[str]:
        """Return any signs in these copies that the density is not that of the model's own draws."""
        return []

    def refitted(self, x: Array) -> ResidualArrays:
        """Return each data set's residuals: at its own refit, where a model gives one."""
        return self.marginals.residual_arrays(x)

    def own_fit(self) -> OwnFit:
        """Return the observed data's fitted means and residuals, for plots and wording."""
        return OwnFit(self.marginals.mean, self.marginals.residual_arrays(self.observed[None]))

    def require_a_density(self) -> None:  # noqa: B027
        """Raise if there is no density for a chain to follow."""

    def private_rng(self, purpose: str) -> np.random.Generator:
        """Return a generator for one purpose. It belongs to the fit, whatever is asked and in any order."""
        return stream(self._seed, purpose)

    @abstractmethod
    def logp(self, x: Array) -> Array:
        """Return the unnormalised log density, of shape (m,), without the test in `solver_returns`."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` draws from the fitted model, conditional on nothing."""

    @abstractmethod
    def emit(self) -> pm.Model:
        """Return the distribution as a PyMC model whose variables are the data."""

    def to_stan(self) -> PrintedProgram:
        """Return the distribution as a Stan program, or raise a `ValueError` if it has none."""
        raise ValueError("This conditional distribution is drawn directly and has no Stan program.")

    def linear(self, weights: Array) -> Any:
        """Return the SciPy distribution of weightsᵀx, or None if it is not known."""
        return None

    def doubts(self, weights: Array) -> list[str]:
        """Return the reasons not to trust a test of weightsᵀx."""
        return []

    def guide_logp(self, x: Array) -> Array:
        """Return the part of `logp` that a kernel follows."""
        return self.logp(x)

    def deferred_logp(self, x: Array) -> Array:
        """Return the rest of `logp`, which is applied after each round as one accept-or-stay step."""
        return np.zeros(len(x))

    def solver_returns(self, x: Array) -> Array:
        """Mark the data sets on which the estimator, run afresh, returns the same fit."""
        return np.ones(len(x), bool)

    def starts(self, count: int) -> Array:
        """Return where a pilot may start: possible data sets that owe nothing to the observed one."""
        return self.reference[:count]

    @cached_property
    def reference(self) -> Array:
        """Draws from the fitted model, for tuning, the guards and the marginals. They are no copies."""
        return self.simulate(self.private_rng("reference"), n_references(self.layout))

    @cached_property
    def marginals(self) -> Marginals:
        """Each entry's distribution under the fitted model, estimated from `reference`."""
        return simulated_marginals(self.reference)
