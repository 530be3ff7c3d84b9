"""Variables that the method cannot test, by their kind or by how they depend on each other."""

import pymc as pm
from pymc.data import MinibatchOp
from pymc.distributions.simulator import SimulatorRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors

from pymc_acss._base import WITH_A_POSTERIOR, Tensor, UnsupportedModelError, quoted, refusal
from pymc_acss._guards import limits
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._variables.filtered import is_filtered
from pymc_acss._variables.hidden import has_hidden_prior
from pymc_acss._variables.imputed import imputed_part
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Latent
from pymc_acss._variables.tensors import depends_on, is_float

_NEEDS_A_POSTERIOR = " Pass the model's posterior as `idata` to test or check."


def refuse_foreign_variables(model: pm.Model, with_posterior: bool) -> None:
    """Observed variables whose graph is not that of an ordinary likelihood."""
    for rv in model.observed_RVs:
        _refuse_joined_with_free(model, rv)
        if not with_posterior and is_filtered(model, rv):
            raise refusal(
                f"{rv.name!r} is a state-space model, whose filter gives no second derivatives "
                "here, so it cannot be tested from an estimate.",
                _NEEDS_A_POSTERIOR,
            )
        graph = list(ancestors([rv, model.rvs_to_values[rv]]))
        ops = [v.owner.op for v in graph if v.owner]
        if any(isinstance(op, MinibatchOp | MinibatchRandomVariable) for op in ops):
            raise UnsupportedModelError(
                f"{rv.name!r} is observed in minibatches, and the test needs the whole "
                "likelihood. Observe all of the data, without pm.Minibatch or total_size."
            )
        if not with_posterior and any(isinstance(op, SimulatorRV) for op in ops):
            raise refusal(
                f"{rv.name!r} is a pm.Simulator, which has no likelihood to differentiate. "
                "Write it as a pm.CustomDist with a logp.",
                WITH_A_POSTERIOR,
            )


def _refuse_joined_with_free(model: pm.Model, rv: Tensor) -> None:
    imputed = imputed_part(model, rv.name.removesuffix("_observed"))
    free = [v.name for v in rv.owner.outputs if v in model.free_RVs and v is not imputed]
    if free:
        raise UnsupportedModelError(
            f"{rv.name!r} has one joint law with the free variable {quoted(free)}, as when a "
            "parent of both is marginalised, and none of its own. Add that parent's draws with "
            "pymc_extras.recover_marginals, and test the model as it was before marginalize."
        )


def refuse_hidden_priors(parameters: list[Tensor]) -> None:
    for rv in filter(has_hidden_prior, parameters):
        raise refusal(
            f"The prior of {rv.name!r} is known only to its own sampler, as for BART, so it "
            "cannot be estimated.",
            _NEEDS_A_POSTERIOR,
        )


def refuse_missing_parents(
    model: pm.Model, variables: list[Observed], parents: list[Tensor]
) -> None:
    """`parents` are the random variables that the data's laws use, other than the data."""
    incomplete = [rv.name for rv in parents if rv in model.observed_RVs]
    incomplete += [v.name for v in variables if imputed_part(model, v.name) in parents]
    if incomplete:
        raise refusal(
            f"{incomplete[0]!r} has missing values, and another observed variable depends on it. "
            "Drop the incomplete rows from every variable.",
            WITH_A_POSTERIOR,
        )


def refuse_discrete(parameters: list[Tensor]) -> None:
    for rv in parameters:
        if not is_float(rv):
            raise refusal(
                f"The parameter {rv.name!r} is discrete, and the likelihood must be "
                "differentiable in its parameters. Marginalise it, with pm.Mixture or "
                "pymc_extras.marginalize.",
                WITH_A_POSTERIOR,
            )


def refuse_latents_below_data(
    model: pm.Model, variables: list[Observed], latents: list[Latent]
) -> None:
    data = {*model.observed_RVs, *(model[variable.name] for variable in variables)}
    for latent in latents:
        if depends_on([latent.rv], data):
            raise UnsupportedModelError(
                f"The law of {latent.name!r} depends on an observed variable, so it cannot stay at "
                "its draw while copies change that variable. Use the array of values as its "
                "covariate."
            )


def refuse_unusable_rows(pilot: Pilot) -> None:
    """Data that cannot be moved a row at a time must be complete, and few."""
    if pilot.has_short_rows:
        return
    for variable in pilot.likelihood.variables:
        if variable.kept is not None and pilot.rows.spans is None:
            raise refusal(
                f"{variable.name!r} has missing values, and other values depend on them. "
                "Drop the incomplete rows from every variable.",
                WITH_A_POSTERIOR,
            )
    limits.check_dependent_size(pilot.likelihood.variables[0].name, pilot.likelihood.size)


def refuse_undrawable(pilot: Pilot) -> None:
    """Many values that can neither be drawn nor moved a row at a time."""
    likelihood = pilot.likelihood
    if likelihood.drawable or pilot.has_short_rows:
        return
    if likelihood.size > limits.MAX_UNDRAWABLE_VALUES:
        raise UnsupportedModelError(
            f"The values of {likelihood.variables[0].name!r} depend on each other, and it has only "
            "a logp. Give it a `random` or a `dist` function."
        )
