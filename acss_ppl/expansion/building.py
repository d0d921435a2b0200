"""Builds the PyMC model of an expansion: a copy of the user's, with one variable declared again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import ImputationWarning
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.op import RandomVariable

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import quietly
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate, shape_of
from acss_ppl.expansion.coefficients import Coefficients, coefficients_of
from acss_ppl.expansion.containers import Containers, can_change
from acss_ppl.expansion.copying import ModelCopy
from acss_ppl.expansion.distribution import BOUND_NAMES, ORDINAL, Distribution, read_distribution
from acss_ppl.expansion.links import LINKS, bare
from acss_ppl.expansion.redeclaring import (
    BAMBI_ROWS,
    new_parameter,
    replace_priors,
    require_known_parameters,
    with_inherited_metadata,
)
from acss_ppl.expansion.response import Response
from acss_ppl.expansion.series import with_series
from acss_ppl.expansion.specification import Specification
from acss_ppl.model.design.columns import codes_of
from acss_ppl.model.design.expressions import levels_dim
from acss_ppl.model.design.terms import AUTOREGRESSION, Term
from acss_ppl.model.design.variables import are_one_grouping, unused_name
from acss_ppl.model.families import MEAN, UNKNOWN_FAMILY, family_of
from acss_ppl.model.reading.source import ExpandedModel
from acss_ppl.model.residuals.moments import without_limits
from acss_ppl.model.structure.latent_variables import latent_name

_MIN_ROWS_FOR_CENTRING = 30
"""With so many rows a group, its effect is well determined, and NUTS does better on the centred form."""


def build(
    specification: Specification, terms: Sequence[Term], priors: Mapping[str, Any]
) -> tuple[ExpandedModel, list[str]]:
    """Return the expanded model, and the variables that had to be guessed in rows with no response."""
    with pytensor_flags(traceback__limit=0), quietly(ImputationWarning):
        builder = _Builder(specification, terms, priors)
        return builder.model(), builder.containers.guessed


class _Builder:
    """Declares the model of one specification and its terms. Call `model` once."""

    def __init__(
        self, specification: Specification, terms: Sequence[Term], priors: Mapping[str, Any]
    ) -> None:
        self._specification = specification
        response = specification.response
        source = response.hierarchy.likelihood.source
        self._response = response
        self._source = source
        self._terms = terms
        self._priors = priors
        self._coefficients = coefficients_of(specification, terms)
        row_dim = _fixed_row_dim(response)
        self._frees_the_rows = row_dim is not None
        self._copy = ModelCopy(source.model, [] if row_dim is None else [row_dim])
        self.containers = Containers(response, self._copy)
        self._standard_effects: dict[tuple[str, str], Graph] = {}
        """By parameter and grouping: the new group effects, over their standard deviation."""
        self._user_parameters: dict[str, Graph] = {}
        """The parameters and the mean of the user's family, with the new terms."""

    def model(self) -> ExpandedModel:
        """Declare all of the new model, and return it."""
        copy = self._copy
        response = self._response
        for term in self._terms:
            names = [*term.variables, term.group, *(c.within for c in term.components)]
            for name in filter(None, names):
                self.containers[name]  # Asking for a variable makes its container.
        # This comes second, since it looks at which variables have been asked for.
        self.containers.rewire_constants(every_one=self._frees_the_rows)
        replace_priors(copy, self._priors)
        old = copy.old[response.name] if response.block.missing else response.rv
        copy.replacements[old] = self._declare_the_response
        parts = []
        if response.block.missing:
            parts = [response.rv, copy.old[f"{response.name}_unobserved"]]
        shown = self._deterministics_of_parameters()
        for deterministic in shown:
            # Within the copy they give way to their unnamed graphs. They are declared last, with the new
            # terms.
            copy.replacements[deterministic] = partial(copy, deterministic.owner.inputs[0])
        with copy.model:
            copy.finish(except_for=parts)
            for deterministic, role in shown.items():
                self._declare_again(deterministic, role)
        require_known_parameters(self._priors, copy.model)
        view = response.hierarchy.likelihood.layout.view
        return with_inherited_metadata(copy.model, self._source, view, self.containers.names)

    def _deterministics_of_parameters(self) -> dict[Graph, str]:
        """Return the user's Deterministics that equal a parameter of the response or its mean, with its
        role.
        """
        response = self._response
        hierarchy = response.hierarchy
        deterministics = [
            d for d in self._copy.old.deterministics if d.type.ndim and bare(d) is not d
        ]
        if not deterministics or response.y is None:
            return {}
        above = set(ancestors([response.rv]))
        deterministics = [d for d in deterministics if bare(d) in above]
        shown = _shown_parameters(response.distribution)
        tape = hierarchy.of_theta([*deterministics, *shown.values()])
        values = tape(theta=hierarchy.likelihood.loss().generic_points[0])
        of_roles = dict(zip(shown, values[len(deterministics) :], strict=True))
        roles = {}
        for deterministic, value in zip(deterministics, values, strict=False):
            for role, other in of_roles.items():
                if value.shape == other.shape and np.allclose(
                    value, other, rtol=1e-9, atol=0, equal_nan=True
                ):
                    roles[deterministic] = role
                    break
        return roles

    def _declare_again(self, old: Graph, role: str) -> None:
        """Declare a Deterministic such as `mu` so that it has the new terms, as the user would expect."""
        graph = self._user_parameters[role]
        dims = self._copy.dims_of(old.name) if graph.type.ndim == old.type.ndim else None
        pm.Deterministic(old.name, graph, dims=dims)

    # The response

    def _declare_the_response(self) -> Graph:
        """Declare the new coefficients, and then the response with its expanded distribution."""
        specification = self._specification
        response = self._response
        copy = self._copy
        parent = self._parent()
        predictors = response.predictors(parent)
        for coefficients in self._coefficients:
            key = coefficients.predictor
            addition = self._addition(coefficients)
            predictors[key] = predictors[key] + addition if key in predictors else addition
        in_the_users_family = replace(parent, parameters=specification.user_parameters(predictors))
        self._user_parameters = _shown_parameters(in_the_users_family)
        distribution = specification.distribution(predictors, parent.fixed)
        for term in (term for term in self._terms if term.function == AUTOREGRESSION):
            distribution = with_series(distribution, term, response, self.containers)
        name = response.name if response.y is not None else response.rv.name
        dims = copy.dims_of(name)
        if response.y is None:
            return copy.model.register_rv(distribution.dist(response.block.shape), name, dims=dims)
        variable = distribution.dist(self._shape(distribution))
        if response.block.missing and not isinstance(variable.owner.op, RandomVariable):
            return self._declare_in_two_parts(distribution, dims)
        return copy.model.register_rv(variable, name, observed=self._observations(), dims=dims)

    def _declare_in_two_parts(self, distribution: Distribution, dims: Any) -> Graph:
        """Declare the observed and the missing entries apart, and join them under the response's name.

        PyMC does just this for a plain family, but not for a mixture or a distribution with bounds.
        """
        name = self._response.name
        is_missing = np.ma.getmaskarray(self._observations())

        def of_entries(mask: Array) -> Graph:
            def picked(graphs: Mapping[str, Graph]) -> dict[str, Graph]:
                return {
                    key: pt.broadcast_to(graph, mask.shape)[mask] if graph.type.ndim else graph
                    for key, graph in graphs.items()
                }

            part = replace(
                distribution,
                parameters=picked(distribution.parameters),
                fixed=picked(distribution.fixed),
            )
            return part.dist((int(mask.sum()),))

        model = self._copy.model
        data = self._observations().compressed()
        observed = model.register_rv(of_entries(~is_missing), f"{name}_observed", observed=data)
        unobserved = model.register_rv(of_entries(is_missing), f"{name}_unobserved")
        joined = pt.zeros(is_missing.shape, observed.dtype)
        joined = joined[is_missing].set(unobserved)[~is_missing].set(observed)
        return pm.Deterministic(name, joined, dims=dims)

    def _parent(self) -> Distribution:
        """Return the user's distribution in the copy, for all entries, whether or not they are missing."""
        response = self._response
        parts = [response.distribution]
        if response.block.missing:
            unobserved = read_distribution(self._copy.old[f"{response.name}_unobserved"])
            assert unobserved is not None
            parts.append(unobserved)
        parameters = {k: self._whole([p.parameters[k] for p in parts]) for k in parts[0].parameters}
        fixed = {k: self._whole([p.fixed[k] for p in parts]) for k in parts[0].fixed}
        for key in [k for k in fixed if k in BOUND_NAMES and self._frees_the_rows]:
            fixed[key] = self._free_bound(key, fixed[key])
        return replace(parts[0], parameters=parameters, fixed=fixed)

    def _free_bound(self, key: str, bound: Graph) -> Graph:
        """Return a constant bound as one number if the rows share it, and else as a container."""
        is_random = not set(ancestors([bound])).isdisjoint(self._copy.model.basic_RVs)
        if not bound.type.ndim or can_change(bound) or is_random:
            return bound
        (values,) = evaluate([bound])
        if np.all(values == values.flat[0]):
            return pt.constant(values.flat[0], dtype=values.dtype)
        name = unused_name(f"{self._response.name}_{key}", self._copy.old.named_vars)
        return pm.Data(name.replace("/", " per "), values, model=self._copy.model)

    def _whole(self, parts: Sequence[Graph]) -> Graph:
        """Return one argument for all entries in the copy, from its observed and any unobserved part.

        PyMC splits a variable that has missing values in two, each with the arguments of its own rows.
        """
        if len(parts) == 1:
            return self._copy(parts[0])
        block = self._response.block
        is_missing = np.isin(np.arange(block.size + len(block.missing)), block.missing)
        order = np.argsort(np.argsort(is_missing, kind="stable"))
        tail = (self._response.width,) if parts[0].type.ndim > 1 else ()
        sizes = (block.size, len(block.missing))
        full = [
            pt.broadcast_to(self._copy(p), (n, *tail)) for p, n in zip(parts, sizes, strict=True)
        ]
        return pt.concatenate(full)[order.reshape(self._response.declared_shape)]

    def _observations(self) -> Any:
        """Return the data as `observed=` takes them, masked where they are missing."""
        response = self._response
        if not response.block.missing:
            return self._copy.observations_of(response.rv)
        observed = np.ma.masked_all(np.prod(response.declared_shape), response.rv.dtype)
        observed[np.delete(np.arange(observed.size), response.block.missing)] = response.y
        return observed.reshape(response.declared_shape)

    def _shape(self, distribution: Distribution) -> Any:
        """Return the user's shape if it follows their containers, or None if the arguments give it."""
        response = self._response
        if response.block.missing:
            return response.declared_shape
        size = _size_of(response.rv)
        shape = response.block.shape
        if size is not None and can_change(size) and not self._frees_the_rows:
            n_batch_axes = len(shape) - response.has_vector_rows
            return tuple(self._copy(size)[k] for k in range(n_batch_axes)) + shape[n_batch_axes:]
        implied = distribution.dist().type.shape
        is_implied = len(implied) == len(shape) and all(
            implied_length == length or (implied_length is None and length > 1)
            for implied_length, length in zip(implied, shape, strict=True)
        )
        return None if is_implied else shape

    # The new parameters

    def _declare(self, name: str, default: Graph, dim: str | None = None) -> Graph:
        """Declare a new parameter, with the user's prior for it or else `default`."""
        return new_parameter(self._copy, name, default, self._priors, dim)

    def _addition(self, coefficients: Coefficients) -> Graph:
        """Return what one new parameter adds to its predictor."""
        if coefficients.parameter is not None:
            link = coefficients.parameter.link
            prior = _prior_on_the_natural_scale(
                link, coefficients.prior_mean, coefficients.prior_sd
            )
            return LINKS[link].forward(self._declare(coefficients.name, prior))
        columns = [self._column(column, coefficients) for column in coefficients.columns]
        if coefficients.group:
            return columns[0] * self._group_effects(coefficients)
        prior = pm.Normal.dist(0, coefficients.prior_sd, shape=coefficients.shape)
        values = self._declare(coefficients.name, prior)
        components = coefficients.components
        if components is not None and components.start:
            # The first category is the reference, and its coefficient is zero.
            values = pt.concatenate([0 * values[..., :1], values], axis=-1)
        if len(columns) == 1:
            return columns[0] * values
        matrix = pt.stack(pt.broadcast_arrays(*columns), axis=-1)
        return pt.dot(matrix if components is None else matrix[..., 0, :], values)

    def _column(self, column: Any, coefficients: Coefficients) -> Graph:
        """Return a new term's column as a graph of the containers, with the axes of its predictor."""
        return self._aligned(pt.as_tensor(column(self.containers, pt)), coefficients)

    def _aligned(self, graph: Graph, coefficients: Coefficients) -> Graph:
        """Give a graph with the response's axes those of a predictor, which may have one more or less."""
        response = self._response
        is_a_vector = bool(self._specification.predictor_widths[coefficients.predictor])
        n_axes = len(response.block.shape)
        if graph.type.ndim == 0:
            return graph
        if response.has_vector_rows and not is_a_vector:
            return graph[..., 0]
        if is_a_vector and not response.has_vector_rows and graph.type.ndim == n_axes:
            return graph[..., None]
        return graph

    def _group_effects(self, coefficients: Coefficients) -> Graph:
        """Declare an effect for each group, and return the effect of each entry's group.

        They are centred only in the mean, with many rows a group, and if they are correlated with no others.
        """
        term = coefficients.term
        name = coefficients.name
        assert term is not None
        variable = self._response.variables[term.group]
        labels = variable.as_grouping().labels
        dim = self._dim(term.group, labels)
        self.containers.names[dim] = term.group
        sd = self._declare(f"{name}_sd", pm.HalfNormal.dist(coefficients.prior_sd))
        partner = self._effects_to_correlate_with(term) if term.is_correlated else None
        has_many_rows = variable.values.size >= _MIN_ROWS_FOR_CENTRING * len(labels)
        if has_many_rows and partner is None and coefficients.predictor == MEAN:
            effects = self._declare(name, pm.Normal.dist(0, sd, shape=len(labels)), dim)
            standard = effects / sd
        else:
            standard = self._declare(f"{name}_offset", pm.Normal.dist(shape=len(labels)), dim)
            if partner is not None:
                rho = self._declare(f"{name}_correlation", pm.Uniform.dist(-1, 1))
                standard = rho * partner + pt.sqrt(1 - rho**2) * standard
            effects = pm.Deterministic(name, sd * standard, dims=dim)
        if not term.components:
            self._standard_effects[term.parameter, term.group] = standard
        codes = codes_of(variable)(self.containers, pt).astype("int64")
        return effects[self._aligned(codes, coefficients)]

    def _dim(self, name: str, labels: tuple[str, ...]) -> str:
        """Return a coordinate that has these labels: the grouping's own, if the model has that."""
        model = self._copy.model
        for dim in (name, levels_dim(name), f"{name}__factor_dim"):
            if tuple(map(str, model.coords.get(dim) or ())) == labels:
                return dim
        dim = f"{name}_group".replace("/", " per ")
        while (
            dim in {*self._copy.old.named_vars, *model.named_vars}
            or model.coords.get(dim, labels) != labels
        ):
            dim += "_"
        if dim not in model.coords:
            model.add_coord(dim, labels)
        return dim

    def _effects_to_correlate_with(self, term: Term) -> Graph | None:
        """Return the standardised group effects of a slope's grouping, if they are normal."""
        if (term.parameter, term.group) in self._standard_effects:
            return self._standard_effects[term.parameter, term.group]
        response = self._response
        hierarchy = response.hierarchy
        grouping = response.variables[term.group].as_grouping()
        by_name = {latent_name(hierarchy, name): name for name in hierarchy.latents}
        for latent in response.latent_variables:
            # Only group intercepts serve: not slopes, nor values that are not grouped.
            if latent.slope_of:
                continue
            rv = hierarchy.likelihood.graphs.sources[by_name[latent.name]]
            if latent.group_of_entry is None:
                continue
            codes = latent.group_of_entry[response.block.span]
            is_normal = isinstance(rv.owner.op, NormalRV) and rv.type.ndim == 1
            if is_normal and are_one_grouping(grouping.codes, codes):
                mean, sd = map(self._copy, rv.owner.op.dist_params(rv.owner))
                entry_of_group = np.round(grouping.means_of(codes)).astype(int)
                return ((self._copy(rv) - mean) / sd)[entry_of_group]
        return None


