"""Normal scores of dependent entries, each given those before it.

The scores zₜ = Φ⁻¹(F(yₜ | y₁, …, yₜ₋₁)) are independent standard normals if the model is right
(Rosenblatt, 1952, *Remarks on a multivariate transformation*). The conditional distributions come from
the first of these that applies:

1. a `logcdf` for each step, which the user wrote;
2. the family's own form: AR, GARCH, a diffusion, a random walk, a multivariate normal or Student t, or
   a multinomial;
3. the density alone, if it is Gaussian or that of a short-memory chain on a few states;
4. a linear regression on the earlier entries, learnt from draws at the fit.

A *whitener* maps m values of the variable, of shape (m, *its shape), to their scores. A scorer takes
whole flat data sets, as in `scores.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import timeseries
from pymc.distributions.custom import CustomDistRV
from scipy import linalg, signal, special

from acss_ppl.base.arrays import Array, batches, cholesky_or_nan, stream
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.autoregression import AutoregressiveRV
from acss_ppl.model.families import family_of
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.residuals.quantiles import Fitted
from acss_ppl.model.residuals.scores import (
    LARGEST_SCORE,
    Scorer,
    ScorerAt,
    enough_to_judge,
    is_uniform,
    normal_quantile,
    scores_among,
    scores_from_cdf,
    spread,
)
from acss_ppl.model.structure.kinds import derived, fixed_values, value_of

Whitener = Callable[[Array], Array]

_MAX_ENTRIES_FACTORED = 2_000
"""A precision matrix of this size takes about a second to find and factor."""
_MAX_ENTRIES_REFACTORED = 20_000
"""The most entries in the precision matrices, if they are to be found anew for each data set."""
_LINEARITY_TOLERANCE = 1e-7
"""A Gaussian's gradient is linear in the data, up to this share of its change, which is round-off."""
_MAX_STATES = 8
_MAX_ORDER = 4
"""The longest memory of a discrete chain. Its residuals cost (order + 1) × states densities."""
_LAGS_REGRESSED = 8
_DRAWS_PER_COLUMN = 20
"""Whitening by the draws' covariance needs so many rows for each column."""
_MIN_VARIANCE_LEFT = 1e-9
"""The share of a column's variance that the earlier ones must leave. Less is a singular covariance."""


def dependent_scorers(
    fitted: Fitted, time_axis: int | None
) -> tuple[Scorer | None, ScorerAt | None]:
    """Return a variable's scorers at the fit and at any θ. Either is None if it cannot be had.

    `time_axis` is the axis along which the variable is a series, if it is one.
    """
    block = fitted.block
    scorer_at = _by_own_logcdf(fitted)
    if scorer_at is not None:
        return partial(scorer_at, fitted.theta), scorer_at

    if block.is_discrete:
        if family_of(fitted.rv.owner.op).name == "Multinomial":
            return _with_any_theta(fitted, _multinomial)
        if time_axis is None:
            return None, None
        return _markov_chain(fitted) or _regressed_on_the_past(fitted, time_axis), None

    for find_whitener in (_by_family, _gaussian):
        scorer, scorer_at = _with_any_theta(fitted, partial(_scorer_from, find_whitener))
        if scorer is not None and _suits_the_draws(fitted, scorer):
            n_entries = _dependent_width(block) * block.size
            is_cheap = find_whitener is _by_family or n_entries <= _MAX_ENTRIES_REFACTORED
            return scorer, (scorer_at if is_cheap else None)
    if time_axis is None:
        return _whitened_rows(fitted), None
    return _regressed_on_the_past(fitted, time_axis), None


def _dependent_width(block: Block) -> int:
    """Return how many entries depend on one another: one multivariate row, or else all of them."""
    return block.size if block.row_width == 1 else block.row_width


def _suits_the_draws(fitted: Fitted, scorer: Scorer) -> bool:
    """Return whether the model's own draws get standard normal scores, if it has exact draws."""
    if not fitted.likelihood.simulator.exists:
        return True
    return is_uniform(special.ndtr(scorer(enough_to_judge(fitted.draws))))


