"""The user's table, put in the order of the one from which a library built its model."""

import numpy as np
import pandas as pd
import scipy

from pymc_acss._adapters.adapter import LibraryFrame
from pymc_acss._base import Array
from pymc_acss._variables.frame import Column, Table, column_of, read_table

_SAME_RANKS = 0.9999  # a correlation: the ranks of a column and of a transform of it
_ROUNDING = 1e-6  # the relative precision of a column that went through float32 or a text file

IN_ANOTHER_ORDER = (
    "The rows of covariates are not in the order of the model's data: {names} does not match, "
    "by position or by the index. Pass the frame as it was when the model was built."
)


def is_count_of_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def is_shuffled(first: Array, second: Array) -> bool:
    """Whether two arrays hold the same numbers in different orders."""
    return not is_equal(first, second) and is_equal(np.sort(first), np.sort(second))


def is_equal(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, _ROUNDING, 0, equal_nan=True))


def joined(library: LibraryFrame, table: Table | None) -> tuple[Table, bool]:
    """A table with the rows that the model kept, and whether it could be matched with those.

    If not, it is the user's table as it stands, and may still have a row for each value.
    """
    whole = read_table(library.columns).columns
    kept = np.arange(len(whole)) if library.kept_rows is None else library.kept_rows
    own = whole.iloc[kept]
    if table is None:
        return Table(own, has_index=True), True
    rows = _matching_rows(table, own, _pairings(table, whole.index, kept))
    if rows is None:
        return table, False
    given = table.columns.iloc[rows]
    further = own[[name for name in own.columns if name not in given.columns]]
    keeps_its_index = table.has_index and not is_count_of_rows(table.columns.index)
    index = given.index if keeps_its_index else own.index
    return Table(pd.concat([given.set_axis(index), further.set_axis(index)], axis=1), True), True


def _pairings(table: Table, index: pd.Index, kept: Array) -> list[Array]:
    """The table's rows for those that the model kept: by the index, and then by position."""
    given = table.columns.index
    found = []
    # Two counts of different numbers of rows have nothing to do with each other.
    are_counts = is_count_of_rows(given) and is_count_of_rows(index)
    if table.has_index and given.is_unique and given.nlevels == index.nlevels and not are_counts:
        rows = given.get_indexer(index[kept])
        if (rows >= 0).all():
            found.append(rows)
    if len(given) == len(index):
        found.append(kept)
    elif len(given) == len(kept):
        found.append(np.arange(len(kept)))
    return found


def _matching_rows(table: Table, own: pd.DataFrame, pairings: list[Array]) -> Array | None:
    """The pairing under which most of the columns that both tables have agree."""
    if not pairings:
        return None
    names = [name for name in own.columns if name in table.columns]
    pairs = [(column_of(n, table.columns[n]), column_of(n, own[n])) for n in names]
    pairs = [(given, ours) for given, ours in pairs if np.ptp(ours.filled)]

    def at_odds(rows: Array) -> list[tuple[Column, Column]]:
        taken = [(given.take(rows), ours) for given, ours in pairs]
        return [pair for pair in taken if not _agree(*pair)]

    rows = min(pairings, key=lambda rows: len(at_odds(rows)))
    odd = at_odds(rows)
    misplaced = [given.name for given, ours in odd if _has_the_same_values(given, ours)]
    if not misplaced and len(table.columns) > len(own) and len(odd) == len(pairs):
        misplaced = [given.name for given, _ in odd]
    if misplaced:
        raise ValueError(IN_ANOTHER_ORDER.format(names=repr(misplaced[0])))
    return rows


def _texts(column: Column) -> Array:
    groups = column.as_groups()
    return np.array([str(level) for level in groups.levels or ()])[groups.values]


def _agree(first: Column, second: Column) -> bool:
    """Whether they are one column, perhaps in other units or with other labels."""
    if first.levels is None and second.levels is None:
        return _has_the_same_ranks(first.values, second.values)
    if _has_the_same_values(first, second):
        return np.array_equal(_texts(first), _texts(second))
    codes = [pd.factorize(column.as_groups().values)[0] for column in (first, second)]
    return np.array_equal(*codes)


def _has_the_same_ranks(first: Array, second: Array) -> bool:
    if is_shuffled(first, second):
        return False  # however few rows have moved
    known = np.isfinite(first) & np.isfinite(second)
    ranks = [scipy.stats.rankdata(values[known]) for values in (first, second)]
    varies = all(len(one) and np.ptp(one) for one in ranks)
    return varies and abs(np.corrcoef(ranks)[0, 1]) > _SAME_RANKS


def _has_the_same_values(first: Column, second: Column) -> bool:
    if first.levels is None and second.levels is None:
        return is_equal(np.sort(first.values), np.sort(second.values))
    return np.array_equal(np.sort(_texts(first)), np.sort(_texts(second)))
