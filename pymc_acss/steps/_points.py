"""Between a conditional model's points, on PyMC's unconstrained scale, and flat data sets."""

import numpy as np
import pymc as pm

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Tensor
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape


class Points:
    """Converts one data set at a time. The indexing adds and removes a tape's two batch axes."""

    def __init__(self, model: pm.Model, target: Target) -> None:
        self._variables = target.likelihood.variables
        example = target.pool[0]
        rvs = [model[variable.name] for variable in self._variables]
        self._values = [model.rvs_to_values[rv] for rv in rvs]

        data = {rv: rv.type() for rv in rvs}
        inputs = {v.name: (data[model[v.name]], v.unpack(example)) for v in self._variables}
        transformed = [_unconstrained(model, rv, data[rv]) for rv in rvs]
        self._forward = Tape(inputs, substitute(transformed, data))

        point = self.point(example)
        inputs = {value.name: (value, point[value.name]) for value in self._values}
        self._backward = Tape(inputs, model.replace_rvs_by_values(rvs))

    def point(self, x: Array) -> dict[str, Array]:
        """The point for a data set of shape (values,)."""
        arrays = self._forward(**{v.name: v.unpack(x)[None, None] for v in self._variables})
        return {
            value.name: np.array(array[0, 0], dtype=value.dtype)
            for value, array in zip(self._values, arrays, strict=True)
        }

    def flat(self, point: dict[str, Array]) -> Array:
        """The data set at a point, with shape (values,)."""
        inputs = {value.name: np.asarray(point[value.name])[None, None] for value in self._values}
        return np.concatenate([array.ravel() for array in self._backward(**inputs)]).astype(float)


def _unconstrained(model: pm.Model, rv: Tensor, value: Tensor) -> Tensor:
    transform = model.rvs_to_transforms[rv]
    return value if transform is None else transform.forward(value, *rv.owner.inputs)
