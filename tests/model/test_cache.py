"""A result depends on the model as it is at the call."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_acss as pm_acss

OLD, NEW, NOISE = np.random.default_rng(0).normal(size=(3, 50))
Y = 3 * NEW + NOISE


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