def _fixed_row_dim(response: Response) -> str | None:
    """Return the dimension of the rows of a Bambi model or a Stan program, if it can be set free.

    Both fix the number of rows, which the copy must not if it is to predict. A program's stays fixed if
    anything else has that length, such as a parameter for each row or a second response.
    """
    source = response.hierarchy.likelihood.source
    model = source.model
    if response.y is None:
        return None
    if BAMBI_ROWS in model.coords:
        return BAMBI_ROWS
    if source.program is None or len(model.observed_RVs) > 1 or not response.block.dims:
        return None
    dim = response.block.dims[0]
    n_rows = response.block.shape[0]
    is_alone = all(len(labels or ()) != n_rows for k, labels in model.coords.items() if k != dim)
    has_row_parameters = any(n_rows in shape_of(rv) for rv in model.free_RVs)
    return dim if is_alone and not has_row_parameters else None


def _shown_parameters(distribution: Distribution) -> dict[str, Graph]:
    """Return the graphs that a user may have named: the parameters, and the family's mean."""
    if distribution.family is ORDINAL:
        return {"shares": distribution.category_shares}
    family = distribution.family
    mean = family.mean(*(distribution.parameters[role] for role in family.parameters))
    return distribution.parameters | {"the family's mean": mean}


def _size_of(rv: Graph) -> Graph | None:
    """Return the size that a variable was declared with. A wrapper hands it to the variable inside."""
    op = rv.owner.op
    inputs = rv.owner.inputs
    if isinstance(op, CensoredRV):
        return _size_of(inputs[0])
    if isinstance(op, TruncatedRV):
        return _size_of(without_limits(rv))
    if family_of(op) is UNKNOWN_FAMILY and len(inputs) == 4 and not isinstance(op, RandomVariable):
        # A mixture of two, whose inputs are a generator, the weights and the components.
        return _size_of(inputs[-1])
    size = op.size_param(rv.owner)
    return size if isinstance(getattr(size, "type", None), pt.TensorType) else None


def _prior_on_the_natural_scale(link: str, mean: float, sd: float) -> Graph:
    """Return the prior of a parameter that is normal on its link's scale.

    A correlation, and a chance whose prior is centred on a half, get the plainer uniform prior instead.
    """
    if link == "correlation":
        return pm.Uniform.dist(-1, 1)
    if link == "logit":
        return pm.Beta.dist(1, 1) if mean == 0 else pm.LogitNormal.dist(mean, sd)
    return (pm.LogNormal if link == "log" else pm.Normal).dist(mean, sd)
