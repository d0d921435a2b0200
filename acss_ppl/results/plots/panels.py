"""One panel for each kind of fault. Every band holds the whole curve, with 95% confidence.

Where the data choose what is shown, such as the worst covariate, the band is found for all the
choices together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.checks import dependence, groups, patterns, shape, spatial, survival
from acss_ppl.checks.check import Check
from acss_ppl.checks.envelope import global_envelope
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.local_means import LocalMeans
from acss_ppl.checks.residualizing import as_observed, residualized
from acss_ppl.checks.subject import FITTED, Subject
from acss_ppl.model.residuals import jumps
from acss_ppl.results.display import plot_label
from acss_ppl.results.plots.basics import COPIES, DATA, MOST_BARS

BAND = "95% band, from the copies"
CURVE = "observed"
OUTSIDE = "outside the band"
ALL = slice(None)
_MOST_POINTS = 2000
_MOST_QUANTILES = 200
_MOST_TICKS = 25
_MOST_LABELS = 5
_CLOUD = {"color": "0.6", "markersize": 3, "alpha": 0.6, "zorder": 0.5}


@dataclass(frozen=True)
class Canvas:
    ax: Any
    evidence: Evidence
    weights: Array
    check: Any
    """The flag to show; None in the overview."""
    judged_on: Evidence
    """Decides which covariate, group or lag is shown."""
    along: tuple[str, ...] = ()
    """The covariates to show instead, where panels of several groups must agree."""

    @property
    def place(self) -> patterns.Place:
        places = self.check.places
        wanted = (place for place in places if place.names == self.along)
        return next(wanted, None) or places[self.check.worst(self.judged_on)]

    @property
    def subject(self) -> Subject:
        return self.evidence.subject

    def band(
        self, curves: Sequence[Array], shown: int = 0, least: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        """The data's curve among `curves[shown]`, and the lower and upper edge of its band.

        The band reaches `least` from its middle, so that nothing is red where the fit fixes the curve.
        """
        every = np.hstack(curves).astype(float)
        # The copies' curves are moved to where they would be with the data's own estimates.
        steady = residualized(every, self.evidence.stack.summary, self.subject.has_fitted_effects)
        low, high = global_envelope(
            steady if steady is every else as_observed(steady, every[0]), self.weights
        )
        start = sum(curve.shape[1] for curve in curves[:shown])
        span = slice(start, start + curves[shown].shape[1])
        middle = (low[span] + high[span]) / 2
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
        own, low, high = (each[only] for each in self.band(curves, shown, least))
        self.ax.fill_between(x, low, high, color=COPIES, alpha=0.7, linewidth=0, label=BAND)
        self._observed(x, own, (own < low) | (own > high), style)

    def bars(
        self, x: Array, curves: Sequence[Array], shown: int = 0, only: Any = ALL, least: Any = 0.0
    ) -> Array:
        """Returns how far each point lies outside its bar."""
        own, low, high = (each[only] for each in self.band(curves, shown, least))
        low = np.maximum(low, 0) if curves[shown].min() >= 0 else low
        width = 0.7 * np.diff(np.sort(x)).min() if x.size > 1 else 0.7
        self.ax.use_sticky_edges = False
        self.ax.bar(x, high - low, width, low, color=COPIES, alpha=0.7, label=BAND)
        self._observed(x, own, (own < low) | (own > high), "o")
        return np.maximum(low - own, own - high)

    def _observed(self, x: Array, own: Array, is_outside: Array, style: str) -> None:
        self.ax.plot(x, own, style, color="0.15", markersize=3, linewidth=1.2, label=CURVE)
        if is_outside.any():
            outside = (x[is_outside], own[is_outside])
            self.ax.plot(*outside, "o", color=DATA, markersize=5, label=OUTSIDE)

    def cloud(self, x: Array, y: Array) -> None:
        every = max(1, x.size // _MOST_POINTS)
        self.ax.plot(x[::every], y[::every], ".", **_CLOUD)

    def name(self, text: str, x: float, y: float) -> None:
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
        is_long = sum(map(len, labels)) > 45
        self.ax.set_xticks(
            np.arange(len(labels)),
            [plot_label(label[:18]) for label in labels],
            rotation=60 * is_long,
            ha="right" if is_long else "center",
            rotation_mode="anchor",
            fontsize="small",
        )

    def whole_ticks(self) -> None:
        from matplotlib.ticker import MaxNLocator

        self.ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))

    def finish(self, xlabel: str, ylabel: str, title: str = "") -> None:
        self.ax.set(xlabel=plot_label(xlabel), ylabel=plot_label(ylabel), title=title)
        self.ax.spines[["right", "top"]].set_visible(False)
        handles, labels = self.ax.get_legend_handles_labels()
        once = dict(zip(labels, handles, strict=True))
        self.ax.legend(once.values(), once, fontsize="small", framealpha=0.7, edgecolor="none")


Panel = Callable[[Canvas], None]


def quantiles(canvas: Canvas) -> None:
    evidence, n = canvas.evidence, canvas.subject.size
    expected = shape.normal_quantiles(n)
    # Evenly spaced on the axis, so that every value in the tails is shown.
    spaced = expected.searchsorted(np.linspace(expected[0], expected[-1], _MOST_QUANTILES))
    shown = np.arange(n) if n <= _MOST_QUANTILES else np.unique(np.minimum(spaced, n - 1))
    if evidence.jumps is None:
        curves = np.sort(evidence.scores, axis=1)[:, shown]
    else:
        shares = special.ndtr(expected[shown])
        curves = np.array([np.interp(shares, each, jumps.GRID) for each in evidence.distribution])
    canvas.ribbon(expected[shown], [curves], style=".")
    if canvas.subject.family.kind == "latent":
        own = evidence.scores[0]
        for entry in np.argsort(-np.abs(own))[:2]:
            canvas.name(
                canvas.subject.label_of(entry), expected[np.sum(own < own[entry])], own[entry]
            )
    canvas.finish("normal quantile", "residual", "Residuals' distribution")


def rootogram(canvas: Canvas) -> None:
    x = canvas.evidence.x
    # The bins treat the data as any copy. The last takes in all beyond it.
    low, high = np.quantile(x, [0.0005, 0.998], method="nearest")
    width = np.ceil((high - low + 1) / MOST_BARS)
    bins = ((np.clip(x, low, high) - low) // width).astype(int)
    counts = np.array([np.bincount(row, minlength=bins.max() + 1) for row in bins])
    canvas.bars(low + width * np.arange(bins.max() + 1) + (width - 1) / 2, [np.sqrt(counts)])
    canvas.whole_ticks()
    canvas.finish(f"value ({high:g} or more in the last bar)", "√ frequency", "Rootogram")


def frequencies(canvas: Canvas) -> None:
    seen, expected = shape.Frequencies(canvas.subject).totals(canvas.evidence)
    canvas.bars(np.arange(seen.shape[1]), [seen - expected])
    canvas.whole_ticks()
    canvas.finish("category", "count less fitted count", "Categories")


def calibration(canvas: Canvas) -> None:
    check = canvas.check if isinstance(canvas.check, patterns.BinnedCalibration) else None
    check = check or patterns.BinnedCalibration(canvas.subject)
    evidence, shown, curves = canvas.evidence, check.worst(canvas.judged_on), []
    channel = check.channels[shown]
    for each in check.channels:
        counts = check.totals(evidence, each, np.ones(1))
        seen, fitted = (
            (check.totals(evidence, each, values) / np.maximum(counts, 1))
            for values in (evidence.answers(each), evidence.fitted_in(each))
        )
        # Each copy has a fit of its own, so its gaps are drawn about the data's.
        curves.append(fitted[0] + seen - fitted)
        if each is channel:
            is_filled, x = counts[0] > 0, fitted[0, counts[0] > 0]
    canvas.ax.plot(x[[0, -1]], x[[0, -1]], ":", color="0.4", linewidth=1)
    (canvas.ribbon if x.size > 1 else canvas.bars)(x, curves, shown, is_filled)
    of = f" of {channel.label}" * bool(channel.label)
    canvas.finish(f"fitted probability{of}", "observed share", "Calibration")


def outliers(canvas: Canvas) -> None:
    scores, n = canvas.evidence.scores, canvas.subject.size
    limit = global_envelope(canvas.check.shown(canvas.evidence)[:, None], canvas.weights)[1][0]
    canvas.ax.fill_between([0, n - 1], -limit, limit, color=COPIES, alpha=0.7, lw=0, label=BAND)
    every = max(1, n // _MOST_POINTS)
    canvas.ax.plot(np.arange(0, n, every), scores[0, ::every], ".", color="0.15", ms=3, label=CURVE)
    beyond = np.flatnonzero(np.abs(scores[0]) > limit)
    if beyond.size:
        canvas.ax.plot(beyond, scores[0, beyond], "o", color=DATA, ms=5, label=OUTSIDE)
    named: list[int] = []
    for entry in canvas.check.entries(canvas.evidence)[:_MOST_LABELS]:
        is_near = (np.abs(np.array(named) - entry) < n / 10) & (
            np.abs(scores[0, named] - scores[0, entry]) < 0.5
        )
        if not is_near.any():
            canvas.name(canvas.subject.label_of(entry), entry, scores[0, entry])
            named.append(entry)
    canvas.finish("position in the data", "residual")


@dataclass(frozen=True)
class _View:
    """Residuals along one predictor. With `weights` they are averaged on the data's own scale."""

    name: str
    along: Array
    residuals: Array
    weights: Array
    of: str = ""
    is_share: bool = False


