"""A model in two steps: from its free variables to predictors, and on to each row's log density."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_acss._adapters.adapter import Draws
from pymc_acss._base import Array, Tensor
from pymc_acss._graph.batches import expanded
from pymc_acss._graph.rewrite import stabilised, substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._impact.impact import UnknownError
from pymc_acss._impact.predictors import Predictors
from pymc_acss._likelihood.laws import NOT_KNOWN, law_function, logp_of
from pymc_acss._likelihood.layout import input_name, joined, spans_of
from pymc_acss._model.null_model import NullModel
from pymc_acss._variables.completed import Gaps
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.tensors import is_float


class RowModel:
    """It holds no values of the response, so one serves many data sets.

    All the predictors lie end to end in one vector, φ. A term is the log density of one value, or
    of one row of values that depend on each other.

    Parameters
    ----------
    point
        A value of each free variable, for its shape.
    gaps
        For each variable, any censoring that was taken off it.

    Attributes
    ----------
    inputs : dict
        As a tape takes them: each free variable, the data "x", and the predictors "phi".
    predictors : Predictors
    symbols : list of Tensor
        What stands for each predictor in `terms_graph` and `mean_graphs`.
    spans, term_spans : list of slice
        The entries of φ for each predictor, and the terms for each variable.
    """

    def __init__(
        self, null_model: NullModel, point: Mapping[str, Array], gaps: Sequence[Gaps]
    ) -> None:
        self.variables = null_model.variables
        self.frozen = null_model.frozen
        self.potentials = null_model.potentials
        self.rvs = [latent.rv for latent in null_model.latents]
        self.inputs: dict[str, tuple[Tensor, Array]] = {}
        self.free = {rv: self._input(input_name(rv), point[rv.name]) for rv in self.rvs}
        x = self._input("x", np.ones(self.variables[-1].span.stop))
        self._values = {
            v.rv: v.fill(x[v.span].reshape(v.shape)).astype(v.rv.dtype) for v in self.variables
        }

        laws = [self.given(variable.rv) for variable in self.variables]
        sizes = [math.prod(variable.rv_shape) for variable in self.variables]
        self.predictors = Predictors(laws, sizes, self.inputs, set(map(input_name, self.rvs)))
        tensors = self.predictors.tensors
        if not all(map(is_float, tensors)):
            raise UnknownError("the law of the data has a discrete parameter")
        self.shapes = [self.predictors.shape(tensor) for tensor in tensors]
        self.spans = spans_of(map(math.prod, self.shapes))
        self.symbols = [pt.tensor(shape=shape, dtype="float64") for shape in self.shapes]
        phi = self._input("phi", np.ones(sum(map(math.prod, self.shapes))))
        self._pieces = {
            symbol: phi[span].reshape(shape)
            for symbol, span, shape in zip(self.symbols, self.spans, self.shapes, strict=True)
        }
        self._laws = substitute(laws, dict(zip(tensors, self.symbols, strict=True)))

        all_gaps = gaps or [Gaps()] * len(laws)
        parts = list(map(self._terms_of, self.variables, self._laws, all_gaps))
        self.terms_graph = joined(parts)
        whole = self._tape_of([self.terms_graph, *parts])
        self.term_spans = spans_of(whole.shapes[slot][0] for slot in whole.outputs[1:])
        self.terms_tape = whole.select(whole.outputs[:1])

    def _input(self, name: str, example: Array) -> Tensor:
        symbol = pt.tensor(shape=np.shape(example), dtype="float64")
        self.inputs[name] = (symbol, np.asarray(example, dtype=float))
        return symbol

    def given(self, expression: Tensor) -> Tensor:
        """The expression as a function of `inputs`. A variable is never replaced by its value."""
        known = self.frozen | self.free | self._values
        known.pop(expression, None)
        return substitute([expression], known)[0]

    def _tape_of(self, graphs: list[Tensor]) -> Tape:
        return Tape(self.inputs, substitute(graphs, self._pieces))

    def _terms_of(self, variable: Observed, law: Tensor, gaps: Gaps) -> Tensor:
        if gaps.upper is not None:
            law = pm.Censored.dist(law, gaps.lower, gaps.upper)
        logp = logp_of(variable, self._values)
        terms = logp(law, self._values[variable.rv], warn_rvs=False).ravel()
        return stabilised(terms if variable.kept is None else terms[np.flatnonzero(variable.kept)])

    @cached_property
    def mean_graphs(self) -> list[Tensor | None]:
        """For each variable, the mean of its values before any censoring, if PyMC knows it."""
        return list(map(_mean_of, self.variables, self._laws))

    @cached_property
    def _mean_tapes(self) -> list[Tape | None]:
        return [None if graph is None else self._tape_of([graph]) for graph in self.mean_graphs]

    def mean(self, index: int, phi: Array, x: Array) -> Array | None:
        """That of one variable, with a row for each row of `phi`."""
        tape = self._mean_tapes[index]
        if tape is None:
            return None
        (means,) = tape(phi=phi[:, None], x=x[None, None])
        return expanded(means[:, 0], (len(phi), means.shape[-1]))

    def as_inputs(self, draws: Draws) -> dict[str, Array]:
        return {input_name(rv): draws[rv.name].astype(float)[:, None] for rv in self.rvs}

    def phi(self, draws: Draws, x: Array) -> Array:
        """The predictors, with a row for each draw."""
        count = len(draws[self.rvs[0].name])
        parts = self.predictors.tape(x=x[None, None], **self.as_inputs(draws))
        return np.hstack([part.reshape(count, -1) for part in parts])

    @cached_property
    def width(self) -> int:
        """The size of the largest array that a draw, or a value of φ, brings with it."""
        tape = self.predictors.tape
        sizes = [tape.widest(input_name(rv)) for rv in self.rvs]
        return max(*sizes, self.terms_tape.widest("phi"))

    @cached_property
    def term_of_value(self) -> Array:
        parts = []
        for variable, span in zip(self.variables, self.term_spans, strict=True):
            size = variable.span.stop - variable.span.start
            parts.append(span.start + np.arange(size) * (span.stop - span.start) // size)
        return np.concatenate(parts)


def _mean_of(variable: Observed, law: Tensor) -> Tensor | None:
    try:
        mean = pt.broadcast_to(law_function("mean")(law, None, warn_rvs=False), variable.rv_shape)
    except NOT_KNOWN:
        return None
    return stabilised((mean if variable.kept is None else mean[np.nonzero(variable.kept)]).ravel())
