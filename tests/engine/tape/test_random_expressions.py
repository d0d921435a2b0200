"""Random expressions from the supported operations: tape, gradient and Stan program against PyTensor."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from acss_ppl.engine.graphs.derivatives import gradient
from acss_ppl.engine.tape import lower
from acss_ppl.engine.tape.condensing import condensed
from acss_ppl.engine.tape.stan import print_log_density
from acss_ppl.engine.tape.stanli_runtime import model_of

INDEX = np.array([2, -1, 0])
MATRIX = np.array([[1.0, 0, -2], [0.5, 0.3, 0], [0, 0, 1.5]])


def positive(a):
    return 0.5 + a**2


def factor(a):
    return pt.linalg.cholesky(a @ a.T + np.eye(3))


# Each takes and returns 3 by 3 matrices.
PRINTED = [
    lambda a, b: a + b, lambda a, b: a - 2 * b, lambda a, b: a * b, lambda a, b: a / positive(b),
    lambda a, b: -a.T, lambda a, b: a @ b, lambda a, b: MATRIX @ a, lambda a, b: a + b @ MATRIX[0],
    lambda a, b: positive(a) ** pt.tanh(b), lambda a, b: a**3 - positive(b) ** -0.5,
    lambda a, b: pt.exp(pt.sin(a)) + pt.log(positive(b)), lambda a, b: pt.sigmoid(a) * pt.softplus(b),
    lambda a, b: pt.gammaln(positive(a)) + pt.erf(b), lambda a, b: pt.log1mexp(-positive(a)),
    lambda a, b: abs(a) + pt.sqrt(positive(b)), lambda a, b: pt.maximum(a, b + 0.01) - pt.minimum(a, 0.2),
    lambda a, b: pt.clip(a, -0.3, 0.4), lambda a, b: pt.clip(a, b - 0.11, b + 0.9),
    lambda a, b: pt.switch(a > 0.1, b, 0) * a, lambda a, b: pt.switch((a < 0.2) & ~(b >= 0.3), a, b),
    lambda a, b: pt.switch(MATRIX > 0, a, b), lambda a, b: ((a > 0.1) | (b > 0.2)) * b + (a > 0.3).sum(),
    lambda a, b: a[INDEX] + b[::-1, INDEX], lambda a, b: pt.inc_subtensor(a[INDEX], b),
    lambda a, b: pt.set_subtensor(a[1:, 0], b[0, :2]), lambda a, b: pt.concatenate([a[:1], b[1:]]),
    lambda a, b: a.sum(axis=0) * b.mean(axis=1, keepdims=True) + a, lambda a, b: a + b.max(axis=1),
    lambda a, b: pt.cumsum(a, axis=0) - pt.cumsum(b, axis=1), lambda a, b: a + pt.cumsum(b.ravel())[4],
    lambda a, b: pt.special.softmax(a, axis=0) + pt.special.log_softmax(b, axis=-1),
    lambda a, b: pt.tril(a) + pt.outer(pt.diag(b), a[0]), lambda a, b: factor(a),
    lambda a, b: pt.linalg.solve_triangular(factor(a), b, lower=True),
]  # fmt: skip
ONLY_ON_NUMPY = [
    # Where the bounds cross, PyTensor's gradient is not that of its value, so Stan's differs.
    lambda a, b: pt.clip(a, b - 0.11, 0.13 - b.T),
    lambda a, b: a[(b[0] > 0.1).astype("int64"), INDEX] * b, lambda a, b: pt.sort(a, axis=0),
    lambda a, b: ((3 * a + 0.1).astype("int64") & 5) * b + (~(2 * b + 0.1).astype("int64") | 2),
    lambda a, b: pt.xor(a > 0.1, b > 0.2) * a + pt.floor(b + 0.123), lambda a, b: pt.i0(a) * pt.erfcx(b),
    lambda a, b: pt.linalg.solve(a @ a.T + np.eye(3), b),
    lambda a, b: b * pt.linalg.det(a @ a.T + np.eye(3)),
    lambda a, b: (a > 0.1).prod(axis=0) - (b > 0.1).max(axis=1) * a,
    lambda a, b: b + a[pt.argmax(b[0] + INDEX)],
    lambda a, b: pytensor.scan(
        lambda row, last, weights: pt.tanh(last * weights) + row, a, b[0], b[1], return_updates=False
    ),
]  # fmt: skip


def random_scalar(z, first, operations, rng):
    pool = [z[:9].reshape((3, 3)), z[9:].reshape((3, 3))]
    for operation in [first, *rng.choice(operations, 4)]:
        pool.append(operation(pool[-1], pool[rng.integers(len(pool) - 1)]))
        pool[-1] = pt.arcsinh(pool[-1]) + 0.3 * pool[0]  # Keeps values moderate, and free of ties.
    return (pool[-1] * rng.normal(size=(3, 3))).sum()


@pytest.mark.parametrize("seed", range(len(PRINTED + ONLY_ON_NUMPY)))
def test_a_random_expression_has_pytensors_value_and_gradient(seed):
    rng, z = np.random.default_rng(seed), pt.tensor("z", shape=(18,))
    prints = seed < len(PRINTED)
    every = PRINTED + ONLY_ON_NUMPY
    scalar = random_scalar(z, every[seed], PRINTED if prints else every, rng)
    graphs, points = [scalar, gradient(scalar, z)], rng.normal(size=(3, 18))
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        reference = pytensor.function([z], graphs, mode=pytensor.Mode("py", None))
        expected = [np.array(column) for column in zip(*map(reference, points), strict=True)]
    tape = lower(graphs, {z: points[0]})
    for actual, wanted in zip(tape.batched((3,), z=points), expected, strict=True):
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(actual, wanted, rtol=1e-6, atol=1e-7)
    if prints:
        for form in (tape.select(0), condensed(tape.select(0))):
            stan = model_of(print_log_density(form, 18, most_branches=1000))
            for actual, wanted in zip(stan.log_prob_grad(points[0]), expected, strict=True):
                np.testing.assert_allclose(actual, wanted[0], rtol=1e-6, atol=1e-7)
