"""A program that cannot be read is tested through its replicates, if they can stand for its data."""

# ruff: noqa: E501
import json
import threading

import numpy as np
import pytest
import xarray as xr

import acss_ppl as acss
from acss_ppl.base.compat import to_arviz
from acss_ppl.base.errors import NoVerdict
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.stan.unread import UnreadProgram
from tests.helpers import QUICK, gof
from tests.stan.programs import DATA as SHARED
from tests.stan.programs import code_of
from validation.gallery.stan import PROGRAMS, unread
from validation.simulated_copies import mixed_data

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
DATA = {"N": 60, "K": 2, "X": X, "y": RNG.poisson(np.exp(1 + 0.3 * X[:, 0]))}
CODE = unread(PROGRAMS / "poisson.stan")


def test_a_left_out_square_is_found_in_the_programs_own_data_and_the_report_is_kept(rng, tmp_path):
    data = DATA | {"y": rng.poisson(np.exp(2 - 0.5 * X[:, 1] ** 2))}
    (tmp_path / "data.json").write_text(json.dumps(data, default=np.ndarray.tolist))
    report = acss.check(
        acss.StanProgram(CODE, tmp_path / "data.json"),
        **QUICK | {"n_copies": 99},
    )
    assert (report.table.index[0], report.table["where"].iloc[0]) == ("trend", "X[:, 2]")
    report.save(tmp_path / "report.nc")
    assert acss.load(tmp_path / "report.nc").plot()[0, 0].get_xlabel() == "X[:, 2]"


def test_each_copys_score_is_its_own_on_any_thread():
    values = {"a": np.array(1.0), "b": np.array([0.3, 0.0])}
    at = acss.StanProgram(CODE, DATA).opened().at(values)
    y = np.arange(60.0)
    scores = []
    residuals = y - np.exp(1 + 0.3 * X[:, 0])
    thread = threading.Thread(target=lambda: scores.append(at.score(y[None])[0]))
    thread.start()
    thread.join()
    wanted = [residuals.sum() - 1 / 9, *(residuals @ X - values["b"])]
    np.testing.assert_allclose([scores[0], at.score(y[None])[0]], [wanted, wanted])


BAD = {
    "does not parse.*line 1": ("data { int N }", DATA, {}),
    "neither a Stan program nor a file": ("absent.stan", DATA, {}),
    "does not accept its data": (CODE, {"y": DATA["y"]}, {}),
    "observed names 'counts'": (CODE, DATA, {"observed": "counts"}),
    "generates no 'y_new'; its generated quantities are 'y_rep'": (CODE, DATA, {"replicated": "y_new"}),
    r"shape \(\), but 'y' has \(60,\)": (
        CODE.replace("array[N] int y_rep = poisson_log_rng(a + X * b)", "real y_rep = a"), DATA, {},
    ),
    "no possible values of 'y'": (
        CODE.replace("int y_rep = poisson_log_rng(", "real y_rep = normal_rng(1, 9 + "), DATA, {},
    ),
}  # fmt: skip


@pytest.mark.parametrize("is_read", [False, True])
@pytest.mark.parametrize("message", BAD)
def test_a_bad_program_is_refused_by_name(message, is_read):
    code, data, names = BAD[message]
    if is_read:
        code, names = code.replace("owens_t(1, 1)", "1"), {"replicated": "y_rep"} | names
    with pytest.raises(acss.ModelError, match=message):
        gof(acss.StanProgram(code, data, **names), np.max)


def test_replicates_that_do_not_follow_the_model_block_get_a_warning(rng):
    with pytest.warns(acss.AcssWarning, match="do not follow the likelihood"):
        gof(acss.StanProgram(CODE.replace("rng(a + X", "rng(X"), DATA), np.max)
    code = unread(PROGRAMS / "poisson_mixed.stan")
    code = code.replace(
        "rng(a + b * x + tau * z[group])",
        "rng(a + b * x + to_vector(normal_rng(rep_vector(0, J), tau))[group])",
    )
    values = {
        "a": np.array(1.0),
        "b": np.array(0.0),
        "tau": np.array(0.7),
        "z": rng.normal(size=40),
    }
    (warning,) = (
        acss.StanProgram(code, mixed_data(rng.poisson(3, 160))).opened().at(values).warnings
    )
    assert isinstance(warning, NoVerdict)
    assert "vary more than the program's density allows" in warning


