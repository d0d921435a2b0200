"""Tells a Potential that holds censored rows, or a truncation, from one that is a prior.

Censored rows add P(θ) = Σⱼ log Pr(Yⱼ lies beyond cⱼ; θ) to the log density, and a truncation adds
−Σᵢ log Pr(Yᵢ lies within its limits; θ). Either way the observed rows were selected by their own
values, which their copies would not be.

Such a term has many spellings, so it is known by its values along paths through the fit, on each
of which one variable moves. A log tail probability

1. reads every argument of the response's distribution;
2. is negative, and vanishes as the response's location moves far to one side, but not to the other;
3. lies far below its supremum at the fit: by about k log(n / k) if k of n rows share one limit.

Jeffreys priors are unbounded, penalties fall on both sides or ignore the location, and a constraint
or a one-sided prior lies near its supremum at the fit. So each of those fails a condition.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoVerdict, Unreadable
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import detached
from acss_ppl.engine.tape import Node, Tape, lower
from acss_ppl.engine.tape.nodes import REARRANGING
from acss_ppl.model.families import family_of
from acss_ppl.model.guards.hidden_rows import (
    TRUNCATED,
    arguments_of,
    free_variables_in,
    sources_of_arguments,
    unlimited,
)
from acss_ppl.model.guards.refusal import Refusal
from acss_ppl.model.reading.declaration import (
    CENSORING_FORM,
    TRUNCATION_FORM,
    name_of,
    observed_values,
    tested_variables,
)
from acss_ppl.model.reading.layout import Layout

_FALSE_ALARM_RATE = 1e-3
"""How often a one-sided prior that agrees with the truth may lie so far below its supremum.

For one parameter that is 6.9 in log density. Fewer censored rows than reach it, such as one in a
few hundred, leave the rest a typical sample.
"""
_VANISHED = 1e-3
"""A term has vanished when it is this share of its value at the fit."""
_STEPS = np.array([[-1.0], [1.0]]) * np.logspace(-9, 12, 43)
"""The steps to both ends of a path, of shape (2, 43). They span any units that data may have."""
_LEAST_FALL_OF_A_DENSITY = 1.5 * np.log(_STEPS.max())
"""A density of a hidden row falls faster than 1 / x. A prior in its scale x falls as 1 / x."""
_MOST_ENTRIES_MOVED = 50
"""Of a longer vector only the first and last entries move alone. An intercept is among those."""
_KINDS_WITHOUT_TAILS = ("binary", "categorical", "multinomial", "simplex")

_Scale = tuple[Callable[[Array], Array], Callable[[Array], Array]]
"""A function of a variable in which a path is straight, and its inverse."""
_ADDITIVE: _Scale = (np.positive, np.positive)


@dataclass(frozen=True, eq=False)
class _Path:
    """The values of the terms as one variable moves away from the fit."""

    variable: Graph
    totals: Array
    """Each term's value, of shape (terms, 2, steps)."""
    is_in_range: bool
    """Whether the path keeps a positive variable positive, so that all its values have a meaning."""


def rows_in_potentials(
    model: pm.Model, layout: Layout, fitted: Mapping[str, Array], x: Array, draws: Array
) -> list[str]:
    """Return a reason for each tested variable that has censored rows or a truncation elsewhere.

    `fitted` holds the free variables' values by name, `x` is the flat data, and each row of `draws`
    is a data set that was simulated at those values.
    """
    reasons: list[str] = []
    tested = tested_variables(model, layout.names)
    terms = _terms_beside(model, tested)
    for response in tested if terms else ():
        sources = sources_of_arguments(model, response)
        if not sources or family_of(unlimited(response).owner.op).kind in _KINDS_WITHOUT_TAILS:
            continue
        suspects = {
            label: term
            for label, term in terms.items()
            if all(variables & _variables_of(model, term) for variables in sources)
        }
        if not suspects:
            continue
        try:
            profile = _Profile(model, response, suspects, fitted)
        except (NotImplementedError, Unreadable):
            reasons.append(_unreadable(list(suspects), name_of(model, response)))
            continue
        span = layout.block(name_of(model, response)).span
        reasons += profile.reasons(_is_range_cut(x[span], draws[:, span]))
    return reasons


