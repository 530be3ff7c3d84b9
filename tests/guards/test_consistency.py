"""A logp that is not the density of its draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.helpers import first, run

RNG = np.random.default_rng(0)
LIFE = 3 * RNG.weibull(1.5, 120)
FOLLOW_UP = RNG.uniform(1, 7, 120)
JITTER = RNG.random(120)
COUNTS = RNG.poisson(3, 120)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("weights", [1.0 + np.arange(120) % 3, 0.5 + JITTER, np.full(120, 0.5)])
def test_bambi_weights_are_refused(weights, family):
    import bambi

    frame = pd.DataFrame({"visits": COUNTS, "w": weights, "x": JITTER})
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"not the normalised.*weighted logp"):
        run(bambi.Model("weighted(visits, w) ~ x", frame, family=family), first)


def powered(weight, law, y):
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Normal("a"),
            dist=lambda a, size: law(a, size=size),
            logp=lambda value, a: weight * pm.logp(law(a), value) - 7,
            observed=y,
        )
    return model


@pytest.mark.parametrize(
    ("law", "y"),
    [
        (lambda a, **size: pm.Bernoulli.dist(logit_p=a, **size), COUNTS > 2),
        (lambda a, **size: pm.Normal.dist(a, 2, **size), LIFE),
    ],
)
def test_a_weight_is_refused_and_a_constant_is_not(law, y):
    assert run(powered(1, law, y), first).tested
    with pytest.raises(pm_acss.UnsupportedModelError, match="not the normalised density"):
        run(powered(1.3, law, y), first)
