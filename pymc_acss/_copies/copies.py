"""A data set's copies, and the values of statistics on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.fitted import fit_of
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Concern
from pymc_acss._copies import pvalues
from pymc_acss._copies.adjust import Regression
from pymc_acss._copies.diagnostics import Diagnostics
from pymc_acss._copies.options import Options
from pymc_acss._copies.samplers import Spokes, available_cores, draw_copies, numerics, progress
from pymc_acss._guards import limits
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.fit import Fit
from pymc_acss.stats._statistic import Statistic, Watcher, evaluate
from pymc_acss.steps._choose import choose_kernel
from pymc_acss.steps._kernel import Kernel

# Tuning aims at a likeness of 0.1. Above this, a copy keeps much of whatever misfit the data have.
_TOO_ALIKE = 0.5
# Some concerns are costly to look for, and matter only if p is below a usual level, as this is.
_SUSPICIOUS_P = 0.1
# Of copies that are not kept, this many values (8 MB) are made at once, for the diagnostics,
_FIRST_VALUES = 2**20
# but no fewer copies than this, however long the data.
_FEWEST_FIRST = 4
# Likeness is a mean over values, and this many settle its two printed digits.
_LIKENESS_VALUES = 50_000
# Copies differ among themselves too, so it takes at least this many where they are at hand.
_LIKENESS_COPIES = 8


class Evaluated(NamedTuple):
    """A row for each statistic: its value on the data, then on each copy."""

    raw: Array  # (statistics, 1 + copies)
    values: Array  # those that are ranked: the same, unless they are adjusted
    fixed: Array  # (statistics,): whether conditioning leaves a statistic nothing to say


@dataclass(frozen=True, eq=False)
class Copies:
    """Data sets that are exchangeable with the data under the null, and how they were made."""

    anchor: Anchor
    fit: Fit
    x: Array | Spokes  # (copies, values)
    seed: int
    diagnostics: Diagnostics
    kernel: Kernel | None = None
    concerns: list[Concern] = field(default_factory=list)
    progressbar: bool = False

    @property
    def model_data(self) -> ModelWithData:
        return self.anchor.model_data

    @property
    def estimate(self) -> Estimate:
        return self.anchor.estimate

    def evaluated(
        self,
        statistics: Sequence[Statistic],
        watch: Watcher | None = None,
        finds_fixed: bool = True,
    ) -> Evaluated:
        """The statistics in one pass over the copies.

        `watch` sees each batch. A caller that will not read `fixed` can turn off `finds_fixed`,
        which may save the scores.
        """
        if self.diagnostics.sampler == "none":
            return self._all_tied(statistics, watch)
        raw, scores = self._evaluate(statistics, watch, self._needs_scores(finds_fixed))
        with numerics():
            if scores is None or not self.anchor.adjusts:
                flags = [finds_fixed and pvalues.is_fixed(row, scores) for row in raw]
                return Evaluated(raw, raw, np.array(flags))
            adjust = Regression(np.nan_to_num(scores))
            values, fixed = zip(*map(adjust, raw), strict=True)
        return Evaluated(raw, np.array(values), np.array(fixed))

    def pvalue(self, statistic: Statistic, alternative: str) -> float:
        evaluated = self.evaluated([statistic], finds_fixed=False)
        return pvalues.pvalue(evaluated.values[0], alternative)

    def concerns_at(self, pvalue: float) -> list[Concern]:
        """The reasons to doubt this p-value, whatever its statistic."""
        if pvalue > _SUSPICIOUS_P:
            return self.concerns
        with numerics():
            return self.concerns + self.anchor.concerns_if_rejected()

    def _all_tied(self, statistics: Sequence[Statistic], watch: Watcher | None) -> Evaluated:
        """With no test, every copy is the data, and even a random statistic must give p = 1."""
        observed = evaluate(statistics, self.fit, self.model_data.x, self.x[:0], self.seed, watch)
        raw = np.repeat(observed, len(self.x) + 1, axis=1)
        return Evaluated(raw, raw, np.zeros(len(raw), dtype=bool))

    def _needs_scores(self, finds_fixed: bool) -> bool:
        if self.kernel is None:
            return False
        # Forward copies leave the score free, so it fixes nothing unless it adjusts.
        pinned = self.kernel.target.size > 0
        return self.anchor.adjusts or (finds_fixed and pinned)

    def _evaluate(
        self, statistics: Sequence[Statistic], watch: Watcher | None, scored: bool
    ) -> tuple[Array, Array | None]:
        """The raw values; and if `scored`, the scores, of shape (1 + copies, scores)."""
        x = self.model_data.x
        numbers = []
        scores = []
        still_to_make = isinstance(self.x, Spokes) and len(self.x) * len(x) > _FIRST_VALUES
        shown = self.progressbar and still_to_make
        with progress(shown, "Testing copies", len(self.x) + 1) as advance:

            def on_batch(batch: Batch) -> None:
                if scored:
                    numbers.append(batch.numbers)
                    with numerics():
                        scores.append(self.anchor.scores(batch.for_scores))
                if watch is not None:
                    watch(batch)
                advance(len(batch.numbers))

            raw = evaluate(statistics, self.fit, x, self.x, self.seed, on_batch)
        if not scored:
            return raw, None
        # The data lie at a random place among the batches.
        return raw, np.vstack(scores)[np.concatenate(numbers).argsort()]


def fixed_concerns(statistic: Statistic, evaluated: Evaluated) -> list[Concern]:
    if not evaluated.fixed[0]:
        return []
    text = (
        f"Conditioning on the estimate has all but fixed {statistic.name}, so this p says "
        "nothing of the fit. Choose a statistic that the model's parameters do not fit."
    )
    return [Concern("fixed statistic", text)]


def copies_of(
    anchor: Anchor,
    options: Options,
    try_first: Sequence[Statistic] = (),
    fit: Fit | None = None,
    keep: bool = True,
) -> Copies:
    """Tune and sample. The statistics in `try_first` are run on the data first, to fail early.

    Copies that are too large, or that the caller need not `keep`, are made as they are read.
    """
    x = anchor.model_data.x
    seed = options.seed
    count = options.copies
    fit = fit or fit_of(anchor, seed)
    if options.sampler == "permuted-serial":
        limits.check_copies_size(count, len(x))
        keep = True  # part of one chain cannot be made again alone
    elif not limits.can_hold(count, len(x)):
        keep = False
    if try_first:
        evaluate(try_first, fit, x, np.empty((0, len(x))), seed)

    if anchor.target is None:
        the_data_again = np.broadcast_to(x, (count, len(x)))
        unmoved = Diagnostics("none", "none", steps=0, acceptance=0.0, likeness=1.0)
        return Copies(anchor, fit, the_data_again, seed, unmoved, None, list(anchor.concerns))

    at_once = count if keep else min(count, max(_FIRST_VALUES // len(x), _FEWEST_FIRST))
    with numerics(anchor.model_data.names):
        kernel, sampler = choose_kernel(
            anchor.target,
            options.sampler,
            options.step,
            options.steps,
            anchor.model_data.null_model.coords,
            stream(seed, "tuning"),
        )
        with progress(options.progressbar, "Drawing copies", at_once) as advance:
            drawn, acceptance = draw_copies(
                kernel, sampler, x, count, at_once, seed, available_cores(options.cores), advance
            )
        compared = min(max(_LIKENESS_COPIES, _LIKENESS_VALUES // len(x)), at_once)
        likeness = float(anchor.target.likeness(x, drawn[:compared]).mean())

    diagnostics = Diagnostics(
        kernel.moves.name, sampler, kernel.steps, float(acceptance.mean()), likeness
    )
    concerns = [*anchor.concerns, *_likeness_concerns(anchor, diagnostics)]
    if keep:
        drawn = drawn[:]
    return Copies(anchor, fit, drawn, seed, diagnostics, kernel, concerns, options.progressbar)


def _likeness_concerns(anchor: Anchor, diagnostics: Diagnostics) -> list[Concern]:
    barely_moved = diagnostics.likeness > _TOO_ALIKE and diagnostics.sampler != "iid"
    # Under a conflict with the prior, all copies share the data's distance from the model.
    if not barely_moved or anchor.conflict is not None:
        return []
    text = f"The copies barely moved: their likeness to the data is {diagnostics.likeness:.2f}. "
    level_is_safe = all(c.is_note or c.kind == "weak penalty" for c in anchor.concerns)
    if level_is_safe:
        text += "A small p still counts, but a large one says little. "
    return [Concern("barely moved", text + "Raise `steps`, or `noise`.")]
