"""Priors that conflict with the data, and noise that holds a fit far from them.

Copies are made at the fit, wherever the priors hold it. If that is far from where the data would put
it, the data are unlike their copies although the likelihood may be right. No statistic can tell the two
apart, so each prior is tested on its own, by the gain from flattening it (see `flattening`).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.errors import NoVerdict, listed
from acss_ppl.checks.words import figure
from acss_ppl.engine.graphs.graphs import read_by
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.declaration import CENSORING_FORM
from acss_ppl.model.reading.graphs import FlatPrior
from acss_ppl.model.reading.languages import in_language
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.sensitivity.estimates import variable_at
from acss_ppl.sensitivity.flattening import BeyondBound, FlattenedFits, Mode, mode_with_flat_priors
from acss_ppl.sensitivity.priors import MIN_LOSS_IF_UNBOUNDED, MIN_PULL

MAX_NAMED = 3
_FALSE_ALARM_RATE = 2e-3
"""For all priors together. The study `prior_conflict` measures the rate that it gives."""
_FALSE_ALARM_RATE_OF_A_SCORE = 1e-4
"""Lower, since a score's spread is estimated from few draws and its tails are not normal."""
_MIN_LOSS_A_ROW = 0.02
"""In log-likelihood. Less is lost by a Student t whose ν is held at 30 where the data would have ∞."""
_MAX_ROUNDS = 4
_SMALL_PVALUE = "a small p-value may not be the likelihood's fault"


@dataclass(frozen=True, eq=False)
class Flattening:
    """How to fit a model without one prior."""

    variable: str
    prior: FlatPrior
    values: dict[str, Array]
    """Of all variables in that fit, on the user's scale."""


@dataclass(frozen=True)
class PriorConflict:
    """A finding that one parameter's prior holds the fit far from where the data put it."""

    parameter: str
    """As the user knows it, such as "beta[age]". It is "" where a simulator's score has no names."""
    description: str
    """What was found, in whole sentences."""
    advice: str
    cost: float
    """The log posterior density that flattening the prior would gain; 0 where that is not known."""
    flattening: Flattening | None = field(default=None, compare=False)
    """None where the model cannot be fitted without that prior. No file holds it."""

    @property
    def warning(self) -> str:
        """The same, for a result that has no place for findings."""
        return f"{self.description} So {_SMALL_PVALUE}. {self.advice}"


def conflict_phrase(conflicts: Sequence[PriorConflict]) -> str:
    """Return a clause such as "the prior of 'b' conflicts with the data"."""
    names = prior_names([conflict.parameter for conflict in conflicts])
    return f"{names} conflict{'s' if len(conflicts) == 1 else ''} with the data"


def prior_names(parameters: Sequence[str]) -> str:
    """Return a phrase such as "the priors of 'a', 'b'". A parameter with no name is ""."""
    if not all(parameters):
        return "a prior"
    more = f" and {len(parameters) - MAX_NAMED} more" if len(parameters) > MAX_NAMED else ""
    return (
        f"the prior{'s' if len(parameters) > 1 else ''} of {listed(parameters[:MAX_NAMED])}{more}"
    )


@np.errstate(all="ignore")
def displacement(
    hierarchy: Hierarchy,
    theta: Array,
    x: Array,
    draws: Array,
    scores: Array,
    *,
    has_priors: bool,
    is_noisy: bool,
) -> tuple[list[PriorConflict], list[str], dict[str, float] | None]:
    """Find what holds θ far from where the data put it.

    Return the conflicts, the warnings, and by variable the most log-likelihood that the prior of any of
    its entries costs, or None if that is not known.

    `theta` is what the copies are conditioned on: a posterior draw, or else a fit that `is_noisy`.
    `draws` are data sets simulated there, and `scores` their likelihood's scores.
    """
    likelihood = hierarchy.likelihood
    is_judged = ~hierarchy.is_latent  # A latent value's score is large wherever the model misfits.
    z_limit = -special.ndtri(_FALSE_ALARM_RATE_OF_A_SCORE / (2 * max(is_judged.sum(), 1)))
    z_scores = is_judged * _z_scores(likelihood, theta, x, draws, scores)
    losses = None
    if has_priors:
        fits = FlattenedFits(Mode(hierarchy, theta, x, draws))
        losses = _losses_by_variable(fits)
        conflicts = _conflicts(fits)
        if not conflicts and z_scores.max() > z_limit:
            # Pass over the estimates that the data alone send to infinity: they press on no bound.
            z_scores[[p for k, p in enumerate(fits.places) if fits.is_unbounded(k)]] = 0
            conflicts = _conflicts_by_score(fits.mode, z_scores > z_limit, z_limit, len(draws))
        if conflicts:
            return conflicts, [conflict.warning for conflict in conflicts[:MAX_NAMED]], losses
    if is_noisy and z_scores.max() > z_limit:
        # `names_of` keeps weights of over a fifth of the largest: here, about two thirds of the top z.
        reason = (
            f"The noise holds {likelihood.names_of(z_scores**4)} about {z_scores.max():.0f} standard "
            "errors from where the data put it, so the copies would be unlike the data even if the "
            "model is right. Use less."
        )
        return [], [NoVerdict(reason)], losses
    return [], [], losses


