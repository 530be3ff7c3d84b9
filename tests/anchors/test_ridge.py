"""Where the likelihood has no regular maximum: a weak penalty, or plainly no test."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import FAST, assert_at_most, checked, normal_model, run

PLOT = np.repeat(np.arange(4), 25)
RNG = np.random.default_rng(0)
CLUMPED = RNG.negative_binomial(1, 0.2, 100) * (PLOT > 0)
EVEN = RNG.poisson(4, 100) * (PLOT > 0)
RATES = {
    "log": lambda: pm.math.exp(pm.Normal("b", 0, 10, shape=4)),
    "far start": lambda: pm.math.exp(pm.Normal("b", 12, 0.1, shape=4)),
    "gamma": lambda: pm.Gamma("b", 0.01, 0.01, shape=4),
}
FELL_BACK = {"expected_warning": pm_acss.AcssWarning, "match": "fell back on penalty"}


def plots(y, rate="log"):
    with pm.Model() as model:
        pm.Poisson("y", RATES[rate]()[PLOT], observed=y)
    return model


@pytest.mark.parametrize("rate", RATES)
def test_test_keeps_the_papers_rule_and_its_advice_works(rate):
    model = plots(CLUMPED, rate)
    with pytest.warns(pm_acss.AcssWarning, match='use penalty="weak"'):
        result = run(model, np.var)
    assert (result.pvalue, result.tested) == (1, False)
    assert str(result).startswith("aCSS test: not tested")
    assert result.plot().get_title() == "not tested"
    assert run(model, np.var, penalty="weak").pvalue == 0.025


@pytest.mark.parametrize(
    ("rate", "penalty"), [*((rate, "auto") for rate in RATES), ("gamma", "prior")]
)
def test_check_falls_back_and_says_so(rate, penalty):
    with pytest.warns(**FELL_BACK):
        result = checked(plots(CLUMPED, rate), penalty=penalty)
    assert result.pvalue <= 0.02
    assert "with a weak penalty" in str(result).splitlines()[0]


@pytest.mark.filterwarnings("ignore::pymc_acss.AcssWarning")
def test_the_fallback_holds_its_level():
    rng = np.random.default_rng(1)
    model = plots(EVEN, "far start")
    draws = (rng.poisson(4, 100) * (PLOT > 0) for _ in range(40))
    results = [checked(model, y, copies=19, random_seed=rng) for y in draws]
    # With no test p is 1, which holds any level.
    assert all(result.tested for result in results)
    assert all(result.estimate._note for result in results)
    assert_at_most([result.pvalue for result in results], 0.1)


def test_select_rejects_what_it_can_test_and_passes_over_what_it_cannot():
    options = {**FAST, "copies": 99}
    with pytest.warns(**FELL_BACK):
        assert pm_acss.select([plots(CLUMPED)], **options).selected is None
    with pm.Model() as common:
        pm.Poisson("y", np.array([1e-9, 4, 4, 4])[PLOT] * pm.HalfNormal("rate"), observed=EVEN)
    with pytest.warns(pm_acss.AcssWarning, match="no SSOSP"):
        selection = pm_acss.select({"cells": plots(EVEN), "one": common}, penalty=None, **options)
    assert selection.selected == "one"
    assert list(selection.table["tested"]) == [False, True]
    assert "not tested, and so passed over: cells" in str(selection).splitlines()[0]


def test_intervals_beside_and_for_a_cell_of_zeros_are_the_exact_ones():
    model = plots(EVEN)
    options = {**FAST, "copies": 399, "level": 0.8}
    total = EVEN[25:50].sum()
    with pytest.warns(**FELL_BACK):
        beside = pm_acss.confidence_interval(model, None, "b[1]", **options)
    exact = np.log(stats.gamma.ppf([0.1, 0.9], [total, total + 1]) / 25)
    # An end has a Monte Carlo error of 0.09 standard errors.
    np.testing.assert_allclose([beside.low, beside.high], exact, atol=0.35 / np.sqrt(total))
    empty = pm_acss.confidence_interval(model, None, "b[0]", **options)
    assert empty.low == -np.inf
    assert empty.high == pytest.approx(np.log(-np.log(0.1) / 25), abs=0.25)


def test_nothing_reads_as_a_pass_where_no_penalty_helps():
    model = normal_model(np.ones(10))
    with pytest.warns(pm_acss.AcssWarning, match="no SSOSP") as caught:
        results = [checked(model), pm_acss.closed_test(model, None, {"mu": 1.0}, **FAST)]
    assert "weak" not in str(caught[0].message)
    assert not results[0].tested
    for result in results:
        assert "not tested" in str(result).splitlines()[0]
