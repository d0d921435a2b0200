"""What keeps a chain from drawing copies, or from drawing them well.

Each choice is made from the model's structure or from simulated data, and never from the observed.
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
"""For each parameter. With fewer, hardly any other data set has nearly the same score."""
_PILOT_NUMBERS, _MOST_PILOTS = 50_000, 40
_MAX_DIVERGENT_PATHS = 0.25
"""A share of paths with a divergent step. At twice this the copies would draw a warning."""
_MAX_DIVERGENT_BY_CHANCE = 0.05
"""Up to four of the pilot's 80 transitions, which is too few to judge by."""
NO_DERIVATIVE = "the likelihood lacks a first or a second derivative"


def can_simulate(likelihood: Likelihood) -> bool:
    return likelihood.simulator.exists and not likelihood.held_data_depend_on_x


def cannot_condition(reason: str, likelihood: Likelihood) -> str:
    if can_simulate(likelihood):
        remedy = "Leave estimator out, and copies are simulated at a posterior draw."
    elif likelihood.simulator.exists:
        remedy = "They could be simulated, if var_names also named the data that depend on them."
    else:
        remedy = "They could be simulated, if the CustomDist had a random= or a dist= function."
    return f"No chain can draw copies, because {reason}. {remedy}"


def plain_obstacle(likelihood: Likelihood) -> str:
    """Why no chain over the data can run, as far as the graph alone shows."""
    laws = likelihood.graphs.random
    for block, rv in zip(likelihood.layout.blocks, laws, strict=True):
        if is_on_a_surface(rv, laws):
            return f"{block.name!r} lies on a surface, as shares that sum to one do"
    return NO_DERIVATIVE if likelihood.is_differenced else ""


def obstacle(likelihood: Likelihood, minds_speed: bool) -> str:
    """Why no chain can run; or, if it `minds_speed`, why none would run well."""
    layout, laws = likelihood.layout, likelihood.graphs.random
    if reason := plain_obstacle(likelihood):
        return reason
    if likelihood.simulator.exists and not layout.is_discrete.all():
        with np.errstate(all="ignore"):
            if reason := _at_the_start(likelihood):
                return reason
    if minds_speed and can_simulate(likelihood):
        if not likelihood.rows.is_batched:
            return "its density has an operation that takes one data set at a time"
        if likelihood.rows.looped_steps > _MOST_LOOPED_STEPS:
            return "its density is a long loop"
        is_long = layout.size > _MOST_DEPENDENT_COUNTS
        if is_long and layout.is_discrete.all() and not likelihood.has_independent_rows:
            return "its discrete values depend on one another"
        for block, rv in zip(layout.blocks, laws, strict=True):
            if any(family_of(op).kind == "angle" for op in operations_in(rv, laws)):
                return f"{block.name!r} holds angles, and a chain cannot pass from π to −π"
    return "" if _has_derivatives(likelihood) else NO_DERIVATIVE


def _at_the_start(likelihood: Likelihood) -> str:
    try:
        return confinement(likelihood.layout, likelihood.start_draws)
    except ValueError:  # The parameters are out of range there.
        return ""


def _has_derivatives(likelihood: Likelihood) -> bool:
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
    """Whether a derivative is NaN where the density is finite, as 0 × log 0 makes it."""
    loss, thetas = likelihood.loss(), np.tile(theta, (len(x), 1))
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
    """What only data that are simulated at a fit or a draw show.

    `n_parameters` is zero if a chain that has little room will do.
    """
    is_judged = bool(n_parameters and likelihood.layout.is_discrete.all())
    if not (is_a_draw or is_judged) or likelihood.is_differenced:
        return ""
    count = int(np.clip(_PILOT_NUMBERS // likelihood.layout.size, 2, _MOST_PILOTS))
    try:
        draws = likelihood.simulator.at(theta)(stream(0, "ladder"), count if is_judged else 2)
    except ValueError:  # The guards name the cause.
        return ""
    if is_a_draw and _gives_nan(likelihood, theta, draws[:2], order=1):
        return NO_DERIVATIVE
    n_free = np.sum(draws[1:] != draws[:-1]) / (len(draws) - 1)
    if not is_judged or n_free >= _FEWEST_FREE_VALUES * n_parameters:
        return ""
    if n_free > likelihood.layout.size / 4:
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
