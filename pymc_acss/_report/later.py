"""A statistic that is evaluated long after its test, when the chains are first used."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_acss._base import Array, warn
from pymc_acss._copies.copies import Copies
from pymc_acss._report.snapshot import snapshot
from pymc_acss.stats._statistic import Statistic, evaluate

# The copies that are kept beside the data to try the statistic on. A change shows on a few.
_WITNESSES = 3
# A relative change below this may be rounding, since the batches are of another size.
_ROUNDING = 1e-6


def statistic_for_later(
    copies: Copies, statistic: Statistic, values: Array
) -> Callable[[Array], Array]:
    """The statistic as it is now, as a function of data sets of shape (count, values).

    `values` is what it gave on the data and on each copy. If it later gives something else, the
    function warns and returns NaN.
    """
    kept = [replace(statistic, function=snapshot(statistic.function))]
    expected = values[: 1 + _WITNESSES]
    witnesses = copies.x[: len(expected) - 1].copy()
    # The functions below must not keep `copies` alive.
    fit = copies.fit
    x = copies.model_data.x
    seed = copies.seed

    def has_changed() -> bool:
        now = evaluate(kept, fit, x, witnesses, seed)[0]
        again = evaluate(kept, fit, x, witnesses, seed + 1)[0]
        is_random = not np.array_equal(now, again)
        half_range = np.ptp(np.nan_to_num(expected) / 2)  # halved first, or it might overflow
        return not (is_random or np.allclose(now, expected, _ROUNDING, _ROUNDING * half_range))

    def values_of(states: Array) -> Array:
        if has_changed():
            warn(
                f"The statistic {statistic.name} no longer gives the values that it gave in the "
                "test, so the chains hold NaN for it. Use `idata` before changing what it reads."
            )
            return np.full(len(states), np.nan)
        return evaluate(kept, fit, x, states, seed)[0, 1:]

    return values_of
