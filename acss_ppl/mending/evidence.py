"""Laplace's estimate of a plan's log evidence, in milliseconds and with no model built.

The user's arguments are taken as linear in θ on the scales of their links, as they are in a GLM, and
their priors as normal. Each row's density is PyMC's own. Only the choice of a step rests on this: the
checks and the estimates come from the mended model itself.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, sparse

from acss_ppl.base.arrays import Array, nan_to_impossible
from acss_ppl.base.differences import ForwardDifferences, slopes_and_hessian
from acss_ppl.base.matrices import unit_diagonal
from acss_ppl.engine.graphs.derivatives import Graph, prepare
from acss_ppl.engine.optimize import Minimum, Status
from acss_ppl.engine.tape.lowering import lower
from acss_ppl.engine.tape.tape import Tape
from acss_ppl.mending.families import MEAN, SCALE, SHAPE_SLOT
from acss_ppl.mending.formulas import named
from acss_ppl.mending.plan import Plan, Term
from acss_ppl.mending.response import Response
from acss_ppl.model.refit.laplace import FactoredCurvature, laplace
from acss_ppl.model.structure.hierarchy import Hierarchy

_STEP, _MOST_STEPS, _SETTLED, _MOST_ROUNDS = 1e-4, 40, 1e-3, 6
_NEAR_MISS = 1.0
"""A squared Newton decrement that leaves half a unit of log evidence, which decides no step."""
_PREVIOUS = "previous mean"
_SPREADS = np.geomspace(0.02, 3, 16)
"""Of pooled effects, as shares of their prior's: those tried before any fit."""
_WORTH_SPARSE = 40
"""Columns of a design."""


class Arguments:
    """The user's arguments as numbers."""

    def __init__(
        self, response: Response, hierarchy: Hierarchy, graphs: Mapping[str, Graph] | None = None
    ) -> None:
        self.response, graphs = response, graphs or response.law.values
        self._names, self._tape = list(graphs), hierarchy.of_theta(list(graphs.values()))

    def at(self, thetas: Array) -> dict[str, Array]:
        """Each has a row for each θ, then an axis of entries, and the cutpoints one more."""
        found, shape = {}, self.response.block.shape
        for name, values in zip(
            self._names, self._tape.batched(thetas.shape[:1], theta=thetas), strict=True
        ):
            last = values.shape[-1:] if name == "cutpoints" else ()
            padding = (1,) * (len(shape) + len(last) + 1 - values.ndim)
            whole = np.broadcast_to(
                values.reshape(len(thetas), *padding, *values.shape[1:]),
                (len(thetas), *shape, *last),
            )
            found[name] = whole.reshape(len(thetas), -1, *last).astype(float)
        return found


