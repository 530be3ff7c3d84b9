"""The series along which one variable is searched for dependence."""

import numpy as np

from pymc_acss._design.design import Design
from pymc_acss._design.model_columns import same_groups
from pymc_acss._design.series import Series
from pymc_acss._variables.frame import Column

_MOST_GROUPINGS = 3  # each costs a pass over every copy, and a little power
_VALUES_A_SERIES = 3  # groups with fewer on average have no series to speak of
_MANY_GROUPS = 4  # from here on, centring each group lowers the correlation of one long series


def series_along(design: Design, time: Column | None) -> list[Series]:
    """Along a time, or for None along the rows. Those too short to show anything are left out."""

    def make() -> list[Series]:
        found = _along_rows(design) if time is None else _along_time(design, time)
        return [one for one in found if one.is_usable]

    return design.once((Series, time), make)


def has_series_within(design: Design) -> bool:
    """Whether the rows form more series than the one of them all."""
    has_parts = _row_groups(design) or any(groups is not None for groups in _axes(design))
    return bool(has_parts) and any(one.within for one in series_along(design, None))


def _distinct(design: Design, candidates: list[Column]) -> list[Column]:
    found: list[Column] = []
    for column in candidates:
        is_suitable = 1 < len(column.levels or ()) <= design.size / _VALUES_A_SERIES
        if is_suitable and not any(same_groups(column, known) for known in found):
            found.append(column)
    return found


def _users_groups(design: Design) -> list[Column]:
    """The finest first, as subjects before their sex."""
    columns = [column.as_groups() for column in design.placing if column.is_whole]
    return sorted(columns, key=lambda column: -len(column.levels or ()))


def _axes(design: Design) -> list[Column | None]:
    """For each axis, the groups that run along it. A vector's own law covers its entries."""
    if design.layout is None:
        return []
    axes = range(len(design.layout.shape) if design.row_width == 1 else 1)
    return [design.layout.across(axis) for axis in axes]


def _with_the_whole(design: Design, whole: Series, parts: list[Series]) -> list[Series]:
    """One series of all the values, unless it only strings the groups' own together."""
    fitted = [groups for groups in design.groups if len(groups.levels or ()) >= _MANY_GROUPS]
    is_strung = any(one.is_usable for one in parts) and any(map(whole.stays_in, fitted))
    return parts if is_strung else [whole, *parts]


def _along_time(design: Design, time: Column) -> list[Series]:
    axes = [groups for groups in _axes(design) if groups is not None]
    candidates = _distinct(design, [*design.groups, *axes, *_users_groups(design)])
    parts = [Series(time.values, time, groups) for groups in candidates]
    # The groups that the times belong to are those within which they repeat least.
    parts = sorted((one for one in parts if one.is_usable), key=lambda one: -len(one.cells))
    return _with_the_whole(design, Series(time.values, time), parts[:_MOST_GROUPINGS])


def _takes_turns(groups: Column) -> bool:
    """Whether its levels come in a cycle, as the columns of a matrix do in its long form."""
    count = len(groups.levels or ())
    return bool((groups.values[count:] == groups.values[:-count]).all())


def _row_groups(design: Design) -> list[Column]:
    cyclic = filter(_takes_turns, _users_groups(design))
    return _distinct(design, [*design.groups, *cyclic])[:_MOST_GROUPINGS]


def _along_rows(design: Design) -> list[Series]:
    rows = np.arange(design.size)
    axes = _axes(design)
    if design.layout is not None and all(groups is not None for groups in axes):
        words = design.layout.direction
        return [Series(rows, within=one, words=words(axis)) for axis, one in enumerate(axes)]
    parts = [Series(rows, within=groups) for groups in _row_groups(design)]
    return _with_the_whole(design, Series(rows), parts)
