"""A user's statistic, or a built-in one, as one function of many data sets."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.errors import ModelError, listed, require_choice
from acss_ppl.base.parallel import users_arithmetic
from acss_ppl.checks.built_in import BUILT_IN
from acss_ppl.checks.check import Check
from acss_ppl.checks.context import Context
from acss_ppl.checks.ranks import ALTERNATIVES
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.model.guards.derived import is_monotone_in
from acss_ppl.model.reading.layout import Block, Layout

StatisticLike = str | Callable[..., Any]
NUMBERS_A_BATCH = 1 << 21


@dataclass(frozen=True)
class Linear:
    """The statistic `sum(weights * x) + offset`. For Gaussian copies its p-value needs no sampling.

    Parameters
    ----------
    weights : array-like
        One for each value of the data.
    offset : float, default 0
        A constant that is added.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> contrast = acss.Linear([1.0, -1.0, 0.0])
    """

    weights: ArrayLike
    offset: float = 0.0

    def __post_init__(self) -> None:
        if not np.isfinite(np.asarray(self.weights, dtype=float)).all():
            raise ValueError("The weights of a linear statistic must be finite.")

    def __call__(self, x: Array) -> float:
        if np.shape(self.weights) != x.shape:
            raise ValueError(
                f"The weights have shape {np.shape(self.weights)}, "
                f"but the data have shape {x.shape}."
            )
        return float(np.vdot(self.weights, x) + self.offset)


class Statistic:
    """A statistic with its name and its side. It checks what a function of the user returns."""

    def __init__(
        self, statistic: StatisticLike, alternative: str | None, vectorized: bool = False
    ) -> None:
        self.source = statistic
        self._vectorized = vectorized
        self.built_in: type[Check] | None = None
        self.variable: str | None = None
        """The variable or latent variable that a name such as "u: tails" is about."""
        if isinstance(statistic, str):
            variable, _, kind = statistic.rpartition(": ")
            require_choice("statistic, if it is a name,", kind, BUILT_IN)
            self.built_in = BUILT_IN[kind]
            self.variable = variable or None
            self.name = statistic
            own_side = BUILT_IN[kind].alternative
        elif callable(statistic):
            name = getattr(statistic, "__name__", type(statistic).__name__)
            self.name = "statistic" if name == "<lambda>" else name
            own_side = "two-sided"
        elif hasattr(statistic, "posterior"):
            raise TypeError(
                "The second argument is the statistic. Pass a fit by name, as posterior=."
            )
        else:
            raise TypeError(
                f"statistic must be a function of the data or one of {listed(BUILT_IN)}; "
                f"got {statistic!r:.80}."
            )
        self.alternative = own_side if alternative is None else alternative
        require_choice("alternative", self.alternative, ALTERNATIVES)

    @property
    def is_specific(self) -> bool:
        """Whether the fit can absorb it. An omnibus statistic keeps its power whatever the fit fixes."""
        return self.built_in is None or self.built_in.is_specific

    def linear_weights(self, layout: Layout) -> Array | None:
        """Return the weight of each entry of x, if the statistic is known to be linear in them.

        Under a view it is linear in the data as passed, which x may be only a function of.
        """
        if isinstance(self.source, Linear) and layout.view is None:
            return np.asarray(self.source.weights, dtype=float).ravel()
        return None

    @property
    def needs_the_fit(self) -> bool:
        """Whether it is built in, or takes the argument `fitted`."""
        if isinstance(self.source, str):
            return True
        try:
            return "fitted" in inspect.signature(self.source).parameters
        except (TypeError, ValueError):
            return False

    def __call__(
        self, x: Array, layout: Layout, context: Callable[[], Context], what: str = "a copy"
    ) -> Array:
        """Return one finite value for each row of `x`. `context` is called only if the fit is needed.

        A built-in statistic is taken at the fit. A `BatteryAccumulator` takes it at each data set's own.
        `what` names the data sets in an error; if it is empty, values that are not finite are let through.
        """
        fit = context() if self.needs_the_fit else None
        values = np.concatenate(
            [
                self._on_batch(x[part], layout, fit)
                for part in batches(len(x), layout.size, NUMBERS_A_BATCH)
            ]
        )
        if what and not np.isfinite(values).all():
            raise ValueError(
                f"The statistic {self.name!r} returned "
                f"{values[~np.isfinite(values)][0]} on {what}. "
                "It must be finite on every data set that the model can produce."
            )
        return values

    def is_about_a_latent(self, context: Context) -> bool:
        """Tell whether it names a variable that is not among the tested data."""
        return self.variable is not None and self.variable not in context.layout.names

    def check_of_latent(self, latent_residuals: dict[str, ResponseResiduals]) -> Check:
        """Return the built-in statistic, prepared for its latent variable."""
        assert self.built_in is not None
        return self.built_in(self._residuals_of_latent(latent_residuals).response)

    def on_latent(self, latent_residuals: dict[str, ResponseResiduals]) -> Array:
        """Return its values on a latent variable's residuals: the data's, and then each copy's."""
        residuals = self._residuals_of_latent(latent_residuals)
        if self.built_in is not None:
            return self.check_of_latent(latent_residuals).shown(residuals).astype(float)
        if self.needs_the_fit:
            raise ValueError(f"A latent level has no fitted values to pass to {self.name!r}.")
        layout = Layout((Block(residuals.response.name, (residuals.response.size,)),))
        return self._on_batch(residuals.x, layout, None)

    def _residuals_of_latent(
        self, latent_residuals: dict[str, ResponseResiduals]
    ) -> ResponseResiduals:
        """Return the residuals of the latent variable that it is about, or raise if there is none."""
        if self.variable not in latent_residuals:
            raise ValueError(
                f"The statistic {self.name!r} is about {self.variable!r}, which is neither a tested "
                f"variable nor a tested latent level. The levels are: {listed(latent_residuals) or 'none'}."
            )
        return latent_residuals[self.variable]

    def check(self, context: Context) -> Check:
        """Return the built-in statistic, prepared for the tested data."""
        assert self.built_in is not None
        if self.is_about_a_latent(context):
            raise ValueError(
                f"The statistic {self.name!r} is about {self.variable!r}, but the tested variables "
                f"are {listed(context.responses)}. A latent level is tested on the copies: "
                f"use check(model).copies.test({self.name!r})."
            )
        response = context.whole if self.variable is None else context.responses[self.variable]
        key = (self.built_in, self.variable)
        if response.size < self.built_in.fewest_values:
            raise ValueError(
                f"The statistic {self.name!r} needs at least {self.built_in.fewest_values} values, "
                f"and {response.name!r} has {response.size}."
            )
        if key not in context.prepared:
            self._refuse_an_argument_made_from_the_response(context, response)
            context.prepared[key] = self.built_in(response)
        return context.prepared[key]

    def _refuse_an_argument_made_from_the_response(
        self, context: Context, response: CheckedResponse
    ) -> None:
        """Raise if it is about such an argument. The battery would go on without it."""
        assert self.built_in is not None
        argument = self.built_in.argument
        if argument in context.columns.made_from_the_response:
            raise ModelError(
                f"The statistic {self.name!r} is about {argument}=, which follows the response "
                "exactly. It would stay fixed while the copies change, so a right model would be "
                "rejected. Pass a column that was not made from the response."
            )
        if argument != "order" or response.times is not None or context.observed is None:
            return
        if is_monotone_in(np.arange(response.size), context.observed[response.span]):
            raise ModelError(
                f"With no order=, the statistic {self.name!r} takes the rows as they come, and "
                "they are sorted by the response. So a right model would be rejected. Pass the "
                "order in which they were observed."
            )

    def _on_batch(self, x: Array, layout: Layout, fit: Context | None) -> Array:
        """Return the statistic of each row of `x`, of shape (data sets, entries).

        A user's function gets the data in their own shapes, by name if there are several variables. If
        `fit` is given it also gets the fitted means, as `fitted`.
        """
        function = self.source
        if isinstance(function, str):
            assert fit is not None
            check = self.check(fit)
            return check(
                ResponseResiduals(check.response, fit.marginals.residual_arrays(x))
            ).astype(float)
        # Copied, because a statistic may sort its argument in place.
        data = layout.shown(x.copy())
        extra = {}
        if fit is not None:
            fitted = layout.shown(fit.marginals.mean.copy(), as_data=False)
            extra["fitted"] = fitted if len(fitted) > 1 else next(iter(fitted.values()))

        @users_arithmetic()
        def call(parts: dict[str, Array]) -> Any:
            return (
                function(**parts, **extra) if len(parts) > 1 else function(*parts.values(), **extra)
            )

        if len(data) > 1:
            _require_keywords(function, self.name, data | extra)
        if self._vectorized:
            return self._as_numbers(
                call(data), (len(x),), "one number for each data set in the stack"
            )
        return np.array(
            [
                self._as_numbers(
                    call({name: part[k] for name, part in data.items()}), (), "one number"
                )
                for k in range(len(x))
            ]
        )

    def _as_numbers(self, value: Any, shape: tuple[int, ...], wanted: str) -> Array:
        """Return what a user's statistic gave as floats of `shape`, or raise, saying what is `wanted`.

        A SciPy test's result counts as its `.statistic`.
        """
        array = np.asarray(getattr(value, "statistic", value))
        if array.dtype.kind not in "biuf":
            raise ValueError(
                f"The statistic {self.name!r} must return {wanted}; "
                f"it returned {type(value).__name__}."
            )
        if array.shape != shape and not (array.size == 1 and shape == ()):
            raise ValueError(
                f"The statistic {self.name!r} must return {wanted}; "
                f"it returned an array of shape {array.shape}."
            )
        return array.astype(float).reshape(shape)


def _require_keywords(function: Callable[..., Any], name: str, arguments: dict[str, Any]) -> None:
    """Raise unless the user's statistic `function`, called `name`, accepts these keyword arguments."""
    try:
        inspect.signature(function).bind(**arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Several variables are tested, so the statistic {name!r} must take the keyword "
            f"arguments {listed(arguments)}. To test one of them, give var_names."
        ) from error