def _along(
    canvas: Canvas, views: Sequence[_View], shown: int, ylabel: str, title: str = ""
) -> None:
    means = [LocalMeans(np.atleast_2d(view.along), view.weights) for view in views]
    curves = [
        mean(view.residuals, 1 / np.maximum(view.weights, 1e-300) if view.is_share else 1.0)
        for mean, view in zip(means, views, strict=True)
    ]
    view, mean, along = views[shown], means[shown], np.atleast_2d(views[shown].along)[0]
    counts = mean.totals((view.weights > 0)[None] / np.maximum(view.weights, 1e-300))[0]
    least = (0.1 if view.is_share else 0.5) / np.sqrt(np.maximum(counts, 1))
    draw = canvas.bars if mean.is_discrete else canvas.ribbon
    draw(mean.knots, curves, shown, mean.is_filled, least)
    if np.array_equal(np.unique(along), [0, 1]):
        canvas.ax.set_xticks([0, 1])
    is_time = view.name == canvas.subject.time_name and view.name not in canvas.subject.covariates
    if view.is_share:
        ylabel = "observed share less fitted"
    else:
        canvas.cloud(along[view.weights > 0], view.residuals[0, view.weights > 0])
    canvas.finish(
        view.name + ", in steps" * is_time, ylabel + f"\n{view.of}" * bool(view.of), title
    )


