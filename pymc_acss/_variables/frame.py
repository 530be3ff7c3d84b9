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

SECONDS_A_DAY = 86400
_MOSTLY_DISTINCT = 0.8  # labels with more levels than this for each row name rows, not groups
_NAMES_AN_ID = re.compile(
    r"(?i:(^|[\W_])(id|index|idx|key|rownames?|row)$|^unnamed|^id[\W_])|[a-z]I[dD]$"
)


@dataclass(frozen=True, eq=False)
class Column:
    """One covariate, with a value for each row."""

    name: str
    values: Array  # floats with NaN for what is missing, or codes into `levels`
    levels: tuple[Any, ...] | None = None
    is_date: bool = False  # in days since 1970

    def take(self, rows: Array) -> "Column":
        """Some rows. Levels that none of them has are dropped."""
        if self.levels is None:
            return replace(self, values=self.values[rows])
        used, codes = np.unique(self.values[rows], return_inverse=True)
        return replace(self, values=codes, levels=tuple(self.levels[code] for code in used))

    @property
    def filled(self) -> Array:
        """The values, with their median for those that are missing."""
        known = np.isfinite(self.values)
        return np.where(known, self.values, np.median(self.values[known]) if known.any() else 0)

    def as_groups(self) -> "Column":
        return self if self.levels is not None else _labelled(self.name, pd.Series(self.values))


@dataclass(frozen=True, eq=False)
class Frame:
    """The usable columns of a table, and why the others are not."""

    rows: int
    columns: list[Column]
    left_out: dict[str, str] = field(default_factory=dict)  # with the reason
    labels: Any = None  # of the rows
    tested: bool = True  # or else its columns only give names

    def take(self, rows: Array) -> "Frame":
        labels = None if self.labels is None else self.labels[rows]
        columns = [column.take(rows) for column in self.columns]
        return replace(self, rows=len(rows), columns=columns, labels=labels)


def _labelled(name: str, series: pd.Series) -> Column:
    codes, levels = pd.factorize(series.astype(object), use_na_sentinel=False)
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
    return Column(name, codes, tuple(whole))


def _typed(series: pd.Series) -> pd.Series:
    """Python objects as numbers, dates or durations, if they are all of one such kind."""
    kinds = set(map(type, series.dropna()))
    if all(issubclass(kind, numbers.Real | Decimal | np.bool_) for kind in kinds):
        return series.map(float, na_action="ignore").astype("Float64")
    if all(issubclass(kind, dt.date | np.datetime64) for kind in kinds):
        return pd.to_datetime(series, utc=True)
    if all(issubclass(kind, dt.timedelta) for kind in kinds):
        return pd.to_timedelta(series)
    return series


def column_of(name: str, series: pd.Series) -> Column:
    """Dates and durations become days, and whatever is no number becomes a label."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _labelled(name, series)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype == object:
        series = _typed(series)
    is_date = pd.api.types.is_datetime64_any_dtype(series)
    if is_date:
        series = pd.to_datetime(series, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    if pd.api.types.is_timedelta64_dtype(series):
        series = series.dt.total_seconds() / SECONDS_A_DAY
    if not pd.api.types.is_numeric_dtype(series) or pd.api.types.is_complex_dtype(series):
        return _labelled(name, series)
    values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return Column(name, np.where(np.isinf(values), np.nan, values), is_date=is_date)


def _as_series(name: Any, values: Any) -> pd.Series:
    """One entry of a mapping of columns."""
    if isinstance(values, str) or not np.iterable(values):
        raise ValueError(f"covariates has one value for {name!r}. Give it a row for each.")
    if isinstance(values, pd.Series | pd.Index | pd.Categorical):
        return pd.Series(values)
    if np.ma.isMaskedArray(values):
        values = values.tolist()
    if getattr(values, "ndim", 1) > 1 and np.shape(values)[1:] == (1,):
        values = np.ravel(values)
    is_flat_array = hasattr(values, "dtype") and getattr(values, "ndim", 1) == 1
    return pd.Series(np.asarray(values) if is_flat_array else list(values))


def _named_series(covariates: Any) -> tuple[list[tuple[str, pd.Series]], pd.Index | None]:
    """Each column with its name, and the index of the rows if the table has one."""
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
    named = [(str(name), _as_series(name, values)) for name, values in covariates.items()]
    if len({len(series) for _, series in named}) > 1:
        shown = ", ".join(f"{len(series)} of {name!r}" for name, series in named)
        raise ValueError(f"covariates has {shown}. Give each column the same rows.")
    return named, None


def _as_labels(column: Column, series: pd.Series) -> Array:
    """An identifier's values. Whole numbers lose their decimal point."""
    if series.dtype.kind in "if":
        return np.array(column.levels, dtype=object)[column.values]
    return series.to_numpy()


def read_frame(covariates: Any) -> Frame:
    named, index = _named_series(covariates)
    if not named:
        raise ValueError("covariates has no column. Pass some, or None.")
    rows = len(named[0][1])
    columns: dict[str, Column] = {}
    left_out: dict[str, str] = {}
    labels = None
    for name, series in named:
        while name in left_out or name in columns:
            name += "_"
        try:
            column = column_of(name, series)
        except TypeError:
            left_out[name] = "not one value a row"
            continue
        if _NAMES_AN_ID.search(name) and not column.is_date:
            column = column.as_groups()
        if len(column.levels or ()) <= max(_MOSTLY_DISTINCT * rows, 2):
            columns[name] = column
            continue
        left_out[name] = "an identifier"
        if labels is None and series.is_unique:
            labels = _as_labels(column, series)
    if index is not None and (labels is None or not pd.api.types.is_integer_dtype(index)):
        labels = index
    return Frame(rows, list(columns.values()), left_out, labels)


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
    response = [column.name for column in frame.columns if column.name in own.response]
    return replace(
        frame,
        columns=[column for column in frame.columns if column.name not in response],
        left_out=frame.left_out | dict.fromkeys(response, "in the response term"),
        tested=covariates is not None,
    )
