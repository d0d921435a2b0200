"""What keeps a chain from drawing copies, or from drawing them well.

Each obstacle is returned as a clause that can follow "because", and "" means that there is none. Each is
found from the model's structure or from simulated data, and never from the observed data.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction, stream
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.pilot import TooSlow
from acss_ppl.conditioning.samplers.run import tune_in_advance
from acss_ppl.model.families import family_of
from acss_ppl.model.guards.guards import confinement
from acss_ppl.model.likelihood.differences import can_be_lowered
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.families import is_on_a_surface, operations_in

_MOST_LOOPED_STEPS = 1000
"""A chain takes thousands of gradients, and one through a longer loop takes over 10 ms."""
_MOST_DEPENDENT_COUNTS = 200
"""A chain evaluates the whole density to move each one, and with 750 takes over a minute."""
_FEWEST_FREE_VALUES = 2
"""So many values for each parameter must differ between two draws. With fewer, hardly any other data set
has nearly the same score."""
_FEW_IN_DOUBT = 1 / 4
"""If no more than this share of the values differ between draws, the message blames the fit's certainty."""
_PILOT_NUMBERS = 50_000
_MOST_PILOTS = 40
_MAX_DIVERGENT_PATHS = 0.25
"""A share of paths with a divergent step. At twice this the copies would draw a warning."""
_MAX_DIVERGENT_BY_CHANCE = 0.05
"""Up to four of the pilot's 80 transitions, which is too few to judge by."""
NO_DERIVATIVE = "the likelihood lacks a first or a second derivative"


def can_simulate(likelihood: Likelihood) -> bool:
    """Return whether the tested data can be drawn exactly, with the untested data held fixed."""
    return likelihood.simulator.exists and not likelihood.held_data_depend_on_x


def cannot_condition(reason: str, likelihood: Likelihood) -> str:
    """Return the error message for a model that has this obstacle, with what the user can do."""
    if can_simulate(likelihood):
        remedy = "Leave estimator out, and copies are simulated at a posterior draw."
    elif likelihood.simulator.exists:
        remedy = "They could be simulated, if var_names also named the data that depend on them."
    else:
        remedy = "They could be simulated, if the CustomDist had a random= or a dist= function."
    return f"No chain can draw copies, because {reason}. {remedy}"


def plain_obstacle(likelihood: Likelihood) -> str:
    """Return why no chain over the data can run, as far as the graph alone shows."""
    variables = likelihood.graphs.random
    for block, rv in zip(likelihood.layout.blocks, variables, strict=True):
        if is_on_a_surface(rv, variables):
            return f"{block.name!r} lies on a surface, as shares that sum to one do"
    # A likelihood is differenced if finite differences stand in for some of its derivatives.
    return NO_DERIVATIVE if likelihood.is_differenced else ""


def obstacle(likelihood: Likelihood, minds_speed: bool) -> str:
    """Return why no chain can run; or with `minds_speed`, also why none would run well."""
    if reason := plain_obstacle(likelihood):
        return reason
    if likelihood.simulator.exists and not likelihood.layout.is_discrete.all():
        with np.errstate(all="ignore"):
            if reason := _confinement_near_the_start(likelihood):
                return reason
    if minds_speed and can_simulate(likelihood) and (reason := _why_slow(likelihood)):
        return reason
    return "" if _has_derivatives(likelihood) else NO_DERIVATIVE


def _why_slow(likelihood: Likelihood) -> str:
    """Return a clause on why a chain would draw this model's copies slowly or badly; "" if it would not."""
    layout = likelihood.layout
    if not likelihood.rows.is_batched:
        return "its density has an operation that takes one data set at a time"
    if likelihood.rows.looped_steps > _MOST_LOOPED_STEPS:
        return "its density is a long loop"
    is_long = layout.size > _MOST_DEPENDENT_COUNTS
    if is_long and layout.is_discrete.all() and not likelihood.has_independent_rows:
        return "its discrete values depend on one another"
    variables = likelihood.graphs.random
    for block, rv in zip(layout.blocks, variables, strict=True):
        if any(family_of(op).kind == "angle" for op in operations_in(rv, variables)):
            return f"{block.name!r} holds angles, and a chain cannot pass from π to −π"
    return ""


