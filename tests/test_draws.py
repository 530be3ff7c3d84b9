"""The test from a posterior draw: exactness, the pinned law, adjustment and completion."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_acss as pm_acss
from pymc_acss._anchors import draw
from pymc_acss._copies.adjust import Regression
from pymc_acss._copies.pvalues import all_pvalues
from tests.helpers import FAST, assert_at_most, assert_rate, checked, first, normal_model, run
from tests.irregular import MODELS, WIDE, X

FOUR_ERRORS = 2 * stats.norm.sf(4)
QUICK = ("Change point", "Time and event flag", "Imputed covariate", "Count series by scan", "ODE")


def from_the_prior(model, T, runs, **options):
    options = {**FAST, "copies": 19, "methods": ["posterior"], "runs": runs, **options}
    return pm_acss.calibrate(model, T, truth="prior", **options).pvalues["posterior"]


def uniformity(pvalues):
    """The p-value of a chi-squared test on the fifths of the unit interval."""
    return stats.chisquare(np.histogram(pvalues - 1e-9, np.linspace(0, 1, 6))[0]).pvalue


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.quick] * (name in QUICK)) for name in MODELS]
)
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


def test_the_regression_cannot_tell_the_data_from_a_copy():
    rng = np.random.default_rng(0)
    for m in (2, 10, 30, 200):
        scores, order = rng.normal(size=(100, m)), rng.permutation(100)
        values = np.exp(scores[:, 0]) + rng.standard_t(2, 100)
        shuffled = Regression(scores[order])(values[order])[0]
        np.testing.assert_allclose(Regression(scores)(values)[0][order], shuffled, atol=1e-7)


def test_a_regression_on_the_copies_alone_is_caught():
    rng, ours, theirs = np.random.default_rng(0), [], []
    for _ in range(1500):
        scores, values = rng.normal(size=(20, 5)), rng.normal(size=20)
        ours.append(all_pvalues(Regression(scores)(values)[0], "greater")[0])
        left = values - scores @ np.linalg.lstsq(scores[1:], values[1:])[0]
        theirs.append(all_pvalues(left, "greater")[0])
    assert uniformity(np.array(ours)) > FOUR_ERRORS > uniformity(np.array(theirs))


@pytest.mark.parametrize("m", [1, 5, 50, 500])
@pytest.mark.parametrize("far", [0, 30])
def test_gross_misfit_keeps_the_least_pvalue_at_any_leverage(m, far):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(200, m))
    values = scores[:, 0] ** 2 + rng.normal(size=200)
    scores[0, -1], values[0] = far, 1e5
    assert Regression(scores)(values)[0].argmax() == 0


def line(y, sigma=1):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * X, sigma, observed=y)
    return model


def line_draw(y, rng, count=1):
    precision = 1 + X @ X
    return {"slope": rng.normal(X @ y / precision, precision**-0.5, count)}


@pytest.mark.quick
@pytest.mark.parametrize("step", [None, pm_acss.steps.RowSweep])
def test_copies_have_the_closed_form_law(step):
    """Along X the copies are normal about the noisy score, and across it they are free."""
    y, options = 0.5 * X + WIDE[:, 0], {"copies": 4000, "noise": 0.1, "step": step}
    result = run(line(y), first, idata={"slope": [0.2]}, **options)
    along = (result.copies - 0.2 * X) @ X / np.linalg.norm(X)
    # Their variance is c²/(1 + c²), where the information is known to 3%.
    assert along.var() == pytest.approx(0.1 / 1.1, rel=4 * np.sqrt(2 / 4000) + 0.03)
    assert abs(1.1 * along.mean() - (y - 0.2 * X) @ X / np.linalg.norm(X)) < 4 * np.sqrt(0.1)
    assert result.estimate.point["slope"] == 0.2


def test_the_draw_is_chosen_by_the_seed_alone():
    draws, y = {"slope": np.linspace(-0.2, 0.2, 5)}, WIDE[:, 0]
    models = [line(y - (X @ y / (X @ X) - shift) * X) for shift in (0.1, -0.1)]
    chosen = [
        [
            run(m, first, idata=draws, copies=1, random_seed=s).estimate.point["slope"]
            for s in range(60)
        ]
        for m in models
    ]
    np.testing.assert_array_equal(*chosen)
    assert stats.chisquare(np.unique(chosen[0], return_counts=True)[1]).pvalue > FOUR_ERRORS


def targets_agree():
    """Data in another order have the same score, so they must get the very same copies' law."""
    y, point = WIDE[:, 1], {"mu": [0.1], "sigma": [1.1]}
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


