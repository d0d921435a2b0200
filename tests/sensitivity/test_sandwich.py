"""The interval ratios beside latent values. Those of plain regressions are tested with the report."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special

from tests.sensitivity.helpers import check, check_quietly


@pytest.mark.parametrize("prior_sd", [10, 1000])
def test_vague_baselines_leave_a_right_models_intervals_alone(prior_sd, rng):
    study = np.repeat(np.arange(60), 2)
    is_treated = np.tile([0, 1], 60)
    y = rng.binomial(80, special.expit(rng.normal(-1, 0.7, 60)[study] + 0.5 * is_treated))

    def declare():
        baselines = pm.Normal("baseline", 0, prior_sd, shape=60)
        logits = baselines[study] + pm.Normal("d", 0, 10) * is_treated
        pm.Binomial("y", 80, logit_p=logits, observed=y)

    design = np.column_stack([is_treated, np.eye(60)[study]])
    glm = sm.GLM(np.column_stack([y, 80 - y]), design, sm.families.Binomial())
    robust = glm.fit(cov_type="cluster", cov_kwds={"groups": study, "use_correction": False})
    ratio, low, high = check(declare).impact.loc["d", ["interval_ratio", "low", "high"]]
    assert ratio == pytest.approx(robust.bse[0] / glm.fit().bse[0], abs=0.07)
    assert 0.7 < low < 1 < high < 1.3


@pytest.mark.parametrize(
    "series",
    [
        lambda tau: pm.GaussianRandomWalk("u", sigma=tau, init_dist=pm.Normal.dist(), shape=20),
        lambda tau: pm.AR("u", [0.7], sigma=tau, init_dist=pm.Normal.dist(), shape=20),
        lambda tau: pm.Truncated("u", pm.Logistic.dist(0, tau), lower=-9, shape=20),
    ],
    ids=["random walk", "autoregression", "truncated"],
)
def test_latent_values_whose_prior_is_built_from_other_variables_get_every_table(series, rng):
    time = np.repeat(np.arange(20), 5)
    x = rng.normal(size=100)
    y = rng.normal(x + np.sin(time / 2))

    def declare():
        mean = series(pm.HalfNormal("tau"))[time] + pm.Normal("b", 0, 5) * x
        pm.Normal("y", mean, pm.HalfNormal("s", 3), observed=y)

    report = check_quietly(declare)
    assert report.impact.loc["b", "interval_ratio"] == pytest.approx(1, abs=0.5)
    assert len(report.influence.query("kind == 'row'")) == 100
