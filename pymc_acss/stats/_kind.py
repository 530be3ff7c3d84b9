"""What each built-in statistic declares of itself."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple

from pymc_acss._base import Array
from pymc_acss._design.design import Design
from pymc_acss._design.reading import designs_of
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.effects import Effects
from pymc_acss._residuals.residuals import Residuals
from pymc_acss._variables.frame import Column
from pymc_acss.stats._statistic import Statistic, of_batches

Measure = Callable[[Residuals], Array]  # from a batch's residuals to a number for each data set


class Family(Enum):
    """What a statistic is applied to. Each family has a share of the level."""

    ROWS = "the residuals of an observed variable"
    EFFECTS = "a redrawn variable, or the rows within its groups"
    COLUMNS = "the residuals along a column that the model lacks"


class Probe(NamedTuple):
    """One row of a check's table, before it has a name."""

    measure: Callable[..., Array]
    column: Column | None = None  # the covariate that it looks along
    takes_batch: bool = False  # whether it gets the whole `Batch`, and not one design's residuals
    where: Callable[[Batch], list] | None = None  # for each data set, the label that stands out
    label: str = ""  # for its name, if it looks along something other than a covariate
    along: tuple[str, ...] = ()  # in words, for what a pass says
    time: Column | None = None  # what it takes the values in the order of
    follows_rows: bool = False  # whether it relies on the order of the rows


class Kind:
    """A built-in statistic. To add one, subclass this and list it in `_catalogue.KINDS`.

    Most subclasses define `suits` and `measure`. The class's docstring is the statistic's help.

    Attributes
    ----------
    name
        In the table, and in `exclude`.
    looks_for
        What a pass says that it looked for.
    weight
        Its p-value is divided by this before the smallest is taken.
    by_name
        Whether users can ask for it by name, in `test` too.
    is_omnibus
        Whether it sees any misfit, and so points to no cause.
    sees_shape
        For unordered categories: whether it reads how rare each value is. If not, it is added up
        over the categories.
    is_of_one_variable
        Whether the table names its variable even in a model with only one.
    pools
        Whether it is also applied to several observed variables together.
    is_mostly_zero
        Whether it is 0 for all but faulty data, so that a constant value is a pass.
    """

    name: ClassVar[str]
    looks_for: ClassVar[str]
    weight: ClassVar[float] = 1.0
    by_name: ClassVar[bool] = False
    is_omnibus: ClassVar[bool] = False
    sees_shape: ClassVar[bool] = False
    is_of_one_variable: ClassVar[bool] = False
    pools: ClassVar[bool] = True
    is_mostly_zero: ClassVar[bool] = False

    def suits(self, design: Design) -> bool:
        """Whether `check` applies it to these rows. The data's values must play no part."""
        return False

    def measure(self, residuals: Residuals) -> Array:
        """A number for each data set, from that data set alone. Large ones count as misfit."""
        raise NotImplementedError

    def prepare(self, design: Design) -> Measure:
        """`measure` for one design. Override this instead, if it needs the design."""
        return self.measure

    def on_rows(self, design: Design) -> Iterator[Probe]:
        if self.suits(design):
            yield Probe(self.prepare(design), along=self.along(design))

    def along(self, design: Design) -> tuple[str, ...]:
        """What `on_rows` looks along, in words."""
        return ()

    def unseen(self, design: Design) -> Iterator[str]:
        """What a user would take it to look for here, and a limit on its size leaves out."""
        return iter(())

    def on_columns(self, design: Design) -> Iterator[Probe]:
        """Along the user's columns that the model lacks."""
        return iter(())

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        """On a redrawn variable. These measures get the whole `Batch`."""
        return iter(())

    def alone(self, name: str | None = None, column: Column | None = None) -> Statistic:
        """As users pass it: on all of the rows, whether or not it suits them."""

        def on_batch(batch: Batch) -> Array:
            measure = batch.fit.once(on_batch, lambda: self.prepare(designs_of(batch.fit).whole))
            return measure(batch)

        made = of_batches(on_batch, name or self.name, About(self, column=column))
        object.__setattr__(made, "__doc__", inspect.getdoc(self))
        return made


@dataclass(frozen=True, eq=False)
class About:
    """What a built-in statistic is, whatever name the user gives it."""

    kind: Kind
    family: Family = Family.ROWS
    variable: str = ""  # the one that it is about, if not all of the observed ones
    column: Column | None = None
    where: Callable[[Batch], list] | None = None
    along: tuple[str, ...] = ()
    time: Column | None = None
    is_set_aside: bool = False  # for rows that are sorted by the response: it is then always 0

    @property
    def may_be_constant(self) -> bool:
        """Whether that would be so by its own rule, and not because conditioning has fixed it."""
        return self.is_set_aside or self.kind.is_mostly_zero

    @property
    def looks_for(self) -> str:
        is_latent = self.family is Family.EFFECTS
        return f"faults in {self.variable}" if is_latent else self.kind.looks_for
