"""What a statistic may use besides the data: the fit, and the user's covariates, groups and order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.arrays import Array
from acss_ppl.likelihood.layout import Layout
from acss_ppl.likelihood.marginals import Marginals


@dataclass(frozen=True)
class Given:
    """The columns that a user passed beside the model, as they came."""

    covariates: Any = None
    groups: Any = None
    order: Any = None
    locations: Any = None


@dataclass(frozen=True)
class Context:
    layout: Layout
    marginals: Marginals
    model_covariates: Array
    covariates: Array | None = None
    groups: Array | None = None
    order: Array | None = None

    def given(self, given: Given) -> Context:
        covariates, groups, order = given.covariates, given.groups, given.order
        if covariates is not None:
            columns = (
                dict(covariates) if isinstance(covariates, Mapping) else np.asarray(covariates)
            )
            frame = pd.get_dummies(pd.DataFrame(columns).infer_objects(), drop_first=True)
            covariates = self._for_entries("covariates", frame.to_numpy(float))
        if groups is not None:
            groups = pd.factorize(self._for_entries("groups", np.ravel(groups)))[0]
        if order is not None:
            order = np.argsort(self._for_entries("order", np.ravel(order)), kind="stable")
        return replace(self, covariates=covariates, groups=groups, order=order)

    def _for_entries(self, name: str, values: Array) -> Array:
        """One value for each entry of each tested variable, from one for each of its rows."""
        parts = []
        for block in self.layout.blocks:
            own = values
            if block.missing and len(values) == block.size + len(block.missing):
                own = np.delete(values, block.missing, axis=0)
            if len(own) not in (block.size, *block.shape[:1]):
                raise ValueError(
                    f"{name} has {len(values)} rows, but {block.name!r} has shape {block.shape}."
                )
            parts.append(own.repeat(block.size // len(own), axis=0))
        entries = np.concatenate(parts)
        if pd.isna(entries).any() or (entries.dtype.kind == "f" and np.isinf(entries).any()):
            raise ValueError(f"{name} has missing or infinite values.")
        return entries


class Evidence:
    """A stack of data sets, one a row, as the built-in statistics see them."""

    def __init__(
        self, context: Context, x: Array, span: slice = slice(None), whole: Evidence | None = None
    ) -> None:
        self._context, self._whole, self._span = context, whole, span
        self.x, self.fitted = x[:, span], context.marginals.mean[span]
        self.groups = None if context.groups is None else context.groups[span]

    def part(self, span: slice) -> Evidence:
        """One variable of several."""
        return Evidence(self._context, self.x, span, self)

    @cached_property
    def pearson(self) -> Array:
        return (self.x - self.fitted) / self._context.marginals.scale[self._span]

    @cached_property
    def scores(self) -> Array:
        return (
            self._context.marginals.normal_scores(self.x)
            if self._whole is None
            else self._whole.scores[:, self._span]
        )

    @cached_property
    def standardised(self) -> Array:
        centred = self.scores - self.scores.mean(axis=1, keepdims=True)
        return centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-300)

    @property
    def order(self) -> Array | None:
        order, places = self._context.order, np.arange(self._context.layout.size)[self._span]
        return None if order is None else order[np.isin(order, places)] - places[0]

    @property
    def model_covariates(self) -> Array:
        return self._context.model_covariates[self._span]

    @property
    def covariates(self) -> Array:
        """The user's, or else the model's own."""
        given = self._context.covariates
        return self.model_covariates if given is None else given[self._span]
