import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from acss_ppl.engine.tape import RandomSource, lower
from acss_ppl.engine.tape.reach import reach
from acss_ppl.model.likelihood.likelihood import Likelihood
from tests.helpers import model_of
from validation.supported import REAL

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


def test_an_index_past_the_end_of_a_row_is_nan_and_not_the_next_row():
    k = pt.tensor("k", shape=(2,), dtype="int64")
    tape = lower([pt.as_tensor(np.arange(4.0).reshape(2, 2))[np.arange(2), k]], {k: np.zeros(2)})
    np.testing.assert_array_equal(tape(k=np.array([2.0, 1.0]))[0], [np.nan, 3])


def test_editing_an_array_in_place_changes_no_other_model(rng):
    def score(design):
        model = model_of(
            lambda: pm.Normal("y", pt.dot(design, pm.Normal("b", shape=2)), observed=REAL)
        )
        return Likelihood(model).loss().value_and_score(np.zeros((1, 2)), REAL[None])[1][0]

    design = rng.normal(size=(REAL.size, 2))
    original = design.copy()
    score(design)
    design[:] = 0
    np.testing.assert_allclose(score(original), -REAL @ original)


def test_loops_draw_a_whole_batch_from_the_right_distribution(rng):
    series = pm.AR.dist([0.6, -0.3], 1.0, init_dist=pm.DiracDelta.dist(2.0), steps=2)
    positive = pm.Truncated.dist(pm.Poisson.dist(0.5), lower=1, size=2)
    count = 20_000
    x, counts = lower([series, positive], {})(rng=RandomSource(rng, (count,)))
    shocks = x[:, 2:] - 0.6 * x[:, 1:-1] + 0.3 * x[:, :-2]
    assert np.all(x[:, :2] == 2)
    np.testing.assert_allclose(shocks.T @ shocks / count, np.eye(2), atol=4 * np.sqrt(2 / count))
    assert counts.min() == 1
    assert counts.mean() == pytest.approx(0.5 / -np.expm1(-0.5), abs=4 * counts.std() / 200)


def test_reach_follows_slices_sums_and_the_zeros_of_a_design():
    v = pt.tensor("v", shape=(3,))
    graphs = [v[::-1] ** 2, pt.cumsum(v), np.array([[0.0, 2, 0], [1, 0, 1], [0, 0, 0]]) @ v]
    actual = reach(lower(graphs, {v: np.ones(3)}), "v", np.arange(3.0))
    wanted = [([2, 1, 0], [2, 1, 0]), ([0, 0, 0], [0, 1, 2]), ([1, 0, np.inf], [1, 2, -np.inf])]
    np.testing.assert_array_equal(actual, wanted)
