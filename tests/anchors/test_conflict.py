"""A conflict between the prior and the data."""

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.helpers import checked, first, normal_model, run


@pytest.mark.parametrize(("sampler", "doubt"), [("auto", False), ("iid", True)])
def test_a_conflict_with_the_prior_is_reported_as_that(sampler, doubt):
    y = np.random.default_rng(0).normal(10, 5, 50)
    point = {"mu": [3.5], "sigma": [np.sqrt(np.mean((y - 3.5) ** 2))]}
    with pytest.warns(pm_acss.AcssWarning, match="prior of 'mu' conflicts"):
        result = checked(normal_model(y), idata=point, sampler=sampler)
    headline = str(result).splitlines()[0]
    assert result.prior_conflict == "mu"
    assert "the prior of 'mu' conflicts with the data" in headline
    assert ("need not be the likelihood's fault" in headline) == doubt


def heights(prior, rows=50, errors=2.0):
    """Data with a mean of 170, and a draw that lies this many standard errors below that."""
    y = np.random.default_rng(0).normal(size=rows)
    y = 170 + 10 * (y - y.mean()) / y.std()
    with pm.Model() as model:
        pm.Normal("y", prior(), pm.HalfNormal("sigma", 20), observed=y)
    return checked(model, idata={"mu": [170 - errors * 10 / np.sqrt(rows)], "sigma": [10.0]})


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Normal("mu", 0, 10),
        lambda: pm.Normal("mu", 0, pm.Data("scale", 10.0)),
        lambda: pm.Exponential("mu", 2),
        lambda: pm.TruncatedNormal("mu", 0, 10, lower=0),
        lambda: pm.NormalMixture("mu", [0.5, 0.5], [-5, 5], 10),
    ],
)
def test_a_prior_on_the_wrong_scale_is_reported_though_the_score_is_ordinary(prior):
    with pytest.warns(pm_acss.AcssWarning, match="prior of 'mu' conflicts"):
        assert heights(prior).prior_conflict == "mu"


def moved_by_a_potential():
    mu = pm.Normal("mu", 0, 10)
    pm.Potential("shift", 1.7 * mu)  # which makes the prior N(170, 10)
    return mu


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Normal("mu", 166, 1),  # it pulls, but the draw is one that it could give
        lambda: pm.StudentT("mu", nu=3),  # the draw is far, but is not pulled
        lambda: pm.Flat("mu"),
        lambda: pm.CustomDist("mu", logp=lambda value: -(value**2) / 1e6),
        moved_by_a_potential,
    ],
)
def test_a_prior_that_allows_the_draw_is_not_reported(prior):
    assert heights(prior).prior_conflict is None


def test_a_far_prior_that_the_data_overwhelm_is_not_reported():
    assert heights(lambda: pm.Normal("mu", 0, 10), rows=2000, errors=1).prior_conflict is None


def test_priors_of_other_kinds_are_read_without_a_report():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        parts = [
            pm.Dirichlet("shares", np.ones(3)),
            pm.ZeroSumNormal("contrasts", shape=3),
            pm.MvNormal("pair", np.zeros(2), np.eye(2)),
            pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=3),
            pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0].ravel(),
            pm.Truncated("cut", pm.Gamma.dist(2, 2), upper=3)[None],
        ]
        Z = rng.normal(size=(100, 17))
        pm.Normal("y", Z @ pm.math.concatenate(parts), 1, observed=np.zeros(100))
    draw = {
        "shares": [0.2, 0.3, 0.5],
        "contrasts": [-1.0, 0.0, 1.0],
        "pair": [0.5, -0.5],
        "walk": [0.0, 1.0, 0.5, 1.0],
        "root": [1.0, 0.2, 0.8],
        "cut": 1.0,
    }
    beta = np.hstack([*list(draw.values())[:4], [1.0, 0.0, 0.2, 0.8], 1.0])
    idata = {name: [value] for name, value in draw.items()}
    result = run(model, first, rng.normal(Z @ beta), idata=idata, redraw=[], sampler="iid")
    assert result.prior_conflict is None
