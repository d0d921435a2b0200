"""A model as a family of densities f(x; θ), which can be evaluated, differentiated and simulated.

The vector x, of shape (n,), holds the tested observed variables end to end. The vector θ, of shape
(d,), holds the free variables on their unconstrained scales. The log-likelihood is

    log f(x; θ) = Σᵢ ℓᵢ(x; θ) + h(x; θ),

where ℓᵢ is the term of row i, and h is the log density of whatever is held fixed: observed variables
that are not tested, and parameters whose priors read x. A row is the part of a variable that has its own
term: one value, or one vector of a multivariate distribution.
"""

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

_MAX_PARAMETERS_FOR_CURVATURE = 600
"""With more parameters than this, a whole Hessian costs too much for `score_spread`."""
_NAMED_SHARE = 0.2
"""A message names a variable if its weight in a direction is at least this share of the largest."""


@contextmanager
def _failures_as_unreadable() -> Iterator[None]:
    """Turn any error in the block but a `ModelError` into `Unreadable`, which quotes it."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # Other libraries' operations fail in their own ways.
        raise Unreadable(
            f"The model's density cannot be read ({type(error).__name__}: {error})."
        ) from error


class Likelihood:
    """The densities f(x; θ) of one model.

    It serves any data set of the right shape, so it is built once and fitted often.

    Parameters
    ----------
    model
        Anything that `as_source` accepts.
    var_names
        The observed variables to test; by default all of them.
    as_declared, stand_ins, flat_priors
        See `read_model`.

    Attributes
    ----------
    layout, parameters
        Where each variable lies in x and in θ.
    observed
        The user's data, of shape (n,).
    start
        The model's initial θ, of shape (d,).
    is_discrete
        Marks the discrete entries of θ.
    rows
        The tape of the terms ℓᵢ, with inputs "theta" and "x".
    optional_tapes
        A cache, by name, for tapes that other modules derive from this model; None where that failed.
    """

    def __init__(
        self,
        model: Any,
        var_names: str | Sequence[str] | None = None,
        as_declared: Sequence[str] | None = (),
        stand_ins: Mapping[Graph, Graph] | None = None,
        flat_priors: Mapping[str, FlatPrior] | None = None,
    ) -> None:
        self.source = as_source(model)
        self.stand_ins = stand_ins or {}
        self._flat_priors = dict(flat_priors or {})
        # A mistake in var_names must be raised as itself, and not as an unreadable model.
        tested_variables(self.source.model, var_names)
        # PyTensor would record a traceback for each node, which is slow.
        with pytensor_flags(traceback__limit=0), _failures_as_unreadable():
            self.graphs = read_model(
                self.source.model, var_names, as_declared, self.stand_ins, self._flat_priors
            )
            self.inputs = Inputs(self.graphs)
            self.rows: Tape = self.inputs.lower([self.graphs.rows])

        self.layout = self.source.with_view(self.graphs.layout)
        self.parameters = self.graphs.parameters
        self.observed = self.graphs.observed
        self.start = self.graphs.start
        self.is_discrete = discrete_entries(self.parameters)
        self.optional_tapes: dict[str, Tape | None] = {}
        self.simulator = Simulator(self.inputs, self.rows)

        self._losses: dict[frozenset[str] | None, Loss] = {}
        self._loss_class = Loss
        if not can_be_lowered(self.loss(), "first_order"):
            self._loss_class = DifferencedLoss
            self._losses = {}
        self.require_inside(self.observed)

    @property
    def is_differenced(self) -> bool:
        """Whether finite differences stand in for some derivatives."""
        return self._loss_class is DifferencedLoss

    def differenced(self) -> Likelihood:
        """Return a copy that takes finite differences for the derivatives that the model lacks."""
        other = copy.copy(self)
        vars(other).update(_loss_class=DifferencedLoss, _losses={})
        return other

    def with_flat_priors(self, flat_priors: Mapping[str, FlatPrior]) -> Likelihood:
        """Read the model again, in PyMC's own coordinates, with flat priors for these variables too."""
        flat_priors = self._flat_priors | dict(flat_priors)
        other = Likelihood(
            self.source,
            var_names=self.layout.names,
            as_declared=None,
            stand_ins=self.stand_ins,
            flat_priors=flat_priors,
        )
        return other.differenced() if self.is_differenced else other

    @property
    def has_own_logp(self) -> bool:
        """Whether a tested variable involves a CustomDist, whose density the user may have written."""
        ops = (op for rv in self.graphs.random for op in operations_in(rv, ()))
        return any(isinstance(op, CustomDistRV | CustomSymbolicDistRV) for op in ops)

    @cached_property
    def irregularity(self) -> Irregularity | None:
        """The most serious way in which log f fails to be smooth in θ, or None if it is smooth."""
        # The simulator has the user's steps, without the branches inside PyMC's densities.
        declared = self.rows if self.has_own_logp else (self.simulator.engine or self.rows)
        return find_irregularity(
            rows=self.rows,
            declared=declared,
            loss=self.loss(),
            layout=self.layout,
            parameters=self.parameters,
            simulate=self._one_data_set,
        )

    @property
    def has_gradient(self) -> bool:
        """Whether the score tells how the likelihood changes, as it does even across a kink."""
        return self.irregularity is None or self.irregularity.kind in ("kink", "hinge")

    def _one_data_set(self, theta: Array) -> Array:
        """Simulate one flat data set at θ with a fixed seed; zeros if θ is out of range."""
        try:
            return self.simulate_roughly(theta)(np.random.default_rng(0), 1)[0]
        except ValueError:  # The parameters are out of range there.
            return np.zeros(self.layout.size)

    @cached_property
    def support(self) -> Support:
        """The bounds and point masses of the data, at a generic θ near the start."""
        rows = self.rows.bind(theta=self.loss().generic_points[0])
        return find_support(rows, self.layout, self.observed)

    def support_at(self, theta: Array) -> Support:
        """Return the bounds and point masses of the data at this θ.

        They differ from `support` if the bounds move with θ, or if a point mass underflowed and went
        unseen at the generic θ, which may be far from the fit.
        """
        moves_with_theta = self.irregularity is not None and self.irregularity.kind == "support"
        may_have_atoms = any(
            node.op in ("eq", "neq") and "x" in node.inputs for node in self.rows.nodes
        )
        if self.layout.is_discrete.all() or not (moves_with_theta or may_have_atoms):
            return self.support
        support_here = find_support(self.rows.bind(theta=theta), self.layout, self.observed)
        if moves_with_theta:
            return support_here
        atoms = np.vstack([self.support.atoms, support_here.atoms])
        distinct = list({row.tobytes(): row for row in atoms}.values())
        return replace(self.support, atoms=np.array(distinct).reshape(-1, atoms.shape[1]))

    @cached_property
    def other_starts(self) -> Array:
        """Values of θ, one in each row, to try if the likelihood is zero at `start`."""
        return other_starts(self.start, self.parameters)

    def loss(self, *, priors: bool = False, except_on: Collection[str] = ()) -> Loss:
        """Return the loss −log f, plus with `priors` −log prior of the variables not in `except_on`."""
        names = frozenset(self.graphs.priors) - set(except_on) if priors else None
        if names not in self._losses:
            self._losses[names] = self._loss_class(self.inputs, names)
        return self._losses[names]

    def scores(self, theta: Array, x: Array) -> Array:
        """Return −∇ log f of m data sets at one θ, of shape (m, d). Entries that are not finite are 0."""
        _, scores = self.loss().at(theta, x)
        return np.nan_to_num(scores, posinf=0, neginf=0)

    def score_spread(self, theta: Array, draws: Array, scores: Array) -> Array:
        """Return the standard deviation of each entry of the score, from `draws` at θ and their `scores`.

        An entry that is the same in most draws responds to an event too rare for them to show. There the
        curvature ∂²L/∂θⱼ², whose mean is the score's variance, is used if it is larger.
        """
        is_rare = np.mean(scores == np.median(scores, axis=0), axis=0) > 0.5
        is_rare &= self.graphs.in_likelihood & ~self.is_discrete
        if theta.size > _MAX_PARAMETERS_FOR_CURVATURE or self.irregularity or not is_rare.any():
            return scores.std(axis=0)
        (hessian,) = self.loss().hessian(theta[None], draws[:1])
        curvature = np.abs(np.diag(hessian))
        return np.sqrt(np.fmax(scores.var(axis=0), curvature * is_rare))

    def require_inside(self, x: Array) -> None:
        """Raise a `ModelError` if a row of x has zero density at `start` and at all `other_starts`."""
        is_impossible = ~np.isfinite(self.rows(theta=self.start, x=x)[0])
        if is_impossible.any():
            for theta in self.other_starts:
                is_impossible &= ~np.isfinite(self.rows(theta=theta, x=x)[0])
                if not is_impossible.any():
                    break
        # A missing predictor in a row that was left out can still spoil the score.
        if is_impossible.any() or self._has_nan_score(x):
            refuse_missing_constants(self.source.model)
        refuse_impossible(self.layout, x, is_impossible[self.layout.row_of_entry])

    def _has_nan_score(self, x: Array) -> bool:
        _, scores = self.loss().value_and_score(self.start[None], x[None])
        return bool(np.isnan(scores).any())

    def simulate_roughly(self, theta: Array) -> Draw:
        """Return a function that draws data sets at θ.

        The draws are exact if the model can be simulated. Otherwise they are the ends of Metropolis chains,
        which are good enough for tuning.
        """
        if self.simulator.exists:
            return self.simulator.at(theta)
        support = find_support(self.rows.bind(theta=theta), self.layout, self.observed)
        return self.simulator.walk_at(theta, self.has_independent_rows, support)

    def loss_is_canonical(self, loss: Loss) -> bool:
        """Return whether `loss` is that of a canonical exponential family, whose Hessian is free of x.

        `Loss.is_canonical` judges that on two data sets, whose scores must differ by the same at every
        θ.
        """
        # The observed data may reach a branch, such as a censoring limit, that the draws miss.
        pairs: list[Any] = [
            self.start_draws[:2],
            self.start_draws[2:],
            (self.start_draws[0], self.observed),
        ]
        return not self.support.atoms.size and all(loss.is_canonical(a, b) for a, b in pairs)

    @cached_property
    def start_draws(self) -> Array:
        """Four data sets simulated near `start`, of shape (4, n). They owe nothing to the fit."""
        step = self.loss().generic_points[0] - self.start
        for share in (1, 1e-2, 1e-4):
            # A heavy tail keeps the loss modest at means that NumPy refuses to draw from.
            with suppress(ValueError):
                return self.simulate_roughly(self.start + share * step)(np.random.default_rng(0), 4)
        return self.simulate_roughly(self.start)(np.random.default_rng(0), 4)

    @cached_property
    def symmetry_breaking(self) -> Array:
        """A fixed step in θ of about a tenth of a standard error, of shape (d,).

        Added to `start`, it separates a mixture's components, which would otherwise stay equal.
        """
        draw = self.simulate_roughly(self.start)(np.random.default_rng(0), 1)
        (hessian,) = self.loss().hessian(self.start[None], draw)
        curvature = np.nan_to_num(np.abs(np.diag(hessian)))
        return 0.1 * generic_direction(self.start.size) / np.sqrt(1 + curvature)

    def parameter(self, name: str) -> Parameter:
        """Return the free variable with this name, or raise a `ValueError` that lists those there are."""
        for parameter in self.parameters:
            if parameter.name == name:
                return parameter
        raise ValueError(
            f"The model has no parameter {name!r}; "
            f"it has {listed(p.name for p in self.parameters)}."
        )

    def names_of(self, weights: Array) -> str:
        """Return, as text for a message, the variables that carry most of a direction in θ."""
        sizes = np.nan_to_num(np.abs(weights), nan=np.inf)
        return listed(
            p.name for p in self.parameters if sizes[p.indices].max() >= _NAMED_SHARE * sizes.max()
        )

    def natural(self, theta: Array) -> dict[str, Array]:
        """Return the free variables at θ by name, on the scales on which the user declared them."""
        values = self._natural(theta=theta)
        return {
            name: np.array(value) for name, value in zip(self.graphs.natural, values, strict=True)
        }

    @cached_property
    def _natural(self) -> Tape:
        """The tape from θ to each free variable's value on its natural scale."""
        return self.inputs.lower(list(self.graphs.natural.values()))

    @cached_property
    def row_tangent(self) -> Tape:
        """The tape of vᵀ∇ℓᵢ for every row i, where v is the input `direction`."""
        graphs = self.graphs
        return self.inputs.lower_derived(
            "tangent",
            [graphs.rows],
            lambda: [tangent(graphs.rows, self.layout.n_rows, graphs.theta, self.inputs.direction)],
        )

    @property
    def log_posterior_graph(self) -> Graph:
        """The graph of the unnormalised log posterior of θ, which is −∞ outside the parameter space."""
        return pt.switch(self.graphs.valid, -self.loss(priors=True).value, -np.inf)

    @cached_property
    def log_posterior(self) -> Tape:
        """The tape of `log_posterior_graph`."""
        return self.inputs.lower([self.log_posterior_graph])

    @cached_property
    def held(self) -> Tape:
        """The tape of h(x; θ), the log density of whatever is held fixed."""
        return self.inputs.lower([self.graphs.held])

    @cached_property
    def held_data_depend_on_x(self) -> bool:
        """Whether h reads the tested data, as when a tested variable predicts an untested one."""
        return self.held.depends_on("x")

    @cached_property
    def has_independent_rows(self) -> bool:
        """Whether each term ℓᵢ reads row i of x alone, and no variable is a single multivariate row."""
        if self.held_data_depend_on_x:
            return False
        if any(block.n_rows == 1 and block.size > 1 for block in self.layout.blocks):
            return False
        # The first and the last row of x that each term reads; inf and -inf if it reads none.
        ((first_read, last_read),) = reach(self.rows, "x", self.layout.row_of_entry * 1.0)
        rows = np.arange(self.layout.n_rows)
        return bool(np.all((first_read >= rows) & (last_read <= rows)))
