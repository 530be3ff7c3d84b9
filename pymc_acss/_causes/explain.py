"""The faults behind a check that rejects, the most likely first."""

from dataclasses import replace

import numpy as np

from pymc_acss._adapters.remedies import Advice
from pymc_acss._anchors.anchor import Conflict
from pymc_acss._causes.cause import Cause, Lead
from pymc_acss._causes.code.lines import changed_lines
from pymc_acss._causes.evidence import LEVEL, Evidence, Tested
from pymc_acss._causes.families import CAUSES
from pymc_acss._causes.families.dependence import Autocorrelation
from pymc_acss._causes.families.mixture import Mixture
from pymc_acss._causes.families.outliers import Outliers
from pymc_acss._causes.families.recording import Rounding, RowOrder
from pymc_acss._causes.families.unexplained import Unexplained
from pymc_acss._causes.families.zeros import ChanceOfZero, ZeroInflation
from pymc_acss._causes.finding import Finding
from pymc_acss._causes.parts import NonzeroRows, ZeroRows
from pymc_acss._causes.rows import Rows
from pymc_acss._causes.search import search
from pymc_acss._design.design import Design
from pymc_acss._panels.overview import all_views
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.survival import survival
from pymc_acss._panels.view import View
from pymc_acss._residuals.batch import Batch
from pymc_acss._variables.tensors import depends_on
from pymc_acss.stats import _dependence, _members, _shape
from pymc_acss.stats._kind import Family
from pymc_acss.stats._parts import has_two_parts
from pymc_acss.stats._thresholds import ordered_categories

_MOST_FINDINGS = 3
_LEAST_VALUES = 5  # for a working model of a variable
_ROWS_A_MEMBER = 1.5  # with fewer, a latent variable has about one value a row
_EXTREME = 0.02  # a statistic with a p-value this small is read, even if it does not reject alone
# Gains in log-likelihood.
_LEAST_ALONE = 1.5  # for a finding whose own statistic is not extreme
_LEAST_LATER = 3  # for any finding but the first
_SHARE_LATER = 0.3  # of the best gain, for a later one that rests on one statistic
_BEYOND_CONFLICT = 5  # for a finding that a conflict with the prior could have made

_OF_SHAPE = (_shape.Outliers, _shape.Skewness, _shape.HeavyTails, _shape.LightTails)
_WITHIN_GROUPS = (_members.GroupVariances, _members.RandomSlope)
# A missing slope or factor bends the residuals too, and makes neighbours alike.
_MIMICKED = (_members.RandomSlope, _dependence.CorrelatedColumns)


def explain(evidence: Evidence, conflict: Conflict | None, pvalue: float) -> list[Lead]:
    """Up to three leads. There are none if the check does not reject, and else at least one."""
    if pvalue > LEVEL:
        return []
    unexplained = Unexplained().of_statistics(evidence)
    leads = _competing(evidence, unexplained)
    best = max((lead.gain for lead in leads), default=0.0)
    if conflict is not None and conflict.explains and best < _BEYOND_CONFLICT:
        return [Unexplained().of_conflict(evidence, conflict, pvalue)]
    leads = [lead for lead in leads if lead.pvalue <= _EXTREME or lead.gain > _LEAST_ALONE]
    first, *later = sorted(leads, key=lambda lead: -lead.gain) or [unexplained]
    later = [lead for lead in later if lead.gain > _LEAST_LATER and lead is not unexplained]
    return [first, *later][:_MOST_FINDINGS]


def _competing(evidence: Evidence, unexplained: Lead) -> list[Lead]:
    """Those from the search, and those from single statistics that are strong enough."""
    by_statistic = _by_statistic(evidence)
    leads = _not_mimicked(evidence, _by_search(evidence), by_statistic)
    has_humps = any(isinstance(lead.cause, Mixture) for lead in leads)
    if np.isfinite(unexplained.gain) and not has_humps:
        leads.append(unexplained)
    best = max((lead.gain for lead in [*leads, *by_statistic.values()]), default=0.0)
    for tested, lead in by_statistic.items():
        is_sure = tested.adjusted_pvalue <= LEVEL and lead.gain > _SHARE_LATER * best
        if is_sure or lead.gain == best:
            leads.append(lead)
    return leads


def _by_search(evidence: Evidence) -> list[Lead]:
    """From extensions of a working model of each variable."""
    has_built_in = any(tested.statistic._about for tested in evidence.tested)
    if not (has_built_in and evidence.fit.likelihood.has_logp):
        return []
    designs = evidence.designs.each.values()
    usable = [
        design for design in designs if design.size >= _LEAST_VALUES and not design.is_nominal
    ]
    return [lead for design in usable for lead in _of_variable(evidence, design)]


def _latents_take_up_shape(evidence: Evidence, design: Design) -> bool:
    """With one latent value a row, a fault in the shape of either level shows in both."""
    for name, effects in evidence.fit.effects.items():
        has_one_a_row = effects.members is not None and _ROWS_A_MEMBER * effects.count > design.size
        if has_one_a_row and evidence.best(*_OF_SHAPE, variable=name):
            return True
    return False


