"""The posterior by `pm.sample`, which compiles the log posterior and so suits long or hard runs."""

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

_ANY_WHOLE = 2**40


@dataclass(frozen=True)
class ByPyMC:
    hierarchy: Hierarchy
    n_chains = 4

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        parameters = self.hierarchy.likelihood.parameters
        model = self._model(attempt.x)
        has_continuous = not all(p.is_discrete for p in parameters)
        with quiet_pymc():
            trace = pm.sample(
                attempt.n_draws,
                tune=attempt.n_draws,
                chains=len(starts),
                cores=min(attempt.cores, len(starts)),
                initvals=[
                    {
                        rv.name: start[p.indices].astype(rv.dtype)
                        for rv, p in zip(model.free_RVs, parameters, strict=True)
                    }
                    for start in starts
                ],
                init="adapt_diag",
                model=model,
                nuts_sampler="pymc",
                random_seed=seed_from(rng),
                progressbar=False,
                compute_convergence_checks=False,
                **({"nuts": {"target_accept": attempt.acceptance}} if has_continuous else {}),
            )
        theta = np.concatenate([trace.posterior[rv.name].values for rv in model.free_RVs], axis=-1)
        if theta.shape[:2] != (len(starts), attempt.n_draws):
            raise KeyboardInterrupt  # PyMC takes it as a wish for the draws so far.
        divergences = float(trace.sample_stats["diverging"].mean()) if has_continuous else 0.0
        return Chains(theta.astype(float), "pymc", divergences)

    def _model(self, x: Array) -> pm.Model:
        """Of the graphs that were read. The user's model has other limits, and may have changed."""
        likelihood = self.hierarchy.likelihood
        graphs, inputs = likelihood.graphs, likelihood.inputs
        with pm.Model(model=None) as model:
            parts = [self._flat(f"part {k}", p) for k, p in enumerate(likelihood.parameters)]
            given = {
                graphs.theta: pt.concatenate([part.astype("float64") for part in parts]),
                graphs.x: pt.constant(x, dtype="float64"),
                inputs.kept: pt.constant(np.ones(likelihood.layout.n_rows, bool)),
                inputs.prior_weight: pt.constant(1.0, dtype="float64"),
            }
            typed = {old: old.type.filter_variable(new) for old, new in given.items()}
            pm.Potential(
                "log posterior", graph_replace(likelihood.log_posterior_graph, typed, strict=False)
            )
        return model

    def _flat(self, name: str, parameter: Parameter) -> Graph:
        """A variable of constant density, of the kind for which PyMC picks the right step."""
        likelihood, size = self.hierarchy.likelihood, parameter.indices.size
        node = likelihood.graphs.sources[parameter.name].owner
        if not parameter.is_discrete:
            return pm.Flat(name, shape=size)
        if isinstance(node.op, BernoulliRV):
            return pm.Bernoulli(name, 0.5, shape=size)
        if isinstance(node.op, CategoricalRV):
            (chances,) = self.hierarchy.of_theta(node.op.dist_params(node))(theta=likelihood.start)
            count = chances.shape[-1]
            return pm.Categorical(name, np.full(count, 1 / count), shape=size)
        return pm.DiscreteUniform(name, -_ANY_WHOLE, _ANY_WHOLE, shape=size)


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """Its notes would be about a run that the user never asked for; we diagnose it ourselves."""
    logger = logging.getLogger("pymc")
    with quietly():
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)
