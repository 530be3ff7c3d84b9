"""Residuals at the estimate that the data and their pinned copies share."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import checked, run

Y = np.random.default_rng(0).normal(size=400)


def with_known_scale():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=Y)
    return model


@pytest.mark.parametrize("errors", [-2, 2])
def test_built_in_statistics_lose_the_error_of_the_draw(errors):
    draw = Y.mean() + errors / np.sqrt(len(Y))
    found = run(with_known_scale(), "outliers", idata={"mu": [draw]}, noise=1e-4).statistic
    # The pin's noise is a hundredth of a standard error, which is 0.0005.
    assert found == pytest.approx(np.abs(Y - Y.mean()).max(), abs=4 * 0.0005)


def test_a_users_statistic_still_sees_the_draw():
    @pm_acss.stats.statistic
    def distance(sample):
        np.testing.assert_allclose(sample.fitted, sample.point["mu"])
        np.testing.assert_allclose(sample.residuals, sample.values - 0.03, atol=1e-6)
        return np.array([stats.kstest(row, "norm").statistic for row in sample.residuals])

    result = run(with_known_scale(), distance, idata={"mu": [0.03]})
    assert result.statistic == pytest.approx(stats.kstest(Y - 0.03, "norm").statistic)


@pytest.mark.filterwarnings("ignore:At the posterior draw, the prior")
def test_a_step_out_of_range_leaves_that_variable_at_its_draw():
    """Counts that vary too little send the negative binomial's flat direction far away."""
    y = np.random.default_rng(0).binomial(8, 0.5, 200)
    with pm.Model() as model:
        alpha = 1 / pm.HalfNormal("spread")
        pm.NegativeBinomial("y", mu=pm.Gamma("mu", 2, 0.5), alpha=alpha, observed=y)
    result = checked(model, idata={"mu": [y.mean() + 0.3], "spread": [0.002]})
    pearson = np.mean((y - y.mean()) ** 2) / (y.mean() * (1 + 0.002 * y.mean()))
    assert result.table.loc["overdispersion", "statistic"] == pytest.approx(pearson, rel=0.02)
