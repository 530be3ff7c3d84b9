"""P-values from ranks."""

import numpy as np
import pytest

from tests.helpers import first, poisson_model, run

COUNTS = np.random.default_rng(0).poisson(3, 40)
POISSON = poisson_model(COUNTS)


def test_pvalues_follow_their_definition():
    greater, less, both = (
        run(POISSON, first, alternative=a) for a in ("greater", "less", "two-sided")
    )
    null = greater.copies[:, 0]
    np.testing.assert_array_equal(greater.null_distribution, null)
    assert greater.pvalue == (1 + (null >= COUNTS[0]).sum()) / 40
    assert less.pvalue == (1 + (null <= COUNTS[0]).sum()) / 40
    assert both.pvalue == min(1, 2 * min(greater.pvalue, less.pvalue))
    assert greater.effect == pytest.approx((COUNTS[0] - null.mean()) / null.std())
    assert greater.pvalue_interval[0] < greater.pvalue < greater.pvalue_interval[1]
    rounded = run(POISSON, lambda y: (y[0] + 0.1 * y[1]) - 0.1 * y[1])
    assert rounded.pvalue == greater.pvalue
