"""Files from each released format version must open whole. Never rewrite those in `stored`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import poisson_model

import pymc_acss as pm_acss

STORED = Path(__file__).parent / "stored"


@pytest.mark.quick
def test_a_result_of_format_1_opens():
    result = pm_acss.load(STORED / "result-1.nc")
    assert result.idata.observed_data["y"].values.tolist() == [0, 1, 0, 2, 1, 9]
    np.testing.assert_array_equal(result.null_distribution, result.copies.max(axis=1))
    assert result.pvalue == (1 + (result.null_distribution >= 9).sum()) / 20
    assert result.idata.posterior["y"].shape == (4, 200, 6)
    assert result.estimate.is_ssosp


def stored_study(folder, runs):
    model, options = poisson_model(np.arange(6)), {"copies": 19, "progressbar": False, "cores": 1}
    return pm_acss.calibrate(model, np.max, truth={"rate": 3}, runs=runs, store=folder, **options)


@pytest.mark.quick
def test_a_study_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(STORED / "study-1", tmp_path / "study")
    before = (folder / "run-000001.json").stat().st_mtime_ns
    assert len(stored_study(folder, 3).pvalues) == 3
    assert (folder / "run-000001.json").stat().st_mtime_ns == before