def _losses_by_variable(fits: FlattenedFits) -> dict[str, float] | None:
    """Return each variable's largest loss among its entries' flattened fits; None unless all converged."""
    if not (fits.mode.converged and fits.converged.all()):
        return None
    losses: dict[str, float] = {}
    for position, loss in zip(fits.places, fits.losses, strict=True):
        name = variable_at(fits.mode.hierarchy.likelihood, position).name
        losses[name] = max(losses.get(name, 0.0), float(loss))
    return losses


def mode_without_conflicts(
    hierarchy: Hierarchy, conflicts: Sequence[PriorConflict], x: Array
) -> tuple[Mode, list[str]] | None:
    """Fit the model with the conflicting priors flat. Return that, and those priors' parameters.

    One conflict can hide another, by inflating a scale, so any that then come to light are flattened
    too. Return None if some prior cannot be flattened.
    """
    flat_priors: dict[str, FlatPrior] = {}
    parameters = []
    for _ in range(_MAX_ROUNDS):
        flattenings = [conflict.flattening for conflict in conflicts if conflict.flattening]
        if len(flattenings) < len(conflicts):
            return None
        parameters += [conflict.parameter for conflict in conflicts]
        values = dict(flattenings[0].values)
        for flattening in flattenings:
            name = flattening.variable
            flat_priors[name] = _merged(flat_priors.get(name), flattening.prior)
        mode = mode_with_flat_priors(hierarchy, flat_priors, values, x)
        conflicts = _conflicts(FlattenedFits(mode))
        if not conflicts:
            return (mode, parameters) if mode.converged else None
    return None


def _merged(earlier: FlatPrior | None, later: FlatPrior) -> FlatPrior:
    """Combine two flattenings of one variable's prior. A later one that removes its bounds wins."""
    if earlier is None or later.unbounded_start is not None:
        return later
    return FlatPrior(earlier.is_flat | later.is_flat, earlier.unbounded_start)


def _z_scores(likelihood: Likelihood, theta: Array, x: Array, draws: Array, scores: Array) -> Array:
    """Return how far each entry of the data's score lies from the `scores` of `draws`, in their SDs."""
    gaps = likelihood.scores(theta, x[None])[0] - scores.mean(axis=0)
    spreads = likelihood.score_spread(theta, draws, scores)
    return np.abs(gaps) * (spreads > 0) / (spreads + 1e-300)


def _conflicts(fits: FlattenedFits) -> list[PriorConflict]:
    """Return the priors whose bounds shut out the data, and then the others, the clearest first."""
    if not fits.mode.converged:  # A gain would then be the search's, and no prior's.
        return []
    limit = special.chdtri(1, _FALSE_ALARM_RATE / max(fits.places.size, 1))
    beyond_bounds = {k: fits.beyond_bound(k) for k in range(fits.places.size)}
    shut_out = {k: fit for k, fit in beyond_bounds.items() if fit and fit.chi_square > limit}
    order = np.argsort(-fits.chi_squares)
    ks = [k for k in order if fits.chi_squares[k] > limit and _costs_enough(fits, k)]
    if ks:
        ks = _without_consequences(fits, np.array(ks))
    return [
        *(_conflict_at_a_bound(fits, k, fit) for k, fit in shut_out.items()),
        *(_conflict(fits, k) for k in ks if k not in shut_out),
    ]


def _costs_enough(fits: FlattenedFits, k: int) -> bool:
    """Return whether the prior moves the fit enough to matter for the test."""
    # In log-likelihood, a move of z standard errors costs z²/2.
    if not fits.losses[k] > MIN_PULL**2 / 2:
        return False
    n_rows = fits.mode.hierarchy.likelihood.layout.n_rows
    is_gross = fits.losses[k] > max(_MIN_LOSS_A_ROW * n_rows, MIN_LOSS_IF_UNBOUNDED)
    # A fit runs off if, without the prior, it heads for a bound or for infinity.
    return bool(is_gross or not fits.runs_off[k])


def _without_consequences(fits: FlattenedFits, ks: Array) -> list[int]:
    """Leave out the conflicts that the first one causes, as when a scale grows to make up for a tight slope.

    A prior's strain is how far its log density lies below its peak. A conflict is a consequence if its
    strain halves once the first prior is flat, unless it is nearly as clear as the first.
    """
    before = -fits.prior_deficits(ks, np.tile(fits.mode.theta, (ks.size, 1)))
    after = -fits.prior_deficits(ks, np.tile(fits.thetas[ks[0]], (ks.size, 1)))
    is_comparable = fits.chi_squares[ks] > fits.chi_squares[ks[0]] / 2
    return ks[(after > before / 2) | is_comparable].tolist()


