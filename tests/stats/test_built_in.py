"""The built-in statistics, against SciPy and statsmodels."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.diagnostic import anderson_statistic

import pymc_acss as pm_acss
from tests.families import FAMILIES
from tests.helpers import FAST, design, normal_model, regression, response, run

Z = design(150, 2)
ETA = Z @ [1, 0.5]
Y = np.random.default_rng(0).normal(size=40)


def check(model, statistics=None, **options):
    return pm_acss.check(model, None, statistics, **{**FAST, "copies": 99, **options})


def test_statistics_match_scipy_and_statsmodels():
    with pm.Model() as model:
        pm.Normal("y", 1, 2, observed=1 + 2 * Y)
    labels, weights = np.arange(40) % 3, np.eye(40, k=1) + np.eye(40, k=-1)
    ranks, centred = stats.rankdata(Z[:40, 1]), Y - Y.mean()
    expected = {
        "ks": stats.kstest(Y, "norm").statistic,
        "cramer_von_mises": stats.cramervonmises(Y, "norm").statistic,
        "anderson_darling": anderson_statistic(Y, stats.norm, fit=False),
        "overdispersion": np.mean(Y**2),
        "underdispersion": 1 / np.mean(Y**2),
        "outliers": np.abs(Y).max(),
        "skewness": abs(stats.skew(Y)),
        "heavy_tails": stats.kurtosis(Y),
        "light_tails": -stats.kurtosis(Y),
        pm_acss.stats.autocorrelation(2): abs(sm.tsa.acf(Y)[2]),
        pm_acss.stats.trend(Z[:40, 1]): sm.OLS(Y, np.vander(ranks, 4)).fit().ess,
        pm_acss.stats.spread(Z[:40, 1]): 40 * sm.OLS(np.abs(Y), np.vander(ranks, 3)).fit().rsquared,
        pm_acss.stats.groups(labels): sm.OLS(Y, np.eye(3)[labels]).fit().ess,
        pm_acss.stats.morans_i(weights): 40
        / 78
        * centred
        @ weights
        @ centred
        / (centred @ centred),
    }
    np.testing.assert_allclose(
        check(model, list(expected)).table["statistic"], list(expected.values()), 1e-6
    )
    assert run(model, "ks").statistic == pytest.approx(expected["ks"])


def test_binned_calibration_is_hosmer_lemeshow():
    y = response("logistic", ETA, np.random.default_rng(0))
    result = run(regression("logistic", Z, y), pm_acss.stats.calibration(5))
    p = 1 / (1 + np.exp(-Z @ result.estimate.point["beta"]))
    bins = np.argsort(p).reshape(5, -1)
    assert result.statistic == pytest.approx(
        ((y - p)[bins].sum(1) ** 2 / (p * (1 - p))[bins].sum(1)).sum()
    )


@pytest.mark.parametrize(
    "name", ["Poisson with exposure", "Censored normal", "Ordinal", "AR(1)", "Dirichlet"]
)
def test_quantile_residuals_of_the_copies_are_normal(name):
    family, seen = FAMILIES[name], []

    @pm_acss.stats.statistic
    def keep(sample):
        seen.append(sample.residuals)
        return sample.residuals[:, 3]

    model = family.model(family.draw(np.random.default_rng(0)))
    run(model, keep)
    # Conditioning only narrows the gap, so the bound for independent values is safe.
    assert stats.kstest(seen[-1].ravel(), "norm").pvalue > 1e-4
    assert len(check(model, copies=39).plot("statistics").axes) > 6


def test_a_users_statistic_may_use_the_estimate():
    @pm_acss.stats.statistic
    def distance(sample):
        return np.abs(sample.values - sample.point["mu"]).max(axis=1)

    result = run(normal_model(Y), distance)
    assert result.statistic == np.abs(Y - result.estimate.point["mu"]).max()


@pytest.mark.parametrize("factory", [pm_acss.stats.trend, pm_acss.stats.groups])
def test_a_columns_name_is_not_its_values(factory):
    with pytest.raises(ValueError, match=r"Pass the column: frame\['age'\]"):
        factory("age")
