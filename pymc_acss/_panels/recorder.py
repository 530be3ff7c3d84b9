"""What the panels need of the copies, gathered as they pass."""

from typing import NamedTuple

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.design import Design
from pymc_acss._panels.view import shown_ranks
from pymc_acss._residuals.batch import Batch

# This many values are sorted for the QQ plot's simultaneous band, in 200 to 1,000 data sets.
_QQ_VALUES = 10**8
_QQ_SETS = (200, 1000)
# Whole data sets are kept for the pointwise bands: this many values, in 12 to 200 data sets.
_KEPT_VALUES = 2 * 10**6
_KEPT_SETS = (12, 200)


class _Kept(NamedTuple):
    residuals: Array
    x: Array
    fitted: Array
    modes: list[Array]  # of each of `effects`


class Recorder:
    """Keeps a bounded number of data sets, and a few quantiles for each of the rest.

    What it returns has a row for each data set, with the data first.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.effects = [one for one in design.fit.effects.values() if one.is_continuous]
        self._most_kept = int(np.clip(_KEPT_VALUES // design.size, *_KEPT_SETS))
        self._most_for_qq = int(np.clip(_QQ_VALUES // design.size, *_QQ_SETS))
        self._ranks = shown_ranks(design.size)
        self._kept: dict[int, _Kept] = {}
        self._ordered: dict[int, list[Array]] = {}

    def __call__(self, batch: Batch) -> None:
        if batch.numbers.min() >= self._most_for_qq:
            return
        seen = self.design.categories(batch).by_rarity() if self.design.is_nominal else batch
        ordered = [seen.ordered[:, self._ranks]]
        for effects in self.effects:
            modes = np.sort(effects.of(batch).reshape(len(batch.x), -1), axis=1)
            ordered.append(modes[:, shown_ranks(modes.shape[1])])
        for row, number in enumerate(batch.numbers.tolist()):
            if number < self._most_for_qq:
                self._ordered[number] = [part[row] for part in ordered]
            if number < self._most_kept:
                is_shared = seen.fitted.ndim == 1
                fitted = seen.fitted if is_shared else seen.fitted[row].astype(np.float32)
                residuals = seen.normal[row].astype(np.float32)
                own = [effects.of(batch)[row, 0].astype(np.float32) for effects in self.effects]
                self._kept[number] = _Kept(residuals, batch.x[row].astype(np.float32), fitted, own)

    def _in_order(self) -> list[_Kept]:
        return [self._kept[number] for number in sorted(self._kept)]

    def residuals(self, design: Design) -> Array:
        return np.array([kept.residuals[design.span] for kept in self._in_order()])

    def values(self, design: Design) -> Array:
        return np.array([kept.x[design.span] for kept in self._in_order()])

    def fitted(self, design: Design) -> Array:
        """One row alone, if the data sets share it."""
        rows = [kept.fitted for kept in self._in_order()]
        if rows[0] is rows[-1]:
            return rows[0][design.span]
        return np.array(rows)[:, design.span]

    def modes(self, name: str) -> Array:
        """Of a latent variable's first column."""
        place = [effects.name for effects in self.effects].index(name)
        return np.array([kept.modes[place] for kept in self._in_order()])

    def quantiles(self, part: int = 0) -> Array:
        """At `shown_ranks`: of the residuals for part 0, and then of each of `effects`."""
        return np.array([self._ordered[number][part] for number in sorted(self._ordered)])
