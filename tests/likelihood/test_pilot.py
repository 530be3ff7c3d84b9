"""What a pilot finds: dependent rows, counts among floats, and a start that gives data."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import first, run


def test_dependence_hidden_in_a_logp_falls_back_to_a_pymc_step():
    def heavy_walk(value, scale):
        steps = value - pytensor.tensor.concatenate([[0], value[:-1]])
        return pm.logp(pm.StudentT.dist(4, sigma=scale), steps)

    def draw(scale, rng, size):
        return np.cumsum(scale * rng.standard_t(4, size), axis=-1)

    with pm.Model() as model:
        y = draw(1, np.random.default_rng(0), 12)
        pm.CustomDist("y", pm.HalfNormal("scale"), logp=heavy_walk, random=draw, observed=y)
    result = run(model, first, copies=9)
    assert result.diagnostics.step == "NUTS"
    assert result.diagnostics.likeness < 0.5
    with pytest.raises(pm_acss.UnsupportedModelError, match="needs independent rows"):
        run(model, first, step=pm_acss.steps.RowSweep)


def test_a_product_and_an_inverse_link():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, 200)
    with pm.Model() as model:
        rate = pm.Normal("a") + pm.math.prod(pm.HalfNormal("b") * np.ones(2)) * 0.1 * z
        pm.Exponential("y", rate, observed=rng.exponential(1 / (2 + z)))
    assert abs(pm_acss.perturbed_mle(model, random_seed=1).point["a"] - 2) < 0.5  # 3.5 errors


def poisson_logp(value, rate):
    return value * pm.math.log(rate) - rate - pytensor.tensor.gammaln(value + 1)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda rate, y: pm.CustomDist("y", rate, logp=poisson_logp, observed=y),
        lambda rate, y: pm.CustomDist(
            "y",
            rate,
            logp=poisson_logp,
            random=lambda r, rng, size: rng.poisson(r, size),
            observed=y,
        ),
        lambda rate, y: pm.Censored("y", pm.Poisson.dist(rate), lower=None, upper=30.0, observed=y),
    ],
)
def test_counts_with_a_float_dtype_are_counts(likelihood):
    y = np.random.default_rng(0).poisson(3, 60)
    with pm.Model() as model:
        likelihood(pm.HalfNormal("rate", 3), y)
    result = run(model, lambda y: (y == 2).mean(), copies=200)
    exact = stats.binom.pmf(2, y.sum(), 1 / 60)
    assert result.copies.dtype == np.int64
    assert abs(result.null_distribution.mean() - exact) < 4 * np.sqrt(exact / 60 / 200)


def test_rows_of_a_count_and_a_measurement_keep_their_counts_whole():
    def draw(rate, rng, size):
        return np.stack([rng.exponential(1, size), rng.poisson(rate, size)], axis=-1)

    def logp(value, rate, _):
        count = value[..., 1]
        return count * pm.math.log(rate) - rate - pt.gammaln(count + 1) - value[..., 0]

    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Exponential("rate", 1),
            np.zeros(2),
            random=lambda rate, _, rng, size: draw(rate, rng, size),
            logp=logp,
            signature="(),(k)->(k)",
            observed=draw(2, np.random.default_rng(0), 300),
        )
    counts = run(model, first, idata={"rate": [2.0]}).copies[..., 1]
    assert (counts == counts.round()).all()
    with pytest.raises(pm_acss.UnsupportedModelError, match="both counts and continuous"):
        run(model, first)
