"""A Potential that stands for data is refused, with a remedy that works."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.helpers import checked
from tests.posteriors import SAMPLING


def test_the_recipe_for_censoring_by_a_potential_works_and_so_does_bambis():
    import bambi

    rng = np.random.default_rng(0)
    life, end = rng.weibull(2, 80), rng.uniform(0.3, 2, 80)
    time, event = np.minimum(life, end), life < end
    for beyond in (time[~event], 1.0):
        with pm.Model() as model:
            mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
            pm.LogNormal("time", mu, sigma, observed=time[event])
            pm.Potential("alive", pm.logccdf(pm.LogNormal.dist(mu, sigma), beyond))
        with pytest.raises(pm_acss.UnsupportedModelError, match=r"upper=np\.where\(event"):
            checked(model, idata={"mu": [0.0], "sigma": [1.0]})
    with pm.Model() as model:
        law = pm.Weibull.dist(pm.HalfNormal("shape", 3), pm.HalfNormal("scale", 3))
        pm.Censored("time", law, lower=None, upper=np.where(event, np.inf, time), observed=time)
    with pytest.raises(pm_acss.UnsupportedModelError, match="posterior as `idata`"):
        checked(model)
    frame = pd.DataFrame({"time": time, "status": np.where(event, "none", "right")})
    other = bambi.Model("censored(time, status) ~ 1", frame, family="weibull", link="log")
    for fitted, idata in [
        (model, pm.sample(model=model, **SAMPLING)),
        (other, other.fit(**SAMPLING)),
    ]:
        result = checked(fitted, idata=idata)
        assert result.pvalue > 0.01
        assert f"{(~event).sum()} censored values drawn" in result.null


@pytest.mark.parametrize("idata", [None, {"shape": [2.0], "rate": [1.0]}])
def test_a_likelihood_that_is_only_a_potential_gets_a_recipe_that_works(idata):
    rng = np.random.default_rng(0)
    orders = rng.integers(1, 9, 60)
    spend = rng.gamma(2 * orders) / orders

    def logp(value, shape, rate, orders):
        return pm.logp(pm.Gamma.dist(shape * orders, rate * orders), value)

    def model_with(add_likelihood):
        with pm.Model() as model:
            add_likelihood(pm.HalfNormal("shape", 5), pm.HalfNormal("rate", 5), orders)
        return model

    hidden = model_with(lambda *parameters: pm.Potential("fit", logp(spend, *parameters)))
    for data in (None, spend, {"spend": spend}):
        with pytest.raises(pm_acss.UnsupportedModelError, match="the Potential 'fit'") as caught:
            checked(hidden, data, idata=idata)
        assert "observed=response" in str(caught.value)
        assert "Censored" not in str(caught.value)
    shown = model_with(lambda *given: pm.CustomDist("spend", *given, logp=logp, observed=spend))
    if idata is not None:
        assert checked(shown, idata=idata).pvalue > 0.01
