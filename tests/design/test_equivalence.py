"""Two ways to write one model get one battery, and find the same planted fault.

Each posterior draw is the truth or the least-squares fit, so no chain is run.
"""

from functools import cache

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest

from tests.helpers import checked

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

N = 240
GROUPS = 30
_fixed = np.random.default_rng(18)
DOSE = _fixed.integers(0, 9, N)
AGE = _fixed.normal(size=N)
SITE = np.arange(N) % GROUPS
EFFECTS = _fixed.normal(size=GROUPS)
FRAME = pd.DataFrame({"dose": DOSE, "age": AGE, "site": [f"s{code:02}" for code in SITE]})
CURVE = 0.15 * (DOSE - 4.0) ** 2
Y = _fixed.normal(1 + 0.5 * DOSE + AGE + CURVE)
SHUFFLE = _fixed.permutation(N)


def normal(name):
    return pm.Normal(name, 0, 10)


def line(dose=DOSE * 1.0, age=AGE):
    return normal("a") + normal("b") * dose + normal("c") * age


def rows(mean, y=Y):
    pm.Normal("y", mean, pm.HalfNormal("s", 3), observed=y)


def least_squares(y):
    columns = np.column_stack([np.ones(N), DOSE, AGE])
    (a, b, c), squares, *_ = np.linalg.lstsq(columns, y)
    return {"a": a, "b": b, "c": c, "s": np.sqrt(squares[0] / N)}


FIT = least_squares(Y)


# Ways to write a regression. Each returns what it adds to the draw, and any other frame.


def plain():
    rows(line())


def in_another_order():
    sigma = pm.HalfNormal("s", 3)
    pm.Normal("y", AGE * normal("c") + DOSE * normal("b") + normal("a"), sigma, observed=Y)


def with_integers_in_containers():
    rows(line(pm.Data("dose", DOSE), pm.Data("age", AGE)))


def with_a_division():
    rows(normal("a") + DOSE / normal("inverse") + normal("c") * AGE)
    return {"inverse": 1 / FIT["b"]}, FRAME


def with_a_matrix():
    rows(normal("a") + np.column_stack([DOSE, AGE]) @ pm.Normal("beta", 0, 10, shape=2))
    return {"beta": [FIT["b"], FIT["c"]]}, FRAME


def with_a_sum_over_columns():
    beta = pm.Normal("beta", 0, 10, shape=2)
    rows(normal("a") + (np.column_stack([DOSE, AGE]) * beta).sum(axis=-1))
    return {"beta": [FIT["b"], FIT["c"]]}, FRAME


def as_a_matrix():
    rows(line(DOSE.reshape(-1, 4), AGE.reshape(-1, 4)), Y.reshape(-1, 4))


def with_rows_shuffled():
    rows(line(DOSE[SHUFFLE], AGE[SHUFFLE]), Y[SHUFFLE])
    return {}, FRAME.iloc[SHUFFLE]


def with_a_second_variable():
    pm.Poisson(
        "visits", pm.Exponential("rate", 0.2), observed=np.random.default_rng(0).poisson(4, 50)
    )
    rows(line())
    return {"rate": 4.0}, FRAME


def with_an_imputed_covariate():
    gappy = np.where(np.arange(N) == 7, np.nan, AGE)
    rows(line(age=pm.Normal("age", normal("centre"), 1, observed=gappy)))
    return {"centre": 0.0, "age_unobserved": AGE[7:8]}, FRAME


def with_a_value_filled_in():
    dose = pt.as_tensor(np.where(np.arange(N) == 7, 0.0, DOSE))[7].set(normal("gap"))
    rows(line(dose))
    return {"gap": float(DOSE[7])}, FRAME


def with_a_missing_response():
    rows(line(), np.where(np.arange(N) == 7, np.nan, Y))
    return {"y_unobserved": Y[7:8]}, FRAME


def with_a_far_bound():
    law = pm.Normal.dist(line(), pm.HalfNormal("s", 3))
    pm.Censored("y", law, lower=None, upper=1000.0, observed=Y)


def with_named_dims():
    """The response is a matrix, in another order than its mean."""
    pm.modelcontext(None).add_coords({"row": range(60), "column": range(4), "term": range(2)})
    columns = np.stack([DOSE, AGE]).reshape(2, 60, 4).T
    design = pmd.as_xtensor(columns, dims=("column", "row", "term"))
    mean = pmd.Normal("a", 0, 10) + design.dot(pmd.Normal("beta", 0, 10, dims="term"))
    y = pmd.as_xtensor(Y.reshape(60, 4), dims=("row", "column"))
    pmd.Normal("y", mean, pmd.HalfNormal("s", 3), observed=y, dims=("row", "column"))
    return {"beta": [FIT["b"], FIT["c"]]}, FRAME


