"""From the findings to their impact on the user's estimates."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np
import pytensor

from pymc_acss._adapters.adapter import Adapter
from pymc_acss._anchors.choice import AllDraws
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._base import Array
from pymc_acss._causes.cause import Lead
from pymc_acss._causes.evidence import Evidence
from pymc_acss._impact import predictions
from pymc_acss._impact.cloud import CHUNK, Cloud
from pymc_acss._impact.faults import Fault, moves_the_mean
from pymc_acss._impact.graphs import Graphs, graphs_of
from pymc_acss._impact.impact import NO_IMPACT, Impact, Row, UnknownError, unknown_if_unreadable
from pymc_acss._impact.influence import Surface
from pymc_acss._impact.levers import Levers
from pymc_acss._impact.normal import normal_cloud
from pymc_acss._impact.quantities import Quantity
from pymc_acss._impact.shifts import Refit, refit
from pymc_acss._impact.widths import Widths
from pymc_acss._impact.words import Context, listed, sentence
from pymc_acss._likelihood.layout import spans_of
from pymc_acss._variables.tensors import is_float

_LEAST_DRAWS = 50
# An entry's robust sd costs as much as a few copies. By default this many get one, or more while
# entries times rows stay this few.
_MOST_UNASKED = 50
_CHEAP_VALUES = 300_000
_AT_ONCE = (4, 256)  # the range of the number of entries in one pass over the draws
_MOST_LISTED = 4
_NOT_EVALUATED = "the model cannot be evaluated near its estimates"
_SAME_COLUMN = 0.999  # a correlation
_ROUNDING = 1e-12  # an sd this small beside the mean is none


def assess(
    leads: list[Lead],
    evidence: Evidence,
    estimate: Estimate,
    adapter: Adapter,
    draws: AllDraws | None,
    names: tuple[str, ...] | None,
) -> Impact:
    """With no `draws`, a normal approximation stands for the posterior. `names` are the user's."""
    if not leads:
        return NO_IMPACT
    posterior = None if draws is None else Cloud(draws.size, draws.at)
    # Recording where each node was made takes a quarter of the time to build a graph.
    with np.errstate(all="ignore"), pytensor.config.change_flags(traceback__limit=0):
        assessment = _Assessment(leads, evidence, estimate, adapter, posterior)
        table = _Table(assessment.quantities(names))
        assessment.fill_in_widths(table, is_asked=names is not None)
        assessment.fill_in_shifts(table)
        rows = table.rows()
        return Impact(tuple(rows), sentence(rows, assessment.context(table)), table.reasons())


class _Table:
    """The figures, which start as NaN, with an entry for each entry of each quantity."""

    def __init__(self, quantities: list[Quantity]) -> None:
        self.spans = dict(zip(quantities, spans_of(one.size for one in quantities), strict=True))
        self.labels = np.array([label for one in quantities for label in one.labels], dtype=object)
        self.mean, self.sd, self.robust_sd, self.shift = np.full((4, len(self.labels)), np.nan)
        self.why = {name: np.full(len(self.labels), "", dtype=object) for name in Row._fields[-2:]}

    @contextmanager
    def trying(self, column: str, entries: Array | slice = slice(None)) -> Iterator[None]:
        """Keeps the reason if these entries of a column cannot be had, unless they have one."""
        try:
            with unknown_if_unreadable(_NOT_EVALUATED):
                yield
        except UnknownError as error:
            self.give_up(column, entries, str(error))

    def give_up(self, column: str, entries: Array | slice, reason: str | Array) -> None:
        why = self.why[column]
        why[entries] = np.where(why[entries] == "", reason, why[entries])

    def rows(self) -> list[Row]:
        columns = (self.mean, self.sd, self.robust_sd, self.shift)
        return list(map(Row, self.labels, *(column.tolist() for column in columns)))

    def reasons(self) -> tuple[str, ...]:
        found: dict[tuple[str, str], list[str]] = {}
        for column, why in self.why.items():
            is_missing = np.isnan(getattr(self, column))
            for reason in dict.fromkeys(why[is_missing]):
                labels = listed(list(self.labels[is_missing & (why == reason)]), _MOST_LISTED)
                found.setdefault((labels, reason), []).append(column)
        return tuple(
            f"no {' or '.join(columns)} for {labels}, since {reason}."
            for (labels, reason), columns in found.items()
        )


