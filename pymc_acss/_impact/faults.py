"""A finding, with what it says of the data's covariance fitted to the model's own scores."""

from functools import cached_property

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Change
from pymc_acss._base import Array, Sparse
from pymc_acss._causes.cause import Lead
from pymc_acss._impact.impact import UnknownError
from pymc_acss._impact.influence import Surface
from pymc_acss._impact.levers import Lever, Levers
from pymc_acss._linalg import TINY
from pymc_acss._residuals.effects import Effects

_ADDS_TERMS = (Change.COLUMN, Change.CURVE, Change.PRODUCT, Change.GROUPS, Change.GROUP_MEAN)
_MOST_CORRELATION = 0.999
_STAGGERS = 4  # ways to cut a series, whose average is all but Bartlett's weights


def moves_the_mean(lead: Lead) -> bool:
    """Whether its remedy may add terms to a predictor, even if its bearing cannot say which."""
    bearing = lead.description.bearing
    is_named = bearing.terms is not None or bearing.shared is not None
    return is_named or bool(bearing.unknown) or lead.description.remedy.change in _ADDS_TERMS


def _along(previous: Array) -> tuple[Array, Array]:
    """For each value of some series: the place of the first of its own, and the steps from that."""
    steps = (previous >= 0).astype(int)
    first = np.where(previous >= 0, previous, np.arange(len(previous)))
    while steps[first].any():
        steps = steps + steps[first]
        first = first[first]
    return first, steps


class Fault:
    """Scores, weights and sensitivities are all along its lever, with an entry for each term.

    The sensitivity of an estimate to a term is how far it would move if that term's value did, by
    as much as one unit of the lever moves its mean.
    """

    def __init__(
        self, lead: Lead, surface: Surface, levers: Levers, effects: list[Effects]
    ) -> None:
        self.bearing = lead.description.bearing
        self.is_of_the_mean = moves_the_mean(lead)
        self._surface = surface
        self._levers = levers
        self._effects = effects
        variables = surface.rows.variables
        own = [i for i, variable in enumerate(variables) if variable.name == lead.variable]
        self._indices = own or list(range(len(variables)))
        self.span = slice(
            variables[self._indices[0]].span.start, variables[self._indices[-1]].span.stop
        )

    @cached_property
    def lever(self) -> Lever:
        if len(self._indices) > 1:
            raise UnknownError("the finding is about several observed variables")
        return self._levers.of(self._indices[0])

    @cached_property
    def labels(self) -> Array | None:
        """A block for every value of every variable."""
        if self.bearing.blocks is None:
            return None
        own = np.unique(self.bearing.blocks, return_inverse=True)[1]
        labels = len(own) + np.arange(len(self._surface.x))
        labels[self.span] = own
        return labels

    @cached_property
    def members(self) -> Sparse:
        assert self.labels is not None
        return self._surface.members(self.labels)

    @cached_property
    def windows(self) -> Sparse:
        """As `members`, but a series is cut in several ways, since where it is cut is arbitrary."""
        if self.bearing.previous is None:
            return self.members
        assert self.labels is not None
        first, steps = _along(self.bearing.previous)
        own = self.labels[self.span]
        firsts_of_blocks = np.unique(np.column_stack([first, own]), axis=0)[:, 0]
        blocks = np.bincount(firsts_of_blocks)[first]
        length = np.bincount(first)[first] / blocks
        parts = []
        for share in np.arange(_STAGGERS) / _STAGGERS:
            stretch = (steps / length + share * (blocks > 1)).astype(int)
            labels = self.labels.copy()
            labels[self.span] = -1 - (first * (stretch.max() + 1) + stretch)
            parts.append(self._surface.members(labels))
        return scipy.sparse.hstack(parts, format="csr") / np.sqrt(_STAGGERS)

    @cached_property
    def nested(self) -> Sparse | None:
        """The model's largest groups that each lie within a block, as schools do in districts."""
        if self.labels is None:
            return None
        found = []
        for effects in self._effects:
            if effects.members is None:
                continue
            values, groups = effects.members.nonzero()
            count = len(np.unique(groups))
            pairs = len(np.unique(self.labels[values] * effects.count + groups))
            if len(np.unique(self.labels[values])) < count == pairs:
                labels = effects.count + np.arange(len(self.labels))
                labels[values] = groups
                found.append(self._surface.members(labels))
        return min(found, key=lambda members: members.shape[1], default=None)

    def _for_each_term(self, values: Array | float) -> Array:
        """From one for each of its own values, with 0 for the terms of other variables."""
        terms = self.lever.terms
        if terms.stop - terms.start != self.span.stop - self.span.start:
            raise UnknownError("the values have no log density of their own")
        whole = np.zeros(len(self._surface.counted))
        whole[terms] = values
        return whole

    @cached_property
    def dispersion(self) -> float:
        """The variance of the scores, as a multiple of what the model expects."""
        (sums,) = self.lever.influence.over([None], self._for_each_term(1.0))
        return float(np.sum(sums.pulls**2) / np.sum(sums.weights - sums.leverages))

    @cached_property
    def shared(self) -> list[tuple[Array, float]]:
        """Each column that blocks have an effect of, and its variance in the lever's units."""
        if self.bearing.shared is None:
            return []
        columns = self.bearing.shared.reshape(len(self.bearing.shared), -1).T
        return [(column, self._variance_of(column)) for column in columns]

    def _variance_of(self, column: Array) -> float:
        """By the method of moments, allowing for the part of each block that the fit takes up."""
        times = self._for_each_term(column)
        alone, together = self.lever.influence.over([None, self.members], times)
        left = 1 - np.clip(together.leverages / np.maximum(together.weights, TINY), 0, 1)
        seen = together.pulls**2 - left * (alone.pulls**2 @ self.members)
        pairs = left * (together.weights**2 - alone.weights**2 @ self.members)
        return float(max(seen.sum(), 0) / max(pairs.sum(), TINY))

    @property
    def has_covariance(self) -> bool:
        """Whether the finding says how the values of a block go together."""
        return self.bearing.shared is not None or self.bearing.previous is not None

    def added_variance(self, sensitivities: Array) -> Array:
        """What pairs of values add to each estimate's variance, under the fitted covariance."""
        if self.bearing.shared is None:
            return 2 * self._along_series(sensitivities[:, self.lever.terms])
        added = np.zeros(len(sensitivities))
        for column, variance in self.shared:
            own = sensitivities * self._for_each_term(column)
            added += variance * (np.sum((own @ self.members) ** 2, axis=1) - np.sum(own**2, axis=1))
        return added

    def _along_series(self, sensitivities: Array) -> Array:
        """For scores that follow a first-order autoregression: each value with all before it."""
        assert self.bearing.previous is not None
        terms = self.lever.terms
        previous = self.bearing.previous
        scores = self.lever.influence.pulls[0, terms]
        weights = self.lever.influence.weights[0, terms]
        # A heavy-tailed law gives far values no weight, or less.
        roots = np.sqrt(np.maximum(weights, weights.mean() / len(weights)))
        unit = scores / roots
        follows = previous >= 0
        rho = np.mean(unit[follows] * unit[previous[follows]]) / np.mean(unit**2)
        rho = np.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION)
        sensitivities = sensitivities / roots
        past = np.where(follows, rho * sensitivities[:, previous], 0)
        while follows.any():  # each pass doubles the number of lags that are summed
            past = past + np.where(follows, rho * past[:, previous], 0)
            previous = np.where(follows, previous[previous], -1)
            follows = previous >= 0
            rho = rho**2
        return self.dispersion * np.sum(sensitivities * past, axis=1)
