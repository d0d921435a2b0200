"""Each rewrite that is made for speed leaves a tape's values as they were."""

import numpy as np
import pytensor.tensor as pt
import pytest

from acss_ppl.engine.tape import lower
from acss_ppl.engine.tape.condensing import condensed
from acss_ppl.engine.tape.entrywise import entrywise

N = 240
_rng = np.random.default_rng(0)
COLUMN, DESIGN, GROUP = _rng.normal(size=N), _rng.normal(size=(N, 6)), np.arange(N) % 3
X = pt.vector("x", shape=(N,), dtype="float64")


def _tape(*graphs):
    return lower(graphs, {X: np.ones(N)})


@pytest.mark.parametrize(
    "graph",
    [
        pt.sum(3 - 0.5 * ((COLUMN - 2 * X) / 7) ** 2),
        pt.sum(((X - COLUMN) / pt.exp(X[0])) ** 2 * COLUMN - pt.log(X[1] ** 2)),
        pt.sum((pt.zeros(3)[GROUP].inc(X**2 + 1) - pt.dot(X, DESIGN)[:3] + 4) ** 2),
        pt.sum(pt.exp((X.reshape((80, 3)) * [1, 0, -2] + 1).T.sum(axis=1) / 50)),
        pt.sum(pt.concatenate([X[:2], 5 - X[:3] * X[4]]) ** 3) + pt.sum(X * X[7] + 2),
        pt.sum(pt.log(pt.concatenate([X[:3] ** 2, -(X[3:5] ** 2)]))[:3] * 2),
    ],
)
def test_condensing_keeps_the_value(graph, rng):
    tape, x = _tape(graph), rng.normal(size=(4, N))
    np.testing.assert_allclose(condensed(tape)(x=x), tape(x=x), rtol=1e-11, equal_nan=False)


def test_condensing_shares_one_square_between_a_density_and_its_score():
    centred = 3 * X + 1 - COLUMN
    tape = _tape(pt.sum(1 - (centred / 5) ** 2) - pt.sum(centred**2 * COLUMN - 2) ** 2)
    long_steps = [node.op for node in condensed(tape).nodes if node.args and node.shape == (N,)]
    assert long_steps == ["add", "sqr"]


def test_chosen_entries_can_be_evaluated_alone_unless_they_meet_others(rng):
    tape, x = _tape(pt.exp(X * COLUMN), pt.switch(COLUMN > 0, X, 2.0)), rng.normal(size=N)
    entries = np.array([5, 5, 200, 0])
    np.testing.assert_allclose(
        entrywise(tape, N)(x[entries], entries), np.array(tape(x=x))[:, entries]
    )
    assert entrywise(_tape(X - X.mean()), N) is None
    assert entrywise(_tape(X[::-1]), N) is None


@pytest.mark.parametrize("limit", [-np.inf, 0.0, np.inf])
def test_a_switch_on_many_values_keeps_its_shape_whichever_branches_it_takes(limit, rng):
    x = rng.normal(size=(20, N))
    np.testing.assert_array_equal(
        _tape(pt.switch(pt.gt(X, limit), COLUMN, -1.0))(x=x)[0], np.where(x > limit, COLUMN, -1.0)
    )
