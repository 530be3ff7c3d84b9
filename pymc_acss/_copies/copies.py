"""A data set's copies, and the result of a statistic on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.redraw import RedrawTarget
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Concern
from pymc_acss._copies import pvalues
from pymc_acss._copies.adjust import Regression
from pymc_acss._copies.diagnostics import Diagnostics
from pymc_acss._copies.options import Options
from pymc_acss._copies.samplers import Spokes, available_cores, draw_copies, numerics, progress
from pymc_acss._guards import limits
from pymc_acss._model.with_data import ModelWithData
from pymc_acss.stats._fit import Fit, Sample
from pymc_acss.stats._latent import LatentFit
from pymc_acss.stats._statistic import Statistic, Watcher, evaluate
from pymc_acss.steps._choose import choose_kernel
from pymc_acss.steps._kernel import Kernel

_TOO_ALIKE = 0.5
_SUSPICIOUS_P = 0.1
_FIRST_VALUES = 2**20  # copies that are not kept have their diagnostics from this many values


class Ranked(NamedTuple):
    """A row for each statistic: its value on the data, then on each copy."""

    raw: Array
    values: Array  # those that are ranked: the same, unless they are adjusted
    fixed: Array  # whether conditioning leaves a statistic nothing to say


@dataclass(frozen=True, eq=False)
class Copies:
    anchor: Anchor
    fit: Fit
    x: Array | Spokes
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

    def ranked(
        self,
        statistics: Sequence[Statistic],
        watch: Watcher | None = None,
        finds_fixed: bool = True,
    ) -> Ranked:
        """The statistics in one pass over the copies. `watch` sees each batch."""
        x, count, kernel = self.model_data.x, len(self.x), self.kernel
        if self.diagnostics.sampler == "none":
            observed = evaluate(statistics, self.fit, x, self.x[:0], self.seed, watch)
            raw = np.repeat(observed, count + 1, axis=1)
            return Ranked(raw, raw, np.zeros(len(raw), dtype=bool))
        # Forward copies leave the score free, so it fixes nothing unless it adjusts.
        scored = kernel is not None and bool(
            self.anchor.adjusts or (finds_fixed and kernel.target.size)
        )
        numbers, found = [], []
        long = isinstance(self.x, Spokes) and count * len(x) > _FIRST_VALUES
        with progress(self.progressbar and long, "Testing copies", count + 1) as advance:

            def seen(sample: Sample) -> None:
                if scored:
                    numbers.append(sample._numbers)
                    with numerics():
                        found.append(self.anchor.scores(sample._whole))
                if watch is not None:
                    watch(sample)
                advance(len(sample._numbers))

            raw = evaluate(statistics, self.fit, x, self.x, self.seed, seen)
        scores = np.vstack(found)[np.concatenate(numbers).argsort()] if scored else None
        with numerics():
            if scores is None or not self.anchor.adjusts:
                flags = [finds_fixed and pvalues.is_fixed(row, scores) for row in raw]
                return Ranked(raw, raw, np.array(flags))
            values, fixed = zip(*map(Regression(np.nan_to_num(scores)), raw), strict=True)
        return Ranked(raw, np.array(values), np.array(fixed))

    def pvalue(self, statistic: Statistic, alternative: str) -> float:
        values = self.ranked([statistic], finds_fixed=False).values
        return float(pvalues.all_pvalues(values[0], alternative)[0])

    def concerns_at(self, pvalue: float) -> list[Concern]:
        if pvalue > _SUSPICIOUS_P:
            return self.concerns
        with numerics():
            return self.concerns + self.anchor.concerns_if_rejected()


def fixed_concerns(statistic: Statistic, ranked: Ranked) -> list[Concern]:
    if not ranked.fixed[0]:
        return []
    return [
        Concern(
            "fixed statistic",
            f"Conditioning on the estimate has all but fixed {statistic.name}, so this p says "
            "nothing of the fit. Choose a statistic that the model's parameters do not fit.",
        )
    ]


def fit_of(anchor: Anchor, seed: int) -> Fit:
    estimate = anchor.estimate
    if isinstance(anchor.target, RedrawTarget):
        return LatentFit(anchor.model_data, anchor.target, seed, estimate.point)
    return Fit(anchor.model_data, anchor.pilot, estimate._theta, seed, estimate.point)


def copies_of(
    anchor: Anchor,
    options: Options,
    statistics: Sequence[Statistic] = (),
    fit: Fit | None = None,
    keep: bool = True,
) -> Copies:
    """Tune and sample. `statistics` are tried on the data first, to fail early.

    Copies that are too large, or that the caller need not `keep`, are made as they are read.
    """
    model_data, target, seed, count = anchor.model_data, anchor.target, options.seed, options.copies
    x, fit, concerns = model_data.x, fit or fit_of(anchor, seed), list(anchor.concerns)
    if serial := options.sampler == "permuted-serial":
        limits.check_copies_size(count, len(x))
    keep = serial or (keep and limits.can_hold(count, len(x)))
    at_once = count if keep else min(count, max(_FIRST_VALUES // len(x), 4))
    if statistics:
        evaluate(statistics, fit, x, np.empty((0, len(x))), seed)
    if target is None:
        same, unmoved = (
            np.broadcast_to(x, (count, len(x))),
            Diagnostics("none", "none", 0, 0.0, 1.0),
        )
        return Copies(anchor, fit, same, seed, unmoved, None, concerns)
    with numerics(model_data.names):
        kernel, sampler = choose_kernel(
            target,
            options.sampler,
            options.step,
            options.steps,
            model_data.null_model.coords,
            stream(seed, "tuning"),
        )
        with progress(options.progressbar, "Drawing copies", at_once) as advance:
            drawn, acceptance = draw_copies(
                kernel, sampler, x, count, at_once, seed, available_cores(options.cores), advance
            )
        likeness = float(target.likeness(x, drawn[: min(max(8, 50_000 // len(x)), at_once)]).mean())
    # Under a conflict with the prior, all copies share the data's distance from the model.
    if likeness > _TOO_ALIKE and sampler != "iid" and anchor.conflict is None:
        at_risk = any(concern.kind != "weak penalty" for concern in concerns)
        concerns.append(
            Concern(
                "barely moved",
                f"The copies barely moved: their likeness to the data is {likeness:.2f}. "
                + ("" if at_risk else "A small p still counts, but a large one says little. ")
                + "Raise `steps`, or `noise`.",
            )
        )
    diagnostics = Diagnostics(
        kernel.moves.name, sampler, kernel.steps, float(acceptance.mean()), likeness
    )
    return Copies(
        anchor,
        fit,
        drawn[:] if keep else drawn,
        seed,
        diagnostics,
        kernel,
        concerns,
        options.progressbar,
    )
