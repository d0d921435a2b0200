"""Generalized aCSS: release something noisy, estimate from it, and condition on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from acss_ppl.base.arrays import Array, Seed, resolve_seed, stream
from acss_ppl.base.errors import NoStableFit, warn
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.tables import Table, read_column, require_aligned
from acss_ppl.conditioning.density.adapters import NAME, ClosedFormTarget, UserTarget
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.density.laws import ClosedForm
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.estimators.fit import Fit, perturbed_fit
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.workflow.choosing import pose
from acss_ppl.workflow.conditional import Conditional
from acss_ppl.workflow.pipeline import DEFAULT_ESTIMATOR, Conditioned, given_fit


@runtime_checkable
class Method(Protocol):
    """A form of generalized aCSS. Only `release` sees the data."""

    def release(self, x: Any, rng: np.random.Generator) -> Any:
        """A noisy statistic of the data."""

    def estimate(self, released: Any) -> Any:
        """The parameters, estimated from what was released."""

    def conditional(self, released: Any, estimate: Any) -> Any:
        """The law of the data given `released`, at those parameters.

        It needs `logp(x)`, unnormalised, and `draw(rng)` for one exact draw. If it has
        `start(rng)`, one rough draw, instead of `draw`, Metropolis samples it.
        """


@dataclass(frozen=True)
class Released:
    """What the built-in methods release: some values, and the one thing needed to read them."""

    values: Array
    note: Any
    warnings: tuple[str, ...] = ()


class OnTable:
    """A method that holds a user's table, whose rows must be those of x."""

    table: Table
    warnings: tuple[str, ...]
    """About how the table was read."""


def condition_on(x: Any, method: Method, *, random_seed: Seed = None) -> Conditional:
    """The distribution of `x` given what `method` releases. Its copies are named "x".

    Examples
    --------
    >>> import numpy as np, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(60, 3))
    >>> x = z[:, 0] + z[:, 1] ** 2 + rng.normal(size=60)
    >>> conditional = acss.condition_on(x, acss.CoSufficient(z))
    >>> conditional.test(acss.Linear(z[:, 1] ** 2)).pvalue < 1e-6
    True
    """
    conditioned = condition_quietly(x, method, resolve_seed(random_seed))
    warn(conditioned.warnings)
    return Conditional(conditioned)


def condition_quietly(x: Any, method: Method, seed: int) -> Conditioned:
    if not isinstance(method, Method) or isinstance(method, type):
        raise TypeError(
            f"method must have the methods release, estimate and conditional; got {method!r}."
        )
    rng = stream(seed, "fit")
    settings = {"estimator": type(method).__name__, "fit_seed": seed}
    if isinstance(method, OrdinaryACSS):
        released = method.release(x, rng)
        return given_fit(released.fit, released.x, rng, settings)
    settings["conditioned_on"] = getattr(method, "releases", "what the method releases")
    data = _as_data(x, method)
    try:
        released = method.release(data.copy(), rng)
        estimate = method.estimate(released)
    except NoStableFit as failure:
        return Conditioned(
            {},
            np.zeros(0),
            Layout((Block(NAME, data.shape),)),
            data.astype(float).ravel(),
            None,
            str(failure),
            settings,
        )
    target = as_target(method.conditional(released, estimate), data, rng)
    named = (
        {key: value for key, value in estimate.items() if not str(key).startswith("_")}
        if isinstance(estimate, Mapping)
        else {"theta": estimate}
    )
    target.details = {"x_scale": float(named["x_scale"])} if "x_scale" in named else {}
    target.warnings += method.warnings if isinstance(method, OnTable) else ()
    target.warnings += released.warnings if isinstance(released, Released) else ()
    noisy = released.values if isinstance(released, Released) else released
    return Conditioned(named, noisy, target.layout, target.observed, target, "", settings)


def _as_data(x: Any, method: Method) -> Array:
    if isinstance(method, OnTable):
        column = read_column(x, "x")
        if len(column) == len(method.table):  # The method itself refuses another length.
            require_aligned(x=column, z=method.table)
        return column.numbers()
    # A user's own method may take data of any shape, and gets whole numbers as such.
    data = np.array(x)
    if data.ndim == 0 or data.size == 0:
        raise ValueError(f"x must be an array of numbers; got {x!r}.")
    values = read_column(np.ma.ravel(x) if np.ma.isMaskedArray(x) else data.ravel(), "x").numbers()
    return data if data.dtype.kind in "biuf" else values.reshape(data.shape)


def as_target(law: Any, data: Array, rng: np.random.Generator) -> Target:
    if isinstance(law, Target):
        return law
    return (
        ClosedFormTarget(law, data, rng)
        if isinstance(law, ClosedForm)
        else UserTarget(law, data, rng)
    )


@dataclass(frozen=True)
class _ReleasedFit:
    fit: Fit
    x: Array
    """For the rows that the estimator holds fixed, and as the start of the chain."""


class OrdinaryACSS:
    """`condition` as a `Method`: it releases the perturbed fit and its gradient."""

    def __init__(
        self,
        model: Any,
        estimator: Estimator = DEFAULT_ESTIMATOR,
        *,
        noise: float | None = None,
        sigma: float | None = None,
        var_names: str | Sequence[str] | None = None,
    ) -> None:
        self._setting, self._problem = NoiseSetting(noise, sigma), pose(model, estimator, var_names)

    def release(self, x: Any, rng: np.random.Generator) -> _ReleasedFit:
        likelihood = self._problem.likelihood
        data = likelihood.layout.flatten(x)
        likelihood.require_inside(data)
        with single_threaded_blas():
            return _ReleasedFit(perturbed_fit(self._problem, data, self._setting, rng), data)

    def estimate(self, released: _ReleasedFit) -> Array:
        if released.fit.failure is not None:
            raise NoStableFit(released.fit.failure)
        return released.fit.theta

    def conditional(self, released: _ReleasedFit, estimate: Array) -> FittedDensity:
        return FittedDensity(released.fit, released.x, np.random.default_rng(0), estimate)
