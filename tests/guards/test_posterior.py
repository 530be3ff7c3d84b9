"""Posteriors that are the model's pass, and others do not."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from pymc_acss._compat import arviz_groups
from tests.helpers import checked, first, run
from tests.posteriors import (
    DOSE,
    MODEL,
    SAMPLING,
    SITE,
    Y,
    draws_of,
    is_a_draw,
    only,
    sampled,
    trial,
)


@pytest.fixture
def idata():
    return sampled()


def test_nutpie_and_smc():
    options = {k: v for k, v in SAMPLING.items() if k != "tune"}
    by_nutpie = pm.sample(model=MODEL, nuts_sampler="nutpie", **SAMPLING)
    with warnings.catch_warnings(action="ignore"):
        by_smc = pm.sample_smc(model=MODEL, **{**options, "draws": 1000})
    for idata in (by_nutpie, by_smc):
        assert is_a_draw(checked(MODEL, idata=idata), idata)
    with pytest.raises(ValueError, match="log density that it recorded"):
        checked(trial(law=pm.Logistic), idata=by_nutpie)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (lambda: trial(y=Y[::-1]), None, "other data.*'y'"),
        (trial, Y + 0.01, "other data.*'y'"),
        (lambda: trial(y=Y + 1, dose=DOSE[::-1]), None, "other values of 'dose'"),
        (lambda: trial(dose=DOSE * 1.01, container=False), None, "log density that it recorded"),
        (lambda: trial(law=pm.Logistic), None, "log density that it recorded"),
    ],
)
def test_a_posterior_of_something_else_is_refused(idata, model, data, message):
    with pytest.raises(ValueError, match=message):
        run(model(), first, data, idata=idata)


def test_data_may_be_given_to_a_model_that_holds_none(idata):
    assert is_a_draw(run(trial(y=np.zeros(60)), first, Y, idata=idata), idata)
    with pytest.raises(ValueError, match="log density that it recorded"):
        run(trial(), first, Y + 0.01, idata=only(idata, "posterior", "sample_stats"))


def test_bare_draws_of_something_else_warn(idata):
    with MODEL:
        prior = pm.sample_prior_predictive(300, random_seed=1)
    bare_prior = {k: v.values[0] for k, v in arviz_groups(prior)["prior"].data_vars.items()}
    for model, draws in [(trial(y=Y + 0.3), draws_of(idata)), (MODEL, bare_prior)]:
        with pytest.warns(pm_acss.AcssWarning) as caught:
            run(model, first, idata=draws)
        assert "may not be this model's posterior" in str(caught[0].message)
    with pytest.raises(ValueError, match="no posterior, only 'prior'"):
        run(MODEL, first, idata=prior)


def test_a_moving_support_is_not_taken_for_a_wrong_posterior():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 3, 30)
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Pareto("top", 3, 1), observed=y)
    draws = y.max() * (1 + np.random.default_rng(0).pareto(33, 500))
    assert run(model, np.mean, idata={"top": draws}).tested
    with pytest.raises(ValueError, match="rule out"):
        run(model, np.mean, idata={"top": 0.97 * draws})


def notes_on(model, idata, data=None):
    return " ".join(run(model, first, data, idata=idata)._notes)


def test_a_posterior_that_was_matched_has_no_note(idata):
    assert not notes_on(MODEL, idata)
    assert not notes_on(MODEL, draws_of(idata))


def test_a_check_of_the_posterior_that_could_not_run_says_so(idata):
    def first_draws(count):
        return {name: values[:count] for name, values in draws_of(idata).items()}

    assert "that idata is this model's posterior: that takes 10" in notes_on(MODEL, first_draws(1))
    some = notes_on(MODEL, first_draws(30))
    assert "more than roughly" in some
    assert "that the sampler converged" in some
    with_a_gap = np.where(np.arange(60) == 3, np.nan, Y)
    assert "missing values" in notes_on(MODEL, draws_of(idata), with_a_gap)


def test_draws_that_all_lie_on_an_edge_are_not_taken_as_checked():
    with pm.Model() as model:
        pm.Bernoulli(
            "y", pm.Beta("p", 0.01, 0.01, shape=2)[SITE % 2], observed=(SITE != 1) & (DOSE > 3)
        )
    draws = np.column_stack([np.random.default_rng(0).beta(20, 20, 200), np.zeros(200)])
    assert "on the edge of their range" in notes_on(model, {"p": draws})


def test_a_density_that_is_nan_rules_a_draw_out():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Potential("positive", pm.math.log(mu))
        pm.Normal("y", mu, observed=Y - Y.mean())
    with pytest.raises(ValueError, match="rule out"):
        run(model, first, idata={"mu": np.random.default_rng(0).normal(0, 61**-0.5, 200)})


def test_a_mean_that_is_repeated_is_no_posterior(idata):
    repeated = {k: np.repeat([v.mean(axis=0)], 60, axis=0) for k, v in draws_of(idata).items()}
    with pytest.warns(pm_acss.AcssWarning, match="Every draw of 'level', 'slope', 'sigma'"):
        run(MODEL, first, idata=repeated)