def _by_own_logcdf(fitted: Fitted) -> ScorerAt | None:
    """Return the scorer of a CustomDist that has a term for each step, if its `logcdf` is each step's."""
    likelihood = fitted.likelihood
    block = fitted.block
    rv = fitted.rv
    if not isinstance(rv.owner.op, CustomDistRV | AutoregressiveRV) or block.row_width > 1:
        return None
    value = value_of(likelihood, block).astype(rv.dtype)
    functions = (pm.logcdf, pm.logp) if block.is_discrete else (pm.logcdf,)
    tape = derived(
        likelihood,
        f"steps {block.name}",
        lambda: [function(rv, value, warn_rvs=False).ravel() for function in functions],
    )
    if tape is None:
        return None

    def score(thetas: Array, x: Array) -> Array:
        logs = tape.batched((len(x),), theta=thetas, x=x)
        up_to = np.exp(logs[0])
        if block.is_discrete:
            # Lowering y by one would also change the later steps' past, so F(y⁻) is F(y) − p(y).
            return scores_from_cdf(up_to - np.exp(logs[1]), up_to)
        return normal_quantile(up_to)

    shares = special.ndtr(score(fitted.theta, enough_to_judge(fitted.draws)))
    if block.is_discrete:
        below, up_to = shares
        shares = below + stream(0, "jitter").random(below.shape) * (up_to - below)
    return score if is_uniform(shares) else None


def _with_any_theta(
    fitted: Fitted, build: Callable[[Fitted], Scorer | None]
) -> tuple[Scorer | None, ScorerAt | None]:
    """Return the scorer that `build` makes at the fit, and one that builds it anew at each θ."""
    scorer = build(fitted)
    if scorer is None:
        return None, None

    def score(thetas: Array, x: Array) -> Array:
        scores = []
        for theta, data_set in zip(thetas, x, strict=True):
            scorer_there = build(replace(fitted, theta=theta)) or scorer
            scores.append(scorer_there(data_set[None]))
        return np.concatenate(scores, axis=-2)

    return scorer, score


def _scorer_from(
    find_whitener: Callable[[Fitted], Whitener | None], fitted: Fitted
) -> Scorer | None:
    """Return the whitener that is found, as a function of flat data sets with bounded scores."""
    block = fitted.block
    whiten = find_whitener(fitted)
    if whiten is None:
        return None

    def score(x: Array) -> Array:
        z = whiten(x[:, block.span].reshape(-1, *block.shape))
        return np.clip(z.reshape(len(x), -1), -LARGEST_SCORE, LARGEST_SCORE)

    return score


def _parameter_values(fitted: Fitted, name: str, graphs: list[Graph]) -> list[Array] | None:
    """Return the graphs' values at the fit, or None unless θ alone decides them. `name` keys the tape."""
    key = f"{name} {fitted.block.name}"
    return fixed_values(fitted.likelihood, key, lambda: graphs, fitted.theta)


def _by_family(fitted: Fitted) -> Whitener | None:
    """Return the function that whitens a dependent variable, by its distribution; None if there is none."""
    op = fitted.rv.owner.op
    if isinstance(op, timeseries.AutoRegressiveRV):
        return _autoregressive(fitted)
    if isinstance(op, timeseries.GARCH11RV):
        return _garch(fitted)
    if isinstance(op, timeseries.EulerMaruyamaRV):
        return _diffusion(fitted)
    if isinstance(op, timeseries.RandomWalkRV):
        return _random_walk(fitted)
    return _elliptical(fitted, fitted.rv)


def _after_the_start(fitted: Fitted, length: int, steps: Whitener, axis: int = -1) -> Whitener:
    """Extend a whitener of the later steps to a series' first `length` values.

    Those have no past, so they are standardised by the draws' mean and deviation.
    """

    def start_of(y: Array) -> Array:
        return y.take(np.arange(length), axis=axis)

    starts = start_of(fitted.own_draws.reshape(-1, *fitted.block.shape))
    centre = starts.mean(axis=0)
    scale = spread(starts)
    return lambda y: np.concatenate([(start_of(y) - centre) / scale, steps(y)], axis=axis)


