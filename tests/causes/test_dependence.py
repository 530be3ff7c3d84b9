"""Dependence follows the data's own time and place, whatever the order of the rows."""

from itertools import permutations

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal, spatial

import pymc_acss as pm_acss
from pymc_acss._design.series import Series
from pymc_acss._variables.frame import Column
from tests.helpers import checked, normal_model

SITES = 15
DAYS = pd.date_range("2020", periods=20, freq="7D")


def series(rng, shape, rho=0.6):
    """Along the first axis, with variance 1."""
    noise = rng.normal(size=(shape[0] + 30, *shape[1:]))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=0)[30:]


def panel():
    """Sites seen on the same days, with a fifth of the rows lost and the rest shuffled."""
    rng = np.random.default_rng(0)
    effects = rng.normal(size=SITES)
    frame = pd.DataFrame({"site": np.tile(np.arange(SITES), len(DAYS)), "day": DAYS.repeat(SITES)})
    frame["y"] = effects[frame["site"]] + series(rng, (len(DAYS), SITES)).ravel()
    frame = frame.sample(frac=0.8, random_state=0)
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("tau", 2), shape=SITES)
        pm.Normal("y", level[frame["site"].to_numpy()], pm.HalfNormal("s", 2), observed=frame["y"])
    means = frame.groupby("site")["y"].mean()
    spread = np.std(frame["y"] - means[frame["site"]].to_numpy())
    return model, {"level": [means.to_numpy()], "tau": [means.std()], "s": [spread]}, frame


MODEL, DRAW, PANEL = panel()
WEEK = (PANEL["day"] - DAYS[0]).dt.days // 7


def first_finding(result):
    return tuple(result.findings.loc[0, ["cause", "where"]])


@pytest.mark.parametrize(
    ("frame", "time", "row"),
    [
        (PANEL, None, "autocorrelation(day)"),
        (PANEL, "day", "autocorrelation"),
        (PANEL.assign(day=PANEL["day"].dt.strftime("%Y-%m-%d")), None, "autocorrelation(day)"),
        (PANEL.set_index(["site", "day"]), None, "autocorrelation(day)"),
        (PANEL.assign(day=WEEK), "day", "autocorrelation"),
        (
            PANEL.assign(day=pd.Categorical.from_codes(WEEK, list("zyxwvutsrqponmlkjihg"), True)),
            "day",
            "autocorrelation",
        ),
    ],
    ids=["dates", "named", "text", "index", "numbers", "ordered labels"],
)
def test_series_within_groups_are_followed(frame, time, row):
    result = checked(MODEL, idata=DRAW, covariates=frame, time=time)
    assert result.table.loc[row, "pvalue"] == 0.01
    assert first_finding(result) == ("autocorrelation", "day")
    assert result.findings.loc[0, "size"] == pytest.approx(0.6, abs=0.2)  # 3 standard errors
    assert len(result.plot("correlogram").axes) == 1


def test_time_may_name_a_column_that_bambi_holds():
    result = checked(bambi.Model("y ~ C(site)", PANEL), time="day")
    assert first_finding(result) == ("autocorrelation", "day")


def test_a_chosen_statistic_follows_the_time_of_each_variable():
    rng = np.random.default_rng(0)
    order = rng.permutation(100)
    with pm.Model() as model:
        pm.Normal("a", pm.Normal("mu"), 1, observed=series(rng, (100,))[order])
        pm.Normal("b", pm.Normal("nu"), 1, observed=rng.normal(size=100))
    result = checked(model, statistics=["autocorrelation"], covariates={"t": order}, time="t")
    assert result.table.loc["autocorrelation", "pvalue"] == 0.01


def test_a_pass_says_where_it_looked_and_what_to_pass():
    text = " ".join(str(checked(MODEL, idata=DRAW, exclude="outliers")).split())
    assert "dependence in time: pass time=" in text
    assert "dependence in space: pass space=" in text
    assert "what was excluded (outliers)" in text
    without = checked(MODEL, idata=DRAW, covariates=PANEL, exclude="autocorrelation")
    assert not [name for name in without.table.index if "autocorrelation" in name]


