"""Declares the PyMC model of a program that has been run."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array, stream
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.reading.declaration import starting_values
from acss_ppl.stan import constraints
from acss_ppl.stan.claims import Claims
from acss_ppl.stan.columns import ColumnNames, column_labels
from acss_ppl.stan.laws import declaration
from acss_ppl.stan.names import Declared, Namespace
from acss_ppl.stan.nodes import INFINITY, MINUS_INFINITY, OF_RESPONSE, UNSET, Dependents
from acss_ppl.stan.pieces import PLAIN_TYPES, VariablePiece, observed_pieces, parameter_pieces
from acss_ppl.stan.series import custom, inputs_beside
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.terms import Terms
from acss_ppl.stan.text import NotRead, ProgramText
from acss_ppl.stan.trials import hold_trials_fixed
from acss_ppl.stan.writer import Writer


class Assembly:
    def __init__(
        self,
        run: Execution,
        text: ProgramText,
        responses: list[str],
        own: str | None,
        column_names: ColumnNames,
    ) -> None:
        """`own` names a response whose density is taken as it is written."""
        self.dag, self.names, self._text = run.dag, Namespace(run), text
        self._column_names = column_names
        variables = self.names.all
        self.outcomes = hold_trials_fixed(run)
        claims = Claims(
            run, self.names, [variables[n] for n in responses], variables.get(own or "")
        )
        self.observed = observed_pieces(claims, self.names, text)
        if not self.observed:
            raise NotRead(
                "no data stand on the left of a sampling statement, or first in a density"
            )
        self.parameters, demoted = parameter_pieces(claims, self.names)
        rows = [piece.nodes for piece in self.observed]
        leaves = self.dag.ancestors(*rows) & (self.dag.kind_of[: self.dag.size] == 0)
        self.sources = np.flatnonzero(leaves & (self.dag.status[: self.dag.size] == OF_RESPONSE))
        """The entries of the data that the observed variables are, or are made from."""
        self._of_response = Dependents(self.dag, self.sources, *rows)
        self.model = pm.Model(model=None)
        self._taken = {piece.name for piece in (*self.observed, *self.parameters)}
        data = [
            v
            for v in self.names.of("data", "transformed data")
            if v.name not in self._taken and not self._of_response[v.nodes].any()
            and np.all(v.nodes != UNSET) and not np.isnan(self.dag.value[v.nodes]).any()
        ]  # fmt: skip
        self.writer = Writer(self.dag, self._of_response, data, cache(self._data))
        masks = (np.isin(piece.nodes, list(claims.places)) for piece in self.observed)
        self.writer.censored_rows = [mask for mask in masks if mask.any()]
        self._integrated = claims.integrated
        for prior, claim in self._integrated:  # The proof holds these parameters at their bounds.
            self.writer.bind(prior.variate, partial(_constant, self.dag.value[claim.variate]))
        self._made: dict[VariablePiece, Graph | None] = {}
        self.rest = [*claims.rest, *demoted]
        for piece in (*self.parameters, *self.observed):
            self.writer.bind(piece.nodes, partial(self._stan_value, piece))
        with self.model:
            for piece in (*self.parameters, *self.observed):
                self.variable(piece)
            for terms in self.rest:
                self._potential(terms)

    def integrated_out(self) -> Graph:
        """Return what Stan's log density has more than the model's, for its censored parameters."""
        whole = self.writer.whole
        gaps = [(whole(prior.terms) - whole(rows.terms)).sum() for prior, rows in self._integrated]
        return pt.add(0.0, *gaps)

    def _stan_value(self, piece: VariablePiece, _: Writer) -> Graph:
        rv = self.variable(piece)
        return rv + origin if (origin := origin_of(piece)) else rv

    def variable(self, piece: VariablePiece) -> Graph:
        trees = [site[1] for site in piece.sites] + (
            [piece.variable.tree] if piece.variable else []
        )
        position = trees[0].start if trees else None
        if piece not in self._made:
            self._made[piece] = None
            try:
                self._made[piece] = (self._observed if piece in self.observed else self._parameter)(
                    piece
                )
            except NotRead as error:
                error.position = error.position or position
                raise
        if self._made[piece] is None:
            raise NotRead(
                f"the distribution of {piece.name} depends on what depends on it", position
            )
        return self._made[piece]

    def _declared(
        self, piece: VariablePiece, found: tuple[Any, dict[str, Any]], **options: Any
    ) -> Graph:
        kind, keywords = found[0], dict(found[1])
        if kind in (pm.OrderedLogistic, pm.OrderedProbit):
            keywords["compute_p"] = False
        parents = keywords.pop("parents", ())
        return kind(
            piece.name,
            *parents,
            **keywords,
            **options,
            shape=piece.nodes.shape,
            dims=self._dims(piece),
        )

    def _dims(self, piece: VariablePiece) -> tuple[str, ...] | None:
        variable, shape = piece.variable, piece.nodes.shape
        if not shape:
            return None
        if variable is None or piece.axes is None:
            is_vector = (
                variable is not None and variable.nodes.ndim == 1 and variable.holds(piece.nodes)
            )
            labels = [np.arange(size) for size in shape]
            if variable and is_vector and len(shape) == 1:
                labels = [variable.find(piece.nodes)[0]]
            return tuple(
                self._dim(f"{piece.name} axis {k}", own + 1) for k, own in enumerate(labels, 1)
            )
        return tuple(
            self._dim(
                self._dim_name(variable, k) if len(axis) == size else f"{piece.name} axis {k + 1}",
                axis + 1,
            )
            for k, (axis, size) in enumerate(zip(piece.axes, variable.nodes.shape, strict=True))
            if len(axis) > 1 or size == 1
        )

    def _dim_name(self, variable: Declared, axis: int) -> str:
        name = variable.dims[axis]
        return f"{name} axis" if name in self._taken else name

    def _dim(self, name: str, labels: Any) -> str:
        if name not in self.model.coords:
            self.model.add_coord(name, np.asarray(labels).tolist())
        return name

    def _data(self, variable: Declared) -> Graph:
        values = self.dag.value[variable.nodes].astype(
            "int64" if variable.type.kind == "int" else float
        )
        dims = [
            self._dim(self._dim_name(variable, k), np.arange(n) + 1)
            for k, n in enumerate(values.shape[:1])
        ]
        for axis in range(1, values.ndim):
            labels: Any = np.arange(values.shape[axis]) + 1
            if values.ndim == 2:
                labels = column_labels(self.dag, self.names, variable, self._column_names)
            dims.append(
                self._dim(f"{variable.name} column{f' {axis}' if axis > 1 else ''}", labels)
            )
        with self.model:
            return pm.Data(variable.name, values, dims=dims, shape=values.shape)

    def observed_values(self, piece: VariablePiece, values: Array) -> Array:
        """As PyMC has them, from the values of all nodes."""
        found = values[piece.nodes] - origin_of(piece)
        return found.astype("int64") if self._is_whole(piece) else found

    @staticmethod
    def _is_whole(piece: VariablePiece) -> bool:
        assert piece.law is not None and piece.variable is not None
        if piece.law.form == "own":
            return piece.variable.type.kind == "int"
        return piece.law.distribution.is_discrete

    def _observed(self, piece: VariablePiece) -> Graph:
        assert piece.law is not None
        values = self.observed_values(piece, self.dag.value)
        if not np.isfinite(self.dag.value[piece.nodes]).all():
            raise NotRead(f"{piece.name} has infinite or missing values")
        if piece.law.form == "own":
            value = pt.tensor(dtype=values.dtype.name, shape=values.shape)
            term = self.writer.given(piece.nodes, value).whole(piece.law.arguments[0])
            term = pt.switch(pt.isnan(term), -np.inf, term)
            found = (
                pm.CustomDist,
                custom(term, value, inputs_beside(term, value, self.model), piece.law.rank),
            )
        else:
            found = self._law(piece)
        return self._declared(piece, found, observed=values)

    def _law(self, piece: VariablePiece) -> tuple[Any, dict[str, Any]]:
        assert piece.law is not None
        if piece.series is not None:
            return piece.series.declaration(self.writer, self.model)
        return declaration(self.dag, piece.law, self.writer.shaped)

    def _parameter(self, piece: VariablePiece) -> Graph:
        law, variable, extra = piece.law, piece.variable, None
        if (
            variable is not None
            and variable.block == "parameters"
            and variable.type.name not in PLAIN_TYPES
        ):
            found, extra = self._structured(piece, variable.type.name)
        elif law is None:
            found, is_cancelled = constraints.flat(self.writer, *self._bounds(piece))
            if is_cancelled:
                rv = self._declared(piece, found)
                self._named_potential(
                    f"flat prior of {piece.name}",
                    -pm.logp(found[0].dist(**found[1]), rv, warn_rvs=False).sum(),
                )
                return rv
        elif piece.series is not None or law.rank:
            found = self._law(piece)
        else:
            found, extra = constraints.bounded(self.writer, law, *self._bounds(piece))
        if extra is not None and extra.owner is not None:
            self._named_potential(f"constraint on {piece.name}", extra)
        return self._declared(piece, found)

    def _structured(
        self, piece: VariablePiece, kind: str
    ) -> tuple[constraints.Declaration, Graph | None]:
        is_zero_sum = kind == "sum_to_zero_vector"
        if (
            is_zero_sum
            and piece.law
            and (both := constraints.zero_sum_normal(self.writer, piece.law))
        ):
            return both
        found = constraints.structured(self.writer, kind, piece.nodes.shape, piece.law)
        if found is None:
            self.rest.append(piece.as_rest())
            found = constraints.structured(self.writer, kind, piece.nodes.shape, None)
        assert found is not None
        return found, None

    def _bounds(self, piece: VariablePiece) -> list[Array]:
        assert piece.variable is not None
        bounds, places = self.names.bounds[piece.variable.name], piece.variable.find(piece.nodes)[0]
        return [
            bounds[side].ravel()[places] if side in bounds else np.full(places.shape, end)
            for side, end in (("lower", MINUS_INFINITY), ("upper", INFINITY))
        ]

    def _potential(self, terms: Terms) -> None:
        if self._of_response[terms.nodes].any():
            raise NotRead(
                "this term reads the response, but is no density of it", terms.statement.start
            )
        name = f"target at line {self._text.origin(terms.statement.start)[1]}"
        self._named_potential(name, self.writer.whole(terms.weighted(self.dag)).sum())

    def _named_potential(self, name: str, graph: Graph) -> None:
        count = sum(p.name.partition(" (")[0] == name for p in self.model.potentials)
        with self.model:
            pm.Potential(f"{name} ({count + 1})" if count else name, graph)

    def add_checks(self) -> bool:
        """Stan rejects a point where a transformed parameter leaves its bounds. Whether there are any."""
        found = False
        for variable in self.names.of("transformed parameters"):
            for side, bound in self.names.bounds.get(variable.name, {}).items():
                inside = self.dag.apply("ge" if side == "lower" else "le", variable.nodes, bound)
                if not self._of_response[inside].any():
                    holds = self.writer.whole(inside).min()
                    self._named_potential(
                        f"{side} bound of {variable.name}", pt.switch(holds > 0, 0.0, -np.inf)
                    )
                    found = True
        return found

    def part_the_components(self) -> None:
        """Stan starts at random. From PyMC's even start, a fit cannot tell a mixture's components apart."""
        laws = [piece.law for piece in self.observed if piece.law and piece.law.form == "mixture"]
        reads = self.dag.ancestors(*(x for law in laws for part in law.parts for x in part.nodes()))
        rvs = [self.variable(piece) for piece in self.parameters if reads[piece.nodes].any()]
        if rvs := [rv for rv in rvs if self.model.rvs_to_transforms.get(rv) is None]:
            free, rng = self.model.free_RVs, stream(0, "start")
            starts = dict(zip(free, starting_values(self.model, free, False), strict=True))
            for rv in rvs:
                self.model.set_initval(rv, starts[rv] + rng.uniform(-2, 2, starts[rv].shape))

    def given_the_data(self) -> dict[str, Graph]:
        rows = np.concatenate([piece.nodes.ravel() for piece in self.observed])
        writer, found = self.writer.given(rows, pt.constant(self.dag.value[rows])), {}
        for piece in self.observed:
            # A replicate may or may not be censored as the data are.
            if (law := piece.law) and law.form != "own" and not law.is_censored:
                kind, keywords = declaration(self.dag, law, writer.shaped)
                found[piece.name] = kind.dist(**keywords, shape=piece.nodes.shape)
        return found

    def add_deterministics(self) -> None:
        """The parameters that are in pieces, and the transformed ones."""
        is_left_out = self.dag.descendants(
            self.sources,
            *(piece.nodes for piece in self.observed),
            *(prior.variate for prior, _ in self._integrated),
        )
        for variable in self.names.of("parameters", "transformed parameters"):
            if variable.name not in self._taken and not is_left_out[variable.nodes].any():
                graph = self.writer.whole(variable.nodes).astype("float64")
                labels = (np.arange(size) + 1 for size in variable.nodes.shape)
                dims = [self._dim(self._dim_name(variable, k), own) for k, own in enumerate(labels)]
                pm.Deterministic(variable.name, graph, self.model, dims or None)


def _constant(values: Array, _: Writer) -> Graph:
    return pt.constant(values, dtype="float64")


def origin_of(piece: VariablePiece) -> float:
    return 0 if piece.law is None else piece.law.origin
