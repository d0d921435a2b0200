"""What a test needs of any model, whichever door it came through."""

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
MOST_SCORED = 100
"""Entries of a score. A regression on more would need more than 499 copies."""


@dataclass(frozen=True, eq=False)
class AtDraw:
    """A model at one draw. Data sets are flat, one a row."""

    simulate: Draw
    score: Callable[[Array], Array] | None = None
    """Of the parameters with the fewest entries first. It may be NaN where it cannot be had."""
    scored: tuple[str, ...] = ()
    """The parameter of each column."""
    is_score_whole: bool = True
    innovations: Callable[[Array], Array] | None = None
    """Of a series: each value less what the earlier ones predict."""
    is_series: bool = False
    uses_summaries: bool = False
    """Of the data. A copy's own would give the draw another meaning, so no score can be had."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class ReadModel(ABC):
    """A model with one data set."""

    layout: Layout
    observed: Array
    source: Source | None = None
    """Its PyMC model, if it has one."""
    hierarchy: Hierarchy | None = None
    """Its density and its latent levels, if it offers them."""
    posterior: Any = None
    """The user's."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, effort: RunOptions) -> Drawn:
        """From the user's posterior, or else from one of our own."""

    def with_data(self, x: Array) -> Self:
        other = copy.copy(self)
        other.observed = x
        return other


class Simulable(ReadModel):
    """One that offers no density. Whether a variable is discrete is settled later, by its draws."""

    reason: str
    """Why it offers none."""
    unjudged: tuple[str, ...] = ()
    """Variables that say nothing of whether the posterior converged."""

    @abstractmethod
    def draws(self, posterior: Any, rng: np.random.Generator, effort: RunOptions) -> NamedDraws: ...

    @abstractmethod
    def at(self, values: Values) -> AtDraw: ...

    def definition(self) -> list[Any]:
        """Return what the user gave to define a model that has no PyMC `source`. Checkpoints hash it."""
        return []

    def structure(self) -> Structure:
        return Structure()

    def draw(self, rng: np.random.Generator, effort: RunOptions) -> Drawn:
        if cause := constant_response(self.layout.split(self.observed)):
            raise ModelError(cause)
        draws = self.draws(self.posterior, rng, effort)
        (values, place), convergence = draws.pick(rng), draws.convergence(self.unjudged)
        details = convergence.details(draws.sampler, place)
        return Drawn(values, details, convergence.warnings(SAMPLE_IT_YOURSELF))


def layout_of(
    data: Mapping[str, Array], dims: Mapping[str, Any] | None = None
) -> tuple[Layout, Array]:
    """With the data as one flat vector."""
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
    """The variables whose scores are worth having."""
    names = sorted(sizes, key=sizes.__getitem__)
    totals = np.cumsum([sizes[name] for name in names])
    return [name for name, total in zip(names, totals, strict=True) if total <= MOST_SCORED]
