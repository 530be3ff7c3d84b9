"""Each of the user's columns is tested, or listed with its reason."""

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest

from tests.helpers import checked, normal_model, regression

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

N = 200
_fixed = np.random.default_rng(7)
DOSE, WEIGHT, NOISE = _fixed.normal(size=(3, N))
Z = np.column_stack([np.ones(N), DOSE])
Y = DOSE + WEIGHT + NOISE
SITE = np.arange(N) % 20
OF_SITES, OTHER = _fixed.normal(size=(2, 20))


def first_finding(result):
    return tuple(result.findings.loc[0, ["cause", "where"]])


def test_a_column_that_was_cut_into_bands_is_tested_for_the_rest():
    age = np.random.default_rng(0).uniform(20, 80, N)
    result = checked(
        regression("normal", np.column_stack([Z[:, 0], age > 50]), 0.1 * age + NOISE),
        covariates={"age": age},
    )
    assert result.table.loc["omitted(age)", "pvalue"] == 0.01
    assert result.findings.loc[0, "where"] == "age"


@pytest.mark.parametrize("site", [SITE, [f"s{code}" for code in SITE]], ids=["codes", "labels"])
def test_sites_are_tested_though_the_model_has_a_covariate_of_them(site):
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5) + (pm.Normal("b", 0, 5) * OF_SITES)[SITE]
        pm.Normal("y", mean, pm.HalfNormal("s", 3), observed=(OF_SITES + OTHER)[SITE] + NOISE)
    assert first_finding(checked(model, covariates={"site": site})) == ("omitted groups", "site")


def test_a_covariate_of_the_groups_is_found_when_slopes_are_declared_first():
    intercepts = 2 * OF_SITES + 0.3 * OTHER
    slopes = np.random.default_rng(0).normal(size=20)
    with pm.Model() as model:
        mean = pm.Normal("slope", 0, pm.HalfNormal("omega", 2), shape=20)[SITE] * DOSE
        mean += pm.Normal("level", 0, pm.HalfNormal("tau", 2), shape=20)[SITE]
        pm.Normal("y", mean, 1, observed=intercepts[SITE] + slopes[SITE] * DOSE + NOISE)
    draw = {"slope": [slopes], "level": [intercepts], "omega": [1.0], "tau": [intercepts.std()]}
    result = checked(model, idata=draw, covariates={"wealth": OF_SITES[SITE]})
    assert first_finding(result) == ("omitted covariate", "wealth")


@pytest.mark.parametrize("law", [pm.Normal, pm.LogNormal, pm.Gamma])
def test_a_column_of_the_spread_is_tested_for_the_mean(law):
    y = np.exp(2 + 0.1 * (DOSE + 2 * WEIGHT + NOISE))
    with pm.Model() as model:
        mean = pm.Normal("a", 2, 5) + pm.Normal("b") * DOSE
        sd = pm.math.exp(pm.Normal("c") + pm.Normal("d") * WEIGHT)
        law("y", mu=pm.math.exp(mean) if law is pm.Gamma else mean, sigma=sd, observed=y)
    result = checked(model, covariates={"dose": DOSE, "weight": WEIGHT})
    assert result.left_out == {"dose": "in the model"}
    assert first_finding(result) == ("omitted covariate", "weight")


def test_groups_with_slopes_or_spreads_alone_are_tested_for_their_means():
    for slopes in (1, 0):
        with pm.Model() as model:
            own = pm.Normal("u", shape=20)[SITE]
            mean = pm.Normal("a") + slopes * own * DOSE
            sd = pm.math.exp(pm.Normal("c") + (1 - slopes) * 0.1 * own)
            pm.Normal("y", mean, sd, observed=OF_SITES[SITE] + NOISE)
        result = checked(model, covariates={"site": [f"s{code}" for code in SITE]})
        assert result.table.loc["groups(site)", "pvalue"] == 0.01


def test_a_measurement_is_no_identifier_whatever_its_name():
    result = checked(regression("normal", Z, Y), covariates={"heat_index": WEIGHT, "dose": DOSE})
    assert first_finding(result) == ("omitted covariate", "heat_index")
    assert result.left_out == {"dose": "in the model"}


def test_categories_in_a_hierarchy_take_a_covariate_of_the_groups():
    rng = np.random.default_rng(0)
    effects = np.column_stack([2 * OF_SITES, 0.5 * OTHER, -2 * OF_SITES])
    with pm.Model() as model:
        odds = pm.Normal("u", 0, pm.HalfNormal("tau", 2), shape=(20, 3))[SITE]
        pm.Categorical(
            "y", logit_p=odds, observed=(effects[SITE] + rng.gumbel(size=(N, 3))).argmax(1)
        )
    draw = {"u": [effects], "tau": [effects.std()]}
    result = checked(model, idata=draw, covariates={"wealth": OF_SITES[SITE]})
    assert first_finding(result) == ("omitted covariate", "wealth")


# Parts of the outcome.


def test_the_ends_of_interval_data_are_left_out():
    rng = np.random.default_rng(0)
    low = NOISE - rng.uniform(0, 1, N)
    high = NOISE + rng.uniform(0, 1, N)
    with pm.Model() as model:
        ends = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (low, high))
        pm.Normal("y", pm.Normal("mu"), 1, shape=N, default_transform=ends, initval=NOISE)
    columns = {"left": low, "right": high, "middle": (low + high) / 2, "w": WEIGHT}
    result = checked(model, idata={"mu": [NOISE.mean()], "y": [NOISE]}, covariates=columns)
    assert set(result.left_out) == {"left", "right", "middle"}


