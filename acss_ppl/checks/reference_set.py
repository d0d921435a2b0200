"""The data and data sets that are exchangeable with them, as the built-in statistics see them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.checks.context import Context
from acss_ppl.model.refit.residuals import OwnFit
from acss_ppl.model.residuals.arrays import ResidualArrays

_NUMBERS_A_BATCH = 1 << 18
"""Small enough to stay in the processor's last cache, and to share out among cores."""


class Batch:
    """A batch of data sets. Calling it works out their residuals, and keeps them if asked to."""

    def __init__(self, count: int, make: Callable[[], ResidualArrays]) -> None:
        self.count = count
        self._make = make
        self._made: ResidualArrays | None = None
        self._summary: Array | None = None

    def __call__(self, keep: bool = False) -> ResidualArrays:
        arrays = self._make() if self._made is None else self._made
        self._summary = np.zeros((len(arrays), 0)) if arrays.summary is None else arrays.summary
        if keep:
            self._made = arrays
        return arrays

    @property
    def summary(self) -> Array:
        """Each data set's estimates, as in `ResidualArrays`, or else no columns."""
        if self._summary is None:
            self()
        assert self._summary is not None
        return self._summary


def batches_of(arrays_of: Callable[..., ResidualArrays], x: Array, *beside: Array) -> list[Batch]:
    """Cut the data sets `x` into batches, and the arrays `beside` them likewise."""
    return [
        Batch(
            part.stop - part.start, partial(arrays_of, *(values[part] for values in (x, *beside)))
        )
        for part in batches(len(x), x.shape[1], _NUMBERS_A_BATCH)
    ]


def cut(arrays: ResidualArrays) -> list[Batch]:
    """Cut saved residuals into the batches in which they were made."""
    parts = batches(len(arrays), arrays.x.shape[1], _NUMBERS_A_BATCH)
    return [Batch(part.stop - part.start, partial(arrays.__getitem__, part)) for part in parts]


def batches_in(arrays: ResidualArrays) -> list[Batch]:
    """Return a batch of the data alone, and then the batches of the copies."""
    return cut(arrays[:1]) + cut(arrays[1:])


@dataclass(frozen=True, eq=False)
class ReferenceSet:
    """The data and their copies in batches, with the means to refit further ones."""

    context: Callable[[], Context]
    batches: Sequence[Batch]
    """The data alone, then the copies."""
    plain: Callable[[], Sequence[Batch]] | None = None
    """Draws from the fitted model that were not refitted. They show what the fit absorbs."""
    has_data: bool = True
    """If not, it holds latent variables only."""
    is_plain: bool = False
    """Whether the copies are plain draws from the model, conditioned on no score. A user's statistic must
    then be regressed on the estimates too."""
    refitted: Callable[..., ResidualArrays] | None = None
    """Refits further copies, and gives their residuals. It and the next two need the model, so they are
    None once a file is read."""
    at_the_fit: Callable[[Array], ResidualArrays] | None = None
    """Gives the residuals of data sets at the shared fit, with no refit."""
    own_fit: Callable[[], OwnFit] | None = None
    """Gives the data's own best fit."""

    def batches_for(self, x: Array, *starts: Array) -> list[Batch]:
        """Return batches of further copies. `starts` has each copy's own θ, if it has one."""
        assert self.refitted is not None
        return batches_of(self.refitted, x, *starts)

    def with_copies(self, x: Array, *starts: Array) -> ReferenceSet:
        """Return the data with these copies, in place of any others."""
        return replace(self, batches=[self.batches[0], *self.batches_for(x, *starts)])