def _autoregressive(fitted: Fitted) -> Whitener | None:
    """Whiten an AR(p) series: zₜ = (yₜ − c − Σₖ ρₖ yₜ₋ₖ) / σ."""
    parameters = _parameter_values(fitted, "AR", fitted.rv.owner.inputs[:2])
    if parameters is None:
        return None
    rho, sigma = parameters
    order = fitted.rv.owner.op.ar_order
    n_constants = int(fitted.rv.owner.op.constant_term)  # A constant is the first entry of `rho`.

    def steps(y: Array) -> Array:
        innovations = y[..., order:] - n_constants * rho[..., :1]
        for lag in range(1, order + 1):
            innovations -= rho[..., lag - 1 + n_constants, None] * y[..., order - lag : -lag]
        return innovations / sigma[..., None]

    return _after_the_start(fitted, order, steps)


def _garch(fitted: Fitted) -> Whitener | None:
    """Whiten a GARCH(1, 1) series: zₜ = yₜ / σₜ, where σₜ² = ω + α y²ₜ₋₁ + β σ²ₜ₋₁."""
    parameters = _parameter_values(fitted, "GARCH", fitted.rv.owner.inputs[:4])
    if parameters is None:
        return None
    batch = fitted.block.shape[:-1]
    omega, alpha, beta, initial = (np.broadcast_to(value, batch) for value in parameters)

    def whiten(y: Array) -> Array:
        variance = np.empty(y.shape)
        for k in np.ndindex(batch):
            increments = omega[k] + alpha[k] * np.roll(y[:, *k], 1, axis=-1) ** 2
            increments[:, 0] = initial[k] ** 2
            variance[:, *k] = signal.lfilter([1], [1, -beta[k]], increments)
        return y / np.sqrt(variance)

    return whiten


def _function_of_values(
    fitted: Fitted, name: str, build: Callable[[], Graph]
) -> Callable[[Array], Array] | None:
    """Return a graph of the variable's value as a function of m such values, at the fit."""
    tape = derived(fitted.likelihood, f"{name} {fitted.block.name}", lambda: [build()])
    if tape is None:
        return None
    bound = tape.bind(theta=fitted.theta)
    return lambda y: bound.batched((len(y),), x=fitted.among_the_rest(y.reshape(len(y), -1)))[0]


def _diffusion(fitted: Fitted) -> Whitener | None:
    """Whiten an Euler-Maruyama series: zₜ = (yₜ − yₜ₋₁ − drift · dt) / (scale · √dt)."""

    def graph() -> Graph:
        op = fitted.rv.owner.op
        y = value_of(fitted.likelihood, fitted.block)
        parameters = [value[..., None] for value in fitted.rv.owner.inputs[2:-1]]
        drift, scale = op.sde_fn(y[..., :-1], *parameters)
        return (pt.diff(y) - op.dt * drift) / (pt.sqrt(op.dt) * scale)

    steps = _function_of_values(fitted, "diffusion", graph)
    return None if steps is None else _after_the_start(fitted, 1, steps)


def _random_walk(fitted: Fitted) -> Whitener | None:
    """Whiten a random walk: each difference yₜ − yₜ₋₁ gets its score under the steps' distribution."""
    # A RandomWalk's first two inputs are the distributions of its start and of its steps.
    step = fitted.rv.owner.inputs[1]
    if step.owner.op.ndim_supp:
        whiten_steps = _elliptical(fitted, step)
        if whiten_steps is None:
            return None

        def steps(y: Array) -> Array:
            time_first = np.moveaxis(np.diff(y, axis=-2), -2, 1)  # As PyMC keeps the steps.
            return np.moveaxis(whiten_steps(time_first), 1, -2)

        return _after_the_start(fitted, 1, steps, axis=-2)

    def graph() -> Graph:
        differences = pt.moveaxis(pt.diff(value_of(fitted.likelihood, fitted.block)), -1, 0)
        return pt.moveaxis(pm.logcdf(step, differences, warn_rvs=False), 0, -1)

    log_cdf = _function_of_values(fitted, "steps", graph)
    if log_cdf is None:
        return None
    return _after_the_start(fitted, 1, lambda y: normal_quantile(np.exp(log_cdf(y))))