class _Assessment:
    """Any part of it raises `UnknownError` if it cannot be had."""

    def __init__(
        self,
        leads: list[Lead],
        evidence: Evidence,
        estimate: Estimate,
        adapter: Adapter,
        posterior: Cloud | None,
    ) -> None:
        self._leads = leads
        self._evidence = evidence
        self._fit = evidence.fit
        self._estimate = estimate
        self._adapter = adapter
        self._posterior = posterior
        self._size = sum(value.size for value in estimate.point.values())
        self._refit: Refit | None = None
        model_data = self._fit.model_data
        completed = model_data.x[: self._fit.likelihood.size]
        given = model_data.given[: len(completed)]
        self._missing = np.isnan(given)
        self._x = np.where(self._missing, completed, given)

    @cached_property
    def _graphs(self) -> Graphs:
        return graphs_of(self._adapter.model, self._fit, self._estimate.point)

    @cached_property
    def _cloud_or_reason(self) -> Cloud | str:
        try:
            cloud = self._posterior or normal_cloud(self._graphs, self._estimate, self._x)
        except UnknownError as error:
            return str(error)
        return cloud.kept(self._size)

    @property
    def _cloud(self) -> Cloud:
        if isinstance(self._cloud_or_reason, str):
            raise UnknownError(self._cloud_or_reason)
        return self._cloud_or_reason

    @cached_property
    def _surface(self) -> Surface:
        graphs = self._graphs
        if self._cloud.is_sampled and self._cloud.count < _LEAST_DRAWS:
            raise UnknownError(f"idata has fewer than {_LEAST_DRAWS} draws")
        if any(rv.name in graphs.roles.effects and not is_float(rv) for rv in graphs.rows.rvs):
            raise UnknownError("the model has discrete latent values")
        return Surface(graphs.rows, self._cloud, self._x, self._missing)

    @cached_property
    def _faults(self) -> list[Fault]:
        for lead in self._leads:
            if lead.description.bearing.unknown:
                raise UnknownError(lead.description.bearing.unknown)
        levers = Levers(self._surface, self._evidence.data.scores[0])
        effects = list(self._fit.effects.values())
        return [Fault(lead, self._surface, levers, effects) for lead in self._leads]

    def quantities(self, names: tuple[str, ...] | None) -> list[Quantity]:
        if names is None:
            names = tuple(self._default_names())
        return [Quantity(self._adapter, name) for name in names]

    def _default_names(self) -> list[str]:
        """Where the model's mean cannot be read, all the parameters that no copy redraws."""
        try:
            names = self._graphs.roles.movers
        except UnknownError:
            names = list(self._fit.point)
        # One with a value for each row, as a sum of trees has, is the mean itself.
        return [name for name in names if self._estimate.point[name].size < len(self._x)]

    def _require_free(self, quantity: Quantity, held: list[str], reason: str) -> None:
        """An effect that is scaled by a held variable still varies as it should."""
        is_an_effect = quantity.parents.intersection(self._graphs.roles.effects)
        if quantity.parents.intersection(held) and not is_an_effect:
            raise UnknownError(reason)

    def fill_in_widths(self, table: _Table, is_asked: bool) -> None:
        room = np.inf if is_asked else max(_MOST_UNASKED, _CHEAP_VALUES // len(self._x))
        for quantity in sorted(table.spans, key=lambda quantity: quantity.size):
            span = table.spans[quantity]
            with table.trying("robust_sd", span):
                self._fill_in_moments(table, quantity)
                reason = "it sets the law of effects, of which the rows say little directly"
                self._require_free(quantity, self._graphs.roles.governors, reason)
                if quantity.size > room:
                    raise UnknownError(f"{quantity.name!r} is large; name it in var_names")
                room -= quantity.size
        is_open = table.why["robust_sd"] == ""
        is_constant = is_open & (table.sd <= _ROUNDING * np.abs(table.mean))
        table.robust_sd[is_constant] = table.sd[is_constant]
        entries = np.flatnonzero(is_open & ~is_constant)
        if len(entries):
            with table.trying("robust_sd", entries):
                at_once = int(np.clip(CHUNK // self._surface.rows.width, *_AT_ONCE))
                for some in np.split(entries, range(at_once, len(entries), at_once)):
                    widths = Widths(self._surface, self._graphs.roles, self._values(table, some))
                    table.robust_sd[some] = table.sd[some] * widths.ratios(self._faults)
                    table.give_up("robust_sd", some, widths.reasons)

    def _fill_in_moments(self, table: _Table, quantity: Quantity) -> None:
        cloud = self._cloud
        origin = quantity(cloud.at(np.zeros(1, dtype=int)))[0]
        sums = np.zeros((2, quantity.size))
        width = max(quantity.width, self._size)
        for _, draws in cloud.stretches(np.arange(cloud.count), width):
            gaps = quantity(draws) - origin
            sums += [gaps.sum(axis=0), np.square(gaps).sum(axis=0)]
        if not np.isfinite(sums).all():
            raise UnknownError("some of its draws are not finite")
        span = table.spans[quantity]
        table.mean[span] = origin + sums[0] / cloud.count
        if cloud.held:
            self._require_free(quantity, list(cloud.held), "it is held at its estimate; pass idata")
        squares = np.maximum(sums[1] - sums[0] ** 2 / cloud.count, 0)
        table.sd[span] = cloud.stretch * np.sqrt(squares / (cloud.count - cloud.is_sampled))

    def _values(self, table: _Table, entries: Array) -> Array:
        """Some of the table's entries at the surface's places: (points, entries)."""
        places = self._surface.places
        values = np.empty((len(places), len(entries)))
        wanted = {
            quantity: (span.start <= entries) & (entries < span.stop)
            for quantity, span in table.spans.items()
        }
        wanted = {quantity: is_own for quantity, is_own in wanted.items() if is_own.any()}
        width = max(self._graphs.rows.width, *(quantity.width for quantity in wanted))
        for part, draws in self._cloud.stretches(places, width):
            for quantity, is_own in wanted.items():
                own = entries[is_own] - table.spans[quantity].start
                values[part, is_own] = quantity(draws)[:, own]
        return values

    def fill_in_shifts(self, table: _Table) -> None:
        if not any(map(moves_the_mean, self._leads)):
            table.shift[:] = 0
            return
        with table.trying("shift"):
            faults = [fault for fault in self._faults if fault.is_of_the_mean]
            designs = list(self._evidence.designs.each.values())
            self._refit = refit(self._graphs, self._surface, faults, designs)
            for quantity, span in table.spans.items():
                with table.trying("shift", span):
                    reason = "it is a scale, which only a new fit can move"
                    self._require_free(quantity, self._refit.held, reason)
                    before, after = quantity(self._refit.draws)
                    table.shift[span] = after - before
                    table.give_up("shift", span, "it is not finite at the mode")

    def context(self, table: _Table) -> Context:
        bearings = [lead.description.bearing for lead in self._leads if moves_the_mean(lead)]
        levers = list(self._refit.offsets) if self._refit else []
        return Context(
            adjusts_for=tuple(bearing.adjusts_for for bearing in bearings if bearing.adjusts_for),
            mends=not all(bearing.adjusts_for for bearing in bearings),
            rescales=not all(lever.is_collapsible for lever in levers),
            covariate_of=partial(self._covariate_of, table),
            suffers=self._suffers,
        )

    def _covariate_of(self, table: _Table, row: Row) -> str | None:
        """The name of the column that a coefficient multiplies: "" for none, None if not known."""
        place = list(table.labels).index(row.label)
        quantity, span = next((one, span) for one, span in table.spans.items() if place < span.stop)
        roles = self._graphs.roles
        if quantity.name not in roles.movers:
            return None
        values = roles.column_of(quantity.name, place - span.start, self._estimate.point, self._x)
        if len(values) == 1:
            return ""
        for column in self._evidence.designs.whole.own:
            is_as_long = len(column.values) == len(values)
            if is_as_long and abs(np.corrcoef(column.values, values)[0, 1]) > _SAME_COLUMN:
                return column.name
        return None

    def _suffers(self) -> str:
        if self._refit is not None:
            designs = list(self._evidence.designs.each.values())
            return predictions.of_new_terms(self._surface, self._refit, designs)
        lead = self._leads[0]
        if lead.description.bearing.blocks is not None:
            return "predictions of sums and of the next value ignore the dependence"
        design = self._evidence.designs.each.get(lead.variable)
        if lead.variable in self._fit.effects:
            return (
                f"predictions that need new values of {lead.variable} draw them from the wrong law"
            )
        if design is None or design.is_binary or design.is_nominal:
            return ""
        return predictions.of_intervals(self._evidence, design, lead.description.where)
