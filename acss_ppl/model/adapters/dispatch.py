"""Reads every model that a public call is given into a `ReadModel`, choosing the adapter for it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import stream
from acss_ppl.base.errors import ModelError, Unreadable
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.tables import read_column, require_aligned
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.model.adapters.interface import ReadModel, Simulable
from acss_ppl.model.adapters.preconditions import RANDOM_CENSORING, refuse_before_fitting
from acss_ppl.model.adapters.pymc_model import UnreadModel
from acss_ppl.model.guards.derived import refuse_reading_the_data
from acss_ppl.model.guards.hidden_rows import refuse_rows_as_parameters
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import Drawn, RunOptions
from acss_ppl.model.posterior.given import as_sampled, one_draw
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.model.reading.censoring import with_drawn_limits
from acss_ppl.model.reading.declaration import (
    as_names,
    clone_model,
    forget,
    name_of,
    observed_values,
    tested_variables,
)
from acss_ppl.model.reading.families import is_whole
from acss_ppl.model.reading.placeholders import constant_response, with_fitted_data
from acss_ppl.model.reading.source import Source, as_source, opened
from acss_ppl.model.structure.hierarchy import Hierarchy


class WithDensity(ReadModel):
    """A PyMC model whose density could be read. Its parameters are as they were declared."""

    source: Source
    hierarchy: Hierarchy

    def __init__(self, likelihood: Likelihood, tested_latents: Sequence[str] = ()) -> None:
        """`tested_latents` are the variables to test in place of the data, if any."""
        self.source = likelihood.source
        self.hierarchy = Hierarchy(likelihood)
        self.layout = likelihood.layout
        self.observed = likelihood.observed
        self.tested_latents = tested_latents
        self.sampler = OwnSampler(self.hierarchy)

    def draw(self, rng: np.random.Generator, run_options: RunOptions) -> Drawn:
        """Return one θ from the user's posterior, or else from one that is sampled now."""
        return one_draw(self.sampler, self.posterior, self.observed, rng, run_options)

    def differenced(self) -> WithDensity:
        """Return a copy that takes finite differences for the derivatives that the model lacks."""
        other = WithDensity(self.hierarchy.likelihood.differenced(), self.tested_latents)
        other.posterior = self.posterior
        return other.with_data(self.observed)


def read(
    model: Any,
    var_names: str | Sequence[str] | None = None,
    posterior: Any = None,
    censoring_strata: Any = None,
    seed: int = 0,
    has_real_data: bool = True,
) -> ReadModel:
    """Return a model as a `WithDensity` if its density can be read, and otherwise as a `Simulable`.

    The guards that need no fit run here. Those that need one are in `preconditions.doubts_at`.

    Parameters
    ----------
    model, var_names, posterior, censoring_strata
        As the public calls take them.
    seed
        The seed of any censoring limits that must be drawn.
    has_real_data
        False if the observed values may be placeholders, as in a study that simulates its own data.
        The guards that look at those values are then skipped.
    """
    # A Stan program or a `Counted` becomes a `Source` or a `Simulable`. Others stay as they are.
    model = opened(model)
    if isinstance(model, Simulable):
        if var_names is not None:
            raise ValueError("var_names is for PyMC models. Name the data to test in observed.")
        adapter: ReadModel = copy.copy(model)
    else:
        source = as_source(model)
        if posterior is not None:
            posterior = as_sampled(posterior, source)
            source = with_fitted_data(source, posterior.observed_data, posterior.constant_data)
        with single_threaded_blas():
            adapter = _of_pymc(
                source,
                var_names,
                censoring_strata=censoring_strata,
                seed=seed,
                has_real_data=has_real_data,
            )
    if isinstance(adapter, Simulable) and censoring_strata is not None:
        raise ValueError(f"censoring_strata does not apply, because {adapter.reason}.")
    adapter.posterior = posterior
    return adapter


def _of_pymc(
    source: Source,
    var_names: str | Sequence[str] | None,
    censoring_strata: Any,
    seed: int,
    has_real_data: bool,
) -> ReadModel:
    """Run the guards on a PyMC model, draw any censoring limits, and try to read its density."""
    model = source.model
    latents = _unobserved(source, var_names)
    names = None if latents else var_names
    if source.program is not None:
        names = source.program.names_to_test(names)
    tested = tested_variables(model, names)
    constant = constant_response({name_of(model, rv): observed_values(model, rv) for rv in tested})
    # Only discrete data can truly be constant. They get no verdict later, but are not refused.
    if constant and has_real_data and not all(map(is_whole, tested)):
        raise ModelError(constant)
    refuse_rows_as_parameters(model, tested)
    for name in latents:
        refuse_reading_the_data(model, name)
    stand_ins, doubts = _drawn_limits(source, censoring_strata, seed)
    source = replace(source, warnings=tuple(dict.fromkeys([*source.warnings, *doubts])))
    try:
        # The None is `as_declared`: every variable keeps PyMC's own coordinates.
        likelihood = Likelihood(source, names, None, stand_ins)
    except Unreadable as error:
        unread = UnreadModel(_with_stand_ins(source, stand_ins), var_names, str(error))
        if has_real_data:
            unread.refuse_a_lag()
        return unread
    if has_real_data:
        refuse_before_fitting(likelihood)
    return WithDensity(likelihood, latents)


def _with_stand_ins(source: Source, stand_ins: dict[Graph, Graph]) -> Source:
    """Return a copy whose censored variables have the drawn limits. Its posterior is the same."""
    if not stand_ins:
        return source
    model = clone_model(source.model)
    for declared, stand_in in stand_ins.items():
        rv = model[declared.name]
        base = rv.owner.inputs[0]
        data = observed_values(model, rv)
        dims = model.named_vars_to_dims.get(rv.name)
        limits = evaluate(stand_in.owner.inputs[1:3])
        censored = pm.Censored.dist(
            base.owner.clone().outputs[base.index], *limits, size=data.shape
        )
        forget(model, rv)
        model.register_rv(censored, declared.name, observed=data, dims=dims)
    notes = (*source.notes, RANDOM_CENSORING)
    return replace(source, model=model, values=as_source(model).values, notes=notes)


def _unobserved(source: Source, var_names: str | Sequence[str] | None) -> list[str]:
    """Return `var_names` if they are distinct free variables or Deterministics, and else no names."""
    model = source.model
    names = [] if var_names is None else as_names(var_names)
    # A response with missing values is also a Deterministic, which joins its two parts.
    unobserved = {
        variable.name
        for variable in model.unobserved_RVs
        if f"{variable.name}_observed" not in model.named_vars
    }
    return names if set(names) <= unobserved and len(set(names)) == len(names) else []


def _drawn_limits(source: Source, strata: Any, seed: int) -> tuple[dict[Any, Any], list[str]]:
    """Return stand-ins for the randomly censored variables, and warnings about the strata's labels."""
    doubts = []
    if strata is not None:
        column = read_column(strata, "censoring_strata", frame=source.frame)
        require_aligned(**{"the model's data": source.frame, "censoring_strata": column})
        # A code for each row.
        strata = column.categories()[0]
        doubts = column.spelling_warnings
    stand_ins = with_drawn_limits(source.model, strata, stream(seed, "censoring"))
    if strata is not None and not stand_ins:
        raise ValueError(
            "censoring_strata applies only to a pm.Censored variable whose uncensored rows have no limits."
        )
    return stand_ins, doubts
