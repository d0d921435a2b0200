"""Proves a reading numerically, by comparing its log density with stanli's.

For each of two data sets x, the difference

    log p_PyMC(θ, x) − log p_Stan(θ, x)

must be the same at several random θ. Both sides are in the constrained parameters, with no Jacobian.
The second data set is the first with its response shuffled. It exposes a reading that holds fixed
something which should follow the response, such as a lag.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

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
from acss_ppl.stan.operations import Shape
from acss_ppl.stan.random_variables import RandomVariableSpec
from acss_ppl.stan.syntax import Syntax
from acss_ppl.stan.text import DataRefused, NotRead, ProgramText

_RADII = (1.5, 0.7, 0.3, 0.1, 0.01, 1e-3, 1e-4)
"""The standard deviations of the points about the start. Unscaled covariates overflow at the first."""
_POINTS_PER_RADIUS = 4
_MIN_POINTS = 4
"""One point only fixes the constant, so this leaves three comparisons."""
_ENOUGH_PRECISE_POINTS = 10
"""The comparison stops after so many points whose allowance for round-off is negligible."""
_ABSOLUTE_TOLERANCE = 1e-6
"""In log density: far below any error that could change a test."""
_RELATIVE_TOLERANCE = 1e-10
"""It allows for round-off in a sum over many rows, which the two sides add in different orders."""
_ROWS_PER_TOLERANCE = 100
"""An allowance counts as negligible if it is under the absolute tolerance for each so many entries."""
_MAX_ROUND_OFF = 1
"""In log density. A point at which Stan may lose more says nothing."""
_NUDGE = 1e-13
"""A relative change in θ so small that any change in the density is numerical noise."""
_N_NUDGES = 3
_NOISE_MARGIN = 20
"""The allowance, as a multiple of the largest noise that so few nudges show."""
_SEARCH_RADII = (6, 3, 1, 0.3, 0.1)
"""The standard deviations of a random search for a start at which the density does not underflow."""
_POINTS_PER_SEARCH = 10
_SHRINKAGE = 0.9
"""A single real response cannot be shuffled, so it is multiplied by this. Most supports allow that."""


class _Unproved(NotRead):
    """The two log densities differ, or are finite at too few points."""


class _Rejected(NotRead):
    """Stan rejects a point that the reading allows."""


class Reference:
    """A program with its data, and its `density` in stanli.

    The parameters' constraints are removed from it, since stanli cannot leave out their Jacobian.
    """

    def __init__(self, text: ProgramText, syntax: Syntax, data: Mapping[str, Array]) -> None:
        self.text = text
        self.syntax = syntax
        self.data = data
        try:
            mir = runtime.variant(text, syntax, unconstrained=syntax.declared("parameters"))
            self.density = runtime.density(mir, data)
        except RuntimeError as error:
            if "stanli" in str(error) or "unsupported" in str(error):
                raise NotRead(f"stanli cannot run the program: {error}") from error
            raise DataRefused(str(error)) from error

    def density_with(self, changed: Mapping[str, Array]) -> runtime.Density:
        """Return the density with some data replaced, and with no bounds on the data."""
        names = self.syntax.declared("data", "transformed data", "parameters")
        try:
            mir = runtime.variant(self.text, self.syntax, unconstrained=names)
            return runtime.density(mir, {**self.data, **changed})
        except RuntimeError as error:
            raise NotRead(f"the program refuses other values of its response: {error}") from error


def prove(assembly: Assembly, reference: Reference) -> list[dict[str, Array]]:
    """Prove that the assembled model has the program's density, or raise `NotRead`.

    If Stan rejects some point, the model first gains the bounds of the transformed parameters. The
    result has two values of the program's parameters: the likeliest tried, and one further out.
    """
    try:
        return _Proof(assembly, reference, tolerates_rejection=False).run()
    except _Rejected:
        assembly.add_bound_checks()
        return _Proof(assembly, reference, tolerates_rejection=True).run()


class _Evaluation(NamedTuple):
    """The model at one θ and x. `parameters` has the constrained values, by the program's names."""

    log_density: float
    observed_terms: Sequence[Array]
    round_off: float
    parameters: dict[str, Array]


class _Comparison(NamedTuple):
    """At one θ: the model's log density, its excess over Stan's, and the round-off allowed in that."""

    theta: Array
    log_density: float
    difference: float
    allowance: float


