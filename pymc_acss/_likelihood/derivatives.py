"""Derivatives in θ of one variable's log-likelihood terms, for any graph.

In shapes, d is the size of θ, n that of x, and `sets` the number of data sets in a batch.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.batches import expanded
from pymc_acss._graph.tape import Tape

_CHUNK = 2**16  # entries in the largest array of a call: small enough to stay in cache

# Where the cost of a call counts for more than the cache, a batch may be this many chunks long.
_TAPE_CHUNKS = 4  # a whole tape is many small calls
_LOOP_CHUNKS = 128  # a loop costs much the same for any batch
_GRAM_CHUNKS = 16  # one data set already brings d directions

# Work on θ alone counts as large if an array of it passes both of these.
_LARGE_WORK = 1000  # entries; anything smaller is cheap to repeat for each data set
_LARGE_BESIDE_DATA = 8  # times the largest array that changes with x, as a covariance matrix is


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian in θ, for each data set of a batch."""

    value: Array  # (sets,)
    gradient: Array  # (sets, d)
    hessian: Array  # (sets, d, d)


class RowScores(NamedTuple):
    """At a fixed θ, `evaluate(x)` gives each row's log density and some slopes.

    The score of row i, along the directions asked for, is the sum over k of
    `slopes[k][:, i] * basis[i, k]`.
    """

    evaluate: Callable[[Array], list[Array]]
    basis: Array  # (rows, slopes, directions)


class Derivatives(Protocol):
    """The derivatives of one variable's logp. `x` is (sets, n), and `theta` is (d,) unless said."""

    def expand(self, theta: Array, x: Array) -> Expansion:
        """`theta` is (sets, d). Either argument may have one row, which then serves for all."""

    def prepare_score(self) -> None:
        """Build the gradient, or raise."""

    def score(self, theta: Array, x: Array) -> Array:
        """The gradient alone, of shape (sets, d)."""

    def row_scores(self, theta: Array, directions: Array) -> RowScores:
        """Each row's score along the columns of `directions`, which has d rows."""

    def gram(self, theta: Array, x: Array) -> Array:
        """The outer products of the rows' scores, summed over rows and data sets: (d, d)."""


def gradient(cost: Tensor, wrt: Tensor) -> Tensor:
    """The gradient, which is zero if the cost does not depend on `wrt`."""
    return pt.grad(cost, wrt, disconnected_inputs="ignore")


def directional(
    expression: Tensor, wrt: Tensor, direction: Tensor, shape: tuple[int, ...]
) -> Tensor:
    """The derivative along `direction` of an expression of this shape.

    It is the gradient of a weighted sum, differentiated in the weights.
    """
    weights = pt.constant(np.ones(shape), dtype="float64").copy()
    backward = gradient((weights * expression).sum(), wrt)
    return gradient((backward * direction).sum(), weights)


