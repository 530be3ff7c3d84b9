"""Statistics of the two parts of a hurdle or zero-inflated variable, each taken alone."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._design.bases import curved_columns, pairs_of, products, spread_terms
from pymc_acss._design.design import Design
from pymc_acss._linalg import TINY, standardised
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.residuals import LEAST_SPREAD, mean_square
from pymc_acss._variables.laws import law_of
from pymc_acss.stats._kind import Kind, Probe
from pymc_acss.stats._mean import largest_square

_LEAST_VARIANCE = 1e-3  # or one unlikely zero would decide the statistic


def has_two_parts(design: Design) -> bool:
    """Whether zeros have a chance of their own, and each value a term of its own in the logp."""
    likelihood = design.fit.likelihood
    if len(design.variables) > 1 or sum(likelihood.counts) != likelihood.size:
        return False
    law = law_of(design.variable.rv)
    return law is not None and law.has_two_parts and not (law.wrapper or design.is_binary)


def chance_of_zero(batch: Batch, design: Design) -> Array:
    """Of shape (data sets or 1, values)."""

    def chances() -> Array:
        x = batch.x.copy() if batch.fit.has_modes else batch.fit.pool[:1, : batch.x.shape[1]].copy()
        x[:, design.span] = 0
        logp = batch.logp_at(x)
        assert logp is not None
        return np.exp(logp[:, design.span])

    keeper = batch if batch.fit.has_modes else batch.fit
    return keeper.once((chance_of_zero, design.span.start), chances)


class _OfAPart(Kind):
    weight = 0.6  # the statistics of all the rows see some of this


class ZeroPart(_OfAPart):
    """In a hurdle or zero-inflated model: zeros that follow one of the covariates.

    It is the largest score statistic for a covariate, the model's own or another, in their chance.
    """

    name = "zero_part"
    looks_for = "zeros that follow a covariate"

    def on_rows(self, design: Design) -> Iterator[Probe]:
        columns = [*design.own, *design.others]
        if not (columns and has_two_parts(design)):
            return
        bends = standardised(curved_columns(design.matrix) ** 2) / np.sqrt(design.size)
        directions = np.hstack([*map(spread_terms, columns), bends])

        def measure(batch: Batch) -> Array:
            chances = chance_of_zero(batch, design)
            gaps = (batch.x[:, design.span] == 0) - chances
            scores = gaps / np.sqrt(chances * (1 - chances) + _LEAST_VARIANCE)
            return largest_square(scores, directions)

        yield Probe(measure, takes_batch=True)


class NonzeroPart(_OfAPart):
    """In a hurdle or zero-inflated model: a missing square or product, among values above zero."""

    name = "nonzero_part"
    looks_for = "curves"

    def on_rows(self, design: Design) -> Iterator[Probe]:
        if not (design.own and has_two_parts(design)):
            return
        pairs = pairs_of(design.own)
        terms = [curved_columns(design.matrix) ** 2, *([products(pairs)] if pairs else [])]
        directions = design.beyond_the_model(np.hstack(terms))

        def measure(batch: Batch) -> Array:
            chances = chance_of_zero(batch, design)
            quantiles = scipy.special.ndtr(batch.within(design.span).steady)
            given = ((quantiles - chances) / np.maximum(1 - chances, TINY)).clip(0, 1)
            scores = (given - 0.5) * (batch.x[:, design.span] != 0)
            spread = np.maximum(mean_square(scores), LEAST_SPREAD)
            return largest_square(scores, directions) / spread

        if directions.size:
            yield Probe(measure, takes_batch=True)