@pytest.mark.parametrize("repeats", [1, 4])
def test_one_series_out_of_order_with_uneven_or_repeated_times(repeats):
    rng = np.random.default_rng(0)
    days = np.repeat(np.sort(rng.choice(400, 200 // repeats + 40, replace=False)), repeats)
    y = series(rng, (400,), 0.9)[days] + rng.normal(0, 0.5, len(days))
    frame = pd.DataFrame({"day": DAYS[0] + pd.to_timedelta(days, "D"), "y": y})
    frame = frame.sample(frac=1, random_state=0)
    result = checked(normal_model(frame["y"], 3), covariates=frame)
    assert first_finding(result) == ("autocorrelation", "day")


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_matrix_is_tested_along_each_axis(turn):
    result = checked(normal_model(turn(series(np.random.default_rng(0), (100, 3), 0.5))))
    assert first_finding(result) == ("autocorrelation", "")


def test_a_coordinate_of_dates_is_found_and_a_dim_can_be_named():
    order = np.random.default_rng(1).permutation(len(DAYS))
    y = series(np.random.default_rng(0), (len(DAYS), SITES))[order]
    with pm.Model(coords={"week": DAYS[order], "site": range(SITES)}) as model:
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("s"), observed=y, dims=("week", "site"))
    for time in (None, "week"):
        assert first_finding(checked(model, time=time)) == ("autocorrelation", "week")


def test_the_score_of_short_series_has_no_bias():
    """Over every order of a group's values, whatever the gaps and the group's own level."""
    values = np.array([5.0, 7, 4, 9, 5.5])
    times = Column("t", np.array([0.0, 1, 2, 6, 7, 0, 1, 2]))
    groups = Column("g", np.repeat([0, 1], [5, 3]), (0, 1))
    data = [
        [*first, *second] for first in permutations(values) for second in permutations([0, 1, 3])
    ]
    scores = Series(times.values, times, groups).score(np.array(data))
    assert scores.std() > 0.3
    assert scores.mean() == pytest.approx(0, abs=1e-12)


def field(places=200, repeats=1):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1, (places, 2))
    root = np.linalg.cholesky(np.exp(-spatial.distance_matrix(points, points) / 0.2))
    smooth = np.repeat(root @ rng.normal(size=places), repeats)
    return np.repeat(points, repeats, axis=0), smooth + rng.normal(0, 0.7, len(smooth))


@pytest.mark.parametrize(
    ("names", "space", "repeats"),
    [(("Lon", "LAT"), None, 1), (("easting", "northing"), None, 3), (("u", "v"), ["u", "v"], 1)],
)
def test_a_field_is_named_and_mapped(names, space, repeats):
    points, y = field(repeats=repeats)
    result = checked(
        normal_model(y, 3), covariates=pd.DataFrame(points, columns=names), space=space
    )
    assert first_finding(result) == ("spatial dependence", ", ".join(names))
    assert result.plot("map").axes[0].get_xlabel() == names[0]
    result.plot().canvas.draw()


def test_places_meet_across_the_date_line():
    points, y = field()
    shifted = {"lon": (points[:, 0] + 359.5) % 360 - 180, "lat": points[:, 1]}
    tables = [
        checked(normal_model(y, 3), covariates=columns, copies=19).table
        for columns in (shifted, {"lon": points[:, 0], "lat": points[:, 1]})
    ]
    assert np.ptp([table.loc["morans_i(lon, lat)", "statistic"] for table in tables]) < 1e-6


def test_a_users_own_weights_name_the_field():
    points, y = field()
    near = (spatial.distance_matrix(points, points) < 0.1) - np.eye(len(y))
    statistics = [pm_acss.stats.morans_i(near)]
    for columns in (None, pd.DataFrame(points, columns=["p", "q"])):
        result = checked(normal_model(y, 3), statistics=statistics, covariates=columns)
        assert result.findings.loc[0, "cause"] == "spatial dependence"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "date"}, "time names 'date'.* The columns are 'site', 'day', 'y', 'name'"),
        ({"space": ("site", "lat")}, "space names 'lat'.* The columns are"),
        ({"space": "site"}, "names of two columns"),
        ({"time": "name"}, "labels with no order"),
        ({"time": "y"}, "which is the response"),
        ({"time": PANEL["day"]}, "takes names"),
    ],
)
def test_a_bad_name_is_explained(options, message):
    frame = PANEL.assign(name=[f"w{code}" for code in WEEK])
    with pytest.raises((ValueError, TypeError), match=message):
        checked(MODEL, idata=DRAW, covariates=frame, **options)


@pytest.mark.parametrize("period", [4, 7, 12.5])
def test_a_season_is_named_where_the_model_fits_the_first_lag(period):
    rng = np.random.default_rng(0)
    steps = np.arange(200)
    y = np.sin(2 * np.pi * steps / period) + rng.normal(size=200)
    rho = y[1:] @ y[:-1] / (y @ y)
    with pm.Model() as model:
        start = pm.Normal.dist(0, 2)
        pm.AR("y", pm.Normal("rho", shape=1), pm.HalfNormal("sigma"), init_dist=start, observed=y)
    result = checked(model, idata={"rho": [[rho]], "sigma": [np.std(y[1:] - rho * y[:-1])]})
    assert result.table.loc["periodicity", "pvalue"] == result.pvalue == 0.01
    assert result.findings["size"][0] == pytest.approx(period, rel=0.02)
    assert "seasonal term" in result.findings["advice"][0]
