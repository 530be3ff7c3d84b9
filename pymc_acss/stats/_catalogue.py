"""Every built-in statistic, and how an argument names one."""

from typing import Any

from pymc_acss._base import quoted
from pymc_acss.stats import (
    _dependence,
    _mean,
    _members,
    _omitted,
    _parts,
    _shape,
    _spread,
    _thresholds,
)
from pymc_acss.stats._kind import Kind
from pymc_acss.stats._statistic import Statistic, from_function, name_of

# In the order of a check's table.
KINDS: tuple[Kind, ...] = (
    _shape.KolmogorovSmirnov(),
    _shape.CramerVonMises(),
    _shape.AndersonDarling(),
    _shape.Overdispersion(),
    _shape.Underdispersion(),
    _shape.ExcessZeros(),
    _shape.Outliers(),
    _shape.Skewness(),
    _shape.HeavyTails(),
    _shape.LightTails(),
    _shape.Rounding(),
    _mean.HosmerLemeshow(),
    _mean.Trend(),
    _spread.Spread(),
    _mean.Curvature(),
    _dependence.Autocorrelation(),
    _dependence.Periodicity(),
    _mean.Interaction(),
    _spread.ColumnSpread(),
    _parts.ZeroPart(),
    _parts.NonzeroPart(),
    _thresholds.ProportionalOdds(),
    _dependence.CorrelatedColumns(),
    _dependence.Zigzag(),
    _dependence.Neighbours(),
    _dependence.MoransI(),
    _members.GroupSize(),
    _members.GroupCovariates(),
    _members.GroupVariances(),
    _members.RandomSlope(),
    _omitted.Omitted(),
    _omitted.Groups(),
    _spread.OmittedSpread(),
)
BY_NAME = {kind.name: kind.alone() for kind in KINDS if kind.by_name}

_FACTORIES = (_mean.trend, _mean.calibration, _spread.spread, _dependence.autocorrelation)
_NEED_ARGUMENTS = {_omitted.groups: "labels", _dependence.morans_i: "weights"}


def as_statistic(T: Any, vectorized: bool) -> Statistic:
    """From a statistic, a function of the data, or a built-in one's name or factory."""
    if isinstance(T, Statistic):
        return T
    if any(T is factory for factory in (*_FACTORIES, *_NEED_ARGUMENTS)):
        T = T.__name__
    if callable(T):
        return from_function(T, vectorized, name_of(T))
    if not isinstance(T, str):
        raise TypeError(f"T must be a function of the data or a statistic's name, not {T!r}.")
    for factory, argument in _NEED_ARGUMENTS.items():
        if factory.__name__ == T:
            raise ValueError(f"T={T!r} needs an argument. Pass stats.{T}({argument}).")
    if T not in BY_NAME:
        raise ValueError(f"T={T!r} is no built-in statistic. Use one of {quoted(BY_NAME)}.")
    return BY_NAME[T]