@pytest.mark.filterwarnings("ignore::pymc_acss.AcssWarning")
def test_adjusting_gives_a_collinear_statistic_the_power_of_the_best_one():
    rng, model = np.random.default_rng(0), line(X)
    across = WIDE[:, 2] - X * (WIDE[:, 2] @ X) / (X @ X)
    across /= np.linalg.norm(across)
    y = rng.normal(0.3 * X + 2 * across)
    exact = stats.norm.sf(y @ across)
    for options in (
        {"idata": line_draw(y, rng)},
        {"idata": line_draw(y, rng), "sampler": "iid"},
        {},
    ):
        result = run(model, lambda y: y @ (5 * X + across), y, adjust=True, copies=1999, **options)
        assert abs(result.pvalue - exact) < 4 * np.sqrt(exact * (1 - exact) / 1999) + 0.001
        np.testing.assert_allclose(result.null_distribution, result.copies @ (5 * X + across))
        assert result.adjusted_null_distribution.std() == pytest.approx(1, abs=0.1)
    assert run(model, first, y).adjusted_statistic is None


def test_a_statistic_that_the_score_decides_is_named():
    with pytest.warns(pm_acss.AcssWarning, match="fixed"):
        assert run(line(X), lambda y: y @ X, idata={"slope": [1.0]}).pvalue == 1


@pytest.mark.quick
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


@pytest.mark.quick
def test_censored_values_are_drawn_from_the_truncated_law():
    time, side, seen = np.linspace(0.2, 9, 600), np.arange(600) % 3, []
    with pm.Model() as model:
        life = pm.Exponential.dist(pm.HalfNormal("rate"))
        bounds = np.where(side == 1, time, -np.inf), np.where(side == 2, time, np.inf)
        pm.Censored("y", life, *bounds, observed=time)
    with pytest.warns(pm_acss.AcssWarning, match="conflicts"):
        result = run(model, lambda y: seen.append(y) or y[0], idata={"rate": [8.0]}, sampler="iid")
    np.testing.assert_array_equal(seen[0][side == 0], time[side == 0])
    left = np.expm1(-8 * seen[0][side == 1]) / np.expm1(-8 * time[side == 1])
    right = -np.expm1(-8 * (seen[0] - time)[side == 2])
    assert min(stats.kstest(u, "uniform").pvalue for u in (left, right)) > FOUR_ERRORS
    assert "completed data, with 400 censored values drawn" in result.null


def test_values_known_to_an_interval_are_data():
    low = np.floor(3 * X)
    with pm.Model() as model:
        inside = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (low, low + 1))
        pm.Normal("y", pm.Normal("mu"), 3, shape=20, transform=inside, initval=low + 0.5)
    result = run(model, np.max, idata={"mu": [0.0], "y": [low + 0.3]})
    assert result.statistic == low.max() + 0.3
    with model:
        pm.Normal("exact", model["mu"], 3, observed=X)
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"selected sample.*pm\.Censored"):
        run(model, first, idata={"mu": [0.0], "y": [low + 0.3]})


def test_missing_values_come_from_the_posterior_or_are_drawn():
    gaps = np.where(np.arange(20) % 7, X, np.nan)
    point = {"slope": [1.0], "y_unobserved": [[0.1, 0.2, 0.3]]}
    whole = run(line(gaps), first, idata=point).idata.observed_data["y"].values
    np.testing.assert_array_equal(whole[np.isnan(gaps)], [0.1, 0.2, 0.3])
    assert np.isfinite(run(line(X), np.max, gaps, idata={"slope": [1.0]}).statistic)
    with pytest.raises(ValueError, match="idata has no draws of them"):
        run(MODELS["Imputed covariate"][0](), first, idata={"m": [0], "b": [1], "s": [1]})


def test_a_long_series_is_checked_by_its_prediction_errors():
    import scipy.signal

    rng, point = np.random.default_rng(0), {"rho": [0.6], "s": [1.0]}
    with pm.Model() as model:
        rho, sigma = pm.Normal("rho"), pm.HalfNormal("s")
        pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(), observed=np.zeros(4000))
    true, heavy = rng.normal(size=4000), rng.standard_t(6, 4000)
    results = [
        checked(model, scipy.signal.lfilter([1], [1, -0.6], e / e.std()), idata=point)
        for e in (true, heavy)
    ]
    assert results[0].pvalue > 0.05 >= 5 * results[1].pvalue
    assert results[1].table.loc["heavy_tails", "pvalue"] == 0.01
    assert results[0].diagnostics.step == "forward"


def test_more_parameters_than_the_other_route_allows():
    rng, group = np.random.default_rng(0), np.arange(6000) // 4
    level = rng.normal(size=1500)
    with pm.Model() as model:
        effects = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=1500)
        pm.Poisson("y", pm.math.exp(effects[group]), observed=rng.poisson(np.exp(level[group])))
    point = {"level": level[None], "tau": [1.0]}
    assert checked(model, idata=point).pvalue > 0.01
    clumped = rng.poisson(np.exp(level[group])) * 2 * (rng.random(6000) < 0.5)
    assert checked(model, clumped, idata=point).pvalue == 0.01
    with pytest.warns(pm_acss.AcssWarning, match="conflicts"):  # the draw is not this posterior's
        assert checked(model, clumped, idata=point, redraw=[]).pvalue == 0.01