def _view(canvas: Canvas, name: str, along: Array, channel: Any) -> _View:
    is_share = channel.categories is not None
    along = canvas.evidence.fitted_in(channel) if name == FITTED else along
    return _View(name, along, canvas.evidence.of(channel), channel.weights, channel.label, is_share)


def trend(canvas: Canvas) -> None:
    check = canvas.check
    places = list({(place.names, place.channel): place for place in check.places}.values())
    worst = canvas.place
    shown = [(p.names, p.channel) for p in places].index((worst.names, worst.channel))
    views = []
    for place in places:
        columns = [canvas.subject.predictors(place.channel.fitted)[name] for name in place.names]
        if len(columns) == 1:
            views.append(_view(canvas, place.names[0], columns[0], place.channel))
        else:
            product = np.prod([values - values.mean() for values in columns], axis=0)
            name = f"{' × '.join(place.names)} (centred)"
            views.append(_view(canvas, name, product, place.channel))
    _along(canvas, views, shown, "residual, and its local mean")


def along_the_fit(canvas: Canvas) -> None:
    subject, views = canvas.subject, []
    for channel in subject.channels:
        predictors = subject.predictors(channel.fitted)
        name = next((n for n in (FITTED, subject.time_name) if n in predictors), "row")
        views.append(_view(canvas, name, predictors.get(name, np.arange(subject.size)), channel))
    title = "Residuals against fit" if views[0].name == FITTED else f"Residuals by {views[0].name}"
    _along(canvas, views, 0, "residual, and its local mean", plot_label(title))