def _terms_beside(model: pm.Model, tested: list[Graph]) -> dict[str, Graph]:
    """Return the Potentials, and the untested variables that serve as one, by their labels."""
    terms = {f"The Potential {potential.name!r}": potential for potential in model.potentials}
    for rv in model.observed_RVs:
        if rv in tested:
            continue
        data = observed_values(model, rv)
        # Ordinary data are no tail term: only one value throughout, or a density of the user's own.
        # A distribution that is not in the table of families has an empty `kind`.
        if np.ptp(data.astype(float)) == 0 or not family_of(rv.owner.op).kind:
            terms[f"The variable {rv.name!r}"] = rv
    return terms


def _variables_of(model: pm.Model, term: Graph) -> set[Graph]:
    return free_variables_in(model, term.owner.inputs if term in model.observed_RVs else [term])


def _is_range_cut(data: Array, draws: Array) -> bool:
    """Tell whether the model expects many values beyond the data's range.

    Under the model, the number expected beyond the least and the largest value is about Gamma(2).
    """
    n_beyond = np.sum((draws < data.min()) | (draws > data.max())) / len(draws)
    return bool(n_beyond > special.gammainccinv(2, _FALSE_ALARM_RATE))


def _unreadable(labels: list[str], name: str) -> NoVerdict:
    return NoVerdict(
        f"{labels[0]} reads the parameters of {name!r} and cannot be evaluated, so it may hold "
        f"censored rows. If it does, declare all rows in one variable: {CENSORING_FORM}. If it is a "
        "prior, declare it as a distribution."
    )


