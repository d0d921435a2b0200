"""Fits an expansion of one response without building it, and estimates its log evidence.

The unknowns ψ are the free entries of θ, followed by the new coefficients β. Row i has the predictors
ηᵢ(θ) + Xᵢβ. With W the rows' negative second derivatives and P the priors' precision, the Hessian is taken
as H = [J X]ᵀ W [J X] + P, and Laplace's formula gives

    log evidence ≈ log p(y, ψ̂) − ½ log det H + a constant.

Where there are group effects, a joint mode would overfit them and shrink the residual scale. So each row's
log density is averaged over its effects' posterior variance vᵢ, as in Gaussian variational approximation
(Ormerod and Wand, 2012, *JCGS* 21), and the spread of new effects is set by MacKay's fixed point.
These figures only rank: a step that is taken gets its gain from the model that is built.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from acss_ppl.base.arrays import Array
from acss_ppl.base.matrices import positive_inverse, unit_diagonal
from acss_ppl.engine.optimize import DenseHessian, newton
from acss_ppl.expansion.coefficients import Coefficients, coefficients_of
from acss_ppl.expansion.distribution import CORRELATION
from acss_ppl.expansion.series import Series
from acss_ppl.expansion.specification import Specification, new, specify
from acss_ppl.mending.linearization import Linearization
from acss_ppl.mending.predictors import (
    Block,
    OwnPredictors,
    Slot,
    Values,
    blocks_of,
    size_of,
    weighted_product,
)
from acss_ppl.mending.rows import PREVIOUS_MEAN, RowFunctions, derivatives
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import AUTOREGRESSION, ZEROS
from acss_ppl.model.families import MEAN, SHAPE

MAX_SLOTS = 18
"""Second differences in more would cost hundreds of densities a row."""
OCCAM_FACTOR_OF_A_SPREAD = -1.5
"""In log evidence: about what the prior on new group effects' standard deviation costs."""
_STEP = 3e-4
_STEP_ACROSS_A_KINK = 0.3
"""Both are in units of a predictor's standard error from one row."""
_TOLERANCE = 2e-3
_NEAR_MISS = 0.3
"""A search that stalls with a smaller squared decrement has met only the error of its derivatives."""
_MAX_STEPS = 60
_MAX_ROUNDS = 5
_SETTLED = 0.15
"""A change in log evidence between rounds that is not worth another."""
_NODES = np.array([0.0, -np.sqrt(3), np.sqrt(3)])
_WEIGHTS = np.array([4, 1, 1]) / 6
"""Gauss and Hermite's rule of three points."""


class Expanded:
    """One expansion of a response, as numbers.

    Attributes
    ----------
    places
        By the name of each new parameter, its place in β.
    """

    def __init__(self, own: OwnPredictors, expansion: Expansion, rows: RowFunctions) -> None:
        self.own = own
        self.expansion = expansion
        self.rows = rows
        self.specification = rows.specification
        self.coefficients = coefficients_of(self.specification, expansion.terms)
        sizes = [size_of(each, own.response) for each in self.coefficients]
        ends = np.cumsum([0, *sizes])
        self.size = int(ends[-1])
        self.places = {
            c.name: slice(a, b) for c, a, b in zip(self.coefficients, ends, ends[1:], strict=False)
        }
        self._own_positions = [rows.slots.index(slot) for slot in own.slots]

    def blocks_for(
        self, coefficients: Coefficients, first: int, values: Values | None = None
    ) -> list[Block]:
        """Return the blocks of any coefficients that this specification can have."""
        width = self.specification.predictor_widths[coefficients.predictor]
        return blocks_of(coefficients, self.own, width, first, values)

    def blocks_at(self, values: Values | None) -> list[Block]:
        """Return X, with the variables at these values, or else at their own."""
        return [
            block
            for each in self.coefficients
            for block in self.blocks_for(each, self.places[each.name].start, values)
        ]

    @cached_property
    def blocks(self) -> list[Block]:
        return self.blocks_at(None)

    def predictors(self, of_the_user: Array, beta: Array, blocks: Sequence[Block]) -> Array:
        """Return η + Xβ in every slot. Any leading axes of the first two arguments are a batch."""
        slots = self.rows.slots
        predictors = np.zeros((*of_the_user.shape[:-1], len(slots)))
        predictors[..., self._own_positions] = of_the_user
        for block in blocks:
            predictors[..., slots.index(block.slot)] += (block.matrix @ beta[..., block.places].T).T
        return predictors

    def data_at(self, theta: Array) -> tuple[dict[str, Array], Array | None]:
        """Return the rows' data, and the row before each if the errors are autoregressive."""
        own = self.own
        data = own.fixed(theta) | {"y": own.y}
        if not self.rows.is_autoregressive:
            return data, None
        if CORRELATION in own.response.links:
            previous, gaps = data["previous"].astype(int), data["gap"]
        else:
            term = next(term for term in self.expansion.terms if term.function == AUTOREGRESSION)
            previous, gaps = Series.of(term, own.response).predecessors(own.response.design.values)
        previous = np.where(previous < 0, np.arange(own.n_rows), previous)
        return data | {"gap": gaps, "previous y": own.y[previous]}, previous

    def log_densities(self, theta: Array, beta: Array) -> Array:
        """Return each row's log density at these parameters."""
        data, previous = self.data_at(theta)
        predictors = self.predictors(self.own(theta), beta, self.blocks)
        return self.rows.log_density(_with_the_previous_mean(predictors, self.rows, previous), data)


