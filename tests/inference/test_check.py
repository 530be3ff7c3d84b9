from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from pymc_acss._copies.combine import combine
from tests.anchors.models import separated, underdispersed
from tests.helpers import (
    FAST,
    assert_rate,
    checked,
    design,
    normal_model,
    poisson_model,
    regression,
    response,
)

Z = design(150, 2)
ETA = Z @ [1, 0.5]
Y = np.random.default_rng(0).normal(size=40)


def check(model, statistics=None, **options):
    return pm_acss.check(model, None, statistics, **{**FAST, "copies": 99, **options})


def autocorrelated(rng):
    return ETA + np.convolve(rng.normal(size=153), np.full(4, 0.5), "valid")  # 0.75 at lag 1


@pytest.mark.parametrize(
    ("law", "draw", "causes"),
    [
        (
            "poisson",
            lambda rng: rng.poisson(np.exp(ETA) * rng.gamma(2, 0.5, 150)),
            {"overdispersion"},
        ),
        (
            "poisson",
            lambda rng: rng.poisson(np.exp(1 + ETA)) * (rng.random(150) > 0.15),
            {"excess_zeros"},
        ),
        ("normal", lambda rng: rng.normal(ETA + 0.6 * Z[:, 1] ** 2), {"curvature", "trend"}),
        (
            "logistic",
            lambda rng: response("logistic", 1.5 * Z[:, 1] ** 2 - 1, rng),
            {"curvature", "trend"},
        ),
        ("normal", lambda rng: ETA + rng.standard_t(2, 150), {"heavy_tails", "outliers"}),
        ("normal", autocorrelated, {"autocorrelation"}),
    ],
)
def test_the_table_points_to_the_cause(law, draw, causes):
    result = check(regression(law, Z, draw(np.random.default_rng(1))), copies=499)
    assert result.pvalue <= 0.02
    assert result.table.loc[list(causes), "adjusted_pvalue"].min() <= 0.03
    assert str(result).split("\n\n")[1].splitlines()[1].split()[0] in causes


@pytest.mark.parametrize("law", ["poisson", "logistic", "normal"])
def test_check_holds_its_level(law):
    rng = np.random.default_rng(0)
    model = regression(law, Z[:60], response(law, ETA[:60], rng))
    options = {**FAST, "random_seed": rng}
    pvalues = [
        pm_acss.check(model, response(law, ETA[:60], rng), **options).pvalue for _ in range(50)
    ]
    assert_rate(pvalues, 0.3)


def test_the_combined_pvalue_is_exactly_a_rank():
    values = np.random.default_rng(0).normal(size=(5, 20))
    combined = [combine(np.roll(values, -i, axis=1), "greater")[1].min() for i in range(20)]
    np.testing.assert_allclose(np.sort(combined), np.arange(1, 21) / 20)


def test_fixed_statistics_are_marked_and_names_stay_text():
    result = check(normal_model(Y), {"<b>mean</b>": np.mean, "$max^": np.max})
    assert list(result.table["fixed"]) == [True, False]
    assert np.isnan(result.table["pvalue"].iloc[0])
    assert result.pvalue == result.table["pvalue"].iloc[1]
    assert "not tested: <b>mean</b>" in str(result)
    assert "<b>mean" not in result._repr_html_()
    result.plot().canvas.draw()


@pytest.mark.parametrize("build", [separated, underdispersed, lambda: normal_model(np.ones(10))])
def test_check_without_an_estimate_warns_and_rejects_nothing(build):
    with pytest.warns(pm_acss.AcssWarning, match="no SSOSP"):
        result = check(build(), penalty=None)
    assert result.pvalue == 1
    assert "not tested" in result.plot().get_suptitle()


def test_the_plot_tells_variables_apart():
    with pm.Model() as model:
        for name, values in {"$a^": Y[:20], "b": Y[20:]}.items():
            pm.Normal(name, pm.Normal(f"mean {name}"), observed=values)
    figure = check(model).plot()
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[1].get_legend().get_texts()][:2] == ["$a^", "b"]


def test_the_headline_follows_the_strength_of_the_evidence():
    result = checked(poisson_model(np.random.default_rng(0).poisson(3, 40)))

    def verdict(pvalue):
        return replace(result, pvalue=pvalue, _findings=())._headline.split("together. ")[1]

    assert verdict(0.049) == verdict(0.051) == "Some evidence of misfit."
    assert [verdict(p) for p in (0.005, 0.15, 0.5)] == [
        "The model does not fit.",
        "Little evidence of misfit.",
        "No misfit found.",
    ]


def test_one_rare_count_in_a_copy_does_not_outrank_gross_misfit():
    spread = np.append(50, np.random.default_rng(0).normal(size=99))
    zeros = 1.0 * (np.arange(100) == 7)
    assert combine(np.array([spread, zeros]), "greater")[1].min() == 0.01
