"""The test from a posterior draw: its exactness, its pinned law and its reach."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import signal

import pymc_acss as pm_acss
from pymc_acss._anchors import draw
from tests.anchors.models import FOUR_ERRORS, from_the_prior, line, line_draw, uniformity
from tests.helpers import FAST, assert_at_most, checked, first, normal_model, run
from tests.irregular import MODELS, WIDE, X


@pytest.mark.parametrize("name", MODELS)
def test_pvalues_are_uniform_under_the_prior(name):
    build, T = MODELS[name]
    pvalues = from_the_prior(build(), T, 60)
    assert_at_most(pvalues, 0.2)
    # Under separation many copies are the data, and tie with them.
    assert name == "Separation" or uniformity(pvalues) > FOUR_ERRORS


def test_a_posterior_mean_in_place_of_a_draw_is_caught():
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Pareto("top", 3, 1), observed=np.ones(20))
    posteriors = {
        "draw": lambda y, rng: {"top": max(y.max(), 1) * (1 + rng.pareto(23, 5))},
        "mean": lambda y, rng: {"top": [max(y.max(), 1) * 23 / 22]},
    }
    found = {k: from_the_prior(model, np.max, 100, posterior=f) for k, f in posteriors.items()}
    assert uniformity(found["draw"]) > FOUR_ERRORS > uniformity(found["mean"])


@pytest.mark.parametrize("step", [None, pm_acss.steps.RowSweep])
def test_copies_have_the_closed_form_law(step):
    """Along X the copies are normal about the noisy score, and across it they are free."""
    y = 0.5 * X + WIDE[:, 0]
    options = {"copies": 4000, "noise": 0.1, "step": step}
    result = run(line(y), first, idata={"slope": [0.2]}, **options)
    along = (result.copies - 0.2 * X) @ X / np.linalg.norm(X)
    # Their variance is c²/(1 + c²), where the information is known to 3%.
    assert along.var() == pytest.approx(0.1 / 1.1, rel=4 * np.sqrt(2 / 4000) + 0.03)
    assert abs(1.1 * along.mean() - (y - 0.2 * X) @ X / np.linalg.norm(X)) < 4 * np.sqrt(0.1)
    assert result.estimate.point["slope"] == 0.2


def targets_agree():
    """Data in another order have the same score, so they must get the very same copies' law."""
    y = WIDE[:, 1]
    point = {"mu": [0.1], "sigma": [1.1]}
    model = normal_model(y)
    one, two = (run(model, first, data, idata=point) for data in (y, np.sort(y)))
    targets = [result.estimate._target for result in (one, two)]
    same = [np.allclose(*(getattr(t, k) for t in targets)) for k in ("score_map", "offset", "pool")]
    return all(same) and one.diagnostics.steps == two.diagnostics.steps


def test_the_noise_and_the_kernel_do_not_see_the_data(monkeypatch):
    assert targets_agree()
    pinned = draw._pinned

    def leaking(pilot, scores, x, *rest):
        pilot.pool[0] = x
        return pinned(pilot, scores, x, *rest)

    monkeypatch.setattr(draw, "_pinned", leaking)
    assert not targets_agree()


def test_a_long_series_is_checked_by_its_prediction_errors():
    rng = np.random.default_rng(0)
    point = {"rho": [0.6], "s": [1.0]}
    with pm.Model() as model:
        rho = pm.Normal("rho")
        sigma = pm.HalfNormal("s")
        pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(), observed=np.zeros(4000))
    true = rng.normal(size=4000)
    heavy = rng.standard_t(6, 4000)
    results = [
        checked(model, signal.lfilter([1], [1, -0.6], e / e.std()), idata=point)
        for e in (true, heavy)
    ]
    assert results[0].tested
    assert results[0].pvalue > 0.05 >= 5 * results[1].pvalue
    assert results[1].table.loc["heavy_tails", "pvalue"] == 0.01
    assert results[0].diagnostics.step == "forward"


def test_more_parameters_than_the_other_route_allows():
    rng = np.random.default_rng(0)
    group = np.arange(6000) // 4
    level = rng.normal(size=1500)
    with pm.Model() as model:
        effects = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=1500)
        pm.Poisson("y", pm.math.exp(effects[group]), observed=rng.poisson(np.exp(level[group])))
    point = {"level": level[None], "tau": [1.0]}
    fitting = checked(model, idata=point)
    assert fitting.tested
    assert fitting.pvalue > 0.01
    clumped = rng.poisson(np.exp(level[group])) * 2 * (rng.random(6000) < 0.5)
    assert checked(model, clumped, idata=point).pvalue == 0.01
    with pytest.warns(pm_acss.AcssWarning, match="conflicts"):  # the draw is not this posterior's
        assert checked(model, clumped, idata=point, redraw=[]).pvalue == 0.01


def test_a_simulator_needs_a_statistic_and_warns():
    model = MODELS["Simulator"][0]()
    point = {"mu": [0.0]}
    with pytest.warns(pm_acss.AcssWarning, match="no logp to differentiate"):
        result = run(model, lambda y: -y.std(), idata=point)
    assert result.pvalue == 0.025
    assert result.idata.posterior["y"].shape == (4, 200, 20)
    with pytest.raises(pm_acss.UnsupportedModelError, match="Pass your own as `statistics`"):
        checked(model, idata=point)


def test_independence_from_a_draw():
    rng = np.random.default_rng(0)
    x = rng.normal(X)
    options = {**FAST, "copies": 99, "idata": line_draw(x, rng)}
    assert pm_acss.conditional_independence(line(x), None, x - X, **options).pvalue == 0.01
    assert pm_acss.conditional_independence(line(x), None, WIDE[:, 3], **options).pvalue > 0.05


def test_a_result_from_a_draw_prints_plots_and_comes_back(tmp_path):
    with pytest.warns(pm_acss.AcssWarning, match="conflicts"):
        result = run(line(3 * X), np.max, idata={"slope": [1.0]})
    loaded = pm_acss.load(result.to_netcdf(tmp_path / "result.nc"))
    assert str(loaded) == str(result)
    assert (loaded.prior_conflict, loaded.estimate.point) == ("slope", {"slope": 1.0})
    np.testing.assert_equal(loaded.adjusted_null_distribution, result.adjusted_null_distribution)
    assert loaded.plot().lines[0].get_xdata()[0] == result.adjusted_statistic
    assert "T" in az.summary(loaded.idata).index
