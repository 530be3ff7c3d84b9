"""What each choice of penalty does to the estimate."""

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.anchors.models import Z, collinear, separated
from tests.helpers import first, response, run


@pytest.mark.parametrize(
    ("penalty", "ridge"),
    [(None, 0), ("auto", 0), ("prior", 4), (lambda p: 5 * (p["beta"] ** 2).sum(), 10)],
)
def test_penalties_give_ridge_regression(penalty, ridge):
    y = response("normal", Z @ [1, 2, 3], np.random.default_rng(0))
    with pm.Model() as model:
        pm.Normal("y", Z @ pm.Normal("beta", 0, 0.5, shape=3), observed=y)
    estimate = pm_acss.perturbed_mle(model, sigma=1e-9, penalty=penalty)
    np.testing.assert_allclose(
        estimate.point["beta"], np.linalg.solve(Z.T @ Z + ridge * np.eye(3), Z.T @ y)
    )


def test_a_prior_as_penalty_restores_the_estimate():
    assert run(collinear(pm.Normal), first).estimate.is_ssosp
    assert pm_acss.perturbed_mle(separated(), penalty="prior", random_seed=1).is_ssosp
