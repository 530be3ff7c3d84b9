"""Latent variables that each copy draws anew: which ones, exactness, modes and power."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from pymc_acss._anchors import redraw
from tests.helpers import assert_at_most, checked, first, run
from tests.layered import GROUP, MODELS, ONES, WIDE, G, N, from_the_prior

pytestmark = pytest.mark.filterwarnings("ignore:At the posterior draw:pymc_acss.AcssWarning")


def prior_draw(model, seed=0):
    """An exact posterior draw, and its data."""
    *free, y = pm.draw(
        [*model.free_RVs, *model.observed_RVs], random_seed=seed, mode="FAST_COMPILE"
    )
    return {rv.name: value[None] for rv, value in zip(model.free_RVs, free, strict=True)}, y


def redrawn(result):
    return set(result.estimate._redrawn)


@pytest.mark.parametrize("name", MODELS)
def test_each_structure_is_found_and_gets_statistics(name):
    build, expected = MODELS[name]
    draw, y = prior_draw(model := build())
    result = checked(model, y, idata=draw, copies=39)
    assert redrawn(result) == set(expected)
    assert set(result.table["variable"]) == {"y", *expected}
    assert 2 <= len(result.plot().axes) <= 6


def assert_uniform(pvalues, errors=3.5):
    assert abs(np.mean(pvalues) - 0.525) < errors * np.sqrt(1 / 12 / len(pvalues))
    assert_at_most(pvalues, 0.1, errors)


def test_the_joint_pvalue_is_uniform_under_the_prior():
    assert_uniform(np.concatenate([from_the_prior(name, 8, 0) for name in MODELS]))


def test_statistics_that_read_the_posteriors_own_effects_are_caught(monkeypatch):
    """Residuals at effects that were fitted to the data, for the copies too."""
    assert_uniform(from_the_prior("Centred", 25, 1))
    anchor_with_redraws = redraw.anchor_with_redraws

    def leaking(*arguments):
        anchor = anchor_with_redraws(*arguments)
        own = anchor.model_data.x[N:]
        vars(anchor.target)["modes"] = lambda whole: np.tile(own, (len(whole), 1))
        return anchor

    monkeypatch.setattr(pm_acss._copies.routes, "anchor_with_redraws", leaking)
    with pytest.raises(AssertionError):
        assert_uniform(from_the_prior("Centred", 25, 1))


def studies(y, errors, centred=False):
    with pm.Model(coords={"study": [f"trial {i}" for i in range(len(y))]}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau")
        own = pm.Normal("own", *((mu, tau) if centred else ()), dims="study")
        pm.Normal("y", own if centred else mu + tau * own, errors, observed=y)
    return model


def studies_draw(y, errors, rng):
    """Exact, with τ on a grid."""
    taus = np.linspace(0.005, 5, 1000)
    weights = 1 / (taus[:, None] ** 2 + errors**2)
    precision = weights.sum(axis=1) + 1 / 25
    logp = np.log(weights).sum(axis=1) - weights @ y**2 + (weights @ y) ** 2 / precision
    at = np.argmax((logp - np.log(precision) - taus**2) / 2 + rng.gumbel(size=1000))
    tau, mu = taus[at], rng.normal(weights[at] @ y / precision[at], precision[at] ** -0.5)
    own = rng.normal(tau * weights[at] * (y - mu), errors * np.sqrt(weights[at]))
    return {"mu": [mu], "tau": [tau], "own": [own]}


@pytest.mark.parametrize("centred", [True, False])
def test_modes_have_their_closed_form_and_the_point_is_the_held_part(centred):
    errors, seen = np.linspace(0.5, 2, 20), []

    @pm_acss.stats.statistic
    def keep(sample):
        seen.append((sample.values, sample.modes["own"], sample.fitted, sample.point))
        return sample.modes["own"].max(axis=1)

    draw = {"mu": [0.3], "tau": [1.0], "own": [WIDE[0]]}
    run(studies(WIDE[0] + errors * WIDE[1], errors, centred), keep, idata=draw, redraw=["own"])
    for values, modes, fitted, point in seen:
        shrunk = 0.3 + (values - 0.3) / (1 + errors**2)
        np.testing.assert_allclose(fitted, shrunk, atol=1e-6)
        np.testing.assert_allclose(modes, shrunk - 0.3 * (not centred), atol=1e-6)
        assert set(point) == {"mu", "tau"}


def test_copies_have_the_marginal_law():
    draw = {"mu": [0.3], "tau": [2.0], "own": [WIDE[0]]}
    result = run(studies(2 * WIDE[0] + WIDE[1], 1), first, idata=draw, redraw="all", copies=500)
    assert stats.kstest(result.copies.ravel(), stats.norm(0.3, np.sqrt(5)).cdf).pvalue > 1e-4


def test_an_outlying_study_is_named_only_where_effects_are_redrawn():
    rng, errors = np.random.default_rng(0), np.full(30, 0.2)
    y = rng.normal(0, 0.3, 30) + 4.5 * (np.arange(30) == 11)
    model, draw = studies(y, errors), studies_draw(y, errors, rng)
    result = checked(model, idata=draw, copies=299)
    assert result.pvalue <= 0.02
    assert result.table.loc["own: outliers", "where"] == "trial 11"
    assert tuple(result.findings.loc[0, ["cause", "variable", "where"]]) == (
        "group effects",
        "own",
        "trial 11",
    )
    assert not redrawn(checked(model, idata=draw, redraw=[]))


def test_a_covariate_of_the_groups_is_tested():
    model, rng = MODELS["Centred"][0](), np.random.default_rng(0)
    wealth = stats.zscore(rng.normal(size=G))
    draw = {"mu": [0.0], "tau": [1.0], "level": [wealth], "b": [0.0], "sigma": [0.3]}
    y = rng.normal(wealth[GROUP], 0.3)
    columns = {"wealth": wealth[GROUP], "school": [f"s{code}" for code in GROUP]}
    result = checked(model, y, idata=draw, covariates=columns, copies=999)
    assert tuple(result.findings.loc[0, ["cause", "where"]]) == ("omitted covariate", "wealth")
    assert "groups(school)" not in result.table.index


def flat_effects():
    return pm.HalfNormal("tau") * pm.Flat("u", shape=G)[GROUP]


def ordered_effects():
    ordered = pm.distributions.transforms.ordered
    start = np.linspace(-1, 1, G)
    return pm.Normal("u", 0, pm.HalfNormal("tau"), shape=G, transform=ordered, initval=start)[GROUP]


def effects_under_a_potential():
    u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=G)
    pm.Potential("soft sum", -(u.sum() ** 2))
    return u[GROUP]


def map_effects():
    ring = np.roll(np.eye(G, dtype=int), 1, 0) + np.roll(np.eye(G, dtype=int), -1, 0)
    return pm.ICAR("u", ring, pm.HalfNormal("tau"))[GROUP]


def shrunk_slopes():
    return WIDE[:, :G] @ pm.Normal("u", 0, pm.HalfNormal("tau"), shape=G)


INEXACT = [flat_effects, ordered_effects, effects_under_a_potential, map_effects]


def with_mean(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(), observed=WIDE[:, -1] * ONES)
    return model, {"tau": [0.2], "u": [np.linspace(-0.2, 0.2, G)]}


@pytest.mark.parametrize("mean", [*INEXACT, shrunk_slopes])
def test_what_is_no_population_is_held(mean):
    model, draw = with_mean(mean)
    assert not redrawn(checked(model, idata=draw, copies=19))


@pytest.mark.parametrize("mean", INEXACT)
def test_what_cannot_be_drawn_exactly_is_refused(mean):
    model, draw = with_mean(mean)
    with pytest.raises(pm_acss.UnsupportedModelError, match="'u' cannot be redrawn"):
        checked(model, idata=draw, redraw=["u"])


def test_a_bad_redraw_is_named():
    draw, y = prior_draw(model := MODELS["Nested"][0]())
    with pytest.raises(pm_acss.UnsupportedModelError, match="while 'level', which depends on it"):
        checked(model, y, idata=draw, redraw=["region"])
    with pytest.raises(ValueError, match="redraw names 'levels'"):
        checked(model, y, idata=draw, redraw=["levels"])
    with pytest.raises(ValueError, match="Pass it as idata"):
        checked(model, y, redraw="all")
    assert redrawn(checked(model, y, idata=draw, redraw="level", copies=19)) == {"level"}


@pytest.mark.filterwarnings("ignore:Initial distribution")
def test_the_start_of_a_walk_is_held():
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("step"), shape=N)
        pm.Normal("y", walk, 0.01, observed=7 + 0.1 * WIDE[:, 0].cumsum())
    draw = {"step": [0.1], "walk": [7 + 0.1 * WIDE[:, 0].cumsum()]}
    result = run(model, np.max, idata=draw, redraw="all")
    np.testing.assert_allclose(result.copies[:, 0], draw["walk"][0][0], atol=0.05)
    assert result.copies[:, -1].std() > 0.3


def test_without_a_posterior_the_result_says_how_to_test_the_effects():
    y = prior_draw(model := MODELS["Centred"][0]())[1]
    result = checked(model, y, copies=19)
    assert not redrawn(result)
    assert "idata" in result.null


LARGE = """
import resource, sys, numpy as np, pymc as pm, pymc_acss
rng, kind = np.random.default_rng(0), sys.argv[1]
n = 2000 if kind == "map" else 5000
u, rows = 0.3 * rng.normal(size=n), np.arange(n if kind != "groups" else 2 * n) % n
with pm.Model() as model:
    tau = pm.HalfNormal("tau")
    if kind == "groups":
        own, draw = pm.Normal("u", 0, tau, shape=n), 0.3
    elif kind == "walk":
        u, draw = u.cumsum() / 30, 0.01
        own = pm.GaussianRandomWalk("u", sigma=tau, init_dist=pm.Normal.dist(), shape=n)
    else:
        ring = np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)
        own, draw = pm.CAR("u", np.zeros(n), ring, 0.1, tau), 5.5
    pm.Poisson("y", pm.math.exp(1 + own[rows]), observed=rng.poisson(np.exp(1 + u[rows])))
options = {"copies": int(sys.argv[2]), "random_seed": 1, "cores": 1, "progressbar": False}
result = pymc_acss.check(model, idata={"tau": [draw], "u": [u]}, **options)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print("u: outliers" in result.table.index, peak)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the units of peak memory are Linux's")
@pytest.mark.parametrize("kind", ["groups", "walk", "map"])
def test_thousands_of_latent_values_fit_in_two_gibibytes(kind):
    done = subprocess.run([sys.executable, "-c", LARGE, kind, "19"], capture_output=True, text=True)
    assert done.stdout.startswith("True"), done.stderr
    assert float(done.stdout.split()[1]) < 2
