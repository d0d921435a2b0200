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
from acss_ppl.engine.tape import RandomSource, lower
from acss_ppl.model.adapters.interface import AtDraw, Simulable, Values, layout_of, smallest_first
from acss_ppl.model.adapters.recurrence import closed
from acss_ppl.model.guards.refusal import refuse
from acss_ppl.model.guards.suspicions import lag_as_covariate
from acss_ppl.model.guards.tail_terms import rows_in_potentials
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.posterior.chains import RunOptions, seed_from
from acss_ppl.model.posterior.compiled import quiet_pymc
from acss_ppl.model.posterior.given import as_sampled
from acss_ppl.model.posterior.named import NamedDraws, read_draws
from acss_ppl.model.reading import declaration
from acss_ppl.model.reading.source import Source, as_source
from acss_ppl.model.structure.covariates import covariates_in, from_arrays
from acss_ppl.model.structure.structure import Structure

_DRAWS, _TUNING, _PARTICLES = 400, 600, 500
_LENGTHS = (1, 4)
"""A run that has not converged is repeated once, at four times the length."""
_DRAWS_FOR_THE_RANGE = 20
_STEP = 1e-5
_LEAST_MARK = 999
"""A value so large that the graph also holds it as a constant marks a missing one."""
_APPROXIMATE = (
    "A Simulator's posterior is approximate, and the p-value is calibrated only as far as that is "
    "near the true one."
)


