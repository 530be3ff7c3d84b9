"""Residuals with the noise of randomisation averaged out."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_acss._residuals.averaged import Averaged
from pymc_acss._residuals.residuals import GivenResiduals
from tests.helpers import checked

LOW = np.array([-np.inf, -0.4, 0.3, -3.2, 1.1, -1.0])
HIGH = np.array([-0.2, 0.9, 0.31, -2.0, np.inf, 0.0])
POINTS = np.array([0.7, -6.5])
LAWS = stats.truncnorm(LOW, HIGH)


def averaged():
    upper = stats.norm.cdf(np.append(HIGH, POINTS))
    mass = upper - stats.norm.cdf(np.append(LOW, POINTS))
    return Averaged(upper[None], mass[None], POINTS)


def test_means_and_sizes_are_those_of_truncated_normals():
    sizes = [stats.truncnorm(a, b).expect(abs) for a, b in zip(LOW, HIGH, strict=True)]
    np.testing.assert_allclose(averaged().means[0], [*LAWS.mean(), *POINTS], atol=1e-8)
    np.testing.assert_allclose(averaged().sizes[0], [*sizes, *np.abs(POINTS)], atol=1e-6)


def test_the_shape_is_that_of_many_randomisations_pooled():
    shares = (np.arange(200_000)[:, None] + 0.5) / 200_000
    pooled = np.hstack([LAWS.ppf(shares), np.broadcast_to(POINTS, (len(shares), 2))]).ravel()
    skewness, kurtosis = GivenResiduals(np.zeros((1, 8)), averaged=averaged()).skewness_and_kurtosis
    assert skewness[0] == pytest.approx(stats.skew(pooled), abs=1e-3)
    assert kurtosis[0] == pytest.approx(stats.kurtosis(pooled, fisher=False), abs=1e-3)
    levels, widths, gaps = averaged().distribution
    expected = stats.ecdf(pooled).cdf.evaluate(stats.norm.ppf(levels))
    np.testing.assert_allclose(levels + gaps[0], expected, atol=1e-4)
    assert widths.sum() == pytest.approx(1, abs=1e-4)


X = np.linspace(-1, 1, 60)
RATES = np.exp(0.5 + X)
CHANCES = stats.dirichlet([2, 2, 2]).rvs(60, random_state=0)
LAWS_WITH_STEPS = {
    "counts": lambda rng: pm.Poisson("y", RATES, observed=rng.poisson(RATES)),
    "binary": lambda rng: pm.Bernoulli("y", RATES / 5, observed=rng.binomial(1, RATES / 5)),
    "categories": lambda rng: pm.Categorical("y", CHANCES, observed=rng.integers(3, size=60)),
    "censored": lambda rng: pm.Censored(
        "y", pm.Normal.dist(X, 1), None, 0.5, observed=rng.normal(X).clip(max=0.5)
    ),
}


@pytest.mark.parametrize("name", LAWS_WITH_STEPS)
def test_with_nothing_to_estimate_no_statistic_of_the_data_moves_with_the_seed(name):
    with pm.Model() as model:
        LAWS_WITH_STEPS[name](np.random.default_rng(0))
    first, second = (checked(model, random_seed=seed).table["statistic"] for seed in (1, 2))
    # The fitted values of a censored variable are simulated.
    of_shape = [label for label in first.index if label not in ("trend", "spread")]
    assert "outliers" in of_shape
    np.testing.assert_allclose(first[of_shape], second[of_shape], rtol=1e-9)
