"""Confidence intervals, by inverting the test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import maximum_likelihood
from pymc_acss._anchors.ridge import weakly_penalised
from pymc_acss._arguments import check_between
from pymc_acss._base import Array, warn
from pymc_acss._copies.copies import fixed_concerns
from pymc_acss._copies.diagnostics import why_untested
from pymc_acss._copies.options import read_options
from pymc_acss._copies.pvalues import all_pvalues
from pymc_acss._copies.routes import acss_copies
from pymc_acss._copies.samplers import numerics, progress
from pymc_acss._inference.departures import departure
from pymc_acss._inference.elements import find_element, read_for_elements
from pymc_acss._report.result import Printed
from pymc_acss.stats._catalogue import as_statistic

_FARTHEST = 200.0  # standard errors; an end beyond this is taken to be unbounded
_PRECISION = 0.1  # in standard errors, which is about the Monte Carlo error of an end


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceInterval(Printed):
    """The result of `confidence_interval`.

    Attributes:
        low: The lower end, on the user's scale. If no value below the estimate is rejected, it is
            the end of the parameter's range, which may be infinite.
        high: The upper end, likewise.
        level: The confidence level.
        parameter: The parameter's name.
        tests: The number of tests that the search took.
    """

    low: float
    high: float
    level: float
    parameter: str
    tests: int
    _caveat: str = ""

    def __str__(self) -> str:
        percent = f"{100 * self.level:g}%"
        ends = f"{self.low:.4g} to {self.high:.4g}"
        return f"{percent} aCSS interval for {self.parameter}: {ends}{self._caveat}"


def _centre_and_error(x: Array, objective: PenalisedLoss, index: int) -> tuple[float, float]:
    """The estimate and its standard error, or stand-ins where the estimate is at infinity."""
    pilot, place, widest = objective.pilot, int(np.searchsorted(objective.free, index)), np.inf
    start, reach = pilot.starts[0][index], pilot.reach[index]
    with numerics():
        solution = maximum_likelihood(objective, x[None])
        if not solution.is_ssosp[0] and (ridged := weakly_penalised(objective, x)) is not None:
            objective, solution, widest = ridged, maximum_likelihood(ridged, x[None]), reach / 2
        if solution.is_ssosp[0]:
            hessian = objective.expand(solution.theta, x[None]).hessian[0]
            error = np.sqrt(np.linalg.inv(hessian)[place, place])
            return solution.theta[0, place], min(error, widest)
    return start + np.clip(solution.theta[0, place] - start, -2 * reach, 2 * reach), reach / 2


def _end(test: Callable[[float], bool], start: float, unit: float, guess: float) -> float:
    """How many units from `start` the test turns false: bracketed from a guess, then bisected."""

    def accepts(distance: float) -> bool:
        return test(start + distance * unit)

    inside, outside, step = 0.0, guess, 0.3
    while accepts(outside):
        inside, outside, step = outside, outside + step, 2 * step
        if outside > _FARTHEST:
            return np.inf
    while not inside and outside > step:
        inside, outside = (
            (outside - step, outside) if accepts(outside - step) else (0.0, outside - step)
        )
        step *= 2
    while outside - inside > _PRECISION * max(1.0, inside / 3):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return (inside + outside) / 2


def confidence_interval(
    model: Any, data: Any, parameter: str, *, level: float = 0.95, T: Any = None, **options: Any
) -> ConfidenceInterval:
    """The values of one parameter that the test does not reject, the others being unknown.

    Every test in the search uses the same random numbers.

    Args:
        model: The model, as for `test`.
        data: The data, as for `test`.
        parameter: A scalar variable's name, or an element such as "beta[1]" or "beta[age]".
        level: The confidence level.
        T: A statistic as for `test`. The default is the parameter's efficient score for a
            canonical link, and else the signed root of the likelihood ratio.
        **options: The keyword options of `test`. `alternative` is "two-sided" by default.
    """
    settings = read_options(**{"alternative": "two-sided", **options})
    check_between("level", level, 0, 1)
    settings.require_level(1 - level, "level")
    model_data, concerns = read_for_elements([parameter], model, data), {}
    with numerics():
        objective = loss_for(model_data.null_model, settings.penalty)
    element = find_element(model_data.null_model, objective, parameter)
    statistic = (
        departure(objective, [element.index], True)
        if T is None
        else as_statistic(T, settings.vectorized)
    )
    centre, error = _centre_and_error(model_data.x, objective, element.index)
    untested: dict[float, str] = {}
    quiet = replace(settings.falling_back(), progressbar=False)

    with progress(settings.progressbar, "Inverting the test", 2) as advance:

        @cache
        def accepts(value: float) -> bool:
            copies = acss_copies(
                model_data, quiet, objective=objective.fixing({element.index: value})
            )
            ranked = copies.ranked([statistic], finds_fixed=T is not None)
            accepted = all_pvalues(ranked.values[0], settings.alternative)[0] > 1 - level + 1e-12
            if reason := why_untested(copies.estimate, copies.diagnostics):
                untested[value] = reason
            fixed = fixed_concerns(statistic, ranked)
            for concern in copies.concerns + fixed:
                if accepted:
                    concerns[concern.kind] = (value, concern.text)
            return accepted

        tries = (centre + error * step for step in (0, 1, -1, 2, -2, 4, -4, 8, -8, 16, -16))
        if (start := next(filter(accepts, tries), None)) is None:
            raise ValueError(
                f"Every value of {parameter!r} near its estimate is rejected, so the interval is "
                "empty. Check the model's fit, or use the default T."
            )
        ends = []
        for sign in (-1, 1):
            distance = _end(accepts, start, sign * error, scipy.special.ndtri((1 + level) / 2))
            ends.append(element.natural(start + sign * distance * error))
            advance(1)
    for value, message in concerns.values():
        warn(f"In the test of {parameter} = {element.natural(value):.4g}: {message}")
    tests, caveat = accepts.cache_info().currsize, ""
    if untested:
        share = "" if len(untested) == tests else f" at {len(untested)} of {tests} values"
        caveat = f" (not tested{share}: {next(iter(untested.values()))})"
    return ConfidenceInterval(min(ends), max(ends), level, parameter, tests, caveat)
