"""A latent variable does not follow its own law, or its groups need more than it gives them."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.bearing import Bearing, stretches
from pymc_acss._causes.cause import Cause, Description, Found, Lead
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.families import law
from pymc_acss._causes.families.outliers import Outliers
from pymc_acss._causes.finding import number
from pymc_acss._causes.search import search
from pymc_acss._causes.sizes import OnLink
from pymc_acss._causes.working import Intervals, Working
from pymc_acss._design.bases import group_means
from pymc_acss._design.design import in_words
from pymc_acss._linalg import standardised
from pymc_acss._panels import members as panels
from pymc_acss._residuals.effects import Effects
from pymc_acss.stats import _dependence, _members, _shape
from pymc_acss.stats._kind import Family

_NO_SPREAD = 1e-9
_NO_SLOPE = 1e-3  # slopes that move the predictor by less than this share of its unit
_FOURTH_POWER = 4


def _term(evidence: Evidence, effects: Effects) -> str:
    return evidence.name_of(effects.name).term


def _by_neighbours(
    evidence: Evidence, effects: Effects, on_the_map: bool = False
) -> partial | None:
    if not effects.is_continuous:
        return None
    weights = effects.neighbours if on_the_map else None
    title = _term(evidence, effects)
    return partial(panels.modes_by_neighbours, name=effects.name, weights=weights, title=title)


def _best_shape(evidence: Evidence, name: str, modes: Array) -> Found | None:
    """Which of outliers, heavy tails and skewness fits the modes best."""
    extensions = []
    for cause in (Outliers(), law.HeavyTails(), law.Skewness()):
        tested = evidence.best(*cause.suggested_by, variable=name)
        if tested:
            extensions.append(cause.extension(tested))
    start = Working.plain(Intervals(modes, modes, np.zeros(len(modes), dtype=bool)))
    found = search(start.extended(scale=np.ones((len(modes), 1))), extensions, most=1)
    return found[0] if found else None


def _in_law(name: str, effects: Effects, words: str) -> Remedy:
    return Remedy(words, Change.EFFECTS_LAW, laws=(name,), latent=effects.name)


def _of_shape(evidence: Evidence, effects: Effects, value: float) -> Description:
    name = _term(evidence, effects)
    columns = effects.of(evidence.data)[0]
    modes = columns[np.mean(columns**_FOURTH_POWER, axis=1).argmax()]
    found = _best_shape(evidence, effects.name, modes)
    cause = found.extension.cause if found else None
    if isinstance(cause, law.Skewness):
        size = float(scipy.stats.skew(modes))
        remedy = _in_law("SkewNormal", effects, "Try pm.SkewNormal for them, or another scale.")
        return Description(size, f"The values of {name} are {law.skewed(size)}.", remedy)
    count = max(1, np.count_nonzero(~found.after.kept)) if found else 1
    far = np.argsort(-np.abs(modes - np.median(modes)))[:count]
    rest = np.delete(modes, far)
    size = float((modes[far[0]] - rest.mean()) / max(rest.std(), _NO_SPREAD))
    first, *others = (in_words(effects.labels[place]) for place in far)
    text = f"{name} at {first} lies {number(abs(size))} standard deviations from the rest"
    if others:
        text += f", and it stands out at {', '.join(others)} too"
    if isinstance(cause, law.HeavyTails):
        text += ", and its tails are heavy"
    remedy = _in_law("StudentT", effects, f"Check the data there, or try pm.StudentT for {name}.")
    return Description(size, f"{text}.", remedy, first)


def _light_tails(evidence: Evidence, effects: Effects, value: float) -> Description:
    text = (
        f"The values of {_term(evidence, effects)} have light tails or two humps, with an excess "
        f"kurtosis of {number(-value)}."
    )
    remedy = Remedy("Look for a factor that splits them, or try a pm.Mixture.", Change.EFFECTS_LAW)
    return Description(-value, text, remedy)


def _member_codes(effects: Effects) -> Array:
    """Each value's member. A value that has none gets a label of its own."""
    members = effects.members
    assert members is not None
    alone = effects.count + np.arange(members.shape[0])
    return np.where(members.sum(axis=1), members @ np.arange(effects.count), alone).astype(int)


def _dependent_members(evidence: Evidence, effects: Effects) -> Bearing:
    return Bearing(
        unknown=f"the values of {_term(evidence, effects)} depend on each other in an unknown way"
    )


def _along_members(evidence: Evidence, effects: Effects, correlation: float) -> Bearing:
    if effects.members is None or effects.is_series:
        return _dependent_members(evidence, effects)
    blocks = stretches(effects.count, correlation)
    return Bearing(blocks=(effects.members @ blocks).astype(int))


def _too_smooth(evidence: Evidence, effects: Effects, value: float) -> Description:
    text = (
        f"The values of {_term(evidence, effects)} follow each other more closely than the "
        f"model allows, at a correlation of {number(value)}."
    )
    words = "Try pm.AR or a pm.GaussianRandomWalk for them, or add what they are sorted by."
    if effects.is_series:
        words = "Try a smoother process or a higher order."
    bearing = _along_members(evidence, effects, value)
    panel = _by_neighbours(evidence, effects)
    return Description(value, text, Remedy(words, Change.EFFECTS_LAW), bearing=bearing, panel=panel)