def test_a_status_of_which_one_level_is_the_event_is_left_out():
    times = np.random.default_rng(0).exponential([1, 2, 3], (N, 3))
    status = np.array(["died", "moved", "alive"])[times.argmin(axis=1)]
    t = times.min(axis=1)
    died = status == "died"
    with pm.Model() as model:
        law = pm.Exponential.dist(pm.HalfNormal("rate", 3))
        pm.Censored("t", law, lower=None, upper=np.where(died, np.inf, t), observed=t)
    columns = {"how": status, "w": WEIGHT}
    result = checked(model, idata={"rate": [died.sum() / t.sum()]}, covariates=columns)
    assert result.left_out == {"how": "the event flag"}
    assert set(checked(regression("logistic", Z, died), covariates=columns).left_out) == {"how"}


# Rows are paired with the right values.

FRAME = pd.DataFrame({"y": Y, "dose": DOSE, "weight": WEIGHT})
RESORTED = FRAME.sort_values("dose")


def omitted(result):
    return result.table.loc["omitted(weight)", "statistic"]


@pytest.mark.parametrize(
    ("data", "covariates"),
    [
        (FRAME, RESORTED),
        (FRAME, RESORTED[["weight"]]),
        (FRAME, {"weight": RESORTED["weight"]}),
        (RESORTED, FRAME),
        (RESORTED, RESORTED.reset_index(drop=True)),
        (FRAME[FRAME["dose"] > -1], FRAME),
    ],
)
def test_a_frame_is_aligned_with_bambis(data, covariates):
    model = bambi.Model("y ~ dose", data)
    assert omitted(checked(model, covariates=covariates, copies=19)) == pytest.approx(
        omitted(checked(model, covariates=data, copies=19))
    )


def test_a_frame_is_aligned_by_coordinates_or_by_its_old_numbers():
    names = [f"p{row}" for row in range(N)]
    with pm.Model(coords={"patient": names}) as model:
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * DOSE
        pm.Normal("y", mean, pm.HalfNormal("s", 3), observed=Y, dims="patient")
    expected = omitted(checked(model, covariates=FRAME, copies=19))
    for frame in (FRAME[["weight"]].set_axis(names).sort_values("weight"), RESORTED):
        assert omitted(checked(model, covariates=frame, copies=19)) == pytest.approx(expected)


@pytest.mark.parametrize("is_bambi", [False, True])
def test_a_frame_in_another_order_with_no_index_is_refused(is_bambi):
    model = bambi.Model("y ~ dose", FRAME) if is_bambi else regression("normal", Z, Y)
    with pytest.raises(ValueError, match="not in the order of the model's data"):
        checked(model, covariates=RESORTED.reset_index(drop=True))


@pytest.mark.parametrize(
    "idata",
    [None, {"mu": [np.mean(WEIGHT + NOISE)], "sigma": [np.std(WEIGHT + NOISE)]}],
    ids=["estimate", "draw"],
)
def test_a_missing_response_keeps_its_place(idata):
    y = np.where(np.arange(N) == 5, np.nan, WEIGHT + NOISE)
    for shape in ((N,), (N // 4, 4)):
        model = normal_model(y.reshape(shape))
        for weight in (WEIGHT, np.delete(WEIGHT, 5)):
            result = checked(model, idata=idata, covariates={"weight": weight})
            assert first_finding(result) == ("omitted covariate", "weight")
    with pytest.raises(ValueError, match="covariates has 200 rows, and the data have 150"):
        checked(normal_model(y[:150]), idata=idata, covariates=FRAME[["weight"]])


def test_a_long_frame_goes_by_position_or_by_its_levels_in_any_order():
    y = (WEIGHT + NOISE).reshape(20, 10)
    coords = {"unit": np.arange(1, 21), "year": np.arange(2001, 2011)}
    with pm.Model(coords=coords) as model:
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("s", 2), observed=y, dims=("unit", "year"))
    plain = pd.DataFrame({"weight": WEIGHT})
    labelled = plain.set_axis(pd.MultiIndex.from_product(coords.values(), names=["firm", "t"]))
    expected = omitted(checked(normal_model(y.ravel(), 2), covariates=plain, copies=19))
    for frame in (plain, labelled.swaplevel().sort_index()):
        assert omitted(checked(model, covariates=frame, copies=19)) == pytest.approx(
            expected, rel=0.1
        )


def test_a_covariate_shows_that_the_index_is_not_the_models():
    with pm.Model(coords={"row": np.arange(N)}) as model:
        mean = pm.Normal("a") + pm.Normal("b") * RESORTED["dose"].to_numpy()
        pm.Normal("out", mean, pm.HalfNormal("s", 3), observed=RESORTED["y"], dims="row")
    result = checked(model, covariates=RESORTED[["dose", "weight"]])
    assert first_finding(result) == ("omitted covariate", "weight")


def test_a_rolling_mean_is_left_out_and_a_flag_that_is_missing_or_set_is_not():
    columns = {
        "smooth": pd.Series(Y).rolling(7, center=True).mean(),
        "heavy": np.where(WEIGHT > 0, 1, np.nan),
    }
    result = checked(regression("normal", Z, Y), covariates=columns)
    assert list(result.left_out) == ["smooth"]
    assert result.table.loc["omitted(heavy)", "pvalue"] == 0.01
