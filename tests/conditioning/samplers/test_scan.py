import numpy as np
import pytest

from acss_ppl.conditioning.samplers.scan import scan


@pytest.mark.parametrize("is_backwards", [False, True])
@pytest.mark.parametrize("n", [1, 33, 1024, 8191, 8192, 10_001])
def test_a_sweep_decides_every_row_once(n, is_backwards):
    change, residual = np.arange(1.0, n + 1)[None], np.zeros((1, 1))
    accepted, rows = np.zeros(n, bool), np.arange(n)[None]
    always, loadings = np.full(n, np.inf), np.ones((n, 1, 1))
    schedule = np.array([n]), rows, np.array([is_backwards])
    scan(np.zeros(n), always, change, loadings, *schedule, residual, np.empty(1), accepted)
    assert accepted.all()
    assert residual.item() == n * (n + 1) / 2


def _order_of_rows(n, is_backwards):
    order = []

    class Allowance:
        def __getitem__(self, row):
            order.append(row)
            return np.inf

    scores = np.zeros((1, n)), np.zeros((n, 1, 1))
    schedule = np.array([n]), np.arange(n)[None], np.array([is_backwards])
    outputs = np.zeros((1, 1)), np.empty(1), np.zeros(n, bool)
    scan.py_func(np.zeros(n), Allowance(), *scores, *schedule, *outputs)
    return order


@pytest.mark.parametrize("n", [33, 1024, 8192, 10_001])
def test_a_backward_sweep_retraces_a_forward_one(n):
    forward = _order_of_rows(n, False)
    assert sorted(forward) == list(range(n))
    assert _order_of_rows(n, True) == forward[::-1]
