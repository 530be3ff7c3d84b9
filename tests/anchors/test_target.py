"""The kernel is tuned on the target, which knows nothing else of the data."""

from dataclasses import replace

import numpy as np
import pytest

import pymc_acss as pm_acss
from pymc_acss._copies import routes
from pymc_acss._copies.options import read_options
from pymc_acss._copies.samplers import numerics
from pymc_acss._model.reading import read_for_estimate
from tests.helpers import normal_model


def kernels_agree(step):
    """A shuffled sample has the same θ̂, so it must get the very same kernel."""
    y = np.random.default_rng(0).normal(size=30)
    model = normal_model(y)
    ends = []
    for data in (y, np.sort(y)):
        options = read_options(1, copies=2, step=step, progressbar=False)
        kernel = routes.acss_copies(read_for_estimate(model, data), options).kernel
        with numerics():
            ends.append(
                kernel.advance(np.tile(y, (8, 1)), kernel.steps, np.random.default_rng(0))[0]
            )
    return np.allclose(*ends, atol=1e-5)


@pytest.mark.parametrize("step", [None, pm_acss.steps.SubsetResample, pm_acss.steps.CrankNicolson])
def test_tuning_does_not_see_the_data(step):
    assert kernels_agree(step)


def test_tuning_on_the_data_is_caught(monkeypatch):
    estimate_for = routes.estimate_for

    def leaking(model_data, *args):
        estimate = estimate_for(model_data, *args)
        leaked = replace(estimate._target, pool=estimate._target.pool + 0.5 * model_data.x)
        return replace(estimate, _target=leaked)

    monkeypatch.setattr(routes, "estimate_for", leaking)
    assert not kernels_agree(None)
