"""A matrix that is passed as a data frame keeps its columns' names."""

import numpy as np
import pandas as pd
import pytest

import acss_ppl as acss
from acss_ppl.model.adapters.dispatch import read
from tests.helpers import QUICK
from tests.stan.programs import DATA, program

FRAME = pd.DataFrame(DATA["X"], columns=["rainfall", "dose"])


def labels_of(matrix, frame=FRAME, before=""):
    statement = f"y ~ normal(a + {matrix} * w, s);"
    stan_program = program(statement, "vector[2] w;", before=before, data={"X": frame})
    return stan_program.to_pymc().coords[f"{matrix} column"]


@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        (["rainfall", "dose"], ("rainfall", "dose")),
        ([1990, 2000], ("1990", "2000")),
        ([0, 1], ("X[:, 1]", "X[:, 2]")),
        (["dose", "dose"], ("X[:, 1]", "X[:, 2]")),
    ],
    ids=["text", "numbers", "unnamed", "repeated"],
)
def test_a_frames_columns_label_the_matrix(columns, labels):
    assert labels_of("X", FRAME.set_axis(columns, axis=1)) == labels


@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        ("square(X[, 1]), X[, 2]", ("Z[:, 1]", "dose")),
        ("X[, 1] + X[, 2], x", ("Z[:, 1]", "x")),
    ],
    ids=["squared", "summed"],
)
def test_a_name_follows_a_column_that_is_copied_and_no_other(columns, labels):
    assert labels_of("Z", before=f"matrix[N, 2] Z = append_col({columns});") == labels


INDICATORS = pd.DataFrame({"male": DATA["cens"], "female": 1 - DATA["cens"]})
CENTRED = "matrix[N, 2] Z; for (i in 1:2) Z[, i] = X[, i] - mean(X[, i]);"


@pytest.mark.parametrize(
    ("frame", "before", "names"),
    [
        (FRAME, CENTRED, ["rainfall", "dose"]),
        (
            FRAME,
            "matrix[N, 2] Z = append_col(X[, 2] / 7, (3 - X[, 1]) / sd(X[, 1]));",
            ["dose", "rainfall"],
        ),
        (FRAME, "matrix[N, 2] Z = append_col(X[, 1] - 2, square(X[, 1] - 2));", ["rainfall"]),
        (INDICATORS, CENTRED, []),
    ],
    ids=["centred", "scaled and swapped", "with its square", "indicators"],
)
def test_a_column_that_transformed_data_scales_keeps_its_name_and_its_units(frame, before, names):
    stan_program = program(
        "y ~ normal(Z * w, s + a^2);", "vector[2] w;", before=before, data={"X": frame}
    )
    hierarchy = read(stan_program).hierarchy
    assert [container.name for container in hierarchy.likelihood.source.model.data_vars] == ["X"]
    design = hierarchy.designs["y"].design
    for name in names:
        np.testing.assert_allclose(design.values[name], frame[name])


def test_an_effect_is_in_the_units_of_the_vector_that_was_passed(rng):
    code = """data { int N; vector[N] age; vector[N] y; }
    transformed data { vector[N] standard = (age - mean(age)) / sd(age); }
    parameters { real a; real b; real<lower=0> s; }
    model { y ~ normal(a + b * standard, s); }"""
    age = rng.normal(50, 10, 100)
    y = rng.normal(age / 10)
    stan_program = acss.StanProgram(code, {"N": 100, "age": age, "y": y})
    effects = acss.mend(stan_program, **QUICK | {"n_copies": 9}).effects
    assert effects.loc["age", "before"] == pytest.approx(np.polyfit(age, y, 1)[0], rel=0.02)


def test_a_program_with_no_priors_can_be_given_a_mixture(rng):
    code = """data { int N; array[N] int y; vector[N] x; } parameters { real a; real b; }
    model { y ~ poisson_log(a + b * x); }"""
    x = rng.normal(size=100)
    y = rng.poisson(np.exp(2 + 0.3 * x)) * (rng.random(100) < 0.75)
    mended = acss.mend(acss.StanProgram(code, {"N": 100, "x": x, "y": y}), max_steps=1, **QUICK)
    assert mended.steps["slot"].tolist() == ["zeros"]


def test_a_report_on_a_brms_program_names_the_frames_column(rng):
    code = """data { int N; int K; matrix[N, K] X; vector[N] Y; }
    transformed data { matrix[N, K - 1] Xc; vector[K - 1] means_X;
      for (i in 2:K) { means_X[i - 1] = mean(X[, i]); Xc[, i - 1] = X[, i] - means_X[i - 1]; } }
    parameters { real a; vector[K - 1] b; real<lower=0> s; }
    model { target += normal_id_glm_lpdf(Y | Xc, a, b, s); }"""
    rainfall, dose, noise = rng.normal(size=(3, 100))
    X = pd.DataFrame({"Intercept": np.ones(100), "dose": dose, "rainfall": rainfall})
    data = {"N": 100, "K": 3, "X": X, "Y": 2 * rainfall**2 + noise}
    report = acss.check(acss.StanProgram(code, data), ["trend"], **QUICK)
    assert report.table.loc["trend", "where"] == "rainfall"
