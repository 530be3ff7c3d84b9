"""Models whose graphs are awkward for the tape."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.ifelse import ifelse
from pytensor.tensor.extra_ops import CumOp

import pymc_acss as pm_acss
from pymc_acss._graph import operations
from tests.helpers import first, run

RAIN = np.random.default_rng(0).exponential(size=30)
PAIRS = np.arange(30) // 2


def so_far(values):
    steps = pt.arange(1, 31)
    return pytensor.scan(lambda t, v: v[:t].sum(), steps, None, [values], return_updates=False)


# For each: the mean as a graph of the slope, and the same covariate by NumPy.
MEANS = {
    "growing slices": (lambda b: b * so_far(pt.as_tensor(RAIN)), RAIN.cumsum()),
    "no duplicates": (
        lambda b: b * pt.inc_subtensor(pt.ones(30)[PAIRS], RAIN, ignore_duplicates=True),
        1 + np.append(RAIN[1::2], np.zeros(15)),
    ),
    "uneven branches": (
        lambda b: (
            b
            * RAIN
            * ifelse(b > -1e9, pt.arange(3.0, dtype="float64")[1:], pt.ones(1).repeat(1)[:0]).sum()
        ),
        3 * RAIN,
    ),
    "floats into integers": (
        lambda b: b * pt.set_subtensor(pt.zeros(30, dtype="int64")[:], 3 * RAIN),
        np.floor(3 * RAIN),
    ),
    "whole sum": (
        lambda b: b * pt.stack([RAIN, 2 * RAIN]).sum(axis=0, dtype="int64"),
        np.floor(3 * RAIN),
    ),
}


@pytest.mark.parametrize("name", MEANS)
def test_the_estimate_is_that_of_least_squares(name):
    mean, covariate = MEANS[name]
    y = np.random.default_rng(1).normal(0.5 * covariate)
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("b", 0, 10)), 1, observed=y)
    found = pm_acss.perturbed_mle(model, noise=1e-14).point["b"]
    assert found == pytest.approx(covariate @ y / (covariate @ covariate), rel=1e-5)


@pytest.mark.parametrize("drawable", [True, False])
@pytest.mark.parametrize("lowest", [0, 1])
def test_an_index_from_the_data_does_not_wrap(lowest, drawable):
    def draw(p, rng, size):
        return lowest + rng.choice(4, size, p=p.ravel())

    y = lowest + np.random.default_rng(0).integers(4, size=60)
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Dirichlet("p", np.ones(4)),
            logp=lambda value, p: pt.log(p).ravel()[value - lowest],
            random=draw if drawable else None,
            signature="(k)->()",
            dtype="int64",
            observed=y,
        )
    result = run(model, first)
    assert set(np.unique(result.copies)) == set(range(lowest, lowest + 4))
    assert result.diagnostics.likeness < 0.3
    with pytest.raises(ValueError, match="value 7 at position 0, outside the support"):
        run(model, first, np.append(7, y[1:]))


def test_a_mask_from_the_data_gives_the_zero_inflated_estimate():
    def logp(value, share, rate):
        counts = pt.log(share) + pm.logp(pm.Poisson.dist(rate), value)
        zero = pt.log(1 - share + share * pt.exp(-rate)).ravel()[0]
        return pt.set_subtensor(counts[pt.eq(value, 0)], zero)

    def estimate(likelihood):
        with pm.Model() as model:
            likelihood(pm.Beta("share", 1, 1), pm.HalfNormal("rate", 3))
        return run(model, np.max, noise=0.01, copies=9).estimate.point["rate"]

    rng = np.random.default_rng(0)
    y = rng.poisson(3, 50) * (rng.random(50) < 0.7)
    own = estimate(lambda *args: pm.CustomDist("y", *args, logp=logp, observed=y))
    # Each has noise of a tenth of the standard error, 0.3.
    assert abs(own - estimate(lambda *args: pm.ZeroInflatedPoisson("y", *args, observed=y))) < 0.15


def test_a_tape_that_disagrees_with_pytensor_is_refused(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", pt.cumsum(pm.Normal("b") * RAIN), observed=RAIN)
    monkeypatch.setitem(operations._BUILDERS, CumOp, lambda *_: lambda x: x)
    with pytest.raises(pm_acss.UnsupportedModelError, match="different values for the logp of 'y'"):
        run(model, first)


def test_integers_that_wrap_in_pytensor_are_refused():
    with pm.Model() as model:
        age = pt.as_tensor(np.arange(30, 60, dtype="uint8"))
        pm.Normal("y", pm.Normal("b") * (age * age), observed=RAIN)
    with pytest.raises(pm_acss.UnsupportedModelError, match="convert such covariates to float"):
        run(model, first)
