"""A matrix that is passed as a data frame keeps its columns' names."""

import numpy as np
import pandas as pd
import pytest

import acss_ppl as acss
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
        ("X[, 2] - mean(X[, 2]), (3 - X[, 1]) / sd(X[, 1])", ("dose", "rainfall")),
        ("square(X[, 1]), X[, 2]", ("Z[:, 1]", "dose")),
        ("X[, 1] + X[, 2], x", ("Z[:, 1]", "x")),
    ],
    ids=["centred and scaled", "squared", "summed"],
)
def test_a_name_follows_its_column_through_affine_maps_only(columns, labels):
    assert labels_of("Z", before=f"matrix[N, 2] Z = append_col({columns});") == labels


def test_indicators_that_sum_to_one_keep_their_own_names():
    frame = pd.DataFrame({"male": DATA["cens"], "female": 1 - DATA["cens"]})
    before = "matrix[N, 2] Z; for (i in 1:2) Z[, i] = X[, i] - mean(X[, i]);"
    assert labels_of("Z", frame, before) == ("male", "female")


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
