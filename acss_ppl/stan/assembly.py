"""Declares the PyMC model of a program that has been run.

Each random variable is declared when the writer first needs it, so parents come before their
children whatever the program's order. Names and dimensions are the program's, and coordinates count
from 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array, stream
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.reading.declaration import starting_values
from acss_ppl.stan import constraints
from acss_ppl.stan.classification import ClassifiedTarget
from acss_ppl.stan.columns import ColumnNames, affine_images, column_labels
from acss_ppl.stan.names import Namespace, StanVariable
from acss_ppl.stan.nodes import INFINITY, LEAF, MINUS_INFINITY, OF_RESPONSE, UNSET, Dependents
from acss_ppl.stan.operations import ELEMENTWISE
from acss_ppl.stan.random_variables import (
    PLAIN_TYPES,
    RandomVariableSpec,
    observed_specs,
    parameter_specs,
)
from acss_ppl.stan.row_distributions import Declaration, declare
from acss_ppl.stan.series import custom_dist, parents_of
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.terms import Terms
from acss_ppl.stan.text import NotRead, ProgramText
from acss_ppl.stan.trials import hold_trials_fixed
from acss_ppl.stan.writer import GraphWriter

NO_RESPONSE = "no data stand on the left of a sampling statement, or first in a density"
_START_RADIUS = 2
"""Stan starts each unconstrained parameter uniformly within this distance of zero."""


class Assembly:
    """The PyMC model for one guess at a program's responses. Building it may raise `NotRead`.

    Parameters
    ----------
    run
        The finished run. Its graph is changed in place, so each assembly needs a run of its own.
    responses
        The names of the data that the program gives a distribution.
    custom
        The name of one of them whose density is taken as it is written, or None.

    Attributes
    ----------
    model
        The model. It has not been proved.
    observed, parameters
        The specifications of its observed and its free variables.
    sources
        The entries of the data that the observed variables are, or are made from.
    outcomes
        The entries of the data that are a binomial's successes and failures.
    """

    def __init__(
        self,
        run: Execution,
        text: ProgramText,
        responses: list[str],
        custom: str | None,
        column_names: ColumnNames,
    ) -> None:
        self.dag = run.dag
        self.names = Namespace(run)
        self._text = text
        self._column_names = column_names

        # This rewrites each sum of successes and failures in `run.dag` as a known number. It must come
        # before the sorting, which would otherwise find that the trials read the response.
        self.outcomes = hold_trials_fixed(run)
        target = ClassifiedTarget(
            run,
            self.names,
            [self.names.variables[name] for name in responses],
            None if custom is None else self.names.variables[custom],
        )
        self.observed = observed_specs(target, self.names, text)
        if not self.observed:
            raise NotRead(NO_RESPONSE)
        self.parameters, other_priors = parameter_specs(target, self.names)
        self._potentials = [*target.potentials, *other_priors]
        # Pairs (prior, rows). A parameter such as `real<lower=U> y_cens` that only stands for a censored
        # value is integrated out: its `prior` is dropped, and censored `rows` are observed in its place.
        self._integrated = target.integrated

        self.sources = self._find_sources()
        observed_nodes = [spec.nodes for spec in self.observed]
        self._of_response = Dependents(self.dag, self.sources, *observed_nodes)
        self._rv_names = {spec.name for spec in (*self.observed, *self.parameters)}
        self._rvs: dict[RandomVariableSpec, Graph | None] = {}
        # Each censored row is a new node, and these are the keys of `limit_of_censored_row`.
        self.writer = self._new_writer(censored_nodes=list(target.limit_of_censored_row))
        self.model = pm.Model(model=None)
        with self.model:
            for spec in (*self.parameters, *self.observed):
                self.rv(spec)
            for terms in self._potentials:
                self._add_terms(terms)

    def _find_sources(self) -> Array:
        """Return the nodes of the response's raw data that the observed variables are computed from."""
        dag = self.dag
        is_read = dag.ancestors(*(spec.nodes for spec in self.observed))
        is_leaf = dag.kind_of[: dag.size] == LEAF
        return np.flatnonzero(is_read & is_leaf & (dag.status[: dag.size] == OF_RESPONSE))

    def _new_writer(self, censored_nodes: list[int]) -> GraphWriter:
        """Return a writer that gives each random variable for its nodes."""
        data = list(filter(self._can_be_data, self.names.in_blocks("data", "transformed data")))
        passed = [variable for variable in data if variable.block == "data"]
        data = [variable for variable in data if not self._is_one_step_from(passed, variable)]
        # Cached, since PyMC lets each `pm.Data` be declared only once.
        data_graph = cache(partial(self._data_graph, cache(self._declare_data), data))
        writer = GraphWriter(self.dag, self._of_response, data, data_graph)
        masks = [np.isin(spec.nodes, censored_nodes) for spec in self.observed]
        writer.censored_rows = [mask for mask in masks if mask.any()]
        for prior, rows in self._integrated:  # The proof holds these parameters at their bounds.
            writer.bind(prior.variate, partial(_constant, self.dag.value[rows.variate]))
        for spec in (*self.parameters, *self.observed):
            writer.bind(spec.nodes, partial(self._stan_value, spec))
        return writer

    def _is_one_step_from(self, passed: Sequence[StanVariable], variable: StanVariable) -> bool:
        """Tell whether real transformed data are one function of the user's, as log(x) is.

        The writer then keeps that step, so that reports speak of x.
        """
        nodes = variable.nodes
        if variable.block == "data" or variable.type.kind == "int" or nodes.size < 2:
            return False
        return self.dag.operation_name(nodes) in ELEMENTWISE and all(
            np.ptp(operand) == 0 or any(source.holds(operand) for source in passed)
            for operand in self.dag.inputs(nodes)
        )

    def _can_be_data(self, variable: StanVariable) -> bool:
        """Tell whether a Stan variable can be a `pm.Data`: fully set, no NaN, and free of the response."""
        return bool(
            variable.name not in self._rv_names
            and not self._of_response[variable.nodes].any()
            and np.all(variable.nodes != UNSET)
            and not np.isnan(self.dag.value[variable.nodes]).any()
        )

    # Random variables

    def rv(self, spec: RandomVariableSpec) -> Graph:
        """Return the model's variable for a specification, and declare it first if that is still due."""
        position = spec.variable.declaration.start if spec.variable else None
        if spec.sites:
            position = spec.sites[0].statement.start
        if spec not in self._rvs:
            self._rvs[spec] = None  # This marks it as under way, so that a cycle shows.
            add = self._add_observed if spec in self.observed else self._add_parameter
            try:
                self._rvs[spec] = add(spec)
            except NotRead as error:
                error.position = error.position or position
                raise
        if self._rvs[spec] is None:
            raise NotRead(
                f"the distribution of {spec.name} depends on what depends on it", position
            )
        return self._rvs[spec]

    def observed_values(self, spec: RandomVariableSpec, node_values: Array) -> Array:
        """Return an observed variable's values as PyMC has them, from the values of all the nodes."""
        assert spec.distribution is not None and spec.variable is not None
        if spec.distribution.form == "custom":
            is_discrete = spec.variable.type.kind == "int"
        else:
            is_discrete = spec.distribution.base.is_discrete
        # `origin` is Stan's value for PyMC's zero, such as 1 for categories.
        values = node_values[spec.nodes] - spec.origin
        return values.astype("int64") if is_discrete else values

    def _stan_value(self, spec: RandomVariableSpec, _: GraphWriter) -> Graph:
        """Return a variable's graph as Stan counts it, so with categories from 1."""
        rv = self.rv(spec)
        return rv + spec.origin if spec.origin else rv

    def _add_rv(self, spec: RandomVariableSpec, declaration: Declaration, **options: Any) -> Graph:
        """Add the PyMC variable that `declaration` describes, with the name, shape and dims of `spec`."""
        if declaration.pymc_class in (pm.OrderedLogistic, pm.OrderedProbit):
            options["compute_p"] = False
        return declaration.pymc_class(
            spec.name,
            *declaration.parents,
            **declaration.keywords,
            **options,
            shape=spec.nodes.shape,
            dims=self._dims(spec),
        )

    def _declaration(self, spec: RandomVariableSpec) -> Declaration:
        assert spec.distribution is not None
        if spec.series is not None:
            return spec.series.declaration(self.writer, self.model)
        return declare(self.dag, spec.distribution, self.writer.with_core)

    def _add_observed(self, spec: RandomVariableSpec) -> Graph:
        """Add a response to the model: from its PyMC distribution, or else as a CustomDist of its density."""
        assert spec.distribution is not None
        values = self.observed_values(spec, self.dag.value)
        if not np.isfinite(self.dag.value[spec.nodes]).all():
            raise NotRead(f"{spec.name} has infinite or missing values")
        if spec.distribution.form != "custom":
            return self._add_rv(spec, self._declaration(spec), observed=values)
        # A custom distribution's one argument is each row's log density, written here as a graph of
        # `value`.
        value = pt.tensor(dtype=values.dtype.name, shape=values.shape)
        log_density = self.writer.with_values(spec.nodes, value).full(
            spec.distribution.arguments[0]
        )
        log_density = pt.switch(pt.isnan(log_density), -np.inf, log_density)
        parents = parents_of(log_density, value, self.model)
        declaration = custom_dist(log_density, value, parents, spec.distribution.rank)
        return self._add_rv(spec, declaration, observed=values)

    def _add_parameter(self, spec: RandomVariableSpec) -> Graph:
        """Add a parameter with its prior, under its Stan type's constraint or its bounds.

        With no prior it is flat. Any correction that the constraint needs becomes a Potential.
        """
        prior = spec.distribution
        variable = spec.variable
        correction = None
        if variable and variable.block == "parameters" and variable.type.name not in PLAIN_TYPES:
            declaration, correction = self._constrained_declaration(spec, variable.type.name)
        elif prior is None:
            return self._add_flat_parameter(spec)
        elif spec.series is not None or prior.rank:
            # A series or a multivariate prior has no bounds here: one with any was made a Potential.
            declaration = self._declaration(spec)
        else:
            lower, upper = self._bounds(spec)
            declaration, correction = constraints.declare_bounded(self.writer, prior, lower, upper)
        if correction is not None and correction.owner is not None:  # A constant has no owner.
            self._add_potential(f"constraint on {spec.name}", correction)
        return self._add_rv(spec, declaration)

    def _add_flat_parameter(self, spec: RandomVariableSpec) -> Graph:
        """Add a parameter with no prior. If its stand-in has a density, a Potential cancels that."""
        declaration, must_cancel = constraints.declare_flat(self.writer, *self._bounds(spec))
        rv = self._add_rv(spec, declaration)
        if must_cancel:
            log_density = pm.logp(declaration.dist(), rv, warn_rvs=False).sum()
            self._add_potential(f"flat prior of {spec.name}", -log_density)
        return rv

    def _constrained_declaration(
        self, spec: RandomVariableSpec, type_name: str
    ) -> tuple[Declaration, Graph | None]:
        """Return a declaration and its correction. A prior that PyMC cannot give becomes a Potential."""
        prior = spec.distribution
        if type_name == "sum_to_zero_vector" and prior is not None:
            zero_sum = constraints.declare_zero_sum_normal(self.writer, prior)
            if zero_sum is not None:
                return zero_sum
        shape = spec.nodes.shape
        declaration = constraints.declare_constrained(self.writer, type_name, shape, prior)
        if declaration is None:
            # `__init__` adds the Potentials only after all the variables, so this is still in time.
            self._potentials.append(spec.as_potential())
            declaration = constraints.declare_constrained(self.writer, type_name, shape, None)
        assert declaration is not None
        return declaration, None

    def _bounds(self, spec: RandomVariableSpec) -> list[Array]:
        """Return the nodes of a parameter's lower and upper bounds, in its shape."""
        assert spec.variable is not None
        declared = self.names.bounds[spec.variable.name]
        positions = spec.variable.positions(spec.nodes)
        return [
            declared[side].ravel()[positions] if side in declared else np.full(positions.shape, end)
            for side, end in (("lower", MINUS_INFINITY), ("upper", INFINITY))
        ]

    # Dimensions and data

    def _dims(self, spec: RandomVariableSpec) -> tuple[str, ...] | None:
        """Return a variable's dims, and declare new ones with one-based labels where it is only a part.

        `spec.axes` has its indexes, from 0, on each axis of the Stan variable, or is None if they form no
        rectangle. A scalar has no dims, and gives None.
        """
        variable = spec.variable
        if not spec.nodes.shape:
            return None
        if variable is None or spec.axes is None:
            indexes = [np.arange(size) for size in spec.nodes.shape]
            is_in_vector = variable and variable.nodes.ndim == 1 and variable.holds(spec.nodes)
            if variable and is_in_vector and spec.nodes.ndim == 1:
                indexes = [variable.positions(spec.nodes)]
            return tuple(
                self._dim(f"{spec.name} axis {k}", index + 1) for k, index in enumerate(indexes, 1)
            )
        dims = []
        for axis, (index, size) in enumerate(zip(spec.axes, variable.nodes.shape, strict=True)):
            if len(index) == size:
                dims.append(self._whole_dim(variable, axis))
            elif len(index) > 1:
                dims.append(self._dim(f"{spec.name} axis {axis + 1}", index + 1))
        return tuple(dims)

    def _whole_dim(self, variable: StanVariable, axis: int) -> str:
        """Return the dimension for a whole axis of a variable. It may not share a variable's name."""
        name = variable.dims[axis]
        if name in self._rv_names:
            name = f"{name} axis"
        return self._dim(name, np.arange(variable.nodes.shape[axis]) + 1)

    def _dim(self, name: str, labels: Any) -> str:
        """Add a dimension to the model unless it has one of this name, and return the name."""
        if name not in self.model.coords:
            self.model.add_coord(name, np.asarray(labels).tolist())
        return name

    def _data_graph(
        self,
        container_of: Callable[[StanVariable], Graph],
        data: Sequence[StanVariable],
        variable: StanVariable,
    ) -> Graph:
        """Return a variable's container, or a map of the user's if it only centres or scales their `data`."""
        is_real = variable.type.kind != "int" and variable.nodes.ndim in (1, 2)
        if variable.block == "data" or not is_real:
            return container_of(variable)
        values = self.dag.value[variable.nodes].reshape(len(variable.nodes), -1)
        # For each column: its shift and scale from one column of the user's, or None if it has none.
        images = affine_images(self.dag, variable, [v for v in data if v.block == "data"])
        if all(image is None or (image.shift, image.scale) == (0, 1) for image in images):
            return container_of(variable)
        columns = []
        for position, image in enumerate(images):
            if image is None:
                columns.append(pt.constant(values[:, position], dtype="float64"))
                continue
            source = container_of(image.source)
            original = source if source.ndim == 1 else source[:, image.position]
            columns.append(np.float64(image.shift) + np.float64(image.scale) * original)
        graph = columns[0] if variable.nodes.ndim == 1 else pt.stack(columns, axis=1)
        return pt.specify_shape(graph, variable.nodes.shape)

    def _declare_data(self, variable: StanVariable) -> Graph:
        """Declare a Stan data variable as `pm.Data`, with dims; a matrix's columns keep their names."""
        dtype = "int64" if variable.type.kind == "int" else "float64"
        values = self.dag.value[variable.nodes].astype(dtype)
        dims = [self._whole_dim(variable, 0)] if values.ndim else []
        for axis in range(1, values.ndim):
            name = f"{variable.name} column" if axis == 1 else f"{variable.name} column {axis}"
            labels: Any = np.arange(values.shape[axis]) + 1
            if values.ndim == 2:
                labels = column_labels(self.names, variable, self._column_names)
            dims.append(self._dim(name, labels))
        with self.model:
            return pm.Data(variable.name, values, dims=dims, shape=values.shape)

    # Potentials

    def _add_terms(self, terms: Terms) -> None:
        """Add terms of the target as a Potential, or raise `NotRead` if they read the response."""
        position = terms.statement.start
        if self._of_response[terms.nodes].any():
            raise NotRead("this term reads the response, but is no density of it", position)
        _, line = self._text.origin(position)
        total = self.writer.full(terms.weighted(self.dag)).sum()
        self._add_potential(f"target at line {line}", total)

    def _add_potential(self, name: str, graph: Graph) -> None:
        """Add a Potential, with a number after its name if that is taken."""
        n_namesakes = sum(other.name.partition(" (")[0] == name for other in self.model.potentials)
        with self.model:
            pm.Potential(f"{name} ({n_namesakes + 1})" if n_namesakes else name, graph)

    # For the proof, and after it

    def integrated_out(self) -> Graph:
        """Return what Stan's log density has more than the model's, for its censored parameters."""
        full = self.writer.full
        differences = [
            (full(prior.log_density) - full(rows.log_density)).sum()
            for prior, rows in self._integrated
        ]
        return pt.add(0.0, *differences)

    def add_bound_checks(self) -> None:
        """Add Potentials that are −∞ where a transformed parameter leaves its bounds, as Stan rejects."""
        for variable in self.names.in_blocks("transformed parameters"):
            for side, bound in self.names.bounds.get(variable.name, {}).items():
                is_inside = self.dag.apply("ge" if side == "lower" else "le", variable.nodes, bound)
                if not self._of_response[is_inside].any():
                    log_indicator = pt.switch(self.writer.full(is_inside).min() > 0, 0.0, -np.inf)
                    self._add_potential(f"{side} bound of {variable.name}", log_indicator)

    def add_deterministics(self) -> None:
        """Add the transformed parameters, and any parameter that was split into several variables."""
        is_left_out = self.dag.descendants(
            self.sources,
            *(spec.nodes for spec in self.observed),
            *(prior.variate for prior, _ in self._integrated),
        )
        for variable in self.names.in_blocks("parameters", "transformed parameters"):
            if variable.name not in self._rv_names and not is_left_out[variable.nodes].any():
                graph = self.writer.full(variable.nodes).astype("float64")
                dims = [self._whole_dim(variable, axis) for axis in range(variable.nodes.ndim)]
                pm.Deterministic(variable.name, graph, self.model, dims or None)

    def jitter_mixture_starts(self) -> None:
        """Start the parameters of a mixture's components at random, as Stan does.

        From PyMC's symmetric start, a fit could not tell the components apart.
        """
        component_nodes = [
            nodes
            for spec in self.observed
            if spec.distribution and spec.distribution.form == "mixture"
            for component in spec.distribution.components
            for nodes in component.all_nodes()
        ]
        is_read = self.dag.ancestors(*component_nodes)
        rvs = [self.rv(spec) for spec in self.parameters if is_read[spec.nodes].any()]
        unconstrained = [rv for rv in rvs if self.model.rvs_to_transforms.get(rv) is None]
        if not unconstrained:
            return
        free = self.model.free_RVs
        starts = dict(
            zip(free, starting_values(self.model, free, unconstrained=False), strict=True)
        )
        rng = stream(0, "start")
        for rv in unconstrained:
            jitter = rng.uniform(-_START_RADIUS, _START_RADIUS, starts[rv].shape)
            self.model.set_initval(rv, starts[rv] + jitter)

    def one_step_predictions(self) -> dict[str, Graph]:
        """Return each observed variable as it is drawn when all the responses that it reads are held.

        Custom densities have no such draw. Censored variables are left out too, since a program's
        replicate may or may not be censored as the data are.
        """
        rows = np.concatenate([spec.nodes.ravel() for spec in self.observed])
        writer = self.writer.with_values(rows, pt.constant(self.dag.value[rows]))
        predictions = {}
        for spec in self.observed:
            distribution = spec.distribution
            if distribution and distribution.form != "custom" and not distribution.is_censored:
                declaration = declare(self.dag, distribution, writer.with_core)
                predictions[spec.name] = declaration.dist(shape=spec.nodes.shape)
        return predictions


def _constant(values: Array, _: GraphWriter) -> Graph:
    return pt.constant(values, dtype="float64")