class _Profile:
    """Some terms of the log density, followed along paths through the fit."""

    def __init__(
        self,
        model: pm.Model,
        response: Graph,
        terms: Mapping[str, Graph],
        fitted: Mapping[str, Array],
    ) -> None:
        self._model = model
        self._response = response
        self._labels = list(terms)
        # For each argument of the response's distribution that has any, the free variables behind it.
        self._sources = sources_of_arguments(model, response)
        self._locations = _location_variables(model, response)
        read = set().union(*(_variables_of(model, term) for term in terms.values()))
        self._fitted = {rv: np.asarray(fitted[rv.name]) for rv in model.free_RVs if rv in read}
        self._moving = [rv for rv in self._fitted if "float" in rv.dtype]
        totals = self._lowered(list(terms.values()))
        # The tape's outputs are each term's total, and then the summands of them all.
        self._summands = [
            (position, node)
            for position, total in enumerate(totals.outputs)
            for node in _summands_of(total)
        ]
        self._tape = Tape([*totals.outputs, *(node for _, node in self._summands)])
        values = self._evaluate({}, ())
        self._totals_at_fit = np.array(values[: len(terms)], float)
        self._summands_at_fit = [np.asarray(value, float) for value in values[len(terms) :]]
        # One Potential may add a tail to a prior, so each summand is judged alone. `_moves` marks its
        # entries that move with each variable. `_vanishing` gains two masks for each path of the location:
        # the entries whose log goes to zero at its lower end, and at its upper end.
        self._moves = [dict.fromkeys(self._moving, np.False_) for _ in self._summands]
        self._vanishing: list[list[Array]] = [[] for _ in self._summands]
        # Following the paths is what fills `_moves` and `_vanishing`.
        self._paths = [path for rv in self._moving for path in self._paths_of(rv)]

    def _lowered(self, terms: list[Graph]) -> Tape:
        """Return a tape of each term's total, as a function of the moving variables with the rest at the fit.

        A term that is an observed variable stands for its log-likelihood.
        """
        model = self._model
        inputs = {
            rv: pt.tensor(f"value of {rv.name}", shape=self._fitted[rv].shape, dtype="float64")
            for rv in self._moving
        }
        known = self._fitted | {rv: observed_values(model, rv) for rv in model.observed_RVs}
        constants = {rv: pt.constant(value) for rv, value in known.items()}
        totals = []
        for term in terms:
            given = {rv: graph for rv, graph in (constants | inputs).items() if rv is not term}
            (graph,) = detached([term], given)
            if term in model.observed_RVs:
                graph = pm.logp(graph, known[term], warn_rvs=False)
            totals.append(graph.sum().astype("float64"))
        return lower(totals, {inputs[rv]: self._fitted[rv].astype(float) for rv in inputs})

    def _evaluate(self, moved: Mapping[Graph, Array], batch: tuple[int, ...]) -> list[Array]:
        """Return each term's total on a `batch` of points: the variables in `moved` there, the rest at
        the fit.

        The summands' values follow the totals.
        """
        values = {rv: self._fitted[rv].astype(float) for rv in self._moving} | dict(moved)
        return self._tape.batched(batch, **{f"value of {rv.name}": values[rv] for rv in values})

    def _paths_of(self, rv: Graph) -> Iterator[_Path]:
        """Move the whole variable; for a location also each entry, and all monotone ones at once."""
        start = self._fitted[rv].astype(float)
        scales = [_ADDITIVE]
        if self._model.rvs_to_transforms.get(rv) is not None and np.all(start > 0):
            scales.append((np.log, np.exp))
            if np.all(start < 1):
                scales.append((special.logit, special.expit))
        for scale in scales:
            along = partial(self._path, rv, scale, len(scales) == 1 or scale is not _ADDITIVE)
            yield along(np.ones(start.size))
            if rv not in self._locations or start.size == 1:
                continue
            half = _MOST_ENTRIES_MOVED // 2
            uphill = np.zeros(start.size)
            for entry in np.unique(np.r_[:half, -half:0] % start.size):
                path = along(1.0 * (np.arange(start.size) == entry))
                uphill[entry] = _direction_of_rise(path.totals.sum(axis=0))
                yield path
            yield along(uphill)

    def _path(self, rv: Graph, scale: _Scale, is_in_range: bool, direction: Array) -> _Path:
        """Evaluate the terms along a straight line on this scale, and record what summands do."""
        forward, backward = scale
        start = self._fitted[rv].astype(float)
        steps = np.multiply.outer(_STEPS, direction.reshape(start.shape))
        with np.errstate(over="ignore"):
            points = backward(forward(start) + steps)
        values = self._evaluate({rv: points}, _STEPS.shape)
        n_terms = len(self._labels)
        for number, summand in enumerate(values[n_terms:]):
            at_fit = self._summands_at_fit[number]
            has_moved = np.isfinite(summand) & ~np.isclose(summand, at_fit, rtol=1e-6, atol=0)
            self._moves[number][rv] = self._moves[number][rv] | has_moved.any(axis=(0, 1))
            if rv in self._locations:
                self._vanishing[number].append(_vanishing_ends(summand, at_fit))
        return _Path(rv, np.array(values[:n_terms], float), is_in_range)

    def reasons(self, is_range_cut: bool) -> list[str]:
        """Return the reason that the response cannot be tested, in a list that may be empty."""
        name = name_of(self._model, self._response)
        threshold = special.gammainccinv(self._n_priors_supplied(), _FALSE_ALARM_RATE)
        tails = []
        for term, label in enumerate(self._labels):
            if self._is_truncation(term) and self._totals_at_fit[term] > threshold:
                return [_truncated(label, name)]
            if self._is_density_of_hidden_rows(term):
                return [_censored(label, name, "the density of bounded parameters")]
            if self._is_tail(term) or (len(self._sources) > 1 and self._tail_summands(term)):
                tails.append(term)
        # Beside a truncated response, the chances of all the ranges make one ordinary likelihood.
        is_truncated = isinstance(self._response.owner.op, TRUNCATED)
        for terms in [tails] if is_truncated else [*([term] for term in tails), tails]:
            if terms and self._rise(terms) > threshold:
                return [_censored(self._labels[terms[0]], name, "a log tail probability")]
        for term, label in enumerate(self._labels) if is_range_cut else ():
            if term in tails or self._has_both_tails(term):
                # Short tails would cut the range too, so this is no proof.
                return [NoVerdict(_censored(label, name, "a log tail probability"))]
        return []

    def _n_priors_supplied(self) -> int:
        """Count the positive parameters with flat priors, which a term may give exponential ones.

        Each of those lies about 1 below its supremum, so m of them lie Gamma(m) below it.
        """
        sizes = [
            self._fitted[rv].size
            for rv in self._moving
            if rv in self._locations and self._is_flat_and_bounded(rv)
        ]
        return max(sizes, default=1)

    def _is_flat_and_bounded(self, rv: Graph) -> bool:
        op = rv.owner.op
        is_flat = isinstance(op, FlatRV | HalfFlatRV) or family_of(op).name == "Uniform"
        return is_flat and self._model.rvs_to_transforms.get(rv) is not None

    def _is_tail(self, term: int) -> bool:
        """Tell whether a term acts like a log tail chance: negative, and vanishing as a location runs off."""
        at_fit = self._totals_at_fit[term]
        paths = (path for path in self._paths if path.variable in self._locations)
        return at_fit < 0 and any(_vanishing_ends(p.totals[term], at_fit).any() for p in paths)

    def _is_truncation(self, term: int) -> bool:
        """Tell whether it is minus the log probability of a half line, or of an interval."""
        at_fit = self._totals_at_fit[term]
        if not at_fit > 0:
            return False
        if any(_vanishing_ends(path.totals[term], at_fit).any() for path in self._paths):
            return True
        # The chance of an interval falls as the location leaves it on either side.
        paths = [path for path in self._paths if path.is_in_range]
        is_positive = not any(np.any(path.totals[term] < 0) for path in paths)
        has_a_valley = any(
            np.all(_last_finite(path.totals[term]) > at_fit)
            for path in paths
            if path.variable in self._locations
        )
        return len(self._sources) > 1 and is_positive and has_a_valley

    def _reads_every_argument(self, summand: int) -> Array:
        """Mark the entries of a summand that move with each argument of the distribution."""
        moves = self._moves[summand]
        marks = np.ones(self._summands_at_fit[summand].shape, bool)
        for variables in self._sources:
            marks &= sum(moves.get(rv, 0) * 1 for rv in variables) > 0
        return marks

    def _tail_summands(self, term: int) -> list[Array]:
        """Return, for each summand that has log tail probabilities, which ends they vanish at.

        Each array has shape (paths, 2).
        """
        ends = []
        for number, (owner, _) in enumerate(self._summands):
            if owner == term and self._vanishing[number]:
                vanishes = np.array(self._vanishing[number]) & self._reads_every_argument(number)
                ends.append(vanishes.reshape(*vanishes.shape[:2], -1).any(axis=2))
        return [summand_ends for summand_ends in ends if summand_ends.any()]

    def _has_both_tails(self, term: int) -> bool:
        ends = self._tail_summands(term)
        return bool(ends) and bool(np.any(ends, axis=0).all(axis=1).any())

    def _is_density_of_hidden_rows(self, term: int) -> bool:
        """Tell whether it holds one density for each entry of a flat, bounded vector."""
        parents = set().union(*self._sources)
        for path in self._paths:
            hidden = path.variable
            size = self._fitted[hidden].size
            if hidden in parents or size == 1 or not self._is_flat_and_bounded(hidden):
                continue
            ends = np.nan_to_num(path.totals[term, :, -1], nan=-np.inf)
            falls = self._totals_at_fit[term] - ends.max() > size * _LEAST_FALL_OF_A_DENSITY
            is_additive = path is next(p for p in self._paths if p.variable is hidden)
            if is_additive and falls and self._has_one_summand_for_each(term, hidden):
                return True
        return False

    def _has_one_summand_for_each(self, term: int, hidden: Graph) -> bool:
        """Tell whether a term sums as many parts as `hidden` has entries, each moving with it
        and the model.
        """
        return any(
            owner == term
            and node.size == self._fitted[hidden].size
            and np.all(self._moves[number][hidden] & self._reads_every_argument(number))
            for number, (owner, node) in enumerate(self._summands)
        )

    def _rise(self, terms: list[int]) -> float:
        """Return how far the sum of these terms can rise above its value at the fit."""
        at_fit = self._totals_at_fit[terms].sum()
        rise = 0.0
        for path in self._paths:
            values = path.totals[terms].sum(axis=0)
            if path.is_in_range or _vanishing_ends(values, at_fit).any():
                rise = max(rise, np.max(values, where=np.isfinite(values), initial=at_fit) - at_fit)
        return rise


