"""The indicator in p(x | θ̂)."""

import numpy as np
import pymc as pm
import pytest

from pymc_acss._anchors import estimate_target, newton
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import target_at
from pymc_acss._copies.samplers import numerics
from pymc_acss._model.reading import read_for_estimate
from pymc_acss.steps._choose import choose_kernel


@pytest.fixture(scope="module")
def two_modes():
    """A Cauchy location whose estimator starts at 0, conditioned on θ̂ = 8."""
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("mu"), 1, observed=np.zeros(4))
    with numerics():
        return target_at(
            loss_for(read_for_estimate(model, None).null_model, None), np.array([8.0]), None, 3, 0
        )


def in_indicator(conditioned, x):
    with numerics():
        _, volume, gradient = conditioned.factors(np.array(x))
        assert np.isfinite(volume).all()
        return list(conditioned.returns_estimate(np.array(x), gradient))


ONE_MODE = [7.5, 8.2, 8.0, 8.4]
NEARER_MODE = [0.1, -0.1, 7.9, 8.1]


def test_the_indicator_reruns_the_estimator_from_its_own_start(two_modes):
    assert in_indicator(two_modes, [ONE_MODE, NEARER_MODE]) == [True, False]


def test_a_rerun_from_the_estimate_would_check_nothing(two_modes, monkeypatch):
    def from_estimate(objective, x, w, arrived):
        return newton.minimise(objective, x, w, start=np.tile(two_modes.theta, (len(x), 1)))

    monkeypatch.setattr(estimate_target, "minimise", from_estimate)
    assert in_indicator(two_modes, [ONE_MODE, NEARER_MODE]) == [True, True]


def test_chains_stay_inside_the_indicator(two_modes):
    rng = np.random.default_rng(0)
    start = np.tile(ONE_MODE, (2000, 1))
    with numerics():
        kernel = choose_kernel(two_modes, "auto", None, 20, {}, rng)[0]
        free = kernel.moves.run(start, 20, rng)[0]
        free = free[np.isfinite(two_modes.factors(free)[1])]
        assert not all(in_indicator(two_modes, free))
        assert all(in_indicator(two_modes, kernel.advance(start, 20, rng)[0]))
