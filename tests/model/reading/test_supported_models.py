import re
from pathlib import Path

import numpy as np
import pytest

import acss_ppl as acss
from acss_ppl.model.reading.source import as_source
from tests.helpers import QUICK, interpreted, point_of
from validation.supported import SUPPORTED


def test_the_table_in_the_docs_lists_exactly_these_models():
    page = (Path(__file__).parents[3] / "docs/technical/coverage.md").read_text("utf-8")
    rows = re.findall(r"^\| (.+?) \| `(stan|pymc|exact|metropolis)` \|", page, flags=re.M)
    assert dict(rows) == {name: sampler for name, (sampler, _) in SUPPORTED.items()}


@pytest.mark.parametrize("name", SUPPORTED)
def test_a_supported_model_is_read_right_and_gives_moving_copies(name):
    sampler, declare = SUPPORTED[name]
    model = as_source(declare()).model
    conditional = acss.condition(model, estimator=acss.MAP(), random_seed=1)
    density = conditional.conditioned.target
    likelihood, theta, loss = density.likelihood, density.fit.theta, density.fit.problem.loss

    point = {variable.name: np.zeros(12) for variable in model.value_vars}  # Missing responses.
    point |= point_of(model, conditional.theta_hat)
    used = [model[parameter.name] for parameter in likelihood.parameters] + model.observed_RVs
    value, score = loss.value_and_score(theta[None], likelihood.observed[None])
    assert -value[0] == pytest.approx(interpreted(model, model.logp(used))(point), rel=1e-7)

    steps, data = 1e-5 * np.eye(theta.size), np.tile(likelihood.observed, (theta.size, 1))
    above, below = (loss.value_and_score(theta + sign * steps, data) for sign in (1, -1))
    np.testing.assert_allclose((above[0] - below[0]) / 2e-5, score[0], atol=1e-4)
    np.testing.assert_allclose(
        (above[1] - below[1]) / 2e-5, loss.hessian(theta[None], data[:1])[0], rtol=1e-5, atol=1e-4
    )

    if likelihood.simulator.exists:  # The simulator matches the density: its scores have mean zero.
        draws = density.reference
        scores = likelihood.loss().value_and_score(np.tile(theta, (len(draws), 1)), draws)[1]
        assert np.all(
            np.abs(scores.mean(axis=0)) <= 5 * scores.std(axis=0) / np.sqrt(len(draws)) + 1e-9
        )

    copies = conditional.sample(**QUICK)
    assert copies.sampler == sampler
    assert np.isfinite(density.logp(copies.sample.values)).all()
    assert np.mean(copies.sample.values != likelihood.observed) > 0.1
