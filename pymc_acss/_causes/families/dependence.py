"""Values that the model takes to be independent are not."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._causes.bearing import Bearing, stretches
from pymc_acss._causes.cause import Cause, Description, Extension, Found, Lead, standardised_size
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.finding import number
from pymc_acss._causes.rows import Rows
from pymc_acss._design.design import Design, in_words
from pymc_acss._panels.along import along_rows
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import Column
from pymc_acss.stats import _dependence
from pymc_acss.stats._kind import Family

_TERM_CHARGE = 1.5  # in log-likelihood
_TAMED = 6  # in sds: an outlier says little of the next value
_MEMORY = 0.7  # of a running mean of the past, which stands for longer lags


def _along_rows(design: Design, correlation: float) -> Bearing:
    lag = design.row_width
    places = np.arange(design.size)
    blocks = stretches(design.size // lag, correlation)[places // lag]
    return Bearing(blocks=blocks, previous=np.maximum(places - lag, -1))


class Autocorrelation(Cause):
    name = "autocorrelation"
    covers = ("underdispersion",)

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(_dependence.Autocorrelation)
        if not tested:
            return
        lag = rows.design.row_width
        tamed = (rows.all_residuals - rows.all_residuals.mean()).clip(-_TAMED, _TAMED)
        last = np.pad(tamed[:-lag], (lag, 0))
        past = np.column_stack([last, scipy.signal.lfilter([1 - _MEMORY], [1, -_MEMORY], last)])
        for count in (1, 2):
            yield Extension(
                self, _TERM_CHARGE * count, tested.pvalue, mean=past[rows.places, :count]
            )

    def describe(self, rows: Rows, found: Found) -> Description:
        lag = rows.design.row_width
        scores = rows.evidence.data.scores[0][rows.design.span]
        size = float(np.corrcoef(scores[lag:], scores[:-lag])[0, 1])
        text = f"Each row's residual is correlated with the one before, at {number(size)}."
        words = (
            "If the rows are in time order, try pm.AR or a pm.GaussianRandomWalk. If they are "
            "sorted by a column, pass it in `covariates`."
        )
        return Description(
            size, text, Remedy(words, Change.DEPENDENCE), bearing=_along_rows(rows.design, size)
        )

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        is_of_rows = tested.is_a(_dependence.Autocorrelation) and tested.about.family is Family.ROWS
        if not (design.is_nominal and is_of_rows):
            return None
        text = "Each row's category depends on the one before."
        remedy = Remedy("Add that as a covariate, or a latent state.", Change.DEPENDENCE)
        bearing = Bearing(unknown="each row's category depends on the one before")
        description = Description(standardised_size(tested), text, remedy, bearing=bearing)
        return self.lead_from(tested, design.variable.name, description)

    def mimics(self, evidence: Evidence, lead: Lead, surprise: float) -> bool:
        own = evidence.best(_dependence.Autocorrelation, variable=lead.variable)
        return own is None or own.surprise < surprise

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        return along_rows(recorder, design) if recorder.design.means_differ else None


class CorrelatedColumns(Cause):
    name = "correlated columns"

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        if not tested.is_a(_dependence.CorrelatedColumns):
            return None
        variable = evidence.design_of(tested).variable
        axis = int(variable.shape[0] >= variable.shape[1])  # the shorter one
        scores = evidence.data.scores[0][variable.span].reshape(variable.shape)
        correlations = np.nan_to_num(np.triu(np.corrcoef(scores, rowvar=not axis), 1))
        pair = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
        dim = variable.dims[axis] if variable.dims else None
        labels = evidence.fit.null_model.coords.get(dim, range(variable.shape[axis]))
        where = " and ".join(in_words(labels[place]) for place in pair)
        size = float(correlations[pair])
        text = f"The residuals of {where} are correlated, at {number(size)}."
        words = "Add a latent factor, or try pm.MvNormal with pm.LKJCholeskyCov."
        bearing = Bearing(blocks=np.indices(variable.shape)[1 - axis].ravel())
        remedy = Remedy(words, Change.DEPENDENCE)
        description = Description(size, text, remedy, where, bearing=bearing)
        return self.lead_from(tested, variable.name, description)
