"""A user's table of covariates, as columns of numbers or of labels."""

import datetime as dt
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._adapters.adapter import Adapter
from pymc_acss._base import Array

_NAMES_AN_ID = re.compile(
    r"(?i:(^|[\W_])(id|index|idx|key|rownames?|row)$|^unnamed|^id[\W_])|[a-z]I[dD]$"
)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    values: Array  # floats with NaN for what is missing, or codes into `levels`
    levels: tuple[Any, ...] | None = None
    is_date: bool = False  # in days since 1970

    def take(self, rows: Array) -> "Column":
        if self.levels is None:
            return replace(self, values=self.values[rows])
        used, codes = np.unique(self.values[rows], return_inverse=True)
        return replace(self, values=codes, levels=tuple(self.levels[code] for code in used))

    @property
    def filled(self) -> Array:
        known = np.isfinite(self.values)
        return np.where(known, self.values, np.median(self.values[known]) if known.any() else 0)

    def as_groups(self) -> "Column":
        return self if self.levels is not None else _labelled(self.name, pd.Series(self.values))


@dataclass(frozen=True, eq=False)
class Frame:
    rows: int
    columns: list[Column]
    left_out: dict[str, str] = field(default_factory=dict)  # with the reason
    labels: Any = None  # of the rows
    tested: bool = True  # or else its columns only give names

    def take(self, rows: Array) -> "Frame":
        labels = None if self.labels is None else self.labels[rows]
        return replace(
            self, rows=len(rows), columns=[c.take(rows) for c in self.columns], labels=labels
        )


def _labelled(name: str, series: pd.Series) -> Column:
    codes, levels = pd.factorize(series.astype(object), use_na_sentinel=False)
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
    return Column(name, codes, tuple(whole))


def _column(name: str, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _labelled(name, series)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype == object:
        kinds = set(map(type, series.dropna()))
        if all(issubclass(kind, numbers.Real | Decimal | np.bool_) for kind in kinds):
            series = series.map(float, na_action="ignore").astype("Float64")
        elif all(issubclass(kind, dt.date | np.datetime64) for kind in kinds):
            series = pd.to_datetime(series, utc=True)
        elif all(issubclass(kind, dt.timedelta) for kind in kinds):
            series = pd.to_timedelta(series)
    if is_date := pd.api.types.is_datetime64_any_dtype(series):
        series = pd.to_datetime(series, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    if pd.api.types.is_timedelta64_dtype(series):
        series = series.dt.total_seconds() / 86400
    if not pd.api.types.is_numeric_dtype(series) or pd.api.types.is_complex_dtype(series):
        return _labelled(name, series)
    values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return Column(name, np.where(np.isinf(values), np.nan, values), is_date=is_date)


def _series_of(covariates: Any) -> tuple[list[tuple[str, pd.Series]], Any]:
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame(covariates.name or "covariate")
    if isinstance(covariates, pd.DataFrame):
        return [(str(name), series) for name, series in covariates.items()], covariates.index
    if not isinstance(covariates, Mapping) and hasattr(covariates, "get_columns"):  # polars
        covariates = {series.name: series.to_numpy() for series in covariates.get_columns()}
    if not isinstance(covariates, Mapping):
        raise TypeError(
            "covariates must be a pandas or polars data frame, or a mapping from names to "
            f"columns, not {type(covariates).__name__}."
        )
    found = []
    for name, values in covariates.items():
        if isinstance(values, str) or not np.iterable(values):
            raise ValueError(f"covariates has one value for {name!r}. Give it a row for each.")
        if np.ma.isMaskedArray(values):
            values = values.tolist()
        plain = isinstance(values, pd.Series | pd.Index | pd.Categorical)
        flat = getattr(values, "ndim", 1) == 1
        if not flat and np.shape(values)[1:] == (1,):
            values, flat = np.ravel(values), True
        values = np.asarray(values) if flat and not plain and hasattr(values, "dtype") else values
        found.append(
            (
                str(name),
                pd.Series(
                    values if plain or (isinstance(values, np.ndarray) and flat) else list(values)
                ),
            )
        )
    if len({len(series) for _, series in found}) > 1:
        shown = ", ".join(f"{len(series)} of {name!r}" for name, series in found)
        raise ValueError(f"covariates has {shown}. Give each column the same rows.")
    return found, None


def read_frame(covariates: Any) -> Frame:
    named, index = _series_of(covariates)
    if not named:
        raise ValueError("covariates has no column. Pass some, or None.")
    columns: list[Column] = []
    left_out, rows, labels = {}, len(named[0][1]), None
    for name, series in named:
        while name in left_out or any(column.name == name for column in columns):
            name += "_"
        try:
            column = _column(name, series)
        except TypeError:
            left_out[name] = "not one value a row"
            continue
        coded = column.levels is not None or (_NAMES_AN_ID.search(name) and not column.is_date)
        if coded and len((column := column.as_groups()).levels or ()) > max(0.8 * rows, 2):
            left_out[name] = "an identifier"
            if labels is None and series.is_unique:
                labels = (
                    np.array(column.levels, dtype=object)[column.values]
                    if series.dtype.kind in "if"
                    else series.to_numpy()
                )
        else:
            columns.append(column)
    if index is not None and (labels is None or not pd.api.types.is_integer_dtype(index)):
        labels = index
    return Frame(rows, columns, left_out, labels)


def frame_for(adapter: Adapter, covariates: Any) -> Frame | None:
    """The user's frame, joined with the one that the model's library holds."""
    own = adapter.frame
    if own is None:
        return None if covariates is None else read_frame(covariates)
    frame = read_frame(own.columns if covariates is None else covariates)
    if frame.rows == len(own.columns):
        given = {column.name for column in frame.columns} | frame.left_out.keys()
        missing = [column for column in read_frame(own.columns).columns if column.name not in given]
        frame = replace(frame, columns=frame.columns + missing)
        if own.kept_rows is not None:
            frame = frame.take(own.kept_rows)
    present = [c.name for c in frame.columns if c.name in own.response]
    return replace(
        frame,
        columns=[column for column in frame.columns if column.name not in own.response],
        left_out=frame.left_out | dict.fromkeys(present, "in the response term"),
        tested=covariates is not None,
    )
