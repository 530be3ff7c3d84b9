"""Large values, far tails and narrow types."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import optimize, special, stats

import pymc_acss as pm_acss
from tests.helpers import first, normal_model, poisson_model, run


@pytest.mark.parametrize("mean", [1e6, 1e9, 1e11])
def test_huge_counts_have_an_estimate(mean):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        mu = pm.math.exp(pm.Normal("a", 0, 20))
        alpha = pm.HalfNormal("alpha", 5)
        pm.NegativeBinomial("y", mu=mu, alpha=alpha, observed=np.ones(80))
    for seed in range(12):
        y = rng.negative_binomial(3, 3 / (3 + mean), 80)
        point = pm_acss.perturbed_mle(model, y, noise=1e-4, random_seed=seed).point
        # Such counts are gamma variates, whose shape solves this equation.
        gap = np.log(y.mean()) - np.log(y).mean()
        shape = optimize.brentq(lambda k, gap=gap: np.log(k) - special.digamma(k) - gap, 0.1, 99)
        np.testing.assert_allclose([np.exp(point["a"]), point["alpha"]], [y.mean(), shape], 0.02)


def test_a_tiny_spread_about_a_large_mean():
    y = 1e11 + np.random.default_rng(0).normal(size=200)
    result = run(normal_model(y), np.max)
    assert result.estimate.point["sigma"] == pytest.approx(y.std(), rel=0.03)
    assert result.diagnostics.likeness < 0.2


@pytest.mark.parametrize("rate", [6, 7, 10, 30])
def test_a_far_truncation_is_the_same_problem_as_none(rate):
    y = np.random.default_rng(0).exponential(1 / rate, 60)
    results = []
    for lower in (0, 5):
        with pm.Model() as model:
            whole = pm.Exponential.dist(pm.HalfNormal("rate", 5))
            pm.Truncated("y", whole, lower=lower, observed=y + lower)
        results.append(run(model, np.max, copies=399))
    assert results[1].diagnostics.likeness < 0.15
    plain = results[0].null_distribution
    far = results[1].null_distribution - 5
    assert stats.ks_2samp(plain, far).pvalue > 2 * stats.norm.sf(4)


@pytest.mark.parametrize(
    ("whole", "bounds", "law"),
    [
        (lambda: pm.Poisson.dist(2), (12, None), stats.poisson(2)),
        (lambda: pm.Gamma.dist(9, 1), (None, 0.5), stats.gamma(9)),
        (lambda: pm.Logistic.dist(0, 1), (40, 42), stats.truncexpon(2, 40)),
    ],
)
def test_draws_from_a_thin_slice_have_its_mean(whole, bounds, law):
    low, high = bounds
    with pm.Model() as model:
        pm.Truncated("y", whole(), low, high, observed=np.full(20, low or high))
    draws = run(model, first, copies=200).copies
    mean = law.expect(lambda x: x, lb=low, ub=high, conditional=True)
    assert abs(draws.mean() - mean) < 4 * draws.std() / np.sqrt(draws.size)


def test_counts_that_may_have_wrapped_are_named():
    rng = np.random.default_rng(0)
    high = rng.poisson(70_000, 30)
    middling = rng.poisson(40_000, 30)
    with pytensor.config.change_flags(floatX="float32"):
        silent = poisson_model(high)
        negative = poisson_model(middling)
    with pytest.warns(pm_acss.AcssWarning, match=r"int16.*as `data`"):
        run(silent, np.max)
    assert run(silent, np.max, high).estimate.point["rate"] == pytest.approx(high.mean(), abs=30)
    for model in (negative, poisson_model(rng.poisson(3e9, 30))):
        with pytest.raises(ValueError, match=r"wrapped round.*as `data`"):
            run(model, np.max)


@pytest.mark.parametrize("bound", [0.3, 0.7])  # float32 rounds one up and the other down
@pytest.mark.parametrize(("floats", "given"), [("float32", "float64"), ("float64", "float32")])
def test_data_meet_a_bound_at_the_precision_of_the_model(floats, given, bound):
    y = np.minimum(np.random.default_rng(0).normal(size=80), bound)

    def estimate(floats, data):
        with pytensor.config.change_flags(floatX=floats), pm.Model() as model:
            pm.Censored("y", pm.Normal.dist(pm.Normal("mu")), None, bound, observed=y)
            return pm_acss.perturbed_mle(model, data, noise=1e-12).point["mu"]

    assert estimate(floats, y.astype(given)) == pytest.approx(estimate("float64", y), abs=1e-4)
