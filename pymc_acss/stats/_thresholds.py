"""A statistic for ordered categories: whether a covariate moves every threshold alike."""

from collections.abc import Callable, Iterator

import numpy as np
from pytensor.tensor.random.basic import CategoricalRV

from pymc_acss._base import Array
from pymc_acss._design.design import Design
from pymc_acss._design.form import unordered_categories
from pymc_acss._linalg import new_directions, orthonormal, standardised
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.categories import categories_of
from pymc_acss._variables.tensors import shape_of
from pymc_acss.stats._kind import Kind, Probe

_MOST_CATEGORIES = 20  # each takes a pass over the copies
_LEAST_CHANCE = 1e-4  # or one unlikely category would decide the statistic
_FLAT = 1e-9  # an eigenvalue of the information this far below the largest is rounding error


def ordered_categories(design: Design) -> int:
    """How many the variable has. It is 0 for any other law, and for categories with no order."""
    variable = design.variable
    if len(design.variables) > 1 or not variable.is_a(CategoricalRV):
        return 0
    return (
        0
        if unordered_categories(design.fit, variable)
        else shape_of(variable.rv.owner.inputs[-1])[-1]
    )


def _slopes(chances: Array) -> tuple[Array, Array]:
    """The slope in each threshold of the log chance of the category below it, and of that above.

    Categories lie along the first axis.
    """
    cumulative = np.cumsum(chances, axis=0)[:-1]
    densities = cumulative * (1 - cumulative)
    floored = np.maximum(chances, _LEAST_CHANCE)
    return densities / floored[:-1], -densities / floored[1:]


def _information(columns: Array, chances: Array) -> Array:
    """For a coefficient of each column at each threshold. The thresholds run fastest."""
    below, above = _slopes(chances)
    count = len(below)
    information = np.zeros((columns.shape[1], count, columns.shape[1], count))
    for k in range(count):
        weights = chances[k] * below[k] ** 2 + chances[k + 1] * above[k] ** 2
        information[:, k, :, k] = (columns.T * weights) @ columns
        if k + 1 < count:
            weights = chances[k + 1] * above[k] * below[k + 1]
            information[:, k, :, k + 1] = information[:, k + 1, :, k] = (
                columns.T * weights
            ) @ columns
    return information.reshape(columns.shape[1] * count, -1)


def threshold_scores(design: Design) -> Callable[[Batch], Array]:
    """From a batch to the score statistic of each of `design.own`, in a cumulative logit model."""
    count = ordered_categories(design)
    fit = design.fit
    columns = standardised(np.column_stack([column.values for column in design.own]))
    columns = np.column_stack([np.ones(design.size), columns])
    width = columns.shape[1]

    alike = np.repeat(fit.pool[:1, : fit.likelihood.size], count, axis=0)
    alike[:, design.span] = np.arange(count)[:, None]
    chances = np.exp(np.hstack(fit.likelihood.terms(fit.theta[None], alike))[:, design.span])
    sizes, vectors = np.linalg.eigh(_information(columns, chances))
    kept = sizes > _FLAT * sizes.max()
    root = (vectors[:, kept] * np.sqrt(sizes[kept])).T.reshape(-1, width, count - 1)
    whitener = vectors[:, kept] / np.sqrt(sizes[kept])
    # The model fits each threshold, and for each column one coefficient that they share.
    fitted = orthonormal(np.hstack([root[:, 0], root[:, 1:].sum(axis=2)]))
    directions = [whitener @ new_directions(fitted, root[:, place]) for place in range(1, width)]

    def statistics(batch: Batch) -> Array:
        categories = categories_of(batch, design.span, count)
        below, above = _slopes(categories.chances)
        by_row = below * categories.taken[:-1] + above * categories.taken[1:]
        scores = np.moveaxis(by_row @ columns, 0, -1).reshape(len(batch.x), -1)
        return np.column_stack([np.square(scores @ one).sum(axis=1) for one in directions])

    return statistics


class ProportionalOdds(Kind):
    """For ordered categories: the largest score statistic for a slope at each threshold."""

    name = "proportional_odds"
    looks_for = "odds that are not proportional"

    def on_rows(self, design: Design) -> Iterator[Probe]:
        has_a_term_each = sum(design.fit.likelihood.counts) == design.fit.likelihood.size
        if design.own and has_a_term_each and 2 < ordered_categories(design) <= _MOST_CATEGORIES:
            statistics = threshold_scores(design)
            yield Probe(lambda batch: statistics(batch).max(axis=1), takes_batch=True)
