"""Variables that PyMC has split to impute them, and ones that only look so."""

import numpy as np
import pymc as pm
import pytest

from tests.helpers import checked, run
from tests.posteriors import SAMPLING

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(3, 120)


@pytest.mark.parametrize("joined", [False, True])
def test_names_like_those_of_imputation_are_just_names(joined):
    with pm.Model() as model:
        rate = pm.Exponential("rate", 1)
        seen = pm.Poisson("y_observed", rate, observed=COUNTS)
        unseen = pm.Poisson("y_unobserved", rate, shape=5)
        if joined:
            pm.Deterministic("y", pm.math.concatenate([seen, unseen]))
    result = run(model, np.max)
    assert result.statistic == COUNTS.max()
    assert list(result.idata.observed_data) == ["y_observed"]


@pytest.mark.filterwarnings("ignore:R-hat")
def test_a_compound_step_with_imputed_counts():
    rng = np.random.default_rng(0)
    counts = np.where(np.arange(40) % 9, rng.poisson(np.repeat([2, 8], 20)), np.nan)
    with pm.Model() as model:
        change, rates = pm.DiscreteUniform("change", 0, 40), pm.Exponential("rates", 0.2, shape=2)
        pm.Poisson("y", pm.math.switch(np.arange(40) < change, *rates), observed=counts)
        result = checked(model, idata=pm.sample(**SAMPLING))
    assert result.pvalue > 0.01
    assert abs(result.estimate.point["change"] - 20) <= 4