def test_a_users_posterior_is_used_and_one_of_other_data_is_refused(rng):
    program = acss.StanProgram(CODE, DATA)
    draws = program.opened().draws(None, rng, RunOptions()).values
    group = xr.Dataset(
        {"a": (("chain", "draw"), draws["a"]), "b": (("chain", "draw", "k"), draws["b"])}
    )
    fit = to_arviz({"posterior": group}, {})
    assert gof(program, np.max, posterior=fit).details["posterior_sampler"] == "given"
    with pytest.raises(acss.ModelError, match="from other data: its draws of 'a'"):
        gof(acss.StanProgram(CODE, DATA | {"y": 2 * DATA["y"]}), np.max, posterior=fit)


def test_predictions_one_step_ahead_become_whole_series(rng):
    program = acss.StanProgram(unread(PROGRAMS / "autoregression.stan"), {"N": 20, "y": X[:20, 0]})
    x = (
        program.opened()
        .at({"mu": np.array(0.0), "rho": np.array(0.9), "sigma": np.array(0.01)})
        .simulate(rng, 5)
    )
    assert (x[:, 0] == X[0, 0]).all()
    np.testing.assert_allclose(x[:, 1:], 0.9 * x[:, :-1], atol=0.05)


def test_a_program_that_scales_by_its_data_says_so_and_takes_no_score():
    data = {"N": 60, "speed": X[:, 0], "distance": np.abs(X[:, 1])}
    result = gof(
        acss.StanProgram(unread(PROGRAMS / "linear.stan"), data, "distance", "distance_rep"), np.max
    )
    assert result.details["regressed_on"] == "residuals"
    assert "summaries of the data" in str(result)


def _unread(model, replicate, parameters="", data=None, **options):
    code = unread(code_of(model, parameters, after=replicate, **options.pop("parts", {})))
    return acss.StanProgram(code, SHARED | (data or {}), **options).opened()


AT = {"a": np.array(0.3), "b": np.array(0.5), "s": np.array(1.0)}


def test_replicates_of_another_family_get_a_warning_and_those_of_the_same_none(rng):
    x = rng.normal(size=100)
    code = unread("""data { vector[100] x; vector[100] y; } parameters { real a; real b; real<lower=0> s; }
    model { y ~ student_t(3, a + b * x, s); }
    generated quantities { array[100] real y_rep = student_t_rng(3, a + b * x, s); }""")
    right, wrong = (
        acss.StanProgram(text, {"x": x, "y": x}).opened().at(AT).warnings
        for text in (code, code.replace("student_t_rng(3, ", "normal_rng("))
    )
    assert not right
    assert "do not follow the likelihood" in wrong[0]
    assert isinstance(wrong[0], NoVerdict)


def test_every_latent_variable_is_named_as_untested_but_no_coefficient():
    simulator = _unread(
        "z ~ std_normal(); u ~ normal(0, s); w ~ normal(0, 2); "
        "y ~ normal(Z * w + cumulative_sum(z) + u[g], 1);",
        "vector[N] y_rep = y;",
        "vector[N] z; vector[J] u; vector[3] w;",
        parts={"before": "matrix[N, 3] Z = append_col(x, X);"},
    )
    assert simulator.structure().latent_names == ("z", "u")


