"""How large a flagged fault is, in the user's units where it has any. Each text starts with its number."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import patterns, shape, survival
from acss_ppl.checks.check import Check
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.local_means import LocalMeans
from acss_ppl.checks.subject import FITTED, Channel
from acss_ppl.model.residuals import jumps

_LONGEST_NAME = 18
Size = Callable[[Any, Evidence, int], str]
"""From a check, the data with their copies, and the place where the fault is clearest."""


def figure(number: float, digits: int = 2) -> str:
    if 10**digits <= abs(number) < 1e7:
        return f"{number:.0f}"
    return f"{number + 0.0:.{digits}g}"


def size_of(check: Check, evidence: Evidence, judged_on: Evidence) -> str:
    if check.is_empty or check.name not in _SIZES:
        return ""
    with np.errstate(all="ignore"):
        return _SIZES[check.name](check, evidence, check.worst(judged_on))


def _typical(values: Array) -> Array:
    return np.median(values[1:], axis=0)


def _against(values: Array, what: str) -> str:
    return (
        f"{figure(values[0])} {what}, where {figure(round(float(_typical(values)), 1))} is expected"
    )


def _gaps(evidence: Evidence, channel: Channel | None = None) -> tuple[Array, str]:
    """The data less their fit. Censored or dependent data have no such gap, so they keep their scores."""
    family, channel = evidence.subject.family, channel or evidence.subject.channels[0]
    if channel.categories is not None:
        return evidence.answers(channel) - evidence.fitted_in(channel), ""
    if family.kind == "latent" or family.is_conditional or "censored" in family.traits:
        return evidence.scores, " standard deviations"
    return evidence.x - evidence.fitted, ""


def _dispersion(check: Any, evidence: Evidence, worst: int) -> str:
    residuals = evidence.pearson if check.subject.has_pearson else evidence.nodes
    variances = np.mean(np.square(residuals, dtype=float), axis=1)
    return f"{figure(variances[0] / _typical(variances))} times the model's variance"


def _zeros(check: Any, evidence: Evidence, worst: int) -> str:
    counts = check.shown(evidence)
    return f"{counts[0]:.0f} zeros where {max(float(_typical(counts)), 0):.0f} are expected"


def _moment(power: int, name: str) -> Size:
    return lambda check, evidence, worst: _against(
        np.mean(evidence.standardised_nodes**power, axis=1), name
    )


def _outliers(check: Any, evidence: Evidence, worst: int) -> str:
    entry, subject = check.entries(evidence)[0], check.subject
    if _gaps(evidence)[1] or subject.family.kind in ("ordinal", "categorical"):
        return f"{figure(abs(evidence.scores[0, entry]))} standard deviations out"
    value, mean = evidence.x[0, entry], evidence.fitted[0, entry]
    return f"{figure(value, 3)} where {figure(mean, 3)} ± {figure(evidence.scale[0, entry])} is expected"


def _distribution(check: Any, evidence: Evidence, worst: int) -> str:
    if evidence.jumps is not None:
        shares = evidence.distribution
    else:
        ordered = np.sort(evidence.scores, axis=1)
        shares = np.array([row.searchsorted(jumps.GRID) for row in ordered]) / ordered.shape[1]
    return f"{np.abs(shares[0] - _typical(shares)).max():.0%} gap between the two distributions"


def _predictor(evidence: Evidence, name: str, channel: Channel) -> Array:
    if name == FITTED:
        return evidence.fitted_in(channel)
    return evidence.subject.predictors(channel.fitted)[name][None]


def _near(name: str, means: LocalMeans, knot: int) -> str:
    value = figure(means.knots[knot], 3 if abs(means.knots[knot]) >= 10 else 2)
    # A long name is in the column beside it.
    of = "a fit of " if name == FITTED else f"{name} = " * (len(name) <= _LONGEST_NAME)
    return f"{'at' if means.is_discrete else 'near'} {of}{value}"


def _trend(check: Any, evidence: Evidence, worst: int) -> str:
    place = check.places[worst]
    (gaps, unit), (name,) = _gaps(evidence, place.channel), place.names
    means = LocalMeans(_predictor(evidence, name, place.channel), 1.0 * (place.channel.weights > 0))
    curves = means(gaps)[:, means.is_filled]
    excess = curves[0] - _typical(curves)
    knot = int(np.abs(excess / (curves[1:].std(axis=0) + 1e-300)).argmax())
    side = "above" if excess[knot] > 0 else "below"
    return f"{figure(abs(excess[knot]))}{unit} {side} the fit {_near(name, means, knot)}"


def _interaction(check: Any, evidence: Evidence, worst: int) -> str:
    place = check.places[worst]
    gaps, unit = _gaps(evidence, place.channel)
    a, b = (evidence.subject.covariates[name] for name in place.names)
    design = np.column_stack([a * b, a, b, np.ones(a.size)])[place.channel.weights > 0]
    slope = np.linalg.lstsq(design, gaps[0, place.channel.weights > 0])[0][0]
    return f"{figure(slope)}{unit} for each unit of their product"


def _unequal_variance(check: Any, evidence: Evidence, worst: int) -> str:
    place = check.places[worst]
    (name,) = place.names
    if name == patterns.PREVIOUS:
        return f"{figure(check.timeline.correlations(evidence.sizes)[0, 0])} correlation of successive sizes"
    means = LocalMeans(_predictor(evidence, name, place.channel), place.channel.weights)
    curves = means(evidence.magnitudes)[:, means.is_filled]
    ratios = curves[0] / _typical(curves)
    knot = int(np.abs(np.log(ratios) / (np.log(curves[1:] + 1e-300).std(axis=0) + 1e-300)).argmax())
    return f"{figure(ratios[knot])} times the model's spread {_near(name, means, knot)}"


def _time_varying_effect(check: Any, evidence: Evidence, worst: int) -> str:
    (name,), found = check.places[worst].names, []
    for side, rows in survival.halves(evidence.subject.covariates[name]).items():
        grid, curves = survival.curves_of(evidence, rows)
        gaps = curves[0] - _typical(curves)
        at = int(np.abs(gaps).argmax())
        found.append((abs(gaps[at]), "more" if gaps[at] > 0 else "fewer", grid[at], side))
    gap, which, time, side = max(found)
    return f"{100 * gap:.0f} in 100 {which} outlast {figure(time)} than the model says, with {name} {side}"


def _autocorrelation(check: Any, evidence: Evidence, worst: int) -> str:
    return f"{figure(check.correlations(evidence)[0, worst])} at lag {check.places[worst][1]}"


def _spatial(check: Any, evidence: Evidence, worst: int) -> str:
    found, k = check.places[worst]
    return f"{figure(found.correlations(evidence, [found.graphs[k]])[0, 0])} correlation between neighbours"


def _correlation(check: Any, evidence: Evidence, worst: int) -> str:
    each = check.correlations(evidence)[0]
    if worst == each.size:
        return f"{figure(each.mean())} correlation on average"
    return f"{figure(each[worst])} correlation"


def _between_groups(check: Any, evidence: Evidence, worst: int) -> str:
    """The standard deviation of the groups' means or slopes, beyond what the copies show."""
    contrasts, (gaps, unit) = check.contrasts[worst], _gaps(evidence)
    along = (
        evidence.subject.covariates[contrasts.covariate]
        if contrasts.covariate
        else np.ones(gaps.shape[1])
    )
    squares = np.sum(contrasts(gaps) ** 2, axis=1)
    excess = max(squares[0] - _typical(squares), 0) / np.sum(contrasts(along[None]) ** 2)
    what = "slopes" if contrasts.covariate else "means"
    return f"{figure(np.sqrt(excess))}{unit} spread of the groups' {what}"


