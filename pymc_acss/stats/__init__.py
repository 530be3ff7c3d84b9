"""Built-in statistics, for `test` and `check`. Large values count against the model.

Those that need no argument can also be given by name, as in `test(model, None, "ks")`.
"""

from pymc_acss.stats._distribution import (
    anderson_darling,
    cramer_von_mises,
    excess_zeros,
    heavy_tails,
    ks,
    light_tails,
    outliers,
    overdispersion,
    skewness,
    underdispersion,
)
from pymc_acss.stats._fit import Sample
from pymc_acss.stats._pattern import (
    autocorrelation,
    calibration,
    curvature,
    groups,
    morans_i,
    spread,
    trend,
)
from pymc_acss.stats._statistic import Statistic, statistic

__all__ = [
    "Sample",
    "Statistic",
    "anderson_darling",
    "autocorrelation",
    "calibration",
    "cramer_von_mises",
    "curvature",
    "excess_zeros",
    "groups",
    "heavy_tails",
    "ks",
    "light_tails",
    "morans_i",
    "outliers",
    "overdispersion",
    "skewness",
    "spread",
    "statistic",
    "trend",
    "underdispersion",
]
