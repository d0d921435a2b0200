"""Holds a reading to stanli: the two log densities must differ by a constant, on two data sets."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values

from acss_ppl.base.arrays import Array, stream
from acss_ppl.engine.graphs.derivatives import Graph, prepare
from acss_ppl.engine.graphs.graphs import detached, part_of
from acss_ppl.engine.tape import lower
from acss_ppl.model.reading.declaration import starting_values
from acss_ppl.stan import runtime
from acss_ppl.stan.assembly import Assembly
from acss_ppl.stan.syntax import Syntax
from acss_ppl.stan.text import DataRefused, NotRead, ProgramText

_RADII = (1.5, 0.7, 0.3, 0.1, 0.01, 1e-3, 1e-4)
"""Of the points around the start. Unscaled covariates overflow at all but the last few."""
_POINTS_A_RADIUS, _FEWEST_POINTS, _ENOUGH_POINTS = 4, 4, 10
_RELATIVE, _ABSOLUTE, _NUDGE = 1e-10, 1e-6, 1e-13
_SEARCH_RADII, _POINTS_SEARCHED = (6, 3, 1, 0.3, 0.1), 10


class _Unproved(NotRead):
    pass


class Rejected(NotRead):
    """Stan rejects a point that the reading allows."""


class Reference:
    """The program in stanli, with no constraints on its parameters: their Jacobian cannot be left out."""

    def __init__(self, text: ProgramText, syntax: Syntax, data: Mapping[str, Array]) -> None:
        self.text, self.syntax, self.data = text, syntax, data
        try:
            self.density = runtime.density(
                runtime.variant(text, syntax, syntax.declared("parameters")), data
            )
        except RuntimeError as error:
            if "stanli" in str(error) or "unsupported" in str(error):
                raise NotRead(f"stanli cannot run the program: {error}") from error
            raise DataRefused(str(error)) from error

    def given(self, changed: Mapping[str, Array]) -> runtime.Density:
        names = self.syntax.declared("data", "transformed data", "parameters")
        try:
            return runtime.density(
                runtime.variant(self.text, self.syntax, names), {**self.data, **changed}
            )
        except RuntimeError as error:
            raise NotRead(f"the program refuses other values of its response: {error}") from error


def _round_off(rv: Graph, term: Graph) -> Graph:
    """What Stan's log density may lose where it gets a small chance as a difference, like 1 - Phi(x)."""
    op, error = rv.owner.op, 2 * np.finfo(float).eps
    if isinstance(op, pm.Bernoulli.rv_type | pm.Categorical.rv_type):
        return error * pt.exp(-term).sum()
    if isinstance(op, pm.Binomial.rv_type):
        trials, p = op.dist_params(rv.owner)
        sides = (rv, p), (trials - rv, 1 - p)
        return error * sum(pt.switch(count > 0, count / chance, 0).sum() for count, chance in sides)
    return pt.zeros(())


