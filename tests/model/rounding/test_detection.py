"""The grid of a sample is found, and nothing else is taken for one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acss_ppl.model.rounding.detection import find_grids

TRANSFORMATIONS = {
    "none": lambda y: y,
    "standardised": lambda y: (y - 4.87) / 1.31,
    "saved with four decimals": lambda y: np.round((y - 4.87) / 1.31, 4),
    "single precision": lambda y: y.astype(np.float32).astype(float),
    "log": np.log,
    "standardised log10": lambda y: (np.log10(y) - 0.7) / 0.11,
    "square root": np.sqrt,
    "reciprocal": lambda y: 100 / y,
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@given(seed=st.integers(0, 10_000), step=st.sampled_from([0.2, 0.5, 1.0]))
def test_the_grid_rounds_new_values_as_the_data_were_rounded(name, seed, step):
    transform = TRANSFORMATIONS[name]
    exact, new = 2 + np.random.default_rng(seed).gamma(9, 0.4, (2, 500))
    ((grid, share),) = find_grids(transform(step * np.round(exact / step)))
    rounded = grid.value_at(grid.number_of(transform(new)))
    is_right = np.isclose(rounded, transform(step * np.round(new / step)), atol=1e-3)
    assert share == 1
    assert is_right.mean() > 0.99


@pytest.mark.parametrize("masses", [(), (0.0,), (-1.0, 1.0)])
def test_continuous_data_with_a_point_mass_or_two_have_no_grid(masses, rng):
    sample = np.concatenate([rng.normal(size=300), np.repeat(masses, 100)])
    assert find_grids(sample) == []


def test_a_slip_of_the_pen_does_not_change_the_grid(rng):
    ((grid, _),) = find_grids(np.append(np.round(rng.normal(0, 2, 500)), 0.37))
    assert grid.step == pytest.approx(1)


@pytest.mark.parametrize("fine_step", [0.1, 1e-9])
def test_heaps_give_a_coarse_grid_with_its_share(fine_step, rng):
    exact = rng.normal(size=4000)
    step = np.where(np.arange(4000) % 10 < 3, 0.5, fine_step)
    (coarse, share), *rest = find_grids(step * np.round(exact / step))
    assert coarse.step == pytest.approx(0.5)
    assert share == pytest.approx(0.3, abs=0.03)
    assert len(rest) == (fine_step == 0.1)


def test_an_uneven_scale_is_not_mistaken_for_its_decimals(rng):
    scale = np.cumsum(np.tile([0.3, 0.7, 0.4], 20)).round(1) - 14
    exact, new = rng.normal(size=(2, 2000))

    def nearest(x):
        return scale[np.abs(x[:, None] - scale).argmin(axis=1)]

    ((grid, _),) = find_grids(nearest(exact))
    assert np.mean(grid.value_at(grid.number_of(new)) == nearest(new)) > 0.98
