"""Values that the model takes to be independent are not."""

from collections.abc import Iterator

import numpy as np

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.bearing import Bearing, stretches
from pymc_acss._causes.cause import Cause, Description, Extension, Found, Lead, standardised_size
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.finding import number
from pymc_acss._causes.rows import Rows
from pymc_acss._design.design import Design, in_words
from pymc_acss._design.orders import series_along
from pymc_acss._design.series import Series
from pymc_acss._panels.dependence import correlogram
from pymc_acss._panels.members import in_order
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import Column
from pymc_acss.stats import _dependence
from pymc_acss.stats._kind import Family

TERM_CHARGE = 1.5  # in log-likelihood
_ROWS_CHARGE = 1.0  # so that a time is named where the rows are in its order too
_TAMED = 6  # in sds: an outlier says little of the next value
_MEMORY = 0.7 ** np.arange(6)  # weights for a mean of the past, which stands for longer lags
_MANY_SERIES = 15  # this many are blocks enough, each taken whole
_CENTRING = 2  # about their own mean, m steps show 1 - 2/m of their correlation
_LEAST_SHOWN = 0.6
_MOST_CORRELATION = 0.99


def tamed_residuals(rows: Rows) -> Array:
    return (rows.all_residuals - rows.all_residuals.mean()).clip(-_TAMED, _TAMED)


def _strongest(design: Design, time: Column | None, residuals: Array) -> Series | None:
    series = series_along(design, time)
    return max(series, key=lambda one: abs(one.score(residuals[None])[0]), default=None)


def _bearing(series: Series, correlation: float) -> Bearing:
    cells = series.cells
    labels = np.repeat(np.arange(len(series.lengths)), series.lengths)
    if len(series.lengths) < _MANY_SERIES:
        within = np.concatenate([stretches(length, correlation) for length in series.lengths])
        labels = labels * (within.max() + 1) + within
    previous = None
    if cells.sizes.max() == 1:
        before = np.where(series.follows, cells.order[:-1], -1)
        previous = cells.for_values(np.append(-1, before), missing=-1)
    return Bearing(blocks=cells.blocks(labels), previous=previous)


def _in_words(series: Series, size: float) -> tuple[str, Remedy]:
    along = series.along
    within = series.within
    for_each = f", for each {within.name}" if within else ""
    text = (
        f"Each residual is correlated with the one before it {series.in_words}, at {number(size)}."
    )
    if along is not None:
        words = f"Add a process in {along.name}{for_each}, such as pm.AR or pm.GaussianRandomWalk."
        names = (along.name, within.name) if within else (along.name,)
        return text, Remedy(words, Change.DEPENDENCE, names)
    words = f"If that is the order of time, try pm.AR or a pm.GaussianRandomWalk{for_each}."
    if within is None:
        words += " If the rows are sorted by a column, pass it in `covariates`."
    return text, Remedy(words, Change.DEPENDENCE)


def _season(evidence: Evidence, design: Design) -> Description:
    period = float(_dependence.strongest_cycle(evidence.data.within(design.span))[1][0])
    text = f"The residuals rise and fall once in every {number(period)} steps."
    remedy = Remedy("Add a seasonal term with that period.")
    return Description(period, text, remedy, bearing=Bearing(unknown="a season is missing"))


class Autocorrelation(Cause):
    name = "autocorrelation"
    covers = ("underdispersion", name)
    is_serial = True

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        residuals = tamed_residuals(rows)
        for tested in rows.evidence.suspects(
            _dependence.Autocorrelation, variable=rows.variable.name
        ):
            time = tested.about.time or rows.design.time
            series = _strongest(rows.design, time, residuals)
            if series is None:
                continue
            past = series.past(residuals, len(_MEMORY))
            # Values at one time share what the process is then.
            same_time = [series.cells.earlier(residuals)] if series.cells.sizes.max() > 1 else []
            for further in ([], [past @ _MEMORY]):
                terms = np.column_stack([past[:, 0], *same_time, *further])[rows.places]
                charge = TERM_CHARGE * terms.shape[1]
                if time is None and rows.design.dates:
                    charge += _ROWS_CHARGE
                where = time.name if time else ""
                yield Extension(self, charge, tested.pvalue, where, terms, column=time)

    def describe(self, rows: Rows, found: Found) -> Description:
        time = found.extension.column
        series = _strongest(rows.design, time, tamed_residuals(rows))
        assert series is not None
        shown = max(1 - _CENTRING / series.lengths.mean(), _LEAST_SHOWN)
        correlation = series.correlation(rows.evidence.data.scores[:, rows.design.span])[0]
        size = float(np.clip(correlation / shown, -_MOST_CORRELATION, _MOST_CORRELATION))
        text, remedy = _in_words(series, size)
        where = found.extension.where
        return Description(size, text, remedy, where, column=time, bearing=_bearing(series, size))

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        if tested.is_a(_dependence.Periodicity):
            return self.lead_from(tested, design.variable.name, _season(evidence, design))
        is_of_rows = (
            tested.is_a(_dependence.Autocorrelation) and tested.about.family is not Family.EFFECTS
        )
        if not (design.is_nominal and is_of_rows):
            return None
        time = tested.about.time
        in_time = f" in {time.name}" if time else ""
        text = f"Each row's category depends on the one before{in_time}."
        remedy = Remedy("Add that as a covariate, or a latent state.", Change.DEPENDENCE)
        bearing = Bearing(unknown="each row's category depends on the one before")
        description = Description(
            standardised_size(tested),
            text,
            remedy,
            time.name if time else "",
            column=time,
            bearing=bearing,
        )
        return self.lead_from(tested, design.variable.name, description)

    def mimics(self, evidence: Evidence, lead: Lead, surprise: float) -> bool:
        own = evidence.best(_dependence.Autocorrelation, variable=lead.variable)
        return own is None or own.surprise < surprise

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        series = _strongest(design, column, recorder.residuals(design)[0].astype(float))
        return None if series is None else correlogram(recorder, design, series)


class CorrelatedColumns(Cause):
    name = "correlated columns"

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        if not tested.is_a(_dependence.CorrelatedColumns):
            return None
        design = evidence.design_of(tested)
        variable = design.variable
        layout = design.layout
        assert layout is not None
        axis = int(layout.shape[0] >= layout.shape[1])  # the shorter one
        scores = evidence.data.scores[:, variable.span]
        correlations = np.triu(_dependence.column_correlations(design, scores)[0], 1)
        pair = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
        labels = evidence.fit.null_model.coords.get(
            layout.dims.get(axis), range(layout.shape[axis])
        )
        where = " and ".join(in_words(labels[place]) for place in pair)
        size = float(correlations[pair])
        text = f"The residuals of {where} are correlated, at {number(size)}."
        words = "Add a latent factor, or try pm.MvNormal with pm.LKJCholeskyCov."
        bearing = Bearing(blocks=layout.index[1 - axis])
        remedy = Remedy(words, Change.DEPENDENCE)
        description = Description(size, text, remedy, where, bearing=bearing)
        return self.lead_from(tested, variable.name, description)

    def panels(
        self, recorder: Recorder, design: Design, where: str, column: Column | None
    ) -> list[View]:
        matrices = _dependence.column_correlations(design, recorder.residuals(design))
        pairs = matrices[:, *np.triu_indices(matrices.shape[1], 1)]
        return [in_order(pairs, "Pairs of columns", "correlation of residuals", of="pairs")]