class Proof:
    def __init__(self, assembly: Assembly, reference: Reference) -> None:
        self._assembly, self._reference, model = assembly, reference, assembly.model
        self._variables = assembly.names.of("parameters")
        free, seen = model.free_RVs, [assembly.variable(piece) for piece in assembly.observed]
        starts = starting_values(model, free)
        self._start = np.concatenate([start.ravel() for start in starts])
        theta = pt.vector("theta", shape=self._start.shape, dtype="float64")
        x = pt.vector("x", shape=(sum(p.nodes.size for p in assembly.observed),), dtype="float64")
        values = {rv: model.rvs_to_values[rv] for rv in free} | {rv: rv.type() for rv in seen}
        inputs: dict[Graph, Graph] = {}
        shapes = (
            [start.shape for start in starts],
            [piece.nodes.shape for piece in assembly.observed],
        )
        for vector, rvs, own in zip((theta, x), (free, seen), shapes, strict=True):
            start = 0
            for rv, shape in zip(rvs, own, strict=True):
                inputs[values[rv]], start = part_of(vector, start, shape), start + math.prod(shape)
        mapping = {
            "rvs_to_values": values,
            "rvs_to_transforms": {
                rv: model.rvs_to_transforms.get(rv) if rv in free else None for rv in values
            },
        }
        terms = transformed_conditional_logp([*seen, *free], jacobian=False, **mapping)
        natural = [assembly.writer.whole(variable.nodes) for variable in self._variables]
        round_off = pt.add(0.0, *map(_round_off, seen, terms))
        others = [*model.potentials, assembly.integrated_out()]
        extras = replace_rvs_by_values([*others, round_off, *natural], **mapping)
        total = pt.add(0.0, *(term.sum() for term in (*terms, *extras[: len(others)])))
        outputs = detached([total, *terms[: len(seen)], *extras[len(others) :]], inputs)
        self._outputs, self._theta = outputs, theta
        self._samples = {theta: self._start, x: self._flat(assembly.dag.value)}
        self._tape = lower(outputs, self._samples)
        self._is_careful = False

    def _flat(self, values: Array) -> Array:
        own = (self._assembly.observed_values(piece, values) for piece in self._assembly.observed)
        return np.concatenate([part.ravel() for part in own]).astype(float)

    def run(self, tolerates_rejection: bool) -> list[dict[str, Array]]:
        """Returns the likeliest of its points and the first, which is further out."""
        x = self._flat(self._assembly.dag.value)
        try:
            thetas = self._on_both(x, tolerates_rejection)
        except _Unproved:  # It may be only round-off, or a start where the density underflows.
            self._take_care(x)
            thetas = self._on_both(x, tolerates_rejection)
        return [self._natural(self._tape(theta=theta, x=x)) for theta in thetas[:2]]

    def _take_care(self, x: Array) -> None:
        """Stan computes log(1 - inv_logit(x)) and the like stably, as the tests will."""
        self._tape = lower(prepare(self._outputs, self._theta)[0], self._samples)
        self._is_careful, rng = True, stream(0, "start")
        for radius in _SEARCH_RADII:
            tried = [self._start, *(self._around(radius, rng) for _ in range(_POINTS_SEARCHED))]
            self._start = max(
                tried, key=lambda theta: np.nan_to_num(self._tape(theta=theta, x=x)[0], nan=-np.inf)
            )

    def _around(self, radius: float, rng: np.random.Generator) -> Array:
        return self._start + radius * rng.normal(size=self._start.size)

    def _on_both(self, x: Array, tolerates_rejection: bool) -> list[Array]:
        thetas = self._agree(self._reference.density, x, [], tolerates_rejection)
        if (other := self._other_data(thetas[0])) is not None:
            self._agree(*other, thetas, True)
        return thetas

    def _natural(self, outputs: list[Array]) -> dict[str, Array]:
        own = outputs[len(outputs) - len(self._variables) :]
        return {
            v.name: np.asarray(values, float)
            for v, values in zip(self._variables, own, strict=True)
        }

    def _in_stans_order(self, point: dict[str, Array]) -> Array:
        parts = (
            point[v.name].mT if v.type.kind == "matrix" else point[v.name] for v in self._variables
        )
        return np.concatenate([part.ravel() for part in parts])

    def _agree(
        self, density: runtime.Density, x: Array, first: list[Array], tolerates_rejection: bool
    ) -> list[Array]:
        """The points at which both are finite, the likeliest first."""
        which = " on other data" if first else ""
        rng = stream(0, "proof")
        thetas = first + [self._around(r, rng) for r in _RADII for _ in range(_POINTS_A_RADIUS)]
        kept, found, n_plausible = [], [], 0
        for theta in thetas:
            outputs = self._tape(theta=theta, x=x)
            round_off = float(outputs[-len(self._variables) - 1]) if self._is_careful else 0
            if not (np.isfinite(ours := float(outputs[0])) and round_off < 1):
                continue
            try:
                theirs = density(self._in_stans_order(self._natural(outputs)))[0]
            except RuntimeError:
                theirs = -np.inf
            if not np.isfinite(theirs):
                if tolerates_rejection:
                    continue
                raise Rejected("Stan rejects parameters that its reading allows")
            error = _RELATIVE * (abs(ours) + abs(theirs)) + round_off
            if self._is_careful:  # A nearly singular matrix shows as noise in the density.
                nudged = theta + _NUDGE * (1 + np.abs(theta)) * rng.normal(size=(3, theta.size))
                error += 20 * max(
                    abs(float(self._tape(theta=near, x=x)[0]) - ours) for near in nudged
                )
            kept.append(theta)
            found.append((ours, ours - theirs, error))
            n_plausible += error < _ABSOLUTE * max(x.size / 100, 1)
            if n_plausible == _ENOUGH_POINTS:
                break
        if len(found) < _FEWEST_POINTS:
            raise _Unproved(f"its density{which} is finite at too few points to prove a reading")
        values, gaps, errors = np.array(found).T
        best = errors.argmin()
        if not np.all(np.abs(gaps - gaps[best]) <= _ABSOLUTE + errors + errors[best]):
            raise _Unproved(f"the log density of its reading differs from Stan's{which}")
        return [kept.pop(values.argmax()), *kept]

    def _other_data(self, theta: Array) -> tuple[runtime.Density, Array] | None:
        """The response with its rows shuffled, except where a row cannot have the new value."""
        assembly, rng = self._assembly, stream(0, "other data")
        nodes, rows = assembly.dag, []
        for piece in assembly.observed:
            assert piece.law is not None
            own = piece.nodes.reshape(-1, *piece.nodes.shape[piece.nodes.ndim - piece.law.rank :])
            rows.append(assembly.names.origins(own).reshape(len(own), -1))
        movable = [np.isin(own, assembly.sources).all(axis=1) for own in rows]
        values = nodes.value[: nodes.size].copy()
        for piece, own, is_free in zip(assembly.observed, rows, movable, strict=True):
            assert piece.law is not None
            old = values[own[is_free]]
            # A multinomial's totals stay as they are, so its counts are shuffled within each row.
            new = rng.permutation(old, axis=int(piece.law.family.endswith("multinomial")))
            values[own[is_free]] = (
                np.where(old % 1, 0.9 * old, np.maximum(old - 1, 0)) if old.size == 1 else new
            )
        x = self._flat(nodes.values_with(assembly.sources, values[assembly.sources]))
        for own, is_free, terms in zip(
            rows, movable, self._tape(theta=theta, x=x)[1:], strict=False
        ):
            is_possible = (
                np.isfinite(terms).ravel() if terms.size == len(own) else np.isfinite(terms).all()
            )
            back = own[is_free & ~is_possible]
            values[back] = nodes.value[back]
        if np.array_equal(values[assembly.sources], nodes.value[assembly.sources]):
            return None
        successes, failures = assembly.outcomes.successes, assembly.outcomes.failures
        values[failures] += nodes.value[successes] - values[successes]
        changed = {
            v.name: values[v.nodes].astype(int if v.type.kind == "int" else float)
            for v in assembly.names.of("data")
            if np.isin(v.nodes, np.concatenate([assembly.sources, failures])).any()
        }
        if not changed:
            return None
        return self._reference.given(changed), self._flat(
            nodes.values_with(assembly.sources, values[assembly.sources])
        )
