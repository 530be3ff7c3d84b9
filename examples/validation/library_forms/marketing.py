"""pymc-marketing: media mix models, and a model of purchases."""

import numpy as np
import pandas as pd

from examples.validation.library_forms import form

CHANNELS = ["tv", "radio"]
WEEKS = 104
LAGS = 4
NEEDS = "pymc_marketing"


def response_to(spend, decay, steepness):
    """Geometric carry-over and logistic saturation, written without the library."""
    weights = decay ** np.arange(LAGS)
    carried = np.convolve(spend / spend.max(), weights / weights.sum())[: len(spend)]
    return np.tanh(steepness * carried / 2)


def weekly_sales(rng, size=10_000.0, season=0.0, weeks=WEEKS):
    dates = pd.date_range("2023-01-02", periods=weeks, freq="W-MON")
    spend = {channel: rng.gamma(2, 400, weeks) for channel in CHANNELS}
    media = 0.4 * response_to(spend["tv"], 0.5, 3) + 0.25 * response_to(spend["radio"], 0.2, 4)
    price = rng.normal(size=weeks)
    yearly = season * np.sin(2 * np.pi * dates.day_of_year.to_numpy() / 365.25)
    sales = size * rng.normal(0.4 + media - 0.03 * price + yearly, 0.03)
    return pd.DataFrame({"week": dates, **spend, "price": price, "sales": sales})


def media_mix(**options):
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    return MMM(
        date_column="week",
        channel_columns=CHANNELS,
        control_columns=["price"],
        target_column="sales",
        adstock=GeometricAdstock(l_max=LAGS),
        saturation=LogisticSaturation(),
        **options,
    )


def fitted(trial, frame, **options):
    mmm = media_mix(**options)
    with trial.fitting():
        mmm.fit(frame.drop(columns="sales"), frame["sales"], **trial.sampling)
    return mmm


@form("A media mix model", "a season", NEEDS)
def _(trial):
    return {"model": fitted(trial, weekly_sales(trial.rng, season=0.05 * trial.bad))}


@form("A media mix model with regions, after predictions", "a promotion week", NEEDS)
def _(trial):
    sizes = {"north": 10_000, "south": 40_000, "west": 2_000}
    regions = [weekly_sales(trial.rng, size).assign(region=name) for name, size in sizes.items()]
    frame = pd.concat(regions, ignore_index=True)
    frame.loc[WEEKS + 47, "sales"] += trial.bad * 0.2 * sizes["south"]
    mmm = fitted(trial, frame, dims=("region",))
    future = frame.drop(columns="sales").groupby("region").head(8)
    future["week"] += pd.Timedelta(weeks=WEEKS)
    mmm.sample_posterior_predictive(future, progressbar=False)
    return {"model": mmm}


def purchases(rng, customers=500, regular=False):
    """Each customer buys at a rate of their own, and after each purchase may leave for good."""
    watched = rng.uniform(30, 52, customers)
    rates = rng.gamma(2, 1 / 12, customers)
    most = rng.geometric(rng.beta(2, 8, customers))
    shape = 6 if regular else 1
    rows = []
    for length, rate, count in zip(watched, rates, most, strict=True):
        times = rng.gamma(shape, 1 / (shape * rate), count).cumsum()
        seen = times[times < length]
        rows.append({"frequency": len(seen), "recency": seen.max(initial=0), "T": length})
    return pd.DataFrame(rows).rename_axis("customer_id").reset_index()


@form("A purchase model, `BetaGeoModel`", "regular purchases", NEEDS)
def _(trial):
    from pymc_marketing.clv import BetaGeoModel

    model = BetaGeoModel()
    with trial.fitting():
        model.fit(purchases(trial.rng, regular=trial.bad), **trial.sampling)
    return {"model": model}
