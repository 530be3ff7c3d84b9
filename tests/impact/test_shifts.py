"""`shift` against refits by statsmodels, and what the sentence says of it."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

from examples.validation.impact_study import ROWS, response, with_ones
from tests.helpers import checked
from tests.impact.models import LINE, W, X, on_estimate, printed, with_posterior

FAMILIES = {
    "normal": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "logistic": sm.families.Binomial(),
}
SKEWED = np.random.default_rng(2).gamma(4, 0.5, ROWS) - 2


def refit_shift(law, columns, term, y):
    wider = np.column_stack([columns, term - term.mean()])
    before, after = (sm.GLM(y, one, FAMILIES[law]).fit().params for one in (columns, wider))
    return after[:-1] - before


@pytest.mark.parametrize(("law", "size"), [("normal", 1), ("poisson", 0.4), ("logistic", 3)])
def test_an_omitted_column_moves_the_estimates_as_a_refit_does(law, size):
    """For the logit, the first of Newton's steps falls far short."""
    y = response(law, 0.5 * X + size * W, np.random.default_rng(0))
    result = with_posterior(law, LINE, y, covariates={"t": X, "m": W})
    impact = result.impact
    gaps = np.abs(impact["shift"] - refit_shift(law, LINE, W, y))
    assert (gaps < 0.1 * impact["sd"]).all()
    text = printed(result)
    assert "adjusting for m would move beta[1] from" in text
    assert "but do not adjust if t or the response causes m" in text
    assert "wrong" not in text
    assert ("change the meaning of each coefficient" in text) == (law == "logistic")


@pytest.mark.parametrize("origin", [0, 1000])
def test_a_square_is_centred(origin):
    y = np.random.default_rng(0).normal(SKEWED + 0.5 * SKEWED**2)
    columns = with_ones(SKEWED + origin)
    impact = on_estimate("normal", columns, y).impact
    expected = refit_shift("normal", columns, (SKEWED - SKEWED.mean()) ** 2, y)
    np.testing.assert_allclose(impact["shift"], expected, rtol=0.01, atol=0.005)


def test_a_product_is_centred():
    other = SKEWED + X
    product = (SKEWED - SKEWED.mean()) * (other - other.mean())
    y = np.random.default_rng(0).normal(product)
    columns = with_ones(SKEWED + 50, other - 20)
    result = on_estimate("normal", columns, y)
    assert result.findings["cause"][0] == "interaction"
    gaps = np.abs(result.impact["shift"] - refit_shift("normal", columns, product, y))
    assert (gaps < 0.2 * result.impact["sd"]).all()


def test_a_hierarchy_with_no_posterior_agrees_with_a_mixed_model():
    rng = np.random.default_rng(0)
    groups = np.arange(ROWS) // 24
    y = rng.normal(X + W + rng.normal(size=20)[groups])
    with pm.Model() as model:
        effects = pm.Normal("z", shape=20) * pm.HalfNormal("tau", 5)
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * X + effects[groups]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y)
    impact = checked(model, covariates={"w": W}, copies=39).impact
    before, after = (sm.MixedLM(y, one, groups).fit() for one in (LINE, with_ones(X, W)))
    assert list(impact.index) == ["a", "b"]
    np.testing.assert_allclose(impact["sd"], before.bse[:2], rtol=0.05)
    gaps = np.abs(impact["shift"] - (after.params[:2] - before.params[:2]))
    assert (gaps < 0.2 * impact["sd"]).all()


def test_a_rate_with_no_predictor_gets_a_log_link():
    rng = np.random.default_rng(0)
    w = (W > 0) - np.mean(W > 0)
    y = rng.poisson(np.exp(1 + w))
    with pm.Model() as model:
        pm.Poisson("y", pm.Exponential("rate", 0.1), observed=y)
    idata = {"rate": rng.gamma(1 + y.sum(), 1 / (0.1 + ROWS), 500)}
    impact = checked(model, idata=idata, covariates={"w": w}, sampler="iid").impact
    refit = sm.GLM(y, with_ones(w), FAMILIES["poisson"]).fit()
    assert impact["shift"]["rate"] == pytest.approx(np.exp(refit.params[0]) - y.mean(), rel=0.02)


def test_ordered_categories_have_one_predictor_below_their_thresholds():
    rng = np.random.default_rng(0)
    y = np.digitize(rng.logistic(X + 1.5 * W), [-1, 1])
    before, after = (
        OrderedModel(y, one, distr="logit").fit(method="bfgs", disp=False)
        for one in (X[:, None], np.column_stack([X, W]))
    )
    with pm.Model() as model:
        eta = pm.Normal("b", 0, 10) * X
        pm.OrderedLogistic(
            "y", eta, np.array([-1, 1]) * pm.HalfNormal("c", 5) + pm.Normal("d"), observed=y
        )
    first, gap = before.params[1], np.exp(before.params[2])
    idata = {
        "b": rng.normal(before.params[0], before.bse[0], 60),
        "c": rng.normal(gap / 2, 0.05, 60),
        "d": rng.normal(first + gap / 2, 0.1, 60),
    }
    result = checked(model, idata=idata, covariates={"w": W}, sampler="iid", copies=39)
    moved = after.params[0] - before.params[0]
    assert result.impact["shift"]["b"] == pytest.approx(moved, abs=0.1 * before.bse[0])
