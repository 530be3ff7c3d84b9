"""A few floats that the processor adds or multiplies in one instruction.

A compiler makes a short loop fast only if it knows the length, and so must compile again for each.
Written in lanes, a loop is about as fast at any length. The functions here say in NumPy what they
do, and `_lanes_numba.py` has their compiled form.
"""

from typing import Any

import numpy as np

from pymc_acss._base import Array

LANES = 4  # doubles in an AVX register; elsewhere LLVM splits them among narrower ones


def in_lanes(array: Array) -> Array:
    """A copy whose last axis is padded with zeros, and cut into blocks of `LANES`."""
    *shape, length = array.shape
    blocks = -(-length // LANES)
    padded = np.zeros((*shape, blocks * LANES))
    padded[..., :length] = array
    return padded.reshape(*shape, blocks, LANES)


def spread(value: float) -> Array:
    """The same value in each lane."""
    return np.full(LANES, value)


def load(array: Array, index: tuple[Any, ...]) -> Array:
    """One block of an array from `in_lanes`. No index may be negative."""
    return array[index].copy()


def store(array: Array, index: tuple[Any, ...], lanes: Array) -> None:
    """The reverse of `load`."""
    array[index] = lanes


def total(lanes: Array) -> float:
    """The sum over the lanes."""
    return lanes.sum()
