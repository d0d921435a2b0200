"""Each move's transition matrix is estimated on a state space small enough to list."""

import itertools
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.conditioning.samplers.chain import Confined, Path
from acss_ppl.conditioning.samplers.metropolis import RowDensity, RowMetropolis
from acss_ppl.conditioning.samplers.paths import row_kernels
from acss_ppl.conditioning.samplers.proposals import SymmetricMoves, redraws
from acss_ppl.conditioning.samplers.sitewise import SiteMetropolis
from tests.helpers import model_of
from validation.oracle import FALSE_ALARM_RATE
from validation.sabotage import SABOTAGES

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


@cache
def _conditioned(make):
    model, states = make()
    return acss.condition(model, sigma=4, random_seed=1).conditioned.target, states


def _kernels(density, rng):
    rows = RowDensity(density)
    moves = SymmetricMoves(rows, rng)
    proposals = {
        "redraw": redraws(density),
        "walk": moves.walk,
        "short walk": partial(moves.walk, share=0.3),
        "exchange": moves.exchange,
    }
    by_name = {name: RowMetropolis(rows, [propose]) for name, propose in proposals.items()}
    return by_name | {"all": row_kernels(density, rng)[0]}


def _balance_pvalue(kernel, logp, states, rng):
    """Start from the target: the flow from one state to another must equal the flow back."""
    chances = np.exp(logp - logp.max())
    starts = rng.choice(len(states), 60_000, p=chances / chances.sum())
    codes = 3 ** np.arange(states.shape[1])
    state_index = np.full(3 * codes[-1], len(states))  # Any other state is out of range.
    state_index[(states @ codes).astype(int)] = range(len(states))
    ends = kernel(states[starts], rng)[0]
    assert np.isin(ends, range(3)).all()
    flows = np.zeros((len(states), len(states)))
    np.add.at(flows, (starts, state_index[(ends @ codes).astype(int)]), 1)
    there, back = flows[np.triu_indices(len(states), 1)], flows.T[np.triu_indices(len(states), 1)]
    used = there + back >= 20
    assert used.sum() >= 10
    return stats.chi2.sf(np.sum((there - back)[used] ** 2 / (there + back)[used]), used.sum())


@pytest.mark.parametrize("make", [_binomial, _multinomial])
@pytest.mark.parametrize("name", ["redraw", "walk", "exchange", "all"])
def test_each_move_is_in_detailed_balance(make, name, rng):
    density, states = _conditioned(make)
    kernel = _kernels(density, rng)[name]
    assert _balance_pvalue(kernel, density.guide_logp(states), states, rng) > FALSE_ALARM_RATE


def test_the_general_kernel_and_a_path_with_the_determinant_are_in_detailed_balance(rng):
    density, states = _conditioned(_binomial)
    assert (
        _balance_pvalue(SiteMetropolis(density), density.guide_logp(states), states, rng)
        > FALSE_ALARM_RATE
    )
    kernels, usual = _kernels(density, rng), density.deferred_logp(states)
    rows, careful = kernels["all"], kernels["short walk"]
    path = Path(density, [careful, rows, careful]).without_fresh_solves
    assert _balance_pvalue(path, density.logp(states), states, rng) > FALSE_ALARM_RATE
    assert _balance_pvalue(path, density.log_likelihood(states), states, rng) < FALSE_ALARM_RATE
    confined = Confined(rows, lambda x, deferred: (x[:, 0] > 0) | (deferred > np.median(usual)))
    path = Path(density, [confined, careful, confined]).without_fresh_solves
    assert _balance_pvalue(path, density.logp(states), states, rng) > FALSE_ALARM_RATE
    with pytest.raises(ValueError, match="reversal"):
        Path(density, [careful, rows])


def test_moves_that_are_not_their_own_reversal_are_out_of_balance(rng):
    """Each keeps the target, so only the flows can show the fault."""
    density, states = _conditioned(_binomial)
    kernels, logp = _kernels(density, rng), density.guide_logp(states)
    walk, exchange, redraw = (kernels[name] for name in ("walk", "exchange", "redraw"))

    def one_after_the_other(x, rng):
        return exchange(walk(x, rng)[0], rng)

    assert _balance_pvalue(one_after_the_other, logp, states, rng) < FALSE_ALARM_RATE
    with pytest.raises(ValueError, match="reversal"):
        RowMetropolis(walk.rows, [*walk.proposals, *exchange.proposals])
    assert _balance_pvalue(redraw, logp, states, rng) > FALSE_ALARM_RATE
    with SABOTAGES["sweeps in one direction"].of_code():
        assert _balance_pvalue(redraw, logp, states, rng) < FALSE_ALARM_RATE


def test_only_redraws_can_do_without_the_rows_densities(rng):
    density, states = _conditioned(_binomial)
    with pytest.raises(ValueError, match="Only a redraw"):
        replace(_kernels(density, rng)["walk"], with_terms=False)(states, rng)
