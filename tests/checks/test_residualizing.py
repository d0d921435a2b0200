"""What a data set's own estimates predict of a statistic is taken from it, and nothing else is."""

import numpy as np

from acss_ppl.checks.residualizing import residualized


def test_nothing_is_left_of_a_statistic_that_the_summary_fixes(rng):
    """Two stray values would each count as a gross misfit of a copy, and so hide the data's."""
    summary = rng.normal(size=(40, 3))
    fixed = 1 + 0.01 * summary[:, 1] + 1e-7 * rng.normal(size=40)
    assert np.ptp(residualized(fixed[:, None], summary, False)) < 1e-3 * np.ptp(fixed)


def test_a_gross_misfit_that_the_summary_does_not_show_is_kept(rng):
    summary = rng.normal(size=(40, 3))
    values = summary[:, :1] + 50 * (np.arange(40) == 0)[:, None] + 0.1 * rng.normal(size=(40, 1))
    left = residualized(values, summary, False)
    assert left[0, 0] - left[1:].max() > 40
