"""The regression of a statistic on the score."""

import numpy as np
import pytest
from scipy import stats

import pymc_acss as pm_acss
from pymc_acss._copies.adjust import Regression
from pymc_acss._copies.pvalues import all_pvalues
from tests.anchors.models import FOUR_ERRORS, line, line_draw, uniformity
from tests.helpers import first, run
from tests.irregular import WIDE, X


def test_the_regression_cannot_tell_the_data_from_a_copy():
    rng = np.random.default_rng(0)
    for m in (2, 10, 30, 200):
        scores = rng.normal(size=(100, m))
        order = rng.permutation(100)
        values = np.exp(scores[:, 0]) + rng.standard_t(2, 100)
        shuffled = Regression(scores[order])(values[order])[0]
        np.testing.assert_allclose(Regression(scores)(values)[0][order], shuffled, atol=1e-7)


def test_a_regression_on_the_copies_alone_is_caught():
    rng = np.random.default_rng(0)
    ours = []
    theirs = []
    for _ in range(1500):
        scores = rng.normal(size=(20, 5))
        values = rng.normal(size=20)
        ours.append(all_pvalues(Regression(scores)(values)[0], "greater")[0])
        left = values - scores @ np.linalg.lstsq(scores[1:], values[1:])[0]
        theirs.append(all_pvalues(left, "greater")[0])
    assert uniformity(np.array(ours)) > FOUR_ERRORS > uniformity(np.array(theirs))


@pytest.mark.parametrize("m", [1, 5, 50, 500])
@pytest.mark.parametrize("far", [0, 30])
def test_gross_misfit_keeps_the_least_pvalue_at_any_leverage(m, far):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(200, m))
    values = scores[:, 0] ** 2 + rng.normal(size=200)
    scores[0, -1] = far
    values[0] = 1e5
    assert Regression(scores)(values)[0].argmax() == 0


@pytest.mark.filterwarnings("ignore::pymc_acss.AcssWarning")
def test_adjusting_gives_a_collinear_statistic_the_power_of_the_best_one():
    rng = np.random.default_rng(0)
    model = line(X)
    across = WIDE[:, 2] - X * (WIDE[:, 2] @ X) / (X @ X)
    across /= np.linalg.norm(across)
    y = rng.normal(0.3 * X + 2 * across)
    exact = stats.norm.sf(y @ across)
    for options in (
        {"idata": line_draw(y, rng)},
        {"idata": line_draw(y, rng), "sampler": "iid"},
        {},
    ):
        result = run(model, lambda y: y @ (5 * X + across), y, adjust=True, copies=1999, **options)
        assert abs(result.pvalue - exact) < 4 * np.sqrt(exact * (1 - exact) / 1999) + 0.001
        np.testing.assert_allclose(result.null_distribution, result.copies @ (5 * X + across))
        assert result.adjusted_null_distribution.std() == pytest.approx(1, abs=0.1)
    assert run(model, first, y).adjusted_statistic is None


def test_a_statistic_that_the_score_decides_is_named():
    with pytest.warns(pm_acss.AcssWarning, match="fixed"):
        assert run(line(X), lambda y: y @ X, idata={"slope": [1.0]}).pvalue == 1
