"""The model as a family of densities f(x; θ)."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor

from acss_ppl.arrays import Array
from acss_ppl.errors import listed
from acss_ppl.likelihood.derivatives import depends_on, tangent
from acss_ppl.likelihood.inputs import Inputs
from acss_ppl.likelihood.layout import Parameter
from acss_ppl.likelihood.loss import Loss
from acss_ppl.likelihood.reading import read_model
from acss_ppl.likelihood.regularity import find_kink_or_moving_support
from acss_ppl.likelihood.simulation import Draw, Simulator
from acss_ppl.likelihood.source import as_source
from acss_ppl.likelihood.support import Support, find_support, require_inside
from acss_ppl.tape import Tape


class Likelihood:
    """Everything here is free of the observed values, except `observed`: build once, fit often."""

    def __init__(
        self,
        model: Any,
        var_names: str | Sequence[str] | None = None,
        as_declared: Sequence[str] = (),
    ) -> None:
        self.source = as_source(model)
        with pytensor.config.change_flags(traceback__limit=0):  # A stack for each node is slow.
            self.graphs = graphs = read_model(self.source.model, var_names, as_declared)
        self.layout, self.parameters = graphs.layout, graphs.parameters
        self.observed, self.start = graphs.observed, graphs.start
        self.inputs = Inputs(graphs)
        self._losses: dict[frozenset[str] | None, Loss] = {}
        self.optional_tapes: dict[str, Tape | None] = {}
        self.rows: Tape = self.inputs.lower([graphs.rows])
        self.simulator = Simulator(self.inputs, self.rows)
        self.kink = find_kink_or_moving_support(self.rows, self.loss(), self.layout, self.observed)
        self.support: Support = find_support(
            self.rows.bind(theta=self.loss().generic_points[0]), self.layout, self.observed
        )
        self.require_inside(self.observed)

    def loss(self, *, priors: bool = False, except_on: Collection[str] = ()) -> Loss:
        """−log f, plus with `priors` −log prior of all variables but those in `except_on`."""
        names = frozenset(self.graphs.priors) - set(except_on) if priors else None
        if names not in self._losses:
            self._losses[names] = Loss(self.inputs, names)
        return self._losses[names]

    def require_inside(self, x: Array) -> None:
        require_inside(self.rows, self.support, self.layout, self.start, x)

    def simulate_roughly(self, theta: Array) -> Draw:
        """Exact draws if the model has them; else ends of random walks, good enough for tuning."""
        if self.simulator.exists:
            return self.simulator.at(theta)
        return self.simulator.walk_at(theta, self.has_independent_rows)

    def loss_is_canonical(self, loss: Loss) -> bool:
        # The observed data may reach a branch, such as a censoring limit, that the draws miss.
        pairs: list[Any] = [
            self._start_draws[:2],
            self._start_draws[2:],
            (self._start_draws[0], self.observed),
        ]
        return not self.support.atoms.size and all(loss.is_canonical(a, b) for a, b in pairs)

    @cached_property
    def _start_draws(self) -> Array:
        return self.simulate_roughly(self.loss().generic_points[0])(np.random.default_rng(0), 4)

    @cached_property
    def symmetry_breaking(self) -> Array:
        """A tenth of a standard error, in a fixed direction: it parts a mixture's equal components."""
        diagonal = np.abs(np.diag(self.loss().hessian(self.start[None], self._start_draws[:1])[0]))
        return 0.1 * np.cos(1 + np.arange(self.start.size)) / np.sqrt(1 + np.nan_to_num(diagonal))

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

    @cached_property
    def held_data_depend_on_x(self) -> bool:
        graph = self.graphs.held
        return depends_on([graph], self.graphs.x) and self.inputs.lower([graph]).depends_on("x")

    @cached_property
    def has_independent_rows(self) -> bool:
        """Whether each row's term uses that row alone, and there is more than one."""
        if self.held_data_depend_on_x or any(
            b.n_rows == 1 and b.size > 1 for b in self.layout.blocks
        ):
            return False
        rows = self.rows.bind(theta=self.loss().generic_points[0])
        # Any change will do, even to an impossible value: only the other rows are compared.
        (before,), index = rows(x=self.observed), np.arange(self.layout.n_rows)
        changed, owner = np.where(self.observed == 0, 1.0, 0.0), self.layout.row_of_entry
        for bit in range(int(index[-1]).bit_length()):
            for moved in (index >> bit & 1 == 0, index >> bit & 1 == 1):
                (after,) = rows(x=np.where(moved[owner], changed, self.observed))
                if not np.allclose(
                    after[~moved], before[~moved], rtol=1e-12, atol=0, equal_nan=True
                ):
                    return False
        return True
