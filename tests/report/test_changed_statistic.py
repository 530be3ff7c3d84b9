"""The chains hold the statistic as it was at the call."""

import numpy as np
import pytest

import pymc_acss as pm_acss
from tests.helpers import normal_model, run

OLD, NEW, NOISE = np.random.default_rng(0).normal(size=(3, 50))


class Quantile:
    share = 0.5

    def __call__(self, y):
        return np.quantile(y, self.share)


def test_the_chains_hold_the_statistic_as_it_was():
    model, results, held, box = normal_model(NOISE), {}, Quantile(), np.zeros(1)
    for q in (0.1, 0.9):
        held.share = box[0] = q
        statistics = (lambda y: np.quantile(y, q), lambda y: np.quantile(y, box[0]), held)  # noqa: B023
        results[q] = [run(model, T) for T in statistics]
    for result in results[0.1]:
        chains = result.idata.posterior
        np.testing.assert_allclose(chains["T"], np.quantile(chains["y"], 0.1, axis=-1))


def test_a_change_that_cannot_be_undone_is_reported(monkeypatch):
    result = run(normal_model(NOISE), Quantile())
    monkeypatch.setattr(Quantile, "share", 0.9)
    with pytest.warns(pm_acss.AcssWarning, match="no longer gives the values"):
        assert np.isnan(result.idata.posterior["T"]).all()
