"""Normal scores of dependent entries, each given those before it (Rosenblatt's transform)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import timeseries
from pymc.distributions.custom import CustomDistRV
from scipy import linalg, signal, special

from acss_ppl.base.arrays import Array, batches, cholesky_or_nan, stream
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.families import family_of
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

_MOST_ENTRIES_FACTORED = 2_000
"""A precision matrix of this size takes about a second to find and factor."""
_MOST_TO_FACTOR_AGAIN = 20_000
"""Entries of the precision matrices, where they are found anew for each data set."""
_MOST_STATES = 8
_LONGEST_MEMORY = 4
"""Of a discrete chain. Its residuals cost (memory + 1) × states evaluations of the density."""
_LAGS_REGRESSED = 8
_DRAWS_A_COLUMN = 20
"""Whitening by the draws' covariance needs so many rows for each column."""
_LEAST_VARIANCE_LEFT = 1e-9
"""Of a column, given the earlier ones. A smaller share is round-off in a singular covariance."""


def dependent_scorers(
    fitted: Fitted, time_axis: int | None
) -> tuple[Scorer | None, ScorerAt | None]:
    """At the fit and at any θ, where the distribution's form is known. Otherwise at the fit alone,
    and linear in the earlier entries.
    """
    block = fitted.block
    if (scorer_at := _by_own_logcdf(fitted)) is not None:
        return partial(scorer_at, fitted.theta), scorer_at
    if block.is_discrete:
        if family_of(fitted.rv.owner.op).name == "Multinomial":
            return _with_any_theta(fitted, _multinomial)
        if time_axis is None:
            return None, None
        return _chain(fitted) or _regressed_on_the_past(fitted, time_axis), None
    for attempt in (_by_form, _gaussian):
        scorer, scorer_at = _with_any_theta(fitted, partial(_flat, attempt))
        if scorer is not None:
            can_judge = fitted.likelihood.simulator.exists
            if not can_judge or is_uniform(special.ndtr(scorer(enough_to_judge(fitted.draws)))):
                width = block.size if block.row_width == 1 else block.row_width
                is_cheap = attempt is _by_form or width * block.size <= _MOST_TO_FACTOR_AGAIN
                return scorer, scorer_at if is_cheap else None
    if time_axis is None:
        return _whitened_rows(fitted), None
    return _regressed_on_the_past(fitted, time_axis), None


def _by_own_logcdf(fitted: Fitted) -> ScorerAt | None:
    """A user's density with a term for each step may come with each step's distribution function."""
    likelihood, block, rv = fitted.likelihood, fitted.block, fitted.rv
    if not isinstance(rv.owner.op, CustomDistRV) or block.row_width > 1:
        return None
    value = value_of(likelihood, block).astype(rv.dtype)
    functions = (pm.logcdf, pm.logp)[: 1 + block.is_discrete]
    tape = derived(
        likelihood,
        f"steps {block.name}",
        lambda: [f(rv, value, warn_rvs=False).ravel() for f in functions],
    )
    if tape is None:
        return None

    def score(thetas: Array, x: Array) -> Array:
        up_to, *own = map(np.exp, tape.batched((len(x),), theta=thetas, x=x))
        return scores_from_cdf(up_to - own[0], up_to) if own else normal_quantile(up_to)

    shares = special.ndtr(score(fitted.theta, enough_to_judge(fitted.draws)))
    if block.is_discrete:
        shares = shares[0] + stream(0, "jitter").random(shares[0].shape) * (shares[1] - shares[0])
    return score if is_uniform(shares) else None


def _with_any_theta(
    fitted: Fitted, build: Callable[[Fitted], Scorer | None]
) -> tuple[Scorer | None, ScorerAt | None]:
    scorer = build(fitted)
    if scorer is None:
        return None, None

    def score(thetas: Array, x: Array) -> Array:
        own = (build(replace(fitted, theta=theta)) or scorer for theta in thetas)
        return np.concatenate([each(row[None]) for each, row in zip(own, x, strict=True)], axis=-2)

    return scorer, score


