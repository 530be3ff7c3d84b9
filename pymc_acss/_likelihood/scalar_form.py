"""A variable's logp terms rewritten as one scalar function l(x_i, eta_i) of each row.

The predictors eta are few, and affine in θ. Most regressions have this form.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All, Any, Sum

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.analysis import (
    affine_slots,
    broadcast_positions,
    rearrangement,
    reduced_positions,
)
from pymc_acss._graph.batches import flat
from pymc_acss._graph.operations import REDUCTIONS
from pymc_acss._graph.tape import Call, Tape
from pymc_acss._likelihood.derivatives import batches_of

_MOST_PREDICTORS = 6  # the Hessian takes a derivative for each pair of them
_LONG_STEP = 2.0**60  # keeps a small coefficient from being lost beside a large offset
_MATRIX_CHUNKS = 64  # a matrix is read only once, so few calls count for more than the cache


class NotIndexedError(Exception):
    """The terms are not an elementwise function of data and affine predictors."""


class Predictor(NamedTuple):
    """eta = matrix @ θ[columns] + offset. It has a single row if it is the same for all rows."""

    symbol: Tensor
    columns: Array  # the entries of θ that it uses
    matrix: Array  # (rows, columns)
    offset: Array  # (rows,)

    def is_multiple_of(self, other: "Predictor", factor: int) -> bool:
        return (
            np.array_equal(self.columns, other.columns)
            and np.array_equal(self.matrix, factor * other.matrix)
            and np.array_equal(self.offset, factor * other.offset)
        )


class ScalarForm(NamedTuple):
    """The graph of one row's term, and what each of its inputs is for each row."""

    term: Tensor
    predictors: list[Predictor]
    data: dict[str, tuple[Tensor, Array | slice]]  # by name: a symbol, and its entries of x
    constants: dict[str, tuple[Tensor, Array]]  # by name: a symbol, and its values


def scalar_form(tape: Tape, size: int) -> ScalarForm:
    """From the tape of the terms, with θ of this size. Raises `NotIndexedError` if it has none."""
    reader = _Reader(tape, size)
    (terms,) = tape.outputs
    term = reader.scalar(terms, np.arange(tape.shapes[terms][0]))
    return ScalarForm(term, reader.predictors, reader.data, reader.constants)


class _Reader:
    """Walks back from a tape's output, and gathers the scalar inputs that it comes to."""

    def __init__(self, tape: Tape, size: int) -> None:
        self._tape = tape
        self._size = size
        self._affine = affine_slots(tape, "theta")
        self._seen: dict[tuple[int, bytes], Tensor] = {}
        self.predictors: list[Predictor] = []
        self.data: dict[str, tuple[Tensor, Array | slice]] = {}
        self.constants: dict[str, tuple[Tensor, Array]] = {}

    def scalar(self, slot: int, entries: Array) -> Tensor:
        """A scalar graph that gives, for row i, entry `entries[i]` of the slot."""
        key = (slot, entries.tobytes())
        if key not in self._seen:
            self._seen[key] = self._build(slot, entries)
        return self._seen[key]

    def _build(self, slot: int, entries: Array) -> Tensor:
        tape = self._tape
        if not tape.needs[slot]:
            return self._constant(tape.values[slot].reshape(-1)[entries])
        if slot == tape.inputs["x"]:
            return self._datum(entries)
        if slot in self._affine:
            return self._predictor(slot, entries)
        call = tape.source[slot]
        origin = rearrangement(tape, call, entries)
        if origin is not None:
            return self.scalar(*origin)
        if call.is_a(*REDUCTIONS):
            return self._reduction(call, entries)
        if not call.is_a(Elemwise):
            raise NotIndexedError
        inputs = []
        for source in call.inputs:
            positions = broadcast_positions(tape.shapes[source], tape.shapes[slot])
            inputs.append(self.scalar(source, positions[entries]))
        return Elemwise(call.op.scalar_op)(*inputs)

    def _constant(self, values: Array) -> Tensor:
        if (values == values[0]).all():
            return pt.constant(values[0], dtype=values.dtype.name)
        symbol = pt.scalar(dtype=values.dtype.name)
        self.constants[f"c{len(self.constants)}"] = (symbol, values)
        return symbol

    def _datum(self, entries: Array) -> Tensor:
        # A slice of x needs no copy.
        consecutive = np.array_equal(entries, entries[0] + np.arange(len(entries)))
        where = slice(entries[0], entries[-1] + 1) if consecutive else entries
        symbol = pt.dscalar()
        self.data[f"x{len(self.data)}"] = (symbol, where)
        return symbol

    def _reduction(self, call: Call, entries: Array) -> Tensor:
        """A sum, product or the like over a few entries a row, written out."""
        positions = reduced_positions(self._tape, call)
        if not 0 < positions.shape[1] <= _MOST_PREDICTORS:
            raise NotIndexedError
        parts = [self.scalar(call.inputs[0], column) for column in positions[entries].T]
        if call.is_a(All, Any):
            parts = [pt.neq(part, 0) for part in parts]
        elif call.is_a(Sum):  # or truth values would be combined, and not counted
            parts = [part.astype("int64") if part.dtype == "bool" else part for part in parts]
        return reduce(Elemwise(call.op.scalar_op), parts)

    def _predictor(self, slot: int, entries: Array) -> Tensor:
        if (entries == entries[0]).all():
            entries = entries[:1]
        matrix, offset = self._coefficients(slot, entries)
        columns = np.flatnonzero(matrix.any(axis=0))
        if not columns.size and len(entries) == 1:
            return pt.constant(offset[0], dtype="float64")
        new = Predictor(pt.dscalar(), columns, matrix.take(columns, axis=1), offset)
        for known in self.predictors:
            if new.is_multiple_of(known, 1):
                return known.symbol
            if new.is_multiple_of(known, -1):
                return -known.symbol
        if len(self.predictors) == _MOST_PREDICTORS:
            raise NotIndexedError
        self.predictors.append(new)
        return new.symbol

    def _coefficients(self, slot: int, entries: Array) -> tuple[Array, Array]:
        """An affine slot's matrix, of shape (entries, d), and offset, by a step along each axis."""
        tape = self._tape.select([slot])
        axes = np.arange(self._size)

        def at(points: Array) -> Array:
            return flat(tape(theta=points[:, None])[0])[:, 0, entries]

        offset = at(np.zeros((1, self._size)))[0]
        matrix = np.empty((len(entries), self._size))
        for some in batches_of(axes, math.prod(tape.shapes[slot]) // _MATRIX_CHUNKS):
            values = at(_LONG_STEP * (some[:, None] == axes))
            matrix[:, some] = np.where(np.isinf(offset), 0.0, values - offset).T / _LONG_STEP
        return matrix, offset
