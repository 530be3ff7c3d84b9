"""How a formula names the user's columns. Some must first be copied or computed."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

# A formula cannot quote a backquote, and Bambi, PyMC or xarray split names at the others.
_UNSAFE = re.compile(r"[`|/\\~:\x00-\x1f]|^$")
# Bambi's own variables, with which a term may not share a name.
_TAKEN = ("Intercept", "mu", "sigma", "nu", "alpha", "kappa", "lam", "psi", "p", "chain", "draw")


class Made(NamedTuple):
    """A new column, with the code that computes it from `data`.

    Its name follows from its sources, so that the code for a later model can make it again.
    """

    name: str
    code: str


def _plain(name: object) -> str:
    words = re.sub(r"\W+", "_", str(name), flags=re.ASCII).strip("_")
    return words if words[:1].isalpha() else f"column{words}"


def _unique(name: object, data: pd.DataFrame) -> str:
    """A plain name that no other column shares."""
    alike = [other for other in data.columns if _plain(other) == _plain(name)]
    alike = [other for other in alike if not str(other).endswith("_")] or [name]
    place = alike.index(name) if name in alike else 0
    return f"{_plain(name)}{place or ''}"


def usable(name: str, data: pd.DataFrame) -> Made | None:
    """A stand-in for the column, if a formula cannot take its name or its values."""
    label = next((label for label in data.columns if str(label) == name), name)
    values = f"data[{label!r}]"
    dtype = data.dtypes[label] if label in data else np.dtype(float)
    day = 'np.timedelta64(1, "D")'
    if isinstance(dtype, pd.PeriodDtype):
        values += ".dt.to_timestamp()"
    if isinstance(dtype, pd.PeriodDtype) or dtype.kind in "Mm":
        return Made(f"{_unique(label, data)}_in_days_", f"({values} - {values}.min()) / {day}")
    if _UNSAFE.search(name) or name in _TAKEN or not isinstance(label, str):
        return Made(f"{_unique(label, data)}_", values)
    return None


def group_mean(column: str, groups: str, data: pd.DataFrame) -> Made:
    name = f"{_unique(column, data)}_by_{_unique(groups, data)}_"
    return Made(name, f'data.groupby({groups!r}, observed=True)[{column!r}].transform("mean")')


def made_earlier(names: Collection[str], data: pd.DataFrame) -> Iterator[Made]:
    """Those of these columns that the code of an earlier finding made."""
    wanted = {name for name in names if name.endswith("_")}
    if not wanted:
        return
    sources = [str(label) for label in data.columns if label not in wanted]
    candidates = [usable(name, data) for name in sources]
    if any("_by_" in name for name in wanted):
        candidates += [group_mean(column, by, data) for column in names for by in names]
    yield from (made for made in candidates if made is not None and made.name in wanted)