def _elliptical(fitted: Fitted, rv: Graph) -> Whitener | None:
    """Whiten a multivariate normal or Student t by z = L⁻¹(y − μ), where LLᵀ is its scale matrix.

    Given k earlier entries, a Student t's next z is again a t, with ν + k degrees of freedom and the
    squared scale (ν + Σ_{j ≤ k} zⱼ²) / (ν + k).
    """
    if family_of(rv.owner.op).kind != "joint":
        return None
    parameters = _parameter_values(fitted, "elliptical", list(rv.owner.op.dist_params(rv.owner)))
    if parameters is None:
        return None
    # Only a Student t has ν.
    *nu_if_any, mean, covariance = parameters
    factor = cholesky_or_nan(covariance)
    if not np.isfinite(factor).all():
        return None
    width = factor.shape[-1]

    def whiten(y: Array) -> Array:
        centred = y - mean
        if factor.size == width**2:  # All the rows share one matrix.
            columns = centred.reshape(-1, width).T
            z = linalg.solve_triangular(factor.reshape(width, width), columns, lower=True)
            z = z.T.reshape(centred.shape)
        else:
            z = np.einsum("...ij,...j->...i", np.linalg.inv(factor), centred)
        if not nu_if_any:
            return z
        nu = nu_if_any[0][..., None]
        degrees_of_freedom = nu + np.arange(width)
        t = z * np.sqrt(degrees_of_freedom / (nu + np.cumsum(z**2, axis=-1) - z**2))
        return normal_quantile(special.stdtr(degrees_of_freedom, t))

    return whiten


def _gaussian(fitted: Fitted) -> Whitener | None:
    """Whiten any density that is Gaussian in the data, however it was written.

    Its gradient is g(y) = −Q (y − μ), so differences of g give the precision Q, and then μ. With
    Q = UUᵀ for an upper triangular U, each entry of z = Uᵀ(y − μ) uses only earlier entries of y.
    """
    likelihood = fitted.likelihood
    block = fitted.block
    width = _dependent_width(block)
    if width > _MAX_ENTRIES_FACTORED:
        return None

    def graph() -> Graph:
        log_density = likelihood.graphs.rows[likelihood.layout.row_span(block)].sum()
        return pt.grad(log_density, likelihood.graphs.x)[block.span]

    gradient = _function_of_values(fitted, "gradient", graph)
    if gradient is None:
        return None
    draws = fitted.own_draws
    at_first, at_second, midway = gradient(
        np.array([draws[0], draws[1], (draws[0] + draws[1]) / 2])
    )
    nonlinearity = np.abs(at_first + at_second - 2 * midway).max()
    if not nonlinearity < _LINEARITY_TOLERANCE * np.abs(at_first - at_second).max():
        return None

    # Rows are independent, so one move of the j-th entry of every row gives each Q its j-th row.
    scale = spread(draws).reshape(-1, width)
    precision = np.empty((len(scale), width, width))
    for part in batches(width, block.size):
        moves = np.eye(width)[part, None] * scale
        change = at_first - gradient(draws[0] + moves.reshape(len(moves), -1))
        precision[:, part] = change.reshape(moves.shape).transpose(1, 0, 2) / scale[:, part, None]
    upper_factor = cholesky_or_nan(precision[:, ::-1, ::-1])[:, ::-1, ::-1]
    if not np.isfinite(upper_factor).all():
        return None
    mean = draws[0] + np.linalg.solve(precision, at_first.reshape(-1, width, 1)).ravel()

    def whiten(y: Array) -> Array:
        centred = (y.reshape(len(y), -1) - mean).reshape(len(y), -1, width)
        return (centred.transpose(1, 0, 2) @ upper_factor).transpose(1, 0, 2)

    return whiten


def _multinomial(fitted: Fitted) -> Scorer | None:
    """Score multinomial counts. Given the earlier ones, yₖ ~ Binomial(Σ_{j ≥ k} yⱼ, pₖ / Σ_{j ≥ k} pⱼ)."""
    block = fitted.block
    parameters = _parameter_values(fitted, "tallies", fitted.rv.owner.inputs[-1:])
    if parameters is None:
        return None
    (probabilities,) = parameters
    remaining = np.cumsum(probabilities[..., ::-1], axis=-1)[..., ::-1]
    share = np.clip(probabilities / np.maximum(remaining, 1e-300), 0, 1)

    def score(x: Array) -> Array:
        y = x[:, block.span].reshape(-1, *block.shape).astype(np.int64)
        trials = np.cumsum(y[..., ::-1], axis=-1)[..., ::-1]
        below = np.where(y > 0, special.bdtr(np.maximum(y - 1, 0), trials, share), 0)
        up_to = special.bdtr(y, trials, share)
        return scores_from_cdf(below.reshape(len(x), -1), up_to.reshape(len(x), -1))

    return score


