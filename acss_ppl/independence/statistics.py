"""The built-in statistics of `crt`.

Most are the score Σᵢ wᵢ (xᵢ − μ̂ᵢ) for adding the weights w to x's regression, where μ̂ is x's fitted
mean, and w is what z leaves unexplained of y. With k columns of responses, w has shape (n, k), and the k
scores are whitened and summed as squares. A studentised score is divided by the norm of its own terms.

They are shaped by y, z and what was released of x, never by x itself, so any choice here is valid.

`target` is the distribution of x's copies. Its `marginals.mean` is μ̂, and `exact(rng, m)` gives m
independent copies, where those can be had. `model.columns` is what x was regressed on without shrinkage,
or None.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, linalg, stats

from acss_ppl.base.arrays import Array, batches
from acss_ppl.checks.statistic import NUMBERS_A_BATCH, Linear, Statistic
from acss_ppl.conditioning.density.target import Target
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.model_for_x import ModelForX
from acss_ppl.independence.regression.glm import Logit, NegativeBinomial
from acss_ppl.independence.regression.sparse import lasso, least_squares, square_root_lasso

Scores = Callable[[Array], Array]
"""It maps m data sets to a row of numbers for each, which are all near zero under independence."""

Total = Callable[[Array], Array]
"""From each data set's terms, one for each row of the data, to their sum on some scale."""

_COSINES_FACTOR = 0.3
"""A long-run variance uses this times n^(2/3) cosines. Lazarus, Lewis, Stock and Watson (2018) advise
0.4; fewer keep the level better on rows that are sorted by site."""
_FEWEST_COSINES = 4
_HIGHEST_DEGREE = 8
"""Of the polynomials in x's ranks. They follow about three waves across x's range."""
_DEGREE_FOR_SPREAD = 2
_PILOT_DRAWS = 200
_PILOT_DRAWS_A_SCORE = 5
"""With fewer, the scores' covariance is too noisy to whiten by."""


def weights_for(name: str, model: ModelForX, fixed: Fixed) -> Array:
    """Return the named statistic's weights, of shape (n, k): what z leaves of each column of y."""
    n = fixed.n_labelled
    if name in ("studentised", "nonlinear"):
        name = "projected"
    if name == "projected" and model.columns is not None and len(model.columns.sources) < n - 2:
        return fixed.residuals(model.columns) / n
    target = model.conditioned.target
    fitted = None if target is None else target.fitted_columns
    fitted = fitted[:n] if fitted is not None and fitted.shape[1] < n / 2 else np.zeros((n, 0))
    z = fixed.labelled
    return np.column_stack(
        [
            weights_on_x(name, y, design=z.matrix, intercept=z.intercept, fitted_columns=fitted)
            for y in fixed.responses.T
        ]
    )


def weights_on_x(
    statistic: str, y: Array, design: Array, intercept: bool, fitted_columns: Array
) -> Array:
    """Return one response's weights, of shape (n,).

    "marginal" is y itself, "distilled" is its residual on z, and "convex" is the square-root lasso's unit
    residual. "projected" first removes the `fitted_columns`, on which x's mean was fitted.
    """
    y = _standardised(y, intercept)
    z = _standardised(design, intercept)
    if statistic == "marginal" or z.size == 0:
        return y / y.size
    if statistic == "convex":
        residual = y - z @ square_root_lasso(z, y)
        return residual / np.linalg.norm(residual)
    if statistic == "projected" and fitted_columns.size:
        # The fit's error lies mostly along its own columns, where these weights cannot see it.
        span = linalg.orth(fitted_columns)
        y = y - span @ (y @ span)
        z = z - span @ (span.T @ z)
    regression = least_squares if z.shape[1] < y.size / 2 else lasso
    return (y - z @ regression(z, y, np.arange(z.shape[1]))) / y.size


def _standardised(values: Array, intercept: bool) -> Array:
    centred = values - intercept * values.mean(axis=0)
    return centred / np.maximum(np.sqrt(np.mean(centred**2, axis=0)), 1e-300)