def _flat(attempt: Callable[[Fitted], Scorer | None], fitted: Fitted) -> Scorer | None:
    block, whiten = fitted.block, attempt(fitted)
    if whiten is None:
        return None

    def score(x: Array) -> Array:
        z = whiten(x[:, block.span].reshape(-1, *block.shape))
        return np.clip(z.reshape(len(x), -1), -LARGEST_SCORE, LARGEST_SCORE)

    return score


def _values(fitted: Fitted, name: str, graphs: list[Graph]) -> list[Array] | None:
    key = f"{name} {fitted.block.name}"
    return fixed_values(fitted.likelihood, key, lambda: graphs, fitted.theta)


def _by_form(fitted: Fitted) -> Scorer | None:
    op = fitted.rv.owner.op
    if isinstance(op, timeseries.AutoRegressiveRV):
        return _autoregressive(fitted)
    if isinstance(op, timeseries.GARCH11RV):
        return _garch(fitted)
    if isinstance(op, timeseries.EulerMaruyamaRV):
        return _diffusion(fitted)
    if isinstance(op, timeseries.RandomWalkRV):
        return _walk(fitted)
    return _elliptical(fitted, fitted.rv)


def _after_the_start(fitted: Fitted, length: int, steps: Scorer, axis: int = -1) -> Scorer:
    """The first values of a series have no past, and are placed among the draws."""

    def start_of(y: Array) -> Array:
        return y.take(np.arange(length), axis=axis)

    starts = start_of(fitted.own_draws.reshape(-1, *fitted.block.shape))
    centre, scale = starts.mean(axis=0), spread(starts)
    return lambda y: np.concatenate([(start_of(y) - centre) / scale, steps(y)], axis=axis)


def _autoregressive(fitted: Fitted) -> Scorer | None:
    found = _values(fitted, "AR", fitted.rv.owner.inputs[:2])
    if found is None:
        return None
    rho, sigma = found
    order, has_constant = fitted.rv.owner.op.ar_order, int(fitted.rv.owner.op.constant_term)

    def steps(y: Array) -> Array:
        left = y[..., order:] - has_constant * rho[..., :1]
        for lag in range(1, order + 1):
            left -= rho[..., lag - 1 + has_constant, None] * y[..., order - lag : -lag]
        return left / sigma[..., None]

    return _after_the_start(fitted, order, steps)


def _garch(fitted: Fitted) -> Scorer | None:
    found = _values(fitted, "GARCH", fitted.rv.owner.inputs[:4])
    if found is None:
        return None
    batch = fitted.block.shape[:-1]
    omega, alpha, beta, initial = (np.broadcast_to(value, batch) for value in found)

    def whiten(y: Array) -> Array:
        variance = np.empty(y.shape)
        for k in np.ndindex(batch):
            news = omega[k] + alpha[k] * np.roll(y[:, *k], 1, axis=-1) ** 2
            news[:, 0] = initial[k] ** 2
            variance[:, *k] = signal.lfilter([1], [1, -beta[k]], news)
        return y / np.sqrt(variance)

    return whiten


def _stepwise(fitted: Fitted, name: str, graph: Graph) -> Scorer | None:
    """A graph of the variable's value, as a function of a stack of such values."""
    tape = derived(fitted.likelihood, f"{name} {fitted.block.name}", lambda: [graph()])
    if tape is None:
        return None
    bound = tape.bind(theta=fitted.theta)
    return lambda y: bound.batched((len(y),), x=fitted.among_the_rest(y.reshape(len(y), -1)))[0]


def _diffusion(fitted: Fitted) -> Scorer | None:
    def graph() -> Graph:
        op, y = fitted.rv.owner.op, value_of(fitted.likelihood, fitted.block)
        parameters = [value[..., None] for value in fitted.rv.owner.inputs[2:-1]]
        drift, scale = op.sde_fn(y[..., :-1], *parameters)
        return (pt.diff(y) - op.dt * drift) / (pt.sqrt(op.dt) * scale)

    steps = _stepwise(fitted, "diffusion", graph)
    return steps and _after_the_start(fitted, 1, steps)


