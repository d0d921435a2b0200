"""Users' own data files and fits."""

import json
from types import SimpleNamespace

import cmdstanpy
import numpy as np
import pytest

import acss_ppl as acss
from acss_ppl.engine.tape.stanli_runtime import load
from acss_ppl.stan import runtime
from acss_ppl.stan.data import given_data
from acss_ppl.stan.fits import groups_in, positions_by_name
from tests.helpers import gof
from validation.gallery.stan import unread

CODE = """data { int N; array[N] int y; matrix[2, 3] M; real limit; array[1] real one; array[0] int none; }
parameters { simplex[3] w; real<upper=limit> a; ordered[2] c; cholesky_factor_corr[2] L; }
model { y ~ categorical(w); a ~ normal(M[1, 2], one[1]); c ~ normal(0, 1); L ~ lkj_corr_cholesky(2); }
generated quantities { array[N] int y_rep; for (n in 1:N) y_rep[n] = categorical_rng(w); }"""
Y = [1, 2, 3, 1, 1, 2] * 10
DATA = {"N": 60, "y": Y, "M": [[1, 2, 3], [4, 5, 6]], "limit": np.inf, "one": [0.5], "none": []}
DUMP = f"""# Written by R.
"N" <- 60L; limit = Inf
y <-
c({", ".join(map(str, Y))})
M <- structure(c(1, 4, 2, 5:5, 3e0, 6), .Dim = 2:3)
one <- .5
none <- integer(0)
"""


@pytest.mark.parametrize(
    ("name", "text", "encoding", "end"),
    [
        ("d.json", json.dumps(DATA, indent=1), "utf-8-sig", "\r\n"),
        ("d.json", json.dumps(DATA | {"limit": "+inf", "label": "unused"}), "utf-8", "\n"),
        ("d.data.R", DUMP, "utf-8", "\r"),
        ("d.txt", DUMP, "utf-8-sig", "\r\n"),
    ],
    ids=["JSON", "JSON with words", "R", "R with a mark"],
)
def test_each_form_of_data_gives_the_same_model(name, text, encoding, end, tmp_path):
    (tmp_path / name).write_text(text, encoding, newline=end)
    model = acss.StanProgram(CODE, tmp_path / name, replicated=[]).to_pymc()
    assert [p.data for p in model["a"].owner.inputs[2:]] == [2, 0.5]
    assert (model.rvs_to_values[model["y"]].data + 1).tolist() == Y


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "latin-1"])
def test_a_file_that_is_not_utf8_is_refused_by_name(encoding, tmp_path):
    (tmp_path / "mine.R").write_text(f"# Größe\n{DUMP}", encoding)
    (tmp_path / "mine.stan").write_text(f"// Größe\n{CODE}", encoding)
    for code, data in ((CODE, tmp_path / "mine.R"), (tmp_path / "mine.stan", DATA)):
        with pytest.raises(acss.ModelError, match=r"mine\.\w+' is not UTF-8"):
            acss.StanProgram(code, data)


def test_an_r_dump_fills_a_matrix_by_columns(tmp_path):
    (tmp_path / "d.R").write_text(DUMP)
    assert given_data(tmp_path / "d.R")["M"].tolist() == DATA["M"]