REGRESSIONS = [
    in_another_order,
    with_integers_in_containers,
    with_a_division,
    with_a_matrix,
    with_a_sum_over_columns,
    as_a_matrix,
    with_rows_shuffled,
    with_a_second_variable,
    with_an_imputed_covariate,
    with_a_value_filled_in,
    with_a_missing_response,
    with_a_far_bound,
    with_named_dims,
]


@cache
def result_of(way):
    with pm.Model() as model:
        more, frame = way() or ({}, FRAME)
    draw = {name: [value] for name, value in (FIT | more).items()}
    return checked(
        model, idata={k: v for k, v in draw.items() if k in model.named_vars}, covariates=frame
    )


def battery(result, variable="y"):
    """One variable's statistics, whatever a second variable or a second axis adds."""
    names = result.table.index
    own = [name.removeprefix(f"{variable}: ") for name in names if name.startswith(f"{variable}: ")]
    return set(own or names) - {"correlated_columns"}


def first_finding(result):
    return tuple(result.findings.loc[0, ["cause", "where"]])


def test_the_plain_regression_has_every_statistic_of_its_covariates():
    expected = {"trend", "curvature", "interaction", "spread", "column_spread", "groups(site)"}
    assert expected <= battery(result_of(plain))
    assert first_finding(result_of(plain)) == ("nonlinearity", "dose")


@pytest.mark.parametrize("way", REGRESSIONS, ids=lambda way: way.__name__)
def test_a_regression_in_any_form(way):
    result = result_of(way)
    assert battery(result) == battery(result_of(plain))
    assert first_finding(result) == ("nonlinearity", "dose")


def test_a_regression_without_a_posterior_or_in_bambi():
    with pm.Model() as model:
        plain()
    for given in (model, bambi.Model("y ~ dose + age", FRAME.assign(y=Y))):
        result = checked(given, covariates=FRAME)
        assert battery(result) == battery(result_of(plain))
        assert first_finding(result) == ("nonlinearity", "dose")


def test_a_curve_in_the_imputed_covariate_itself():
    y = Y - CURVE + 0.6 * AGE**2
    with pm.Model() as model:
        gappy = np.where(np.arange(N) == 7, np.nan, AGE)
        rows(line(age=pm.Normal("age", normal("centre"), 1, observed=gappy)), y)
    draw = least_squares(y) | {"centre": 0.0, "age_unobserved": AGE[7:8]}
    result = checked(model, idata={name: [value] for name, value in draw.items()})
    assert result.table.loc["y: curvature", "pvalue"] == 0.01
    assert first_finding(result) == ("nonlinearity", "age")


# Ways to write random intercepts, for data whose slope of dose differs between the sites.


def grouped(count):
    rng = np.random.default_rng(count)
    site = np.arange(8 * count) % count
    dose = rng.integers(0, 9, len(site))
    effects, slopes = rng.normal(size=(2, count))
    y = rng.normal(effects[site] + (0.5 + 0.4 * slopes[site]) * (dose - 4))
    spread = np.std(y - effects[site] - 0.5 * (dose - 4))
    return site, dose, y, effects, {"a": -2.0, "b": 0.5, "s": spread, "tau": 1.0}


def non_centred(site, tau):
    return (pm.Normal("z", shape=len(set(site))) * tau)[site]


def centred(site, tau):
    return pm.Normal("z", 0, tau, shape=len(set(site)))[site]


def by_indicators(site, tau):
    return tau * (np.eye(len(set(site)))[site] @ pm.Normal("z", shape=len(set(site))))


def by_a_precision(site, tau):
    return pm.Normal("z", shape=len(set(site)))[site] / (1 / tau)


def by_named_dims(site, tau):
    pm.modelcontext(None).add_coord("site", range(len(set(site))))
    effects = pmd.Normal("z", dims="site") * pmd.as_xtensor(tau, dims=())
    return effects.isel(site=pmd.as_xtensor(site, dims=("row",))).values


@cache
def grouped_result(way, count=GROUPS, kind=float):
    site, dose, y, effects, draw = grouped(count)
    with pm.Model() as model:
        intercepts = way(site, pm.Gamma("tau", 4, 4))
        rows(normal("a") + intercepts + normal("b") * dose.astype(kind), y)
    idata = {name: [value] for name, value in (draw | {"z": effects}).items()}
    return checked(model, idata=idata, covariates={"dose": dose, "site": site}, copies=59)


@pytest.mark.parametrize(
    ("way", "count", "kind"),
    [
        (centred, GROUPS, int),
        (by_indicators, GROUPS, float),
        (by_a_precision, GROUPS, float),
        (by_named_dims, GROUPS, float),
        (non_centred, 1000, int),
    ],
)
def test_random_intercepts_in_any_form(way, count, kind):
    expected = grouped_result(non_centred)
    result = grouped_result(way, count, kind)
    assert {"curvature", "z: random_slope"} <= set(expected.table.index)
    assert list(result.table.index) == list(expected.table.index)
    assert first_finding(result) == first_finding(expected) == ("group effects", "dose")
