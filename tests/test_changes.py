"""A result depends on the model, and on the statistic, as they are at the call."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import FAST, normal_model, poisson_model, run

pytestmark = pytest.mark.quick

OLD, NEW, NOISE = np.random.default_rng(0).normal(size=(3, 50))
Y = 3 * NEW + NOISE
COUNTS = poisson_model(np.random.default_rng(0).poisson(3, 20))


def in_a_container():
    x = pm.Data("x", OLD)
    return lambda: x, lambda model: pm.set_data({"x": NEW}, model=model)


def in_a_python_variable():
    held = {"x": OLD}
    return lambda: held["x"], lambda model: held.update(x=NEW)


def slope(model):
    return pm_acss.perturbed_mle(model, noise=1e-14).point["b"]


@pytest.mark.parametrize("holder", [in_a_container, in_a_python_variable])
def test_a_logp_that_closes_over_a_covariate_sees_it_change(holder):
    with pm.Model() as model:
        covariate, change = holder()

        def logp(value, b):
            return pm.logp(pm.Normal.dist(b * covariate()), value)

        pm.CustomDist("y", pm.Normal("b", 0, 10), logp=logp, observed=Y)
    assert slope(model) == pytest.approx(OLD @ Y / (OLD @ OLD), abs=1e-5)
    change(model)
    assert slope(model) == pytest.approx(NEW @ Y / (NEW @ NEW), abs=1e-5)


def test_an_array_that_is_changed_in_place_counts_as_pymc_sees_it():
    x = OLD.copy()
    with pm.Model() as model:
        mean = pm.Normal("b", 0, 10) * x
        pm.Normal("y", mean, observed=Y)
    slope(model)
    x[:] = NEW
    seen = mean.eval({model["b"]: 1.0}, mode="FAST_COMPILE")
    assert slope(model) == pytest.approx(seen @ Y / (seen @ seen), abs=1e-5)


def test_new_bambi_priors_are_used():
    import bambi

    model = bambi.Model("y ~ b", pd.DataFrame({"y": Y, "b": NEW}))
    model.build()
    model.set_priors({"b": bambi.Prior("Normal", mu=-1, sigma=1e-4)})
    found = pm_acss.perturbed_mle(model, penalty="prior", random_seed=1)
    assert found.point["b"] == pytest.approx(-1, abs=1e-3)


def test_a_covariate_from_one_run_does_not_reach_the_next():
    with pm.Model() as model:
        pm.Normal("y", pm.Data("shift", 0.0) + pm.Data("other", 0.0), observed=NOISE)
    shifts = iter([100.0, 100.0, None, None])

    def generate(rng):
        shift = next(shifts)
        return {"y": NOISE, "other": 0.0} if shift is None else {"y": NOISE, "shift": shift}

    options = {**FAST, "runs": 3, "generate": generate, "alternative": "two-sided"}
    pvalues = pm_acss.calibrate(model, lambda data: data["y"].mean(), **options).pvalues["acss"]
    assert pvalues[0] == 0.05 < pvalues[1:].min()


def by_text(side):
    return lambda y: stats.ttest_1samp(y, 3, alternative=side).pvalue


def t_test(y, side):
    return stats.ttest_1samp(y, 3, alternative=side).pvalue


@pytest.mark.parametrize(
    "pair",
    [
        (lambda y: t_test(y, "less"), lambda y: t_test(y, "greater")),
        (by_text("less"), by_text("greater")),
        (partial(t_test, side="less"), partial(t_test, side="greater")),
        (lambda y: np.mean(y < 3), lambda y: np.mean(y > 3)),
    ],
)
def test_a_changed_method_does_not_reuse_stored_runs(pair, tmp_path):
    def study(method):
        return pm_acss.calibrate(
            COUNTS, np.max, runs=3, methods={"own": method}, store=tmp_path, **FAST
        )

    pd.testing.assert_frame_equal(study(pair[0]).pvalues, study(pair[0]).pvalues)
    with pytest.raises(ValueError, match=r"different study.*'methods"):
        study(pair[1])


class Quantile:
    share = 0.5

    def __call__(self, y):
        return np.quantile(y, self.share)


def test_the_chains_hold_the_statistic_as_it_was():
    model, results, held, box = normal_model(NOISE), {}, Quantile(), np.zeros(1)
    for q in (0.1, 0.9):
        held.share = box[0] = q
        statistics = (lambda y: np.quantile(y, q), lambda y: np.quantile(y, box[0]), held)  # noqa: B023
        results[q] = [run(model, T) for T in statistics]
    for result in results[0.1]:
        chains = result.idata.posterior
        np.testing.assert_allclose(chains["T"], np.quantile(chains["y"], 0.1, axis=-1))


def test_a_change_that_cannot_be_undone_is_reported(monkeypatch):
    result = run(normal_model(NOISE), Quantile())
    monkeypatch.setattr(Quantile, "share", 0.9)
    with pytest.warns(pm_acss.AcssWarning, match="no longer gives the values"):
        assert np.isnan(result.idata.posterior["T"]).all()
