"""Files and pickles of earlier releases must open whole. Never rewrite those in `stored`."""

import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import pymc_acss as pm_acss

STORED = Path(__file__).parents[1] / "stored"


def test_a_result_of_format_1_opens():
    result = pm_acss.load(STORED / "result-1.nc")
    assert result.idata.observed_data["y"].values.tolist() == [0, 1, 0, 2, 1, 9]
    np.testing.assert_array_equal(result.null_distribution, result.copies.max(axis=1))
    assert result.pvalue == (1 + (result.null_distribution >= 9).sum()) / 20
    assert result.idata.posterior["y"].shape == (4, 200, 6)
    assert result.estimate.is_ssosp


def test_a_check_of_format_2_opens():
    result = pm_acss.load(STORED / "result-2.nc")
    assert result.idata.observed_data["y"].values.tolist() == [0, 1, 0, 2, 1, 0, 1, 14]
    assert result.left_out == {"y": "the response"}
    assert result.pvalue == result.table["adjusted_pvalue"].min() <= 0.05
    assert result.null_distributions.shape == (39, len(result.table))
    assert result.findings["advice"][0] in " ".join(str(result).split())
    assert result.plot().axes[0].get_title() == "QQ plot"
    assert result.impact.empty
    assert (result.findings["code"] == "").all()


def test_a_check_of_format_3_opens():
    result = pm_acss.load(STORED / "result-3.nc")
    text = " ".join(str(result).split())
    assert "Note: The rows are sorted by the response" in text
    assert list(result.impact.index) == ["a", "b", "spare"]
    assert result.impact["robust_sd"].isna().tolist() == [False, False, True]
    assert "It matters: the interval of b is" in text
    assert "for spare, since it rests on 'unused'" in text
    assert "pm." in result.findings["code"][0]
    assert result.plot("impact").axes[1].get_ylabel() == "b"


# Each class that a released result could hold, under the name that its pickle gave it.
PICKLED_NAMES = [
    "pymc_acss._anchors.anchor:Conflict",
    "pymc_acss._anchors.estimate:Estimate",
    "pymc_acss._copies.diagnostics:Diagnostics",
    "pymc_acss._estimate.perturb:Estimate",
    "pymc_acss._findings.words:Finding",
    "pymc_acss._impact.impact:Impact",
    "pymc_acss._impact.impact:Row",
    "pymc_acss._inference.closed:ClosedTest",
    "pymc_acss._inference.intervals:ConfidenceInterval",
    "pymc_acss._inference.selection:Selection",
    "pymc_acss._report.chains:stored_chains",
    "pymc_acss._report.check:CheckResult",
    "pymc_acss._report.check:Residuals",
    "pymc_acss._report.result:AcssResult",
    "pymc_acss._report.views:View",
    "pymc_acss._study.result:Calibration",
]


@pytest.mark.parametrize("old", PICKLED_NAMES)
def test_a_pickle_finds_each_class_by_its_old_name(old):
    module, name = old.split(":")
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found.__name__ == name
    assert found is pkgutil.resolve_name(f"{found.__module__}:{name}")


def test_an_old_pickle_gets_its_reason_from_the_text():
    cause = "There are too many parameters (one latent or more a row), so there is no test."
    opcodes = f"cpymc_acss._estimate.perturb\nEstimate\n)\x81(Vcause\nV{cause}\ndb."
    estimate = pickle.loads(opcodes.encode("latin-1"))
    assert type(estimate) is pm_acss.Estimate
    assert estimate.cause == cause
    assert estimate._failure.reason == "one latent or more a row"


def test_an_old_file_gets_its_reason_from_the_text():
    result = pm_acss.load(STORED / "result-1-untested.nc")
    assert not result.tested
    assert result.estimate._failure.reason == "one latent or more a row"
    assert pm_acss.load(STORED / "result-1.nc").estimate._failure is None
