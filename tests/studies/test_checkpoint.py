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
from acss_ppl.studies.fingerprint import fingerprints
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


def with_helpers(k):
    helpers = types.ModuleType("helpers")
    exec(f"K = {k}\ndef above(y): return y > K", vars(helpers))
    return defined("def f(y): return helpers.above(y).sum()", helpers=helpers)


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
    "operator": lambda k: defined(f"def f(y): return (y {['>', '>='][k - 1]} 9).sum()"),
    "method called": lambda k: defined(f"def f(y): return y.{['min', 'max'][k - 1]}()"),
    "closure": lambda k: lambda y: np.sum(y > k),
    "default": lambda k: lambda y, limit=k: np.sum(y > limit),
    "keyword default": lambda k: lambda y, *, limit=k: np.sum(y > limit),
    "global": lambda k: defined("def f(y): return sum(v > K for v in y)", K=k),
    "recursive helper": lambda k: defined(
        "def g(n): return n and g(n - 1) + K\nf = lambda y: g(y)", K=k
    ),
    "module of helpers": with_helpers,
    "partial": lambda k: functools.partial(np.quantile, q=k / 3),
    "cached": lambda k: functools.cache(lambda y: y + k),
    "object": Above,
    "bound method": lambda k: Above(k).__call__,
    "class": lambda k: defined(f"class C:\n def __call__(self, y): return {k}\nf = C()"),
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
def test_a_fingerprint_changes_with_the_value_and_with_nothing_else(name):
    first, again, other = (fingerprints(VARIANTS[name](k), "it") for k in (1, 1, 2))
    assert first == again
    assert any(other[path] != first[path] for path in first.keys() & other.keys())


def all_fingerprints():
    made = {name: make(1) for name, make in VARIANTS.items()}
    made["set"] = defined("def f(y): return y in {'a', 'b', 'c', 'd'} | S", S=set("efgh"))
    return {name: fingerprints(value, "it") for name, value in made.items()}


@pytest.mark.slow
def test_fingerprints_are_the_same_in_another_process():
    program = f"import json, {__name__} as tests; print(json.dumps(tests.all_fingerprints()))"
    printed = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"PYTHONHASHSEED": "7"},
        cwd=ROOT,
        capture_output=True,
        check=True,
    )
    assert json.loads(printed.stdout) == all_fingerprints()


def test_moving_a_function_or_its_comments_changes_nothing():
    plain = defined("def f(y):\n 'Old words.'\n return y + 1")
    moved = defined("\n\ndef f(y):\n 'Other words.'\n # Why.\n return y + 1", unused=3)
    assert fingerprints(plain, "it") == fingerprints(moved, "it")


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("statistic 1 > k", lambda k: {"statistic": lambda y: np.sum(y > 100 + k)}),
        ("estimator", lambda k: {"estimator": acss.Constrained(lambda a: -9 - k - a)}),
        ("simulator > k", lambda k: {"simulator": lambda rng: rng.poisson(3, 60).clip(0, 99 + k)}),
        ("locations", lambda k: {"locations": np.arange(120.0).reshape(60, 2) ** k}),
    ],
)
def test_a_change_that_the_first_data_sets_do_not_show_is_refused_by_name(path, change, tmp_path):
    with pm.Model() as model:
        pm.Poisson("y", np.exp(pm.Normal("a", 0, 5)), observed=COUNT)
    file = tmp_path / "study.json"
    study(file, model=model, **change(1))
    saved = file.read_text()
    with pytest.raises(ValueError, match=f"another study: it differs in {path}"):
        study(file, model=model, **change(2))
    assert file.read_text() == saved
    assert study(file, model=model, n_replicates=2, **change(1)).pvalues.shape == (2,)


def test_a_statistic_that_counts_its_calls_resumes(tmp_path):
    state = {"calls": 0, "power": 2}

    def moment(y):
        state["calls"] += 1
        return np.mean(y**2) + (state["power"] > 5)

    study(tmp_path / "file", moment)
    study(tmp_path / "file", moment, n_replicates=2)
    state["power"] = 3
    with pytest.raises(ValueError, match="state > power"):
        study(tmp_path / "file", moment)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_resumes_whole_and_is_then_fully_guarded(version, tmp_path):
    file = Path(shutil.copy(ROOT / "tests/data" / f"checkpoint-format-{version}.json", tmp_path))
    before = json.loads(file.read_text())
    assert before["acss_checkpoint_version"] == version
    pvalues = study(file, n_replicates=4).pvalues
    assert pvalues[:3].tolist() == [one[0]["pvalues"][0] for one in before["replicates"].values()]
    assert json.loads(file.read_text())["acss_checkpoint_version"] == FORMAT_VERSION
    with pytest.raises(ValueError, match="differs in locations"):
        study(file, locations=np.arange(120.0).reshape(60, 2))


def test_format_one_under_another_estimator_is_told_the_way_back(tmp_path):
    file = shutil.copy(ROOT / "tests/data/checkpoint-format-1.json", tmp_path)
    with pytest.raises(ValueError, match=r"pass estimator=MAP\(\) to resume"):
        study(file, estimator=acss.MLE())
