"""Equal ways to write a population of latents are read alike."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_acss._variables.latents import choose_populations
from pymc_acss._variables.structure import Structure
from tests.helpers import checked

RNG = np.random.default_rng(0)
GROUP = np.arange(400) // 10
X = RNG.uniform(1, 3, 400)
ONE_HOT = np.eye(40)[GROUP]


def redrawn(model, redraw="default"):
    with np.errstate(all="ignore"):
        populations = choose_populations(Structure(model, model.observed_RVs, {}), redraw)
    return {population.name: population.scales for population in populations}


WAYS = {
    "product": lambda z, tau, a: a + (z * tau**-0.5)[GROUP],
    "division": lambda z, tau, a: a + (z / pm.math.sqrt(tau))[GROUP],
    "division by row": lambda z, tau, a: (a * pm.math.sqrt(tau) + z[GROUP]) / pm.math.sqrt(tau),
    "difference": lambda z, tau, a: (z[GROUP] - a) * tau,
    "power": lambda z, tau, a: a + pt.log(pt.exp(z) ** tau)[GROUP],
    "reciprocal": lambda z, tau, a: a + (1 / (tau / z))[GROUP],
    "matrix": lambda z, tau, a: a + ONE_HOT @ z / tau,
    "sum": lambda z, tau, a: a + (ONE_HOT * z).sum(axis=1) * tau,
    "einsum": lambda z, tau, a: a + pt.einsum("ng,g,->n", ONE_HOT, z, tau),
    "switch": lambda z, tau, a: a + pt.where(X > 2, z[GROUP], -z[GROUP]) / tau,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("scale_first", [False, True])
def test_offsets_are_a_population_however_they_are_scaled(way, scale_first):
    with pm.Model() as model:
        if scale_first:
            pm.Gamma("tau", 1, 1)
        z = pm.Normal("z", shape=40, initval=np.ones(40) if scale_first else None)
        tau = model["tau"] if scale_first else pm.Gamma("tau", 1, 1)
        mean = WAYS[way](z, tau, pm.Normal("a")) + pm.Normal("b") * X
        pm.Poisson("y", pm.math.exp(mean), observed=np.ones(400))
    found = redrawn(model)
    assert list(found) == ["z"]
    assert "tau" in found["z"]
    assert "b" not in found["z"]


def test_one_scale_may_serve_two_populations_and_the_rows():
    with pm.Model() as model:
        tau = pm.Gamma("tau", 1, 1)
        both = pm.Normal("z", shape=40)[GROUP] + pm.Normal("w", shape=10)[np.arange(400) % 10]
        pm.Normal("y", both / pm.math.sqrt(tau), tau=tau, observed=X)
    assert list(redrawn(model)) == ["z", "w"]


def test_a_saturated_link_does_not_hide_a_population():
    with pm.Model() as model:
        effects = pm.Normal("z", shape=40) / pm.Gamma("tau", 1, 1)
        pm.Bernoulli("y", logit_p=effects[GROUP] + pm.Normal("b") * 2000 * X, observed=X > 2)
    assert redrawn(model) == {"z": ("tau",)}


def test_a_process_may_be_written_by_its_precision():
    with pm.Model() as model:
        steps = np.diff(np.eye(40), axis=0)
        root = pt.linalg.cholesky(pm.Gamma("tau", 1, 1) * steps.T @ steps + np.eye(40))
        path = pt.linalg.solve_triangular(root.T, pm.Normal("z", shape=40), lower=False)
        pm.Normal("y", path[GROUP], observed=X)
    assert redrawn(model) == {"z": ("tau",)}


@pytest.mark.parametrize(
    "mean",
    [
        lambda z, k: k + z[GROUP],
        lambda z, k: pt.exp(k + z[GROUP]),
        lambda z, k: z[GROUP] * X / (k + X),
        lambda z, k: z[GROUP] * (X / (k + X)),
        lambda z, k: k * (1 + z[GROUP]),
        lambda z, k: z[GROUP] + pm.Normal("pairs", shape=20)[GROUP // 2] + k * (GROUP % 2),
    ],
)
def test_effects_with_a_fixed_prior_are_no_population(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("z", 0, 100, shape=40), pm.HalfNormal("k")), observed=X)
    assert not redrawn(model, "all")


def test_a_far_group_is_found_as_in_the_product_form():
    rng = np.random.default_rng(0)
    far = rng.normal(size=40) + 12 * (np.arange(40) == 3)
    y = rng.normal(far[GROUP])
    tables = []
    for way in ("product", "division"):
        with pm.Model() as model:
            mean = WAYS[way](pm.Normal("z", shape=40), pm.Gamma("tau", 1, 1), 0)
            pm.Normal("y", mean, 1, observed=y)
        result = checked(model, idata={"z": far[None] / far.std(), "tau": [1 / far.var()]})
        assert result.pvalue == 0.01
        tables.append(result.table["pvalue"])
    assert tables[0].equals(tables[1])
