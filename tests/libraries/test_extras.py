"""pymc-extras: marginalised models, and state-space models."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_acss as pm_acss
from docs import refresh
from pymc_acss._likelihood.gaussian import filtered_form
from pymc_acss._model.reading import read_for_draw
from tests.helpers import checked, first, run

extras = pytest.importorskip("pymc_extras")
statespace = pytest.importorskip("pymc_extras.statespace")

RNG = np.random.default_rng(0)
X = RNG.normal(size=200)
LABEL = RNG.random(200) < 0.3
Y = RNG.normal(4 * LABEL + X)
COUNTS = RNG.poisson(1 + 5 * LABEL)
TRUTH = {"p": [0.3], "b": [1.0], "s": [1.0]}


def mixture(y=Y, also=lambda label: None):
    with pm.Model() as model:
        label = pm.Bernoulli("label", pm.Beta("p", 2, 2), shape=200)
        pm.Normal("y", 4 * label + pm.Normal("b") * X, pm.HalfNormal("s"), observed=y)
        also(label)
    return extras.marginalize(model, ["label"])


def with_counts(label):
    pm.Poisson("counts", 1 + 5 * label, observed=COUNTS)


def logp_at(read, draw):
    theta = read.null_model.theta_of({name: np.array(v[0]) for name, v in draw.items()})
    return read.null_model.likelihood.logp(theta[None], read.x[None])[0]


def test_a_marginalised_logp_is_the_sum_over_labels():
    labels = np.array([[0], [1]])
    of_y = np.log([[0.7], [0.3]]) + stats.norm.logpdf(Y, 4 * labels + X)
    of_counts = stats.poisson.logpmf(COUNTS, 1 + 5 * labels)
    for model, terms in [(mixture(), of_y), (mixture(also=with_counts), of_y + of_counts)]:
        expected = special.logsumexp(terms, axis=0).sum()
        assert np.isclose(logp_at(read_for_draw(model, None), TRUTH), expected)


@pytest.mark.parametrize("idata", [None, TRUTH])
def test_a_marginalised_model_passes_and_a_curve_is_found(idata):
    result = checked(mixture(), idata=idata)
    assert result.pvalue > 0.01
    assert "curvature" in result.table.index
    curved = checked(mixture(Y + 0.7 * (X**2 - 1)), idata=idata and TRUTH | {"s": [1.4]})
    assert curved.pvalue == 0.01
    assert curved.findings["cause"][0] == "nonlinearity"


def test_two_variables_share_the_label_of_each_row():
    result = run(mixture(also=with_counts), lambda d: d["y"] @ d["counts"], idata=TRUTH)
    # E[y c] is 0.3 * 4 * 6 a row, and it would be 1.2 * 2.5 if they did not share it.
    assert np.isclose(result.null_distribution.mean() / 200, 7.2, atol=1.5)


def test_a_law_that_is_shared_with_a_free_variable_is_refused():
    model = mixture(also=lambda label: pm.Normal("shift", label))
    with pytest.raises(pm_acss.UnsupportedModelError, match="with the free variable 'shift'"):
        run(model, first, idata=TRUTH)


LENGTH = 100
WALK = RNG.normal(size=LENGTH).cumsum() + RNG.normal(0, 0.5, LENGTH)
LEVEL = {"initial_level": [[1.0]], "sigma_level": [[1.0]], "sigma_noise": [0.5]}
STEPS = np.arange(LENGTH)
COVARIANCE = 4 + np.minimum.outer(STEPS, STEPS) + 0.25 * np.eye(LENGTH)


def frame_of(y):
    return pd.DataFrame({"y": y}, index=pd.date_range("2020", periods=LENGTH))


def local_level(y):
    parts = statespace.structural
    level = parts.LevelTrend(order=1, innovations_order=1, name="level")
    template = (level + parts.MeasurementError(name="noise")).build(verbose=False)
    dims = template.param_dims
    with pm.Model(coords=template.coords) as model, warnings.catch_warnings(action="ignore"):
        pm.Deterministic("P0", 4 * pt.eye(1), dims=dims["P0"])
        pm.Normal("initial_level", dims=dims["initial_level"])
        pm.HalfNormal("sigma_level", dims=dims["sigma_level"])
        pm.HalfNormal("sigma_noise")
        template.build_statespace_graph(frame_of(y))
    return model


def law_of(model, draw):
    null_model = read_for_draw(model, None).null_model
    theta = null_model.theta_of({name: np.array(v[0]) for name, v in draw.items()})
    return filtered_form(null_model.likelihood, null_model.variables[0], theta)


def test_a_local_level_has_its_closed_form_law_and_score():
    model = local_level(WALK)
    law = law_of(model, LEVEL)
    assert np.allclose(law.mean, 1)
    assert np.allclose(law.factor, np.linalg.cholesky(COVARIANCE), atol=1e-5)
    likelihood = read_for_draw(model, None).null_model.likelihood
    score = likelihood.score(np.array([1, 1, 0.5]), WALK[None])[0]
    whitened = np.linalg.solve(COVARIANCE, WALK - 1)
    of_noise = 0.5 * (whitened @ whitened - np.trace(np.linalg.inv(COVARIANCE)))
    assert np.allclose(score[[0, 2]], [whitened.sum(), of_noise], atol=0.01)


def test_an_autoregression_has_its_stationary_law():
    template = statespace.BayesianSARIMAX(order=(1, 0, 0), verbose=False)
    with pm.Model(coords=template.coords) as model, warnings.catch_warnings(action="ignore"):
        pm.Uniform("ar_params", -1, 1, dims=template.param_dims["ar_params"])
        pm.HalfNormal("sigma_state")
        template.build_statespace_graph(frame_of(WALK - np.append(0, 0.4 * WALK[:-1])))
    factor = law_of(model, {"ar_params": [[0.6]], "sigma_state": [2.0]}).factor
    expected = 4 * 0.6 ** np.abs(STEPS - STEPS[:, None]) / (1 - 0.36)
    assert np.allclose(factor @ factor.T, expected, atol=1e-5)


def test_a_local_level_passes_and_a_wild_value_is_found_beside_missing_ones():
    assert checked(local_level(WALK), idata=LEVEL).pvalue > 0.01
    wild = np.where(np.isin(STEPS, [5, 6, 40]), np.nan, WALK + 8 * (STEPS == 70))
    with warnings.catch_warnings(action="ignore"):  # that draw is not from this posterior
        result = checked(local_level(wild), idata=LEVEL)
    assert result.pvalue == 0.01
    assert "3 missing values drawn" in result.null
    assert "2020-03-11" in str(result)


def test_a_state_space_model_asks_for_its_posterior():
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"state-space.*`idata`"):
        checked(local_level(WALK))


def test_the_guide():
    page = refresh.ROOT / "docs/libraries.md"
    assert not refresh.differences(page, refresh.run(page, "pymc_extras"))
