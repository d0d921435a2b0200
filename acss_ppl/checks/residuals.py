"""The residuals of one response in several data sets, in each form that a statistic reads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.checks.response import CheckedResponse, ScoreComponent, standardise
from acss_ppl.model.residuals.angles import wrapped
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.residuals.pit_intervals import PitIntervals

Adjustment = Callable[[Array], Array]
"""It maps residuals of shape (data sets, n) to those that mending a fault would leave."""

_LARGEST_SINGLE = 1e14
"""The squares of any number of such residuals still add up in single precision."""
_LEAST_VARIANCE_OF_A_COUNT = 0.1
"""Else one rare count, where the fit expects none, outweighs all the other rows."""


class ResponseResiduals:
    """The residuals of one response. Each kind is worked out when it is first asked for.

    Arrays have shape (data sets, n). Those of the fit have one row where all the data sets share it.
    """

    def __init__(
        self, response: CheckedResponse, arrays: ResidualArrays, adjust: Adjustment | None = None
    ) -> None:
        self.response = response
        self.arrays = arrays
        self.x = arrays.x[:, response.span]
        self._adjust = adjust
        self._made: dict[object, Any] = {}
        self._unadjusted: ResponseResiduals | None = None

    def after(self, adjust: Adjustment) -> ResponseResiduals:
        """Return these with every kind of residual adjusted, as mending one fault would adjust it."""
        earlier = self._adjust or (lambda values: values)
        mended = ResponseResiduals(
            self.response, self.arrays, lambda values: adjust(earlier(values))
        )
        mended._unadjusted = self.unadjusted
        return mended

    @property
    def unadjusted(self) -> ResponseResiduals:
        """The residuals before any adjustment. They keep what depends only on the data and their fits."""
        return self._unadjusted or self

    def once(self, key: object, make: Callable[[], Any]) -> Any:
        """Return `make()`, which is called only the first time that this key is asked for."""
        # Before Python 3.12, cached_property would make all threads wait for one lock.
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _residuals(self, key: object, make: Callable[[], Array]) -> Array:
        """Return `make()` after any adjustment, in the response's precision, cached under `key`."""
        dtype = self.response.dtype
        adjust = self._adjust or (lambda values: values)
        largest = _LARGEST_SINGLE if dtype is np.float32 else np.inf
        return self.once(
            key, lambda: adjust(make()).clip(-largest, largest).astype(dtype, copy=False)
        )

    def _refitted_or(self, values: Array | None, shared: Array) -> Array:
        """Return this response's columns of the refits' `values`; if None, the `shared` fit as one row."""
        return shared[None] if values is None else values[:, self.response.span]

    @property
    def has_own_fits(self) -> bool:
        """Whether each data set was refitted."""
        return self.arrays.location is not None

    @property
    def fitted(self) -> Array:
        """The fitted means."""
        return self._refitted_or(self.arrays.location, self.response.fitted)

    @property
    def deviations(self) -> Array:
        """The data less their fitted values; for angles, the shorter way round the circle."""
        deviations = self.x - self.fitted
        return wrapped(deviations) if "circular" in self.response.family.traits else deviations

    @property
    def scale(self) -> Array:
        """The fitted standard deviations."""
        return self._refitted_or(self.arrays.scale, self.response.scale)

    @property
    def probabilities(self) -> Array:
        """The fitted chances of the categories, of shape (data sets, rows, categories)."""
        shared = self.response.family.probabilities
        assert shared is not None
        return self.arrays.probabilities.get(self.response.name, shared[None])

    def fitted_in(self, component: ScoreComponent) -> Array:
        """Return a component's fitted values; for a set of categories, its chance."""
        # The event is a zero, in data that have no categories. `zeros` has two axes only if it holds each
        # entry's chance; with one it holds totals, which are no use here.
        if component.categories == (0, 0) and self.response.family.probabilities is None:
            zeros = self.arrays.zeros.get(self.response.name)
            return component.fitted[None] if zeros is None or zeros.ndim == 1 else zeros
        if not self.has_own_fits:
            return component.fitted[None]
        if component.categories is None or self.response.family.probabilities is None:
            return self.fitted
        first, last = component.categories
        return self.unadjusted.once(
            ("fitted", component), lambda: self.probabilities[..., first : last + 1].sum(axis=-1)
        )

    def ranks_in(self, component: ScoreComponent) -> Array:
        """Return the ranks of a component's fitted values. Those that differ only by rounding tie."""
        fitted = self.fitted_in(component)
        # Only categories have fitted values of their own. All other components share one entry of the
        # cache.
        key = (
            component
            if component.categories and self.response.family.probabilities is not None
            else 0
        )
        return self.unadjusted.once(
            ("ranks", key),
            lambda: ranks_of(fitted.astype(np.float32) if self.has_own_fits else fitted),
        )

    @property
    def pit_intervals(self) -> PitIntervals | None:
        """The PIT intervals of discrete or censored data, on the normal scale; else None."""

        def make() -> PitIntervals | None:
            response = self.response
            arrays = self.arrays
            if arrays.high is None or not response.family.has_pit_intervals:
                return None
            low, high = (end[:, response.span] for end in (arrays.low, arrays.high))
            return PitIntervals(low.astype(response.dtype), high.astype(response.dtype))

        return self.unadjusted.once("jumps", make)

    @property
    def scores(self) -> Array:
        """Normal scores; of a discrete or censored value, the mean over its PIT interval."""
        intervals = self.pit_intervals
        return self._residuals(
            "scores",
            lambda: self.arrays.low[:, self.response.span] if intervals is None else intervals.mean,
        )

    @property
    def nodes(self) -> Array:
        """The scores as a sample of their distribution, of shape (data sets, n) or (data sets, 2n).

        A PIT interval gives two points, its mean ± its standard deviation, which keep both moments.
        """
        if (intervals := self.pit_intervals) is None:
            return self.scores
        return self.once(
            "nodes",
            lambda: np.hstack(
                [self.scores - intervals.deviation, self.scores + intervals.deviation]
            ),
        )

    @property
    def distribution(self) -> Array:
        """Each data set's distribution function of its scores, on the grid of `PitIntervals`."""
        assert self.pit_intervals is not None
        return self.pit_intervals.distribution(
            self.scores - self.pit_intervals.mean if self._adjust else 0.0
        )

    @property
    def pearson(self) -> Array:
        """Pearson's residuals, or the normal scores where there are none."""
        response = self.response
        if not response.has_pearson:
            return self.scores
        floor = np.sqrt(_LEAST_VARIANCE_OF_A_COUNT) * response.is_discrete
        scale = np.maximum(self.scale, floor)
        return self._residuals("pearson", lambda: (self.x - self.fitted) / scale)

    @property
    def standardised(self) -> Array:
        """The scores, with mean 0 and variance 1 in each data set."""
        return self.once("standardised", lambda: standardise(self.scores))

    @property
    def standardised_nodes(self) -> Array:
        """The `nodes`, likewise."""
        if self.pit_intervals is None:
            return self.standardised
        return self.once("standardised nodes", lambda: standardise(self.nodes))

    @property
    def squares(self) -> Array:
        """The squares of the standardised nodes."""
        return self.once("squares", lambda: np.square(self.standardised_nodes))

    @property
    def magnitudes(self) -> Array:
        """The scores' absolute values, whose mean is the same in every row."""
        if self.pit_intervals is None:
            return np.abs(self.standardised)
        # `hidden_size` is E|z| − |E z| within an interval, so the sum is E|z|.
        return np.abs(self.scores) + self.pit_intervals.hidden_size

    @property
    def sizes(self) -> Array:
        """The `magnitudes`, with mean 0 and variance 1 in each data set."""
        return self.once("sizes", lambda: standardise(self.magnitudes))

    def of(self, component: ScoreComponent) -> Array:
        """Return a component's residuals, which have a variance near 1."""
        if component.categories is not None:
            return self._residuals(
                component,
                lambda: (self.answers(component) - self.fitted_in(component)) / component.weights,
            )
        if self.response.family.kind == "multinomial":
            return self.once("tallies", lambda: standardise(self.pearson))
        return self.standardised

    def answers(self, component: ScoreComponent) -> Array:
        """Mark the values that lie in a component's categories."""
        assert component.categories is not None
        return (self.x >= component.categories[0]) & (self.x <= component.categories[1])

    @property
    def signals(self) -> list[Array]:
        """Standardised residuals to be summed over groups or neighbours: one array, or one a category."""
        components = self.response.components
        if components[0].categories is None:
            return [self.of(components[0])]
        return [standardise(self.of(component) * component.weights) for component in components]


def ranks_of(values: Array) -> Array:
    """Return ranks along the last axis, between -1 and 1. No far-out row can dominate them."""
    return 2 * stats.rankdata(values, axis=-1) / (values.shape[-1] + 1) - 1