class Surroundings:
    """The user's model about one θ, for one response."""

    def __init__(
        self, arguments: Arguments, hierarchy: Hierarchy, theta: Array, densities: dict[Any, Tape]
    ) -> None:
        """`densities` keeps the tapes that are made, for the next."""
        likelihood, self.response = hierarchy.likelihood, arguments.response
        self.theta, self._densities = theta, densities
        self.kept = np.ones(self.response.y.size, bool)
        """The entries that count."""
        self.free = np.flatnonzero(
            ~(likelihood.is_discrete | _are_variances(arguments, hierarchy, theta))
        )
        self.is_latent = hierarchy.is_latent[self.free]
        others = np.ones((1, likelihood.layout.n_rows), bool)
        others[:, likelihood.layout.row_span(self.response.block)] = False
        loss, at = likelihood.loss(priors=True), (theta[None], likelihood.observed[None], others)
        self.slope = loss.value_and_score(*at)[1][0, self.free]
        curvature = np.nan_to_num(loss.hessian(*at)[0][np.ix_(self.free, self.free)])
        is_convex = np.diag(curvature) > 0
        self.curvature = curvature * np.outer(is_convex, is_convex)
        self._steps = 1e-6 * (np.abs(theta[self.free]) + 1e-2)
        self._differences = ForwardDifferences(np.eye(theta.size)[self.free], self._steps)
        self.values = arguments.at(self._differences.points(theta))
        self._linear: dict[Any, dict[str, tuple[Array, Array, Any]]] = {}

    def linear(self, plan: Plan) -> dict[str, tuple[Array, Array, Any]]:
        """For each inherited slot: its link's value, the entries of θ that move it, and how."""
        if plan.family not in self._linear:
            self._linear[plan.family] = found = {}
            for key, formula in plan.inherited.items():
                links = plan.slots[key].linked(formula).value(self.values)
                slopes = np.nan_to_num(self._differences.slopes(links).T, posinf=0, neginf=0)
                moves = np.flatnonzero(
                    np.abs(slopes * self._steps).max(axis=0) > 1e-13 * (1 + np.abs(links[0]).max())
                )
                found[key] = links[0].clip(-1e300, 1e300), moves, _compact(slopes[:, moves])
        return self._linear[plan.family]

    def density(self, plan: Plan) -> Callable[[Array], Array]:
        """From links, whose last two axes are slots and entries, to each entry's log density."""
        key, response = (plan.family, plan.zeros, plan.has_memory), self.response
        keys = [*plan.slots, _PREVIOUS] if plan.has_memory else list(plan.slots)
        if key not in self._densities:
            links = pt.matrix("links", shape=(len(keys), response.y.size), dtype="float64")
            fixed = {
                k: v[0]
                for k, v in self.values.items()
                if k in ("trials", "lower", "upper", "least", "most")
            }
            scope = fixed | response.scope | {f"link {k}": links[j] for j, k in enumerate(keys)}
            slots = {k: slot.unlinked(named(f"link {k}")) for k, slot in plan.slots.items()}
            if plan.has_memory and response.series:
                scope["lag"] = plan.lagged(named("y")).value({"y": response.y})[
                    response.series[0].values
                ]
                slots = plan.given_the_past(slots, named("lag") - named(f"link {_PREVIOUS}"))
            rv = plan.declaration(slots).value(scope)
            (rows,), _ = prepare([pm.logp(rv, response.y.astype(rv.dtype))], links)
            self._densities[key] = lower([rows], {links: np.zeros(links.type.shape)})
        tape = self._densities[key]
        return lambda links: np.where(self.kept, nan_to_impossible(tape(links=links)[0]), 0)


def _are_variances(arguments: Arguments, hierarchy: Hierarchy, theta: Array) -> Array:
    """Those of the latent levels. They stay at the last check's fit, since a joint mode would wreck them."""
    found, likelihood = np.zeros(theta.size, bool), hierarchy.likelihood
    start = np.where(hierarchy.is_latent, 0, theta)
    for parameter in likelihood.parameters if hierarchy.latents else ():
        if parameter.is_transformed and parameter.name not in hierarchy.latents:
            moved = start + 0.1 * np.isin(np.arange(theta.size), parameter.indices)
            values = arguments.at(np.array([start, moved])).values()
            found[parameter.indices] = all(np.array_equal(a, b, equal_nan=True) for a, b in values)
    return found


def _compact(design: Array) -> Any:
    is_sparse = design.shape[1] > _WORTH_SPARSE and np.count_nonzero(design) < design.size / 10
    return sparse.csr_array(design) if is_sparse else design


def _product(left: Any, weights: Array, right: Any) -> Array:
    found = left.T @ (
        right.multiply(weights[:, None]) if sparse.issparse(right) else weights[:, None] * right
    )
    return found.toarray() if sparse.issparse(found) else found


def design_of(response: Response, term: Term) -> Any:
    """Its coefficients have independent priors on these columns."""
    size = response.y.size
    column = (
        np.ones(size)
        if term.column is None
        else response.observed_part(term.column.value(response.scope))
    )
    if term.factor is None:
        return column.reshape(size, -1)
    codes, count = term.factor.values, len(term.factor.levels)
    if term.is_pooled:
        return sparse.csr_array((column, (np.arange(size), codes)), (size, count))
    return column[:, None] * linalg.helmert(count).T[codes]