def _confinement_near_the_start(likelihood: Likelihood) -> str:
    try:
        return confinement(likelihood.layout, likelihood.start_draws)
    except ValueError:  # The parameters are out of range there.
        return ""


def _has_derivatives(likelihood: Likelihood) -> bool:
    """Return whether the Hessian can be built, and is not NaN on a draw near the start."""
    loss = likelihood.loss()
    if not can_be_lowered(loss, "second_order"):
        return False
    if not can_simulate(likelihood):
        return True
    try:
        x = likelihood.start_draws[:1]
    except ValueError:
        return True
    return not _gives_nan(likelihood, loss.generic_points[0], x, order=2)


def _gives_nan(likelihood: Likelihood, theta: Array, x: Array, order: int) -> bool:
    """Return whether a derivative of this order is NaN where the density is finite, as with 0 × log 0."""
    loss = likelihood.loss()
    thetas = np.tile(theta, (len(x), 1))
    if order == 1:
        slopes = loss.value_and_score(thetas, x)[1]
    else:
        direction = generic_direction(theta.size) * ~likelihood.is_discrete
        slopes = loss.hessian_times(direction[None], thetas, x)[:, 0]
    if not np.isnan(slopes).any():
        return False
    is_possible = np.isfinite(likelihood.rows.batched((len(x),), theta=theta, x=x)[0]).all(axis=1)
    return bool(np.isnan(slopes[is_possible]).any())


def obstacle_at(likelihood: Likelihood, theta: Array, n_parameters: int, is_a_draw: bool) -> str:
    """Return an obstacle that shows only in data simulated at θ, which is a fit or a posterior draw.

    At a draw, the score may be NaN. And discrete data may vary too little for a chain to move while it
    keeps the score of `n_parameters` parameters; pass zero for that if such a chain will do.
    """
    needs_free_values = bool(n_parameters and likelihood.layout.is_discrete.all())
    if not (is_a_draw or needs_free_values) or likelihood.is_differenced:
        return ""
    count = int(np.clip(_PILOT_NUMBERS // likelihood.layout.size, 2, _MOST_PILOTS))
    try:
        draws = likelihood.simulator.at(theta)(
            stream(0, "ladder"), count if needs_free_values else 2
        )
    except ValueError:  # The guards name the cause.
        return ""
    if is_a_draw and _gives_nan(likelihood, theta, draws[:2], order=1):
        return NO_DERIVATIVE
    n_differing = np.sum(draws[1:] != draws[:-1]) / (len(draws) - 1)
    if not needs_free_values or n_differing >= _FEWEST_FREE_VALUES * n_parameters:
        return ""
    if n_differing > _FEW_IN_DOUBT * likelihood.layout.size:
        return "there are few values for each parameter"
    if draws.min() == 0 and draws.max() == 1:
        return "the fit leaves few values in doubt, as where classes are nearly separated"
    return "the fit leaves few values in doubt"


def obstacle_in_pilot(target: Target, max_work: float, cores: int | None) -> str:
    """Return why the default chain would be slow or divergent, as its pilot shows; or an empty string.

    `max_work` is the most arithmetic operations that one copy may take. The number of copies does not
    enter, so a study with few copies measures the same test as a call with many.
    """
    try:
        tuned = tune_in_advance(target, cores, max_work)
    except TooSlow:
        return "a trial run showed that a chain would be slow"
    divergent_paths = 1 - (1 - tuned.divergent_share) ** tuned.settings["n_rounds"]
    if tuned.divergent_share > _MAX_DIVERGENT_BY_CHANCE and divergent_paths > _MAX_DIVERGENT_PATHS:
        return "a trial run showed that a chain would often diverge"
    return ""
