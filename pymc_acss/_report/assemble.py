"""From copies to a result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_acss._arguments import stream
from pymc_acss._base import Array, Concern, warn
from pymc_acss._copies import pvalues
from pymc_acss._copies.copies import Copies, Ranked, fixed_concerns
from pymc_acss._copies.samplers import Spokes, numerics
from pymc_acss._report.chains import MOST_STORED, Chains, data_group, run_chains, stored_names
from pymc_acss._report.labels import Groups, unused
from pymc_acss._report.rebuilt import RebuiltCopies
from pymc_acss._report.result import AcssResult
from pymc_acss._report.snapshot import snapshot
from pymc_acss.stats._statistic import Statistic, evaluate


def _groups(
    copies: Copies,
    unpacked: dict[str, Array] | None,
    values_of: Callable[[Array], Array],
    name: str,
) -> Groups:
    null_model, x = copies.model_data.null_model, copies.model_data.x

    def group(flat: Array, leading: tuple[str, ...]) -> xr.Dataset:
        return data_group(
            null_model, {v.name: v.unpack(flat) for v in null_model.variables}, leading
        )

    groups = {"observed_data": group(x, ())}
    if unpacked is None:  # as many as fit, made again
        few = copies.x[: max(1, MOST_STORED // len(x))]
        unpacked = {variable.name: variable.unpack(few) for variable in null_model.variables}
    drawn = {key: values[None] for key, values in unpacked.items()}
    groups = {"posterior_predictive": data_group(null_model, drawn, ("chain", "draw")), **groups}
    if copies.kernel is None:
        return groups
    with numerics():
        states, stats = run_chains(copies.kernel, x, stream(copies.seed, "chains"))
    posterior = group(states, ("chain", "draw"))
    values = values_of(states.reshape(-1, len(x)))
    posterior[name] = (("chain", "draw"), values.reshape(states.shape[:2]))
    sample_stats = xr.Dataset(
        {key: (("chain", "draw"), value) for key, value in stats.items()},
        {dim: posterior[dim] for dim in ("chain", "draw")},
    )
    ordered = posterior[[name, *stored_names(null_model).values()]]
    return {"posterior": ordered, "sample_stats": sample_stats, **groups}


def _for_later(copies: Copies, statistic: Statistic, observed: Array) -> Callable[[Array], Array]:
    """The statistic as it is now. `observed` holds its values on the data and the first copies."""
    kept = [replace(statistic, function=snapshot(statistic.function))]
    fit, x, seed, few = (
        copies.fit,
        copies.model_data.x,
        copies.seed,
        copies.x[: len(observed) - 1].copy(),
    )

    def values_of(states: Array) -> Array:
        again = [evaluate(kept, fit, x, few, seed + i)[0] for i in range(2)]
        changed = not np.allclose(
            again[0], observed, 1e-6, 1e-6 * np.ptp(np.nan_to_num(observed) / 2)
        )
        if changed and np.array_equal(*again):
            warn(
                f"The statistic {statistic.name} no longer gives the values that it gave in the "
                "test, so the chains hold NaN for it. Use `idata` before changing what it reads."
            )
            return np.full(len(states), np.nan)
        return evaluate(kept, fit, x, states, seed)[0, 1:]

    return values_of


def chains_of(
    copies: Copies, statistic: Statistic, values: Array, unpacked: dict[str, Array] | None
) -> Chains:
    """The chains, to run when first used. They keep no second array of the copies alive."""
    light, null_model = (
        copies if unpacked is None else replace(copies, x=copies.x[:0].copy()),
        copies.model_data.null_model,
    )
    names, values_of = stored_names(null_model), _for_later(copies, statistic, values[:4])
    if isinstance(copies.x, Spokes):
        copies.x.forget()
    name = unused("T", [*names.values(), *(dim for v in null_model.variables for dim in v.dims)])
    return Chains(lambda: _groups(light, unpacked, values_of, name), name, names)


def result_of(
    copies: Copies,
    statistic: Statistic,
    alternative: str,
    concerns_with: Callable[[Statistic, Ranked], list[Concern]] = fixed_concerns,
) -> AcssResult:
    ranked, anchor = copies.ranked([statistic]), copies.anchor
    raw, values = ranked.raw[0], ranked.values[0]
    pvalue = float(pvalues.all_pvalues(values, alternative)[0])
    concerns = copies.concerns_at(pvalue) + concerns_with(statistic, ranked)
    for concern in concerns:
        warn(concern.text)
    model_data, drawn = copies.model_data, copies.x
    unpacked: dict[str, Any] = {
        variable.name: RebuiltCopies(drawn, variable)
        if isinstance(drawn, Spokes)
        else variable.unpack(drawn)
        for variable in model_data.null_model.variables
    }
    chains = chains_of(copies, statistic, raw, None if isinstance(drawn, Spokes) else unpacked)
    return AcssResult(
        pvalue=pvalue,
        statistic=float(raw[0]),
        null_distribution=raw[1:],
        copies=unpacked if model_data.named else next(iter(unpacked.values())),
        estimate=copies.estimate,
        effect=pvalues.effect(values[0], values[1:]),
        pvalue_interval=pvalues.pvalue_interval(values, alternative),
        diagnostics=replace(copies.diagnostics, _chains=chains),
        alternative=alternative,
        method=anchor.method,
        null=anchor.null,
        name=statistic.name,
        warnings=tuple(concern.text for concern in concerns),
        adjusted_statistic=float(values[0]) if anchor.adjusts else None,
        adjusted_null_distribution=values[1:] if anchor.adjusts else None,
        _conflict=anchor.conflict,
    )
