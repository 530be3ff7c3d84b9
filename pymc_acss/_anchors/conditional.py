"""p(x | θ̂) as a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.potential import conditioning_potential
from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Tensor, UnsupportedModelError
from pymc_acss._graph.rewrite import substitute
from pymc_acss._model.as_fitted import as_fitted
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Parameters

_TARGET = "_acss_target"  # the attribute of the model in which our steps find the density


def conditional_model(model: Any, estimate: Estimate) -> pm.Model:
    """The law of the copies given the estimate, as a model that `pm.sample` can run on.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The model that the estimate came from.
    estimate : Estimate
        The result of `perturbed_mle`, or the `estimate` of a test. Where the test drew from the
        model alone, the potential still pins the score: at the posterior draw, or with none at the
        perturbed estimate that came before its own draw.

    Returns
    -------
    pymc.Model
        Each observed variable is free under its own name, with θ fixed at the estimate, and starts
        at the data. The potential `"acss"` holds the rest of log p(x | θ̂), the indicator included.

    Raises
    ------
    ValueError
        If the estimate failed, was loaded from a file, or comes from another model, a baseline or
        a test that redraws latent variables.
    UnsupportedModelError
        If the model has no logp to differentiate.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=[2, 0, 3, 1, 7, 2, 1, 4])
    >>> estimate = pm_acss.perturbed_mle(model, random_seed=1)
    >>> conditional = pm_acss.conditional_model(model, estimate)
    >>> [variable.name for variable in conditional.free_RVs]
    ['y']
    >>> [potential.name for potential in conditional.potentials]
    ['acss']
    """
    model = as_fitted(model, None).model
    target, model_data = _law_behind(estimate)
    if not {latent.rv for latent in target.likelihood.parameters.latents} <= set(model.free_RVs):
        raise ValueError("estimate comes from another model. Call perturbed_mle on this one.")
    return build_conditional(target, model_data.x, model_data.null_model.coords, exact=True)


def build_conditional(
    target: Target, start: Array, coords: dict[str, Any], exact: bool
) -> pm.Model:
    """A model with the target's density, whose variables start at the flat data set `start`.

    With `exact` false, it leaves out det H and the indicator.
    """
    likelihood = target.likelihood
    # Shared, so that PyTensor's cache serves every θ̂.
    theta = pytensor.shared(target.whole_theta, shape=target.whole_theta.shape)
    freed: dict[Tensor, Tensor] = {}  # by the observed variable that each replaces
    with pm.Model(coords=coords, model=None) as model:
        for variable in likelihood.variables:
            rv = _law_at(variable, likelihood.parameters, theta, freed)
            if variable.kept is not None:
                rv = _observed_rows(variable, rv)
            is_whole = variable.kept is None and variable.origin is None
            freed[variable.rv] = model.register_rv(
                rv,
                variable.name,
                dims=variable.dims if is_whole and variable.dims else None,
                initval=variable.unpack(start),
            )
        x = pt.concatenate([rv.ravel().astype("float64") for rv in freed.values()])
        pm.Potential("acss", conditioning_potential(target, x, exact))
    setattr(model, _TARGET, target)
    return model


def target_of(model: pm.Model) -> Target:
    """The density that a model from `build_conditional` stands for."""
    if not hasattr(model, _TARGET):
        raise ValueError(
            "This step only runs on a conditional model. Pass its class as `step` to "
            "pymc_acss.test, or build it on the result of pymc_acss.conditional_model."
        )
    return getattr(model, _TARGET)


def _law_behind(estimate: Estimate) -> tuple[Target, ModelWithData]:
    """The density that a user's estimate conditions on, and its data. Raises if there is none."""
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"estimate must come from perturbed_mle, not be a {type(estimate).__name__}."
        )
    if not estimate.is_ssosp:
        raise ValueError(f"estimate has no conditional law. {estimate.cause}")
    if estimate._redrawn:
        raise ValueError(
            "estimate comes from a test that redraws latent variables, and pins nothing. Its "
            "copies follow the model itself. Test with redraw=[] for a pinned density."
        )
    target = estimate._target
    if target is not None and not target.likelihood.has_score:
        raise UnsupportedModelError(
            "The model has no logp to differentiate, so its copies have no density. Use `copies`."
        )
    if target is None or estimate._model_data is None:
        raise ValueError(
            "estimate was loaded or comes from a baseline, and has no conditional law. "
            "Call perturbed_mle with the same random_seed."
        )
    return target, estimate._model_data


def _law_at(
    variable: Observed, parameters: Parameters, theta: Tensor, freed: dict[Tensor, Tensor]
) -> Tensor:
    """A new random variable with this one's law, given `theta` and the variables freed so far."""
    rv = parameters.given(variable.rv, freed)

    def copy_own_node(node: Apply, inputs: list[Tensor]) -> list[Tensor] | None:
        # Registering renames a variable, so it must not be the user's own.
        if node is not rv.owner:
            return None
        return node.clone_with_new_inputs(inputs, strict=False).outputs

    unchanged = {earlier: earlier for earlier in freed.values()}
    return substitute([rv], {parameters.theta: theta, **unchanged}, copy_own_node)[0]


def _observed_rows(variable: Observed, rv: Tensor) -> Tensor:
    """The law of a variable's observed rows alone."""
    kept = variable.kept
    assert kept is not None
    row_axes = len(variable.shape) - 1
    return pm.CustomDist.dist(
        logp=lambda value: pm.logp(rv, variable.fill(value), warn_rvs=False)[np.nonzero(kept)],
        signature=f"->({','.join('abc'[:row_axes])})" if row_axes else None,
        support_point=lambda rv, size: pt.zeros(variable.shape),
        dtype=rv.dtype,
        shape=variable.shape,
    )
