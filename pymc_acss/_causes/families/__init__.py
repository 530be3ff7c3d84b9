"""Every cause, with one file for each family of them."""

from pymc_acss._causes.cause import Cause
from pymc_acss._causes.families import (
    dependence,
    effects,
    law,
    mean,
    outliers,
    recording,
    space,
    unexplained,
    variance,
)

CAUSES: tuple[Cause, ...] = (
    law.Overdispersion(),
    law.Underdispersion(),
    law.ZeroInflation(),
    outliers.Outliers(),
    law.HeavyTails(),
    law.Skewness(),
    mean.Nonlinearity(),
    mean.Interaction(),
    mean.OmittedCovariate(),
    mean.OmittedGroups(),
    variance.UnequalVariance(),
    dependence.Autocorrelation(),
    space.SpatialDependence(),
    dependence.CorrelatedColumns(),
    effects.GroupEffects(),
    recording.Rounding(),
    recording.RowOrder(),
    unexplained.Unexplained(),
)
