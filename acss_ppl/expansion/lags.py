"""More lags for an observed `pm.AR`, whose mean is μₜ = c + Σⱼ ρⱼ yₜ₋ⱼ.

The term `lag(k)` adds bₖ (yₜ₋ₖ − yₜ₋₁), as in the Dickey-Fuller form. So the coefficients of all lags
still sum to Σⱼ ρⱼ: the series keeps its long-run mean, and a prior that holds ρ inside (−1, 1) does
not rule out a first lag above one. The values that come too early to have all the new lags keep the
user's own distribution. So with every bₖ at zero the density is exactly the old one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV

from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import read_by
from acss_ppl.expansion.copying import ModelCopy
from acss_ppl.expansion.formulas import parse_formula
from acss_ppl.expansion.redeclaring import declared_anew, new_parameter
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import LAG, Term
from acss_ppl.model.design.variables import unused_name
from acss_ppl.model.families import MEAN
from acss_ppl.model.reading.declaration import tested_variables
from acss_ppl.model.reading.source import ExpandedModel, Source
from acss_ppl.model.structure.hierarchy import Hierarchy

_PRIOR_SD = 0.5
"""For a new lag's coefficient. A stationary series has its last one inside (−1, 1)."""


@dataclass(frozen=True, eq=False)
class Autoregression:
    """An observed `pm.AR`: one series, or several along the last axis."""

    hierarchy: Hierarchy
    rv: Graph
    length: int
    """The number of values in each series."""

    @property
    def source(self) -> Source:
        """The model that declares it."""
        return self.hierarchy.likelihood.source

    @property
    def parameters(self) -> set[str]:
        """The names of the free variables in its coefficients and its scale."""
        free = self.source.model.free_RVs
        return {v.name for v in read_by(self.rv.owner.inputs[:2], free) if v in free}

    @property
    def order(self) -> int:
        """Its longest lag."""
        return int(self.rv.owner.op.ar_order)

    @property
    def _what_it_can_gain(self) -> str:
        """The advice that an error gives when anything but a lag is asked for."""
        return (
            f"{self.rv.name!r} is a pm.AR, which can gain only more lags, as in "
            f"'mean ~ lag({self.order + 1})'. For a series with covariates or another family, declare "
            "a regression, and give it autoregressive errors by 'mean ~ ar(t)'."
        )

    def terms_in(self, formula: str) -> list[Term]:
        """Parse a formula, which can name no variable."""
        try:
            return parse_formula(formula, {}, {self.rv.name: MEAN})
        except ValueError as error:
            problem = str(error).partition(" The variables are")[0]
            raise ValueError(f"{problem} {self._what_it_can_gain}") from None

    def new_lags(self, expansion: Expansion) -> list[int]:
        """Return the lags that an expansion adds. Raise `ValueError` if it asks for anything else."""
        terms = expansion.terms
        are_lags = all(t.function == LAG and t.parameter == MEAN and not t.group for t in terms)
        if expansion.family or expansion.link or not (terms and are_lags):
            raise ValueError(self._what_it_can_gain)
        lags = sorted({int(term.components[0].number) for term in terms})
        if lags[-1] >= self.length:
            raise ValueError(
                f"{self.rv.name!r} has {self.length} values, too few for lag({lags[-1]})."
            )
        if present := [lag for lag in lags if self._has(lag)]:
            raise ValueError(f"{self.rv.name!r} has lag({present[0]}) already.")
        return lags

    def _has(self, lag: int) -> bool:
        """Tell whether a lag's coefficient is free, or fixed at anything but zero."""
        op = self.rv.owner.op
        if lag > op.ar_order:
            return False
        theta = self.hierarchy.likelihood.loss().generic_points[0]
        (rho,) = self.hierarchy.of_theta([self.rv.owner.inputs[0]])(theta=theta)
        rho = np.broadcast_to(rho, (*rho.shape[:-1], op.constant_term + op.ar_order))
        return bool(rho[..., op.constant_term + lag - 1].any())

    def with_lags(self, expansion: Expansion, priors: Mapping[str, Any]) -> ExpandedModel:
        """Return a copy of the model in which the series has these further lags."""
        lags = self.new_lags(expansion)
        return declared_anew(self.source, self.rv, lambda c: self._declare(c, lags, priors), priors)

    def _declare(self, copy: ModelCopy, lags: Sequence[int], priors: Mapping[str, Any]) -> Graph:
        """Declare each new lag's coefficient bₖ in the copy, and then the series with those lags."""
        op = self.rv.owner.op
        rho, sigma, start, n_steps = map(copy, self.rv.owner.inputs[:4])
        # The coefficients are any constant, and then the lags from 1 up.
        first_lag = int(op.constant_term)
        n_more = max(lags[-1] - op.ar_order, 0)
        old_coefficients = pt.broadcast_to(rho, (*rho.shape[:-1], first_lag + op.ar_order))
        coefficients = pt.concatenate(
            [old_coefficients, pt.zeros((*rho.shape[:-1], n_more))], axis=-1
        )
        positions = np.eye(first_lag + op.ar_order + n_more)
        for lag in lags:
            name = unused_name(f"b_lag_{lag}", copy.old.named_vars)
            coefficient = new_parameter(copy, name, pm.Normal.dist(0, _PRIOR_SD), priors)
            coefficients += coefficient * (positions[first_lag + lag - 1] - positions[first_lag])
        options = {"sigma": sigma, "constant": op.constant_term}
        if n_more:
            start = pm.AR.dist(rho, init_dist=start, steps=n_more, ar_order=op.ar_order, **options)
        series = pm.AR.dist(
            coefficients,
            init_dist=start,
            steps=n_steps - n_more,
            ar_order=op.ar_order + n_more,
            size=tuple(copy(self.rv.owner.inputs[2]).shape)[:-1],
            **options,
        )
        name = self.rv.name
        observed = copy.observations_of(self.rv)
        return copy.model.register_rv(series, name, observed=observed, dims=copy.dims_of(name))


def autoregressions_of(hierarchy: Hierarchy) -> dict[str, Autoregression]:
    """Return the tested variables that are a `pm.AR`, by name."""
    likelihood = hierarchy.likelihood
    layout = likelihood.layout
    rvs = tested_variables(likelihood.source.model, layout.names)
    return {
        block.name: Autoregression(hierarchy, rv, block.shape[-1])
        for block, rv in zip(layout.blocks, rvs, strict=True)
        if isinstance(rv.owner.op, AutoRegressiveRV)
    }
