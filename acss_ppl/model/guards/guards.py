"""Checks that the density, its tape and its draws agree, for whatever reading the graph has missed.

They run on every test, at the fit θ and on m data sets simulated there, of shape (m, n):

1. the tape's log density equals the one that PyMC derives;
2. the score equals a central difference of the log density;
3. the density is normalised, and is that of the draws.

The last rests on E[f(X; θ + h) / f(X; θ)] = 1 for X drawn at θ, and any small step h. Its terms of first
and second order in h are Bartlett's identities, E[∇ log f] = 0 and Var[∇ log f] = −E[∇² log f].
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
"""The standard errors by which an identity must fail. It is far out because the terms can have long tails."""
_SMALLEST_MISMATCH = 0.05
"""An identity must also fail by this share of the information. Less hardly moves the level."""
_MAX_STRAY_SHARE = 0.05
"""The share of values that may fall outside a support or a range by rounding or by chance."""
_MAX_NUMBERS = 400_000
"""So many simulated values show any mismatch that matters."""
_MIN_DRAWS = 8
_TAPE_TOLERANCE = 1e-4
"""Absolute and relative, in a row's log density. It allows for constants kept in single precision."""
_DRAWS_FOR_THE_SCORE = 3
"""One draw's score may be so near zero that any multiple of it is too."""
_SCORE_RELATIVE_TOLERANCE = 0.05
"""A wrong gradient errs by a factor or a whole term, and a central difference by far less than this."""
_SCORE_ABSOLUTE_TOLERANCE = 5e-4
"""That share of the usual change in log density over the step, which is about 0.01."""
_LARGEST_EXACT_WHOLE = 1e15
"""Near this size a double has no room for fractions, so any value looks whole."""
_MAX_FRACTIONS = 2
"""A lower and an upper censoring limit may be fractions among whole numbers."""
_MAX_COLUMNS_EXAMINED = 30
"""Of a wider multivariate row, the columns are not examined one by one."""
_FIXED_SUM = 1e-9
"""A sum that varies by less than this share of its terms' range is constant but for round-off."""
_ABSURD_LOG_DENSITY = 1e3
"""A typical row's density above e¹⁰⁰⁰ would need a scale smaller than any double."""
_FAR = 1e6
"""The factor by which draws are moved outwards, to see whether the density falls away."""
_DRAWS_MOVED_OUT = 8
_MAX_SHARE_NOT_FALLING = 0.25
"""A few rows may have very long tails, but a missing bound shows in many."""
_INTERVALS = (
    "The chance of an interval is no density of its end: for interval-censored data, observe "
    "which of each row's intervals holds the event, with pm.Categorical."
)


