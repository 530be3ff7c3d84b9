"""The point that copies are conditioned on, as users see it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array
from pymc_acss._model.with_data import ModelWithData


@dataclass(frozen=True, eq=False)
class Estimate:
    """The perturbed estimate θ̂, or the posterior draw, on which the copies are conditioned.

    Attributes:
        point: The value of each free variable that the data depend on, on the user's scale.
        is_ssosp: Whether θ̂ is a strict second-order stationary point of the perturbed loss.
            True for a posterior draw.
        noise: c², the noise variance as a multiple of the Fisher information, or None.
        sigma: The paper's σ, or None.
        cause: Why there is no SSOSP and what to do about it, or None.
    """

    point: dict[str, Array]
    is_ssosp: bool
    noise: float | None = None
    sigma: float | None = None
    cause: str | None = None
    _theta: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    _target: Target | None = field(default=None, repr=False)
    _model_data: ModelWithData | None = field(default=None, repr=False)

    _note: str | None = field(default=None, repr=False)  # on a penalty that was not asked for

    _redrawn: tuple[str, ...] = field(default=(), repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_target": None, "_model_data": None}
