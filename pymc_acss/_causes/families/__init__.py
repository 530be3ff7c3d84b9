"""Every cause, with one file for each family of them."""

from pymc_acss._causes.cause import Cause
from pymc_acss._causes.families import (
    dependence,
    effects,
    groups,
    law,
    mean,
    mixture,
    outliers,
    recording,
    space,
    thresholds,
    unexplained,
    variance,
    zeros,
)

CAUSES: tuple[Cause, ...] = (
    law.Overdispersion(),
    law.Underdispersion(),
    zeros.ZeroInflation(),
    zeros.ChanceOfZero(),
    outliers.Outliers(),
    law.HeavyTails(),
    law.Skewness(),
    mixture.Mixture(),
    mean.Nonlinearity(),
    mean.Interaction(),
    thresholds.UnequalOdds(),
    mean.OmittedCovariate(),
    groups.OmittedGroups(),
    variance.UnequalVariance(),
    dependence.Autocorrelation(),
    space.SpatialDependence(),
    dependence.CorrelatedColumns(),
    effects.GroupEffects(),
    recording.Rounding(),
    recording.RowOrder(),
    unexplained.Unexplained(),
)
