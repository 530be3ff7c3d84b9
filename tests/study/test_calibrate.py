"""Size and power, by each method and from each source of data."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import assert_rate, poisson_model
from tests.study.counts import COUNTS, study


def test_every_method_sees_the_same_data_and_holds_its_level():
    seen = []

    def own(y):
        seen.append(y)
        return stats.poisson.sf(y.sum() - 1, 20 * 7.0)

    result = study(
        truth={"rate": 7.0}, runs=120, methods=("acss", "css", "oracle", "bootstrap", own)
    )
    assert list(result.pvalues) == ["acss", "css", "oracle", "bootstrap", "own"]
    assert abs(np.mean(seen) - 7) < 3 * np.sqrt(7 / 2400)
    assert result.pvalues["acss"].corr(result.pvalues["css"]) > 0.8
    assert_rate(result.pvalues["own"], 0.3)
    assert (result.rejection_rate(0.2) <= 0.2 + 3 * np.sqrt(0.16 / 120)).all()
    row = result.summary(0.2).loc["acss"]
    count = int((result.pvalues["acss"] <= 0.2).sum())
    assert (row["low"], row["high"]) == pytest.approx(stats.binomtest(count, 120).proportion_ci())
    assert result.no_ssosp == 0
    assert len(result.plot().lines) == 5


def test_generate_gives_power_and_a_curve():
    def spiked(size):
        return study(generate=lambda rng: rng.poisson(np.append(3 + size, np.full(19, 3))))

    studies = {size: spiked(size) for size in (30, 0)}
    ax = pm_acss.plot_power(studies)
    assert list(ax.lines[0].get_xdata()) == [0, 30]
    assert ax.lines[0].get_ydata()[1] == 1


def test_generate_may_bring_covariates():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * pm.Data("z", np.ones(10)), 0.01, observed=np.ones(10))

    def generate(rng):
        z = rng.normal(size=10)
        return {"y": rng.normal(z, 0.01), "z": z}

    result = study(
        lambda d: np.abs(d["y"] - d["z"]).max(),
        model,
        generate=generate,
        runs=30,
        truth={"slope": 1},
        methods=("acss", "oracle"),
    )
    assert (np.abs(result.pvalues.mean() - 0.525) < 3 * 0.29 / np.sqrt(30)).all()
    assert (model["z"].get_value() == 1).all()


def test_runs_without_an_estimate_are_counted():
    result = study(generate=lambda rng: np.zeros(20), runs=2)
    assert result.no_ssosp == 1
    assert (result.pvalues["acss"] == 1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["permutation"]}, "must be one of 'acss'"),
        ({"truth": {"lam": 1}}, "truth names 'lam'"),
        ({"truth": {}}, "truth lacks 'rate'"),
        ({"truth": {"rate": -1}}, "outside the interior"),
        ({"generate": lambda rng: COUNTS, "methods": ["oracle"]}, "Pass truth"),
        ({"methods": [lambda y: 2.0]}, "p-value of the method"),
    ],
)
def test_a_bad_study_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        study(**options)


def test_a_study_with_no_fitted_values_asks_for_the_truth():
    with pytest.raises(ValueError, match="no fitted values, because 'rate' runs to the boundary"):
        study(model=poisson_model(np.zeros(20, dtype=int)))