def test_a_lag_that_is_passed_as_data_gets_a_warning_and_a_groups_covariate_is_seen(rng):
    z = rng.normal(size=25)
    w = [0, 1, 4, 9, 16, 25]
    structure = _unread(
        "y ~ normal(a * x + b * to_vector(len[g]), s);",
        "vector[N] y_rep = y;",
        data={"x": z[:-1], "y": z[1:], "len": w},
    ).structure()
    assert isinstance(structure.warnings[0], NoVerdict)
    assert "'x', which repeats earlier values" in structure.warnings[0]
    np.testing.assert_array_equal(structure.design.values["len[g]"], np.take(w, SHARED["g"] - 1))


def test_time_may_run_along_a_later_axis(rng):
    simulator = _unread(
        "for (n in 1:N) Y[n, 2] ~ normal(b * Y[n, 1], s);",
        "array[N] vector[2] Y_rep; for (n in 1:N) Y_rep[n] = [normal_rng(0, 1), normal_rng(b * Y[n, 1], s)]';",
    )
    x = simulator.at(AT | {"s": np.array(0.01)}).simulate(rng, 3).reshape(3, -1, 2)
    np.testing.assert_allclose(x[..., 1], 0.5 * x[..., 0], atol=0.06)


REFUSED = {
    "read the data of the same or of later rows": (
        "cens ~ bernoulli_logit(b * to_vector(reverse(cens)));",
        "array[N] int cens_rep = bernoulli_logit_rng(b * to_vector(reverse(cens)));",
        {"data": {"cens": [1, 0, 0, 0, 0, 1] * 4}},
    ),
    "bernoulli_logit_glm_rng": (
        "cens ~ bernoulli_logit_glm(X, a, [b, s]');",
        "array[N] int cens_rep = bernoulli_logit_glm_rng(X, rep_vector(a, N), [b, s]');",
        {},
    ),
    "only the first of several length scales": (
        "y ~ multi_normal(x, add_diag(gp_exp_quad_cov(Y, s, {1.0, 2.0}), 1));",
        "vector[N] y_rep = y;",
        {},
    ),
    "made in transformed data": (
        "v ~ normal(a, s);",
        "vector[N] y_rep = v;",
        {"parts": {"before": "vector[N] v = log(t);"}, "observed": "v"},
    ),
    "normal_rng draws random numbers in transformed data": (
        "y ~ normal(a * v, s);",
        "vector[N] y_rep = y;",
        {"parts": {"before": "real v = normal_rng(0, 1);"}},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_replicates_that_can_be_no_copies_are_refused_before_any_sampling(message, monkeypatch):
    monkeypatch.delattr(UnreadProgram, "_sampled")
    model, replicate, options = REFUSED[message]
    with pytest.raises(acss.ModelError, match=message):
        gof(_unread(model, replicate, **options), np.max)


def test_a_bound_on_the_response_is_removed_for_the_copies_wherever_it_is_declared(rng, tmp_path):
    (tmp_path / "part.stan").write_text("vector<lower=0>[9] y, w;")
    (tmp_path / "model.stan").write_text(
        unread("""data {
        #include part.stan
        } parameters { real a; } model { y ~ normal(a, 1); }
        generated quantities { array[9] real y_rep = normal_rng(rep_vector(a, 9), 1); }""")
    )
    simulator = acss.StanProgram(
        tmp_path / "model.stan", {"y": np.arange(9), "w": np.ones(9)}
    ).opened()
    assert simulator.at({"a": np.array(0.0)}).score(-np.ones((1, 9))) == pytest.approx(-9)


def test_calls_that_need_a_density_say_what_could_not_be_read():
    with pytest.raises(acss.ModelError, match=r"needs the model's density.*line \d+.*owens_t"):
        acss.StanProgram(CODE, DATA).to_pymc()


def test_the_model_block_says_which_data_the_replicates_stand_for():
    counts = "k ~ poisson_log(a + b * y);"
    replicate = "array[N] int y_rep = poisson_log_rng(a + b * y);"
    assert _unread(counts, replicate).layout.names == ["k"]
    with pytest.raises(acss.ModelError, match=r"It models 'y', 'k'.*observed="):
        _unread("y ~ normal(a, s);" + counts, "vector[N] y_rep = y;")