def _walk(fitted: Fitted) -> Scorer | None:
    step = fitted.rv.owner.inputs[1]
    if step.owner.op.ndim_supp:
        whiten = _elliptical(fitted, step)
        if whiten is None:
            return None
        # PyMC keeps the steps' time axis first.
        return _after_the_start(
            fitted,
            1,
            lambda y: np.moveaxis(whiten(np.moveaxis(np.diff(y, axis=-2), -2, 1)), 1, -2),
            axis=-2,
        )

    def graph() -> Graph:
        differences = pt.moveaxis(pt.diff(value_of(fitted.likelihood, fitted.block)), -1, 0)
        return pt.moveaxis(pm.logcdf(step, differences, warn_rvs=False), 0, -1)

    log_cdf = _stepwise(fitted, "steps", graph)
    return log_cdf and _after_the_start(fitted, 1, lambda y: normal_quantile(np.exp(log_cdf(y))))


def _elliptical(fitted: Fitted, rv: Graph) -> Scorer | None:
    if family_of(rv.owner.op).kind != "joint":
        return None
    found = _values(fitted, "elliptical", list(rv.owner.op.dist_params(rv.owner)))
    if found is None:
        return None
    *degrees, mean, covariance = found
    factor = cholesky_or_nan(covariance)
    if not np.isfinite(factor).all():
        return None
    width = factor.shape[-1]

    def whiten(y: Array) -> Array:
        centred = y - mean
        if factor.size == width**2:
            columns = centred.reshape(-1, width).T
            z = linalg.solve_triangular(factor.reshape(width, width), columns, lower=True)
            z = z.T.reshape(centred.shape)
        else:
            z = np.einsum("...ij,...j->...i", np.linalg.inv(factor), centred)
        if not degrees:
            return z
        # Given k earlier entries, a Student t has k more degrees of freedom, and their scale.
        nu = degrees[0][..., None]
        freedom = nu + np.arange(width)
        t = z * np.sqrt(freedom / (nu + np.cumsum(z**2, axis=-1) - z**2))
        return normal_quantile(special.stdtr(freedom, t))

    return whiten


def _gaussian(fitted: Fitted) -> Scorer | None:
    """Any density that is quadratic in the data: its gradient gives the mean and the precision."""
    likelihood, block = fitted.likelihood, fitted.block
    width = block.size if block.row_width == 1 else block.row_width
    if width > _MOST_ENTRIES_FACTORED:
        return None

    def graph() -> Graph:
        own = likelihood.graphs.rows[likelihood.layout.row_span(block)].sum()
        return pt.grad(own, likelihood.graphs.x)[block.span]

    gradient = _stepwise(fitted, "gradient", graph)
    if gradient is None:
        return None
    draws = fitted.own_draws
    a, b, middle = gradient(np.array([draws[0], draws[1], (draws[0] + draws[1]) / 2]))
    if not np.abs(a + b - 2 * middle).max() < 1e-7 * np.abs(a - b).max():
        return None
    scale = spread(draws).reshape(-1, width)
    precision = np.empty((len(scale), width, width))
    for part in batches(width, block.size):
        moves = np.eye(width)[part, None] * scale
        change = a - gradient(draws[0] + moves.reshape(len(moves), -1))
        precision[:, part] = change.reshape(moves.shape).transpose(1, 0, 2) / scale[:, part, None]
    # Factored from the last entry back, so that each residual uses only earlier entries.
    root = cholesky_or_nan(precision[:, ::-1, ::-1])[:, ::-1, ::-1]
    if not np.isfinite(root).all():
        return None
    mean = draws[0] + np.linalg.solve(precision, a.reshape(-1, width, 1)).ravel()

    def whiten(y: Array) -> Array:
        centred = (y.reshape(len(y), -1) - mean).reshape(len(y), -1, width)
        return (centred.transpose(1, 0, 2) @ root).transpose(1, 0, 2)

    return whiten


