"""The options of `crt`, checked before any work is done."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from acss_ppl.base.aliases import ColumnLike, GroupsLike
from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import require_choice, require_positive
from acss_ppl.checks.ranks import ALTERNATIVES
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.independence.generalized.method import Method
from acss_ppl.independence.regression.means import MeanEstimator, require_mean_estimator
from acss_ppl.independence.regression.sparse import REGRESSIONS

STATISTICS = ("auto", "projected", "studentised", "nonlinear", "distilled", "marginal", "convex")
FAMILIES = ("auto", "continuous", "binary", "count", "categorical", "ordered")

EstimatorOfX: TypeAlias = "Estimator | Method | MeanEstimator"
"""How x is modelled given z: a name, an estimator, a method, a regressor or a function."""
CrtStatistic: TypeAlias = Callable[[Array, Any, Any], float]
"""A function T(x, y, z). It gets x or a copy of it as an array, and y and z as they were passed."""


@dataclass(frozen=True, eq=False)
class Options:
    """The keyword arguments of `crt`, which describes each. Bad ones raise at once."""

    estimator: Any = None
    sigma: float | None = None
    x_scale: float | None = None
    statistic: str | CrtStatistic = "auto"
    alternative: str = "two-sided"
    noise: float | None = None
    x_mean: ColumnLike | None = None
    groups: GroupsLike | None = None
    intercept: bool = True
    family: str = "auto"
    smooth: Any = None
    check: bool = True
    n_copies: int = 499
    cores: int | None = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        if not callable(self.statistic):
            require_choice("statistic, if it is a name,", self.statistic, STATISTICS)
        require_choice("alternative", self.alternative, ALTERNATIVES)
        require_choice("family", self.family, FAMILIES)
        if self.x_scale is not None:
            require_positive("x_scale", self.x_scale)
        if isinstance(self.estimator, str):
            names = ("exact", "posterior", *REGRESSIONS)
            require_choice("estimator, if it is a name,", self.estimator, names)
        elif isinstance(self.estimator, type):
            raise TypeError(f"estimator is a class. Pass an instance: {self.estimator.__name__}().")
        elif not isinstance(self.estimator, Estimator | Method | None):
            require_mean_estimator(self.estimator)
        if self.names("exact", "posterior") and self.setting != NoiseSetting():
            raise ValueError(f"The {self.estimator} test adds no noise: leave out sigma and noise.")
        _ = self.setting, self.sampling  # Each checks its own.

    @property
    def setting(self) -> NoiseSetting:
        """The size of the perturbation."""
        return NoiseSetting(self.noise, self.sigma)

    @property
    def sampling(self) -> SamplingOptions:
        """How many copies to draw, and on how many cores."""
        return SamplingOptions(self.n_copies, cores=self.cores)

    @property
    def is_plain(self) -> bool:
        """Whether the way to condition is left to the library."""
        return self.estimator is None and self.setting == NoiseSetting()

    @property
    def has_method(self) -> bool:
        """Whether the estimator is a `Method`, which brings its own model for x."""
        return isinstance(self.estimator, Method)

    @property
    def may_draw(self) -> bool:
        """Whether the library may condition on a posterior draw."""
        return self.is_plain or self.names("posterior")

    @property
    def allows_terms(self) -> bool:
        """Whether x's mean may be anything but linear in z, which `smooth=False` forbids."""
        return self.smooth is not False and self.smooth is not np.False_

    def fits_a_linear_mean(self, family: str) -> bool:
        """Return whether the library regresses an x of this family on z's columns, and so can add some.

        The families "model", "method" and "oracle" are a user's model, a user's `Method` and a known
        mean.
        """
        is_ours = isinstance(self.estimator, str | Estimator | None)
        return is_ours and family not in ("model", "method", "oracle")

    def names(self, *estimators: str) -> bool:
        """Return whether the estimator was given as one of these names."""
        return isinstance(self.estimator, str) and self.estimator in estimators

    def unused(self, reason: str, *names: str) -> tuple[str, ...]:
        """Return a warning that the named options had no effect, if any of them was given."""
        given = [name for name in names if self._is_given(name)]
        if not given:
            return ()
        return (f"{', '.join(given)} had no effect, because {reason}.",)

    def _is_given(self, name: str) -> bool:
        value = getattr(self, name)
        if name == "family":
            return value != "auto"
        return value is not None and value is not False and value is not np.False_
