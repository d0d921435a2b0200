"""What differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1, and every library's private name.

No other module may test a library's version or reach an underscore name of one. So after an upgrade of
PyMC, PyTensor, ArviZ, Bambi or stanli, this is the first file to read.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.distributions.distribution import _support_point
from pymc.distributions.mixture import _Hurdle as Hurdle
from pymc.distributions.mixture import _HurdleRV as HurdleRV
from pymc.distributions.moments.means import _mean
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp, _logcdf, _logprob
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.tensor import special, subtensor

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import quietly

try:
    from pytensor.tensor.linalg.inverse import MatrixInverse
    from pytensor.tensor.linalg.solvers.general import Solve
    from pytensor.tensor.linalg.summary import Det
except ImportError:  # PyTensor 2.
    from pytensor.tensor.nlinalg import Det, MatrixInverse
    from pytensor.tensor.slinalg import Solve

__all__ = ["Det", "Hurdle", "HurdleRV", "MatrixInverse", "Solve"]

# PyTensor 3 has one class for all advanced indexing, and one for log-sum-exp.
AdvancedSubtensor1 = getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor)
LOG_SUM_EXP = getattr(special, "LogSumExp", ())
STUDENT_T = pm.StudentT.rv_type
DOUBLE_CONSTANTS = {"cast_policy": "numpy+floatX"}
"""PyTensor 3's default. Without these flags, PyTensor 2 works out √2 in single precision."""

Transition = Callable[[Array, float, int, np.random.Generator], tuple[Array, dict[str, Any]]]
"""(position, step size, largest tree depth, generator) ↦ the next position and the step's statistics."""

_MIN_WEIGHTS_FOR_A_TAIL = 25
"""Pareto smoothing fits at most a fifth of the weights, and needs five of them."""
_EQUAL_LOG_WEIGHTS = 1e-12
"""Log weights within this range differ only by round-off, and have no tail."""

NAN_CDF_AT_INFINITY = (STUDENT_T,) if pm.__version__.startswith("5.") else ()
"""PyMC 5 cannot draw these by inversion when they are truncated on one side."""
ENDLESS_REWRITES = ("local_zero_div",) if pytensor.__version__.startswith("2.") else ()
"""PyTensor 2 rewrites 0 / x into zeros shaped like 0 / x, and then does so again, without end."""


def _arviz() -> tuple[Any, bool]:
    """Import ArviZ, which is slow, and return it with whether its version is below 1."""
    import arviz

    return arviz, arviz.__version__.startswith("0.")


