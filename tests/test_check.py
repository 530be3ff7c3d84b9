import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.diagnostic import anderson_statistic
from test_rules import separated, underdispersed

import pymc_acss as pm_acss
from pymc_acss._inference.check import combine
from tests.families import FAMILIES
from tests.helpers import FAST, assert_rate, design, normal_model, regression, response, run

Z = design(150, 2)
ETA = Z @ [1, 0.5]
Y = np.random.default_rng(0).normal(size=40)


def check(model, statistics=None, **options):
    return pm_acss.check(model, None, statistics, **{**FAST, "copies": 99, **options})


@pytest.mark.quick
def test_statistics_match_scipy_and_statsmodels():
    with pm.Model() as model:
        pm.Normal("y", 1, 2, observed=1 + 2 * Y)
    labels, weights = np.arange(40) % 3, np.eye(40, k=1) + np.eye(40, k=-1)
    ranks, centred = stats.rankdata(Z[:40, 1]), Y - Y.mean()
    expected = {
        "ks": stats.kstest(Y, "norm").statistic,
        "cramer_von_mises": stats.cramervonmises(Y, "norm").statistic,
        "anderson_darling": anderson_statistic(Y, stats.norm, fit=False),
        "overdispersion": np.mean(Y**2),
        "underdispersion": 1 / np.mean(Y**2),
        "outliers": np.abs(Y).max(),
        "skewness": abs(stats.skew(Y)),
        "heavy_tails": stats.kurtosis(Y),
        "light_tails": -stats.kurtosis(Y),
        pm_acss.stats.autocorrelation(2): abs(sm.tsa.acf(Y)[2]),
        pm_acss.stats.trend(Z[:40, 1]): sm.OLS(Y, np.vander(ranks, 4)).fit().ess,
        pm_acss.stats.spread(Z[:40, 1]): 40 * sm.OLS(np.abs(Y), np.vander(ranks, 3)).fit().rsquared,
        pm_acss.stats.groups(labels): sm.OLS(Y, np.eye(3)[labels]).fit().ess,
        pm_acss.stats.morans_i(weights): 40
        / 78
        * centred
        @ weights
        @ centred
        / (centred @ centred),
    }
    np.testing.assert_allclose(
        check(model, list(expected)).table["statistic"], list(expected.values()), 1e-6
    )
    assert run(model, "ks").statistic == pytest.approx(expected["ks"])


def test_binned_calibration_is_hosmer_lemeshow():
    y = response("logistic", ETA, np.random.default_rng(0))
    result = run(regression("logistic", Z, y), pm_acss.stats.calibration(5))
    p = 1 / (1 + np.exp(-Z @ result.estimate.point["beta"]))
    bins = np.argsort(p).reshape(5, -1)
    assert result.statistic == pytest.approx(
        ((y - p)[bins].sum(1) ** 2 / (p * (1 - p))[bins].sum(1)).sum()
    )


@pytest.mark.parametrize(
    "name", ["Poisson with exposure", "Censored normal", "Ordinal", "AR(1)", "Dirichlet"]
)
def test_quantile_residuals_of_the_copies_are_normal(name):
    family, seen = FAMILIES[name], []

    @pm_acss.stats.statistic
    def keep(sample):
        seen.append(sample.residuals)
        return sample.residuals[:, 3]

    model = family.model(family.draw(np.random.default_rng(0)))
    run(model, keep)
    # Conditioning only narrows the gap, so the bound for independent values is safe.
    assert stats.kstest(seen[-1].ravel(), "norm").pvalue > 1e-4
    assert len(check(model, copies=39).plot("statistics").axes) > 6


def test_a_users_statistic_may_use_the_estimate():
    @pm_acss.stats.statistic
    def distance(sample):
        return np.abs(sample.values - sample.point["mu"]).max(axis=1)

    result = run(normal_model(Y), distance)
    assert result.statistic == np.abs(Y - result.estimate.point["mu"]).max()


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


@pytest.mark.quick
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


def test_a_statistic_can_be_excluded():
    model = normal_model(Y)
    whole, trimmed = check(model).table, check(model, exclude=["ks", "skewness"]).table
    assert list(whole.index.drop(trimmed.index)) == ["ks", "skewness"]
    with pytest.raises(ValueError, match="exclude holds 'skew'"):
        check(model, exclude="skew")
    with pytest.raises(ValueError, match="not both"):
        check(model, ["ks"], exclude="ks")


@pytest.mark.parametrize("factory", [pm_acss.stats.trend, pm_acss.stats.groups])
def test_a_columns_name_is_not_its_values(factory):
    with pytest.raises(ValueError, match=r"Pass the column: frame\['age'\]"):
        factory("age")


def test_the_plot_tells_variables_apart():
    with pm.Model() as model:
        for name, values in {"$a^": Y[:20], "b": Y[20:]}.items():
            pm.Normal(name, pm.Normal(f"mean {name}"), observed=values)
    figure = check(model).plot()
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[1].get_legend().get_texts()][:2] == ["$a^", "b"]