class _Proof:
    """Here θ is PyMC's unconstrained parameters and x the observed values, each as a flat vector."""

    def __init__(self, assembly: Assembly, reference: Reference, tolerates_rejection: bool) -> None:
        self._assembly = assembly
        self._reference = reference
        self._tolerates_rejection = tolerates_rejection
        self._is_careful = False
        self._parameters = assembly.names.in_blocks("parameters")
        starts = starting_values(assembly.model, assembly.model.free_RVs)
        self._start = np.concatenate([start.ravel() for start in starts])
        self._x = self._flat_response(assembly.dag.value)

        self._theta_input = pt.vector("theta", shape=self._start.shape, dtype="float64")
        x_input = pt.vector("x", shape=self._x.shape, dtype="float64")
        self._outputs = self._output_graphs(x_input, [start.shape for start in starts])
        self._examples = {self._theta_input: self._start, x_input: self._x}
        self._tape = lower(self._outputs, self._examples)

    def run(self) -> list[dict[str, Array]]:
        """Compare the two log densities, more carefully if that fails.

        Return the program's parameters at two of the points, the likeliest first.
        """
        try:
            thetas = self._compare_on_both_data_sets()
        except _Unproved:  # It may be only round-off, or a start where the density underflows.
            self._become_careful()
            thetas = self._compare_on_both_data_sets()
        return [self._evaluate(theta, self._x).parameters for theta in thetas[:2]]

    def _output_graphs(self, x_input: Graph, free_shapes: list[Shape]) -> list[Graph]:
        """Return graphs of θ and x for all that an `_Evaluation` holds, in its order.

        Those are the total log density, each observed variable's terms, the round-off, and then each of
        the program's parameters.
        """
        assembly = self._assembly
        model = assembly.model
        free = model.free_RVs
        observed = [assembly.rv(spec) for spec in assembly.observed]
        values = {rv: model.rvs_to_values[rv] for rv in free} | {rv: rv.type() for rv in observed}
        transforms = {rv: model.rvs_to_transforms.get(rv) if rv in free else None for rv in values}
        mappings = {"rvs_to_values": values, "rvs_to_transforms": transforms}

        terms = transformed_conditional_logp([*observed, *free], jacobian=False, **mappings)
        parameters = [assembly.writer.full(variable.nodes) for variable in self._parameters]
        round_off = pt.add(0.0, *map(_round_off, observed, terms))
        # The model integrates out parameters that stand for censored values. This term makes up for that.
        potentials = [*model.potentials, assembly.integrated_out()]
        replaced = replace_rvs_by_values([*potentials, round_off, *parameters], **mappings)
        total = pt.add(0.0, *(term.sum() for term in (*terms, *replaced[: len(potentials)])))

        observed_shapes = [spec.nodes.shape for spec in assembly.observed]
        parts = [*_split(self._theta_input, free_shapes), *_split(x_input, observed_shapes)]
        inputs = {values[rv]: part for rv, part in zip([*free, *observed], parts, strict=True)}
        return detached([total, *terms[: len(observed)], *replaced[len(potentials) :]], inputs)

    def _evaluate(self, theta: Array, x: Array) -> _Evaluation:
        """Return the PyMC model's log density at θ and x, with its round-off and Stan's parameters there."""
        log_density, *others = self._tape(theta=theta, x=x)
        n_observed = len(self._assembly.observed)
        round_off, *values = others[n_observed:]
        parameters = {
            variable.name: np.asarray(value, float)
            for variable, value in zip(self._parameters, values, strict=True)
        }
        return _Evaluation(float(log_density), others[:n_observed], float(round_off), parameters)

    def _flat_response(self, node_values: Array) -> Array:
        assembly = self._assembly
        parts = [assembly.observed_values(spec, node_values).ravel() for spec in assembly.observed]
        return np.concatenate(parts).astype(float)

    def _near_start(self, radius: float, rng: np.random.Generator) -> Array:
        return self._start + radius * rng.normal(size=self._start.size)

    def _become_careful(self) -> None:
        """Stabilise the graphs, move the start to a higher density, and allow for numerical noise.

        Stan computes log(1 − inv_logit(x)) and the like stably, as the tests of the model will.
        """
        self._is_careful = True
        self._tape = lower(prepare(self._outputs, self._theta_input)[0], self._examples)

        def height(theta: Array) -> float:
            return np.nan_to_num(self._evaluate(theta, self._x).log_density, nan=-np.inf)

        rng = stream(0, "start")
        for radius in _SEARCH_RADII:
            candidates = [self._near_start(radius, rng) for _ in range(_POINTS_PER_SEARCH)]
            self._start = max([self._start, *candidates], key=height)

    # Comparing

    def _compare_on_both_data_sets(self) -> list[Array]:
        """Require agreement with Stan on the data, and on altered data; return the first's points θ."""
        thetas = self._require_agreement(self._reference.density, self._x, earlier=[])
        other = self._other_data(thetas[0])
        if other is not None:
            self._require_agreement(*other, earlier=thetas)
        return thetas

    def _require_agreement(
        self, density: runtime.Density, x: Array, earlier: list[Array]
    ) -> list[Array]:
        """Return the θs at which the two densities agreed, the likeliest first, or raise `_Unproved`.

        `earlier` has the θs that agreed on the first data set, if this is the second.
        """
        which = " on other data" if earlier else ""
        comparisons = self._comparisons(density, x, earlier)
        if len(comparisons) < _MIN_POINTS:
            raise _Unproved(f"its density{which} is finite at too few points to prove a reading")
        differences = np.array([comparison.difference for comparison in comparisons])
        allowances = np.array([comparison.allowance for comparison in comparisons])
        best = allowances.argmin()
        tolerances = _ABSOLUTE_TOLERANCE + allowances + allowances[best]
        if not np.all(np.abs(differences - differences[best]) <= tolerances):
            raise _Unproved(f"the log density of its reading differs from Stan's{which}")
        thetas = [comparison.theta for comparison in comparisons]
        likeliest = thetas.pop(np.argmax([comparison.log_density for comparison in comparisons]))
        return [likeliest, *thetas]

    def _comparisons(
        self, density: runtime.Density, x: Array, earlier: list[Array]
    ) -> list[_Comparison]:
        """Return comparisons at the points where both densities are finite."""
        rng = stream(0, "proof")
        fresh = [
            self._near_start(radius, rng) for radius in _RADII for _ in range(_POINTS_PER_RADIUS)
        ]
        negligible = _ABSOLUTE_TOLERANCE * max(x.size / _ROWS_PER_TOLERANCE, 1)
        comparisons = []
        n_precise = 0
        for theta in earlier + fresh:
            evaluation = self._evaluate(theta, x)
            ours = evaluation.log_density
            round_off = evaluation.round_off if self._is_careful else 0
            if not (np.isfinite(ours) and round_off < _MAX_ROUND_OFF):
                continue
            stans = self._stans_log_density(density, evaluation.parameters)
            if not np.isfinite(stans):
                if self._tolerates_rejection or earlier:
                    continue
                raise _Rejected("Stan rejects parameters that its reading allows")
            allowance = _RELATIVE_TOLERANCE * (abs(ours) + abs(stans)) + round_off
            if self._is_careful:
                allowance += _NOISE_MARGIN * self._noise(theta, x, ours, rng)
            comparisons.append(_Comparison(theta, ours, ours - stans, allowance))
            n_precise += allowance < negligible
            if n_precise == _ENOUGH_PRECISE_POINTS:
                break
        return comparisons

    def _stans_log_density(self, density: runtime.Density, point: dict[str, Array]) -> float:
        """Return stanli's log density, or −∞ where it rejects. It takes a matrix by columns."""
        parts = []
        for variable in self._parameters:
            values = point[variable.name]
            parts.append((values.mT if variable.type.kind == "matrix" else values).ravel())
        try:
            return density(np.concatenate(parts))[0]
        except RuntimeError:
            return -np.inf

    def _noise(self, theta: Array, x: Array, log_density: float, rng: np.random.Generator) -> float:
        """Return the numerical noise in the log density, such as a nearly singular matrix gives."""
        nudged = theta + _NUDGE * (1 + np.abs(theta)) * rng.normal(size=(_N_NUDGES, theta.size))
        return max(abs(self._evaluate(near, x).log_density - log_density) for near in nudged)

    # The second data set

    def _other_data(self, theta: Array) -> tuple[runtime.Density, Array] | None:
        """Return Stan's density and x for a shuffled response, or None if shuffling changes nothing."""
        assembly = self._assembly
        # Values are indexed by node. `sources` are the nodes of the raw data that the responses are made
        # from.
        old = assembly.dag.value
        values = self._shuffled_values(theta)
        if np.array_equal(values[assembly.sources], old[assembly.sources]):
            return None
        # Paired nodes of the data, where a binomial's trials are written as successes + failures.
        successes = assembly.outcomes.successes
        failures = assembly.outcomes.failures
        values[failures] += old[successes] - values[successes]  # The trials stay as they are.
        moved = np.concatenate([assembly.sources, failures])
        changed = {
            data.name: values[data.nodes].astype(int if data.type.kind == "int" else float)
            for data in assembly.names.in_blocks("data")
            if np.isin(data.nodes, moved).any()
        }
        if not changed:
            return None
        return self._reference.density_with(changed), self._response_from(values)

    def _shuffled_values(self, theta: Array) -> Array:
        """Return the nodes' values with the responses shuffled, except where a row is impossible at θ."""
        assembly = self._assembly
        dag = assembly.dag
        rng = stream(0, "other data")
        values = dag.value[: dag.size].copy()
        all_rows = [self._data_by_row(spec) for spec in assembly.observed]
        masks = [np.isin(rows, assembly.sources).all(axis=1) for rows in all_rows]
        for spec, rows, is_movable in zip(assembly.observed, all_rows, masks, strict=True):
            values[rows[is_movable]] = _shuffled(spec, values[rows[is_movable]], rng)

        terms = self._evaluate(theta, self._response_from(values)).observed_terms
        for rows, is_movable, log_density in zip(all_rows, masks, terms, strict=True):
            is_finite = np.isfinite(log_density)
            is_possible = is_finite.ravel() if log_density.size == len(rows) else is_finite.all()
            restored = rows[is_movable & ~is_possible]
            values[restored] = dag.value[restored]
        return values

    def _data_by_row(self, spec: RandomVariableSpec) -> Array:
        """Return the data that an observed variable is made from, as (rows, entries of a row).

        These are nodes of the data block, with −1 for an entry that is made from none, such as a censored
        row.
        """
        assert spec.distribution is not None
        row_shape = spec.nodes.shape[spec.nodes.ndim - spec.distribution.rank :]
        rows = spec.nodes.reshape(-1, *row_shape)
        return self._assembly.names.origins(rows).reshape(len(rows), -1)

    def _response_from(self, values: Array) -> Array:
        """Return x, had the responses in the data held these nodes' values."""
        sources = self._assembly.sources
        return self._flat_response(self._assembly.dag.values_with(sources, values[sources]))


