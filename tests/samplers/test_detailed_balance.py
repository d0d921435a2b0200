"""Each move's transition matrix is estimated on a state space small enough to list."""

import itertools
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.samplers.chain import Confined, Path
from acss_ppl.samplers.metropolis import RowMetropolis
from acss_ppl.samplers.sitewise import SiteMetropolis
from tests.helpers import model_of
from validation.oracle import FALSE_ALARM_RATE

LINE = np.array([[1, -1.0], [1, 0.2], [1, 1.0]])


def _binomial():
    model = model_of(
        lambda: pm.Binomial(
            "y",
            2,
            pm.math.invprobit(pt.dot(LINE, pm.Normal("beta", 0, 0.1, shape=2))),
            observed=[0, 1, 2],
        )
    )
    return model, np.array(list(itertools.product(range(3), repeat=3)), float)


def _multinomial():
    model = model_of(
        lambda: pm.Multinomial(
            "y", 2, pm.Dirichlet("p", [30, 30, 30]), observed=[[1, 1, 0], [0, 0, 2]]
        )
    )
    rows = [row for row in itertools.product(range(3), repeat=3) if sum(row) == 2]
    return model, np.array([a + b for a in rows for b in rows], float)


def _balance_pvalue(kernel, logp, states, rng):
    """Start from the target: the flow from one state to another must equal the flow back."""
    chances = np.exp(logp - logp.max())
    starts = rng.choice(len(states), 60_000, p=chances / chances.sum())
    codes = 3 ** np.arange(states.shape[1])
    place = dict(zip(states @ codes, range(len(states)), strict=True))
    flows = np.zeros((len(states), len(states)))
    np.add.at(flows, (starts, [place[code] for code in kernel(states[starts], rng)[0] @ codes]), 1)
    there, back = flows[np.triu_indices(len(states), 1)], flows.T[np.triu_indices(len(states), 1)]
    used = there + back >= 20
    assert used.sum() >= 10
    return stats.chi2.sf(np.sum((there - back)[used] ** 2 / (there + back)[used]), used.sum())


@pytest.mark.parametrize("make", [_binomial, _multinomial])
@pytest.mark.parametrize("sweeps", [["redraw"], ["walk"], ["exchange"], []], ids=str)
def test_each_move_is_in_detailed_balance(make, sweeps, rng):
    model, states = make()
    density = acss.condition(model, sigma=4, random_seed=1).conditioned.target
    kernel = partial(RowMetropolis(density, rng), sweeps=sweeps)
    assert _balance_pvalue(kernel, density.guide_logp(states), states, rng) > FALSE_ALARM_RATE


def test_the_general_kernel_and_a_path_with_the_determinant_are_in_detailed_balance(rng):
    model, states = _binomial()
    density = acss.condition(model, sigma=4, random_seed=1).conditioned.target
    assert (
        _balance_pvalue(SiteMetropolis(density), density.guide_logp(states), states, rng)
        > FALSE_ALARM_RATE
    )
    rows, usual = RowMetropolis(density, rng), density.deferred_logp(states)
    careful = partial(rows, sweeps=["walk"], share=0.3)
    path = Path(density, [careful, rows, careful]).without_fresh_solves
    assert _balance_pvalue(path, density.logp(states), states, rng) > FALSE_ALARM_RATE
    assert _balance_pvalue(path, density.log_likelihood(states), states, rng) < FALSE_ALARM_RATE
    confined = Confined(rows, lambda x, deferred: (x[:, 0] > 0) | (deferred > np.median(usual)))
    path = Path(density, [confined, careful, confined]).without_fresh_solves
    assert _balance_pvalue(path, density.logp(states), states, rng) > FALSE_ALARM_RATE
    with pytest.raises(ValueError, match="reversal"):
        Path(density, [careful, rows])
