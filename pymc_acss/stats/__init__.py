"""Built-in statistics, for `test` and `check`. Large values count against the model.

Those that need no argument can also be given by name, as in `test(model, None, "ks")`.
"""

from pymc_acss.stats._catalogue import BY_NAME as _BY_NAME
from pymc_acss.stats._dependence import autocorrelation, morans_i
from pymc_acss.stats._mean import calibration, trend
from pymc_acss.stats._omitted import groups
from pymc_acss.stats._sample import Sample
from pymc_acss.stats._spread import spread
from pymc_acss.stats._statistic import Statistic, statistic

anderson_darling = _BY_NAME["anderson_darling"]
cramer_von_mises = _BY_NAME["cramer_von_mises"]
curvature = _BY_NAME["curvature"]
excess_zeros = _BY_NAME["excess_zeros"]
heavy_tails = _BY_NAME["heavy_tails"]
ks = _BY_NAME["ks"]
light_tails = _BY_NAME["light_tails"]
outliers = _BY_NAME["outliers"]
overdispersion = _BY_NAME["overdispersion"]
skewness = _BY_NAME["skewness"]
underdispersion = _BY_NAME["underdispersion"]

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
