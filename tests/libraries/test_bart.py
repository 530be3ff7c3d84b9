"""pymc-bart: the sum of trees is held at its draw."""

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from docs import refresh
from tests.helpers import checked
from tests.posteriors import SAMPLING

bart = pytest.importorskip("pymc_bart")

RNG = np.random.default_rng(0)
X = RNG.uniform(-2, 2, (150, 2))
MEAN = np.sin(2 * X[:, 0]) + (X[:, 1] > 0)


def test_true_data_pass_with_no_doubt_of_the_posterior():
    y = RNG.normal(MEAN, 0.5)
    with pm.Model() as model:
        mu = bart.BART("mu", pm.Data("X", X), y, m=20)
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y)
        idata = pm.sample(**SAMPLING)
    result = checked(model, idata=idata, sampler="iid")
    assert result.pvalue > 0.01
    assert not result.warnings
    assert "'mu' is held at its draw" in str(result)
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"its own sampler.*`idata`"):
        checked(model)


def test_the_guide():
    page = refresh.ROOT / "docs/libraries.md"
    assert not refresh.differences(page, refresh.run(page, "pymc_bart"))
