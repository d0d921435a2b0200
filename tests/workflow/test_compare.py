import numpy as np
import pymc as pm
import pytest
from scipy import stats

import acss_ppl as acss
from tests.helpers import QUICK, model_of, normal_model
from validation.comparing import GROUP, normal_line, two_normals, with_group_effects
from validation.oracle import FALSE_ALARM_RATE

DESIGN = np.column_stack([np.ones(50), np.random.default_rng(0).normal(size=(50, 3))])
Y = np.random.default_rng(1).normal(DESIGN @ [1, 0.5, 0.3, 0])


def line(size, y=Y, sigma=1):
    return model_of(
        lambda: pm.Normal("y", DESIGN[:, :size] @ pm.Flat("b", shape=size), sigma, observed=y)
    )


def test_with_a_known_variance_the_gain_is_half_a_chi_squared():
    result = acss.compare(line(2), line(4), **QUICK | {"n_copies": 499})
    small, large = (np.linalg.lstsq(DESIGN[:, :size], Y)[1][0] for size in (2, 4))
    assert result.statistic == pytest.approx((small - large) / 2, abs=1e-3)
    assert stats.kstest(2 * result.null_distribution, stats.chi2(2).cdf).pvalue > FALSE_ALARM_RATE
    assert result.plot().lines[0].get_xdata()[0] == result.statistic


def test_group_effects_are_ranked_as_the_f_test_ranks_them(rng):
    y = rng.normal(rng.normal(0, 1, 10)[GROUP])
    flat, grouped = (
        model_of(lambda: normal_line(DESIGN[:, :1])(y)),
        model_of(lambda: with_group_effects(y)),
    )
    result = acss.compare(flat, grouped, **QUICK)
    f = stats.f_oneway(*result.copies["y"].reshape(-1, 10, 5).swapaxes(0, 1), axis=1).statistic
    assert stats.spearmanr(f, result.null_distribution).statistic > 0.95
    assert result.pvalue == 0.05


def test_a_model_with_latent_levels_gets_copies_with_new_ones(rng):
    y = rng.normal(rng.normal(0, 1, 10)[GROUP] + DESIGN[:, 1])

    def with_a_slope():
        effects = pm.Normal("u", pm.Normal("a", 0, 10), pm.HalfNormal("tau", 2), shape=10)[GROUP]
        pm.Normal(
            "score", effects + pm.Normal("b") * DESIGN[:, 1], pm.HalfNormal("sigma", 5), observed=y
        )

    result = acss.compare(model_of(lambda: with_group_effects(y)), model_of(with_a_slope), **QUICK)
    assert (result.sampler, result.pvalue) == ("simulated", 0.05)


def test_a_second_component_is_found_from_starts_that_never_saw_the_data(rng):
    y = rng.normal(np.where(np.arange(50) < 20, 14, 10), 0.7)
    result = acss.compare(normal_model(y), model_of(lambda: two_normals(y)), **QUICK)
    assert result.statistic > result.null_distribution.max() + 3


def test_copies_that_the_alternative_rules_out_count_against_it(rng):
    y = rng.lognormal(0, 0.6, 50)
    other = model_of(lambda: pm.LogNormal("y", pm.Normal("mu"), pm.HalfNormal("s"), observed=y))
    result = acss.compare(normal_model(y), other, **QUICK)
    is_impossible = (result.copies["y"] < 0).any(axis=1)
    assert is_impossible.any()
    assert (result.null_distribution[is_impossible] == result.null_distribution.min()).all()


def test_models_of_other_data_are_refused():
    with pytest.raises(acss.ModelError, match=r"not of the same data.*50 and 49 values"):
        acss.compare(line(2), normal_model(Y[1:]))
    with pytest.raises(acss.ModelError, match=r"not of the same data.*their values differ"):
        acss.calibrate(line(2), normal_model(Y[::-1]))
    with pytest.raises(TypeError, match="second PyMC or Bambi model"):
        acss.compare(line(2), "greater")


def test_calibrate_studies_it_and_its_checkpoint_knows_the_alternative(tmp_path):
    options = QUICK | {"n_replicates": 4, "checkpoint": tmp_path / "study.json"}
    options["simulator"] = lambda rng: rng.normal(DESIGN.sum(axis=1))
    assert acss.calibrate(line(2), line(4), **options).rejection_rate() == 1
    with pytest.raises(ValueError, match="alternative"):
        acss.calibrate(line(2), alternative=line(3), **options)


def test_refits_that_do_not_converge_are_reported(monkeypatch):
    def student():
        mean = DESIGN[:, :2] @ pm.Normal("c", 0, 10, shape=2)
        pm.StudentT("y", nu=3, mu=mean, sigma=pm.HalfNormal("s"), observed=Y)

    monkeypatch.setattr("acss_ppl.model.refit.refit._MAX_STEPS", 0)
    with pytest.warns(acss.AcssWarning, match="did not converge on the data and on 19 of 19"):
        result = acss.compare(line(2), model_of(student), **QUICK)
    assert len(result.null_distribution) == 19