class UnreadModel(Simulable):
    source: Source
    _has_own_data = True
    """Whether the data are the user's, and not those of a study."""

    def __init__(self, source: Source, var_names: str | Sequence[str] | None, cause: str) -> None:
        """`cause` says why its density cannot be read."""
        self.source, model = source, source.model
        self._cause, self.reason = cause, cause[0].lower() + cause[1:].rstrip(".")
        self._tested, self._free = (
            declaration.tested_variables(model, var_names),
            declaration.free_variables(model),
        )
        self._data = {rv: declaration.observed_values(model, rv) for rv in model.observed_RVs}
        names = {rv: declaration.name_of(model, rv) for rv in self._tested}
        dims = {name: model.named_vars_to_dims.get(rv.name, ()) for rv, name in names.items()}
        layout, self.observed = layout_of(
            {name: self._data[rv] for rv, name in names.items()}, dims
        )
        used = {dim for own in dims.values() for dim in own}
        coords = {k: list(v) for k, v in model.coords.items() if k in used and v is not None}
        self.layout = source.with_view(replace(layout, coords=coords))
        self.unjudged = tuple(rv.name for rv in self._free if declaration.has_own_step(rv))
        self._is_approximate = any(isinstance(rv.owner.op, SimulatorRV) for rv in self._data)
        self._x = pt.vector("x", shape=(layout.size,), dtype="float64")
        self._refuse_what_is_no_copy()
        self._starts = dict(
            zip(self._free, declaration.starting_values(model, self._free, False), strict=True)
        )
        # Before any sampling. The start is moved, since a zero coefficient would hide what it multiplies.
        self._simulator(
            {rv.name: v + 0.05 * ("float" in rv.dtype) for rv, v in self._starts.items()}
        )

    def with_data(self, x: Array) -> UnreadModel:
        model = declaration.clone_model(self.source.model)
        for own, values in zip(self._tested, self.layout.split(x).values(), strict=True):
            rv = model[own.name]
            if isinstance(holder := declaration.uncast(model.rvs_to_values[rv]), SharedVariable):
                holder.set_value(values.astype(holder.dtype))
            else:
                model.rvs_to_values[rv] = data = pt.constant(values.astype(rv.dtype), rv.name)
                model.values_to_rvs[data] = rv
        other = UnreadModel(as_source(model), self.layout.names, self._cause)
        other._has_own_data = False
        return other

    def _refuse_what_is_no_copy(self) -> None:
        model = self.source.model
        held = [rv for rv in model.observed_RVs if rv not in self._tested]
        if set(self._tested).intersection(read_by([*held, *self._free, *model.potentials])):
            raise ModelError(
                f"{self._cause} Nor can {listed(self.layout.names)} be simulated alone, since a prior, a "
                "Potential or other data depend on it. Test all the observed variables together."
            )
        marks = [
            v.item()
            for v in _constants(self._tested)
            if v.size == 1 and abs(v.item()) >= _LEAST_MARK
        ]
        for mark in (mark for mark in marks if mark < 0 and mark in self.observed):
            raise ModelError(
                f"{listed(self.layout.names)} has missing values, marked as {mark:g}, inside dependent "
                "data. Test a stretch that has none."
            )

    def _given(self, parameters: dict[Graph, Graph]) -> list[Graph]:
        """The tested variables, with x wherever they read their own pm.Data."""
        model = self.source.model
        known = {rv: pt.constant(data) for rv, data in self._data.items() if rv not in self._tested}
        for rv, block in zip(self._tested, self.layout.blocks, strict=True):
            holder = declaration.uncast(model.rvs_to_values[rv])
            if isinstance(holder, SharedVariable):
                known[holder] = part_of(self._x, block.start, block.shape)
        return detached(self._tested, known | parameters)

    def _simulator(self, values: Values) -> AtDraw:
        laws = self._given({rv: pt.constant(values[rv.name]) for rv in self._free})
        try:
            tape = lower([pt.concatenate([rv.ravel() for rv in laws])], {self._x: self.observed})
        except (NotImplementedError, TypeError) as error:
            raise ModelError(
                f"{self._cause} Nor can it be simulated ({error}). Give a CustomDist a random= or a "
                "dist= function."
            ) from error
        if tape.outputs[0].size != self.layout.size:
            raise ModelError(f"{self._cause} And its draws do not have the data's shape.")

        def given(x: Array) -> Draw:
            return lambda rng, count: np.array(
                tape.batched((count,), x=x, rng=RandomSource(rng, (count,)))[0], float
            )

        if not tape.depends_on("x"):
            return AtDraw(given(self.observed))
        return closed(given, self.layout, self.observed)

    def draws(self, posterior: Any, rng: np.random.Generator, effort: RunOptions) -> NamedDraws:
        shapes = {rv.name: start.shape for rv, start in self._starts.items()}
        data = {rv.name: values for rv, values in self._data.items()}
        if posterior is not None:
            return read_draws(as_sampled(posterior, self.source), shapes, data)
        options = {
            "chains": 2,
            "cores": 1,
            "model": self.source.model,
            "random_seed": seed_from(rng),
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        label = "Sampling the posterior by PyMC, which may take minutes; posterior= skips this"
        with progress(label, effort.progressbar), quiet_pymc():
            for factor in _LENGTHS:
                if self._is_approximate:
                    trace = pm.sample_smc(factor * _PARTICLES, **options)
                else:
                    trace = pm.sample(
                        factor * _DRAWS, tune=factor * _TUNING, nuts_sampler="pymc", **options
                    )
                draws = replace(read_draws(trace, shapes, {}), sampler="pymc")
                if not draws.convergence(self.unjudged).has_failed:
                    break
        return draws

    def refuse_a_lag(self) -> None:
        """Raise if one of the model's covariates repeats earlier values of the response."""
        covariates = self.structure().covariates
        if covariates is not None and covariates.named:
            columns = np.column_stack(list(covariates.named.values()))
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
        found = self._with_doubts(self._simulator(values), values)
        if self._is_approximate:
            return replace(found, notes=(*found.notes, _APPROXIMATE))
        if found.uses_summaries:
            return found
        smooth = {rv.name: rv for rv in self._free if "float" in rv.dtype}
        names = smallest_first({name: values[name].size for name in smooth})
        try:
            score = self._score([smooth[name] for name in names], values) if names else None
        except Exception:
            # A score only adds power, and another library's density may fail in any way.
            score = None
        scored = tuple(name for name in names for _ in range(values[name].size))
        return replace(found, score=score, scored=scored, is_score_whole=len(names) == len(smooth))

    def _score(self, scored: list[Graph], values: Values) -> Callable[[Array], Array]:
        """By differences on a tape, so that all data sets share each step of a filter."""
        point = np.concatenate([values[rv.name].ravel() for rv in scored]).astype(float)
        theta = pt.vector("theta", shape=point.shape, dtype="float64")
        starts = np.cumsum([0, *(values[rv.name].size for rv in scored)]).tolist()
        inputs = {
            rv: part_of(theta, k, values[rv.name].shape)
            for rv, k in zip(scored, starts, strict=False)
        }
        laws = self._given({rv: pt.constant(values[rv.name]) for rv in self._free} | inputs)
        parts = [part_of(self._x, block.start, block.shape) for block in self.layout.blocks]
        data = {
            rv: rv.type.filter_variable(part.astype(rv.dtype))
            for rv, part in zip(laws, parts, strict=True)
        }
        total = pt.add(0.0, *(term.sum() for term in conditional_logp(data).values()))
        tape = lower([total], {self._x: self.observed, theta: point})
        differences = CentralDifferences(np.eye(point.size), _STEP * (np.abs(point) + _STEP))
        points = differences.points(point[None])

        def score(x: Array) -> Array:
            found = np.empty((len(x), point.size))
            for part in batches(len(x), 2 * point.size * tape.width, 1 << 21):
                batch = (len(points), part.stop - part.start)
                (totals,) = tape.batched(batch, theta=points, x=x[part])
                found[part] = differences.slopes(totals).T
            return found

        score(self.observed[None])
        return score

    def structure(self) -> Structure:
        found = covariates_in(self.source, self.layout)
        inputs = {
            given.name or f"the covariates of {rv.name}": evaluate([given])[0]
            for rv in self._free
            if rv.name in self.unjudged
            for given in rv.owner.op.dist_params(rv.owner)
            if given.type.ndim == 2
        }
        named = found.named | from_arrays(inputs, self.layout)
        return Structure(
            replace(found, named=named), latent_names=self.unjudged, frame=self.source.frame
        )


def _constants(outputs: Sequence[Graph]) -> list[Array]:
    found = [array for v in ancestors(outputs) if (array := array_of(v)) is not None]
    inner = [node.op for node in toposort(outputs) if isinstance(node.op, HasInnerGraph)]
    return found + [array for op in inner for array in _constants(op.inner_outputs)]
