"""The cause has the right name, its figure shows it, and its remedy suits the data and model."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import signal, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from pymc_acss._causes.sizes import OnLink
from pymc_acss._variables.laws import Link
from tests.helpers import checked, normal_model, regression, response

N = 300
_fixed = np.random.default_rng(7)
X = _fixed.normal(size=N)
W = _fixed.normal(size=N)
Z = np.column_stack([np.ones(N), X])
TIME = np.sort(_fixed.uniform(size=N))


def first(formula, y, **columns):
    data = pd.DataFrame({"x": X, "t": TIME, "y": y, **columns})
    return checked(
        bmb.Model(formula, data), covariates=data[list(columns)] if columns else None
    ).findings.loc[0]


def shows(result, title):
    """Whether the data leave the band in the panel with this title."""
    (view,) = (view for view in result._views[:6] if view.title == title)
    _, data, low, high = view.curves
    return bool(((data < low) | (data > high)).any())


def test_a_curve_along_sorted_rows_is_no_dependence_and_dependence_no_curve():
    rng = np.random.default_rng(0)
    curve = first("y ~ t", rng.normal(np.sin(15 * TIME), 0.5))
    assert (curve["cause"], curve["where"]) == ("nonlinearity", "t")
    assert curve["code"].startswith('bmb.Model("y ~ bs(t, df=')
    series = first("y ~ t", signal.lfilter([1], [1, -0.7], rng.normal(size=N)))
    assert (series["cause"], series["code"]) == ("autocorrelation", "")


def test_two_humps_are_a_mixture_and_a_long_tail_or_a_flat_top_is_not():
    rng = np.random.default_rng(0)
    upper = rng.random(N) < 0.25
    y = rng.normal(X + 5 * upper, 0.6 + 0.4 * upper)
    result = checked(regression("normal", Z, y))
    assert result.findings["cause"][0] == "mixture"
    assert result.findings["size"][0] == pytest.approx(5, abs=0.4)  # 3 standard errors
    assert shows(result, "Histogram")
    for one_hump in (rng.lognormal(size=N), rng.uniform(size=N)):
        assert "mixture" not in set(checked(normal_model(one_hump, 5)).findings["cause"])


def test_a_law_for_positive_values_needs_positive_values():
    skewed = np.random.default_rng(0).gamma(2, size=N)
    assert 'family="gamma"' in first("y ~ 1", skewed)["code"]
    assert "SkewNormal" in first("y ~ 1", skewed - 2)["code"]


def test_a_square_is_not_advised_twice_and_a_spread_is_named_under_a_spline():
    rng = np.random.default_rng(0)
    curve = first("y ~ x + I(x**2)", rng.normal(X**2 + 0.4 * X**3))
    assert (curve["where"], "bs(x" in curve["advice"]) == ("x", True)
    spread = first("y ~ bs(x, df=4)", rng.normal(np.sin(X), np.exp(0.5 * X)))
    assert (spread["cause"], spread["where"]) == ("unequal variance", "x")
    assert '"sigma ~ scale(x)"' in spread["code"]


@pytest.mark.parametrize(("levels", "term"), [(2, "+ arm"), (12, "+ (1 | arm)")])
def test_few_levels_get_no_hierarchy(levels, term):
    rng = np.random.default_rng(0)
    codes = rng.integers(levels, size=N)
    found = first("y ~ x", rng.normal(X + 1.5 * (codes % 2)), arm=[f"a{code}" for code in codes])
    assert found["code"] == f'bmb.Model("y ~ x {term}", data)'


@pytest.mark.parametrize("link", [Link.IDENTITY, Link.LOG, Link.LOGIT])
def test_the_spread_of_groups_is_on_the_scale_of_the_link(link):
    rng = np.random.default_rng(0)
    codes = np.arange(6000) // 30
    effects = 0.8 * stats.zscore(rng.normal(size=200))
    y = {
        Link.IDENTITY: rng.normal(40 + effects[codes]),
        Link.LOG: rng.poisson(40 * np.exp(effects[codes])),
        Link.LOGIT: rng.binomial(20, special.expit(effects[codes] - 1)),
    }[link]
    on_link = OnLink(y, np.full(len(y), y.mean()), link, 20.0, link is not Link.IDENTITY, "")
    # Each effect is known to about 0.2, so their sd is to 0.014.
    assert on_link.with_effects(codes).sd == pytest.approx(0.8, abs=0.045)


def test_a_missing_slope_is_told_in_bambis_names():
    rng = np.random.default_rng(0)
    codes = rng.permutation(N) % 20
    effects, slopes = stats.zscore(rng.normal(size=(2, 20)), axis=1)
    data = pd.DataFrame({"x": X, "site": codes})
    data["y"] = rng.normal(effects[codes] + 0.8 * slopes[codes] * X, 0.5)
    draw = {"Intercept": 0.0, "x": 0.0, "sigma": 0.9, "1|site_sigma": 1.0, "1|site_offset": effects}
    model = bmb.Model("y ~ x + (1 | site)", data)
    result = checked(model, idata={name: [value] for name, value in draw.items()})
    found = result.findings.loc[0]
    assert (found["variable"], found["code"]) == ("1|site", 'bmb.Model("y ~ x + (x | site)", data)')
    assert found["size"] == pytest.approx(0.8, abs=0.1)  # 3 standard errors
    assert "_offset" not in found["advice"] + "".join(view.title for view in result._views)
    assert shows(result, "Slopes of x")


def hurdle_check(y):
    with pm.Model() as model:
        mu = Z @ pm.Normal("beta", 0, 5, shape=2)
        pm.HurdleLogNormal("y", pm.Beta("psi", 1, 1), mu, pm.HalfNormal("sigma"), observed=y)
    fit = sm.OLS(np.log(y[y > 0]), Z[y > 0]).fit()
    draw = {"beta": [fit.params], "sigma": [fit.resid.std()], "psi": [np.mean(y > 0)]}
    return checked(model, idata=draw, covariates={"x": X})


def test_a_hurdle_model_is_read_in_its_two_parts():
    rng = np.random.default_rng(0)
    curved = hurdle_check(rng.lognormal(0.4 * X**2, 0.5) * (rng.random(N) < 0.6))
    assert curved.findings[["cause", "where"]].to_numpy().tolist() == [["nonlinearity", "x"]]
    zeros = hurdle_check(rng.lognormal(X, 0.5) * (rng.random(N) < special.expit(1.2 * X)))
    assert zeros.findings[["cause", "where"]].to_numpy().tolist() == [["zero inflation", "x"]]
    assert "psi=pm.math.sigmoid(pm.math.logit(psi) + b_x" in zeros.findings["code"][0]
    assert shows(zeros, "Zeros")


def test_zeros_in_the_wrong_rows_are_counted_there():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1.5 * X))
    y[np.argsort(X)[-12::3]] = 0  # where the mean is above 10
    result = checked(regression("poisson", Z, y), exclude="excess_zeros")
    findings = result.findings.set_index("cause")
    assert findings["advice"]["zero inflation"].startswith("In the rows where a zero has a chance")


def test_proportional_odds_has_the_score_statistic_and_names_its_column():
    noise = np.random.default_rng(0).logistic(size=N)
    y = 1 * (noise + 0.5 * W > -1) + (noise + 0.5 * W + 0.8 * X.clip(-2, 2) > 1)
    columns = np.column_stack([X, W])
    fit = OrderedModel(y, columns, distr="logit").fit(method="bfgs", disp=0)
    cuts = fit.model.transform_threshold_params(fit.params)[1:-1]
    with pm.Model() as model:
        cutpoints = pm.Normal("c", [-1, 1], 3, transform=pm.distributions.transforms.ordered)
        eta = columns @ pm.Normal("beta", 0, 3, shape=2)
        pm.OrderedLogistic("y", eta, cutpoints, observed=y, compute_p=False)
    draw = {"c": [cuts], "beta": [fit.params[:2]]}
    # With forward copies, residuals are at the draw itself.
    result = checked(model, idata=draw, covariates={"x": X, "w": W}, sampler="iid")
    assert tuple(result.findings.loc[0, ["cause", "where"]]) == ("interaction", "x")
    assert shows(result, "Slope of x")

    def chances(theta):
        below = special.expit(
            theta[:2] - (columns @ theta[2:4])[:, None] + theta[4] * X[:, None] * [0, 1]
        )
        return np.diff(below, prepend=0, append=1)

    theta = np.array([*cuts, *fit.params[:2], 0])
    slopes = np.array([(chances(theta + h) - chances(theta - h)) / 2e-6 for h in 1e-6 * np.eye(5)])
    score = (slopes / chances(theta))[:, np.arange(N), y].sum(axis=1)
    information = np.einsum("aik,bik->ab", slopes / chances(theta), slopes)
    expected = score @ np.linalg.solve(information, score)
    assert result.table["statistic"]["proportional_odds"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("law", ["poisson", "logistic"])
def test_a_square_under_a_link_is_not_taken_for_a_spline(law):
    rng = np.random.default_rng(0)
    x = rng.gamma(4, 0.5, 500) - 2
    y = response(law, 1 + 0.4 * x - (0.3 if law == "poisson" else 1) * x**2, rng)
    result = checked(regression(law, np.column_stack([np.ones(500), x]), y), covariates={"x": x})
    assert result.findings["advice"][0].endswith("Add its square.")


@pytest.mark.parametrize("seed", range(3))
def test_a_curve_is_named_in_an_ordinal_model(seed):
    y = np.digitize(
        X + 0.8 * (X**2 - 1) + np.random.default_rng(seed).logistic(size=N), [-1.5, 0, 1.5]
    )
    fit = OrderedModel(y, X[:, None], distr="logit").fit(method="bfgs", disp=0)
    with pm.Model() as model:
        cuts = pm.Normal("c", [-1, 0, 1], 3, transform=pm.distributions.transforms.ordered)
        pm.OrderedLogistic("y", pm.Normal("beta", 0, 3) * X, cuts, observed=y, compute_p=False)
    draw = {"c": [fit.model.transform_threshold_params(fit.params)[1:-1]], "beta": fit.params[:1]}
    result = checked(model, idata=draw, covariates={"x": X})
    assert tuple(result.findings.loc[0, ["cause", "where"]]) == ("nonlinearity", "x")


@pytest.mark.parametrize("psi", [0.3, 0.7])
def test_a_hurdles_zeros_do_not_hide_the_covariates_of_its_other_values(psi):
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.ones(N), X, W])
    y = rng.lognormal(0.5 * X) * (rng.random(N) < psi)
    with pm.Model() as model:
        mu = columns @ pm.Normal("beta", shape=3)
        pm.HurdleLogNormal("y", pm.Beta("psi", 1, 1), mu, 1, observed=y)
    table = checked(model, idata={"beta": [[0, 0.5, 0]], "psi": [psi]}, copies=19).table
    assert {"interaction", "zero_part", "nonzero_part"} <= set(table.index)
