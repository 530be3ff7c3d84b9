"""Residuals of laws with point masses, or with no distribution function."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import checked, run

N = 240
SITE = np.arange(N) % 20
_fixed = np.random.default_rng(4)
EFFECTS = _fixed.normal(size=20)
Y = _fixed.normal(EFFECTS[SITE])
Y[3] = EFFECTS[SITE[3]] + 9


def censored(mean):
    pm.Censored("y", pm.Normal.dist(mean, 1), lower=-1.5, upper=None, observed=Y.clip(-1.5))


def without_a_cdf(mean):
    pm.SkewNormal("y", mu=mean, sigma=1, alpha=0.1, observed=Y)


@pytest.mark.parametrize("law", [censored, without_a_cdf])
def test_a_far_row_is_found_in_a_hierarchy(law):
    with pm.Model() as model:
        law(pm.Normal("u", 0, pm.HalfNormal("tau", 2), shape=20)[SITE])
    result = checked(model, idata={"u": [EFFECTS], "tau": [1.0]})
    assert result.table.loc["outliers", "pvalue"] == 0.01
    assert tuple(result.findings.loc[0, ["cause", "where"]]) == ("outliers", "3")


def test_a_censored_value_is_spread_over_its_mass():
    with pm.Model() as model:
        censored(pm.Normal("mu"))
    seen = []

    @pm_acss.stats.statistic
    def record(sample):
        seen.append((sample.values, sample.residuals))
        return sample.values.max(axis=1)

    y = np.random.default_rng(0).normal(size=N).clip(-1.5)
    run(model, record, y, idata={"mu": [0.0]}, sampler="iid", adjust=False)
    values, residuals = seen[-1]
    at_bound = values == -1.5
    np.testing.assert_allclose(residuals[~at_bound], values[~at_bound], atol=1e-6)
    assert (
        stats.kstest(stats.norm.cdf(residuals[at_bound]) / stats.norm.cdf(-1.5), "uniform").pvalue
        > 0.003
    )
