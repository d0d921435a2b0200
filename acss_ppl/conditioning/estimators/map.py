"""The posterior mode: θ̂ = argmin −log f(x; θ) − log p(θ) + bᵀθ. The prior is the paper's R(θ)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pytensor.tensor.random.basic import LaplaceRV

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.conditioning.estimators.penalties import Lasso
from acss_ppl.conditioning.estimators.problem import Problem
from acss_ppl.conditioning.estimators.shrinkage import GroupPenalty
from acss_ppl.conditioning.estimators.smooth import SmoothProblem
from acss_ppl.conditioning.estimators.sparse import SparseProblem
from acss_ppl.engine.graphs.derivatives import depends_on
from acss_ppl.engine.tape import lower
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.layout import Parameter


@dataclass(frozen=True)
class MAP:
    """The perturbed posterior mode, on PyMC's unconstrained scale: the priors act as a penalty.

    A Laplace prior centred at zero is treated as a lasso with `lam = 1 / b`.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> estimator = acss.MAP()  # For estimator= in any call.
    """

    def problem(self, likelihood: Likelihood) -> Problem:
        """Return a smooth problem, or a lasso if any variable has a Laplace prior."""
        sources = likelihood.graphs.sources
        sparse = [
            parameter
            for parameter in likelihood.parameters
            if isinstance(sources[parameter.name].owner.op, LaplaceRV)
            and not parameter.is_transformed
        ]
        if not sparse:
            return SmoothProblem(likelihood, likelihood.loss(priors=True))
        on = np.concatenate([parameter.indices for parameter in sparse])
        weights = np.concatenate([_laplace_rates(likelihood, parameter) for parameter in sparse])
        lasso = GroupPenalty(on, group=np.arange(on.size), penalty=Lasso(1.0), weights=weights)
        loss = likelihood.loss(priors=True, except_on=[parameter.name for parameter in sparse])
        return SparseProblem(likelihood, loss, [lasso])


def _laplace_rates(likelihood: Likelihood, parameter: Parameter) -> Array:
    """Return 1 / b for each entry of a variable whose prior is Laplace(0, b) with b fixed."""
    sources = likelihood.graphs.sources
    apply = sources[parameter.name].owner
    graphs = apply.op.dist_params(apply)
    if not any(depends_on(graphs, source) for source in sources.values()):
        centre, scale = lower(graphs, {})()
        if not centre.any():
            return np.broadcast_to(1 / scale, parameter.shape).ravel()
    raise ModelError(
        f"The Laplace prior of {parameter.name!r} is a lasso only with mu=0 and a fixed b. "
        f"Fix them, or use estimator=Penalized(Lasso(lam), on={parameter.name!r}) or Posterior()."
    )
