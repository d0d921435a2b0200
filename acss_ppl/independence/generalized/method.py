"""Generalized aCSS: release something noisy, estimate from it, and condition on it.

This is the general recipe of the paper's section 5. For data X with the density f(x; θ):

1. release a statistic T, which may depend on X and on fresh noise;
2. compute an estimate θ̂ from T alone;
3. draw the copies from the distribution of X given T, with θ̂ in place of θ.

The level is as good as that conditional distribution is insensitive to θ. If T is sufficient, it is exact.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from acss_ppl.base.aliases import DataLike
from acss_ppl.base.arrays import Array, Seed, resolve_seed, stream
from acss_ppl.base.errors import NoStableFit, warn
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.tables import Table, read_column, require_aligned
from acss_ppl.conditioning.density.adapters import NAME, ClosedFormTarget, UserTarget
from acss_ppl.conditioning.density.closed_forms import ClosedForm
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.estimators.fit import Fit, perturbed_fit
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.model.aliases import ModelWithDensity
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.workflow.choosing import pose
from acss_ppl.workflow.conditional import Conditional
from acss_ppl.workflow.pipeline import DEFAULT_ESTIMATOR, Conditioned, given_fit


@runtime_checkable
class Method(Protocol):
    """A form of generalized aCSS, for `condition_on` or for `crt`. Only `release` sees the data.

    Any object with these three methods will do, and it need not inherit from this class. It may name what
    it releases in an attribute `releases`, which results then quote.

    Examples
    --------
    Normal data of unit variance, given their mean, are that mean plus centred noise.

    >>> import numpy as np, acss_ppl as acss
    >>> from types import SimpleNamespace
    >>> class GivenTheMean:
    ...     def release(self, x, rng):
    ...         return x.mean()
    ...     def estimate(self, released):
    ...         return released
    ...     def conditional(self, released, estimate):
    ...         def draw(rng):
    ...             noise = rng.normal(size=50)
    ...             return released + noise - noise.mean()
    ...         return SimpleNamespace(draw=draw, logp=lambda x: -np.sum((x - released) ** 2) / 2)
    >>> x = np.random.default_rng(0).normal(5, 3, size=50)
    >>> conditional = acss.condition_on(x, GivenTheMean(), random_seed=1)
    >>> conditional.test(np.std, alternative="greater", n_copies=99, random_seed=1).pvalue
    0.01
    """

    def release(self, x: Any, rng: np.random.Generator) -> Any:
        """Compute the statistic that the copies are conditioned on.

        Parameters
        ----------
        x : ndarray
            The data.
        rng : numpy.random.Generator
            The source of any noise.

        Returns
        -------
        object
            Anything. It is passed to the other two methods.
        """

    def estimate(self, released: Any) -> Any:
        """Estimate the parameters from what was released.

        Parameters
        ----------
        released : object
            What `release` returned.

        Returns
        -------
        object
            The estimate. A dict becomes `Conditional.theta_hat`, less any keys that begin with an
            underscore; anything else appears there as "theta".
        """

    def conditional(self, released: Any, estimate: Any) -> Any:
        """Give the distribution of the data, given what was released, at the estimate.

        Parameters
        ----------
        released, estimate : object
            What `release` and `estimate` returned.

        Returns
        -------
        object
            It needs `logp(x)`, unnormalised, and `draw(rng)` for one exact draw. If it has
            `start(rng)`, one rough draw, instead of `draw`, Metropolis samples it.
        """


@dataclass(frozen=True)
class Released:
    """What the built-in methods release: some values, and the one thing needed to read them."""

    values: Array
    note: Any
    """The noise's standard deviation, the mask of the released rows, or the residuals' norm."""
    warnings: tuple[str, ...] = ()


class OnTable:
    """A method that holds a user's table, whose rows must be those of x."""

    table: Table
    warnings: tuple[str, ...]
    """Warnings about how the table was read."""


