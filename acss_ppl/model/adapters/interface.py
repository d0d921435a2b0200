"""What a test needs of any model, whichever adapter read it."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.posterior.chains import SAMPLE_IT_YOURSELF, Drawn, RunOptions
from acss_ppl.model.posterior.named import NamedDraws
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.reading.placeholders import constant_response
from acss_ppl.model.reading.source import Source
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.structure import Structure

Values = dict[str, Array]
"""One posterior draw: each parameter's values by name, on its natural scale."""
MOST_SCORED = 100
"""The most entries of a score that are used. A regression on more would need more than 499 copies."""


@dataclass(frozen=True, eq=False)
class AtDraw:
    """A model with no density, at one posterior draw. Its functions take data sets of shape (m, n)."""

    simulate: Draw
    score: Callable[[Array], Array] | None = None
    """It returns ∇ log f, of shape (m, k), with the smallest parameters first. Entries may be NaN."""
    scored: tuple[str, ...] = ()
    """The name of the parameter in each column of the score, where that is known."""
    is_score_whole: bool = True
    """Whether the score covers all the continuous parameters."""
    innovations: Callable[[Array], Array] | None = None
    """For a linear series, it returns each value less what the earlier ones predict."""
    is_series: bool = False
    uses_summaries: bool = False
    """Whether the draws read summaries of the data, such as their mean. A copy's own summaries would
    give the parameters another meaning, so no score can be had."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class ReadModel(ABC):
    """A model with one data set, `observed`, which is flat and is described by `layout`."""

    layout: Layout
    observed: Array
    source: Source | None = None
    """Its PyMC model, if it has one."""
    hierarchy: Hierarchy | None = None
    """Its density and its latent variables, if it offers them."""
    posterior: Any = None
    """The posterior that the user passed, if any."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, run_options: RunOptions) -> Drawn:
        """Return one draw from the user's posterior, or else from one that is sampled now."""

    def with_data(self, x: Array) -> Self:
        """Return the same model with another flat data set."""
        other = copy.copy(self)
        other.observed = x
        return other


class Simulable(ReadModel):
    """A model that offers no density. Whether a variable is discrete is settled later, by its draws."""

    reason: str
    """Why it offers no density, as a clause that can follow "because"."""
    unjudged: tuple[str, ...] = ()
    """Variables that say nothing of whether the posterior converged."""

    @abstractmethod
    def draws(
        self, posterior: Any, rng: np.random.Generator, run_options: RunOptions
    ) -> NamedDraws:
        """Return the draws in the user's `posterior`, or with None, sample some."""

    @abstractmethod
    def at(self, values: Values) -> AtDraw:
        """Return the model's simulator at one posterior draw, and its score if it has one."""

    def definition(self) -> list[Any]:
        """Return what the user gave to define a model that has no PyMC `source`. Checkpoints hash it."""
        return []

    def structure(self) -> Structure:
        """Return what is known of the model's covariates and groups, which by default is nothing."""
        return Structure()

    def draw(self, rng: np.random.Generator, run_options: RunOptions) -> Drawn:
        """Return one posterior draw as values by name, with any warnings about convergence."""
        if cause := constant_response(self.layout.split(self.observed)):
            raise ModelError(cause)
        draws = self.draws(self.posterior, rng, run_options)
        values, position = draws.pick(rng)
        convergence = draws.convergence(self.unjudged)
        details = convergence.details(draws.sampler, position)
        return Drawn(values, details, convergence.warnings(SAMPLE_IT_YOURSELF))


def layout_of(
    data: Mapping[str, Array], dims: Mapping[str, Any] | None = None
) -> tuple[Layout, Array]:
    """Check arrays of data by name, and return their layout and their values as one flat vector."""
    blocks: list[Block] = []
    for name, values in data.items():
        if values.dtype.kind not in "biuf":
            raise ModelError(
                f"The observed {name!r} must hold numbers; give categories as whole codes."
            )
        if values.size == 0 or not np.isfinite(values).all():
            raise ModelError(f"The observed {name!r} is empty, or has infinite or missing values.")
        start = sum(block.size for block in blocks)
        blocks.append(Block(name, values.shape, start, dims=tuple((dims or {}).get(name, ()))))
    return Layout(tuple(blocks)), np.concatenate([v.ravel() for v in data.values()]).astype(float)


def smallest_first(sizes: Mapping[str, int]) -> list[str]:
    """Return the names of the smallest variables, in order of size, as far as `MOST_SCORED` entries."""
    names = sorted(sizes, key=sizes.__getitem__)
    totals = np.cumsum([sizes[name] for name in names])
    return [name for name, total in zip(names, totals, strict=True) if total <= MOST_SCORED]
