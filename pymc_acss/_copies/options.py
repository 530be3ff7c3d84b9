"""The keyword options that `test` shares with everything built on it.

A public function names each option in its signature, and starts with `options_in(locals())`.
`test` documents them, and the others refer to it.
"""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from pymc_acss._anchors.penalties import PenaltyOption
from pymc_acss._arguments import check_choice, check_count, check_estimator, entropy
from pymc_acss._base import Seed, quoted
from pymc_acss._copies.samplers import SAMPLERS
from pymc_acss._guards.limits import MAX_COPIES
from pymc_acss.stats._statistic import ALTERNATIVES
from pymc_acss.steps._choose import check_step
from pymc_acss.steps._pymc import StepOption

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A level such as 1 - 0.95 is off by rounding. It is compared with this relative slack,
_LEVEL_SLACK = 1e-9
# and the count of copies that it needs is rounded up with this absolute one.
_COUNT_SLACK = 1e-6


@dataclass(frozen=True)
class Options:
    """The options of one call, checked. `seed` decides all of its random numbers."""

    seed: int
    copies: int = 999
    alternative: str = "greater"
    vectorized: bool = False
    sampler: str = "auto"
    step: StepOption = None
    steps: int | None = None
    noise: float | None = None
    sigma: float | None = None
    penalty: PenaltyOption = "auto"
    adjust: bool | None = None
    cores: int | None = None
    progressbar: bool = True
    falls_back: bool = False  # not an option of the user's: on the weak penalty, if need be

    @property
    def chained(self) -> bool:
        """Whether the user asks for copies by a Markov chain."""
        return self.step is not None or self.sampler not in ("auto", "iid")

    @property
    def leaves_the_pin_open(self) -> bool:
        """Whether the user has said nothing of how an estimate's copies are to be made."""
        is_tuned = any(one is not None for one in (self.steps, self.noise, self.sigma))
        return not (self.chained or is_tuned or self.sampler == "iid" or self.adjust is False)

    def falling_back(self) -> "Options":
        """For a caller that wants a test wherever one can be had. `penalty=None` forbids it."""
        return replace(self, falls_back=self.penalty is not None)

    def require_level(self, alpha: float, argument: str) -> None:
        """Refuse a level that no p-value can reach. The user set it through `argument`."""
        sides = 2 if self.alternative == "two-sided" else 1
        least_pvalue = sides / (self.copies + 1)
        if least_pvalue > alpha * (1 + _LEVEL_SLACK):
            needed = math.ceil(sides / alpha - 1 - _COUNT_SLACK)
            raise ValueError(
                f"With copies={self.copies} no p-value is small enough for this {argument}. "
                f"Raise copies to at least {needed}."
            )


OPTION_NAMES = (
    *(field.name for field in fields(Options) if field.name not in ("seed", "falls_back")),
    "random_seed",
)


def options_in(arguments: Mapping[str, Any]) -> Options:
    """The options among a public function's arguments, which must hold every one of them."""
    return read_options(**{name: arguments[name] for name in OPTION_NAMES})


def read_options(random_seed: Seed = None, **given: Any) -> Options:
    """Check the options that are given, and fill in the rest."""
    _refuse_unknown(given, OPTION_NAMES)
    options = Options(entropy(random_seed), **given)
    check_count("copies", options.copies)
    if options.copies > MAX_COPIES:
        raise ValueError(
            f"copies={options.copies:,} is past the limit. Lower copies to {MAX_COPIES:,}."
        )
    check_count("steps", options.steps, optional=True)
    check_count("cores", options.cores, optional=True)
    check_choice("alternative", options.alternative, ALTERNATIVES)
    check_choice("sampler", options.sampler, SAMPLERS)
    check_estimator(options.noise, options.sigma, options.penalty)
    if not isinstance(options.adjust, bool | np.bool_ | None):
        raise TypeError(f"adjust must be True, False or None, not {options.adjust!r}.")
    check_step(options.step)
    if options.sampler == "iid" and options.step is not None:
        raise ValueError('sampler="iid" draws exactly and takes no step. Pass only one of them.')
    return options if options.adjust is None else replace(options, adjust=bool(options.adjust))


def explains_unknown_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Answer an unknown keyword with the list of options, where Python would only name it."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _refuse_unknown(kwargs, known)
        return function(*args, **kwargs)

    return checked


def _refuse_unknown(given: Collection[str], known: Collection[str]) -> None:
    unknown = [name for name in given if name not in known]
    if not unknown:
        return
    message = f"Unknown option {quoted(unknown)}. Use {quoted(OPTION_NAMES)}."
    if "idata" in unknown:
        message += " Only test, check and conditional_independence take idata."
    raise TypeError(message)