def _markov_chain(fitted: Fitted) -> Scorer | None:
    """Score a chain with a few states and a short memory, by trying each state at each step.

    Steps that lie further apart than the chain's order do not enter each other's terms. So every
    `stride`-th step can try a state in one evaluation of the density.
    """
    block = fitted.block
    draws = fitted.own_draws
    states = np.arange(draws.min(), draws.max() + 1)
    if block.row_width > 1 or states.size > _MAX_STATES:
        return None
    density = fitted.density()
    times = np.arange(block.size) // (block.size // block.shape[0])
    stride = _independent_stride(density, draws, times)
    if stride is None:
        return None

    def score(x: Array) -> Array:
        y = x[:, block.span]
        below, at, total = np.zeros((3, *y.shape))
        for phase in range(stride):
            is_tried = times % stride == phase
            for state in states:
                probability = density(np.where(is_tried, state, y)) * is_tried
                below += probability * (state < y)
                at += probability * (state == y)
                total += probability
        total = np.maximum(total, 1e-300)
        return scores_from_cdf(below / total, (below + at) / total)

    return score


def _independent_stride(
    density: Callable[[Array], Array], draws: Array, times: Array
) -> int | None:
    """Return the least k for which steps k apart do not read one another, or None if it is too large.

    Every other one of those steps is given another draw's values, and the rest must keep their terms.
    """
    original = draws[:4]
    replacement = draws[4:8]
    terms = density(original)

    def is_enough(stride: int) -> bool:
        for phase, parity in product(range(stride), (0, 1)):
            is_tried = times % stride == phase
            is_moved = is_tried & (times // stride % 2 == parity)
            is_watched = is_tried & ~is_moved
            new_terms = density(np.where(is_moved, replacement, original))
            if not np.allclose(new_terms[:, is_watched], terms[:, is_watched]):
                return False
        return True

    return next(filter(is_enough, range(2, _MAX_ORDER + 2)), None)


def _ranked_among_draws(fitted: Fitted, whiten: Whitener) -> Scorer:
    """Return the scorer that ranks each value's linear innovation among those of the draws."""

    def innovations(x: Array) -> Array:
        y = x[:, fitted.block.span].reshape(-1, *fitted.block.shape)
        return whiten(y).reshape(len(x), -1)

    by_rank = scores_among(innovations(fitted.draws))
    return lambda x: by_rank(innovations(x))


def _regressed_on_the_past(fitted: Fitted, time_axis: int) -> Scorer:
    """Score what is left of each step by an autoregression that is fitted to the draws."""
    shape = fitted.block.shape
    draws = fitted.own_draws.reshape(-1, *shape)
    n_lags = min(_LAGS_REGRESSED, shape[time_axis] // 3)
    centre = draws.mean(axis=0)
    centred = enough_to_judge(fitted.own_draws).reshape(-1, *shape) - centre
    series = np.moveaxis(centred, time_axis + 1, -1)
    windows = np.lib.stride_tricks.sliding_window_view(series, n_lags + 1, axis=-1)
    latest_first = windows.reshape(-1, n_lags + 1)[:, ::-1]
    coefficients = np.linalg.lstsq(latest_first[:, 1:], latest_first[:, 0])[0]
    return _ranked_among_draws(
        fitted, lambda y: signal.lfilter([1, *-coefficients], [1], y - centre, axis=time_axis + 1)
    )


def _whitened_rows(fitted: Fitted) -> Scorer | None:
    """Score multivariate rows after whitening them by the draws' covariance, if that has full rank."""
    width = fitted.block.row_width
    draws = fitted.own_draws
    if draws.size < _DRAWS_PER_COLUMN * width**2:
        return None
    centre = draws.mean(axis=0).reshape(fitted.block.shape)
    covariance = np.cov((draws - centre.ravel()).reshape(-1, width).T)
    factor = cholesky_or_nan(covariance)
    # Shares that sum to one have no last residual. Round-off must not decide that they do.
    if not np.all(np.diag(factor) ** 2 > _MIN_VARIANCE_LEFT * np.diag(covariance)):
        return None
    inverse = np.linalg.inv(factor)
    return _ranked_among_draws(fitted, lambda y: (y - centre).reshape(-1, width) @ inverse.T)