def _shuffled(spec: RandomVariableSpec, rows: Array, rng: np.random.Generator) -> Array:
    """Return a response's `rows` in a random order, as other data; a single value is made smaller instead."""
    assert spec.distribution is not None
    # A multinomial's totals stay as they are, so its counts are shuffled within each row.
    axis = 1 if spec.distribution.family.endswith("multinomial") else 0
    shuffled = rng.permutation(rows, axis=axis)
    if rows.size == 1:
        return np.where(rows % 1, _SHRINKAGE * rows, np.maximum(rows - 1, 0))
    return shuffled


def _split(vector: Graph, shapes: list[Shape]) -> list[Graph]:
    """Return consecutive parts of a flat vector, in these shapes."""
    parts = []
    start = 0
    for shape in shapes:
        parts.append(part_of(vector, start, shape))
        start += math.prod(shape)
    return parts


def _round_off(rv: Graph, log_density: Graph) -> Graph:
    """Return what Stan's log density may lose where it gets a small chance as, say, 1 − Phi(x).

    An absolute error ε in a probability p is an error ε / p in its log.
    """
    op = rv.owner.op
    error = 2 * np.finfo(float).eps
    if isinstance(op, pm.Bernoulli.rv_type | pm.Categorical.rv_type):
        return error * pt.exp(-log_density).sum()
    if isinstance(op, pm.Binomial.rv_type):
        trials, p = op.dist_params(rv.owner)
        sides = ((rv, p), (trials - rv, 1 - p))
        return error * sum(pt.switch(count > 0, count / chance, 0).sum() for count, chance in sides)
    return pt.zeros(())
