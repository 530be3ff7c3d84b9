"""A remedy as a call of `bmb.Model`: it builds, makes its change, and keeps the rest."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_acss._adapters import adapt
from pymc_acss._adapters.remedies import Change, Form, Remedy
from pymc_acss._compat import bambi_parameters

N = 60
_fixed = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": _fixed.gamma(5, 20, N),
        "count": _fixed.poisson(4, N),
        "trials": 30,
        "flag": _fixed.integers(2, size=N),
        "grade": pd.Categorical(_fixed.integers(4, size=N), ordered=True),
        "x": _fixed.uniform(1, 9, N),
        "w": _fixed.normal(size=N),
        "diet": np.arange(N) % 3,
        "site": [f"s{i % 10}" for i in range(N)],
        "day": pd.date_range("2020", periods=N),
        "gappy": np.where(np.arange(N) % 7, _fixed.normal(size=N), np.nan),
    }
)
SPLINE = Remedy("", Change.CURVE, ("x",), form=Form.SPLINE, df=4)
SQUARE = Remedy("", Change.CURVE, ("x",), form=Form.SQUARE)


def adding(name):
    return Remedy("", Change.COLUMN, (name,))


def law(*names):
    return Remedy("", Change.LAW, laws=names)


def following(model, *remedies, data=DATA):
    """The model after each remedy in turn, built."""
    for remedy in remedies:
        code = adapt(model).advise(remedy).code
        model = eval(code, {"bmb": bmb, "np": np, "data": data, "__builtins__": {}})
    model.build()
    return model


def terms(model, parameter=None):
    return bambi_parameters(model)[parameter or model.family.likelihood.parent].terms


@pytest.mark.parametrize(
    ("formula", "family", "remedy", "expected"),
    [
        ("y ~ 1", "gaussian", adding("w"), "y ~ w"),
        ("y ~ x", "gaussian", SQUARE, "y ~ x + I(center(x) ** 2)"),
        ("y ~ x + I(x**2) + (x | site)", "gaussian", SPLINE, "y ~ bs(x, df=4) + (x | site)"),
        ("y ~ (x + w) * C(diet)", "gaussian", SPLINE, "y ~ (bs(x, df=4) + w) * C(diet)"),
        ("y ~ bs(x, df=6)", "gaussian", SPLINE, "y ~ bs(x, df=9)"),
        ("flag ~ x", "bernoulli", SPLINE, "flag ~ bs(x, df=4)"),
        (
            "count ~ w + offset(np.log(x))",
            "poisson",
            SPLINE,
            "count ~ w + offset(np.log(x)) + bs(x, df=4)",
        ),
        (
            "y ~ np.log(x) + C(diet)",
            "gaussian",
            Remedy("", Change.PRODUCT, ("x", "diet")),
            "y ~ np.log(x) + C(diet) + np.log(x):C(diet)",
        ),
        ("y ~ x", "t", Remedy("", Change.GROUPS, ("site", "x")), "y ~ x + (x | site)"),
        (
            "y ~ x + (1|site)",
            "gaussian",
            Remedy("", Change.SLOPES, ("x",), latent="1|site_offset"),
            "y ~ x + (x | site)",
        ),
    ],
)
def test_the_formula_changes_and_the_family_stays(formula, family, remedy, expected):
    changed = following(bmb.Model(formula, DATA, family=family), remedy)
    assert (changed.formula.main, changed.family.name) == (expected, family)


@pytest.mark.parametrize(
    ("formula", "family", "remedy", "expected", "link"),
    [
        ("count ~ x", "poisson", law("NegativeBinomial"), "negativebinomial", "log"),
        ("p(count, trials) ~ x", "binomial", law("BetaBinomial"), "beta_binomial", "logit"),
        ("y ~ x", "gaussian", law("Gamma"), "gamma", "log"),
        ("y ~ x", "gaussian", law("SkewNormal"), "skewnormal", "identity"),
        ("y ~ x", "exponential", law("DiscreteWeibull", "Weibull"), "weibull", "log"),
        ("grade ~ 0 + x", "cumulative", Remedy("", Change.THRESHOLDS), "categorical", "softmax"),
    ],
)
def test_the_family_changes_and_can_be_changed_again(formula, family, remedy, expected, link):
    changed = following(bmb.Model(formula, DATA, family=family), remedy, adding("w"))
    parent = changed.family.likelihood.parent
    assert (changed.family.name, changed.family.link[parent].name) == (expected, link)
    assert {"Intercept", "x", "w"} == set(terms(changed))


def test_all_else_is_kept():
    spread = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("Exponential", lam=3))
    priors = {
        "diet": bmb.Prior("Laplace", mu=np.array([0.1, 0.2]), b=0.3),
        "1|site": spread,
        "alpha": {"x": bmb.Prior("Normal", mu=0, sigma=0.25)},
    }

    def model(more):
        return bmb.Model(
            bmb.Formula(f"count ~ diet + root(x) + I(x > cut) + (1 | site){more}", "alpha ~ x"),
            DATA,
            family="negativebinomial",
            link={"mu": "identity", "alpha": "log"},
            priors=priors,
            categorical="diet",
            noncentered=False,
            center_predictors=False,
            extra_namespace={"root": np.sqrt, "cut": 4.5},
        )

    by_hand = model(" + w")
    by_hand.build()
    changed = following(model(""), adding("w"))
    assert str(changed) == str(by_hand)
    assert changed.backend.model.str_repr() == by_hand.backend.model.str_repr()


def test_priors_stay_with_their_scale():
    prior = {"x": bmb.Prior("Laplace", mu=0, b=30)}
    model = bmb.Model("y ~ x", DATA, priors=prior)
    assert terms(following(model, law("StudentT")))["x"].prior.name == "Laplace"
    assert terms(following(model, law("LogNormal")))["x"].prior.name == "Normal"
    assert "drops your priors" in adapt(model).advise(law("LogNormal")).words


def test_ordered_thresholds_keep_their_transform():
    ordered = pm.distributions.transforms.ordered
    prior = bmb.Prior("Normal", mu=[-1, 0, 1], sigma=3, transform=ordered)
    model = bmb.Model("grade ~ 0 + x", DATA, family="cumulative", priors={"threshold": prior})
    kept = bambi_parameters(following(model, adding("w")))["threshold"].prior.args
    assert (type(kept["transform"]), kept["sigma"]) == (type(ordered), 3)


@pytest.mark.parametrize(
    "name",
    [
        "a b",
        "a`b",
        'x") + print("',
        "a|b",
        "kg/m2",
        "a\nb",
        "sigma",
        "2020",
        "größe",
        "a~b",
        "True",
    ],
)
def test_a_name_stays_text_for_two_steps(name):
    data = DATA.rename(columns={"w": name})
    changed = following(bmb.Model("y ~ x", data), adding(name), SQUARE, data=data)
    np.testing.assert_array_equal(np.ravel(list(terms(changed).values())[2].data), DATA["w"])


def test_dates_and_gaps_can_be_added():
    dated = following(bmb.Model("y ~ x", DATA), adding("day"))
    np.testing.assert_array_equal(np.ravel(list(terms(dated).values())[2].data), np.arange(N))
    scaled = following(dated, Remedy("", Change.SCALE, ("gappy",)))
    rows = DATA["gappy"].count()
    assert {
        len(term.data) for part in ("mu", "sigma") for term in terms(scaled, part).values()
    } == {rows}


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x + w", adding("w")),
        ("y ~ w * x", Remedy("", Change.PRODUCT, ("x", "w"))),
        ("y ~ (x | site)", Remedy("", Change.SLOPES, ("x",), latent="1|site_offset")),
        ("y ~ x", Remedy("", Change.MIXTURE)),
        ("y ~ x", Remedy("", Change.DEPENDENCE)),
    ],
)
def test_there_is_no_code_for_what_is_there_or_cannot_be(formula, remedy):
    assert adapt(bmb.Model(formula, DATA)).advise(remedy).code == ""


def test_a_line_in_the_spread_gives_way_to_a_spline():
    model = bmb.Model(bmb.Formula("y ~ x", "sigma ~ x"), DATA)
    changed = following(model, Remedy("", Change.SCALE, ("x",)))
    assert changed.formula.additionals == ("sigma ~ bs(x, df=3)",)


def test_a_function_of_the_users_is_not_dropped_in_silence():
    model = bmb.Model("y ~ twice(x)", DATA, extra_namespace={"twice": lambda x: 2 * x})
    words, code = adapt(model).advise(adding("w"))
    assert (code, "There is no code" in words) == ("", True)


@pytest.mark.parametrize(
    ("remedy", "variable"),
    [
        (Remedy("", Change.SCALE, latent="1|site_offset"), "sigma_1|site"),
        (Remedy("", Change.GROUP_MEAN, ("x",), latent="1|site_offset"), "x_by_site_"),
        (Remedy("", Change.FIELD, ("x", "w")), "hsgp(x, w, m=12, c=1.5, scale=True)_ell"),
        (Remedy("", Change.EFFECTS_LAW, laws=("StudentT",), latent="1|site_offset"), "1|site"),
    ],
)
def test_a_hierarchy_grows_and_keeps_what_it_gained(remedy, variable):
    grown = following(bmb.Model("y ~ x + (1 | site)", DATA), remedy, SQUARE)
    assert variable in grown.backend.model.named_vars
    assert (terms(grown)["1|site"].prior.name == "StudentT") == bool(remedy.laws)
