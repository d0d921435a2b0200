"""Finds the mode and the log evidence of an `ApproximateFit`, in the notation of `approximation.py`.

Newton's method finds ψ̂. With group effects it runs in rounds, between which the standard deviations of new
effects and the rows' variances vᵢ are updated.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.matrices import positive_inverse, unit_diagonal
from acss_ppl.engine.optimize import DenseHessian, newton
from acss_ppl.expansion.coefficients import Coefficients
from acss_ppl.expansion.specification import Specification, new
from acss_ppl.mending.approximation import (
    ApproximateFit,
    RowDerivatives,
)
from acss_ppl.mending.linearization import Linearization
from acss_ppl.mending.numeric import NumericExpansion
from acss_ppl.mending.predictors import (
    Block,
)
from acss_ppl.model.design.terms import ZEROS
from acss_ppl.model.families import MEAN, SHAPE

_NEWTON_TOLERANCE = 2e-3
"""The tolerance on the Newton decrement at which a round has converged."""
_MAX_STALLED_DECREMENT = 0.3
"""A search that stalls with a smaller squared decrement has met only the error of its derivatives."""
_MAX_STEPS = 60
"""The most Newton steps in one round."""
_MAX_ROUNDS = 5
"""The most rounds, for a model with group effects."""
_EVIDENCE_TOLERANCE = 0.15
"""A change in log evidence between rounds that is not worth another."""
MAX_COORDINATES = 18
"""The most coordinates of a row's predictors. Second differences in more would cost hundreds of densities a
row.
"""
OCCAM_FACTOR_OF_A_SPREAD = -1.5
"""In log evidence: about what the prior on new group effects' standard deviation costs."""


def fit(
    numeric: NumericExpansion,
    linearization: Linearization,
    near: ApproximateFit | None = None,
    starts: Mapping[str, Array] | None = None,
    kept: Array | None = None,
) -> ApproximateFit | None:
    """Return an expansion's fit, or None if it does not converge or has too many coordinates.

    The search starts `near` another fit, and from `starts` for any new parameters that are named there.
    `kept` marks the rows that count, which by default are all.
    """
    if len(numeric.rows.coordinates) > MAX_COORDINATES:
        return None
    kept = np.ones(numeric.user_predictors.n_rows, bool) if kept is None else kept
    fitted = _start(numeric, linearization, near, starts or {}, kept)
    with np.errstate(all="ignore"):
        if fitted.variances is None and linearization.latent.size:
            # Without them, heavy tails let each group's effect fit one row, and the scale collapses.
            _NewtonRound(fitted).set_the_variances()
        for _ in range(_MAX_ROUNDS):
            last = fitted.log_evidence
            search = _NewtonRound(fitted)
            if not search.run():
                return None
            if not search.has_effects or abs(fitted.log_evidence - last) < _EVIDENCE_TOLERANCE:
                break
            search.update_the_spreads()
            search.set_the_variances()
    return fitted if np.isfinite(fitted.log_evidence) else None


def _start(
    numeric: NumericExpansion,
    linearization: Linearization,
    near: ApproximateFit | None,
    starts: Mapping[str, Array],
    kept: Array,
) -> ApproximateFit:
    """Return a fit at its starting point: from `starts`, or else from `near`, or else a first guess."""
    theta = linearization.theta
    known = {}
    known_spreads = {}
    variances = None
    if near is not None:
        theta = near.theta
        known_spreads = near.spreads
        for shared in near.numeric.coefficients:
            known[shared.name, shared.predictor] = near.beta[near.numeric.slices[shared.name]]
        if near.numeric.rows.is_autoregressive == numeric.rows.is_autoregressive:
            variances = near.variances
    beta = np.zeros(numeric.size)
    spreads = {}
    for coefficients in numeric.coefficients:
        name = coefficients.name
        span = numeric.slices[name]
        values = starts.get(name, known.get((name, coefficients.predictor)))
        if values is not None and np.size(values) == span.stop - span.start:
            beta[span] = values
        else:
            beta[span] = _first_guess(coefficients, numeric.specification, near)
        if coefficients.group:
            root_mean_square = float(np.sqrt(np.mean(beta[span] ** 2)))
            guess = max(root_mean_square, 0.1 * coefficients.prior_sd)
            spreads[name] = known_spreads.get(name, guess)
    psi = np.concatenate([theta[linearization.free], beta])
    return ApproximateFit(
        numeric, linearization, psi=psi, spreads=spreads, kept=kept, variances=variances
    )