def _location_variables(model: pm.Model, response: Graph) -> set[Graph]:
    """Return the free variables that move only the mean, or failing that all that move it."""
    family = family_of(unlimited(response).owner.op)
    arguments = arguments_of(response)
    if not family.parameters:
        return free_variables_in(model, arguments)
    mean, *others = family.to_parameters(*arguments)
    in_the_mean = free_variables_in(model, [mean])
    only_in_the_mean = in_the_mean - free_variables_in(model, others)
    return only_in_the_mean or in_the_mean or free_variables_in(model, arguments)


def _summands_of(total: Node) -> list[Node]:
    """Return the nodes of which `total` is a sum with constant weights, at every depth."""
    summands = {total: None}
    waiting = [total]
    while waiting:
        node = waiting.pop()
        varying = [arg for arg in node.args if not arg.is_constant]
        is_weighted = (
            (node.op in ("mul", "matmul") and len(varying) == 1)
            or (node.op == "truediv" and node.args[1].is_constant)
            or (node.op == "switch" and node.args[0].is_constant)
        )
        if is_weighted or node.op in REARRANGING | {"add", "sub", "sum"}:
            waiting += [arg for arg in varying if arg not in summands]
            summands |= dict.fromkeys(varying)
    return list(summands)


def _vanishing_ends(values: Array, at_fit: Array) -> Array:
    """Mark the end of a path at which each entry vanishes, if it keeps its sign and grows at the other.

    `values` has shape (2, steps, ...), and the result (2, ...).
    """
    with np.errstate(all="ignore"):
        shares = values / at_fit
    ends = _last_finite(shares)
    keeps_its_sign = ~np.any(np.isfinite(shares) & (shares < -_VANISHED), axis=(0, 1))
    return (np.abs(ends) < _VANISHED) & (ends[::-1] >= 1) & keeps_its_sign