def _with_the_previous_mean(predictors: Array, rows: RowFunctions, previous: Array | None) -> Array:
    if previous is not None:
        means = predictors[previous, rows.slots.index((MEAN, 0))]
        predictors[:, rows.slots.index((PREVIOUS_MEAN, 0))] = means
    return predictors


class Expansions:
    """Makes the `Expanded` of one response, and keeps the tapes that they share."""

    def __init__(self, own: OwnPredictors) -> None:
        self.own = own
        self._rows: dict[object, RowFunctions] = {}
        self._expanded: dict[Expansion, Expanded] = {}

    def __call__(self, expansion: Expansion) -> Expanded:
        """Raise `ValueError` if the response cannot have the expansion."""
        if expansion not in self._expanded:
            wanted = specify(self.own.response, expansion.family, expansion.link, expansion.terms)
            if wanted.key not in self._rows:
                self._rows[wanted.key] = RowFunctions(wanted)
            self._expanded[expansion] = Expanded(self.own, expansion, self._rows[wanted.key])
        return self._expanded[expansion]


@dataclass(eq=False)
class ApproximateFit:
    """The mode of one expansion. Use `fit` to make one."""

    expanded: Expanded
    linearization: Linearization
    psi: Array
    spreads: dict[str, float]
    """By name, the standard deviation of each set of new group effects."""
    kept: Array
    """Marks the rows that count."""
    variances: Array | None = None
    """v: each row's, from its group effects."""
    log_evidence: float = -np.inf
    covariance: Array = field(default_factory=lambda: np.zeros((0, 0)))
    _bases: dict[Slot, Array] = field(default_factory=dict)

    @property
    def n_free(self) -> int:
        return self.linearization.free.size

    @property
    def theta(self) -> Array:
        return self.linearization.whole(self.psi[: self.n_free])

    @property
    def beta(self) -> Array:
        return self.psi[self.n_free :]

    @cached_property
    def _data(self) -> tuple[dict[str, Array], Array | None]:
        return self.expanded.data_at(self.linearization.theta)

    @cached_property
    def _new_blocks(self) -> list[Block]:
        """X, with the dense blocks of each slot as one."""
        blocks = [Block(b.slot, b.matrix, self.n_free + b.places) for b in self.expanded.blocks]
        merged = [block for block in blocks if sparse.issparse(block.matrix)]
        for slot in dict.fromkeys(block.slot for block in blocks):
            if dense := [b for b in blocks if b.slot == slot and not sparse.issparse(b.matrix)]:
                matrix: Array = np.hstack([block.matrix for block in dense])
                merged.append(Block(slot, matrix, np.concatenate([b.places for b in dense])))
        return merged

    def with_autoregression(self, blocks: Sequence[Block]) -> list[Block]:
        """Return the blocks, and for autoregressive errors also the mean's for the row before."""
        previous = self._data[1]
        if previous is None:
            return list(blocks)
        of_the_mean = (block for block in blocks if block.slot == (MEAN, 0))
        return [
            *blocks,
            *(Block((PREVIOUS_MEAN, 0), b.matrix[previous], b.places) for b in of_the_mean),
        ]

    def blocks_at(self, psi: Array) -> list[Block]:
        """Return [J X]."""
        return self.with_autoregression(
            [*self.linearization.blocks(psi[: self.n_free]), *self._new_blocks]
        )

    def predictors_at(self, psi: Array) -> Array:
        expanded = self.expanded
        of_the_user = expanded.own(self.linearization.whole(psi[: self.n_free]))
        predictors = expanded.predictors(of_the_user, psi[self.n_free :], expanded.blocks)
        return _with_the_previous_mean(predictors, expanded.rows, self._data[1])

    def log_densities(self, predictors: Array) -> Array:
        """Return each row's, averaged over its group effects; zero for a row that does not count."""
        rows, (data, _) = self.expanded.rows, self._data
        if self.variances is None:
            return np.where(self.kept, rows.log_density(predictors, data), 0.0)
        nodes = np.repeat(predictors[None], _NODES.size, axis=0)
        moves = np.multiply.outer(_NODES, np.sqrt(self.variances))
        nodes[..., rows.slots.index((MEAN, 0))] += moves.reshape(
            -1, *[1] * (predictors.ndim - 2), len(self.kept)
        )
        return np.where(self.kept, np.tensordot(_WEIGHTS, rows.log_density(nodes, data), 1), 0.0)

    @cached_property
    def _steps(self) -> dict[Slot, float]:
        """The step of a finite difference in each slot."""
        specification, rows = self.expanded.specification, self.expanded.rows
        units = dict.fromkeys(rows.slots, 1.0)
        if (MEAN, 0) in units and specification.response.links.get(MEAN) not in (None, "softmax"):
            unit = specification.unit_of(MEAN)
            position = [rows.slots.index((MEAN, 0))]
            step = np.array([_STEP_ACROSS_A_KINK * unit if self._has_a_kink else _STEP * unit])
            second = derivatives(self.log_densities, self.predictors_at(self.psi), position, step)[
                2
            ]
            information = (
                np.mean(np.abs(second[np.isfinite(second)])) if np.isfinite(second).any() else 0
            )
            unit = min(unit, information**-0.5) if information > 0 else unit
            units |= {slot: unit for slot in units if slot[0] in (MEAN, PREVIOUS_MEAN)}
        of_the_mean = _STEP_ACROSS_A_KINK if self._has_a_kink else _STEP
        return {
            slot: unit * (of_the_mean if slot[0] == MEAN else _STEP) for slot, unit in units.items()
        }

    @property
    def _has_a_kink(self) -> bool:
        return self.expanded.specification.family.name == "Laplace"

    def derivatives_at(self, psi: Array, slots: Sequence[Slot]) -> RowDerivatives:
        positions = [self.expanded.rows.slots.index(slot) for slot in slots]
        steps = np.array([self._steps[slot] for slot in slots])
        values, slopes, second = derivatives(
            self.log_densities, self.predictors_at(psi), positions, steps
        )
        return RowDerivatives(list(slots), values, slopes, -second)

    def prior_of_beta(self) -> tuple[Array, Array]:
        """Return the prior mean and standard deviation of each new coefficient."""
        means, sds = np.zeros((2, self.expanded.size))
        for each in self.expanded.coefficients:
            means[self.expanded.places[each.name]] = each.prior_mean
            sds[self.expanded.places[each.name]] = self.spreads.get(each.name, each.prior_sd)
        return means, sds

    @cached_property
    def at_the_mode(self) -> tuple[RowDerivatives, list[Block]]:
        """The rows' derivatives in every slot, and [J X]."""
        return self.derivatives_at(self.psi, self.expanded.rows.slots), self.blocks_at(self.psi)

    def basis_of(self, slot: Slot) -> Array:
        """Return orthonormal columns that span those of a slot's top-level coefficients."""
        if slot not in self._bases:
            # The mean of ordinal data moves all the thresholds alike.
            linked_role = self.expanded.own.response.linked_role
            same = (slot, (linked_role, 0)) if slot[0] == MEAN != linked_role else (slot,)
            latent = range(self.linearization.top.size, self.n_free)
            blocks = (
                b for b in self.at_the_mode[1] if b.slot in same and b.places[0] not in latent
            )
            dense = [block.matrix for block in blocks if not sparse.issparse(block.matrix)]
            columns = np.column_stack([np.zeros((len(self.kept), 0)), *dense])
            unit_columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
            self._bases[slot] = linalg.orth(unit_columns, 1e-7) if dense else columns
        return self._bases[slot]


