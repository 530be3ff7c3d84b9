"""Kaplan-Meier curves, and copies that are censored as the data were."""

import numpy as np
import pymc as pm
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from tests.helpers import checked

N = 300


def curves(times, ends, is_known):
    """Of an exponential model. `is_known` says whether the rows with an event have a bound too."""
    seen = np.minimum(times, ends)
    bounds = ends if is_known else np.where(times < ends, np.inf, ends)
    with pm.Model() as model:
        law = pm.Exponential.dist(pm.Gamma("rate", 1, 1))
        pm.Censored("time", law, None, bounds, observed=seen)
    result = checked(model, idata={"rate": [np.sum(times < ends) / seen.sum()]})
    (view,) = (view for view in result._views if view.kind == "survival")
    assert result.plot("survival").axes[0].get_title() == "Kaplan-Meier"
    return view.curves


@pytest.mark.parametrize("design", ["one bound", "known bounds", "hidden bounds"])
def test_the_curve_is_statsmodels_and_the_band_is_greenwoods(design):
    rng = np.random.default_rng(0)
    times = rng.exponential(size=N)
    ends = np.full(N, 1.5) if design == "one bound" else rng.uniform(0, 2.5, N)
    at, own, low, high = curves(times, ends, design != "hidden bounds")
    theirs = SurvfuncRight(np.minimum(times, ends), times < ends)
    places = theirs.surv_times.searchsorted(at, "right")
    np.testing.assert_allclose(own, np.append(1, theirs.surv_prob)[places])
    assert np.mean((low <= own) & (own <= high)) > 0.8
    # The copies share the estimate, so their band is somewhat narrower than a plain interval.
    middle = slice(len(at) // 4, -len(at) // 10)
    ratio = np.mean((high - low)[middle] / (2 * 1.96 * theirs.surv_prob_se[places[middle] - 1]))
    assert 0.5 < ratio < 1.2


def test_a_wrong_hazard_leaves_the_band():
    rng = np.random.default_rng(0)
    _, own, low, high = curves(rng.weibull(2, N), rng.uniform(0, 2.5, N), is_known=False)
    assert np.mean((own < low) | (own > high)) > 0.5
