"""Confidence intervals, by inverting the test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.penalties import PenaltyOption
from pymc_acss._anchors.perturb import maximum_likelihood
from pymc_acss._anchors.ridge import weakly_penalised
from pymc_acss._arguments import check_between
from pymc_acss._base import Array, Seed, warn
from pymc_acss._copies import pvalues
from pymc_acss._copies.copies import fixed_concerns
from pymc_acss._copies.diagnostics import why_untested
from pymc_acss._copies.options import explains_unknown_options, options_in
from pymc_acss._copies.samplers import numerics, progress
from pymc_acss._inference.departures import departure
from pymc_acss._inference.point_nulls import PointNulls
from pymc_acss._report.tabled import Printed
from pymc_acss.stats._catalogue import as_statistic
from pymc_acss.steps._pymc import StepOption

# The distances here are in standard errors.

# Where to look for a value that is not rejected. A user's T may reject the estimate itself.
_STARTS = (0, 1, -1, 2, -2, 4, -4, 8, -8, 16, -16)
# The first step from the normal law's end, which is seldom far from the test's. Each step doubles.
_FIRST_STEP = 0.3
# An end beyond this is taken to be unbounded.
_FARTHEST = 200.0
# About the Monte Carlo error of an end, so a narrower bracket would add nothing.
_PRECISION = 0.1
# Past this distance, that precision is relative to the distance.
_FAR = 3
# A p-value that equals 1 - level must reject, though that difference is off by rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceInterval(Printed):
    """The result of `confidence_interval`.

    Attributes
    ----------
    low : float
        The lower end, on the user's scale. If no value below the estimate is rejected, it is the
        end of the parameter's range, which may be infinite.
    high : float
        The upper end, likewise.
    level : float
        The confidence level.
    parameter : str
        The parameter's name.
    tests : int
        The number of tests that the search took.
    """

    low: float
    high: float
    level: float
    parameter: str
    tests: int
    _caveat: str = ""
    _notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        percent = f"{100 * self.level:g}%"
        ends = f"{self.low:.4g} to {self.high:.4g}"
        headline = f"{percent} aCSS interval for {self.parameter}: {ends}{self._caveat}"
        return "\n".join([headline, *(f"Note: {note}" for note in self._notes)])


@explains_unknown_options
def confidence_interval(
    model: Any,
    data: Any,
    parameter: str,
    *,
    level: float = 0.95,
    T: Any = None,
    adjust: bool | None = None,
    copies: int = 999,
    alternative: str = "two-sided",
    vectorized: bool = False,
    sampler: str = "auto",
    step: StepOption = None,
    steps: int | None = None,
    noise: float | None = None,
    sigma: float | None = None,
    penalty: PenaltyOption = "auto",
    cores: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> ConfidenceInterval:
    """The values of one parameter that the test does not reject, the others being unknown.

    Every test in the search uses the same random numbers.

    Parameters
    ----------
    model, data
        As for `test`.
    parameter : str
        A scalar variable's name, or an element such as "beta[1]" or "beta[age]".
    level : float
        The confidence level.
    T : callable or str, optional
        A statistic as for `test`. The default is the parameter's efficient score for a canonical
        link, and else the signed root of the likelihood ratio.
    alternative : {"two-sided", "greater", "less"}
        Which values of T count against a value of the parameter.
    adjust, copies, vectorized, sampler, step, steps, noise, sigma, penalty
        As for `test`.
    cores, progressbar, random_seed
        As for `test`.

    Returns
    -------
    ConfidenceInterval

    Examples
    --------
    The mean of these 16 values is 5, with a standard error of 1/4.

    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> with pm.Model() as model:
    ...     y = pm.Normal("y", pm.Normal("mu"), 1, observed=np.linspace(3.5, 6.5, 16))
    >>> interval = pm_acss.confidence_interval(model, None, "mu", progressbar=False, random_seed=1)
    >>> round(interval.low, 1), round(interval.high, 1)
    (4.5, 5.5)
    """
    options = options_in(locals())
    check_between("level", level, 0, 1)
    options.require_level(1 - level, "level")
    nulls = PointNulls(model, data, [parameter], options)
    tests = _TestsOfValues(nulls, T, level)
    element = tests.element
    centre, error = _centre_and_error(nulls.model_data.x, nulls.objective, element.index)

    ends = []
    normal_end = scipy.special.ndtri((1 + level) / 2)
    with progress(progressbar, "Inverting the test", 2) as advance:
        start = tests.first_accepted([centre + error * distance for distance in _STARTS])
        for unit in (-error, error):
            distance = _distance_to_end(tests.accepts, start, unit, normal_end)
            ends.append(element.natural(start + distance * unit))
            advance(1)
    tests.warn_of_concerns()
    return ConfidenceInterval(
        min(ends), max(ends), level, parameter, tests.count, tests.caveat, tuple(tests.notes)
    )


class _TestsOfValues:
    """The test of each value of one element, on the scale of θ, with a record of those run."""

    def __init__(self, nulls: PointNulls, T: Any, level: float) -> None:
        self.element = nulls.elements[0]
        self.notes: list[str] = []
        self._nulls = nulls
        self._alpha = 1 - level
        self._statistic_is_users = T is not None
        if T is None:
            self._statistic = departure(nulls.objective, [self.element.index], signed=True)
        else:
            self._statistic = as_statistic(T, nulls.options.vectorized)
        self._accepted: dict[float, bool] = {}
        self._reasons_untested: list[str] = []
        self._concerns: dict[str, tuple[float, str]] = {}  # the last value and text of each kind

    def accepts(self, value: float) -> bool:
        if value not in self._accepted:
            self._accepted[value] = self._test(value)
        return self._accepted[value]

    def first_accepted(self, values: list[float]) -> float:
        for value in values:
            if self.accepts(value):
                return value
        raise ValueError(
            f"Every value of {self.element.label!r} near its estimate is rejected, so the interval "
            "is empty. Check the model's fit, or use the default T."
        )

    def _test(self, value: float) -> bool:
        drawn = self._nulls.copies_under({self.element.index: value})
        evaluated = drawn.evaluated([self._statistic], finds_fixed=self._statistic_is_users)
        pvalue = pvalues.pvalue(evaluated.values[0], self._nulls.options.alternative)
        accepted = pvalue > self._alpha + _ROUNDING
        reason = why_untested(drawn.estimate, drawn.diagnostics)
        if reason is not None:
            self._reasons_untested.append(reason)
        if accepted:  # values far outside the interval are bound to raise concerns
            for concern in drawn.concerns + fixed_concerns(self._statistic, evaluated):
                if not concern.is_note:
                    self._concerns[concern.kind] = (value, concern.text)
                elif concern.text not in self.notes:
                    self.notes.append(concern.text)
        return accepted

    @property
    def count(self) -> int:
        return len(self._accepted)

    @property
    def caveat(self) -> str:
        """Words on the values that were accepted only because no test could be run."""
        untested = len(self._reasons_untested)
        if not untested:
            return ""
        share = "" if untested == self.count else f" at {untested} of {self.count} values"
        return f" (not tested{share}: {self._reasons_untested[0]})"

    def warn_of_concerns(self) -> None:
        for value, text in self._concerns.values():
            warn(f"In the test of {self.element.label} = {self.element.natural(value):.4g}: {text}")


def _centre_and_error(x: Array, objective: PenalisedLoss, index: int) -> tuple[float, float]:
    """The estimate of θ[index] and its standard error, or stand-ins where it is at infinity."""
    place = int(np.searchsorted(objective.free, index))
    start = objective.pilot.starts[0][index]
    reach = objective.pilot.reach[index]
    widest_error = np.inf
    with numerics():
        solution = maximum_likelihood(objective, x[None])
        ridged = None if solution.is_ssosp[0] else weakly_penalised(objective, x)
        if ridged is not None:
            objective = ridged
            solution = maximum_likelihood(ridged, x[None])
            widest_error = reach / 2
        if solution.is_ssosp[0]:
            hessian = objective.expand(solution.theta, x[None]).hessian[0]
            error = np.sqrt(np.linalg.inv(hessian)[place, place])
            return solution.theta[0, place], min(error, widest_error)
    travelled = np.clip(solution.theta[0, place] - start, -2 * reach, 2 * reach)
    return start + travelled, reach / 2


def _distance_to_end(
    accepts: Callable[[float], bool], start: float, unit: float, guess: float
) -> float:
    """How many units from `start` values are first rejected: bracketed, and then bisected."""

    def is_inside(distance: float) -> bool:
        return accepts(start + distance * unit)

    inside = 0.0
    outside = guess
    step = _FIRST_STEP
    # Outwards, if the guess is too near.
    while is_inside(outside):
        inside = outside
        outside += step
        step *= 2
        if outside > _FARTHEST:
            return np.inf
    # Inwards, if it is too far.
    while inside == 0 and outside > step:
        if is_inside(outside - step):
            inside = outside - step
        else:
            outside -= step
        step *= 2

    while outside - inside > _PRECISION * max(1.0, inside / _FAR):
        middle = (inside + outside) / 2
        if is_inside(middle):
            inside = middle
        else:
            outside = middle
    return (inside + outside) / 2