@dataclass(frozen=True, eq=False)
class RowDerivatives:
    """Each row's log density, with its slopes and negative second derivatives in some slots."""

    slots: list[Slot]
    values: Array
    slopes: Array
    weights: Array

    def score(self, blocks: Sequence[Block], size: int) -> Array:
        """Return the gradient of the log-likelihood in the blocks' coefficients."""
        score = np.zeros(size)
        for block in blocks:
            score[block.places] += block.matrix.T @ self.slopes[self.slots.index(block.slot)]
        return score

    def information(
        self, first: Sequence[Block], second: Sequence[Block], shape: tuple[int, int]
    ) -> Array:
        """Return firstᵀ W second."""
        information = np.zeros(shape)
        for i, one in enumerate(first):
            for j, other in enumerate(second[: i + 1] if first is second else second):
                weights = self.weights[self.slots.index(one.slot), self.slots.index(other.slot)]
                product = weighted_product(one.matrix, weights, other.matrix)
                information[np.ix_(one.places, other.places)] += product
                if first is second and j < i:
                    information[np.ix_(other.places, one.places)] += product.T
        return information


def fit(
    expanded: Expanded,
    linearization: Linearization,
    near: ApproximateFit | None = None,
    starts: Mapping[str, Array] | None = None,
    kept: Array | None = None,
) -> ApproximateFit | None:
    """Return an expansion's fit, or None if it does not converge.

    The search starts `near` another fit, and from `starts` for any new parameters that are named there.
    """
    if len(expanded.rows.slots) > MAX_SLOTS:
        return None
    kept = np.ones(expanded.own.n_rows, bool) if kept is None else kept
    fitted = _start(expanded, linearization, near, starts or {}, kept)
    with np.errstate(all="ignore"):
        if fitted.variances is None and linearization.latent.size:
            # Without them, heavy tails let each group's effect fit one row, and the scale collapses.
            _Search(fitted).set_the_variances()
        for _ in range(_MAX_ROUNDS):
            last = fitted.log_evidence
            search = _Search(fitted)
            if not search.run():
                return None
            if not search.has_effects or abs(fitted.log_evidence - last) < _SETTLED:
                break
            search.update_the_spreads()
            search.set_the_variances()
    return fitted if np.isfinite(fitted.log_evidence) else None


