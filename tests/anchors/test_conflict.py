"""A conflict between the prior and the data."""

import numpy as np
import pytest

import pymc_acss as pm_acss
from tests.helpers import checked, normal_model


@pytest.mark.parametrize(("sampler", "doubt"), [("auto", False), ("iid", True)])
def test_a_conflict_with_the_prior_is_reported_as_that(sampler, doubt):
    y = np.random.default_rng(0).normal(10, 5, 50)
    point = {"mu": [3.5], "sigma": [np.sqrt(np.mean((y - 3.5) ** 2))]}
    with pytest.warns(pm_acss.AcssWarning, match="prior of 'mu' conflicts"):
        result = checked(normal_model(y), idata=point, sampler=sampler)
    headline = str(result).splitlines()[0]
    assert result.prior_conflict == "mu"
    assert "the prior of 'mu' conflicts with the data" in headline
    assert ("need not be the likelihood's fault" in headline) == doubt