def _group_variances(check: Any, evidence: Evidence, worst: int) -> str:
    contrasts = check.contrasts[worst]
    z, sizes = contrasts(evidence.sizes), contrasts(evidence.magnitudes)
    group = int(np.abs(z[0] - _typical(z)).argmax())
    ratio = sizes[0, group] / _typical(sizes)[group]
    return f"{figure(ratio)} times the model's spread in {contrasts.labels[group]}"


def _calibration(check: Any, evidence: Evidence, worst: int) -> str:
    channel = check.channels[worst]
    parts = (np.ones(1), evidence.answers(channel), evidence.fitted_in(channel))
    counts, seen, fitted = (check.totals(evidence, channel, values)[0] for values in parts)
    k = int(
        np.argmax(
            (seen - fitted) ** 2 / np.maximum(fitted * (1 - fitted / np.maximum(counts, 1)), 0.25)
        )
    )
    return f"{seen[k] / counts[k]:.0%} seen where {fitted[k] / counts[k]:.0%} is fitted"


def _frequencies(check: shape.Frequencies, evidence: Evidence, worst: int) -> str:
    seen, expected = check.totals(evidence)
    return f"{seen[0, worst]:.0f} where {expected[0, worst]:.0f} are expected"


_SIZES: dict[str, Size] = {
    "dispersion": _dispersion,
    "zeros": _zeros,
    "few_zeros": _zeros,
    "tails": _moment(4, "kurtosis"),
    "skew": _moment(3, "skewness"),
    "outliers": _outliers,
    "distribution": _distribution,
    "trend": _trend,
    "category_slopes": _trend,
    "interaction": _interaction,
    "unequal_variance": _unequal_variance,
    "time_varying_effect": _time_varying_effect,
    "autocorrelation": _autocorrelation,
    "spatial": _spatial,
    "correlation": _correlation,
    "group_means": _between_groups,
    "varying_slopes": _between_groups,
    "group_variances": _group_variances,
    "calibration": _calibration,
    "frequencies": _frequencies,
}