def _start(
    expanded: Expanded,
    linearization: Linearization,
    near: ApproximateFit | None,
    starts: Mapping[str, Array],
    kept: Array,
) -> ApproximateFit:
    theta = linearization.theta if near is None else near.theta
    known = (
        {}
        if near is None
        else {
            (c.name, c.predictor): near.beta[near.expanded.places[c.name]]
            for c in near.expanded.coefficients
        }
    )
    beta = np.zeros(expanded.size)
    spreads = {}
    for each in expanded.coefficients:
        place = expanded.places[each.name]
        values = starts.get(each.name, known.get((each.name, each.predictor)))
        has_values = values is not None and np.size(values) == place.stop - place.start
        beta[place] = values if has_values else _first_guess(each, expanded.specification, near)
        if each.group:
            guess = max(float(np.sqrt(np.mean(beta[place] ** 2))), 0.1 * each.prior_sd)
            spreads[each.name] = guess if near is None else near.spreads.get(each.name, guess)
    psi = np.concatenate([theta[linearization.free], beta])
    is_autoregressive = expanded.rows.is_autoregressive
    has_same_rows = near is not None and near.expanded.rows.is_autoregressive == is_autoregressive
    variances = near.variances if near is not None and has_same_rows else None
    return ApproximateFit(expanded, linearization, psi, spreads, kept, variances)


def _first_guess(
    each: Coefficients, specification: Specification, near: ApproximateFit | None
) -> float:
    if each.predictor == new(ZEROS):
        return 1.0
    if (
        each.predictor == new(SHAPE)
        and specification.family.name == "SkewNormal"
        and near is not None
    ):
        # With the mean held, the score for a skew is zero at zero.
        at_the_mode = near.at_the_mode[0]
        residuals = (
            near.expanded.own.y
            - near.predictors_at(near.psi)[:, at_the_mode.slots.index((MEAN, 0))]
        )
        return 2.0 * float(np.sign(np.sum((residuals - residuals.mean()) ** 3)))
    return each.prior_mean


