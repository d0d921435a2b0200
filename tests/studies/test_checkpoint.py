"""A checkpoint resumes its own study, in any released format, and refuses another."""

import functools
import json
import os
import shutil
import subprocess
import sys
import threading
import types
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import acss_ppl as acss
from acss_ppl.studies.checkpoint import FORMAT_VERSION
from acss_ppl.studies.digests import GRAPH, digests
from tests.data import make_checkpoints
from tests.helpers import poisson_model
from validation.supported import COUNT

ROOT = Path(__file__).parents[2]
OPTIONS = {"n_copies": 19, "random_seed": 1, "progressbar": False, "alternative": "greater"}


def study(path, statistic=np.var, model=None, **options):
    options = {"n_replicates": 1, "cores": 1, "checkpoint": path} | OPTIONS | options
    return acss.calibrate(model or poisson_model(COUNT), statistic, **options)


def defined(source, **names):
    exec(source, names)
    return names["f"]


@dataclass
class Above:
    k: float = 1

    def __call__(self, y):
        return np.sum(y > self.k)


def normal_model(prior=1.0, upper=50.0, shift=0.0, power=2.0):
    with pm.Model() as model:
        mean = pm.Normal("m", 0, prior) + pm.Data("shift", np.append(np.zeros(2000), shift))[-3:]
        pm.Truncated("y", pm.Normal.dist(mean), upper=upper, observed=[0.1, 0.2, 0.3])
        pm.CustomDist(
            "w", mean, logp=lambda value, m: -(abs(value - m) ** power), observed=[1, 2, 3]
        )
    return model


def long_array(k):
    return np.concatenate([np.zeros(5000), [k], np.zeros(5000)])


VARIANTS = {
    "constant": lambda k: defined(f"def f(y): return (y > {k}).sum()"),
    "closure": lambda k: lambda y: np.sum(y > k),
    "default": lambda k: lambda y, limit=k: np.sum(y > limit),
    "keyword default": lambda k: lambda y, *, limit=k: np.sum(y > limit),
    "global": lambda k: defined("def f(y): return y > K", K=np.full(3, k)),
    "partial": lambda k: functools.partial(np.quantile, q=k / 3),
    "cached": lambda k: functools.cache(lambda y: y + k),
    "object": Above,
    "bound method": lambda k: Above(k).__call__,
    "beside a lock": lambda k: types.SimpleNamespace(lock=threading.Lock(), k=k),
    "long array": lambda k: acss.Linear(long_array(k)),
    "frame": lambda k: pd.DataFrame({"a": long_array(k), "b": "text"}),
    "order of categories": lambda k: pd.Categorical(["a"], [["a", "b"], ["b", "a"]][k - 1]),
    "posterior": lambda k: xr.DataTree.from_dict({"posterior": xr.Dataset({"a": ("draw", [k])})}),
    "distribution": lambda k: stats.poisson(k).rvs,
    "penalty": lambda k: acss.Penalized(acss.SCAD(k)),
    "prior": lambda k: normal_model(prior=k),
    "far bound": lambda k: normal_model(upper=50.0 + k),
    "pm.Data": lambda k: normal_model(shift=k),
    "custom density": lambda k: normal_model(power=k + 0.5),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_digest_changes_with_the_value_and_with_nothing_else(name):
    first, again, other = (digests(VARIANTS[name](k), "it") for k in (1, 1, 2))
    assert first == again
    assert any(other[path] != first[path] for path in first.keys() & other.keys())


def all_digests():
    values = {name: make(1) for name, make in VARIANTS.items()} | {"set": set("abcdefgh")}
    return {name: [d.text for d in digests(value, "it").values()] for name, value in values.items()}


@pytest.mark.slow
def test_digests_are_the_same_in_another_process():
    program = f"import json, {__name__} as tests; print(json.dumps(tests.all_digests()))"
    printed = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"PYTHONHASHSEED": "7"},
        cwd=ROOT,
        capture_output=True,
        check=True,
    )
    assert json.loads(printed.stdout) == all_digests()