def to_arviz(groups: Mapping[str, xr.Dataset], attrs: dict[str, Any]) -> Any:
    """Return the groups as an `InferenceData` under ArviZ 0, and as a `DataTree` under ArviZ 1."""
    arviz, is_old = _arviz()
    if is_old:
        return arviz.InferenceData(attrs=attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def ess_and_rhat(chains: Array) -> tuple[float, float]:
    """Return the bulk ESS and the rank-normalised R-hat of an array of shape (chains, draws)."""
    arviz, _ = _arviz()
    with quietly():
        return float(arviz.ess(chains)), float(arviz.rhat(chains))


def pareto_k(log_weights: Array) -> float:
    """Return the Pareto shape k of importance weights' upper tail; infinity if none can be fitted.

    See Vehtari, Simpson, Gelman, Yao and Gabry (2024), *Pareto smoothed importance sampling*.
    """
    arviz, is_old = _arviz()
    finite = log_weights[np.isfinite(log_weights)]
    if finite.size < _MIN_WEIGHTS_FOR_A_TAIL:
        return np.inf
    if np.ptp(finite) < _EQUAL_LOG_WEIGHTS:
        return 0.0
    with quietly():
        if is_old:
            shape = float(arviz.psislw(finite.copy())[1])
        else:
            from arviz_stats.base import array_stats

            try:
                # ArviZ 1 takes log-likelihoods here, and negates them.
                shape = float(array_stats.psislw(-finite)[1])
            except ValueError:
                shape = np.inf
    return np.inf if np.isnan(shape) else shape


def jit(**options: Any) -> Callable[[Any], Any]:
    """Return `numba.njit` with these options, caching on disk if there is a folder to write in."""

    def compiled(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return compiled


def competence(step_method: Any, rv: Any) -> Any:
    """Return how well a step method suits a variable, whichever signature its own `competence` has."""
    return step_method._competence([rv], [False])[0]


def default_transform(rv: Any) -> Any:
    """Return the transform that PyMC gives a random variable unless told otherwise, or None."""
    return _default_transform(rv.owner.op, rv)


def bambi_parameters(model: Any) -> dict[str, Any]:
    """Return a Bambi model's distributional parameters by name. Bambi 0.21 renamed them."""
    return model.parameters if hasattr(model, "parameters") else model.components


def bambi_response(model: Any) -> Any:
    """Return a Bambi model's response term. Bambi 0.21 renamed it."""
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def bambi_intercepts(model: Any) -> dict[str, tuple[list[str], Array]]:
    """Map each intercept that Bambi samples with centred predictors to the other terms and their means."""
    from bambi.utils import get_aliased_name

    intercepts: dict[str, tuple[list[str], Array]] = {}
    if not model.built:
        model = copy.copy(model)
        model.build()
    for built in model.backend.distributional_components.values():
        component = built.component
        if component.intercept_term and component.common_terms and model.center_predictors:
            terms = [get_aliased_name(term) for term in component.common_terms.values()]
            means = built.design_matrix_without_intercept.mean(axis=0)
            intercepts[get_aliased_name(component.intercept_term)] = (terms, means)
    return intercepts


def with_inputs(apply: Any, inputs: list[Any]) -> Any:
    """Return a copy of a node on new inputs. PyTensor 3 freezes a loop's nodes, which then cannot clone."""
    if hasattr(apply, "clone_with_new_inputs"):
        return apply.clone_with_new_inputs(inputs, strict=False)
    return apply.op.make_node(*inputs)


def core_node(apply: Any) -> Any:
    """Return the node that does to one item what a Blockwise node does to a batch."""
    return apply.op._create_dummy_core_node(apply.inputs)


def fix_column_names(stanli_model: Any, size: int) -> None:
    """Stop stanli from naming every column anew on each call, which costs as much as a step."""
    stanli_model._column_names = lambda: (["z"] * size, False)


def frozen_nuts(value_and_gradient: Callable[[Array], Any], size: int) -> Transition:
    """Return one step of `pm.NUTS`, with a unit metric and no adaptation, on a plain Python function.

    `value_and_gradient` maps a position of shape (size,) to the log density and its gradient. Nothing is
    compiled: the model that NUTS is given only tells it the position's shape.
    """
    with pm.Model(model=None) as carrier:
        pm.Flat("z", shape=size)
    # The attributes of PyMC's compiled `ValueGradFunction` that its integrator reads.
    function = SimpleNamespace(
        _pytensor_function=value_and_gradient,
        _raveled_inputs=True,
        _extra_vars_shared={},
        dtype="float64",
    )
    nuts = pm.NUTS(
        model=carrier,
        logp_dlogp_func=function,
        initial_point={"z": np.zeros(size)},
        potential=QuadPotentialDiag(np.ones(size), dtype="float64"),
        adapt_step_size=False,
    )
    nuts.tune = False

    def transition(
        z: Array, step_size: float, max_depth: int, rng: np.random.Generator
    ) -> tuple[Array, dict[str, Any]]:
        nuts.rng = rng
        nuts.potential.rng = rng
        nuts.max_treedepth = max_depth
        nuts._step_rand = lambda _, rng: step_size  # PyMC's hook for jittering the step size.
        point, (stats,) = nuts.step({"z": z})
        return point["z"], stats

    return transition


def print_name(op: Any) -> str:
    """Return the name under which PyMC prints a random variable's operation, or "" if it has none."""
    return getattr(op, "_print_name", ("",))[0]


def register_mean(op_type: type, mean: Callable[..., Any]) -> None:
    """Tell PyMC the mean of a random variable, as a function of its operation, itself and its inputs."""
    _mean.register(op_type)(mean)


def register_density(
    op_type: type,
    logp: Callable[..., Any],
    logcdf: Callable[..., Any],
    mean: Callable[..., Any] | None = None,
) -> None:
    """Give PyMC the functions of a random variable. If it is given a mean, it starts there."""
    MeasurableOp.register(op_type)
    _logprob.register(op_type)(logp)
    _logcdf.register(op_type)(logcdf)
    if mean is not None:
        _support_point.register(op_type)(mean)
        register_mean(op_type, mean)