def has_direction(name: str, model: ModelForX, weights: Array) -> bool:
    """Return whether the statistic is one signed score, so that a one-sided test has a meaning."""
    return name != "nonlinear" and model.family != "categorical" and weights.shape[1] == 1


def built_in(
    name: str, model: ModelForX, weights: Array, alternative: str, is_serial: bool = False
) -> Statistic:
    """Return the named statistic. If `is_serial`, studentising allows for dependent rows too."""
    is_signed = has_direction(name, model, weights)
    if not is_signed and alternative != "two-sided":
        cause = 'statistic="nonlinear"' if name == "nonlinear" else "unordered categories"
        raise ValueError(f"With {cause} the dependence has no direction: leave out alternative.")
    target = model.conditioned.target
    # Unlabelled rows have no y, and so get no weight.
    padded = np.zeros((model.conditioned.layout.size, weights.shape[1]))
    padded[: len(weights)] = weights
    if target is None:  # Every copy is the data, so any statistic gives a p-value of 1.
        observed = model.conditioned.observed
        return Statistic(Linear(padded[:, 0], -observed.mean() * padded[:, 0].sum()), alternative)
    # Only counts and categories have a posterior `draw`. For a continuous x the score is linear.
    if is_signed and model.draw is None and name != "studentised":
        offset = -float(padded[:, 0] @ target.marginals.mean)
        return Statistic(Linear(padded[:, 0], offset), alternative)
    total: Total = _long_run_t if is_serial else _t
    # Real counts seldom have exactly a negative binomial's variance, so theirs is always studentised.
    if name != "studentised" and model.family != "count":
        total = _sum
    scores = _scores(model, target, padded, total)
    if is_signed:
        return Statistic(lambda x: scores(x)[:, 0], alternative, vectorized=True)
    if name == "nonlinear":
        return Statistic(_nonlinear(model, target, scores, weights), "greater", vectorized=True)
    pilot = _pilot(target, scores)
    whiten = _whitener(pilot)
    return Statistic(lambda x: np.sum(whiten(scores(x)) ** 2, axis=1), "greater", vectorized=True)


def _scores(model: ModelForX, target: Target, weights: Array, total: Total) -> Scores:
    """Return the scores for adding each column of `weights` to x's regression.

    Under a posterior draw they are made orthogonal to the score of the drawn parameters. They
    then lose nothing to the draw's own noise, and do not mind its shrinkage.
    """
    regression = None if model.draw is None else model.draw.regression
    if model.draw is not None and isinstance(regression, Logit):
        theta = model.draw.theta
        # Each table has shape (n, categories): what each outcome of each row adds to one score.
        tables = np.vstack([regression.efficient_scores(theta, column) for column in weights.T])
        rows = np.arange(len(weights))
        return lambda x: np.column_stack([total(table[rows, x.astype(int)]) for table in tables])
    mean = target.marginals.mean
    if isinstance(regression, NegativeBinomial):
        # With the variance μ + φμ², a row's score is (x − μ) / (1 + φμ), and its information μ / (1 +
        # φμ).
        damping = 1 / (1 + regression.dispersion * mean)
        root = np.sqrt(mean * damping)[:, None]
        explained = linalg.lstsq(root * regression.design, root * weights)[0]
        weights = (weights - regression.design @ explained) * damping[:, None]
    return lambda x: np.column_stack([total((x - mean) * w) for w in weights.T])


def _sum(terms: Array) -> Array:
    return terms.sum(axis=1)


def _t(terms: Array) -> Array:
    """Divide the sum by the norm of its terms, a standard error that allows for unequal variances."""
    return terms.sum(axis=1) / np.maximum(np.linalg.norm(terms, axis=1), 1e-300)


