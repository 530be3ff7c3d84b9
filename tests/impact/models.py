"""Regressions with whole posteriors from NumPy, and a check that is cheap to run on them."""

import numpy as np

from examples.validation.impact_study import ROWS, model_of, posterior_of, with_ones
from tests.helpers import checked

_fixed = np.random.default_rng(100)  # apart from the tests' own noise
X = _fixed.normal(size=ROWS)
W = 0.6 * X + _fixed.normal(size=ROWS)
W -= W.mean()
LINE = with_ones(X)


def with_posterior(law, columns, y, groups=None, draws=1000, **options):
    idata = posterior_of(law, columns, y, np.random.default_rng(1), groups, draws)
    model = model_of(law, columns, y, groups)
    return checked(model, idata=idata, **{"sampler": "iid", "copies": 39, **options})


def on_estimate(law, columns, y, groups=None, **options):
    return checked(model_of(law, columns, y, groups), **{"copies": 39, **options})


def ratios(result):
    return result.impact["robust_sd"] / result.impact["sd"]


def printed(result):
    return " ".join(str(result).split())
