"""The convention for batched values: two leading axes, each full or of length one.

The first axis runs over data sets and the second over directions in parameter space.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.scalar.basic import ScalarType

from pymc_acss._base import Array
from pymc_acss._graph.elementwise import widened

Function = Callable[..., Any]


def unbatched(value: Any) -> Any:
    """A constant with its two leading axes. Slices, generators and None stay as they are."""
    if isinstance(value, np.ndarray | np.generic | int | float | bool):
        return widened(value)[None, None]
    return value


def lead(*values: Any) -> tuple[int, ...]:
    shapes = [value.shape for value in values if isinstance(value, np.ndarray)] or [(1, 1)]
    return max(shape[0] for shape in shapes), max(shape[1] for shape in shapes)


def flat(value: Array) -> Array:
    return value.reshape(*value.shape[:2], math.prod(value.shape[2:]))


def expanded(value: Array, shape: tuple[int, ...]) -> Array:
    """`np.broadcast_to`, which is slow enough to matter when there is nothing to do."""
    return value if value.shape == shape else np.broadcast_to(value, shape)


def aligned(value: Array, ndim: int) -> Array:
    """With axes of length one put before the core, up to `ndim` core axes."""
    return value.reshape(value.shape[:2] + (1,) * (ndim + 2 - value.ndim) + value.shape[2:])


def one_by_one(node: Any) -> Function:
    """The op's own Python code in a loop over the batch: slow, but it serves any op."""

    def core(value: Any, variable: Any, i: int, j: int) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        entry = np.array(value[i % value.shape[0], j % value.shape[1]])
        return entry[()] if isinstance(variable.type, ScalarType) else entry

    def run(*values: Any) -> Any:
        shape, results = lead(*values), []
        for i, j in np.ndindex(shape):
            storage: list[list[Any]] = [[None] for _ in node.outputs]
            inputs = [core(v, var, i, j) for v, var in zip(values, node.inputs, strict=True)]
            node.op.perform(node, inputs, storage)
            results.append([cell[0] for cell in storage])
        outputs = [
            widened(np.stack(column)).reshape(shape + np.shape(column[0]))
            if isinstance(unbatched(column[0]), np.ndarray)
            else column[0]
            for column in zip(*results, strict=True)
        ]
        return outputs[0] if len(outputs) == 1 else outputs

    return run