@dataclass(frozen=True, eq=False)
class _Part:
    slot: int
    places: Array
    design: Any


class _PlanCurvature(FactoredCurvature):
    """The Hessian of one plan's loss, as a batch of one."""

    def __init__(self, fit: PlanFit) -> None:
        self._fit = fit

    def solve(self, items: Array, points: Array, gradients: Array) -> Array:
        self._fit.factor_hessian(points[0])
        return self._fit.solve(gradients.T).T

    def half_log_det(self) -> Array:
        return np.array([self._fit.half_log_det()])


class PlanFit:
    """A plan at its mode. Its parameters are moves of θ, then new slots' values, then terms' coefficients."""

    def __init__(
        self,
        around: Surroundings,
        plan: Plan,
        like: PlanFit | None = None,
        guess: Mapping[Term, float] | None = None,
    ) -> None:
        """It starts from the fit that it is `like`. `guess` has standard deviations of pooled terms."""
        self.around, self.plan, self._density = around, plan, around.density(plan)
        response, linear, size = plan.response, around.linear(plan), around.free.size
        self._offsets = np.zeros((len(plan.slots) + plan.has_memory, response.y.size))
        self._parts: list[_Part] = []
        self.places: dict[Any, Array] = {}
        """Of each new slot's value, and of each term's coefficients."""
        self.spreads: dict[Any, float] = {}
        for k, (key, slot) in enumerate(plan.slots.items()):
            own: list[tuple[Any, Any]] = [
                (t, design_of(response, t)) for t in plan.terms if t.slot == key
            ]
            if key in linear:
                self._offsets[k], moves, design = linear[key]
                self._parts.append(_Part(k, moves, design))
            else:
                self._offsets[k], self.spreads[slot] = slot.prior
                own.insert(0, (slot, np.ones((response.y.size, 1))))
            for owner, design in own:
                self.places[owner], size = (
                    np.arange(size, size + design.shape[1]),
                    size + design.shape[1],
                )
                self._parts.append(_Part(k, self.places[owner], design))
        self.spreads |= {term: plan.spread_of(term) for term in plan.terms}
        self._pooled = [term for term in plan.terms if term.is_pooled]
        for term in self._pooled:
            is_known = (
                like is not None
                and term in like.spreads
                and like.plan.has_a_new_link == plan.has_a_new_link
            )
            self.spreads[term] = (
                like.spreads[term]
                if like and is_known
                else (guess or {}).get(term, 0.3 * self.spreads[term])
            )
        if plan.has_memory and response.series:
            previous, last = response.series[0].values, len(plan.slots)
            self._offsets[last] = self._offsets[0, previous]
            self._parts += [
                _Part(last, p.places, p.design[previous]) for p in self._parts if p.slot == 0
            ]
        self._widths = np.array(
            [
                plan.unit(MEAN) / 10 if key in (MEAN, _PREVIOUS) else 1.0
                for key in [*plan.slots, _PREVIOUS]
            ]
        )[: len(self._offsets)]
        self._pull = np.zeros(self._offsets.shape)
        self._root, self._scales = np.eye(size), np.ones(size)
        self.point = self._start(size, like)
        self.evidence = self._settle()

    def _start(self, size: int, like: PlanFit | None) -> Array:
        plain, plan = np.zeros(size), self.plan
        if plan.family.name == "SkewNormal" and (slot := plan.slots[SHAPE_SLOT]) in self.places:
            # With no skew its score is zero, so it would never leave.
            gaps = plan.response.y - self._offsets[0]
            plain[self.places[slot]] = 2 * np.sign(np.mean((gaps - gaps.mean()) ** 3))
        if like is None:
            return plain
        warm = plain.copy()
        warm[: self.around.free.size] = (
            like.move + (like.around.theta - self.around.theta)[self.around.free]
        )
        for owner in self.places.keys() & like.places.keys():
            warm[self.places[owner]] = like.point[like.places[owner]]
        return max((plain, warm), key=self._objective)

    @property
    def move(self) -> Array:
        return self.point[: self.around.free.size]

    @property
    def theta(self) -> Array:
        theta = self.around.theta.copy()
        theta[self.around.free] += self.move
        return theta

    def _links(self, point: Array) -> Array:
        links = self._offsets.copy()
        for part in self._parts:
            links[part.slot] += part.design @ point[part.places]
        return links

    def _prior(self, point: Array) -> tuple[float, Array, Array]:
        """Its log density and gradient, and the precision of each new parameter."""
        around, precision = self.around, np.zeros(point.size)
        for owner, places in self.places.items():
            precision[places] = self.spreads[owner] ** -2
        move, slope = point[: around.free.size], -precision * point
        slope[: move.size] = -around.slope - around.curvature @ move
        return (slope @ point - around.slope @ move) / 2, slope, precision

    def _objective(self, point: Array) -> float:
        links = self._links(point)
        return float(
            self._density(links).sum() + np.sum(self._pull * links) + self._prior(point)[0]
        )

    def _differentiate(self) -> None:
        """Each entry's scores and curvatures in the links, by differences."""
        slopes, hessian = slopes_and_hessian(
            self._density, self._links(self.point), np.diag(self._widths)[..., None], _STEP
        )
        self.scores = np.nan_to_num(slopes / self._widths[:, None], posinf=0, neginf=0)
        curvatures = -hessian / np.outer(self._widths, self._widths)[..., None]
        self.weights = np.nan_to_num(curvatures, posinf=0, neginf=0)

    def loss_and_gradient(self, items: Array, points: Array) -> tuple[Array, Array]:
        """Move to the one point given, and return minus the log posterior and its gradient there."""
        (self.point,) = points.copy()
        self._differentiate()
        slope = self._prior(self.point)[1]
        for part in self._parts:
            slope[part.places] += part.design.T @ (self.scores[part.slot] + self._pull[part.slot])
        return -np.array([self._objective(self.point)]), -slope[None]

    def factor_hessian(self, point: Array) -> None:
        """Move to `point`, and factor the loss's Hessian there for `solve` and `half_log_det`."""
        self._move_to(point)
        hessian, size = np.diag(self._prior(self.point)[2]), self.around.free.size
        hessian[:size, :size] += self.around.curvature
        for k, a in enumerate(self._parts):
            for b in self._parts[k:]:
                block = _product(a.design, self.weights[a.slot, b.slot], b.design)
                hessian[np.ix_(a.places, b.places)] += block
                if b is not a:
                    hessian[np.ix_(b.places, a.places)] += block.T
        scaled, self._scales = unit_diagonal(hessian)
        for damping in (1e-10, *np.geomspace(1e-3, 1e4, 8)):  # Far from the mode, or along a ridge.
            with suppress(linalg.LinAlgError):
                self._root = linalg.cholesky(
                    scaled + damping * np.eye(len(scaled)), check_finite=False
                )
                break
        else:
            raise FloatingPointError

    def solve(self, columns: Array) -> Array:
        scales = self._scales[:, None]
        return linalg.cho_solve((self._root, False), columns / scales, check_finite=False) / scales

    def half_log_det(self) -> float:
        """Return ½ log det of the Hessian that was last factored."""
        return float(np.log(np.diag(self._root) * self._scales).sum())

    def _move_to(self, point: Array) -> None:
        if not np.array_equal(point, self.point):
            self.point = point.copy()
            self._differentiate()

    def _integrate(self) -> Minimum:
        """Move to the mode, and return Laplace's approximation there."""
        minimum = laplace(
            self.loss_and_gradient,
            self.point[None],
            _PlanCurvature(self),
            tolerance=_SETTLED,
            max_steps=_MOST_STEPS,
        )
        self._move_to(minimum.points[0])
        return minimum

    def _settle(self) -> float:
        """Fits, and in turn the spreads of pooled terms (Schall 1991). Returns the log evidence."""
        has_effects = bool(self._pooled or self.around.is_latent.any())
        self.freedom: dict[Term, float] = {}
        for turn in range(_MOST_ROUNDS if has_effects else 1):
            minimum = self._integrate()
            if minimum.status[0] == Status.NOT_FINITE:
                return -np.inf
            tilt = np.sum(self._pull * self._links(self.point))
            if not has_effects or turn == _MOST_ROUNDS - 1:
                break
            covariance, before = self.solve(np.eye(self.point.size)), dict(self.spreads)
            for term in self._pooled:
                places = self.places[term]
                self.freedom[term] = max(
                    places.size - covariance[places, places].sum() / before[term] ** 2, 1e-3
                )
                found = np.sqrt(
                    (self.point[places] @ self.point[places] + 1e-3 * before[term] ** 2)
                    / self.freedom[term]
                )
                self.spreads[term] = float(np.clip(found, before[term] / 3, before[term] * 3))
            self._allow_for_leverage(covariance)
            if turn and all(abs(np.log(self.spreads[t] / before[t])) < 0.05 for t in self._pooled):
                self.spreads = before
                break
        if minimum.status[0] == Status.OUT_OF_STEPS and minimum.decrements[0] > _NEAR_MISS:
            return -np.inf  # A fit that did not converge has no score. One may stall at a kink.
        total = -minimum.values[0] - tilt
        total -= sum(
            places.size * np.log(self.spreads[owner]) for owner, places in self.places.items()
        )
        for (
            term
        ) in self._pooled:  # Its spread's half-normal prior, over a width that the groups give.
            share = self.spreads[term] / self.plan.spread_of(term)
            total += np.log(2 * share * min(1, (2 * self.freedom[term]) ** -0.5)) - share**2 / 2
        return float(total) if np.isfinite(total) else -np.inf

    def _allow_for_leverage(self, covariance: Array) -> None:
        """Effects take up part of each residual, and a joint mode would take the scale to be that small."""
        slots = self.plan.slots
        if SCALE not in slots or self.plan.response.block.is_discrete:
            return
        parts, variances = (
            [part for part in self._parts if part.slot == 0],
            np.zeros(self._pull.shape[1]),
        )
        for a, b in product(parts, repeat=2):
            left = a.design @ covariance[np.ix_(a.places, b.places)]
            variances += np.ravel(
                (b.design.multiply(left) if sparse.issparse(b.design) else b.design * left).sum(
                    axis=1
                )
            )
        self._pull[list(slots).index(SCALE)] = (variances * self.weights[0, 0]).clip(0, 1) / slots[
            SCALE
        ].power

    def promise_of(self, terms: Sequence[Term]) -> tuple[float, dict[Term, float]]:
        """The gain from these further terms that their scores foretell, and any pooled one's spread."""
        plan, gain, guess = self.plan, 0.0, {}
        new = [
            term
            for term in terms
            if all((term.slot, term.stem) != (t.slot, t.stem) for t in plan.terms)
        ]
        for group in filter(
            None, ([t for t in new if not t.is_pooled], *([t] for t in new if t.is_pooled))
        ):
            parts = [
                (list(plan.slots).index(t.slot), design_of(plan.response, t) * plan.spread_of(t))
                for t in group
            ]
            slope = np.concatenate([design.T @ self.scores[k] for k, design in parts])
            own = np.block(
                [[_product(a, self.weights[j, k], b) for k, b in parts] for j, a in parts]
            )
            shared = np.zeros((self.point.size, slope.size))
            for part in self._parts:
                shared[part.places] += np.hstack(
                    [_product(part.design, self.weights[part.slot, k], b) for k, b in parts]
                )
            sizes, axes = np.linalg.eigh(own - shared.T @ self.solve(shared))
            shares = _SPREADS[:, None] if group[0].is_pooled else np.ones((1, 1))
            widened = 1 + np.abs(sizes) * shares**2
            gains = np.sum((axes.T @ slope * shares) ** 2 / widened - np.log(widened), axis=1) / 2
            gain, guess[group[0]] = (
                gain + gains.max(),
                shares[gains.argmax(), 0] * plan.spread_of(group[0]),
            )
        return float(np.nan_to_num(gain)), guess
