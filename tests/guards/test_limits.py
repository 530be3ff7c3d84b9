"""Large models get an answer, or a refusal by name."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from pymc_acss._guards import limits
from tests.helpers import first, normal_model, run

RNG = np.random.default_rng(0)


def test_a_large_factor_model_is_refused():
    with pm.Model() as model:
        mean = pm.Normal("loadings", shape=(10, 2)) @ pm.Normal("factors", shape=(2, 300))
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=RNG.normal(size=(10, 300)))
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"'y' has 3,000 rows.*621 parameters"):
        pm_acss.check(model)


def test_memory_is_checked_first_and_an_overrun_is_named(monkeypatch):
    model = normal_model(RNG.normal(size=1000))
    monkeypatch.setattr(limits, "_free_bytes", lambda: 2**28)
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"copies would take 1\.5 GiB"):
        run(model, first, copies=100_000, sampler="permuted-serial")
    monkeypatch.setattr(pm_acss._copies.copies, "draw_copies", lambda *_: np.empty(2**55))
    with pytest.raises(pm_acss.UnsupportedModelError, match="'y' is past the limit of memory"):
        run(model, first)


MANY_GROUPS = """
import resource, numpy as np, pymc as pm, pymc_acss
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
group = np.arange(1800) % 900
with pm.Model() as model:
    level = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=900)
    pm.Normal("y", level[group], 1, observed=np.random.default_rng(0).normal(size=1800))
print(pymc_acss.check(model, progressbar=False, random_seed=1, cores=1).tested)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_many_groups_need_no_hessian_for_each_copy():
    done = subprocess.run([sys.executable, "-c", MANY_GROUPS], capture_output=True, text=True)
    assert done.stdout.split() == ["True"], done.stderr
