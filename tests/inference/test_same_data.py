"""Models that are compared must observe the same data."""

import numpy as np
import pytest

import pymc_acss as pm_acss
from tests.helpers import FAST, design, normal_model, regression

Z = design(200, 3)
POSITIVE = np.random.default_rng(0).lognormal(size=40)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (np.sort(POSITIVE), "in another order"),
        (np.log(POSITIVE), "on two scales"),
        (1 / POSITIVE, "on two scales"),
    ],
)
def test_one_response_in_two_forms_is_named(other, cause):
    models = [regression("normal", Z[:40, :d], y) for d, y in [(1, POSITIVE), (2, other)]]
    with pytest.raises(ValueError, match=cause):
        pm_acss.compare(*models)
    with pytest.warns(pm_acss.AcssWarning, match=cause):
        pm_acss.compare(*models, POSITIVE, **FAST)


def test_models_with_different_rows_are_refused():
    with pytest.raises(ValueError, match="40 values and 39"):
        pm_acss.select([normal_model(POSITIVE), normal_model(POSITIVE[1:])])
