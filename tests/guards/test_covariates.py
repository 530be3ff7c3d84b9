"""Covariates that no test can use."""

import numpy as np
import pytest

from tests.helpers import design, first, regression, run

COUNTS = np.random.default_rng(0).poisson(100, 30)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_covariate_is_named(value):
    Z = design(30, 2)
    Z[4, 1] = value
    with pytest.raises(
        ValueError, match=rf"covariate.*'y' has the value {value} at position \(4, 1\)"
    ):
        run(regression("poisson", Z, COUNTS), first)