def condition_on(x: DataLike, method: Method, *, random_seed: Seed = None) -> Conditional:
    """Return the distribution of `x` given what `method` releases. Its copies are named "x".

    Parameters
    ----------
    x : array_like
        The data: one value for each row of the method's z; any array for a method of your own; or for
        `OrdinaryACSS`, data like the model's.
    method : Method
        `GaussianACSS`, `Additive`, `CoSufficient`, `DataSplitting`, `OrdinaryACSS`, or your own.
    random_seed : int or numpy.random.Generator, optional
        Makes the released noise reproducible.

    Returns
    -------
    Conditional
        Its `sample` draws copies, and its `test` ranks a statistic among them.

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
    """Run a method's three steps on x. It raises no warnings, and a failed fit gives no target."""
    if not isinstance(method, Method) or isinstance(method, type):
        raise TypeError(
            f"method must have the methods release, estimate and conditional; got {method!r}."
        )
    rng = stream(seed, "fit")
    settings = {"estimator": type(method).__name__, "fit_seed": seed}
    # It takes `condition`'s own path from the fit on, in place of `estimate` and `conditional`.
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
            theta_hat={},
            g_hat=np.zeros(0),
            layout=Layout((Block(NAME, data.shape),)),
            observed=data.astype(float).ravel(),
            target=None,
            failure=str(failure),
            settings=settings,
        )
    target = as_target(method.conditional(released, estimate), data, rng)
    named = {"theta": estimate}
    if isinstance(estimate, Mapping):
        named = {key: value for key, value in estimate.items() if not str(key).startswith("_")}
    target.details = {"x_scale": float(named["x_scale"])} if "x_scale" in named else {}
    target.warnings += method.warnings if isinstance(method, OnTable) else ()
    target.warnings += released.warnings if isinstance(released, Released) else ()
    noisy = released.values if isinstance(released, Released) else released
    return Conditioned(
        theta_hat=named,
        g_hat=noisy,
        layout=target.layout,
        observed=target.observed,
        target=target,
        failure="",
        settings=settings,
    )


def _as_data(x: Any, method: Method) -> Array:
    """Check x, and return it as an array of numbers."""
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


def as_target(distribution: Any, data: Array, rng: np.random.Generator) -> Target:
    """Return the distribution that a method's `conditional` gave as a target for the samplers."""
    if isinstance(distribution, Target):
        return distribution
    if isinstance(distribution, ClosedForm):
        return ClosedFormTarget(distribution, data, rng)
    return UserTarget(distribution, data, rng)


@dataclass(frozen=True)
class _ReleasedFit:
    fit: Fit
    x: Array
    """The data, which supply the rows that the estimator holds fixed, and the start of the chain."""


class OrdinaryACSS:
    """`condition` as a `Method`: it releases the perturbed fit and its gradient.

    The model is read once, and can then condition any data set of its shape.

    Parameters
    ----------
    model : pymc.Model, bambi.Model or StanProgram
        A model with observed data, which may be placeholders.
    estimator : Estimator, default MAP()
        What to fit: `MAP()`, `MLE()`, `Penalized(...)` and so on.
    noise : float, optional
        The size of the perturbation, in standard errors, as in `condition`.
    sigma : float, optional
        The paper's σ, in place of `noise`.
    var_names : str or sequence of str, optional
        The observed variables to test; by default all.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("x", pm.Normal("mean", 0, 10), 1, observed=np.zeros(50))
    >>> x = np.random.default_rng(0).normal(3, size=50)
    >>> conditional = acss.condition_on(x, acss.OrdinaryACSS(model), random_seed=1)
    >>> round(float(conditional.theta_hat["mean"]))
    3
    """

    def __init__(
        self,
        model: ModelWithDensity,
        estimator: Estimator = DEFAULT_ESTIMATOR,
        *,
        noise: float | None = None,
        sigma: float | None = None,
        var_names: str | Sequence[str] | None = None,
    ) -> None:
        self._setting = NoiseSetting(noise, sigma)
        self._problem = pose(model, estimator, var_names)

    def release(self, x: DataLike, rng: np.random.Generator) -> _ReleasedFit:
        """Return the perturbed fit to x. Raise a `ModelError` if x is outside the model's support."""
        likelihood = self._problem.likelihood
        data = likelihood.layout.flatten(x)
        likelihood.require_inside(data)
        with single_threaded_blas():
            return _ReleasedFit(perturbed_fit(self._problem, data, self._setting, rng), data)

    def estimate(self, released: _ReleasedFit) -> Array:
        """Return θ̂ on the unconstrained scale, or raise `NoStableFit` if it is no SSOSP."""
        if released.fit.failure is not None:
            raise NoStableFit(released.fit.failure)
        return released.fit.theta

    def conditional(self, released: _ReleasedFit, estimate: Array) -> FittedDensity:
        """Return the density of the data given the fit, with the likelihood taken at `estimate`."""
        return FittedDensity(released.fit, released.x, np.random.default_rng(0), truth=estimate)