def _conflict(fits: FlattenedFits, k: int) -> PriorConflict:
    """Describe the conflict of the k-th flattened prior: where it holds the estimate, and where the data do.

    A loss of ℓ in log-likelihood is worded as √(2ℓ) standard errors. The result says how to check again
    with that prior flat, unless the data set the parameter no limit.
    """
    mode = fits.mode
    position = fits.places[k]
    at_the_peak = mode.theta.copy()
    at_the_peak[position] = fits.peaks[k]
    favoured, held, free = mode.values(position, at_the_peak, mode.theta, fits.thetas[k])
    if abs(favoured) < 1e-3 * abs(held - favoured):  # The grid's error.
        favoured = 0.0
    n_errors = max(round(np.sqrt(2 * fits.losses[k])), 1)
    instead = f"near {free:.3g}"
    if fits.runs_off[k]:
        instead = f"far {'higher' if free > held else 'lower'}"
    description = (
        f"The priors hold {mode.label(position)!r} about {n_errors} standard "
        f"error{'s' if n_errors > 1 else ''} from where the data put it: at {held:.3g}, and not "
        f"{instead}. Its own prior favours {favoured:.3g} and conflicts with the data."
    )
    likelihood = mode.hierarchy.likelihood
    variable = variable_at(likelihood, position)
    prior = FlatPrior((variable.indices == position).reshape(variable.shape))
    flattening = Flattening(variable.name, prior, likelihood.natural(fits.thetas[k]))
    is_separated = fits.runs_off[k] and not variable.is_transformed
    return _with_advice(
        mode, position, description, fits.chi_squares[k] / 2, None if is_separated else flattening
    )


def _conflict_at_a_bound(fits: FlattenedFits, k: int, fit: BeyondBound) -> PriorConflict:
    """Describe the k-th flattened prior's conflict, where `fit` puts the estimate beyond its support."""
    position = fits.places[k]
    description = (
        f"The data press {fits.mode.label(position)!r} against the edge of what its prior allows, "
        f"{figure(fit.bound, 3)}. They put it near {fit.estimate:.3g}, about "
        f"{np.sqrt(fit.chi_square):.0f} standard errors beyond."
    )
    variable = variable_at(fits.mode.hierarchy.likelihood, position)
    prior = FlatPrior(
        is_flat=np.ones(variable.shape, bool), unbounded_start=fit.values[variable.name]
    )
    flattening = Flattening(variable.name, prior, fit.values)
    return _with_advice(fits.mode, position, description, fit.chi_square / 2, flattening)


def _conflicts_by_score(
    mode: Mode, is_suspect: Array, z_limit: float, n_draws: int
) -> list[PriorConflict]:
    """Find bounds that no refit can cross, such as a Potential's. Only the score shows data beyond them."""
    likelihood = mode.hierarchy.likelihood
    draws = likelihood.simulate_roughly(mode.theta)(stream(0, "priors"), n_draws)
    z_scores = _z_scores(
        likelihood, mode.theta, mode.x, draws, likelihood.scores(mode.theta, draws)
    )
    pressed = np.flatnonzero(is_suspect & (z_scores > z_limit))
    return [
        _with_advice(
            mode,
            position,
            f"The data press {mode.label(position)!r} against the edge of what its prior allows, by "
            f"about {z_scores[position]:.0f} standard errors.",
            cost=0.0,
            flattening=None,
        )
        for position in pressed[np.argsort(-z_scores[pressed])]
    ]


def _with_advice(
    mode: Mode, position: int, description: str, cost: float, flattening: Flattening | None
) -> PriorConflict:
    """Return the conflict of the parameter at `position` in θ, with what to do about it.

    `cost` is half its χ², or 0 if that is not known. If a Potential reads that parameter, the advice is
    about the Potential, and `flattening` is dropped so that no second check runs.
    """
    likelihood = mode.hierarchy.likelihood
    model = likelihood.source.model
    rv = likelihood.graphs.sources[variable_at(likelihood, position).name]
    potentials = [p.name for p in model.potentials if rv in read_by([p], model.basic_RVs)]
    if not potentials:
        advice = "Widen that prior or move it, and check again."
        return PriorConflict(mode.label(position), description, advice, cost, flattening=flattening)
    advice = (
        f"The Potential {listed(potentials)} is part of that prior. If it holds data, declare them with "
        f"observed=; censored rows go in {CENSORING_FORM}."
    )
    advice = in_language(advice, likelihood.layout.language)
    return PriorConflict(mode.label(position), description, advice, cost)
