"""One coordinate label, of any usual type, to JSON and back."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class _Codec(NamedTuple):
    types: Any
    to_parts: Callable[[Any], list[Any]]  # each part is a label too
    from_parts: Callable[..., Any]


def _moment_parts(value: Any) -> list[Any]:
    """The time, in UTC if it has a zone; and the zone's name, or else its offset in seconds."""
    stamp = pd.Timestamp(value)
    if stamp.tz is None:
        return [str(stamp.asm8), None]
    name = getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)
    return [str(stamp.asm8), name or int(stamp.utcoffset().total_seconds())]


def _moment(time: str, zone: str | int | None) -> pd.Timestamp:
    stamp = pd.Timestamp(np.datetime64(time))
    if zone is None:
        return stamp
    target = zone if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
    return stamp.tz_localize("UTC").tz_convert(target)


def _duration_parts(value: Any) -> list[Any]:
    span = pd.Timedelta(value)
    return [int(span.asm8.astype(int)), span.unit]


# Files hold these tags. The first match counts, so a subclass comes before its base.
_CODECS = {
    "missing time": _Codec(type(pd.NaT), lambda v: [], lambda: pd.NaT),
    "missing": _Codec(type(pd.NA), lambda v: [], lambda: pd.NA),
    "moment": _Codec(dt.datetime | np.datetime64, _moment_parts, _moment),
    "date": _Codec(dt.date, lambda v: [v.isoformat()], dt.date.fromisoformat),
    "time": _Codec(dt.time, lambda v: [v.isoformat()], dt.time.fromisoformat),
    "duration": _Codec(
        dt.timedelta | np.timedelta64,
        _duration_parts,
        lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    ),
    "period": _Codec(
        pd.Period,
        lambda v: [int(v.ordinal), v.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": _Codec(pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "tuple": _Codec(tuple, list, lambda *parts: parts),
    "bytes": _Codec(bytes, lambda v: [v.hex()], bytes.fromhex),
    "decimal": _Codec(Decimal, lambda v: [str(v)], Decimal),
    "fraction": _Codec(Fraction, lambda v: [str(v)], Fraction),
    "complex": _Codec(complex, lambda v: [v.real, v.imag], complex),
}


def encoded(label: Any) -> Any:
    """A JSON scalar, or a list of a tag and its parts. An unknown type becomes its text."""
    for tag, codec in _CODECS.items():
        if isinstance(label, codec.types):
            return [tag, *map(encoded, codec.to_parts(label))]
    if isinstance(label, np.generic):
        label = label.item()
    return label if isinstance(label, str | int | float | None) else str(label)


def decoded(stored: Any) -> Any:
    if not isinstance(stored, list):
        return stored
    tag, *parts = stored
    return _CODECS[tag].from_parts(*map(decoded, parts))
