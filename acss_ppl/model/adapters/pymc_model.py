"""A PyMC model whose density we cannot read. PyMC samples it, and its own graph simulates it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.simulator import SimulatorRV
from pymc.logprob.basic import conditional_logp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort

from acss_ppl.base.arrays import Array, batches, stream
from acss_ppl.base.differences import CentralDifferences
from acss_ppl.base.errors import ModelError, NoVerdict, listed
from acss_ppl.base.progress import progress
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import array_of, detached, evaluate, part_of, read_by
from acss_ppl.engine.tape import RandomSource, Tape, lower
from acss_ppl.model.adapters.interface import AtDraw, Simulable, Values, layout_of, smallest_first
from acss_ppl.model.adapters.recurrence import closed
from acss_ppl.model.design.design import stacked
from acss_ppl.model.design.reading import covariates_in, read_design
from acss_ppl.model.guards.refusal import refuse
from acss_ppl.model.guards.suspicions import lag_as_covariate
from acss_ppl.model.guards.tail_terms import rows_in_potentials
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.posterior.chains import RunOptions, seed_from
from acss_ppl.model.posterior.compiled import quiet_pymc
from acss_ppl.model.posterior.given import as_sampled
from acss_ppl.model.posterior.named import NamedDraws, read_draws
from acss_ppl.model.reading import declaration
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.reading.source import Source, as_source
from acss_ppl.model.structure.structure import Structure

_N_DRAWS = 400
_N_TUNING_STEPS = 600
_N_PARTICLES = 500
"""For sequential Monte Carlo, which alone can sample a Simulator's posterior."""
_LENGTHS = (1, 4)
"""A run that has not converged is repeated once, at four times the length."""
_DRAWS_FOR_THE_RANGE = 20
_RELATIVE_STEP = 1e-5
"""For central differences: near the cube root of the machine precision, where they err least."""
_MIN_MISSING_CODE = 999
"""A negative value of this size that the graph also holds as a constant is a code for a missing one."""
_APPROXIMATE = (
    "A Simulator's posterior is approximate, and the p-value is calibrated only as far as that is "
    "near the true one."
)


