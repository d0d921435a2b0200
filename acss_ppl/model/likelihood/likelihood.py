"""The model as a family of densities f(x; θ)."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV

from acss_ppl.base.arrays import Array, generic_direction
from acss_ppl.base.errors import ModelError, Unreadable, listed
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.engine.graphs.derivatives import Graph, tangent
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.reach import reach
from acss_ppl.model.likelihood.differences import DifferencedLoss, can_be_lowered
from acss_ppl.model.likelihood.loss import Loss
from acss_ppl.model.likelihood.regularity import Irregularity, find_irregularity
from acss_ppl.model.likelihood.simulation import Draw, Simulator
from acss_ppl.model.likelihood.starts import (
    other_starts,
    refuse_impossible,
    refuse_missing_constants,
)
from acss_ppl.model.reading.declaration import tested_variables
from acss_ppl.model.reading.families import operations_in
from acss_ppl.model.reading.graphs import FlatPrior, read_model
from acss_ppl.model.reading.inputs import Inputs
from acss_ppl.model.reading.layout import Parameter, discrete_entries
from acss_ppl.model.reading.source import as_source
from acss_ppl.model.reading.support import Support, find_support

_MOST_FOR_CURVATURE = 600


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # Other libraries' operations fail in their own ways.
        raise Unreadable(
            f"The model's density cannot be read ({type(error).__name__}: {error})."
        ) from error


class Likelihood:
    """Everything here is free of the observed values, except `observed`: build once, fit often."""

    def __init__(
        self,
        model: Any,
        var_names: str | Sequence[str] | None = None,
        as_declared: Sequence[str] | None = (),
        stand_ins: Mapping[Graph, Graph] | None = None,
        flat_priors: Mapping[str, FlatPrior] | None = None,
    ) -> None:
        """The last three arguments are those of `read_model`."""
        self.source = as_source(model)
        self.stand_ins = stand_ins or {}
        self._flat_priors = dict(flat_priors or {})
        tested_variables(self.source.model, var_names)  # A slip here is not the model's fault.
        with pytensor_flags(traceback__limit=0), _reading():  # A stack for each node is slow.
            self.graphs = graphs = read_model(
                self.source.model, var_names, as_declared, self.stand_ins, self._flat_priors
            )
            self.inputs = Inputs(graphs)
            self.rows: Tape = self.inputs.lower([graphs.rows])
        self.layout, self.parameters = self.source.with_view(graphs.layout), graphs.parameters
        self.observed, self.start = graphs.observed, graphs.start
        self.is_discrete = discrete_entries(self.parameters)
        self._losses: dict[frozenset[str] | None, Loss] = {}
        self.optional_tapes: dict[str, Tape | None] = {}
        self.simulator = Simulator(self.inputs, self.rows)
        self._kind_of_loss = Loss
        if not can_be_lowered(self.loss(), "first_order"):
            self._kind_of_loss, self._losses = DifferencedLoss, {}
        self.require_inside(self.observed)

    @property
    def is_differenced(self) -> bool:
        return self._kind_of_loss is DifferencedLoss

    def differenced(self) -> Likelihood:
        """The same, with differences for the derivatives that it lacks."""
        other = copy.copy(self)
        vars(other).update(_kind_of_loss=DifferencedLoss, _losses={})
        return other

    def with_flat_priors(self, flat_priors: Mapping[str, FlatPrior]) -> Likelihood:
        """Read the model again, in PyMC's own coordinates, with flat priors for these variables too."""
        flat_priors = self._flat_priors | dict(flat_priors)
        other = Likelihood(self.source, self.layout.names, None, self.stand_ins, flat_priors)
        return other.differenced() if self.is_differenced else other

    @property
    def has_own_logp(self) -> bool:
        """Whether the user may have written the density, and not PyMC."""
        ops = (op for rv in self.graphs.random for op in operations_in(rv, ()))
        return any(isinstance(op, CustomDistRV | CustomSymbolicDistRV) for op in ops)

    @cached_property
    def irregularity(self) -> Irregularity | None:
        declared = self.rows if self.has_own_logp else self.simulator.engine or self.rows
        return find_irregularity(
            self.rows, declared, self.loss(), self.layout, self.parameters, self._one_data_set
        )

    @property
    def has_gradient(self) -> bool:
        """Whether the score tells how the likelihood changes, as it does across a kink."""
        return self.irregularity is None or self.irregularity.kind in ("kink", "hinge")

    def _one_data_set(self, theta: Array) -> Array:
        try:
            return self.simulate_roughly(theta)(np.random.default_rng(0), 1)[0]
        except ValueError:  # The parameters are out of range there.
            return np.zeros(self.layout.size)

    @cached_property
    def support(self) -> Support:
        rows = self.rows.bind(theta=self.loss().generic_points[0])
        return find_support(rows, self.layout, self.observed)

    def support_at(self, theta: Array) -> Support:
        """Far from the fit, a point mass may underflow and go unseen."""
        moves = self.irregularity is not None and self.irregularity.kind == "support"
        compares = any(node.op in ("eq", "neq") and "x" in node.inputs for node in self.rows.nodes)
        if self.layout.is_discrete.all() or not (moves or compares):
            return self.support
        found = find_support(self.rows.bind(theta=theta), self.layout, self.observed)
        if moves:
            return found
        atoms = np.vstack([self.support.atoms, found.atoms])
        distinct = {row.tobytes(): row for row in atoms}
        return replace(
            self.support, atoms=np.array(list(distinct.values())).reshape(-1, atoms.shape[1])
        )

    @cached_property
    def other_starts(self) -> Array:
        return other_starts(self.start, self.parameters)

    def loss(self, *, priors: bool = False, except_on: Collection[str] = ()) -> Loss:
        """−log f, plus with `priors` −log prior of all variables but those in `except_on`."""
        names = frozenset(self.graphs.priors) - set(except_on) if priors else None
        if names not in self._losses:
            self._losses[names] = self._kind_of_loss(self.inputs, names)
        return self._losses[names]

    def scores(self, theta: Array, x: Array) -> Array:
        """Of each data set, with no priors; zero where not finite."""
        return np.nan_to_num(self.loss().at(theta, x)[1], posinf=0, neginf=0)

    def score_spread(self, theta: Array, draws: Array, scores: Array) -> Array:
        """Entry by entry, from `draws` at θ and their scores."""
        # The curvature stands in for the variance where an event is too rare for the draws to show it.
        is_rare = np.mean(scores == np.median(scores, axis=0), axis=0) > 0.5
        is_rare &= self.graphs.in_likelihood & ~self.is_discrete
        if theta.size > _MOST_FOR_CURVATURE or self.irregularity or not is_rare.any():
            return scores.std(axis=0)
        curvature = np.abs(np.diag(self.loss().hessian(theta[None], draws[:1])[0]))
        return np.sqrt(np.fmax(scores.var(axis=0), curvature * is_rare))

    def require_inside(self, x: Array) -> None:
        """Raise unless some θ makes the data possible."""
        impossible = ~np.isfinite(self.rows(theta=self.start, x=x)[0])
        for theta in self.other_starts if impossible.any() else ():
            if impossible.any():
                impossible &= ~np.isfinite(self.rows(theta=theta, x=x)[0])
        # A missing predictor in a row that was left out can still spoil the score.
        if (
            impossible.any()
            or np.isnan(self.loss().value_and_score(self.start[None], x[None])[1]).any()
        ):
            refuse_missing_constants(self.source.model)
        refuse_impossible(self.layout, x, impossible[self.layout.row_of_entry])

    def simulate_roughly(self, theta: Array) -> Draw:
        """Exact draws if the model has them; else ends of random walks, good enough for tuning."""
        if self.simulator.exists:
            return self.simulator.at(theta)
        support = find_support(self.rows.bind(theta=theta), self.layout, self.observed)
        return self.simulator.walk_at(theta, self.has_independent_rows, support)

    def loss_is_canonical(self, loss: Loss) -> bool:
        # The observed data may reach a branch, such as a censoring limit, that the draws miss.
        pairs: list[Any] = [
            self.start_draws[:2],
            self.start_draws[2:],
            (self.start_draws[0], self.observed),
        ]
        return not self.support.atoms.size and all(loss.is_canonical(a, b) for a, b in pairs)

    @cached_property
    def start_draws(self) -> Array:
        """A few data sets that owe nothing to the fit."""
        step = self.loss().generic_points[0] - self.start
        for share in (1, 1e-2, 1e-4):
            # A heavy tail keeps the loss modest at means that NumPy refuses to draw from.
            with suppress(ValueError):
                return self.simulate_roughly(self.start + share * step)(np.random.default_rng(0), 4)
        return self.simulate_roughly(self.start)(np.random.default_rng(0), 4)

    @cached_property
    def symmetry_breaking(self) -> Array:
        """A tenth of a standard error, in a fixed direction: it parts a mixture's equal components."""
        draw = self.simulate_roughly(self.start)(np.random.default_rng(0), 1)
        diagonal = np.abs(np.diag(self.loss().hessian(self.start[None], draw)[0]))
        return 0.1 * generic_direction(self.start.size) / np.sqrt(1 + np.nan_to_num(diagonal))

    def parameter(self, name: str) -> Parameter:
        for parameter in self.parameters:
            if parameter.name == name:
                return parameter
        raise ValueError(
            f"The model has no parameter {name!r}; "
            f"it has {listed(p.name for p in self.parameters)}."
        )

    def names_of(self, weights: Array) -> str:
        """The variables that carry most of a direction in θ, for messages."""
        sizes = np.nan_to_num(np.abs(weights), nan=np.inf)
        return listed(
            p.name for p in self.parameters if sizes[p.indices].max() >= 0.2 * sizes.max()
        )

    def natural(self, theta: Array) -> dict[str, Array]:
        return dict(
            zip(self.graphs.natural, map(np.array, self._natural(theta=theta)), strict=True)
        )

    @cached_property
    def _natural(self) -> Tape:
        return self.inputs.lower(list(self.graphs.natural.values()))

    @cached_property
    def row_tangent(self) -> Tape:
        """The change in each row's log-likelihood as θ moves along `direction`."""
        graphs = self.graphs
        return self.inputs.lower_derived(
            "tangent",
            [graphs.rows],
            lambda: [tangent(graphs.rows, self.layout.n_rows, graphs.theta, self.inputs.direction)],
        )

    @property
    def log_posterior_graph(self) -> Graph:
        return pt.switch(self.graphs.valid, -self.loss(priors=True).value, -np.inf)

    @cached_property
    def log_posterior(self) -> Tape:
        return self.inputs.lower([self.log_posterior_graph])

    @cached_property
    def held(self) -> Tape:
        return self.inputs.lower([self.graphs.held])

    @cached_property
    def held_data_depend_on_x(self) -> bool:
        return self.held.depends_on("x")

    @cached_property
    def has_independent_rows(self) -> bool:
        """Whether each row's term uses that row alone, and there is more than one."""
        if self.held_data_depend_on_x or any(
            b.n_rows == 1 and b.size > 1 for b in self.layout.blocks
        ):
            return False
        ((lowest, highest),) = reach(self.rows, "x", self.layout.row_of_entry * 1.0)
        own = np.arange(self.layout.n_rows)
        return bool(np.all((lowest >= own) & (highest <= own)))
