"""Survival written as Poisson counts is refused, and counts with a real exposure are not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_acss as pm_acss
from pymc_acss._guards.exposure import refuse_outcome_exposure
from pymc_acss._model.reading import read_for_draw
from tests.helpers import checked, first, run

RNG = np.random.default_rng(0)
X = RNG.normal(size=300)
LIFE = RNG.exponential(np.exp(-0.5 * X))
END = RNG.uniform(0, 3, 300)
DRAW = {"rate": [1.0], "b": [0.5]}
EDGES = np.linspace(0, 3, 7)
MEANS = {
    "product": lambda rate, time: rate * time,
    "offset": lambda rate, time: pt.exp(pt.log(rate) + pt.log(pm.Data("time", time))),
    "division": lambda rate, time: time / (1 / rate),
}


def counts(time, event, way="product"):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 10, 10) * pt.exp(pm.Normal("b") * X)
        rate = rate if event.ndim == 1 else pt.outer(rate, pt.ones(event.shape[1]))
        pm.Poisson("event", MEANS[way](rate, time), observed=1 * event)
    return model


def by_interval(time, event):
    exposure = np.clip(time[:, None] - EDGES[:-1], 0, np.diff(EDGES))
    last = np.searchsorted(EDGES, time) - 1
    return exposure, event[:, None] & (last[:, None] == np.arange(6))


def assert_refused(model):
    for idata in (None, DRAW):
        with pytest.raises(pm_acss.UnsupportedModelError, match=r"survival.*upper=np\.where") as e:
            run(model, first, idata=idata)
        assert ("idata" in str(e.value)) == (idata is None)


@pytest.mark.parametrize("way", MEANS)
def test_an_exposure_that_is_the_outcome_is_refused(way):
    assert_refused(counts(np.minimum(LIFE, END), LIFE < END, way))


@pytest.mark.parametrize("end", [0.1, np.inf])
def test_so_it_is_with_few_events_and_with_none_censored(end):
    assert_refused(counts(np.minimum(LIFE, end), end > LIFE))


def test_so_it_is_by_interval_even_where_only_whole_intervals_count():
    exposure, event = by_interval(np.minimum(LIFE, END), LIFE < END)
    assert_refused(counts(exposure, event))
    assert_refused(counts(0.5 * (exposure > 0), event))


def test_real_exposures_raise_no_alarm():
    """Rare counts; a yes or no; and an exposure that is short where the rate is high."""
    rng = np.random.default_rng(1)
    rate = np.exp(0.5 * X)
    for time, is_binary in [(0.03 * END, False), (END, True), (0.05 / rate, False)]:
        likelihood = read_for_draw(counts(time, X > 0), None).null_model.likelihood
        for y in rng.poisson(rate * time, (20, 300)):
            y = np.minimum(y, 1) if is_binary else y
            assert not refuse_outcome_exposure(likelihood, np.array([1, 0.5]), 1.0 * y)
    rare = rng.binomial(1, -np.expm1(-0.03 * END * rate))
    assert run(counts(0.03 * END, rare), first, idata=DRAW, sampler="iid").tested


def test_the_recipe_for_a_rate_that_changes_by_interval_works():
    edges = np.array([0, 0.5, np.inf])
    rates = np.array([2.0, 0.5])

    def hazard(time, rates):
        return (rates * pt.clip(time[..., None] - edges[:-1], 0, np.diff(edges))).sum(axis=-1)

    def logp(time, early, late):
        density = pt.log(pt.where(time < 0.5, early, late))
        return pt.where(time < 0, -np.inf, density - hazard(time, pt.stack([early, late], -1)))

    def logcdf(time, early, late, **_):  # PyMC 5 passes a name
        return pt.log1mexp(-hazard(time, pt.stack([early, late], -1)))

    def random(early, late, rng, size):
        total = rng.exponential(size=size)
        return np.where(total < early / 2, total / early, 0.5 + (total - early / 2) / late)

    life = random(*rates, np.random.default_rng(2), 300)
    time = np.minimum(life, END)
    with pm.Model() as model:
        early, late = pm.Gamma("rates", 1, 1, shape=2)
        law = pm.CustomDist.dist(early, late, logp=logp, logcdf=logcdf, random=random)
        pm.Censored(
            "time", law, lower=None, upper=np.where(life < END, np.inf, time), observed=time
        )
    result = checked(model, idata={"rates": [rates]}, sampler="iid")
    assert result.pvalue > 0.01
    assert f"{(life >= END).sum()} censored values drawn" in result.null
