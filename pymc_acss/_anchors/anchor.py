"""What either route hands on: only `fit_of` still asks which route it came from."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Concern
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._model.with_data import ModelWithData


@dataclass(frozen=True)
class Conflict:
    """The data's score is far from that of data drawn at θ."""

    parameter: str
    explains: bool  # whether that alone could make p small

    @property
    def in_words(self) -> str:
        doubt = ", so a small p need not be the likelihood's fault" if self.explains else ""
        return f"the prior of {self.parameter!r} conflicts with the data{doubt}"


@dataclass(frozen=True, eq=False)
class Anchor:
    """All that is needed to make copies, and to rank the data among them."""

    estimate: Estimate
    model_data: ModelWithData  # with every value present
    pilot: Pilot
    target: Target | None  # the density of the copies, or None if there is no test
    method: str  # its name, for the user
    null: str  # the null hypothesis, in words
    scores: Callable[[Array], Array]  # from data sets (count, n) to whitened scores (count, k)
    adjusts: bool  # whether statistics are ranked after a regression on those
    concerns: list[Concern] = field(default_factory=list)
    # These are costly to look for, and matter only if p is small.
    concerns_if_rejected: Callable[[], list[Concern]] = list
    conflict: Conflict | None = None
    centre: Array | None = None  # the θ for residuals, if it is not that of the estimate
