"""Censored rows that were declared as bounded parameters, beside the rows that were seen.

The observed variable then holds only the rows that fell short of their limits, but its copies would
follow the whole distribution, so a right model would be rejected.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import TruncatedNormalRV
from pymc.distributions.truncated import TruncatedRV

from acss_ppl.base.compat import default_transform
from acss_ppl.base.errors import ModelError
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate, read_by
from acss_ppl.model.families import family_of
from acss_ppl.model.reading.declaration import (
    CENSORING_FORM,
    missing_entries,
    name_of,
    observed_values,
)
from acss_ppl.model.residuals.moments import without_limits

TRUNCATED = (TruncatedRV, TruncatedNormalRV)


def refuse_rows_as_parameters(model: pm.Model, tested: Sequence[Graph]) -> None:
    """Raise if a bounded free variable has the distribution of one of the `tested` variables."""
    for response in tested:
        parents = free_variables_in(model, response.owner.inputs)
        for hidden in model.free_RVs:
            if hidden in parents or not _shares_the_distribution(model, hidden, response):
                continue
            if how := _how_bounded(model, hidden, response):
                name = name_of(model, response)
                raise ModelError(
                    f"{hidden.name!r} looks like censored rows of {name!r}: it has the same "
                    f"distribution, {how}. Then {name!r} holds only the rows that were seen, which "
                    "its copies would not, and a right model would be rejected. Declare all rows in "
                    f"one variable, with each censored row at its limit: {CENSORING_FORM}. If "
                    f"{hidden.name!r} is only a prediction, leave it out of the model that you test."
                )


def free_variables_in(model: pm.Model, graphs: Sequence[Graph]) -> set[Graph]:
    """Return the free variables that the graphs read directly, and not through another's prior."""
    return set(model.free_RVs).intersection(read_by(graphs, model.basic_RVs))


def unlimited(rv: Graph) -> Graph:
    """Return the distribution before it was censored or truncated, a truncated normal's included."""
    base = without_limits(rv)
    if isinstance(base.owner.op, TruncatedNormalRV):
        return pm.Normal.dist(*base.owner.op.dist_params(base.owner)[:2])
    return base


def sources_of_arguments(model: pm.Model, response: Graph) -> list[set[Graph]]:
    """Return the free variables behind each argument of a distribution that has any."""
    sources = (free_variables_in(model, [argument]) for argument in arguments_of(response))
    return [variables for variables in sources if variables]


def arguments_of(rv: Graph) -> list[Graph]:
    """Return the arguments of a distribution, less any limits."""
    node = unlimited(rv).owner
    return list(node.op.dist_params(node) if hasattr(node.op, "dist_params") else node.inputs)


def _shares_the_distribution(model: pm.Model, hidden: Graph, response: Graph) -> bool:
    """Tell whether the family is the same, perhaps on the log scale, with the same parameters."""
    hidden_op = unlimited(hidden).owner.op
    response_op = unlimited(response).owner.op
    family_of_log = family_of(response_op).family_of_log
    is_same_family = type(hidden_op).__name__ == type(response_op).__name__ or (
        family_of_log and family_of_log == family_of(hidden_op).name
    )
    if not is_same_family:
        return False
    read = free_variables_in(model, arguments_of(hidden))
    sources = sources_of_arguments(model, response)
    return bool(sources) and all(variables & read for variables in sources)


def _how_bounded(model: pm.Model, hidden: Graph, response: Graph) -> str:
    """Say what holds `hidden` beyond a limit, or return "" if nothing does."""
    transform = model.rvs_to_transforms.get(hidden)
    if transform is not None and type(transform) is not type(default_transform(hidden)):
        return "with a transform that bounds it"
    for potential in model.potentials:
        if hidden in free_variables_in(model, [potential]):
            return f"and the Potential {potential.name!r} constrains it"
    for other in model.observed_RVs:
        if other is not response and _flags_the_hidden_rows(model, other, hidden, response):
            return f"and {other.name!r} says that it lies beyond a limit"
    # Beside a response with limits of its own, a truncated variable only predicts.
    has_limits = isinstance(response.owner.op, (CensoredRV, *TRUNCATED))
    if not has_limits and _is_truncated_as_if_censored(model, hidden, response):
        return "truncated at a limit"
    return ""


def _flags_the_hidden_rows(model: pm.Model, other: Graph, hidden: Graph, response: Graph) -> bool:
    """Tell whether `other` is a yes or no that depends on `hidden` and marks just its rows."""
    if family_of(other.owner.op).kind != "binary":
        return False
    if hidden not in free_variables_in(model, other.owner.inputs):
        return False
    flags = observed_values(model, other).ravel()
    if hidden.name != f"{name_of(model, response)}_unobserved":
        return bool(np.ptp(flags) == 0)
    is_missing = np.isin(np.arange(flags.size), missing_entries(model, response))
    return bool(np.ptp(flags) == 0 or np.all(flags == is_missing) or np.all(flags != is_missing))


def _is_truncated_as_if_censored(model: pm.Model, hidden: Graph, response: Graph) -> bool:
    """Tell whether its limits differ from row to row, or else exclude every row that was seen."""
    if not isinstance(hidden.owner.op, TRUNCATED):
        return False
    # A truncated variable's last two inputs are its lower and its upper bound.
    limits = hidden.owner.inputs[-2:]
    if free_variables_in(model, limits):
        return False
    lower, upper = evaluate(limits)
    if np.unique(lower).size > 1 or np.unique(upper).size > 1:
        return True
    seen = observed_values(model, response)
    if family_of(unlimited(response).owner.op).family_of_log == "Normal" and (
        family_of(unlimited(hidden).owner.op).name == "Normal"
    ):
        seen = np.log(seen)
    return not np.any((lower.flat[0] < seen) & (seen < upper.flat[0]))
