"""From copies and the values of one statistic to a result."""

from dataclasses import replace
from typing import Any

from pymc_acss._base import Array, Concern, warn
from pymc_acss._copies import pvalues
from pymc_acss._copies.copies import Copies, Evaluated, fixed_concerns
from pymc_acss._copies.samplers import Spokes
from pymc_acss._report.chains import Chains
from pymc_acss._report.groups import groups_of, statistic_name, stored_names
from pymc_acss._report.later import statistic_for_later
from pymc_acss._report.rebuilt import RebuiltCopies
from pymc_acss._report.result import AcssResult
from pymc_acss.stats._statistic import Statistic


def chains_of(
    copies: Copies, statistic: Statistic, values: Array, unpacked: dict[str, Array] | None
) -> Chains:
    """The chains, to run when first used. They keep no second array of the copies alive.

    `values` is the statistic on the data and on each copy. `unpacked` has the copies by variable,
    if the result holds them anyway.
    """
    values_of = statistic_for_later(copies, statistic, values)
    if isinstance(copies.x, Spokes):
        copies.x.forget()
    if unpacked is not None:
        copies = replace(copies, x=copies.x[:0].copy())
    null_model = copies.model_data.null_model
    name = statistic_name(null_model)
    return Chains(
        lambda: groups_of(copies, unpacked, values_of, name), name, stored_names(null_model)
    )


def result_of(
    copies: Copies,
    statistic: Statistic,
    evaluated: Evaluated,
    alternative: str,
    own_concerns: list[Concern] | None = None,
) -> AcssResult:
    """Raise the test's warnings, and return its result.

    `own_concerns` are those about the statistic. By default, that conditioning has fixed it.
    """
    anchor = copies.anchor
    raw = evaluated.raw[0]
    values = evaluated.values[0]
    pvalue = pvalues.pvalue(values, alternative)
    if own_concerns is None:
        own_concerns = fixed_concerns(statistic, evaluated)
    concerns = copies.concerns_at(pvalue) + own_concerns
    warnings = tuple(concern.text for concern in concerns if not concern.is_note)
    for message in warnings:
        warn(message)

    variables = copies.model_data.null_model.variables
    by_name: dict[str, Any]
    if isinstance(copies.x, Spokes):
        by_name = {variable.name: RebuiltCopies(copies.x, variable) for variable in variables}
        chains = chains_of(copies, statistic, raw, None)
    else:
        by_name = {variable.name: variable.unpack(copies.x) for variable in variables}
        chains = chains_of(copies, statistic, raw, by_name)

    return AcssResult(
        pvalue=pvalue,
        statistic=float(raw[0]),
        null_distribution=raw[1:],
        copies=by_name if copies.model_data.named else by_name[variables[0].name],
        estimate=copies.estimate,
        effect=pvalues.effect(values[0], values[1:]),
        pvalue_interval=pvalues.pvalue_interval(values, alternative),
        diagnostics=replace(copies.diagnostics, _chains=chains),
        alternative=alternative,
        method=anchor.method,
        null=anchor.null,
        name=statistic.name,
        warnings=warnings,
        adjusted_statistic=float(values[0]) if anchor.adjusts else None,
        adjusted_null_distribution=values[1:] if anchor.adjusts else None,
        _conflict=anchor.conflict,
        _notes=tuple(concern.text for concern in concerns if concern.is_note),
    )
