"""Errors, warnings and type aliases that every layer shares."""

import os
import sys
import warnings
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
SURVIVAL_RECIPE = (
    "Write censored times as pm.Censored(name, law.dist(...), lower=None, upper=np.where(event, "
    "np.inf, time), observed=time) for all rows together, and pass its posterior as `idata`."
)