def test_a_simulator_needs_a_statistic_and_warns():
    model, point = MODELS["Simulator"][0](), {"mu": [0.0]}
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


@pytest.mark.quick
def test_the_potential_is_the_pinned_density_and_pymc_samples_it():
    y = np.array([0, 3, 1, 2, 5])
    with pm.Model() as model:
        pm.Poisson("y", pm.Exponential("rate", 1), observed=y)
    with pytest.warns(pm_acss.AcssWarning, match="may not hold its level"):
        result = run(model, first, idata={"rate": [2.0]}, noise=0.5, copies=2000)
    conditional = pm_acss.conditional_model(model, result.estimate)
    logp, totals = conditional.compile_logp(mode="FAST_COMPILE"), np.arange(40)
    pin = np.array([logp({"y": t * np.eye(5, dtype=int)[0]}) for t in totals])
    pin -= stats.poisson.logpmf(totals, 2)
    np.testing.assert_allclose(np.diff(pin, 2), -1 / (0.5 * 10), rtol=0.1)  # Σ = c² n λ, simulated
    mean = special.softmax(pin + stats.poisson.logpmf(totals, 10)) @ totals
    sums = result.copies.sum(axis=1)
    assert abs(sums.mean() - mean) < 4 * sums.std() / np.sqrt(2000)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with conditional:
        idata = pm.sample(300, tune=0, step=pm_acss.steps.RowSweep(), **options)
    sums = idata.posterior["y"].values.sum(axis=2)
    assert abs(sums.mean() - mean) < 4 * sums.std() / np.sqrt(az.ess(sums))


@pytest.mark.quick
def test_a_result_from_a_draw_prints_plots_and_comes_back(tmp_path):
    with pytest.warns(pm_acss.AcssWarning, match="conflicts"):
        result = run(line(3 * X), np.max, idata={"slope": [1.0]})
    loaded = pm_acss.load(result.to_netcdf(tmp_path / "result.nc"))
    assert str(loaded) == str(result)
    assert (loaded.prior_conflict, loaded.estimate.point) == ("slope", {"slope": 1.0})
    np.testing.assert_equal(loaded.adjusted_null_distribution, result.adjusted_null_distribution)
    assert loaded.plot().lines[0].get_xdata()[0] == result.adjusted_statistic
    assert "T" in az.summary(loaded.idata).index


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda: pm.Flat("a"), "'a' has no law"),
        (lambda: (a := pm.Normal("a"), pm.Potential("soft", -(a**2)))[0], "Potential 'soft'"),
        (
            lambda: pm.Normal("a", [0, 1], transform=pm.distributions.transforms.ordered)[0],
            "transform of 'a' narrows",
        ),
    ],
)
def test_a_prior_that_cannot_be_drawn_exactly_is_refused(prior, cause):
    with pm.Model() as model:
        pm.Normal("y", prior(), observed=X)
    with pytest.raises(pm_acss.UnsupportedModelError, match=cause):
        from_the_prior(model, first, 1)


def test_a_study_from_the_prior_is_the_same_in_processes_and_resumed(tmp_path):
    build, T = MODELS["Time and event flag"]
    alone = from_the_prior(build(), T, 6)
    from_the_prior(build(), T, 3, store=tmp_path)
    assert list(from_the_prior(build(), T, 6, store=tmp_path, cores=2)) == list(alone)
    with pytest.raises(ValueError, match="different study"):
        from_the_prior(MODELS["Free knot"][0](), T, 3, store=tmp_path)


def test_a_study_runs_its_own_chains_at_a_fixed_truth():
    options = {**FAST, "copies": 19, "methods": ["posterior", "oracle"], "runs": 30}
    truth = {"rates": [2, 9], "change": 8}
    study = pm_acss.calibrate(MODELS["Change point"][0](), first, truth=truth, **options)
    assert_at_most(study.pvalues["posterior"], 0.2)
    assert_rate(study.pvalues["oracle"], 0.5)
    assert study.pvalues["posterior"].corr(study.pvalues["oracle"]) > 0.5


def test_censoring_by_the_outcome_inside_another_law_is_refused():
    life, end = np.random.default_rng(0).exponential(size=(2, 200))
    upper = np.where(life < end, np.inf, end)

    def censored(rate, size):
        return pm.Censored.dist(pm.Exponential.dist(rate, size=size), None, upper)

    with pm.Model() as model:
        pm.CustomDist("t", pm.HalfNormal("rate"), dist=censored, observed=np.minimum(life, end))
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"must itself be the pm\.Censored"):
        checked(model, idata={"rate": [1.0]})
