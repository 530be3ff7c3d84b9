"""Users' names and coordinate labels: as ArviZ's groups hold them, and as a netCDF file can."""

import datetime as dt
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_acss._report.label_codecs import decoded, encoded

Groups = dict[str, xr.Dataset]

# A letter or a digit; then no slash, control character or surrogate; and no space at the end.
_STORABLE_NAME = re.compile(r"[^\W_][^/\x00-\x1f\ud800-\udfff]*(?<!\s)")
# The whole years that a count of nanoseconds in 64 bits can reach.
_NANOSECOND_YEARS = range(1678, 2262)


def unused(name: str, taken: Collection[Any]) -> str:
    """The name, with as many underscores after it as make it new."""
    while name in taken:
        name += "_"
    return name


def as_index(values: Sequence[Any]) -> Any:
    """Labels as an array of their own type if they share one, and else as they are."""
    values = list(values)

    def all_are(types: Any) -> bool:
        return all(isinstance(value, types) for value in values)

    if all_are(np.datetime64 | dt.datetime | type(pd.NaT)):
        return _as_dates(values)
    if all_are(np.timedelta64 | dt.timedelta):
        return pd.TimedeltaIndex(values)
    if all_are(str | int | float | np.number | np.bool_):
        return _as_array(values)
    return _as_objects(values)


def _as_dates(values: list[Any]) -> Any:
    zones = {str(getattr(value, "tzinfo", None)) for value in values if value is not pd.NaT}
    if len(zones) != 1:
        return _as_objects(values)
    dates = pd.DatetimeIndex([pd.Timestamp(value) for value in values])
    if dates.dropna().year.isin(_NANOSECOND_YEARS).all():
        return dates.as_unit("ns")
    return dates


def _as_array(values: list[Any]) -> Any:
    """NumPy's array, unless it changes a label, as it does to a number among texts."""
    array = np.array(values)
    pairs = zip(array.tolist(), values, strict=True)
    unchanged = all(new == old or pd.isna(new) for new, old in pairs)
    return array if unchanged and array.dtype.kind in "biufU" else _as_objects(values)


def _as_objects(values: list[Any]) -> Any:
    return pd.Index(np.fromiter(values, object, len(values)), dtype=object, tupleize_cols=False)


def _renamed(group: xr.Dataset, names: dict[Any, str]) -> xr.Dataset:
    present = {*group.variables, *group.dims}
    return group.rename({old: new for old, new in names.items() if old in present})


def without_slashes(groups: Groups) -> Groups:
    """For a tree, which reads a slash in a name as a path."""
    taken = {str(name) for group in groups.values() for name in group.variables}
    names = {}
    for name in sorted(name for name in taken if "/" in name):
        names[name] = unused(name.replace("/", "_"), taken)
        taken.add(names[name])
    return {key: _renamed(group, names) for key, group in groups.items()}


def for_file(groups: Groups) -> tuple[Groups, dict[str, Any]]:
    """Groups that netCDF can hold, and the JSON with which `from_file` undoes the changes."""
    names = _storable_names(groups)
    stored = {}
    labels = {}
    for key, group in groups.items():
        for name, coordinate in list(group.coords.items()):
            if _is_storable(coordinate):
                continue
            values = list(coordinate.variable.to_index())
            labels[name] = [encoded(value) for value in values]
            shown = [_printable(value) for value in values]
            group = group.drop_vars([name]).assign_coords({name: (coordinate.dims, shown)})
        stored[key] = _renamed(group, names)
    return stored, {"names": {new: old for old, new in names.items()}, "labels": labels}


def from_file(groups: Groups, changes: dict[str, Any]) -> Groups:
    """The groups with the user's own names and labels again."""
    labels = {
        name: as_index([decoded(value) for value in values])
        for name, values in changes["labels"].items()
    }
    restored = {}
    for key, group in groups.items():
        group = _renamed(group, changes["names"])
        own = {name: (group[name].dims, labels[name]) for name in labels if name in group.coords}
        restored[key] = group.assign_coords(own)
    return restored


def _storable_names(groups: Groups) -> dict[Any, str]:
    """A stand-in for each name that netCDF cannot hold."""
    names = {name for group in groups.values() for name in (*group.variables, *group.dims)}
    stand_ins: dict[Any, str] = {}
    for name in sorted(names, key=str):
        if not _STORABLE_NAME.fullmatch(str(name)):
            plain = "x_" + re.sub(r"[^0-9A-Za-z]", "_", str(name))
            stand_ins[name] = unused(plain, [*names, *stand_ins.values()])
    return stand_ins


def _is_storable(coordinate: xr.DataArray) -> bool:
    """Whether netCDF gives these labels back as they are."""
    values = coordinate.values
    if values.dtype.kind in "UO":
        return all(isinstance(value, str) and value.isprintable() for value in values.tolist())
    are_dates_without_zone = isinstance(coordinate.dtype, np.dtype) and values.dtype.kind == "M"
    if are_dates_without_zone:
        return values.dtype == "datetime64[ns]" and not np.isnat(values).any()
    return values.dtype.kind in "iuf"


def _printable(label: Any) -> str:
    return str(label) if str(label).isprintable() else ascii(label)
