"""Derivatives for terms of the form l(x_i, eta_i), with a few predictors eta affine in θ.

PyTensor differentiates the scalar function l, and the chain rule is a matrix product, so the cost
of a row does not grow with the number of parameters.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.batches import expanded
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import (
    Expansion,
    Guarded,
    RowScores,
    batches_of,
    finite,
    gradient,
    in_chunks,
)
from pymc_acss._likelihood.scalar_form import Predictor, scalar_form

_MOST_CACHED_PRODUCTS = 2**22  # entries for one pair of predictors: 32 MiB
_SPARSE_SHARE = 0.02  # of entries; below it, as with many groups, a sparse product is quicker


class IndexedDerivatives:
    """`Derivatives` by the chain rule, from the tape of the terms and the size of θ.

    Raises `NotIndexedError` for terms of another form. The tapes here are of scalars: they take
    data sets along their first leading axis, and rows along the second.
    """

    def __init__(self, tape: Tape, size: int) -> None:
        self._size = size
        self._row_count = tape.shapes[tape.outputs[0]][0]
        self._form = scalar_form(tape, size)
        self._predictors = self._form.predictors
        self._pairs = list(combinations_with_replacement(range(len(self._predictors)), 2))
        self._last_bound: tuple[Array, Tape] | None = None

    def expand(self, theta: Array, x: Array) -> Expansion:
        return in_chunks(self._expand, 2 * self._row_count, theta, x)

    def _expand(self, theta: Array, x: Array) -> Expansion:
        count = max(len(theta), len(x))
        terms, *derivatives = self._second(**self._predictor_inputs(theta), **self._data_inputs(x))
        slopes = derivatives[: len(self._predictors)]
        curvatures = derivatives[len(self._predictors) :]
        return Expansion(
            expanded(self._for_each_row(terms).sum(axis=1), (count,)),
            self._score_from(slopes, count),
            self._hessian_from(curvatures, count),
        )

    def prepare_score(self) -> None:
        _ = self._first

    def score(self, theta: Array, x: Array) -> Array:
        slopes_of = self._slopes_at(theta)
        scores = []
        for batch in batches_of(x, self._row_count):
            slopes = slopes_of(**self._data_inputs(batch))
            # The logp is dear, and needed only to tell why a slope is NaN.
            if np.isnan([slope.sum() for slope in slopes]).any():
                slopes = self._row_function(theta)(batch)[1:]
            scores.append(self._score_from(slopes, len(batch)))
        return np.vstack(scores)

    def row_scores(self, theta: Array, directions: Array) -> RowScores:
        basis = np.empty((self._row_count, len(self._predictors), directions.shape[1]))
        for k, predictor in enumerate(self._predictors):
            basis[:, k] = predictor.matrix @ directions[predictor.columns]
        return RowScores(self._row_function(theta), basis)

    def gram(self, theta: Array, x: Array) -> Array:
        evaluate = self._row_function(theta)
        sums = np.zeros((len(self._pairs), self._row_count))
        for batch in batches_of(x, self._row_count):
            shape = (len(batch), self._row_count)
            slopes = [finite(expanded(slope, shape)) for slope in evaluate(batch)[1:]]
            for products, (i, j) in zip(sums, self._pairs, strict=True):
                products += (slopes[i] * slopes[j]).sum(axis=0)
        total = np.zeros((self._size, self._size))
        for weights, (i, j) in zip(sums, self._pairs, strict=True):
            left = self._predictors[i]
            right = self._predictors[j]
            _add_block(total, left, right, self._cross_product(left, right, weights))
        return total

    # The chain rule.

    def _score_from(self, slopes: list[Array], count: int) -> Array:
        """From the rows' slopes in each predictor to the gradient in θ, of shape (count, d)."""
        score = np.zeros((count, self._size))
        for slope, predictor, matrix in zip(slopes, self._predictors, self._matrices, strict=True):
            score[:, predictor.columns] += self._weighted_sum(slope, matrix)
        return score

    @cached_property
    def _matrices(self) -> list[Any]:
        """The predictors' matrices, sparse if they are nearly all zeros."""
        matrices = []
        for predictor in self._predictors:
            matrix = predictor.matrix
            is_sparse = len(matrix) > 1 and np.count_nonzero(matrix) < _SPARSE_SHARE * matrix.size
            matrices.append(scipy.sparse.csr_array(matrix) if is_sparse else matrix)
        return matrices

    def _hessian_from(self, curvatures: list[Array], count: int) -> Array:
        """From the rows' curvatures in each pair of predictors to the Hessian: (count, d, d)."""
        hessian = np.zeros((count, self._size, self._size))
        for curvature, (i, j), products in zip(
            curvatures, self._pairs, self._outer_products, strict=True
        ):
            left = self._predictors[i]
            right = self._predictors[j]
            if products is None:
                weights = self._for_each_row(curvature)
                block = np.stack([self._cross_product(left, right, each) for each in weights])
            else:
                block = self._weighted_sum(curvature, products)
                block = block.reshape(len(block), len(left.columns), len(right.columns))
            _add_block(hessian, left, right, block)
        return hessian

    @cached_property
    def _outer_products(self) -> list[Array | None]:
        """For each pair of predictors, the flat outer products of their rows, if they fit."""
        products: list[Array | None] = []
        for i, j in self._pairs:
            left = self._predictors[i].matrix
            right = self._predictors[j].matrix
            rows = max(len(left), len(right))
            if rows * left.shape[1] * right.shape[1] <= _MOST_CACHED_PRODUCTS:
                products.append((left[:, :, None] * right[:, None, :]).reshape(rows, -1))
            else:
                products.append(None)
        return products

    def _cross_product(self, left: Predictor, right: Predictor, weights: Array) -> Array:
        """leftᵀ diag(weights) right, of the predictors' matrices."""
        rows = np.broadcast_to(right.matrix, (self._row_count, len(right.columns)))
        return (left.matrix * weights[:, None]).T @ rows

    def _weighted_sum(self, weights: Array, matrix: Array) -> Array:
        """`weights @ matrix`, where either may hold one value for all rows."""
        weights = self._for_each_row(weights)
        if matrix.shape[0] == 1:
            return weights.sum(axis=1, keepdims=True) * matrix
        return weights @ matrix

    def _for_each_row(self, values: Array) -> Array:
        return expanded(values, (len(values), self._row_count))

    # The scalar tapes and their inputs.

    @cached_property
    def _slopes(self) -> list[Tensor]:
        return [gradient(self._form.term, predictor.symbol) for predictor in self._predictors]

    def _tape(self, further: list[Tensor]) -> Tape:
        inputs: dict[str, tuple[Tensor, object]] = {}
        for k, predictor in enumerate(self._predictors):
            inputs[f"e{k}"] = (predictor.symbol, 1.0)
        for name, (symbol, _) in self._form.data.items():
            inputs[name] = (symbol, 1.0)
        for name, (symbol, values) in self._form.constants.items():
            inputs[name] = (symbol, values[0])
        return Tape(inputs, [self._form.term, *self._slopes, *further]).sparing()

    @cached_property
    def _first(self) -> Tape:
        """The term, and its slope in each predictor."""
        return self._tape([])

    @cached_property
    def _second(self) -> Guarded:
        """The same, and then its curvature in each pair of predictors."""
        curvatures = [gradient(self._slopes[i], self._predictors[j].symbol) for i, j in self._pairs]
        return Guarded(self._tape(curvatures), **self._constant_inputs())

    def _row_function(self, theta: Array) -> Callable[[Array], list[Array]]:
        """From data sets to each row's term and slopes at θ."""
        run = Guarded(self._first, **self._inputs_at(theta))
        return lambda x: run(**self._data_inputs(x))

    def _slopes_at(self, theta: Array) -> Tape:
        """The slopes alone. Copies all share one θ, so the last tape is kept."""
        last = self._last_bound  # read once, since another thread may replace it
        if last is None or not np.array_equal(last[0], theta):
            slopes = self._first.select(self._first.outputs[1:])
            last = (theta.copy(), slopes.bind(**self._inputs_at(theta)))
            self._last_bound = last
        return last[1]

    def _inputs_at(self, theta: Array) -> dict[str, Array]:
        """Every input but the data, at one θ."""
        return self._constant_inputs() | self._predictor_inputs(theta[None])

    def _constant_inputs(self) -> dict[str, Array]:
        return {name: values[None] for name, (_, values) in self._form.constants.items()}

    def _data_inputs(self, x: Array) -> dict[str, Array]:
        return {name: x[:, where] for name, (_, where) in self._form.data.items()}

    def _predictor_inputs(self, theta: Array) -> dict[str, Array]:
        return {
            f"e{k}": theta[:, predictor.columns] @ predictor.matrix.T + predictor.offset
            for k, predictor in enumerate(self._predictors)
        }


def _add_block(matrices: Array, left: Predictor, right: Predictor, block: Array) -> None:
    """Add a pair's block, and its mirror image, to symmetric matrices of shape (..., d, d)."""
    matrices[..., left.columns[:, None], right.columns] += block
    if left is not right:
        matrices[..., right.columns[:, None], left.columns] += block.mT
