"""The factors of the conditional density in `fitted.py`, as tapes of one data set x, of shape (n,).

With the fit θ̂, the released gradient ĝ, the noise's whitener W and the rows J that move:

    log_likelihood   log f(x_J; θ̂)                        ()
    score            ∇L_J(θ̂; x)                           (d,)
    residual         r(x) = W (ĝ − ∇L_J(θ̂; x))            one entry for each row of W
    guide            log f(x_J; θ̂) − ½ ‖r(x)‖²            ()

The *guide* is the part of the log density that a kernel follows; the determinant and the indicator are
applied afterwards. All that depends only on the fit is computed once, when a tape is bound.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.estimators.fit import Fit
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.model.likelihood.rows import row_scores

_WORTH_FEATURES = 50
"""Beyond so many operations for each entry of x and of the score, a cheaper form is sought. A plain
regression takes under 20."""
_N_PROBES = 8
"""The number of simulated data sets on which that form is checked."""


class Factors:
    """The tapes for one fit. They come from one builder, so they share their common steps.

    `generating_theta` is the θ in f(x_J; ·). It is θ̂, except where a test supplies the true value.

    Attributes
    ----------
    kept
        Marks the rows J.
    log_likelihood
        The tape of log f(x_J; `generating_theta`).
    """

    def __init__(self, fit: Fit, generating_theta: Array) -> None:
        self.fit = fit
        self.generating_theta = generating_theta
        self.likelihood = fit.problem.likelihood
        self._loss = fit.problem.loss
        self._build = Builder()
        kept = fit.solution.kept
        self.kept: Array = np.ones(self.likelihood.layout.n_rows, bool) if kept is None else kept
        self.log_likelihood = self._at(self._loss.likelihood_tape, generating_theta)

    @cached_property
    def score(self) -> Tape:
        """The tape of ∇L_J(θ̂; x)."""
        # The outputs of `first_order` are L and ∇L.
        return self._at(self._loss.first_order.select(1), self.fit.theta)

    @cached_property
    def residual(self) -> Tape:
        """The tape of r(x): the noise that would lead from x to this fit, whitened."""
        return self._cheaper(Tape([self._whitened(self.score.outputs[0])]))

    @cached_property
    def guide(self) -> Tape:
        """The tape of log f(x_J; θ̂) − ½ ‖r(x)‖²."""
        return Tape([self._guide(self.residual.outputs[0])])

    def _at(self, tape: Tape, theta: Array) -> Tape:
        """Fix a tape's θ, its kept rows and a prior weight of 1, so that it is a function of x alone."""
        return tape.bind(self._build, theta=theta, kept=self.kept, prior_weight=1.0)

    def _whitened(self, score: Node) -> Node:
        """Return the node of W (ĝ − score)."""
        build = self._build
        noise = build.elementwise("sub", build.constant(self.fit.gradient), score)
        return build.times(self.fit.whitener, noise)

    def _cheaper(self, residual: Tape) -> Tape:
        """Return r(x) as a constant plus one matrix times the rows' features, if that costs less.

        It does where the score passes back through large matrices that depend on θ alone.
        """
        likelihood = self.likelihood
        fit = self.fit
        build = self._build
        is_cheap = residual.cost <= _WORTH_FEATURES * likelihood.layout.size * len(fit.whitener)
        if is_cheap or not (likelihood.has_independent_rows and self.kept.all()):
            return residual
        if not likelihood.simulator.exists:
            return residual
        probes = likelihood.simulator.at(fit.theta)(np.random.default_rng(0), _N_PROBES)
        # Row i's whitened score is Σⱼ features[j][i] · loadings[i, j] plus a constant, and `loadings` has
        # shape (rows, features, entries of r).
        scores = row_scores(likelihood, fit.theta, fit.whitener, probes, build)
        matrix = scores.loadings.transpose(2, 1, 0).reshape(len(fit.whitener), -1)
        varying = build.times(matrix, build.concat(scores.features.outputs))
        constant = residual(x=probes[0])[0] - Tape([varying])(x=probes[0])[0]
        compact = Tape([build.elementwise("add", build.constant(constant), varying)])
        return compact if compact.cost < residual.cost and np.isfinite(constant).all() else residual

    def _guide(self, residual: Node) -> Node:
        """Build log f(x; θ̂) − ½‖residual‖², the part of the log density that guides the chains."""
        build = self._build
        half = build.constant(0.5)
        squared_norm = build.sum(build.elementwise("sqr", residual), [0])
        energy = build.elementwise("mul", half, squared_norm)
        return build.elementwise("sub", self.log_likelihood.outputs[0], energy)

    def cheapest_guide(self, point: Array) -> Tape:
        """Return `guide`, with the score in forward mode if the reverse pass builds an n × n matrix.

        `point` is any possible data set. It fixes the priors' part of the score, which is free of x.
        """
        d = self.fit.theta.size
        is_narrow = self.residual.width <= d * point.size
        if is_narrow or self.likelihood.held_data_depend_on_x or not self.kept.all():
            return self.guide
        build = self._build
        tangent = self._at(self.likelihood.row_tangent, self.fit.theta)
        slopes = build.concat(
            [build.sum(tangent.bind(build, direction=axis).outputs[0], [0]) for axis in np.eye(d)]
        )
        from_priors = self.score(x=point)[0] + Tape([slopes])(x=point)[0]
        score = build.elementwise("sub", build.constant(from_priors), slopes)
        forward = Tape([self._guide(self._whitened(score))])
        return min(forward, self.guide, key=lambda tape: tape.cost)

    @cached_property
    def hessian_product(self) -> Tape:
        """The tape of ∇²L_J(θ̂; x) v, where v is the input `direction`."""
        return self._at(self._loss.second_order, self.fit.theta)

    def reduced_hessian_tape(self) -> Tape:
        """Return the tape of Uᵀ(∇²L_J(θ̂; x) + C)U, flattened, for printing as Stan."""
        build = self._build
        point = self.fit.solution.point
        basis = point.basis
        products = [self.hessian_product.bind(build, direction=u).outputs[0] for u in basis.T]
        from_the_loss = build.concat([build.times(basis.T, product) for product in products])
        from_the_penalty = build.constant((basis.T @ point.curvature @ basis).ravel())
        return Tape([build.elementwise("add", from_the_loss, from_the_penalty)])

    @cached_property
    def likelihood_gradient(self) -> Tape:
        """The tape of the gradient in x of `log_likelihood`."""
        return self._at(self._loss.data_gradients.select(0), self.generating_theta)

    @cached_property
    def score_gradient(self) -> Tape:
        """The tape of the gradient in x of vᵀ∇L_J(θ̂; x), where v is the input `direction`."""
        return self._at(self._loss.data_gradients.select(1), self.fit.theta)

    @cached_property
    def guide_with_gradient(self) -> Tape:
        """The tape of the guide and of its gradient in x. The second term's is `score_gradient` at Wᵀr."""
        build = self._build
        direction = build.times(self.fit.whitener.T, self.residual.outputs[0])
        (of_the_likelihood,) = self.likelihood_gradient.outputs
        (of_the_noise,) = self.score_gradient.feed(build, direction=direction).outputs
        guide = self.guide.outputs[0]
        return Tape([guide, build.elementwise("add", of_the_likelihood, of_the_noise)])
