"""The statistics that one check runs, and the weight of each."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_acss._base import Array, UnsupportedModelError, quoted
from pymc_acss._design.design import Design, Designs
from pymc_acss._design.reading import designs_of
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.fit import Fit
from pymc_acss.stats._catalogue import KINDS, as_statistic
from pymc_acss.stats._kind import About, Family, Kind, Probe
from pymc_acss.stats._statistic import Statistic, of_batches

# Each further family shares this part of the rows' total weight, so that the rows keep their power.
_SHARES = {Family.COLUMNS: 0.22, Family.EFFECTS: 0.55}
_LEAST_TOTAL = 6  # or a short battery, as for binary data, would starve the other families
LEAST_VALUES = 5  # for a variable among several to have statistics of its own


def _named(statistics: Any, vectorized: bool) -> list[Statistic]:
    """The user's statistics. Those that share a name are numbered."""
    if isinstance(statistics, Mapping):
        found = [replace(as_statistic(T, vectorized), name=str(k)) for k, T in statistics.items()]
    else:
        is_one = isinstance(statistics, str | Statistic) or not np.iterable(statistics)
        found = [as_statistic(T, vectorized) for T in ([statistics] if is_one else statistics)]
    if not found:
        raise ValueError(
            "statistics is empty. Pass at least one, or None for a choice by the model."
        )
    totals = Counter(one.name for one in found)
    seen: Counter[str] = Counter()
    for place, one in enumerate(found):
        seen[one.name] += 1
        if totals[one.name] > 1:
            found[place] = replace(one, name=f"{one.name} {seen[one.name]}")
    return found


@dataclass(frozen=True)
class Choice:
    """What the user asks for: statistics of their own, or the default ones less some."""

    given: list[Statistic]
    excluded: list[str]

    @classmethod
    def read(cls, statistics: Any, exclude: str | Iterable[str], vectorized: bool) -> "Choice":
        given = [] if statistics is None else _named(statistics, vectorized)
        is_one = isinstance(exclude, str) or not np.iterable(exclude)
        excluded: list[Any] = [exclude] if is_one else list(exclude)
        if not all(isinstance(name, str) for name in excluded):
            raise ValueError(f"exclude holds {quoted(excluded)}. Use the names of statistics.")
        if excluded and given:
            raise ValueError(
                "exclude trims the default statistics. Pass it or statistics, not both."
            )
        return cls(given, excluded)

    def batteries(self, fits: list[Fit]) -> list[list[Statistic]]:
        """The statistics for each fit. A name in `exclude` must mean something for one of them."""
        wholes = [self._whole_battery(fit) for fit in fits]
        names = [one.name for whole in wholes for one in whole]
        known = list(dict.fromkeys([*names, *(kind.name for kind in KINDS)]))
        unknown = [name for name in self.excluded if name not in known]
        if unknown:
            raise ValueError(f"exclude holds {quoted(unknown)}. Use names among {quoted(known)}.")
        kept = [[one for one in whole if not self._excludes(one)] for whole in wholes]
        if not all(kept):
            raise ValueError("exclude leaves no statistic that suits the model. Pass statistics.")
        return kept

    def _excludes(self, statistic: Statistic) -> bool:
        about = statistic._about
        return statistic.name in self.excluded or bool(about and about.kind.name in self.excluded)

    def _whole_battery(self, fit: Fit) -> list[Statistic]:
        if not (self.given or fit.likelihood.has_logp):
            raise UnsupportedModelError(
                f"{quoted(fit.model_data.names)} has no logp, so check cannot choose statistics "
                "for it. Pass your own as `statistics`."
            )
        designs = designs_of(fit)
        first = self.given or [*_on_rows(designs), *_on_effects(designs)]
        return [*first, *_on_columns(designs)]


def _statistic(
    kind: Kind, probe: Probe, design: Design, family: Family, variable: str
) -> Statistic:
    """A probe with its name, and with the residuals that suit the design."""

    is_set_aside = probe.follows_rows and design.is_sorted

    def on_batch(batch: Batch) -> Array:
        if is_set_aside:
            return np.zeros(len(batch.x))
        if probe.takes_batch or family is Family.EFFECTS:
            return probe.measure(batch)
        if not design.is_nominal:
            return probe.measure(batch.within(design.span))
        categories = design.categories(batch)
        if kind.sees_shape:
            return probe.measure(categories.by_rarity())
        return np.sum([probe.measure(one) for one in categories.each()], axis=0)

    label = probe.label if probe.column is None else probe.column.name
    name = f"{kind.name}({label})" if label else kind.name
    along = probe.along if probe.column is None else (label,)
    subject = design.variable.name if kind.is_of_one_variable else variable
    about = About(kind, family, subject, probe.column, probe.where, along, probe.time, is_set_aside)
    return of_batches(on_batch, f"{variable}: {name}" if variable else name, about)


def _on_rows(designs: Designs) -> Iterator[Statistic]:
    """Several variables each get the whole battery, after those statistics that pool them."""
    if len(designs.each) == 1:
        yield from _on_one(KINDS, designs.whole, "")
        return
    yield from _on_one([kind for kind in KINDS if kind.pools], designs.whole, "")
    for name, design in designs.each.items():
        if design.size >= LEAST_VALUES:
            yield from _on_one(KINDS, design, name)


def _on_one(kinds: Iterable[Kind], design: Design, variable: str) -> Iterator[Statistic]:
    for kind in kinds:
        for probe in kind.on_rows(design):
            yield _statistic(kind, probe, design, Family.ROWS, variable)


def _on_effects(designs: Designs) -> Iterator[Statistic]:
    whole = designs.whole
    for name, effects in whole.fit.effects.items():
        for kind in KINDS:
            for probe in kind.on_effects(effects, whole):
                yield _statistic(kind, probe, whole, Family.EFFECTS, name)


def _on_columns(designs: Designs) -> Iterator[Statistic]:
    """In the order of the user's columns."""
    for name, design in designs.each.items():
        variable = name if len(designs.each) > 1 else ""
        order = [*(column.name for column in design.others), None]
        probes = [(kind, probe) for kind in KINDS for probe in kind.on_columns(design)]
        probes.sort(key=lambda pair: order.index(getattr(pair[1].column, "name", None)))
        for kind, probe in probes:
            yield _statistic(kind, probe, design, Family.COLUMNS, variable)


def weights_of(battery: list[Statistic]) -> Array:
    """What each statistic's p-value is divided by, before the smallest is taken."""
    abouts = [one._about for one in battery]
    families = np.array([about.family if about else Family.ROWS for about in abouts])
    weights = np.array([about.kind.weight if about else 1.0 for about in abouts])
    total = max(weights[families == Family.ROWS].sum(), _LEAST_TOTAL)
    for family, share in _SHARES.items():
        own = families == family
        if own.any():
            weights[own] = min(share * total / own.sum(), 1.0)
    return weights