def _last_finite(values: Array) -> Array:
    """Return the value at each end of a path, short of the far steps that overflow spoils."""
    n_beyond = np.isfinite(values[:, ::-1]).argmax(axis=1, keepdims=True)
    return np.take_along_axis(values[:, ::-1], n_beyond, axis=1)[:, 0]


def _direction_of_rise(values: Array) -> float:
    """Return 1 if values of shape (2, steps) rise along the whole path, -1 if they fall, or else 0."""
    in_order = np.concatenate([values[0, ::-1], values[1]])
    in_order = in_order[np.isfinite(in_order)]
    changes = np.diff(in_order)
    is_real = np.abs(changes) > 1e-9 * np.abs(in_order[1:])
    return float(np.any(changes[is_real] > 0)) - float(np.any(changes[is_real] < 0))


def _censored(label: str, name: str, what: str) -> Refusal:
    return Refusal(
        f"{label} looks like censored rows of {name!r}: it is {what} in the same parameters. Then "
        f"{name!r} holds only the rows that were seen, which its copies would not, and a right model "
        f"would be rejected. Declare all rows in one variable, with each censored row at its limit: "
        f"{CENSORING_FORM}. If it is only a prior, declare it as a distribution."
    )


def _truncated(label: str, name: str) -> Refusal:
    return Refusal(
        f"{label} looks like the normalising constant of a truncation of {name!r}. Its copies "
        "would not be truncated, and a right model would be rejected. Declare the limits with the "
        f"distribution: {TRUNCATION_FORM}."
    )
