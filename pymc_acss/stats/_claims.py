"""What a check says that it looked for, and what not. Both come from the statistics that ran."""

from collections.abc import Iterator
from dataclasses import replace

from pymc_acss._adapters.adapter import Adapter
from pymc_acss._design.design import Design, Designs
from pymc_acss.stats import _dependence, _mean
from pymc_acss.stats._battery import LEAST_VALUES, Choice
from pymc_acss.stats._catalogue import KINDS
from pymc_acss.stats._kind import About, Family
from pymc_acss.stats._statistic import Statistic

_MOST_LISTED = 5  # names in brackets; more are counted
_SORTED = (
    "The rows are sorted by the response, so their order was not tested for dependence. If it is "
    "the order of time, pass time=."
)


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_LISTED
    return "; ".join(names[:_MOST_LISTED] + [f"{more} more"] * (more > 0))


def _abouts(statistics: list[Statistic]) -> list[About]:
    return [one._about for one in statistics if one._about and not one._about.is_set_aside]


def looked_for(ran: list[Statistic], adapter: Adapter) -> tuple[str, ...]:
    """Each kind of fault, with what it was looked for along. A user's statistic gives its name."""
    along: dict[str, list[str]] = {}
    for about in _abouts(ran):
        named = replace(about, variable=adapter.latent_name(about.variable).term)
        along.setdefault(named.looks_for, []).extend(about.along)
    built_in = [
        f"{fault} ({_listed(list(dict.fromkeys(names)))})" if names else fault
        for fault, names in along.items()
    ]
    return (*built_in, *(one.name for one in ran if one._about is None))


def not_looked_for(ran: list[Statistic], designs: Designs, choice: Choice) -> tuple[str, ...]:
    """What a user would assume that a pass rules out, each with what to pass if anything helps."""
    if choice.given:
        return ("anything else, since `statistics` replaces the default ones",)
    abouts = [about for about in _abouts(ran) if about.family is not Family.EFFECTS]
    found = list(_for_want_of_columns(abouts, designs))
    for design in designs.each.values():
        found += _in_one_variable(design, designs)
    if choice.excluded:
        found.append(f"what was excluded ({_listed(choice.excluded)})")
    return tuple(dict.fromkeys(found))


def _for_want_of_columns(abouts: list[About], designs: Designs) -> Iterator[str]:
    each = designs.each.values()
    context = designs.whole.fit.context
    if not (context and context.frame and context.frame.tested):
        yield "omitted columns: pass covariates="
    if not any(_mean.Curvature().suits(design) or design.means_differ for design in each):
        yield "curves: the model has no covariate"
    if not any(about.time for about in abouts):
        has_time = any(design.time or design.dates for design in each)
        yield "dependence in time" + ("" if has_time else ": pass time=")
    if not any(isinstance(about.kind, _dependence.MoransI) for about in abouts):
        has_places = any(design.places for design in each)
        yield "dependence in space" + ("" if has_places else ": pass space=")


def _in_one_variable(design: Design, designs: Designs) -> Iterator[str]:
    name = design.variable.name
    others = [other for other in designs.each.values() if other is not design]
    if others and design.size < LEAST_VALUES:
        yield f"faults in {name} alone, which has too few values"
        return
    if not design.placing and any(other.others for other in others):
        yield f"omitted columns for {name}, whose rows are not those of covariates"
    for kind in KINDS:
        yield from kind.unseen(design)


def notes(battery: list[Statistic]) -> list[str]:
    return [_SORTED] if any(one._about and one._about.is_set_aside for one in battery) else []
