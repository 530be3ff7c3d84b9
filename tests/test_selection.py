import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import FAST, design, normal_model, regression, response

Z = design(200, 3)
ETA = Z @ [0.3, 0.8, 0]
OPTIONS = {**FAST, "copies": 99}
POSITIVE = np.random.default_rng(0).lognormal(size=40)


@pytest.mark.quick
def test_compare_agrees_with_the_likelihood_ratio_test():
    y = response("poisson", ETA + 0.05 * Z[:, 2], np.random.default_rng(0))
    small, large = (sm.Poisson(y, Z[:, :d]).fit(disp=0) for d in (2, 3))
    models = [regression("poisson", Z[:, :d], y) for d in (2, 3)]
    result = pm_acss.compare(*models, **{**FAST, "copies": 999})
    assert result.statistic == pytest.approx(2 * (large.llf - small.llf), abs=1e-3)
    exact = stats.chi2.sf(result.statistic, 1)
    assert abs(result.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 999)
    with pytest.raises(ValueError, match="observe different data"):
        pm_acss.compare(models[0], regression("poisson", Z, y + 1))


def test_compare_and_select_on_a_boundary():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1 + ETA) * rng.gamma(2, 0.5, 200))
    models = {law: regression(law, Z[:, :2], y) for law in ("poisson", "negative binomial")}
    assert pm_acss.compare(*models.values(), **FAST).pvalue == 0.025
    result = pm_acss.compare(*models.values(), rng.poisson(np.exp(1 + ETA)), **FAST)
    # The ratio is zero where the score for overdispersion points out of the parameter space.
    for copy, ratio in zip(result.copies, result.null_distribution, strict=True):
        mean = sm.Poisson(copy, Z[:, :2]).fit(disp=0).predict()
        score = ((copy - mean) ** 2 - copy).sum() / np.sqrt(2 * (mean**2).sum())
        assert ratio == 0 if score < 0 else ratio > 0 or score < 0.1
    selection = pm_acss.select(models, **OPTIONS)
    assert selection.selected == "negative binomial"
    assert list(selection.table["rejected"]) == [True, False]
    assert pm_acss.select([models["poisson"]], **OPTIONS).selected is None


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


def test_copies_that_the_alternative_cannot_produce_are_counted():
    with pm.Model() as lognormal:
        pm.LogNormal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=POSITIVE)
    with pytest.warns(pm_acss.AcssWarning, match="cannot produce") as caught:
        result = pm_acss.compare(normal_model(POSITIVE), lognormal, **FAST)
    assert f"{(result.copies.min(axis=1) <= 0).sum()} of the 39" in str(caught[0].message)
    assert "nan" not in str(result)


def test_a_ratio_that_means_nothing_warns():
    with pytest.warns(pm_acss.AcssWarning, match="likelihoods may be the same"):
        assert (
            pm_acss.compare(normal_model(POSITIVE), normal_model(POSITIVE, 2), **FAST).pvalue == 1
        )
    counts = np.random.default_rng(0).poisson(5, 200)
    with pytest.warns(pm_acss.AcssWarning, match="a probability against a density"):
        pm_acss.compare(regression("poisson", Z, counts), regression("normal", Z, counts), **FAST)


def test_rows_sorted_by_the_response_get_a_hint_and_a_way_out():
    model = normal_model(np.sort(np.log(POSITIVE)))
    selection = pm_acss.select([model], **OPTIONS)
    assert selection.selected is None
    assert list(selection.table["worst"]) == ["autocorrelation"]
    for result in (selection, selection.checks[0]):
        assert 'exclude="autocorrelation"' in str(result)
    assert pm_acss.select([model], exclude="autocorrelation", **OPTIONS).selected == 0
