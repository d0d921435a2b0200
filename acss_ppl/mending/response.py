"""One observed variable that can be widened, with the columns that might widen it."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from acss_ppl.base.arrays import Array
from acss_ppl.checks.context import Context
from acss_ppl.checks.given import Given, Grouping, are_one_grouping, read_given
from acss_ppl.checks.response import factor_name, varies
from acss_ppl.checks.timeline import Timeline
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import array_of
from acss_ppl.mending.families import FAMILIES
from acss_ppl.mending.formulas import Formula, Identifiers, named, rounded
from acss_ppl.mending.law import Law, read_law
from acss_ppl.model.adapters.dispatch import WithDensity
from acss_ppl.model.guards.derived import is_line_in
from acss_ppl.model.reading.declaration import tested_variables
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.structure.covariates import covariates_in

_MOST_COVARIATES = 50


@dataclass(frozen=True, eq=False)
class Covariate:
    label: str
    """As the report names it."""
    name: str
    """As the code does."""
    values: Array
    """One for each observed entry. For a factor, its codes."""
    levels: tuple[str, ...] = ()
    is_fitted: bool = False
    """Whether the mean has it already: as a line, as a factor, or as a latent level's groups."""
    is_grouping: bool = False
    has_a_basis: bool = False

    @property
    def formula(self) -> Formula:
        return named(self.name)

    @property
    def centred(self) -> Formula:
        return self.formula - rounded(self.values.mean(), self.values.std())

    @cached_property
    def n_values(self) -> int:
        return np.unique(self.values).size


class Response:
    def __init__(
        self,
        model: WithDensity,
        context: Context,
        block: Block,
        rv: Graph,
        law: Law,
        names: Identifiers,
        given: Given,
    ) -> None:
        self.block, self.rv, self.law, self.names = block, rv, law, names
        self.subject = subject = context.subjects[block.name]
        self.y = model.observed[block.span]
        self.shape = (block.size + len(block.missing),) if block.missing else block.shape
        self.scope: dict[str, Array] = {}
        """The columns by name, in the response's shape. They have values where it has none, too."""
        self.labels: dict[str, str] = {}
        """What each is, in words."""
        self.guessed: set[str] = set()
        """Those whose values in the rows with no response are not known."""
        self._freed: dict[Covariate, Covariate] = {}
        self.own_names = set(model.source.model.named_vars)
        self._own = {v.name: array_of(v) for v in model.source.model.data_vars}
        self._complete = _complete_columns(model, block, given) if block.missing else {}
        in_factors = {
            k for term in subject.terms for k in term if len(term) > 1 and factor_name(list(term))
        }
        self.numbers = [
            self.add(
                label,
                values,
                is_fitted=subject.is_fitted(label),
                has_a_basis=subject.has_a_basis_of(label),
            )
            for label, values in list(
                (_own_columns(context, block) | subject.varying_covariates).items()
            )[:_MOST_COVARIATES]
            if label not in in_factors and varies(values)
        ]
        self.factors = [
            self._factor(
                each, subject.is_fitted(next(k for k in in_factors if k.startswith(each.name)))
            )
            for each in subject.factors
        ]
        self.factors += [
            self._factor(each, each.is_modelled or self._is_spanned(each.codes), is_grouping=True)
            for each in subject.groupings
            if each.codes.min() >= 0
            and not any(are_one_grouping(each.codes, f.values) for f in self.factors)
        ]
        self.time = None
        if subject.times is not None and subject.family.time_axis is None:
            same = (c for c in self.numbers if np.array_equal(c.values, subject.times))
            self.time = next(same, None) or self.add(
                subject.time_name, 1.0 * subject.times, f"{subject.time_name} step"
            )
            self.labels[self.time.name] = f"each row's step in {subject.time_name!r}, from 0"

    def _is_spanned(self, codes: Array) -> bool:
        known, count = self.subject.known, codes.max() + 1
        if count > known.shape[1] + 1:
            return False
        design, indicators = np.column_stack([np.ones(codes.size), known]), np.eye(count)[codes]
        return bool(
            np.allclose(design @ np.linalg.lstsq(design, indicators)[0], indicators, atol=1e-6)
        )

    def _factor(self, grouping: Grouping, is_fitted: bool, is_grouping: bool = False) -> Covariate:
        used, codes = np.unique(grouping.codes, return_inverse=True)
        levels = tuple(grouping.labels[k] for k in used)
        return self.add(
            grouping.name,
            codes,
            f"{grouping.name} index",
            levels=levels,
            is_fitted=is_fitted,
            is_grouping=is_grouping,
        )

    def add(self, label: str, values: Array, wanted: str = "", **traits: Any) -> Covariate:
        """Enters a column, under the name of the model's pm.Data if one holds it."""
        whole, is_known = values, not self.block.missing
        if self.block.missing:
            is_known = label in self._complete and values.dtype.kind == "f"
            fill = 0 if values.dtype.kind != "f" else values.mean()
            whole = self._complete[label].copy() if is_known else np.full(self.shape, fill)
            whole[np.delete(np.arange(whole.size), self.block.missing)] = values
        whole = whole.reshape(self.shape)
        alike = [
            k for k, own in self._own.items() if own is not None and np.array_equal(own, whole)
        ]
        coefficient = re.fullmatch("the column that (.*) multiplies", label)
        wanted = wanted or (f"x_{coefficient[1]}" if coefficient else label)
        name = self.names.new(alike[0] if alike else wanted, may_be=alike)
        self.scope[name] = whole
        self.labels[name] = (
            f"each row's level of {label!r}, from 0" if traits.get("levels") else repr(label)
        )
        if not is_known:
            self.guessed.add(name)
        return Covariate(label, name, values, **traits)

    def as_factor(self, x: Covariate) -> Covariate:
        if x not in self._freed:
            values, codes = np.unique(x.values, return_inverse=True)
            levels = tuple(f"{value:.12g}" for value in values)
            self._freed[x] = self.add(x.label, codes, f"{x.name} index", levels=levels)
        return self._freed[x]

    def observed_part(self, values: Array) -> Array:
        """Of an array that starts with the response's shape: a row for each observed entry."""
        flat = values.reshape(math.prod(self.shape), *values.shape[len(self.shape) :])
        return np.delete(flat, self.block.missing, axis=0) if self.block.missing else flat

    @cached_property
    def series(self) -> tuple[Covariate, Covariate, str] | None:
        """Each row's previous one, whether it has one, and the grouping that they are within."""
        if self.time is None or self.block.missing or len(self.shape) > 1:
            return None
        line = Timeline.of(self.subject)[0]
        if line.has_ties or not line.has_pairs:
            return None
        order, previous = np.lexsort([self.time.values, line.series]), np.arange(self.y.size)
        follows = np.zeros(self.y.size)
        follows[order[1:]] = np.diff(line.series[order]) == 0
        previous[order[1:]] = np.where(follows[order[1:]], order[:-1], order[1:])
        found = self.add("previous", previous), self.add("follows", follows)
        within = f" of the same {line.within!r}" if line.within else ""
        self.labels[found[0].name] = (
            f"the row{within} before each in {self.time.label!r}, or itself if none"
        )
        self.labels[found[1].name] = "1 where there is such a row, and else 0"
        return (*found, line.within)