def _of_rows(rows: Rows, causes: list[Cause]) -> list[Lead]:
    design = rows.design
    share = rows.share
    extensions = [replace(e, charge=e.charge * share) for c in causes for e in c.extensions(rows)]
    leads = []
    gain = np.inf
    for found in search(rows.model(), extensions, _MOST_FINDINGS):
        cause = found.extension.cause
        description = cause.describe(rows, found)
        if description is None:
            continue
        gain = min(gain, found.net / share)  # so that they stay in the order of the search
        leads.append(Lead(cause, design.variable.name, description, found.extension.pvalue, gain))
    return leads


def _of_two_parts(
    evidence: Evidence, design: Design, data: Batch, causes: list[Cause]
) -> list[Lead]:
    others = [cause for cause in causes if not isinstance(cause, ZeroInflation)]
    leads = _of_rows(NonzeroRows(evidence, design, data), others)
    zeros = ZeroRows(evidence, design, data)
    of_zeros = _of_rows(zeros, [ChanceOfZero()])
    if zeros.law_name.startswith("Hurdle"):
        return leads + of_zeros
    # Without a hurdle, a mean that is off moves the chance of a zero too.
    gains = {lead.description.where: lead.gain for lead in leads}
    return leads + [one for one in of_zeros if one.gain > gains.get(one.description.where, 0)]


def _of_variable(evidence: Evidence, design: Design) -> list[Lead]:
    rounding = Rounding().lead(evidence, design)
    data = evidence.data
    causes = list(CAUSES)
    if ordered_categories(design) > 2:
        causes = [cause for cause in causes if not cause.is_of_law]
    row_order, rejects = RowOrder().lead(evidence, design)
    if row_order:
        causes = [cause for cause in causes if not isinstance(cause, Autocorrelation)]
    if _latents_take_up_shape(evidence, design):
        causes = [cause for cause in causes if not cause.is_of_shape]
    if has_two_parts(design) and np.count_nonzero(data.x[0][design.span]) >= _LEAST_VALUES:
        leads = _of_two_parts(evidence, design, data, causes)
    else:
        leads = _of_rows(Rows(evidence, design, data), causes)
    if row_order and (rejects or not leads):
        leads.append(row_order)
    return [rounding, *leads] if rounding else leads


def _by_statistic(evidence: Evidence) -> dict[Tested, Lead]:
    """From single statistics. A latent variable gets one lead, and one more for its groups."""
    leads = {}
    subjects = set()
    for tested in sorted(evidence.tested, key=lambda tested: -tested.surprise):
        about = tested.about
        subject = (about.variable, about.family is Family.EFFECTS, tested.is_a(*_WITHIN_GROUPS))
        is_extreme = tested.pvalue <= _EXTREME or tested.adjusted_pvalue <= LEVEL
        if not is_extreme or (subject in subjects and not evidence.design_of(tested).is_nominal):
            continue
        for cause in CAUSES:
            lead = cause.from_statistic(evidence, tested)
            if lead is not None:
                leads[tested] = lead
                subjects.add(subject)
                break
    return leads


def _not_mimicked(evidence: Evidence, leads: list[Lead], others: dict[Tested, Lead]) -> list[Lead]:
    rivals = [tested.surprise for tested in others if tested.is_a(*_MIMICKED)]
    if not rivals:
        return leads
    return [lead for lead in leads if not lead.cause.mimics(evidence, lead, max(rivals))]


def _advice(lead: Lead, evidence: Evidence) -> Advice:
    design = evidence.designs.each.get(lead.variable) or _design_with(evidence, lead.variable)
    given = {column.name for column in design.placing}
    remedy = lead.description.remedy
    remedy = replace(remedy, names_columns=given.issuperset(remedy.columns))
    return evidence.adapter.advise(remedy) or Advice(
        remedy.words, changed_lines(evidence, design, remedy)
    )


def _design_with(evidence: Evidence, latent: str) -> Design:
    """That of the first observed variable whose law uses the latent one."""
    designs = list(evidence.designs.each.values())
    rvs = [one.rv for one in evidence.fit.null_model.latents if one.name == latent]
    return next((one for one in designs if depends_on([one.variable.rv], rvs)), designs[0])


def finding_of(lead: Lead, evidence: Evidence) -> Finding:
    """The lead in words, with its remedy in the terms of the user's library."""
    description = lead.description
    words, code = _advice(lead, evidence)
    advice = " ".join(filter(None, [description.seen, words, description.caveat]))
    variable = evidence.name_of(lead.variable).term
    if len(evidence.designs.each) > 1:
        advice = f"In {variable}: {advice}"
    size = float(description.size)
    return Finding(lead.cause.name, variable, description.where, size, lead.pvalue, advice, code)


def views_of(leads: list[Lead], evidence: Evidence, recorder: Recorder) -> tuple[View, ...]:
    """The check's panels, with one for each lead that has its own."""
    own: list[View] = []
    for lead in leads:
        design = evidence.designs.each.get(lead.variable)
        description = lead.description
        if description.panel is not None:
            own.append(description.panel(recorder))
        if design is None or description.panel is not None:
            continue
        column = description.column or evidence.column_named(design, description.where)
        own += lead.cause.panels(recorder, design, description.where, column)
    outliers = [lead.description.where for lead in leads if isinstance(lead.cause, Outliers)]
    titles = {name: evidence.name_of(name).term for name in evidence.fit.effects}
    at_fault = {lead.variable for lead in leads}
    curves = [survival(recorder, design) for design in evidence.designs.each.values()]
    own += [view for view in curves if view is not None]
    note = outliers[0] if outliers else ""
    return all_views(recorder, evidence.data, own, at_fault, note, titles)
