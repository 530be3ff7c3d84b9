"""The perturbed estimate, and the law of its noise."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special

import pymc_acss as pm_acss
from tests.anchors.models import BINARY, Z
from tests.helpers import regression, run


def test_the_estimate_is_the_mle_when_the_noise_vanishes():
    estimate = pm_acss.perturbed_mle(regression("logistic", Z, BINARY), noise=1e-16)
    np.testing.assert_allclose(
        estimate.point["beta"], sm.Logit(BINARY, Z).fit(disp=0).params, atol=1e-6
    )


@pytest.mark.parametrize("options", [{"sigma": 2.0}, {"noise": 0.02}])
def test_the_noise_has_the_stated_law(options):
    model = regression("logistic", Z, BINARY)
    squares = []
    for seed in range(150):
        p = special.expit(
            Z @ pm_acss.perturbed_mle(model, random_seed=seed, **options).point["beta"]
        )
        w = Z.T @ (BINARY - p)
        covariance = 4 / 3 * np.eye(3) if "sigma" in options else 0.02 * (Z.T * p * (1 - p)) @ Z
        squares.append(w @ np.linalg.solve(covariance, w))
    assert abs(np.mean(squares) - 3) < 3.5 * np.sqrt(6 / 150)  # 3.5 standard errors


def test_iid_copies_have_the_closed_form_law():
    scales = np.linspace(0.5, 2, 8)
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        pm.Normal("y", Z[:8] @ pm.Normal("beta", shape=3), scales, observed=rng.normal(size=8))
    with pytest.warns(pm_acss.AcssWarning, match="too many parameters|noise is up to"):
        result = run(model, lambda y: y[:, 0] * y[:, 1], vectorized=True, copies=20_000, sigma=2.0)
    weighted = Z[:8] / scales[:, None] ** 2
    covariance = np.linalg.inv(np.diag(scales**-2) + weighted @ weighted.T * 3 / 4)
    z = (result.copies - Z[:8] @ result.estimate.point["beta"]) @ np.linalg.inv(
        np.linalg.cholesky(covariance)
    ).T
    assert result.diagnostics.sampler == "iid"
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(20_000)
    assert np.abs(np.cov(z.T) - np.eye(8)).max() < 4 * np.sqrt(2 / 20_000)