def _multinomial(fitted: Fitted) -> Scorer | None:
    """Each count is binomial, given how many the earlier categories have left."""
    block = fitted.block
    found = _values(fitted, "tallies", fitted.rv.owner.inputs[-1:])
    if found is None:
        return None
    remaining = np.cumsum(found[0][..., ::-1], axis=-1)[..., ::-1]
    share = np.clip(found[0] / np.maximum(remaining, 1e-300), 0, 1)

    def score(x: Array) -> Array:
        y = x[:, block.span].reshape(-1, *block.shape).astype(np.int64)
        trials = np.cumsum(y[..., ::-1], axis=-1)[..., ::-1]
        below = np.where(y > 0, special.bdtr(np.maximum(y - 1, 0), trials, share), 0)
        up_to = special.bdtr(y, trials, share)
        return scores_from_cdf(below.reshape(len(x), -1), up_to.reshape(len(x), -1))

    return score


def _chain(fitted: Fitted) -> Scorer | None:
    """A few states and a short memory: steps far enough apart can try each state all at once."""
    block, draws = fitted.block, fitted.own_draws
    states = np.arange(draws.min(), draws.max() + 1)
    if block.row_width > 1 or states.size > _MOST_STATES:
        return None
    density = fitted.density()
    step = np.arange(block.size) // (block.size // block.shape[0])
    chances = density(draws[:4])

    def forgets_within(stride: int) -> bool:
        for phase in range(stride):
            is_tried = step % stride == phase
            for moved in (is_tried & (step // stride % 2 == half) for half in (0, 1)):
                changed = density(np.where(moved, draws[4:8], draws[:4]))
                if not np.allclose(changed[:, is_tried & ~moved], chances[:, is_tried & ~moved]):
                    return False
        return True

    stride = next(filter(forgets_within, range(2, _LONGEST_MEMORY + 2)), None)
    if stride is None:
        return None

    def score(x: Array) -> Array:
        y = x[:, block.span]
        below, at, total = np.zeros((3, *y.shape))
        for phase in range(stride):
            is_tried = step % stride == phase
            for state in states:
                chance = density(np.where(is_tried, state, y)) * is_tried
                below += chance * (state < y)
                at += chance * (state == y)
                total += chance
        total = np.maximum(total, 1e-300)
        return scores_from_cdf(below / total, (below + at) / total)

    return score


def _placed_among_draws(fitted: Fitted, whiten: Scorer) -> Scorer:
    def left(x: Array) -> Array:
        y = x[:, fitted.block.span].reshape(-1, *fitted.block.shape)
        return whiten(y).reshape(len(x), -1)

    among = scores_among(left(fitted.draws))
    return lambda x: among(left(x))


def _regressed_on_the_past(fitted: Fitted, time_axis: int) -> Scorer:
    """What the best linear forecast, learnt from the draws, leaves of each step."""
    shape = fitted.block.shape
    draws = fitted.own_draws.reshape(-1, *shape)
    n_lags = min(_LAGS_REGRESSED, shape[time_axis] // 3)
    centre = draws.mean(axis=0)
    series = np.moveaxis(
        enough_to_judge(fitted.own_draws).reshape(-1, *shape) - centre, time_axis + 1, -1
    )
    windows = np.lib.stride_tricks.sliding_window_view(series, n_lags + 1, axis=-1)
    windows = windows.reshape(-1, n_lags + 1)[:, ::-1]
    weights = np.linalg.lstsq(windows[:, 1:], windows[:, 0])[0]
    return _placed_among_draws(
        fitted, lambda y: signal.lfilter([1, *-weights], [1], y - centre, axis=time_axis + 1)
    )


def _whitened_rows(fitted: Fitted) -> Scorer | None:
    width, draws = fitted.block.row_width, fitted.own_draws
    if draws.size < _DRAWS_A_COLUMN * width**2:
        return None
    centre = draws.mean(axis=0).reshape(fitted.block.shape)
    covariance = np.cov((draws - centre.ravel()).reshape(-1, width).T)
    factor = cholesky_or_nan(covariance)
    # Shares that sum to one have no last residual. Round-off must not decide that they do.
    if not np.all(np.diag(factor) ** 2 > _LEAST_VARIANCE_LEFT * np.diag(covariance)):
        return None
    inverse = np.linalg.inv(factor)
    return _placed_among_draws(fitted, lambda y: (y - centre).reshape(-1, width) @ inverse.T)
