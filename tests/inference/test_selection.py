"""Choosing among models."""

import numpy as np
import statsmodels.api as sm

import pymc_acss as pm_acss
from tests.helpers import FAST, design, normal_model, regression

Z = design(200, 3)
ETA = Z @ [0.3, 0.8, 0]
OPTIONS = {**FAST, "copies": 99}
POSITIVE = np.random.default_rng(0).lognormal(size=40)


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
        if score < 0:
            assert ratio == 0
        elif score >= 0.1:
            assert ratio > 0
    selection = pm_acss.select(models, **OPTIONS)
    assert selection.selected == "negative binomial"
    assert list(selection.table["rejected"]) == [True, False]
    assert pm_acss.select([models["poisson"]], **OPTIONS).selected is None


def test_rows_sorted_by_the_response_pass_with_a_note():
    selection = pm_acss.select([normal_model(np.sort(np.log(POSITIVE)))], **OPTIONS)
    assert selection.selected == 0
    for result in (selection, selection.checks[0]):
        assert "sorted by the response, so their order was not tested" in str(result)