class _Search:
    """One round of Newton's method, with the variances and the spreads of group effects held."""

    def __init__(self, fitted: ApproximateFit) -> None:
        self._fit = fitted
        self._means, self._sds = fitted.prior_of_beta()
        self._last: tuple[bytes, RowDerivatives, list[Block]] | None = None
        expanded = fitted.expanded
        pooled = [
            np.arange(expanded.size)[expanded.places[name]] + fitted.n_free
            for name in fitted.spreads
        ]
        latent = np.arange(fitted.linearization.top.size, fitted.n_free)
        self._effects = np.concatenate([latent, *pooled])
        self.has_effects = self._effects.size > 0
        self._hessian = np.zeros((0, 0))

    def _derivatives(self, psi: Array) -> tuple[RowDerivatives, list[Block]]:
        if self._last is None or self._last[0] != psi.tobytes():
            blocks = self._fit.blocks_at(psi)
            slots = list(
                dict.fromkeys([self._fit.expanded.rows.slots[0], *(b.slot for b in blocks)])
            )
            slots += [(MEAN, 0)] if (MEAN, 0) not in slots and self.has_effects else []
            self._last = psi.tobytes(), self._fit.derivatives_at(psi, slots), blocks
        return self._last[1:]

    def _evaluate(self, items: Array, points: Array) -> tuple[Array, Array]:
        (psi,) = points
        n_free = self._fit.n_free
        rows, blocks = self._derivatives(psi)
        log_prior, prior_score = self._fit.linearization.log_prior(psi[:n_free])
        z = (psi[n_free:] - self._means) / self._sds
        value = rows.values.sum() + log_prior - z @ z / 2 - np.log(self._sds).sum()
        score = rows.score(blocks, psi.size) + np.concatenate([prior_score, -z / self._sds])
        is_finite = np.isfinite(value) and np.isfinite(score).all()
        return np.array([-value if is_finite else np.inf]), -score[None]

    def _hessians(self, items: Array, points: Array) -> Array:
        (psi,) = points
        n_free = self._fit.n_free
        rows, blocks = self._derivatives(psi)
        hessian = rows.information(blocks, blocks, (psi.size, psi.size))
        hessian[:n_free, :n_free] += self._fit.linearization.prior_precision
        hessian[np.diag_indices(psi.size)] += np.concatenate([np.zeros(n_free), self._sds**-2.0])
        self._hessian = hessian
        return hessian[None]

    def run(self) -> bool:
        """Move the fit to the mode, and return whether that was reached."""
        fitted = self._fit
        if not fitted.psi.size:
            fitted.log_evidence = -float(self._evaluate(np.zeros(1), fitted.psi[None])[0][0])
            return True
        curvature = DenseHessian(self._hessians, (1, fitted.psi.size))
        minimum = newton(
            self._evaluate, fitted.psi[None], curvature, tolerance=_TOLERANCE, max_steps=_MAX_STEPS
        )
        if not minimum.decrements[0] < _NEAR_MISS:
            return False
        fitted.psi = minimum.points[0]
        fitted.covariance = curvature.inverses[0]
        scaled, scales = unit_diagonal(fitted.covariance)
        log_det = np.linalg.slogdet(scaled)[1] + 2 * np.log(scales).sum()
        fitted.log_evidence = float(-minimum.values[0] + log_det / 2)
        fitted.log_evidence += OCCAM_FACTOR_OF_A_SPREAD * len(fitted.spreads)
        fitted.log_evidence -= fitted.expanded.specification.log_resolution
        if fitted.variances is not None:
            rows, _ = self._derivatives(fitted.psi)
            position = rows.slots.index((MEAN, 0))
            fitted.log_evidence += float(fitted.variances @ rows.weights[position, position]) / 2
        return True

    def update_the_spreads(self) -> None:
        """Set the spread of each set of new group effects by MacKay's fixed point."""
        fitted = self._fit
        expanded = fitted.expanded
        for name, spread in fitted.spreads.items():
            place = expanded.places[name]
            variances = np.diag(fitted.covariance)[fitted.n_free :][place]
            n_determined = max(variances.size - variances.sum() / spread**2, 0.1)
            estimate = np.sqrt(np.sum(fitted.beta[place] ** 2) / n_determined)
            fitted.spreads[name] = float(np.clip(estimate, spread / 4, 4 * spread))

    def set_the_variances(self) -> None:
        """Set each row's variance from its group effects, by the Hessian at the present point."""
        fitted, effects = self._fit, self._effects
        expanded = fitted.expanded
        if not self._hessian.size:
            self._hessians(np.zeros(1), fitted.psi[None])
        of_effects_alone = self._hessian[np.ix_(effects, effects)]
        if not np.isfinite(of_effects_alone).all():
            return
        covariance = np.zeros(self._hessian.shape)
        covariance[np.ix_(effects, effects)] = positive_inverse(of_effects_alone[None])[0]
        linked = (expanded.own.response.linked_role, 0)
        blocks = self._derivatives(fitted.psi)[1]
        of_effects = [
            b for b in blocks if b.slot in (linked, (MEAN, 0)) and np.isin(b.places, effects).all()
        ]
        is_a_number = not expanded.specification.predictor_widths[MEAN]
        if of_effects and is_a_number and not expanded.rows.is_autoregressive:
            of_rows = sum(
                (other.matrix * (one.matrix @ covariance[np.ix_(one.places, other.places)])).sum(
                    axis=1
                )
                for one in of_effects
                for other in of_effects
                if one.slot == other.slot
            )
            fitted.variances = np.maximum(np.asarray(of_rows), 0)
