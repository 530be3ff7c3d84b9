"""Columns that were made from the response. As covariates, they would reject any model."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._design.frame import Column

_MOST_ROWS, _MOST_TURNS = 1000, 6
_SURE = 18.0  # minus the log of the chance that an unrelated column shows such a pattern


def _arrangements(values: Array) -> float:
    """The log of the number of distinct orders of these values."""
    counts = np.unique(values, return_counts=True)[1]
    return float(scipy.special.gammaln(len(values) + 1) - scipy.special.gammaln(counts + 1).sum())


def is_function(values: Array, of: Array, turns: int = 0, sure: float = _SURE) -> bool:
    """Whether the values follow from the others, with few turns, and surely not by chance."""
    known = ~np.isnan(of) & ~np.isnan(values)
    if known.sum() < 3:
        return False
    order = np.argsort(of[known], kind="stable")
    of, values = of[known][order], values[known][order]
    steps = np.diff(values)
    moves = np.abs(steps) > 1e-6 * np.minimum(np.abs(values[1:]), np.ptp(values))
    tied = (of[1:] == of[:-1]) | (np.abs(np.diff(of)) < 1e-12 * np.abs(of[1:]))
    if not moves.any() or (moves & tied).any():
        return False
    made = np.count_nonzero(np.diff(np.sign(steps[moves])))
    # With few levels, any values that are constant within them are a function.
    few = 4 * (np.count_nonzero(~tied) + 1) < len(of) and turns > 0
    chance = min(_arrangements(values), _arrangements(of)) - 1.5 * made * np.log(len(of)) * (
        not few
    )
    return bool((few or made <= turns) and chance > sure)


def _is_group_mean(values: Array, y: Array) -> bool:
    levels, codes = np.unique(values, return_inverse=True)
    known = ~np.isnan(y)
    sums, counts = (np.bincount(codes[known], w, len(levels)) for w in (y[known], None))
    return any(np.allclose(levels, made, 1e-6, 0) for made in (sums, sums / counts))


def _combined(y: Array, other: Array) -> Iterator[Array]:
    yield from (y - other, y + other, y * other, y / other, (y + 1) / other, (y + 0.5) / other)
    yield from (y / other**2, y / np.sqrt(other), y / (y + other))


def _in_an_identity(y: Array, table: Array) -> Array:
    """Which columns take part, if y is exactly a linear function of them."""
    known = np.isfinite(y) & np.isfinite(table).all(axis=1)
    if known.sum() > table.shape[1] + 5 and np.ptp(y[known]):
        centred, wanted = table[known] - table[known].mean(axis=0), y[known] - y[known].mean()
        unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        weights = np.linalg.lstsq(unit, wanted := wanted / np.linalg.norm(wanted))[0]
        if np.linalg.norm(wanted - unit @ weights) < 1e-5:
            return np.abs(weights) > 1e-3
    return np.zeros(table.shape[1], dtype=bool)


def derived_columns(
    columns: list[Column], y: Array, bounds: list[Array], known: list[Array]
) -> dict[str, str]:
    """The reason for each that owes its values to `y`. `known` are the model's own columns."""
    found, rows = {}, np.sort(np.random.default_rng(0).permutation(len(y))[:_MOST_ROWS])
    flags = [np.where(np.isnan(y), np.nan, y == bound) for bound in bounds]
    for column in columns:
        values = column.values.astype(float)
        if np.allclose(values, y, 1e-6, 0, equal_nan=True):
            found[column.name] = "the response"
        elif any(is_function(values, flag, sure=0) for flag in flags):
            found[column.name] = "the event flag"
        elif any(
            np.ptp(b[ok]) and np.allclose(values[ok], b[ok])
            for b in bounds
            if (ok := np.isfinite(b)).any()
        ):
            found[column.name] = "a censoring bound"
        elif (
            is_function(values, y, sure=4)
            or is_function(values, y, _MOST_TURNS)
            or _is_group_mean(values, y)
            or any(is_function(values[lag:], y[:-lag]) for lag in (1, 2, 3))
            or is_function(values[:-1], y[1:])
            or is_function(np.diff(values), y[1:])
            or is_function(values[1:], np.diff(y))
            or is_function(np.isnan(values) * 1.0, y, sure=8)
        ):
            found[column.name] = "a function of the response"
    rest = [c for c in columns if c.name not in found]
    numeric = [c for c in rest if c.levels is None]
    others = [c.values[rows] for c in numeric] + [values[rows] * 1.0 for values in known]
    table = np.column_stack([np.zeros((len(rows), 0)), *(c.filled[rows] for c in rest)])
    for other in others[:200]:
        for made in _combined(y[rows], other):
            # A quick sieve first: in the order of a function's argument, few steps go each way.
            steps = np.diff(table[np.argsort(made)[: np.count_nonzero(~np.isnan(made))]], axis=0)
            few = np.minimum((steps > 0).sum(axis=0), (steps < 0).sum(axis=0)) < 0.1 * len(rows)
            for column in (rest[i] for i in np.flatnonzero(few)):
                values = column.values[rows].astype(float)
                covered = not (
                    np.isnan(made) & ~np.isnan(y[rows]) & (values != 0) & ~np.isnan(values)
                ).any()
                if (
                    covered
                    and is_function(values, made)
                    and not is_function(values, other, _MOST_TURNS, 0)
                ):
                    found[column.name] = "a function of the response"
    if numeric:
        table = np.column_stack(others)
        positive = (table >= 0).all(axis=0)
        parts = _in_an_identity(y[rows], table)
        parts[positive] |= _in_an_identity(np.log(y[rows]), np.log(table[:, positive]))
        found |= {
            c.name: "a function of the response"
            for c, part in zip(numeric, parts, strict=False)
            if part
        }
    return found