def _zigzag(evidence: Evidence, effects: Effects, value: float) -> Description:
    text = (
        f"The values of {_term(evidence, effects)} go up and down by turns, at a correlation of "
        f"{number(-value)}, so they take up noise of the rows."
    )
    remedy = Remedy("Try a wider law for the rows, or add an effect for each.")
    return Description(-value, text, remedy, panel=_by_neighbours(evidence, effects))


def _alike_on_the_map(evidence: Evidence, effects: Effects, value: float) -> Description:
    text = (
        f"Neighbours' values of {_term(evidence, effects)} are more alike than the model "
        f"allows, at a correlation of {number(value)}."
    )
    remedy = Remedy("Try pm.CAR or pm.ICAR, or add a spatial trend.", Change.EFFECTS_LAW)
    panel = _by_neighbours(evidence, effects, on_the_map=True)
    return Description(
        value, text, remedy, bearing=_dependent_members(evidence, effects), panel=panel
    )


def _closest(evidence: Evidence, effects: Effects, along: dict[str, Array]) -> tuple[str, float]:
    """The name of the quantity that the modes go with most, and their correlation."""
    modes = effects.of(evidence.data)[0]
    correlations = {
        name: max(np.corrcoef(values, modes)[0, 1:], key=abs)
        for name, values in along.items()
        if values.std() > _NO_SPREAD
    }
    where = max(correlations, key=lambda name: abs(correlations[name]), default="")
    return where, float(correlations.get(where, np.nan))


def _goes_with(
    evidence: Evidence, effects: Effects, along: dict[str, Array], naming: str
) -> Description | None:
    """`naming` puts one of the names in `along` into words."""
    where, size = _closest(evidence, effects, along)
    if not where:
        return None
    what = naming.format(where)
    term = _term(evidence, effects)
    return Description(
        size,
        f"The values of {term} go with {what}, at a correlation of {number(size)}.",
        Remedy("Add that to the predictor."),
        where,
        bearing=Bearing(standardised(effects.members @ along[where])[:, None], adjusts_for=what),
        panel=partial(
            panels.modes_along, name=effects.name, values=along[where], title=term, label=what
        ),
    )


def _with_group_size(evidence: Evidence, effects: Effects, value: float) -> Description | None:
    assert effects.members is not None
    sizes = np.maximum(effects.members.sum(axis=0), 1)
    return _goes_with(evidence, effects, {"group size": np.log(sizes)}, "the log of the {}")


def _with_group_means(evidence: Evidence, effects: Effects, value: float) -> Description | None:
    members = effects.members
    own = evidence.designs.whole.own
    means: dict[str, Array] = {}
    for column in own:
        values = group_means(members, column.values[:, None])[:, 0]
        # The model has the group's mean of a column that is constant within groups.
        if not np.allclose(members @ values, column.values):
            means.setdefault(column.name, values)
    found = _goes_with(evidence, effects, means, "the group's mean of {}")
    if found is None:
        return None
    remedy = Remedy(found.remedy.words, Change.GROUP_MEAN, (found.where,), latent=effects.name)
    return replace(found, remedy=remedy)


def _slopes_differ(evidence: Evidence, effects: Effects, value: float) -> Description | None:
    members = effects.members
    own = evidence.designs.whole.own
    table = np.column_stack([np.zeros((len(evidence.fitted), 0)), *(c.values for c in own)])
    slopes = _members.slopes_within(members, table)
    if not slopes:
        return _with_group_means(evidence, effects, value)
    place = max(slopes, key=lambda i: slopes[i](evidence.data)[0])
    name = own[place].name
    within = table[:, place] - members @ group_means(members, table)[:, place]
    codes = _member_codes(effects)
    design = max(evidence.designs.each.values(), key=lambda one: np.abs(within[one.span]).sum())
    on_link = OnLink.of(evidence, design, np.arange(design.size), evidence.fitted[design.span])
    own_codes = np.unique(codes[design.span], return_inverse=True)[1]
    size = on_link.with_effects(own_codes, within[design.span]).sd
    if size * within.std() < _NO_SLOPE * on_link.unit:
        return None
    size *= on_link.to_users
    groups = evidence.name_of(effects.name).groups
    text = (
        f"The slope of {name} differs between the groups of {groups}, with a standard "
        f"deviation of {number(size)}{on_link.words}."
    )
    return Description(
        size,
        text,
        Remedy("Add a slope for each group.", Change.SLOPES, (name,), latent=effects.name),
        name,
        bearing=Bearing(blocks=codes, shared=within),
        panel=partial(
            panels.slopes_of_groups, members=members, within=within, title=f"Slopes of {name}"
        ),
    )


# How to describe what each statistic shows, given its value on the data.
_DESCRIBERS = {
    _shape.Outliers: _of_shape,
    _shape.HeavyTails: _of_shape,
    _shape.Skewness: _of_shape,
    _shape.LightTails: _light_tails,
    _dependence.Autocorrelation: _too_smooth,
    _dependence.Zigzag: _zigzag,
    _dependence.Neighbours: _alike_on_the_map,
    _members.GroupSize: _with_group_size,
    _members.GroupCovariates: _with_group_means,
    _members.RandomSlope: _slopes_differ,
}


class GroupEffects(Cause):
    name = "group effects"

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        describe = _DESCRIBERS.get(type(tested.about.kind))
        if tested.about.family is not Family.EFFECTS or describe is None:
            return None
        effects = evidence.fit.effects[tested.about.variable]
        description = describe(evidence, effects, float(tested.raw[0]))
        return None if description is None else self.lead_from(tested, effects.name, description)
