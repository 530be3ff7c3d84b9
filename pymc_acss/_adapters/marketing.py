"""pymc-marketing: media mix models, which rescale their data, and models of customers."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_acss._adapters.adapter import LibraryFrame, attribute, posterior_in
from pymc_acss._adapters.holder import HolderAdapter
from pymc_acss._adapters.remedies import Advice, Change, Remedy
from pymc_acss._base import Array
from pymc_acss._compat import arviz_groups, is_marketing, is_media_mix, media_mix_arrays

_DATE = "date"  # the model's dim, whatever the user's column is called
_OF_PURCHASES = ("frequency", "recency")


class MarketingAdapter(HolderAdapter):
    """Any of the library's models."""

    @classmethod
    def accepts(cls, given: Any) -> bool:
        return is_marketing(given, "model_builder", "ModelBuilder")

    def require_fit(self) -> None:
        """The library stores a mode as a posterior with one draw."""
        super().require_fit()
        if self.posterior is not posterior_in(self.given):  # the user passed another
            return
        sizes = arviz_groups(self.posterior)["posterior"].sizes
        if sizes.get("chain") == sizes.get("draw") == 1:
            raise ValueError(
                f'This {type(self.given).__name__} holds one point, as after method="map". A mode '
                'is not a draw, and would make p invalid. Fit it with method="mcmc".'
            )


class CustomerAdapter(MarketingAdapter):
    """A model with a row for each customer, such as `BetaGeoModel`."""

    @classmethod
    def accepts(cls, given: Any) -> bool:
        return is_marketing(given, "clv.models.basic", "CLVModel")

    @cached_property
    def frame(self) -> LibraryFrame | None:
        data = attribute(self.given, "data")
        if not isinstance(data, pd.DataFrame):
            return None
        covariates = attribute(self.given, "covariate_cols") or ()
        named = {"customer_id", "T", *_OF_PURCHASES, *covariates}
        columns = data[[name for name in data.columns if name in named]]
        return LibraryFrame(columns, frozenset(_OF_PURCHASES))

    def advise(self, remedy: Remedy) -> Advice:
        """The law is the class itself, so only covariates can be changed."""
        if remedy.change is Change.OTHER:
            return Advice(remedy.words)
        if remedy.columns and attribute(self.given, "purchase_covariate_cols") is not None:
            return Advice(
                'Try a column for that in "purchase_covariate_cols" or "dropout_covariate_cols" '
                "of model_config."
            )
        return Advice(
            "Customers do not buy or leave as this model has it. Try another of the library's "
            "models, or one for each kind of customer."
        )


class MediaMixAdapter(MarketingAdapter):
    """The model has a value for each date and each of `dims`, divided by a scale."""

    @classmethod
    def accepts(cls, given: Any) -> bool:
        return super().accepts(given) and is_media_mix(given)

    @cached_property
    def frame(self) -> LibraryFrame:
        mmm = self.given
        dims = self.model.named_vars_to_dims[mmm.output_var]
        target, covariates = media_mix_arrays(mmm)
        scales = mmm.get_scales_as_xarray()
        if set(scales["channel_scale"].dims) & set(mmm.dims):
            # Only as the model has it does a channel read as one column across the regions.
            for name, scale in scales["channel_scale"].to_dataset("channel").items():
                covariates[name] = (covariates[name] / scale).fillna(0)
        table = xr.Dataset({**covariates, mmm.target_column: target}).to_dataframe(dim_order=dims)
        table = table[[*covariates, mmm.target_column]].reset_index()
        table = table.rename(columns={_DATE: mmm.date_column})
        unit = (xr.ones_like(target) * scales["target_scale"]).transpose(*dims).values.ravel()
        response = frozenset({mmm.target_column})
        rows = self._rows_in_users_frame(table)
        if rows is None:
            return LibraryFrame(table, response, unit=unit)
        # In the order and with the index of the user's frame, so that `covariates` pairs with it.
        table = table.iloc[np.argsort(rows)].set_axis(mmm.X.index)
        return LibraryFrame(table, response, rows, unit)

    def _rows_in_users_frame(self, table: pd.DataFrame) -> Array | None:
        """The row of X for each value, if it has just one for each."""
        mmm = self.given
        keys = [mmm.date_column, *mmm.dims]
        if not (isinstance(mmm.X, pd.DataFrame) and set(keys) <= set(mmm.X.columns)):
            return None
        given = mmm.X[keys].assign(**{mmm.date_column: pd.to_datetime(mmm.X[mmm.date_column])})
        index = pd.MultiIndex.from_frame(given)
        if len(index) != len(table) or not index.is_unique:
            return None
        rows = index.get_indexer(pd.MultiIndex.from_frame(table[keys]))
        return rows if (rows >= 0).all() else None

    def advise(self, remedy: Remedy) -> Advice:
        """In terms of the arguments of `MMM`."""
        mmm = self.given
        change = remedy.change
        column = remedy.columns[0] if remedy.columns else ""
        is_of_time = column in (mmm.date_column, _DATE) and change is not Change.SCALE
        if change is Change.DEPENDENCE or is_of_time:
            return Advice(self._for_time())
        if change is Change.CURVE and column not in (mmm.control_columns or ()):
            return Advice(f"Try another saturation or adstock{f' for {column}' if column else ''}.")
        if change is Change.LAW:
            return Advice(f'{remedy.words} The law is the "likelihood" of model_config.')
        if change is Change.SCALE:
            return Advice('Try link="log", or a "likelihood" in model_config whose sigma has dims.')
        added = {
            Change.COLUMN: "it",
            Change.CURVE: "a transform of it",
            Change.PRODUCT: "their product",
            Change.GROUPS: "a dummy for each",
        }
        if change in added:
            return Advice(f"Add {added[change]} to control_columns.")
        return Advice(remedy.words)

    def _for_time(self) -> str:
        mmm = self.given
        options = ["more yearly_seasonality" if mmm.yearly_seasonality else "yearly_seasonality=2"]
        if not mmm.time_varying_intercept:
            options.append("time_varying_intercept=True")
        return f"Try {', '.join(options)}, or an adstock with a larger l_max."
