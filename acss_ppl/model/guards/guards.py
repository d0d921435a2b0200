"""Checks that the density, its tape and its draws agree, for whatever reading the graph has missed.

They run on every test, at the fit and on simulated data only.
"""

from __future__ import annotations

import numpy as np
from pymc.logprob.utils import ParameterValueError

from acss_ppl.base.arrays import Array, batches, generic_direction
from acss_ppl.base.differences import central_slopes
from acss_ppl.base.errors import ModelError, NoVerdict, listed
from acss_ppl.engine.tape.reference import evaluate
from acss_ppl.model.guards.refusal import Refusal
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.declaration import CENSORING_FORM
from acss_ppl.model.reading.layout import Layout

_ALARM = 7
"""In standard errors. It is far out because the terms can have long tails."""
_SMALLEST_MISMATCH = 0.05
"""As a share of the information. Less hardly moves the level."""
_MOST_STRAYS = 0.05
"""The share of values that may fall outside a support or a range by rounding or by chance."""
_DRAWS_FOR_THE_SCORE = 3
"""One draw's score may be so near zero that any multiple of it is too."""
_LARGEST_EXACT_WHOLE = 1e15
_WIDEST_ROW = 30
_ABSURD_LOG_DENSITY = 1e3
_FAR, _DRAWS_MOVED_OUT, _MOST_RUNAWAYS = 1e6, 8, 0.25
_INTERVALS = (
    "The chance of an interval is no density of its end: for interval-censored data, observe "
    "which of each row's intervals holds the event, with pm.Categorical."
)
_MOST_NUMBERS = 400_000
"""So many simulated values show any mismatch that matters."""


