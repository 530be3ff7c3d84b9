"""One likelihood gives one result, however its model is written."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_acss as pm_acss
from pymc_acss._model.reading import read_for_estimate
from tests.helpers import design, regression, response, run


def test_model_features_leave_the_result_alone():
    Z = design(50, 2)
    y = response("poisson", Z @ [1, 0.3], np.random.default_rng(0))
    plain = run(regression("poisson", Z, y), np.max)
    with pm.Model(coords={"term": ["a", "b"], "row": range(50)}) as model:
        beta = pm.Flat("beta", dims="term", initval=np.array([0.5, 0.0]))
        pm.HalfCauchy("unused", 1)
        rate = pm.Deterministic("rate", pm.math.exp(pm.Data("Z", Z, dims=("row", "term")) @ beta))
        pm.Poisson("y", rate, observed=pm.Data("counts", y), dims="row")
        result = pm_acss.test(None, None, np.max, copies=39, random_seed=1, progressbar=False)
    np.testing.assert_array_equal(result.copies, plain.copies)
    assert result.idata.posterior["y"].dims == ("chain", "draw", "row")
    with pytensor.config.change_flags(floatX="float32"):
        single = run(regression("poisson", Z.astype("float32"), y), np.max, y)
    np.testing.assert_allclose(single.estimate.point["beta"], plain.estimate.point["beta"], 1e-5)
    before = read_for_estimate(model, None).null_model
    pm.set_data({"counts": y[::-1]}, model)
    assert read_for_estimate(model, None).null_model is before
    pm.set_data({"Z": Z[:30], "counts": y[:30]}, model, coords={"row": range(30)})
    shorter = run(regression("poisson", Z[:30], y[:30]), np.max)
    np.testing.assert_array_equal(run(model, np.max).copies, shorter.copies)


@pytest.mark.parametrize("formula", ["y ~ z", "y ~ z + (1 | group)"])
def test_bambi_models_built_or_not(formula):
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.normal(size=80), "group": np.repeat(list("abcd"), 20)})
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data["z"]))
    model = bambi.Model(formula, data, family="poisson")
    unbuilt = run(model, np.max)
    assert model.backend is None
    model.build()
    np.testing.assert_array_equal(run(model, np.max).copies, unbuilt.copies)
    assert abs(unbuilt.estimate.point["z"] - 0.3) < 0.2
