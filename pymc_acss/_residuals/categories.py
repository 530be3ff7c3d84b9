"""Residuals for unordered categories, which must not depend on the categories' codes."""

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._linalg import TINY
from pymc_acss._residuals.averaged import NARROW, Averaged
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.marginals import EDGE, LEAST_COUNT_VARIANCE
from pymc_acss._residuals.residuals import GivenResiduals, Remembers, Residuals


class Categories(Remembers):
    """A batch of one categorical variable.

    Attributes
    ----------
    chances, taken
        Of shape (categories, data sets or 1, values): each value's chance of a category, and
        whether it is that one.
    """

    def __init__(self, batch: Batch, span: slice, count: int) -> None:
        self._rng = batch.rng
        codes = np.arange(count)
        logs = []
        for code in codes:
            all_alike = batch.fit.pool[:1].copy()
            all_alike[:, span] = code
            logp = batch.logp_at(all_alike)
            assert logp is not None
            logs.append(logp[:, span])
        self.chances = np.exp(np.array(logs))
        self.taken = batch.x[:, span] == codes[:, None, None]

    def by_rarity(self) -> Residuals:
        """With each row's categories put in order, from the likeliest to the rarest."""
        return self.once("rarity", self._by_rarity)

    def each(self) -> list[Residuals]:
        """For each category, the residuals of the indicator that a value is that one."""
        return self.once("each", lambda: list(map(_of_indicator, self.chances, self.taken)))

    def _by_rarity(self) -> Residuals:
        chances = self.chances
        own = (chances * self.taken).sum(axis=0)
        ahead = (chances * (chances > own)).sum(axis=0)
        tied = (chances * (chances == own)).sum(axis=0)
        quantiles = ahead + self._rng.random(own.shape) * tied
        normal = scipy.special.ndtri(quantiles.clip(EDGE, 1 - EDGE))
        odds_against = (1 / np.maximum(own, TINY) - 1).clip(0)
        pearson = np.sqrt(odds_against / (len(chances) - 1))
        fitted = np.broadcast_to(chances.max(axis=0), own.shape)
        averaged = Averaged(ahead + tied, tied, normal[tied < NARROW])
        return GivenResiduals(normal, pearson, fitted, averaged)


def _of_indicator(chance: Array, taken: Array) -> Residuals:
    pearson = (taken - chance) / np.sqrt(chance * (1 - chance) + LEAST_COUNT_VARIANCE)
    return GivenResiduals(pearson, fitted=np.broadcast_to(chance, taken.shape))


def categories_of(batch: Batch, span: slice, count: int) -> Categories:
    return batch.once(("categories", span.start), lambda: Categories(batch, span, count))
