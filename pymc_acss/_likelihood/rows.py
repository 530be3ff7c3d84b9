"""Which values of a data set are independent given θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.structure import halves

_BATCH_ROWS = 2**21  # in all the mixed data sets of one call; it bounds the memory
# Two small data sets can agree by chance and hide a dependence, so they get more trials.
_TRIAL_VALUES = 20_000
_MOST_TRIALS = 12
_ROUNDING = 1e-11  # a row's logp may change by this much, and still count as the same


@dataclass(frozen=True)
class Rows:
    """Blocks of values that are independent. Where none are, all the data form one row."""

    count: int
    of_value: Array  # the row of each entry of x
    spans: list[slice] | None  # the rows of each variable's terms; None if they are not apart

    @cached_property
    def width(self) -> int:
        """The number of values in the longest row."""
        return int(np.bincount(self.of_value).max())

    @cached_property
    def entries(self) -> Array:
        """The entries of x in each row, of shape (count, width). A short row repeats its last."""
        widths = np.bincount(self.of_value)
        starts = np.cumsum(widths) - widths
        offsets = np.minimum(np.arange(self.width), widths[:, None] - 1)
        order = np.argsort(self.of_value, kind="stable")
        return order[starts[:, None] + offsets]

    def total(self, terms: list[Array]) -> Array:
        """Each row's log density, of shape (sets, count), from the terms of each variable."""
        if self.spans is None:
            return np.sum([values.sum(axis=1, keepdims=True) for values in terms], axis=0)
        total = np.zeros((len(terms[0]), self.count))
        for span, values in zip(self.spans, terms, strict=True):
            total[:, span] += values
        return total


def one_row(likelihood: Likelihood) -> Rows:
    return Rows(1, np.zeros(likelihood.size, dtype=int), None)


def rows_in_graph(likelihood: Likelihood) -> Rows:
    """A row for each term of the logp. Variables that feed one another share their rows."""
    if not likelihood.has_logp:
        return one_row(likelihood)
    groups = _linked_groups(likelihood.variables)
    spans: dict[int, slice] = {}
    of_value = []
    count = 0
    for variable, terms, group in zip(likelihood.variables, likelihood.counts, groups, strict=True):
        if group not in spans:
            spans[group] = slice(count, count + terms)
            count += terms
        rows = np.arange(spans[group].start, spans[group].stop)
        width, left_over = divmod(variable.span.stop - variable.span.start, terms)
        if left_over or terms != len(rows):
            return one_row(likelihood)
        of_value.append(np.repeat(rows, width))
    return Rows(count, np.concatenate(of_value), [spans[group] for group in groups])


def _linked_groups(variables: list[Observed]) -> list[int]:
    """A label for each variable, which it shares with its parents, children and co-outputs."""
    groups = np.arange(len(variables))
    for i, child in enumerate(variables):
        upstream = set(ancestors([child.rv]))
        for j, parent in enumerate(variables):
            if parent.rv in upstream or parent.rv.owner is child.rv.owner:
                groups[groups == groups[i]] = groups[j]
    return groups.tolist()


def confirmed(likelihood: Likelihood, rows: Rows, theta: Array, pool: Array, rng: Rng) -> Rows:
    """`rows`, if replacing some leaves the log density of the rest as it was; or else one row."""
    if rows.count == 1:
        return rows
    subsets = halves(rows.count).reshape(-1, rows.count)
    batches = np.array_split(subsets, min(len(subsets), 1 + subsets.size // _BATCH_ROWS))
    trials = int(np.clip(_TRIAL_VALUES // likelihood.size, 1, _MOST_TRIALS))
    for _ in range(trials):
        first, second = pool[rng.choice(len(pool), 2, replace=False)]
        before = rows.total(likelihood.terms(theta[None], first[None]))
        for replaced in batches:
            mixed = np.where(replaced[:, rows.of_value], second, first)
            after = rows.total(likelihood.terms(theta[None], mixed))
            unchanged = np.isclose(before, after, _ROUNDING, _ROUNDING, equal_nan=True)
            if not (replaced | unchanged).all():
                return one_row(likelihood)
    return rows
