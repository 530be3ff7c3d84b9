"""The distribution function of independent counts, tabulated once for all data sets."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._likelihood.pilot import Pilot

_LEFT_OUT = 1e-10  # the mass past a row's last entry
_MOST_WIDTH, _MOST_WORK = 500, 10**8


class CountTable:
    """Row i has the values from `low[i]` on, until little mass is left. Rows lie end to end."""

    def __init__(self, low: Array, lengths: Array, layers: list[Array], moments: Array) -> None:
        self.mean = low + moments[0]
        self.variance = np.maximum(moments[1] - moments[0] ** 2, 0)
        # A row reads 0, its distribution function, and 1, so a value outside it falls on an end.
        self._ends = np.cumsum(lengths + 2) - 1
        self._starts = self._ends - lengths - 1
        self._shift, self._cdf = self._starts + 1.0 - low, np.zeros(self._ends[-1] + 1)
        self._cdf[self._ends] = 1.0
        while layers:
            k = len(layers)
            self._cdf[self._starts[lengths >= k] + k] = layers.pop()

    def steps(self, x: Array) -> tuple[Array, Array]:
        """The distribution function at each value, and its step there."""
        cells = (x + self._shift).astype(np.intp)
        np.minimum(np.maximum(cells, self._starts, out=cells), self._ends, out=cells)
        upper = self._cdf.take(cells)
        cells -= 1
        return upper, np.maximum(upper - self._cdf.take(cells), 0.0)


def count_table(pilot: Pilot, theta: Array, pool: Array) -> CountTable | None:
    likelihood, n = pilot.likelihood, pilot.likelihood.size
    if pilot.rows.count != n or not all(variable.discrete for variable in likelihood.variables):
        return None
    least, most = pool.min(axis=0), pool.max(axis=0)
    low = np.maximum(least - 2 * (most - least) - 8, 0.0 if least.min() >= 0 else -np.inf)
    width = int((most - low).max()) + 1
    if not likelihood.has_logp or width > _MOST_WIDTH or width * n > _MOST_WORK:
        return None
    tapes = [tape.bind(theta=theta[None, None]) for tape in likelihood.tapes]
    cdf, moments, lengths = np.zeros(n), np.zeros((2, n)), np.zeros(n, dtype=np.intp)
    layers: list[Array] = []
    block = int(np.clip(2**16 // n, 1, width + 8))
    for start in range(0, 8 * width + 30, block):
        ks = np.arange(start, start + block, dtype=float)
        x = (low + ks[:, None])[:, None]
        masses = np.nan_to_num(np.exp(np.hstack([tape(x=x)[0][:, 0] for tape in tapes])))
        moments += np.stack([ks, ks**2]) @ masses
        for mass in masses:
            going = cdf < 1 - _LEFT_OUT
            lengths += going
            cdf += mass
            layers.append(cdf[going])
        if cdf.min() >= 1 - _LEFT_OUT:
            return CountTable(low, lengths, layers, moments) if cdf.max() < 1 + 1e-6 else None
        if lengths.sum() > _MOST_WORK // 2:
            break
    return None
