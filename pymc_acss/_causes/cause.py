"""What each cause declares of itself, and what it hands back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pymc_acss._adapters.remedies import Remedy
from pymc_acss._base import Array
from pymc_acss._causes.bearing import Bearing
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.forms import Term
from pymc_acss._causes.rows import Rows
from pymc_acss._causes.working import Shape, Working
from pymc_acss._design.design import Design
from pymc_acss._linalg import new_directions
from pymc_acss._panels.along import along_column
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.shares import share_of_a_category
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import Column

CAUTION = "A column that the response causes would look the same."


@dataclass(frozen=True, eq=False)
class Extension:
    """More freedom for the working model: columns for its mean or its scale, or a shape."""

    cause: "Cause"
    charge: float  # in log-likelihood, for its parameters and for its rivals
    pvalue: float  # of the statistics that look for it
    where: str = ""
    mean: Array | None = None
    scale: Array | None = None
    shape: Shape | None = None
    column: Column | None = None
    afterwards: Array | None = None  # the mean's columns once it is accepted, if they differ
    surprise: float = 0.0  # a gain that its statistic vouches for
    term: Term | None = None  # the form of its columns
    slope: Column | None = None  # for groups: a covariate whose slope differs between them too


@dataclass(frozen=True, eq=False)
class Found:
    """An extension once it is fitted."""

    extension: Extension
    gain: float  # in log-likelihood
    before: Working
    after: Working

    @property
    def net(self) -> float:
        return self.gain - self.extension.charge


@dataclass(frozen=True, eq=False)
class Description:
    """A fault in plain words, with its size in the user's units."""

    size: float
    seen: str  # a sentence on what the data show
    remedy: Remedy
    where: str = ""
    caveat: str = ""  # a sentence that follows the remedy
    column: Column | None = None  # for its panel, if not the one that `where` names
    bearing: Bearing = field(default_factory=Bearing)  # on the user's estimates
    panel: Callable[[Recorder], View] | None = None  # in place of its cause's usual one


@dataclass(frozen=True, eq=False)
class Lead:
    """A fault that may be reported, if it outranks the others."""

    cause: "Cause"
    variable: str
    description: Description
    pvalue: float
    gain: float  # in log-likelihood, net of any charge


class Cause:
    """A kind of fault. To add one, subclass this and list it in `families.CAUSES`.

    A cause competes in one of two ways. Most offer `extensions` of a working model, and `describe`
    the one that wins. Where there is no such model, it reads one statistic in `from_statistic`.

    Attributes
    ----------
    name
        In `findings["cause"]`.
    covers
        Causes that are not tried after this one: they would only fit what it leaves.
    frees_scale, needs_scale
        A cause that needs a free scale waits while one that would free it is still in play.
    is_catch_all
        Whether any omitted structure looks like it, so that such structure is named first.
    is_serial
        Whether it is dependence along an order, which a missing curve or group also makes.
    is_of_shape
        Whether one latent value a row can take it up.
    is_of_law
        Whether only another likelihood would mend it. Ordered categories have no other.
    is_of_recording
        Whether it lies in how the data were written down, and not in the model.
    """

    name: ClassVar[str]
    covers: ClassVar[tuple[str, ...]] = ()
    frees_scale: ClassVar[bool] = False
    needs_scale: ClassVar[bool] = False
    is_catch_all: ClassVar[bool] = False
    is_serial: ClassVar[bool] = False
    is_of_shape: ClassVar[bool] = False
    is_of_law: ClassVar[bool] = False
    is_of_recording: ClassVar[bool] = False

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        """Those that the statistics give reason to try."""
        return iter(())

    def promise(self, model: Working, extension: Extension, residuals: Array) -> float:
        """A quick guess at the net gain. Only the most promising of a cause's are fitted."""
        if extension.mean is None:
            return np.inf
        return score_gain(model.mean_columns, extension.mean, residuals) - extension.charge

    def fit(self, model: Working, extension: Extension) -> Found | None:
        """None if the fit shows that this is not the cause."""
        after = model.extended(extension.mean, extension.scale, extension.shape).fitted()
        return Found(extension, after.logp - model.logp, model, after)

    def comes_before(self, found: Found, top: Found) -> bool:
        """Whether to name this cause in place of one that gains more, since it would cause that."""
        return False

    def describe(self, rows: Rows, found: Found) -> Description | None:
        """None if its figure, in the user's terms, would show nothing."""
        raise NotImplementedError

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        """The fault that an extreme statistic shows, if it is of this cause."""
        return None

    def mimics(self, evidence: Evidence, lead: Lead, surprise: float) -> bool:
        """Whether a missing slope or factor, seen with this much surprise, explains the lead."""
        return False

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        """One that shows the fault, if the panels that every check has do not."""
        if column is not None and design.is_nominal:
            return share_of_a_category(recorder, design, column)
        return None if column is None else along_column(recorder, design, column)

    def panels(
        self, recorder: Recorder, design: Design, where: str, column: Column | None
    ) -> list[View]:
        """Override this in place of `panel` for several, or where `where` names no column."""
        view = self.panel(recorder, design, column) if column or not where else None
        return [] if view is None else [view]

    def lead_from(self, tested: Tested, variable: str, description: Description) -> Lead:
        """A lead that rests on one statistic, charged as for two parameters."""
        return Lead(self, variable, description, tested.pvalue, tested.surprise - 2)


def score_gain(known: Array, columns: Array, values: Array) -> float:
    """What the columns would gain in normal log-likelihood, by the score test."""
    explained = np.square(values @ new_directions(known, columns)).sum()
    return 0.5 * explained / np.mean(values**2)


def standardised_size(tested: Tested) -> float:
    """For a fault with no size in the user's units: its statistic, in sds of the copies."""
    return float((tested.values[0] - tested.values[1:].mean()) / tested.values[1:].std())
