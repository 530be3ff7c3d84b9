"""The real pymc-marketing, which needs an environment of its own."""

import numpy as np
import pandas as pd
import pytest

import pymc_acss as pm_acss
from docs import refresh
from examples.validation.library_forms.marketing import media_mix, purchases, weekly_sales
from tests.helpers import checked, first, run

pytest.importorskip("pymc_marketing")

SIZES = {"west": 2_000, "north": 10_000, "south": 40_000}
WEEKS = 60


def regions(rng):
    """In no order, with an index of its own."""
    parts = [weekly_sales(rng, size, weeks=WEEKS).assign(region=key) for key, size in SIZES.items()]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


def built(frame, fault, **options):
    """The model, and the values that `weekly_sales` used, as a draw on the model's scale.

    `fault` is what was added to the sales. As in a fit, the draw's spread takes it up.
    """
    frame = frame.assign(sales=frame["sales"] + fault)
    mmm = media_mix(**options)
    mmm.build_model(frame.drop(columns="sales"), frame["sales"])
    scale = mmm.get_scales_as_xarray()["target_scale"].values
    share = 10_000 / scale
    spread = fault.std()
    if options:
        keys = list(mmm.model.coords["region"])
        share = np.array([SIZES[key] for key in keys]) / scale
        spread = fault.groupby(frame["region"]).std()[keys].to_numpy()
    draw = {
        "intercept_contribution": 0.4 * share,
        "adstock_alpha": np.multiply.outer(np.ones_like(share), [0.5, 0.2]),
        "saturation_lam": np.multiply.outer(np.ones_like(share), [3, 4]),
        "saturation_beta": np.multiply.outer(share, [0.4, 0.25]),
        "gamma_control": np.multiply.outer(share, [-0.03]),
        "y_sigma": np.hypot(0.03 * share, spread / scale),
    }
    return mmm, {name: [value] for name, value in draw.items()}


def by_region(frame, fault):
    """Each region has its own scales, as `weekly_sales` has its own largest spend."""
    own = {"method": "max", "dims": ()}
    return built(frame, fault, dims=("region",), scaling={"channel": own, "target": own})


def test_an_outlier_has_its_week_its_region_and_the_users_units():
    frame = regions(np.random.default_rng(0))
    clean = frame.loc[2 * WEEKS + 9, "sales"]
    mmm, draw = by_region(frame, 10_000.0 * (frame["sales"] == clean))
    finding = checked(mmm, idata=draw, sampler="iid").findings.iloc[0]
    assert (finding["cause"], finding["where"]) == ("outliers", "2023-03-06, south")
    assert f"it is {clean + 10_000:,.0f}," in finding["advice"]
    assert finding["size"] == pytest.approx(10_000, abs=4 * 0.03 * SIZES["south"])  # 4 sds


def test_covariates_pair_with_the_rows_of_x():
    rng = np.random.default_rng(1)
    frame = regions(rng)
    offer = rng.normal(size=len(frame))
    mmm, draw = by_region(frame, 0.02 * frame["region"].map(SIZES) * offer)
    finding = checked(mmm, idata=draw, covariates={"offer": offer}, sampler="iid").findings.iloc[0]
    assert finding["where"] == "offer"
    assert "control_columns" in finding["advice"]


@pytest.mark.filterwarnings("ignore:At the posterior draw")  # a fit would take up part of it
def test_a_curve_is_named_by_its_channel():
    frame = weekly_sales(np.random.default_rng(2), weeks=200)
    spend = frame["radio"].rank(pct=True)
    mmm, draw = built(frame, 500 * np.cos(2 * np.pi * spend))
    # The draw was not fitted to the curve, so its score would explain the curve away.
    finding = checked(mmm, idata=draw, sampler="iid", adjust=False).findings.iloc[0]
    assert (finding["cause"], finding["where"]) == ("nonlinearity", "radio")
    assert "saturation" in finding["advice"]


@pytest.mark.filterwarnings("ignore::pymc_acss.AcssWarning")  # the chains are short
def test_predictions_change_nothing():
    frame = weekly_sales(np.random.default_rng(3))
    mmm = media_mix()
    with pytest.raises(ValueError, match="fit it first"):
        pm_acss.check(mmm)
    options = {"draws": 100, "tune": 200, "chains": 2, "cores": 1, "random_seed": 1}
    mmm.fit(frame.drop(columns="sales"), frame["sales"], progressbar=False, **options)
    before = checked(mmm)
    assert "autocorrelation(week)" in before.table.index

    future = frame.drop(columns="sales").head(8)
    future["week"] += pd.Timedelta(weeks=len(frame))
    for clone_model in (True, False):
        mmm.sample_posterior_predictive(future, clone_model=clone_model, progressbar=False)
        pd.testing.assert_frame_equal(checked(mmm).table, before.table)
    assert len(mmm.model.coords["date"]) == len(future)


def test_a_purchase_model_keeps_its_counts_and_refuses_a_mode():
    from pymc_marketing.clv import BetaGeoModel

    model = BetaGeoModel()
    data = purchases(np.random.default_rng(4), customers=200)
    model.fit(data, method="map", progressbar=False)
    with pytest.raises(ValueError, match="A mode is not a draw"):
        pm_acss.check(model)
    truth = {"r": [2], "alpha": [12], "phi_dropout": [0.2], "kappa_dropout": [10]}
    recency, frequency = run(model, first, idata=truth).copies.T
    assert (frequency == frequency.round()).all()
    assert ((recency > 0) == (frequency > 0)).all()


@pytest.mark.filterwarnings("ignore:At the posterior draw")  # the guide says so
def test_the_guide_shows_what_its_code_prints():
    page = refresh.ROOT / "docs/libraries.md"
    assert not refresh.differences(page, refresh.run(page, "pymc_marketing"))
