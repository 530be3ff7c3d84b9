"""Studies that earlier releases stored must resume. Never rewrite those in `stored`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import poisson_model

STORED = Path(__file__).parents[1] / "stored"


def stored_study(folder, runs):
    model = poisson_model(np.arange(6))
    options = {"copies": 19, "progressbar": False, "cores": 1}
    return pm_acss.calibrate(model, np.max, truth={"rate": 3}, runs=runs, store=folder, **options)


def test_a_study_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(STORED / "study-1", tmp_path / "study")
    before = (folder / "run-000001.json").stat().st_mtime_ns
    assert len(stored_study(folder, 3).pvalues) == 3
    assert (folder / "run-000001.json").stat().st_mtime_ns == before


def grouped_study(folder, runs):
    y = np.array([0.2, 1.1, 0.5, 2.4, 1.9, 3.1, -1.0, -0.2, -1.4, 0.1, 0.9, 0.3])
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=4)
        pm.Normal("y", level[np.arange(12) // 3], 1, observed=y)
    methods = {"acss": "acss", "own": lambda y: stats.ttest_1samp(y, 0, alternative="less").pvalue}
    options = {"copies": 19, "progressbar": False, "cores": 1}
    return pm_acss.calibrate(model, np.max, runs=runs, methods=methods, store=folder, **options)


def test_a_study_with_the_prior_on_its_effects_resumes_as_it_began(tmp_path):
    folder = shutil.copytree(STORED / "study-1-grouped", tmp_path / "study")
    redone = folder / "run-000001.json"
    stored = json.loads(redone.read_text())["pvalues"]
    redone.unlink()
    with pytest.warns(pm_acss.AcssWarning, match="use a new folder"):
        assert grouped_study(folder, 3).pvalues.loc[1].to_dict() == pytest.approx(stored)


def residual_study(name, folder, runs):
    with pm.Model() as model:
        if name == "ks":
            pm.Poisson("y", pm.Exponential("mean", 1), observed=np.arange(12))
        else:
            law = pm.Normal.dist(pm.Normal("mean"), 1)
            pm.Censored("y", law, lower=None, upper=3.5, observed=np.linspace(1, 3.5, 12))
    options = {"copies": 19, "progressbar": False, "cores": 1}
    return pm_acss.calibrate(model, name, truth={"mean": 3}, runs=runs, store=folder, **options)


@pytest.mark.parametrize("name", ["ks", "overdispersion"])
def test_a_study_of_randomised_residuals_resumes(name, tmp_path):
    folder = shutil.copytree(STORED / f"study-1-{name}", tmp_path / "study")
    stored = json.loads((folder / "run-000001.json").read_text())["pvalues"]
    with pytest.warns(pm_acss.AcssWarning, match="randomised residuals"):
        pvalues = residual_study(name, folder, 3).pvalues
    assert len(pvalues) == 3
    assert pvalues.loc[1].to_dict() == stored
    with pytest.raises(ValueError, match="statistic"):
        pm_acss.calibrate(poisson_model(np.arange(6)), "skewness", runs=3, store=folder)
