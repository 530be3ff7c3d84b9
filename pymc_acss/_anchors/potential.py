"""What conditioning adds to the model's own logp, as a PyTensor op."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Tensor
from pymc_acss._compat import Differentiable
from pymc_acss._likelihood.derivatives import Guarded


def conditioning_potential(target: Target, x: Tensor, exact: bool) -> Tensor:
    """log p(x | θ̂) - log f(x; θ̂), up to a constant, for a flat vector x.

    With `exact` false, it leaves out det H and the indicator.
    """
    _register_with_numba()
    return _Conditioning(target, exact)(x)


class _Conditioning(Differentiable, Op):
    """The potential, or with `slope` its gradient in x."""

    def __init__(self, target: Target, exact: bool, slope: bool = False) -> None:
        self.target = target
        self.exact = exact and not target.plain
        self.slope = slope

    def make_node(self, x: Tensor) -> Apply:
        return Apply(self, [x], [x.type() if self.slope else pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.evaluate(inputs[0])

    def derivatives(self, inputs: Any, cotangents: Any) -> list[Tensor]:
        if self.slope:
            raise NotImplementedError("the potential 'acss' can be differentiated once")
        return [cotangents[0] * _Conditioning(self.target, self.exact, slope=True)(inputs[0])]

    def evaluate(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._gradient(x[None]) if self.slope else np.array(self._value(x[None]))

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

    @cached_property
    def _half_square(self) -> Guarded:
        """Its second output is ½ gᵀΣ⁻¹g up to a constant, or the gradient of that."""
        likelihood = self.target.likelihood
        tape = likelihood.squared_score_slopes if self.slope else likelihood.squared_score
        # For a score s, ½ |s M + offset|² is ½ s A sᵀ + s b, and a constant.
        matrix = self.target.score_map
        fixed = {
            "theta": self.target.whole_theta,
            "A": matrix @ matrix.T,
            "b": matrix @ self.target.offset,
        }
        return Guarded(tape, **{name: value[None, None] for name, value in fixed.items()})


def _register_with_numba() -> None:
    """Lets PyTensor's Numba backend call the op without a warning about object mode."""
    import numba
    from pytensor.link.numba.dispatch.basic import numba_funcify

    @numba_funcify.register(_Conditioning)
    def funcify(op: _Conditioning, node: Apply, **kwargs: Any) -> Any:
        dimensions = 1 if op.slope else 0
        returned = numba.types.Array(numba.float64, dimensions, "C")

        def evaluate(x: Array) -> Array:
            return np.array(op.evaluate(x), order="C")

        @numba.njit
        def call(x: Array) -> Array:
            with numba.objmode(result=returned):
                result = evaluate(x)
            return result

        return call
