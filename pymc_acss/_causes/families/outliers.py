"""A few values that the model all but rules out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Remedy
from pymc_acss._base import Array
from pymc_acss._causes.cause import Description, Extension, Found, Lead, standardised_size
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.families.law import OfTheLaw, for_far_values
from pymc_acss._causes.finding import number
from pymc_acss._causes.rows import Rows
from pymc_acss._causes.working import Working
from pymc_acss.stats import _shape
from pymc_acss.stats._kind import Family

_MOST_OUTLIERS = 5  # more are a heavy tail
_ROWS_AN_OUTLIER = 10
_LARGEST_WHOLE = 1e12  # beyond this, an exponent is easier to read
_CHARGE = -0.5  # each outlier pays for itself in `fit`, and a tie with heavy tails goes to them
_LEAST_FROM_THE_FIT = 2.0  # in sds: or the sentence on it would show nothing
_BY_CHANCE = 0.1  # that any of the values lies as far out as an outlier must


def _is_far(model: Working) -> Array:
    """Whether each value is far out, under the fitted model and under the working one too."""
    data = model.data
    least = -scipy.special.ndtri(_BY_CHANCE / 2 / len(model.kept))

    def nearest(mean: Array | float, scale: Array | float) -> Array:
        return np.abs((np.clip(mean, data.low, data.high) - mean) / scale)

    moved = nearest(model.mean, np.exp(model.log_scale))
    return (moved > least) & (nearest(0.0, 1.0) > _LEAST_FROM_THE_FIT)


def _shown(value: float, digits: int) -> str:
    """With so many digits, or whole where those would take an exponent, as sales do."""
    needs_exponent = 10**digits <= round(abs(value)) < _LARGEST_WHOLE
    return f"{value:,.0f}" if needs_exponent else f"{value:.{digits}g}"


class Outliers(OfTheLaw):
    name = "outliers"
    suggested_by = (_shape.Outliers, _shape.HeavyTails)
    is_of_shape = True
    is_of_law = False  # the data may be wrong

    def extension(self, tested: Tested) -> Extension:
        return Extension(self, _CHARGE, tested.pvalue)

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(*self.suggested_by)
        if tested:
            yield self.extension(tested)

    def fit(self, model: Working, extension: Extension) -> Found | None:
        """Each outlier is one value in n, and lies anywhere within about its own distance."""
        data = model.data
        count = len(model.kept)
        widths = np.where(data.high > data.low, data.high - data.low, 1.0).clip(max=1)
        as_outlier = np.log(widths / count / (2 * np.abs(data.middle) + 1))
        most = min(_MOST_OUTLIERS, max(count // _ROWS_AN_OUTLIER, 1))
        best = None
        is_far = _is_far(model)
        trimmed = model
        set_aside = 0.0
        for tried, place in enumerate(np.argsort(-np.abs(model.residuals) * model.kept)[:most]):
            if not (tried or is_far[place]):
                break
            if tried and trimmed.terms()[place] > as_outlier[place] + 1:
                break
            trimmed = replace(trimmed, kept=trimmed.kept & (np.arange(count) != place)).fitted()
            set_aside += as_outlier[place]
            gain = trimmed.logp + set_aside - model.logp
            if best is None or gain > best.gain:
                best = Found(extension, gain, model, trimmed)
        return best

    def describe(self, rows: Rows, found: Found) -> Description:
        residuals = found.before.residuals
        places = np.flatnonzero(found.before.kept & ~found.after.kept)
        places = places[np.argsort(-np.abs(residuals[places]))]
        first, *others = map(rows.design.label, rows.places[places])
        unit = rows.unit[places[0]]
        value = unit * rows.x[places[0]]
        expected = unit * rows.fitted[places[0]]
        text = f"Row {first} is an outlier: it is {_shown(value, 4)}, "
        if rows.evidence.data.steps is None:  # its mean turns on the values before it
            distance = number(abs(residuals[places[0]]))
            text += f"which is {distance} standard deviations from what the rows before it predict."
        else:
            spread = number(unit * rows.sd[places[0]])
            text += f"where the model expects {_shown(expected, 3)}, give or take {spread}."
        if others:
            text += f" So {'are rows' if len(others) > 1 else 'is row'} {', '.join(others)}."
        remedy = for_far_values(rows, found)
        caveat = "But check the data there first." if remedy.words else "Check the data there."
        return Description(float(value - expected), text, remedy, first, caveat)

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        is_of_rows = tested.is_a(_shape.Outliers) and tested.about.family is Family.ROWS
        if not (design.is_nominal and is_of_rows):
            return None
        row = design.label(int(design.categories(evidence.data).by_rarity().scores.argmax()))
        text = f"Row {row} has a category that the model all but rules out."
        description = Description(standardised_size(tested), text, Remedy("Check it."), row)
        return self.lead_from(tested, design.variable.name, description)
