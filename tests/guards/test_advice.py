"""No refusal tells a user who has passed a posterior to pass one."""

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.helpers import first, run

Y = np.random.default_rng(0).gamma(3, size=60)


def lagged(mu):
    pm.Normal("y", mu * Y[:-1], observed=Y[1:])


def censored_by_a_potential(mu):
    pm.Normal("y", mu, observed=Y[:30])
    pm.Potential("alive", pm.logccdf(pm.Normal.dist(mu), Y[30:]))


def weighted(mu):
    def logp(value, mu):
        return 3 * pm.logp(pm.Normal.dist(mu), value)

    def random(mu, rng, size):
        return rng.normal(mu, size=size)

    pm.CustomDist("y", mu, logp=logp, random=random, observed=Y)


def with_no_law(mu):
    pm.CustomDist("y", mu, observed=Y)


@pytest.mark.parametrize("add", [lagged, censored_by_a_potential, weighted, with_no_law])
def test_a_posterior_is_advised_once_and_only_where_there_is_none(add):
    with pm.Model() as model:
        add(pm.Normal("mu"))
    messages = []
    for idata in (None, {"mu": [0.5]}):
        with pytest.raises(pm_acss.UnsupportedModelError) as caught:
            run(model, first, idata=idata)
        messages.append(str(caught.value))
    without, with_one = messages
    assert without.count("`idata`") == 1
    assert without.startswith(with_one)
    assert "idata" not in with_one
    assert "penalty" not in with_one
