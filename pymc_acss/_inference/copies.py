"""A data set's copies, and the result of a statistic on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_acss._arguments import stream
from pymc_acss._base import Array, warn
from pymc_acss._estimate import diagnose
from pymc_acss._estimate.perturb import Estimate, estimate_for
from pymc_acss._estimate.target import Target
from pymc_acss._inference.options import Options
from pymc_acss._model import limits
from pymc_acss._model.null import Problem
from pymc_acss._model.objective import Objective
from pymc_acss._report import pvalues
from pymc_acss._report.chains import Chains, Groups, data_group, run_chains
from pymc_acss._report.result import AcssResult, Diagnostics
from pymc_acss._samplers import available_cores, draw_copies, numerics, progress
from pymc_acss.stats._fit import Fit
from pymc_acss.stats._statistic import Statistic, evaluate
from pymc_acss.steps._choose import choose_kernel
from pymc_acss.steps._kernel import Kernel

_TOO_ALIKE = 0.5
_SUSPICIOUS_P = 0.1


@dataclass(frozen=True, eq=False)
class Copies:
    problem: Problem
    fit: Fit
    estimate: Estimate
    x: Array
    seed: int
    method: str
    null: str
    diagnostics: Diagnostics
    kernel: Kernel | None = None
    concerns: list[str] = field(default_factory=list)

    def values(self, statistics: Sequence[Statistic]) -> Array:
        """A row for each statistic: its value on the data, then on each copy."""
        if self.diagnostics.sampler == "none":
            observed = evaluate(statistics, self.fit, self.problem.x, self.x[:0], self.seed)
            return np.repeat(observed, len(self.x) + 1, axis=1)
        return evaluate(statistics, self.fit, self.problem.x, self.x, self.seed)

    def pvalue(self, statistic: Statistic, alternative: str) -> float:
        return float(pvalues.all_pvalues(self.values([statistic])[0], alternative)[0])

    @cached_property
    def gradients(self) -> Array | None:
        if self.kernel is None:
            return None
        with numerics():
            both = [self.kernel.target.whitened_gradient(x) for x in (self.problem.x[None], self.x)]
        return np.vstack(both)

    def concerns_with(self, statistic: Statistic, values: Array) -> list[str]:
        if self.diagnostics.sampler == "none" or not pvalues.is_fixed(values, self.gradients):
            return []
        return [
            f"Conditioning on the estimate has all but fixed {statistic.name}, so this p says "
            "nothing of the fit. Choose a statistic that the model's parameters do not fit."
        ]

    def concerns_at(self, pvalue: float) -> list[str]:
        if self.kernel is None or pvalue > _SUSPICIOUS_P:
            return self.concerns
        with numerics():
            target = self.kernel.target
            return self.concerns + diagnose.local_optimum_concerns(
                target, self.problem.x, self.seed
            )


def acss_copies(
    problem: Problem,
    options: Options,
    statistics: Sequence[Statistic] = (),
    objective: Objective | None = None,
) -> Copies:
    """Estimate, tune and sample. `statistics` are tried on the data first, to fail early."""
    x, seed, count = problem.x, options.seed, options.copies
    limits.check_copies_size(count, len(x))
    with numerics():
        objective = objective or problem.null.objective(options.penalty)
        estimate = estimate_for(problem, objective, options.noise, options.sigma, seed)
    fit = Fit(problem, objective.family, estimate._theta, seed)
    concerns, target = diagnose.size_concerns(objective), estimate._target
    if statistics:
        evaluate(statistics, fit, x, np.empty((0, len(x))), seed)
    unmoved, same = Diagnostics("none", "none", 0, 0.0, 1.0), np.broadcast_to(x, (count, len(x)))
    copies = Copies(problem, fit, estimate, same, seed, "aCSS", objective.null, unmoved)
    if target is None:
        return replace(copies, concerns=[str(estimate.cause), *concerns])
    with numerics():
        kernel, sampler = choose_kernel(
            target,
            options.sampler,
            options.step,
            options.steps,
            problem.null.coords,
            stream(seed, "tuning"),
        )
        with progress(options.progressbar, "Drawing copies", count) as advance:
            drawn, acceptance = draw_copies(
                kernel, sampler, x, count, seed, available_cores(options.cores), advance
            )
        likeness = _mean_likeness(target, x, drawn)
        concerns += diagnose.start_concerns(target, x)
        concerns += diagnose.noise_concerns(target) + diagnose.penalty_concerns(target)
    if likeness > _TOO_ALIKE and sampler != "iid":
        concerns.append(
            f"The copies barely moved: their likeness to the data is {likeness:.2f}. A small p "
            "still counts, but a large one says little. Raise `steps`, or `noise`."
        )
    diagnostics = Diagnostics(
        kernel.moves.name, sampler, kernel.steps, float(acceptance.mean()), likeness
    )
    return replace(copies, x=drawn, diagnostics=diagnostics, kernel=kernel, concerns=concerns)


def _mean_likeness(target: Target, x: Array, copies: Array) -> float:
    return float(target.likeness(x, copies[: max(8, 50_000 // len(x))]).mean())


def _groups(
    copies: Copies, unpacked: dict[str, Array] | None, statistic: Statistic, name: str
) -> Groups:
    null, x = copies.problem.null, copies.problem.x

    def group(flat: Array, leading: tuple[str, ...]) -> xr.Dataset:
        return data_group(null, {v.name: v.unpack(flat) for v in null.variables}, leading)

    groups = {"observed_data": group(x, ())}
    if unpacked is not None:
        drawn = {key: values[None] for key, values in unpacked.items()}
        groups = {"posterior_predictive": data_group(null, drawn, ("chain", "draw")), **groups}
    if copies.kernel is None:
        return groups
    with numerics():
        states, stats = run_chains(copies.kernel, x, stream(copies.seed, "chains"))
    posterior = group(states, ("chain", "draw"))
    values = evaluate([statistic], copies.fit, x, states.reshape(-1, len(x)), copies.seed)[0, 1:]
    posterior[name] = (("chain", "draw"), values.reshape(states.shape[:2]))
    sample_stats = xr.Dataset(
        {key: (("chain", "draw"), value) for key, value in stats.items()},
        {dim: posterior[dim] for dim in ("chain", "draw")},
    )
    ordered = posterior[[name, *(variable.name for variable in null.variables)]]
    return {"posterior": ordered, "sample_stats": sample_stats, **groups}


def chains_of(copies: Copies, statistic: Statistic, unpacked: dict[str, Array] | None) -> Chains:
    """The chains, to run when first used. They keep no second array of the copies alive."""
    light = replace(copies, x=copies.x[:0].copy())
    name = "T_" if any(v.name == "T" for v in copies.problem.null.variables) else "T"
    return Chains(lambda: _groups(light, unpacked, statistic, name), name)


def result_of(
    copies: Copies,
    statistic: Statistic,
    alternative: str,
    concerns_with: Callable[[Statistic, Array], list[str]] | None = None,
) -> AcssResult:
    values = copies.values([statistic])[0]
    pvalue = float(pvalues.all_pvalues(values, alternative)[0])
    concerns = copies.concerns_at(pvalue) + (concerns_with or copies.concerns_with)(
        statistic, values
    )
    for message in concerns:
        warn(message)
    problem = copies.problem
    unpacked = {variable.name: variable.unpack(copies.x) for variable in problem.null.variables}
    chains = chains_of(copies, statistic, unpacked)
    return AcssResult(
        pvalue=pvalue,
        statistic=float(values[0]),
        null_distribution=values[1:],
        copies=unpacked if problem.named else next(iter(unpacked.values())),
        estimate=copies.estimate,
        effect=pvalues.effect(values[0], values[1:]),
        pvalue_interval=pvalues.pvalue_interval(values, alternative),
        diagnostics=replace(copies.diagnostics, _chains=chains),
        alternative=alternative,
        method=copies.method,
        null=copies.null,
        name=statistic.name,
        warnings=tuple(concerns),
    )
