"""With no estimate there is no test, and the result says why."""

from dataclasses import asdict

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from pymc_acss._anchors.diagnose import fallback_note
from pymc_acss._anchors.estimate import Failure
from tests.anchors.models import collinear, separated, underdispersed
from tests.helpers import checked, first, normal_model, run


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (separated, "'beta'.*separation.*prior"),
        (underdispersed, "'alpha' runs to the boundary"),
        (lambda: normal_model(np.ones(10)), "'sigma' runs to the boundary"),
        (lambda: collinear(pm.Flat), "flat direction in 'beta'.*collinear"),
    ],
)
def test_no_ssosp_means_no_test(build, cause):
    with pytest.warns(pm_acss.AcssWarning, match=cause):
        result = run(build(), first, alternative="two-sided")
    assert result.pvalue == 1
    assert not result.estimate.is_ssosp
    assert result.estimate._failure.reason == "no regular estimate"
    assert result.estimate.cause == result.estimate._failure.text
    assert (result.copies == result.idata.observed_data["y"].values).all()


@pytest.mark.parametrize("law", ["Poisson", "normal", "known errors"])
def test_one_latent_a_row_is_not_tested(law):
    y = np.random.default_rng(0).poisson(30, 25)
    with pm.Model() as model:
        own = pm.Normal("own", pm.Normal("mu"), pm.HalfNormal("tau"), shape=25)
        if law == "Poisson":
            pm.Poisson("y", pm.math.exp(own), observed=y)
        else:
            pm.Normal("y", own, pm.HalfNormal("s") if law == "normal" else 2, observed=y)
    with pytest.warns(pm_acss.AcssWarning, match="'own' can fit every value"):
        results = [checked(model), run(model, np.max)]
    for result in results:
        assert (result.pvalue, result.tested) == (1, False)
        assert result.estimate._failure.reason == "one latent or more a row"
        assert "not tested (one latent or more a row" in str(result).splitlines()[0]


def test_a_failure_is_worded_from_its_fields():
    failure = Failure(reason="no luck", problem="'a. (b)' runs off", remedy="Drop it.")
    assert failure.detail.startswith("'a. (b)' runs off. Drop it. Or pass")
    assert failure.text.endswith(f"(no luck), so there is no test and p = 1: {failure.detail}")
    assert "maximum: 'a. (b)' runs off. So the test" in fallback_note(failure)
    assert Failure(**asdict(failure)) == failure
    assert Failure(reason="no luck").detail == "no luck."
