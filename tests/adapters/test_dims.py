"""Models from `pymc.dims` against plain ones written by hand, and against SciPy."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from pytensor.printing import debugprint
from scipy import stats

import pymc_acss as pm_acss
from pymc_acss._adapters import adapt
from pymc_acss._adapters.dims import laws
from pymc_acss._graph.tape import Tape
from pymc_acss._variables.parameters import Parameters, read_latents
from tests.adapters import named_models as named
from tests.adapters.named_models import COORDS, GRID, PAIRS, X, Y, along, built
from tests.helpers import FAST, checked, run

# The draws here are made up, as only the reading of a model is at stake.
pytestmark = pytest.mark.filterwarnings("ignore:At the posterior draw")
FORWARD = {"copies": 19, "sampler": "iid"}


def some_draw(model):
    """Any values will do to compare two ways of writing a model."""
    latents = read_latents(model, model.observed_RVs)
    parameters = Parameters(latents, latents, {})
    shift = np.random.default_rng(0).normal(0, 0.3, parameters.size)
    return {name: v[None] for name, v in parameters.point(parameters.initial + shift).items()}


def logp_at(model, point, variables=None):
    """At values on the unconstrained scale, by the names of the variables."""
    inputs = {name: (model.rvs_to_values[model[name]], value) for name, value in point.items()}
    batch = {name: np.asarray(value)[None, None] for name, value in point.items()}
    return Tape(inputs, [model.logp(variables)])(**batch)[0].item()


def assert_same_check(first, second):
    assert list(first.table.index) == list(second.table.index)
    np.testing.assert_allclose(first.null_distributions, second.null_distributions, atol=1e-6)
    assert first.pvalue == second.pvalue


@pytest.mark.parametrize("fill", PAIRS)
def test_a_check_from_a_draw_is_that_of_the_plain_model(fill):
    plain = built(fill, named=False)
    options = {"idata": some_draw(plain), **FORWARD}
    assert_same_check(checked(built(fill), **options), checked(plain, **options))


def test_a_check_from_an_estimate_is_that_of_the_plain_model():
    assert_same_check(checked(built(named.transposed)), checked(built(named.transposed, False)))


def test_the_model_is_not_changed():
    model = built(named.two_responses)
    variables = list(model.named_vars.values())
    before = debugprint(variables, file="str", id_type="id", print_type=True)
    plain = adapt(model).model
    assert debugprint(variables, file="str", id_type="id", print_type=True) == before
    assert list(plain.named_vars) == list(model.named_vars)
    assert plain.coords == model.coords
    assert set(plain.basic_RVs).isdisjoint(model.basic_RVs)


def test_a_wrong_lowering_is_refused(monkeypatch):
    basic = laws._basic
    monkeypatch.setattr(laws, "_basic", lambda rv, dims, *rest: basic(rv, dims[::-1], *rest))
    with pytest.raises(pm_acss.UnsupportedModelError, match="logp of 'y' changes"):
        checked(built(named.transposed))


def with_placeholder(law):
    """Its zeros are outside the support."""
    with pm.Model(coords=COORDS) as model:
        level = pmd.Normal("level", dims="site")
        zeros = pmd.Data("zeros", 0 * GRID, dims=("site", "day"))
        law("y", level, along(named.GROWTH, "day"), observed=zeros, dims=("site", "day"))
    return model


def test_a_placeholder_outside_the_support_hides_no_wrong_lowering(monkeypatch):
    assert adapt(with_placeholder(pmd.LogNormal)).concerns == ()
    basic = laws._basic
    monkeypatch.setattr(laws, "_basic", lambda rv, dims, *rest: basic(rv, dims[::-1], *rest))
    with pytest.raises(pm_acss.UnsupportedModelError, match="logp of 'y' changes"):
        checked(with_placeholder(pmd.LogNormal), np.exp(GRID))


def test_a_logp_with_a_placeholder_and_no_known_support_is_noted_as_not_compared():
    with pm.Model(coords=COORDS) as model:
        pm.CustomDist(
            "y",
            pmd.Normal("level").values,
            logp=lambda value, level: pm.logp(pm.LogNormal.dist(level), value),
            random=lambda level, rng, size: rng.lognormal(level, size=size),
            observed=np.zeros(48),
        )
    for given in (model, SimpleNamespace(model=model)):
        result = run(given, np.max, np.exp(X[:, 0]), idata={"level": [0.0]}, **FORWARD)
        assert "not be checked that the logp of 'y' is the same" in " ".join(str(result).split())


def test_findings_have_no_code_that_would_not_run():
    draw = {"a": [0.0], "b": [[1.0, 0.0, -1.0]], "s": [2.6]}
    data = Y + 15 * (np.arange(48) == 5)
    code = [
        checked(built(named.regression, way), data, idata=draw, sampler="iid").findings["code"][0]
        for way in (True, False)
    ]
    assert code[0] == ""
    assert "pm." in code[1]


def test_new_data_are_read_and_a_holder_is_lowered_too():
    class Holder:
        model = built(named.regression)

    assert run(Holder(), np.max).statistic == Y.max()
    pm.set_data({"seen": 2 * Y}, model=Holder.model)
    assert run(Holder.model, np.max).statistic == 2 * Y.max()


def test_labelled_data_are_read_by_their_dims():
    data = xr.DataArray(GRID.T, dims=("day", "site"))
    assert run(built(named.transposed), lambda y: y[0, 1], data).statistic == GRID[0, 1]


def test_vectors_that_lie_along_the_first_axis():
    cov = np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 1]])
    with pm.Model(coords=COORDS) as model:
        weights = along(np.arange(1.0, 4), "term")
        shares = pmd.Dirichlet("shares", weights, core_dims="term", dims=("term", "site"))
        pmd.MvNormal(
            "y",
            shares,
            along(cov, "term", "other"),
            core_dims=("term", "other"),
            observed=along(X[:6].T, "term", "site"),
            dims=("term", "site"),
        )
    plain = adapt(model).model
    expected = stats.multivariate_normal(np.full(3, 1 / 3), cov).logpdf(X[:6]).sum()
    assert logp_at(plain, {"shares": np.zeros((2, 6))}, plain["y"]) == pytest.approx(expected)

    draw = np.random.default_rng(0).dirichlet(np.ones(3), 6).T
    copies = run(model, np.max, idata={"shares": draw[None]}, copies=999).copies
    # 18 means, each within 4 standard errors.
    assert (np.abs(copies.mean(axis=0) - draw) < 4 * np.sqrt(np.diag(cov) / 999)[:, None]).all()


def test_effects_that_sum_to_zero_along_two_dims():
    with pm.Model(coords=COORDS) as model:
        pmd.ZeroSumNormal("effects", 2, core_dims=("site", "day"), dims=("term", "site", "day"))
    plain = adapt(model).model
    point = np.random.default_rng(0).normal(size=(3, 5, 5))
    assert logp_at(plain, {"effects": point}) == pytest.approx(stats.norm(0, 2).logpdf(point).sum())


@pytest.mark.skipif(not hasattr(pmd, "CustomDist"), reason="it came with PyMC 6")
@pytest.mark.parametrize("way", ["dist", "logp"])
def test_a_custom_law(way):
    def dist(centre, spread, extra_dims):
        return centre + pmd.Laplace.dist(0, spread, dim_lengths=extra_dims)

    def logp(value, centre, spread):
        return -abs(value - centre) / spread - pmd.math.log(2 * spread)

    with pm.Model(coords=COORDS) as model:
        spread = pmd.HalfNormal("spread", dims="day")
        given = {way: {"dist": dist, "logp": logp}[way]}
        pmd.CustomDist("y", 2.0, spread, observed=along(GRID.T, "day", "site"), **given)
    point = np.linspace(-1, 1, 6)
    plain = adapt(model).model
    expected = stats.laplace(2, np.exp(point)).logpdf(GRID).sum()
    assert logp_at(plain, {"spread": point}, plain["y"]) == pytest.approx(expected)
    assert run(model, np.max, idata={"spread": np.exp(point)[None]}).copies.shape == (39, 6, 6)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_potential_and_a_plain_response_with_a_gap():
    seen = np.where(np.arange(48) == 3, np.nan, Y)
    with pm.Model(coords=COORDS) as model:
        b = pmd.Flat("b", dims="term")
        pmd.Potential("prior", -(b**2))
        pm.Normal("y", X @ b.values, 2, observed=seen)
    with pm.Model() as plain:
        b = pm.Flat("b", shape=3)
        pm.Potential("prior", -(b**2))
        pm.Normal("y", X @ b, 2, observed=seen)
    np.testing.assert_allclose(run(model, np.max).copies, run(plain, np.max).copies, atol=1e-6)


def line(is_named, slope=True):
    with pm.Model(coords=COORDS) as model:
        laws = pmd if is_named else pm
        x, y = (along(X[:, 0], "row"), along(Y, "row")) if is_named else (X[:, 0], Y)
        mean = laws.Normal("a", 0, 2) + (laws.Normal("b", 0, 2) * x if slope else 0)
        laws.Normal("y", mean, 2.0, observed=y)
    return model


CALLS = {
    "compare": lambda way: pm_acss.compare(line(way, False), line(way), **FAST).statistic,
    "select": lambda way: pm_acss.select([line(way, False), line(way)], **FAST).selected,
    "confidence_interval": lambda way: (
        pm_acss.confidence_interval(line(way), None, "b", **FAST).low
    ),
    "closed_test": lambda way: pm_acss.closed_test(
        line(way), None, {"a": 0, "b": 1}, **FAST
    ).table.to_numpy(float),
    "conditional_independence": lambda way: (
        pm_acss.conditional_independence(line(way), None, X[:, 1], **FAST).null_distribution
    ),
    "calibrate": lambda way: (
        pm_acss.calibrate(line(way), np.max, truth={"a": 0, "b": 1}, runs=3, **FAST).pvalues
    ),
    "parametric_bootstrap": lambda way: (
        pm_acss.parametric_bootstrap(line(way), None, np.max, copies=9, random_seed=1).copies
    ),
    "css": lambda way: pm_acss.css(line(way), None, np.max, copies=9, random_seed=1).copies,
}


@pytest.mark.parametrize("name", CALLS)
def test_each_public_function_gives_what_it_does_for_the_plain_model(name):
    np.testing.assert_allclose(CALLS[name](True), CALLS[name](False), atol=1e-6)


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize("freezer", ["freeze_model", "freeze_dims_and_data"])
def test_a_frozen_model_is_checked_as_it_was(freezer, is_named):
    from pymc.model.transform import optimization

    if not hasattr(optimization, freezer):
        pytest.skip("it came with PyMC 6")
    model = built(named.regression, is_named)
    options = {"idata": {"a": [0.0], "b": [[1.0, 0.0, -1.0]], "s": [1.5]}, **FORWARD}
    frozen = getattr(optimization, freezer)(model)
    assert_same_check(checked(frozen, **options), checked(model, **options))
