"""What a check is told of the rows besides the model: their columns, their time and their place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._adapters.adapter import Adapter, LibraryFrame
from pymc_acss._base import Array, quoted
from pymc_acss._variables.frame import Column, Frame, Table, column_of, read_frame, read_table
from pymc_acss._variables.joining import joined


@dataclass(frozen=True, eq=False)
class Context:
    """`time` and `space` name columns of the frame, or dims of the model.

    `spreads_rounding` is for the default statistics. A user's own see the data as they are.
    """

    frame: Frame | None = None
    time: str | None = None
    space: tuple[str, ...] = ()
    spreads_rounding: bool = False
    unit: Array | float = 1.0  # as in `LibraryFrame`


def read_context(
    adapter: Adapter, is_default: bool, covariates: Any = None, time: Any = None, space: Any = None
) -> Context:
    """The user's frame, joined with the one that the model's library holds.

    `is_default` says whether the check chooses its own statistics.
    """
    table = None if covariates is None else read_table(covariates)
    if table is not None and table.columns.columns.empty and not _index_levels(table):
        raise ValueError("covariates has no column. Pass some, or None.")
    library = adapter.frame
    is_joined = False
    if library is not None:
        table, is_joined = joined(_with_named(library, time, space), table)

    named = {} if table is None else _index_levels(table) | dict(table.columns.items())
    dims = [str(dim) for dim in adapter.model.coords]
    time = _read_time(time, named, dims)
    space = _read_space(space, named, dims)
    if table is None:
        return Context(None, time, space, is_default)

    placing = [_numbers("space", name, named[name]) for name in space if name in named]
    if time in named:
        placing.append(_times(time, named[time]))
    placing += [column_of(name, level) for name, level in _index_levels(table).items()]
    frame = read_frame(table, () if library is None else library.response)
    index = None if is_joined else frame.index
    frame = replace(frame, placing=placing, index=index, tested=covariates is not None)
    return Context(frame, time, space, is_default, 1.0 if library is None else library.unit)


def _with_named(library: LibraryFrame, time: Any, space: Any) -> LibraryFrame:
    """With those of its unused columns that the user names."""
    if library.unused is None:
        return library
    asked = [time, *space] if isinstance(space, list | tuple) else [time]
    names = [name for name in asked if isinstance(name, str) and name in library.unused]
    return replace(library, columns=library.columns.assign(**{n: library.unused[n] for n in names}))


def _index_levels(table: Table) -> dict[str, pd.Series]:
    """The levels of the index that have a name, or hold dates."""
    index = table.columns.index
    found = {}
    for place, name in enumerate(index.names):
        level = index.get_level_values(place)
        if name is None and isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
            name = "date"
        if name is not None and str(name) not in table.columns:
            found[str(name)] = level.to_series()
    return found


def _check_name(argument: str, name: Any, named: dict[str, pd.Series], dims: list[str]) -> str:
    if not isinstance(name, str | int):
        raise TypeError(
            f"{argument} takes names, not {type(name).__name__}. Pass the values as columns of "
            "covariates, and give their names."
        )
    if str(name) in named or str(name) in dims:
        return str(name)
    columns = f"The columns are {quoted(named)}." if named else "Pass it in covariates."
    also = f" The model's dims are {quoted(dims)}." if dims else ""
    raise ValueError(f"{argument} names {name!r}, which is no column or dim. {columns}{also}")


def _read_time(time: Any, named: dict[str, pd.Series], dims: list[str]) -> str | None:
    return None if time is None else _check_name("time", time, named, dims)


def _read_space(space: Any, named: dict[str, pd.Series], dims: list[str]) -> tuple[str, ...]:
    if space is None:
        return ()
    is_pair = isinstance(space, list | tuple | pd.Index | np.ndarray) and len(space) == 2
    names = tuple(_check_name("space", name, named, dims) for name in space) if is_pair else ()
    if len(set(names)) != 2:
        raise ValueError('space takes the names of two columns, as in space=("x", "y").')
    return names


def _numbers(argument: str, name: str, series: pd.Series) -> Column:
    """Even if they are held as categories."""
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    column = column_of(name, series.astype(object) if is_categorical else series)
    if column.levels is not None:
        remedy = "Convert it to numbers."
        if argument == "time":
            remedy = (
                "Convert it to numbers, to dates with pd.to_datetime, or to ordered categories."
            )
        raise ValueError(f"{argument} names {name!r}, which holds labels with no order. {remedy}")
    if np.isnan(column.values).all():
        raise ValueError(f"{argument} names {name!r}, which has no values. Name another column.")
    return column


def _times(name: str, series: pd.Series) -> Column:
    is_ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered
    if is_ordered and column_of(name, series.cat.categories.to_series()).levels is not None:
        series = series.cat.codes.where(series.notna())
    return _numbers("time", name, series)
