"""What a panel is drawn on. Every band holds the whole curve, with 95% confidence.

Where the data choose what is shown, such as the worst covariate, the band is found for all the
choices together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.envelope import global_envelope
from acss_ppl.checks.residualizing import as_observed, residualized
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse

BAND = "95% band, from the copies"
CURVE = "observed"
OUTSIDE = "outside the band"
ALL = slice(None)
MOST_POINTS = 2000
_CLOUD = {"color": "0.6", "markersize": 3, "alpha": 0.6, "zorder": 0.5}
COPIES = "#8fb3d9"
DATA = "#b2182b"
MOST_BARS = 60
_LEFT_BY_A_FIT = 0.8
"""In standard deviations of a curve before it is regressed. An ordinary band reaches about three."""


@dataclass(frozen=True)
class Canvas:
    """Matplotlib axes, with the residuals to draw there and the weights of their data sets."""

    ax: Any
    residuals: ResponseResiduals
    weights: Array
    judged_on: ResponseResiduals
    """Decides which covariate, group or lag is shown."""
    along: tuple[str, ...] = ()
    """The covariates to show instead, where panels of several groups must agree."""
    entries: Any = None
    """Those of the response that are shown, if not all."""

    @property
    def response(self) -> CheckedResponse:
        """The variable that is drawn."""
        return self.residuals.response

    def band(
        self, curves: Sequence[Array], shown: int = 0, least: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        """Return the data's curve among `curves[shown]`, and the lower and upper edge of its band.

        Each of `curves` has shape (data sets, points), with the data first. The band holds them all at
        once. It reaches `least` from its middle, so that nothing is red where the fit fixes the curve.
        """
        every = np.hstack(curves).astype(float)
        # The copies' curves are moved to where they would be with the data's own estimates.
        steady = residualized(
            every, self.residuals.arrays.summary, self.response.has_fitted_effects
        )
        # `residualized` returns its very argument where there is nothing to regress on.
        low, high = global_envelope(
            steady if steady is every else as_observed(steady, every[0]), self.weights
        )
        start = sum(curve.shape[1] for curve in curves[:shown])
        span = slice(start, start + curves[shown].shape[1])
        middle = (low[span] + high[span]) / 2
        # What the estimates predict of a curve is no misfit, and the little that is left is their error.
        least = np.maximum(least, _LEFT_BY_A_FIT * every[:, span].std(axis=0))
        return (
            curves[shown][0],
            np.minimum(low[span], middle - least),
            np.maximum(high[span], middle + least),
        )

    def ribbon(
        self,
        x: Array,
        curves: Sequence[Array],
        shown: int = 0,
        only: Any = ALL,
        least: Any = 0.0,
        style: str = "o-",
    ) -> None:
        """Draw the data's curve over a continuous band, at the points that `only` selects."""
        observed, low, high = (curve[only] for curve in self.band(curves, shown, least))
        self.ax.fill_between(x, low, high, color=COPIES, alpha=0.7, linewidth=0, label=BAND)
        self._observed(x, observed, (observed < low) | (observed > high), style)

    def bars(
        self, x: Array, curves: Sequence[Array], shown: int = 0, only: Any = ALL, least: Any = 0.0
    ) -> Array:
        """Draw the data's points over a bar for each. Return how far each lies outside its bar."""
        observed, low, high = (curve[only] for curve in self.band(curves, shown, least))
        low = np.maximum(low, 0) if curves[shown].min() >= 0 else low
        width = 0.7 * np.diff(np.sort(x)).min() if x.size > 1 else 0.7
        self.ax.use_sticky_edges = False
        self.ax.bar(x, high - low, width, low, color=COPIES, alpha=0.7, label=BAND)
        self._observed(x, observed, (observed < low) | (observed > high), "o")
        return np.maximum(low - observed, observed - high)

    def _observed(self, x: Array, observed: Array, is_outside: Array, style: str) -> None:
        """Draw the data's curve, and mark its points that lie outside the copies' band."""
        self.ax.plot(x, observed, style, color="0.15", markersize=3, linewidth=1.2, label=CURVE)
        if is_outside.any():
            outside = (x[is_outside], observed[is_outside])
            self.ax.plot(*outside, "o", color=DATA, markersize=5, label=OUTSIDE)

    def cloud(self, x: Array, y: Array) -> None:
        """Draw the single rows in grey, thinned if they are many."""
        every = max(1, x.size // MOST_POINTS)
        self.ax.plot(x[::every], y[::every], ".", **_CLOUD)

    def name(self, text: str, x: float, y: float) -> None:
        """Label a point, on the side that has more room."""
        is_right = x > np.mean(self.ax.get_xlim())
        self.ax.annotate(
            plot_label(text),
            (x, y),
            xytext=(-6 if is_right else 6, 0),
            textcoords="offset points",
            ha="right" if is_right else "left",
            va="center",
            fontsize="small",
        )

    def ticks(self, labels: Sequence[str]) -> None:
        """Label the positions 0, 1, … of the horizontal axis."""
        is_long = sum(map(len, labels)) > 45
        self.ax.set_xticks(
            np.arange(len(labels)),
            [plot_label(label[:18]) for label in labels],
            rotation=60 if is_long else 0,
            ha="right" if is_long else "center",
            rotation_mode="anchor",
            fontsize="small",
        )

    def whole_ticks(self) -> None:
        """Put the horizontal ticks at whole numbers."""
        from matplotlib.ticker import MaxNLocator

        self.ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))

    def finish(self, xlabel: str, ylabel: str, title: str = "") -> None:
        """Add the labels, the title and a legend."""
        self.ax.set(xlabel=plot_label(xlabel), ylabel=plot_label(ylabel), title=title)
        self.ax.spines[["right", "top"]].set_visible(False)
        handles, labels = self.ax.get_legend_handles_labels()
        once = dict(zip(labels, handles, strict=True))
        self.ax.legend(once.values(), once, fontsize="small", framealpha=0.7, edgecolor="none")


Panel = Callable[[Canvas], None]


def plot_label(text: str) -> str:
    """Escape dollar signs, since Matplotlib would read a pair as mathematics."""
    return text.replace("$", r"\$")