def spread(canvas: Canvas) -> None:
    check, evidence = canvas.check, canvas.evidence
    (name,) = canvas.place.names
    if name == patterns.PREVIOUS:
        found = check.timeline.correlations(evidence.sizes)
        canvas.bars(1 + np.arange(found.shape[1]), [found])
        canvas.whole_ticks()
        canvas.finish("lag", "correlation of the residuals' sizes")
        return
    sizes, ones = evidence.magnitudes, np.ones(canvas.subject.size)
    predictors = canvas.subject.predictors()
    views = [
        _View(each, evidence.fitted if each == FITTED else values, sizes, ones)
        for each, values in predictors.items()
    ]
    _along(canvas, views, list(predictors).index(name), "|residual|, and its local mean")


def by_group(canvas: Canvas) -> None:
    check, evidence = canvas.check, canvas.evidence
    shown = check.worst(canvas.judged_on)
    contrasts = check.contrasts[shown]
    signals = check.residuals(evidence)
    curves = [each(values) for each in check.contrasts for values in signals]
    own = curves[shown * len(signals) : (shown + 1) * len(signals)]
    shown = shown * len(signals) + int(np.argmax([np.sum(z[0] ** 2) for z in own]))
    order = np.argsort(curves[shown][0])
    curves[shown] = curves[shown][:, order]
    labels = [contrasts.labels[k] for k in order]
    x = np.arange(order.size)
    if order.size <= _MOST_TICKS:
        canvas.bars(x, curves, shown)
        canvas.ticks(labels)
    else:
        canvas.ribbon(x, curves, shown, style=".")
        canvas.ax.set_xticks([])
        for k in (0, order.size - 1):
            canvas.name(labels[k], k, curves[shown][0, k])
    if isinstance(check, groups.VaryingSlopes):
        what = f"slope on {contrasts.covariate}"
    else:
        what = (
            "size of the residuals" if isinstance(check, groups.GroupVariances) else "mean residual"
        )
    canvas.finish(f"{contrasts.grouping}, in order", f"{what}, as a z score")


def by_lag(canvas: Canvas) -> None:
    check = canvas.check
    line, _ = check.places[check.worst(canvas.judged_on)]
    ends = np.cumsum([each.n_lags for each in check.timelines])[:-1]
    curves = np.split(check.correlations(canvas.evidence), ends, axis=1)
    canvas.bars(1 + np.arange(line.n_lags), curves, check.timelines.index(line))
    canvas.whole_ticks()
    canvas.finish("lag" + f" within {line.within}" * bool(line.within), "correlation of residuals")


def by_distance(canvas: Canvas) -> None:
    check, curves = canvas.check, []
    shown, _ = check.places[check.worst(canvas.judged_on)]
    for each in check.maps:
        rings = list(
            pairwise(sorted({min(k, each.distances.shape[1]) for k in (0, 2, 4, 8, 16, 32)}))
        )
        rings = [ring for ring in rings if each.graph(*ring).nnz]
        curves.append(each.correlations(canvas.evidence, [each.graph(*ring) for ring in rings]))
        if each is shown:
            x = np.array([each.reach(*ring) for ring in rings])
    canvas.ribbon(x, curves, check.maps.index(shown))
    same = f" in the same {shown.within}" * bool(shown.within)
    canvas.finish(f"distance between neighbours{same}", "correlation of residuals")


