import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.tape import lower
from tests.helpers import model_of
from tests.supported import REAL

INDEX = np.array([2, 0, 2, 1])
EXPRESSIONS = {
    "arithmetic": lambda a, v: 2 * a / (3 * v) - a * a + (-a) ** 3 + v**-2 + 0 * a,
    "clip with itself as a bound": lambda a, v: pt.clip(a, 0.2, a) + pt.clip(a, a, 0.5),
    "booleans as numbers": lambda a, v: (a > 0) * v + (a > 0).sum() - pt.exp((v > 1) - v),
    "switch": lambda a, v: pt.switch(a > 0, a, 0) * v + pt.switch(a > 0, 0, v) / v,
    "slices": lambda a, v: pt.concatenate([a[::-1, 1:], a.T[:, :1]], axis=1),
    "constant index": lambda a, v: (
        pt.inc_subtensor(v[INDEX], a[INDEX, 1]) + pt.set_subtensor(v[1:], a[0, :2])
    ),
    "computed index": lambda a, v: (
        a[np.arange(3), (v > 1).astype("int64") - 1]
        + pt.inc_subtensor(v[(a[0] > 0).astype("int64")], v)
    ),
    "reductions": lambda a, v: (
        a.max(axis=0) + a.prod(axis=1) + a.min() + a.mean(axis=-1) + pt.cumsum(v)
    ),
    "products": lambda a, v: a @ v + v @ a + (a @ a)[0] + np.arange(9.0).reshape(3, 3) @ v + v @ v,
    "softmax": lambda a, v: pt.special.softmax(a, axis=0) + pt.special.log_softmax(a, axis=-1),
    "triangular": lambda a, v: pt.linalg.solve_triangular(
        pt.linalg.cholesky(a @ a.T + np.eye(3)).T, v, lower=False
    ),
    "special functions": lambda a, v: (
        pt.gammaln(v) + pt.psi(v) + pt.erfcx(v) + pt.i0(v) + pt.log1mexp(-v) + pt.softplus(a)
    ),
    "no primitive": lambda a, v: pt.sort(a, axis=1) + pt.linalg.det(a) + pt.linalg.solve(a, v),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_tape_agrees_with_pytensor_in_batches_and_when_bound(name, rng):
    a, v = pt.tensor("a", shape=(3, 3)), pt.tensor("v", shape=(3,))
    graph = EXPRESSIONS[name](a, v)
    matrices, vectors = rng.normal(size=(4, 1, 3, 3)), rng.uniform(0.5, 1.5, (2, 3))
    with pytensor.config.change_flags(cxx=""):
        reference = pytensor.function([a, v], graph, mode="FAST_COMPILE", on_unused_input="ignore")
    expected = np.array(
        [[reference(matrix, vector) for vector in vectors] for (matrix,) in matrices]
    )
    tape = lower([graph], {a: matrices[0, 0], v: vectors[0]})
    np.testing.assert_allclose(tape.batched((4, 2), a=matrices, v=vectors)[0], expected, rtol=1e-10)
    np.testing.assert_allclose(
        tape.bind(a=matrices[3, 0]).batched((2,), v=vectors)[0], expected[3], rtol=1e-10
    )


def test_derivatives_are_shared_by_equal_models_and_by_no_others():
    def tape(y, scale=1.0, family=pm.Normal):
        model = model_of(lambda: family("y", pm.Normal("mu"), scale, observed=y))
        return Likelihood(model).loss().second_order

    first = tape(REAL)
    assert tape(REAL + 1) is first
    for other in (tape(REAL[:9]), tape(REAL, 2.0), tape(REAL, family=pm.Logistic)):
        assert other is not first
