"""Widenings of a normal prior: that of a latent level, or a covariance that the model fixes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.basic import NormalRV
from scipy import linalg, optimize, special, stats

from acss_ppl.base.arrays import Array
from acss_ppl.base.differences import ForwardDifferences
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import standardise
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.mending.evidence import Arguments
from acss_ppl.mending.families import SCALE
from acss_ppl.mending.formulas import Identifiers
from acss_ppl.mending.plan import Step
from acss_ppl.mending.response import Covariate, Response
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.levels import level_name

_PRICE_OF_A_PARAMETER = 1.5
"""In log evidence: about what a weak prior costs one that the data fix to a quarter of its width."""
_SHARES = (np.arange(40) + 0.5) / 40


def of_levels(
    hierarchy: Hierarchy, levels: Mapping[str, ResponseResiduals], theta: Array, names: Identifiers
) -> Iterator[tuple[Step, float]]:
    """With their gains. Each entry's data are taken as one normal measurement of it."""
    likelihood = hierarchy.likelihood
    for name in hierarchy.tested:
        rv, label = likelihood.graphs.sources[name], level_name(hierarchy, name)
        places = likelihood.parameter(name).indices
        if (
            not isinstance(rv.owner.op, NormalRV)
            or label not in levels
            or hierarchy.with_descendants([name]) != [name]
        ):
            continue
        seen, variances = _measurements(hierarchy, rv, places, theta)
        usual = _best(seen, variances, lambda: np.zeros((1, 1)), [])

        def heavy(log_nu: float) -> Array:
            nu = np.exp(np.clip(log_nu, -0.5, 5))
            return -np.log(stats.gamma.ppf(_SHARES, nu / 2, scale=2 / nu))[:, None] / 2

        gain = _best(seen, variances, heavy, [1.0]) - usual - _PRICE_OF_A_PARAMETER
        words = f"a Student t for the values of {label}"
        yield (
            Step(name, "family", f"{label}: shape", "StudentT", words, changes={"tails": True}),
            gain,
        )
        for title, values in levels[label].subject.varying_covariates.items():
            unit = standardise(values[None])
            gain = _best(seen, variances, unit.__mul__, [0.0]) - usual - _PRICE_OF_A_PARAMETER
            x = Covariate(
                title,
                names.new(f"{title} of {label}"),
                values.reshape(likelihood.parameter(name).shape),
            )
            words = f"a term in {title} in the scale of {label}"
            yield Step(name, "term", f"{label}: scale", title, words, uses=(x,)), gain


def _measurements(
    hierarchy: Hierarchy, rv: Graph, places: Array, theta: Array
) -> tuple[Array, Array]:
    """What the data alone say of each entry, and its variance, in units of the prior."""
    likelihood = hierarchy.likelihood
    shape = likelihood.parameter(rv.name).shape
    tape = hierarchy.of_theta(
        [pt.broadcast_to(each, shape).ravel() for each in rv.owner.op.dist_params(rv.owner)]
    )
    (centre, scale), x = tape(theta=theta), likelihood.observed[None]
    direction = np.isin(np.arange(theta.size), places)[None] * 1.0
    information = np.maximum(
        likelihood.loss().hessian_times(direction, theta[None], x)[0, 0, places] * scale**2, 1e-6
    )
    # At the mode, the data's pull and the prior's are in balance.
    return (theta[places] - centre) / scale * (1 + 1 / information), 1 / information


def _best(
    seen: Array, variances: Array, log_scales: Callable[..., Array], start: list[float]
) -> float:
    """The greatest log-likelihood under an even mixture of normals, whose log scales differ so."""

    def loss(point: Array) -> float:
        spread = np.sqrt(variances + np.exp(2 * (point[1] + log_scales(*point[2:]))))
        terms = -(((seen - point[0]) / spread) ** 2) / 2 - np.log(spread * len(spread))
        return -float(special.logsumexp(terms, axis=0).sum())

    return -optimize.minimize(
        loss, [0, -0.3, *start], method="Nelder-Mead", options={"xatol": 0.02, "fatol": 0.01}
    ).fun


def noise_beside(
    response: Response, hierarchy: Hierarchy, theta: Array
) -> Iterator[tuple[Step, float]]:
    """Independent noise, for a multivariate normal whose covariance is fixed but for its size."""
    if (covariance := response.subject.family.covariance) is None:
        return
    means = Arguments(response, hierarchy, {"mu": response.law.values["mu"]})
    differences = ForwardDifferences(np.eye(theta.size), 1e-6)
    at = means.at(differences.points(theta))["mu"]
    sizes, axes = np.linalg.eigh(covariance)

    def rotated(values: Array) -> Array:
        return (values.reshape(len(values), -1, sizes.size) @ axes).reshape(len(values), -1)

    gaps, design = rotated(response.y - at[:1])[0], rotated(differences.slopes(at)).T

    def profile(noise: float) -> float:
        spread = np.sqrt(np.resize(sizes / sizes.mean() + noise, gaps.size))
        basis = linalg.orth(design / spread[:, None])
        left = gaps / spread - basis @ (basis.T @ (gaps / spread))
        return -gaps.size * np.log(left @ left) / 2 - np.log(spread).sum()

    gain = max(map(profile, np.geomspace(1e-3, 1e2, 16))) - profile(0.0) - _PRICE_OF_A_PARAMETER
    words = "independent noise beside the covariance"
    yield (
        Step(response.block.name, "family", SCALE, "MvNormal", words, changes={"noise": True}),
        gain,
    )
