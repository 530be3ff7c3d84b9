"""What a check has seen, in the forms that the search for its causes needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_acss._adapters.adapter import Adapter
from pymc_acss._adapters.remedies import LatentName
from pymc_acss._base import Array
from pymc_acss._design.design import Design, Designs
from pymc_acss._design.reading import designs_of
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.frame import Column
from pymc_acss.stats._kind import About, Kind
from pymc_acss.stats._statistic import Statistic

LEVEL = 0.05  # at which a check has findings
SUSPECT = 0.1  # a cause is tried if a statistic that looks for it has a p-value this small

# The tail of the copies is their top twentieth, and 15 at least, unless that is over a third.
_TAIL_SHARE = 20
_LEAST_IN_TAIL = 15
_LEAST_EXCESS = 0.3  # in sds: a normal tail's mean excess, as a floor for a tail with ties
_NO_SPREAD = 1e-12
_MOST_SURPRISE = 1e6


@dataclass(frozen=True, eq=False)
class Tested:
    """A statistic that conditioning did not fix. Its arrays have the data first."""

    statistic: Statistic
    raw: Array
    values: Array  # as ranked
    pvalue: float
    adjusted_pvalue: float

    @cached_property
    def about(self) -> About:
        """A user's own statistic has the plain `Kind`, which no cause asks for."""
        return self.statistic._about or About(Kind())

    def is_a(self, *kinds: type[Kind]) -> bool:
        return isinstance(self.about.kind, kinds)

    @cached_property
    def surprise(self) -> float:
        """Minus the log of the p-value. Past the copies, their tail is taken to be exponential."""
        null = np.sort(self.values[1:])
        count = min(max(_LEAST_IN_TAIL, len(null) // _TAIL_SHARE), len(null) // 3)
        start = null[-1 - count]
        if self.values[0] <= start or not count:
            return float(-np.log(self.pvalue))
        excess = max(null[-count:].mean() - start, _LEAST_EXCESS * null.std(), _NO_SPREAD)
        beyond = min((self.values[0] - start) / excess, _MOST_SURPRISE)
        return float(np.log(len(null) / count) + beyond)


@dataclass(frozen=True, eq=False)
class Evidence:
    fit: Fit
    tested: list[Tested]
    mean_squares: dict[str, Array]  # of each variable's residuals in each copy, as ranked
    adapter: Adapter = Adapter(None)  # noqa: RUF009 (it has no state), for the users' names

    @cached_property
    def designs(self) -> Designs:
        return designs_of(self.fit).with_parents_at(self.x)

    @property
    def x(self) -> Array:
        """The data, then any drawn latent values."""
        return self.fit.model_data.x

    def batch_of(self, x: Array) -> Batch:
        return self.fit.batch(x[None], np.zeros(1, dtype=int), np.random.default_rng(0))

    @cached_property
    def data(self) -> Batch:
        """The data, as a batch of one."""
        return self.batch_of(self.x)

    @cached_property
    def fitted(self) -> Array:
        return np.broadcast_to(self.data.fitted, self.data.x.shape)[0]

    def design_of(self, tested: Tested) -> Design:
        """That of the variable which a statistic is about, or else of the first."""
        each = self.designs.each
        return each.get(tested.about.variable) or next(iter(each.values()))

    def best(self, *kinds: type[Kind], variable: str = "") -> Tested | None:
        """The most extreme of the `suspects`."""
        suspects = self.suspects(*kinds, variable=variable)
        return max(suspects, key=lambda tested: tested.surprise, default=None)

    def suspects(self, *kinds: type[Kind], variable: str = "") -> list[Tested]:
        """Those of these statistics that have a small p-value, and look along no given column.

        An observed variable with none of its own goes by those of all the rows.
        """
        candidates = [t for t in self.tested if t.is_a(*kinds) and t.about.column is None]
        own = [t for t in candidates if t.about.variable == variable]
        if not own and variable in self.designs.each:
            own = [t for t in candidates if not t.about.variable]
        return [t for t in own if t.pvalue <= SUSPECT]

    def name_of(self, latent: str) -> LatentName:
        return self.adapter.latent_name(latent)

    def column_named(self, design: Design, name: str) -> Column | None:
        """As the user gave it, if they did, and else as the model has it."""
        given = [t.about.column for t in self.tested if t.about.column]
        for column in (*design.used, *given, *design.own):
            if column.name == name and len(column.values) == design.size:
                return column
        return None
