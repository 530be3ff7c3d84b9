"""Draws outside a variable's range are another model's."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import stats

from pymc_acss._guards.ranges import out_of_range
from pymc_acss._variables.parameters import Parameters, read_latents
from tests.helpers import checked, first, run

RNG = np.random.default_rng(0)
X = RNG.normal(size=100)
Y = RNG.normal(-2 * X)


@pytest.mark.parametrize("count", [1, 500])
def test_a_negative_slope_is_no_draw_of_a_half_normal(count):
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("b", 3) * X, observed=Y)
    precision = X @ X + 1 / 9
    draws = np.random.default_rng(1).normal(X @ Y / precision, precision**-0.5, count)
    with pytest.raises(ValueError, match="not this model's posterior: it holds draws of 'b'"):
        checked(model, idata={"b": draws})


def test_interval_data_need_their_own_posterior():
    def known_between(lower):
        with pm.Model() as model:
            interval = transforms.Interval(bounds_fn=lambda *_: (lower, lower + 1))
            pm.Normal("y", pm.Normal("mu"), 2, shape=100, transform=interval, initval=lower + 0.5)
        return model

    lower = np.floor(Y)
    inside = stats.truncnorm.rvs(lower / 2, (lower + 1) / 2, 0, 2, (1, 100), random_state=1)
    draws = {"mu": [0.0], "y": inside}
    assert run(known_between(lower), first, idata=draws).tested
    with pytest.raises(ValueError, match="it holds draws of 'y'"):
        run(known_between(lower[::-1]), first, idata=draws)


def ordered():
    return pm.Normal("v", shape=3, transform=transforms.ordered, initval=[-1, 0, 1])


@pytest.mark.parametrize(
    ("make", "inside", "outside"),
    [
        (lambda: pm.HalfNormal("v"), 0.0, -1e-3),
        (lambda: pm.Gamma("v", 2, 1, default_transform=None), 0.0, -1e-3),
        (lambda: pm.Uniform("v", 0.1, 0.3), 0.1 + 0.2, 0.301),
        (lambda: pm.Truncated("v", pm.Normal.dist(), lower=1), 1.0, 0.99),
        (lambda: pm.DiscreteUniform("v", 0, 9), 9, 10),
        (ordered, [0, 0, 1], [0, 2, 1]),
        (lambda: pm.Dirichlet("v", np.ones(3)), [0, 0.5, 0.5], [0.2, 0.5, 0.5]),
        (lambda: pm.ZeroSumNormal("v", shape=3), [1e6, 0, -1e6], [1e-6, 0, 1e-6]),
        (lambda: pm.ZeroSumNormal("v", shape=3), [0, 0, 0], [1, 1, 1]),
    ],
)
def test_each_kind_of_range_holds_its_edge_and_no_more(make, inside, outside):
    with pm.Model() as model, np.errstate(all="ignore"):
        make()
        assert out_of_range(model, {}, {"v": np.array([inside], float)}) is None
        assert out_of_range(model, {}, {"v": np.array([inside, outside], float)}) == "v"


def test_a_range_may_move_with_another_variable():
    with pm.Model() as model, np.errstate(all="ignore"):
        pm.Uniform("v", 0, pm.HalfNormal("top"))
        top = np.array([1.0, 3.0])
        assert out_of_range(model, {}, {"top": top, "v": np.array([0.5, 2])}) is None
        assert out_of_range(model, {}, {"top": top, "v": np.array([2, 0.5])}) == "v"


def test_what_a_sampler_can_return_is_in_range():
    with pm.Model() as model, np.errstate(all="ignore"):
        pm.LKJCorr("corr", n=3, eta=2)
        pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.VonMises("angle", 3, 1)
        pm.ZeroSumNormal("table", shape=(3, 4), n_zerosum_axes=2)
        pm.StickBreakingWeights("sticks", 0.1, K=20)
        latents = read_latents(model, [sum(rv.sum() for rv in model.free_RVs)])
        parameters = Parameters(latents, latents, {})
        point = parameters.point(np.random.default_rng(0).normal(0, 3, parameters.size))
        draws = {name: value[None] for name, value in point.items()}
        assert out_of_range(model, {}, draws) is None
