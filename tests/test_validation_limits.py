"""A study passes only if it could have told a right rate from a wrong one."""

import numpy as np
import pytest
from scipy import stats

from validation import running


@pytest.fixture
def verdict(monkeypatch):
    def of(judge, events, count, limit):
        monkeypatch.setattr(running, "missed", [])
        monkeypatch.setattr(running, "undecided", [])
        judge("study", events / count, limit, count)
        return "missed" if running.missed else "undecided" if running.undecided else "passed"

    return of


def _chance_of_passing(verdict, judge, rate, count, limit):
    events = np.arange(*stats.binom.ppf([1e-9, 1 - 1e-9], count, rate), dtype=int)
    passes = [verdict(judge, k, count, limit) == "passed" for k in events]
    return stats.binom.pmf(events, count, rate) @ passes


@pytest.mark.parametrize("count", [20, 120, 1000])
def test_a_plainly_wrong_rate_seldom_passes_however_few_the_replicates(verdict, count):
    assert _chance_of_passing(verdict, running.at_most, 0.102, count, 0.07) < 0.05
    assert _chance_of_passing(verdict, running.at_least, 0.72, count, 0.8) < 0.05


@pytest.mark.parametrize(
    ("judge", "rate", "limit"), [(running.at_most, 0.05, 0.07), (running.at_least, 0.9, 0.8)]
)
def test_a_right_rate_passes_a_study_that_was_sized_for_it(verdict, judge, rate, limit):
    count = running.replicates_for(rate, limit)
    assert _chance_of_passing(verdict, judge, rate, count, limit) > 0.999


def test_too_few_replicates_are_told_from_a_miss(verdict):
    assert verdict(running.at_most, 18, 120, 0.07) == "undecided"
    assert verdict(running.at_most, 150, 1000, 0.07) == "missed"
    assert verdict(running.at_most, 0, 5, 0.07) == "undecided"
