"""Models that the method cannot test, as far as their graph shows."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.simulator import SimulatorRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors, toposort

from pymc_acss._base import (
    SURVIVAL_RECIPE,
    WITH_A_POSTERIOR,
    Array,
    Tensor,
    UnsupportedModelError,
    quoted,
)
from pymc_acss._compat import uses_named_dims
from pymc_acss._graph.kinds import is_a, ops_in
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._guards import limits
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._variables.data import position
from pymc_acss._variables.observed import Observed, imputed_part, shared_data


def parents(model: pm.Model, outputs: list[Tensor], besides: Sequence[Tensor] = ()) -> list[Tensor]:
    """The model's random variables that these tensors use directly, in the model's order."""
    found = set(ancestors(outputs, blockers=[*model.basic_RVs, *besides])).difference(besides)
    return [rv for rv in model.basic_RVs if rv in found]


def refuse_missing_parents(
    model: pm.Model, variables: list[Observed], direct: list[Tensor]
) -> None:
    lost = [rv.name for rv in direct if rv in model.observed_RVs]
    if lost := lost + [v.name for v in variables if imputed_part(model, v.name) in direct]:
        raise UnsupportedModelError(
            f"{lost[0]!r} has missing values, and another observed variable depends on it. "
            "Drop the incomplete rows from every variable." + WITH_A_POSTERIOR
        )


def refuse_latents_below_data(model: pm.Model, names: list[str], latents: list[Tensor]) -> None:
    data = {*model.observed_RVs, *(model[name] for name in names)}
    for rv in latents:
        if data.intersection(ancestors([rv])):
            raise UnsupportedModelError(
                f"The law of {rv.name!r} depends on an observed variable, so it cannot stay at its "
                "draw while copies change that variable. Use the array of values as its covariate."
            )


def refuse_foreign_variables(model: pm.Model, with_posterior: bool) -> None:
    for rv in model.observed_RVs:
        graph = list(ancestors([rv, model.rvs_to_values[rv]]))
        ops = [v.owner.op for v in graph if v.owner]
        if any(isinstance(op, MinibatchOp | MinibatchRandomVariable) for op in ops):
            raise UnsupportedModelError(
                f"{rv.name!r} is observed in minibatches, and the test needs the whole "
                "likelihood. Observe all of the data, without pm.Minibatch or total_size."
            )
        if not with_posterior and any(isinstance(op, SimulatorRV) for op in ops):
            raise UnsupportedModelError(
                f"{rv.name!r} is a pm.Simulator, which has no likelihood to differentiate. "
                "Write it as a pm.CustomDist with a logp." + WITH_A_POSTERIOR
            )
        if any(map(uses_named_dims, graph)):
            raise UnsupportedModelError(
                f"{rv.name!r} is built with pymc.dims, which the test cannot read. "
                "Write it with PyMC's ordinary distributions and `dims=`."
            )


def refuse_discrete(parameters: list[Tensor]) -> None:
    for rv in parameters:
        if not rv.dtype.startswith("float"):
            raise UnsupportedModelError(
                f"The parameter {rv.name!r} is discrete, and the likelihood must be "
                "differentiable in its parameters. Marginalise it, with pm.Mixture or "
                "pymc_extras.marginalize." + WITH_A_POSTERIOR
            )


def fixed_arrays(outputs: list[Tensor], blockers: list[Tensor]) -> list[tuple[Tensor, Array]]:
    roots = [v for v in ancestors(outputs, blockers) if v.owner is None and hasattr(v, "dtype")]
    return [(v, np.asarray(v.get_value() if hasattr(v, "get_value") else v.data)) for v in roots]


def refuse_potentials(
    model: pm.Model, variables: list[Observed], sizes: dict[str, int], strict: bool
) -> None:
    """A potential on the parameters alone is part of the prior; any other is likelihood."""
    data = {v.rv for v in variables} | set(model.observed_RVs)
    for potential in model.potentials:
        used = parents(model, [potential])
        largest = max((np.unique(a).size for _, a in fixed_arrays([potential], used)), default=0)
        if data.intersection(used):
            cause = f"depends on the data {quoted(rv.name for rv in used if rv in data)}"
        elif largest > max(2, sum(sizes.get(rv.name, 1) for rv in used)) or _holds_data(
            model, potential, used
        ):
            cause = "holds an array of data"
        elif strict and _is_tail_probability(model, potential, variables):
            cause = "is a tail probability of the likelihood's parameters, as for censored rows"
        else:
            continue
        raise UnsupportedModelError(
            f"The Potential {potential.name!r} {cause}, so the model does not say how to draw "
            "new data. Write that term as an observed variable (pm.Censored, pm.Truncated or "
            f"pm.CustomDist); if it is a prior, remove it or pass it as `penalty`. "
            + SURVIVAL_RECIPE
        )


def _is_tail_probability(model: pm.Model, potential: Tensor, variables: list[Observed]) -> bool:
    """Rows that are censored at one value need no array: their number times a log probability."""
    own = parents(model, [v for variable in variables for v in variable.rv.owner.inputs])
    tails = (ps.Erf, ps.Erfc, ps.Erfcx, ps.GammaInc, ps.GammaIncC, ps.BetaInc, ps.Log1mexp)
    shared = set(own).intersection(parents(model, [potential]))
    return bool(shared) and any(is_a(op, *tails) for op in ops_in([potential], model.basic_RVs))


def _holds_data(model: pm.Model, potential: Tensor, used: list[Tensor]) -> bool:
    observed = evaluate([model.rvs_to_values[rv] for rv in model.observed_RVs])
    held = [array for _, array in fixed_arrays([potential], used) if array.size > 1]
    return any(np.array_equal(array, values) for array in held for values in observed)


def refuse_covariates(
    variables: list[Observed], blockers: list[Tensor], is_bad: Callable[[Array], Array]
) -> None:
    for variable in variables:
        for root, array in fixed_arrays(list(variable.rv.owner.inputs), blockers):
            if array.dtype.kind == "f" and array.size > 1 and (bad := is_bad(array)).any():
                index = tuple(np.argwhere(bad)[0])
                name = f"{root.name!r}" if root.name else f"of shape {array.shape}"
                raise ValueError(
                    f"The covariate {name} of {variable.name!r} has the value {array[index]} at "
                    f"{position(index)}. Drop that row from the model, or fill the value in."
                )


def refuse_data_as_covariate(model: pm.Model, variables: list[Observed]) -> None:
    """A copy would change such values as a response and leave them as a predictor."""
    rvs = [v.rv for v in variables]
    random, inputs = set(model.basic_RVs) | set(rvs), []
    for node in toposort(rvs):
        if random.intersection(node.inputs + node.outputs):
            random.update(node.outputs)
            inputs += [v for v in node.inputs if v not in random and hasattr(v, "dtype")]
    for rv in model.observed_RVs:
        value = model.rvs_to_values[rv]
        for container in shared_data([value]):
            fixed = [v for v in inputs if container in shared_data([v])]
            if fixed and _reacts(fixed, container, value):
                raise UnsupportedModelError(
                    f"The values of {rv.name!r} also serve as a predictor, through "
                    f"{container.name!r}. Use the variable {rv.name!r} itself as the predictor, "
                    "or pm.AR for its own past."
                )


def _reacts(outputs: list[Tensor], container: Tensor, observed: Tensor) -> bool:
    values = container.get_value()
    labels = np.arange(values.size).reshape(values.shape)
    read = evaluate(substitute([observed], {container: pt.constant(labels)}))[0]
    entries = np.isin(labels, read) if np.isin(read, labels).all() else np.ones_like(labels)
    changed = pt.constant(np.where(entries, values == 0, values))
    pairs = zip(evaluate(outputs), evaluate(substitute(outputs, {container: changed})), strict=True)
    return any(not np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def refuse_unusable_rows(pilot: PilotAtStart) -> None:
    if pilot.has_short_rows:
        return
    for variable in pilot.likelihood.variables:
        if variable.kept is not None and pilot.rows.spans is None:
            raise UnsupportedModelError(
                f"{variable.name!r} has missing values, and other values depend on them. "
                "Drop the incomplete rows from every variable." + WITH_A_POSTERIOR
            )
    limits.check_dependent_size(pilot.likelihood.variables[0].name, pilot.likelihood.size)
