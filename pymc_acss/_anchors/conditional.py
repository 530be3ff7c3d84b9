"""p(x | θ̂) as a PyMC model."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_acss._adapters import adapt
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Tensor, UnsupportedModelError
from pymc_acss._compat import Differentiable
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import Guarded
from pymc_acss._variables.observed import Observed

_TARGET = "_acss_target"


class _Conditioning(Differentiable, Op):
    """log p(x | θ̂) - log f(x; θ̂), or its gradient in x.

    With `exact` false, it leaves out det H and the indicator.
    """

    def __init__(self, target: Target, exact: bool, slope: bool = False) -> None:
        self.target, self.slope = target, slope
        self.exact = exact and not target.plain

    def make_node(self, x: Tensor) -> Apply:
        return Apply(self, [x], [x.type() if self.slope else pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.evaluate(inputs[0])

    def evaluate(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._gradient(x[None]) if self.slope else np.array(self._value(x[None]))

    def _bound(self, tape: Tape) -> Guarded:
        matrix, offset = self.target.score_map, self.target.offset
        fixed = {"theta": self.target.whole_theta, "A": matrix @ matrix.T, "b": matrix @ offset}
        return Guarded(tape, **{name: value[None, None] for name, value in fixed.items()})

    @cached_property
    def _half_square(self) -> Guarded:
        """½ gᵀΣ⁻¹g up to a constant, or its gradient."""
        likelihood = self.target.likelihood
        return self._bound(
            likelihood.squared_score_slopes if self.slope else likelihood.squared_score
        )

    def _value(self, x: Array) -> float:
        value = -self._half_square(x=x[None])[1].item()
        if self.exact and np.isfinite(value):
            _, volume, gradient = self.target.factors(x)
            inside = np.isfinite(volume[0]) and self.target.returns_estimate(x, gradient)[0]
            value += volume[0] if inside else -np.inf
        return value if np.isfinite(value) else -np.inf

    def _gradient(self, x: Array) -> Array:
        total = -self._half_square(x=x[None])[1][0, 0]
        return total + self.target.volume_gradient(x) if self.exact else total

    def derivatives(self, inputs: Any, cotangents: Any) -> list[Tensor]:
        if self.slope:
            raise NotImplementedError("the potential 'acss' can be differentiated once")
        return [cotangents[0] * _Conditioning(self.target, self.exact, slope=True)(inputs[0])]


def _register_with_numba() -> None:
    """Lets PyTensor's Numba backend call the op without a warning about object mode."""
    import numba
    from pytensor.link.numba.dispatch.basic import numba_funcify

    @numba_funcify.register(_Conditioning)
    def funcify(op: _Conditioning, node: Apply, **kwargs: Any) -> Any:
        returned = numba.types.Array(numba.float64, int(op.slope), "C")

        def evaluate(x: Array) -> Array:
            return np.array(op.evaluate(x), order="C")

        @numba.njit
        def call(x: Array) -> Array:
            with numba.objmode(result=returned):
                result = evaluate(x)
            return result

        return call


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


def build_conditional(
    target: Target, start: Array, coords: dict[str, Any], exact: bool
) -> pm.Model:
    _register_with_numba()
    likelihood = target.likelihood
    parameters, variables = likelihood.parameters, likelihood.variables
    # Shared, so that PyTensor's cache serves every θ̂.
    theta = pytensor.shared(target.whole_theta, shape=target.whole_theta.shape)
    made: dict[Tensor, Tensor] = {}
    with pm.Model(coords=coords, model=None) as model:
        for variable in variables:
            rv = parameters.given(variable.rv, made)
            rv = substitute(
                [rv], {parameters.theta: theta, **{v: v for v in made.values()}}, _fresh(rv)
            )[0]
            whole = variable.kept is None and variable.origin is None
            if variable.kept is not None:
                rv = _observed_rows(variable, rv)
            made[variable.rv] = model.register_rv(
                rv,
                variable.name,
                dims=variable.dims if whole and variable.dims else None,
                initval=variable.unpack(start),
            )
        x = pt.concatenate([rv.ravel().astype("float64") for rv in made.values()])
        pm.Potential("acss", _Conditioning(target, exact)(x))
    setattr(model, _TARGET, target)
    return model


def _fresh(rv: Tensor) -> Any:
    """A rule that copies the variable's own node, which registering would otherwise rename."""
    return lambda node, inputs: (
        node.clone_with_new_inputs(inputs, strict=False).outputs if node is rv.owner else None
    )


def target_of(model: pm.Model) -> Target:
    if not hasattr(model, _TARGET):
        raise ValueError(
            "This step only runs on a conditional model. Pass its class as `step` to "
            "pymc_acss.test, or build it on the result of pymc_acss.conditional_model."
        )
    return getattr(model, _TARGET)


def conditional_model(model: Any, estimate: Estimate) -> pm.Model:
    """The law of the copies given the estimate, as a model that `pm.sample` can run on.

    Each observed variable is free under its own name, with θ fixed at the estimate, and starts at
    the data. The potential `"acss"` holds the rest of log p(x | θ̂), the indicator included.

    Args:
        model: The model that the estimate came from.
        estimate: The result of `perturbed_mle`, or the `estimate` of a test. For a posterior
            draw, the potential pins the score, also where the test drew from the model alone.
    """
    model = adapt(model).model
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
    target, model_data = estimate._target, estimate._model_data
    if target is not None and not target.likelihood.has_score:
        raise UnsupportedModelError(
            "The model has no logp to differentiate, so its copies have no density. Use `copies`."
        )
    if target is None or model_data is None:
        raise ValueError(
            "estimate was loaded or comes from a baseline, and has no conditional law. "
            "Call perturbed_mle with the same random_seed."
        )
    if not {latent.rv for latent in target.likelihood.parameters.latents} <= set(model.free_RVs):
        raise ValueError("estimate comes from another model. Call perturbed_mle on this one.")
    return build_conditional(target, model_data.x, model_data.null_model.coords, exact=True)
