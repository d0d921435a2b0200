"""Samples a posterior by `pm.sample`, which compiles it and so suits long or hard runs."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import quietly
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.posterior.chains import Attempt, Chains, seed_from
from acss_ppl.model.reading.layout import Parameter
from acss_ppl.model.structure.hierarchy import Hierarchy

_LARGEST_INTEGER = 2**40
"""The bound of the flat prior that stands in for a count's."""


@dataclass(frozen=True)
class ByPyMC:
    """`pm.sample`, with the step methods that PyMC picks for the model's kinds of variable."""

    hierarchy: Hierarchy
    n_chains = 4

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        """Run one chain from each start."""
        parameters = self.hierarchy.likelihood.parameters
        model = self._model(attempt.x)
        variables = list(zip(model.free_RVs, parameters, strict=True))
        initvals = [
            {rv.name: start[parameter.indices].astype(rv.dtype) for rv, parameter in variables}
            for start in starts
        ]
        has_nuts = not all(parameter.is_discrete for parameter in parameters)
        nuts_options = {"nuts": {"target_accept": attempt.acceptance}} if has_nuts else {}
        with quiet_pymc():
            trace = pm.sample(
                attempt.n_draws,
                tune=attempt.n_draws,
                chains=len(starts),
                cores=min(attempt.cores, len(starts)),
                initvals=initvals,
                init="adapt_diag",
                model=model,
                nuts_sampler="pymc",
                random_seed=seed_from(rng),
                progressbar=False,
                compute_convergence_checks=False,
                **nuts_options,
            )
        theta = np.concatenate([trace.posterior[rv.name].values for rv in model.free_RVs], axis=-1)
        if theta.shape[:2] != (len(starts), attempt.n_draws):
            raise KeyboardInterrupt  # PyMC swallowed one, and returned the draws so far.
        divergences = float(trace.sample_stats["diverging"].mean()) if has_nuts else 0.0
        return Chains(theta.astype(float), "pymc", divergences)

    def _model(self, x: Array) -> pm.Model:
        """Return a model with flat priors, and the log posterior that was read as one Potential.

        The user's own model will not do. It has other censoring limits, and may have changed since.
        """
        likelihood = self.hierarchy.likelihood
        with pm.Model(model=None) as model:
            parts = [
                self._flat(f"part {number}", parameter).astype("float64")
                for number, parameter in enumerate(likelihood.parameters)
            ]
            inputs = {
                likelihood.graphs.theta: pt.concatenate(parts),
                likelihood.graphs.x: pt.constant(x, dtype="float64"),
                likelihood.inputs.kept: pt.constant(np.ones(likelihood.layout.n_rows, bool)),
                likelihood.inputs.prior_weight: pt.constant(1.0, dtype="float64"),
            }
            typed = {old: old.type.filter_variable(new) for old, new in inputs.items()}
            log_posterior = graph_replace(likelihood.log_posterior_graph, typed, strict=False)
            pm.Potential("log posterior", log_posterior)
        return model

    def _flat(self, name: str, parameter: Parameter) -> Graph:
        """Declare a variable of constant density, of the kind for which PyMC picks the right step."""
        likelihood = self.hierarchy.likelihood
        size = parameter.indices.size
        prior = likelihood.graphs.sources[parameter.name].owner
        if not parameter.is_discrete:
            return pm.Flat(name, shape=size)
        if isinstance(prior.op, BernoulliRV):
            return pm.Bernoulli(name, 0.5, shape=size)
        if isinstance(prior.op, CategoricalRV):
            tape = self.hierarchy.of_theta(prior.op.dist_params(prior))
            (probabilities,) = tape(theta=likelihood.start)
            n_categories = probabilities.shape[-1]
            return pm.Categorical(name, np.full(n_categories, 1 / n_categories), shape=size)
        return pm.DiscreteUniform(name, -_LARGEST_INTEGER, _LARGEST_INTEGER, shape=size)


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """Silence PyMC during a run that the user never asked for, and that we diagnose ourselves."""
    logger = logging.getLogger("pymc")
    with quietly():
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)
