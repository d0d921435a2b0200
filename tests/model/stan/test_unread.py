import json
import threading

import numpy as np
import pytest
import xarray as xr

import acss_ppl as acss
from acss_ppl.base.compat import to_arviz
from acss_ppl.model.doors import stan_text
from acss_ppl.model.posterior.chains import Effort
from tests.helpers import QUICK, gof
from validation.gallery.stan import PROGRAMS
from validation.ladder import mixed_data

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
DATA = {"N": 60, "K": 2, "X": X, "y": RNG.poisson(np.exp(1 + 0.3 * X[:, 0]))}
CODE = (PROGRAMS / "poisson.stan").read_text()


def test_a_left_out_square_is_found_in_the_programs_own_data_and_the_report_is_kept(rng, tmp_path):
    data = DATA | {"y": rng.poisson(np.exp(2 - 0.5 * X[:, 1] ** 2))}
    (tmp_path / "data.json").write_text(json.dumps(data, default=np.ndarray.tolist))
    report = acss.check(
        acss.StanProgram(PROGRAMS / "poisson.stan", tmp_path / "data.json"),
        **QUICK | {"n_copies": 99},
    )
    assert (report.table.index[0], report.table["where"].iloc[0]) == ("trend", "X[:, 1]")
    report.save(tmp_path / "report.nc")
    assert acss.load(tmp_path / "report.nc").plot()[0, 0].get_xlabel() == "X[:, 1]"


def test_each_copys_score_is_its_own_on_any_thread():
    values, found = {"a": np.array(1.0), "b": np.array([0.3, 0.0])}, []
    at, y = acss.StanProgram(CODE, DATA).at(values), np.arange(60.0)
    gaps = y - np.exp(1 + 0.3 * X[:, 0])
    thread = threading.Thread(target=lambda: found.append(at.score(y[None])[0]))
    thread.start()
    thread.join()
    wanted = [gaps.sum() - 1 / 9, *(gaps @ X - values["b"])]
    np.testing.assert_allclose([found[0], at.score(y[None])[0]], [wanted, wanted])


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


@pytest.mark.parametrize("message", BAD)
def test_a_bad_program_is_refused_by_name(message):
    code, data, names = BAD[message]
    with pytest.raises(acss.ModelError, match=message):
        gof(acss.StanProgram(code, data, **names), np.max)


def test_replicates_that_do_not_follow_the_model_block_get_a_warning(rng):
    with pytest.warns(acss.AcssWarning, match="do not follow the likelihood"):
        gof(acss.StanProgram(CODE.replace("rng(a + X", "rng(X"), DATA), np.max)
    code = (PROGRAMS / "poisson_mixed.stan").read_text()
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
    (warning,) = acss.StanProgram(code, mixed_data(rng.poisson(3, 160))).at(values).warnings
    assert "vary more than the program's density allows" in warning


def test_a_users_posterior_is_used_and_one_of_other_data_is_refused(rng):
    program = acss.StanProgram(CODE, DATA)
    draws = program.draws(None, rng, Effort()).values
    group = xr.Dataset(
        {"a": (("chain", "draw"), draws["a"]), "b": (("chain", "draw", "k"), draws["b"])}
    )
    fit = to_arviz({"posterior": group}, {})
    assert gof(program, np.max, posterior=fit).details["posterior_sampler"] == "given"
    with pytest.raises(acss.ModelError, match="from other data: its draws of 'a'"):
        gof(acss.StanProgram(CODE, DATA | {"y": 2 * DATA["y"]}), np.max, posterior=fit)


def test_predictions_one_step_ahead_become_whole_series(rng):
    program = acss.StanProgram(PROGRAMS / "autoregression.stan", {"N": 20, "y": X[:20, 0]})
    x = program.at({"mu": np.array(0.0), "rho": np.array(0.9), "sigma": np.array(0.01)}).simulate(
        rng, 5
    )
    assert (x[:, 0] == X[0, 0]).all()
    np.testing.assert_allclose(x[:, 1:], 0.9 * x[:, :-1], atol=0.05)


def test_a_program_that_scales_by_its_data_says_so_and_takes_no_score():
    data = {"N": 60, "speed": X[:, 0], "distance": np.abs(X[:, 1])}
    result = gof(
        acss.StanProgram(PROGRAMS / "linear.stan", data, "distance", "distance_rep"), np.max
    )
    assert result.details["regressed_on"] == "residuals"
    assert "summaries of the data" in str(result)


def test_what_is_read_from_the_text():
    code = "data { array[N] int<lower=1> g; vector<lower=0>[N] y; vector[N] w; } // w\nmodel { y ~ f(u[g]); }"
    assert [stan_text.uses(code, name) for name in "gw"] == [True, False]
    assert [stan_text.indexes_with(code, name) for name in "gy"] == [True, False]
    assert stan_text.without_bounds(code, ["y"]).count("<") == 1
    places = stan_text.places_by_name(["a", "m.1.1", "m.2.1", "m.1.2", "m.2.2"])
    assert (places["a"].shape, places["m"].tolist()) == ((), [[1, 3], [2, 4]])