def _own_columns(context: Context, block: Block) -> dict[str, Array]:
    """The model's own, which `covariates=` adds to here, and does not replace."""
    given = context.columns.covariates or {}
    own = {name: values[block.span] for name, values in context.model_columns.items()}
    is_single = {
        k: not (
            np.isin(v, (0, 1)).all()
            and sum(n.startswith(factor_name([k, k]) or k) for n in own) > 1
        )
        for k, v in own.items()
    }
    return {
        name: values
        for name, values in own.items()
        if is_single[name]
        and not any(is_line_in(values, other[block.span]) for other in given.values())
    }


def _complete_columns(model: WithDensity, block: Block, given: Given) -> dict[str, Array]:
    """With the rows that have no response, where they have values."""
    whole = Layout((Block(block.name, (block.size + len(block.missing),)),))
    found = dict(covariates_in(model.source, whole).named)
    with suppress(ValueError):
        found |= (
            read_given(Given(given.covariates), whole, model.source.frame, (), None).covariates
            or {}
        )
    return found


def responses_of(model: WithDensity, context: Context, given: Given) -> dict[str, Response]:
    """Those of the tested variables whose distributions can be read."""
    own, found = model.source.model, {}
    laws = {
        block: (rv, read_law(rv, own))
        for block, rv in zip(
            model.layout.blocks, tested_variables(own, model.layout.names), strict=True
        )
    }
    slots = {slot.name for family in FAMILIES.values() for slot in family.slots.values()}
    arguments = {name for _, law in laws.values() if law for name in law.values}
    names = Identifiers(
        {*own.named_vars, *own.coords, *slots, *arguments, "y", "psi", "rho", "noise"}
    )
    for block, (rv, law) in laws.items():
        # One that reads another's data would have to change with that one's copies.
        if law is not None and not set(own.observed_RVs) & set(ancestors(law.values.values())):
            found[block.name] = Response(model, context, block, rv, law, names, given)
    return found
