"""The point that copies are conditioned on, as users see it, and why there may be none."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import WITH_A_POSTERIOR, Array
from pymc_acss._model.with_data import ModelWithData

NO_REGULAR_ESTIMATE = "no regular estimate"


@dataclass(frozen=True)
class Failure:
    """Why there is no estimate. The fields are plain values, so that `asdict` can store them."""

    reason: str  # a few words, for the first line of a result
    headline: str = "There is no SSOSP"
    problem: str = ""  # a clause with no full stop, which names the parameters
    remedy: str = ""  # whole sentences
    suggests_weak_penalty: bool = False

    @property
    def detail(self) -> str:
        """The problem and every remedy, or the reason if no more is known."""
        if not self.problem:
            return f"{self.reason}."
        remedies = self.remedy
        if self.suggests_weak_penalty:
            remedies += ' To test the model as it is, use penalty="weak".'
        return f"{self.problem}. {remedies}{WITH_A_POSTERIOR}"

    @property
    def text(self) -> str:
        """The whole message."""
        return f"{self.headline} ({self.reason}), so there is no test and p = 1: {self.detail}"


@dataclass(frozen=True, eq=False)
class Estimate:
    """The perturbed estimate θ̂, or the posterior draw, on which the copies are conditioned.

    Attributes
    ----------
    point : dict of str to ndarray
        The value of each free variable that the data depend on, on the user's scale.
    is_ssosp : bool
        Whether θ̂ is a strict second-order stationary point (SSOSP) of the perturbed loss.
        True for a posterior draw.
    noise : float or None
        c², the noise variance as a multiple of the Fisher information.
    sigma : float or None
        The paper's σ.
    cause : str or None
        Why there is no SSOSP and what to do about it. None if there is one.
    """

    point: dict[str, Array]
    is_ssosp: bool
    noise: float | None = None
    sigma: float | None = None
    cause: str | None = None
    # The point as one unconstrained vector.
    _theta: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    _target: Target | None = field(default=None, repr=False)
    _model_data: ModelWithData | None = field(default=None, repr=False)
    # Words for the user on a penalty that was not asked for.
    _note: str | None = field(default=None, repr=False)
    # The latents that are drawn anew for each copy.
    _redrawn: tuple[str, ...] = field(default=(), repr=False)
    # What `cause` puts into words.
    _failure: Failure | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # These two hold the model and its compiled functions.
        return {**self.__dict__, "_target": None, "_model_data": None}
