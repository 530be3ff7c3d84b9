import json
import os
import time

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.families import FAMILIES
from tests.helpers import FAST, assert_rate, design, first, poisson_model, regression, response

COUNTS = np.random.default_rng(0).poisson(3, 20)
MODEL = poisson_model(COUNTS)


def study(T=np.max, model=MODEL, **options):
    return pm_acss.calibrate(model, T, **{**FAST, "copies": 19, "runs": 12, **options})


@pytest.fixture(scope="module")
def alone():
    return study()


@pytest.mark.quick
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
    row, count = result.summary(0.2).loc["acss"], int((result.pvalues["acss"] <= 0.2).sum())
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


def test_local_processes_give_the_same_pvalues_even_for_a_custom_law():
    family = FAMILIES["CustomDist with draws"]
    model = family.model(family.draw(np.random.default_rng(0)))
    one, two = (study(model=model, runs=4, cores=cores).pvalues for cores in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_a_cluster_that_loses_a_worker_gives_the_same_pvalues(tmp_path):
    from distributed import Client, LocalCluster

    parent, marker = os.getpid(), str(tmp_path / "lost")

    def generate(rng):
        with open(f"{marker}-{time.time_ns()}", "w") as file:
            file.write(str(os.getpid()))
        if os.getpid() != parent and len(os.listdir(os.path.dirname(marker))) > 8:
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return rng.poisson(3, 20)

    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        result = study(generate=generate, client=client)
    assert os.path.exists(marker)
    pd.testing.assert_frame_equal(result.pvalues, study(generate=generate).pvalues)


@pytest.mark.quick
def test_a_study_resumes_and_redoes_only_what_is_not_whole(alone, tmp_path, monkeypatch):
    from pymc_acss._study.runs import Study

    run, done, stop = Study.run, [], [7]

    def counted(self, number):
        if number in stop:
            raise KeyboardInterrupt
        done.append(number)
        return run(self, number)

    monkeypatch.setattr(Study, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        study(store=tmp_path)
    half, altered = tmp_path / "run-000002.json", tmp_path / "run-000004.json"
    half.write_text(half.read_text()[:20])
    altered.write_text(json.dumps({**json.loads(altered.read_text()), "pvalues": {"acss": 0.123}}))
    done.clear()
    stop.clear()
    pd.testing.assert_frame_equal(study(store=tmp_path, random_seed=None).pvalues, alone.pvalues)
    assert done == [2, 4, 7, 8, 9, 10, 11]


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"T": np.min}, "statistic"),
        ({"random_seed": 2}, "random_seed"),
        ({"copies": 39}, "options"),
        ({"truth": {"rate": 9}}, "truth"),
        ({"methods": ("acss", "css")}, "methods"),
        ({"model": poisson_model(COUNTS[:10])}, "model"),
    ],
)
def test_a_store_from_another_study_is_refused(tmp_path, change, part):
    study(store=tmp_path, runs=1)
    with pytest.raises(ValueError, match=f"different study.*'{part}'"):
        study(store=tmp_path, **change)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "mine", "holds other files"),
        ("study.json", "{", "damaged"),
        ("study.json", "[]", "not a pymc-acss study"),
        ("study.json", '{"format": "pymc-acss study", "format_version": 2}', "newer release"),
    ],
)
def test_a_foreign_store_is_refused_and_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        study(store=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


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


def test_css_keeps_the_sufficient_statistic_and_gives_the_t_test():
    import statsmodels.api as sm

    Z, rng = design(15, 3), np.random.default_rng(0)
    y = response("normal", Z @ [1, 1, 0.4], rng)
    result = pm_acss.css(
        regression("normal", Z[:, :2], y),
        None,
        lambda y: y @ Z[:, 2],
        **{**FAST, "copies": 20_000, "vectorized": True},
    )
    np.testing.assert_allclose(result.copies @ Z[:, :2], np.tile(y @ Z[:, :2], (20_000, 1)))
    np.testing.assert_allclose((result.copies**2).sum(axis=1), y @ y)
    exact = stats.t.sf(sm.OLS(y, Z).fit().tvalues[2], 12)
    assert abs(result.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 20_000)


def test_css_for_iid_counts_and_its_refusal():
    assert (pm_acss.css(MODEL, None, np.max, **FAST).copies.sum(axis=1) == COUNTS.sum()).all()
    binary = regression("logistic", design(20, 1), COUNTS > 2)
    assert (pm_acss.css(binary, None, first, **FAST).copies.sum(axis=1) == (COUNTS > 2).sum()).all()
    with pytest.raises(pm_acss.UnsupportedModelError, match="css cannot sample 'y'"):
        pm_acss.css(regression("poisson", design(20, 2), COUNTS), None, np.max)


def test_the_bootstrap_draws_from_the_fitted_model():
    result = pm_acss.parametric_bootstrap(MODEL, None, np.max, **{**FAST, "copies": 4000})
    exact = 1 - stats.poisson.cdf(COUNTS.max() - 1, COUNTS.mean()) ** 20
    assert abs(result.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 4000)