BAD = {
    "not JSON at line 2": '{"N": 1,\n}',
    "gives 'N' twice": '{"N": 1, "N": 2}',
    "neither JSON nor an R dump: line 2 has 'x' in place of a number": "N <- 3\ny <- c(1, x)",
    "it is empty": "",
    "'y' is missing": '{"N": 1}',
    r"'y' has shape \(2,\), but is declared with \(3,\)": '{"N": 3, "y": [1, 2]}',
    "'y' is declared as int": "N <- 2; y <- c(1, NA)",
    "'y' must hold numbers, but holds 'None'": '{"N": 2, "y": [1, null]}',
    "'M' have rows of different lengths": '{"M": [[1], [1, 2]]}',
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_data_file_is_named_with_its_fault(message, tmp_path):
    (tmp_path / "mine.dat").write_text(BAD[message])
    with pytest.raises(acss.ModelError, match=message) as error:
        acss.StanProgram(CODE, tmp_path / "mine.dat")
    assert "mine.dat" in str(error.value)


@pytest.fixture(scope="module")
def chains(tmp_path_factory):
    """As an older CmdStan writes them, with six digits and the warm-up."""
    folder, data = tmp_path_factory.mktemp("fit"), {k: np.array(v) for k, v in DATA.items()}
    mir = runtime.compiled(CODE)
    fit = runtime.native(mir, data).sample(
        chains=2, warmup=300, samples=300, parallel_chains=1, refresh=0
    )
    columns = [*load()[0].SAMPLER_COLUMNS, *runtime.bridge(mir, data).param_names(include_gq=True)]
    for k in range(2):
        table = np.column_stack([fit.sampler_stats[k], fit.draws()[k]])
        rows = [",".join(f"{value:.6g}" for value in row) for row in table]
        lines = ["# method = sample (Default)", ",".join(columns), ",".join("9" * len(columns))]
        adaptation = ["# Adaptation terminated", "# Step size = 0.5", "# No free parameters"]
        text = "\n".join([*lines, *adaptation, *rows, "# ", "#  Elapsed Time: 1 seconds"])
        (folder / f"output_{k}.csv").write_text(text, newline="\r\n")
    return sorted(folder.iterdir())


def _config(folder, method, **settings):
    """Write the JSON file in which CmdStan records a run's settings."""
    config = {
        "model_name": "model",
        "stan_major_version": "2",
        "stan_minor_version": "37",
        "stan_patch_version": "0",
        "method": {"value": method, method: settings},
    }
    (folder / "config.json").write_text(json.dumps(config))
    return folder / "config.json"


@pytest.fixture(scope="module")
def cmdstanpy_fit(chains, tmp_path_factory):
    config = _config(
        tmp_path_factory.mktemp("settings"),
        "sample",
        algorithm="hmc",
        num_samples=300,
        num_warmup=1,
        save_warmup=True,
        max_depth=10,
    )
    return cmdstanpy.CmdStanMCMC.from_files(chains, config)


def _repeats(y):
    return np.sum(y[1:] == y[:-1])


@pytest.mark.parametrize("code", [CODE, unread(CODE)], ids=["read", "not read"])
def test_cmdstans_rounded_files_are_accepted_and_those_of_other_data_refused(
    code, chains, cmdstanpy_fit
):
    program = acss.StanProgram(code, DATA)
    first, second = (
        gof(program, _repeats, posterior=fit) for fit in (chains[0].parent, cmdstanpy_fit)
    )
    np.testing.assert_array_equal(first.null_distribution, second.null_distribution)
    third = gof(program, _repeats, estimator=acss.Posterior(chains))
    assert third.details["posterior_sampler"] == "given"
    other = acss.StanProgram(code, DATA | {"y": [3, *Y[1:]]})
    with pytest.raises(acss.ModelError, match="the log density that it recorded"):
        gof(other, _repeats, posterior=chains)


def test_a_cmdstanpy_fit_gives_the_draws_that_cmdstanpy_reads(cmdstanpy_fit):
    version_1 = SimpleNamespace(runset=SimpleNamespace(csv_files=cmdstanpy_fit.csv_files))
    for fit in (cmdstanpy_fit, version_1):
        draws = groups_in(acss.Posterior(fit).idata).posterior["L"].values
        np.testing.assert_array_equal(draws.reshape(-1, 2, 2), cmdstanpy_fit.stan_variable("L"))


def test_a_cmdstanpy_fit_by_another_method_is_refused_by_name(tmp_path):
    (tmp_path / "mode.csv").write_text("# method = optimize\nlp__,a\n1,2\n")
    config = _config(tmp_path, "optimize", algorithm="lbfgs")
    fit = cmdstanpy.CmdStanMLE.from_files(tmp_path / "mode.csv", config)
    with pytest.raises(acss.ModelError, match="the method optimize"):
        gof(acss.StanProgram(CODE, DATA, replicated=[]), _repeats, posterior=fit)


def test_draws_reach_the_model_under_its_own_names_and_shapes():
    code = """data { vector[6] y; } parameters { matrix[2, 3] m; }
    model { m[1] ~ normal(0, 1); m[2] ~ cauchy(0, 1); y ~ normal(to_vector(m), 1); }"""
    m = np.arange(6.0).reshape(1, 2, 3) / 9
    source = acss.StanProgram(code, {"y": np.arange(6) / 9}).opened()
    posterior = source.program.groups_of({"m": m}).posterior
    assert {k: v.values[0, 0].tolist() for k, v in posterior.items()} == {
        "m[1, 1:3]": m[0, 0].tolist(),
        "m[2, 1:3]": m[0, 1].tolist(),
    }


def test_one_draw_of_other_data_is_refused_and_true_draws_never(rng):
    code = (
        "data { array[50] int y; } parameters { real<lower=0> rate; } model { y ~ poisson(rate); }"
    )
    y = rng.poisson(4, 50)
    fits = acss.StanProgram(code, {"y": y}).opened().program.fits
    for rate in rng.gamma(1 + y.sum(), 1 / 50, 100):  # Each is refused with chance under 1e-6.
        fits.read({"rate": [rate]})
    with pytest.raises(acss.ModelError, match="draws of 'rate' lie away"):
        fits.read({"rate": [2 * y.mean()]})


@pytest.mark.parametrize(
    ("message", "text"),
    [
        ("the method optimize", "# method = optimize\nlp__,a\n1,2\n"),
        ("line 3 has 1 values", "lp__,a\n1,2\n3\n4,5\n"),
        ("line 1 is not its header", "lp__;a\n1;2\n"),
        ("no draws", "lp__,a\n"),
    ],
)
def test_a_bad_cmdstan_file_is_named_with_its_fault(message, text, tmp_path):
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(acss.ModelError, match=f"mine.csv.*{message}"):
        gof(acss.StanProgram(CODE, DATA, replicated=[]), _repeats, posterior=tmp_path / "mine.csv")


def test_columns_are_positioned_by_their_indexes():
    positions = positions_by_name(["a", "m.1.1", "m.2.1", "m.1.2", "m.2.2"])
    assert (positions["a"].shape, positions["m"].tolist()) == ((), [[1, 3], [2, 4]])