def test_moving_a_function_or_its_comments_changes_nothing():
    plain = defined("def f(y):\n 'Old words.'\n return y + 1")
    moved = defined("\n\ndef f(y):\n 'Other words.'\n # Why.\n return y + 1", unused=3)
    assert digests(plain, "it") == digests(moved, "it")


def counts_model(prior_scale=5.0, counts=COUNT):
    with pm.Model() as model:
        pm.Poisson("y", np.exp(pm.Normal("a", 0, prior_scale)), observed=counts)
    return model


def simulated_model(k):
    return {
        "model": acss.Simulated(
            {"y": COUNT}, lambda draw, rng: {"y": rng.poisson(k * draw["rate"], 60)}
        ),
        "posterior": lambda data, rng: {"rate": rng.gamma(data["y"].sum(), 1 / 60, 400)},
        "simulator": threes,
    }


def threes(rng):
    return rng.poisson(3, 60)


@pytest.mark.parametrize(
    ("what", "arguments"),
    [
        ("the values of statistic 1", lambda k: {"statistic": lambda y: np.sum(y > k)}),
        ("the values of statistic 1", lambda k: {"statistic": lambda y, fitted: y @ fitted**k}),
        ("statistic", lambda k: {"statistic": ["zeros", "skew"][k - 1]}),
        ("simulated data", lambda k: {"simulator": lambda rng: threes(rng)[:: 3 - 2 * k]}),
        ("simulator", lambda k: {"simulator": [None, threes][k - 1]}),
        ("model", lambda k: {"model": counts_model(prior_scale=4.0 + k), "simulator": threes}),
        ("model.*data", lambda k: {"model": counts_model(counts=np.roll(COUNT, k))}),
        ("model's definition", simulated_model),
        ("estimator", lambda k: {"estimator": acss.Constrained(lambda a: -9 - k - a)}),
        ("locations", lambda k: {"locations": np.arange(120.0).reshape(60, 2) ** k}),
    ],
)
def test_a_change_is_refused_by_name_and_the_same_study_resumes(what, arguments, tmp_path):
    file = tmp_path / "study.json"
    study(file, **{"model": counts_model()} | arguments(1))
    saved = file.read_text()
    with pytest.raises(ValueError, match=f"another study: it differs in {what}"):
        study(file, **{"model": counts_model()} | arguments(2))
    assert file.read_text() == saved
    resumed = study(file, n_replicates=2, **{"model": counts_model()} | arguments(1))
    assert resumed.pvalues.shape == (2,)


def test_a_change_that_shows_in_only_one_late_replicate_is_refused(tmp_path):
    data_sets = []

    def recorded(rng):
        data_sets.append(threes(rng))
        return data_sets[-1]

    def with_one_outlier(rng):
        y = threes(rng)
        return y + (np.arange(60) == 0) * np.array_equal(y, data_sets[-1])

    file = tmp_path / "study.json"
    study(file, simulator=recorded, n_replicates=8)
    with pytest.raises(ValueError, match="differs in simulated data"):
        study(file, simulator=with_one_outlier)
    with pytest.raises(ValueError, match="differs in the values of statistic 1"):

        def var(y):
            return np.var(y) + np.array_equal(y, data_sets[-1])

        study(file, var, simulator=threes)


def test_a_function_that_is_rewritten_or_counts_its_calls_resumes(tmp_path):
    calls = []
    study(tmp_path / "file", lambda y: np.mean(y**2))
    study(tmp_path / "file", lambda y: calls.append(1) or y @ y / len(y), n_replicates=2)
    assert calls