def kaplan_meier(canvas: Canvas) -> None:
    grid, curves = survival.curves_of(canvas.evidence, ALL)
    canvas.ribbon(grid, [curves], style="-")
    canvas.ax.set_ylim(0, 1.02)
    canvas.finish(canvas.subject.name or "time", "share with no event yet", "Kaplan-Meier curve")


def kaplan_meier_by_covariate(canvas: Canvas) -> None:
    (worst,), halves = canvas.place.names, {}
    for name, values in canvas.subject.varying_covariates.items():
        for side, rows in survival.halves(values).items():
            halves[name, side] = survival.curves_of(canvas.evidence, rows)
    curves = [each for _, each in halves.values()]
    shown = [k for k, (name, _) in enumerate(halves) if name == worst]
    for k, style, share in zip(shown, ("-", "--"), (0.35, 0.7), strict=True):
        grid, own = list(halves.values())[k]
        canvas.ribbon(grid, curves, k, style=style)
        at = int(share * grid.size)
        canvas.name(" ".join(list(halves)[k]), grid[at], own[0, at] + 0.06)
    canvas.ax.set_ylim(0, 1.02)
    canvas.finish(canvas.subject.name or "time", "share with no event yet")


def by_pair(canvas: Canvas) -> None:
    check, scores = canvas.check, canvas.evidence.scores
    shown = int(np.abs(check.correlations(canvas.evidence)[0]).argmax())
    columns = canvas.subject.columns
    expected = shape.normal_quantiles(len(next(iter(columns.values()))))
    means = LocalMeans(expected[None], np.ones(expected.size))
    curves = [
        means(
            np.take_along_axis(scores[:, columns[b]], scores[:, columns[a]].argsort(axis=1), axis=1)
        )
        for a, b in check.pairs
    ]
    a, b = check.pairs[shown]
    canvas.ribbon(means.knots, curves, shown, means.is_filled)
    canvas.cloud(scores[0, columns[a]], scores[0, columns[b]])
    of = "column " * bool(canvas.subject.name)
    canvas.finish(f"residual of {of}{a}", f"residual of {of}{b}")


_PANELS: dict[type[Check], Panel] = {
    shape.Frequencies: frequencies,
    patterns.Trend: trend,
    patterns.Interaction: trend,
    patterns.CategorySlopes: trend,
    patterns.UnequalVariance: spread,
    patterns.BinnedCalibration: calibration,
    survival.TimeVaryingEffect: kaplan_meier_by_covariate,
    groups.GroupMeans: by_group,
    groups.GroupVariances: by_group,
    groups.VaryingSlopes: by_group,
    dependence.Autocorrelation: by_lag,
    spatial.Spatial: by_distance,
    dependence.Correlation: by_pair,
}


SHARED = (quantiles, rootogram, calibration)
"""These look the same whichever flag asks for them."""


def panel_for(check: Check) -> Panel | None:
    """None where a histogram of the statistic says most."""
    subject = check.subject
    if check.is_empty:
        return None
    if type(check) in _PANELS:
        return _PANELS[type(check)]
    if isinstance(check, shape.Outliers) and subject.family.kind != "latent":
        return outliers
    if subject.category_channels[0].categories is not None:
        return calibration
    if isinstance(check, shape.Zeros):
        return rootogram if subject.is_discrete else None
    return quantiles


def overview_of(subject: Subject) -> list[Panel]:
    kind = subject.family.kind
    if kind == "latent":
        return [quantiles]
    if subject.category_channels[0].categories is not None:
        return [calibration, along_the_fit]
    if "survival" in subject.family.traits:
        return [kaplan_meier, along_the_fit]
    # Counts of very different sizes make a comb of a rootogram.
    is_sparse = np.ptp(subject.fitted) > subject.size
    has_bars = subject.is_discrete and not is_sparse and kind != "multinomial"
    return [rootogram if has_bars else quantiles, along_the_fit]