def guard(likelihood: Likelihood, theta: Array, draws: Array, spread: Array) -> list[str]:
    """Run the three checks. Raise a `ModelError` or return reasons for no verdict, if any fails.

    `spread` is the standard deviation of each entry of the score, of shape (d,).
    """
    draws = draws[: max(_MAX_NUMBERS // draws.shape[1], _MIN_DRAWS)]
    if not np.isfinite(draws).all():
        raise ModelError(
            f"Draws of {listed(likelihood.layout.names)} from the fitted model are infinite or NaN, "
            "so it cannot be simulated."
        )
    if not likelihood.simulator.exists:
        require_reachable_atoms(likelihood, theta)
        require_a_finite_integral(likelihood, theta, draws)
    require_faithful_tape(likelihood, theta, draws[0])
    step = _step_in_theta(theta, spread)
    # Across a kink or a jump, a difference need not match the score.
    if likelihood.irregularity is None:
        for x in draws[:_DRAWS_FOR_THE_SCORE]:
            require_faithful_score(likelihood, theta, x, step / 100)
    return require_normalised(likelihood, theta, draws, step)


def _step_in_theta(theta: Array, spread: Array) -> Array:
    """Return a step of about one standard error in all, but never so far that rare events dominate."""
    with np.errstate(divide="ignore"):
        lengths = np.minimum(1 / (spread * np.sqrt(theta.size)), 0.1 * (1 + np.abs(theta)))
    return lengths * (spread > 0) * np.sign(generic_direction(theta.size))


def require_faithful_tape(likelihood: Likelihood, theta: Array, x: Array) -> None:
    """Raise unless the tape gives PyMC's own logp for the data set x. That tests our rewrites too."""
    graphs = likelihood.graphs
    point = {graphs.theta: theta, graphs.x: x}
    try:
        (expected,) = evaluate([graphs.declared_rows], point)
    except ParameterValueError:  # A check of the user's own refuses these values.
        expected = np.full(likelihood.layout.n_rows, np.nan)
    if not np.isfinite(expected).all():  # It may overflow where its stabilised form does not.
        expected = np.where(np.isfinite(expected), expected, evaluate([graphs.rows], point)[0])
    (from_the_tape,) = likelihood.rows(theta=theta, x=x)
    is_finite = np.isfinite(expected)  # The tape simplifies some overflows away.
    if not np.allclose(
        from_the_tape[is_finite], expected[is_finite], rtol=_TAPE_TOLERANCE, atol=_TAPE_TOLERANCE
    ):
        raise _misread(likelihood, "log density differs from the model's own")


def require_faithful_score(likelihood: Likelihood, theta: Array, x: Array, step: Array) -> None:
    """Raise unless the score of the data set x predicts the change in log f over a short step."""
    _, (score,) = likelihood.loss().value_and_score(theta[None], x[None])
    predicted_fall = score @ step  # The score is the gradient of −log f.
    (rise,) = central_slopes(
        lambda points: _log_likelihoods(likelihood, points, x), theta, step[None], 1.0
    )
    tolerance = _SCORE_ABSOLUTE_TOLERANCE + _SCORE_RELATIVE_TOLERANCE * abs(predicted_fall)
    if abs(rise + predicted_fall) > tolerance:
        raise _misread(likelihood, "gradient does not match its log density")


def _log_likelihoods(likelihood: Likelihood, points: Array, x: Array) -> Array:
    """Return log f(x; θ), with the held data's part, at each of the points; NaN where it is not finite."""
    rows = likelihood.rows.batched(points.shape[:1], theta=points, x=x)[0]
    totals = rows.sum(axis=1) + likelihood.held(theta=points, x=x)[0]
    return np.where(np.isfinite(totals), totals, np.nan)


def _misread(likelihood: Likelihood, how: str) -> ModelError:
    """Return the error for a model that we evaluate inconsistently. `how` says what disagrees."""
    return ModelError(
        f"As acss_ppl evaluates {listed(likelihood.layout.names)}, its {how}, so a p-value would be "
        "wrong. Check the gradient of any operation of your own; otherwise please report this model."
    )


def confinement(layout: Layout, draws: Array) -> str:
    """Say how draws that are declared as continuous fill no open set, or return "" if they do fill one.

    A chain on the density would leave that set, so its copies would be unlike any data.
    """
    for block in layout.blocks:
        if block.is_discrete:
            continue
        values = draws[:, block.span].reshape(len(draws), *block.shape)
        if not np.ptp(values) > 0:
            continue
        is_narrow = block.row_width <= _MAX_COLUMNS_EXAMINED
        columns = values.reshape(-1, block.row_width).T if is_narrow else ()
        if any(map(are_whole, [values, *columns])):
            return f"{block.name!r} is declared as continuous, but holds whole numbers"
        if _has_a_fixed_sum(values) or _has_a_fixed_sum(values**2):
            return f"{block.name!r} lies on a surface, with a fixed sum or norm"
    return ""


def _has_a_fixed_sum(terms: Array) -> bool:
    """Return whether sums along some axis are the same in all the draws, which lie along the first."""
    for axis in range(1, terms.ndim):
        if terms.shape[axis] > 1:
            range_of_sums = np.ptp(terms.sum(axis), axis=0)
            range_of_terms = np.ptp(terms, axis=0).max(axis - 1)
            if np.all(range_of_sums < _FIXED_SUM * range_of_terms):
                return True
    return False


def are_whole(values: Array) -> bool:
    """Return whether values are whole numbers that vary, apart from any censoring limits."""
    fractions = np.unique(values[values % 1 != 0][:1000])
    has_enough = np.unique(values.ravel()[:10_000]).size > 1 + 2 * fractions.size
    if fractions.size > _MAX_FRACTIONS or not has_enough:
        return False
    return bool(np.abs(values).max() < _LARGEST_EXACT_WHOLE)


def require_reachable_atoms(likelihood: Likelihood, theta: Array) -> None:
    """Raise if a model with no simulator has point masses that cannot be drawn.

    Their probabilities are read from the logp, so each value needs a term of its own.
    """
    layout = likelihood.layout
    has_own_terms = likelihood.has_independent_rows and layout.n_rows == layout.size
    if not has_own_terms and likelihood.support_at(theta).atoms.size:
        raise ModelError(
            f"The density of {listed(layout.names)} has point masses among values that depend on "
            "each other, so copies need a simulator. Give the CustomDist a random= function."
        )


def require_a_finite_integral(likelihood: Likelihood, theta: Array, draws: Array) -> None:
    """Raise if the density of a model with no simulator does not fall away on both sides.

    The `draws` are then ends of random walks, which run off where the density does. A density with a
    finite integral falls faster than 1 / |x| beyond them. It is refused if it falls slower than 1 / √|x|.
    """
    draws = draws[:_DRAWS_MOVED_OUT]
    distances = np.ceil(_FAR * (np.abs(draws) + np.ptp(draws, axis=0)))
    points = draws + np.array([0, -1, 1])[:, None, None] * distances
    terms, far_below, far_above = likelihood.rows.batched(points.shape[:2], theta=theta, x=points)[
        0
    ]

    def share_not_falling(far_terms: Array) -> float:
        return np.mean(np.isfinite(terms + far_terms) & (far_terms > terms - np.log(_FAR) / 2))

    share_below = share_not_falling(far_below)
    share_above = share_not_falling(far_above)
    is_absurd = np.median(terms) > _ABSURD_LOG_DENSITY
    if is_absurd or max(share_below, share_above) > _MAX_SHARE_NOT_FALLING:
        is_falling = np.median(draws) < 0 if is_absurd else share_below > share_above
        raise ModelError(
            f"The density of {listed(likelihood.layout.names)} is not normalised: its logp "
            f"{'grows without limit' if is_absurd else 'does not fall away'} as the value "
            f"{'falls' if is_falling else 'rises'}. Make it minus infinity outside the support. If it "
            f"holds a flag for censored rows, declare them instead as {CENSORING_FORM}. {_INTERVALS}"
        )


def require_normalised(
    likelihood: Likelihood, theta: Array, draws: Array, step: Array
) -> list[str]:
    """Test Bartlett's identities on the draws, with θ moved by ±`step`.

    Return a reason if the draws do not match the logp. Raise a `ModelError` if the density is weighted,
    tempered or otherwise not normalised.
    """
    names = listed(likelihood.layout.names)
    has_simulator = likelihood.simulator.exists
    irregularity = likelihood.irregularity
    # The identities fail where the support moves, and rough draws of dependent rows cannot test them.
    has_moving_support = irregularity is not None and irregularity.kind == "support"
    if has_moving_support or not (has_simulator or likelihood.has_independent_rows):
        return []
    sums, n_strays = _likelihood_ratio_sums(likelihood, theta, draws, step)
    is_off_centre, is_tempered = _failed_identities(sums, step)
    has_strays = n_strays > _MAX_STRAY_SHARE * len(draws) * likelihood.layout.n_rows
    if has_strays or (is_off_centre and has_simulator):
        mismatch = (
            f"Draws of {names} do not match its logp, so a p-value would be wrong. Check that the "
            "logp is normalised for every parameter value and that random= draws from it."
        )
        # In one of PyMC's own families the cause is numerical, such as draws that underflow.
        is_certain = likelihood.has_own_logp and not has_strays
        return [Refusal(mismatch) if is_certain else NoVerdict(mismatch)]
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


def _likelihood_ratio_sums(
    likelihood: Likelihood, theta: Array, draws: Array, step: Array
) -> tuple[Array, int]:
    """Return three sums over each draw's rows, of shape (3, m), and the number of impossible rows.

    With a row's log likelihood ratios r± = ℓ(θ ± h) − ℓ(θ), they are the sums of

        (r₊ − r₋) / 2           about hᵀ∇ℓ, whose mean is zero;
        exp(r₊) + exp(r₋) − 2   about (hᵀ∇ℓ)² + hᵀ∇²ℓ h, whose mean is zero;
        −(r₊ + r₋)              about −hᵀ∇²ℓ h, the information along h.
    """
    points = theta + np.array([[0], [1], [-1]])[:, None] * step
    sums = np.empty((3, len(draws)))
    n_strays = 0
    for part in batches(len(draws), 3 * likelihood.rows.width):
        (terms,) = likelihood.rows.batched((3, part.stop - part.start), theta=points, x=draws[part])
        n_strays += int(np.sum(~np.isfinite(terms[0])))
        with np.errstate(all="ignore"):
            log_ratios = np.where(np.isfinite(terms).all(axis=0), terms[1:] - terms[0], 0.0)
            forwards, backwards = np.expm1(log_ratios).sum(axis=2)
        sums[0, part] = (log_ratios[0] - log_ratios[1]).sum(axis=1) / 2
        sums[1, part] = forwards + backwards
        sums[2, part] = -log_ratios.sum(axis=(0, 2))
    return sums, n_strays


def _failed_identities(sums: Array, step: Array) -> tuple[bool, bool]:
    """Return whether the score's mean is not zero, and whether its variance is not the information."""
    first_order, second_order, information = np.abs(sums.mean(axis=1))
    # Where the draws show no rare event, the information still says how much such events vary.
    floors = np.sqrt(information) * np.array([1, min(1.0, float(np.abs(step).max()))])
    first_error, second_error = np.maximum(sums[:2].std(axis=1), floors) / np.sqrt(sums.shape[1])
    first_limit = _ALARM * first_error + _SMALLEST_MISMATCH * (1 + 4 * information)
    second_limit = _ALARM * second_error + _SMALLEST_MISMATCH * information + _SMALLEST_MISMATCH / 5
    return bool(first_order > first_limit), bool(second_order > second_limit)


def copies_stray(likelihood: Likelihood, draws: Array, observed: Array, copies: Array) -> list[str]:
    """Return a reason for each variable whose copies often leave the range of its draws and its data.

    That happens if the fit is far off, or if a logp lacks its bounds.
    """
    reasons: list[str] = []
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
        if n_strays > _MAX_STRAY_SHARE * values.size + _ALARM and block.size > 1:
            reasons.append(
                NoVerdict(
                    f"Copies of {block.name!r} fall outside the range of its own draws, so a p-value "
                    f"would be wrong. {advice}"
                )
            )
    return reasons