def _first_guess(
    coefficients: Coefficients, specification: Specification, near: ApproximateFit | None
) -> float:
    """Return a new parameter's start on its link's scale. For most that is the prior's mean."""
    if coefficients.predictor == new(ZEROS):
        # On the logit scale of the chance of not being an extra zero: about 27% extra zeros.
        return 1.0
    is_a_skew = coefficients.predictor == new(SHAPE) and specification.family.name == "SkewNormal"
    if is_a_skew and near is not None:
        # With the mean held, the score for a skew is zero at zero.
        rows, _ = near.at_the_mode
        means = near.predictors_at(near.psi)[:, rows.coordinates.index((MEAN, 0))]
        residuals = near.numeric.user_predictors.y - means
        return 2.0 * float(np.sign(np.sum((residuals - residuals.mean()) ** 3)))
    return coefficients.prior_mean


class _NewtonRound:
    """One round of Newton's method, with the variances and the spreads of group effects held.

    Its public methods change the `ApproximateFit` in place. `update_the_spreads` needs the covariance that
    `run` sets. The priors are read on construction, so new spreads need a new round.
    """

    def __init__(self, fitted: ApproximateFit) -> None:
        self._fit = fitted
        self._means, self._sds = fitted.prior_of_beta()
        self._last: tuple[bytes, RowDerivatives, list[Block]] | None = None
        numeric = fitted.numeric
        pooled = [
            np.arange(numeric.size)[numeric.slices[name]] + fitted.n_free for name in fitted.spreads
        ]
        latent = np.arange(fitted.linearization.top.size, fitted.n_free)
        # The positions in ψ of all group effects: the user's latent values, and the new ones.
        self._effects = np.concatenate([latent, *pooled])
        self.has_effects = self._effects.size > 0
        self._hessian = np.zeros((0, 0))

    def _derivatives(self, psi: Array) -> tuple[RowDerivatives, list[Block]]:
        """Return the rows' derivatives and [J X] at ψ. Those of the last point are kept."""
        if self._last is None or self._last[0] != psi.tobytes():
            blocks = self._fit.blocks_at(psi)
            first = self._fit.numeric.rows.coordinates[0]
            coordinates = list(dict.fromkeys([first, *(block.coordinate for block in blocks)]))
            if self.has_effects and (MEAN, 0) not in coordinates:
                coordinates.append((MEAN, 0))
            self._last = psi.tobytes(), self._fit.derivatives_at(psi, coordinates), blocks
        return self._last[1:]

    def _evaluate(self, items: Array, points: Array) -> tuple[Array, Array]:
        """Return −log p(y, ψ) and its gradient, for the batch of one point that `newton` passes."""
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
        """Return H, of shape (1, size of ψ, size of ψ), for that batch, and keep it."""
        (psi,) = points
        n_free = self._fit.n_free
        rows, blocks = self._derivatives(psi)
        hessian = rows.information(blocks, blocks, (psi.size, psi.size))
        hessian[:n_free, :n_free] += self._fit.linearization.prior_precision
        hessian[np.diag_indices(psi.size)] += np.concatenate([np.zeros(n_free), self._sds**-2.0])
        self._hessian = hessian
        return hessian[None]

    def run(self) -> bool:
        """Move the fit to the mode, set its covariance and log evidence, and return whether it converged."""
        fitted = self._fit
        if not fitted.psi.size:
            fitted.log_evidence = -float(self._evaluate(np.zeros(1), fitted.psi[None])[0][0])
            return True
        curvature = DenseHessian(self._hessians, (1, fitted.psi.size))
        minimum = newton(
            self._evaluate,
            fitted.psi[None],
            curvature,
            tolerance=_NEWTON_TOLERANCE,
            max_steps=_MAX_STEPS,
        )
        if not minimum.decrements[0] < _MAX_STALLED_DECREMENT:
            return False
        fitted.psi = minimum.points[0]
        fitted.covariance = curvature.inverses[0]
        scaled, scales = unit_diagonal(fitted.covariance)
        log_det = np.linalg.slogdet(scaled)[1] + 2 * np.log(scales).sum()
        fitted.log_evidence = float(-minimum.values[0] + log_det / 2)
        fitted.log_evidence += OCCAM_FACTOR_OF_A_SPREAD * len(fitted.spreads)
        # It makes a model with new point masses comparable to a continuous one, and is otherwise zero.
        fitted.log_evidence -= fitted.numeric.specification.log_resolution
        if fitted.variances is not None:
            rows, _ = self._derivatives(fitted.psi)
            position = rows.coordinates.index((MEAN, 0))
            # Averaging over vᵢ took about ½ Σ vᵢWᵢ from the rows, which the determinant counts already.
            fitted.log_evidence += float(fitted.variances @ rows.weights[position, position]) / 2
        return True

    def update_the_spreads(self) -> None:
        """Set the spread σ of each set of q new group effects b by MacKay's fixed point.

        That is σ² = Σ bⱼ² / (q − Σ var(bⱼ) / σ²). One update changes σ by a factor of 4 at most.
        """
        fitted = self._fit
        numeric = fitted.numeric
        for name, spread in fitted.spreads.items():
            span = numeric.slices[name]
            variances = np.diag(fitted.covariance)[fitted.n_free :][span]
            n_determined = max(variances.size - variances.sum() / spread**2, 0.1)
            estimate = np.sqrt(np.sum(fitted.beta[span] ** 2) / n_determined)
            fitted.spreads[name] = float(np.clip(estimate, spread / 4, 4 * spread))

    def set_the_variances(self) -> None:
        """Set vᵢ = zᵢᵀ C zᵢ, the variance of each row's mean predictor from its group effects.

        Here zᵢ is row i of the effects' columns, and C is the inverse of their block of H at the present
        point. Nothing is set for a vector of means or for autoregressive errors.
        """
        fitted = self._fit
        effects = self._effects
        numeric = fitted.numeric
        if not self._hessian.size:
            self._hessians(np.zeros(1), fitted.psi[None])
        of_effects_alone = self._hessian[np.ix_(effects, effects)]
        if not np.isfinite(of_effects_alone).all():
            return
        covariance = np.zeros(self._hessian.shape)
        covariance[np.ix_(effects, effects)] = positive_inverse(of_effects_alone[None])[0]
        linked = (numeric.user_predictors.response.linked_role, 0)
        _, blocks = self._derivatives(fitted.psi)
        of_the_mean = [block for block in blocks if block.coordinate in (linked, (MEAN, 0))]
        of_effects = [block for block in of_the_mean if np.isin(block.indices, effects).all()]
        is_a_vector = bool(numeric.specification.predictor_widths[MEAN])
        if not of_effects or is_a_vector or numeric.rows.is_autoregressive:
            return
        variances = np.zeros(len(fitted.kept))
        for one in of_effects:
            for other in of_effects:
                if one.coordinate == other.coordinate:
                    between = covariance[np.ix_(one.indices, other.indices)]
                    variances = variances + (other.matrix * (one.matrix @ between)).sum(axis=1)
        fitted.variances = np.maximum(np.asarray(variances), 0)
