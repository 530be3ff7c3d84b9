"""The covariates and groups of a variable, found by walking back from the arguments of its law.

The walk follows, for each value, the entry of each array that goes into it, and carries along the
product of the fixed arrays that it has been multiplied by. On reaching a free variable, that
product is the variable's column. So it does not matter how a predictor is written.

What is found only aims the statistics. Any fixed column leaves a p-value valid.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import scipy
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.signal.conv import Convolve1d

from pymc_acss._base import Array, Sparse
from pymc_acss._compat import SPARSE_PRODUCTS
from pymc_acss._design.arguments import Arguments, Input
from pymc_acss._graph.analysis import (
    INEQUALITIES,
    broadcast_positions,
    moved_arguments,
    reduced_positions,
)
from pymc_acss._graph.indexing import WRITING, numbered
from pymc_acss._graph.kinds import is_a
from pymc_acss._graph.sparse import disjoint_blocks
from pymc_acss._graph.tape import Call
from pymc_acss._variables.observed import Observed

_MOST_APART = 50  # entries of an array that go into one value, and are each followed
_MOST_STEPS = 20_000  # ends the walk of a graph that a loop in Python has unrolled
_LINEAR = (ps.Add, ps.Sub, ps.Neg, ps.Cast)
_SCALING = (ps.Mul, ps.TrueDiv, ps.Pow, *INEQUALITIES)


class Term(NamedTuple):
    """A column that a parameter acts on. `latent` is empty if no one parameter does."""

    values: Array
    latent: str = ""
    entry: int | None = None  # of the flattened latent, if all the values share one


class Grouping(NamedTuple):
    """A free variable of which each value takes one entry, times `factor`."""

    latent: str
    entries: Array  # -1 for a value that takes none
    factor: Array | None
    is_redrawn: bool


class Parent(NamedTuple):
    """A covariate that is itself observed, such as one with imputed values. Copies draw it anew."""

    name: str
    entries: Array  # in a whole data set


@dataclass(eq=False)
class Traced:
    """Each array has an entry for every value of the variable."""

    terms: list[Term] = field(default_factory=list)
    groupings: list[Grouping] = field(default_factory=list)
    parents: list[Parent] = field(default_factory=list)
    offsets: list[Array] = field(default_factory=list)  # fixed columns with no parameter
    is_whole: bool = True  # or else the walk was cut short


class _Trail(NamedTuple):
    """Where the walk stands. An array of length 1 holds for all of the values."""

    slot: int
    entries: Array
    factor: Array | None = None
    reached: Array | None = None  # a mask of the values that come this way, if not all do
    is_scaled: bool = False  # whether a parameter multiplies what lies ahead

    def key(self) -> tuple:
        arrays = (self.entries, self.factor, self.reached)
        return self.slot, self.is_scaled, *(a is not None and hash(a.tobytes()) for a in arrays)

    def times(self, values: Array) -> "_Trail":
        if not _varies(values):
            return self
        return self._replace(factor=values if self.factor is None else self.factor * values)

    def only(self, mask: Array) -> "_Trail":
        if mask.all():
            return self
        reached = mask if self.reached is None else mask & self.reached
        entries = np.broadcast_to(self.entries, reached.shape)
        return self._replace(
            entries=np.where(reached, entries, entries[reached.argmax()]), reached=reached
        )


def _varies(values: Array) -> bool:
    return bool(values.size and np.isfinite(values).all() and values.min() < values.max())


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(own in (1, other) for own, other in pairs)


def trace(arguments: Arguments, variable: Observed) -> Traced:
    return _Walk(arguments, variable).run()


class _Walk:
    def __init__(self, arguments: Arguments, variable: Observed) -> None:
        self._arguments = arguments
        self._tape = arguments.tape
        self._size = variable.span.stop - variable.span.start
        self._found = Traced()
        self._ahead: list[_Trail] = []
        self._maps: dict[tuple, Array] = {}
        entries = np.arange(math.prod(variable.rv_shape)).reshape(variable.rv_shape)
        observed = entries if variable.kept is None else entries[variable.kept]
        self._into_law(variable.name, variable.rv_shape, _Trail(-1, observed.ravel()))

    def run(self) -> Traced:
        """Depth first, so that columns come in the order in which the user wrote them."""
        seen: set[tuple] = set()
        stack = self._ahead[::-1]
        while stack and len(seen) < _MOST_STEPS:
            trail = stack.pop()
            key = trail.key()
            if key in seen:
                continue
            seen.add(key)
            self._ahead = []
            with np.errstate(all="ignore"):
                self._step(trail)
            stack += self._ahead[::-1]
        self._found.is_whole = not stack
        return self._found

    def _go(self, trail: _Trail, slot: int, entries: Array) -> None:
        if trail.reached is None or trail.reached.any():
            is_shared = entries.min() == entries.max()
            self._ahead.append(
                trail._replace(slot=slot, entries=entries[:1] if is_shared else entries)
            )

    def _step(self, trail: _Trail) -> None:
        slot = trail.slot
        is_one_number = len(trail.entries) == 1
        if is_one_number and trail.factor is None and trail.reached is None:
            return  # all the values share whatever lies ahead
        if not self._tape.needs[slot]:
            self._at_fixed(trail, self._fixed(slot, trail.entries))
        elif slot in self._arguments.inputs:
            self._at_variable(trail, self._arguments.inputs[slot])
        elif slot in self._tape.source:
            self._through(trail, self._tape.source[slot])

    # Where the walk ends.

    def _fixed(self, slot: int, entries: Array) -> Array:
        return self._tape.values[slot].reshape(-1)[entries].astype(float)

    def _column(self, trail: _Trail, values: Array | None) -> Array | None:
        """With 0 for the values that do not come this way. None if it is constant."""
        column = np.broadcast_to(1.0 if values is None else values, self._size)
        if trail.reached is not None:
            column = np.where(trail.reached, column, 0.0)
        return column if _varies(column) else None

    def _at_fixed(self, trail: _Trail, values: Array) -> None:
        column = self._column(trail, values) if _varies(values) else None
        if column is not None and trail.is_scaled:
            self._found.terms.append(Term(column))
        elif column is not None:
            self._found.offsets.append(column)

    def _at_variable(self, trail: _Trail, variable: Input) -> None:
        is_one_number = len(trail.entries) == 1
        is_observed = variable.start is not None
        if is_observed and not is_one_number:
            self._found.parents.append(Parent(variable.name, variable.start + trail.entries))
        elif is_one_number:
            column = self._column(trail, trail.factor)
            if column is not None and not variable.is_redrawn:
                self._found.terms.append(Term(column, variable.name, int(trail.entries[0])))
        else:
            entries = trail.entries
            if trail.reached is not None:
                entries = np.where(trail.reached, entries, -1)
            grouping = Grouping(variable.name, entries, trail.factor, variable.is_redrawn)
            self._found.groupings.append(grouping)
            # Centred effects hold their groups' covariates in their own law.
            self._into_law(variable.name, variable.value.shape, trail._replace(factor=None))

    # How it goes on.

    def _into_law(self, name: str, shape: tuple[int, ...], trail: _Trail) -> None:
        """An argument has the variable's shape, or one more axis, as the chances of categories."""
        for slot in self._arguments.slots[name]:
            own = self._tape.shapes[slot]
            if _broadcasts(own, shape):
                self._go(trail, slot, self._broadcast(own, shape, trail.entries))
            elif own == shape[:-1]:  # one for each row of a law of vectors
                self._go(trail, slot, trail.entries // shape[-1])
            elif _broadcasts(own[:-1], shape) and own[-1] <= _MOST_APART:
                rows = self._broadcast(own[:-1], shape, trail.entries)
                for column in range(own[-1]):
                    self._go(trail, slot, rows * own[-1] + column)

    def _broadcast(self, shape: tuple[int, ...], to: tuple[int, ...], entries: Array) -> Array:
        if math.prod(shape) == 1:
            return np.zeros(1, dtype=int)
        if math.prod(shape) == math.prod(to):
            return entries
        if (shape, to) not in self._maps:
            self._maps[shape, to] = broadcast_positions(shape, to)
        return self._maps[shape, to][entries]

    def _through(self, trail: _Trail, call: Call) -> None:
        is_dot = call.is_a(Dot, *SPARSE_PRODUCTS) or (
            call.is_a(Blockwise) and is_a(call.op.core_op, Dot)
        )
        if self._only_moves(call):
            self._through_move(trail, call)
        elif call.is_a(Elemwise):
            self._through_elementwise(trail, call)
        elif is_dot and all(math.prod(self._tape.shapes[s][:-2]) == 1 for s in call.inputs):
            self._through_dot(trail, call)
        elif call.is_a(Blockwise) and is_a(call.op.core_op, Convolve1d):
            self._through_convolution(trail, call)
        elif call.is_a(Sum):
            self._through_sum(trail, call)
        else:
            self._through_other(trail, call)

    def _moved(self, call: Call) -> range:
        is_setting = call.is_a(*WRITING) and call.op.set_instead_of_inc
        return range(2) if is_setting else moved_arguments(call) or range(0)

    def _only_moves(self, call: Call) -> bool:
        moved = self._moved(call)
        others = [slot for i, slot in enumerate(call.inputs) if i not in moved]
        return bool(moved) and not any(self._tape.needs[slot] for slot in others)

    def _through_move(self, trail: _Trail, call: Call) -> None:
        """Indexing, joining and the like, run on labels that each tell a position and an input."""
        count = len(call.inputs)
        if call.outputs not in self._maps:
            inputs = [self._tape.values[slot] for slot in call.inputs]
            for i in self._moved(call):
                inputs[i] = numbered(self._tape.shapes[call.inputs[i]]) * count + i
            self._maps[call.outputs] = call.function(*inputs).ravel().astype(int)
        positions, which = np.divmod(self._maps[call.outputs][trail.entries], count)
        sources = [
            (call.inputs[i], positions, which == i) for i in np.flatnonzero(np.bincount(which))
        ]
        self._through_choice(trail, sources)

    def _through_choice(self, trail: _Trail, sources: list[tuple[int, Array, Array]]) -> None:
        """Each value comes from one source: a slot, its entries, and a mask of those values."""
        for slot, entries, mask in sources:
            is_mostly_fixed = not self._tape.needs[slot] and 0.5 < mask.mean() < 1
            own = np.broadcast_to(entries, mask.shape)[mask] if is_mostly_fixed else None
            if own is not None and _varies(self._fixed(slot, own)):
                # A covariate with a few values filled in.
                values = self._arguments.value(trail.slot)
                if values is not None:
                    self._at_fixed(trail, values[trail.entries])
                return
        for slot, entries, mask in sources:
            branch = trail._replace(entries=entries).only(mask)
            if mask.any():
                self._go(branch, slot, branch.entries)

    def _through_elementwise(self, trail: _Trail, call: Call) -> None:
        shapes = self._tape.shapes
        inputs = [
            (slot, self._broadcast(shapes[slot], shapes[trail.slot], trail.entries))
            for slot in call.inputs
        ]
        is_moving = [bool(self._tape.needs[slot]) for slot in call.inputs]
        if call.is_a(ps.Switch) and not is_moving[0]:
            chosen = self._fixed(*inputs[0]) != 0
            self._through_choice(trail, [(*inputs[1], chosen), (*inputs[2], ~chosen)])
        elif call.is_a(ps.Mul) or (call.is_a(ps.TrueDiv) and is_moving[0]):
            self._through_product(trail, inputs, is_quotient=call.is_a(ps.TrueDiv))
        elif call.is_a(ps.TrueDiv) and len(inputs[1][1]) == 1:
            # Dividing by a parameter is multiplying by one.
            self._through_product(trail, inputs, is_quotient=False)
        else:
            if not call.is_a(*_LINEAR):
                trail = self._past_a_curve(trail)
            is_scaled = trail.is_scaled or call.is_a(*_SCALING)
            for slot, entries in inputs:
                self._go(trail._replace(is_scaled=is_scaled), slot, entries)

    def _past_a_curve(self, trail: _Trail) -> _Trail:
        """A column times a curve of a whole predictor is an exposure, and no covariate."""
        is_a_predictor = math.prod(self._tape.shapes[trail.slot]) >= self._size
        if trail.factor is None or not is_a_predictor:
            return trail
        self._at_fixed(trail, trail.factor)
        return trail._replace(factor=None)

    def _through_product(
        self, trail: _Trail, inputs: list[tuple[int, Array]], is_quotient: bool
    ) -> None:
        moving = []
        for place, (slot, entries) in enumerate(inputs):
            if self._tape.needs[slot]:
                moving.append((slot, entries))
            else:
                values = self._fixed(slot, entries)
                trail = trail.times(1 / values if is_quotient and place else values)
        for slot, entries in moving:
            self._go(trail._replace(is_scaled=trail.is_scaled or len(moving) > 1), slot, entries)

    def _through_dot(self, trail: _Trail, call: Call) -> None:
        left, right = call.inputs
        inner = self._tape.shapes[left][-1]
        width = math.prod(self._tape.shapes[right]) // inner
        rows, columns = np.divmod(trail.entries, width)
        # For each side: its slot, each value's first entry, and the step to the next.
        sides = [(left, rows * inner, 1), (right, columns, width)]
        fixed = [side for side in sides if not self._tape.needs[side[0]]]
        if not fixed:
            is_basis = inner > _MOST_APART or any(map(self._arguments.is_redrawn, call.inputs))
            for k in range(0 if is_basis else inner):
                pair = [(slot, first + k * step) for slot, first, step in sides]
                self._through_product(trail, pair, is_quotient=False)
            return
        stored = self._tape.values[fixed[0][0]]
        if scipy.sparse.issparse(stored):
            stored = scipy.sparse.csr_array(stored)
            through = self._through_sparse
        else:
            stored = stored.reshape(stored.shape[-2:])
            through = self._through_matrix
        if fixed[0] is sides[0]:
            through(trail, stored[rows], *sides[1])
        else:
            through(trail, stored.T[columns], *sides[0])

    def _through_matrix(
        self, trail: _Trail, matrix: Array, slot: int, first: Array, step: int
    ) -> None:
        """A fixed matrix, with a row for each value, times entries of a slot."""
        is_indicators = matrix.shape[1] > 1 and ((matrix != 0).sum(axis=1) <= 1).all()
        if is_indicators:
            which = abs(matrix).argmax(axis=1)
            factor = matrix.sum(axis=1).astype(float)
            self._through_indicators(trail, slot, first + which * step, factor)
            return
        if not self._arguments.is_redrawn(slot):  # or else it is a basis, as of a spline
            for k in range(matrix.shape[1]):
                self._go(trail.times(matrix[:, k].astype(float)), slot, first + k * step)

    def _through_indicators(self, trail: _Trail, slot: int, entries: Array, factor: Array) -> None:
        """Each value takes one entry of the slot, times its factor."""
        branch = trail._replace(entries=entries).only(factor != 0)
        if len(np.unique(factor[factor != 0])) > 1:
            branch = branch.times(factor)
        self._go(branch, slot, branch.entries)

    def _through_sparse(
        self, trail: _Trail, matrix: Sparse, slot: int, first: Array, step: int
    ) -> None:
        """As for a dense matrix. The indicators of several factors may lie side by side."""
        blocks = disjoint_blocks(matrix)
        self._found.is_whole &= len(blocks) <= _MOST_APART
        for block in blocks[:_MOST_APART]:
            part = matrix[:, block]
            width = part.shape[1]
            is_a_factor = width > _MOST_APART or (width > 1 and 2 * part.nnz >= part.shape[0])
            if is_a_factor:
                which = block.start + (part != 0) @ np.arange(width)
                self._through_indicators(trail, slot, first + which * step, part.sum(axis=1) * 1.0)
                continue
            for k, column in enumerate(part.toarray().T, start=block.start):
                self._through_matrix(trail, column[:, None], slot, first + k * step, step)

    def _through_sum(self, trail: _Trail, call: Call) -> None:
        positions = reduced_positions(self._tape, call)
        if positions.shape[1] > _MOST_APART:
            self._found.is_whole &= len(trail.entries) == 1
            return
        for column in positions[trail.entries].T:
            self._go(trail, call.inputs[0], column)

    def _through_convolution(self, trail: _Trail, call: Call) -> None:
        """A series with carry-over, such as spending on a channel, goes with its newest entry."""
        *batch, length = self._tape.shapes[trail.slot]
        series = max(call.inputs[:2], key=lambda slot: self._tape.shapes[slot][-1])
        *own_batch, own_length = self._tape.shapes[series]
        rows, steps = np.divmod(trail.entries, length)
        rows = self._broadcast(tuple(own_batch), tuple(batch), rows)
        newest = np.minimum(steps + max(own_length - length, 0), own_length - 1)
        trail = self._past_a_curve(trail)._replace(is_scaled=True)
        self._go(trail, series, rows * own_length + newest)

    def _through_other(self, trail: _Trail, call: Call) -> None:
        """Of any other op, only this is assumed: an input with its output's rows goes with them."""
        shape = self._tape.shapes[trail.slot]
        trail = self._past_a_curve(trail)._replace(is_scaled=True)
        rows = trail.entries // math.prod(shape[1:])
        for slot in call.inputs:
            own = self._tape.shapes[slot]
            if not (self._tape.needs[slot] or isinstance(self._tape.values[slot], np.ndarray)):
                continue
            if own == shape:
                self._go(trail, slot, trail.entries)
            elif own and own[:1] == shape[:1] and math.prod(own[1:]) <= _MOST_APART:
                for column in range(math.prod(own[1:])):
                    self._go(trail, slot, rows * math.prod(own[1:]) + column)