def sample(name, folder):
    """Copy a released checkpoint. Return its path, and its p-values with the replicates last."""
    path = Path(shutil.copy(ROOT / "tests/data" / f"checkpoint-format-{name}.json", folder))
    replicates = json.loads(path.read_text())["replicates"].values()
    pvalues = [[outcome["pvalues"] for outcome in outcomes] for outcomes in replicates]
    return path, np.moveaxis(pvalues, 0, -1).squeeze()


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_format_resumes_whole_and_is_then_fully_guarded(version, tmp_path):
    file, saved_pvalues = sample(version, tmp_path)
    saved = file.read_text()
    for change in (
        {"n_copies": 9},
        {"random_seed": 2},
        {"statistic": np.max},
        {"statistic": defined("def var(y): return y.std()\nf = var")},
        {"simulator": threes},
        {"model": poisson_model(2 * COUNT)},
        {"groups": np.arange(60) // 30},
    ):
        with pytest.raises(ValueError, match="belongs to another study"):
            study(file, **change)
    np.testing.assert_array_equal(study(file, n_replicates=3).pvalues, saved_pvalues)
    assert file.read_text() == saved
    np.testing.assert_array_equal(study(file, n_replicates=4).pvalues[:3], saved_pvalues)
    assert json.loads(file.read_text())["acss_checkpoint_version"] == FORMAT_VERSION
    with pytest.raises(ValueError, match="differs in locations"):
        study(file, locations=np.arange(120.0).reshape(60, 2))


def test_format_two_with_functions_of_the_user_resumes_and_knows_its_model(tmp_path):
    file, saved_pvalues = sample("2-simulator", tmp_path)
    arguments = make_checkpoints.studies()["simulator"] | {"checkpoint": file, "n_replicates": 2}
    np.testing.assert_array_equal(acss.calibrate(**arguments).pvalues, saved_pvalues)
    changes = {
        "simulated data": {"simulator": lambda rng: rng.normal(2 * make_checkpoints.X)},
        "covariates": {"covariates": arguments["covariates"][["x"]]},
    }
    if GRAPH in file.read_text():  # Graphs are compared only under the versions that built them.
        changes["model"] = {"model": make_checkpoints.line(prior_scale=6.0)}
    for what, change in changes.items():
        with pytest.raises(ValueError, match=f"differs in {what}"):
            acss.calibrate(**arguments | change)


def test_format_two_resumes_with_a_warning_although_its_posterior_draw_has_moved(tmp_path):
    file, saved_pvalues = sample("2-posterior", tmp_path)
    saved = json.loads(file.read_text())
    if f"model > {GRAPH}" not in saved["study"]["fingerprints"]:
        pytest.skip("The sample's graph was built by other versions of PyMC and PyTensor.")
    saved["study"]["simulated data"] = ["123"]
    file.write_text(json.dumps(saved))
    arguments = make_checkpoints.studies()["posterior"] | {"checkpoint": file, "n_replicates": 3}
    with pytest.raises(ValueError, match="differs in model"):
        acss.calibrate(**arguments | {"model": make_checkpoints.line(prior_scale=6.0)})
    with pytest.warns(acss.AcssWarning, match="another fit or posterior draw"):
        np.testing.assert_array_equal(acss.calibrate(**arguments).pvalues[:2], saved_pvalues)
    acss.calibrate(**arguments)  # It has said so once, and the file now holds the present probes.


def test_format_one_under_another_estimator_is_told_the_way_back(tmp_path):
    file, _ = sample(1, tmp_path)
    with pytest.raises(ValueError, match=r"pass estimator=MAP\(\) to resume"):
        study(file, estimator=acss.MLE())


def test_a_checkpoint_knows_groups_that_differ_only_at_the_end(tmp_path):
    study(tmp_path / "file", "group_means", groups=np.arange(60) // 30)
    with pytest.raises(ValueError, match="differs in groups"):
        study(tmp_path / "file", "group_means", groups=np.append(np.arange(59) // 30, 0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my notes", "not a checkpoint"),
        ('{"acss_checkpoint_version": 2, "study": {}}', "not a checkpoint"),
        ('{"acss_checkpoint_version": 99}', "newer"),
    ],
)
def test_a_file_that_is_no_checkpoint_is_not_overwritten(text, message, tmp_path):
    (tmp_path / "file").write_text(text)
    with pytest.raises(ValueError, match=message):
        study(tmp_path / "file")
    assert (tmp_path / "file").read_text() == text
