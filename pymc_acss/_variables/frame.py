"""A user's table of covariates, as columns of numbers or of labels."""

import datetime as dt
import numbers
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_acss._base import Array

SECONDS_A_DAY = 86400
_MOSTLY_DISTINCT = 0.8  # labels with more levels than this for each row name rows, not groups
_NAMES_AN_ID = re.compile(r"(?i:(^|[\W_])(id|key|rownames?|row)$|^unnamed|^id[\W_])|[a-z]I[dD]$")
_NAMES_AN_INDEX = re.compile(r"(^|[\W_])(index|idx)$", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].*)?)?")
_YEARS = (1500, 2200)  # whole numbers in this range are taken for years


@dataclass(frozen=True, eq=False)
class Column:
    """One covariate, with a value for each row."""

    name: str
    values: Array  # floats with NaN for what is missing, or codes into `levels`
    levels: tuple[Any, ...] | None = None
    is_date: bool = False  # in days since 1970

    def take(self, rows: Array) -> "Column":
        """Some rows. Levels that none of them has are dropped. Row -1 stands for a missing one."""
        values = self.values[rows]
        is_missing = rows < 0
        if self.levels is None:
            return replace(
                self, values=np.where(is_missing, np.nan, values) if is_missing.any() else values
            )
        levels = (*self.levels, np.nan)
        used, codes = np.unique(np.where(is_missing, len(self.levels), values), return_inverse=True)
        return replace(self, values=codes, levels=tuple(levels[code] for code in used))

    @property
    def filled(self) -> Array:
        """The values, with their median for those that are missing."""
        known = np.isfinite(self.values)
        if known.all():
            return self.values
        return np.where(known, self.values, np.median(self.values[known]) if known.any() else 0)

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds labels, dates or whole numbers, any of which may stand for groups."""
        return self.is_date or bool((np.nan_to_num(self.values) % 1 == 0).all())

    @property
    def is_calendar(self) -> bool:
        """Whether it holds dates or years."""
        if self.is_date or self.levels is not None:
            return self.is_date
        return self.is_whole and _YEARS[0] <= self.filled.min() and self.filled.max() <= _YEARS[1]

    def as_groups(self) -> "Column":
        return self if self.levels is not None else self._groups

    @cached_property
    def _groups(self) -> "Column":
        values = pd.to_datetime(self.values, unit="D") if self.is_date else self.values
        return _labelled(self.name, pd.Series(values))


class Table(NamedTuple):
    """What the user passed, with one name for each column."""

    columns: pd.DataFrame
    has_index: bool  # or else the index is only a count of the rows


@dataclass(frozen=True, eq=False)
class Frame:
    """The usable columns of a table, and why the others are not.

    Attributes
    ----------
    placing
        Further columns, which may order or place the rows but are not tested.
    index
        The index by which the rows are still to be aligned, if there is one.
    tested
        Whether the user passed it. A library's own columns only give names.
    """

    rows: int
    columns: list[Column]
    left_out: dict[str, str] = field(default_factory=dict)  # with the reason
    labels: Any = None  # of the rows
    placing: list[Column] = field(default_factory=list)
    index: pd.Index | None = None
    tested: bool = True

    def take(self, rows: Array) -> "Frame":
        return replace(
            self,
            rows=len(rows),
            columns=[column.take(rows) for column in self.columns],
            labels=None if self.labels is None else self.labels[rows],
            placing=[column.take(rows) for column in self.placing],
            index=None,
        )


def _labelled(name: str, series: pd.Series) -> Column:
    codes, levels = pd.factorize(series, use_na_sentinel=False)
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
    return Column(name, codes, tuple(whole))


def _is_iso_dates(series: pd.Series) -> bool:
    known = series.dropna()
    return all(isinstance(text, str) and _ISO_DATE.fullmatch(text) for text in known)


def _typed(series: pd.Series) -> pd.Series:
    """Python objects as numbers, dates or durations, if they are all of one such kind."""
    kinds = set(map(type, series.dropna()))
    if all(issubclass(kind, numbers.Real | Decimal | np.bool_) for kind in kinds):
        return series.map(float, na_action="ignore").astype("Float64")
    if all(issubclass(kind, dt.date | np.datetime64) for kind in kinds):
        return pd.to_datetime(series, utc=True)
    if all(issubclass(kind, dt.timedelta) for kind in kinds):
        return pd.to_timedelta(series)
    if all(issubclass(kind, pd.Period) for kind in kinds):
        return pd.to_datetime(series.map(pd.Period.to_timestamp, na_action="ignore"))
    if _is_iso_dates(series):
        dates = pd.to_datetime(series, utc=True, format="ISO8601", errors="coerce")
        return dates if dates.count() == series.count() else series
    return series


def column_of(name: str, series: pd.Series) -> Column:
    """Dates and durations become days, and whatever is no number becomes a label."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        if not column_of(name, series.cat.categories.to_series()).is_date:
            return _labelled(name, series.astype(object))
        series = series.astype(object)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype == object or pd.api.types.is_string_dtype(series):
        series = _typed(series.astype(object))
    is_date = pd.api.types.is_datetime64_any_dtype(series)
    if is_date:
        series = pd.to_datetime(series, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    if pd.api.types.is_timedelta64_dtype(series):
        series = series.dt.total_seconds() / SECONDS_A_DAY
    if not pd.api.types.is_numeric_dtype(series) or pd.api.types.is_complex_dtype(series):
        return _labelled(name, series.astype(object))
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


def _in_order_of(index: pd.Index, series: pd.Series) -> pd.Series:
    """By its labels if it has just those of the index, and else as it stands."""
    has_the_labels = index.is_unique and series.index.is_unique and index.isin(series.index).all()
    return series.loc[index] if has_the_labels else series


def _from_mapping(covariates: Mapping[Any, Any]) -> Table:
    """As in pandas, the first Series lends its index to any plain arrays."""
    named = {name: _as_series(name, values) for name, values in covariates.items()}
    if len({len(series) for series in named.values()}) > 1:
        shown = ", ".join(f"{len(series)} of {str(name)!r}" for name, series in named.items())
        raise ValueError(f"covariates has {shown}. Give each column the same rows.")
    indexed = [name for name, values in covariates.items() if isinstance(values, pd.Series)]
    index = named[indexed[0]].index if indexed else None
    for name in indexed:
        named[name] = _in_order_of(index, named[name])
    columns = pd.DataFrame({name: series.reset_index(drop=True) for name, series in named.items()})
    return Table(columns.set_axis(index) if indexed else columns, has_index=bool(indexed))


def read_table(covariates: Any) -> Table:
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame(covariates.name or "covariate")
    if isinstance(covariates, pd.DataFrame):
        table = Table(covariates, has_index=True)
    elif isinstance(covariates, Mapping):
        table = _from_mapping(covariates)
    elif hasattr(covariates, "get_columns"):  # polars
        table = _from_mapping({one.name: one.to_numpy() for one in covariates.get_columns()})
    else:
        raise TypeError(
            "covariates must be a pandas or polars data frame, or a mapping from names to "
            f"columns, not {type(covariates).__name__}."
        )
    names: list[str] = []
    for name in map(str, table.columns.columns):
        while name in names:
            name += "_"
        names.append(name)
    return table._replace(columns=table.columns.set_axis(names, axis=1))


def _as_labels(column: Column, series: pd.Series) -> Array:
    """An identifier's values. Whole numbers lose their decimal point."""
    if series.dtype.kind in "if":
        return np.array(column.levels, dtype=object)[column.values]
    return series.to_numpy()


def _has_many_levels(column: Column) -> bool:
    return len(column.levels or ()) > max(_MOSTLY_DISTINCT * len(column.values), 2)


def _by_its_name(column: Column) -> Column:
    """Whole numbers that are named as codes are labels. An index that counts the rows is not."""
    if column.is_date or not column.is_whole:
        return column
    if _NAMES_AN_ID.search(column.name):
        return column.as_groups()
    if _NAMES_AN_INDEX.search(column.name) and not _has_many_levels(column.as_groups()):
        return column.as_groups()
    return column


def read_frame(table: Table, response: Collection[str] = ()) -> Frame:
    """`response` names the columns that a library made the response from."""
    columns = []
    left_out = {}
    labels = None
    for name, series in table.columns.items():
        try:
            column = _by_its_name(column_of(name, series))
        except TypeError:
            left_out[name] = "not one value a row"
            continue
        if name in response:
            left_out[name] = "in the response term"
        elif _has_many_levels(column):
            left_out[name] = "an identifier"
            if labels is None and series.is_unique:
                labels = _as_labels(column, series)
        else:
            columns.append(column)
    index = table.columns.index if table.has_index else None
    if index is not None and (labels is None or not pd.api.types.is_integer_dtype(index)):
        labels = index
    return Frame(len(table.columns), columns, left_out, labels, index=index)