class UnreadModel(Simulable):
    """A PyMC model that is tested by simulation alone. `cause` says why its density cannot be read."""

    source: Source
    _has_own_data = True
    """Whether the data are the user's, and not those of a study."""

    def __init__(self, source: Source, var_names: str | Sequence[str] | None, cause: str) -> None:
        model = source.model
        self.source = source
        self._cause = cause
        self.reason = cause[0].lower() + cause[1:].rstrip(".")
        self._tested = declaration.tested_variables(model, var_names)
        self._free = declaration.free_variables(model)
        self._data = {rv: declaration.observed_values(model, rv) for rv in model.observed_RVs}
        self.layout, self.observed = self._layout_and_data()
        self.unjudged = tuple(rv.name for rv in self._free if declaration.has_own_step(rv))
        self._is_approximate = any(isinstance(rv.owner.op, SimulatorRV) for rv in self._data)
        self._x = pt.vector("x", shape=(self.layout.size,), dtype="float64")
        self._refuse_what_is_no_copy()
        starts = declaration.starting_values(model, self._free, unconstrained=False)
        self._starts = dict(zip(self._free, starts, strict=True))
        self._require_a_simulator()

    def _layout_and_data(self) -> tuple[Layout, Array]:
        """Return how the tested variables lie in one flat vector, with their coordinates, and that vector."""
        model = self.source.model
        names = {rv: declaration.name_of(model, rv) for rv in self._tested}
        dims = {name: model.named_vars_to_dims.get(rv.name, ()) for rv, name in names.items()}
        layout, observed = layout_of({name: self._data[rv] for rv, name in names.items()}, dims)
        used_dims = {dim for of_one_variable in dims.values() for dim in of_one_variable}
        coords = {
            dim: list(labels)
            for dim, labels in model.coords.items()
            if dim in used_dims and labels is not None
        }
        return self.source.with_view(replace(layout, coords=coords)), observed

    def _require_a_simulator(self) -> None:
        """Raise now, before minutes of sampling, if the model cannot be simulated."""
        # The start is moved, since a zero coefficient would hide what it multiplies.
        moved = {
            rv.name: start + 0.05 * ("float" in rv.dtype) for rv, start in self._starts.items()
        }
        self._simulator(moved)

    def with_data(self, x: Array) -> UnreadModel:
        """Return a copy of the PyMC model itself with other data, since PyMC must sample it."""
        model = declaration.clone_model(self.source.model)
        for original, values in zip(self._tested, self.layout.split(x).values(), strict=True):
            rv = model[original.name]
            holder = declaration.uncast(model.rvs_to_values[rv])
            if isinstance(holder, SharedVariable):
                holder.set_value(values.astype(holder.dtype))
            else:
                data = pt.constant(values.astype(rv.dtype), rv.name)
                model.rvs_to_values[rv] = data
                model.values_to_rvs[data] = rv
        other = UnreadModel(as_source(model), self.layout.names, self._cause)
        other._has_own_data = False
        return other

    def _refuse_what_is_no_copy(self) -> None:
        """Raise if draws of the tested variables would not be exchangeable with their data."""
        model = self.source.model
        held = [rv for rv in model.observed_RVs if rv not in self._tested]
        if set(self._tested).intersection(read_by([*held, *self._free, *model.potentials])):
            raise ModelError(
                f"{self._cause} Nor can {listed(self.layout.names)} be simulated alone, since a prior, a "
                "Potential or other data depend on it. Test all the observed variables together."
            )
        scalars = [array.item() for array in _constants(self._tested) if array.size == 1]
        for code in scalars:
            if abs(code) >= _MIN_MISSING_CODE and code < 0 and code in self.observed:
                raise ModelError(
                    f"{listed(self.layout.names)} has missing values, marked as {code:g}, inside "
                    "dependent data. Test a stretch that has none."
                )

    def _tested_given(self, parameters: dict[Graph, Graph]) -> list[Graph]:
        """Return the tested variables at these parameters, with x wherever they read their own pm.Data."""
        model = self.source.model
        known = {rv: pt.constant(data) for rv, data in self._data.items() if rv not in self._tested}
        for rv, block in zip(self._tested, self.layout.blocks, strict=True):
            holder = declaration.uncast(model.rvs_to_values[rv])
            if isinstance(holder, SharedVariable):
                known[holder] = part_of(self._x, block.start, block.shape)
        return detached(self._tested, known | parameters)

    def _simulator(self, values: Values) -> AtDraw:
        """Return the model's simulator at one draw, or raise a `ModelError` if it has none."""
        variables = self._tested_given({rv: pt.constant(values[rv.name]) for rv in self._free})
        try:
            tape = lower(
                [pt.concatenate([rv.ravel() for rv in variables])], {self._x: self.observed}
            )
        except (NotImplementedError, TypeError) as error:
            raise ModelError(
                f"{self._cause} Nor can it be simulated ({error}). Give a CustomDist a random= or a "
                "dist= function."
            ) from error
        if tape.outputs[0].size != self.layout.size:
            raise ModelError(f"{self._cause} And its draws do not have the data's shape.")

        def draw_given(x: Array) -> Draw:
            return lambda rng, count: np.array(
                tape.batched((count,), x=x, rng=RandomSource(rng, (count,)))[0], float
            )

        if not tape.depends_on("x"):
            return AtDraw(draw_given(self.observed))
        # The draws read the data, so each data set must be drawn from its own past.
        return closed(draw_given, self.layout, self.observed)

    def draws(
        self, posterior: Any, rng: np.random.Generator, run_options: RunOptions
    ) -> NamedDraws:
        """Return the draws in the user's `posterior`, or with None, those of PyMC's own samplers."""
        shapes = {rv.name: start.shape for rv, start in self._starts.items()}
        if posterior is not None:
            data = {rv.name: values for rv, values in self._data.items()}
            return read_draws(as_sampled(posterior, self.source), shapes, data)
        seed = seed_from(rng)
        label = "Sampling the posterior by PyMC, which may take minutes; posterior= skips this"
        with progress(label, run_options.progressbar), quiet_pymc():
            for length in _LENGTHS:
                draws = replace(read_draws(self._sample(length, seed), shapes, {}), sampler="pymc")
                if not draws.convergence(self.unjudged).has_failed:
                    break
        return draws

    def _sample(self, length: int, seed: int) -> Any:
        """Run two chains of PyMC's sampler, for `length` times the usual number of draws."""
        options = {
            "chains": 2,
            "cores": 1,
            "model": self.source.model,
            "random_seed": seed,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        if self._is_approximate:
            return pm.sample_smc(length * _N_PARTICLES, **options)
        return pm.sample(
            length * _N_DRAWS, tune=length * _N_TUNING_STEPS, nuts_sampler="pymc", **options
        )

    def refuse_a_lag(self) -> None:
        """Raise if one of the model's covariates repeats earlier values of the response."""
        design = self.structure().design
        covariates = [] if design is None else design.covariates
        # An attribute of a choice's alternatives has two axes, and so is no column.
        if numbers := [c.values for c in covariates if not c.is_attribute]:
            columns = np.column_stack(numbers)
            refuse(lag_as_covariate(columns, self.observed, self.layout.names))

    def _with_doubts(self, at: AtDraw, values: Values) -> AtDraw:
        """Add what the model's source and its Potentials give reason to say, or raise."""
        model = self.source.model
        reasons = []
        if model.potentials:
            draws = at.simulate(stream(0, "range"), _DRAWS_FOR_THE_RANGE)
            reasons = rows_in_potentials(model, self.layout, values, self.observed, draws)
        if self._has_own_data:
            refuse(reasons)
        warnings = (*self.source.warnings, *map(NoVerdict, reasons), *at.warnings)
        return replace(at, warnings=warnings, notes=(*self.source.notes, *at.notes))

    def at(self, values: Values) -> AtDraw:
        """Return the simulator at one draw, with a differenced score if PyMC can derive the density."""
        at_draw = self._with_doubts(self._simulator(values), values)
        if self._is_approximate:
            return replace(at_draw, notes=(*at_draw.notes, _APPROXIMATE))
        if at_draw.uses_summaries:
            return at_draw
        continuous = {rv.name: rv for rv in self._free if "float" in rv.dtype}
        names = smallest_first({name: values[name].size for name in continuous})
        try:
            score = self._score([continuous[name] for name in names], values) if names else None
        except Exception:
            # A score only adds power, and another library's density may fail in any way.
            score = None
        scored = tuple(name for name in names for _ in range(values[name].size))
        return replace(
            at_draw, score=score, scored=scored, is_score_whole=len(names) == len(continuous)
        )

    def _score(self, scored: list[Graph], values: Values) -> Callable[[Array], Array]:
        """Return the function from data sets to ∇ log f in the `scored` variables, of shape (m, k).

        It takes central differences on a tape, so that all data sets share each step of a filter.
        """
        point = np.concatenate([values[rv.name].ravel() for rv in scored]).astype(float)
        tape = self._log_likelihood(scored, values, point)
        steps = _RELATIVE_STEP * (np.abs(point) + _RELATIVE_STEP)
        differences = CentralDifferences(np.eye(point.size), steps)
        points = differences.points(point[None])

        def score(x: Array) -> Array:
            scores = np.empty((len(x), point.size))
            for part in batches(len(x), 2 * point.size * tape.width, 1 << 21):
                batch = (len(points), part.stop - part.start)
                (totals,) = tape.batched(batch, theta=points, x=x[part])
                scores[part] = differences.slopes(totals).T
            return scores

        score(self.observed[None])  # If it fails, it must do so now, while the caller can drop it.
        return score

    def _log_likelihood(self, scored: list[Graph], values: Values, point: Array) -> Tape:
        """Return the tape of log f(x; θ), where θ, shaped like `point`, holds the `scored` variables."""
        theta = pt.vector("theta", shape=point.shape, dtype="float64")
        parameters = {rv: pt.constant(values[rv.name]) for rv in self._free}
        start = 0
        for rv in scored:
            parameters[rv] = part_of(theta, start, values[rv.name].shape)
            start += values[rv.name].size
        data = {
            rv: rv.type.filter_variable(part_of(self._x, block.start, block.shape).astype(rv.dtype))
            for rv, block in zip(self._tested_given(parameters), self.layout.blocks, strict=True)
        }
        total = pt.add(0.0, *(term.sum() for term in conditional_logp(data).values()))
        return lower([total], {self._x: self.observed, theta: point})

    def structure(self) -> Structure:
        """Read the responses' design from the graph, and name the latent variables that go untested.

        The columns of any matrix that such a variable's prior takes are added as covariates.
        """
        blocks = self.layout.blocks
        design = stacked([read_design(self.source, self.layout, b).design for b in blocks])
        inputs = {
            given.name or f"the covariates of {rv.name}": evaluate([given])[0]
            for rv in self._free
            if rv.name in self.unjudged
            for given in rv.owner.op.dist_params(rv.owner)
            if given.type.ndim == 2
        }
        others = [c for c in covariates_in(inputs, self.layout) if c.name not in design.by_name]
        design = replace(design, covariates=(*design.covariates, *others))
        return Structure(design, latent_names=self.unjudged, frame=self.source.frame)


def _constants(outputs: Sequence[Graph]) -> list[Array]:
    """Return the arrays that graphs hold, those within their loops and wrappers included."""
    arrays = [array for v in ancestors(outputs) if (array := array_of(v)) is not None]
    wrappers = [node.op for node in toposort(outputs) if isinstance(node.op, HasInnerGraph)]
    return arrays + [array for op in wrappers for array in _constants(op.inner_outputs)]
