"""A study follows its covariates and methods as they change."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import FAST, poisson_model

OLD, NEW, NOISE = np.random.default_rng(0).normal(size=(3, 50))
COUNTS = poisson_model(np.random.default_rng(0).poisson(3, 20))


def test_a_covariate_from_one_run_does_not_reach_the_next():
    with pm.Model() as model:
        pm.Normal("y", pm.Data("shift", 0.0) + pm.Data("other", 0.0), observed=NOISE)
    shifts = iter([100.0, 100.0, None, None])

    def generate(rng):
        shift = next(shifts)
        return {"y": NOISE, "other": 0.0} if shift is None else {"y": NOISE, "shift": shift}

    options = {**FAST, "runs": 3, "generate": generate, "alternative": "two-sided"}
    pvalues = pm_acss.calibrate(model, lambda data: data["y"].mean(), **options).pvalues["acss"]
    assert pvalues[0] == 0.05 < pvalues[1:].min()


def by_text(side):
    return lambda y: stats.ttest_1samp(y, 3, alternative=side).pvalue


def t_test(y, side):
    return stats.ttest_1samp(y, 3, alternative=side).pvalue


@pytest.mark.parametrize(
    "pair",
    [
        (lambda y: t_test(y, "less"), lambda y: t_test(y, "greater")),
        (by_text("less"), by_text("greater")),
        (partial(t_test, side="less"), partial(t_test, side="greater")),
        (lambda y: np.mean(y < 3), lambda y: np.mean(y > 3)),
    ],
)
def test_a_changed_method_does_not_reuse_stored_runs(pair, tmp_path):
    def study(method):
        return pm_acss.calibrate(
            COUNTS, np.max, runs=3, methods={"own": method}, store=tmp_path, **FAST
        )

    pd.testing.assert_frame_equal(study(pair[0]).pvalues, study(pair[0]).pvalues)
    with pytest.raises(ValueError, match=r"different study.*'methods"):
        study(pair[1])
