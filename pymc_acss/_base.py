"""Errors, warnings and type aliases that every layer shares."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
Rng: TypeAlias = np.random.Generator
Seed: TypeAlias = int | np.random.Generator | None
Tensor: TypeAlias = Any  # a PyTensor variable
Sparse: TypeAlias = Any  # a SciPy sparse array


class UnsupportedModelError(ValueError):
    """The method cannot test this model. The message names the variable, cause and remedy."""

    _if_no_posterior = ""


def refusal(message: str, if_no_posterior: str) -> UnsupportedModelError:
    """An error with more advice for a user who has passed no posterior.

    Code that refuses does not know its route, so the advice waits for `without_a_posterior`.
    """
    error = UnsupportedModelError(message)
    error._if_no_posterior = if_no_posterior
    return error


@contextmanager
def without_a_posterior() -> Iterator[None]:
    """Marks the route by an estimate: only here is a user told what a posterior would cure."""
    try:
        yield
    except UnsupportedModelError as error:
        error.args = (f"{error}{error._if_no_posterior}",)
        error._if_no_posterior = ""
        raise


class AcssWarning(UserWarning):
    """A result was returned, but it may not mean what it seems to."""


@dataclass(frozen=True)
class Concern:
    """A reason to doubt a result. Code goes by its `kind`, and the user reads its `text`.

    A note is for what is ordinary, such as a guard with too little to go on. It is printed with
    the result, and raises no warning.
    """

    kind: str
    text: str
    is_note: bool = False


def not_checked(what: str, why: str) -> Concern:
    """The note for a guard that could not run. Both are clauses."""
    return Concern("not checked", f"It could not be checked {what}: {why}.", is_note=True)


def warn(message: str) -> None:
    """Issue an `AcssWarning` that points at the caller's own code."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AcssWarning, stacklevel=level)


def quoted(names: Any) -> str:
    return ", ".join(repr(name) for name in names)


# For a refusal, or a test that was not run, that a posterior would cure.
WITH_A_POSTERIOR = (
    " Or pass the model's posterior as `idata` to test or check, which allows for this."
)
# For a remedy that needs one.
THEN_A_POSTERIOR = " Then pass its posterior as `idata`."
SURVIVAL_RECIPE = (
    "Write censored times as pm.Censored(name, law.dist(...), lower=None, upper=np.where(event, "
    "np.inf, time), observed=time) for all rows together, and sample that model."
)