def _long_run_t(terms: Array) -> Array:
    """Divide the sum by a standard error that allows for correlation between nearby terms.

    The sum is the constant term of their cosine transform, and the slowest cosines have nearly its
    variance: the equal-weighted cosine estimator.
    """
    n_cosines = max(round(_COSINES_FACTOR * terms.shape[1] ** (2 / 3)), _FEWEST_COSINES)
    cosines = fft.dct(terms, axis=1, norm="ortho")
    error = np.sqrt(np.mean(cosines[:, 1 : n_cosines + 1] ** 2, axis=1))
    return cosines[:, 0] / np.maximum(error, 1e-300)


def _nonlinear(model: ModelForX, target: Target, linear: Scores, weights: Array) -> Scores:
    """Return a smooth test of y's residual against ever more wiggly functions of x.

    The residual's size is tested too, against a few such functions.

    The statistic is the strongest evidence among the first k scores, over all k.
    """
    n = len(weights)
    # Centred ranks of the sizes of y's residuals, for the test of spread.
    sizes = stats.rankdata(np.abs(weights), axis=0) / (n + 1) - 0.5
    n_categories = int(target.observed.max()) + 1

    def against_shapes(x: Array, responses: Array, degree: int) -> Array:
        x = x[:, :n]
        if model.family == "categorical":
            return np.hstack([(x == code) @ responses for code in range(1, n_categories)])
        ranks = 2 * stats.rankdata(x, axis=1) / (n + 1) - 1
        polynomials = (legendre.Legendre.basis(k) for k in range(1, degree + 1))
        return np.hstack([polynomial(ranks) @ responses for polynomial in polynomials])

    def of_mean(x: Array) -> Array:
        if model.family in ("binary", "categorical"):  # A line already says all.
            return linear(x)
        return np.hstack([linear(x), against_shapes(x, weights, _HIGHEST_DEGREE)])

    def of_spread(x: Array) -> Array:
        return against_shapes(x, sizes, 1 if model.family == "binary" else _DEGREE_FOR_SPREAD)

    parts = [(scores, _whitener(_pilot(target, scores))) for scores in (of_mean, of_spread)]

    def strongest(x: Array) -> Array:
        evidence = np.hstack([_nested_evidence(whiten(scores(x))) for scores, whiten in parts])
        return evidence.max(axis=1) if evidence.size else np.zeros(len(x))

    return strongest


def _nested_evidence(white: Array) -> Array:
    """Return each leading sum of squares as a normal deviate, by Wilson and Hilferty's cube root."""
    count = np.arange(1, white.shape[1] + 1)
    variance = 2 / (9 * count)
    return (np.cbrt(np.cumsum(white**2, axis=1) / count) - 1 + variance) / np.sqrt(variance)


def _pilot(target: Target, scores: Scores) -> Array:
    """Return the scores of draws that owe nothing to the observed x."""
    if target.exact is None:
        return scores(target.reference)
    rng = target.private_rng("pilot of the statistic")
    n_scores = scores(target.exact(rng, 1)).shape[1]
    count = max(_PILOT_DRAWS, _PILOT_DRAWS_A_SCORE * n_scores)
    parts = batches(count, target.layout.size, NUMBERS_A_BATCH)
    return np.vstack([scores(target.exact(rng, part.stop - part.start)) for part in parts])


def _whitener(pilot: Array) -> Callable[[Array], Array]:
    """Return the map that makes each score uncorrelated with those before it, and of unit variance.

    A score that they determine is left out. With too few pilot draws, the scores are only standardised.
    """
    centre = pilot.mean(axis=0)
    centred = (pilot - centre) / np.sqrt(len(pilot))
    if len(pilot) < _PILOT_DRAWS_A_SCORE * pilot.shape[1]:
        spread = np.linalg.norm(centred, axis=0)
        return lambda scores: (scores - centre) / np.where(spread > 0, spread, np.inf)
    unexplained = np.abs(np.diag(np.linalg.qr(centred, mode="r")))
    kept = unexplained > 1e-8 * np.sqrt(np.mean(pilot**2, axis=0))
    inverse = np.linalg.inv(np.linalg.qr(centred[:, kept], mode="r"))
    return lambda scores: (scores - centre)[:, kept] @ inverse