def finite(values: Array) -> Array:
    """The values, with 0 for each that is NaN or infinite."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def batches_of(x: Array, width: int) -> list[Array]:
    """Stretches of data sets, each few enough to make arrays of this width."""
    size = max(1, _CHUNK // max(width, 1))
    return [x[start : start + size] for start in range(0, len(x), size)]


def batches_for(tape: Tape, name: str, values: Array) -> list[Array]:
    """Stretches of `values`, each of a length that suits the tape's input of this name."""
    chunks = _LOOP_CHUNKS if tape.has_loop else _TAPE_CHUNKS
    return batches_of(values, tape.widest(name) // chunks)


def in_chunks(function: Callable[..., Expansion], width: int, *batches: Array) -> Expansion:
    """`function(*batches)`, a stretch at a time. A batch of one row goes with every stretch."""
    count = max(len(batch) for batch in batches)
    size = max(1, _CHUNK // max(width, 1))
    if count <= size:
        return function(*batches)
    parts = []
    for start in range(0, count, size):
        stretches = [batch if len(batch) == 1 else batch[start : start + size] for batch in batches]
        parts.append(function(*stretches))
    return Expansion(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class Guarded:
    """A tape whose first output is a log density, and whose others are derivatives of it.

    Where the density is finite and a derivative is NaN, the cause is the unused branch of a
    switch, and the call is repeated with zeros that cancel it. `fixed` inputs are bound once.
    """

    def __init__(self, tape: Tape, **fixed: Array) -> None:
        self._tape = tape
        self._fixed = fixed
        self._bound = tape.bind(**fixed)

    @cached_property
    def _careful(self) -> Tape:
        return self._tape.guarded().bind(**self._fixed)

    def __call__(self, **inputs: Array) -> list[Array]:
        outputs = self._bound(**inputs)
        density = outputs[0]
        for derivative in outputs[1:]:
            if _is_lost(derivative, density):
                return [density, *self._careful(**inputs)[1:]]
        return outputs


def _is_lost(derivative: Array, density: Array) -> bool:
    """Whether the derivative is NaN anywhere that the density is finite."""
    missing = np.isnan(derivative)
    if not missing.any():
        return False
    padded_shape = density.shape + (1,) * (missing.ndim - density.ndim)
    return bool((missing & np.isfinite(density).reshape(padded_shape)).any())


class GraphDerivatives:
    """`Derivatives` from PyTensor's gradient of the whole graph.

    `terms` is the graph of each row's logp, `tape` its tape, and `inputs` the tape's inputs.
    """

    def __init__(self, terms: Tensor, tape: Tape, inputs: dict[str, tuple[Tensor, Array]]) -> None:
        self._terms = terms
        self._inputs = inputs
        self._theta, example = inputs["theta"]
        self._size = len(example)
        self._row_count = tape.shapes[tape.outputs[0]][0]
        large = max(_LARGE_WORK, _LARGE_BESIDE_DATA * tape.widest("x"))
        self._has_large_work_on_theta = tape.widest("theta") > large

    def expand(self, theta: Array, x: Array) -> Expansion:
        # With a large matrix to factor, only forward derivatives keep that work apart from x.
        if self._has_large_work_on_theta and len(theta) == 1 and len(x) > self._size:
            return self._expand_forward(theta, x)
        return self._expand_reverse(theta, x)

    def _expand_reverse(self, theta: Array, x: Array) -> Expansion:
        d = self._size
        run = Guarded(self._reverse_tape, v=self._axes)

        def chunk(theta: Array, x: Array) -> Expansion:
            count = max(len(theta), len(x))
            value, score, hessian = run(theta=theta[:, None], x=x[:, None])
            return Expansion(
                expanded(value[:, 0], (count,)),
                expanded(score[:, 0], (count, d)),
                expanded(hessian, (count, d, d)),
            )

        return in_chunks(chunk, self._reverse_width * d, theta, x)

    def _expand_forward(self, theta: Array, x: Array) -> Expansion:
        """By a pair of directions for each entry of the Hessian's upper triangle."""
        d = self._size
        rows, columns = np.triu_indices(d)
        pairs = {"v": self._axes[:, rows], "u": self._axes[:, columns]}
        run = Guarded(self._forward_tape, theta=theta[:, None], **pairs)

        def chunk(x: Array) -> Expansion:
            value, slopes, curvature = run(x=x[:, None])
            hessian = np.empty((len(x), d, d))
            hessian[:, rows, columns] = curvature
            hessian[:, columns, rows] = curvature
            slopes = expanded(slopes, (len(x), len(rows)))
            return Expansion(value[:, 0], slopes[:, rows == columns], hessian)

        return in_chunks(chunk, self._forward_width * len(rows), x)

    def prepare_score(self) -> None:
        _ = self._score_tape

    def score(self, theta: Array, x: Array) -> Array:
        run = Guarded(self._score_tape, theta=theta[None, None])
        scores = []
        for batch in batches_for(self._score_tape, "x", x):
            _, score = run(x=batch[:, None])
            scores.append(expanded(score[:, 0], (len(batch), self._size)))
        return np.vstack(scores)

    def row_scores(self, theta: Array, directions: Array) -> RowScores:
        count = directions.shape[1]
        # The tape needs a direction, even when only the log density is wanted.
        v = directions.T[None] if count else np.zeros((1, 1, self._size))
        run = Guarded(self._row_tape, theta=theta[None, None], v=v)

        def evaluate(x: Array) -> list[Array]:
            terms, slopes = run(x=x[:, None])
            slopes = expanded(slopes, (len(x), v.shape[1], self._row_count))
            return [terms[:, 0], *slopes.swapaxes(0, 1)[:count]]

        return RowScores(evaluate, np.broadcast_to(np.eye(count), (self._row_count, count, count)))

    def gram(self, theta: Array, x: Array) -> Array:
        d = self._size
        evaluate = self.row_scores(theta, self._axes[0]).evaluate
        total = np.zeros((d, d))
        for batch in batches_of(x, self._row_tape.widest("x") * d // _GRAM_CHUNKS):
            slopes = finite(np.reshape(evaluate(batch)[1:], (d, -1)))
            total += slopes @ slopes.T
        return total

    @cached_property
    def _axes(self) -> Array:
        """A direction for each entry of θ, as a tape takes them: (1, d, d)."""
        return np.eye(self._size)[None]

    def _tape(self, outputs: list[Tensor], **directions: Tensor) -> Tape:
        extra = {name: (symbol, np.ones(self._size)) for name, symbol in directions.items()}
        return Tape(self._inputs | extra, outputs)

    @cached_property
    def _score_tape(self) -> Tape:
        """The logp and its gradient."""
        total = self._terms.sum()
        return self._tape([total, gradient(total, self._theta)])

    @cached_property
    def _reverse_tape(self) -> Tape:
        """The logp, its gradient, and the Hessian times `v`."""
        total = self._terms.sum()
        v = self._theta.type()
        score = gradient(total, self._theta)
        return self._tape([total, score, gradient((score * v).sum(), self._theta)], v=v)

    @cached_property
    def _forward_tape(self) -> Tape:
        """The logp, its slope along `v`, and the slope of that along `u`."""
        total = self._terms.sum()
        v = self._theta.type()
        u = self._theta.type()
        slope = directional(total, self._theta, v, ())
        return self._tape([total, slope, directional(slope, self._theta, u, ())], v=v, u=u)

    @cached_property
    def _row_tape(self) -> Tape:
        """Each row's logp, and its slope along `v`."""
        v = self._theta.type()
        slopes = directional(self._terms, self._theta, v, (self._row_count,))
        return self._tape([self._terms, slopes], v=v)

    @cached_property
    def _reverse_width(self) -> int:
        return max(self._reverse_tape.widest("x"), self._reverse_tape.widest("theta"))

    @cached_property
    def _forward_width(self) -> int:
        return self._forward_tape.widest("x")
