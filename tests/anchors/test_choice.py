"""The choice of one draw from the posterior."""

import numpy as np
from scipy import stats

from tests.anchors.models import FOUR_ERRORS, line
from tests.helpers import first, run
from tests.irregular import WIDE, X


def test_the_draw_is_chosen_by_the_seed_alone():
    draws = {"slope": np.linspace(-0.2, 0.2, 5)}
    y = WIDE[:, 0]
    models = [line(y - (X @ y / (X @ X) - shift) * X) for shift in (0.1, -0.1)]
    chosen = [
        [
            run(m, first, idata=draws, copies=1, random_seed=s).estimate.point["slope"]
            for s in range(60)
        ]
        for m in models
    ]
    np.testing.assert_array_equal(*chosen)
    assert stats.chisquare(np.unique(chosen[0], return_counts=True)[1]).pvalue > FOUR_ERRORS