def guard(likelihood: Likelihood, theta: Array, draws: Array, spread: Array) -> list[str]:
    """Raise where the model cannot be tested; return doubts. `spread` is the score's, entry by entry."""
    draws = draws[: max(_MOST_NUMBERS // draws.shape[1], 8)]
    if not np.isfinite(draws).all():
        raise ModelError(
            f"Draws of {listed(likelihood.layout.names)} from the fitted model are infinite or NaN, "
            "so it cannot be simulated."
        )
    if not likelihood.simulator.exists:
        require_reachable_atoms(likelihood, theta)
        require_a_finite_integral(likelihood, theta, draws)
    require_faithful_tape(likelihood, theta, draws[0])
    with np.errstate(divide="ignore"):
        # About a standard error in all, but never so far that rare events decide the sums.
        step = np.minimum(1 / (spread * np.sqrt(theta.size)), 0.1 * (1 + np.abs(theta))) * (
            spread > 0
        )
    step *= np.sign(generic_direction(theta.size))
    if likelihood.irregularity is None:
        for x in draws[:_DRAWS_FOR_THE_SCORE]:
            require_faithful_score(likelihood, theta, x, step / 100)
    return require_normalised(likelihood, theta, draws, step)


def require_faithful_tape(likelihood: Likelihood, theta: Array, x: Array) -> None:
    """Against the logp as PyMC derives it, so that a fault in our rewrites of it shows too."""
    graphs = likelihood.graphs
    point = {graphs.theta: theta, graphs.x: x}
    try:
        (expected,) = evaluate([graphs.declared_rows], point)
    except ParameterValueError:  # A check of the user's own refuses these values.
        expected = np.full(likelihood.layout.n_rows, np.nan)
    if not np.isfinite(expected).all():  # It may overflow where its stabilised form does not.
        expected = np.where(np.isfinite(expected), expected, evaluate([graphs.rows], point)[0])
    (found,) = likelihood.rows(theta=theta, x=x)
    compared = np.isfinite(expected)  # The tape simplifies some overflows away.
    if not np.allclose(found[compared], expected[compared], rtol=1e-4, atol=1e-4):
        raise _misread(likelihood, "log density differs from the model's own")


def require_faithful_score(likelihood: Likelihood, theta: Array, x: Array, step: Array) -> None:
    score = likelihood.loss().value_and_score(theta[None], x[None])[1][0]
    (rise,) = central_slopes(
        lambda points: _with_held_data(likelihood, points, x), theta, step[None], 1.0
    )
    if abs(rise + score @ step) > 5e-4 + 0.05 * abs(score @ step):
        raise _misread(likelihood, "gradient does not match its log density")


def _with_held_data(likelihood: Likelihood, points: Array, x: Array) -> Array:
    rows = likelihood.rows.batched(points.shape[:1], theta=points, x=x)[0]
    totals = rows.sum(axis=1) + likelihood.held(theta=points, x=x)[0]
    return np.where(np.isfinite(totals), totals, np.nan)


def _misread(likelihood: Likelihood, how: str) -> ModelError:
    return ModelError(
        f"As acss_ppl evaluates {listed(likelihood.layout.names)}, its {how}, so a p-value would be "
        "wrong. Check the gradient of any operation of your own; otherwise please report this model."
    )


def confinement(layout: Layout, draws: Array) -> str:
    """How draws that are declared as continuous fill no open set, if so. A chain would leave it."""
    for block in (block for block in layout.blocks if not block.is_discrete):
        values = draws[:, block.span].reshape(len(draws), *block.shape)
        if not np.ptp(values) > 0:
            continue
        columns = values.reshape(-1, block.row_width).T if block.row_width <= _WIDEST_ROW else ()
        if any(map(are_whole, [values, *columns])):
            return f"{block.name!r} is declared as continuous, but holds whole numbers"
        for axis in (axis for axis in range(1, values.ndim) if values.shape[axis] > 1):
            for terms in (values, values**2):
                spreads = np.ptp(terms.sum(axis), axis=0)
                if np.all(spreads < 1e-9 * np.ptp(terms, axis=0).max(axis - 1)):
                    return f"{block.name!r} lies on a surface, with a fixed sum or norm"
    return ""


def are_whole(values: Array) -> bool:
    # One fraction, such as a censoring limit, may sit among whole numbers.
    fractions = np.unique(values[values % 1 != 0][:1000])
    has_enough = np.unique(values.ravel()[:10_000]).size > 1 + 2 * fractions.size
    return bool(fractions.size <= 2 and has_enough and np.abs(values).max() < _LARGEST_EXACT_WHOLE)


def require_reachable_atoms(likelihood: Likelihood, theta: Array) -> None:
    """With no simulator, point masses are drawn from each value's own term of the logp."""
    layout = likelihood.layout
    has_own_terms = likelihood.has_independent_rows and layout.n_rows == layout.size
    if not has_own_terms and likelihood.support_at(theta).atoms.size:
        raise ModelError(
            f"The density of {listed(layout.names)} has point masses among values that depend on "
            "each other, so copies need a simulator. Give the CustomDist a random= function."
        )


def require_a_finite_integral(likelihood: Likelihood, theta: Array, draws: Array) -> None:
    """With no simulator the draws are ends of random walks, which run off where the density does.

    A density with a finite integral falls faster than 1 / |x| as one goes on from them.
    """
    draws = draws[:_DRAWS_MOVED_OUT]
    far = np.ceil(_FAR * (np.abs(draws) + np.ptp(draws, axis=0)))
    points = draws + np.array([0, -1, 1])[:, None, None] * far
    terms, *further = likelihood.rows.batched(points.shape[:2], theta=theta, x=points)[0]
    is_absurd = np.median(terms) > _ABSURD_LOG_DENSITY
    shares = [
        np.mean(np.isfinite(terms + each) & (each > terms - np.log(_FAR) / 2)) for each in further
    ]
    if is_absurd or max(shares) > _MOST_RUNAWAYS:
        is_falling = np.median(draws) < 0 if is_absurd else shares[0] > shares[1]
        raise ModelError(
            f"The density of {listed(likelihood.layout.names)} is not normalised: its logp "
            f"{'grows without limit' if is_absurd else 'does not fall away'} as the value "
            f"{'falls' if is_falling else 'rises'}. Make it minus infinity outside the support. If it "
            f"holds a flag for censored rows, declare them instead as {CENSORING_FORM}. {_INTERVALS}"
        )


def require_normalised(
    likelihood: Likelihood, theta: Array, draws: Array, step: Array
) -> list[str]:
    """Under any density, each row's likelihood ratio has mean one, in whichever direction θ moves.

    The part of that which is odd in the step says that the score has mean zero. The even part says
    that its variance is the mean Hessian, which a weighted or tempered density breaks.
    """
    names, has_simulator = listed(likelihood.layout.names), likelihood.simulator.exists
    irregularity = likelihood.irregularity
    moves = irregularity is not None and irregularity.kind == "support"
    if moves or not (has_simulator or likelihood.has_independent_rows):
        return []
    points = theta + np.array([[0], [1], [-1]])[:, None] * step
    sums, n_strays = np.empty((3, len(draws))), 0
    for part in batches(len(draws), 3 * likelihood.rows.width):
        (terms,) = likelihood.rows.batched((3, part.stop - part.start), theta=points, x=draws[part])
        n_strays += int(np.sum(~np.isfinite(terms[0])))
        with np.errstate(all="ignore"):
            logs = np.where(np.isfinite(terms).all(axis=0), terms[1:] - terms[0], 0.0)
            up, down = np.expm1(logs).sum(axis=2)
        sums[:, part] = (logs[0] - logs[1]).sum(axis=1) / 2, up + down, -logs.sum(axis=(0, 2))
    mismatch = (
        f"Draws of {names} do not match its logp, so a p-value would be wrong. Check that the "
        "logp is normalised for every parameter value and that random= draws from it."
    )
    odd, even, information = np.abs(sums.mean(axis=1))
    # Where the draws show no rare event, the information still says how much such events vary.
    floors = np.sqrt(information) * np.array([1, min(1.0, float(np.abs(step).max()))])
    errors = np.maximum(sums[:2].std(axis=1), floors) / np.sqrt(len(draws))
    is_off_centre = odd > _ALARM * errors[0] + _SMALLEST_MISMATCH * (1 + 4 * information)
    is_tempered = (
        even > _ALARM * errors[1] + _SMALLEST_MISMATCH * information + _SMALLEST_MISMATCH / 5
    )
    has_strays = n_strays > _MOST_STRAYS * len(draws) * likelihood.layout.n_rows
    if has_strays or (is_off_centre and has_simulator):
        # In one of PyMC's own families the cause is numerical, such as draws that underflow.
        is_certain = likelihood.has_own_logp and not has_strays
        return [(Refusal if is_certain else NoVerdict)(mismatch)]
    if is_off_centre or is_tempered:
        raise ModelError(
            f"The density of {names} is not normalised: it is weighted or tempered, as by Bambi's "
            "weighted(), or lacks a term in its parameters. It then describes no way of generating data, "
            "and a right model would be rejected. If the weights count identical rows, pass "
            "acss.Counted(model). Else test the model without weights, or put known precisions into the "
            "scale. Censored rows go in "
            f"pm.Censored. {_INTERVALS}"
        )
    return []


def copies_stray(likelihood: Likelihood, draws: Array, observed: Array, copies: Array) -> list[str]:
    """Copies leave the range of the model's draws if the fit is far off, or a logp lacks its bounds."""
    found: list[str] = []
    advice = "The fit is far from the data: use less noise, or wider priors."
    if likelihood.has_own_logp:
        advice = (
            "Make its logp minus infinity outside the support. If it is already, use less noise, "
            "or wider priors."
        )
    for block in likelihood.layout.blocks:
        seen = np.vstack([draws[:, block.span], observed[block.span]])
        values = copies[:, block.span]
        n_strays = np.sum((values < seen.min()) | (values > seen.max()))
        if n_strays > _MOST_STRAYS * values.size + _ALARM and block.size > 1:
            found.append(
                NoVerdict(
                    f"Copies of {block.name!r} fall outside the range of its own draws, so a p-value "
                    f"would be wrong. {advice}"
                )
            )
    return found
