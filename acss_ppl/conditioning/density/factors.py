"""The density's factors as tapes of x alone. All that depends only on the fit is computed once, here."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.estimators.fit import Fit
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.model.likelihood.rows import row_scores

_WORTH_FEATURES = 50
"""Operations for each entry of the data and of the score. A plain regression takes under 20."""


class Factors:
    def __init__(self, fit: Fit, generating_theta: Array) -> None:
        self.fit, self.generating_theta = fit, generating_theta
        self.likelihood, self._loss, self._build = (
            fit.problem.likelihood,
            fit.problem.loss,
            Builder(),
        )
        kept = fit.solution.kept
        self.kept: Array = np.ones(self.likelihood.layout.n_rows, bool) if kept is None else kept
        self.log_likelihood = self._at(self._loss.likelihood_tape, generating_theta)

    @cached_property
    def score(self) -> Tape:
        return self._at(self._loss.first_order.select(1), self.fit.theta)

    @cached_property
    def residual(self) -> Tape:
        return self._cheaper(Tape([self._whitened(self.score.outputs[0])]))

    @cached_property
    def guide(self) -> Tape:
        """log f(x_J) plus the gradient factor."""
        return Tape([self._guide(self.residual.outputs[0])])

    def _at(self, tape: Tape, theta: Array) -> Tape:
        return tape.bind(self._build, theta=theta, kept=self.kept, prior_weight=1.0)

    def _whitened(self, score: Node) -> Node:
        build = self._build
        return build.times(
            self.fit.whitener, build.elementwise("sub", build.constant(self.fit.gradient), score)
        )

    def _cheaper(self, residual: Tape) -> Tape:
        """The same through each row's features, where the score passes back through large matrices."""
        likelihood, fit, build = self.likelihood, self.fit, self._build
        if (
            residual.cost <= _WORTH_FEATURES * likelihood.layout.size * len(fit.whitener)
            or not (likelihood.has_independent_rows and self.kept.all())
            or not likelihood.simulator.exists
        ):
            return residual
        probes = likelihood.simulator.at(fit.theta)(np.random.default_rng(0), 8)
        scores = row_scores(likelihood, fit.theta, fit.whitener, probes, build)
        matrix = scores.loadings.transpose(2, 1, 0).reshape(len(fit.whitener), -1)
        varying = build.times(matrix, build.concat(scores.features.outputs))
        rest = residual(x=probes[0])[0] - Tape([varying])(x=probes[0])[0]
        compact = Tape([build.elementwise("add", build.constant(rest), varying)])
        return compact if compact.cost < residual.cost and np.isfinite(rest).all() else residual

    def _guide(self, residual: Node) -> Node:
        build = self._build
        energy = build.elementwise(
            "mul", build.constant(0.5), build.sum(build.elementwise("sqr", residual), [0])
        )
        return build.elementwise("sub", self.log_likelihood.outputs[0], energy)

    def cheapest_guide(self, point: Array) -> Tape:
        """`guide`, with the score in forward mode where the reverse pass builds an n-by-n matrix."""
        d, n, build = self.fit.theta.size, point.size, self._build
        if (
            self.residual.width <= d * n
            or self.likelihood.held_data_depend_on_x
            or not self.kept.all()
        ):
            return self.guide
        tangent = self._at(self.likelihood.row_tangent, self.fit.theta)
        slopes = build.concat(
            [build.sum(tangent.bind(build, direction=axis).outputs[0], [0]) for axis in np.eye(d)]
        )
        from_priors = self.score(x=point)[0] + Tape([slopes])(x=point)[0]
        forward = Tape(
            [
                self._guide(
                    self._whitened(build.elementwise("sub", build.constant(from_priors), slopes))
                )
            ]
        )
        return min(forward, self.guide, key=lambda tape: tape.cost)

    @cached_property
    def hessian_product(self) -> Tape:
        return self._at(self._loss.second_order, self.fit.theta)

    def reduced_hessian_tape(self) -> Tape:
        build, point = self._build, self.fit.solution.point
        columns = [
            self.hessian_product.bind(build, direction=column).outputs[0]
            for column in point.basis.T
        ]
        reduced = build.concat([build.times(point.basis.T, column) for column in columns])
        return Tape(
            [
                build.elementwise(
                    "add",
                    reduced,
                    build.constant((point.basis.T @ point.curvature @ point.basis).ravel()),
                )
            ]
        )

    @cached_property
    def likelihood_gradient(self) -> Tape:
        return self._at(self._loss.data_gradients.select(0), self.generating_theta)

    @cached_property
    def score_gradient(self) -> Tape:
        """The gradient in x of the score along `direction`."""
        return self._at(self._loss.data_gradients.select(1), self.fit.theta)

    @cached_property
    def guide_with_gradient(self) -> Tape:
        build = self._build
        pull = build.times(self.fit.whitener.T, self.residual.outputs[0])
        parts = (
            self.likelihood_gradient.outputs
            + self.score_gradient.feed(build, direction=pull).outputs
        )
        return Tape([self.guide.outputs[0], build.elementwise("add", *parts)])
